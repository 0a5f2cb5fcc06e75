"""The profile likelihood of one of a fit's parameters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bigglmm.analysis import likelihoods
from bigglmm.arrays import Floats
from bigglmm.errors import BigGLMMError, Note, examples, suggest
from bigglmm.fitting.laplace import likelihood_of
from bigglmm.fitting.refinement import has_reml_likelihood, refit, serves
from bigglmm.fitting.reopening import Origin, carried, reopen
from bigglmm.laplace.profile import Profile, trace_side
from bigglmm.linalg.factor import NotPositive
from bigglmm.linalg.optimize import Known, maximize
from bigglmm.model.parameters import REAL
from bigglmm.system.region import Region
from bigglmm.system.solution import Solution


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


def _without(objective: Callable[[Floats], Known], z: Floats, region: Region, i: int) -> float:
    """The best likelihood with a variance at 0 that leaves v[i] idle. The profile is never below it."""
    space, p, best = region.space, region.p, -np.inf
    for j in np.flatnonzero(space.variances & ~space.fixed).tolist():
        start = np.where(np.arange(len(z)) == p + j, space.lower[j], z)
        alone = np.where(np.arange(len(space)) == j, space.lower[j], space.start)
        if j != i and space.idle(alone)[i]:
            with suppress(NotPositive):
                best = max(best, maximize(objective, start, replace(region, held=[p + j]), 1e-3, 60).point.value)
    return best


def _with_a_likelihood(solution: Solution, origin: Origin, is_coefficient: bool) -> tuple[Solution, list[Note]]:
    """Give a fit at the maximum of a likelihood that can be profiled, and what that fit warns of if it is a new one."""
    family = solution.model.family
    if not family.has_likelihood:
        raise BigGLMMError(f"A profile needs a likelihood, and {family.name} has none. Use conf_int.")
    reml = has_reml_likelihood(solution) and not is_coefficient  # REML integrates the coefficients out
    method = likelihoods.method_of(solution)
    if method == "pql" and np.isfinite(solution.llf) and reml == solution.model.reml:
        return solution, []
    if method not in ("pql", "laplace") and serves("quadrature", solution, origin) and solution.model.takes_quadrature:
        method, reml = "quadrature", False
    else:
        method = "laplace"
    is_at_its_maximum = "llf_by" not in solution.details.get("chosen", {}) and reml == solution.model.reml
    if method == solution.method and is_at_its_maximum:
        return solution, []
    refitted = refit(solution, origin, method, reml)
    return refitted, [note for note in refitted.notes if note.warning and note not in solution.notes]


def profile_fit(
    solution: Solution, origin: Origin, parameter: str | Sequence[str], root: float
) -> tuple[Profile, list[Note]]:
    import pandas as pd

    name, j, i = _find(solution, parameter)
    solution, notes = _with_a_likelihood(solution, origin, is_coefficient=j is not None)
    if "held" in solution.details:
        raise BigGLMMError(
            f"A profile needs a maximum, and the likelihood has none in {solution.details['held']}. Use conf_int, or "
            "round the coordinates and fit again."
        )
    if j is not None and not np.isfinite(solution.params[j]):
        raise BigGLMMError(f"{name} has no profile, as it is infinite.")
    if i is not None and solution.details["fixed"][i]:
        raise BigGLMMError(f"{name} was fixed, so it has no profile. Fit with it free.")
    assert origin.source is not None
    with origin.executor() as executor:
        problem, v = reopen(solution, origin.source, origin.control, executor), solution.v.copy()
        if problem.system.is_iterative:
            raise BigGLMMError(
                "This model's terms cross so widely that its likelihood comes from probes, which is too rough for a "
                "profile. With so many levels the Wald interval is as good: use conf_int, or variance."
            )
        model, details = problem.model, solution.details
        x = carried(solution, model)
        for k, own in enumerate(problem.space.slices):
            if i is not None and own.start <= i < own.stop and (structure := model.structures[k]).setting.shifts.any():
                # The reported parameters are those of the uncentred effects.
                x[model.spans[k]] = (structure.reported() @ x[model.spans[k]].reshape(structure.width, -1)).ravel()
                v[own] = structure.natural(v[own])
                problem = replace(problem, model=model.with_setting(k, shifts=0 * structure.setting.shifts))
        space, likelihood = (
            problem.space,
            likelihood_of(problem, x, solution.method, details.get("nodes"), details.get("temper", 0.0)),
        )
        z, P = likelihood.pack(x, np.clip(v, space.lower, space.upper)), np.eye(likelihood.p + len(v))
        if i is None:  # the user's coefficient takes the place of its centred one
            at = int(model.positions[solution.shown[j]]) - model.m
            P[at, : model.p] = 2 * P[at, : model.p] - model.to_user[at]
            z[at], scale, bounds = model.to_user[at] @ z[: model.p], REAL, (-np.inf, np.inf)
        else:
            space.check_holdable(i)
            at, scale, bounds = likelihood.p + i, space.scales[i], (space.lower[i], space.upper[i])

        def objective(z: Floats) -> Known:
            point = likelihood(P @ z)
            return Known(point.value, P.T @ point.gradient, P.T @ point.information @ P)

        best, region = maximize(objective, z, likelihood.region, 1e-4, 100), likelihood.region
        top, x, sides = best.point.value, likelihood.x, []
        se = (
            solution.bse[j]
            if i is None
            else min(
                1 / np.sqrt(max(float(best.point.information[at, at]), 1e-300)),
                (bounds[1] - bounds[0]) / 10,
                0.5 if scale.logarithmic else np.inf,
            )
        )
        floor = -np.inf if i is None else _without(objective, best.v, region, i)
        for sign, bound in zip((-1, 1), bounds, strict=True):
            likelihood.restart(x)
            sides.append(trace_side(objective, best.v, top, at, 0.5 * sign * float(se), bound, region, root, floor))

    ends = [
        (edge, True) if limit is None else (float(scale.value(np.array(limit))), False)
        for (_, limit), edge in zip(sides, scale.ends, strict=True)
    ]
    (lower, below), (upper, above) = sorted(ends)
    values, heights = np.array(sorted({*sides[0][0], *sides[1][0]})).T
    table = pd.DataFrame({"value": scale.value(values), "llf": heights}).sort_values("value", ignore_index=True)
    text = f"The profile of {name} rises {heights.max() - top:.3g} above the fit. Fit again, with start= near its peak."
    result = Profile(
        name,
        float(scale.value(best.v[at])),
        float(lower),
        float(upper),
        (below, above),
        table,
        top - root**2 / 2,
        scale.logarithmic,
    )
    return result, notes + [Note(text, True)] * bool(heights.max() > top + 0.01)
