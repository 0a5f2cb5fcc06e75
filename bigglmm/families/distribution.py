"""The distribution of a response, which prediction, simulation and the checks use.

mu is the inverse link of the first predictor, eta. n is the number of trials for a family that takes trials, and
otherwise the variance weight. The mean response, for one trial, is

    expectation(eta) * exp(log_mean_factor()),

where only the second factor depends on the further predictors.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from bigglmm.arrays import Bools, Floats, Series
from bigglmm.families.traits import FamilyTraits


class ResponseDistribution(ABC):
    """The distribution of the responses of some rows.

    `further[k]` holds the values of further predictor k at those rows, on its linear scale. `further` is empty where
    the rows do not matter, as for `expectation`, `spacing` and `stand_in`, so those must not read it.
    """

    def __init__(self, family: FamilyTraits, further: Sequence[Floats] | Floats = ()) -> None:
        self.family = family
        self.link = family.link
        self.further = further

    @abstractmethod
    def variance(self, mu: Floats, psi: Floats) -> Floats:
        """Return the variance of a response of unit weight."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, mu: Floats, n: Floats, psi: Floats) -> Floats:
        """Return new responses."""

    @abstractmethod
    def cdf(self, y: Floats, mu: Floats, n: Floats, psi: Floats) -> Floats:
        """Return P(Y <= y) for the responses that `draw` gives."""

    def moments(self, mu: Floats, n: Floats, psi: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the variance of the responses that `draw` gives."""
        scale = n if self.family.takes_trials else 1.0
        return scale * mu, self.variance(mu, psi) * scale**2 / n

    def third_moment(self, mu: Floats, n: Floats, psi: Floats) -> Floats:
        """Return the responses' third central moment. Only a family that takes a part for its zeros needs it."""
        raise NotImplementedError

    def kurtosis(self, mu: Floats, n: Floats, psi: Floats) -> Floats:
        """Return the responses' excess kurtosis."""
        return np.zeros_like(mu)

    def log_zero(self, eta: Floats, n: Floats, psi: Floats, order: int) -> Series:
        """Return the log of the chance of a response of 0, with its derivatives in eta, if the family `has_zeros`."""
        raise NotImplementedError

    def spacing(self, n: Floats) -> Floats:
        """Return the distance between the values of a discrete response."""
        return np.ones_like(n)

    def stand_in(self, n: Floats, psi: Floats) -> tuple[Floats, Floats]:
        """Return the n and psi at which `cdf` has about the mean and variance of a family without a likelihood."""
        return n, psi

    def expectation(self, eta: Floats, psi: Floats, order: int) -> Series:
        """Return the factor of the mean response that depends on eta, with its derivatives."""
        return self.link.mean(eta, order)

    def log_mean_factor(self) -> Floats | float:
        """Return the logarithm of the factor of the mean response that depends on the further predictors."""
        return 0.0

    def mean_factor(self, *predictors: int) -> Floats | float:
        """Return the factor of the mean response that depends on the further predictors, or a derivative of it.

        `predictors` lists those in which it is differentiated, numbered from 1, so `mean_factor(1, 1)` is the second
        derivative in the first of them.
        """
        return 0.0 if predictors else 1.0

    def is_certainly_zero(self) -> Bools | bool:
        """Flag the rows whose further predictors make the response 0, whatever eta is."""
        return False

    def averaged(self, sds: Floats) -> ResponseDistribution:
        """Return the distribution that stands for this one where each further predictor has a normal error.

        `sds` is (further predictors, rows). By default the errors are ignored, as those of psi are.
        """
        return self

    @property
    def plain(self) -> ResponseDistribution:
        """The distribution without any part for its zeros."""
        return self

    @property
    def of_pearson_rows(self) -> ResponseDistribution:
        """The distribution of the rows that Pearson's statistic is over."""
        return self
