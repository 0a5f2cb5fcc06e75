"""From any number of rows to the small problem, in one pass."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from bigglmm.arrays import Floats, Ints, totals
from bigglmm.control import Parameters
from bigglmm.design.chunk import Chunk
from bigglmm.design.collapse import add_by
from bigglmm.errors import BigGLMMError
from bigglmm.limits import MAX_GROUPS, MAX_SITES
from bigglmm.linalg.factor import distinct
from bigglmm.passes.gram import Gram
from bigglmm.passes.layout import Coefficients, Layout
from bigglmm.passes.passes import Job, visit, walk
from bigglmm.passes.sums import Adder, Totals
from bigglmm.sites.problem import SiteProblem
from bigglmm.sites.terms import Cells, Interpolants
from bigglmm.system.problem import Problem
from bigglmm.system.space import Space, entries_for

MOST_CELLS = 50_000
"""Up to this many cells are kept as they are; ten times as many where sites hold few each."""
_MOST_NUMBERS = 10**7


def keeps_cells(problem: Problem, k: int) -> bool:
    cells, sites = problem.dataset.sums.cells, problem.model.structures[k].size
    return cells <= max(MOST_CELLS, min(20 * sites, 10 * MOST_CELLS)) and cells * problem.model.p <= _MOST_NUMBERS


def check_sites(problem: Problem, k: int) -> None:
    structure = problem.model.structures[k]
    if structure.size > (most := MAX_GROUPS if structure.term.is_iid else MAX_SITES):
        raise BigGLMMError(
            f"{structure.name} has {structure.size:,} levels, and the methods for the small problem take at most "
            f"{most:,}. Use method='laplace', which works at any size."
        )


def _cells(chunk: Chunk, job: Job, x: Coefficients, layout: Layout, key: int) -> list[Floats]:
    found = []
    for piece, _, eta in walk(chunk, job.view, x, plain=True):
        spread, count = (
            np.full(len(eta), fill) if a is None else a for a, fill in ((piece.spread, 0.0), (piece.count, 1.0))
        )
        X = layout.dense(piece.codes, piece.values, slice(layout.inner, None))
        extra = () if piece.extra is None else piece.extra
        found.append(np.column_stack([piece.codes[key], piece.total, piece.weight, spread, count, eta, X, *extra]))
    return found


def _summaries(
    chunk: Chunk, job: Job, x: Coefficients, psi: Floats, key: int, sites: Ints, variance: Floats, shifts: Floats
) -> Totals:
    """Its own are, by site, the counts and the change of the kernel at each shift, and last the density."""
    tables, sums = Adder(job.full, chunk), np.zeros((3 + len(shifts)) * len(variance) + 1)
    by_site = sums[:-1].reshape(-1, len(variance))
    for family, piece, numbers, eta in visit(chunk, job, x, plain=True):
        t, w, site = piece.total, piece.weight, sites[piece.codes[key]]
        kernel, score, curvature, third = family.derivatives(t, w, eta, psi, 3)
        # The score is averaged over the site's effect, as the likelihood would.
        tables.add(piece.codes, numbers, score + variance[site] * third / 2, -curvature)
        for out, values in zip(by_site, (t, w, w * family.link.inverse(eta)), strict=False):
            add_by(site, values, out)
        for out, shift in zip(by_site[3:], shifts, strict=True):
            add_by(site, family.derivatives(t, w, eta + shift[site], psi, 0)[0] - kernel, out)
        sums[-1] += kernel.sum() + family.cell_terms(t, w, piece.spread, piece.count, psi)[0]
    return Totals([tables.sums], sums)


def reduce(
    problem: Problem, k: int, x: Floats, v: Floats, gram: Gram, variance: Floats, summarise: bool, widen: float = 1.0
) -> SiteProblem:
    """Term k's problem at x and v, with the other terms held. variance: roughly, of each site's effect."""
    model, passes, family = problem.model, problem.passes, problem.model.family
    structure, span, key = model.structures[k], model.spans[k], model.design.parts.random[k].key
    space, psi = (
        Space([structure], family, entries_for(problem.control.fixed, structure, family), problem.floor),
        problem.space.psi(v),
    )
    beta, b, v0 = x[model.m :], x[span], np.append(v[problem.space.slices[k]], v[problem.space.k :])
    shared: dict[str, Any] = {
        "structure": structure,
        "space": space,
        "beta0": beta,
        "b0": b,
        "v0": v0,
        "reml": model.reml,
    }
    if not summarise:
        table = np.vstack(passes.run(_cells, x, model.layout, key))
        codes, t, w, spread, count, eta = np.ascontiguousarray(table[:, :6].T)
        X, extra = table[:, 6 : 6 + model.p].copy(), table[:, 6 + model.p :].T.copy()
        site = structure.index[codes.astype(int)]
        terms = Cells(family, t, w, problem.dataset.constants, spread, count, extra)
        counts = np.array([totals(site, values, structure.size) for values in (t, w, w * family.link.inverse(eta))])
        nothing: dict[str, Any] = {"score": np.zeros(model.p), "information": np.zeros((model.p, model.p))}
        return SiteProblem(terms, X, eta - b[site], site, counts=counts, summarised=False, **nothing, **shared)
    space.fixed[space.k :], space.start[space.k :] = True, v[problem.space.k :]
    exact = family.merge == "exposure"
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
            f"Some sites' means come too near the edge of the {family.link.name} link's range. Use method='laplace'."
        )
    by_site = sums[:-1].reshape(-1, structure.size)
    constant, at = sums[-1] + family.constant(problem.dataset.constants, psi)[0], np.flatnonzero(by_site[1])
    if exact:
        terms = Cells(family, by_site[0, at], by_site[2, at], np.array([constant + by_site[2].sum()]))
    means = gram.cross[span][at] / gram.diagonal[span][at, None]
    score, A = passes.tables.score(tables), passes.tables.gram(tables)
    mixed = means.T @ A.cross[span][at]
    return SiteProblem(
        terms if exact else Interpolants.through(by_site[3:, at], width[at], constant),
        means,
        -b[at],
        at,
        score=score[model.m :] - means.T @ score[span][at],
        information=A.corner - mixed - mixed.T + means.T @ (means * A.diagonal[span][at, None]),
        counts=by_site[:3],
        summarised=True,
        **shared,
    )


def started(problem: SiteProblem, start: Parameters | None) -> SiteProblem:
    given = entries_for(start, problem.structure, problem.space.family)
    return replace(problem, v0=problem.space.started(problem.v0, given))
