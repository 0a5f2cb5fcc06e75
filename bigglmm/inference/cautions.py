"""What a reader should know before trusting a solution."""

from __future__ import annotations

from typing import Literal

import numpy as np

from bigglmm.design.scan import Dataset
from bigglmm.estimators.mean_range import at_the_edge
from bigglmm.findings import Finding
from bigglmm.findings.convergence import NotConverged, RoundingError
from bigglmm.findings.estimators import ExpansionBiased, TemperedDeterminant
from bigglmm.findings.inference import (
    HeavyTails,
    InfiniteCoefficients,
    OnBoundary,
    Overdispersion,
    ParameterFixed,
    ParameterWithoutEffect,
)
from bigglmm.linalg.indexing import distinct
from bigglmm.system.problem import Problem
from bigglmm.system.solution import Solution

_NEGLIGIBLE_STEP = 1e-3  # standard errors
_FEW_ITERATIONS = 30  # too few to tell a search that is stuck from one that is slow
_MIN_INFORMATION = 5.0  # at the median site, for an expansion in its reciprocal to hold
_LARGEST_VARIANCE = 0.25  # of a site's effect given its data, for the same
_MIN_RESIDUAL_DF = 10  # from which Pearson's dispersion is judged
_HARMLESS_DISPERSION = 1.3
_BEYOND_CHANCE = 6  # standard errors


def about_convergence(problem: Problem, solution: Solution) -> list[Finding]:
    """Return why a fit stopped short, or why its maximum is no ordinary one."""
    edge = at_the_edge(problem, solution.coef)
    distance = solution.estimation.distance
    if not solution.converged and distance is not None:
        max_iter = problem.control.max_iter
        can_leave_method_out = solution.choice is None and bool(solution.model.structures)
        return [NotConverged(distance, max_iter, edge, _was_progressing(solution, max_iter), can_leave_method_out)]

    findings: list[Finding] = [] if edge is None else [edge]
    # In a converged fit, a step that is left well above the tolerances is put down to rounding.
    error = max(distance or 0.0, np.sqrt(solution.factored.priors.rounding_error))
    if error > max(_NEGLIGIBLE_STEP, 300 * problem.control.tol, 10 * problem.tol):
        findings.append(RoundingError(error))
    return findings


def _was_progressing(solution: Solution, max_iter: int) -> bool:
    """Return whether the last stage used all its iterations, and at least halved its step in their second half."""
    stage = solution.history[-1]["stage"] if solution.history else None
    steps = [row["score_norm"] for row in solution.history if row["stage"] == stage]
    if len(steps) < max_iter:
        return False
    half = len(steps) // 2
    return max_iter < _FEW_ITERATIONS or min(steps[half:]) < min(steps[:half]) / 2


def about_estimates(solution: Solution, dataset: Dataset) -> list[Finding]:
    """Return the findings on boundaries, infinite coefficients, an approximation's bias and the dispersion."""
    return [
        *_about_parameters(solution),
        *_about_infinite_coefficients(solution),
        *_about_tempering(solution),
        *_about_expansions(solution),
        *_about_dispersion(solution, dataset),
    ]


def _about_parameters(solution: Solution) -> list[Finding]:
    """Return a finding for each parameter in theta that the user fixed, or that ended on a boundary."""
    is_idle = solution.space.idle(solution.theta)
    findings: list[Finding] = []
    for i, row in enumerate(solution.variance):
        name = f"{row['parameter']} of {row['term']}"
        if solution.setup.is_fixed[i]:
            findings.append(ParameterFixed(name, row["estimate"]))
        elif row["boundary"] and is_idle[i] and not _limiting_model(solution, i):
            findings.append(ParameterWithoutEffect(name))
        elif row["boundary"]:
            findings.append(_on_boundary(solution, i, name))
    return findings


def _limiting_model(solution: Solution, i: int) -> str:
    """Return what the structure of parameter i says that it has become on its boundary, which may be nothing."""
    for structure, part in zip(solution.model.structures, solution.space.slices, strict=True):
        if part.start <= i < part.stop:
            return structure.describe_boundary(solution.theta[part])
    return ""


def _on_boundary(solution: Solution, i: int, name: str) -> OnBoundary:
    """Return the finding that parameter i is on a boundary. It raises an alarm if that is no ordinary estimate."""
    space = solution.space
    parameter = space.parameters[i]
    value = solution.variance[i]["estimate"]
    is_at_upper = bool(solution.theta[i] > space.lower[i])
    is_dispersion = i == space.n_covariance and space.family.has_dispersion
    description = _limiting_model(solution, i)

    alarm: Literal["", "unbounded", "degenerate", "exact fit"] = ""
    if np.isinf(space.scales[i].ends).any() and 0 < value < np.inf:
        alarm = "unbounded"
    elif parameter.fails_low and not is_at_upper:
        description = parameter.at_ends[0] or description
        alarm = "degenerate"
    elif is_dispersion and value == 0 and solution.residuals.df > 0.5:
        alarm = "exact fit"
    return OnBoundary(name, value, description or parameter.at_ends[is_at_upper], alarm)


def _about_infinite_coefficients(solution: Solution) -> list[Finding]:
    """Return a finding if any coefficient's maximum is at infinity."""
    model = solution.model
    limits = model.unbounded()
    if not limits.any():
        return []
    named = tuple((model.design.parts.names[j], float(limits[j])) for j in np.flatnonzero(limits))
    # A mixture needs no part for zeros if all of that part's coefficients have gone, and its chance to 0.
    further = limits[model.positions >= model.n_sparse + model.n_dense - model.n_further]
    if model.family.is_mixture and further.all() and np.isneginf(further[0]) and not np.isposinf(further).any():
        return [InfiniteCoefficients(named, needless_part=model.family.zero_part)]
    return [InfiniteCoefficients(named, needless_part=None)]


def _about_tempering(solution: Solution) -> list[Finding]:
    """Return a finding if the determinant of Laplace's approximation had to be tempered."""
    if not solution.estimation.temper:
        return []
    return [TemperedDeterminant(solution.estimation.temper, was_named=solution.choice is None)]


def _about_expansions(solution: Solution) -> list[Finding]:
    """Return a finding for each term whose levels hold too little for an expansion, whose error is not measured."""
    model = solution.model
    family = model.family
    if not solution.method.needs_many_rows_a_site:
        return []
    if not (family.discrete or family.likelihood.has_observed_information):
        return []
    findings: list[Finding] = []
    for structure, span in zip(model.terms, model.spans, strict=False):
        observed = span.start + distinct(structure.index)
        variances = solution.factored.random.entries()[solution.gram.sparsity.starts[observed]]
        information = solution.gram.diagonal[observed]
        # Only the share of a level's precision that its rows give is expanded; the prior's is exactly normal.
        rows_share = np.minimum(information * variances, 1)
        if np.mean(variances * rows_share) > _LARGEST_VARIANCE or np.median(information) < _MIN_INFORMATION:
            findings.append(ExpansionBiased(structure.name, solution.method.name))
    return findings


def _about_dispersion(solution: Solution, dataset: Dataset) -> list[Finding]:
    """Return a finding if the residuals are larger than the family allows."""
    family = solution.model.family
    if solution.model.design.roles.cluster is not None:  # the sandwich does not rely on the family's variance
        return []
    can_be_robust = not solution.model.smooths
    if solution.residuals.understatement and solution.choice is None:
        return [HeavyTails(family.name, solution.residuals.understatement, can_be_robust)]

    residual_df = solution.residuals.df
    is_binary = family.takes_trials and dataset.sums.weight <= dataset.informative
    if not family.wider or family.parameters or is_binary or not residual_df > _MIN_RESIDUAL_DF:
        return []
    # Rare counts make Pearson's statistic noisy: a row's term has variance 2 + 1 / mean.
    n_rows = family.likelihood.n_pearson_rows(dataset.constants, dataset.informative)
    total = dataset.sums.total - n_rows if family.zero_part else dataset.sums.total  # positive counts start at 1
    se = np.sqrt((2 + n_rows / max(total, 1)) / residual_df)
    if solution.dispersion > _HARMLESS_DISPERSION + _BEYOND_CHANCE * se:
        return [Overdispersion(solution.dispersion, tuple(family.wider), can_be_robust)]
    return []
