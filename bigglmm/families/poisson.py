"""Counts with variance equal, or proportional, to their mean."""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np

from bigglmm.arrays import Floats, Series
from bigglmm.families.base import (
    NEGATIVE_COUNT,
    Family,
    Merge,
    Observed,
    PreparedRows,
    WorkingValues,
    is_fractional,
    limit_of_zeros,
    refuse,
    select,
    times,
)
from bigglmm.families.parameters import DISPERSION
from bigglmm.kernels.counts import log_factorials, poisson_working
from bigglmm.kernels.elementary import exp

_SMALL = np.array([math.lgamma(k + 1.0) for k in range(256)])


def log_factorial(y: Floats) -> Floats:
    log_factorials(y, _SMALL, out := np.empty(len(y)))
    return out


class Poisson(Family):
    name = "poisson"
    links = ("log", "identity", "inverse")
    canonical = "log"
    discrete = True
    wider = ("negative_binomial", "negative_binomial_1")
    takes_zeros: ClassVar[tuple[str, ...]] = ("zero_inflation", "hurdle")

    @property
    def has_empirical_link(self) -> bool:
        return self.is_canonical

    @property
    def merge(self) -> Merge:
        return "exposure" if self.link.name == "log" else "sums"

    def rows(self, observed: Observed) -> PreparedRows:
        y, _, offset, freq, var, exposure = observed
        events = np.flatnonzero(y != 0)  # most rows of a large study have none
        counts, v = y[events], select(var, events)
        refuse(counts < 0, counts, NEGATIVE_COUNT)
        terms = -times(log_factorial(counts), v)
        if self.has_likelihood and is_fractional(counts).any():
            # A rate, with its exposure as the variance weight, is a count in disguise.
            whole = times(counts, v)
            problem = "which is not a count. Give counts with an offset, or use family='quasipoisson' or 'tweedie'"
            refuse(is_fractional(counts) & is_fractional(whole), counts, problem)
            assert v is not None
            terms = np.where(is_fractional(counts), whole * np.log(v) - log_factorial(whole), terms)
        if exposure is not None:
            terms += times(counts * np.log(exposure[events]), v)
            unit = exposure
        elif self.merge == "exposure" and offset is not None:
            terms += times(counts * offset[events], v)
            unit, offset = np.exp(offset), None
        else:
            unit = np.ones_like(y)
        constants = np.array([times(terms, select(freq, events)).sum()])
        return PreparedRows(times(y, freq, var), times(unit, freq, var), offset, constants)

    def derivatives(self, t: Floats, w: Floats, eta: Floats, psi: Floats, order: int) -> Series:
        pairs = zip(self.link.log_mean(eta, order), self.link.mean(eta, order), strict=True)
        return [(t * log - w * mu) / self.dispersion(psi) for log, mu in pairs]

    def working(self, t: Floats, w: Floats, eta: Floats, psi: Floats, spread: Floats | None = None) -> WorkingValues:
        if self.merge != "exposure" or self.dispersion(psi) != 1:
            return super().working(t, w, eta, psi, spread)
        mu, score = exp(eta), np.empty_like(eta)
        within = 0.0 if spread is None else float((spread / (mu + 1e-300)).sum())
        total, pearson = poisson_working(t, w, eta, mu, score)
        return WorkingValues(total, score, mu, pearson + within)

    def third(self, t: Floats, w: Floats, eta: Floats, psi: Floats) -> Floats:
        return w * exp(eta) / -self.dispersion(psi) if self.link.name == "log" else super().third(t, w, eta, psi)

    def variance(self, mu: Floats, psi: Floats) -> Floats:
        return mu * self.dispersion(psi)

    def kurtosis(self, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return 1 / (n * self.variance(mu, psi))

    def third_moment(self, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return mu / n**2

    def step(self, n: Floats) -> Floats:
        return 1 / n

    def draw(self, rng: np.random.Generator, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return rng.poisson(mu * n) / n

    def cdf(self, y: Floats, mu: Floats, n: Floats, psi: Floats) -> Floats:
        from scipy.special import pdtr

        count = np.floor(y * n + 1e-9)
        return np.where(count < 0, 0.0, pdtr(np.maximum(count, 0), mu * n))

    def limit(self, t: Floats, w: Floats) -> Floats:
        return limit_of_zeros(t, w, self.link)


class QuasiPoisson(Poisson):
    name = "quasipoisson"
    parameters = (DISPERSION,)
    has_dispersion = True
    has_likelihood = False
    takes_zeros = ()

    def stand_in(self, n: Floats, psi: Floats) -> tuple[Floats, Floats]:
        return n / min(psi[0], 1), np.maximum(psi, 1)

    def cdf(self, y: Floats, mu: Floats, n: Floats, psi: Floats) -> Floats:
        """A negative binomial count with its variance, if that is above the mean."""
        from scipy.special import betaincc

        if psi[0] < 1 + 1e-6:
            return super().cdf(y, mu, n, psi)
        count = np.floor(y * n + 1e-9)
        return np.where(count < 0, 0.0, betaincc(np.maximum(count, 0) + 1, mu * n / (psi[0] - 1), 1 - 1 / psi[0]))
