"""The default method: the cheapest estimator that is right for the data, by ML or by REML."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Bools
from bigglmm.control import Blocks, Control
from bigglmm.estimators import dispersion
from bigglmm.estimators.accuracy import MATTERS, Accuracy, warning
from bigglmm.estimators.candidate import Breakdown, Candidate, Unbounded
from bigglmm.estimators.laplace.fit import near_enough
from bigglmm.estimators.methods import ADJUSTED_LAPLACE, BY_NAME, Estimator, ladder
from bigglmm.estimators.pql.fit import fit_pql
from bigglmm.estimators.setup import under
from bigglmm.findings import Finding
from bigglmm.findings.estimators import EstimatorAccurate, EstimatorsPassedOver, RemlChosen, UnboundedLikelihood
from bigglmm.linalg.factor import NotPositive
from bigglmm.system.journal import Journal
from bigglmm.system.problem import Problem
from bigglmm.system.records import EstimatorError, MethodChoice

_HOPELESS = 2 * MATTERS  # a foreseen error, from which an estimator is passed over
_SKETCHED = 3.0  # standard errors by which PQL may be expected to be off, from which it is first fitted roughly


class Attempt(NamedTuple):
    """One estimator's fit, with its error. `first` is the fit by ML if REML followed it, and else the same."""

    estimator: Estimator
    first: Candidate
    candidate: Candidate
    error: float


class Outcome(NamedTuple):
    """The best attempt, and the errors of all the estimators up to the last that was tried.

    unbounded is what to say if the exact likelihood has no maximum.
    """

    best: Attempt
    errors: list[tuple[Estimator, float]]
    unbounded: str = ""


def choose(problem: Problem, blocks: Blocks, journal: Journal) -> Candidate:
    """Fit by the cheapest estimator that is right, with Pearson's dispersion where the family's own is too small."""
    outcomes = [_climb_the_ladder(problem, None, blocks, journal)]

    def again(held: Problem, start: Candidate) -> Candidate:
        outcomes.append(_climb_the_ladder(held, start, blocks, journal))
        return outcomes[-1].best.candidate

    candidate = outcomes[0].best.candidate
    if problem.model.family.has_likelihood and dispersion.is_understated(candidate):
        candidate = dispersion.at_pearsons(again, problem, candidate)
        dispersion.refuse_if_shape_decides(outcomes[0].best.candidate, candidate)
    return _recorded(candidate, outcomes[-1], outcomes[0].best).with_notes(_reasons(outcomes[-1]))


def _climb_the_ladder(problem: Problem, start: Candidate | None, blocks: Blocks, journal: Journal) -> Outcome:
    """Try the estimators in turn, each from the last, until one's error is under a quarter of a standard error."""
    attempts: list[Attempt] = []
    errors: list[tuple[Estimator, float]] = []
    breakdown: Exception | None = None
    start = start or _sketch(problem, blocks, journal)
    accuracy = Accuracy(start) if start is not None and start.problem is problem else None
    for estimator in ladder(problem):
        foreseen = 0.0 if accuracy is None else estimator.error(accuracy)
        if foreseen > _HOPELESS:
            errors.append((estimator, foreseen))
            continue
        if accuracy is not None:
            accuracy.factored.release_factor()
        try:
            attempt, accuracy = _attempt(estimator, problem, start, blocks, journal)
        except (Breakdown, NotPositive) as cause:
            errors.append((estimator, np.inf))
            breakdown = cause if breakdown is None or isinstance(cause, Unbounded) else breakdown
            continue
        attempts.append(attempt)
        errors.append((estimator, attempt.error))
        converged = attempt.candidate.solution.converged
        was_cut_short = not converged and problem.control.max_iter < Control().max_iter
        if (converged and attempt.error <= MATTERS) or was_cut_short:
            return Outcome(attempt, errors)
        start = attempt.first
    if not attempts:
        if breakdown is not None and not problem.model.family.is_glm:
            raise breakdown
        attempts.append(_attempt(BY_NAME["pql"], problem, start, blocks, journal)[0])
    best = min(attempts, key=lambda attempt: attempt.error + (not attempt.candidate.solution.converged))
    return Outcome(best, errors, str(breakdown) if isinstance(breakdown, Unbounded) else "")


def _sketch(problem: Problem, blocks: Blocks, journal: Journal) -> Candidate | None:
    """Fit roughly by PQL if there are few rows for each effect, since it is then slow and will hardly be right."""
    family, near = problem.model.family, near_enough(problem)
    if not family.is_glm or family.is_linear or near <= _SKETCHED:
        return None
    candidate = fit_pql(problem, blocks, journal, near)
    return candidate if candidate.solution.converged else None


def _attempt(
    estimator: Estimator, problem: Problem, start: Candidate | None, blocks: Blocks, journal: Journal
) -> tuple[Attempt, Accuracy]:
    """Fit by one estimator, by REML too if that matters, and measure its error."""
    first = _fit(estimator, problem, start, blocks, journal)
    candidate = _with_reml_if_it_matters(estimator, first, blocks, journal)
    accuracy = Accuracy(candidate)
    return Attempt(estimator, first, candidate, max(estimator.error(accuracy), candidate.distance)), accuracy


def _fit(
    estimator: Estimator, problem: Problem, start: Candidate | None, blocks: Blocks, journal: Journal
) -> Candidate:
    """Fit by one estimator. A quasi family's quasi-likelihood serves as a likelihood, at Pearson's dispersion."""

    def fit(problem: Problem, start: Candidate | None) -> Candidate:
        return estimator.fit(problem, start, blocks, journal)

    if problem.model.family.has_likelihood or not estimator.needs_likelihood:
        return fit(problem, start)
    if start is None or dispersion.is_given(problem):
        candidate = fit(problem, start)
    else:
        candidate = dispersion.at_pearsons(fit, problem, start)
    return replace(candidate, solution=replace(candidate.solution, llf=np.nan))


def _with_reml_if_it_matters(estimator: Estimator, by_ml: Candidate, blocks: Blocks, journal: Journal) -> Candidate:
    """Fit again by REML, if that is left open, would move a variance, and has a maximum of its own."""
    problem = by_ml.problem
    if not problem.may_take_reml or not by_ml.solution.converged:
        return by_ml
    # A marginal likelihood's coefficients do not belong with curves at their mode, so smooths alone always take REML.
    has_smooths_alone = estimator.needs_likelihood and not problem.model.terms
    if not has_smooths_alone and Accuracy(by_ml).of_maximum_likelihood() <= MATTERS:
        return by_ml
    by_ml.solution.factored.release_factor()
    with suppress(Breakdown, NotPositive):
        by_reml = _fit(estimator, under(problem, reml=True), by_ml, blocks, journal)
        if by_reml.solution.converged and not (_unbounded(by_reml) & ~_unbounded(by_ml)).any():
            return by_reml
    return by_ml


def _unbounded(candidate: Candidate) -> Bools:
    """Flag the terms that ended where a variance is infinite, as REML may send a range or a field's mean there."""
    space, v = candidate.problem.space, candidate.solution.theta
    has_no_end = np.array([np.isinf(scale.ends).any() for scale in space.scales], bool)
    is_rising = has_no_end & ~space.is_fixed & ~space.idle(v) & (v >= space.upper)
    terms = zip(space.structures, space.slices, strict=True)
    return np.array([is_rising[at].any() or structure.mean_is_unbounded(v[at]) for structure, at in terms], bool)


def _recorded(candidate: Candidate, outcome: Outcome, plain: Attempt) -> Candidate:
    """Add the record of the choice. `plain` is the best attempt at the family's own dispersion."""
    solution, estimator = candidate.solution, outcome.best.estimator
    steps = [EstimatorError(tried.name, float(error)) for tried, error in outcome.errors]
    is_quasi = estimator.needs_likelihood and not solution.model.family.has_likelihood
    is_adjusted_laplace = estimator is ADJUSTED_LAPLACE and solution.model.reml and bool(solution.model.terms)
    is_adapted = is_quasi or is_adjusted_laplace or candidate is not outcome.best.candidate
    llf_by = None
    if candidate is not plain.first:  # llf stays the maximum, so that the AICs of default fits can be compared
        solution = replace(solution, llf=plain.first.solution.llf)
        if not plain.first.solution.model.reml:
            llf_by = plain.estimator.name
    return replace(candidate, solution=replace(solution, choice=MethodChoice(steps, is_adapted, llf_by)))


def _reasons(outcome: Outcome) -> list[Finding]:
    """Say where the choice ended, and why."""
    best = outcome.best
    notes: list[Finding] = []
    solution, title = best.candidate.solution, best.estimator.title
    others = tuple((other.title, error) for other, error in outcome.errors if other is not best.estimator)
    if outcome.unbounded:
        return [UnboundedLikelihood(title, outcome.unbounded)]
    if others:
        notes.append(EstimatorsPassedOver(title, others, MATTERS))
    elif solution.converged and best.error <= MATTERS and not Accuracy(best.candidate).is_exact:
        notes.append(EstimatorAccurate(title, best.error))
    if solution.converged:
        notes += warning(title, best.error, solution.model.family, None)
    if best.candidate is not best.first and solution.model.terms:
        notes.append(RemlChosen())
    return notes
