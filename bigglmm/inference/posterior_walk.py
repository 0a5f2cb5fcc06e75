"""Tracing the posterior of one parameter by a walk from its estimate, and summing it up in a few nodes.

The posterior is the working model's REML likelihood under Jeffreys's prior. The nodes are its quantiles at the nodes of
a Gauss-Hermite rule, so that a weighted sum over them is an average over the posterior.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from bigglmm.arrays import Floats
from bigglmm.linalg.factor import NotPositive

GRID_POINTS = 2001
"""The size of the grid on which a posterior is summed."""
POLE = 3.0
"""A rise above the estimate's log-likelihood that only a pole can give, as signed weights can make."""
_FADED = 6.0  # the fall of the log-posterior at which a walk ends; the outermost node has fallen by 4.1
_MOST_STEPS = 10  # to either side
_LAST_STEP = 1.3  # a bound within this many steps is reached in one


class WalkPoint(NamedTuple):
    """A point of a walk along one coordinate.

    information: on that coordinate, once the parameters that follow it have moved.
    se: the standard errors of those followers given the coordinate, over all of theta, if they were worked out.
    """

    coordinate: float
    theta: Floats
    loglik: float
    information: float
    se: Floats | None = None


class PosteriorNodes(NamedTuple):
    """A rule for averaging over one parameter.

    thetas, (nodes, parameters): all of theta at each node. The middle row is the median.
    """

    thetas: Floats
    weights: Floats


def hermite_rule(n_nodes: int) -> tuple[Floats, Floats]:
    """Return the nodes and the weights of Gauss-Hermite quadrature over a standard normal distribution."""
    nodes, weights = hermegauss(n_nodes)
    return nodes, weights / weights.sum()


def density_nodes(grid: Floats, log_density: Floats) -> tuple[Floats, Floats]:
    """Return five nodes and their weights for a density that is known on a fine grid."""
    from scipy.special import ndtr

    density = np.exp(log_density - log_density.max())
    mass = np.append(0, np.cumsum(np.diff(grid) * (density[1:] + density[:-1])))
    normal_nodes, weights = hermite_rule(5)
    return np.interp(ndtr(normal_nodes), mass / mass[-1], grid), weights


def walk_both_ways(
    evaluate: Callable[[float, Floats], WalkPoint], start: WalkPoint, bounds: Floats, longest_step: float, growth: float
) -> list[WalkPoint]:
    """Walk from the start in steps of about a standard error, until the posterior has faded or a bound is reached.

    `evaluate` takes a coordinate and the theta of the point before. Each step is `growth` times as long as the last,
    in standard errors. The points are returned in order.
    """

    def prior_mass(point: WalkPoint) -> float:
        """Return the mass of Jeffreys's prior over the longest step, up to 1. It fades along a flat ridge."""
        return min(longest_step * np.sqrt(point.information), 1)

    points = [start]
    for sign, bound in zip((-1, 1), bounds, strict=True):
        point = start
        for count in range(_MOST_STEPS):
            remaining = sign * (bound - point.coordinate)
            step = min(1 / np.sqrt(point.information), longest_step) * growth**count
            if remaining < 1e-6 * step:
                break
            coordinate = bound if remaining < _LAST_STEP * step else point.coordinate + sign * step
            try:
                point = evaluate(coordinate, point.theta)
            except NotPositive:
                break
            if not np.isfinite(point.loglik + point.information) or point.loglik > start.loglik + POLE:
                break
            points.append(point)
            log_posterior = point.loglik + np.log(prior_mass(point) / prior_mass(start))
            if log_posterior < max(earlier.loglik for earlier in points) - _FADED:
                break
    return sorted(points, key=lambda point: point.coordinate)


def interpolate(points: list[WalkPoint], heights: Floats) -> tuple[Floats, Floats]:
    """Return a fine grid along a walk, and on it a curve through some heights at the walk's points.

    Between two points the curve is a parabola, with the gentler of the curvatures on either side, which cannot
    overshoot far.
    """
    coordinates = np.array([point.coordinate for point in points])
    grid = np.interp(np.linspace(0, len(points) - 1, GRID_POINTS), np.arange(len(points)), coordinates)
    curve = np.interp(grid, coordinates, heights)
    if len(points) > 2:
        widths = np.diff(coordinates)
        curvatures = np.diff(np.diff(heights) / widths) / (widths[1:] + widths[:-1])
        before = np.append(curvatures[0], curvatures)
        after = np.append(curvatures, curvatures[-1])
        gentler = np.where(np.abs(before) < np.abs(after), before, after)
        interval = np.minimum(np.searchsorted(coordinates, grid, "right") - 1, len(widths) - 1)
        curve += gentler[interval] * (grid - coordinates[interval]) * (grid - coordinates[interval + 1])
    return grid, curve


def walked_nodes(points: list[WalkPoint]) -> tuple[Floats, Floats]:
    """Return the coordinates and the weights of the nodes of the posterior that a walk has traced."""
    if len(points) == 1:
        return np.array([points[0].coordinate]), np.ones(1)
    # Jeffreys's prior is the square root of the information.
    log_posterior = np.array([point.loglik + np.log(point.information) / 2 for point in points])
    return density_nodes(*interpolate(points, log_posterior))
