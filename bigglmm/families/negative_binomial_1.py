"""Counts with variance mu (1 + alpha): a negative binomial of size mu / alpha."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Series
from bigglmm.families.base import Family, Merge, Observed, PreparedRows, limit_of_zeros
from bigglmm.families.links import compose
from bigglmm.families.negative_binomial import NegativeBinomial
from bigglmm.families.parameters import FLOOR, Parameter, Variance
from bigglmm.kernels.elementary import exp
from bigglmm.kernels.gammas import log_rising, remainder


class NegativeBinomial1(Family):
    name = "negative_binomial_1"
    links = ("log",)
    parameters = (Parameter("alpha", Variance(), FLOOR, 1e12, 1.0, at_ends=("The counts are Poisson.", "")),)
    contains = {"poisson": 1}
    discrete = True
    wider = ("negative_binomial",)
    is_glm = takes_weights = False
    takes_zeros = ("zero_inflation", "hurdle")

    @property
    def merge(self) -> Merge:
        return "duplicates"

    def rows(self, observed: Observed) -> PreparedRows:
        return NegativeBinomial(self.link).rows(observed)

    def derivatives(self, t: Floats, w: Floats, eta: Floats, psi: Floats, order: int) -> Series:
        mu, y, log = exp(eta), np.rint(t / w), np.log1p(psi[0])
        outer = log_rising(mu, psi[0], y)[0]
        outer[0] -= (mu / psi[0] + y) * log
        outer[1] -= log / psi[0]
        return [w * term for term in compose(outer, [mu] * (order + 1))]

    def psi_derivatives(self, t: Floats, w: Floats, eta: Floats, psi: Floats) -> list[Series]:
        mu, y, alpha = exp(eta), np.rint(t / w), float(psi[0])
        outer, slope = log_rising(mu, alpha, y)[1], 1 / (1 + alpha) - remainder(alpha)
        outer[0] += mu * slope - y / (1 + alpha)
        outer[1] += slope
        return [[w * term for term in compose(outer, [mu] * 3)]]

    def guess(self, mean: float, pearson: float) -> Floats | None:
        return np.clip([2 * pearson - 1], 0.1, 1e9)

    def variance(self, mu: Floats, psi: Floats) -> Floats:
        return mu * (1 + psi[0])

    def third_moment(self, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return self.variance(mu, psi) * (1 + 2 * psi[0])

    def kurtosis(self, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return 1 / self.variance(mu, psi) + 6 * psi[0] / mu

    def draw(self, rng: np.random.Generator, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return rng.poisson(rng.gamma(mu / psi[0], psi[0])).astype(float)

    def cdf(self, y: Floats, mu: Floats, n: Floats, psi: Floats) -> Floats:
        from scipy.special import betaincc

        return np.where(y < 0, 0.0, betaincc(np.maximum(y, 0) + 1, mu / psi[0], psi[0] / (1 + psi[0])))

    def limit(self, t: Floats, w: Floats) -> Floats:
        return limit_of_zeros(t, w, self.link)
