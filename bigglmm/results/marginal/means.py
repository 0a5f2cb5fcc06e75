"""Estimated marginal means, as emmeans has them: the predictions at the mean rows of the reference grid."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from bigglmm.arrays import Array, Floats
from bigglmm.errors import BigGLMMError
from bigglmm.findings import Finding
from bigglmm.findings.analysis import InestimableMeans
from bigglmm.fitting.reopening import Origin, reopen
from bigglmm.formula.nodes import Column, columns_of
from bigglmm.formula.terms import Factor
from bigglmm.inference.reference import student_of_columns
from bigglmm.limits import MAX_MEANS
from bigglmm.results.arguments import normal_quantile
from bigglmm.results.hypotheses.wald import student_of_contrasts
from bigglmm.results.marginal.nested_factors import breaks_aliasing, find_nested_factors
from bigglmm.results.marginal.reference_grid import ReferenceGrid, find_factor, levels_of
from bigglmm.results.prediction.delta_method import linked_mean, wald_interval
from bigglmm.results.prediction.linear_predictor import FurtherPredictors, LinearPredictor, distribution_at
from bigglmm.system.solution import Solution

if TYPE_CHECKING:
    import pandas as pd

_BLOCK_NUMBERS = 2**22  # in a block of rows over all of coef
_MOST_CONTRASTS = 500  # whose whole covariance is formed at once


class MarginalMeans(NamedTuple):
    """levels: each mean's level of each factor. columns: `mean`, `se`, `lower` and `upper`.

    n_not_finite: how many of the means are NaN or infinite on the scale of the link.
    """

    levels: list[Array]
    columns: dict[str, Floats]
    n_not_finite: int


class _MeanRows(NamedTuple):
    """One linear predictor's mean rows, over the columns of the design and over all of `coef`."""

    over_design: sparse.csr_matrix
    over_coef: sparse.csr_matrix


def column_means(solution: Solution, origin: Origin, data: object) -> dict[str, float]:
    """Return the mean of each column of numbers. A fit that was stored without them finds them in its rows."""
    design = solution.model.design
    if "means" in solution.accounting or not columns_of(*design.variables.covariates, *design.roles.formula.offsets):
        return dict(solution.accounting.get("means", ()))
    with origin.executor() as executor:
        problem = reopen(solution, origin.rows(data, "means"), origin.control, executor)
        return dict(problem.dataset.accounting["means"])


def _design_rows(grid: ReferenceGrid, shifts: Floats, predictor: int) -> sparse.csr_matrix:
    """Return a predictor's mean rows over the columns of the design, with each slot's value centred by its shift."""
    parts = grid.design.parts
    rows = sparse.csr_matrix((grid.n_results, len(parts.names)))
    for slot, shift in zip(parts.slots, shifts, strict=True):
        if slot.predictor == predictor:
            rows = rows + grid.mean_rows(slot, shift, len(parts.names))
    return rows


def _mean_rows(solution: Solution, grid: ReferenceGrid, predictor: int) -> _MeanRows:
    model = solution.model
    n_coef = len(solution.coef)
    over_design = _design_rows(grid, model.shifts, predictor)
    kept = np.flatnonzero(model.positions >= 0)
    to_coef = sparse.csr_matrix((np.ones(len(kept)), (kept, model.positions[kept])), (len(model.positions), n_coef))
    over_coef = over_design @ to_coef
    if predictor == 0:  # the smooths' B-splines are no columns of the design
        spline_values = set(model.layout.made)
        for place in model.layout.places:
            if place.value in spline_values:
                over_coef = over_coef + grid.mean_rows(place, 0, n_coef)
    return _MeanRows(over_design, over_coef)


def _dense_blocks(rows: sparse.csr_matrix) -> Iterator[tuple[slice, Floats]]:
    """Yield blocks of some sparse rows, each with its rows as dense columns."""
    block_size = max(_BLOCK_NUMBERS // rows.shape[1], 1)
    for first in range(0, rows.shape[0], block_size):
        block = slice(first, first + block_size)
        yield block, rows[block].toarray().T


def _covariances(solution: Solution, first: _MeanRows, second: _MeanRows) -> Floats:
    """Return the covariance of each of the first rows' estimates with the same one of the second's."""
    blocks = zip(_dense_blocks(first.over_coef), _dense_blocks(second.over_coef), strict=True)
    return np.concatenate([(a * solution.covariance_times(b)).sum(axis=0) for (_, a), (_, b) in blocks])


def _estimates(solution: Solution, rows: _MeanRows) -> Floats:
    """Return the estimates of the mean rows, with NaN for those that depend on which aliased column was dropped."""
    estimates = rows.over_coef @ solution.coef
    null_vector = solution.setup.aliases
    if null_vector is None:
        return estimates
    is_inestimable = breaks_aliasing(rows.over_design @ null_vector, abs(rows.over_design) @ np.abs(null_vector))
    return np.where(is_inestimable, np.nan, estimates)


def _with_infinite_levels(eta: Floats, grid: ReferenceGrid) -> Floats:
    """Return eta as infinite where it averages over a level with an infinite coefficient, and NaN if of both signs."""
    has_low = np.zeros(len(eta), bool)
    has_high = np.zeros(len(eta), bool)
    for labels, signs in grid.design.infinite.items():
        key = grid.design.parts.key(labels)
        has_low |= grid.share_flagged(key, signs == -1) > 0
        has_high |= grid.share_flagged(key, signs == 1) > 0
    return np.select([has_low & has_high, has_low, has_high], [np.nan, -np.inf, np.inf], eta)


def _predict(solution: Solution, grid: ReferenceGrid, eta_rows: _MeanRows) -> LinearPredictor:
    """Return the linear predictors at the grid's mean rows."""
    model = solution.model
    eta = _estimates(solution, eta_rows)
    is_inestimable = np.isnan(eta)
    eta = eta + sum(map(grid.mean, model.design.roles.formula.offsets))

    further = psi_covariance = None
    further_rows = [_mean_rows(solution, grid, k) for k in range(1, model.family.n_predictors)]
    if further_rows:
        all_rows = [eta_rows, *further_rows]
        further = FurtherPredictors(
            eta=np.array([_estimates(solution, rows) for rows in further_rows]),
            covariance=np.array([[_covariances(solution, a, b) for a in all_rows] for b in further_rows]),
        )
        # Where a zero is certain, the rest of the model has had no rows, and needs none.
        eta = np.where(is_inestimable & distribution_at(model.family, further).is_certainly_zero(), -np.inf, eta)
        if model.n_further and solution.uncertainty.cov_beta_theta is not None:
            with_psi = solution.uncertainty.cov_beta_theta[:, solution.space.n_covariance :]
            psi_covariance = np.array([(rows.over_coef[:, model.n_sparse :] @ with_psi).T for rows in all_rows])

    eta = _with_infinite_levels(eta, grid)
    variance = np.where(np.isfinite(eta), _covariances(solution, eta_rows, eta_rows), np.nan)
    return LinearPredictor(eta, variance, further=further, psi_covariance=psi_covariance)


def _multipliers(solution: Solution, rows: _MeanRows, variance: Floats, alpha: float) -> Floats:
    """Return the standard errors that each mean's interval spans to either side."""
    multipliers = np.full(len(variance), normal_quantile(alpha))
    for block, columns in _dense_blocks(rows.over_coef):
        half_width = student_of_columns(solution, np.nan_to_num(columns), variance[block], ()).reach(alpha)
        np.divide(half_width, np.sqrt(variance[block]), out=multipliers[block], where=variance[block] > 0)
    return multipliers


def _stored_multipliers(solution: Solution, grid: ReferenceGrid, variance: Floats, alpha: float) -> Floats:
    """Return `_multipliers` for a fit of format version 1 to 3 that has a t for its coefficients."""
    multipliers = np.full(len(variance), normal_quantile(alpha))
    if solution.model.smooths:
        return multipliers
    R = _design_rows(grid, np.zeros_like(solution.model.shifts), 0)[:, solution.shown]
    uses_infinite = abs(R) @ ~np.isfinite(solution.params) != 0
    usable = np.flatnonzero((variance > 0) & ~uses_infinite)
    block_size = max(min(_BLOCK_NUMBERS // len(solution.coef), _MOST_CONTRASTS), 1)
    for first in range(0, len(usable), block_size):
        block = usable[first : first + block_size]
        half_width = student_of_contrasts(solution, R[block].toarray()).reach(alpha)
        multipliers[block] = half_width / np.sqrt(variance[block])
    return multipliers


def means_of(
    solution: Solution, factors: Sequence[Factor], numbers: Mapping[str, float], kind: str, alpha: float
) -> MarginalMeans:
    """Return a mean for each combination of the factors' levels, the first varying fastest.

    `numbers` has the value of each column of numbers. Combinations that the factors' nesting rules out have no mean.
    """
    design = solution.model.design
    kept = [factor.node for factor in reversed(factors)]
    grid = ReferenceGrid(design, kept, numbers, find_nested_factors(solution))
    eta_rows = _mean_rows(solution, grid, 0)
    linear = _predict(solution, grid, eta_rows)
    if solution.uncertainty.coefficients_t is not None:
        multipliers = _stored_multipliers(solution, grid, linear.variance, alpha)
    else:
        multipliers = _multipliers(solution, eta_rows, linear.variance, alpha)
    link, linked = (None, linear) if kind == "link" else linked_mean(solution, linear)

    exists = grid.exists()
    return MarginalMeans(
        levels=[levels_of(design, factor.node)[grid.codes[factor.node][exists]] for factor in factors],
        columns={name: values[exists] for name, values in wald_interval(link, linked, multipliers).items()},
        n_not_finite=int((~np.isfinite(linked.eta[exists])).sum()),
    )


def _find_factors(solution: Solution, factor: str, by: str | Sequence[str] | None) -> list[Factor]:
    """Return the factor and those of `by`. Too many combinations of their levels are refused."""
    design = solution.model.design
    factors = [find_factor(design, factor, "factor")]
    if by is not None:
        names = by if isinstance(by, list | tuple) else [by]
        factors += [find_factor(design, name, "by") for name in names]
    if len({each.node for each in factors}) < len(factors):
        raise BigGLMMError(f"{factor!r} and by name the same factor twice. Name each once.")
    n_means = math.prod(len(levels_of(design, each.node)) for each in factors)
    if n_means > MAX_MEANS:
        raise BigGLMMError(
            f"These are {n_means:,} means, and the limit is {MAX_MEANS:,}. Use predict on the rows you need."
        )
    return factors


def marginal_means(
    solution: Solution,
    origin: Origin,
    factor: str,
    by: str | Sequence[str] | None,
    kind: str,
    alpha: float,
    data: object,
) -> tuple[pd.DataFrame, list[Finding]]:
    """Return the table of `Fit.means`, and any warning about it."""
    import pandas as pd

    if kind not in ("link", "response"):
        raise BigGLMMError(f'kind must be "link" or "response", not {kind!r}.')
    factors = _find_factors(solution, factor, by)
    means = means_of(solution, factors, column_means(solution, origin, data), kind, alpha)

    names = [each.node.name if isinstance(each.node, Column) else each.name for each in factors]
    if len(factors) == 1:
        index = pd.Index(means.levels[0], name=names[0])
    else:
        index = pd.MultiIndex.from_arrays(means.levels, names=names)
    notes: list[Finding] = [InestimableMeans(means.n_not_finite)] if means.n_not_finite else []
    return pd.DataFrame(means.columns, index).rename(columns={"mean": "estimate"}), notes
