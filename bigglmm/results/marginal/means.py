"""Estimated marginal means, as emmeans has them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from bigglmm.arrays import Array, Bools, Floats
from bigglmm.errors import BigGLMMError
from bigglmm.findings import Finding
from bigglmm.findings.analysis import InestimableMeans
from bigglmm.fitting.reopening import Origin, reopen
from bigglmm.formula.nodes import Column, columns_of
from bigglmm.formula.terms import Factor
from bigglmm.inference.reference import student_of_columns
from bigglmm.limits import MAX_MEANS
from bigglmm.results.analysis import tables
from bigglmm.results.hypotheses import wald as hypotheses
from bigglmm.results.marginal.nested_factors import find_nests
from bigglmm.results.marginal.reference_grid import Grid, find_factor
from bigglmm.results.prediction import scales
from bigglmm.results.prediction.entries import SPANNED
from bigglmm.results.prediction.prediction import interval
from bigglmm.results.prediction.predictor import Linear
from bigglmm.system.solution import Solution

if TYPE_CHECKING:
    import pandas as pd

_NUMBERS = 2**22  # in a block of rows over all of x


def column_means(solution: Solution, origin: Origin, data: object) -> dict[str, float]:
    """A fit that was stored without them finds them in its rows."""
    design = solution.model.design
    if "means" in solution.accounting or not columns_of(*design.variables.covariates, *design.roles.formula.offsets):
        return dict(solution.accounting.get("means", ()))
    with origin.executor() as executor:
        return dict(reopen(solution, origin.rows(data, "means"), origin.control, executor).dataset.accounting["means"])


def _rows(grid: Grid, shifts: Floats, side: int) -> sparse.csr_matrix:
    slots = zip(grid.design.parts.slots, shifts, strict=True)
    none = sparse.csr_matrix((len(grid.codes[grid.kept[0]]), len(grid.design.parts.names)))
    return sum((grid.rows(slot, shift, none.shape[1]) for slot, shift in slots if slot.predictor == side), none)


def _unknowable(solution: Solution, rows: sparse.csr_matrix) -> Bools:
    weights = np.zeros(rows.shape[1]) if solution.setup.aliases is None else solution.setup.aliases
    return np.abs(rows @ weights) > SPANNED * (abs(rows) @ np.abs(weights)) + 1e-8


def _over_x(solution: Solution, grid: Grid) -> tuple[list[sparse.csr_matrix], list[sparse.csr_matrix]]:
    """Returns the mean rows of each linear predictor: over the columns of the design, and over all of x."""
    model, size = solution.model, len(solution.coef)
    sides = [_rows(grid, model.shifts, side) for side in range(model.family.n_predictors)]
    at = np.flatnonzero(model.positions >= 0)
    placing = sparse.csr_matrix((np.ones(len(at)), (at, model.positions[at])), (len(model.positions), size))
    made = set(model.layout.made)
    curves = (grid.rows(place, 0, size) for place in model.layout.places if place.value in made)
    return sides, [sum(curves, sides[0] @ placing), *(side @ placing for side in sides[1:])]


def _blocks(solution: Solution, rows: sparse.csr_matrix) -> Iterator[tuple[slice, Floats]]:
    """Yields runs of some sparse rows over x, each with its rows as dense columns."""
    step = max(_NUMBERS // len(solution.coef), 1)
    for first in range(0, rows.shape[0], step):
        yield slice(first, first + step), rows[first : first + step].toarray().T


def _linear(solution: Solution, grid: Grid, sides: list[sparse.csr_matrix], over_x: list[sparse.csr_matrix]) -> Linear:
    """Returns the predictors of the mean rows that `_over_x` gives."""
    model, design, k = solution.model, solution.model.design, solution.space.n_covariance
    parts = []
    for blocks in zip(*(_blocks(solution, rows) for rows in over_x), strict=True):
        images = [solution.covariance_times(columns) for _, columns in blocks]
        parts.append([[(columns * image).sum(0) for _, columns in blocks] for image in images])
    covariance = np.concatenate(parts, axis=-1)
    variance = covariance[0, 0]
    eta, *further = (
        np.where(_unknowable(solution, side), np.nan, rows @ solution.coef)
        for side, rows in zip(sides, over_x, strict=True)
    )
    is_zero = np.isnan(eta) & model.family.distribution(further).is_certainly_zero()
    eta = np.where(is_zero, -np.inf, eta + sum(map(grid.mean, design.roles.formula.offsets)))
    ends = np.zeros((2, len(eta)), bool)
    for labels, signs in design.infinite.items():
        ends |= np.array([grid.share(design.parts.key(labels), signs == sign) > 0 for sign in (-1, 1)])
    eta = np.where(ends.all(0), np.nan, np.where(ends[0], -np.inf, np.where(ends[1], np.inf, eta)))
    tied = None
    if model.n_further and (between := solution.uncertainty.cov_beta_theta) is not None:
        tied = np.array([(rows[:, model.n_sparse :] @ between[:, k:]).T for rows in over_x])
    return Linear(
        eta,
        np.where(np.isfinite(eta), variance, np.nan),
        further=np.array(further) if further else None,
        further_covariance=covariance[1:] if further else None,
        tied=tied,
    )


def _stored_quantiles(solution: Solution, grid: Grid, linear: Linear, alpha: float) -> Floats:
    """Returns `_quantiles` for a fit of format version 1 to 3 that has a t for its coefficients."""
    z = np.full(len(linear.eta), tables.quantile(alpha))
    if solution.model.smooths:
        return z
    R = _rows(grid, 0 * solution.model.shifts, 0)[:, solution.shown]
    usable = np.flatnonzero((linear.variance > 0) & (abs(R) @ ~np.isfinite(solution.params) == 0))
    step = max(min(_NUMBERS // len(solution.coef), 500), 1)
    for at in np.split(usable, range(step, len(usable), step)) if len(usable) else ():
        z[at] = hypotheses.student_of(solution, R[at].toarray()).reach(alpha) / np.sqrt(linear.variance[at])
    return z


def _quantiles(solution: Solution, rows: sparse.csr_matrix, linear: Linear, alpha: float) -> Floats:
    """Returns the standard errors that each mean's interval spans to either side."""
    z = np.full(len(linear.eta), tables.quantile(alpha))
    for at, columns in _blocks(solution, rows):
        variance = linear.variance[at]
        reach = student_of_columns(solution, np.nan_to_num(columns), variance, ()).reach(alpha)
        np.divide(reach, np.sqrt(variance), out=z[at], where=variance > 0)
    return z


def means_of(
    solution: Solution, factors: Sequence[Factor], numbers: Mapping[str, float], kind: str, alpha: float
) -> tuple[list[Array], dict[str, Floats], int]:
    """Returns each row's level of each factor, the means with their intervals, and how many of those are not finite.

    Combinations that the nesting of the factors rules out have no row.
    """
    design = solution.model.design
    grid = Grid(design, [factor.node for factor in factors[::-1]], numbers, find_nests(solution))
    sides, over_x = _over_x(solution, grid)
    linear = _linear(solution, grid, sides, over_x)
    if solution.uncertainty.coefficients_t is not None:
        z = _stored_quantiles(solution, grid, linear, alpha)
    else:
        z = _quantiles(solution, over_x[0], linear, alpha)
    link, scaled = (None, linear) if kind == "link" else scales.mean_of(solution, linear)
    exists = grid.exists()
    levels = [design.levels[design.label(factor.node)][grid.codes[factor.node][exists]] for factor in factors]
    columns = {name: values[exists] for name, values in interval(link, scaled, z).items()}
    return levels, columns, int((~np.isfinite(scaled.eta[exists])).sum())


def marginal_means(
    solution: Solution,
    origin: Origin,
    factor: str,
    by: str | Sequence[str] | None,
    kind: str,
    alpha: float,
    data: object,
) -> tuple[pd.DataFrame, list[Finding]]:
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
    notes: list[Finding] = [InestimableMeans(lost)] if lost else []
    return pd.DataFrame(columns, index).rename(columns={"mean": "estimate"}), notes
