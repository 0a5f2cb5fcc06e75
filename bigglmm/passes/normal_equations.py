"""The sums of one pass, from which a Newton step is taken."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.passes.gram import Gram


@dataclass(frozen=True)
class NormalEquations:
    """The quadratic approximation to the rows' log-likelihood at some `coef`.

    score, gram: its gradient in `coef`, and the information.
    loglik: the part of the log-likelihood that depends on the predictors. previous_loglik: the same at an earlier psi.
    pearson: Pearson's statistic. total_weight: the sum of the first predictor's weights.
    """

    score: Floats
    gram: Gram
    loglik: float
    pearson: float
    total_weight: float
    previous_loglik: float

    @property
    def is_finite(self) -> bool:
        with np.errstate(all="ignore"):
            return bool(np.isfinite(self.loglik + self.total_weight + self.score.sum()))

    def along(self, step: Floats, gram_step: Floats | None = None) -> tuple[float, float, float]:
        """Return the log-likelihood, its slope and minus its curvature along a step.

        `gram_step` is the Gram matrix times the step, if that is known.
        """
        if gram_step is None:
            gram_step = self.gram.times(step)
        return self.loglik, float(self.score @ step), float(step @ gram_step)

    def moved(self, step: Floats) -> NormalEquations:
        """Return the equations at the end of a step, for a log-likelihood that is quadratic."""
        gram_step = self.gram.times(step)
        gain = float(step @ self.score - step @ gram_step / 2)
        loglik = self.loglik + gain
        pearson = self.pearson - 2 * gain
        return NormalEquations(self.score - gram_step, self.gram, loglik, pearson, self.total_weight, loglik)

    def scaled(self, factor: float) -> NormalEquations:
        """Return those of the log-likelihood times a factor, as when the dispersion is divided by it."""
        if factor == 1:
            return self
        return NormalEquations(
            score=self.score * factor,
            gram=self.gram.scaled(factor),
            loglik=factor * self.loglik,
            pearson=factor * self.pearson,
            total_weight=factor * self.total_weight,
            previous_loglik=factor * self.previous_loglik,
        )
