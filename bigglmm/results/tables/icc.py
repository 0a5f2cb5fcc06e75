"""`Fit.icc`: each random term's share of the variance on the latent scale (Nakagawa, Johnson and Schielzeth, 2017).

A share is A / (A + B), where A is the term's variance and B is all the rest. Its limits are recovered from those of the
variances, by the method of variance estimates recovery, first for the sum B and then for log(A / B).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.errors import BigGLMMError
from bigglmm.families.parameters import Z95
from bigglmm.inference.conditional import typical_covariance
from bigglmm.inference.reference import variance_rows
from bigglmm.results.terms import all_terms
from bigglmm.system.solution import Solution

_STEP = 1e-6  # of a parameter's length scale, in the differences of the delta method

VarianceAt = Callable[[Floats], float]
"""A variance on the latent scale, as a function of theta."""


def _residual_variance(solution: Solution, psi: Floats) -> float:
    """Return the latent variance of one observation or trial. Where it depends on the mean, it is at the rows' mean."""
    family = solution.model.family
    link = family.link
    if family.is_linear:
        return family.dispersion(psi)
    total, weight = solution.accounting["sums"]
    mu = np.array([total / weight])
    distribution = family.distribution()
    slope = link.mean(link.link(mu), 1)[1]

    def variance_of(n: float) -> Floats:
        return distribution.moments(mu, np.array([n]), psi)[1]

    if family.takes_trials and link.latent_variance is not None:
        # Two trials of one row covary if their chance varies between rows, which adds to the latent variance.
        between_rows = variance_of(2) / 2 - variance_of(1)
        return float(family.dispersion(psi) * link.latent_variance + (between_rows / slope**2)[0])
    # Otherwise the response's variance goes to the link's scale by the delta method, or as a lognormal's under the log.
    n = 1.0 if family.takes_trials else weight / solution.nobs
    by_delta_method = float((variance_of(n) / slope**2)[0])
    return float(np.log1p(by_delta_method)) if link.is_exponential else by_delta_method


def _value_moments(solution: Solution, k: int) -> Floats:
    """Return the rows' mean products of the values that term k's effects multiply, as (effects, effects).

    The mean squares are exact. The correlations of two slopes' values are under the working weights.
    """
    structure = solution.model.structures[k]
    setting = structure.setting
    correlations = np.eye(structure.width)
    if structure.width > 1:
        indicators = np.zeros((len(solution.coef), structure.width))
        indicators[solution.model.spans[k]] = np.repeat(np.eye(structure.width), structure.size, axis=0)
        products = indicators.T @ solution.gram.times(indicators)
        roots = np.sqrt(products.diagonal())
        correlations = products / np.outer(roots, roots)
        if setting.shifts.any():  # the slopes' values are centred
            correlations[0, 1:] = correlations[1:, 0] = 0
    return correlations * np.outer(setting.scales, setting.scales)


def _term_variance(solution: Solution, k: int) -> VarianceAt:
    """Return the variance that term k adds to a row, on average over the rows (Johnson, 2014)."""
    structure = solution.model.structures[k]
    part = solution.space.slices[k]
    moments = _value_moments(solution, k)
    if structure.independent:
        any_level = tuple(column[:1] for column in structure.labels)
        return lambda theta: float((structure.extend(theta[part], any_level).variance * moments).sum())
    # A structure's sigma2 may be a conditional variance, so the effects' mean square stands for the marginal one.
    is_variance = solution.space.is_variance[part]
    per_unit = (typical_covariance(solution, k) * moments).sum() / solution.theta[part][is_variance].sum()
    return lambda theta: float(per_unit * theta[part][is_variance].sum())


def _covariance_of(solution: Solution, variances: list[VarianceAt]) -> Floats:
    """Return the covariance of the variances' estimates, by the delta method."""
    theta = solution.theta
    cov_theta = solution.uncertainty.cov_theta
    steps = np.diag(_STEP * solution.space.length_scales(theta))
    jacobian = np.zeros((len(variances), len(theta)))
    for i in np.flatnonzero((cov_theta.diagonal() > 0) & (steps.diagonal() > 0)):
        rises = [variance(theta + steps[i]) - variance(theta - steps[i]) for variance in variances]
        jacobian[:, i] = np.array(rises) / (2 * steps[i, i])
    return jacobian @ cov_theta @ jacobian.T


def _variance_limits(solution: Solution, estimates: Floats, se: Floats) -> Floats:
    """Return the lower and the upper limits of the variances, as (2, variances).

    One that is a multiple of a single parameter has that parameter's limits, and any other has Wald's in its logarithm.
    """
    space = solution.space
    limits = estimates * np.exp(np.outer([-Z95, Z95], np.nan_to_num(se / estimates)))
    rows = variance_rows(solution)
    for k in all_terms(solution):
        [first, *others] = space.slices[k].start + np.flatnonzero(space.is_variance[space.slices[k]])
        row = rows[first]
        if not others and row["se"] > 0:
            limits[:, k] = estimates[k] * np.array([row["lower"], row["upper"]]) / row["estimate"]
    return limits


def _share_with_limits(k: int, estimates: Floats, covariance: Floats, limits: Floats) -> list[float]:
    """Return the k-th variance's share of them all, its standard error, and its two limits.

    `covariance` is that of the variances' `estimates`, and `limits` has their lower and upper limits as (2, variances).
    """
    total = estimates.sum()
    share = estimates[k] / total
    is_rest = np.arange(len(estimates)) != k
    # The standard error is by the delta method.
    gradient = (~is_rest - share) / total
    se = np.sqrt(np.maximum(gradient @ covariance @ gradient, 0))

    # The distances to the limits of the other variances combine, as standard errors would, into those of their sum.
    sds = np.sqrt(covariance.diagonal())
    correlations = np.nan_to_num(covariance / np.outer(sds, sds))
    gaps = np.abs(limits - estimates) * is_rest
    rest = total - estimates[k]
    rest_below, rest_above = np.sqrt(np.maximum(np.einsum("si,ij,sj->s", gaps, correlations, gaps), 0))
    rest_sd = np.sqrt(is_rest @ covariance @ is_rest)
    correlation_with_rest = np.nan_to_num(covariance[k] @ is_rest / (sds[k] * rest_sd))

    # The ratio is low where the term's variance is low and the rest is high.
    of_term = np.abs(np.log(limits[:, k] / estimates[k]))
    of_rest = np.abs(np.log([1 + rest_above / rest, max(1 - rest_below / rest, 0)]))
    distances = np.sqrt(of_term**2 + of_rest**2 - 2 * correlation_with_rest * of_term * of_rest)
    distances[np.isinf(of_term + of_rest)] = np.inf
    # The distances are those of log(term / rest), which is the share's log odds.
    lower, upper = 1 / (1 + rest / estimates[k] * np.exp(distances * [1, -1]))
    return [share, se, lower, upper]


def icc_table(solution: Solution) -> dict[str, Floats]:
    """Return `estimate`, `se`, `lower` and `upper` for each random term. One whose variance is 0 has no limits."""
    family = solution.model.family
    terms = all_terms(solution)
    if not terms:
        raise BigGLMMError("The model has no random term, so no grouping has a share. Add one, as (1 | g).")
    if family.n_predictors > 1:
        raise BigGLMMError(
            f"The family {family.title} has several linear predictors, and so no one latent scale whose variance "
            "could be shared out. See variance for the terms' variances."
        )
    space = solution.space
    variances = [_term_variance(solution, k) for k in terms]
    variances.append(lambda theta: _residual_variance(solution, space.psi(theta)))
    estimates = np.array([variance(solution.theta) for variance in variances])
    with np.errstate(all="ignore"):
        covariance = _covariance_of(solution, variances)
        limits = _variance_limits(solution, estimates, np.sqrt(covariance.diagonal()))
        table = np.array([_share_with_limits(k, estimates, covariance, limits) for k in terms])

    if not np.isfinite(covariance).all():
        table[:, 1:] = np.nan
    is_zero = (solution.theta <= space.lower) | ~space.is_variance
    for k in terms:
        if is_zero[space.slices[k]].all():
            table[k] = 0, np.nan, np.nan, np.nan
    return dict(zip(("estimate", "se", "lower", "upper"), table.T, strict=True))
