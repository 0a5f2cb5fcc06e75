"""The iteration of penalised quasi-likelihood (Guha and Ryan, 2006, section 2.1).

An iteration sweeps the blocks of coefficients, if the plan has several, and takes one pass for the normal equations of
the working linear model. The variance components are updated on those alone, and then the effects.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.control import Control
from bigglmm.design.scan import Dataset
from bigglmm.estimators.pql.damping import Damping
from bigglmm.estimators.pql.state import FixedPoint, Iterate, Update
from bigglmm.estimators.pql.stopping import Goal, StoppingRule
from bigglmm.estimators.pql.sweep import Sweeper
from bigglmm.estimators.pql.updates import Updater
from bigglmm.estimators.start import Start
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.line_search import step_towards_mode
from bigglmm.passes.gram import Gram
from bigglmm.passes.normal_equations import NormalEquations
from bigglmm.passes.passes import Passes
from bigglmm.system import separation
from bigglmm.system.journal import Journal
from bigglmm.system.parameter_space import ParameterSpace
from bigglmm.system.system import System

_MANY_CELLS = 2 * 10**6  # from here on a pass costs more than the rest of an iteration


@dataclass(frozen=True, eq=False)
class PQLLoop:
    """What stays the same from one iteration to the next."""

    passes: Passes
    system: System
    space: ParameterSpace
    control: Control
    dataset: Dataset
    null_gram: Gram
    """The Gram matrix of the fixed columns at a constant predictor, against which separation shows."""
    sweeper: Sweeper | None = None

    def run(self, start: Start, goal: Goal, journal: Journal, stage: str) -> FixedPoint:
        """Iterate from a start until the goal is met, recording each iteration under the name `stage`."""
        model, space = self.system.model, self.space
        updater = Updater(self.passes, self.system, space, self.control, self.dataset, goal)
        damping = Damping(space, np.arange(len(space)) if updater.variances_lag else space.shapes)
        rule = StoppingRule(goal.tol, is_expensive=self.passes.rows.cells > _MANY_CELLS or updater.follows_tangent)
        iterate = self._sweep_and_pass(start.coef, start.theta)
        update = None
        try:
            if self.system.is_expensive:  # at the start the working model says little of the variances
                update = updater.of_effects_alone(iterate)
                iterate = self._step(iterate, update, Damping(space, space.shapes)) or iterate
            for iteration in range(1, goal.max_iter + 1):
                # Maximise the working linear model in the variances, and solve it for the effects and coefficients.
                if not model.family.is_linear:
                    update = None  # its factors are large, and only a linear model can use them again
                update = updater.update(iterate, rule.distance)
                psi = space.unit_psi(iterate.theta)

                # Stop if that hardly moves them.
                is_escaping = self._is_escaping(iterate, update)
                if rule.is_met(update) and not is_escaping:
                    self._record_the_end(iterate, update, journal, stage)
                    coef = iterate.coef + update.step
                    return FixedPoint(coef, update.theta, True, update, psi, updater.shapes.information)

                # Step towards the solution. The pass at the step's end gives the next working model.
                next_iterate = self._step(iterate, update, damping)
                if next_iterate is None:
                    journal.record(stage, np.nan, update.distance)
                    break
                iterate = next_iterate
                journal.record(stage, self._criterion(iterate), update.distance, x=iterate.coef, v=iterate.theta)
                if self.sweeper is not None and iteration < goal.max_iter:
                    iterate = self._sweep_and_pass(iterate.coef, iterate.theta, iterate.dual)
        except NotPositive:
            raise separation.breakdown(model, self.null_gram, iterate.equations.gram) from None
        assert update is not None
        return FixedPoint(iterate.coef, iterate.theta, False, update, psi, updater.shapes.information)

    def _sweep_and_pass(self, coef: Floats, theta: Floats, dual: Floats | None = None) -> Iterate:
        """Sweep the blocks of coefficients, if there are several, and take the pass that gives the working model."""
        psi = self.space.unit_psi(theta)
        if self.sweeper is not None:
            coef = self.sweeper.sweep(coef, psi)
        return Iterate(coef, theta, self.passes.working(coef, psi), dual)

    def _is_escaping(self, iterate: Iterate, update: Update) -> bool:
        """Tell whether a short step hides a coefficient's way to infinity. Refuse once there is no doubt."""
        return separation.is_escaping(
            self.system.model, self.null_gram, iterate.equations.gram, iterate.coef, update.step, update.distance
        )

    def _step(self, iterate: Iterate, update: Update, damping: Damping) -> Iterate | None:
        """Go as far along an update as the working model holds. Return None if it holds nowhere."""
        if self.sweeper is not None and not self.control.accelerate:  # as in the paper, the effects move alone
            factored = update.point.factored
            step, dual, _ = factored.newton(factored.random, iterate.coef, update.point.equations.score)
            theta = update.theta
        else:
            step, theta = damping.target(iterate, update)
            dual = update.dual
        psi = self.space.unit_psi(theta)
        previous_psi = self.space.unit_psi(iterate.theta)

        def trial(share: float) -> tuple[NormalEquations, float]:
            equations = self.passes.working(iterate.coef + share * step, psi, previous_psi)
            return equations, equations.previous_loglik if equations.is_finite else np.nan

        accepted = step_towards_mode(trial, *iterate.equations.along(step))
        if accepted is None:
            return None
        equations, share = accepted
        if iterate.dual is not None:
            dual = iterate.dual + share * (dual - iterate.dual)
        return Iterate(iterate.coef + share * step, theta, equations, dual)

    def _criterion(self, iterate: Iterate) -> float:
        """Return the penalised log-likelihood, which is exact while the variances do not move."""
        assert iterate.dual is not None
        penalty = float(iterate.dual @ iterate.coef)
        return iterate.equations.loglik / self.space.dispersion(iterate.theta) - penalty / 2

    def _record_the_end(self, iterate: Iterate, update: Update, journal: Journal, stage: str) -> None:
        """Record the last update, unless it only looks like one because a coefficient's information has gone."""
        point = update.point
        covariance = point.factored.joint.covariance
        separation.refuse_if_gone(self.system.model, self.null_gram, iterate.equations.gram, covariance)
        criterion = point.equations.loglik + point.gain - point.penalty / 2
        journal.record(stage, criterion, update.distance, x=iterate.coef, v=update.theta)
