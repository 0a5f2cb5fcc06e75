"""The moment matching of expectation propagation."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.kernels.compiler import exact_kernel, inlined
from bigglmm.kernels.elementary import exp_of

_MOST_STEPS = 200  # Newton's method needs about three
_MATCHED = 1e-9  # in z


@inlined
def _tilt(logs: Floats, z: Floats, a: float, b: float, weights: Floats) -> float:
    """Fill in the tilted distribution's weights at the nodes, and return the logarithm of their total."""
    top = -np.inf
    for k in range(len(z)):
        weights[k] = logs[k] - a * z[k] + b * (z[k] * z[k] - 1) / 2
        top = max(top, weights[k])
    for k in range(len(z)):
        weights[k] = exp_of(weights[k] - top)
    total = 0.0
    for k in range(len(z)):
        total += weights[k]
    for k in range(len(z)):
        weights[k] *= 1 / total
    return top + np.log(total)


@exact_kernel
def match_moments(logs: Floats, z: Floats, a: Floats, b: Floats, weights: Floats, values: Floats) -> None:
    """Find each cell's tilted distribution by Newton's method, starting from `a` and `b`.

    `logs`, (cells, nodes), is the log-likelihood at the nodes `z` plus the logarithms of their normal weights. The
    results are `weights`, of the same shape, and `values`, the logarithm of each total. That logarithm is convex in a
    and b, and least where the moments match. A cell that cannot be matched gets NaN.
    """
    for i in range(len(logs)):
        slope, curvature = a[i], b[i]
        value = _tilt(logs[i], z, slope, curvature, weights[i])
        values[i] = np.nan
        for _ in range(_MOST_STEPS):
            m1, m2, m3, m4 = 0.0, 0.0, 0.0, 0.0
            for k in range(len(z)):
                term = weights[i, k] * z[k]
                m1 += term
                m2 += term * z[k]
                m3 += term * z[k] * z[k]
                m4 += term * z[k] * z[k] * z[k]
            gap = abs(m1) + abs(m2 - 1)
            if gap < _MATCHED:
                values[i] = value
                break
            # The covariance of z and z^2 / 2. The ridge serves where all the weight is on one or two nodes.
            ridge = 1e-3 * gap
            c11, c12, c22 = m2 - m1 * m1 + ridge, (m3 - m1 * m2) / 2, (m4 - m2 * m2) / 4 + ridge
            determinant = c11 * c22 - c12 * c12
            step_a = (c22 * m1 - c12 * (m2 - 1) / 2) / determinant
            step_b = (c12 * m1 - c11 * (m2 - 1) / 2) / determinant
            for _ in range(40):
                trial = _tilt(logs[i], z, slope + step_a, curvature + step_b, weights[i])
                if trial <= value or gap < 1e-2:  # so near, rounding would hide the gain
                    break
                step_a, step_b = step_a / 4, step_b / 4
            slope, curvature, value = slope + step_a, curvature + step_b, trial
