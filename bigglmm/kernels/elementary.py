"""exp and log1p as plain arithmetic, which compiled loops can vectorise. NumPy's are scalar on many machines."""

from __future__ import annotations

import math

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.kernels.compiler import exact_kernel, inlined

# log 2 in two parts, the first so short that its product with an exponent is exact.
_LN2_HIGH = 0.693147180369123816490
_LN2_LOW = 1.90821492927058770002e-10
_SHIFTER = 1.5 * 2**52  # adding it leaves the nearest whole number in the low bits
_EXPONENT_BIAS = 1023
_MANTISSA_BITS = 52
_UNDERFLOW = -708
_OVERFLOW = 709
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(16))
_ATANH_SERIES = tuple(2 / k for k in range(1, 32, 2))  # of 2 atanh(s) / s, in powers of s^2


@inlined
def _polynomial(c: tuple[float, ...], x: float) -> float:
    """Return the sum of c[k] x^k over 16 coefficients, by Estrin's scheme, whose products run side by side."""
    x2 = x * x
    x4 = x2 * x2
    low = c[1] * x + (c[2] + c[3] * x) * x2 + (c[4] + c[5] * x + (c[6] + c[7] * x) * x2) * x4
    high = c[8] + c[9] * x + (c[10] + c[11] * x) * x2 + (c[12] + c[13] * x + (c[14] + c[15] * x) * x2) * x4
    return c[0] + (low + high * (x4 * x4))


@inlined
def exp_of(x: float) -> float:
    """Return exp(x) as 2^k exp(x - k log 2). Call it only in an `exact_kernel`: reordering would undo the shift."""
    shifted = x * (1 / math.log(2)) + _SHIFTER
    k = shifted - _SHIFTER
    value = _polynomial(_EXP_SERIES, x - k * _LN2_HIGH - k * _LN2_LOW)
    exponent = np.float64(shifted).view(np.int64) + _EXPONENT_BIAS
    value *= np.int64(exponent << _MANTISSA_BITS).view(np.float64)
    value = np.inf if x > _OVERFLOW else value
    return 0.0 if x < _UNDERFLOW else value


@inlined
def log1p_of(x: float) -> float:
    """Return log(1 + x) for x from 0 to 1, as 2 atanh(x / (2 + x))."""
    s = x / (2 + x)
    return s * _polynomial(_ATANH_SERIES, s * s)


@exact_kernel
def _exp(x: Floats) -> Floats:
    out = np.empty(len(x))
    for i in range(len(x)):
        out[i] = exp_of(x[i])
    return out


@exact_kernel
def _log1p(x: Floats) -> Floats:
    out = np.empty(len(x))
    for i in range(len(x)):
        out[i] = log1p_of(x[i])
    return out


def exp(x: Floats) -> Floats:
    """Return exp(x), within 2 units in the last place from -708 to 709, and 0 or infinity beyond."""
    return _exp(x.ravel()).reshape(x.shape)


def log1p_unit(x: Floats) -> Floats:
    """Return log(1 + x) for x from 0 to 1."""
    return _log1p(x.ravel()).reshape(x.shape)
