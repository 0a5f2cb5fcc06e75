"""Zero inflation: a zero has the chance p0 + (1 - p0) exp(l0).

In the terms of `two_part`, the log of that is log(p0) + F(l0 - zeta), where F(x) = log(1 + exp(x)).
"""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints, Series
from bigglmm.families.derivatives import Derivatives, compose
from bigglmm.families.distribution import ResponseDistribution
from bigglmm.families.hurdle import positive_part
from bigglmm.families.likelihood import CellArrays, CellSums, Etas, MissingWeight, WorkingValues
from bigglmm.families.links import LOGIT
from bigglmm.families.traits import FurtherPredictor
from bigglmm.families.two_part import (
    TwoPartDistribution,
    TwoPartFamily,
    TwoPartLikelihood,
    TwoPartResponse,
    compose_in_psi,
    logistic_series,
    scattered,
)
from bigglmm.kernels.elementary import exp, log1p_unit

_MAX_MISSING = 0.9  # the most of a zero's information that the working weights take as missing


def _softplus(x: Floats) -> Series:
    """Return F(x) = log(1 + exp(x)) and its four derivatives.

    At x = l0 - zeta, the first derivative is the chance that a zero is the plain family's.
    """
    odds = exp(np.copysign(x, -1))  # of the rarer origin, so that nothing overflows
    likelier = 1 / (1 + odds)
    chance = np.where(x > 0, likelier, odds * likelier)
    variance = odds * likelier * likelier
    value = np.maximum(x, 0) + log1p_unit(odds)
    return [value, chance, variance, variance * (1 - 2 * chance), variance * (1 - 6 * variance)]


def _mixed_in_psi(plain: Series, zeros: Ints, F: Series, l0: Series) -> Derivatives:
    """Return the log-likelihood's derivative in one parameter of psi, with its derivatives in eta and zeta.

    `plain` is the plain family's derivative in that parameter, with its derivatives in eta, and is overwritten at the
    cells `zeros`. At those cells, `F` has the derivatives of F at l0 - zeta, and `l0` has those of l0 in eta.
    """
    l0_in_psi = [term[zeros] for term in plain]
    for term, of_zeros in zip(plain, compose_in_psi(F, l0, l0_in_psi), strict=True):
        term[zeros] = of_zeros

    def mixed(in_eta: int, in_zeta: int) -> Floats:
        of_zeros = compose_in_psi(F[in_zeta:], l0, l0_in_psi[: in_eta + 1])[in_eta]
        return scattered((-1) ** in_zeta * of_zeros, zeros, len(plain[0]))

    return Derivatives(plain, 2, mixed)


class InflatedLikelihood(TwoPartLikelihood):
    def derivatives(self, cells: CellSums, etas: Etas, psi: Floats, order: int) -> Derivatives:
        eta, zeta = etas
        series = self.plain.series(cells, eta, psi, order)
        zeros = np.flatnonzero(cells.total == 0)
        # At the zeros the plain log-likelihood is copies times l0, and F(l0 - zeta) takes the place of l0.
        copies = cells.weight[zeros]
        l0 = [term[zeros] / copies for term in series]
        F = _softplus(l0[0] - zeta[zeros])
        for term, of_zeros in zip(series, compose(F, l0), strict=True):
            term[zeros] = copies * of_zeros
        logistic = logistic_series(cells, zeta, order)
        series[0] += logistic[0]

        def mixed(in_eta: int, in_zeta: int) -> Floats:
            of_zeros = compose(F[in_zeta:], l0[: in_eta + 1])[in_eta]
            partial = scattered(copies * (-1) ** in_zeta * of_zeros, zeros, len(eta))
            if not in_eta:
                partial += logistic[in_zeta]
            return partial

        return Derivatives(series, 2, mixed)

    def psi_derivatives(self, cells: CellSums, etas: Etas, psi: Floats) -> list[Derivatives]:
        if not len(psi):
            return []
        eta, zeta = etas
        zeros = np.flatnonzero(cells.total == 0)
        l0 = self.log_zero(eta[zeros], psi, 2)
        F = _softplus(l0[0] - zeta[zeros])
        return [_mixed_in_psi(series, zeros, F, l0) for series in self.plain.psi_series(cells, eta, psi)]

    def missing_weight(self, cells: CellSums, etas: Etas, psi: Floats) -> MissingWeight:
        """A zero loses the weight F''(l0 - zeta) l0'^2."""
        zeros = np.flatnonzero(cells.total == 0)
        eta, zeta = (predictor[zeros] for predictor in etas)
        single_zeros = CellArrays(np.zeros(len(zeros)), np.ones(len(zeros)))
        l0 = self.plain.series(single_zeros, eta, psi, 2)
        F = _softplus(l0[0] - zeta)
        square = l0[1] ** 2

        def of_cells(values: Floats) -> Floats:
            return scattered(cells.weight[zeros] * values, zeros, len(cells.total))

        def slope(of_argument: Floats | float, of_l0_slope: Floats | float) -> Floats:
            """Return the derivative of the lost weight, from those of l0 - zeta and of l0'."""
            return of_cells(F[3] * of_argument * square + 2 * F[2] * l0[1] * of_l0_slope)

        in_psi = [slope(series[0], series[1]) for series in self.plain.psi_series(single_zeros, eta, psi)]
        return MissingWeight(of_cells(F[2] * square), [slope(l0[1], l0[2]), slope(-1, 0)], in_psi)

    def working(self, cells: CellSums, etas: Etas, psi: Floats) -> WorkingValues:
        """Return the scores, with EM's weights less most of the information that a zero's unknown origin costs.

        The loss is capped so that each cell's 2 x 2 matrix of weights stays positive.
        """
        eta, zeta = etas
        derivatives = self.derivatives(cells, etas, psi, 1)
        eta_weight = self.plain.working(CellArrays(cells.total, cells.weight), [eta], psi).weights[0]
        zeta_weight = -logistic_series(cells, zeta, 2)[2]

        zeros = np.flatnonzero(cells.total == 0)
        l0, l0_slope = self.log_zero(eta[zeros], psi, 1)
        F = _softplus(l0 - zeta[zeros])
        # EM weights a zero by the chance F' that it is the plain family's.
        eta_weight[zeros] *= F[1]
        # The loss is `missing` times v v' with v = (l0', -1), and at `singular_at` it would leave a singular matrix.
        singular_at = 1 / (l0_slope**2 / eta_weight[zeros] + 1 / zeta_weight[zeros])
        missing = _MAX_MISSING * np.fmin(cells.weight[zeros] * F[2], singular_at)
        eta_weight[zeros] -= missing * l0_slope**2
        zeta_weight[zeros] -= missing

        weights = [eta_weight, scattered(missing * l0_slope, zeros, len(eta)), zeta_weight]
        loglik = float(derivatives.value.sum())
        return WorkingValues(loglik, derivatives.gradient(), weights, self.pearson(cells, eta, psi))


class InflatedDistribution(TwoPartDistribution):
    @property
    def of_pearson_rows(self) -> ResponseDistribution:
        return positive_part(self.family)

    def positive_factor(self, mu: Floats, psi: Floats) -> Floats:
        return LOGIT.inverse(-self.zeta)

    def log_zero(self, eta: Floats, n: Floats, psi: Floats, order: int) -> Series:
        l0 = self.plain.log_zero(eta, n, psi, order)
        series = compose(_softplus(l0[0] - self.zeta), l0)
        # The value is taken from the chance of a zero or of a positive count, whichever is the smaller.
        log_p0 = LOGIT.log_mean(self.zeta, 0)[0]
        log_complement = self.log_mean_factor()
        positive_chance = -np.exp(log_complement) * np.expm1(l0[0])
        from_positives = np.log1p(-np.minimum(positive_chance, 0.5))
        series[0] = np.where(positive_chance < 0.5, from_positives, np.logaddexp(log_p0, log_complement + l0[0]))
        return series

    def draw(self, rng: np.random.Generator, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return self.plain.draw(rng, mu, n, psi) * (rng.logistic(size=len(mu)) > self.zeta)


class InflatedResponse(TwoPartResponse):
    def infinite_side(self, total: Floats, weight: Floats) -> Floats:
        return self.plain.infinite_side(total, weight)


class Inflated(TwoPartFamily):
    zero_part = "zero_inflation"
    further_predictors = (FurtherPredictor(zero_part, prefix="inflate_", scales_mean=True),)
    is_mixture = True

    response_type = InflatedResponse
    likelihood_type = InflatedLikelihood
    distribution_type = InflatedDistribution

    @property
    def title(self) -> str:
        return f"zero-inflated {self.name}"
