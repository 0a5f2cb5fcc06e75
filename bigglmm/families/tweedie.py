"""Amounts that may be exactly 0, as a Poisson number of gamma claims. The variance is phi mu^p, with 1 < p < 2.

psi holds phi and p. Both maximise the likelihood, so both are shapes. The part of the log-likelihood in eta is

    a / (1 - p) - b / (2 - p), where a = t mu^(1 - p) / phi and b = w mu^(2 - p) / phi.

The rest of the density of a positive amount is a series, which is summed outwards from its largest term.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Series
from bigglmm.families.base import Family
from bigglmm.families.distribution import ResponseDistribution
from bigglmm.families.hints import SearchHints
from bigglmm.families.likelihood import CellSums, Etas, MeanLikelihood, WorkingValues
from bigglmm.families.parameters import Bounded, Logarithm, Parameter
from bigglmm.families.response import NonNegativeResponse, Observed, PreparedRows, per_row, refuse
from bigglmm.kernels.elementary import exp
from bigglmm.kernels.tweedie import tweedie_series, tweedie_working

_POWER_RANGE = 1.01, 1.999  # nearer to 1 the density has a spike at each multiple of phi, and nearer to 2 it cancels
_START_POWER = 1.5
_MIN_START = 1e-9  # of phi, relative to the unit that the mean gives it
_SPIKED_POWER = 1.1  # below which the density has a bump for each number of claims
_MAX_CLAIMS_A_SIZE = 12  # claims to one size of amount, beyond which the bumps of a few amounts have merged
_COUNTLESS = 1e8  # claims, from which their sum is gamma to five digits, and their Poisson chances cancel


class TweedieResponse(NonNegativeResponse):
    merge = "duplicates"

    def prepare(self, observed: Observed) -> PreparedRows:
        y = observed.y
        refuse(y < 0, y, "and a Tweedie response cannot be negative. Remove such rows, or use family='gaussian'")
        return super().prepare(observed)

    def merge_keys(self, total: Floats, weight: Floats, count: Floats | None) -> list[Floats]:
        """Zeros merge whatever their weights. The series needs each positive amount, with its weight."""
        return [total / weight, per_row(weight, count) * (total != 0)]


def _a_and_b(t: Floats, w: Floats, eta: Floats, psi: Floats) -> tuple[Floats, Floats]:
    """Return a = t mu^(1 - p) / phi and b = w mu^(2 - p) / phi, for totals t and weights w. The score is a - b."""
    phi, p = psi
    a = exp((1 - p) * eta - np.log(phi))
    a *= t
    b = exp((2 - p) * eta - np.log(phi))
    b *= w
    return a, b


def _series(t: Floats, w: Floats, eta: Floats, psi: Floats, order: int) -> Series:
    """Return the log-likelihood's part in eta, a / (1 - p) - b / (2 - p), with its derivatives in eta."""
    a, b = _a_and_b(t, w, eta, psi)
    p = psi[1]
    return [a * (1 - p) ** (k - 1) - b * (2 - p) ** (k - 1) for k in range(order + 1)]


def _sums_of_series(cells: CellSums, psi: Floats) -> tuple[Floats, Floats]:
    """Return the part of the positive amounts' log-likelihood that is free of eta, with its derivatives.

    The first array has its value, and its derivatives in log(phi) and in p. The second has its second derivatives:
    twice in log(phi), once in each, and twice in p.
    """
    positive = np.flatnonzero(cells.total != 0)
    weight = cells.weight[positive]
    copies = np.ones(len(positive)) if cells.count is None else cells.count[positive]
    sums = tweedie_series(cells.total[positive] / weight, psi[0] * copies / weight, copies, float(psi[1]))
    return sums[:3], sums[3:]


class TweedieLikelihood(MeanLikelihood):
    def series(self, cells: CellSums, eta: Floats, psi: Floats, order: int) -> Series:
        return _series(cells.total, cells.weight, eta, psi, order)

    def weight_slopes(self, cells: CellSums, etas: Etas, psi: Floats) -> list[Floats]:
        a, b = _a_and_b(cells.total, cells.weight, etas[0], psi)
        return [a * (1 - psi[1]) ** 2 - b * (2 - psi[1]) ** 2]

    def working(self, cells: CellSums, etas: Etas, psi: Floats) -> WorkingValues:
        """Only equal amounts merge, so a cell has no sum of squares within it."""
        phi, p = psi
        # The loop takes mu^(1 - p) and mu^(2 - p), and overwrites them with the score and the weight.
        score = exp((1 - p) * etas[0])
        weight = exp((2 - p) * etas[0])
        loglik, pearson = tweedie_working(cells.total, cells.weight, score, weight, float(p), float(phi))
        return WorkingValues(loglik, [score], [weight], pearson)

    def psi_series(self, cells: CellSums, eta: Floats, psi: Floats) -> list[Series]:
        phi, p = psi
        a, b = _a_and_b(cells.total, cells.weight, eta, psi)
        loglik = a / (1 - p) - b / (2 - p)
        score = a - b
        curvature = a * (1 - p) - b * (2 - p)
        in_phi = [term * (-1 / phi) for term in (loglik, score, curvature)]
        in_p = [a / (1 - p) ** 2 - b / (2 - p) ** 2 - eta * loglik, -eta * score, -score - eta * curvature]
        return [in_phi, in_p]

    def cell_terms(self, cells: CellSums, psi: Floats) -> Floats:
        """Return the part of the log-likelihood that is free of eta, and its derivatives in phi and in p."""
        with_gradient, _ = _sums_of_series(cells, psi)
        return with_gradient / [1, psi[0], 1]

    @property
    def has_observed_information(self) -> bool:
        return True

    def shape_information(self, cells: CellSums, etas: Etas, psi: Floats) -> Floats:
        """Return the observed information on phi and p, as (2, 2).

        It is taken in log(phi), in which the log-likelihood is nearer to a quadratic, and then rescaled to phi.
        """
        phi, p = psi
        eta = etas[0]
        a, b = _a_and_b(cells.total, cells.weight, eta, psi)
        _, hessian = _sums_of_series(cells, psi)
        # The part in eta is the sum of -part / |exponent| over a and b. Its second derivatives need the sums of each
        # times 1, eta and eta^2.
        for part, exponent in ((a, 1 - p), (b, 2 - p)):
            total, first, second = np.array([part.sum(), part @ eta, (part * eta) @ eta]) / abs(exponent)
            hessian -= total, first - total / exponent, second - 2 * first / exponent + 2 * total / exponent**2
        in_phi, between, in_p = hessian
        return -np.array([[in_phi / phi**2, between / phi], [between / phi, in_p]])


class _Claims(NamedTuple):
    """The mean number of each row's claims, and the shape and the scale of the gamma distribution of one."""

    rate: Floats
    shape: float
    scale: Floats

    @classmethod
    def of(cls, mu: Floats, n: Floats, psi: Floats) -> _Claims:
        phi = psi[0] / n
        p = psi[1]
        return cls(mu ** (2 - p) / (phi * (2 - p)), (2 - p) / (p - 1), phi * (p - 1) * mu ** (p - 1))


class TweedieDistribution(ResponseDistribution):
    def variance(self, mu: Floats, psi: Floats) -> Floats:
        return psi[0] * mu ** psi[1]

    def kurtosis(self, mu: Floats, n: Floats, psi: Floats) -> Floats:
        phi, p = psi
        return p * (2 * p - 1) * phi / n * mu ** (p - 2)

    def log_zero(self, eta: Floats, n: Floats, psi: Floats, order: int) -> Series:
        return _series(np.zeros_like(eta), n, eta, psi, order)

    def draw(self, rng: np.random.Generator, mu: Floats, n: Floats, psi: Floats) -> Floats:
        rate, shape, scale = _Claims.of(mu, n, psi)
        return rng.gamma(rng.poisson(rate) * shape, scale)

    def cdf(self, y: Floats, mu: Floats, n: Floats, psi: Floats) -> Floats:
        """Return P(Y <= y), as a sum over the number of claims of its Poisson chance times a gamma probability.

        Where there are many claims the terms change slowly, so only one in every `stride` is taken, times that stride.
        """
        from scipy.special import gammainc, gammaln

        rate, shape, scale = _Claims.of(mu, n, psi)
        total = np.where(y < 0, 0.0, np.exp(-rate))
        # With countless claims, take the gamma distribution that has the same mean and variance.
        many = np.flatnonzero((y > 0) & (rate > _COUNTLESS))
        total[many] = gammainc(rate[many] * shape / (1 + shape), y[many] / (scale[many] * (1 + shape)))

        stride = np.maximum(np.floor(np.sqrt(rate / (1 + shape)) / 3), 1)
        half_width = 8 * np.sqrt(rate) + 12  # beyond it the Poisson chances are rounding
        claims = np.maximum(np.floor(rate - half_width), 1)
        rows = np.flatnonzero((y > 0) & (rate > 0) & (rate <= _COUNTLESS))
        while len(rows := rows[claims[rows] < rate[rows] + half_width[rows]]):
            chance = np.exp(claims[rows] * np.log(rate[rows]) - rate[rows] - gammaln(claims[rows] + 1))
            total[rows] += stride[rows] * chance * gammainc(claims[rows] * shape, y[rows] / scale[rows])
            claims[rows] += stride[rows]
        return np.minimum(total, 1)


class TweedieHints(SearchHints):
    def start(self, mean: float, pearson: float) -> Floats | None:
        phi = max(pearson, _MIN_START * mean ** (2 - _START_POWER))
        return np.array([np.log(phi), _START_POWER])

    def other_maxima(self, psi: Floats) -> list[Floats]:
        """Return the coordinates of whole multiples of phi, if the power is near 1.

        There phi is about the size of a claim. Amounts that are multiples of one size also fit claims of a half or a
        third of it, so the search may have ended at such a fraction.
        """
        phi, p = psi
        if p > _SPIKED_POWER:
            return []
        return [np.array([np.log(multiple * phi), p]) for multiple in range(2, _MAX_CLAIMS_A_SIZE + 1)]


class Tweedie(Family):
    name = "tweedie"
    links = ("log",)
    parameters = (
        Parameter("dispersion", Logarithm(2.0), -100, 100, 0.0),
        Parameter(
            "power",
            Bounded(*_POWER_RANGE),
            *_POWER_RANGE,
            _START_POWER,
            at_ends=(
                "The amounts are all but multiples of one size, so the likelihood has many peaks in the dispersion, "
                "and no standard error holds. Fit the number of claims as a count, or hold the power.",
                "The amounts are all but gamma.",
            ),
            fails_low=True,
        ),
    )

    response_type = TweedieResponse
    likelihood_type = TweedieLikelihood
    distribution_type = TweedieDistribution
    hints_type = TweedieHints

    @property
    def has_zeros(self) -> bool:
        return True

    @property
    def has_scale(self) -> bool:
        return True
