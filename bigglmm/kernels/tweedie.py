"""The Tweedie likelihood, for a power p between 1 and 2 and a dispersion phi.

The part of the density at y > 0 that is free of the mean is W / y, where W is the sum over j >= 1 of
exp(j z) / (j! Gamma(j s)). Here s = (2 - p) / (p - 1), and
z = s log(y / (phi (p - 1))) - log(phi (2 - p)).
"""

from __future__ import annotations

import math

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.kernels.compiler import inlined, kernel, vector_kernel
from bigglmm.kernels.gammas import polygammas

_TABLED = 320  # terms whose denominators are kept in a table
_LAST_TABLED_MODE = 140  # the latest largest term of a series that ends within the table
_NEGLIGIBLE = 1e-17  # of the sum so far
_STRIDES_PER_SD = 1.5  # terms of a normal curve in each standard deviation that give its sum to the last digit
_TINY = 1e-300  # keeps a weight of 0 from giving 0 / 0

# The columns of the table: those of `_log_denominator`, and the factor by which the ratio of successive terms falls.
_LOG, _FIRST, _SECOND, _FALL = range(4)
# The results of `tweedie_series`, in which PHI stands for a derivative in log(phi), and P for one in p.
VALUE, PHI, P, PHI_PHI, PHI_P, P_P = range(6)


@inlined
def _log_denominator(j: float, s: float) -> tuple[float, float, float]:
    """Return log(j! Gamma(j s)), and its first two derivatives in s."""
    digamma, trigamma, _, _ = polygammas(j * s)
    return math.lgamma(j + 1) + math.lgamma(j * s), j * digamma, j * j * trigamma


@kernel
def tweedie_series(y: Floats, phi: Floats, copies: Floats, p: float) -> Floats:
    """Return the sum of `copies` times log(W / y), with its first and second derivatives in log(phi) and p.

    W is summed outwards from its largest term, at j = mode. The derivatives of log W are the means and covariances of
    those of the terms' logarithms, with the terms as weights.
    """
    s = (2 - p) / (p - 1)
    ds = -1 / (p - 1) ** 2  # a leading d marks a derivative in p
    dds = 2 / (p - 1) ** 3
    table = np.zeros((_TABLED, 4))
    for k in range(1, _TABLED):
        table[k, _LOG], table[k, _FIRST], table[k, _SECOND] = _log_denominator(float(k), s)
    for k in range(2, _TABLED - 1):
        table[k, _FALL] = math.exp(2 * table[k, _LOG] - table[k - 1, _LOG] - table[k + 1, _LOG])

    out = np.zeros(6)
    for i in range(len(y)):
        log_y = math.log(y[i])
        log_phi = math.log(phi[i])
        g = log_y - log_phi - math.log(p - 1)
        z = s * g - math.log(2 - p) - log_phi
        dz = ds * g - s / (p - 1) + 1 / (2 - p)
        ddz = dds * g - 2 * ds / (p - 1) + s / (p - 1) ** 2 + 1 / (2 - p) ** 2

        # Find the largest term. Far out the terms are a normal curve, of which every so many give the sum.
        mode = max(np.rint(math.exp((2 - p) * log_y - log_phi) / (2 - p)), 1.0)
        is_tabled = mode <= _LAST_TABLED_MODE
        if is_tabled:
            mode_row = int(mode)
            mode_log = table[mode_row, _LOG]
            mode_first = table[mode_row, _FIRST]
            mode_second = table[mode_row, _SECOND]
            stride = 1.0
        else:
            mode_row = 1
            mode_log, mode_first, mode_second = _log_denominator(mode, s)
            stride = max(np.floor(math.sqrt(mode / (1 + s)) / _STRIDES_PER_SD), 1.0)

        # Sum the terms relative to it, upwards and then downwards. u and v are the derivatives of a relative term's
        # logarithm, in log(phi) and in p.
        total = 1.0
        sum_u = sum_v = sum_uu = sum_uv = sum_vv = 0.0
        sum_second = mode_second
        for direction in (1, -1):
            term = 1.0
            j = mode
            row = mode_row
            ratio = 0.0
            if is_tabled and mode_row + direction:
                ratio = math.exp(direction * z + mode_log - table[mode_row + direction, _LOG])
            for _ in range(_TABLED - _LAST_TABLED_MODE - 2):
                j += direction * stride
                if j < 1:
                    break
                if is_tabled:
                    row += direction
                    term *= ratio
                    ratio *= table[row, _FALL]
                    first = table[row, _FIRST]
                    second = table[row, _SECOND]
                else:
                    log, first, second = _log_denominator(j, s)
                    term = math.exp((j - mode) * z + mode_log - log)
                u = -(1 + s) * (j - mode)
                v = dz * (j - mode) - ds * (first - mode_first)
                total += term
                sum_u += term * u
                sum_v += term * v
                sum_second += term * second
                sum_uu += term * u * u
                sum_uv += term * u * v
                sum_vv += term * v * v
                if not term > _NEGLIGIBLE * total:
                    break

        mean_u = sum_u / total
        mean_v = sum_v / total
        mean_j = mode - mean_u / (1 + s)
        mean_first = mode_first + (dz * (mean_j - mode) - mean_v) / ds
        in_p_twice = (sum_vv - ds * ds * sum_second) / total - mean_v * mean_v + ddz * mean_j - dds * mean_first
        out[VALUE] += copies[i] * (mode * z - mode_log + math.log(total * stride) - log_y)
        out[PHI] -= copies[i] * (1 + s) * mean_j
        out[P] += copies[i] * (dz * mode - ds * mode_first + mean_v)
        out[PHI_PHI] += copies[i] * (sum_uu / total - mean_u * mean_u)
        out[PHI_P] += copies[i] * (sum_uv / total - mean_u * mean_v - ds * mean_j)
        out[P_P] += copies[i] * in_p_twice
    return out


@vector_kernel
def tweedie_working(total: Floats, weight: Floats, a: Floats, b: Floats, p: float, phi: float) -> tuple[float, float]:
    """Return the part of the log-likelihood that depends on the mean, and Pearson's statistic, under the log link.

    `a` is mu^(1 - p) and is overwritten with the score. `b` is mu^(2 - p) and is overwritten with the working weights.
    """
    sum_observed = 0.0
    sum_expected = 0.0
    pearson = 0.0
    for i in range(len(total)):
        observed = total[i] * a[i] * (1 / phi)
        expected = weight[i] * b[i] * (1 / phi)
        sum_observed += observed
        sum_expected += expected
        pearson += (observed - expected) ** 2 / (expected + _TINY)
        a[i] = observed - expected
        b[i] = expected
    return sum_observed / (1 - p) - sum_expected / (2 - p), pearson
