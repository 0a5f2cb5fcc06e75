"""Following a profile likelihood from its maximum down both sides."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.profile import trace_side
from bigglmm.estimators.surfaces import Surface
from bigglmm.families.base import Family
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.newton import NewtonSettings, maximize
from bigglmm.optimize.protocols import Quadratic

HIGHER = 0.01
"""The rise in the log-likelihood that makes another maximum."""

_MAX_RESTARTS = 3
_MAXIMUM_TOLERANCE = 1e-4  # standard errors
_MAXIMUM_STEPS = 100
_FLOOR_TOLERANCE = 1e-3
_FLOOR_STEPS = 60
_FIRST_STEP = 0.5  # standard errors
_MAX_LOG_SE = 0.5  # that is taken for a parameter on the log scale
_CLOSE = 0.1  # standard errors, over which the slopes of a smooth log-likelihood give its rise
_JUMP = 1e-3  # the most by which that rise may differ from what the slopes give, before it counts as a jump
_MAX_JUMPS = 10

Objective = Callable[[Floats], Quadratic]


class ProfileTrace(NamedTuple):
    """A traced profile, on the search's scale.

    estimate, loglik: at its maximum. points: each value that was tried, with its log-likelihood.
    limits: below and above, where the likelihood has fallen far enough, or None if it never does.
    """

    estimate: float
    loglik: float
    points: set[tuple[float, float]]
    limits: list[float | None]


class JumpGuard:
    """A likelihood that refuses once it has often jumped between points that are close.

    It jumps wherever a node of an integral takes a row's mean out of its range, and no search ends on such steps.
    """

    def __init__(self, objective: Objective, family: Family) -> None:
        self._objective = objective
        self._link_name = family.link.name
        self._previous: tuple[Floats, Quadratic] | None = None
        self._n_jumps = 0

    def __call__(self, parameters: Floats) -> Quadratic:
        point = self._objective(parameters)
        if self._previous is not None:
            previous_parameters, previous = self._previous
            step = parameters - previous_parameters
            # Over a short step, a smooth function rises by the step times the mean of its two gradients.
            unexplained = point.value - previous.value - step @ (point.gradient + previous.gradient) / 2
            if step @ point.information @ step < _CLOSE**2 and abs(unexplained) > _JUMP:
                self._n_jumps += 1
        if self._n_jumps > _MAX_JUMPS:
            raise BigGLMMError(
                f"Under the {self._link_name} link the effects take some means out of their range, so the likelihood "
                "is too rough for a profile. Use conf_int, or fit with the logit link for a chance, and else the log."
            )
        self._previous = parameters, point
        return point


class _HighestSeen:
    """A likelihood that remembers the highest point at which it was evaluated."""

    def __init__(self, objective: Objective, start: Floats) -> None:
        self._objective = objective
        self.loglik = -np.inf
        self.parameters = start

    def __call__(self, parameters: Floats) -> Quadratic:
        point = self._objective(parameters)
        if point.value > self.loglik:
            self.loglik = point.value
            self.parameters = parameters
        return point


def _floor_of_profile(surface: Surface, maximum: Floats) -> float:
    """Return the best likelihood with a variance at 0 that leaves the profiled parameter without effect.

    That likelihood is reached at every value of the parameter, so the profile is never below it.
    It is -inf if there is no such variance. `maximum` has the coefficients that are searched, and then theta.
    """
    region = surface.region
    space = region.space
    profiled = surface.profiled - region.n_beta
    floor = -np.inf
    for j in np.flatnonzero(space.is_variance & ~space.is_fixed).tolist():
        only_j_at_zero = space.start.copy()
        only_j_at_zero[j] = space.lower[j]
        if j == profiled or not space.idle(only_j_at_zero)[profiled]:
            continue
        start = maximum.copy()
        start[region.n_beta + j] = space.lower[j]
        with suppress(NotPositive):
            at_zero = replace(region, fixed_positions=[region.n_beta + j])
            optimum = maximize(surface.objective, start, at_zero, NewtonSettings(_FLOOR_TOLERANCE, _FLOOR_STEPS))
            floor = max(floor, optimum.point.value)
    return floor


def _trace_from(surface: Surface, start: Floats, se: float | None, root: float) -> ProfileTrace:
    """Find the maximum from a start, and follow the profile down both sides."""
    objective, region, position = surface.objective, surface.region, surface.profiled
    optimum = maximize(objective, start, region, NewtonSettings(_MAXIMUM_TOLERANCE, _MAXIMUM_STEPS))
    maximum, loglik = optimum.parameters, optimum.point.value
    lowest, highest = (bounds[position] for bounds in region.bounds)
    floor = -np.inf
    if se is None:  # a variance parameter's steps follow the curvature, within a tenth of its range
        se = 1 / np.sqrt(max(float(optimum.point.information[position, position]), 1e-300))
        se = min(se, (highest - lowest) / 10)
        if region.space.is_logarithmic[position - region.n_beta]:
            se = min(se, _MAX_LOG_SE)
        floor = _floor_of_profile(surface, maximum)

    points = set()
    limits = []
    for step, bound in ((-_FIRST_STEP * se, lowest), (_FIRST_STEP * se, highest)):
        surface.restart()
        side, limit = trace_side(objective, maximum, loglik, position, step, bound, region, root, floor)
        points.update(side)
        limits.append(limit)
    return ProfileTrace(maximum[position], loglik, points, limits)


def trace_profile(surface: Surface, se: float | None, root: float) -> tuple[ProfileTrace, float]:
    """Trace a profile until it has fallen by root^2 / 2, and again from any higher maximum that it comes upon.

    Return it, and how far its maximum is above the fit's. `se` is that of a coefficient, or None for a part of theta.
    """
    highest = _HighestSeen(surface.objective, surface.start)
    surface = surface._replace(objective=highest)
    trace = _trace_from(surface, surface.start, se, root)
    fitted_loglik = trace.loglik
    for _ in range(_MAX_RESTARTS):
        if highest.loglik < trace.loglik + HIGHER:
            break
        trace = _trace_from(surface, highest.parameters, se, root)
    return trace, trace.loglik - fitted_loglik
