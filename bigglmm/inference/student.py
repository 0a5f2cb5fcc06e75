"""Student's t as the distribution of some estimates' errors, and the t that stands for a mixture of normals."""

from __future__ import annotations

import math
from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats

NORMAL = 1e7
"""The degrees of freedom from which t is taken as normal."""
MATCHED_ALPHA = 0.05
"""The two-sided tail at which a t has exactly the quantile of the mixture that it stands for."""
_SLIGHT_SCATTER = 0.01  # a squared coefficient of variation
_TABLE_SIZE = 4097  # quantiles, beyond which they are interpolated, as each takes microseconds
_MAX_NEWTON_STEPS = 50


def df_from_reciprocal(reciprocal: Floats) -> Floats:
    """Return degrees of freedom from their reciprocals. A mean square has at least 1."""
    return np.where(reciprocal * NORMAL > 1, 1 / np.clip(reciprocal, 1 / NORMAL, 1), np.inf)


@lru_cache(8)
def _log_quantile_table(alpha: float) -> Floats:
    """Return the logarithm of t's quantile, on an even grid of reciprocal degrees of freedom from 0 to 1."""
    from scipy.special import stdtrit

    return np.log(-stdtrit(1 / np.linspace(1e-12, 1, _TABLE_SIZE), alpha / 2))


def t_quantile(df: Floats | float, alpha: float) -> Floats:
    """Return the value that |t| exceeds with probability alpha."""
    df = np.asarray(df, float)
    if (df >= NORMAL).all():
        return np.full(df.shape, -NormalDist().inv_cdf(alpha / 2))
    from scipy.special import stdtrit

    if df.size <= _TABLE_SIZE or not (df >= 1).all():
        return -stdtrit(df, alpha / 2)
    table = _log_quantile_table(alpha)
    # The logarithm of the quantile is interpolated linearly in 1 / df.
    position = (_TABLE_SIZE - 1) / df
    below = np.minimum(position.astype(np.intp), _TABLE_SIZE - 2)
    return np.exp(table[below] + (position - below) * np.diff(table)[below])


class Student(NamedTuple):
    """Each estimate's error is `scale` times a t on `df` degrees of freedom, which are infinite for a normal."""

    scale: Floats
    df: Floats

    @classmethod
    def normal(cls, se: Floats) -> Student:
        return cls(se, np.full(np.shape(se), np.inf))

    def half_width(self, alpha: float) -> Floats:
        """Return half the width of each interval of level 1 - alpha."""
        return self.scale * t_quantile(self.df, alpha)

    def cdf(self, error: Floats) -> Floats:
        """Return the probability of an error below the given one.

        With `estimate - threshold` that is the probability that the truth exceeds the threshold.
        """
        from scipy.special import ndtr, stdtr

        with np.errstate(all="ignore"):
            ratio = error / self.scale
        chance = ndtr(ratio) if np.isinf(self.df).all() else stdtr(self.df, ratio)
        return np.where(self.scale == 0, error > 0, chance)

    def pvalues(self, estimate: Floats) -> Floats:
        """Return the two-sided p-value of the hypothesis that each truth is 0."""
        with np.errstate(all="ignore"):
            ratio = np.abs(estimate / self.scale)
        if np.isinf(self.df).all():  # SciPy takes longer to import than a small fit does to run
            return np.array([math.erfc(value / math.sqrt(2)) for value in ratio.tolist()])
        from scipy.special import stdtr

        return 2 * stdtr(self.df, -ratio)


def mixture_quantile(variances: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the 95% half width of each of some mixtures of centred normals, and the scatter of its variances.

    `variances` is (components, mixtures). The scatter is the variance of their logarithms. Where they differ only
    slightly, the first term of Cornish and Fisher's expansion is exact to four digits.
    """
    z = t_quantile(np.inf, MATCHED_ALPHA)
    mean = weights @ variances
    scatter = weights @ (variances / mean - 1) ** 2
    squared_quantiles = z**2 * mean * (1 + (z**2 - 3) * scatter / 4)

    unlike = np.flatnonzero(scatter > _SLIGHT_SCATTER)
    log_variances = np.log(variances[:, unlike])
    scatter[unlike] = weights @ (log_variances - weights @ log_variances) ** 2
    squared_quantiles[unlike] = _squared_quantiles_by_newton(variances[:, unlike], weights)
    return np.sqrt(squared_quantiles), scatter


def _squared_quantiles_by_newton(variances: Floats, weights: Floats) -> Floats:
    """Return the square of each mixture's 95% half width.

    The logarithm of the tail is convex in that square, so Newton's method rises to it from the narrowest component's.
    """
    from scipy.special import erfc

    squared_quantiles = t_quantile(np.inf, MATCHED_ALPHA) ** 2 * variances.min(0)
    for _ in range(_MAX_NEWTON_STEPS):
        exponent = squared_quantiles / (2 * variances)
        root = np.sqrt(exponent)
        tail = weights @ erfc(root)
        slope = weights @ (root * np.exp(-exponent)) / np.sqrt(np.pi)  # minus the tail's, in the log of the square
        relative_step = np.log(tail / MATCHED_ALPHA) * tail / slope
        squared_quantiles *= 1 + relative_step
        if not (np.abs(relative_step) > 1e-6).any():
            break
    return squared_quantiles
