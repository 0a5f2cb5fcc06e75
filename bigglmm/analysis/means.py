"""Estimated marginal means, as emmeans has them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from bigglmm.analysis import hypotheses, tables
from bigglmm.analysis.grid import Grid, find_factor
from bigglmm.arrays import Array, Bools, Floats
from bigglmm.errors import BigGLMMError, Note
from bigglmm.fitting.reopening import Origin, reopen
from bigglmm.limits import MAX_MEANS
from bigglmm.model.formula.nodes import Column, columns_of
from bigglmm.model.formula.terms import Factor
from bigglmm.prediction import scales
from bigglmm.prediction.entries import SPANNED
from bigglmm.prediction.prediction import interval
from bigglmm.prediction.predictor import CERTAIN, Linear
from bigglmm.system.solution import Solution

if TYPE_CHECKING:
    import pandas as pd

_NUMBERS = 2**22  # in a block of rows over all of x


def column_means(solution: Solution, origin: Origin, data: object) -> dict[str, float]:
    """A fit that was stored without them finds them in its rows."""
    design = solution.model.design
    if "means" in solution.accounting or not columns_of(*design.variables.atoms, *design.roles.formula.offsets):
        return dict(solution.accounting.get("means", ()))
    with origin.executor() as executor:
        return dict(reopen(solution, origin.rows(data, "means"), origin.control, executor).dataset.accounting["means"])


def _rows(grid: Grid, shifts: Floats, side: int) -> sparse.csr_matrix:
    slots = zip(grid.design.parts.slots, shifts, strict=True)
    none = sparse.csr_matrix((len(grid.codes[grid.kept[0]]), len(grid.design.parts.names)))
    return sum((grid.rows(slot, shift, none.shape[1]) for slot, shift in slots if slot.side == side), none)


def _unknowable(solution: Solution, rows: sparse.csr_matrix) -> Bools:
    weights = solution.details.get("aliases", np.zeros(rows.shape[1]))
    return np.abs(rows @ weights) > SPANNED * (abs(rows) @ np.abs(weights)) + 1e-8


def _linear(solution: Solution, grid: Grid) -> Linear:
    model, design, k = solution.model, solution.model.design, solution.space.k
    sides, at = [_rows(grid, model.shifts, side) for side in (0, 1)], np.flatnonzero(model.positions >= 0)
    placing = sparse.csr_matrix((np.ones(len(at)), (at, model.positions[at])), (len(model.positions), len(solution.x)))
    (A, B), step, parts = (rows @ placing for rows in sides), max(_NUMBERS // len(solution.x), 1), []
    made = set(model.layout.made)
    A = sum((grid.rows(place, 0, len(solution.x)) for place in model.layout.places if place.value in made), A)
    for first in range(0, A.shape[0], step):
        a, b = (rows[first : first + step].toarray().T for rows in (A, B))
        image, other = solution.covariance_times(a), solution.covariance_times(b)
        parts.append([(a * image).sum(0), (b * other).sum(0), (a * other).sum(0)])
    variance, *rest = np.hstack(parts)
    eta, zeta = (
        np.where(_unknowable(solution, own), np.nan, rows @ solution.x) for own, rows in zip(sides, (A, B), strict=True)
    )
    eta = np.where(np.isnan(eta) & (zeta > CERTAIN), -np.inf, eta + sum(map(grid.mean, design.roles.formula.offsets)))
    ends = np.zeros((2, len(eta)), bool)
    for labels, signs in design.infinite.items():
        ends |= np.array([grid.share(design.parts.key(labels), signs == sign) > 0 for sign in (-1, 1)])
    eta = np.where(ends.all(0), np.nan, np.where(ends[0], -np.inf, np.where(ends[1], np.inf, eta)))
    tied = None
    if model.q and (between := solution.details.get("between")) is not None:
        tied = np.array([(rows[:, model.m :] @ between[:, k:]).T for rows in (A, B)])
    return Linear(
        eta, np.where(np.isfinite(eta), variance, np.nan), None, np.array([zeta, *rest]) if model.q else None, tied
    )


def _quantiles(solution: Solution, grid: Grid, linear: Linear, alpha: float) -> Floats:
    """The standard errors that each interval spans, as `t_test` would have it."""
    z = np.full(len(linear.eta), tables.quantile(alpha))
    if solution.model.smooths:
        return z
    R = _rows(grid, 0 * solution.model.shifts, 0)[:, solution.shown]
    usable = np.flatnonzero((linear.variance > 0) & (abs(R) @ ~np.isfinite(solution.params) == 0))
    step = max(min(_NUMBERS // len(solution.x), 500), 1)
    for at in np.split(usable, range(step, len(usable), step)) if len(usable) else ():
        z[at] = hypotheses.student_of(solution, R[at].toarray()).reach(alpha) / np.sqrt(linear.variance[at])
    return z


def means_of(
    solution: Solution, factors: Sequence[Factor], numbers: Mapping[str, float], kind: str, alpha: float
) -> tuple[list[Array], dict[str, Floats], int]:
    """Each row's level of each factor; the means with their intervals; and how many of them are not finite."""
    design = solution.model.design
    grid = Grid(design, [own.node for own in factors[::-1]], numbers)
    linear = _linear(solution, grid)
    link, own = (None, linear) if kind == "link" else scales.mean_of(solution, linear)
    levels = [design.levels[design.label(one.node)][grid.codes[one.node]] for one in factors]
    return levels, interval(link, own, _quantiles(solution, grid, linear, alpha)), int((~np.isfinite(own.eta)).sum())


def marginal_means(
    solution: Solution,
    origin: Origin,
    factor: str,
    by: str | Sequence[str] | None,
    kind: str,
    alpha: float,
    data: object,
) -> tuple[pd.DataFrame, list[Note]]:
    import pandas as pd

    design, others = solution.model.design, [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    if kind not in ("link", "response"):
        raise BigGLMMError(f'kind must be "link" or "response", not {kind!r}.')
    factors = [find_factor(design, factor, "factor"), *(find_factor(design, name, "by") for name in others)]
    if len({own.node for own in factors}) < len(factors):
        raise BigGLMMError(f"{factor!r} and by name the same factor twice. Name each once.")
    if (count := math.prod(len(design.levels[design.label(own.node)]) for own in factors)) > MAX_MEANS:
        raise BigGLMMError(
            f"These are {count:,} means, and the limit is {MAX_MEANS:,}. Use predict on the rows you need."
        )
    values, columns, lost = means_of(solution, factors, column_means(solution, origin, data), kind, alpha)
    names = [one.node.name if isinstance(one.node, Column) else one.name for one in factors]
    index = pd.MultiIndex.from_arrays(values, names=names) if others else pd.Index(values[0], name=names[0])
    text = f"{lost:,} of these means average over a combination of levels that no fitted row had, which gives NaN"
    notes = [Note(f"{text}, or over one that was set aside as infinite.", True)] * bool(lost)
    return pd.DataFrame(columns, index).rename(columns={"mean": "estimate"}), notes
