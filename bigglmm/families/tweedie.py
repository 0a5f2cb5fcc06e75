"""Amounts that may be exactly 0, as a Poisson number of gamma claims. The variance is phi mu^p, with 1 < p < 2.

Both phi and p maximise the likelihood, so both are shapes. The density of a positive amount has a series, which is
summed outwards from its largest term.
"""

from __future__ import annotations

import math

import numpy as np

from bigglmm.arrays import Floats, Series
from bigglmm.families.base import Family, Merge, Observed, Rows, Sums, Working, limit_of_zeros, refuse, times
from bigglmm.families.parameters import Bounded, Logarithm, Parameter
from bigglmm.kernels.compiler import inlined, kernel, vector_kernel
from bigglmm.kernels.elementary import exp
from bigglmm.kernels.gammas import polygammas

_TABLED, _NEAR = 320, 140  # terms that are kept in a table; and the latest peak whose series ends within it
_NEGLIGIBLE = 1e-17
_COUNTLESS = 1e8  # claims, from which their sum is gamma to five digits, and their Poisson chances cancel
_SPIKED = 1.1  # the power below which the density has a bump for each number of claims
_MOST_PARTS = 12  # claims to one size of amount, beyond which the bumps of a few amounts have merged
_POWERS = 1.01, 1.999  # nearer to 1 the density has a spike at each multiple of phi, and nearer to 2 it cancels


@inlined
def _term(j: float, s: float) -> tuple[float, float, float]:
    """log(j! Gamma(j s)), and its two derivatives in s."""
    first, second, _, _ = polygammas(j * s)
    return math.lgamma(j + 1) + math.lgamma(j * s), j * first, j * j * second


@kernel
def _series(y: Floats, phi: Floats, copies: Floats, p: float) -> Floats:
    """The sum of the series' logarithms; its derivatives in log(phi) and p; and the three second derivatives."""
    s, ds, dds = (2 - p) / (p - 1), -1 / (p - 1) ** 2, 2 / (p - 1) ** 3
    table, out = np.zeros((_TABLED, 4)), np.zeros(6)
    for k in range(1, _TABLED):
        table[k, 0], table[k, 1], table[k, 2] = _term(float(k), s)
    for k in range(2, _TABLED - 1):  # by this the ratio of successive terms falls
        table[k, 3] = math.exp(2 * table[k, 0] - table[k - 1, 0] - table[k + 1, 0])
    for i in range(len(y)):
        log_y, log_phi = math.log(y[i]), math.log(phi[i])
        g = log_y - log_phi - math.log(p - 1)
        z, dz = s * g - math.log(2 - p) - log_phi, ds * g - s / (p - 1) + 1 / (2 - p)
        peak = max(np.rint(math.exp((2 - p) * log_y - log_phi) / (2 - p)), 1.0)
        near = peak <= _NEAR
        at = int(peak) if near else 1
        base, slope, curve = (table[at, 0], table[at, 1], table[at, 2]) if near else _term(peak, s)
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
                    log, first, second = _term(j, s)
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
def _working(t: Floats, w: Floats, a: Floats, b: Floats, p: float, phi: float) -> tuple[float, float]:
    """a and b are mu^(1 - p) and mu^(2 - p). They are overwritten with the score and the weight."""
    gained, lost, pearson = 0.0, 0.0, 0.0
    for i in range(len(t)):
        own, weight = t[i] * a[i] * (1 / phi), w[i] * b[i] * (1 / phi)
        gained, lost = gained + own, lost + weight
        pearson += (own - weight) ** 2 / (weight + 1e-300)
        a[i], b[i] = own - weight, weight
    return gained / (1 - p) - lost / (2 - p), pearson


def _parts(t: Floats, w: Floats, eta: Floats, psi: Floats) -> tuple[Floats, Floats]:
    """The score is the first less the second."""
    a, b = exp((1 - psi[1]) * eta - np.log(psi[0])), exp((2 - psi[1]) * eta - np.log(psi[0]))
    return np.multiply(a, t, out=a), np.multiply(b, w, out=b)


def _positives(t: Floats, w: Floats, count: Floats | None, psi: Floats) -> Floats:
    at = np.flatnonzero(t != 0)
    copies = np.ones(len(at)) if count is None else count[at]
    return _series(t[at] / w[at], psi[0] * copies / w[at], copies, float(psi[1]))


class Tweedie(Family):
    name = "tweedie"
    links = ("log",)
    parameters = (
        Parameter("dispersion", Logarithm(2.0), -100, 100, 0.0),
        Parameter(
            "power",
            Bounded(*_POWERS),
            *_POWERS,
            1.5,
            at_ends=(
                "The amounts are all but multiples of one size, so the likelihood has many peaks in the dispersion, "
                "and no standard error holds. Fit the number of claims as a count, or hold the power.",
                "The amounts are all but gamma.",
            ),
            fails_low=True,
        ),
    )

    @property
    def has_zeros(self) -> bool:
        return True

    @property
    def has_scale(self) -> bool:
        return True

    @property
    def informs(self) -> bool:
        return True

    @property
    def merge(self) -> Merge:
        return "duplicates"

    def apart(self, t: Floats, w: Floats, count: Floats | None) -> list[Floats]:
        """Zeros merge whatever their weights. The series needs each positive amount, with its weight."""
        return [t / w, (w if count is None else w / count) * (t != 0)]

    def rows(self, observed: Observed) -> Rows:
        y, _, offset, freq, var, _ = observed
        refuse(y < 0, y, "and a Tweedie response cannot be negative. Remove such rows, or use family='gaussian'")
        return Rows(times(y, freq, var), times(np.ones_like(y), freq, var), offset, np.zeros(1))

    def derivatives(self, t: Floats, w: Floats, eta: Floats, psi: Floats, order: int) -> Series:
        a, b = _parts(t, w, eta, psi)
        return [a * (1 - psi[1]) ** (k - 1) - b * (2 - psi[1]) ** (k - 1) for k in range(order + 1)]

    def third(self, t: Floats, w: Floats, eta: Floats, psi: Floats) -> Floats:
        a, b = _parts(t, w, eta, psi)
        return a * (1 - psi[1]) ** 2 - b * (2 - psi[1]) ** 2

    def working(self, t: Floats, w: Floats, eta: Floats, psi: Floats, spread: Floats | None = None) -> Working:
        """Only equal amounts merge, so there is no spread."""
        score, weight = exp((1 - psi[1]) * eta), exp((2 - psi[1]) * eta)
        total, pearson = _working(t, w, score, weight, float(psi[1]), float(psi[0]))
        return Working(total, score, weight, pearson)

    def psi_derivatives(self, t: Floats, w: Floats, eta: Floats, psi: Floats) -> list[Series]:
        (a, b), q, r = _parts(t, w, eta, psi), 1 - psi[1], 2 - psi[1]
        kernel, score, curvature = a / q - b / r, a - b, a * q - b * r
        power = [a / q**2 - b / r**2 - eta * kernel, -eta * score, -score - eta * curvature]
        return [[term * (-1 / psi[0]) for term in (kernel, score, curvature)], power]

    def cell_terms(self, t: Floats, w: Floats, spread: Floats | None, count: Floats | None, psi: Floats) -> Floats:
        return _positives(t, w, count, psi)[:3] / [1, psi[0], 1]

    def shape_information(self, cells: Sums, eta: Floats, psi: Floats) -> Floats:
        """The observed one in log(phi), which is the nearer to a quadratic."""
        t, w = cells.total, cells.weight
        (a, b), own = _parts(t, w, eta, psi), _positives(t, w, cells.count, psi)[3:]
        for part, q in ((a, 1 - psi[1]), (b, 2 - psi[1])):
            total, first, second = np.array([part.sum(), part @ eta, (part * eta) @ eta]) / abs(q)
            own -= total, first - total / q, second - 2 * first / q + 2 * total / q**2
        return -np.array([[own[0] / psi[0] ** 2, own[1] / psi[0]], [own[1] / psi[0], own[2]]])

    def guess(self, mean: float, pearson: float) -> Floats | None:
        return np.array([np.log(max(pearson, 1e-9 * mean**0.5)), 1.5])

    def rivals(self, psi: Floats) -> list[Floats]:
        """Near a power of 1, amounts that are multiples of one size also fit claims of a half or a third of it."""
        if psi[1] > _SPIKED:
            return []
        return [np.array([np.log(multiple * psi[0]), psi[1]]) for multiple in range(2, _MOST_PARTS + 1)]

    def variance(self, mu: Floats, psi: Floats) -> Floats:
        return psi[0] * mu ** psi[1]

    def kurtosis(self, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return psi[1] * (2 * psi[1] - 1) * psi[0] / n * mu ** (psi[1] - 2)

    @staticmethod
    def _claims(mu: Floats, n: Floats, psi: Floats) -> tuple[Floats, float, Floats]:
        """Their mean number, and the shape and the scale of each."""
        phi, p = psi[0] / n, psi[1]
        return mu ** (2 - p) / (phi * (2 - p)), (2 - p) / (p - 1), phi * (p - 1) * mu ** (p - 1)

    def draw(self, rng: np.random.Generator, mu: Floats, n: Floats, psi: Floats) -> Floats:
        rate, shape, scale = self._claims(mu, n, psi)
        return rng.gamma(rng.poisson(rate) * shape, scale)

    def cdf(self, y: Floats, mu: Floats, n: Floats, psi: Floats) -> Floats:
        from scipy.special import gammainc, gammaln

        rate, shape, scale = self._claims(mu, n, psi)
        stride, reach = np.maximum(np.floor(np.sqrt(rate / (1 + shape)) / 3), 1), 8 * np.sqrt(rate) + 12
        j, total = np.maximum(np.floor(rate - reach), 1), np.where(y < 0, 0.0, np.exp(-rate))
        many = np.flatnonzero((y > 0) & (rate > _COUNTLESS))
        total[many] = gammainc(rate[many] * shape / (1 + shape), y[many] / (scale[many] * (1 + shape)))
        at = np.flatnonzero((y > 0) & (rate > 0) & (rate <= _COUNTLESS))
        while len(at := at[j[at] < rate[at] + reach[at]]):
            chance = np.exp(j[at] * np.log(rate[at]) - rate[at] - gammaln(j[at] + 1))
            total[at] += stride[at] * chance * gammainc(j[at] * shape, y[at] / scale[at])
            j[at] += stride[at]
        return np.minimum(total, 1)

    def limit(self, t: Floats, w: Floats) -> Floats:
        return limit_of_zeros(t, w, self.link)
