"""The rows that were fitted, beside their fitted distributions, and the checks of their dispersion and zeros."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bigglmm.arrays import Array, Floats
from bigglmm.design import response
from bigglmm.families.base import Family
from bigglmm.families.response import Observed
from bigglmm.inference.conditional import moments_given_data
from bigglmm.io.rows.batches import Batch
from bigglmm.results.diagnostics.flags import (
    ALARM,
    TINY_VARIANCE,
    dispersion_check,
    remedy_for_zeros,
    share_of_df_used,
    zeros_check,
)
from bigglmm.results.diagnostics.residuals import RowSample, quantile_residuals, sample_rows
from bigglmm.results.diagnostics.row_sums import RowSums, RowTotals, sums_by_level
from bigglmm.results.prediction.linear_predictor import LinearPredictor, distribution_at
from bigglmm.results.prediction.predictor import Predictor
from bigglmm.results.prediction.remarks import Remarks
from bigglmm.results.prediction.sizes import response_and_size
from bigglmm.results.terms import all_terms
from bigglmm.system.records import Test
from bigglmm.system.solution import Solution

_HEAP_SHARE = 0.05  # exact zeros are flagged as a heap if they exceed both this share of the rows
_HEAP_ROWS = 10  # and this number
_SAME_ROWS = 0.05  # the share by which the rows' number may differ from the fit's, for its df to apply


@dataclass(frozen=True)
class FittedTotals(RowTotals):
    """Sums over the rows that have a finite linear predictor, each as often as its copies.

    pearson: Pearson's statistic. n_negative, n_above_one: the responses below 0, and above 1.
    n_not_one_trial: the rows whose size is not 1.
    n_read, response_sum: over all the rows, whatever their predictor. They tell whether the rows are the fitted ones.
    """

    pearson: float
    pearson_variance: float
    n_negative: float
    n_above_one: float
    n_zeros: float
    expected_zeros: float
    zeros_variance: float
    n_not_one_trial: float
    n_read: float = 0.0
    response_sum: float = 0.0


def predictor_given_data(solution: Solution) -> Predictor:
    """Return the predictor by which rows are checked. It has all the terms, and their effects given the data."""
    return Predictor(solution.for_prediction(), all_terms(solution), given_data=True)


class FittedRows:
    """A batch of rows beside their fitted distributions.

    y, n: the responses and their trials or weights. is_finite: flags those with a finite linear predictor.
    mu, mean, variance: at the fitted effects.
    expected, expected_variance: the last two, averaged over the effects given the data.
    chance_of_zero: averaged likewise, if the family has one.
    """

    def __init__(self, batch: Batch, observed: Observed, predictor: Predictor) -> None:
        solution = predictor.solution
        linear = predictor.predict(batch, Remarks())
        self.family = solution.model.family
        self.psi = solution.psi
        self.further = linear.further
        self.distribution = distribution_at(self.family, linear.further)
        self.y, self.n = response_and_size(batch, observed, solution.model)
        self.copies = np.ones(batch.n) if observed.freq is None else observed.freq
        self.is_finite = np.isfinite(linear.eta)
        self.mu = self.family.link.inverse(linear.eta)
        with np.errstate(all="ignore"):
            moments = self.distribution.moments(self.mu, self.n, self.psi)
            self.mean, self.variance = np.where(np.isneginf(linear.eta), 0, moments)
            given = linear.over_all_effects(self.family.link)
            self.expected, self.expected_variance = self._moments_given_data(given)
            self.chance_of_zero = self._chance_of_zero(given)

    def _moments_given_data(self, given: LinearPredictor) -> tuple[Floats, Floats]:
        """Return each response's mean and variance, averaged over the effects given the data where that applies."""
        if given.effects_variance is None:
            return self.mean, self.variance
        averaged = moments_given_data(self.distribution, given.eta, given.effects_variance, self.n, self.psi)
        mean, variance = np.where(self.is_finite, averaged, (self.mean, self.variance))
        return mean, variance

    def _chance_of_zero(self, given: LinearPredictor) -> Floats | None:
        """Return the chance of a zero, averaged over eta given the data by the two-point Gauss-Hermite rule."""
        if not (self.family.has_zeros and self.family.has_likelihood):
            return None
        sd = np.sqrt(given.variance if given.effects_variance is None else given.effects_variance)
        log_chances = [
            self.distribution.log_zero(eta, self.n, self.psi, 0)[0] for eta in (given.eta - sd, given.eta + sd)
        ]
        return np.exp(log_chances).mean(axis=0)

    @property
    def weights(self) -> Floats | float:
        """The weight of each response in a sum. A binomial's successes already hold its trials."""
        return 1.0 if self.family.takes_trials else self.n

    def totals(self) -> FittedTotals:
        """Return the sums that the checks need."""
        family, y = self.family, self.y

        def total(term: Array | float) -> float:
            # NaN marks a row that does not count.
            return float(np.nansum((term * self.copies)[self.is_finite]))

        with np.errstate(all="ignore"):
            # With a part for zeros, Pearson's statistic is over the other rows alone.
            positive = self.distribution.of_pearson_rows
            counted = np.where(y == 0, np.nan, 1) if family.zero_part else 1.0
            mean, variance = self.mean, self.variance
            if family.zero_part:
                mean, variance = positive.moments(self.mu, self.n, self.psi)
            chance_of_zero = 0.0 if self.chance_of_zero is None else self.chance_of_zero
            # A squared standardised residual has the variance 2 plus the excess kurtosis.
            return FittedTotals(
                n_rows=total(1.0),
                pearson=total(counted * (y - mean) ** 2 / variance),
                pearson_variance=total(counted * (2 + positive.kurtosis(self.mu, self.n, self.psi))),
                n_negative=total(y < 0),
                n_above_one=total(y > 1),
                n_zeros=total(y == 0),
                expected_zeros=total(chance_of_zero),
                zeros_variance=total(chance_of_zero * (1 - chance_of_zero)),
                n_not_one_trial=total(self.n != 1),
            )

    def sample_residuals(self, rng: np.random.Generator) -> RowSample:
        """Return a sample of the rows, with each one's mean and its randomised quantile residual."""
        if not self.family.has_likelihood:
            return RowSample(np.zeros(0), np.zeros((2, 0)))
        keys, rows = sample_rows(self.copies, self.is_finite, rng)
        distribution = distribution_at(self.family, None if self.further is None else self.further.take(rows))
        mu, n = self.mu[rows], self.n[rows]
        residuals = quantile_residuals(
            self.family, lambda y: distribution.cdf(y, mu, n, self.psi), self.y[rows], n, rng
        )
        return RowSample(keys, np.array([self.mean[rows], residuals]))


def sum_fitted_batch(
    predictor: Predictor, batch: Batch, observed: Observed, names: Sequence[str], rng: np.random.Generator
) -> RowSums[FittedTotals]:
    """Return the sums of a batch, taken as rows that were fitted."""
    model = predictor.solution.model
    rows = FittedRows(batch, observed, predictor)
    response_sum = response.rows_of(observed, model.design.roles, model.family, batch.place).total.sum()
    totals = replace(rows.totals(), n_read=rows.copies.sum(), response_sum=response_sum)
    weights = rows.copies * rows.weights
    # Each row's number of copies, response, expected response and variance, in the order of `LevelSums`.
    quantities = [
        rows.copies,
        weights * rows.y,
        weights * rows.expected,
        weights * rows.weights * rows.expected_variance,
    ]
    return RowSums(totals, sums_by_level(batch, names, np.array(quantities, float)), rows.sample_residuals(rng))


def impossible_zeros_checks(family: Family, totals: FittedTotals) -> dict[str, Test]:
    """Return a flagged check "zeros" if many responses are exactly 0 under a family that gives a zero no chance.

    It applies only to responses that look like amounts: none is negative, and some are above 1.
    """
    are_amounts = totals.n_above_one and not totals.n_negative
    if family.has_zeros or not are_amounts or totals.n_zeros <= max(_HEAP_SHARE * totals.n_rows, _HEAP_ROWS):
        return {}
    problem = f"Excess zeros: {totals.n_zeros:,.0f} of the responses are exactly 0, and none is below."
    return {"zeros": Test(figures={}, flag=f"{problem} {remedy_for_zeros(family)}")}


def _pearson_df(solution: Solution, totals: FittedTotals) -> float:
    """Return the degrees of freedom of Pearson's statistic. What was estimated has used up some of the rows'."""
    df_resid = solution.residuals.df
    has_all_rows = abs(totals.n_rows - solution.nobs) <= _SAME_ROWS * totals.n_rows
    df = df_resid if has_all_rows and df_resid > 0 else totals.n_rows
    n_counted = totals.n_rows - totals.n_zeros if solution.model.family.zero_part else totals.n_rows
    return max(min(df, n_counted), 1)


def check_fitted_rows(solution: Solution, totals: FittedTotals) -> dict[str, Test]:
    """Return the checks of dispersion and of zeros on the fitted rows. A binary response is never flagged."""
    family = solution.model.family
    df = _pearson_df(solution, totals)
    z = (totals.pearson - df) / math.sqrt(max(totals.pearson_variance, TINY_VARIANCE))
    checks = {"dispersion": dispersion_check(family, totals.pearson / df, z)}
    checks |= impossible_zeros_checks(family, totals)

    if totals.zeros_variance > 0:
        # The effects were fitted to these zeros, which may move the expected by half a zero's chance for each effect.
        n_zeros = totals.n_zeros
        possible_bias = share_of_df_used(solution, n_zeros * solution.nobs / totals.n_rows) * n_zeros / 2
        z = (n_zeros - totals.expected_zeros) / math.hypot(math.sqrt(totals.zeros_variance), possible_bias / ALARM)
        checks["zeros"] = zeros_check(family, n_zeros, totals.expected_zeros, z)

    if family.takes_trials and not totals.n_not_one_trial:
        return {name: Test(figures=check["figures"], flag="") for name, check in checks.items()}
    return checks
