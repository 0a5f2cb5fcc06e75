"""Counts with variance mu + psi mu^2, where psi = 1 / size. Everything stays accurate as psi goes to 0."""

from __future__ import annotations

import math

import numpy as np

from bigglmm.arrays import Floats, Series
from bigglmm.families.base import Family
from bigglmm.families.derivatives import compose
from bigglmm.families.distribution import ResponseDistribution
from bigglmm.families.hints import PathToLimit, SearchHints
from bigglmm.families.likelihood import CellSums, Etas, MeanLikelihood
from bigglmm.families.links import Link
from bigglmm.families.parameters import FLOOR, RECIPROCAL, Parameter
from bigglmm.families.poisson import log_factorial
from bigglmm.families.response import (
    NEGATIVE_COUNT,
    NonNegativeResponse,
    Observed,
    PreparedRows,
    is_fractional,
    refuse,
    times,
    weighted_rows,
)
from bigglmm.kernels.counts import negative_binomial_psi_score, negative_binomial_rising
from bigglmm.kernels.elementary import exp

_MAX_PSI = 1e6  # below a size of 1e-6 nearly every count is 0
_FAR_PSI = 10  # beyond which a truncated count may be on its way to the logarithmic series


class NegativeBinomialResponse(NonNegativeResponse):
    merge = "duplicates"

    def prepare(self, observed: Observed) -> PreparedRows:
        y = observed.y
        refuse(y < 0, y, NEGATIVE_COUNT)
        if (y != np.rint(y)).any():
            refuse(is_fractional(y), y, "which is not a count. Give counts, or use family='quasipoisson' or 'tweedie'")
        constant = -times(log_factorial(y), observed.freq, observed.var).sum()
        return weighted_rows(observed, np.array([constant]))


def _series(link: Link, t: Floats, w: Floats, eta: Floats, psi: Floats, order: int) -> Series:
    """Return t log(mu) - (t + w / psi) log(1 + psi mu), with its derivatives in eta.

    t and w are the cells' totals and weights. The derivatives are first taken in log(mu), in terms of q = 1 / (1 + psi
    mu) and p = 1 - q.
    """
    log_mu = link.log_mean(eta, order)
    mu = exp(log_mu[0])
    q = 1 / (1 + psi[0] * mu)
    second = -(t * psi[0] + w) * mu * q * q
    in_log_mu = [t * log_mu[0] - (t + w / psi[0]) * np.log1p(psi[0] * mu), (t - w * mu) * q, second]
    if order > 2:
        p = psi[0] * mu * q
        in_log_mu += [second * (q - p), second * (1 - 6 * p * q)]
    return in_log_mu[: order + 1] if link.name == "log" else compose(in_log_mu, log_mu)


class NegativeBinomialLikelihood(MeanLikelihood):
    def series(self, cells: CellSums, eta: Floats, psi: Floats, order: int) -> Series:
        return _series(self.link, cells.total, cells.weight, eta, psi, order)

    def psi_series(self, cells: CellSums, eta: Floats, psi: Floats) -> list[Series]:
        t, w = cells.total, cells.weight
        log_mu = self.link.log_mean(eta, 2)
        mu = exp(log_mu[0])
        q = 1 / (1 + psi[0] * mu)
        factor = mu * q * q
        in_log_mu = [
            negative_binomial_psi_score(t, w, mu, psi[0]),
            (w * mu - t) * factor,
            factor * (2 * (t * psi[0] + w) * mu * q - t),
        ]
        return [compose(in_log_mu, log_mu)]

    def cell_terms(self, cells: CellSums, psi: Floats) -> Floats:
        return np.array(negative_binomial_rising(cells.total, cells.weight, psi[0]))

    def shape_information(self, cells: CellSums, etas: Etas, psi: Floats) -> Floats:
        """Return the information on psi as (1, 1). It is the expected one where the mean is large or psi is small."""
        mu = self.link.inverse(etas[0])
        return np.array([[cells.weight @ (mu / (1 + psi[0] * mu)) ** 2 / 2]])


class NegativeBinomialDistribution(ResponseDistribution):
    def variance(self, mu: Floats, psi: Floats) -> Floats:
        return mu + psi[0] * mu * mu

    def third_moment(self, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return self.variance(mu, psi) * (1 + 2 * psi[0] * mu)

    def kurtosis(self, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return 1 / (n * self.variance(mu, psi)) + 6 * psi[0]

    def log_zero(self, eta: Floats, n: Floats, psi: Floats, order: int) -> Series:
        return _series(self.link, np.zeros_like(eta), np.ones_like(eta), eta, psi, order)

    def draw(self, rng: np.random.Generator, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return rng.poisson(rng.gamma(1 / psi[0], mu * psi[0])).astype(float)

    def cdf(self, y: Floats, mu: Floats, n: Floats, psi: Floats) -> Floats:
        from scipy.special import betaincc

        return np.where(y < 0, 0.0, betaincc(np.maximum(y, 0) + 1, 1 / psi[0], psi[0] * mu / (1 + psi[0] * mu)))


class NegativeBinomialHints(SearchHints):
    def truncated_path_to_limit(self, psi: Floats) -> PathToLimit:
        """As the size goes to 0 at a constant mu / size, the positive counts become the logarithmic series."""
        if not (self.family.link.is_exponential and psi[0] > _FAR_PSI):
            return []
        path = [min(10 * psi[0], _MAX_PSI), _MAX_PSI]
        return [(np.array([value]), math.log(psi[0] / value)) for value in path]


class NegativeBinomial(Family):
    name = "negative_binomial"
    links = ("log", "identity", "inverse")
    parameters = (Parameter("size", RECIPROCAL, FLOOR, _MAX_PSI, 0.1, at_ends=("The counts are Poisson.", "")),)
    contains = {"poisson": 1}
    discrete = True
    wider = ("negative_binomial_1",)
    takes_zeros = ("zero_inflation", "hurdle")

    response_type = NegativeBinomialResponse
    likelihood_type = NegativeBinomialLikelihood
    distribution_type = NegativeBinomialDistribution
    hints_type = NegativeBinomialHints
