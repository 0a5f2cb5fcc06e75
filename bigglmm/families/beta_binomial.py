"""Successes out of trials whose chance has a beta distribution, with the shapes mu / psi and (1 - mu) / psi."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Series
from bigglmm.families.base import Family
from bigglmm.families.binomial import BinomialResponse
from bigglmm.families.derivatives import add_series, compose
from bigglmm.families.distribution import ResponseDistribution
from bigglmm.families.likelihood import TINY, CellSums, MeanLikelihood, row_counts
from bigglmm.families.links import Link
from bigglmm.families.parameters import FLOOR, RECIPROCAL, Parameter
from bigglmm.families.response import Observed, PreparedRows, is_fractional, per_row, refuse
from bigglmm.kernels.counts import beta_binomial_cdf
from bigglmm.kernels.gammas import log_rising


def _successes_and_trials(total: Floats, weight: Floats, count: Floats | None) -> list[Floats]:
    """Return the successes and the trials of one row of each cell, whose rows are all alike."""
    return [np.rint(per_row(total, count)), np.rint(per_row(weight, count))]


class BetaBinomialResponse(BinomialResponse):
    merge = "duplicates"
    takes_weights = False
    needs_trials = True

    def prepare(self, observed: Observed) -> PreparedRows:
        y = observed.y
        refuse((y > 0) & (y < 1) & is_fractional(y), y, "which is a share. Give the successes, or use family='beta'")
        return super().prepare(observed)

    def merge_keys(self, total: Floats, weight: Floats, count: Floats | None) -> list[Floats]:
        return _successes_and_trials(total, weight, count)


def _row_series(link: Link, y: Floats, n: Floats, eta: Floats, psi: Floats, order: int, psi_order: int = 0) -> Series:
    """Return the log-likelihood of y successes in n trials, but for log(n choose y), with its derivatives in eta.

    It is R(mu, y) + R(1 - mu, n - y) - R(1, n), where R(x, m) is the sum over j < m of log(x + j psi). With a
    `psi_order` of 1, the result is the derivative of all that in psi.
    """
    mu, complement = link.mean_and_complement(eta, order)
    of_successes = compose(log_rising(mu[0], psi[0], y)[psi_order], mu)
    of_failures = compose(log_rising(complement[0], psi[0], n - y)[psi_order], complement)
    series = add_series(of_successes, of_failures)
    series[0] -= log_rising(np.ones(1), psi[0], n)[psi_order][0]
    return series


class BetaBinomialLikelihood(MeanLikelihood):
    def _cell_series(self, cells: CellSums, eta: Floats, psi: Floats, order: int, psi_order: int) -> Series:
        y, n = _successes_and_trials(cells.total, cells.weight, cells.count)
        copies = row_counts(cells)
        return [copies * term for term in _row_series(self.link, y, n, eta, psi, order, psi_order)]

    def series(self, cells: CellSums, eta: Floats, psi: Floats, order: int) -> Series:
        return self._cell_series(cells, eta, psi, order, psi_order=0)

    def psi_series(self, cells: CellSums, eta: Floats, psi: Floats) -> list[Series]:
        return [self._cell_series(cells, eta, psi, order=2, psi_order=1)]

    def unit_variance(self, cells: CellSums, mu: Floats, psi: Floats) -> Floats:
        n = per_row(cells.weight, cells.count)
        return self.distribution.moments(mu, n, psi)[1] / n


class BetaBinomialDistribution(ResponseDistribution):
    def variance(self, mu: Floats, psi: Floats) -> Floats:
        return mu * (1 - mu)

    def moments(self, mu: Floats, n: Floats, psi: Floats) -> tuple[Floats, Floats]:
        return n * mu, n * mu * (1 - mu) * (1 + n * psi[0]) / (1 + psi[0])

    def kurtosis(self, mu: Floats, n: Floats, psi: Floats) -> Floats:
        s = psi[0]
        pq = mu * (1 - mu)
        numerator = 1 + (6 * n - 1) * s + 6 * (n * s) ** 2 + 3 * pq * (n - 2 - n * (6 - n) * s - 6 * (n * s) ** 2)
        return (1 + s) * numerator / (n * pq * (1 + 2 * s) * (1 + 3 * s) * (1 + n * s)) - 3

    def log_zero(self, eta: Floats, n: Floats, psi: Floats, order: int) -> Series:
        return _row_series(self.link, np.zeros_like(eta), n, eta, psi, order)

    def draw(self, rng: np.random.Generator, mu: Floats, n: Floats, psi: Floats) -> Floats:
        chance = rng.beta(np.maximum(mu / psi[0], TINY), np.maximum((1 - mu) / psi[0], TINY))
        return rng.binomial(np.rint(n).astype(np.int64), chance).astype(float)

    def cdf(self, y: Floats, mu: Floats, n: Floats, psi: Floats) -> Floats:
        # The loop takes the log of the chance of 0, and overwrites it with the result.
        # [0][0] is the value of `log_rising`, without any derivative.
        out = log_rising(1 - mu, psi[0], n)[0][0] - log_rising(np.ones(1), psi[0], n)[0][0]
        beta_binomial_cdf(np.floor(y), np.rint(n), mu + 0.0, float(psi[0]), out)
        return out


class BetaBinomial(Family):
    name = "beta_binomial"
    links = ("logit", "probit", "cloglog")
    parameters = (Parameter("precision", RECIPROCAL, FLOOR, 1e6, 0.1, at_ends=("The successes are binomial.", "")),)
    contains = {"binomial": 1}
    discrete = True
    takes_trials = True
    is_glm = False
    means = (0.0, 1.0)

    response_type = BetaBinomialResponse
    likelihood_type = BetaBinomialLikelihood
    distribution_type = BetaBinomialDistribution
