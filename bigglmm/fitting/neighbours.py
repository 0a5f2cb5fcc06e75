"""The neighbours of a large field that was given none: they double until the answer stops moving.

One evaluation of the working model under twice as many tells how far a fit would move, so none is fitted in vain.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.covariance import Approximation
from bigglmm.design.scan import Dataset
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.accuracy import MATTERS
from bigglmm.estimators.last_pass import LastPass
from bigglmm.findings import Finding
from bigglmm.findings.terms import NeighboursUnsettled
from bigglmm.fitting.choices import choose
from bigglmm.fitting.moves import largest
from bigglmm.fitting.refits import Solve, carried_to
from bigglmm.linalg.factor import NotPositive
from bigglmm.system.problem import Problem
from bigglmm.system.solution import Solution
from bigglmm.system.working import WorkingLikelihood

MOST_NEIGHBOURS = 160
MOST_LINKS = 2_500_000
"""A field's sites times its neighbours, beyond which they do not grow. Each link takes about a kilobyte."""
_STEADY = 0.025  # the change in a standard error; later doublings add about as much again
_FADING = 1.5  # each doubling moves less than the last by at least this factor, which spares the dearest look


class _Look(NamedTuple):
    """The working model at one v: its gradient, and the coefficients with their standard errors."""

    gradient: Floats
    coefficients: Floats
    errors: Floats


class Move(NamedTuple):
    """estimates: the largest move, in standard errors. errors: the largest relative change in a coefficient's."""

    estimates: float
    errors: float

    @property
    def excess(self) -> float:
        """Its size in units of the largest move that does not matter."""
        return max(self.estimates / MATTERS, self.errors / _STEADY)


def _working(problem: Problem, solution: Solution) -> WorkingLikelihood:
    x, psi = carried_to(solution, problem.model), problem.space.unit_psi(solution.theta)
    last = LastPass(x, psi, problem.passes.working(x, psi), problem.dataset.informative)
    return last.working(problem.system, problem.space)


def _look(working: WorkingLikelihood, v: Floats) -> _Look:
    point, model = working(working.space.started(v, None)), working.system.model
    covariance = model.to_user @ point.factored.joint.covariance @ model.to_user.T
    coefficients = model.to_user @ (working.coef + point.step)[model.n_sparse :]
    return _Look(point.gradient, coefficients, np.sqrt(np.abs(covariance.diagonal())))


def foreseen_move(problem: Problem, larger: Problem, solution: Solution) -> Move:
    """Return how far the solution of a problem would move under a larger one, by one Newton step.

    The coefficients move twice: with the approximation, and with the variances. The cheaper model gives the latter.
    """
    v, spread = solution.theta, np.nan_to_num(solution.uncertainty.cov_theta)
    working = _working(problem, solution)
    try:
        here, there = _look(working, v), _look(_working(larger, solution), v)
        step = spread @ (there.gradient - here.gradient)
        stepped = _look(working, v + step)
    except NotPositive:
        return Move(np.inf, np.inf)
    changes = there.coefficients + stepped.coefficients - 2 * here.coefficients
    estimates = max(largest(changes, here.errors), largest(step, np.sqrt(np.abs(spread.diagonal()))))
    return Move(estimates, largest(there.errors + stepped.errors - 2 * here.errors, here.errors))


def grow(problem: Problem, solution: Solution, pose: Callable[[Dataset], Problem], solve: Solve) -> Solution:
    """Return the fit with the fewest neighbours whose doubling would move no estimate and no standard error."""
    names = [
        term.name for term in problem.model.terms if term.approximation is not None and term.approximation.is_chosen
    ]
    move = None
    while names and solution.converged:
        fields = [term.approximation for term in solution.model.terms if term.approximation and term.name in names]
        fields = [field for field in fields if not field.is_exact]
        if not fields:
            break
        doubled = 2 * fields[0].neighbours
        if doubled > MOST_NEIGHBOURS or doubled * sum(field.size for field in fields) > MOST_LINKS:
            return replace(solution, notes=[*(_unsettled(field, move) for field in fields), *solution.notes])
        design = problem.dataset.design
        roles = choose(design.roles, {field.name: {"neighbours": doubled, "grown": True} for field in fields})
        try:
            larger = pose(replace(problem.dataset, design=replace(design, roles=roles)))
        except BigGLMMError as error:  # the answer must not depend on the machine
            raise BigGLMMError(
                f"The fit must try neighbours={doubled} for {fields[0].name}, unless you give neighbours= yourself. "
                f"{error}"
            ) from None
        move = foreseen_move(problem, larger, solution)
        if move.excess <= 1:
            break
        problem.rows.executor.progress.say(f"Fitting again with neighbours={doubled}")
        problem, solution = larger, solve(larger, solution)
        if move.excess <= _FADING:
            break
    return solution


def _unsettled(field: Approximation, move: Move | None) -> Finding:
    sizes = None if move is None else (move.estimates, move.errors)
    return NeighboursUnsettled(field.name, field.size, field.neighbours, sizes)
