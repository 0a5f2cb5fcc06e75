"""Positive measurements with a constant coefficient of variation: the shape is weight / dispersion."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.model.families.base import Family, Merge, Observed, Rows, refuse, times
from bigglmm.model.links import Series, compose


class Gamma(Family):
    name = "gamma"
    links = ("inverse", "log", "identity")
    parameter = "dispersion"

    @property
    def merge(self) -> Merge:
        return "weights"

    def rows(self, observed: Observed) -> Rows:
        y, _, offset, freq, var, _ = observed
        refuse(y <= 0, y, "and a gamma response must be positive. Remove such rows, or change the family")
        logs = times(np.log(y), freq)
        constants = np.array([-logs.sum(), times(logs, var).sum()])
        return Rows(times(y, freq, var), times(np.ones_like(y), freq, var), offset, constants)

    def derivatives(self, t: Floats, w: Floats, eta: Floats, psi: float, order: int) -> Series:
        s = self.link.log_mean(eta, order)
        ratio, shape = t * np.exp(-s[0]) / psi, w / psi
        return compose([-ratio - shape * s[0], ratio - shape, -ratio, ratio, -ratio], s)

    def cell_terms(
        self, t: Floats, w: Floats, spread: Floats | None, count: Floats | None, psi: float
    ) -> tuple[float, float]:
        from scipy.special import digamma, gammaln

        if count is None:
            count, shape = w.sum(keepdims=True), np.array([1 / psi])
        else:
            shape = w / count / psi
        value = count @ (shape * np.log(shape) - gammaln(shape))
        return float(value), float(-count @ (shape * (np.log(shape) + 1 - digamma(shape))) / psi)

    def constant(self, constants: Floats, psi: float) -> tuple[float, float]:
        return float(constants[0] + constants[1] / psi), float(-constants[1] / psi**2)

    def variance(self, mu: Floats, psi: float) -> Floats:
        return psi * mu * mu

    def draw(self, rng: np.random.Generator, mu: Floats, n: Floats, psi: float) -> Floats:
        return rng.gamma(n / psi, mu * psi / n)

    def cdf(self, y: Floats, mu: Floats, n: Floats, psi: float) -> Floats:
        from scipy.special import gammainc

        return gammainc(n / psi, y * n / (mu * psi))
