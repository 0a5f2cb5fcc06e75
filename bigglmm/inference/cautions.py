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

_EXPANDED = 5.0  # the information at a site that the expansions in its reciprocal need


def about(solution: Solution, dataset: Dataset) -> list[Finding]:
    return [
        *_boundaries(solution),
        *_limits(solution),
        *_tempering(solution),
        *_bias(solution),
        *_dispersion(solution, dataset),
    ]


def convergence(problem: Problem, solution: Solution) -> list[Finding]:
    """Why a fit stopped short, or where its maximum is no ordinary one."""
    edge, most = at_the_edge(problem, solution.coef), problem.control.max_iter
    distance = solution.estimation.distance
    if solution.converged or distance is None:
        left = max(distance or 0.0, np.sqrt(solution.factored.priors.blur))
        notes: list[Finding] = [] if edge is None else [edge]
        if left > max(1e-3, 300 * problem.control.tol, 10 * problem.tol):
            notes.append(RoundingError(left))
        return notes
    lengths = [row["score_norm"] for row in solution.history if row["stage"] == solution.history[-1]["stage"]]
    half = len(lengths) // 2
    was_progressing = len(lengths) >= most and (most < 30 or min(lengths[half:]) < min(lengths[:half]) / 2)
    can_leave_method_out = solution.choice is None and bool(solution.model.structures)
    return [NotConverged(distance, most, edge, was_progressing, can_leave_method_out)]


def _boundaries(solution: Solution) -> list[Finding]:
    space = solution.space
    notes: list[Finding] = []
    idle, fixed = space.idle(solution.theta), solution.setup.is_fixed
    for i, row in enumerate(solution.variance):
        name, value = f"{row['parameter']} of {row['term']}", row["estimate"]
        term = [k for k, at in enumerate(space.slices) if at.start <= i < at.stop]
        limit = (
            solution.model.structures[term[0]].describe_boundary(solution.theta[space.slices[term[0]]]) if term else ""
        )
        if fixed[i]:
            notes.append(ParameterFixed(name, value))
        elif row["boundary"] and idle[i] and not limit:
            notes.append(ParameterWithoutEffect(name))
        elif row["boundary"]:
            alarm: Literal["", "unbounded", "degenerate", "exact fit"] = ""
            if np.isinf(space.scales[i].ends).any() and 0 < value < np.inf:
                alarm = "unbounded"
            elif space.parameters[i].fails_low and solution.theta[i] <= space.lower[i]:
                limit = space.parameters[i].at_ends[0] or limit
                alarm = "degenerate"
            elif i == space.n_covariance and space.family.has_dispersion and not value and solution.residuals.df > 0.5:
                alarm = "exact fit"
            limit = limit or space.parameters[i].at_ends[bool(solution.theta[i] > space.lower[i])]
            notes.append(OnBoundary(name, value, limit, alarm))
    return notes


def _limits(solution: Solution) -> list[Finding]:
    model, ends = solution.model, solution.model.unbounded()
    if not len(at := np.flatnonzero(ends)):
        return []
    limits = tuple((model.design.parts.names[j], float(ends[j])) for j in at)
    own = ends[model.positions >= model.n_sparse + model.n_dense - model.n_further]
    if model.family.is_mixture and (own != 0).all() and np.isneginf(own[0]) and not np.isposinf(own).any():
        return [InfiniteCoefficients(limits, needless_part=model.family.zero_part)]
    return [InfiniteCoefficients(limits, needless_part=None)]


def site_variances(solution: Solution, k: int) -> np.ndarray:
    """The variance of each observed level's first effect, given the data, the coefficients and its neighbours."""
    structure, span = solution.model.structures[k], solution.model.spans[k]
    at = span.start + distinct(structure.index)
    block = solution.factored.random
    return block.entries()[solution.gram.sparsity.starts[at]]


def _tempering(solution: Solution) -> list[Finding]:
    if not solution.estimation.temper:
        return []
    return [TemperedDeterminant(solution.estimation.temper, was_named=solution.choice is None)]


def _bias(solution: Solution) -> list[Finding]:
    """Warn where the levels hold too little for an expansion over the sites, whose error is not measured."""
    model, family = solution.model, solution.model.family
    notes: list[Finding] = []
    if (
        not (family.discrete or family.likelihood.has_observed_information)
        or not solution.method.needs_many_rows_a_site
    ):
        return []
    for k, structure in enumerate(model.terms):
        variances = site_variances(solution, k)
        information = solution.gram.diagonal[model.spans[k].start + distinct(structure.index)]
        # The share of a level's precision that its own rows give, times the variance that is left.
        strain = float(np.mean(variances * np.minimum(information * variances, 1)))
        if strain > 0.25 or np.median(information) < _EXPANDED:
            notes.append(ExpansionBiased(structure.name, solution.method.name))
    return notes


def _dispersion(solution: Solution, dataset: Dataset) -> list[Finding]:
    family, left = solution.model.family, solution.residuals.df
    if solution.model.design.roles.cluster is not None:  # the sandwich does not rely on the family's variance
        return []
    can_be_robust = not solution.model.smooths
    if (ratio := solution.residuals.understatement) and solution.choice is None:
        return [HeavyTails(family.name, ratio, can_be_robust)]
    binary = family.takes_trials and dataset.sums.weight <= dataset.informative
    if not family.wider or family.parameters or binary or not left > 10:
        return []
    # Rare counts make Pearson's statistic noisy: a row's term has variance 2 + 1 / mean.
    rows = family.likelihood.n_pearson_rows(dataset.constants, dataset.informative)
    noise = np.sqrt((2 + rows / max(dataset.sums.total - rows * bool(family.zero_part), 1)) / left)
    if not solution.dispersion > 1.3 + 6 * noise:
        return []
    return [Overdispersion(solution.dispersion, tuple(family.wider), can_be_robust)]
