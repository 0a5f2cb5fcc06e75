"""A family with three predictors that all meet in each row: a choice of 0, 1, 2 or 3 by the baseline-category logit."""

import numpy as np
from scipy import special

from bigglmm.families.base import Family
from bigglmm.families.derivatives import Derivatives
from bigglmm.families.distribution import ResponseDistribution
from bigglmm.families.likelihood import RowLikelihood, WorkingValues
from bigglmm.families.response import ResponseRules
from bigglmm.families.traits import FurtherPredictor

VALUES = np.arange(4.0)[:, None]


def log_chances(etas):
    """Return those of the four choices, as (4, rows)."""
    return special.log_softmax(np.vstack([np.zeros_like(etas[0]), *etas]), axis=0)


def cumulant(chances, predictors):
    """Return the joint cumulant of the indicators of some choices, which is a derivative of the log normaliser."""
    if len(predictors) == 1:
        return chances[predictors[0] + 1]
    centred = [(k + 1 == VALUES) - chances[k + 1] for k in predictors]

    def moment(*factors):
        return (chances * np.prod([centred[j] for j in factors], axis=0)).sum(0)

    if len(predictors) < 4:
        return moment(*range(len(predictors)))
    return moment(0, 1, 2, 3) - moment(0, 1) * moment(2, 3) - moment(0, 2) * moment(1, 3) - moment(0, 3) * moment(1, 2)


class ChoiceResponse(ResponseRules):
    merge = "duplicates"


class ChoiceLikelihood(RowLikelihood):
    def derivatives(self, cells, etas, psi, order):
        y = np.rint(cells.total / cells.weight).astype(int)
        logs = log_chances(etas)

        def partial(*orders):
            predictors = np.repeat(np.arange(3), orders)
            if not len(predictors):
                return cells.weight * logs[y, np.arange(len(y))]
            observed = y == predictors[0] + 1 if len(predictors) == 1 else 0
            return cells.weight * (observed - cumulant(np.exp(logs), predictors))

        return Derivatives([partial(k, 0, 0) for k in range(order + 1)], 3, partial)

    def working(self, cells, etas, psi):
        derivatives = self.derivatives(cells, etas, psi, 2)
        mean, variance = self.family.distribution(etas[1:]).moments(np.exp(etas[0]), 1.0, psi)
        pearson = cells.weight @ ((cells.total / cells.weight - mean) ** 2 / variance)
        return WorkingValues(derivatives.value.sum(), derivatives.gradient(), derivatives.weights(), pearson)


class ChoiceDistribution(ResponseDistribution):
    """mu is the odds of the choice 1 against 0."""

    def _chances(self, mu):
        return np.exp(log_chances([np.log(mu), *self.further]))

    def moments(self, mu, n, psi):
        mean = (VALUES * self._chances(mu)).sum(0)
        return mean, ((VALUES - mean) ** 2 * self._chances(mu)).sum(0)

    def variance(self, mu, psi):
        return self.moments(mu, 1.0, psi)[1]

    def draw(self, rng, mu, n, psi):
        return (rng.random(len(mu)) > self._chances(mu).cumsum(0)[:-1]).sum(0).astype(float)

    def cdf(self, y, mu, n, psi):
        return (self._chances(mu) * (y >= VALUES)).sum(0)

    def log_zero(self, eta, n, psi, order):
        logs = log_chances([eta, *self.further])
        return [logs[0], *(-cumulant(np.exp(logs), [0] * k) for k in range(1, order + 1))]


class Choice(Family):
    name = "choice"
    links = ("log",)
    discrete = True
    is_glm = False
    further_predictors = (
        FurtherPredictor("second", prefix="second_", formula="~ x"),
        FurtherPredictor("third", prefix="third_", formula="~ z + f"),
    )

    response_type = ChoiceResponse
    likelihood_type = ChoiceLikelihood
    distribution_type = ChoiceDistribution
