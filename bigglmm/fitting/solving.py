"""From a problem to a finished solution: an estimator's fit, and then its errors, intervals and notes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bigglmm.control import Blocks
from bigglmm.estimators.candidate import Unfinished
from bigglmm.estimators.dispatch import fit_over_rows
from bigglmm.estimators.sizing import reserve_for
from bigglmm.estimators.start import FitRun, Start
from bigglmm.inference.finish import finish
from bigglmm.linalg.factor import NotPositive
from bigglmm.system.journal import Journal
from bigglmm.system.method import Method
from bigglmm.system.problem import Problem
from bigglmm.system.records import Moves
from bigglmm.system.separation import singular
from bigglmm.system.solution import Solution

_MAX_MOVES = 200  # that are recorded, of which those of the variance parameters come first


def finished(fit: Unfinished, journal: Journal) -> Solution:
    """Return an estimator's solution with all that is reported of it."""
    return finish(fit.problem, fit.solution, journal, fit.last, fit.is_flat)


def solve(problem: Problem, method: Method, blocks: Blocks, journal: Journal, guess: Start | None = None) -> Solution:
    """Fit a problem by a method. `guess` is where PQL starts, in place of a GLM."""
    reserve_for(problem, method)
    try:
        solution = finished(fit_over_rows(problem, method, FitRun(blocks, journal, guess)), journal)
        return solve_over_sites(problem, solution, method, journal) if method.is_over_sites else solution
    except (NotPositive, np.linalg.LinAlgError):
        raise singular(problem.model) from None


def solve_over_sites(problem: Problem, start: Solution, method: Method, journal: Journal) -> Solution:
    """Fit by a method over the sites, from a solution of the same model, and record how far the estimates moved."""
    from bigglmm.estimators.sites.fit import explaining_breakdown, fit_over_sites

    with explaining_breakdown(problem, method):
        return with_moves(start, finished(fit_over_sites(problem, start, method, journal), journal))


def with_moves(before: Solution, after: Solution) -> Solution:
    """Return the later solution with a record of how far each estimate has moved, in its new standard errors."""
    rows = [
        (f"{old['parameter']} of {old['term']}", old["estimate"], new["estimate"], new["se"])
        for old, new in zip(before.variance, after.variance, strict=True)
    ]
    rows += zip(after.names, before.params.tolist(), after.params.tolist(), after.bse.tolist(), strict=True)
    moves = [(name, old, new, _in_standard_errors(new - old, se)) for name, old, new, se in rows[:_MAX_MOVES]]
    return replace(after, moves=Moves(before.method.name, moves))


def _in_standard_errors(change: float, se: float) -> float:
    if not se > 0:
        return np.nan
    return round(change / se, 2) + 0.0  # adding 0 turns -0.0 into 0.0
