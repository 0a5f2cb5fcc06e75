"""The binomial log-likelihood under the logit link, without its constant.

Everything is counted from the rarer outcome, whose odds are exp(-|eta|), so that nothing cancels where the
probability is near 1.
"""

from __future__ import annotations

from bigglmm.arrays import Floats
from bigglmm.kernels.compiler import exact_kernel, vector_kernel
from bigglmm.kernels.elementary import exp_of, log1p_of

_TINY = 1e-300  # keeps a weight of 0 from giving 0 / 0
_SECOND, _THIRD, _FOURTH = range(3)


@vector_kernel
def logit_working(successes: Floats, trials: Floats, eta: Floats, odds: Floats, logs: Floats) -> tuple[float, float]:
    """Return the log-likelihood and Pearson's statistic.

    `odds` is exp(-|eta|) and is overwritten with the weights. `logs` is log1p(odds) and is overwritten with the score.
    """
    loglik = 0.0
    pearson = 0.0
    for i in range(len(successes)):
        p_common = 1.0 / (1.0 + odds[i])
        p_rare = odds[i] * p_common
        n_rare = trials[i] - successes[i] if eta[i] > 0 else successes[i]
        residual = n_rare - trials[i] * p_rare
        weight = trials[i] * p_rare * p_common
        loglik -= n_rare * abs(eta[i]) + trials[i] * logs[i]
        pearson += residual * residual / (weight + _TINY)
        odds[i] = weight
        logs[i] = -residual if eta[i] > 0 else residual
    return loglik, pearson


@vector_kernel
def logit_third_derivative(trials: Floats, eta: Floats, scale: float, odds: Floats) -> None:
    """Overwrite `odds`, which is exp(-|eta|), with `scale` times the third derivative in eta."""
    for i in range(len(trials)):
        p_common = 1.0 / (1.0 + odds[i])
        signed_scale = scale if eta[i] > 0 else -scale
        odds[i] = signed_scale * trials[i] * odds[i] * (1 - odds[i]) * p_common * p_common * p_common


@exact_kernel
def logit_series(successes: Floats, trials: Floats, eta: Floats, loglik: Floats, score: Floats, higher: Floats) -> None:
    """Fill in each cell's log-likelihood and score, and the next three derivatives if `higher` is (3, n), not empty."""
    for i in range(len(successes)):
        odds = exp_of(-abs(eta[i]))
        n_rare = trials[i] - successes[i] if eta[i] > 0 else successes[i]
        residual = n_rare - trials[i] * odds / (1.0 + odds)
        loglik[i] = -n_rare * abs(eta[i]) - trials[i] * log1p_of(odds)
        score[i] = -residual if eta[i] > 0 else residual
    for i in range(higher.shape[1]):
        odds = exp_of(-abs(eta[i]))
        p_common = 1.0 / (1.0 + odds)
        variance = odds * p_common * p_common
        n = trials[i]
        higher[_SECOND, i] = -n * variance
        higher[_FOURTH, i] = n * variance * (6 * variance - 1)
        higher[_THIRD, i] = n * variance * (1 - odds) * (p_common if eta[i] > 0 else -p_common)
