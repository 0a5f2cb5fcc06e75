"""The t of some effects, bent to the skewness and kurtosis that they have given the data (Cornish and Fisher, 1937)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.inference.student import Student, t_quantile
from bigglmm.system.solution import Solution

_FURTHEST = 3.0  # quantile of t, beyond which the expansion fails, and so its correction grows no more
_NEWTON_STEPS = 6
_MIN_SLOPE = 0.5  # that a step of Newton's method trusts


class SkewedT(NamedTuple):
    """The distribution of each truth less its estimate. Its quantiles are `scale` times those of t, each corrected.

    skewness, kurtosis: its standardised third and fourth cumulants, which are 0 for the plain t.
    """

    student: Student
    skewness: Floats | float = 0.0
    kurtosis: Floats | float = 0.0

    def limits(self, estimate: Floats, alpha: float) -> tuple[Floats, Floats]:
        """Return the lower and the upper limits that each leave a chance of alpha / 2 beyond them."""
        t = t_quantile(self.student.df, alpha)
        lower = estimate + self.student.scale * (-t + self._correction(-t))
        upper = estimate + self.student.scale * (t + self._correction(t))
        return lower, upper

    def chance_above(self, estimate: Floats, threshold: float) -> Floats:
        """Return the chance that each truth exceeds the threshold."""
        if not (np.any(self.skewness) or np.any(self.kurtosis)):
            return self.student.cdf(estimate - threshold)
        scale = self.student.scale
        standardised = np.divide(threshold - estimate, scale, out=np.zeros(len(scale)), where=scale > 0)
        # Newton's method finds the quantile of t whose corrected value is the threshold.
        t = standardised
        for _ in range(_NEWTON_STEPS):
            slope = np.maximum(1 + self._correction_slope(t), _MIN_SLOPE)
            t = t - (t + self._correction(t) - standardised) / slope
        return self.student.cdf(estimate - threshold + scale * self._correction(t))

    def _correction(self, t: Floats) -> Floats:
        """Return what the expansion adds to some quantiles of t."""
        t = np.clip(t, -_FURTHEST, _FURTHEST)
        first_order = self.skewness * (t**2 - 1) / 6
        return first_order + self.kurtosis * (t**3 - 3 * t) / 24 - self.skewness**2 * (2 * t**3 - 5 * t) / 36

    def _correction_slope(self, t: Floats) -> Floats:
        """Return the derivative of `_correction` in t."""
        is_within = np.abs(t) < _FURTHEST
        t = np.clip(t, -_FURTHEST, _FURTHEST)
        slope = self.skewness * t / 3 + self.kurtosis * (t**2 - 1) / 8 - self.skewness**2 * (6 * t**2 - 5) / 36
        return np.where(is_within, slope, 0)


def with_skew(solution: Solution, k: int, student: Student) -> SkewedT:
    """Return the distribution of the effects of term k, given their t. It is skewed if the estimator found how."""
    conditional = solution.conditional
    if conditional is None or conditional.term != k or conditional.cumulants is None:
        return SkewedT(student)
    # The coefficients and the variances add errors of their own, which are taken as symmetric.
    scale = np.where(student.scale > 0, student.scale, np.inf)
    share = np.minimum(np.sqrt(conditional.covariance) / scale, 1)
    skewness, kurtosis = conditional.cumulants
    return SkewedT(student, skewness * share**3, kurtosis * share**4)
