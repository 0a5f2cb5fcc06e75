"""The profile likelihood of one of a fit's parameters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.errors import BigGLMMError, examples, suggest
from bigglmm.estimators.catalog import (
    EP,
    LAPLACE,
    QUADRATURE,
)
from bigglmm.estimators.profile import Profile, trace_side
from bigglmm.estimators.surfaces import Surface, profile_surface
from bigglmm.families.base import Family
from bigglmm.families.parameters import REAL
from bigglmm.findings import Finding
from bigglmm.findings.analysis import HigherMaximum
from bigglmm.fitting.refinement import refit
from bigglmm.fitting.reopening import Origin, reopen
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.newton import Known, Optimum, maximize
from bigglmm.results.comparison import common_likelihood as likelihoods
from bigglmm.results.fitted_model import FittedModel
from bigglmm.system.problem import Problem
from bigglmm.system.search_region import SearchRegion
from bigglmm.system.solution import Solution, coef_in_layout

_HIGHER = 0.01  # the rise in the log-likelihood that makes another peak
_MOST_PEAKS = 3
_CLOSE, _JUMP = 0.1, 1e-3  # over so few standard errors, the slopes of a smooth log-likelihood give its rise this well
_MOST_JUMPS = 10

Side = tuple[list[tuple[float, float]], float | None]
"""As `trace_side` gives it."""


def _find(solution: Solution, parameter: str | Sequence[str]) -> tuple[str, int | None, int | None]:
    """Its name, and its place among the reported coefficients or in v."""
    space = solution.space
    names = [f"{p.name} of {term}" for p, term in zip(space.parameters, space.terms, strict=True)]
    if isinstance(parameter, tuple | list) and len(parameter) == 2:
        return names[i := space.find(parameter[0], parameter[1], "profile")], None, i
    if parameter in solution.names:
        return parameter, solution.names.index(parameter), None
    found = [i for i, p in enumerate(space.parameters) if parameter in (p.name, names[i])]
    if len(found) > 1:
        raise BigGLMMError(
            f"Several terms have a {parameter}. Name one, as ({space.terms[found[0]]!r}, {parameter!r})."
        )
    if not found:
        short = [p.name for p in space.parameters]
        known = [
            own if short.count(own) == 1 else whole for own, whole in zip(short, names, strict=True)
        ] + solution.names[:1000]
        raise BigGLMMError(
            f"There is no parameter {parameter!r}.{suggest(str(parameter), known)} There are {examples(known, 12)}."
        )
    return names[found[0]], None, found[0]


def _without(objective: Callable[[Floats], Known], z: Floats, region: SearchRegion, i: int) -> float:
    """The best likelihood with a variance at 0 that leaves v[i] idle. The profile is never below it."""
    space, p, best = region.space, region.n_beta, -np.inf
    for j in np.flatnonzero(space.is_variance & ~space.is_fixed).tolist():
        start = np.where(np.arange(len(z)) == p + j, space.lower[j], z)
        alone = np.where(np.arange(len(space)) == j, space.lower[j], space.start)
        if j != i and space.idle(alone)[i]:
            with suppress(NotPositive):
                best = max(
                    best, maximize(objective, start, replace(region, fixed_positions=[p + j]), 1e-3, 60).point.value
                )
    return best


def _is_at_pearsons(solution: Solution) -> bool:
    """Tell whether a fit's dispersion is Pearson's, which with heavy tails is far above the likelihood's."""
    family = solution.model.family
    if not solution.method.has_likelihood and family.has_dispersion and not family.is_linear:
        return True
    return solution.residuals.understatement is not None and solution.choice is not None


def _with_a_likelihood(fit: FittedModel, i: int | None) -> tuple[FittedModel, list[Finding]]:
    """Give a fit at the maximum of the likelihood in which to profile v[i], or a coefficient if i is None.

    Second come the warnings of that fit, if it is a new one.
    """
    solution, origin = fit
    model, method = solution.model, solution.method
    if not model.family.has_likelihood:
        raise BigGLMMError(f"A profile needs a likelihood, and {model.family.name} has none. Use conf_int.")
    most_accurate = QUADRATURE if model.takes_quadrature else EP
    if method.is_monte_carlo:
        method = most_accurate
    elif method.is_over_sites or not (method.has_likelihood or likelihoods.needs_no_approximation(solution)):
        method = LAPLACE
    reml = model.reml and i is not None and method.ends_at_mode  # REML integrates the coefficients out
    holds_family = _is_at_pearsons(solution) and (i is None or i < solution.space.n_covariance)
    is_adapted = solution.is_adapted
    if method == solution.method and reml == model.reml and not holds_family and not is_adapted:
        return fit, []
    if holds_family:
        origin = likelihoods.holding_family(origin, solution, solution.psi[0])
    if method != LAPLACE:
        refitted = refit(solution, origin, method, reml)
    else:
        try:
            refitted = likelihoods.by_laplace_if_accurate(solution, origin, reml)
        except likelihoods.TooRough:
            refitted = refit(solution, origin, most_accurate, reml=False)
    return FittedModel(refitted, origin), [
        note for note in refitted.notes if note.warning and note not in solution.notes
    ]


def _uncentred(problem: Problem, x: Floats, v: Floats, i: int | None) -> tuple[Problem, Floats, Floats]:
    """Take the centres out of the slopes that v[i] belongs to, as the reported parameters are the uncentred ones."""
    model, x, v = problem.model, x.copy(), v.copy()
    for k, (structure, at) in enumerate(zip(model.structures, problem.space.slices, strict=True)):
        if i is not None and at.start <= i < at.stop and structure.setting.shifts.any():
            x[model.spans[k]] = (structure.reporting_matrix() @ x[model.spans[k]].reshape(structure.width, -1)).ravel()
            v[at] = structure.natural(v[at])
            problem = replace(problem, model=model.with_setting(k, shifts=0 * structure.setting.shifts))
    return problem, x, np.clip(v, problem.space.lower, problem.space.upper)


def _refusing_jumps(objective: Callable[[Floats], Known], family: Family) -> Callable[[Floats], Known]:
    """Give the same likelihood, which refuses once it has often jumped between points that are close.

    It jumps wherever a node of an integral takes a row's mean out of its range, and no search ends on such steps.
    """
    earlier: tuple[Floats, Known] | None = None
    jumps = 0

    def watched(z: Floats) -> Known:
        nonlocal earlier, jumps
        point = objective(z)
        if earlier is not None:
            step, before = z - earlier[0], earlier[1]
            unexplained = point.value - before.value - step @ (point.gradient + before.gradient) / 2
            jumps += bool(step @ point.information @ step < _CLOSE**2 and abs(unexplained) > _JUMP)
        if jumps > _MOST_JUMPS:
            raise BigGLMMError(
                f"Under the {family.link.name} link the effects take some means out of their range, so the likelihood "
                "is too rough for a profile. Use conf_int, or fit with the logit link for a chance, and else the log."
            )
        earlier = z, point
        return point

    return watched


def _trace(surface: Surface, start: Floats, se: float | None, root: float) -> tuple[Optimum[Known], list[Side]]:
    """Find the maximum from a start, and follow the profile down both sides. se: of a coefficient."""
    objective, region, _, at, restart = surface
    best = maximize(objective, start, region, 1e-4, 100)
    bounds, floor = (region.bounds[0][at], region.bounds[1][at]), -np.inf
    if se is None:
        se = min(1 / np.sqrt(max(float(best.point.information[at, at]), 1e-300)), (bounds[1] - bounds[0]) / 10)
        se = min(se, 0.5) if region.space.is_logarithmic[at - region.n_beta] else se
        floor = _without(objective, best.v, region, at - region.n_beta)
    sides = []
    for sign, bound in zip((-1, 1), bounds, strict=True):
        restart()
        sides.append(trace_side(objective, best.v, best.point.value, at, 0.5 * sign * se, bound, region, root, floor))
    return best, sides


def _from_the_top(surface: Surface, se: float | None, root: float) -> tuple[Optimum[Known], list[Side], float]:
    """Trace the profile, and again from any higher peak that it comes upon. Last is how far that is above the fit."""
    highest = -np.inf, surface.z

    def watched(z: Floats) -> Known:
        nonlocal highest
        point = surface.objective(z)
        highest = max(highest, (point.value, z), key=lambda pair: pair[0])
        return point

    best, sides = _trace(surface._replace(objective=watched), surface.z, se, root)
    at_the_fit = best.point.value
    for _ in range(_MOST_PEAKS):
        if highest[0] < best.point.value + _HIGHER:
            break
        best, sides = _trace(surface._replace(objective=watched), highest[1], se, root)
    return best, sides, best.point.value - at_the_fit


def profile_fit(
    solution: Solution, origin: Origin, parameter: str | Sequence[str], root: float
) -> tuple[Profile, list[Finding]]:
    """Profile a coefficient or a parameter, out to where the likelihood has fallen by root^2 / 2."""
    import pandas as pd

    name, j, i = _find(solution, parameter)
    if i is not None and solution.setup.is_fixed[i]:
        raise BigGLMMError(f"{name} was fixed, so it has no profile. Fit with it free.")
    if i is not None:
        solution.space.check_holdable(i)
    (solution, origin), notes = _with_a_likelihood(FittedModel(solution, origin), i)
    term = solution.estimation.term_without_maximum
    if term is not None:
        raise BigGLMMError(
            f"A profile needs a maximum, and Laplace's likelihood has none in {term}. Leave method out of the fit."
        )
    if j is not None and not np.isfinite(solution.params[j]):
        raise BigGLMMError(f"{name} has no profile, as it is infinite.")

    assert origin.source is not None
    with origin.executor() as executor:
        problem = reopen(solution, origin.source, origin.control, executor)
        if problem.system.is_iterative:
            raise BigGLMMError(
                "This model's terms cross so widely that its likelihood comes from probes, which is too rough for a "
                "profile. With so many levels the Wald interval is as good: use conf_int, or variance."
            )
        problem, x, v = _uncentred(problem, coef_in_layout(solution, problem.model), solution.theta, i)
        surface = profile_surface(problem, solution, x, v, j, i)
        if not problem.model.family.is_unbounded:
            surface = surface._replace(objective=_refusing_jumps(surface.objective, problem.model.family))
        best, sides, rise = _from_the_top(surface, None if j is None else float(solution.bse[j]), root)

    scale = REAL if i is None else problem.space.scales[i]
    ends = [
        (edge, True) if limit is None else (float(scale.value(np.array(limit))), False)
        for (_, limit), edge in zip(sides, scale.ends, strict=True)
    ]
    (lower, below), (upper, above) = sorted(ends)
    values, heights = np.array(sorted({*sides[0][0], *sides[1][0]})).T
    table = pd.DataFrame({"value": scale.value(values), "llf": heights}).sort_values("value", ignore_index=True)
    estimate, cutoff = float(scale.value(best.v[surface.at])), best.point.value - root**2 / 2
    if rise > _HIGHER:
        notes.append(HigherMaximum(name, estimate, rise))
    return Profile(name, estimate, float(lower), float(upper), (below, above), table, cutoff, scale.logarithmic), notes
