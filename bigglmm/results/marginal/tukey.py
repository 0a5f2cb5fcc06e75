"""The distribution of the largest of the t statistics of all pairs among k means, which Tukey's adjustment uses.

That statistic is the studentized range over the root of 2. SciPy's `studentized_range` takes up to a second for one
quantile, and here each of thousands of pairs may have its own degrees of freedom.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import log_ndtr, logsumexp

from bigglmm.arrays import Floats
from bigglmm.inference.student import t_quantile

_LARGEST_Z = 30.0  # in the table of the normal tail, where that is 1e-195
_TABLE_SIZE = 601
_NORMAL_NODES = np.linspace(-9, 33, 421)  # for the largest mean, which lies near half the range
_N_SCALE_NODES = 301
_BLOCK_PAIRS = 2**10
_KNOWN_DF = 1e10  # stands for infinitely many
_MAX_QUANTILES = 65  # that are solved for, beyond which they are interpolated


@lru_cache(8)
def _log_normal_tail_table(n_means: int) -> CubicSpline:
    """Return a spline in z of the log of the chance that the statistic exceeds z, if the standard errors are known."""
    z = np.linspace(0, _LARGEST_Z, _TABLE_SIZE)[1:]
    largest = _NORMAL_NODES
    log_density = (n_means - 1) * log_ndtr(largest) - largest**2 / 2
    # Given the largest mean, each of the others lies further than the range below it with this chance.
    is_far = np.exp(log_ndtr(largest - np.sqrt(2) * z[:, None]) - log_ndtr(largest))
    with np.errstate(divide="ignore"):
        any_is_far = -np.expm1((n_means - 1) * np.log1p(-is_far))
    log_tail = logsumexp(log_density, b=any_is_far, axis=1) - logsumexp(log_density)
    return CubicSpline(np.append(0, z), np.append(0, log_tail))


def _log_normal_tail(z: Floats, n_means: int) -> Floats:
    """Return the log of the chance that the statistic exceeds each z, if the standard errors are known.

    It is read from a table, beyond whose end the tail falls as a single pair's does.
    """
    within = np.minimum(z, _LARGEST_Z)
    return _log_normal_tail_table(n_means)(within) - (z**2 - within**2) / 2


def _log_tail(t: Floats, n_means: int, df: Floats) -> Floats:
    """Return the log of the chance that the statistic exceeds t, by a trapezoid rule in the error's log scale.

    The scale is the estimated standard error over the true one. Its square is a chi-square divided by its `df`.
    """
    log_tail = np.empty(len(t))
    for first in range(0, len(t), _BLOCK_PAIRS):
        block = slice(first, first + _BLOCK_PAIRS)
        nu = np.minimum(df[block], _KNOWN_DF)
        # The scale's density falls by exp(-32) within these distances, and a large t moves the integrand downwards.
        above = np.log1p(8 / np.sqrt(2 * nu))
        below = 8 / np.sqrt(2 * nu) + 24 / nu
        shift = np.log1p(t[block] ** 2 / nu) / 2
        log_scale = np.linspace(-below - shift, above, _N_SCALE_NODES)
        log_density = nu * (log_scale - np.expm1(2 * log_scale) / 2)
        given_scale = _log_normal_tail(t[block] * np.exp(log_scale), n_means)
        log_tail[block] = logsumexp(log_density + given_scale, axis=0) - logsumexp(log_density, axis=0)
    return np.minimum(log_tail, 0)


def tukey_pvalues(t: Floats, n_means: int, df: Floats) -> Floats:
    """Return the adjusted p-value of each pair's t statistic, which is NaN where that is not finite."""
    pvalues = np.full(len(t), np.nan)
    is_finite = np.isfinite(t)
    pvalues[is_finite] = np.exp(_log_tail(np.abs(t[is_finite]), n_means, df[is_finite]))
    return pvalues


def _quantile(alpha: float, n_means: int, df: float) -> float:
    """Return the value that the statistic exceeds with probability alpha.

    It lies between the quantile of a single pair and Bonferroni's, which are widened twofold to bracket the search.
    """

    def excess(t: float) -> float:
        return float(_log_tail(np.array([t]), n_means, np.array([df]))[0] - np.log(alpha))

    n_pairs = n_means * (n_means - 1) / 2
    return float(brentq(excess, t_quantile(df, alpha) / 2, 2 * t_quantile(df, alpha / n_pairs)))


def tukey_quantiles(alpha: float, n_means: int, df: Floats) -> Floats:
    """Return, for each of some degrees of freedom, the value that the statistic exceeds with probability alpha."""
    reciprocals, position = np.unique(1 / np.minimum(df, _KNOWN_DF), return_inverse=True)
    if len(reciprocals) <= _MAX_QUANTILES:
        return np.array([_quantile(alpha, n_means, 1 / reciprocal) for reciprocal in reciprocals])[position]
    # The logarithm of the quantile is nearly a straight line in 1 / df.
    nodes = np.linspace(0, reciprocals[-1], _MAX_QUANTILES).clip(1 / _KNOWN_DF)
    log_quantiles = np.log([_quantile(alpha, n_means, 1 / node) for node in nodes])
    return np.exp(CubicSpline(nodes, log_quantiles)(reciprocals))[position]
