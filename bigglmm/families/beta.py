"""Shares strictly between 0 and 1, with shapes mu psi and (1 - mu) psi.

A cell's extra sums are those of log(y) and log(1 - y).
"""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Series
from bigglmm.families.base import Family, Observed, PreparedRows, refuse, times
from bigglmm.families.links import compose
from bigglmm.families.parameters import Logarithm, Parameter
from bigglmm.kernels.gammas import log_gamma

_START = 5.0


class Beta(Family):
    name = "beta"
    links = ("logit", "probit", "cloglog")
    parameters = (Parameter("precision", Logarithm(2.0), np.log(1e-4), np.log(1e9), np.log(_START)),)
    is_glm = takes_weights = False
    means = (0.0, 1.0)

    def rows(self, observed: Observed) -> PreparedRows:
        y, _, offset, freq, _, _ = observed
        if y.min() <= 0 or y.max() >= 1:
            problem = "and a beta response lies strictly between 0 and 1"
            refuse(y < 0, y, f"{problem}. Use family='gaussian'")
            refuse(y > 1, y, f"{problem}. Divide a percentage by 100; for other amounts use family='gamma'")
            remedy = "Use family='beta_binomial' with successes and trials=, or family='quasibinomial'"
            refuse((y == 0) | (y == 1), y, f"{problem}. {remedy}")
        logs = times(np.log(y), freq), times(np.log1p(-y), freq)
        return PreparedRows(times(y, freq), times(np.ones_like(y), freq), offset, np.zeros(1), logs)

    def _series(self, w: Floats, eta: Floats, psi: Floats, order: int, of_psi: bool) -> Series:
        """The kernel's derivatives, or those of its derivative in psi."""
        assert self.cells is not None and self.cells.extra is not None
        sides = []
        for mu, logs in zip(self.link.both_sides(eta, order), self.cells.extra, strict=True):
            shape = [psi[0] * term for term in mu]
            f = [-w * term for term in log_gamma(shape[0], max(order + of_psi, 1))]
            f[0] += (shape[0] - 1) * logs
            f[1] += logs
            sides.append(compose([mu[0] * f[k + 1] + k * f[k] / psi[0] for k in range(3)] if of_psi else f, shape))
        series = [a + b for a, b in zip(*sides, strict=True)]
        series[0] += w * log_gamma(psi[:1].copy(), 1)[of_psi]
        return series

    def derivatives(self, t: Floats, w: Floats, eta: Floats, psi: Floats, order: int) -> Series:
        return self._series(w, eta, psi, order, False)

    def psi_derivatives(self, t: Floats, w: Floats, eta: Floats, psi: Floats) -> list[Series]:
        return [self._series(w, eta, psi, 2, True)]

    def guess(self, mean: float, pearson: float) -> Floats | None:
        return np.log(np.clip([(1 + _START) / max(pearson, 1e-300) - 1], 0.5, 1e8))

    def variance(self, mu: Floats, psi: Floats) -> Floats:
        return mu * (1 - mu) / (1 + psi[0])

    def kurtosis(self, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return 6 * ((1 - 2 * mu) ** 2 / self.variance(mu, psi) - psi[0] - 2) / ((psi[0] + 2) * (psi[0] + 3))

    def draw(self, rng: np.random.Generator, mu: Floats, n: Floats, psi: Floats) -> Floats:
        """Never 0 or 1, to which a small shape would round."""
        return np.clip(rng.beta(mu * psi[0], (1 - mu) * psi[0]), 1e-300, 1 - 2.0**-53)

    def cdf(self, y: Floats, mu: Floats, n: Floats, psi: Floats) -> Floats:
        from scipy.special import betainc

        return betainc(mu * psi[0], (1 - mu) * psi[0], y)
