"""Parts of the likelihoods of counts."""

from __future__ import annotations

import math

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.kernels.compiler import kernel, vector_kernel
from bigglmm.kernels.gammas import remainder

_SUMMED = 64


@kernel
def log_factorials(y: Floats, small: Floats, out: Floats) -> None:
    for i in range(len(y)):
        k = np.int64(y[i])
        out[i] = small[k] if k == y[i] and 0 <= k < len(small) else math.lgamma(y[i] + 1.0)


@vector_kernel
def poisson_working(t: Floats, w: Floats, eta: Floats, mu: Floats, score: Floats) -> tuple[float, float]:
    """Overwrites mu with the weight."""
    total, pearson = 0.0, 0.0
    for i in range(len(t)):
        expected = w[i] * mu[i]
        residual = t[i] - expected
        total += t[i] * eta[i] - expected
        pearson += residual * residual / (expected + 1e-300)
        score[i], mu[i] = residual, expected
    return total, pearson


@kernel
def negative_binomial_rising(t: Floats, w: Floats, psi: float) -> tuple[float, float]:
    """The weighted sum of sum_{j<y} log1p(j psi), and its derivative: by Euler-Maclaurin for large y."""
    head = np.zeros((_SUMMED + 1, 2))
    for j in range(_SUMMED):
        head[j + 1, 0] = head[j, 0] + math.log1p(j * psi)
        head[j + 1, 1] = head[j, 1] + j / (1 + j * psi)
    value, slope = 0.0, 0.0
    for i in range(len(t)):
        y = round(t[i] / w[i])
        value += w[i] * head[min(y, _SUMMED), 0]
        slope += w[i] * head[min(y, _SUMMED), 1]
        if y > _SUMMED:
            for n, sign in ((float(y), w[i]), (float(_SUMMED), -w[i])):
                x, r = n * psi, 1 / (1 + n * psi)
                rest = remainder(x)
                value += sign * ((n - 0.5) * math.log1p(x) - n * x * rest + psi * r / 12 - (psi * r) ** 3 / 360)
                slope += sign * (n * n * rest - n * r / 2 + r * r / 12 - psi * psi * r**4 / 120)
    return value, slope


@kernel
def negative_binomial_psi_score(t: Floats, w: Floats, mu: Floats, psi: float) -> Floats:
    out = np.empty(len(t))
    for i in range(len(t)):
        x = psi * mu[i]
        out[i] = mu[i] * (w[i] * mu[i] * (1 / (1 + x) - remainder(x)) - t[i] / (1 + x))
    return out


@kernel
def beta_binomial_cdf(y: Floats, n: Floats, mu: Floats, psi: float, out: Floats) -> None:
    """out: the log of the chance of 0, which becomes the chance of at most y."""
    for i in range(len(y)):
        log, total = out[i], 0.0
        for k in range(int(min(y[i], n[i] - 1)) + 1):
            total += math.exp(log)
            log += math.log((n[i] - k) * (mu[i] + k * psi) / ((k + 1) * (1 - mu[i] + (n[i] - k - 1) * psi)))
        out[i] = 1.0 if y[i] >= n[i] else total
