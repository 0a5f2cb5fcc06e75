"""Starts near other maxima of a likelihood: along a range or a correlation, away from a boundary, at a rougher smooth,
and in the family's parameters.

The parameters of a search are any coefficients that are not integrated out, and then theta.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.newton import NewtonSettings, maximize
from bigglmm.optimize.protocols import Point
from bigglmm.system.model import Model
from bigglmm.system.problem import Problem
from bigglmm.system.roughness import rises
from bigglmm.system.search_region import SearchRegion
from bigglmm.system.system import Factored

HIGHER = 1e-4
"""The gain in the log-likelihood from which another maximum is taken."""

_MAX_STARTS = 4
_MAX_ROUGHENINGS = 3
_WITHIN = 3.0  # of the best log-likelihood; a rough profile can be this far below the maximum that it passes
_HOPELESS = 50.0  # a fall in the log-likelihood from which it never recovers
_MAX_GRID = 9  # values of one parameter; a finer grid is only for leaving a variance of 0
_SAME_VALUE = 0.05  # a value of the grid as near as this to the estimate shows nothing new
_FEW_EFFECTS = 1000  # with more, the likelihood of the variances is too near a quadratic for a second maximum
_ALONG_A_PROFILE = NewtonSettings(tol=0.5, max_steps=6)
_FROM_INSIDE = NewtonSettings(tol=0.1, max_steps=15)


class Prospect(NamedTuple):
    """A start for a search, with about the log-likelihood, or the gain in it, that the search would reach."""

    value: float
    parameters: Floats


def _rough_profile(
    objective: Callable[[Floats], Point], parameters: Floats, best: Point, region: SearchRegion, i: int
) -> list[Prospect]:
    """Return points along parameter i in order, each roughly maximised over the rest. `parameters` is among them."""
    grid = np.array(region.space.parameters[i - region.n_beta].grid)
    grid = grid[:: math.ceil(len(grid) / _MAX_GRID)]
    squared_distance = (grid - parameters[i]) ** 2 * best.information[i, i]  # in standard errors
    grid = grid[squared_distance < 40 * _HOPELESS]  # the quadratic overstates a fall
    upwards = grid[grid > parameters[i] + _SAME_VALUE]
    downwards = grid[grid < parameters[i] - _SAME_VALUE][::-1]
    others = replace(region, fixed_positions=[*region.fixed_positions, i])
    profile = {parameters[i]: Prospect(best.value, parameters)}
    for side in (upwards, downwards):
        start = parameters
        for value in side:
            start = start.copy()
            start[i] = value
            with suppress(NotPositive):
                optimum = maximize(objective, start, others, _ALONG_A_PROFILE)
                start = optimum.parameters
                # Add the gain that the unfinished search still promises, up to that of half a standard error.
                profile[value] = Prospect(optimum.point.value + min(optimum.distance, 0.5) ** 2 / 2, start)
                if optimum.point.value < best.value - _HOPELESS:
                    break
    return [profile[value] for value in sorted(profile)]


def _from_inside(objective: Callable[[Floats], Point], parameters: Floats, region: SearchRegion) -> Iterator[Prospect]:
    """Yield where a search leads from ordinary and from large variances, as a boundary is often a lesser maximum."""
    space, n_beta = region.space, region.n_beta
    for factor in (1, 40):
        start = parameters.copy()
        start[n_beta : n_beta + space.n_covariance] = space.scaled_start(factor)[: space.n_covariance]
        with suppress(NotPositive):
            optimum = maximize(objective, start, region, _FROM_INSIDE)
            yield Prospect(optimum.point.value + min(optimum.distance, 0.5) ** 2, optimum.parameters)


def other_starts(
    objective: Callable[[Floats], Point], parameters: Floats, best: Point, region: SearchRegion, *, leave_boundary: bool
) -> list[Floats]:
    """Return starts near maxima other than `best`, which is at `parameters`, with the most promising first.

    `leave_boundary` is whether a maximum on a boundary is also tried against searches from inside.
    """
    space = region.space
    prospects = []
    for i, parameter in enumerate(space.parameters, region.n_beta):
        if not parameter.multimodal or region.fixed_at(parameters)[i]:
            continue
        profile = _rough_profile(objective, parameters, best, region, i)
        # Keep the profile's other local peaks, if they are not far below the best.
        values = [-np.inf, *(prospect.value for prospect in profile), -np.inf]
        for before, prospect, after in zip(values, profile, values[2:], strict=False):
            if prospect.parameters is not parameters and prospect.value >= max(before, after, best.value - _WITHIN):
                prospects.append(prospect)
    n_effects = sum(structure.size * structure.width for structure in space.structures)
    is_on_boundary = space.on_boundary(parameters[region.n_beta :])[: space.n_covariance].any()
    if leave_boundary and n_effects <= _FEW_EFFECTS and is_on_boundary:
        inside = _from_inside(objective, parameters, region)
        prospects += [prospect for prospect in inside if prospect.value > best.value + 2e-3]
    prospects.sort(key=lambda prospect: -prospect.value)
    return [prospect.parameters for prospect in prospects[:_MAX_STARTS]]


def rougher_smooths(
    parameters: Floats, factored: Factored, dual: Floats, region: SearchRegion, n_rows: float
) -> list[Prospect]:
    """Return starts at which some smooths are much rougher, each with about what it gains. `dual` is D^-1 b.

    The first roughens all the curves that gain by it. Each of the others roughens one that loses a little.
    """
    space, n_beta = region.space, region.n_beta
    estimates_dispersion = space.family.has_dispersion and not space.is_fixed[space.n_covariance]
    # Each rise has a variance's position `i` in theta, a larger `value` for it, and the `gain` expected there.
    all_rises = rises(factored, dual, parameters[n_beta:], n_rows if estimates_dispersion else np.inf)
    near = [rise for rise in all_rises if not region.fixed_at(parameters)[n_beta + rise.i] and rise.gain > -_WITHIN]
    gaining = [rise for rise in near if rise.gain > 0]
    losing = [[rise] for rise in sorted(near, reverse=True) if rise.gain <= 0]
    prospects = []
    for chosen in filter(None, [gaining, *losing][:_MAX_STARTS]):
        start = parameters.copy()
        for rise in chosen:
            start[n_beta + rise.i] = rise.value
        prospects.append(Prospect(sum(rise.gain for rise in chosen), start))
    return prospects


def n_rounds(model: Model) -> int:
    """Return how often other maxima are sought. Once one curve has taken up its ripples, another's may show."""
    return max(min(len(model.smooths), _MAX_ROUGHENINGS), 1)


def better_family_parameters(problem: Problem, coef: Floats, theta: Floats) -> Floats | None:
    """Return theta with those of the family's rival parameters that fit the rows best at coef; None if theta's do."""
    space, family = problem.space, problem.model.family
    rivals = [np.append(theta[: space.n_covariance], rival) for rival in family.hints.other_maxima(space.psi(theta))]
    rivals = [rival for rival in rivals if np.array_equal(rival[space.is_fixed], theta[space.is_fixed])]
    if not rivals:
        return None

    def loglik(candidate: Floats) -> float:
        psi = space.psi(candidate)
        return float(
            problem.passes.density(coef, psi)[0] + family.likelihood.constant(problem.dataset.constants, psi)[0]
        )

    best = max([theta, *rivals], key=loglik)
    return None if best is theta else best
