"""Counts with variance mu (1 + alpha): a negative binomial of size mu / alpha. psi holds alpha."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Series
from bigglmm.families.base import Family
from bigglmm.families.derivatives import compose
from bigglmm.families.distribution import ResponseDistribution
from bigglmm.families.hints import SearchHints
from bigglmm.families.likelihood import CellSums, MeanLikelihood
from bigglmm.families.negative_binomial import NegativeBinomialResponse
from bigglmm.families.parameters import FLOOR, Parameter, Variance
from bigglmm.kernels.elementary import exp
from bigglmm.kernels.gammas import log_rising, remainder

_START = 1.0
_GUESSED_RANGE = 0.1, 1e9  # of an alpha that is guessed from the moments


class NegativeBinomial1Response(NegativeBinomialResponse):
    takes_weights = False


def _series(y: Floats, w: Floats, eta: Floats, alpha: float, order: int) -> Series:
    """Return the log-likelihood of w rows with the count y, but for log(y!), with its derivatives in eta."""
    mu = exp(eta)
    log_ratio = np.log1p(alpha)
    in_mu = log_rising(mu, alpha, y)[0]
    in_mu[0] -= (mu / alpha + y) * log_ratio
    in_mu[1] -= log_ratio / alpha
    # Under the log link every derivative of mu in eta is mu.
    return [w * term for term in compose(in_mu, [mu] * (order + 1))]


class NegativeBinomial1Likelihood(MeanLikelihood):
    def series(self, cells: CellSums, eta: Floats, psi: Floats, order: int) -> Series:
        return _series(np.rint(cells.total / cells.weight), cells.weight, eta, psi[0], order)

    def psi_series(self, cells: CellSums, eta: Floats, psi: Floats) -> list[Series]:
        mu = exp(eta)
        y = np.rint(cells.total / cells.weight)
        alpha = float(psi[0])
        slope = 1 / (1 + alpha) - remainder(alpha)  # of -log(1 + alpha) / alpha
        in_mu = log_rising(mu, alpha, y)[1]
        in_mu[0] += mu * slope - y / (1 + alpha)
        in_mu[1] += slope
        return [[cells.weight * term for term in compose(in_mu, [mu] * 3)]]


class NegativeBinomial1Distribution(ResponseDistribution):
    def variance(self, mu: Floats, psi: Floats) -> Floats:
        return mu * (1 + psi[0])

    def third_moment(self, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return self.variance(mu, psi) * (1 + 2 * psi[0])

    def kurtosis(self, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return 1 / self.variance(mu, psi) + 6 * psi[0] / mu

    def log_zero(self, eta: Floats, n: Floats, psi: Floats, order: int) -> Series:
        return _series(np.zeros_like(eta), n, eta, psi[0], order)

    def draw(self, rng: np.random.Generator, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return rng.poisson(rng.gamma(mu / psi[0], psi[0])).astype(float)

    def cdf(self, y: Floats, mu: Floats, n: Floats, psi: Floats) -> Floats:
        from scipy.special import betaincc

        return np.where(y < 0, 0.0, betaincc(np.maximum(y, 0) + 1, mu / psi[0], psi[0] / (1 + psi[0])))


class NegativeBinomial1Hints(SearchHints):
    def start(self, mean: float, pearson: float) -> Floats | None:
        """Return the alpha at which Pearson's dispersion would be 1."""
        return np.clip([(1 + _START) * pearson - 1], *_GUESSED_RANGE)


class NegativeBinomial1(Family):
    name = "negative_binomial_1"
    links = ("log",)
    parameters = (Parameter("alpha", Variance(), FLOOR, 1e12, _START, at_ends=("The counts are Poisson.", "")),)
    contains = {"poisson": 1}
    discrete = True
    wider = ("negative_binomial",)
    is_glm = False
    takes_zeros = ("zero_inflation", "hurdle")

    response_type = NegativeBinomial1Response
    likelihood_type = NegativeBinomial1Likelihood
    distribution_type = NegativeBinomial1Distribution
    hints_type = NegativeBinomial1Hints
