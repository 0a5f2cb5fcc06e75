"""Measurements with constant variance."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.model.families.base import Family, Observed, Rows, times
from bigglmm.model.links import Series, compose


class Gaussian(Family):
    name = "gaussian"
    links = ("identity", "log", "inverse")
    parameter = "dispersion"

    def rows(self, observed: Observed) -> Rows:
        y, _, offset, freq, var, _ = observed
        copies = times(np.ones_like(y), freq)
        constants = np.array([0.0 if var is None else 0.5 * copies @ np.log(var), copies.sum()])
        return Rows(times(y, freq, var), times(copies, var), offset, constants)

    def derivatives(self, t: Floats, w: Floats, eta: Floats, psi: float, order: int) -> Series:
        mu = self.link.mean(eta, order)
        residual, precision, zero = t / w - mu[0], w / psi, np.zeros_like(eta)
        outer = [-0.5 * precision * residual * residual, precision * residual, zero - precision, zero, zero]
        return outer[: order + 1] if self.link.name == "identity" else compose(outer, mu)

    def cell_terms(
        self, t: Floats, w: Floats, spread: Floats | None, count: Floats | None, psi: float
    ) -> tuple[float, float]:
        value = 0.0 if spread is None else -0.5 * float(spread.sum()) / psi
        return value, -value / psi

    def constant(self, constants: Floats, psi: float) -> tuple[float, float]:
        weights, n = constants
        return float(weights - 0.5 * n * np.log(2 * np.pi * psi)), float(-0.5 * n / psi)

    def variance(self, mu: Floats, psi: float) -> Floats:
        return np.full_like(mu, psi)

    def draw(self, rng: np.random.Generator, mu: Floats, n: Floats, psi: float) -> Floats:
        return rng.normal(mu, np.sqrt(psi / n))

    def cdf(self, y: Floats, mu: Floats, n: Floats, psi: float) -> Floats:
        from scipy.special import ndtr

        return ndtr((y - mu) / np.sqrt(psi / n))
