"""The neighbours of a large field that was given none: they double until the answer stops moving.

One evaluation of the working model under twice as many tells how far a fit would move, so none is fitted in vain.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.covariance import Approximation
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.accuracy import MATTERS
from bigglmm.estimators.last_pass import LastPass
from bigglmm.findings import Finding
from bigglmm.findings.terms import NeighboursUnsettled
from bigglmm.fitting.choices import choose
from bigglmm.fitting.moves import largest_ratio
from bigglmm.fitting.refits import MakeProblem, Solve, coef_for_model
from bigglmm.linalg.factor import NotPositive
from bigglmm.system.problem import Problem
from bigglmm.system.solution import Solution
from bigglmm.system.working import WorkingLikelihood

MAX_NEIGHBOURS = 160
MAX_LINKS = 2_500_000
"""A field's sites times its neighbours, beyond which they do not grow. Each link takes about a kilobyte."""
_SE_TOLERANCE = 0.025  # the relative change in a standard error that does not matter; later doublings add as much again
_MIN_DECAY = 1.5  # each doubling moves less than the last by this factor, which spares the most expensive evaluation


class Move(NamedTuple):
    """How far a fit moves.

    estimates: the largest move of an estimate, in standard errors.
    errors: the largest relative change in a coefficient's standard error.
    """

    estimates: float
    errors: float

    @property
    def excess(self) -> float:
        """Its size in units of the largest move that does not matter."""
        return max(self.estimates / MATTERS, self.errors / _SE_TOLERANCE)


def grow(problem: Problem, solution: Solution, make_problem: MakeProblem, solve: Solve) -> Solution:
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
        n_neighbours = 2 * fields[0].neighbours
        n_links = n_neighbours * sum(field.size for field in fields)
        if n_neighbours > MAX_NEIGHBOURS or n_links > MAX_LINKS:
            return replace(solution, notes=[*(_unsettled(field, move) for field in fields), *solution.notes])
        larger = _with_neighbours(problem, fields, n_neighbours, make_problem)
        move = foreseen_move(problem, larger, solution)
        if move.excess <= 1:
            break
        problem.rows.executor.progress.say(f"Fitting again with neighbours={n_neighbours}")
        solution = solve(larger, solution)
        problem = larger
        if move.excess <= _MIN_DECAY:
            break
    return solution


def _with_neighbours(
    problem: Problem, fields: list[Approximation], n_neighbours: int, make_problem: MakeProblem
) -> Problem:
    """Return the problem with so many neighbours in these fields.

    A lack of memory for it is refused, since the answer must not depend on the machine.
    """
    design = problem.dataset.design
    roles = choose(design.roles, {field.name: {"neighbours": n_neighbours, "grown": True} for field in fields})
    try:
        return make_problem(replace(problem.dataset, design=replace(design, roles=roles)))
    except BigGLMMError as error:
        raise BigGLMMError(
            f"The fit must try neighbours={n_neighbours} for {fields[0].name}, unless you give neighbours= yourself. "
            f"{error}"
        ) from None


def _unsettled(field: Approximation, last_move: Move | None) -> Finding:
    """Return the warning that a field's neighbours reached their limit before the answer was seen to stop moving."""
    sizes = None if last_move is None else (last_move.estimates, last_move.errors)
    return NeighboursUnsettled(field.name, field.size, field.neighbours, sizes)


class _WorkingFit(NamedTuple):
    """The working model at one theta: the gradient in theta, and the dense coefficients with their standard errors."""

    gradient: Floats
    beta: Floats
    se: Floats


def foreseen_move(problem: Problem, larger: Problem, solution: Solution) -> Move:
    """Return how far the solution of a problem would move under a larger one, by one Newton step in theta.

    The coefficients move twice: with the approximation, and with the variances. The cheaper model gives the latter.
    """
    theta = solution.theta
    cov_theta = np.nan_to_num(solution.uncertainty.cov_theta)
    working = _working_likelihood(problem, solution)
    try:
        current = _evaluate(working, theta)
        enlarged = _evaluate(_working_likelihood(larger, solution), theta)
        theta_step = cov_theta @ (enlarged.gradient - current.gradient)
        stepped = _evaluate(working, theta + theta_step)
    except NotPositive:
        return Move(np.inf, np.inf)
    # Each sum is of two changes from `current`: that of more neighbours, and that of the step in theta.
    beta_move = largest_ratio(enlarged.beta + stepped.beta - 2 * current.beta, current.se)
    theta_move = largest_ratio(theta_step, np.sqrt(np.abs(cov_theta.diagonal())))
    se_move = largest_ratio(enlarged.se + stepped.se - 2 * current.se, current.se)
    return Move(max(beta_move, theta_move), se_move)


def _working_likelihood(problem: Problem, solution: Solution) -> WorkingLikelihood:
    """Return the likelihood of a problem's working model at a solution's estimates, by one pass."""
    coef = coef_for_model(solution, problem.model)
    psi = problem.space.unit_psi(solution.theta)
    last_pass = LastPass(coef, psi, problem.passes.working(coef, psi), problem.dataset.informative)
    return last_pass.working(problem.system, problem.space)


def _evaluate(working: WorkingLikelihood, theta: Floats) -> _WorkingFit:
    """Return the working model's fit at theta, with the coefficients on the user's columns."""
    model = working.system.model
    point = working(working.space.started(theta, None))
    covariance = model.to_user @ point.factored.joint.covariance @ model.to_user.T
    beta = model.to_user @ (working.coef + point.step)[model.n_sparse :]
    return _WorkingFit(point.gradient, beta, np.sqrt(np.abs(covariance.diagonal())))
