"""Leave-one-site-out prediction, and the scores of Gneiting and Raftery (2007). Lower scores are better."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.estimators.sites.mode import Normal, diagonal, times
from bigglmm.linalg.quadrature import normal_nodes

_NODES, _WEIGHTS = normal_nodes(40)
_COUNTS = 400  # at which the squares of a count's probabilities are summed


class Scores(NamedTuple):
    brier: Floats
    spherical: Floats
    logarithmic: Floats


def without_each_site(normal: Normal, second_order: bool) -> tuple[Floats, Floats]:
    """The mean and variance of each site's effect given the other sites: its own Gaussian term is taken out."""
    h = diagonal(normal.C)
    left = normal.G / normal.K if normal.G.ndim == 1 else normal.G.diagonal() / normal.K  # 1 - K h
    mean = normal.b - h / left * normal.a
    if second_order:
        mean = mean + (times(normal.C, normal.skew) - h * normal.skew) / left
    return mean, h / left


def binary_scores(successes: Floats, trials: Floats, p: Floats) -> Scores:
    """The Brier, spherical and logarithmic scores, each summed over some trials."""
    failures = trials - successes
    brier = 2 * (successes * (1 - p) ** 2 + failures * p**2)
    spherical = -(successes * p + failures * (1 - p)) / np.hypot(p, 1 - p)
    return Scores(brier, spherical, -successes * np.log(p) - failures * np.log1p(-p))


def mean_response(inverse: Callable[[Floats], Floats], eta: Floats, variance: Floats) -> Floats:
    return sum((w * inverse(eta + n * np.sqrt(variance)) for n, w in zip(_NODES, _WEIGHTS, strict=True)), 0 * variance)


def _poisson_lognormal(k: Floats, mean: Floats, variance: Floats) -> Floats:
    """log P(count = k), by quadrature about the mode."""
    from scipy.special import gammaln, logsumexp

    mode = np.maximum(mean, np.log(k + 0.5))  # Newton's steps from above never overshoot
    for _ in range(60):
        mode = mode + (k - np.exp(mode) - (mode - mean) / variance) / (np.exp(mode) + 1 / variance)
    sd = 1 / np.sqrt(np.exp(mode) + 1 / variance)
    logs = [
        k * (eta := mode + sd * node) - np.exp(eta) - (eta - mean) ** 2 / (2 * variance) + node**2 / 2
        for node in _NODES
    ]
    return logsumexp(np.array(logs).T, b=_WEIGHTS, axis=-1).T + np.log(sd / np.sqrt(variance)) - gammaln(k + 1)


def count_scores(count: Floats, mean: Floats, variance: Floats) -> Scores:
    """The same scores for a Poisson count whose log mean is normal."""
    log, squares = _poisson_lognormal(count, mean, variance), np.zeros(len(count))
    for at in np.array_split(np.arange(len(count)), -(-len(count) // 200)):
        low, high = (np.exp(mean[at] + side * np.sqrt(variance[at])) for side in (-5, 4))
        low, high = np.floor(np.maximum(low - 6 * np.sqrt(low), 0)), high + 6 * np.sqrt(high) + 10
        step = np.ceil((high - low) / _COUNTS)
        squares[at] = step * np.exp(
            2 * _poisson_lognormal(low + np.outer(np.arange(_COUNTS), step), mean[at], variance[at])
        ).sum(0)
    return Scores(1 - 2 * np.exp(log) + squares, -np.exp(log) / np.sqrt(squares), -log)
