"""What every method does last: limits, errors, the accounts, and the notes that a reader needs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bigglmm.arrays import Bools, Floats
from bigglmm.estimators.accounts import understatement, with_accounts
from bigglmm.estimators.last_pass import LastPass
from bigglmm.findings import warnings_first
from bigglmm.findings.running import ResumedFromCheckpoint
from bigglmm.inference import basis_dimension_check as ripples
from bigglmm.inference import cautions, conditional, evidence, identification, intervals, robust
from bigglmm.inference.means import settle_means
from bigglmm.system.journal import Journal
from bigglmm.system.problem import Problem
from bigglmm.system.solution import Solution


def _flag(problem: Problem, solution: Solution, last: LastPass, flat: Bools) -> Solution:
    found, rows = identification.unidentified(problem, last, solution.theta), list(solution.variance)
    for i in np.flatnonzero(found | flat):
        rows[i] = {**rows[i], "se": np.nan, "lower": np.nan, "upper": np.nan}
    found |= flat & solution.converged  # the criterion's shape away from its maximum says nothing of the data
    notes = [identification.flat(problem.space, found)] if found.any() else []
    return replace(solution, variance=rows, notes=solution.notes + notes)


def finish(
    problem: Problem, solution: Solution, journal: Journal, last: LastPass, spread: Floats, flat: Bools
) -> Solution:
    """spread: the covariance of v. flat: those of v in which the method found its criterion flat."""
    dataset = problem.dataset
    if solution.model.smooths:  # all that is reported of them needs it, so a fit without it is refused now
        solution.factored.joint.covariance  # noqa: B018
    solution = _flag(problem, settle_means(problem, solution), last, flat)
    solution = with_accounts(problem, replace(solution, history=journal.history), last, spread)
    model = solution.model
    notes = [*dataset.notes, *(problem.null_model.notes if problem.null_model else ())]
    notes += [note for structure in model.structures for note in structure.notes] + solution.notes
    if model.design.roles.cluster is not None:
        solution, more = robust.sandwich(problem, solution, last)
    else:
        solution, more = intervals.widen(problem, solution, last)
    ratio = understatement(solution, dataset)
    if ratio is not None:
        solution = replace(solution, residuals=solution.residuals.but(understatement=ratio))
    notes = [*cautions.convergence(problem, solution), *notes, *more]
    if journal.resumed:
        notes.append(ResumedFromCheckpoint())
    notes += ripples.too_few_knots(problem, solution, last)
    notes += cautions.about(solution, dataset) + problem.rows.executor.notes
    if dataset.reservoir.seen:
        skew = conditional.skew_of(problem.passes, solution)
        solution = replace(solution, effect_means=solution.effect_means.but(skew=skew))
        solution = replace(solution, evidence=evidence.gather(problem, solution, last))
    return replace(solution, notes=warnings_first(notes))
