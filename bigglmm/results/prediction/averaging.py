"""A row's mean, or its chance of a zero, averaged over normal effects: those of new levels, or all given the data."""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Series
from bigglmm.families.base import Family
from bigglmm.families.distribution import ResponseDistribution
from bigglmm.families.links import Link
from bigglmm.linalg.quadrature import normal_nodes
from bigglmm.results.prediction.delta_method import delta_method
from bigglmm.results.prediction.linear_predictor import FurtherPredictors, LinearPredictor, distribution_at
from bigglmm.system.solution import Solution

_MAX_HERMITE_VARIANCE = 25.0  # of eta, beyond which Gauss-Hermite nodes lie too far apart, and even ones take over
_MAX_HERMITE_NODES = 120
_MAX_EVEN_NODES = 2001
_EVEN_RANGE = 8  # standard deviations to either side
_NEAR_POLE = 3.0  # standard deviations of a new level's effect, within which the inverse link leaves it no mean
_FAR_FROM_POLE = 100.0  # the same, beyond which Taylor's series is exact


def _normal_rule(variance: Floats) -> list[tuple[float, float]]:
    """Return nodes and weights for a standard normal, enough for a link at the largest of some variances of eta."""
    largest = float(np.nan_to_num(variance).max(initial=0))
    if largest <= _MAX_HERMITE_VARIANCE:
        # A wider normal spans more of the link's bend, so the nodes grow in number with the variance.
        n_nodes = int(min(12 + 20 * largest, _MAX_HERMITE_NODES))
        return list(zip(*normal_nodes(n_nodes), strict=True))
    n_nodes = int(min(4 * _EVEN_RANGE * np.sqrt(largest), _MAX_EVEN_NODES))  # two to each unit of eta
    nodes = np.linspace(-_EVEN_RANGE, _EVEN_RANGE, n_nodes)
    weights = np.exp(-(nodes**2) / 2)
    return list(zip(nodes, weights / weights.sum(), strict=True))


def _average(function: Callable[[Floats], Series], eta: Floats, variance: Floats) -> Series:
    """Return the mean of a function and its derivatives, where eta has a normal effect of this variance added."""
    sd = np.sqrt(variance)
    terms = (weight * np.array(function(eta + node * sd)) for node, weight in _normal_rule(variance))
    return list(sum(terms, np.zeros(1)))


def _average_of_inverse(link: Link, eta: Floats, variance: Floats, order: int) -> Series:
    """Return the mean under the inverse link, E 1 / (eta + effect), and up to two derivatives in eta.

    The effect is normal with this variance. The expectation exists only as a principal value, which Dawson's integral
    gives. That is the mean of the levels that occur if the pole at 0 is far off. Near the pole the result is NaN.
    """
    from scipy.special import dawsn

    distance = eta / np.sqrt(variance)
    mean = np.where(distance < _NEAR_POLE, np.nan, np.sqrt(2 / variance) * dawsn(distance / np.sqrt(2)))
    slope = (1 - eta * mean) / variance
    closed_form = [mean, slope, -(mean + eta * slope) / variance]
    # Far from the pole those derivatives cancel, and Taylor's series is exact.
    terms = link.mean(eta, order + 4)
    taylor = [terms[k] + variance / 2 * terms[k + 2] + variance**2 / 8 * terms[k + 4] for k in range(order + 1)]
    return [np.where(distance > _FAR_FROM_POLE, far, near) for far, near in zip(taylor, closed_form, strict=False)]


def _clip_to_range(family: Family, series: Series) -> Series:
    """Clip a mean to the family's range, where the link lets it pass an end. Its derivatives are then 0."""
    mean, *derivatives = series
    clipped = np.clip(mean, *family.means)
    return [clipped, *(derivative * (clipped == mean) for derivative in derivatives)]


def _average_expectation(family: Family, eta: Floats, variance: Floats, psi: Floats, order: int) -> Series:
    """Return `ResponseDistribution.expectation` and its derivatives in eta, averaged over a normal effect on eta."""
    link = family.link
    if not link.increasing:
        return _average_of_inverse(link, eta, variance, order)
    # The mean of a lognormal has a closed form.
    if family.is_unbounded and not family.has_mean_factor and link.is_exponential:
        return link.mean(eta + variance / 2, order)
    distribution = family.distribution()
    return _average(
        lambda eta_at_node: _clip_to_range(family, distribution.expectation(eta_at_node, psi, order)), eta, variance
    )


def expectation_over_new_levels(solution: Solution, linear: LinearPredictor, psi: Floats, order: int) -> Series:
    """Return `ResponseDistribution.expectation` at some rows, averaged over the effects of their new levels."""
    family = solution.model.family
    eta, variance = linear.eta, linear.new_level_variance
    series = family.distribution().expectation(eta, psi, order)
    if variance is None or family.is_linear or solution.effect_means.new_levels_at_zero:
        return series
    rows = np.flatnonzero((variance > 0) & np.isfinite(eta))
    if not len(rows):
        return series
    stacked = np.array(series)
    stacked[:, rows] = _average_expectation(family, eta[rows], variance[rows], psi, order)
    return list(stacked)


def mean_over_new_levels(solution: Solution, linear: LinearPredictor) -> tuple[Floats, Floats]:
    """Return the mean response averaged over the effects of each row's new levels, and its standard error."""

    def mean(distribution: ResponseDistribution, psi: Floats, order: int) -> Series:
        factor = np.exp(distribution.log_mean_factor())
        return [term * factor for term in expectation_over_new_levels(solution, linear, psi, order)]

    value, variance = delta_method(solution, linear, mean)
    return value, np.sqrt(variance)


def chance_of_zero_over_new_levels(solution: Solution, linear: LinearPredictor, n: Floats) -> tuple[Floats, Floats]:
    """Return the chance of a zero averaged over the effects of each row's new levels, and its standard error."""
    new_level_variance = linear.new_level_variance
    assert new_level_variance is not None

    def average_chance(distribution: ResponseDistribution, psi: Floats, order: int) -> Series:
        def chance_at(eta: Floats) -> Series:
            log_chance, *log_slopes = distribution.log_zero(eta, n, psi, order)
            chance = np.exp(np.fmin(log_chance, 0))
            is_inside = (chance > 0) & (chance < 1)
            return [chance, *(np.where(is_inside, chance * slope, 0) for slope in log_slopes)]

        return _average(chance_at, linear.eta, new_level_variance)

    value, variance = delta_method(solution, linear, average_chance)
    return value, np.sqrt(variance)


def mean_given_data(solution: Solution, linear: LinearPredictor) -> tuple[Floats, Floats]:
    """Return the expectation of the mean response over the effects given the data, and its standard deviation.

    The coefficients and the smooths stay at their estimates, and their errors enter by the delta method. Where they are
    poorly determined, the tails of their normal approximation would decide an average, and the data rule those out.
    """
    given = linear.given_data()
    effects_variance = given.effects_variance
    if effects_variance is None:
        return _moments_of_mean(solution, given)

    further = given.further
    if further is not None:  # these have only coefficients
        further = FurtherPredictors(further.eta, 0 * further.covariance)
    # Average over the effects alone, with the coefficients at their estimates.
    mean, sd_by_effects = _moments_of_mean(solution, given._replace(variance=effects_variance, further=further))

    # The rest of the variance is the coefficients', which the delta method carries to that average. The effects are
    # passed as those of new levels, since these are what it averages over.
    coefficients_variance = np.maximum(given.variance - effects_variance, 0)
    of_coefficients = given._replace(variance=coefficients_variance, new_level_variance=effects_variance)
    _, se_by_coefficients = mean_over_new_levels(solution, of_coefficients)
    return mean, np.hypot(sd_by_effects, se_by_coefficients)


class _Departure(NamedTuple):
    """A move of eta, its probability, and the factor that the further predictors then give the mean."""

    eta: Floats | float
    probability: float
    factor: Floats | float


def _departures_with_further(
    family: Family, eta: Floats, further: FurtherPredictors
) -> tuple[list[_Departure], Floats]:
    """Return the moves of eta at Gauss-Hermite nodes of the further predictors, and the variance that they explain.

    The variance is the part of eta's, for each row, that goes with the errors of the further predictors.
    """
    # The columns of a Cholesky factor of each row's covariance, with the first predictor eliminated last.
    remaining = further.covariance.copy()
    loadings = []
    rules = []
    for k in range(len(further.eta)):
        # Row k is the further predictor k, whose own column is k + 1, since column 0 is eta.
        variance = remaining[k, k + 1]
        sd = np.sqrt(np.maximum(variance, 0))
        loading = np.where(sd > 0, remaining[k] / sd, 0)
        loading[0, ~np.isfinite(eta)] = 0
        loadings.append(loading)
        rules.append(_normal_rule(variance) if sd.any() else [(0.0, 1.0)])
        remaining -= loading[1:, None] * loading

    # At each point of the product of the rules, `moves` is (K, rows): that of eta, and then those of the others.
    departures = []
    for grid_point in product(*rules):
        nodes, weights = zip(*grid_point, strict=True)
        moves = np.tensordot(nodes, loadings, 1)
        factor = np.exp(family.distribution(further.eta + moves[1:]).log_mean_factor())
        departures.append(_Departure(moves[0], float(np.prod(weights)), factor))
    return departures, (np.array(loadings)[:, 0] ** 2).sum(axis=0)


def _departures(family: Family, linear: LinearPredictor) -> tuple[list[_Departure], Floats | float]:
    """Return the moves of eta that come from Monte Carlo draws or go with other predictors', and their variance."""
    if linear.departures is not None:
        probability = 1 / len(linear.departures)
        return [_Departure(move, probability, 1.0) for move in linear.departures], linear.departures.var(axis=0)
    if family.has_mean_factor:
        assert linear.further is not None
        return _departures_with_further(family, linear.eta, linear.further)
    return [_Departure(0.0, 1.0, 1.0)], 0.0


def _moments_of_mean(solution: Solution, linear: LinearPredictor) -> tuple[Floats, Floats]:
    """Return the mean and the standard deviation of the mean response, over all the variance of its predictors."""
    family, psi = solution.model.family, solution.psi
    eta = linear.eta
    variance = np.where(np.isfinite(eta), linear.variance, 0)
    if linear.departures is None and not family.has_mean_factor and family.link.is_exponential:
        mean = np.exp(eta + variance / 2)
        return mean, mean * np.sqrt(np.expm1(variance))

    distribution = distribution_at(family, linear.further)

    def mean_at(eta_at_node: Floats) -> Floats:
        return (
            distribution.expectation(eta_at_node, psi, 0)[0]
            if family.has_mean_factor
            else family.link.inverse(eta_at_node)
        )

    # The moments are taken about the mean at the estimates, so that the variance does not cancel.
    centre = mean_at(eta) * np.exp(distribution.log_mean_factor())
    # Sum over the departures, and over normal nodes for the variance of eta that they leave.
    departures, explained = _departures(family, linear)
    variance = variance - explained
    sd = np.sqrt(np.maximum(variance, 0))
    first_moment = np.zeros_like(eta)
    second_moment = np.zeros_like(eta)
    for node, weight in _normal_rule(variance):
        for departure in departures:
            gap = departure.factor * mean_at(eta + departure.eta + node * sd) - centre
            first_moment += weight * departure.probability * gap
            second_moment += weight * departure.probability * gap * gap
    mean = centre + first_moment
    if family.has_mean_factor:
        mean = np.where(np.isneginf(eta), 0, mean)
    return mean, np.sqrt(np.maximum(second_moment - first_moment**2, 0))
