"""The profile likelihood of a shape, such as a range or Leroux's lambda, on the working model.

The variances move with a shape along a curved ridge, so they are maximised at each point of the walk.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from bigglmm.arrays import Bools, Floats, Ints
from bigglmm.families.parameters import Z95
from bigglmm.inference.parameter_line import regress_followers
from bigglmm.inference.posterior_walk import POLE, PosteriorNodes, WalkPoint, interpolate, walk_both_ways, walked_nodes
from bigglmm.linalg.dense import make_positive
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.newton import NewtonSettings, Optimum, maximize
from bigglmm.system.blocks import solve
from bigglmm.system.parameter_space import ParameterSpace
from bigglmm.system.working import WorkingLikelihood, WorkingPoint

Limits = dict[int, tuple[float, float]]
"""The 95% limits of some parameters on their reported scales, by their positions in theta."""

_ROUGH_TOL = 0.3  # standard errors from the followers' maximum, within which a quadratic gives the rest of their gain
_FINE_TOL = 0.1
_MOST_STEPS = 12  # of a search for the followers' maximum
_STEP_GROWTH = 1.1
_FEWEST_STEPS = 5  # across a bounded shape's range
_MAX_CORRECTIONS = 3  # of a variance's limit
_LONGEST_CORRECTION = 0.5  # of its logarithm
_EXACT_EFFECTS = 400
_N_PROBES = 48


class ShapeProfile:
    """A walk along shape i from a point. At each value the parameters at the positions `followers` are maximised."""

    def __init__(self, likelihood: WorkingLikelihood, start: WorkingPoint, i: int, followers: Ints) -> None:
        self._likelihood = likelihood
        self._start_loglik = start.value
        self._i = i
        self._followers = followers
        space = likelihood.space
        bounds = np.array([space.lower[i], space.upper[i]])
        longest_step = 1.0 if space.is_logarithmic[i] else (bounds[1] - bounds[0]) / _FEWEST_STEPS
        self._points = walk_both_ways(self._evaluate, self._walk_point(start, 0.0), bounds, longest_step, _STEP_GROWTH)

    def nodes(self) -> PosteriorNodes:
        """Return five nodes of the shape's posterior."""
        values, weights = walked_nodes(self._points)
        thetas = []
        for value in values:
            nearest = self._nearest(value)
            optimum = self._maximum_given(self._i, value, nearest.theta, self._followers, _FINE_TOL)
            is_pole = not optimum.point.value <= self._start_loglik + POLE
            thetas.append(nearest.theta if is_pole else optimum.parameters)
        return PosteriorNodes(np.array(thetas), weights)

    def limits(self, *, exact: bool) -> Limits:
        """Return the profile's limits of the shape, and of its term's variance where that is clear of 0.

        A range whose profile does not fall far enough upwards gets none. For the variance, the likelihood at each
        shape is first taken as a quadratic in its logarithm. If `exact`, the limits then move on to the profile's.
        """
        space = self._likelihood.space
        i = self._i
        if len(self._points) < 3:
            return {}
        grid, loglik = interpolate(self._points, np.array([point.loglik for point in self._points]))
        slack = Z95**2 - 2 * (loglik.max() - loglik)  # the deviance that is left to spend at each shape
        if space.is_logarithmic[i] and slack[-1] >= 0:
            return {}
        shapes = grid[slack >= 0]
        lower, upper = np.exp(shapes[[0, -1]]) if space.is_logarithmic[i] else shapes[[0, -1]]
        limits = {i: (float(lower), float(upper))}

        # The term's variance j is the last variance before the shape. It gets limits only if it exceeds its standard
        # error at every shape within the shape's limits.
        j = int(np.flatnonzero(space.is_variance[:i])[-1])
        coordinates = [point.coordinate for point in self._points]
        variances, se = np.array([(point.theta[j], point.se[j]) for point in self._points if point.se is not None]).T
        relative_se = np.interp(shapes, coordinates, np.where(se > 0, se / variances, np.inf))
        if not (relative_se < 1).all():
            return limits
        log_variances = np.interp(shapes, coordinates, np.log(variances))
        half_widths = relative_se * np.sqrt(slack[slack >= 0])
        # Each limit of the variance is the furthest that the slack reaches at any of those shapes.
        ends = []
        for sign in (-1, 1):
            candidates = log_variances + sign * half_widths
            furthest = (sign * candidates).argmax()
            end = float(np.exp(candidates[furthest]))
            if exact:
                end = self._corrected_limit(j, end, sign, self._nearest(shapes[furthest]).theta, loglik.max())
            ends.append(end)
        return limits | {j: (ends[0], ends[1])}

    def _corrected_limit(self, j: int, limit: float, sign: int, theta: Floats, best_loglik: float) -> float:
        """Return the lower or upper limit of variance j, by Newton's method on the root of its profile deviance."""
        free = np.append(self._i, self._followers[self._followers != j])
        with suppress(NotPositive):
            for _ in range(_MAX_CORRECTIONS):
                optimum = self._maximum_given(j, limit, theta, free, _FINE_TOL)
                theta = optimum.parameters
                deviance = 2 * (best_loglik - optimum.point.value) - optimum.distance**2
                fall = -optimum.point.gradient[j] * limit  # of the log-likelihood, in the logarithm of the variance
                if not (deviance > 0 and sign * fall > 0):
                    break
                root = np.sqrt(deviance)
                step = np.clip((Z95 - root) * root / fall, -_LONGEST_CORRECTION, _LONGEST_CORRECTION)
                limit *= float(np.exp(step))
                if abs(Z95 - root) < _ROUGH_TOL:
                    break
        return limit

    def _nearest(self, value: float) -> WalkPoint:
        return min(self._points, key=lambda point: abs(point.coordinate - value))

    def _maximum_given(self, i: int, value: float, start: Floats, free: Ints, tol: float) -> Optimum[WorkingPoint]:
        """Return the maximum over the free parameters, with parameter i at a value."""
        theta = start.copy()
        theta[i] = value
        fixed = np.setdiff1d(np.arange(len(theta)), free).tolist()
        region = replace(self._likelihood.region, fixed_positions=fixed)
        return maximize(self._likelihood, theta, region, NewtonSettings(tol, _MOST_STEPS))

    def _evaluate(self, value: float, start: Floats) -> WalkPoint:
        """Return the walk's point at a value of the shape, with the followers roughly maximised from `start`."""
        optimum = self._maximum_given(self._i, value, start, self._followers, _ROUGH_TOL)
        return self._walk_point(optimum.point, min(optimum.distance, _ROUGH_TOL) ** 2 / 2)

    def _walk_point(self, point: WorkingPoint, remaining_gain: float) -> WalkPoint:
        """Return the record of a point whose log-likelihood the followers could still raise by `remaining_gain`."""
        space = self._likelihood.space
        inside = self._followers[~space.on_boundary(point.theta)[self._followers]]
        information = expected_information(point, space, self._likelihood.nobs)
        se = np.zeros(len(space))
        if len(inside):
            se[inside] = np.sqrt(np.linalg.inv(make_positive(information[np.ix_(inside, inside)])).diagonal())
        _, on_shape = regress_followers(information, self._i, inside)
        return WalkPoint(float(point.theta[self._i]), point.theta, point.value + remaining_gain, on_shape, se)


def expected_information(point: WorkingPoint, space: ParameterSpace, n_rows: float) -> Floats:
    """Return REML's expected information on theta, whose entries are tr(G D_i G D_j) / 2 with G = Z'PZ.

    D_i is the derivative of the effects' covariance in parameter i, and P is the precision of the working response with
    the coefficients integrated out.

    Jeffreys's prior needs this information. The average information depends on the data, and would count them twice.
    Beyond a few hundred effects the traces are estimated from fixed random signs, which leaves the prior within about a
    tenth.
    """
    factored = point.factored
    k = space.n_covariance
    probes = _trace_probes(factored.model.is_random)

    def times_G(columns: Floats) -> Floats:
        gram_columns = factored.gram.times(columns)
        return gram_columns - factored.gram.times(solve(factored.integrated, gram_columns))

    def times_each_D(columns: Floats) -> Floats:
        products = np.zeros((k, *columns.shape))
        for i, span, product in factored.priors.derivatives(columns):
            products[i, span] = product
        return products

    # Row i holds D_i G, or G D_i, times the probes, so the inner product of two rows is a trace.
    DG = times_each_D(times_G(probes)).reshape(k, -1)
    GD = np.array([times_G(product) for product in times_each_D(probes)]).reshape(k, -1)
    block = DG @ GD.T / 2
    block = (block + block.T) / 2
    information = np.eye(len(space))
    information[:k, :k] = block
    if space.family.has_dispersion:  # V is homogeneous in the variances and the dispersion together
        variances = np.where(space.is_variance, point.theta, 0)[:k]
        half_traces = DG @ probes.ravel() / 2
        with_dispersion = half_traces - block @ variances
        information[k, :k] = with_dispersion
        information[:k, k] = with_dispersion
        residual_df = n_rows - factored.model.n_coefficients
        information[k, k] = residual_df / 2 - variances @ (half_traces + with_dispersion)
    return information


def _trace_probes(is_random: Bools) -> Floats:
    """Return columns over coef whose outer products sum to the identity on the effects, or do so on average."""
    effects = np.flatnonzero(is_random)
    if len(effects) <= _EXACT_EFFECTS:
        signs = np.eye(len(effects))
    else:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(effects), _N_PROBES)) / np.sqrt(_N_PROBES)
    probes = np.zeros((len(is_random), signs.shape[1]))
    probes[effects] = signs
    return probes
