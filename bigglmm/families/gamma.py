"""Positive measurements with a constant coefficient of variation: the shape is weight / dispersion."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Series
from bigglmm.families.base import Family, Merge, Observed, PreparedRows, refuse, times
from bigglmm.families.links import compose
from bigglmm.families.parameters import DISPERSION


class Gamma(Family):
    name = "gamma"
    links = ("inverse", "log", "identity")
    canonical = "inverse"
    parameters = (DISPERSION,)
    has_dispersion = True
    takes_zeros = ("hurdle",)

    @property
    def merge(self) -> Merge:
        return "weights"

    def rows(self, observed: Observed) -> PreparedRows:
        y, _, offset, freq, var, _ = observed
        if y.min(initial=1) <= 0:
            problem = "and a gamma response must be positive"
            refuse(y < 0, y, f"{problem}. Remove such rows, or use family='gaussian'")
            refuse(y == 0, y, f"{problem}. For amounts with zeros, use family='tweedie', or add hurdle='~ 1'")
        logs = times(np.log(y), freq)
        constants = np.array([-logs.sum(), times(logs, var).sum()])
        return PreparedRows(times(y, freq, var), times(np.ones_like(y), freq, var), offset, constants)

    def derivatives(self, t: Floats, w: Floats, eta: Floats, psi: Floats, order: int) -> Series:
        s = self.link.log_mean(eta, order)
        ratio, shape = t * np.exp(-s[0]) / psi[0], w / psi[0]
        return compose([-ratio - shape * s[0], ratio - shape, -ratio, ratio, -ratio], s)

    def cell_terms(self, t: Floats, w: Floats, spread: Floats | None, count: Floats | None, psi: Floats) -> Floats:
        from scipy.special import digamma, gammaln

        if count is None:
            count, shape = w.sum(keepdims=True), np.array([1 / psi[0]])
        else:
            shape = w / count / psi[0]
        value = count @ (shape * np.log(shape) - gammaln(shape))
        return np.array([value, -count @ (shape * (np.log(shape) + 1 - digamma(shape))) / psi[0]])

    def constant(self, constants: Floats, psi: Floats) -> Floats:
        return np.array([constants[0] + constants[1] / psi[0], -constants[1] / psi[0] ** 2])

    def variance(self, mu: Floats, psi: Floats) -> Floats:
        return psi[0] * mu * mu

    def kurtosis(self, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return 6 * psi[0] / n

    def third_moment(self, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return 2 * (psi[0] / n) ** 2 * mu**3

    def draw(self, rng: np.random.Generator, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return rng.gamma(n / psi[0], mu * psi[0] / n)

    def cdf(self, y: Floats, mu: Floats, n: Floats, psi: Floats) -> Floats:
        from scipy.special import gammainc

        return gammainc(n / psi[0], y * n / (mu * psi[0]))
