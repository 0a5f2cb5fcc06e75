"""The posterior of one variance parameter along a straight line, on which others follow it."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.inference.posterior_walk import (
    GRID_POINTS,
    PosteriorNodes,
    WalkPoint,
    density_nodes,
    hermite_rule,
    walk_both_ways,
    walked_nodes,
)
from bigglmm.linalg.dense import make_positive
from bigglmm.system.working import WorkingLikelihood, WorkingPoint

_GRID_HALF_WIDTH = 4  # standard errors
_STEP_GROWTH = 1.3
_LARGEST_EXPONENT = 50


def regress_followers(information: Floats, i: int, followers: Ints) -> tuple[Floats, float]:
    """Return the slopes of the followers' maximum in parameter i, and the information on i once they are maximised.

    The followers are the positions of the parameters that are maximised at each value of parameter i.
    """
    if not len(followers):
        return np.zeros(0), max(float(information[i, i]), 1e-200)
    slopes = -np.linalg.solve(make_positive(information[np.ix_(followers, followers)]), information[followers, i])
    remaining = information[i, i] + information[i, followers] @ slopes
    return slopes, max(float(remaining), 1e-9 * float(information[i, i]), 1e-200)


class ParameterLine:
    """A straight line from a point along parameter i, on which the followers stay near their maximum.

    It is straight in the logarithm of each variance's mean square: the variance plus the sampling variance of its
    effects. In a balanced design Jeffreys's prior is flat there, and the likelihood is that of a chi-square. The
    log-likelihood is divided by `overstatement`, where the working model says more than the data do.

    slope, information: the log-likelihood's first derivative along the line at the point, and minus its second.
    bounds: the distances from the point at which parameter i meets its bounds.
    """

    def __init__(
        self, likelihood: WorkingLikelihood, point: WorkingPoint, i: int, followers: Ints, overstatement: float
    ) -> None:
        self._likelihood = likelihood
        self._point = point
        self._overstatement = overstatement
        self._moving = np.append(i, followers)
        space = likelihood.space

        # A variance is measured in units of its mean square, which is its trace over twice its information.
        traces = np.append(point.factored.integrated.traces(), np.zeros(len(space) - space.n_covariance))
        mean_squares = np.maximum(traces / np.maximum(2 * point.scoring.diagonal(), 1e-200), point.theta)
        mean_squares = np.minimum(mean_squares, np.maximum(space.upper, point.theta))
        self._scales = np.where(space.is_variance, mean_squares, 1)

        # Along the line parameter i moves by 1 in those units, and each follower by its slope.
        slopes, information = regress_followers(point.scoring * np.outer(self._scales, self._scales), i, followers)
        self._direction = np.append(1, slopes)
        self.slope = float((point.gradient * self._scales)[self._moving] @ self._direction) / overstatement
        self.information = information / overstatement

        bounds = (np.array([space.lower[i], space.upper[i]]) - point.theta[i]) / self._scales[i]
        self.bounds = np.log(np.maximum(1 + bounds, 1e-12)) if space.is_variance[i] else bounds

    def theta_at(self, distance: float) -> Floats:
        """Return theta at a distance along the line, within its bounds."""
        space = self._likelihood.space
        moving = self._moving
        moves = distance * self._direction
        moves = np.where(space.is_variance[moving], np.expm1(np.minimum(moves, _LARGEST_EXPONENT)), moves)
        theta = self._point.theta.copy()
        theta[moving] = np.clip(theta[moving] + self._scales[moving] * moves, space.lower[moving], space.upper[moving])
        return theta

    def normal_nodes(self) -> PosteriorNodes:
        """Return three nodes about the point, for a parameter that is far from its bounds."""
        nodes, weights = hermite_rule(3)
        return self._nodes_at(np.array([nodes[0], 0, nodes[2]]) / np.sqrt(self.information), weights)

    def truncated_nodes(self) -> PosteriorNodes:
        """Return five nodes of the likelihood's quadratic within the bounds, which needs no further factorization."""
        lower, upper = self.bounds
        half_width = _GRID_HALF_WIDTH / np.sqrt(self.information)
        mode = float(np.clip(self.slope / self.information, lower, upper))
        grid = np.linspace(max(mode - half_width, lower), min(mode + half_width, upper), GRID_POINTS)
        return self._nodes_at(*density_nodes(grid, self.slope * grid - self.information * grid**2 / 2))

    def traced_nodes(self) -> PosteriorNodes:
        """Return five nodes of the likelihood itself along the line."""

        def evaluate(distance: float, _: Floats) -> WalkPoint:
            theta = self.theta_at(distance)
            return WalkPoint(distance, theta, self._likelihood(theta).value / self._overstatement, self.information)

        # On a boundary the likelihood falls by its slope, and sooner than its curvature says.
        longest_step = min(1.0, 2 / max(abs(self.slope), 1e-9))
        start = WalkPoint(0.0, self._point.theta, self._point.value / self._overstatement, self.information)
        points = walk_both_ways(evaluate, start, self.bounds, longest_step, _STEP_GROWTH)
        return self._nodes_at(*walked_nodes(points))

    def _nodes_at(self, distances: Floats, weights: Floats) -> PosteriorNodes:
        return PosteriorNodes(np.array([self.theta_at(distance) for distance in distances]), weights)
