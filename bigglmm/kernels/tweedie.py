"""The Tweedie likelihood."""

from __future__ import annotations

import math

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.kernels.compiler import inlined, kernel, vector_kernel
from bigglmm.kernels.gammas import polygammas

_TABLED, _NEAR = 320, 140  # terms that are kept in a table; and the latest peak whose series ends within it
_NEGLIGIBLE = 1e-17


@inlined
def _log_denominator(j: float, s: float) -> tuple[float, float, float]:
    """log(j! Gamma(j s)), and its two derivatives in s."""
    first, second, _, _ = polygammas(j * s)
    return math.lgamma(j + 1) + math.lgamma(j * s), j * first, j * j * second


@kernel
def tweedie_series(y: Floats, phi: Floats, copies: Floats, p: float) -> Floats:
    """The sum of the series' logarithms; its derivatives in log(phi) and p; and the three second derivatives."""
    s, ds, dds = (2 - p) / (p - 1), -1 / (p - 1) ** 2, 2 / (p - 1) ** 3
    table, out = np.zeros((_TABLED, 4)), np.zeros(6)
    for k in range(1, _TABLED):
        table[k, 0], table[k, 1], table[k, 2] = _log_denominator(float(k), s)
    for k in range(2, _TABLED - 1):  # by this the ratio of successive terms falls
        table[k, 3] = math.exp(2 * table[k, 0] - table[k - 1, 0] - table[k + 1, 0])
    for i in range(len(y)):
        log_y, log_phi = math.log(y[i]), math.log(phi[i])
        g = log_y - log_phi - math.log(p - 1)
        z, dz = s * g - math.log(2 - p) - log_phi, ds * g - s / (p - 1) + 1 / (2 - p)
        peak = max(np.rint(math.exp((2 - p) * log_y - log_phi) / (2 - p)), 1.0)
        near = peak <= _NEAR
        at = int(peak) if near else 1
        base, slope, curve = (table[at, 0], table[at, 1], table[at, 2]) if near else _log_denominator(peak, s)
        # Far out the terms are a normal curve, whose sum every so many give to the last digit.
        stride = 1.0 if near else max(np.floor(math.sqrt(peak / (1 + s)) / 1.5), 1.0)
        total, a, b, aa, ab, bb, curves = 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, curve
        for sign in (1, -1):
            term, j, k = 1.0, peak, at
            ratio = math.exp(sign * z + base - table[at + sign, 0]) if near and at + sign else 0.0
            for _ in range(_TABLED - _NEAR - 2):
                if (j := j + sign * stride) < 1:
                    break
                if near:
                    k += sign
                    term, ratio, first, second = term * ratio, ratio * table[k, 3], table[k, 1], table[k, 2]
                else:
                    log, first, second = _log_denominator(j, s)
                    term = math.exp((j - peak) * z + base - log)
                u, v = -(1 + s) * (j - peak), dz * (j - peak) - ds * (first - slope)
                total, a, b, curves = total + term, a + term * u, b + term * v, curves + term * second
                aa, ab, bb = aa + term * u * u, ab + term * u * v, bb + term * v * v
                if not term > _NEGLIGIBLE * total:
                    break
        a, b = a / total, b / total
        mean = peak - a / (1 + s)
        firsts = slope + (dz * (mean - peak) - b) / ds
        ddz = dds * g - 2 * ds / (p - 1) + s / (p - 1) ** 2 + 1 / (2 - p) ** 2
        out[0] += copies[i] * (peak * z - base + math.log(total * stride) - log_y)
        out[1] -= copies[i] * (1 + s) * mean
        out[2] += copies[i] * (dz * peak - ds * slope + b)
        out[3] += copies[i] * (aa / total - a * a)
        out[4] += copies[i] * (ab / total - a * b - ds * mean)
        out[5] += copies[i] * ((bb - ds * ds * curves) / total - b * b + ddz * mean - dds * firsts)
    return out


@vector_kernel
def tweedie_working(t: Floats, w: Floats, a: Floats, b: Floats, p: float, phi: float) -> tuple[float, float]:
    """a and b are mu^(1 - p) and mu^(2 - p). They are overwritten with the score and the weight."""
    gained, lost, pearson = 0.0, 0.0, 0.0
    for i in range(len(t)):
        own, weight = t[i] * a[i] * (1 / phi), w[i] * b[i] * (1 / phi)
        gained, lost = gained + own, lost + weight
        pearson += (own - weight) ** 2 / (weight + 1e-300)
        a[i], b[i] = own - weight, weight
    return gained / (1 - p) - lost / (2 - p), pearson
