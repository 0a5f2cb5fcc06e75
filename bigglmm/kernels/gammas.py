"""The gamma function's relatives, compiled, for families whose shapes move with eta."""

from __future__ import annotations

import math

import numpy as np

from bigglmm.arrays import Floats, Series
from bigglmm.kernels.compiler import kernel

_FAR = 16  # from here on, the asymptotic series below leave less than 1e-12
_BERNOULLI = (1 / 12, -1 / 720, 1 / 30240, -1 / 1209600)  # B_2k / (2k)!


@kernel
def remainder(x: float) -> float:
    """(x - log1p(x)) / x^2."""
    if x < 1e-3:
        return 0.5 - x * (1 / 3 - x * (0.25 - x * (0.2 - x / 6)))
    return (x - math.log1p(x)) / (x * x)


@kernel
def polygammas(x: float) -> tuple[float, float, float, float]:
    """The first four derivatives of log Gamma, for x >= 0."""
    a = b = c = d = 0.0
    for _ in range(_FAR):
        if x >= _FAR:
            break
        r = 1 / x
        a, b, c, d, x = a - r, b + r * r, c - 2 * r**3, d + 6 * r**4, x + 1
    r = 1 / x
    s = r * r
    a += math.log(x) - r / 2 - s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132))))
    b += r + s / 2 + r * s * (1 / 6 - s * (1 / 30 - s * (1 / 42 - s * (1 / 30 - s * 5 / 66))))
    c -= s + r * s + s * s * (1 / 2 - s * (1 / 6 - s * (1 / 6 - s * (3 / 10 - s * 5 / 6))))
    d += r * s * (2 + 3 * r + s * (2 - s * (1 - s * (4 / 3 - s * (3 - s * 10)))))
    return a, b, c, d


@kernel
def _log_gamma(x: Floats, out: Floats) -> None:
    for i in range(len(x)):
        out[0, i] = math.lgamma(x[i]) if x[i] != 0 else np.inf
        if len(out) > 1:
            out[1, i], out[2, i], out[3, i], out[4, i] = polygammas(x[i])


def log_gamma(x: Floats, order: int) -> Series:
    _log_gamma(x.ravel(), out := np.empty((5 if order else 1, x.size)))
    return list(out.reshape(len(out), *x.shape)[: order + 1])


@kernel
def _corrections(x: float, step: float, i: float, n: int) -> tuple[float, float]:
    """Euler and Maclaurin's terms at one end, for the sums over i of x^-n and of i x^-n, where x grows by `step`."""
    even = x**-n
    plain, weighted = -even / 2, -i * even / 2
    for k in range(len(_BERNOULLI)):
        odd = -even * (n + 2 * k) * step / x
        plain += _BERNOULLI[k] * odd
        weighted += _BERNOULLI[k] * (i * odd + (2 * k + 1) * even)
        even = -odd * (n + 2 * k + 1) * step / x
    return plain, weighted


@kernel
def _add_rest(x: float, step: float, y: float, out: Floats) -> None:
    """The terms from _FAR on, by integrals in forms that do not cancel as the step goes to 0."""
    m, first, last = y - _FAR, x + _FAR * step, x + y * step
    r, q, e, f = m * step / first, first / last, step / first, step / last
    rest = remainder(r)
    out[0] += m * (math.log(last) - r * rest) - math.log1p(r) / 2
    out[0] += (f - e) / 12 - (f**3 - e**3) / 360 + (f**5 - e**5) / 1260 - (f**7 - e**7) / 1680
    plain = math.log1p(r) / r, q, q * q * (1 + r / 2), q**3 * (1 + r + r * r / 3)
    weighted = rest, q - rest, q * q / 2
    for n in range(1, 5):
        low, high = _corrections(first, step, 0.0, n), _corrections(last, step, m, n)
        own = m * plain[n - 1] / first**n + high[0] - low[0]
        out[n] += own
        if n < 4:
            out[4 + n] += _FAR * own + m * m * weighted[n - 1] / first**n + high[1] - low[1]


@kernel
def _rising(x: Floats, step: float, y: Floats, out: Floats) -> None:
    """Sums over j < y, with f = x + j step: of log f; of f^-n for n = 1 to 4; and of j f^-n for n = 1 to 3."""
    sums = np.zeros(8)
    for i in range(len(x)):
        sums[:] = 0
        count, product, scale = int(min(y[i], _FAR)), 1.0, 1 / (x[i] + step)
        for j in range(count):
            r = 1 / (x[i] + j * step)
            product *= (x[i] + j * step) * scale
            sums[1], sums[2], sums[3], sums[4] = sums[1] + r, sums[2] + r * r, sums[3] + r**3, sums[4] + r**4
            sums[5], sums[6], sums[7] = sums[5] + j * r, sums[6] + j * r * r, sums[7] + j * r**3
        if count:
            sums[0] = math.log(product) - count * math.log(scale)
        if y[i] > _FAR:
            _add_rest(x[i], step, y[i], sums)
        for k in range(8):
            out[k, i] = sums[k]


def log_rising(x: Floats, step: float, y: Floats) -> tuple[Series, Series]:
    """The sum over j < y of log(x + j step) with four derivatives in x; and those of the first three in the step.

    This is log Gamma(x / step + y) - log Gamma(x / step) + y log(step), but stays exact as the step goes to 0.
    """
    shape = np.broadcast_shapes(x.shape, y.shape)
    x, y = (np.require(own if own.shape == shape else np.broadcast_to(own, shape), None, ("C", "W")) for own in (x, y))
    _rising(x.ravel(), float(step), y.ravel(), out := np.empty((8, x.size)))
    out *= np.array([1, 1, -1, 2, -6, 1, -1, 2])[:, None]
    series = list(out.reshape(8, *shape))
    return series[:5], series[5:]
