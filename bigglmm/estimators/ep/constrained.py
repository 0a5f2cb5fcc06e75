"""Expectation propagation with one combination of the coefficients fixed, as a profile likelihood needs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.estimators.ep.likelihood import SitesPass, WarmStartedPropagation
from bigglmm.linalg.dense import block_diag
from bigglmm.optimize.protocols import Quadratic
from bigglmm.passes.gram import Gram
from bigglmm.system.blocks import solve
from bigglmm.system.priors import Priors
from bigglmm.system.problem import Problem
from bigglmm.system.system import NewtonStep


class ConstrainedPropagation(WarmStartedPropagation):
    """Finds fixed points at which `contrast @ coef` has a given value, by Newton's steps under that constraint."""

    def __init__(self, problem: Problem, coef: Floats, theta: Floats, contrast: Floats) -> None:
        super().__init__(problem, coef, theta)
        self._contrast = contrast
        self._value = float(contrast @ coef)

    def _pass(self, theta: Floats, priors: Priors, coef: Floats, covariance: Floats, safe: Gram) -> SitesPass:
        """Take a pass, and correct its Newton step by the shortest change that meets the constraint."""
        free = super()._pass(theta, priors, coef, covariance, safe)
        direction = solve(free.factored.joint, self._contrast)
        gap = self._value - self._contrast @ (coef + free.newton.step)
        step = free.newton.step + direction * gap / (self._contrast @ direction)
        gram_step = free.equations.gram.times(step)
        dual = self.problem.model.effects(free.equations.score - gram_step)
        return replace(free, newton=NewtonStep(step, dual, gram_step))

    def evaluate(self, parameters: Floats, tol: float) -> Quadratic:
        """Return the likelihood at some parameters, which are the combination's value and then theta."""
        self._value = float(parameters[0])
        point = self(parameters[1:], tol)
        last, contrast = point.last, self._contrast
        # What the step leaves of the coefficients' score is the contrast times the slope in its value.
        slope = contrast @ (last.equations.score - last.newton.gram_step) / (contrast @ contrast)
        variance = contrast @ solve(last.factored.joint, contrast)
        information = block_diag(np.eye(1) / variance, point.information)
        return Quadratic(point.value, np.append(slope, point.gradient), information)
