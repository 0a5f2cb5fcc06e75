"""Wood's (2013) test that a smooth is 0, as mgcv's summary gives it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.inference.curves import FittedCurve, curves
from bigglmm.system.solution import Solution

_N_NODES = 48  # along each of the two directions of `_weighted_tail`
_RANK_TOLERANCE = 1e-14  # of the largest variance
_MIN_FRACTION = 1e-6  # of a rank, below which it counts as whole


class SmoothTest(NamedTuple):
    """The test of one curve. edf: its effective degrees of freedom. df: the rank of the test."""

    smooth: str
    edf: float
    df: float
    statistic: float
    pvalue: float


def residual_df(solution: Solution) -> float:
    """Return the degrees of freedom of the dispersion's estimate, which are infinite if it is known."""
    is_estimated = solution.model.family.has_dispersion and not solution.setup.is_fixed[solution.space.n_covariance]
    return max(solution.residuals.df, 1) if is_estimated else np.inf


def _chi_square_tail(statistic: Floats | float, df: int, df_resid: float) -> Floats:
    """Return the chance that a chi-square, over a dispersion's estimate on `df_resid`, exceeds the statistic."""
    from scipy.special import chdtrc, fdtrc

    return chdtrc(df, statistic) if np.isinf(df_resid) else fdtrc(df, df_resid, statistic / df)


def _weighted_tail(statistic: float, n_unweighted: int, pair: Sequence[float], df_resid: float) -> float:
    """Return the chance that a weighted sum of squared normals, over a dispersion's estimate, exceeds the statistic.

    The sum is one chi-square of them all, times a weight that depends only on the direction of the normals. That
    direction is integrated over: the pair's angle by the midpoint rule, and the pair's share by Gauss and Jacobi's.
    `n_unweighted` of the squares have the weight 1, and two more have the weights `pair`.
    """
    from scipy.special import roots_jacobi

    angles = np.pi * (np.arange(_N_NODES) + 0.5) / (2 * _N_NODES)
    weight = (pair[0] + (pair[1] - pair[0]) * np.sin(angles) ** 2)[:, None]
    node_weights = np.ones(1)
    if n_unweighted:
        nodes, node_weights = roots_jacobi(_N_NODES, n_unweighted / 2 - 1, 0)
        weight = 1 + (weight - 1) * (nodes + 1) / 2
    tails = _chi_square_tail(statistic / weight, n_unweighted + 2, df_resid)
    return float(tails.mean(axis=0) @ node_weights / node_weights.sum())


def _fractional_rank_test(values: Floats, covariance: Floats, rank: float, df_resid: float) -> tuple[float, float]:
    """Return the statistic and the p-value that some values are 0, on their covariance's leading `rank` components."""
    variances, vectors = np.linalg.eigh(covariance)
    n_usable = int((variances > variances[-1] * _RANK_TOLERANCE).sum())
    # The values' standardised principal components, from the largest variance down.
    z = (values @ vectors)[::-1][:n_usable] / np.sqrt(variances[::-1][:n_usable])
    whole, fraction = divmod(min(max(rank, 1), n_usable), 1)
    k = int(whole)
    statistic = float(z[:k] @ z[:k])
    if k == n_usable or fraction < _MIN_FRACTION:
        return statistic, float(_chi_square_tail(statistic, k, df_resid))

    # The last whole component and the next one share the fraction of the rank.
    statistic += float(fraction * z[k] ** 2)
    cross_term = np.sqrt(2 * fraction * (1 - fraction)) * z[k - 1] * z[k]
    # These are the eigenvalues of the quadratic form in those two components.
    pair = (1 + fraction + np.array([1, -1]) * np.sqrt(1 - fraction**2)) / 2
    # The components' signs are arbitrary, so the p-values of the two statistics that they allow are averaged.
    pvalues = [_weighted_tail(statistic + sign * cross_term, k - 1, pair, df_resid) for sign in (1, -1)]
    return statistic, sum(pvalues) / 2


def _test_curve(solution: Solution, curve: FittedCurve) -> SmoothTest:
    """Test the curve's values at the rows, weighted as the fit weighs them."""
    # A root of the rows' information stands for the weighted B-splines at the rows, as it has their cross-products.
    eigenvalues, vectors = np.linalg.eigh(curve.information)
    root = (vectors * np.sqrt(eigenvalues.clip(0))).T
    covariance = root @ curve.covariance @ root.T
    statistic = pvalue = np.nan
    if np.isfinite(covariance).all() and covariance.any():
        statistic, pvalue = _fractional_rank_test(
            root @ curve.coefficients, covariance, curve.df, residual_df(solution)
        )
    return SmoothTest(curve.name, curve.edf, curve.df, statistic, pvalue)


def smooth_tests(solution: Solution) -> list[SmoothTest]:
    """Return the test of each curve."""
    return [_test_curve(solution, curve) for curve in curves(solution)]


def smooth_test_table(solution: Solution) -> dict[str, list[Any]]:
    """Return the tests as columns, which are named as the fields of `SmoothTest`."""
    tests = smooth_tests(solution)
    return {name: [getattr(test, name) for test in tests] for name in SmoothTest._fields}
