"""exp and log1p as plain arithmetic, which compiled loops can vectorise. NumPy's are scalar on many machines."""

from __future__ import annotations

import math

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.kernels.compiler import exact_kernel, inlined

_LN2_HIGH, _LN2_LOW = 0.693147180369123816490, 1.90821492927058770002e-10
_SHIFTER = 1.5 * 2**52  # adding it leaves the nearest whole number in the low bits
_EXP = tuple(1 / math.factorial(k) for k in range(16))
_ATANH = tuple(2 / k for k in range(1, 32, 2))


@inlined
def _polynomial(c: tuple[float, ...], x: float) -> float:
    """Of 16 coefficients, by Estrin's scheme, whose products do not wait for each other."""
    x2 = x * x
    x4 = x2 * x2
    low = c[1] * x + (c[2] + c[3] * x) * x2 + (c[4] + c[5] * x + (c[6] + c[7] * x) * x2) * x4
    high = c[8] + c[9] * x + (c[10] + c[11] * x) * x2 + (c[12] + c[13] * x + (c[14] + c[15] * x) * x2) * x4
    return c[0] + (low + high * (x4 * x4))


@inlined
def exp_of(x: float) -> float:
    """Only within an `exact_kernel`, as reordering would undo the shift."""
    shifted = x * (1 / math.log(2)) + _SHIFTER
    k = shifted - _SHIFTER
    total = _polynomial(_EXP, x - k * _LN2_HIGH - k * _LN2_LOW)
    total *= np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return 0.0 if x < -708 else np.inf if x > 709 else total


@inlined
def log1p_of(x: float) -> float:
    s = x / (2 + x)
    return s * _polynomial(_ATANH, s * s)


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
    """Within 2 units in the last place from -708 to 709; 0 and infinity beyond."""
    return _exp(x.ravel()).reshape(x.shape)


def log1p_unit(x: Floats) -> Floats:
    """log(1 + x) for x from 0 to 1."""
    return _log1p(x.ravel()).reshape(x.shape)
