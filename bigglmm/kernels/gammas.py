"""The gamma function's relatives, compiled, for families whose shapes move with eta."""

from __future__ import annotations

import math

import numpy as np

from bigglmm.arrays import Floats, Series
from bigglmm.kernels.compiler import kernel

_ASYMPTOTIC = 16  # from here on, the asymptotic series below leave less than 1e-12
_BERNOULLI = (1 / 12, -1 / 720, 1 / 30240, -1 / 1209600)  # B_2k / (2k)!
_CANCELLING = 1e-3  # below this, x - log1p(x) loses more digits than its series leaves out

# The sums over j < y that `_rising_sums` makes, with f = x + j step. That of log f is at _LOGS, that of f^-n at n for
# n = 1 to 4, and that of j f^-n at _WEIGHTED + n for n = 1 to 3.
_LOGS = 0
_WEIGHTED = 4
_N_SUMS = 8


@kernel
def remainder(x: float) -> float:
    """Return (x - log1p(x)) / x^2, which is 1/2 at 0."""
    if x < _CANCELLING:
        return 0.5 - x * (1 / 3 - x * (0.25 - x * (0.2 - x / 6)))
    return (x - math.log1p(x)) / (x * x)


@kernel
def polygammas(x: float) -> tuple[float, float, float, float]:
    """Return the first four derivatives of log Gamma at x >= 0."""
    first = second = third = fourth = 0.0
    # Gamma(x + 1) = x Gamma(x) takes x to where the asymptotic series hold.
    for _ in range(_ASYMPTOTIC):
        if x >= _ASYMPTOTIC:
            break
        r = 1 / x
        first -= r
        second += r * r
        third -= 2 * r**3
        fourth += 6 * r**4
        x += 1
    r = 1 / x
    s = r * r
    first += math.log(x) - r / 2 - s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132))))
    second += r + s / 2 + r * s * (1 / 6 - s * (1 / 30 - s * (1 / 42 - s * (1 / 30 - s * 5 / 66))))
    third -= s + r * s + s * s * (1 / 2 - s * (1 / 6 - s * (1 / 6 - s * (3 / 10 - s * 5 / 6))))
    fourth += r * s * (2 + 3 * r + s * (2 - s * (1 - s * (4 / 3 - s * (3 - s * 10)))))
    return first, second, third, fourth


@kernel
def _log_gamma(x: Floats, out: Floats) -> None:
    """Fill row k of `out` with the k-th derivative of log Gamma. It has one row, or five."""
    for i in range(len(x)):
        out[0, i] = math.lgamma(x[i]) if x[i] != 0 else np.inf
        if len(out) > 1:
            out[1, i], out[2, i], out[3, i], out[4, i] = polygammas(x[i])


def log_gamma(x: Floats, order: int) -> Series:
    """Return log Gamma(x) and its derivatives up to an order of at most 4, each in the shape of x."""
    out = np.empty((5 if order else 1, x.size))
    _log_gamma(x.ravel(), out)
    return list(out.reshape(len(out), *x.shape)[: order + 1])


@kernel
def _end_corrections(x: float, step: float, i: float, n: int) -> tuple[float, float]:
    """Return Euler and Maclaurin's terms at one end of the sums over i of x^-n and of i x^-n. x grows by `step`."""
    even_derivative = x**-n
    plain = -even_derivative / 2
    weighted = -i * even_derivative / 2
    for k in range(len(_BERNOULLI)):
        odd_derivative = -even_derivative * (n + 2 * k) * step / x
        plain += _BERNOULLI[k] * odd_derivative
        weighted += _BERNOULLI[k] * (i * odd_derivative + (2 * k + 1) * even_derivative)
        even_derivative = -odd_derivative * (n + 2 * k + 1) * step / x
    return plain, weighted


@kernel
def _add_tail(x: float, step: float, y: float, sums: Floats) -> None:
    """Add the terms from _ASYMPTOTIC up to y, by integrals in forms that do not cancel as the step goes to 0."""
    m = y - _ASYMPTOTIC
    first = x + _ASYMPTOTIC * step
    last = x + y * step
    r = m * step / first
    q = first / last
    e = step / first
    f = step / last
    rest = remainder(r)
    sums[_LOGS] += m * (math.log(last) - r * rest) - math.log1p(r) / 2
    sums[_LOGS] += (f - e) / 12 - (f**3 - e**3) / 360 + (f**5 - e**5) / 1260 - (f**7 - e**7) / 1680
    # The integrals of (1 + r t)^-n and of t (1 + r t)^-n over t from 0 to 1, from n = 1 on.
    plain_integrals = math.log1p(r) / r, q, q * q * (1 + r / 2), q**3 * (1 + r + r * r / 3)
    weighted_integrals = rest, q - rest, q * q / 2
    for n in range(1, 5):
        plain_low, weighted_low = _end_corrections(first, step, 0.0, n)
        plain_high, weighted_high = _end_corrections(last, step, m, n)
        plain = m * plain_integrals[n - 1] / first**n + plain_high - plain_low
        sums[n] += plain
        if n < 4:
            integral = m * m * weighted_integrals[n - 1] / first**n
            sums[_WEIGHTED + n] += _ASYMPTOTIC * plain + integral + weighted_high - weighted_low


@kernel
def _rising_sums(x: Floats, step: float, y: Floats, out: Floats) -> None:
    """Fill `out`, (_N_SUMS, n), with the sums that are described at the top of this file."""
    sums = np.zeros(_N_SUMS)
    for i in range(len(x)):
        sums[:] = 0
        n_terms = int(min(y[i], _ASYMPTOTIC))
        # One logarithm of a product serves all the terms. The scale keeps that product within range.
        product = 1.0
        scale = 1 / (x[i] + step)
        for j in range(n_terms):
            r = 1 / (x[i] + j * step)
            product *= (x[i] + j * step) * scale
            sums[1] += r
            sums[2] += r * r
            sums[3] += r**3
            sums[4] += r**4
            sums[_WEIGHTED + 1] += j * r
            sums[_WEIGHTED + 2] += j * r * r
            sums[_WEIGHTED + 3] += j * r**3
        if n_terms:
            sums[_LOGS] = math.log(product) - n_terms * math.log(scale)
        if y[i] > _ASYMPTOTIC:
            _add_tail(x[i], step, y[i], sums)
        for k in range(_N_SUMS):
            out[k, i] = sums[k]


def _flat(values: Floats, shape: tuple[int, ...]) -> Floats:
    """Return values broadcast to a shape, as the one type of vector for which the kernel is compiled."""
    if values.shape != shape:
        values = np.broadcast_to(values, shape)
    return np.require(values, None, ("C", "W")).ravel()


def log_rising(x: Floats, step: float, y: Floats) -> tuple[Series, Series]:
    """Return the sum over j < y of log(x + j step), with four derivatives in x.

    The second series holds the derivatives in the step of the first three of those. The sum is
    log Gamma(x / step + y) - log Gamma(x / step) + y log(step), but stays exact as the step goes to 0.
    """
    shape = np.broadcast_shapes(x.shape, y.shape)
    out = np.empty((_N_SUMS, math.prod(shape)))
    _rising_sums(_flat(x, shape), float(step), _flat(y, shape), out)
    # The n-th derivative of log f is f^-n times (-1)^(n - 1) (n - 1)!.
    out *= np.array([1, 1, -1, 2, -6, 1, -1, 2])[:, None]
    series = list(out.reshape(_N_SUMS, *shape))
    return series[: _WEIGHTED + 1], series[_WEIGHTED + 1 :]
