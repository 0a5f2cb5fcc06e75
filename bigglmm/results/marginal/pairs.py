"""Each pair of marginal means compared, with Tukey's adjustment within each combination of the levels of `by`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from bigglmm.arrays import Floats, Ints
from bigglmm.errors import BigGLMMError
from bigglmm.findings import Finding
from bigglmm.findings.analysis import InestimablePairs
from bigglmm.formula.terms import Factor
from bigglmm.limits import MAX_MEANS
from bigglmm.results.arguments import check_alpha
from bigglmm.results.marginal.grid_rows import GridRows, covariances, grid_rows, is_inestimable, standardised_errors
from bigglmm.results.marginal.means import grid_of, index_of, predict_on_grid, title_of, with_infinite_levels
from bigglmm.results.marginal.reference_grid import ReferenceGrid
from bigglmm.results.marginal.settings import GridSettings
from bigglmm.results.marginal.tukey import tukey_pvalues, tukey_quantiles
from bigglmm.results.prediction.delta_method import psi_gradient
from bigglmm.system.solution import Solution
from bigglmm.values.labels import spell

if TYPE_CHECKING:
    import pandas as pd

_STEP = 1e-5  # of the central differences in the further predictors


class _Pairs(NamedTuple):
    """For each pair, the numbers of its two means among the grid's results, and the size of its set.

    A set is the means at one combination of the levels of `by`, over which Tukey's adjustment is made.
    """

    first: Ints
    second: Ints
    n_means: Ints


class _LinearisedMeans(NamedTuple):
    """The means on the scale on which they are compared, with their derivatives in `coef`.

    psi_slopes: (means, family's parameters), the derivatives in those, if the means depend on them.
    """

    values: Floats
    rows: GridRows
    psi_slopes: Floats | None = None


def _find_pairs(grid: ReferenceGrid, factor: Factor) -> _Pairs:
    """Return the pairs of the means that exist. The factor varies fastest, so each run of its levels is a set."""
    n_levels = int(grid.codes[factor.node].max()) + 1
    exists = grid.exists().reshape(-1, n_levels)
    sizes = exists.sum(axis=1)
    n_pairs = sizes * (sizes - 1) // 2
    if not n_pairs.any():
        raise BigGLMMError(f"{factor.name} has only one mean here, so there is no pair. Leave out pairwise=.")
    if n_pairs.sum() > MAX_MEANS:
        raise BigGLMMError(
            f"These are {n_pairs.sum():,} pairs, and the limit is {MAX_MEANS:,}. Choose some levels with at=."
        )
    pairs = []
    for set_number, flags in enumerate(exists):
        members = set_number * n_levels + np.flatnonzero(flags)
        pairs.append(members[np.array(np.triu_indices(len(members), 1))])
    first, second = np.hstack(pairs)
    return _Pairs(first, second, np.repeat(sizes, n_pairs))


def _on_link_scale(solution: Solution, grid: ReferenceGrid) -> _LinearisedMeans:
    """Return the first predictor. It is a number even where it is inestimable, as a difference may not be."""
    rows = grid_rows(solution, grid)
    offset = sum(map(grid.mean, solution.model.design.roles.formula.offsets))
    return _LinearisedMeans(with_infinite_levels(rows.over_coef @ solution.coef + offset, grid), rows)


def _on_response_scale(solution: Solution, grid: ReferenceGrid, *, logarithm: bool) -> _LinearisedMeans:
    """Return the mean response or its logarithm at the grid's mean rows, with its derivatives in `coef` and psi."""
    family = solution.model.family
    eta_rows = grid_rows(solution, grid)
    linear = predict_on_grid(solution, grid, eta_rows)
    further = np.zeros((0, grid.n_results)) if linear.further is None else linear.further.eta

    def value_at(further_etas: Floats, psi: Floats) -> Floats:
        distribution = family.distribution(further_etas)
        mean = distribution.expectation(linear.eta, psi, 0)[0] * np.exp(distribution.log_mean_factor())
        return np.log(mean) if logarithm else mean

    distribution = family.distribution(further)
    # By the chain rule, each predictor's rows are multiplied by the derivative in that predictor. The first has it in
    # closed form, and the further ones by central differences.
    expectation, slope = distribution.expectation(linear.eta, solution.psi, 1)
    eta_slope = slope / expectation if logarithm else slope * np.exp(distribution.log_mean_factor())
    rows = eta_rows.combined(sparse.diags(np.nan_to_num(eta_slope)))
    for k, step in enumerate(_STEP * np.eye(len(further))[:, :, None], 1):
        rise = value_at(further + step, solution.psi) - value_at(further - step, solution.psi)
        rows = rows.plus(grid_rows(solution, grid, k).combined(sparse.diags(np.nan_to_num(rise / (2 * _STEP)))))

    psi_slopes = None
    if linear.psi_covariance is not None:
        psi_slopes = np.array(psi_gradient(solution, lambda psi: value_at(further, psi))).T
    return _LinearisedMeans(value_at(further, solution.psi), rows, psi_slopes)


def _variance_from_psi(solution: Solution, rows: GridRows, psi_slopes: Floats) -> Floats:
    """Return what the errors of the family's parameters add to the variances of some differences."""
    uncertainty = solution.uncertainty
    assert uncertainty.cov_beta_theta is not None
    first_psi = solution.space.n_covariance
    with_coefficients = rows.over_coef[:, solution.model.n_sparse :] @ uncertainty.cov_beta_theta[:, first_psi:]
    return (psi_slopes * (psi_slopes @ uncertainty.cov_theta[first_psi:, first_psi:] + 2 * with_coefficients)).sum(
        axis=1
    )


def _compare(solution: Solution, means: _LinearisedMeans, pairs: _Pairs, alpha: float) -> dict[str, Floats]:
    """Return the first mean of each pair less the second, with its adjusted limits and p-value."""
    identity = sparse.identity(len(means.values), format="csr")
    differences = identity[pairs.first] - identity[pairs.second]
    rows = means.rows.combined(differences)
    estimate = np.where(is_inestimable(solution, rows), np.nan, differences @ means.values)
    variance = covariances(solution, rows, rows)
    if means.psi_slopes is not None:
        variance += _variance_from_psi(solution, rows, differences @ means.psi_slopes)
    variance = np.where(np.isfinite(estimate), np.maximum(variance, 0), np.nan)

    se = np.sqrt(variance)
    relative_scale, df = standardised_errors(solution, rows, variance)
    scale = se * relative_scale
    half_width = np.empty(len(se))
    pvalue = np.empty(len(se))
    for n_means in np.unique(pairs.n_means).tolist():
        of_size = pairs.n_means == n_means
        half_width[of_size] = scale[of_size] * tukey_quantiles(alpha, n_means, df[of_size])
        pvalue[of_size] = tukey_pvalues(estimate[of_size] / scale[of_size], n_means, df[of_size])
    limits = {"lower": estimate - half_width, "upper": estimate + half_width}
    return {"estimate": estimate, "se": se, **limits, "pvalue": pvalue}


def pairwise_means(
    solution: Solution,
    factors: Sequence[Factor],
    numbers: Mapping[str, float],
    kind: str,
    alpha: float,
    at: GridSettings,
) -> tuple[pd.DataFrame, list[Finding]]:
    """Return the table of `Fit.means` with pairwise=True, and any warning. The arguments are those of `means_of`.

    On the scale of the response, a link that makes effects ratios gives the pairs' ratios, as in emmeans.
    """
    import pandas as pd

    family = solution.model.family
    factor, *by = factors
    grid = grid_of(solution, factors, numbers, at)
    pairs = _find_pairs(grid, factor)
    gives_ratios = kind == "response" and family.link.multiplicative
    with np.errstate(all="ignore"):
        if kind == "link" or (gives_ratios and not family.has_mean_factor):
            means = _on_link_scale(solution, grid)
        else:
            means = _on_response_scale(solution, grid, logarithm=gives_ratios)
        columns = _compare(solution, means, pairs, check_alpha(alpha))
        n_not_finite = int((~np.isfinite(columns["estimate"])).sum())
        if gives_ratios:
            columns |= {name: np.exp(columns[name]) for name in ("estimate", "lower", "upper")}
            columns["se"] = columns["se"] * columns["estimate"]

    words = spell(grid.values_of(factor.node))
    sign = "/" if gives_ratios else "-"
    contrasts = np.array([f"{words[i]} {sign} {words[j]}" for i, j in zip(pairs.first, pairs.second, strict=True)])
    labels = [contrasts, *(grid.values_of(each.node)[pairs.first] for each in by)]
    index = index_of(labels, ["contrast", *map(title_of, by)])
    return pd.DataFrame(columns, index), [InestimablePairs(n_not_finite)] if n_not_finite else []
