"""From the linear predictors to what a user asks of a row, with its variance by the delta method."""

from __future__ import annotations

from collections.abc import Callable
from itertools import product

import numpy as np

from bigglmm.arrays import Floats, Series
from bigglmm.families.base import Family
from bigglmm.families.distribution import ResponseDistribution
from bigglmm.families.links import LOG, LOGIT, Link
from bigglmm.linalg.quadrature import normal_nodes
from bigglmm.results.prediction.predictor import Linear
from bigglmm.system.solution import Solution

Quantity = Callable[[ResponseDistribution, Floats, int], Series]
"""From the rows' distribution, psi and an order, to a value for each row with its derivatives in eta."""

_STEP = 1e-5
_WIDE = 25.0  # the variance of eta beyond which Gauss-Hermite nodes lie too far apart, and even ones take over
_MOST_NODES = 2001
_FROM_POLE = 3.0  # standard deviations of a new level's effect, within which the inverse link leaves it no mean


def psi_slopes(solution: Solution, value: Callable[[Floats], Floats]) -> list[Floats]:
    """Of a function of psi, in each of the family's coordinates; 0 where that is held or on a boundary."""
    space, v, spread = solution.space, solution.theta, solution.uncertainty.cov_theta
    slopes = []
    for i in range(space.n_covariance, len(v)):
        step = _STEP * space.length_scales(v)[i] * np.eye(len(v))[i] * (spread[i, i] > 0)
        slopes.append((value(space.psi(v + step)) - value(space.psi(v - step))) / (2 * step[i] or 1))
    return slopes


def _carried(solution: Solution, linear: Linear, quantity: Quantity) -> tuple[Floats, Floats]:
    family, psi, k = solution.model.family, solution.psi, solution.space.n_covariance
    here = linear.distribution(family)
    value, slope = quantity(here, psi, 1)
    variance = slope**2 * linear.variance
    gradient = [slope]
    if linear.further is not None and linear.further_covariance is not None:
        for step in _STEP * np.eye(len(linear.further))[:, :, None]:
            up, down = (quantity(family.distribution(linear.further + side * step), psi, 0)[0] for side in (1, -1))
            gradient.append((up - down) / (2 * _STEP))
        for further_slope, covariance in zip(gradient[1:], linear.further_covariance, strict=True):
            among_further = (np.array(gradient[1:]) * covariance[1:]).sum(0)
            variance += further_slope * (among_further + 2 * slope * covariance[0])
    if linear.tied is not None:
        slopes = np.array(psi_slopes(solution, lambda at: quantity(here, at, 0)[0]))
        with_predictors = (np.array(gradient)[:, None] * linear.tied).sum(0)
        variance += (slopes * (solution.uncertainty.cov_theta[k:, k:] @ slopes + 2 * with_predictors)).sum(0)
    return value, np.maximum(variance, 0)


def mean_of(solution: Solution, linear: Linear) -> tuple[Link, Linear]:
    """The mean response, on a scale that keeps its interval in range."""
    if not solution.model.family.has_mean_factor:
        return solution.model.family.link, linear

    def log_mean(distribution: ResponseDistribution, psi: Floats, order: int) -> Series:
        mean, *slope = distribution.expectation(linear.eta, psi, order)
        return [np.log(mean) + distribution.log_mean_factor(), *(own / mean for own in slope)]

    with np.errstate(all="ignore"):
        value, variance = _carried(solution, linear, log_mean)
    none = np.isneginf(linear.eta)
    return LOG, Linear(np.where(none, -np.inf, value), np.where(none, 0 * linear.variance, variance))


def chance_of_zero(solution: Solution, linear: Linear, n: Floats) -> tuple[Link, Linear]:
    with np.errstate(all="ignore"):
        log, variance = _carried(
            solution, linear, lambda distribution, psi, order: distribution.log_zero(linear.eta, n, psi, order)
        )
        rest, certain = -np.expm1(log), np.isinf(linear.eta)
        value = np.where(n == 0, np.inf, np.where(certain, -linear.eta, log - np.log(rest)))
        return LOGIT, Linear(value, np.where(np.isinf(value), 0 * linear.variance, variance / rest**2))


def _nodes(variance: Floats) -> list[tuple[float, float]]:
    """Returns nodes and weights for a standard normal, enough for a link at the largest of some variances of eta."""
    most = float(np.nan_to_num(variance).max(initial=0))
    if most <= _WIDE:
        return list(zip(*normal_nodes(int(min(12 + 20 * most, 120))), strict=True))
    nodes = np.linspace(-8, 8, int(min(32 * np.sqrt(most), _MOST_NODES)))
    weights = np.exp(-(nodes**2) / 2)
    return list(zip(nodes, weights / weights.sum(), strict=True))


def averaged(function: Callable[[Floats], Series], eta: Floats, variance: Floats) -> Series:
    """Returns the mean of a function and its derivatives, where eta has a normal effect of this variance added."""
    sd = np.sqrt(variance)
    terms = (weight * np.array(function(eta + node * sd)) for node, weight in _nodes(variance))
    return list(sum(terms, np.zeros(1)))


def _mean_of_inverse(link: Link, eta: Floats, variance: Floats, order: int) -> Series:
    """Returns the principal value of the expectation of 1 / (eta + effect), and up to two derivatives.

    It is the mean of the levels that occur if the pole is far off, and otherwise there is none.
    """
    from scipy.special import dawsn

    distance = eta / np.sqrt(variance)
    mean = np.where(distance < _FROM_POLE, np.nan, np.sqrt(2 / variance) * dawsn(distance / np.sqrt(2)))
    slope = (1 - eta * mean) / variance
    exact = [mean, slope, -(mean + eta * slope) / variance]
    # Far from the pole those derivatives cancel, and Taylor's series is exact.
    terms = link.mean(eta, order + 4)
    taylor = (terms[k] + variance / 2 * terms[k + 2] + variance**2 / 8 * terms[k + 4] for k in range(order + 1))
    return [np.where(distance > 100, far, near) for far, near in zip(taylor, exact, strict=False)]


def _averaged_expectation(family: Family, eta: Floats, unseen: Floats, psi: Floats, order: int) -> Series:
    link = family.link
    if not link.increasing:
        return _mean_of_inverse(link, eta, unseen, order)
    if family.is_unbounded and not family.has_mean_factor and link.is_exponential:
        return link.mean(eta + unseen / 2, order)
    distribution = family.distribution()
    return averaged(lambda moved: _in_range(family, distribution.expectation(moved, psi, order)), eta, unseen)


def expectation_of(solution: Solution, linear: Linear, psi: Floats, order: int) -> Series:
    """Returns `ResponseDistribution.expectation` at some rows, averaged over the effects of their new levels."""
    family, eta, unseen = solution.model.family, linear.eta, linear.unseen
    series = family.distribution().expectation(eta, psi, order)
    if unseen is None or family.is_linear or solution.effect_means.new_levels_at_zero:
        return series
    rows = np.flatnonzero((unseen > 0) & np.isfinite(eta))
    if not len(rows):
        return series
    stacked = np.array(series)
    stacked[:, rows] = _averaged_expectation(family, eta[rows], unseen[rows], psi, order)
    return list(stacked)


def mean_over_new_levels(solution: Solution, linear: Linear) -> tuple[Floats, Floats]:
    """Returns the mean response averaged over the effects of each row's new levels, and its standard error."""

    def mean(distribution: ResponseDistribution, psi: Floats, order: int) -> Series:
        return [term * np.exp(distribution.log_mean_factor()) for term in expectation_of(solution, linear, psi, order)]

    value, variance = _carried(solution, linear, mean)
    return value, np.sqrt(variance)


def _in_range(family: Family, series: Series) -> Series:
    """Holds a mean at the end of the family's range, where the link lets it pass that."""
    held = np.clip(series[0], *family.means)
    return [held, *(term * (held == series[0]) for term in series[1:])]


def chance_of_zero_over_new_levels(solution: Solution, linear: Linear, n: Floats) -> tuple[Floats, Floats]:
    """Returns the chance of a zero averaged over the effects of each row's new levels, and its standard error."""
    unseen = linear.unseen
    assert unseen is not None

    def chance(distribution: ResponseDistribution, psi: Floats, order: int) -> Series:
        def at(eta: Floats) -> Series:
            log, *slope = distribution.log_zero(eta, n, psi, order)
            value = np.exp(np.fmin(log, 0))
            return [value, *(np.where((value > 0) & (value < 1), value * term, 0) for term in slope)]

        return averaged(at, linear.eta, unseen)

    value, variance = _carried(solution, linear, chance)
    return value, np.sqrt(variance)


def expectation(solution: Solution, linear: Linear) -> tuple[Floats, Floats]:
    """Returns the mean of the mean response over the effects given the data, and its standard deviation.

    The coefficients and the smooths stay at their estimates, and their errors enter by the delta method. Where they are
    poorly determined, the tails of their normal approximation would decide an average, and the data rule those out.
    """
    given = linear.given_data()
    if given.of_effects is None:
        return _over_the_predictors(solution, given)
    no_errors = None if given.further_covariance is None else 0 * given.further_covariance
    mean, sd = _over_the_predictors(solution, given._replace(variance=given.of_effects, further_covariance=no_errors))
    rest = given._replace(variance=np.maximum(given.variance - given.of_effects, 0), unseen=given.of_effects)
    return mean, np.hypot(sd, mean_over_new_levels(solution, rest)[1])


Departure = tuple[Floats | float, float, Floats | float]
"""A departure of eta from its mean, with its chance, and the factor that the further predictors then give the mean."""


def _over_further(family: Family, eta: Floats, further: Floats, covariance: Floats) -> tuple[list[Departure], Floats]:
    """Return the departures at Gauss-Hermite nodes of the further predictors, and the variance of eta in them."""
    # The columns of a Cholesky factor of each row's covariance, with the first predictor eliminated last.
    left = covariance.copy()
    loadings, rules = [], []
    for k in range(len(further)):
        sd = np.sqrt(np.maximum(left[k, k + 1], 0))
        loading = np.where(sd > 0, left[k] / sd, 0)
        loading[0, ~np.isfinite(eta)] = 0
        rules.append(_nodes(left[k, k + 1]) if sd.any() else [(0.0, 1.0)])
        loadings.append(loading)
        left -= loading[1:, None] * loading
    departures: list[Departure] = []
    for nodes in product(*rules):
        points, weights = zip(*nodes, strict=True)
        moves = np.tensordot(points, loadings, 1)
        factor = np.exp(family.distribution(further + moves[1:]).log_mean_factor())
        departures.append((moves[0], float(np.prod(weights)), factor))
    return departures, (np.array(loadings)[:, 0] ** 2).sum(0)


def _over_the_predictors(solution: Solution, linear: Linear) -> tuple[Floats, Floats]:
    """Returns the mean and the standard deviation of the mean response, over all the variance of its predictors."""
    family, psi = solution.model.family, solution.psi
    eta, shape, distribution = linear.eta, linear.shape, linear.distribution(family)
    variance = np.where(np.isfinite(eta), linear.variance, 0)
    if shape is None and not family.has_mean_factor and family.link.is_exponential:
        mean = np.exp(eta + variance / 2)
        return mean, mean * np.sqrt(np.expm1(variance))
    departures: list[Departure] = [(0.0, 1.0, 1.0)]
    if shape is not None:
        departures, variance = [(own, 1 / len(shape), 1.0) for own in shape], variance - shape.var(0)
    elif family.has_mean_factor:
        assert linear.further is not None and linear.further_covariance is not None
        departures, explained = _over_further(family, eta, linear.further, linear.further_covariance)
        variance = variance - explained

    def mean_at(at: Floats) -> Floats:
        return distribution.expectation(at, psi, 0)[0] if family.has_mean_factor else family.link.inverse(at)

    centre = mean_at(eta) * np.exp(distribution.log_mean_factor())
    sd, first, second = np.sqrt(np.maximum(variance, 0)), np.zeros_like(eta), np.zeros_like(eta)
    for node, weight in _nodes(variance):
        for departure, chance, share in departures:
            gap = share * mean_at(eta + departure + node * sd) - centre
            first += weight * chance * gap
            second += weight * chance * gap * gap
    mean = np.where(np.isneginf(eta), 0, centre + first) if family.has_mean_factor else centre + first
    return mean, np.sqrt(np.maximum(second - first * first, 0))
