"""From a problem and a method to its estimates."""

from __future__ import annotations

from dataclasses import replace

from bigglmm.arrays import Floats
from bigglmm.control import Blocks
from bigglmm.design.reservoir import Reservoir
from bigglmm.estimators import auto
from bigglmm.estimators.accuracy import MATTERS, Accuracy, warning
from bigglmm.estimators.candidate import Candidate
from bigglmm.estimators.catalog import cheapest_for
from bigglmm.estimators.methods import BY_NAME, most_accurate
from bigglmm.system.journal import Journal
from bigglmm.system.method import Method
from bigglmm.system.problem import Problem


def fit_over_rows(
    problem: Problem, method: Method, blocks: Blocks, journal: Journal, guess: tuple[Floats, Floats] | None
) -> Candidate:
    """Fit by a method over all rows. For a method over the sites, give the rough fit from which it starts."""
    if guess is not None:
        journal.saved.setdefault("pql", {"x": guess[0], "v": guess[1]})
    if method.is_automatic:
        return auto.choose(problem, blocks, journal)
    if method.is_over_sites:
        rough = replace(problem, control=replace(problem.control, tol=1e-3, max_iter=200))
        rough = replace(rough, dataset=replace(problem.dataset, reservoir=Reservoir()))  # it needs no checks
        return BY_NAME[cheapest_for(problem.model.family).name].fit(rough, None, blocks, journal)
    estimator = BY_NAME[method.name]
    candidate = estimator.fit(problem, None, blocks, journal)
    if candidate.solution.converged and not journal.is_quiet:
        error = estimator.error(Accuracy(candidate))
        best = most_accurate(problem)
        better = None if best is estimator else best.name
        candidate = candidate.with_notes(warning(estimator.title, error, problem.model.family, better))
    return candidate


def fit_if_accurate(problem: Problem, method: Method, journal: Journal) -> Candidate | None:
    """Fit by a named method over all rows. Return None if it does not converge, or if its error matters."""
    estimator = BY_NAME[method.name]
    candidate = estimator.fit(problem, None, "auto", journal)
    is_accurate = candidate.solution.converged and estimator.error(Accuracy(candidate)) <= MATTERS
    return candidate if is_accurate else None
