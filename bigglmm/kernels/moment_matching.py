"""The moment matching of expectation propagation.

On the nodes z of a Gauss-Hermite rule, a cell's tilted distribution has weights in proportion to
exp(logs - a z + b (z^2 - 1) / 2). `logs` is the log-likelihood there plus the logarithm of the node's normal weight.
"""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.kernels.compiler import exact_kernel, inlined
from bigglmm.kernels.elementary import exp_of

_MOST_STEPS = 200  # Newton's method needs about three
_MOST_CUTS = 40  # of one step, each to a quarter
_MATCHED = 1e-9  # in z
_NEARLY_MATCHED = 1e-2  # below this, rounding could hide the gain of a step, so it is taken untested
_RIDGE = 1e-3  # of the mismatch; it serves where all the weight is on one or two nodes


@inlined
def _tilt(logs: Floats, z: Floats, a: float, b: float, weights: Floats) -> float:
    """Fill in the tilted distribution's weights at the nodes, and return the logarithm of their total."""
    largest = -np.inf
    for k in range(len(z)):
        weights[k] = logs[k] - a * z[k] + b * (z[k] * z[k] - 1) / 2
        largest = max(largest, weights[k])
    for k in range(len(z)):
        weights[k] = exp_of(weights[k] - largest)
    total = 0.0
    for k in range(len(z)):
        total += weights[k]
    for k in range(len(z)):
        weights[k] *= 1 / total
    return largest + np.log(total)


@exact_kernel
def match_moments(logs: Floats, z: Floats, a: Floats, b: Floats, weights: Floats, log_totals: Floats) -> None:
    """Find each cell's tilted distribution of mean 0 and variance 1, by Newton's method from `a` and `b`.

    `logs` is (n_cells, n_nodes). The results are `weights`, of the same shape, and the logarithm of each total. That
    logarithm is convex in a and b, and least where the moments match. A cell that cannot be matched gets NaN.
    """
    for i in range(len(logs)):
        slope = a[i]
        curvature = b[i]
        log_total = _tilt(logs[i], z, slope, curvature, weights[i])
        log_totals[i] = np.nan
        for _ in range(_MOST_STEPS):
            m1 = m2 = m3 = m4 = 0.0  # the moments of z
            for k in range(len(z)):
                term = weights[i, k] * z[k]
                m1 += term
                m2 += term * z[k]
                m3 += term * z[k] * z[k]
                m4 += term * z[k] * z[k] * z[k]
            mismatch = abs(m1) + abs(m2 - 1)
            if mismatch < _MATCHED:
                log_totals[i] = log_total
                break

            # Newton's step solves with the covariance of z and z^2 / 2.
            ridge = _RIDGE * mismatch
            c11 = m2 - m1 * m1 + ridge
            c12 = (m3 - m1 * m2) / 2
            c22 = (m4 - m2 * m2) / 4 + ridge
            determinant = c11 * c22 - c12 * c12
            step_a = (c22 * m1 - c12 * (m2 - 1) / 2) / determinant
            step_b = (c12 * m1 - c11 * (m2 - 1) / 2) / determinant

            for _ in range(_MOST_CUTS):
                trial = _tilt(logs[i], z, slope + step_a, curvature + step_b, weights[i])
                if trial <= log_total or mismatch < _NEARLY_MATCHED:
                    break
                step_a /= 4
                step_b /= 4
            slope += step_a
            curvature += step_b
            log_total = trial
