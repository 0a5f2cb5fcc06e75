"""Amounts that may be exactly 0, as a Poisson number of gamma claims. The variance is phi mu^p, with 1 < p < 2.

Both phi and p maximise the likelihood, so both are shapes. The density of a positive amount has a series, which is
summed outwards from its largest term.
"""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Series
from bigglmm.families.base import (
    CellSums,
    Family,
    Merge,
    Observed,
    PreparedRows,
    WorkingValues,
    limit_of_zeros,
    refuse,
    times,
)
from bigglmm.families.parameters import Bounded, Logarithm, Parameter
from bigglmm.kernels.elementary import exp
from bigglmm.kernels.tweedie import tweedie_series, tweedie_working

_COUNTLESS = 1e8  # claims, from which their sum is gamma to five digits, and their Poisson chances cancel
_SPIKED = 1.1  # the power below which the density has a bump for each number of claims
_MOST_PARTS = 12  # claims to one size of amount, beyond which the bumps of a few amounts have merged
_POWERS = 1.01, 1.999  # nearer to 1 the density has a spike at each multiple of phi, and nearer to 2 it cancels


def _parts(t: Floats, w: Floats, eta: Floats, psi: Floats) -> tuple[Floats, Floats]:
    """The score is the first less the second."""
    a, b = exp((1 - psi[1]) * eta - np.log(psi[0])), exp((2 - psi[1]) * eta - np.log(psi[0]))
    return np.multiply(a, t, out=a), np.multiply(b, w, out=b)


def _positives(t: Floats, w: Floats, count: Floats | None, psi: Floats) -> Floats:
    at = np.flatnonzero(t != 0)
    copies = np.ones(len(at)) if count is None else count[at]
    return tweedie_series(t[at] / w[at], psi[0] * copies / w[at], copies, float(psi[1]))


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

    def rows(self, observed: Observed) -> PreparedRows:
        y, _, offset, freq, var, _ = observed
        refuse(y < 0, y, "and a Tweedie response cannot be negative. Remove such rows, or use family='gaussian'")
        return PreparedRows(times(y, freq, var), times(np.ones_like(y), freq, var), offset, np.zeros(1))

    def derivatives(self, t: Floats, w: Floats, eta: Floats, psi: Floats, order: int) -> Series:
        a, b = _parts(t, w, eta, psi)
        return [a * (1 - psi[1]) ** (k - 1) - b * (2 - psi[1]) ** (k - 1) for k in range(order + 1)]

    def third(self, t: Floats, w: Floats, eta: Floats, psi: Floats) -> Floats:
        a, b = _parts(t, w, eta, psi)
        return a * (1 - psi[1]) ** 2 - b * (2 - psi[1]) ** 2

    def working(self, t: Floats, w: Floats, eta: Floats, psi: Floats, spread: Floats | None = None) -> WorkingValues:
        """Only equal amounts merge, so there is no spread."""
        score, weight = exp((1 - psi[1]) * eta), exp((2 - psi[1]) * eta)
        total, pearson = tweedie_working(t, w, score, weight, float(psi[1]), float(psi[0]))
        return WorkingValues(total, score, weight, pearson)

    def psi_derivatives(self, t: Floats, w: Floats, eta: Floats, psi: Floats) -> list[Series]:
        (a, b), q, r = _parts(t, w, eta, psi), 1 - psi[1], 2 - psi[1]
        kernel, score, curvature = a / q - b / r, a - b, a * q - b * r
        power = [a / q**2 - b / r**2 - eta * kernel, -eta * score, -score - eta * curvature]
        return [[term * (-1 / psi[0]) for term in (kernel, score, curvature)], power]

    def cell_terms(self, t: Floats, w: Floats, spread: Floats | None, count: Floats | None, psi: Floats) -> Floats:
        return _positives(t, w, count, psi)[:3] / [1, psi[0], 1]

    def shape_information(self, cells: CellSums, eta: Floats, psi: Floats) -> Floats:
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
