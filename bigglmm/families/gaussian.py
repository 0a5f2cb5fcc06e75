"""Measurements with constant variance."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Series
from bigglmm.families.base import Family, Observed, PreparedRows, WorkingValues, times
from bigglmm.families.links import compose
from bigglmm.families.parameters import DISPERSION


class Gaussian(Family):
    name = "gaussian"
    links = ("identity", "log", "inverse")
    canonical = "identity"
    parameters = (DISPERSION,)
    has_dispersion = True
    means = (-np.inf, np.inf)

    @property
    def is_linear(self) -> bool:
        return self.is_canonical

    def rows(self, observed: Observed) -> PreparedRows:
        y, _, offset, freq, var, _ = observed
        copies = times(np.ones_like(y), freq)
        constants = np.array([0.0 if var is None else 0.5 * copies @ np.log(var), copies.sum()])
        return PreparedRows(times(y, freq, var), times(copies, var), offset, constants)

    def derivatives(self, t: Floats, w: Floats, eta: Floats, psi: Floats, order: int) -> Series:
        mu = self.link.mean(eta, order)
        residual, precision, zero = t / w - mu[0], w / psi[0], np.zeros_like(eta)
        outer = [-0.5 * precision * residual * residual, precision * residual, zero - precision, zero, zero]
        return outer[: order + 1] if self.is_linear else compose(outer, mu)

    def working(self, t: Floats, w: Floats, eta: Floats, psi: Floats, spread: Floats | None = None) -> WorkingValues:
        if not self.is_linear:
            return super().working(t, w, eta, psi, spread)
        residual, weight = t / w - eta, w / psi[0]
        squares = float((score := weight * residual) @ residual)
        return WorkingValues(
            -squares / 2, score, weight, squares + (0 if spread is None else float(spread.sum()) / psi[0])
        )

    def cell_terms(self, t: Floats, w: Floats, spread: Floats | None, count: Floats | None, psi: Floats) -> Floats:
        value = 0.0 if spread is None else -0.5 * float(spread.sum()) / psi[0]
        return np.array([value, -value / psi[0]])

    def constant(self, constants: Floats, psi: Floats) -> Floats:
        weights, n = constants
        return np.array([weights - 0.5 * n * np.log(2 * np.pi * psi[0]), -0.5 * n / psi[0]])

    def variance(self, mu: Floats, psi: Floats) -> Floats:
        return np.full_like(mu, psi[0])

    def draw(self, rng: np.random.Generator, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return rng.normal(mu, np.sqrt(psi[0] / n))

    def cdf(self, y: Floats, mu: Floats, n: Floats, psi: Floats) -> Floats:
        from scipy.special import ndtr

        return ndtr((y - mu) / np.sqrt(psi[0] / n))
