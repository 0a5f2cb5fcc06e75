"""From a problem and the name of a method to a solution."""

from __future__ import annotations

from dataclasses import replace

from numpy.linalg import LinAlgError

from bigglmm.control import Blocks
from bigglmm.design.reservoir import Reservoir
from bigglmm.estimators import auto
from bigglmm.estimators.accuracy import Accuracy, warning
from bigglmm.estimators.methods import BY_NAME, Estimator, most_accurate
from bigglmm.estimators.sizing import reserve_for
from bigglmm.linalg.factor import NotPositive
from bigglmm.system.journal import Journal
from bigglmm.system.problem import Problem
from bigglmm.system.separation import singular
from bigglmm.system.solution import Solution


def solve(problem: Problem, method: str, blocks: Blocks, journal: Journal) -> Solution:
    """Fit by the method of this name, or by the cheapest that is right if it is "auto"."""
    reserve_for(problem, method)
    try:
        if method == "auto":
            return auto.choose(problem, blocks, journal).finished(journal)
        if method in BY_NAME:
            return _by_name(BY_NAME[method], problem, blocks, journal)
        return _over_the_sites(problem, method, blocks, journal)
    except (NotPositive, LinAlgError):
        raise singular(problem.model) from None


def _by_name(estimator: Estimator, problem: Problem, blocks: Blocks, journal: Journal) -> Solution:
    """Fit by one estimator, and warn if its error matters. A fit that no one will read is not measured."""
    candidate = estimator.fit(problem, None, blocks, journal)
    if candidate.solution.converged and not journal.is_quiet:
        error = estimator.error(Accuracy(candidate))
        best = most_accurate(problem)
        better = None if best is estimator else best.name
        candidate = candidate.with_notes(warning(estimator.title, error, problem.model.family, better))
    return candidate.finished(journal)


def _over_the_sites(problem: Problem, method: str, blocks: Blocks, journal: Journal) -> Solution:
    """Fit roughly over all rows, and hand one term's sites to the method."""
    from bigglmm.estimators.sites.fit import refine

    rough = replace(problem, control=replace(problem.control, tol=1e-3, max_iter=200))
    rough = replace(rough, dataset=replace(problem.dataset, reservoir=Reservoir()))  # it needs no checks
    first = BY_NAME["pql" if problem.model.family.is_glm else "laplace"]
    return refine(problem, first.fit(rough, None, blocks, journal).finished(journal), method, journal)
