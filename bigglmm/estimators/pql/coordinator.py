"""The coordinator of penalised quasi-likelihood (Guha and Ryan, 2006, section 2.1).

An iteration sweeps the blocks of coefficients, if the plan has several, and takes one pass for the working
model's moments. The variance components are updated on those alone, and then the effects.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.control import Control
from bigglmm.design.scan import Dataset
from bigglmm.estimators.pql.damping import Damping
from bigglmm.estimators.pql.shapes import Shapes
from bigglmm.estimators.pql.state import State, Update
from bigglmm.estimators.pql.stopping import StoppingRule
from bigglmm.estimators.pql.sweep import Sweeper
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.line_search import backtrack
from bigglmm.optimize.newton import Pairs, first_step, maximize, propose
from bigglmm.passes.gram import Gram
from bigglmm.passes.normal_equations import NormalEquations
from bigglmm.passes.passes import Passes
from bigglmm.system import separation
from bigglmm.system.journal import Journal
from bigglmm.system.parameter_space import ParameterSpace
from bigglmm.system.system import System
from bigglmm.system.working import WorkingLikelihood, WorkingPoint

_FAR = 10.0  # standard errors; from further off, the working model is too rough to be worth a long search
_START = 0.2  # standard errors: a tolerance that only gives another search its start
_BLURRED = 3e-3  # standard errors
_SHORT = 0.5  # of a parameter's room
_MANY_CELLS = 2 * 10**6  # from here on a pass costs more than the rest of an iteration
_FEW_STEPS, _MANY_STEPS = 4, 30  # of that search, far off and near


@dataclass(frozen=True)
class Reached:
    """point: the working model at the last pass, which was one short step before x. psi: of that pass."""

    x: Floats
    v: Floats
    working: WorkingLikelihood
    point: WorkingPoint
    converged: bool
    distance: float
    shape_information: Floats
    psi: Floats


class Coordinator:
    """null: the Gram of the fixed columns at a constant predictor."""

    def __init__(
        self,
        passes: Passes,
        system: System,
        space: ParameterSpace,
        control: Control,
        dataset: Dataset,
        null: Gram,
        sweeper: Sweeper | None = None,
    ) -> None:
        self.passes, self.system, self.space, self.control = passes, system, space, control
        self.nobs, self.null, self.sweeper, self.model = dataset.informative, null, sweeper, system.model
        # A cell costs about as much as ten multiplications, and an unknown as much as 500 cells.
        self._dearness = passes.rows.cells / (500 * passes.layout.size + system.work / 10 + 1)
        self._dear_passes = self._dearness > 1
        self._strides = system.is_expensive and control.profiled and not self.model.family.is_linear
        self._pairs: Pairs = ()
        self._shapes = Shapes(passes, space, dataset.constants)

    def run(self, x: Floats, v: Floats, tol: float, most: int, journal: Journal, stage: str) -> Reached:
        lagging = np.arange(len(v)) if self._is_stepwise(tol) or self._strides else self.space.shapes
        dear = self.passes.rows.cells > _MANY_CELLS or self._strides
        damping, rule, state = Damping(self.space, lagging), StoppingRule(tol, dear), self._sweep(x, v)
        try:
            update, self._pairs = None, ()
            if self.system.is_expensive:
                state, update = self._approach(state)
            for left in reversed(range(most)):
                update = update if self.model.family.is_linear else None  # its factors are large, and of no more use
                update, psi = self._update(state, rule), self.space.unit_psi(state.v)
                escaping = separation.is_escaping(
                    self.model, self.null, state.moments.gram, state.x, update.step, update.distance
                )
                if rule.is_met(update) and not escaping:
                    return self._converged(state, update, journal, stage)
                if (moved := self._step(state, update, damping)) is None:
                    journal.record(stage, np.nan, update.distance)
                    break
                state = moved
                journal.record(stage, self._criterion(state), update.distance, x=state.x, v=state.v)
                if self.sweeper is not None and left:
                    state = replace(self._sweep(state.x, state.v), dual=state.dual)
        except NotPositive:
            raise separation.breakdown(self.model, self.null, state.moments.gram) from None
        assert update is not None
        return Reached(
            state.x, state.v, update.working, update.point, False, rule.distance, self._shapes.information, psi
        )

    def _approach(self, state: State) -> tuple[State, Update]:
        """A step of x alone, which needs no inverse. At the start the working model says little of the variances."""
        point = (working := self._working(state))(state.v)
        step, dual, _ = point.joint
        update = Update(working, point, state.v, step, dual, np.inf, False, np.zeros(len(state.v)))
        return self._step(state, update, Damping(self.space, self.space.shapes)) or state, update

    def _is_stepwise(self, tol: float) -> bool:
        """Whether one scoring step follows each pass: under probes, and for a mere start if factors are as dear."""
        return self.system.is_iterative or (tol >= _START and self.system.work > max(20 * self.passes.rows.cells, 3e7))

    def _sweep(self, x: Floats, v: Floats) -> State:
        psi = self.space.unit_psi(v)
        x = x if self.sweeper is None else self.sweeper.sweep(x, psi)
        return State(x, v, self.passes.working(x, psi))

    def _working(self, state: State) -> WorkingLikelihood:
        if not state.moments.is_finite:
            raise NotPositive
        newton = self.control.variance_step == "newton"
        return WorkingLikelihood(
            self.system, self.space, state.moments, state.x, self.nobs, self.control.profiled, newton
        )

    def _stride(self, working: WorkingLikelihood, v: Floats) -> tuple[WorkingPoint, Floats, float] | None:
        """One scoring step, with its length, if it is so short that x can follow along its tangent."""
        if not self._strides or self.space.idle(v).any() or working.region.still(v).all():
            return None
        target, length = first_step(point := working(v), v, working.region)
        if (np.abs(target - v) <= _SHORT * self.space.length_scales(v)).all():
            return point, target, length
        working.known.append(point)
        return None

    def _update(self, state: State, rule: StoppingRule) -> Update:
        if (stride := self._stride(working := self._working(state), state.v)) is not None:
            (point, v, moved), settled = stride, True
            step, dual, _ = point.towards(v)
        else:
            point, moved, settled = self._variances(working, state.v, rule)
            v, (step, dual, _) = point.v, point.joint
        if self._shapes.are_free:
            v, gap = self._shapes.step(state.x, v, point.factored.covariance())
            moved = max(moved, gap)
        lags = self._is_stepwise(rule.tol) or self._strides
        information = point.scoring.diagonal().copy() if lags else np.zeros(len(v))
        information[self.space.shapes] = self._shapes.information.diagonal()
        return Update(working, point, v, step, dual, max(self._length(step, point), moved), settled, information)

    def _variances(self, working: WorkingLikelihood, v: Floats, rule: StoppingRule) -> tuple[WorkingPoint, float, bool]:
        """The working model's maximum; the way to it in standard errors; and whether the search ended."""
        region = working.region
        if region.still(v).all():
            return working(v), 0.0, True
        if self._is_stepwise(rule.tol):
            point = working(v)
            target, length = first_step(point, v, region) if self._strides else propose(v, point, region, [])
            (after := working(target)).scoring = point.scoring
            return after, length, True
        # The next pass moves the maximum by a share of the last update. Where passes are dear, none may be wasted
        # on this search's own error; elsewhere that error may be as large as the move.
        near = max(min(rule.distance, _FAR) * (1e-4 / self._dearness if self._dear_passes else 0.03), rule.tol / 2)
        hasty = _FAR < rule.distance < np.inf and not self._dear_passes
        if self.model.family.is_linear and rule.tol < 1:  # the next pass will not move it
            # But rounding grows with the way from the last one, and must not be chased by dear steps.
            near, hasty = max(rule.tol / 2, _BLURRED * (self.system.is_expensive and rule.distance == np.inf)), False
        optimum = maximize(working, v, region, near, _FEW_STEPS if hasty else _MANY_STEPS, pairs=self._pairs)
        self._pairs = optimum.pairs if self.model.family.is_linear and self.system.is_expensive else ()
        change = np.where(region.still(optimum.v), 0, optimum.v - v)
        moved = float(np.sqrt(abs(change @ optimum.point.scoring @ change)))
        return optimum.point, max(moved, optimum.distance), optimum.converged

    def _length(self, step: Floats, point: WorkingPoint) -> float:
        """In standard errors: the largest over the coefficients, or the typical one over all of x."""
        own = np.abs(step[self.model.n_sparse :]) / np.sqrt(point.factored.joint.covariance.diagonal())
        typical = np.sqrt(abs(step @ point.joint.image) / max(len(step), 1))
        return max(float(own.max(initial=0)), float(typical))

    def _step(self, state: State, update: Update, damping: Damping) -> State | None:
        """As far towards the target as the working model holds; None if it holds nowhere."""
        factored, dual = update.point.factored, update.dual
        if self.sweeper is not None and not self.control.accelerate:  # as in the paper, the effects move alone
            v, (step, dual, _) = update.v, factored.newton(factored.random, state.x, update.point.equations.score)
        else:
            step, v = damping.target(state, update)

        def trial(share: float) -> tuple[NormalEquations, float]:
            moments = self.passes.working(state.x + share * step, self.space.unit_psi(v), self.space.unit_psi(state.v))
            return moments, moments.previous_loglik if moments.is_finite else np.nan

        if (taken := backtrack(trial, *state.moments.along(step))) is None:
            return None
        moments, share = taken
        dual = dual if state.dual is None else state.dual + share * (dual - state.dual)
        return State(state.x + share * step, v, moments, dual)

    def _criterion(self, state: State) -> float:
        """The penalised kernel: exact while the variances stand still."""
        assert state.dual is not None
        return state.moments.loglik / self.space.dispersion(state.v) - float(state.dual @ state.x) / 2

    def _converged(self, state: State, update: Update, journal: Journal, stage: str) -> Reached:
        point = update.point
        separation.refuse_if_gone(self.model, self.null, state.moments.gram, point.factored.joint.covariance)
        journal.record(
            stage, point.equations.loglik + point.gain - point.penalty / 2, update.distance, x=state.x, v=update.v
        )
        x, psi = state.x + update.step, self.space.unit_psi(state.v)
        return Reached(x, update.v, update.working, point, True, update.distance, self._shapes.information, psi)
