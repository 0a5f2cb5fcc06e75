"""The binomial log-likelihood under the logit link."""

from __future__ import annotations

from bigglmm.arrays import Floats
from bigglmm.kernels.compiler import exact_kernel, vector_kernel
from bigglmm.kernels.elementary import exp_of, log1p_of


@vector_kernel
def logit_working(t: Floats, w: Floats, eta: Floats, e: Floats, log: Floats) -> tuple[float, float]:
    """e is exp(-|eta|) and log is log1p(e). They are overwritten with the weight and the score."""
    total, pearson = 0.0, 0.0
    for i in range(len(t)):
        large = 1.0 / (1.0 + e[i])
        small = e[i] * large
        # Counted from the rarer side, so that nothing cancels when the probability is near 1.
        rare = w[i] - t[i] if eta[i] > 0 else t[i]
        residual = rare - w[i] * small
        weight = w[i] * small * large
        total -= rare * abs(eta[i]) + w[i] * log[i]
        pearson += residual * residual / (weight + 1e-300)
        e[i] = weight
        log[i] = -residual if eta[i] > 0 else residual
    return total, pearson


@vector_kernel
def logit_third_derivative(w: Floats, eta: Floats, scale: float, e: Floats) -> None:
    """e is exp(-|eta|), and is overwritten."""
    for i in range(len(w)):
        large = 1.0 / (1.0 + e[i])
        e[i] = (scale if eta[i] > 0 else -scale) * w[i] * e[i] * (1 - e[i]) * large * large * large


@exact_kernel
def logit_series(t: Floats, w: Floats, eta: Floats, value: Floats, score: Floats, higher: Floats) -> None:
    """higher: for the second to fourth derivatives, or empty."""
    for i in range(len(t)):
        e = exp_of(-abs(eta[i]))
        rare = w[i] - t[i] if eta[i] > 0 else t[i]
        residual = rare - w[i] * e / (1.0 + e)
        value[i] = -rare * abs(eta[i]) - w[i] * log1p_of(e)
        score[i] = -residual if eta[i] > 0 else residual
    for i in range(higher.shape[1]):
        e = exp_of(-abs(eta[i]))
        large = 1.0 / (1.0 + e)
        v = e * large * large
        higher[0, i], higher[2, i] = -w[i] * v, w[i] * v * (6 * v - 1)
        higher[1, i] = w[i] * v * (1 - e) * (large if eta[i] > 0 else -large)
