"""Other peaks of a likelihood: along a range or a correlation, away from a boundary, and in the family's parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.newton import Point, maximize
from bigglmm.system.problem import Problem
from bigglmm.system.roughness import rises
from bigglmm.system.search_region import SearchRegion
from bigglmm.system.system import Factored

Objective = Callable[[Floats], Point]

_MOST_PEAKS = 4
_WITHIN = 3.0  # of the best log-likelihood; a rough profile can be this far below the peak that it passes
_HOPELESS = 50.0  # a fall in the log-likelihood from which it never recovers
_MOST_TRIED = 9  # values of one parameter; a finer grid is only for leaving a variance of 0
_FEW_EFFECTS = 1000  # with more, the likelihood of the variances is too near a quadratic for a second peak


def _profile(objective: Objective, z: Floats, best: Point, region: SearchRegion, i: int) -> list[tuple[float, Floats]]:
    """Heights and points along z[i], in order, roughly maximised over the rest."""
    grid = np.array(region.space.parameters[i - region.n_beta].grid)
    grid, profile = grid[:: -(-len(grid) // _MOST_TRIED)], [(z[i], best.value, z)]
    grid = grid[(grid - z[i]) ** 2 * best.information[i, i] < 40 * _HOPELESS]  # the quadratic overstates a fall
    for side in (grid[grid > z[i] + 0.05], grid[grid < z[i] - 0.05][::-1]):
        start = z
        for value in side:
            start = np.where(np.arange(len(z)) == i, value, start)
            with suppress(NotPositive):
                optimum = maximize(
                    objective, start, replace(region, fixed_positions=[*region.fixed_positions, i]), 0.5, 6
                )
                start = optimum.v
                profile.append((value, optimum.point.value + min(optimum.distance, 0.5) ** 2 / 2, start))
                if optimum.point.value < best.value - _HOPELESS:
                    break
    return [(height, start) for _, height, start in sorted(profile, key=lambda item: item[0])]


def _from_inside(objective: Objective, z: Floats, region: SearchRegion) -> Iterator[tuple[float, Floats]]:
    """Where the search leads from ordinary and from large variances, as a boundary is often a lesser peak."""
    space, p = region.space, region.n_beta
    for factor in (1, 40):
        start = z.copy()
        start[p : p + space.n_covariance] = space.scaled_start(factor)[: space.n_covariance]
        with suppress(NotPositive):
            optimum = maximize(objective, start, region, 0.1, 15)
            yield optimum.point.value + min(optimum.distance, 0.5) ** 2, optimum.v


def rougher(z: Floats, factored: Factored, a: Floats, region: SearchRegion, rows: float) -> list[tuple[float, Floats]]:
    """Starts at which some smooths are much rougher, each with about what it gains. a: the dual, D^-1 b."""
    space, p = region.space, region.n_beta
    rows = rows if space.family.has_dispersion and not space.is_fixed[space.n_covariance] else np.inf
    found = [own for own in rises(factored, a, z[p:], rows) if not region.still(z)[p + own.i] and own.gain > -_WITHIN]
    choices = [[own for own in found if own.gain > 0], *([own] for own in sorted(found, reverse=True) if own.gain <= 0)]
    starts = []
    for chosen in filter(None, choices[:_MOST_PEAKS]):
        (start := z.copy())[[p + own.i for own in chosen]] = [own.value for own in chosen]
        starts.append((sum(own.gain for own in chosen), start))
    return starts


def higher_family_peak(problem: Problem, x: Floats, v: Floats) -> Floats | None:
    """Gives v with those of the family's rival parameters that fit the rows best at x; None if v's own do."""
    space, family = problem.space, problem.model.family
    rivals = [np.append(v[: space.n_covariance], rival) for rival in family.hints.other_maxima(space.psi(v))]
    rivals = [rival for rival in rivals if np.array_equal(rival[space.is_fixed], v[space.is_fixed])]
    if not rivals:
        return None

    def density(parameters: Floats) -> float:
        psi = space.psi(parameters)
        return float(problem.passes.density(x, psi)[0] + family.likelihood.constant(problem.dataset.constants, psi)[0])

    best = max([v, *rivals], key=density)
    return None if best is v else best


def other_peaks(objective: Objective, z: Floats, best: Point, region: SearchRegion, restart: bool) -> list[Floats]:
    """Starts, the best first, near peaks other than that at z. restart: whether to look beyond a boundary."""
    space, found = region.space, []
    for i, parameter in enumerate(space.parameters, region.n_beta):
        if parameter.multimodal and not region.still(z)[i]:
            profile = _profile(objective, z, best, region, i)
            heights = [-np.inf, *(height for height, _ in profile), -np.inf]
            found += [
                (height, start)
                for j, (height, start) in enumerate(profile)
                if start is not z and height >= max(heights[j], heights[j + 2], best.value - _WITHIN)
            ]
    few = sum(structure.size * structure.width for structure in space.structures) <= _FEW_EFFECTS
    if restart and few and space.on_boundary(z[region.n_beta :])[: space.n_covariance].any():
        found += [(height, start) for height, start in _from_inside(objective, z, region) if height > best.value + 2e-3]
    return [start for _, start in sorted(found, key=lambda item: -item[0])[:_MOST_PEAKS]]
