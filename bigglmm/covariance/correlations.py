"""Correlation functions R(h) of the distance h in units of the range.

With `derivative`, each returns the derivative in the logarithm of the range instead, which is -h R'(h).
"""

from __future__ import annotations

import math

import numpy as np

from bigglmm.arrays import Floats

# A correlation below exp(-_NEGLIGIBLE) is set to 0, as subnormal numbers would slow every product.
_NEGLIGIBLE = 80
_FURTHEST = 300  # the exponential is not even taken beyond this, for the same reason


def matern(nu: float, h: Floats, *, derivative: bool) -> Floats:
    """Return the Matern correlation 2^(1 - nu) h^nu K_nu(h) / Gamma(nu), which is exp(-h) at nu = 1/2."""
    if nu not in (0.5, 1.5, 2.5):
        return _matern_by_bessel(nu, h, derivative=derivative)
    decay = np.exp(-np.minimum(h, _FURTHEST))
    decay[h > _NEGLIGIBLE] = 0
    if nu == 0.5:
        return h * decay if derivative else decay
    if nu == 1.5:
        return (h * h if derivative else 1 + h) * decay
    return (h * h * (1 + h) / 3 if derivative else 1 + h + h * h / 3) * decay


def _matern_by_bessel(nu: float, h: Floats, *, derivative: bool) -> Floats:
    from scipy.special import kve

    # The derivative of h^nu K_nu(h) is -h^nu K_(nu - 1)(h).
    power = nu + 1 if derivative else nu
    order = nu - 1 if derivative else nu
    at_zero = 0.0 if derivative else 1.0
    with np.errstate(all="ignore"):
        logs = power * np.log(h) - h + np.log(kve(order, h)) + (1 - nu) * np.log(2) - math.lgamma(nu)
        # The logarithm fails only very near 0 and very far out.
        return np.where(np.isfinite(logs), np.exp(logs) * (logs > -_NEGLIGIBLE), (h < 1) * at_zero)


def spherical(h: Floats, *, derivative: bool) -> Floats:
    """Return the spherical correlation, which is 0 from h = 1 on."""
    h = np.minimum(h, 1)
    return 1.5 * h * (1 - h * h) if derivative else 1 - h * (1.5 - 0.5 * h * h)
