"""From a problem and a method to a candidate."""

from __future__ import annotations

from dataclasses import replace

from bigglmm.design.reservoir import Reservoir
from bigglmm.estimators import auto
from bigglmm.estimators.accuracy import MATTERS, Accuracy, bias_warning
from bigglmm.estimators.candidate import Candidate
from bigglmm.estimators.catalog import cheapest_for
from bigglmm.estimators.methods import ESTIMATORS, most_accurate
from bigglmm.estimators.start import FitRun
from bigglmm.system.journal import Journal
from bigglmm.system.method import Method
from bigglmm.system.problem import Problem


def fit_over_rows(problem: Problem, method: Method, run: FitRun) -> Candidate:
    """Fit by a method over all rows. For a method over the sites, return the rough fit from which that starts."""
    if method.is_automatic:
        return auto.choose(problem, run)
    if method.is_over_sites:
        return _rough_fit(problem, run)
    estimator = ESTIMATORS[method]
    candidate = estimator.fit(problem, None, run)
    if not candidate.solution.converged or run.journal.is_quiet:  # a fit that no one will read is not measured
        return candidate
    error = estimator.error(Accuracy(candidate))
    best = most_accurate(problem)
    better = None if best == method else best.name
    return candidate.with_notes(bias_warning(estimator.title, error, problem.model.family, better))


def _rough_fit(problem: Problem, run: FitRun) -> Candidate:
    """Fit roughly by the cheapest estimator, without the sample of rows that only the checks need."""
    control = replace(problem.control, tol=1e-3, max_iter=200)
    rough = replace(problem, control=control, dataset=replace(problem.dataset, reservoir=Reservoir()))
    return ESTIMATORS[cheapest_for(problem.model.family)].fit(rough, None, run)


def fit_if_accurate(problem: Problem, method: Method, journal: Journal) -> Candidate | None:
    """Fit by a named method over all rows. Return None if it does not converge, or if its error matters."""
    estimator = ESTIMATORS[method]
    candidate = estimator.fit(problem, None, FitRun("auto", journal))
    is_accurate = candidate.solution.converged and estimator.error(Accuracy(candidate)) <= MATTERS
    return candidate if is_accurate else None
