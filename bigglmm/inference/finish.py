"""What every method does last: robust errors, the accounts, and the notes that a reader needs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.errors import Note
from bigglmm.inference import cautions, intervals, robust
from bigglmm.linalg.factor import NotPositive
from bigglmm.system.journal import Journal
from bigglmm.system.problem import Problem
from bigglmm.system.region import Region
from bigglmm.system.solution import Solution
from bigglmm.system.system import System


def estimable(region: Region, z: Floats, information: Floats, notes: list[Note]) -> Floats:
    """The covariance of the estimates; NaN, with a warning, if the criterion is flat in some direction."""
    try:
        return region.covariance(z, information)
    except NotPositive:
        text = (
            "The criterion is flat in some variance parameters, so the data cannot tell them apart and they have no "
            "standard errors. Those of the coefficients hold the variances fixed. Remove a random term."
        )
        notes.append(Note(text, True))
        return np.full_like(information, np.nan)


def _free_the_means(problem: Problem, solution: Solution) -> Solution:
    """A Leroux field whose mean was left to the intercept gives that mean's variance back, unless lambda is 1."""
    model = solution.model
    for k, (structure, at) in enumerate(zip(model.structures, problem.space.slices, strict=True)):
        if structure.setting.centred and solution.v[at][1] < 1:
            model = model.with_setting(k, centred=False)
    if model is solution.model:
        return solution
    system = System(model, solution.gram.sparsity, problem.exact, problem.seed, problem.rows.executor.threads)
    factored = system.factor(solution.v, solution.gram)
    covariance = solution.covariance + factored.joint.covariance - solution.factored.joint.covariance
    return replace(solution, model=model, covariance=covariance, known=factored)


def finish(problem: Problem, solution: Solution, journal: Journal, pearson: float, spread: Floats) -> Solution:
    """pearson: the statistic at a dispersion of 1. spread: the covariance of v."""
    dataset, space = problem.dataset, problem.space
    solution = _free_the_means(problem, solution)
    model, covariance = solution.model, solution.covariance
    notes = [*dataset.notes, *(problem.survey.notes if problem.survey else ())]
    notes += [note for structure in model.structures for note in structure.notes] + solution.notes
    if model.design.roles.cluster is not None:
        covariance, more = robust.sandwich(
            model, problem.passes, solution.x, solution.psi, solution.factored.joint, dataset.nobs
        )
        notes += more
    p, effective = int((~model.dropped).sum()), 0.0
    if model.structures:  # the effects' degrees of freedom: tr(C A) = sum of variance times its trace
        effective = float(np.where(space.variances, solution.v, 0)[: space.k] @ solution.factored.integrated.traces())
    left = dataset.informative - p - effective
    solution = replace(
        solution,
        covariance=covariance,
        df=p + int((~space.fixed).sum()),
        nobs=dataset.nobs,
        dispersion=pearson / left if left > 0.5 else np.nan,
        history=journal.history,
        accounting=dataset.accounting,
        details={**solution.details, "seed": problem.seed, "fixed": space.fixed.tolist(), "df_resid": left},
    )
    if model.reml and model.structures and model.design.roles.cluster is None and np.isfinite(spread).all():
        solution = intervals.widened(solution, spread, problem.passes.working(solution.x, solution.psi).score)
        notes.append(Note("Under REML, intervals and p-values use Satterthwaite's t, for the variances' uncertainty."))
    if journal.resumed:
        notes.append(Note("The fit resumed from its checkpoint."))
    notes += cautions.about(solution, problem.control, dataset) + problem.rows.executor.notes
    return replace(solution, notes=list(dict.fromkeys(sorted(notes, key=lambda note: not note.warning))))
