"""The contract of a family.

Rows and cells share one form: a `total` t, a `weight` w and a linear predictor eta, with t / w the response
on the scale of the mean. Both add when rows merge. `psi` holds the family's own parameters, in the order of
`Family.parameters`: a logarithmic one as its value, any other as its coordinate. The log-likelihood is

    sum(derivatives(t, w, eta, psi)[0]) + cell_terms(...)[0] + constant(constants, psi)[0].

The observed weight, minus the second derivative, may be negative. The expected weight of `working` never is.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple, Protocol

import numpy as np

from bigglmm.arrays import Bools, Floats
from bigglmm.errors import BigGLMMError
from bigglmm.model.links import Link, Series
from bigglmm.model.parameters import Parameter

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


class Sums(Protocol):
    """Rows or cells. spread: each one's weighted sum of squares about its own mean. count: its rows."""

    @property
    def total(self) -> Floats: ...
    @property
    def weight(self) -> Floats: ...
    @property
    def spread(self) -> Floats | None: ...
    @property
    def count(self) -> Floats | None: ...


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
    """links: those that it takes, the default first. canonical: the one, if any, whose two weights are equal.

    has_dispersion: whether its first parameter divides the kernel, and so joins PQL's working model. Any other
    parameter is a shape, which PQL updates by its own score.
    means: the range of its mean.
    contains: the families that it can become, each with how many of its parameters then lie on a boundary.
    wider: the family to advise where the response is overdispersed.
    """

    link: Link

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]
    canonical: ClassVar[str | None] = None
    parameters: ClassVar[tuple[Parameter, ...]] = ()
    has_dispersion: ClassVar[bool] = False
    has_likelihood: ClassVar[bool] = True
    takes_trials: ClassVar[bool] = False
    discrete: ClassVar[bool] = False
    means: ClassVar[tuple[float, float]] = (0.0, np.inf)
    contains: ClassVar[Mapping[str, int]] = {}
    wider: ClassVar[str | None] = None

    @property
    def methods(self) -> set[str]:
        """Those that suit it."""
        return {"pql", "laplace", "la1", "la2a", "la2b", "mcemg", "sml"} if self.has_likelihood else {"pql"}

    @property
    def is_canonical(self) -> bool:
        return self.link.name == self.canonical

    @property
    def is_linear(self) -> bool:
        """Whether the kernel is quadratic in eta, so that the working model is the model."""
        return False

    @property
    def is_unbounded(self) -> bool:
        """Whether every eta gives a mean in range."""
        return self.link.increasing and self.means[0] <= self.link.means[0] and self.link.means[1] <= self.means[1]

    @property
    def merge(self) -> Merge:
        return "sums"

    @abstractmethod
    def rows(self, observed: Observed) -> Rows:
        """Check the response, and put rows in the form that the other methods take."""

    @abstractmethod
    def derivatives(self, t: Floats, w: Floats, eta: Floats, psi: Floats, order: int) -> Series:
        """The part of the log-density that depends on eta, and its first `order` (at most 4) derivatives."""

    @abstractmethod
    def variance(self, mu: Floats, psi: Floats) -> Floats:
        """The variance of a response of unit weight."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, mu: Floats, n: Floats, psi: Floats) -> Floats:
        """New responses with mean mu. n is the trials of a binomial, and otherwise the variance weight."""

    @abstractmethod
    def cdf(self, y: Floats, mu: Floats, n: Floats, psi: Floats) -> Floats:
        """P(Y <= y) for the responses that `draw` gives."""

    def doubt(self, observed: Observed) -> str | None:
        """What is likely to be a mistake in a response that `rows` accepts."""
        return None

    def kurtosis(self, mu: Floats, n: Floats, psi: Floats) -> Floats:
        """The excess kurtosis of the responses that `draw` gives."""
        return np.zeros_like(mu)

    def step(self, n: Floats) -> Floats:
        """The distance between the values of a discrete response."""
        return np.ones_like(n)

    def dispersion(self, psi: Floats) -> float:
        return float(psi[0]) if self.has_dispersion else 1.0

    def working(self, t: Floats, w: Floats, eta: Floats, psi: Floats, spread: Floats | None = None) -> Working:
        kernel, score = self.derivatives(t, w, eta, psi, 1)
        mu, slope = self.link.mean(eta, 1)
        precision = 1 / np.maximum(self.variance(mu, psi), 1e-300)
        squares = (t - w * mu) ** 2 / w + (0 if spread is None else spread)
        return Working(float(kernel.sum()), score, w * slope * slope * precision, float(squares @ precision))

    def third(self, t: Floats, w: Floats, eta: Floats, psi: Floats) -> Floats:
        """The third derivative alone, which every Laplace gradient needs of every row."""
        return self.derivatives(t, w, eta, psi, 3)[3]

    def psi_derivatives(self, t: Floats, w: Floats, eta: Floats, psi: Floats) -> list[Series]:
        """For each of psi, the derivative in it of the kernel, and of the kernel's first two derivatives in eta."""
        return [[-term / psi[0] for term in self.derivatives(t, w, eta, psi, 2)]] if self.has_dispersion else []

    def cell_terms(self, t: Floats, w: Floats, spread: Floats | None, count: Floats | None, psi: Floats) -> Floats:
        """The sum of the cells' terms that depend on psi but not on eta, and then its derivative in each of psi."""
        return np.zeros(1 + len(psi))

    def constant(self, constants: Floats, psi: Floats) -> Floats:
        """The rest of the log-likelihood, and then its derivative in each of psi."""
        return np.append(constants[0], np.zeros(len(psi)))

    def psi_score(self, cells: Sums, eta: Floats, psi: Floats) -> Floats:
        """Of the kernel and the cells' terms."""
        own = [series[0].sum() for series in self.psi_derivatives(cells.total, cells.weight, eta, psi)]
        return own + self.cell_terms(cells.total, cells.weight, cells.spread, cells.count, psi)[1:]

    def shape_information(self, cells: Sums, eta: Floats, psi: Floats) -> Floats:
        """A matrix near the information on the shapes, which steers the search. By default the observed one."""
        return self._differenced(lambda at: self.psi_score(cells, eta, at), psi)

    def constant_information(self, constants: Floats, psi: Floats) -> Floats:
        """The share of that matrix which comes from `constant`."""
        return self._differenced(lambda at: self.constant(constants, at)[1:], psi)

    def _differenced(self, score: Callable[[Floats], Floats], psi: Floats) -> Floats:
        first = int(self.has_dispersion)
        steps = np.diag(1e-5 * np.maximum(np.abs(psi), 1e-3))[first:]  # forward, as psi may be at its lower bound
        here = score(psi)
        matrix = np.array([(here - score(psi + step))[first:] / step.sum() for step in steps])
        return (matrix + matrix.T).reshape(len(steps), len(steps)) / 2

    def limit(self, t: Floats, w: Floats) -> Floats:
        """-1 or +1 where a group with these sums has its maximum at an infinite eta, otherwise 0."""
        return np.zeros_like(t)
