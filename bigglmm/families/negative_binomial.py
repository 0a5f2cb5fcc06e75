"""Counts with variance mu + psi mu^2, where psi = 1 / size. Everything stays accurate as psi goes to 0."""

from __future__ import annotations

import math

import numpy as np

from bigglmm.arrays import Floats, Series
from bigglmm.families.base import (
    CellSums,
    Family,
    Merge,
    Observed,
    PreparedRows,
    limit_of_zeros,
    refuse_unless_counts,
    times,
)
from bigglmm.families.links import compose
from bigglmm.families.parameters import FLOOR, RECIPROCAL, Parameter
from bigglmm.families.poisson import log_factorial
from bigglmm.kernels.counts import negative_binomial_psi_score, negative_binomial_rising
from bigglmm.kernels.elementary import exp


class NegativeBinomial(Family):
    name = "negative_binomial"
    links = ("log", "identity", "inverse")
    # Below a size of 1e-6 nearly every count is 0.
    parameters = (Parameter("size", RECIPROCAL, FLOOR, 1e6, 0.1, at_ends=("The counts are Poisson.", "")),)
    contains = {"poisson": 1}
    discrete = True
    wider = ("negative_binomial_1",)
    takes_zeros = ("zero_inflation", "hurdle")

    @property
    def merge(self) -> Merge:
        return "duplicates"

    def rows(self, observed: Observed) -> PreparedRows:
        y, _, offset, freq, var, _ = observed
        refuse_unless_counts(y)
        constants = np.array([-times(log_factorial(y), freq, var).sum()])
        return PreparedRows(times(y, freq, var), times(np.ones_like(y), freq, var), offset, constants)

    def derivatives(self, t: Floats, w: Floats, eta: Floats, psi: Floats, order: int) -> Series:
        s = self.link.log_mean(eta, order)
        mu = exp(s[0])
        q = 1 / (1 + psi[0] * mu)
        p = psi[0] * mu * q
        second = -(t * psi[0] + w) * mu * q * q
        outer = [t * s[0] - (t + w / psi[0]) * np.log1p(psi[0] * mu), (t - w * mu) * q, second]
        if order > 2:
            outer += [second * (q - p), second * (1 - 6 * p * q)]
        return outer[: order + 1] if self.link.name == "log" else compose(outer, s)

    def psi_derivatives(self, t: Floats, w: Floats, eta: Floats, psi: Floats) -> list[Series]:
        s = self.link.log_mean(eta, 2)
        mu = exp(s[0])
        q = 1 / (1 + psi[0] * mu)
        factor = mu * q * q
        second = factor * (2 * (t * psi[0] + w) * mu * q - t)
        return [compose([negative_binomial_psi_score(t, w, mu, psi[0]), (w * mu - t) * factor, second], s)]

    def shape_information(self, cells: CellSums, eta: Floats, psi: Floats) -> Floats:
        """The expected information where the mean is large or psi is small."""
        mu = self.link.inverse(eta)
        return np.array([[cells.weight @ (mu / (1 + psi[0] * mu)) ** 2 / 2]])

    def cell_terms(self, t: Floats, w: Floats, spread: Floats | None, count: Floats | None, psi: Floats) -> Floats:
        return np.array(negative_binomial_rising(t, w, psi[0]))

    def variance(self, mu: Floats, psi: Floats) -> Floats:
        return mu + psi[0] * mu * mu

    def kurtosis(self, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return 1 / (n * self.variance(mu, psi)) + 6 * psi[0]

    def third_moment(self, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return self.variance(mu, psi) * (1 + 2 * psi[0] * mu)

    def log_zero(self, eta: Floats, n: Floats, psi: Floats, order: int) -> Series:
        return super().log_zero(eta, np.ones_like(eta), psi, order)

    def escapes_truncated(self, psi: Floats) -> list[tuple[Floats, float]]:
        """As the size goes to 0 with mu / size held, they become the logarithmic series."""
        top = self.parameters[0].upper
        further = (min(10 * psi[0], top), top) if self.link.is_exponential and psi[0] > 10 else ()
        return [(np.array([own]), math.log(psi[0] / own)) for own in further]

    def draw(self, rng: np.random.Generator, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return rng.poisson(rng.gamma(1 / psi[0], mu * psi[0])).astype(float)

    def cdf(self, y: Floats, mu: Floats, n: Floats, psi: Floats) -> Floats:
        from scipy.special import betaincc

        return np.where(y < 0, 0.0, betaincc(np.maximum(y, 0) + 1, 1 / psi[0], psi[0] * mu / (1 + psi[0] * mu)))

    def limit(self, t: Floats, w: Floats) -> Floats:
        return limit_of_zeros(t, w, self.link)
