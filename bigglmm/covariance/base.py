"""The contract of a covariance structure.

A term's effects b are stored effect by effect, each over all its levels. A sparse structure writes them as
b = (L(theta) x I) u, where u has the sparse precision Q(theta) and may be constrained. A variance of 0 is then
an ordinary point. A dense structure gives the covariance itself.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.covariance.graph import Neighbours
from bigglmm.covariance.prior import Precision, Prior, SparsePrior
from bigglmm.covariance.reparameterization import Reparameterization
from bigglmm.families.parameters import Parameter
from bigglmm.findings import Finding
from bigglmm.formula.splines import Spline
from bigglmm.formula.terms import Kind, RandomTerm
from bigglmm.linalg.constrained import Constraints

_BLOCK_WEIGHTS = 2**22


@dataclass(frozen=True, eq=False)
class Setting:
    """What a structure is built from.

    levels: for each of the term's key columns, its value at each code. unit: the scale of eta's variance.
    effects, shifts, scales: the name, centre and scale of each value that varies between groups.
    centred: whether the effects' mean is left to the intercept. sides: of an interaction.
    splines, sums: of a smooth, as `design.smooths` learns them.
    """

    term: RandomTerm
    levels: tuple[Array, ...]
    unit: float = 1.0
    graph: Neighbours | None = None
    effects: Sequence[str] = ("Intercept",)
    shifts: Floats = field(default_factory=lambda: np.zeros(1))
    scales: Floats = field(default_factory=lambda: np.ones(1))
    centred: bool = False
    sides: tuple[Setting, ...] = ()
    splines: Sequence[Spline] = ()
    sums: Floats | None = None

    @property
    def graphs(self) -> dict[str, Neighbours]:
        return {own.term.columns[0]: own.graph for own in self.sides or [self] if own.graph is not None}


class Extension(NamedTuple):
    """Effects at other levels: weights (levels, size) on the fitted ones, and the variance that is left."""

    weights: Floats | sparse.csr_matrix
    variance: Floats


class PrecisionSize(NamedTuple):
    """size: in words. entries: of one triangle of the precision. fill: about those of its factor, if that is known."""

    description: str
    n_entries: int
    n_factor_entries: int = 0


class NoisyFit(NamedTuple):
    """A rough fit of a field to noisy effects: its parameters, and the dispersion that scales the noise."""

    theta: Floats
    dispersion: float
    noise_is_negligible: bool


class Approximation(Protocol):
    """A field in which each of `size` sites depends only on so many `neighbours`."""

    name: str
    size: int
    neighbours: int

    @property
    def is_exact(self) -> bool:
        """Whether every earlier site is a neighbour, so that nothing is approximated."""

    @property
    def is_chosen(self) -> bool:
        """Whether the user left the number of neighbours to the fit."""

    @property
    def is_large(self) -> bool:
        """Whether the range's likelihood is a narrow ridge with one maximum, and each step along it is expensive."""

    def krige(self, theta: Floats, levels: tuple[Array, ...]) -> Extension:
        """Return sparse kriging weights on the field without its nugget, and the variance that is left."""

    def without_nugget(self, theta: Floats, b: Floats) -> Floats:
        """Return what columns of effects, (size, k), imply of the field alone."""

    def fit_noisy_effects(
        self, effects: Floats, weights: Floats, *, within: tuple[float, float] | None, exponentiated: bool
    ) -> NoisyFit | None:
        """Return starting values from the sites' crude effects, or None if those show no field.

        The effects have independent noise of variance dispersion / weights. `within` holds the sum of squares
        within the sites and its degrees of freedom, or is None if the dispersion is 1. If `exponentiated`, the
        crude effects are about exp(b) - 1.
        """


class Structure(Kind, ABC):
    """size: the levels of the field, which may exceed those in the data. index: the level of each code.

    labels: for each key column, its value at each level. blocks: levels of different blocks are independent.
    reparameterization: where the search goes while none of the parameters is held.
    ill_conditioned: whether conjugate gradients would crawl on it, so that the system always has an exact factor.
    is_coarse: whether it is an approximation whose own error is far above the usual tolerance.
    """

    width = 1
    is_smooth = False
    sides: tuple[SparseStructure, ...] = ()
    ill_conditioned = is_coarse = False
    reparameterization: Reparameterization | None = None
    size: int
    index: Ints
    labels: tuple[Array, ...]
    blocks: Ints
    parameters: list[Parameter]

    def __init__(self, setting: Setting) -> None:
        self.setting, self.term, self.name = setting, setting.term, setting.term.name
        self.notes: list[Finding] = []

    @abstractmethod
    def prior(self, theta: Floats) -> Prior: ...

    @abstractmethod
    def locate(self, levels: tuple[Array, ...]) -> Ints:
        """The level of each of some rows; -1 for a new one."""

    @abstractmethod
    def extend(self, theta: Floats, levels: tuple[Array, ...]) -> Extension:
        """For new levels. With several effects, `variance` is their covariance, the same for all."""

    def surface(self, theta: Floats, b: Floats, levels: tuple[Array, ...]) -> Floats:
        """The effects at new levels, given the fitted ones."""
        return self.extend(theta, levels).weights @ b

    @property
    def approximation(self) -> Approximation | None:
        """The nearest-neighbour approximation by which the term is fitted, if it has one."""
        return None

    def multipliers_of_fitted(self, theta: Floats, levels: tuple[Array, ...], amounts: Floats) -> Floats:
        """Return the multipliers of the fitted effects in a weighted sum of the predictions at new levels."""
        total = np.zeros(self.size)
        step = max(_BLOCK_WEIGHTS // self.size, 1)
        for start in range(0, len(amounts), step):
            block = slice(start, start + step)
            total += self.extend(theta, tuple(column[block] for column in levels)).weights.T @ amounts[block]
        return total

    def next_times(self, count: int) -> Array:
        """Return the times of the steps that follow the last fitted one. Only a term in time has them."""
        raise TypeError(f"{self.name} is not a term in time.")

    def natural(self, theta: Floats) -> Floats:
        """The parameters as they are reported."""
        return np.array([p.scale.value(t) for p, t in zip(self.parameters, theta, strict=True)])

    def idle(self, theta: Floats) -> list[int]:
        """The parameters that have no effect here, because a variance is 0."""
        return list(range(1, len(theta))) if theta[0] <= self.parameters[0].lower else []

    def mean_is_unbounded(self, theta: Floats) -> bool:
        """Whether the variance of the effects' mean has no bound here, so that only an intercept can hold it."""
        return False

    def describe_boundary(self, theta: Floats) -> str:
        """What the term has become, if that is more than `Parameter.at_ends` can say."""
        return ""

    def start_from_effects(self, b: Floats) -> Floats | None:
        """A starting theta from crude effects."""
        return None

    def trend(self) -> Floats | None:
        """At each level, the centred value of the fixed term that the structure brought into the model."""
        return None

    def reporting_matrix(self) -> Floats:
        """The matrix that turns a level's stored effects into the user's."""
        return np.eye(self.width)


class SparseStructure(Structure):
    """latent: the elements of u for each level. smaller: the remedy, for one that may be too large."""

    latent = 1
    advice_if_too_large = ""

    def precision_size(self) -> PrecisionSize | None:
        """For one whose precision may take far more memory than its levels. It need not exist yet."""
        return None

    @property
    def bundles(self) -> Ints | None:
        """For each element of u, a group that a factor does well to keep together; None if there are none."""
        return None

    def entries(self) -> tuple[Ints, Ints]:
        """The pattern of one triangle of Q."""
        own = np.arange(self.size * self.latent)
        return own, own

    def precision(self, theta: Floats) -> tuple[Floats, dict[int, Floats]]:
        """Q on its pattern, and its derivative in each parameter on which it depends."""
        return self._ones, {}

    @cached_property
    def _ones(self) -> Floats:
        return np.ones(self.size * self.latent)

    def constraints(self) -> Constraints | None:
        return None

    def loading(self, theta: Floats) -> tuple[Floats, dict[int, Floats]]:
        """L, and its derivative in each parameter on which it depends."""
        sigma = np.sqrt(theta[:1])[None]
        return sigma, {0: 0.5 / sigma}

    @cached_property
    def system(self) -> Precision:
        return Precision(self.size * self.latent, *self.entries(), self.constraints())

    def prior(self, theta: Floats) -> SparsePrior:
        return SparsePrior(self.system, *self.loading(theta), *self.precision(theta), len(theta))


def no_weights(rows: int, size: int) -> sparse.csr_matrix:
    return sparse.csr_matrix((rows, size))
