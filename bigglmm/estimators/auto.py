"""The default method: the cheapest estimator that is right for the data, by ML or by REML."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Bools
from bigglmm.control import Control
from bigglmm.estimators import dispersion
from bigglmm.estimators.accuracy import HOPELESS, MATTERS, Accuracy, bias_warning
from bigglmm.estimators.candidate import Breakdown, Candidate, Unbounded
from bigglmm.estimators.catalog import PQL
from bigglmm.estimators.methods import ADJUSTED_LAPLACE, ESTIMATORS, Estimator, cheapest_first
from bigglmm.estimators.pql.fit import fit_pql
from bigglmm.estimators.pql.stopping import Goal, expected_bias
from bigglmm.estimators.setup import under
from bigglmm.estimators.start import FitRun
from bigglmm.findings import Finding
from bigglmm.findings.estimators import EstimatorAccurate, EstimatorsPassedOver, RemlChosen, UnboundedLikelihood
from bigglmm.linalg.factor import NotPositive
from bigglmm.system.problem import Problem
from bigglmm.system.records import EstimatorError, MethodChoice

_LARGE_BIAS = 3.0  # standard errors by which PQL may be expected to be off, from which it is first fitted roughly


class Attempt(NamedTuple):
    """One estimator's fit, with its error. `first` is the fit by ML if REML followed it, and else the same."""

    estimator: Estimator
    first: Candidate
    candidate: Candidate
    error: float


class Attempts(NamedTuple):
    """The best attempt, and the errors of all the estimators up to the last that was tried.

    `unbounded` is what to say if the exact likelihood has no maximum.
    """

    best: Attempt
    errors: list[tuple[Estimator, float]]
    unbounded: str = ""


def choose(problem: Problem, run: FitRun) -> Candidate:
    """Fit by the cheapest estimator that is right, with Pearson's dispersion where the likelihood's is too small."""
    plain = latest = _try_in_turn(problem, None, run)

    def fit_again(problem: Problem, earlier: Candidate) -> Candidate:
        nonlocal latest
        latest = _try_in_turn(problem, earlier, run)
        return latest.best.candidate

    candidate = plain.best.candidate
    if problem.model.family.has_likelihood and dispersion.is_understated(candidate):
        candidate = dispersion.at_pearsons(fit_again, problem, candidate)
        dispersion.refuse_if_shape_decides(plain.best.candidate, candidate)
    return _with_the_choice(candidate, latest, plain.best).with_notes(_reasons(latest))


def _try_in_turn(problem: Problem, earlier: Candidate | None, run: FitRun) -> Attempts:
    """Try the estimators in turn, each from the last, until one's error is under a quarter of a standard error."""
    attempts: list[Attempt] = []
    errors: list[tuple[Estimator, float]] = []
    breakdown: Exception | None = None
    earlier = earlier or _rough_pql(problem, run)
    accuracy = Accuracy(earlier) if earlier is not None and earlier.problem is problem else None
    for estimator in cheapest_first(problem):
        # Skip an estimator whose error, as foreseen at the last fit, is far too large.
        if accuracy is not None:
            foreseen = estimator.error(accuracy)
            if foreseen > HOPELESS:
                errors.append((estimator, foreseen))
                continue
            accuracy.factored.release_factor()
        try:
            attempt, accuracy = _attempt(estimator, problem, earlier, run)
        except (Breakdown, NotPositive) as cause:
            errors.append((estimator, np.inf))
            if breakdown is None or isinstance(cause, Unbounded):
                breakdown = cause
            continue
        attempts.append(attempt)
        errors.append((estimator, attempt.error))
        converged = attempt.candidate.solution.converged
        was_cut_short = not converged and problem.control.max_iter < Control().max_iter
        if (converged and attempt.error <= MATTERS) or was_cut_short:
            return Attempts(attempt, errors)
        earlier = attempt.first
    # None was accurate enough, so the least wrong is taken. If none gave a fit at all, PQL is the last resort.
    if not attempts:
        if breakdown is not None and not problem.model.family.is_glm:
            raise breakdown
        attempts.append(_attempt(ESTIMATORS[PQL], problem, earlier, run)[0])
    # Not converging counts as one more standard error.
    best = min(attempts, key=lambda attempt: attempt.error + (0 if attempt.candidate.solution.converged else 1))
    return Attempts(best, errors, str(breakdown) if isinstance(breakdown, Unbounded) else "")


def _rough_pql(problem: Problem, run: FitRun) -> Candidate | None:
    """Fit roughly by PQL if there are few rows for each effect, since it is then slow and will hardly be right."""
    if not problem.model.family.is_glm or expected_bias(problem) <= _LARGE_BIAS:
        return None
    candidate = fit_pql(problem, run, Goal.start(problem))
    return candidate if candidate.solution.converged else None


def _attempt(
    estimator: Estimator, problem: Problem, earlier: Candidate | None, run: FitRun
) -> tuple[Attempt, Accuracy]:
    """Fit by one estimator, by REML too if that matters, and measure its error."""
    first = _fit(estimator, problem, earlier, run)
    candidate = _with_reml_if_it_matters(estimator, first, run)
    accuracy = Accuracy(candidate)
    error = max(estimator.error(accuracy), candidate.distance)
    return Attempt(estimator, first, candidate, error), accuracy


def _fit(estimator: Estimator, problem: Problem, earlier: Candidate | None, run: FitRun) -> Candidate:
    """Fit by one estimator. A quasi family's quasi-likelihood serves as a likelihood, at Pearson's dispersion."""
    if problem.model.family.has_likelihood or not estimator.method.has_likelihood:
        return estimator.fit(problem, earlier, run)
    if earlier is None or dispersion.is_given(problem):
        candidate = estimator.fit(problem, earlier, run)
    else:
        candidate = dispersion.at_pearsons(partial(estimator.fit, run=run), problem, earlier)
    return candidate.with_solution(llf=np.nan)


def _with_reml_if_it_matters(estimator: Estimator, by_ml: Candidate, run: FitRun) -> Candidate:
    """Fit again by REML, if that is left open, would move a variance, and has a maximum."""
    problem = by_ml.problem
    if not problem.may_take_reml or not by_ml.solution.converged:
        return by_ml
    # A marginal likelihood's coefficients do not belong with curves at their mode, so smooths alone always take REML.
    has_smooths_alone = estimator.method.has_likelihood and not problem.model.terms
    if not has_smooths_alone and Accuracy(by_ml).of_maximum_likelihood() <= MATTERS:
        return by_ml
    by_ml.solution.factored.release_factor()
    with suppress(Breakdown, NotPositive):
        by_reml = _fit(estimator, under(problem, reml=True), by_ml, run)
        if by_reml.solution.converged and not (_unbounded_terms(by_reml) & ~_unbounded_terms(by_ml)).any():
            return by_reml
    return by_ml


def _unbounded_terms(candidate: Candidate) -> Bools:
    """Flag the terms that ended where a variance is infinite, as REML may send a range or a field's mean there."""
    space, theta = candidate.problem.space, candidate.solution.theta
    has_no_end = np.array([np.isinf(scale.ends).any() for scale in space.scales], bool)
    is_rising = has_no_end & ~space.is_fixed & ~space.idle(theta) & (theta >= space.upper)
    terms = zip(space.structures, space.slices, strict=True)
    return np.array(
        [is_rising[in_theta].any() or structure.mean_is_unbounded(theta[in_theta]) for structure, in_theta in terms],
        bool,
    )


def _with_the_choice(candidate: Candidate, attempts: Attempts, plain: Attempt) -> Candidate:
    """Add the record of the choice. `plain` is the best attempt at the likelihood's dispersion.

    The record has each estimator's error, whether the fit was adapted from the named method's plain one, and which
    method gave the log-likelihood if another fit did.
    """
    model, estimator = candidate.solution.model, attempts.best.estimator
    steps = [EstimatorError(tried.method.name, float(error)) for tried, error in attempts.errors]
    is_quasi = estimator.method.has_likelihood and not model.family.has_likelihood
    is_adjusted_laplace = estimator is ADJUSTED_LAPLACE and model.reml and bool(model.terms)
    is_adapted = is_quasi or is_adjusted_laplace or candidate is not attempts.best.candidate
    has_other_llf = candidate is not plain.first and not plain.first.solution.model.reml
    choice = MethodChoice(steps, is_adapted, llf_by=plain.estimator.method.name if has_other_llf else None)
    # llf stays the maximum, so that the AICs of default fits can be compared.
    return candidate.with_solution(llf=plain.first.solution.llf, choice=choice)


def _reasons(attempts: Attempts) -> list[Finding]:
    """Say where the choice ended, and why."""
    best = attempts.best
    solution, title = best.candidate.solution, best.estimator.title
    if attempts.unbounded:
        return [UnboundedLikelihood(title, attempts.unbounded)]
    notes: list[Finding] = []
    others = tuple((other.title, error) for other, error in attempts.errors if other is not best.estimator)
    if others:
        notes.append(EstimatorsPassedOver(title, others, MATTERS))
    elif solution.converged and best.error <= MATTERS and not Accuracy(best.candidate).is_exact:
        notes.append(EstimatorAccurate(title, best.error))
    if solution.converged:
        notes += bias_warning(title, best.error, solution.model.family, better=None)
    if best.candidate is not best.first and solution.model.terms:
        notes.append(RemlChosen())
    return notes
