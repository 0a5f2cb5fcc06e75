"""Plausible values of one variance parameter: a few quantiles of its posterior, with their weights.

The posterior is the working model's REML likelihood under Jeffreys's prior. The quantiles are those of the nodes of a
Gauss-Hermite rule, so that a weighted sum over them is an average over the posterior.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from bigglmm.arrays import Floats, Ints
from bigglmm.families.parameters import Z95
from bigglmm.linalg.dense import make_positive
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.newton import Optimum, maximize
from bigglmm.system.parameter_space import ParameterSpace
from bigglmm.system.system import solve
from bigglmm.system.working import WorkingLikelihood, WorkingPoint

_DROP = 6.0  # of the log-posterior from its peak, where a walk ends; the outermost node has dropped by 4.1
_RISE = 3.0  # above the estimate's own log-likelihood; only a pole, which signed weights can make, is so much higher
_MOST_STEPS = 10
_ROUGH = 0.3  # standard errors from the followers' maximum, within which a quadratic gives the rest of their gain
_EXACT_EFFECTS, _PROBES = 400, 48
_FINE = 2001  # points of the grid on which a posterior is summed


class Nodes(NamedTuple):
    """points: a row of all the parameters for each node. The middle row is the median.

    limits: by their numbers, the 95% limits of the parameters whose profile likelihood was traced on the way.
    """

    points: Floats
    weights: Floats
    limits: Mapping[int, tuple[float, float]] = MappingProxyType({})


class _Stop(NamedTuple):
    """A point of a walk along one coordinate. information: on that coordinate, once the followers have moved.

    errors: the followers' standard errors given the coordinate, over all of v, if they were worked out.
    """

    coordinate: float
    v: Floats
    log_likelihood: float
    information: float
    errors: Floats | None = None


def _rule(count: int) -> tuple[Floats, Floats]:
    nodes, weights = hermegauss(count)
    return nodes, weights / weights.sum()


def _quantiles(grid: Floats, log_density: Floats) -> tuple[Floats, Floats]:
    """Returns the five nodes and weights of a density that is known on a fine grid."""
    from scipy.special import ndtr

    density = np.exp(log_density - log_density.max())
    mass = np.append(0, np.cumsum(np.diff(grid) * (density[1:] + density[:-1])))
    nodes, weights = _rule(5)
    return np.interp(ndtr(nodes), mass / mass[-1], grid), weights


def expected_information(point: WorkingPoint, space: ParameterSpace, rows: float) -> Floats:
    """Returns REML's expected information on v, whose entries are tr(G D_i G D_j) / 2 with G = Z'PZ.

    Jeffreys's prior needs this one. The average information depends on the data, and would count them twice. Beyond a
    few hundred effects the traces are estimated from fixed random signs, which leaves the prior within about a tenth.
    """
    factored, k = point.factored, space.n_covariance
    effects = np.flatnonzero(factored.model.is_random)
    if len(effects) <= _EXACT_EFFECTS:
        signs = np.eye(len(effects))
    else:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(effects), _PROBES)) / np.sqrt(_PROBES)
    probes = np.zeros((len(factored.model.is_random), signs.shape[1]))
    probes[effects] = signs

    def projected(columns: Floats) -> Floats:
        image = factored.gram.times(columns)
        return image - factored.gram.times(solve(factored.integrated, image))

    left, right = np.zeros((2, k, *probes.shape))
    for products, columns in ((left, projected(probes)), (right, probes)):
        for i, span, product in factored.priors.derivatives(columns):
            products[i, span] = product
    block = left.reshape(k, -1) @ np.array([projected(product) for product in right]).reshape(k, -1).T / 2
    information = np.eye(len(space))
    information[:k, :k] = block = (block + block.T) / 2
    if space.family.has_dispersion:  # V is homogeneous in the variances and the dispersion together
        variances, halves = np.where(space.is_variance, point.v, 0)[:k], left.reshape(k, -1) @ probes.ravel() / 2
        information[k, :k] = information[:k, k] = side = halves - block @ variances
        information[k, k] = (rows - factored.model.n_coefficients) / 2 - variances @ (halves + side)
    return information


def _regression(information: Floats, i: int, followers: Ints) -> tuple[Floats, float]:
    """Returns how the followers' maximum moves with parameter i, and the information on i that they leave."""
    if not len(followers):
        return np.zeros(0), max(float(information[i, i]), 1e-200)
    slopes = -np.linalg.solve(make_positive(information[np.ix_(followers, followers)]), information[followers, i])
    left = information[i, i] + information[i, followers] @ slopes
    return slopes, max(float(left), 1e-9 * float(information[i, i]), 1e-200)


class Line:
    """A straight line from a point along parameter i, on which the followers stay near their maximum.

    It is straight in the logarithm of each variance's mean square: the variance plus the sampling variance of its
    effects. In a balanced design Jeffreys's prior is flat there, and the likelihood is that of a chi-square.
    The log-likelihood is divided by `temper`, where it overstates what the data say.
    """

    def __init__(
        self, working: WorkingLikelihood, point: WorkingPoint, i: int, followers: Ints, temper: float = 1.0
    ) -> None:
        self._temper = temper
        self._working, self._point, self._moving = working, point, np.append(i, followers)
        space, information = working.space, point.scoring
        traces = np.append(point.factored.integrated.traces(), np.zeros(len(space) - space.n_covariance))
        mean_squares = np.maximum(traces / np.maximum(2 * information.diagonal(), 1e-200), point.v)
        self._scales = np.where(space.is_variance, np.minimum(mean_squares, np.maximum(space.upper, point.v)), 1)
        slopes, self.information = _regression(information * np.outer(self._scales, self._scales), i, followers)
        self._direction = np.append(1, slopes)
        self.slope = float((point.gradient * self._scales)[self._moving] @ self._direction) / temper
        self.information /= temper
        ends = (np.array([space.lower[i], space.upper[i]]) - point.v[i]) / self._scales[i]
        self.ends = np.log(np.maximum(1 + ends, 1e-12)) if space.is_variance[i] else ends

    def at(self, distance: float) -> Floats:
        space, moving, v = self._working.space, self._moving, self._point.v.copy()
        moves = distance * self._direction
        moves = np.where(space.is_variance[moving], np.expm1(np.minimum(moves, 50)), moves)
        v[moving] = np.clip(v[moving] + self._scales[moving] * moves, space.lower[moving], space.upper[moving])
        return v

    def normal_nodes(self) -> Nodes:
        """Returns three nodes about the point, for a parameter that is far from its bounds."""
        nodes, weights = _rule(3)
        distances = np.array([nodes[0], 0, nodes[2]]) / np.sqrt(self.information)
        return Nodes(np.array([self.at(distance) for distance in distances]), weights)

    def truncated_nodes(self) -> Nodes:
        """Returns five nodes of the likelihood's quadratic within the bounds, which needs no further factorization."""
        se = 1 / np.sqrt(self.information)
        peak = float(np.clip(self.slope / self.information, *self.ends))
        grid = np.linspace(max(peak - 4 * se, self.ends[0]), min(peak + 4 * se, self.ends[1]), _FINE)
        distances, weights = _quantiles(grid, self.slope * grid - self.information * grid**2 / 2)
        return Nodes(np.array([self.at(distance) for distance in distances]), weights)

    def walked_nodes(self) -> Nodes:
        """Returns five nodes of the likelihood itself along the line."""

        def visit(distance: float, _: Floats) -> _Stop:
            v = self.at(distance)
            return _Stop(distance, v, self._working(v).value / self._temper, self.information)

        # On a boundary the likelihood falls by its slope, and sooner than its curvature says.
        longest = min(1.0, 2 / max(abs(self.slope), 1e-9))
        start = _Stop(0.0, self._point.v, self._point.value / self._temper, self.information)
        distances, weights = _posterior_nodes(_walk(visit, start, self.ends, longest, 1.3))
        return Nodes(np.array([self.at(distance) for distance in distances]), weights)


def _walk(
    visit: Callable[[float, Floats], _Stop], start: _Stop, ends: Floats, longest: float, growth: float
) -> list[_Stop]:
    """Walks both ways from the start in steps of about a standard error, until the posterior has faded or ends."""
    stops, highest = [start], start.log_likelihood + _RISE
    for sign, end in zip((-1, 1), ends, strict=True):
        here = start
        for count in range(_MOST_STEPS):
            left = sign * (end - here.coordinate)
            step = min(1 / np.sqrt(here.information), longest) * growth**count
            if left < 1e-6 * step:
                break
            try:
                here = visit(end if left < 1.3 * step else here.coordinate + sign * step, here.v)
            except NotPositive:
                break
            if not np.isfinite(here.log_likelihood + here.information) or here.log_likelihood > highest:
                break
            stops.append(here)
            # The prior's share is its mass over the longest step, which fades along a flat ridge.
            prior = np.log(min(longest * np.sqrt(here.information), 1) / min(longest * np.sqrt(start.information), 1))
            if here.log_likelihood + prior < max(stop.log_likelihood for stop in stops) - _DROP:
                break
    return sorted(stops, key=lambda stop: stop.coordinate)


def _traced(stops: list[_Stop], heights: Floats) -> tuple[Floats, Floats]:
    """Returns a fine grid along a walk, and on it the curve through some heights at the stops."""
    coordinates = np.array([stop.coordinate for stop in stops])
    grid = np.interp(np.linspace(0, len(stops) - 1, _FINE), np.arange(len(stops)), coordinates)
    curve = np.interp(grid, coordinates, heights)
    if len(stops) > 2:  # between two stops, a parabola with the curvature of those around
        widths = np.diff(coordinates)
        bends = np.diff(np.diff(heights) / widths) / (widths[1:] + widths[:-1])
        before, after = np.append(bends[0], bends), np.append(bends, bends[-1])
        bends = np.where(np.abs(before) < np.abs(after), before, after)  # the gentler one, which cannot overshoot far
        piece = np.minimum(np.searchsorted(coordinates, grid, "right") - 1, len(widths) - 1)
        curve += bends[piece] * (grid - coordinates[piece]) * (grid - coordinates[piece + 1])
    return grid, curve


def _posterior_nodes(stops: list[_Stop]) -> tuple[Floats, Floats]:
    """Returns the nodes and weights of the posterior that some stops trace."""
    if len(stops) == 1:
        return np.array([stops[0].coordinate]), np.ones(1)
    return _quantiles(*_traced(stops, np.array([stop.log_likelihood + np.log(stop.information) / 2 for stop in stops])))


def _profile_limits(space: ParameterSpace, i: int, stops: list[_Stop]) -> dict[int, tuple[float, float]]:
    """Returns the profile likelihood's limits of a shape, and of its term's variance where that is clear of 0.

    Given the shape, the likelihood is taken as a quadratic in the logarithm of the variance. A range whose profile
    does not fall far enough upwards gets none.
    """
    if len(stops) < 3:
        return {}
    grid, curve = _traced(stops, np.array([stop.log_likelihood for stop in stops]))
    slack = Z95**2 - 2 * (curve.max() - curve)
    inside = grid[slack >= 0]
    if space.is_logarithmic[i] and slack[-1] >= 0:
        return {}
    lower, upper = np.exp(inside[[0, -1]]) if space.is_logarithmic[i] else inside[[0, -1]]
    limits = {i: (float(lower), float(upper))}
    j = int(np.flatnonzero(space.is_variance[:i])[-1])
    variances, errors = np.array([(stop.v[j], stop.errors[j]) for stop in stops if stop.errors is not None]).T
    coordinates = [stop.coordinate for stop in stops]
    relative = np.interp(inside, coordinates, np.where(errors > 0, errors / variances, np.inf))
    if (relative < 1).all():
        centres = np.interp(inside, coordinates, np.log(variances))
        reaches = relative * np.sqrt(slack[slack >= 0])
        limits[j] = (float(np.exp((centres - reaches).min())), float(np.exp((centres + reaches).max())))
    return limits


def profiled_nodes(working: WorkingLikelihood, point: WorkingPoint, i: int, followers: Ints) -> Nodes:
    """Returns five nodes of parameter i, with the followers at their maximum at each.

    This serves a shape, such as a range or Leroux's lambda, with which the variances move along a curved ridge.
    """
    space = working.space
    region = replace(working.region, fixed_positions=np.setdiff1d(np.arange(len(space)), followers).tolist())

    def best_at(value: float, near: Floats, tol: float) -> Optimum[WorkingPoint]:
        v = near.copy()
        v[i] = value
        return maximize(working, v, region, tol, 12)

    def stop_at(point: WorkingPoint, gain: float) -> _Stop:
        inside = followers[~space.on_boundary(point.v)[followers]]
        information, errors = expected_information(point, space, working.nobs), np.zeros(len(space))
        if len(inside):
            errors[inside] = np.sqrt(np.linalg.inv(make_positive(information[np.ix_(inside, inside)])).diagonal())
        return _Stop(float(point.v[i]), point.v, point.value + gain, _regression(information, i, inside)[1], errors)

    def visit(value: float, near: Floats) -> _Stop:
        best = best_at(value, near, _ROUGH)
        return stop_at(best.point, min(best.distance, _ROUGH) ** 2 / 2)

    ends = np.array([space.lower[i], space.upper[i]])
    longest = 1.0 if space.is_logarithmic[i] else (ends[1] - ends[0]) / 5
    stops = _walk(visit, stop_at(point, 0.0), ends, longest, 1.1)
    values, weights = _posterior_nodes(stops)

    def node_at(value: float) -> Floats:
        nearest = min(stops, key=lambda stop: abs(stop.coordinate - value))
        best = best_at(value, nearest.v, 0.1)
        return best.v if best.point.value <= point.value + _RISE else nearest.v

    points = np.array([node_at(value) for value in values])
    return Nodes(points, weights, _profile_limits(space, i, stops))
