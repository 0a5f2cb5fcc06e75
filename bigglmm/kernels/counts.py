"""Parts of the Poisson, negative binomial and beta-binomial likelihoods.

A cell has a `total` count and a `weight`, which is its exposure or its number of equal rows.
"""

from __future__ import annotations

import math

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.kernels.compiler import kernel, vector_kernel
from bigglmm.kernels.gammas import remainder

_TINY = 1e-300  # keeps a mean of 0 from giving 0 / 0
_SUMMED = 64  # terms of a rising sum that are added one by one
_VALUE, _SLOPE = range(2)


@kernel
def log_factorials(y: Floats, table: Floats, out: Floats) -> None:
    """Fill `out` with log Gamma(y + 1). `table` holds it for the first whole numbers."""
    for i in range(len(y)):
        k = np.int64(y[i])
        out[i] = table[k] if k == y[i] and 0 <= k < len(table) else math.lgamma(y[i] + 1.0)


@vector_kernel
def poisson_working(total: Floats, weight: Floats, eta: Floats, mu: Floats, score: Floats) -> tuple[float, float]:
    """Return the log-likelihood under the log link, without its constant, and Pearson's statistic.

    It fills `score`, and overwrites mu, which is exp(eta), with the working weights.
    """
    loglik = 0.0
    pearson = 0.0
    for i in range(len(total)):
        expected = weight[i] * mu[i]
        residual = total[i] - expected
        loglik += total[i] * eta[i] - expected
        pearson += residual * residual / (expected + _TINY)
        score[i] = residual
        mu[i] = expected
    return loglik, pearson


@kernel
def negative_binomial_rising(total: Floats, weight: Floats, psi: float) -> tuple[float, float]:
    """Return the weighted sum over the cells of sum_{j<y} log1p(j psi), and its derivative in psi.

    y is a cell's total over its weight, and psi is the reciprocal of the size.
    """
    partial_sums = np.zeros((_SUMMED + 1, 2))
    for j in range(_SUMMED):
        partial_sums[j + 1, _VALUE] = partial_sums[j, _VALUE] + math.log1p(j * psi)
        partial_sums[j + 1, _SLOPE] = partial_sums[j, _SLOPE] + j / (1 + j * psi)
    value = 0.0
    slope = 0.0
    for i in range(len(total)):
        y = round(total[i] / weight[i])
        value += weight[i] * partial_sums[min(y, _SUMMED), _VALUE]
        slope += weight[i] * partial_sums[min(y, _SUMMED), _SLOPE]
        if y > _SUMMED:
            # The further terms are the difference of Euler and Maclaurin's formula between their two ends.
            for n, factor in ((float(y), weight[i]), (float(_SUMMED), -weight[i])):
                x = n * psi
                r = 1 / (1 + n * psi)
                rest = remainder(x)
                value += factor * ((n - 0.5) * math.log1p(x) - n * x * rest + psi * r / 12 - (psi * r) ** 3 / 360)
                slope += factor * (n * n * rest - n * r / 2 + r * r / 12 - psi * psi * r**4 / 120)
    return value, slope


@kernel
def negative_binomial_psi_score(total: Floats, weight: Floats, mu: Floats, psi: float) -> Floats:
    """Return each cell's derivative in psi of -(total + weight / psi) log1p(psi mu). It stays exact at psi = 0."""
    out = np.empty(len(total))
    for i in range(len(total)):
        x = psi * mu[i]
        out[i] = mu[i] * (weight[i] * mu[i] * (1 / (1 + x) - remainder(x)) - total[i] / (1 + x))
    return out


@kernel
def beta_binomial_cdf(y: Floats, n: Floats, mu: Floats, psi: float, out: Floats) -> None:
    """Overwrite `out`, the logarithm of the chance of no success in n trials, with the chance of at most y.

    mu is the mean share of successes, and psi is the reciprocal of the precision.
    """
    for i in range(len(y)):
        log_chance = out[i]
        cumulative = 0.0
        for k in range(int(min(y[i], n[i] - 1)) + 1):
            cumulative += math.exp(log_chance)
            ratio = (n[i] - k) * (mu[i] + k * psi) / ((k + 1) * (1 - mu[i] + (n[i] - k - 1) * psi))
            log_chance += math.log(ratio)
        out[i] = 1.0 if y[i] >= n[i] else cumulative
