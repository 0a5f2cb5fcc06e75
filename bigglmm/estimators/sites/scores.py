"""Leave-one-site-out prediction, and the scores of Gneiting and Raftery (2007). Lower scores are better."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.estimators.sites.mode import NormalApproximation, diagonal, times
from bigglmm.linalg.quadrature import normal_nodes

_NODES, _WEIGHTS = normal_nodes(40)
_N_COUNTS = 400  # at which the squares of a count's probabilities are summed
_SITES_AT_ONCE = 200
_NEWTON_STEPS = 60


class PredictiveScores(NamedTuple):
    brier: Floats
    spherical: Floats
    logarithmic: Floats


def without_each_site(normal: NormalApproximation, second_order: bool) -> tuple[Floats, Floats]:
    """Return the mean and the variance of each site's effect given only the other sites' data.

    They come from dividing the normal approximation by the site's Gaussian term. With `second_order`, the mean also
    allows for the skew that the other sites' rows give.
    """
    variance_given_all = diagonal(normal.C)
    others_share = diagonal(normal.G) / normal.K  # of its precision: 1 - K h, without the cancellation
    variance = variance_given_all / others_share
    mean = normal.b - variance * normal.dual
    if second_order:
        mean = mean + (times(normal.C, normal.skew) - variance_given_all * normal.skew) / others_share
    return mean, variance


def binary_scores(successes: Floats, trials: Floats, p: Floats) -> PredictiveScores:
    """Return the scores of a predicted chance p, each summed over some trials."""
    failures = trials - successes
    brier = 2 * (successes * (1 - p) ** 2 + failures * p**2)
    spherical = -(successes * p + failures * (1 - p)) / np.hypot(p, 1 - p)
    return PredictiveScores(brier, spherical, -successes * np.log(p) - failures * np.log1p(-p))


def mean_response(inverse_link: Callable[[Floats], Floats], eta: Floats, variance: Floats) -> Floats:
    """Return the mean of the inverse link over a normal predictor."""
    sd = np.sqrt(variance)
    mean = np.zeros_like(sd)
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        mean += weight * inverse_link(eta + node * sd)
    return mean


def _poisson_lognormal(count: Floats, mean: Floats, variance: Floats) -> Floats:
    """Return the log-probability of a Poisson count whose log mean is normal, by quadrature about the mode."""
    from scipy.special import gammaln, logsumexp

    mode = np.maximum(mean, np.log(count + 0.5))  # Newton's steps from above never overshoot, so they need no search
    for _ in range(_NEWTON_STEPS):
        mode = mode + (count - np.exp(mode) - (mode - mean) / variance) / (np.exp(mode) + 1 / variance)
    sd = 1 / np.sqrt(np.exp(mode) + 1 / variance)

    def log_integrand(node: float) -> Floats:
        eta = mode + sd * node
        return count * eta - np.exp(eta) - (eta - mean) ** 2 / (2 * variance) + node**2 / 2

    logs = np.array([log_integrand(node) for node in _NODES])
    return logsumexp(logs.T, b=_WEIGHTS, axis=-1).T + np.log(sd / np.sqrt(variance)) - gammaln(count + 1)


def _squared_probabilities(mean: Floats, variance: Floats) -> Floats:
    """Return the sum over all counts of their squared probabilities, for Poisson counts whose log mean is normal.

    It is taken on an even grid of counts, which reaches several standard deviations beyond the likely rates.
    """
    low_rate = np.exp(mean - 5 * np.sqrt(variance))
    high_rate = np.exp(mean + 4 * np.sqrt(variance))
    lowest = np.floor(np.maximum(low_rate - 6 * np.sqrt(low_rate), 0))
    highest = high_rate + 6 * np.sqrt(high_rate) + 10
    spacing = np.ceil((highest - lowest) / _N_COUNTS)
    counts = lowest + np.outer(np.arange(_N_COUNTS), spacing)
    return spacing * np.exp(2 * _poisson_lognormal(counts, mean, variance)).sum(0)


def count_scores(count: Floats, mean: Floats, variance: Floats) -> PredictiveScores:
    """Return the scores of Poisson counts whose log mean is predicted as normal."""
    log_probability = _poisson_lognormal(count, mean, variance)
    probability = np.exp(log_probability)
    squares = np.zeros(len(count))
    for sites in np.array_split(np.arange(len(count)), math.ceil(len(count) / _SITES_AT_ONCE)):
        squares[sites] = _squared_probabilities(mean[sites], variance[sites])
    return PredictiveScores(1 - 2 * probability + squares, -probability / np.sqrt(squares), -log_probability)
