"""From any number of rows to the small problem, in one pass."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bigglmm.arrays import Floats, Ints, totals
from bigglmm.control import Parameters
from bigglmm.covariance import Structure
from bigglmm.design.chunk import Chunk
from bigglmm.errors import BigGLMMError, examples
from bigglmm.estimators.sites.joint import JointTerms
from bigglmm.estimators.sites.problem import SiteProblem
from bigglmm.estimators.sites.terms import CellDensity, InterpolatedDensity
from bigglmm.kernels.sums import add_by
from bigglmm.limits import MAX_GROUPS, MAX_SITES
from bigglmm.linalg.indexing import distinct
from bigglmm.passes.gram import Gram
from bigglmm.passes.layout import CodedCoefficients, Layout, linear
from bigglmm.passes.passes import PassJob, visit, walk
from bigglmm.passes.sums import Accumulator, PassSums
from bigglmm.system.model import Model
from bigglmm.system.parameter_space import ParameterSpace, entries_for
from bigglmm.system.problem import Problem
from bigglmm.system.solution import Solution

MAX_CELLS = 50_000
"""Up to this many cells are kept as they are; ten times as many where sites hold few each."""

_FEW_CELLS_A_SITE = 20
_MAX_NUMBERS = 10**7  # in the kept cells' columns
_INTERPOLATED_SDS = 7  # of a site's effect, to either side
_MIN_WIDTH = 0.75  # in the predictor
_N_COUNTS = 3  # the rows of `SiteProblem.counts`


class TooLarge(BigGLMMError):
    """The terms together are past what the small problem can hold."""


def keeps_cells(problem: Problem, k: int) -> bool:
    """Tell whether term k's small problem has the cells themselves, and not summaries of them by site."""
    n_cells = problem.dataset.sums.cells
    limit = max(MAX_CELLS, min(_FEW_CELLS_A_SITE * problem.model.structures[k].size, 10 * MAX_CELLS))
    return n_cells <= limit and n_cells * problem.model.n_dense <= _MAX_NUMBERS


def _max_levels(structure: Structure) -> int:
    return MAX_GROUPS if structure.term.is_iid else MAX_SITES


def check_sites(problem: Problem, k: int) -> None:
    """Refuse a term with too many levels for the small problem."""
    structure = problem.model.structures[k]
    if structure.size > _max_levels(structure):
        raise BigGLMMError(
            f"{structure.name} has {structure.size:,} levels, and the methods for the small problem take at most "
            f"{_max_levels(structure):,}. Leave method out: the default works at any size."
        )


class _CellColumns(NamedTuple):
    """Some cells, along the first axis of each array. `codes` are those of one term, and X has the dense columns."""

    codes: Ints
    total: Floats
    weight: Floats
    within_ss: Floats
    n_rows: Floats
    eta: Floats
    X: Floats
    extra: Floats


def _copy_cells(chunk: Chunk, job: PassJob, coef: CodedCoefficients, layout: Layout, key: int) -> list[_CellColumns]:
    """Return a chunk's cells, piece by piece. The arrays of a piece are used again, so they are copied."""
    pieces = []
    for piece, _, eta in walk(chunk, job.view, coef, plain=True):
        n = len(eta)
        pieces.append(
            _CellColumns(
                codes=np.array(piece.codes[key], int),
                total=np.array(piece.total, float),
                weight=np.array(piece.weight, float),
                within_ss=np.zeros(n) if piece.within_ss is None else np.array(piece.within_ss, float),
                n_rows=np.ones(n) if piece.count is None else np.array(piece.count, float),
                eta=eta.copy(),
                X=layout.dense(piece.codes, piece.values, slice(layout.n_sparse, None)),
                extra=np.zeros((n, 0)) if piece.extra is None else np.array(piece.extra, float).reshape(-1, n).T,
            )
        )
    return pieces


def _read_cells(problem: Problem, k: int, coef: Floats) -> tuple[_CellColumns, Ints]:
    """Return all the cells with their linear predictor at coef, and each one's level of term k."""
    model = problem.model
    pieces = problem.passes.run(_copy_cells, coef, model.layout, model.design.parts.random[k].key)
    cells = _CellColumns(*(np.concatenate(column) for column in zip(*pieces, strict=True)))
    return cells, model.structures[k].index[cells.codes]


def _of_cells(problem: Problem, cells: _CellColumns, site: Ints, **start: Any) -> SiteProblem:
    """Return a small problem whose units are these cells, each at its entry of `site`.

    `start` has further fields of `SiteProblem`: structure, space, beta0, b0, theta0 and perhaps joint.
    """
    family, b, n_dense = problem.model.family, start["b0"], problem.model.n_dense
    constants = problem.dataset.constants
    expected = cells.weight * family.link.inverse(cells.eta)
    return SiteProblem(
        density=CellDensity(
            family, cells.total, cells.weight, constants, cells.within_ss, cells.n_rows, cells.extra.T.copy()
        ),
        X=np.ascontiguousarray(cells.X),
        offset=cells.eta - b[site],
        site=site,
        score=np.zeros(n_dense),
        information=np.zeros((n_dense, n_dense)),
        counts=np.array([totals(site, values, len(b)) for values in (cells.total, cells.weight, expected)]),
        summarised=False,
        reml=problem.model.reml,
        **start,
    )


def _entries_of_z(chunk: Chunk, job: PassJob, coef: CodedCoefficients, layout: Layout, smooths: slice) -> list[Floats]:
    """Return the cells' entries of Z, as one array of (cells, 2 * entries) for each piece of a chunk.

    The first half of a row has the entries' positions in coef, and the second half their values. The cells are in the
    order of `_copy_cells`.
    """
    places = [place for place in layout.places if 0 <= place.columns.max() < smooths.start]
    pieces = []
    for piece, numbers, eta in walk(chunk, job.view, coef, plain=True):
        columns, values = [], []
        for place in places:
            columns.append(place.columns[piece.codes[place.key]])
            values.append(np.ones(len(eta)) if place.value < 0 else piece.values[place.value] - place.shift)
        for j in range(smooths.start, smooths.stop):  # no chunk stores a B-spline, so each is found as a predictor
            unit = layout.coefficients(np.eye(1, layout.size, j)[0])
            columns.append(np.full(len(eta), j))
            values.append(linear(piece, numbers, unit, offset=False))
        pieces.append(np.column_stack([*columns, *values]))
    return pieces


def _too_large(problem: Problem, reason: str) -> TooLarge:
    names = examples([structure.name for structure in problem.model.structures], 10)
    return TooLarge(
        f"The methods over the sites take {names} together, and {reason}. Leave method out: the default fits any "
        "terms at any size, and says how near it is to the exact estimates."
    )


def _join_terms(problem: Problem, coef: Floats) -> tuple[JointTerms, Ints]:
    """Take all the terms as one, and return them with the site of each cell."""
    model, n_cells = problem.model, problem.dataset.sums.cells
    smooths = model.smooth_span
    n_columns = model.n_dense + model.effects_per_row + smooths.stop - smooths.start
    if n_cells > 10 * MAX_CELLS or n_cells * n_columns > _MAX_NUMBERS:
        raise _too_large(problem, f"cannot then summarise the {n_cells:,} cells")
    for structure, span in zip(model.structures, model.spans, strict=True):
        if span.stop - span.start > _max_levels(structure):
            raise _too_large(problem, f"{structure.name} has too many effects, {span.stop - span.start:,}")
    # Cells with the same row of Z form one site.
    entries = np.vstack(problem.passes.run(_entries_of_z, coef, model.layout, smooths))
    distinct_rows, site = np.unique(entries, axis=0, return_inverse=True)
    columns, values = np.hsplit(distinct_rows, 2)
    i, j = np.nonzero((columns >= 0) & (values != 0))
    Z = sparse.csr_matrix((values[i, j], (i, columns[i, j].astype(int))), (len(distinct_rows), model.n_sparse))
    joint = JointTerms(Z, model.structures, model.spans, problem.space.slices)
    if joint.n_numbers > MAX_SITES**2:
        largest = joint.sizes.max()
        raise _too_large(problem, f"{largest:,} effects that depend on each other are too many for their rows")
    return joint, site.ravel()


def reduce_jointly(problem: Problem, k: int, coef: Floats, theta: Floats) -> tuple[SiteProblem, Ints]:
    """Return the problem of all the terms at coef and theta, which term k names; and each site's level of that term."""
    model = problem.model
    joint, site = _join_terms(problem, coef)
    cells, level = _read_cells(problem, k, coef)
    level_of_site = np.zeros(joint.Z.shape[0], int)
    level_of_site[site] = level
    small = _of_cells(
        problem,
        cells,
        site,
        structure=model.structures[k],
        space=problem.space,
        beta0=coef[model.n_sparse :].copy(),
        b0=joint.Z @ coef[: model.n_sparse],
        theta0=theta.copy(),
        joint=joint,
    )
    return small, level_of_site


def _one_term(problem: Problem, k: int, coef: Floats, theta: Floats) -> dict[str, Any]:
    """Return the fields of a small problem that name term k alone, and say where its rows are read."""
    model, space = problem.model, problem.space
    structure = model.structures[k]
    fixed = entries_for(problem.control.fixed, structure, model.family)
    return {
        "structure": structure,
        "space": ParameterSpace([structure], model.family, fixed, problem.floor),
        "beta0": coef[model.n_sparse :],
        "b0": coef[model.spans[k]],
        "theta0": np.append(theta[space.slices[k]], theta[space.n_covariance :]),
    }


def _site_summaries(
    chunk: Chunk,
    job: PassJob,
    coef: CodedCoefficients,
    psi: Floats,
    key: int,
    site_of_code: Ints,
    variance: Floats,
    shifts: Floats,
) -> PassSums:
    """Return a chunk's tables of the score and the Gram matrix, and its summaries by site as the scalars.

    `variance` is that of each site's effect, and `shifts`, (nodes, sites), are changes of the sites' predictors. All
    the scalars but the last are a flattened array of (3 + nodes, sites). Its rows are the total response, the weight,
    the expected total, and then the change of the log-likelihood at each shift. The last scalar is the log-likelihood.
    """
    family, likelihood = job.family, job.family.likelihood
    tables = Accumulator(job.full, chunk)
    scalars = np.zeros((_N_COUNTS + len(shifts)) * len(variance) + 1)
    counts, changes = np.split(scalars[:-1].reshape(-1, len(variance)), [_N_COUNTS])
    for piece, numbers, (eta,) in visit(chunk, job, coef, plain=True):
        site = site_of_code[piece.codes[key]]
        loglik, score, curvature, third = likelihood.derivatives(piece, [eta], psi, 3).series
        # The score is averaged over the site's effect, as the likelihood would.
        tables.add(piece.codes, numbers, [score + variance[site] * third / 2], [-curvature])
        expected = piece.weight * family.link.inverse(eta)
        for values, out in zip((piece.total, piece.weight, expected), counts, strict=True):
            add_by(site, values, out)
        for shift, out in zip(shifts, changes, strict=True):
            add_by(site, likelihood.derivatives(piece, [eta + shift[site]], psi, 0).value - loglik, out)
        scalars[-1] += loglik.sum() + likelihood.cell_terms(piece, psi)[0]
    return PassSums([tables.sums], scalars)


def _interpolation(model: Model, k: int, variance: Floats, widen: float) -> tuple[Floats, Floats]:
    """Return the half-width of each site's interval, and the nodes as shares of that."""
    width = _INTERPOLATED_SDS * np.sqrt(variance)
    if model.family.is_unbounded or not model.family.link.has_units:  # or else the mean must stay in its range
        width = np.maximum(width, _MIN_WIDTH * np.sqrt(model.unit))
    width = widen * width
    widest = width[distinct(model.structures[k].index)].max() / np.sqrt(model.unit)
    # A wider interval needs a polynomial of higher degree.
    n_nodes = next(count for limit, count in ((1, 17), (4, 25), (np.inf, 49)) if not widest > limit)
    return width, InterpolatedDensity.nodes(n_nodes)


def _summarised(
    problem: Problem, k: int, coef: Floats, theta: Floats, gram: Gram, variance: Floats, widen: float
) -> SiteProblem:
    """Return term k's problem with each site's rows as one function of its predictor, at a fixed psi.

    `gram` weights the columns' site means, and `variance` is roughly that of each site's effect.
    """
    model, passes, family = problem.model, problem.passes, problem.model.family
    structure, span = model.structures[k], model.spans[k]
    # The summaries hold at one value of the family's parameters, so those are fixed.
    start = _one_term(problem, k, coef, theta)
    space = start["space"]
    space.is_fixed[space.n_covariance :] = True
    space.start[space.n_covariance :] = theta[problem.space.n_covariance :]
    psi = problem.space.psi(theta)

    # One pass gives each site's log-likelihood at the nodes, unless its total and its expected total determine that.
    two_sums_suffice = family.response.merge == "exposure"
    width, nodes = _interpolation(model, k, variance, widen)
    shifts = np.outer(nodes[:0] if two_sums_suffice else nodes, width)
    key = model.design.parts.random[k].key
    (tables,), scalars = passes.run(_site_summaries, coef, psi, key, structure.index.astype(np.int32), variance, shifts)
    if not np.isfinite(scalars).all() or not np.isfinite(tables.whole).all():
        raise BigGLMMError(
            f"Some sites' means come too near the edge of the {family.link.name} link's range. Leave method out."
        )
    counts, changes = np.split(scalars[:-1].reshape(-1, structure.size), [_N_COUNTS])
    total, weight, expected = counts
    loglik = scalars[-1] + family.likelihood.constant(problem.dataset.constants, psi)[0]
    seen = np.flatnonzero(weight)
    density: CellDensity | InterpolatedDensity
    if two_sums_suffice:  # a site is one Poisson cell, with the expected total as its exposure
        density = CellDensity(family, total[seen], expected[seen], np.array([loglik + expected.sum()]))
    else:
        density = InterpolatedDensity.through(changes[:, seen], width[seen], loglik)

    # The columns' site means stay in the predictor, and their deviations from those go into the quadratic.
    means = gram.ZtWX[span][seen] / gram.diagonal[span][seen, None]
    score = passes.tables.score(tables)
    observed = passes.tables.gram(tables)
    with_means = means.T @ observed.ZtWX[span][seen]
    of_means = means.T @ (means * observed.diagonal[span][seen, None])
    return SiteProblem(
        density=density,
        X=means,
        offset=-coef[span][seen],
        site=seen,
        score=score[model.n_sparse :] - means.T @ score[span][seen],
        information=observed.XtWX - with_means - with_means.T + of_means,
        counts=counts,
        summarised=True,
        reml=model.reml,
        **start,
    )


def small_problem(
    problem: Problem,
    solution: Solution,
    k: int,
    coef: Floats,
    theta: Floats,
    summarise: bool = False,
    widen: float = 1.0,
) -> SiteProblem:
    """Reduce the rows to the sites of term k, with any other terms fixed at coef.

    They are summarised if they are many, or if `summarise` asks for it. The summaries then hold over an interval that
    follows from the solution's errors, times `widen`.
    """
    check_sites(problem, k)
    if keeps_cells(problem, k) and not summarise:
        return _of_cells(problem, *_read_cells(problem, k, coef), **_one_term(problem, k, coef, theta))
    # The variance of each site's effect given the data sets the width of its interval.
    variance = solution.factored.random.entries()[solution.gram.sparsity.starts[solution.model.spans[k]]]
    gram = solution.gram
    if solution.model.n_dense != problem.model.n_dense:
        gram = problem.passes.observed(coef, problem.space.psi(theta)).gram
    return _summarised(problem, k, coef, theta, gram, np.maximum(variance, 1e-24), widen)


def started(problem: SiteProblem, start: Parameters | None) -> SiteProblem:
    """Return the problem at the user's start, and within its bounds."""
    given = entries_for(start, problem.structure, problem.space.family) if problem.joint is None else start
    return replace(problem, theta0=problem.space.started(problem.theta0, given))
