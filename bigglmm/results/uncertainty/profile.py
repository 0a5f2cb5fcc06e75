"""The profile likelihood of one of a fit's parameters: which one is meant, and in which likelihood it is traced."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.errors import BigGLMMError, examples, suggest
from bigglmm.estimators.catalog import EP, LAPLACE, QUADRATURE
from bigglmm.estimators.profile import Profile
from bigglmm.estimators.surfaces import profile_surface
from bigglmm.families.parameters import REAL, Scale
from bigglmm.findings import Finding
from bigglmm.findings.analysis import HigherMaximum
from bigglmm.fitting.refinement import refit
from bigglmm.fitting.reopening import Origin, reopen
from bigglmm.results.comparison.likelihoods import (
    LaplaceInaccurate,
    has_closed_form,
    refit_by_laplace_if_accurate,
    with_family_fixed,
)
from bigglmm.results.fitted_model import FittedModel
from bigglmm.results.uncertainty.profile_tracing import HIGHER, JumpGuard, ProfileTrace, trace_profile
from bigglmm.system.problem import Problem
from bigglmm.system.solution import Solution, coef_in_layout

_MAX_SUGGESTED = 1000  # coefficients, among which the closest to an unknown name is sought


class _ProfiledParameter(NamedTuple):
    """A parameter's name, and either its place among the reported coefficients or its place in theta."""

    name: str
    coefficient: int | None = None
    in_theta: int | None = None


def _find_parameter(solution: Solution, parameter: str | Sequence[str]) -> _ProfiledParameter:
    """Return the coefficient, the variance parameter or the pair (term, parameter) that the user named."""
    space = solution.space
    short_names = [each.name for each in space.parameters]
    full_names = [f"{name} of {term}" for name, term in zip(short_names, space.terms, strict=True)]
    if isinstance(parameter, tuple | list) and len(parameter) == 2:
        term, name = parameter
        i = space.find(term, name, "profile")
        return _ProfiledParameter(full_names[i], in_theta=i)
    if parameter in solution.names:
        return _ProfiledParameter(parameter, coefficient=solution.names.index(parameter))

    spellings = list(zip(short_names, full_names, strict=True))
    matches = [i for i, names in enumerate(spellings) if parameter in names]
    if len(matches) == 1:
        return _ProfiledParameter(full_names[matches[0]], in_theta=matches[0])
    if matches:
        example = f"({space.terms[matches[0]]!r}, {parameter!r})"
        raise BigGLMMError(f"Several terms have a {parameter}. Name one, as {example}.")
    known = [short if short_names.count(short) == 1 else full for short, full in spellings]
    known += solution.names[:_MAX_SUGGESTED]
    raise BigGLMMError(
        f"There is no parameter {parameter!r}.{suggest(str(parameter), known)} There are {examples(known, 12)}."
    )


def _has_pearsons_dispersion(solution: Solution) -> bool:
    """Return whether a fit's dispersion is Pearson's, which with heavy tails is far above the likelihood's."""
    family = solution.model.family
    if not solution.method.has_likelihood and family.has_dispersion and not family.is_linear:
        return True
    return solution.residuals.understatement is not None and solution.choice is not None


def _at_maximum_likelihood(fit: FittedModel, parameter: _ProfiledParameter) -> FittedModel:
    """Return the fit if it is at the maximum of a likelihood in which to profile the parameter, or else a refit."""
    solution, origin = fit
    model = solution.model
    if not model.family.has_likelihood:
        raise BigGLMMError(f"A profile needs a likelihood, and {model.family.name} has none. Use conf_int.")
    # Choose a method with a likelihood that can be traced, and whether REML and the family's parameters are kept.
    most_accurate = QUADRATURE if model.takes_quadrature else EP
    method = solution.method
    if method.is_monte_carlo:
        method = most_accurate
    elif method.is_over_sites or not (method.has_likelihood or has_closed_form(solution)):
        method = LAPLACE
    reml = model.reml and parameter.in_theta is not None and method.ends_at_mode  # REML integrates coefficients out
    is_of_family = parameter.in_theta is not None and parameter.in_theta >= solution.space.n_covariance
    fixes_family = _has_pearsons_dispersion(solution) and not is_of_family
    if method == solution.method and reml == model.reml and not fixes_family and not solution.is_adapted:
        return fit

    if fixes_family:
        origin = with_family_fixed(origin, solution, solution.psi[0])
    if not method.may_be_too_rough:
        return FittedModel(refit(solution, origin, method, reml), origin)
    try:
        return FittedModel(refit_by_laplace_if_accurate(solution, origin, reml=reml), origin)
    except LaplaceInaccurate:
        return FittedModel(refit(solution, origin, most_accurate, reml=False), origin)


def _with_uncentred_slopes(solution: Solution, problem: Problem, i: int | None) -> tuple[Problem, Floats, Floats]:
    """Return the problem, coef and theta without the centres of any slopes that theta[i] belongs to.

    The reported parameters are those of the uncentred slopes.
    """
    model = problem.model
    coef = coef_in_layout(solution, model)
    theta = solution.theta.copy()
    for k, (structure, in_theta) in enumerate(zip(model.structures, problem.space.slices, strict=True)):
        if i is not None and in_theta.start <= i < in_theta.stop and structure.setting.shifts.any():
            span = model.spans[k]
            coef[span] = (structure.reporting_matrix() @ coef[span].reshape(structure.width, -1)).ravel()
            theta[in_theta] = structure.natural(theta[in_theta])
            problem = replace(problem, model=model.with_setting(k, shifts=np.zeros_like(structure.setting.shifts)))
    return problem, coef, np.clip(theta, problem.space.lower, problem.space.upper)


def _check_maximum(solution: Solution, parameter: _ProfiledParameter) -> None:
    """Refuse a fit that has no maximum to trace the parameter from."""
    term = solution.estimation.term_without_maximum
    if term is not None:
        raise BigGLMMError(
            f"A profile needs a maximum, and Laplace's likelihood has none in {term}. Leave method out of the fit."
        )
    if parameter.coefficient is not None and not np.isfinite(solution.params[parameter.coefficient]):
        raise BigGLMMError(f"{parameter.name} has no profile, as it is infinite.")


def _as_profile(name: str, trace: ProfileTrace, scale: Scale, root: float) -> Profile:
    """Return a trace on the parameter's own scale. A limit that was not reached is the end of its range.

    The limits are where the log-likelihood has fallen by root^2 / 2.
    """
    import pandas as pd

    ends = []
    for limit, end_of_range in zip(trace.limits, scale.ends, strict=True):
        is_open = limit is None
        ends.append((float(end_of_range if is_open else scale.value(np.array(limit))), is_open))
    (lower, is_open_below), (upper, is_open_above) = sorted(ends)  # a scale may run backwards
    coordinates, logliks = np.array(sorted(trace.points)).T
    table = pd.DataFrame({"value": scale.value(coordinates), "llf": logliks}).sort_values("value", ignore_index=True)
    estimate = float(scale.value(np.array(trace.estimate)))
    cutoff = trace.loglik - root**2 / 2
    return Profile(name, estimate, lower, upper, (is_open_below, is_open_above), table, cutoff, scale.logarithmic)


def profile_fit(
    solution: Solution, origin: Origin, name: str | Sequence[str], root: float
) -> tuple[Profile, list[Finding]]:
    """Profile a coefficient or a parameter, out to where the likelihood has fallen by root^2 / 2.

    The warnings are those that a refit added, and any about a higher maximum.
    """
    parameter = _find_parameter(solution, name)
    if parameter.in_theta is not None:
        if solution.setup.is_fixed[parameter.in_theta]:
            raise BigGLMMError(f"{parameter.name} was fixed, so it has no profile. Fit with it free.")
        solution.space.check_holdable(parameter.in_theta)
    maximum, origin = _at_maximum_likelihood(FittedModel(solution, origin), parameter)
    notes = [note for note in maximum.notes if note.warning and note not in solution.notes]
    _check_maximum(maximum, parameter)

    assert origin.source is not None
    with origin.executor() as executor:
        problem = reopen(maximum, origin.source, origin.control, executor)
        if problem.system.is_iterative:
            raise BigGLMMError(
                "This model's terms cross so widely that its likelihood comes from probes, which is too rough for a "
                "profile. With so many levels the Wald interval is as good: use conf_int, or variance."
            )
        problem, coef, theta = _with_uncentred_slopes(maximum, problem, parameter.in_theta)
        surface = profile_surface(problem, maximum, coef, theta, parameter.coefficient, parameter.in_theta)
        if not problem.model.family.is_unbounded:
            surface = surface._replace(objective=JumpGuard(surface.objective, problem.model.family))
        se = None if parameter.coefficient is None else float(maximum.bse[parameter.coefficient])
        trace, rise = trace_profile(surface, se, root)

    scale = REAL if parameter.in_theta is None else problem.space.scales[parameter.in_theta]
    profile = _as_profile(parameter.name, trace, scale, root)
    if rise > HIGHER:
        notes.append(HigherMaximum(parameter.name, profile.estimate, rise))
    return profile, notes
