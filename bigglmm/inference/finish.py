"""What follows every estimator: standard errors, intervals, degrees of freedom and the findings."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bigglmm.arrays import Bools
from bigglmm.estimators.accounts import understatement, with_accounts
from bigglmm.estimators.last_pass import LastPass
from bigglmm.findings import Finding, warnings_first
from bigglmm.findings.inference import FlatCriterion
from bigglmm.findings.running import ResumedFromCheckpoint
from bigglmm.inference import cautions, evidence, intervals, robust
from bigglmm.inference.basis_dimension_check import too_few_knots
from bigglmm.inference.field_means import settle_means
from bigglmm.inference.identification import unidentified
from bigglmm.inference.skew import skew_of
from bigglmm.system.journal import Journal
from bigglmm.system.problem import Problem
from bigglmm.system.solution import Solution


def finish(problem: Problem, solution: Solution, journal: Journal, last: LastPass, is_flat: Bools) -> Solution:
    """Return an estimator's solution with all that is reported of it.

    `is_flat` flags the parameters in which the estimator found its criterion flat.
    """
    dataset = problem.dataset
    if solution.model.smooths:  # all that is reported of them needs this, so a fit without it is refused now
        solution.factored.joint.covariance  # noqa: B018
    solution = settle_means(problem, solution)
    solution = _without_unidentified_errors(problem, solution, last, is_flat)
    solution = with_accounts(problem, replace(solution, history=journal.history), last)

    if solution.model.design.roles.cluster is not None:
        solution, on_intervals = robust.sandwich(problem, solution, last)
    else:
        solution, on_intervals = intervals.with_intervals(problem, solution, last)
    ratio = understatement(solution, dataset)
    if ratio is not None:
        solution = replace(solution, residuals=solution.residuals.but(understatement=ratio))

    findings = cautions.about_convergence(problem, solution)
    findings += _findings_of_the_setup(problem, solution) + solution.notes + on_intervals
    if journal.resumed:
        findings.append(ResumedFromCheckpoint())
    findings += too_few_knots(problem, solution, last)
    findings += cautions.about_estimates(solution, dataset) + problem.rows.executor.notes

    if dataset.reservoir.seen:  # a bootstrap's refit keeps no sample, and needs no predictions or checks
        solution = replace(solution, effect_means=solution.effect_means.but(skew=skew_of(problem.passes, solution)))
        solution = replace(solution, evidence=evidence.gather(problem, solution, last))
    return replace(solution, notes=warnings_first(findings))


def _without_unidentified_errors(problem: Problem, solution: Solution, last: LastPass, is_flat: Bools) -> Solution:
    """Return the solution without errors or limits for the parameters that the data cannot identify."""
    is_unidentified = unidentified(problem, last, solution.theta)
    rows = list(solution.variance)
    for i in np.flatnonzero(is_unidentified | is_flat):
        rows[i] = {**rows[i], "se": np.nan, "lower": np.nan, "upper": np.nan}

    if solution.converged:  # the criterion's shape away from its maximum says nothing of the data
        is_unidentified |= is_flat
    findings = list(solution.notes)
    if is_unidentified.any():
        names = tuple(problem.space.label(i) for i in np.flatnonzero(is_unidentified).tolist())
        findings.append(FlatCriterion(names))
    return replace(solution, variance=rows, notes=findings)


def _findings_of_the_setup(problem: Problem, solution: Solution) -> list[Finding]:
    """Return what was found in reading the rows, in settling the fixed columns and in building the structures."""
    findings = list(problem.dataset.notes)
    if problem.null_model:
        findings += problem.null_model.notes
    for structure in solution.model.structures:
        findings += structure.notes
    return findings
