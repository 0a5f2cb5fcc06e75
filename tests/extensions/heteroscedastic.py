"""A family with two predictors that the package does not have: Gaussian, with a log-linear dispersion."""

import numpy as np
from scipy import special

from bigglmm.families.base import Family
from bigglmm.families.derivatives import Derivatives
from bigglmm.families.distribution import ResponseDistribution
from bigglmm.families.gaussian import GaussianResponse
from bigglmm.families.likelihood import RowLikelihood, WorkingValues, row_counts, squared_residuals
from bigglmm.families.traits import FurtherPredictor


class HeteroscedasticLikelihood(RowLikelihood):
    """A cell's log-likelihood is -(squares / dispersion + rows * log(dispersion)) / 2."""

    def derivatives(self, cells, etas, psi, order):
        mu, log_dispersion = etas
        zero = np.zeros_like(mu)
        of_squares = [-squared_residuals(cells, mu) / 2, cells.total - cells.weight * mu, -cells.weight, zero, zero]
        of_rows = [-row_counts(cells) * log_dispersion / 2, -row_counts(cells) / 2, zero, zero, zero]

        def partial(in_mean, in_dispersion):
            term = of_squares[in_mean] * (-1) ** in_dispersion * np.exp(-log_dispersion)
            return term if in_mean else term + of_rows[in_dispersion]

        return Derivatives([partial(k, 0) for k in range(order + 1)], 2, partial)

    def working(self, cells, etas, psi):
        derivatives = self.derivatives(cells, etas, psi, 2)
        of_mean, between, of_dispersion = derivatives.weights()
        weights = [of_mean, np.zeros_like(between), np.maximum(of_dispersion, row_counts(cells) / 2)]
        return WorkingValues(derivatives.value.sum(), derivatives.gradient(), weights, 2 * of_dispersion.sum())

    def constant(self, constants, psi):
        half_log_weights, n_rows = constants
        return np.array([half_log_weights - n_rows * np.log(2 * np.pi) / 2])


class HeteroscedasticDistribution(ResponseDistribution):
    def variance(self, mu, psi):
        return np.exp(self.further[0])

    def draw(self, rng, mu, n, psi):
        return rng.normal(mu, np.sqrt(self.variance(mu, psi) / n))

    def cdf(self, y, mu, n, psi):
        return special.ndtr((y - mu) / np.sqrt(self.variance(mu, psi) / n))


class Heteroscedastic(Family):
    name = "heteroscedastic"
    links = ("identity",)
    means = (-np.inf, np.inf)
    is_glm = False
    further_predictors = (FurtherPredictor("dispersion", prefix="dispersion_", formula="~ z"),)

    response_type = GaussianResponse
    likelihood_type = HeteroscedasticLikelihood
    distribution_type = HeteroscedasticDistribution
