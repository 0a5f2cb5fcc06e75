"""Expectation propagation with one combination of the coefficients held, as a profile likelihood needs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.estimators.ep.likelihood import Propagation, Sweep
from bigglmm.linalg.dense import block_diag
from bigglmm.optimize.newton import Known
from bigglmm.passes.gram import Gram
from bigglmm.system.problem import Problem
from bigglmm.system.system import NewtonStep, Priors, solve


class Holding(Propagation):
    """Finds fixed points at which `contrast @ x` has a given value, by Newton's steps under that constraint."""

    def __init__(self, problem: Problem, x: Floats, v: Floats, contrast: Floats) -> None:
        super().__init__(problem, x, v)
        self._contrast, self._value = contrast, float(contrast @ x)

    def _sweep(self, v: Floats, priors: Priors, x: Floats, covariance: Floats, safe: Gram) -> Sweep:
        sweep = super()._sweep(v, priors, x, covariance, safe)
        direction = solve(sweep.factored.joint, self._contrast)
        gap = self._value - self._contrast @ (x + sweep.newton.step)
        step = sweep.newton.step + direction * gap / (self._contrast @ direction)
        image = sweep.moments.gram.times(step)
        return replace(sweep, newton=NewtonStep(step, self.problem.model.effects(sweep.moments.score - image), image))

    def at(self, z: Floats, tol: float) -> Known:
        """Give the likelihood at z, which is the held value and then v."""
        self._value = float(z[0])
        point = self(z[1:], tol)
        sweep, contrast = point.sweep, self._contrast
        # What the step leaves of the coefficients' score is the contrast times the slope in the held value.
        slope = contrast @ (sweep.moments.score - sweep.newton.image) / (contrast @ contrast)
        variance = contrast @ solve(sweep.factored.joint, contrast)
        return Known(point.value, np.append(slope, point.gradient), block_diag(np.eye(1) / variance, point.information))
