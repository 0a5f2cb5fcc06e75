"""What every method does last: limits, errors, the accounts, and the notes that a reader needs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bigglmm.arrays import Bools, Floats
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


def with_accounts(problem: Problem, solution: Solution, last: LastPass, spread: Floats) -> Solution:
    """Add the counts of rows and of degrees of freedom, and Pearson's dispersion."""
    dataset, space, model = problem.dataset, problem.space, solution.model
    p, effective = int((~model.dropped).sum()), 0.0
    if model.structures:  # the effects' degrees of freedom: tr(C A) = sum of variance times its trace
        effective = float(
            np.where(space.is_variance, solution.theta, 0)[: space.n_covariance] @ solution.factored.integrated.traces()
        )
    rows = model.family.pearson_rows(dataset.constants, dataset.informative)
    # A mixture's zeros, which Pearson's statistic leaves out, have a share in the effects.
    left = rows - (p - model.n_further) - effective * (rows / dataset.informative if model.family.is_mixture else 1)
    infinite = sum(int(np.count_nonzero(signs)) for signs in model.design.infinite.values())  # estimated all the same
    deviance = None
    if model.family.has_dispersion and not model.structures:
        linear = model.family.is_linear
        deviance = last.moments.pearson if linear else -2 * problem.passes.density(solution.coef, last.psi)[0]
    return replace(
        solution,
        df=p + infinite + int((~space.is_fixed).sum()),
        nobs=dataset.nobs,
        dispersion=last.moments.pearson * model.family.scale(last.psi) / left if left > 0.5 else np.nan,
        accounting=dataset.accounting,
        setup=problem.setup,
        uncertainty=solution.uncertainty.but(cov_theta=spread),
        residuals=solution.residuals.but(df=left, deviance=deviance),
        mark=last.mark,
    )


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
    understatement = cautions.understatement(solution, dataset)
    if understatement is not None:
        solution = replace(solution, residuals=solution.residuals.but(understatement=understatement))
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
