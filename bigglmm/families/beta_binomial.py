"""Successes out of trials whose chance has a beta distribution, with shapes mu / psi and (1 - mu) / psi."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Series
from bigglmm.families.base import Family, Merge, Observed, PreparedRows, is_fractional, refuse
from bigglmm.families.binomial import Binomial
from bigglmm.families.links import compose
from bigglmm.families.parameters import FLOOR, RECIPROCAL, Parameter
from bigglmm.kernels.counts import beta_binomial_cdf
from bigglmm.kernels.gammas import log_rising


class BetaBinomial(Family):
    name = "beta_binomial"
    links = ("logit", "probit", "cloglog")
    parameters = (Parameter("precision", RECIPROCAL, FLOOR, 1e6, 0.1, at_ends=("The successes are binomial.", "")),)
    contains = {"binomial": 1}
    discrete = takes_trials = needs_trials = True
    is_glm = takes_weights = False
    means = (0.0, 1.0)

    @property
    def merge(self) -> Merge:
        return "duplicates"

    def apart(self, t: Floats, w: Floats, count: Floats | None) -> list[Floats]:
        return [np.rint(own if count is None else own / count) for own in (t, w)]

    def rows(self, observed: Observed) -> PreparedRows:
        y = observed.y
        refuse((y > 0) & (y < 1) & is_fractional(y), y, "which is a share. Give the successes, or use family='beta'")
        return Binomial(self.link).rows(observed)

    def _series(self, y: Floats, n: Floats, eta: Floats, psi: Floats, order: int, of_psi: bool) -> Series:
        """Of one row: the kernel's derivatives, or those of its derivative in psi."""
        mu, other = self.link.both_sides(eta, order)
        sides = (compose(log_rising(own[0], psi[0], k)[of_psi], own) for own, k in ((mu, y), (other, n - y)))
        series = [a + b for a, b in zip(*sides, strict=True)]
        series[0] -= log_rising(np.ones(1), psi[0], n)[of_psi][0]
        return series

    def derivatives(self, t: Floats, w: Floats, eta: Floats, psi: Floats, order: int) -> Series:
        y, n = self.apart(t, w, copies := self.copies(w))
        return [copies * term for term in self._series(y, n, eta, psi, order, False)]

    def psi_derivatives(self, t: Floats, w: Floats, eta: Floats, psi: Floats) -> list[Series]:
        y, n = self.apart(t, w, copies := self.copies(w))
        return [[copies * term for term in self._series(y, n, eta, psi, 2, True)]]

    def log_zero(self, eta: Floats, n: Floats, psi: Floats, order: int) -> Series:
        return self._series(np.zeros_like(eta), n, eta, psi, order, False)

    def variance(self, mu: Floats, psi: Floats) -> Floats:
        assert self.cells is not None
        n = self.cells.weight / self.copies(self.cells.weight)
        return self.moments(mu, n, psi)[1] / n

    def moments(self, mu: Floats, n: Floats, psi: Floats) -> tuple[Floats, Floats]:
        return n * mu, n * mu * (1 - mu) * (1 + n * psi[0]) / (1 + psi[0])

    def kurtosis(self, mu: Floats, n: Floats, psi: Floats) -> Floats:
        s, v = psi[0], mu * (1 - mu)
        inner = 1 + (6 * n - 1) * s + 6 * (n * s) ** 2 + 3 * v * (n - 2 - n * (6 - n) * s - 6 * (n * s) ** 2)
        return (1 + s) * inner / (n * v * (1 + 2 * s) * (1 + 3 * s) * (1 + n * s)) - 3

    def draw(self, rng: np.random.Generator, mu: Floats, n: Floats, psi: Floats) -> Floats:
        chance = rng.beta(np.maximum(mu / psi[0], 1e-300), np.maximum((1 - mu) / psi[0], 1e-300))
        return rng.binomial(np.rint(n).astype(np.int64), chance).astype(float)

    def cdf(self, y: Floats, mu: Floats, n: Floats, psi: Floats) -> Floats:
        out = log_rising(1 - mu, psi[0], n)[0][0] - log_rising(np.ones(1), psi[0], n)[0][0]
        beta_binomial_cdf(np.floor(y), np.rint(n), mu + 0.0, float(psi[0]), out)
        return out

    def limit(self, t: Floats, w: Floats) -> Floats:
        return Binomial(self.link).limit(t, w)
