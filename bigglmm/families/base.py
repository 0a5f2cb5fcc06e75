"""The contract of a family.

Rows and cells share one form: a `total` t, a `weight` w and a linear predictor eta, with t / w the response
on the scale of the mean. Both add when rows merge. `psi` holds the family's own parameters, in the order of
`Family.parameters`: a logarithmic one as its value, any other as its coordinate. The log-likelihood is

    sum(derivatives(t, w, eta, psi)[0]) + cell_terms(...)[0] + constant(constants, psi)[0].

The observed weight, minus the second derivative, may be negative. The weight of `working` never is.
A family that needs more of a cell than t and w, or has a second predictor zeta for its zeros, is given them by `on`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import ClassVar, Literal, NamedTuple, Protocol

import numpy as np

from bigglmm.arrays import Bools, Floats, Series
from bigglmm.errors import BigGLMMError
from bigglmm.families.links import Link
from bigglmm.families.parameters import Parameter

Merge = Literal["exposure", "sums", "weights", "duplicates"]
"""What rows must share, beside their covariates, to merge exactly: nothing more (the offset is in the
weight); the offset; the offset and the variance weight; the offset and the response. See also `Family.apart`."""


class Observed(NamedTuple):
    """The user's columns as float64, free of missing values. None stands for ones, or zeros of `offset`."""

    y: Floats
    trials: Floats | None = None
    offset: Floats | None = None
    freq: Floats | None = None
    var: Floats | None = None
    exposure: Floats | None = None
    """In place of `offset`, its exponential: only for a family that merges by exposure."""


class PreparedRows(NamedTuple):
    total: Floats
    weight: Floats
    offset: Floats | None
    constants: Floats
    """Sums over the rows that the likelihood needs and cells cannot give. They add across batches."""
    extra: Sequence[Floats] = ()
    """Further columns that add when rows merge."""


class CellSums(Protocol):
    """Rows or cells. within_ss: the weighted sum of squares about the mean of each. count: its rows."""

    @property
    def total(self) -> Floats: ...
    @property
    def weight(self) -> Floats: ...
    @property
    def within_ss(self) -> Floats | None: ...
    @property
    def count(self) -> Floats | None: ...
    @property
    def extra(self) -> Floats | None: ...


class WorkingValues(NamedTuple):
    """A step of IWLS: the kernel's sum, the score and expected weight by row, and Pearson's statistic.

    zeros: the score in zeta, the weight between eta and zeta, and that of zeta.
    """

    loglik: float
    score: Floats
    weight: Floats
    pearson: float
    zeros: Sequence[Floats] = ()


class OutOfRange(BigGLMMError):
    """A response that the family cannot have produced. The reader adds the column and the file."""


NEGATIVE_COUNT = "and counts cannot be negative. Correct or remove such rows, or use family='gaussian'"


def refuse(bad: Bools, y: Floats, problem: str) -> None:
    if bad.any():
        raise OutOfRange(f"has the value {y[bad.argmax()]:.10g}, {problem}")


def is_fractional(y: Floats) -> Bools:
    return np.abs(y - np.rint(y)) > 1e-6 * np.maximum(1, np.abs(y))


def refuse_unless_counts(y: Floats) -> None:
    refuse(y < 0, y, NEGATIVE_COUNT)
    if (y != np.rint(y)).any():
        refuse(is_fractional(y), y, "which is not a count. Give counts, or use family='quasipoisson' or 'tweedie'")


def limit_of_zeros(t: Floats, w: Floats, link: Link) -> Floats:
    """`Family.limit` for counts and amounts: under the log link, a group of zeros alone has no lowest eta."""
    return np.where((t == 0) & (w > 0) & (link.name == "log"), -1.0, 0.0)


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
    wider: the families to advise where the response is overdispersed.
    is_glm: whether its score is linear in the response, which PQL rests on. If not, its working weights only steer.
    takes_zeros: the arguments that may give it a second part for its zeros. zeros: the one that did.
    is_mixture: whether a zero may come from either part. The plain family then lies on its boundary, and the effects
    may have several modes.
    """

    link: Link
    cells: CellSums | None = field(default=None, kw_only=True, compare=False)
    zeta: Floats | None = field(default=None, kw_only=True, compare=False)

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
    wider: ClassVar[tuple[str, ...]] = ()
    is_glm: ClassVar[bool] = True
    takes_weights: ClassVar[bool] = True
    needs_trials: ClassVar[bool] = False
    takes_zeros: ClassVar[tuple[str, ...]] = ()
    zeros: ClassVar[str | None] = None
    is_mixture: ClassVar[bool] = False

    @property
    def has_empirical_link(self) -> bool:
        """Whether the link of a site's mean response is about normal, as an empirical logit is."""
        return False

    @property
    def has_latent_normal(self) -> bool:
        """Whether each trial is the sign of a latent normal value, as under the probit link."""
        return False

    @property
    def title(self) -> str:
        return self.name

    @property
    def has_zeros(self) -> bool:
        """Whether a response of exactly 0 has a chance."""
        return self.discrete

    @property
    def informs(self) -> bool:
        """Whether all its parameters are shapes whose `shape_information` is the observed one."""
        return not self.is_glm

    @property
    def has_scale(self) -> bool:
        """Whether its first parameter is the factor of a GLM's variance, whether or not it is a shape."""
        return self.has_dispersion

    @property
    def separates(self) -> bool:
        """Whether a coefficient on its way to infinity is to be refused."""
        return self.has_zeros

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

    def apart(self, t: Floats, w: Floats, count: Floats | None) -> list[Floats]:
        """What rows or cells must share to merge, beside their covariates and offset."""
        if self.merge == "duplicates":
            return [np.rint(t / w) if self.discrete else t / w]
        return [w if count is None else w / count] if self.merge == "weights" else []

    def on(self, cells: CellSums | None, zeta: Floats | None = None) -> Family:
        """The family at these cells, whose t and w its methods are then to be given."""
        if self.is_glm:
            return self
        vars(bound := copy(self)).update(cells=cells, zeta=zeta)
        return bound

    def copies(self, w: Floats) -> Floats:
        """The rows behind each cell."""
        assert self.cells is not None
        return np.ones_like(w) if self.cells.count is None else self.cells.count

    @abstractmethod
    def rows(self, observed: Observed) -> PreparedRows:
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

    def moments(self, mu: Floats, n: Floats, psi: Floats) -> tuple[Floats, Floats]:
        """Their mean and variance."""
        scale = n if self.takes_trials else 1.0
        return scale * mu, self.variance(mu, psi) * scale**2 / n

    def third_moment(self, mu: Floats, n: Floats, psi: Floats) -> Floats:
        """Their third central moment, for a family that takes a part for its zeros."""
        raise NotImplementedError

    def log_zero(self, eta: Floats, n: Floats, psi: Floats, order: int) -> Series:
        """The log of their chance of being 0, if they have one, with its derivatives in eta."""
        return self.derivatives(np.zeros_like(eta), n, eta, psi, order)

    def expectation(self, eta: Floats, psi: Floats, order: int) -> Series:
        """The mean response, a trial for a binomial, but for the share of the zeros' part."""
        return self.link.mean(eta, order)

    def log_share(self) -> Floats | float:
        """log(1 - p0): the log of that share."""
        return 0.0

    def guess(self, mean: float, pearson: float) -> Floats | None:
        """Coordinates of psi to start from, given the mean response, and Pearson's dispersion about it at the usual."""
        return None

    def pearson_rows(self, constants: Floats, rows: float) -> float:
        """How many of the rows Pearson's statistic is over."""
        return rows

    def positive(self, n: int) -> Family:
        """That of the rows which Pearson's statistic is over, for so many."""
        return self

    def rivals(self, psi: Floats) -> list[Floats]:
        """Gives the coordinates of psi at which the likelihood may have other peaks than the one at psi."""
        return []

    def escapes(self, psi: Floats) -> list[tuple[Floats, float]]:
        """If psi may be on its way to a limit in step with eta: further values, the limit last, with eta's shifts."""
        return []

    def escapes_truncated(self, psi: Floats) -> list[tuple[Floats, float]]:
        """The same, for its positive responses alone."""
        return []

    def scale(self, psi: Floats) -> float:
        """The factor of its variance that the reported Pearson dispersion is to estimate, if that is a shape."""
        return float(psi[0]) if self.has_scale and not self.has_dispersion else 1.0

    @property
    def plain(self) -> Family:
        """Without any part for its zeros."""
        return self

    def stand_in(self, n: Floats, psi: Floats) -> tuple[Floats, Floats]:
        """For one without a likelihood: the n and psi at which `cdf` has about its mean and its variance."""
        return n, psi

    def step(self, n: Floats) -> Floats:
        """The distance between the values of a discrete response."""
        return np.ones_like(n)

    def dispersion(self, psi: Floats) -> float:
        return float(psi[0]) if self.has_dispersion else 1.0

    def working(self, t: Floats, w: Floats, eta: Floats, psi: Floats, spread: Floats | None = None) -> WorkingValues:
        kernel, score, *curvature = self.derivatives(t, w, eta, psi, 1 if self.is_glm else 2)
        mu, slope = self.link.mean(eta, 1)
        # A share's variance is the same at 1 - mu, which does not round to 0.
        near = np.minimum(mu, np.exp(self.link.log_complement(eta, 0)[0])) if self.means[1] == 1 else mu
        precision = 1 / np.maximum(self.variance(near, psi), 1e-300)
        squares = (t - w * mu) ** 2 / w + (0 if spread is None else spread)
        weight = w * slope * slope * precision
        if curvature:  # the quasi-likelihood's weight is then too small, and its steps too long
            weight = np.maximum(weight, -curvature[0])
        return WorkingValues(float(kernel.sum()), score, weight, float(squares @ precision))

    def partials(self, t: Floats, w: Floats, eta: Floats, psi: Floats, order: int) -> list[Series]:
        """`derivatives`; then, if it has a zeta, those of its first two derivatives in that, to the same order."""
        return [self.derivatives(t, w, eta, psi, order)]

    def missing(self, t: Floats, w: Floats, eta: Floats, psi: Floats) -> list[Floats]:
        """For a mixture: the weight that a zero's unknown origin costs, and its derivatives in eta, zeta and psi."""
        raise NotImplementedError

    def third(self, t: Floats, w: Floats, eta: Floats, psi: Floats) -> Floats:
        """The third derivative alone, which every Laplace gradient needs of every row."""
        return self.derivatives(t, w, eta, psi, 3)[3]

    def psi_derivatives(self, t: Floats, w: Floats, eta: Floats, psi: Floats) -> list[Series]:
        """For each of psi, the derivative in it of the kernel, and of the kernel's first two derivatives in eta.

        If it has a zeta, also of the kernel's derivative in that.
        """
        return [[-term / psi[0] for term in self.derivatives(t, w, eta, psi, 2)]] if self.has_dispersion else []

    def cell_terms(self, t: Floats, w: Floats, spread: Floats | None, count: Floats | None, psi: Floats) -> Floats:
        """The sum of the cells' terms that depend on psi but not on eta, and then its derivative in each of psi."""
        return np.zeros(1 + len(psi))

    def constant(self, constants: Floats, psi: Floats) -> Floats:
        """The rest of the log-likelihood, and then its derivative in each of psi."""
        return np.append(constants[0], np.zeros(len(psi)))

    def psi_score(self, cells: CellSums, eta: Floats, psi: Floats) -> Floats:
        """Of the kernel and the cells' terms."""
        own = [series[0].sum() for series in self.psi_derivatives(cells.total, cells.weight, eta, psi)]
        return own + self.cell_terms(cells.total, cells.weight, cells.within_ss, cells.count, psi)[1:]

    def shape_information(self, cells: CellSums, eta: Floats, psi: Floats) -> Floats:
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
