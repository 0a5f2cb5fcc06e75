"""One update of PQL: the variances, the shapes and the effects that one pass's working linear model asks for.

How far the variances are sought on that model depends on what a pass and a factor cost.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.control import Control
from bigglmm.design.scan import Dataset
from bigglmm.estimators.pql.shapes import ShapeScoring
from bigglmm.estimators.pql.state import Iterate, Update
from bigglmm.estimators.pql.stopping import Goal
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.newton import NewtonSettings, first_step, maximize
from bigglmm.optimize.steps import SecantPairs, propose
from bigglmm.passes.passes import Passes
from bigglmm.system.parameter_space import ParameterSpace
from bigglmm.system.search_region import SearchRegion
from bigglmm.system.system import System
from bigglmm.system.working import WorkingLikelihood, WorkingPoint

_FAR = 10.0  # standard errors; from further off, the working model is too rough to be worth a long search
_STEPS_FAR_OFF = 4
_STEPS_NEAR = 30
_FIRST_PASS_ROUNDING = 3e-3  # standard errors
_SHORT = 0.5  # of a parameter's length scale, within which the effects may follow along their tangent


class _Variances(NamedTuple):
    """The working model at the next variances, the way there in standard errors, and whether the search ended."""

    point: WorkingPoint
    distance: float
    is_settled: bool


def _starting_with(working: WorkingLikelihood, point: WorkingPoint) -> Callable[[Floats], WorkingPoint]:
    """Return the working likelihood, which need not factor again if its first call is at this point."""
    known = [point]

    def objective(theta: Floats) -> WorkingPoint:
        if known:
            first = known.pop()
            if np.array_equal(first.theta, theta):
                return first
            del first  # its factors are large
        return working(theta)

    return objective


class Updater:
    """Makes the updates of one run. It keeps what each search has learned of the curvature for the next."""

    def __init__(
        self, passes: Passes, system: System, space: ParameterSpace, control: Control, dataset: Dataset, goal: Goal
    ) -> None:
        self._system = system
        self._space = space
        self._control = control
        self._goal = goal
        self._n_rows = dataset.informative
        self._is_linear = system.model.family.is_linear
        self._secant_pairs: SecantPairs = ()
        self.shapes = ShapeScoring(passes, space, dataset.constants)
        # A cell costs about as much as ten multiplications, and an unknown as much as 500 cells.
        self._pass_cost = passes.rows.cells / (500 * passes.layout.size + system.work / 10 + 1)
        # Where factors are expensive, the effects follow a short step in the variances along their tangent.
        self.follows_tangent = system.is_expensive and control.profiled and not self._is_linear
        # One scoring step follows each pass under probes, and for a mere start if a factor costs more than the pass.
        factor_outweighs_pass = system.work > max(20 * passes.rows.cells, 3e7)
        self._is_stepwise = system.is_iterative or (goal.is_start and factor_outweighs_pass)
        self.variances_lag = self._is_stepwise or self.follows_tangent

    def _working(self, iterate: Iterate) -> WorkingLikelihood:
        if not iterate.equations.is_finite:
            raise NotPositive
        return WorkingLikelihood(
            self._system,
            self._space,
            iterate.equations,
            iterate.coef,
            self._n_rows,
            profiled=self._control.profiled,
            newton=self._control.variance_step == "newton",
        )

    def of_effects_alone(self, iterate: Iterate) -> Update:
        """Return an update that leaves the parameters as they are, and so needs no inverse."""
        working = self._working(iterate)
        point = working(iterate.theta)
        step, dual, _ = point.joint
        return Update(working, point, iterate.theta, step, dual, np.inf, False, np.zeros(len(iterate.theta)))

    def update(self, iterate: Iterate, last_distance: float) -> Update:
        """Return the update from an iterate. `last_distance` is the length of the update before it.

        Where factors are expensive and the first step in the variances is short, that one step is taken, and the
        effects follow it by their derivative in theta (their tangent) without a new factor. Otherwise the effects are
        solved for at the next variances.
        """
        working, theta = self._working(iterate), iterate.theta
        objective: Callable[[Floats], WorkingPoint] = working
        if self.follows_tangent and not self._space.idle(theta).any() and not working.region.fixed_at(theta).all():
            point = working(theta)
            target, distance = first_step(point, theta, working.region)
            if (np.abs(target - theta) <= _SHORT * self._space.length_scales(theta)).all():
                step, dual, _ = point.towards(target)
                return self._with_shapes(working, _Variances(point, distance, True), target, step, dual)
            objective = _starting_with(working, point)
            del point
        variances = self._next_variances(objective, working.region, theta, last_distance)
        step, dual, _ = variances.point.joint
        return self._with_shapes(working, variances, variances.point.theta, step, dual)

    def _with_shapes(
        self, working: WorkingLikelihood, variances: _Variances, theta: Floats, step: Floats, dual: Floats
    ) -> Update:
        """Complete an update by one step in the family's shapes."""
        point, distance = variances.point, variances.distance
        if self.shapes.are_free:
            theta, shapes_distance = self.shapes.step(working.coef, theta, point.factored.covariance())
            distance = max(distance, shapes_distance)
        information = point.scoring.diagonal().copy() if self.variances_lag else np.zeros(len(theta))
        information[self._space.shapes] = self.shapes.information.diagonal()
        distance = max(self._length(step, point), distance)
        return Update(working, point, theta, step, dual, distance, variances.is_settled, information)

    def _next_variances(
        self, objective: Callable[[Floats], WorkingPoint], region: SearchRegion, theta: Floats, last_distance: float
    ) -> _Variances:
        """Go to the working model's maximum, or one scoring step towards it."""
        if region.fixed_at(theta).all():
            return _Variances(objective(theta), 0.0, True)
        if self._is_stepwise:
            point = objective(theta)
            proposal = first_step(point, theta, region) if self.follows_tangent else propose(theta, point, region)
            after = objective(proposal.target)
            after.scoring = point.scoring  # it has hardly changed, and would cost as much as the factor
            return _Variances(after, proposal.distance, True)
        optimum = maximize(objective, theta, region, self._search_settings(last_distance))
        if self._is_linear and self._system.is_expensive:
            self._secant_pairs = optimum.secant_pairs
        change = np.where(region.fixed_at(optimum.parameters), 0, optimum.parameters - theta)
        distance = float(np.sqrt(abs(change @ optimum.point.scoring @ change)))
        return _Variances(optimum.point, max(distance, optimum.distance), optimum.converged)

    def _search_settings(self, last_distance: float) -> NewtonSettings:
        """Return how closely the working model's maximum is worth finding."""
        least_tol = self._goal.tol / 2
        if self._is_linear and not self._goal.is_crude:
            # The next pass will not move the maximum. But rounding grows with the way from the last pass, and must not
            # be chased by expensive steps.
            is_first_of_expensive = self._system.is_expensive and last_distance == np.inf
            tol = max(least_tol, _FIRST_PASS_ROUNDING) if is_first_of_expensive else least_tol
            return NewtonSettings(tol, _STEPS_NEAR, self._secant_pairs)
        # The next pass moves the maximum by a share of the last update. Where passes are expensive, none may be wasted
        # on this search's error; elsewhere that error may be as large as the move.
        passes_are_expensive = self._pass_cost > 1
        share = 1e-4 / self._pass_cost if passes_are_expensive else 0.03
        tol = max(min(last_distance, _FAR) * share, least_tol)
        is_hasty = _FAR < last_distance < np.inf and not passes_are_expensive
        return NewtonSettings(tol, _STEPS_FAR_OFF if is_hasty else _STEPS_NEAR, self._secant_pairs)

    def _length(self, step: Floats, point: WorkingPoint) -> float:
        """Return a step's length in standard errors: the largest over the coefficients, or the typical over all."""
        se = np.sqrt(point.factored.joint.covariance.diagonal())
        largest = (np.abs(step[self._system.model.n_sparse :]) / se).max(initial=0)
        typical = np.sqrt(abs(step @ point.joint.gram_step) / max(len(step), 1))
        return max(float(largest), float(typical))
