"""A family that the package does not have: Student's t, with two parameters, and weights that can be negative."""

import numpy as np
from scipy import special, stats

from bigglmm.families.base import Family
from bigglmm.families.distribution import ResponseDistribution
from bigglmm.families.likelihood import MeanLikelihood, WorkingValues, squared_residuals
from bigglmm.families.parameters import LOG, Parameter
from bigglmm.families.response import ResponseRules, weighted_rows


class StudentResponse(ResponseRules):
    merge = "duplicates"

    def prepare(self, observed):
        rows = weighted_rows(observed, np.zeros(0))
        return rows._replace(constants=rows.weight.sum(keepdims=True))


class StudentLikelihood(MeanLikelihood):
    def series(self, cells, eta, psi, order):
        r, c, k = cells.total / cells.weight - eta, psi[0] * psi[1], cells.weight * (psi[1] + 1)
        d = c + r * r
        series = [-np.log(d / c) / 2, r / d, (r * r - c) / d**2, 2 * r * (r * r - 3 * c) / d**3]
        return [k * term for term in [*series, 6 * (r**4 - 6 * c * r * r + c * c) / d**4][: order + 1]]

    def psi_series(self, cells, eta, psi):
        steps = np.asarray(psi) + 1e-30j * np.eye(2)
        return [[term.imag * 1e30 for term in self.series(cells, eta, step, 2)] for step in steps]

    def working(self, cells, etas, psi):
        (eta,) = etas
        loglik, score = self.series(cells, eta, psi, 1)
        pearson = (squared_residuals(cells, eta) / self.distribution.variance(eta, psi)).sum()
        return WorkingValues(loglik.sum(), [score], [cells.weight * (psi[1] + 1) / (psi[1] + 3) / psi[0]], pearson)

    def constant(self, constants, psi):
        scale2, nu = psi
        value = special.gammaln((nu + 1) / 2) - special.gammaln(nu / 2) - np.log(np.pi * nu * scale2) / 2
        slope = (special.digamma((nu + 1) / 2) - special.digamma(nu / 2) - 1 / nu) / 2
        return constants[0] * np.array([value, -0.5 / scale2, slope])


class StudentDistribution(ResponseDistribution):
    def variance(self, mu, psi):
        return np.full_like(mu, psi[0] * psi[1] / (psi[1] - 2))

    def draw(self, rng, mu, n, psi):
        return mu + np.sqrt(psi[0]) * rng.standard_t(psi[1], len(mu))

    def cdf(self, y, mu, n, psi):
        return stats.t.cdf(y, psi[1], mu, np.sqrt(psi[0]))


class Student(Family):
    name = "student"
    links = ("identity",)
    means = (-np.inf, np.inf)
    parameters = (Parameter("scale2", LOG, -30, 30, 0.0), Parameter("nu", LOG, np.log(2.1), np.log(500), 2.0))

    response_type = StudentResponse
    likelihood_type = StudentLikelihood
    distribution_type = StudentDistribution
