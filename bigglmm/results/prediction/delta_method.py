"""From the linear predictors to a row's mean or its chance of a zero, with variances by the delta method."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bigglmm.arrays import Floats, Series
from bigglmm.families.distribution import ResponseDistribution
from bigglmm.families.links import LOG, LOGIT, Link
from bigglmm.results.prediction.linear_predictor import LinearPredictor, distribution_at
from bigglmm.system.solution import Solution

RowQuantity = Callable[[ResponseDistribution, Floats, int], Series]
"""From the rows' distribution, psi and an order, to a value for each row with its derivatives in eta."""

_STEP = 1e-5  # of the central differences in the further predictors and in the family's parameters


def psi_gradient(solution: Solution, function: Callable[[Floats], Floats]) -> list[Floats]:
    """Return the derivative of a function of psi in each of the family's elements of theta.

    It is 0 for a parameter that is fixed or on a boundary, as that has no variance.
    """
    space, theta = solution.space, solution.theta
    covariance = solution.uncertainty.cov_theta
    gradient = []
    for i in range(space.n_covariance, len(theta)):
        step = np.zeros(len(theta))
        if covariance[i, i] > 0:
            step[i] = _STEP * space.length_scales(theta)[i]
        difference = function(space.psi(theta + step)) - function(space.psi(theta - step))
        gradient.append(difference / (2 * step[i] or 1))
    return gradient


def delta_method(solution: Solution, linear: LinearPredictor, quantity: RowQuantity) -> tuple[Floats, Floats]:
    """Return a quantity at each row, and the variance that the errors of the predictors and of psi give it."""
    family, psi = solution.model.family, solution.psi
    distribution = distribution_at(family, linear.further)
    value, eta_slope = quantity(distribution, psi, 1)
    variance = eta_slope**2 * linear.variance

    # Add the further predictors' part, with slopes by central differences. Each one's `covariance` is (K, rows), with
    # eta first.
    further_slopes = []
    if linear.further is not None:
        further = linear.further
        for step in _STEP * np.eye(len(further.eta))[:, :, None]:
            above = quantity(family.distribution(further.eta + step), psi, 0)[0]
            below = quantity(family.distribution(further.eta - step), psi, 0)[0]
            further_slopes.append((above - below) / (2 * _STEP))
        for slope, covariance in zip(further_slopes, further.covariance, strict=True):
            among_further = (np.array(further_slopes) * covariance[1:]).sum(axis=0)
            variance += slope * (among_further + 2 * eta_slope * covariance[0])

    # Add psi's part, and twice its covariance with the predictors.
    if linear.psi_covariance is not None:
        first_psi = solution.space.n_covariance
        psi_slopes = np.array(psi_gradient(solution, lambda other_psi: quantity(distribution, other_psi, 0)[0]))
        among_psi = solution.uncertainty.cov_theta[first_psi:, first_psi:] @ psi_slopes
        with_predictors = (np.array([eta_slope, *further_slopes])[:, None] * linear.psi_covariance).sum(axis=0)
        variance += (psi_slopes * (among_psi + 2 * with_predictors)).sum(axis=0)
    return value, np.maximum(variance, 0)


def linked_mean(solution: Solution, linear: LinearPredictor) -> tuple[Link, LinearPredictor]:
    """Return a link that keeps the mean response's interval in range, and the mean on that link's scale.

    If further predictors scale the mean, as a part for zeros does, it is the log link, and otherwise the model's.
    """
    if not solution.model.family.has_mean_factor:
        return solution.model.family.link, linear

    def log_mean(distribution: ResponseDistribution, psi: Floats, order: int) -> Series:
        mean, *slopes = distribution.expectation(linear.eta, psi, order)
        return [np.log(mean) + distribution.log_mean_factor(), *(slope / mean for slope in slopes)]

    with np.errstate(all="ignore"):
        value, variance = delta_method(solution, linear, log_mean)
    is_zero = np.isneginf(linear.eta)
    # Multiplying by 0 keeps a variance of NaN as it is.
    return LOG, LinearPredictor(np.where(is_zero, -np.inf, value), np.where(is_zero, 0 * linear.variance, variance))


def linked_chance_of_zero(solution: Solution, linear: LinearPredictor, n: Floats) -> tuple[Link, LinearPredictor]:
    """Return the logit link, and the log odds that a response of size n is 0."""

    def log_chance(distribution: ResponseDistribution, psi: Floats, order: int) -> Series:
        return distribution.log_zero(linear.eta, n, psi, order)

    with np.errstate(all="ignore"):
        log_zero, variance = delta_method(solution, linear, log_chance)
        # This is the chance of a response above 0. The slope of the log odds in log_zero is 1 over it.
        positive = -np.expm1(log_zero)
        log_odds = np.where(np.isinf(linear.eta), -linear.eta, log_zero - np.log(positive))
        log_odds = np.where(n == 0, np.inf, log_odds)
        variance = np.where(np.isinf(log_odds), 0 * linear.variance, variance / positive**2)
    return LOGIT, LinearPredictor(log_odds, variance)


def wald_interval(link: Link | None, linear: LinearPredictor, multiplier: Floats | float) -> dict[str, Floats]:
    """Return `mean`, `se`, `lower` and `upper`, where the limits lie `multiplier` standard errors from eta.

    If there is a link, they are carried over by its inverse.
    """
    eta = linear.eta
    se = np.sqrt(linear.variance)
    is_infinite = np.isinf(eta)
    half_width = multiplier * np.where(is_infinite, 0, se)
    if link is None:
        return {"mean": eta, "se": se, "lower": eta - half_width, "upper": eta + half_width}

    with np.errstate(all="ignore"):
        mean = link.inverse(eta)
        lower = link.inverse(eta - half_width)
        upper = link.inverse(eta + half_width)
        if not link.increasing:
            reaches_pole = (eta - half_width <= 0) & (eta > 0)  # such an interval is open above
            lower, upper = upper, np.where(reaches_pole, np.inf, lower)
        slope = mean if link.is_exponential else np.abs(link.mean(eta, 1)[1])
        mean_se = np.where(is_infinite & ~np.isnan(se), 0, se * slope)
    return {"mean": mean, "se": mean_se, "lower": lower, "upper": upper}
