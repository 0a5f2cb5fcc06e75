"""A hurdle: a zero has the chance p0, and the rest is the plain family without its zeros.

In the terms of `two_part`, F is -log(1 - exp(l0)). Only counts need it, as an amount is never 0.
"""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Series
from bigglmm.families.derivatives import Derivatives, add_series, compose
from bigglmm.families.distribution import ResponseDistribution
from bigglmm.families.hints import PathToLimit, SearchHints
from bigglmm.families.likelihood import CellArrays, CellSums, Etas, WorkingValues, take_cells
from bigglmm.families.links import LOGIT, exp_of_series
from bigglmm.families.traits import FamilyTraits, FurtherPredictor
from bigglmm.families.two_part import (
    TwoPartDistribution,
    TwoPartFamily,
    TwoPartLikelihood,
    TwoPartResponse,
    compose_in_psi,
    logistic_series,
    scattered,
)
from bigglmm.kernels.elementary import exp

_LOWEST_ETA = -100.0  # the log of a mean whose fourth power a float still holds
_MIN_POSITIVE_CHANCE = 1e-9  # below which the plain distribution function rounds to 1
_LARGEST_COUNT = 2.0**40  # that is drawn


def _has_floor(family: FamilyTraits) -> bool:
    """Tell whether eta is kept from falling below `_LOWEST_ETA`, as it is for counts under the log link."""
    return family.discrete and family.link.is_exponential


def _floored(family: FamilyTraits, eta: Floats) -> Floats:
    """Raise eta to where the distribution of the positive counts has reached its limit, and nothing overflows yet."""
    return np.maximum(eta, _LOWEST_ETA) if _has_floor(family) else eta


def _truncation(l0: Floats) -> Series:
    """Return F = -log(1 - exp(l0)) and its four derivatives in l0, the log of the plain family's chance of a zero."""
    positive_chance = -np.expm1(l0)
    odds = exp(l0) / positive_chance
    second = odds * (1 + odds)
    return [-np.log(positive_chance), odds, second, second * (1 + 2 * odds), second * (1 + 6 * second)]


def _positive_chance(plain: ResponseDistribution, eta: Floats, psi: Floats) -> Floats:
    """Return the plain family's chance of a positive response."""
    if not plain.family.discrete:
        return np.ones_like(eta)
    return -np.expm1(plain.log_zero(eta, np.ones_like(eta), psi, 0)[0])


class HurdleLikelihood(TwoPartLikelihood):
    """The log-likelihood is a function of eta plus a function of zeta."""

    def _series_of_positives(self, cells: CellSums, eta: Floats, psi: Floats, order: int) -> Series:
        """Return the log-likelihood of positive cells with its derivatives. Below the floor it is a straight line."""
        if not self.family.discrete:
            return self.plain.series(cells, eta, psi, order)
        floored = _floored(self.family, eta)
        below = eta - floored
        needed = max(order, 1) if below.any() else order
        plain = self.plain.series(cells, floored, psi, needed)
        l0 = self.log_zero(floored, psi, needed)
        truncation = compose(_truncation(l0[0]), l0)
        series = [a + cells.weight * b for a, b in zip(plain, truncation, strict=True)]
        if below.any():
            series[0] += below * series[1]
        return series[: order + 1]

    def derivatives(self, cells: CellSums, etas: Etas, psi: Floats, order: int) -> Derivatives:
        eta, zeta = etas
        positive = np.flatnonzero(cells.total != 0)
        of_positives = self._series_of_positives(take_cells(cells, positive), eta[positive], psi, order)
        series = [scattered(term, positive, len(eta)) for term in of_positives]
        logistic = logistic_series(cells, zeta, order)
        series[0] += logistic[0]

        def mixed(in_eta: int, in_zeta: int) -> Floats:
            return np.zeros(len(eta)) if in_eta else logistic[in_zeta]

        return Derivatives(series, 2, mixed)

    def psi_derivatives(self, cells: CellSums, etas: Etas, psi: Floats) -> list[Derivatives]:
        if not len(psi):
            return []
        size = len(cells.total)
        positive = np.flatnonzero(cells.total != 0)
        positives = take_cells(cells, positive)
        eta = _floored(self.family, etas[0][positive])
        each = self.plain.psi_series(positives, eta, psi)
        if self.family.discrete:
            l0 = self.log_zero(eta, psi, 2)
            F = _truncation(l0[0])
            # The log-likelihood of as many zeros is the weight times l0, which gives its derivatives in psi.
            of_zeros = self.plain.psi_series(CellArrays(np.zeros(len(eta)), positives.weight), eta, psi)
            pairs = zip(each, of_zeros, strict=True)
            each = [add_series(series, compose_in_psi(F, l0, l0_in_psi)) for series, l0_in_psi in pairs]

        def mixed(in_eta: int, in_zeta: int) -> Floats:
            return np.zeros(size)

        return [Derivatives([scattered(term, positive, size) for term in series], 2, mixed) for series in each]

    def working(self, cells: CellSums, etas: Etas, psi: Floats) -> WorkingValues:
        """The weights are the observed ones, but at least half of the plain family's for its positive responses."""
        derivatives = self.derivatives(cells, etas, psi, 2)
        eta = _floored(self.family, etas[0])
        plain_weight = self.plain.working(CellArrays(cells.total, cells.weight), [eta], psi).weights[0]
        least = np.where(cells.total != 0, plain_weight * _positive_chance(self.distribution.plain, eta, psi) / 2, 0)
        weights = derivatives.weights()
        weights[0] = np.maximum(weights[0], least)
        loglik = float(derivatives.value.sum())
        return WorkingValues(loglik, derivatives.gradient(), weights, self.pearson(cells, eta, psi))


def positive_part(family: TwoPartFamily) -> ResponseDistribution:
    """Return the distribution of the positive responses alone, which is that under a hurdle with a p0 of 0."""
    return HurdleDistribution(family, [np.array([-np.inf])])


class HurdleDistribution(TwoPartDistribution):
    @property
    def of_pearson_rows(self) -> ResponseDistribution:
        return positive_part(self.family)

    def _floored_mean(self, mu: Floats) -> Floats:
        return np.maximum(mu, np.exp(_LOWEST_ETA)) if _has_floor(self.family) else mu

    def _positive_chance_at(self, mu: Floats, psi: Floats) -> Floats:
        return _positive_chance(self.plain, self.link.link(mu), psi)

    def _resolvable_mean(self, mu: Floats, psi: Floats) -> Floats:
        """Raise a mean at which hardly any count is positive. Their distribution no longer moves with it there."""
        mu = self._floored_mean(mu)
        return mu * np.maximum(_MIN_POSITIVE_CHANCE / self._positive_chance_at(mu, psi), 1)

    def positive_factor(self, mu: Floats, psi: Floats) -> Floats:
        return LOGIT.inverse(-self.zeta) / self._positive_chance_at(mu, psi)

    def moments(self, mu: Floats, n: Floats, psi: Floats) -> tuple[Floats, Floats]:
        return super().moments(self._floored_mean(mu), n, psi)

    def kurtosis(self, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return super().kurtosis(self._floored_mean(mu), n, psi)

    def cdf(self, y: Floats, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return super().cdf(y, self._resolvable_mean(mu, psi), n, psi)

    def expectation(self, eta: Floats, psi: Floats, order: int) -> Series:
        """Return the mean of the positive responses, which is mu exp(F)."""
        if not self.family.discrete:
            return self.link.mean(eta, order)
        eta = _floored(self.family, eta)
        l0 = self.plain.log_zero(eta, np.ones_like(eta), psi, order)
        return exp_of_series(add_series(self.link.log_mean(eta, order), compose(_truncation(l0[0]), l0)))

    def log_zero(self, eta: Floats, n: Floats, psi: Floats, order: int) -> Series:
        return [LOGIT.log_mean(self.zeta, 0)[0], *[np.zeros_like(eta)] * order]

    def draw(self, rng: np.random.Generator, mu: Floats, n: Floats, psi: Floats) -> Floats:
        y = self.plain.draw(rng, mu, n, psi)
        is_positive = rng.logistic(size=len(mu)) > self.zeta
        if self.family.discrete:
            again = np.flatnonzero(is_positive & (y == 0))
            y[again] = self._draw_positive_counts(rng, mu[again], n[again], psi)
        return y * is_positive

    def _draw_positive_counts(self, rng: np.random.Generator, mu: Floats, n: Floats, psi: Floats) -> Floats:
        """Draw by inverting the distribution function, as rejection might never end."""
        mu = self._resolvable_mean(mu, psi)
        level = 1 - rng.random(len(mu)) * self._positive_chance_at(mu, psi)
        low = np.zeros(len(mu))
        high = np.full(len(mu), _LARGEST_COUNT)
        while len(rows := np.flatnonzero(high > low + 1)):
            # The count doubles until it passes the level, and then the interval is halved.
            middle = np.minimum(2 * low[rows] + 1, (low[rows] + high[rows]) // 2)
            is_short = self.plain.cdf(middle, mu[rows], n[rows], psi) < level[rows]
            low[rows[is_short]] = middle[is_short]
            high[rows[~is_short]] = middle[~is_short]
        return high


class HurdleHints(SearchHints):
    family: TwoPartFamily

    def path_to_limit(self, psi: Floats) -> PathToLimit:
        return self.family.plain.hints.truncated_path_to_limit(psi)


class Hurdle(TwoPartFamily):
    zero_part = "hurdle"
    further_predictors = (FurtherPredictor(zero_part, prefix="hurdle_", scales_mean=True),)

    response_type = TwoPartResponse
    likelihood_type = HurdleLikelihood
    distribution_type = HurdleDistribution
    hints_type = HurdleHints

    @property
    def title(self) -> str:
        return f"{self.name} with a hurdle"
