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
MATCHED = 0.05
"""The two-sided tail at which a t has exactly the quantile of the mixture that it stands for."""
_SLIGHT = 0.01  # a squared coefficient of variation
_TABULATED = 4097  # quantiles, beyond which they are interpolated, as each takes microseconds


def as_freedom(reciprocal: Floats) -> Floats:
    """Returns degrees of freedom from their reciprocals. A mean square has at least 1."""
    return np.where(reciprocal * NORMAL > 1, 1 / np.clip(reciprocal, 1 / NORMAL, 1), np.inf)


@lru_cache(8)
def _log_quantiles(alpha: float) -> Floats:
    """Returns the logarithm of t's quantile, on an even grid of reciprocal degrees of freedom from 0 to 1."""
    from scipy.special import stdtrit

    return np.log(-stdtrit(1 / np.linspace(1e-12, 1, _TABULATED), alpha / 2))


def t_quantile(df: Floats | float, alpha: float) -> Floats:
    """Returns the value that |t| exceeds with probability alpha."""
    df = np.asarray(df, float)
    if (df >= NORMAL).all():
        return np.full(df.shape, -NormalDist().inv_cdf(alpha / 2))
    from scipy.special import stdtrit

    if df.size <= _TABULATED or not (df >= 1).all():
        return -stdtrit(df, alpha / 2)
    table, position = _log_quantiles(alpha), (_TABULATED - 1) / df
    below = np.minimum(position.astype(np.intp), _TABULATED - 2)
    return np.exp(table[below] + (position - below) * np.diff(table)[below])


class Student(NamedTuple):
    """Each estimate's error is `scale` times a t on `df` degrees of freedom, which are infinite for a normal."""

    scale: Floats
    df: Floats

    @classmethod
    def normal(cls, se: Floats) -> Student:
        return cls(se, np.full(np.shape(se), np.inf))

    def reach(self, alpha: float) -> Floats:
        """Returns half the width of each interval of level 1 - alpha."""
        return self.scale * t_quantile(self.df, alpha)

    def cdf(self, error: Floats) -> Floats:
        """Returns the probability of an error below the given one.

        With `estimate - threshold` that is the probability that the truth exceeds the threshold.
        """
        from scipy.special import ndtr, stdtr

        with np.errstate(all="ignore"):
            ratio = error / self.scale
        chance = ndtr(ratio) if np.isinf(self.df).all() else stdtr(self.df, ratio)
        return np.where(self.scale == 0, error > 0, chance)

    def pvalues(self, estimate: Floats) -> Floats:
        """Returns the two-sided p-value of the hypothesis that each truth is 0."""
        with np.errstate(all="ignore"):
            ratio = np.abs(estimate / self.scale)
        if np.isinf(self.df).all():  # SciPy takes longer to import than a small fit does to run
            return np.array([math.erfc(value / math.sqrt(2)) for value in ratio.tolist()])
        from scipy.special import stdtr

        return 2 * stdtr(self.df, -ratio)


def mixture_quantile(variances: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Returns the value that a mixture of centred normals exceeds in size with probability MATCHED, and the variance of
    the logarithm of its components' variances.

    `variances` has a row for each component and a column for each mixture. Where they differ only slightly, the first
    term of Cornish and Fisher's expansion is exact to four digits.
    """
    from scipy.special import erfc

    z, mean = t_quantile(np.inf, MATCHED), weights @ variances
    scatter = weights @ (variances / mean - 1) ** 2
    squares = z**2 * mean * (1 + (z**2 - 3) * scatter / 4)
    wide = np.flatnonzero(scatter > _SLIGHT)
    variances = variances[:, wide]
    logs = np.log(variances)
    scatter[wide] = weights @ (logs - weights @ logs) ** 2
    # The logarithm of the tail is convex in the squared quantile, so Newton's method rises to it from below.
    square = z**2 * variances.min(0)
    for _ in range(50):
        half = square / (2 * variances)
        root = np.sqrt(half)
        tail = weights @ erfc(root)
        slope = weights @ (root * np.exp(-half)) / np.sqrt(np.pi)
        step = np.log(tail / MATCHED) * tail / slope
        square *= 1 + step
        if not (np.abs(step) > 1e-6).any():
            break
    squares[wide] = square
    return np.sqrt(squares), scatter
