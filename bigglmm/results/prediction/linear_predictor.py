"""The linear predictors of some rows, with their variances."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Index
from bigglmm.families.base import Family
from bigglmm.families.distribution import ResponseDistribution
from bigglmm.families.links import Link

_MIN_SHARE = 0.1  # of a row's variance that its level's skew may leave, as the skew is that of a typical row


class FurtherPredictors(NamedTuple):
    """The linear predictors after the first, such as the log odds of a zero.

    eta: (K - 1, rows). covariance: (K - 1, K, rows), of each of them with every predictor, the first included.
    """

    eta: Floats
    covariance: Floats

    def take(self, rows: Index) -> FurtherPredictors:
        """Return those of some of the rows."""
        return FurtherPredictors(self.eta[:, rows], self.covariance[..., rows])


def distribution_at(family: Family, further: FurtherPredictors | None) -> ResponseDistribution:
    """Return the distribution of some rows' responses at the estimates of their further predictors."""
    return family.distribution(() if further is None else further.eta)


class LinearPredictor(NamedTuple):
    """Each row's first predictor, eta, and its variance. The other fields are there if they apply and were asked for.

    The rows are the last axis of every array.

    further: the other predictors, if the family has any.
    new_level_variance: the part of `variance` that new levels have, given the fitted effects.
    effects_variance: the variance that is left with the coefficients and the smooths known, if the mean is to be
    averaged over it.
    skew_mean, skew_variance: what to add to eta and to its variance for their moments given the data.
    departures: (bins, rows). For a Monte Carlo fit, equally likely departures of the row's effect from its mean.
    psi_covariance: (predictors, family's parameters, rows). The covariances with the family's part of theta.
    variants: (variants, 2, rows). eta and its variance under each variant of the reference distribution.
    """

    eta: Floats
    variance: Floats
    further: FurtherPredictors | None = None
    new_level_variance: Floats | None = None
    effects_variance: Floats | None = None
    skew_mean: Floats | None = None
    skew_variance: Floats | None = None
    departures: Floats | None = None
    psi_covariance: Floats | None = None
    variants: Floats | None = None

    def take(self, rows: Index) -> LinearPredictor:
        """Return the predictor of some of the rows."""
        return LinearPredictor(*(_take(part, rows) for part in self))

    @staticmethod
    def concatenate(runs: Sequence[LinearPredictor]) -> LinearPredictor:
        """Return the predictor of several runs of rows, one after the other."""
        if len(runs) == 1:
            return runs[0]
        return LinearPredictor(*(_concatenate(parts) for parts in zip(*runs, strict=True)))

    def given_data(self) -> LinearPredictor:
        """Return the predictor with `skew_mean` added to eta, and `skew_variance` to its variances."""
        if self.skew_mean is None or self.skew_variance is None:
            return self
        averaged_over = self.variance if self.effects_variance is None else self.effects_variance
        # A negative correction must leave at least _MIN_SHARE of the variance.
        added = np.maximum(self.skew_variance, (_MIN_SHARE - 1) * averaged_over)
        return self._replace(
            eta=self.eta + self.skew_mean,
            variance=self.variance + added,
            effects_variance=None if self.effects_variance is None else self.effects_variance + added,
            skew_mean=None,
            skew_variance=None,
        )

    def over_all_effects(self, link: Link) -> LinearPredictor:
        """Return the predictor that treats fitted levels as new ones, with their variance given the data.

        Its average over `new_level_variance` is the mean given the data.
        """
        if self.effects_variance is None:
            return self
        given = self.given_data()
        eta = given.eta
        if self.departures is not None and link.is_exponential:
            # The draws' mean of exp(effect) replaces that of a normal effect with their variance.
            eta = eta + np.log(np.exp(self.departures).mean(axis=0)) - self.departures.var(axis=0) / 2
        return given._replace(eta=eta, new_level_variance=given.effects_variance, departures=None)


def _take(part: Any, rows: Index) -> Any:
    if part is None:
        return None
    return part.take(rows) if isinstance(part, FurtherPredictors) else part[..., rows]


def _concatenate(parts: Sequence[Any]) -> Any:
    if parts[0] is None:
        return None
    if isinstance(parts[0], FurtherPredictors):
        return FurtherPredictors(*(_concatenate(arrays) for arrays in zip(*parts, strict=True)))
    return np.concatenate(parts, axis=-1)
