"""Measurements with constant variance."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Series
from bigglmm.families.base import Family
from bigglmm.families.derivatives import compose
from bigglmm.families.distribution import ResponseDistribution
from bigglmm.families.likelihood import CellSums, Etas, MeanLikelihood, WorkingValues
from bigglmm.families.parameters import DISPERSION
from bigglmm.families.response import Observed, PreparedRows, ResponseRules, times


class GaussianResponse(ResponseRules):
    def prepare(self, observed: Observed) -> PreparedRows:
        """Return the rows, with two constants: half the sum of the log variance weights, and the number of rows."""
        copies = times(np.ones_like(observed.y), observed.freq)
        half_log_weights = 0.0 if observed.var is None else 0.5 * copies @ np.log(observed.var)
        constants = np.array([half_log_weights, copies.sum()])
        total = times(observed.y, observed.freq, observed.var)
        return PreparedRows(total, times(copies, observed.var), observed.offset, constants)


def _within_ss(cells: CellSums) -> float:
    return 0.0 if cells.within_ss is None else float(cells.within_ss.sum())


class GaussianLikelihood(MeanLikelihood):
    def series(self, cells: CellSums, eta: Floats, psi: Floats, order: int) -> Series:
        mu = self.link.mean(eta, order)
        residual = cells.total / cells.weight - mu[0]
        precision = cells.weight / psi[0]
        zero = np.zeros_like(eta)
        in_mu = [-0.5 * precision * residual * residual, precision * residual, zero - precision, zero, zero]
        return in_mu[: order + 1] if self.family.is_linear else compose(in_mu, mu)

    def working(self, cells: CellSums, etas: Etas, psi: Floats) -> WorkingValues:
        if not self.family.is_linear:
            return super().working(cells, etas, psi)
        residual = cells.total / cells.weight - etas[0]
        weight = cells.weight / psi[0]
        score = weight * residual
        squares = float(score @ residual)
        return WorkingValues(-squares / 2, [score], [weight], squares + _within_ss(cells) / psi[0])

    def cell_terms(self, cells: CellSums, psi: Floats) -> Floats:
        value = -0.5 * _within_ss(cells) / psi[0]
        return np.array([value, -value / psi[0]])

    def constant(self, constants: Floats, psi: Floats) -> Floats:
        half_log_weights, n_rows = constants
        return np.array([half_log_weights - 0.5 * n_rows * np.log(2 * np.pi * psi[0]), -0.5 * n_rows / psi[0]])


class GaussianDistribution(ResponseDistribution):
    def variance(self, mu: Floats, psi: Floats) -> Floats:
        return np.full_like(mu, psi[0])

    def draw(self, rng: np.random.Generator, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return rng.normal(mu, np.sqrt(psi[0] / n))

    def cdf(self, y: Floats, mu: Floats, n: Floats, psi: Floats) -> Floats:
        from scipy.special import ndtr

        return ndtr((y - mu) / np.sqrt(psi[0] / n))


class Gaussian(Family):
    name = "gaussian"
    links = ("identity", "log", "inverse")
    canonical = "identity"
    parameters = (DISPERSION,)
    has_dispersion = True
    means = (-np.inf, np.inf)

    response_type = GaussianResponse
    likelihood_type = GaussianLikelihood
    distribution_type = GaussianDistribution

    @property
    def is_linear(self) -> bool:
        return self.is_canonical
