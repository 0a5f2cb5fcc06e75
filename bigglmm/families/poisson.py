"""Counts with variance equal, or proportional, to their mean."""

from __future__ import annotations

import math

import numpy as np

from bigglmm.arrays import Floats, Series
from bigglmm.families.base import Family
from bigglmm.families.distribution import ResponseDistribution
from bigglmm.families.likelihood import TINY, CellSums, Etas, MeanLikelihood, WorkingValues
from bigglmm.families.links import Link
from bigglmm.families.parameters import DISPERSION
from bigglmm.families.response import (
    NEGATIVE_COUNT,
    NonNegativeResponse,
    Observed,
    PreparedRows,
    is_fractional,
    refuse,
    select,
    times,
)
from bigglmm.families.traits import FamilyTraits
from bigglmm.kernels.counts import log_factorials, poisson_working
from bigglmm.kernels.elementary import exp

_SMALL_LOG_FACTORIALS = np.array([math.lgamma(k + 1.0) for k in range(256)])
_ROUNDING = 1e-9  # by which a rate times its exposure may fall short of a whole count
_MIN_OVERDISPERSION = 1 + 1e-6  # below which the count is taken as Poisson


def log_factorial(y: Floats) -> Floats:
    out = np.empty(len(y))
    log_factorials(y, _SMALL_LOG_FACTORIALS, out)
    return out


class PoissonResponse(NonNegativeResponse):
    def __init__(self, family: FamilyTraits) -> None:
        super().__init__(family)
        self.merge = "exposure" if family.link.name == "log" else "sums"

    def prepare(self, observed: Observed) -> PreparedRows:
        """Check the counts, and return the rows. Under the log link the exposure exp(offset) becomes their weight.

        The one constant is the sum of -log(y!), and of y log(exposure), which is no longer part of y eta.
        """
        y, _, offset, freq, var, exposure = observed
        events = np.flatnonzero(y != 0)  # most rows of a large study have none
        counts = y[events]
        weights = select(var, events)
        terms = self._log_normalisers(counts, weights)
        if exposure is not None:
            terms += times(counts * np.log(exposure[events]), weights)
        elif self.merge == "exposure" and offset is not None:
            terms += times(counts * offset[events], weights)
            exposure = np.exp(offset)
            offset = None
        else:
            exposure = np.ones_like(y)
        constants = np.array([times(terms, select(freq, events)).sum()])
        return PreparedRows(times(y, freq, var), times(exposure, freq, var), offset, constants)

    def _log_normalisers(self, counts: Floats, weights: Floats | None) -> Floats:
        """Check the counts, and return the terms of their log-likelihood that are free of the mean."""
        refuse(counts < 0, counts, NEGATIVE_COUNT)
        terms = -times(log_factorial(counts), weights)
        if not (self.family.has_likelihood and is_fractional(counts).any()):
            return terms
        # A rate, with its exposure as the variance weight, is a count in disguise.
        whole = times(counts, weights)
        problem = "which is not a count. Give counts with an offset, or use family='quasipoisson' or 'tweedie'"
        refuse(is_fractional(counts) & is_fractional(whole), counts, problem)
        assert weights is not None
        return np.where(is_fractional(counts), whole * np.log(weights) - log_factorial(whole), terms)


def _series(link: Link, t: Floats, w: Floats, eta: Floats, dispersion: float, order: int) -> Series:
    """Return (t log(mu) - w mu) / dispersion, with its derivatives in eta."""
    pairs = zip(link.log_mean(eta, order), link.mean(eta, order), strict=True)
    return [(t * log_mu - w * mu) / dispersion for log_mu, mu in pairs]


class PoissonLikelihood(MeanLikelihood):
    def series(self, cells: CellSums, eta: Floats, psi: Floats, order: int) -> Series:
        return _series(self.link, cells.total, cells.weight, eta, self.family.dispersion(psi), order)

    def working(self, cells: CellSums, etas: Etas, psi: Floats) -> WorkingValues:
        if not self.family.is_canonical or self.family.dispersion(psi) != 1:
            return super().working(cells, etas, psi)
        mu = exp(etas[0])
        within = 0.0 if cells.within_ss is None else float((cells.within_ss / (mu + TINY)).sum())
        score = np.empty_like(mu)
        loglik, pearson = poisson_working(cells.total, cells.weight, etas[0], mu, score)
        weight = mu  # the loop has overwritten it
        return WorkingValues(loglik, [score], [weight], pearson + within)

    def weight_slopes(self, cells: CellSums, etas: Etas, psi: Floats) -> list[Floats]:
        if not self.family.is_canonical:
            return super().weight_slopes(cells, etas, psi)
        return [cells.weight * exp(etas[0]) / -self.family.dispersion(psi)]


class PoissonDistribution(ResponseDistribution):
    """A response of weight n is a count with the mean n mu, divided by n."""

    def variance(self, mu: Floats, psi: Floats) -> Floats:
        return mu * self.family.dispersion(psi)

    def third_moment(self, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return mu / n**2

    def kurtosis(self, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return 1 / (n * self.variance(mu, psi))

    def log_zero(self, eta: Floats, n: Floats, psi: Floats, order: int) -> Series:
        return _series(self.link, np.zeros_like(eta), n, eta, self.family.dispersion(psi), order)

    def spacing(self, n: Floats) -> Floats:
        return 1 / n

    def draw(self, rng: np.random.Generator, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return rng.poisson(mu * n) / n

    def cdf(self, y: Floats, mu: Floats, n: Floats, psi: Floats) -> Floats:
        from scipy.special import pdtr

        count = np.floor(y * n + _ROUNDING)
        return np.where(count < 0, 0.0, pdtr(np.maximum(count, 0), mu * n))


class QuasiPoissonDistribution(PoissonDistribution):
    """A negative binomial count stands in for an overdispersed one, and a finer Poisson for an underdispersed one."""

    def stand_in(self, n: Floats, psi: Floats) -> tuple[Floats, Floats]:
        return n / min(psi[0], 1), np.maximum(psi, 1)

    def cdf(self, y: Floats, mu: Floats, n: Floats, psi: Floats) -> Floats:
        from scipy.special import betaincc

        if psi[0] < _MIN_OVERDISPERSION:
            return super().cdf(y, mu, n, psi)
        count = np.floor(y * n + _ROUNDING)
        size = mu * n / (psi[0] - 1)
        return np.where(count < 0, 0.0, betaincc(np.maximum(count, 0) + 1, size, 1 - 1 / psi[0]))


class Poisson(Family):
    name = "poisson"
    links = ("log", "identity", "inverse")
    canonical = "log"
    discrete = True
    wider = ("negative_binomial", "negative_binomial_1")
    takes_zeros: tuple[str, ...] = ("zero_inflation", "hurdle")

    response_type = PoissonResponse
    likelihood_type = PoissonLikelihood
    distribution_type = PoissonDistribution

    @property
    def has_empirical_link(self) -> bool:
        return self.is_canonical


class QuasiPoisson(Poisson):
    name = "quasipoisson"
    parameters = (DISPERSION,)
    has_dispersion = True
    has_likelihood = False
    takes_zeros = ()

    distribution_type = QuasiPoissonDistribution
