"""The contract of a family.

Rows and cells share one form: a `total` t, a `weight` w and a linear predictor eta, with t / w the response
on the scale of the mean. Both add when rows merge. `psi` is the family's own parameter: the dispersion, or
1 / size for the negative binomial, and is ignored by families that have none. The log-likelihood is

    sum(derivatives(t, w, eta, psi)[0]) + sum of cell_terms(...) + constant(constants, psi).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from bigglmm.arrays import Bools, Floats
from bigglmm.errors import BigGLMMError
from bigglmm.model.links import Link, Series

Merge = Literal["exposure", "sums", "weights", "duplicates"]
"""What rows must share, beside their covariates, to merge exactly: nothing more (the offset is in the
weight); the offset; the offset and the variance weight; the offset and the response."""


class Observed(NamedTuple):
    """The user's columns as float64, free of missing values. None stands for ones, or zeros of `offset`."""

    y: Floats
    trials: Floats | None = None
    offset: Floats | None = None
    freq: Floats | None = None
    var: Floats | None = None
    exposure: Floats | None = None
    """In place of `offset`, its exponential: only for a family that merges by exposure."""


class Rows(NamedTuple):
    total: Floats
    weight: Floats
    offset: Floats | None
    constants: Floats
    """Sums over the rows that the likelihood needs and cells cannot give. They add across batches."""


class Working(NamedTuple):
    """A step of IWLS: the kernel's sum, the score and expected weight by row, and Pearson's statistic."""

    kernel: float
    score: Floats
    weight: Floats
    pearson: float


class OutOfRange(BigGLMMError):
    """A response that the family cannot have produced. The reader adds the column and the file."""


def refuse(bad: Bools, y: Floats, problem: str) -> None:
    if bad.any():
        raise OutOfRange(f"has the value {y[bad.argmax()]:.10g}, {problem}")


def is_fractional(y: Floats) -> Bools:
    return np.abs(y - np.rint(y)) > 1e-6 * np.maximum(1, np.abs(y))


def times(x: Floats, *factors: Floats | None) -> Floats:
    for factor in factors:
        if factor is not None:
            x = x * factor
    return x


def select(x: Floats | None, rows: np.ndarray) -> Floats | None:
    return None if x is None else x[rows]


@dataclass(frozen=True)
class Family(ABC):
    link: Link

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]
    """The links that it takes, the default first."""
    parameter: ClassVar[Literal["dispersion", "size"] | None] = None
    has_likelihood: ClassVar[bool] = True
    takes_trials: ClassVar[bool] = False
    discrete: ClassVar[bool] = False

    @property
    def is_canonical(self) -> bool:
        """Whether the observed curvature is the expected weight."""
        return self.link.name == self.links[0] and self.parameter != "size"

    @property
    def merge(self) -> Merge:
        return "sums"

    @abstractmethod
    def rows(self, observed: Observed) -> Rows:
        """Check the response, and put rows in the form that the other methods take."""

    @abstractmethod
    def derivatives(self, t: Floats, w: Floats, eta: Floats, psi: float, order: int) -> Series:
        """The part of the log-density that depends on eta, and its first `order` (at most 4) derivatives."""

    @abstractmethod
    def variance(self, mu: Floats, psi: float) -> Floats:
        """The variance of a response of unit weight."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, mu: Floats, n: Floats, psi: float) -> Floats:
        """New responses with mean mu. n is the trials of a binomial, and otherwise the variance weight."""

    @abstractmethod
    def cdf(self, y: Floats, mu: Floats, n: Floats, psi: float) -> Floats:
        """P(Y <= y) for the responses that `draw` gives."""

    def dispersion(self, psi: float) -> float:
        return psi if self.parameter == "dispersion" else 1.0

    def working(self, t: Floats, w: Floats, eta: Floats, psi: float, spread: Floats | None = None) -> Working:
        """`spread` is each cell's weighted sum of squares about its own mean."""
        kernel, score = self.derivatives(t, w, eta, psi, 1)
        mu, slope = self.link.mean(eta, 1)
        precision = 1 / np.maximum(self.variance(mu, psi), 1e-300)
        squares = (t - w * mu) ** 2 / w + (0 if spread is None else spread)
        return Working(float(kernel.sum()), score, w * slope * slope * precision, float(squares @ precision))

    def third(self, t: Floats, w: Floats, eta: Floats, psi: float) -> Floats:
        """The third derivative alone, which every Laplace gradient needs of every row."""
        return self.derivatives(t, w, eta, psi, 3)[3]

    def psi_derivatives(self, t: Floats, w: Floats, eta: Floats, psi: float) -> Series:
        """The derivatives in psi of the kernel, and of its first two derivatives in eta."""
        return [-term / psi for term in self.derivatives(t, w, eta, psi, 2)]

    def cell_terms(
        self, t: Floats, w: Floats, spread: Floats | None, count: Floats | None, psi: float
    ) -> tuple[float, float]:
        """The sum of the cells' terms that depend on psi but not on eta, and its derivative in psi."""
        return 0.0, 0.0

    def constant(self, constants: Floats, psi: float) -> tuple[float, float]:
        """The rest of the log-likelihood, and its derivative in psi."""
        return float(constants[0]), 0.0

    def limit(self, t: Floats, w: Floats) -> Floats:
        """-1 or +1 where a group with these sums has its maximum at an infinite eta, otherwise 0."""
        return np.zeros_like(t)
