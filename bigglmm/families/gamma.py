"""Positive measurements with a constant coefficient of variation. A row's shape is its weight over the dispersion."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Series
from bigglmm.families.base import Family
from bigglmm.families.derivatives import compose
from bigglmm.families.distribution import ResponseDistribution
from bigglmm.families.likelihood import CellSums, MeanLikelihood
from bigglmm.families.parameters import DISPERSION
from bigglmm.families.response import Observed, PreparedRows, ResponseRules, refuse, times, weighted_rows


class GammaResponse(ResponseRules):
    merge = "weights"

    def prepare(self, observed: Observed) -> PreparedRows:
        """Return the rows, with two constants: minus the sum of log(y), and its sum times the variance weights."""
        y = observed.y
        if y.min(initial=1) <= 0:
            problem = "and a gamma response must be positive"
            refuse(y < 0, y, f"{problem}. Remove such rows, or use family='gaussian'")
            refuse(y == 0, y, f"{problem}. For amounts with zeros, use family='tweedie', or add hurdle='~ 1'")
        logs = times(np.log(y), observed.freq)
        return weighted_rows(observed, np.array([-logs.sum(), times(logs, observed.var).sum()]))


class GammaLikelihood(MeanLikelihood):
    def series(self, cells: CellSums, eta: Floats, psi: Floats, order: int) -> Series:
        log_mu = self.link.log_mean(eta, order)
        ratio = cells.total * np.exp(-log_mu[0]) / psi[0]
        shape = cells.weight / psi[0]
        # The list is the log-likelihood and its four derivatives in log(mu).
        return compose([-ratio - shape * log_mu[0], ratio - shape, -ratio, ratio, -ratio], log_mu)

    def cell_terms(self, cells: CellSums, psi: Floats) -> Floats:
        """Return the sum over the rows of shape log(shape) - log Gamma(shape), and its derivative in the dispersion."""
        from scipy.special import digamma, gammaln

        if cells.count is None:  # every row has the same shape
            count = cells.weight.sum(keepdims=True)
            shape = np.array([1 / psi[0]])
        else:
            count = cells.count
            shape = cells.weight / count / psi[0]
        value = count @ (shape * np.log(shape) - gammaln(shape))
        slope = -count @ (shape * (np.log(shape) + 1 - digamma(shape))) / psi[0]
        return np.array([value, slope])

    def constant(self, constants: Floats, psi: Floats) -> Floats:
        minus_logs, weighted_logs = constants
        return np.array([minus_logs + weighted_logs / psi[0], -weighted_logs / psi[0] ** 2])


class GammaDistribution(ResponseDistribution):
    def variance(self, mu: Floats, psi: Floats) -> Floats:
        return psi[0] * mu * mu

    def third_moment(self, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return 2 * (psi[0] / n) ** 2 * mu**3

    def kurtosis(self, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return 6 * psi[0] / n

    def draw(self, rng: np.random.Generator, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return rng.gamma(n / psi[0], mu * psi[0] / n)

    def cdf(self, y: Floats, mu: Floats, n: Floats, psi: Floats) -> Floats:
        from scipy.special import gammainc

        return gammainc(n / psi[0], y * n / (mu * psi[0]))


class Gamma(Family):
    name = "gamma"
    links = ("inverse", "log", "identity")
    canonical = "inverse"
    parameters = (DISPERSION,)
    has_dispersion = True
    takes_zeros = ("hurdle",)

    response_type = GammaResponse
    likelihood_type = GammaLikelihood
    distribution_type = GammaDistribution
