"""From any number of rows to the small problem, in one pass."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from bigglmm.arrays import Floats, Ints, totals
from bigglmm.control import Parameters
from bigglmm.design.chunk import Chunk
from bigglmm.errors import BigGLMMError, examples
from bigglmm.estimators.sites.joint import Joint
from bigglmm.estimators.sites.problem import SiteProblem
from bigglmm.estimators.sites.terms import Cells, Interpolants
from bigglmm.kernels.sums import add_by
from bigglmm.limits import MAX_GROUPS, MAX_SITES
from bigglmm.linalg.indexing import distinct
from bigglmm.passes.gram import Gram
from bigglmm.passes.layout import CodedCoefficients, Layout, linear
from bigglmm.passes.passes import PassJob, visit, walk
from bigglmm.passes.sums import Accumulator, PassSums
from bigglmm.system.parameter_space import ParameterSpace, entries_for
from bigglmm.system.problem import Problem

MOST_CELLS = 50_000
"""Up to this many cells are kept as they are; ten times as many where sites hold few each."""
_MOST_NUMBERS = 10**7


def keeps_cells(problem: Problem, k: int) -> bool:
    cells, sites = problem.dataset.sums.cells, problem.model.structures[k].size
    return cells <= max(MOST_CELLS, min(20 * sites, 10 * MOST_CELLS)) and cells * problem.model.n_dense <= _MOST_NUMBERS


def check_sites(problem: Problem, k: int) -> None:
    structure = problem.model.structures[k]
    if structure.size > (most := MAX_GROUPS if structure.term.is_iid else MAX_SITES):
        raise BigGLMMError(
            f"{structure.name} has {structure.size:,} levels, and the methods for the small problem take at most "
            f"{most:,}. Leave method out: the default works at any size."
        )


def _cells(chunk: Chunk, job: PassJob, x: CodedCoefficients, layout: Layout, key: int) -> list[Floats]:
    found = []
    for piece, _, eta in walk(chunk, job.view, x, plain=True):
        spread, count = (
            np.full(len(eta), fill) if a is None else a for a, fill in ((piece.within_ss, 0.0), (piece.count, 1.0))
        )
        X = layout.dense(piece.codes, piece.values, slice(layout.n_sparse, None))
        extra = () if piece.extra is None else piece.extra
        found.append(np.column_stack([piece.codes[key], piece.total, piece.weight, spread, count, eta, X, *extra]))
    return found


def _entries(chunk: Chunk, job: PassJob, x: CodedCoefficients, layout: Layout, smooths: slice) -> list[Floats]:
    """Give each cell's entries of Z, in the order of `_cells`: their columns, and then their values."""
    places = [place for place in layout.places if 0 <= place.columns.max() < smooths.start]
    found = []
    for piece, numbers, eta in walk(chunk, job.view, x, plain=True):
        columns, values = [], []
        for place in places:
            columns.append(place.columns[piece.codes[place.key]])
            values.append(np.ones(len(eta)) if place.value < 0 else piece.values[place.value] - place.shift)
        for j in range(smooths.start, smooths.stop):  # no chunk holds a B-spline, so each is found as a predictor
            unit = layout.coefficients(np.eye(1, layout.size, j)[0])
            columns.append(np.full(len(eta), j))
            values.append(linear(piece, numbers, unit, offset=False))
        found.append(np.column_stack([*columns, *values]))
    return found


class TooLarge(BigGLMMError):
    """The terms together are past what the small problem can hold."""


def _too_large(problem: Problem, why: str) -> TooLarge:
    names = examples([structure.name for structure in problem.model.structures], 10)
    return TooLarge(
        f"The methods over the sites take {names} together, and {why}. Leave method out: the default fits any "
        "terms at any size, and says how near it is to the exact estimates."
    )


def _join(problem: Problem, x: Floats) -> tuple[Joint, Ints]:
    """Take all the terms as one, and give the site of each cell."""
    model, cells = problem.model, problem.dataset.sums.cells
    smooths = model.smooth_span
    if (
        cells > 10 * MOST_CELLS
        or cells * (model.n_dense + model.effects_per_row + smooths.stop - smooths.start) > _MOST_NUMBERS
    ):
        raise _too_large(problem, f"cannot then summarise the {cells:,} cells")
    for structure, span in zip(model.structures, model.spans, strict=True):
        if span.stop - span.start > (MAX_GROUPS if structure.term.is_iid else MAX_SITES):
            raise _too_large(problem, f"{structure.name} has too many effects, {span.stop - span.start:,}")
    entries = np.vstack(problem.passes.run(_entries, x, model.layout, smooths))
    rows, site = np.unique(entries, axis=0, return_inverse=True)
    columns, values = np.hsplit(rows, 2)
    i, j = np.nonzero((columns >= 0) & (values != 0))
    Z = sparse.csr_matrix((values[i, j], (i, columns[i, j].astype(int))), (len(rows), model.n_sparse))
    joint = Joint(Z, model.structures, model.spans, problem.space.slices)
    if joint.numbers > MAX_SITES**2:
        raise _too_large(
            problem, f"{joint.sizes.max():,} effects that depend on each other are too many for their rows"
        )
    return joint, site.ravel()


def _read_cells(problem: Problem, k: int, x: Floats) -> tuple[Cells, Floats, Floats, Ints]:
    """Give the cells, their fixed columns, their linear predictor at x, and their level of term k."""
    model = problem.model
    table = np.vstack(problem.passes.run(_cells, x, model.layout, model.design.parts.random[k].key))
    codes, t, w, spread, count, eta = np.ascontiguousarray(table[:, :6].T)
    X, extra = table[:, 6 : 6 + model.n_dense].copy(), table[:, 6 + model.n_dense :].T.copy()
    cells = Cells(model.family, t, w, problem.dataset.constants, spread, count, extra)
    return cells, X, eta, model.structures[k].index[codes.astype(int)]


def _of_cells(cells: Cells, X: Floats, eta: Floats, site: Ints, **rest: Any) -> SiteProblem:
    """Build a small problem that keeps its cells. rest: its other fields."""
    b, p = rest["b0"], X.shape[1]
    expected = cells.weight * cells.family.link.inverse(eta)
    counts = np.array([totals(site, values, len(b)) for values in (cells.total, cells.weight, expected)])
    nothing: dict[str, Any] = {"score": np.zeros(p), "information": np.zeros((p, p))}
    return SiteProblem(cells, X, eta - b[site], site, counts=counts, summarised=False, **nothing, **rest)


def reduce_jointly(problem: Problem, k: int, x: Floats, v: Floats) -> tuple[SiteProblem, Ints]:
    """Give the problem of all the terms at x and v, which term k names; and each site's level of that term."""
    model = problem.model
    joint, site = _join(problem, x)
    cells, X, eta, level = _read_cells(problem, k, x)
    levels = np.zeros(joint.Z.shape[0], int)
    levels[site] = level
    start = {"beta0": x[model.n_sparse :].copy(), "b0": joint.Z @ x[: model.n_sparse], "v0": v.copy()}
    small = _of_cells(
        cells, X, eta, site, structure=model.structures[k], space=problem.space, reml=model.reml, joint=joint, **start
    )
    return small, levels


def _summaries(
    chunk: Chunk,
    job: PassJob,
    x: CodedCoefficients,
    psi: Floats,
    key: int,
    sites: Ints,
    variance: Floats,
    shifts: Floats,
) -> PassSums:
    """Its own are, by site, the counts and the change of the kernel at each shift, and last the density."""
    tables, sums = Accumulator(job.full, chunk), np.zeros((3 + len(shifts)) * len(variance) + 1)
    by_site = sums[:-1].reshape(-1, len(variance))
    family, likelihood = job.family, job.family.likelihood
    for piece, numbers, (eta,) in visit(chunk, job, x, plain=True):
        t, w, site = piece.total, piece.weight, sites[piece.codes[key]]
        kernel, score, curvature, third = likelihood.derivatives(piece, [eta], psi, 3).series
        # The score is averaged over the site's effect, as the likelihood would.
        tables.add(piece.codes, numbers, [score + variance[site] * third / 2], [-curvature])
        for out, values in zip(by_site, (t, w, w * family.link.inverse(eta)), strict=False):
            add_by(site, values, out)
        for out, shift in zip(by_site[3:], shifts, strict=True):
            add_by(site, likelihood.derivatives(piece, [eta + shift[site]], psi, 0).value - kernel, out)
        sums[-1] += kernel.sum() + likelihood.cell_terms(piece, psi)[0]
    return PassSums([tables.sums], sums)


def reduce(
    problem: Problem, k: int, x: Floats, v: Floats, gram: Gram, variance: Floats, summarise: bool, widen: float = 1.0
) -> SiteProblem:
    """Term k's problem at x and v, with the other terms held. variance: roughly, of each site's effect."""
    model, passes, family = problem.model, problem.passes, problem.model.family
    structure, span, key = model.structures[k], model.spans[k], model.design.parts.random[k].key
    space, psi = (
        ParameterSpace([structure], family, entries_for(problem.control.fixed, structure, family), problem.floor),
        problem.space.psi(v),
    )
    beta, b, v0 = x[model.n_sparse :], x[span], np.append(v[problem.space.slices[k]], v[problem.space.n_covariance :])
    shared: dict[str, Any] = {
        "structure": structure,
        "space": space,
        "beta0": beta,
        "b0": b,
        "v0": v0,
        "reml": model.reml,
    }
    if not summarise:
        return _of_cells(*_read_cells(problem, k, x), **shared)
    space.is_fixed[space.n_covariance :], space.start[space.n_covariance :] = True, v[problem.space.n_covariance :]
    exact = family.response.merge == "exposure"
    width = widen * np.maximum(7 * np.sqrt(variance), 0.75 * np.sqrt(model.unit))
    if family.link.has_units and not family.is_unbounded:
        width = widen * 7 * np.sqrt(variance)  # the mean must stay in its range
    reach = width[distinct(structure.index)].max() / np.sqrt(model.unit)
    nodes = np.zeros(0) if exact else Interpolants.nodes(17 if reach <= 1 else 25 if reach <= 4 else 49)
    (tables,), sums = passes.run(
        _summaries, x, psi, key, structure.index.astype(np.int32), variance, np.outer(nodes, width)
    )
    if not np.isfinite(sums).all() or not np.isfinite(tables.whole).all():
        raise BigGLMMError(
            f"Some sites' means come too near the edge of the {family.link.name} link's range. Leave method out."
        )
    by_site = sums[:-1].reshape(-1, structure.size)
    constant, at = sums[-1] + family.likelihood.constant(problem.dataset.constants, psi)[0], np.flatnonzero(by_site[1])
    if exact:
        terms = Cells(family, by_site[0, at], by_site[2, at], np.array([constant + by_site[2].sum()]))
    means = gram.ZtWX[span][at] / gram.diagonal[span][at, None]
    score, A = passes.tables.score(tables), passes.tables.gram(tables)
    mixed = means.T @ A.ZtWX[span][at]
    return SiteProblem(
        terms if exact else Interpolants.through(by_site[3:, at], width[at], constant),
        means,
        -b[at],
        at,
        score=score[model.n_sparse :] - means.T @ score[span][at],
        information=A.XtWX - mixed - mixed.T + means.T @ (means * A.diagonal[span][at, None]),
        counts=by_site[:3],
        summarised=True,
        **shared,
    )


def started(problem: SiteProblem, start: Parameters | None) -> SiteProblem:
    given = entries_for(start, problem.structure, problem.space.family) if problem.joint is None else start
    return replace(problem, v0=problem.space.started(problem.v0, given))
