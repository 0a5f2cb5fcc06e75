"""The contract of a covariance structure.

A term's effects b are stored effect by effect, each over all its levels. A sparse structure writes them as
b = (L(theta) x I) u, where u has the sparse precision Q(theta) and may be constrained. A variance of 0 is then
an ordinary point. A dense structure gives the covariance itself.

theta is the structure's parameters on the search's scale, and the first is a variance. An argument `levels` names
some levels, fitted or new, by an array of values for each of the term's key columns.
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
from bigglmm.covariance.precision import PrecisionPattern
from bigglmm.covariance.prior import Prior, SparsePrior
from bigglmm.covariance.reparameterization import Reparameterization
from bigglmm.families.parameters import Parameter
from bigglmm.findings import Finding
from bigglmm.formula.splines import Spline
from bigglmm.formula.terms import Kind, RandomTerm
from bigglmm.linalg.constrained import Constraints

_BLOCK_WEIGHTS = 2**22  # weights on the fitted levels that are made at one time


@dataclass(frozen=True, eq=False)
class Setting:
    """What a structure is built from.

    Attributes:
        levels: For each of the term's key columns, its value at each code of the design.
        unit: The scale of eta's variance, which sets the variances' starts and bounds.
        graph: The neighbours, for a term over areas.
        effects, shifts, scales: The name, centre and scale of each value whose effect varies between groups.
        centred: Whether the effects' mean is left to the intercept.
        sides: The settings of an interaction's two sides.
        splines, sums: A smooth's margins, and the sums over the rows of its B-splines times each unpenalised function.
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
    def effect_unit(self) -> float:
        """The scale of the variance of the first effect. That of a slope in x is in units of 1 / x^2."""
        return self.unit / self.scales[0] ** 2

    @property
    def graphs(self) -> dict[str, Neighbours]:
        """The graph of the term or of its sides, by the column of the areas."""
        return {part.term.columns[0]: part.graph for part in self.sides or [self] if part.graph is not None}


class Extension(NamedTuple):
    """The effects at new levels, given the fitted ones.

    Their means are `weights`, (n_new, size), times the fitted effects, and `variance` is what those leave open.
    """

    weights: Floats | sparse.csr_matrix
    variance: Floats


class PrecisionSize(NamedTuple):
    """A term's size in words, the entries of one triangle of its precision, and about those of its factor or 0."""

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
        """Return sparse kriging weights on the field without its nugget. Each place is kriged separately."""

    def without_nugget(self, theta: Floats, b: Floats) -> Floats:
        """Return the mean of the field without its nugget, given columns of effects b, (size, k)."""

    def fit_noisy_effects(
        self, effects: Floats, weights: Floats, *, within: tuple[float, float] | None, exponentiated: bool
    ) -> NoisyFit | None:
        """Return starting values from the sites' crude effects, or None if those show no field.

        The effects have independent noise of variance dispersion / weights. `within` holds the sum of squares
        within the sites and its degrees of freedom, or is None if the dispersion is 1. If `exponentiated`, the
        crude effects are about exp(b) - 1.
        """


class Structure(Kind, ABC):
    """The distribution of one term's effects. Code outside this package asks it what it can do, and not its class.

    Attributes:
        size: The number of levels, which may exceed that in the data.
        width: The number of effects at each level.
        index: The level of each code of the design.
        labels: For each key column, its value at each level.
        blocks: A number for each level, such that levels of different blocks are independent.
        parameters: What each element of theta is.
        sides: The two structures of which an interaction is the product. Any other term has none.
        is_smooth: Whether it is the penalised part of a smooth, which is reported with the fixed model.
        ill_conditioned: Whether conjugate gradients would crawl on it, so that the system always has an exact factor.
        is_coarse: Whether it is an approximation whose error is far above the usual tolerance.
        reparameterization: The coordinates in which the search goes while none of the parameters is fixed.
    """

    size: int
    width = 1
    index: Ints
    labels: tuple[Array, ...]
    blocks: Ints
    parameters: list[Parameter]
    sides: tuple[SparseStructure, ...] = ()
    is_smooth = False
    ill_conditioned = False
    is_coarse = False
    reparameterization: Reparameterization | None = None

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self.term = setting.term
        self.name = setting.term.name
        self.notes: list[Finding] = []

    @abstractmethod
    def prior(self, theta: Floats) -> Prior:
        """Return the distribution of the effects."""

    @abstractmethod
    def locate(self, levels: tuple[Array, ...]) -> Ints:
        """Return the position of each of some levels among the fitted ones, or -1 for a new one."""

    @abstractmethod
    def extend(self, theta: Floats, levels: tuple[Array, ...]) -> Extension:
        """Return the distribution at new levels. With several effects, `variance` is the covariance that all share."""

    @property
    def approximation(self) -> Approximation | None:
        """The nearest-neighbour approximation by which the term is fitted, if it has one."""
        return None

    def surface(self, theta: Floats, b: Floats, levels: tuple[Array, ...]) -> Floats:
        """Return the mean effects at new levels, given the fitted effects b."""
        return self.extend(theta, levels).weights @ b

    def multipliers_of_fitted(self, theta: Floats, levels: tuple[Array, ...], amounts: Floats) -> Floats:
        """Return the vector m, (size,), for which m @ b equals amounts @ surface(theta, b, levels) for every b."""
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
        """Return the parameters as they are reported."""
        pairs = zip(self.parameters, theta, strict=True)
        return np.array([parameter.scale.value(coordinate) for parameter, coordinate in pairs])

    def idle(self, theta: Floats) -> list[int]:
        """Return the positions of the parameters that have no effect at theta, because a variance is 0."""
        return list(range(1, len(theta))) if theta[0] <= self.parameters[0].lower else []

    def mean_is_unbounded(self, theta: Floats) -> bool:
        """Return whether the effects' mean has an infinite variance at theta, so that an intercept must absorb it."""
        return False

    def describe_boundary(self, theta: Floats) -> str:
        """Return what the term has become on a boundary, if that is more than `Parameter.at_ends` can say."""
        return ""

    def start_from_effects(self, b: Floats) -> Floats | None:
        """Return a starting theta from crude effects, if the structure has a way to find one."""
        return None

    def trend(self) -> Floats | None:
        """Return each level's centred value of the fixed term that the structure brought into the model, if any."""
        return None

    def reporting_matrix(self) -> Floats:
        """Return the matrix, (width, width), that turns a level's stored effects into the user's."""
        return np.eye(self.width)


class SparseStructure(Structure):
    """A structure whose effects are b = (L x I) u. By default u is standard normal, and L is the root of the variance.

    `latent` is the number of elements of u at each level. `advice_if_too_large` is the remedy that a refusal offers.
    """

    latent = 1
    advice_if_too_large = ""

    def precision_size(self) -> PrecisionSize | None:
        """Return the size of a precision that may take far more memory than the levels, without building it."""
        return None

    @property
    def bundles(self) -> Ints | None:
        """For each element of u, a group that a factor does well to keep together; None if there are none."""
        return None

    def entries(self) -> tuple[Ints, Ints]:
        """Return the rows and columns of one triangle of Q, with the whole diagonal and each entry once."""
        diagonal = np.arange(self.size * self.latent)
        return diagonal, diagonal

    def precision(self, theta: Floats) -> tuple[Floats, dict[int, Floats]]:
        """Return Q at its `entries`, and its derivatives, keyed by the position in theta of each parameter in Q."""
        return self._ones, {}

    @cached_property
    def _ones(self) -> Floats:
        return np.ones(self.size * self.latent)

    def constraints(self) -> Constraints | None:
        """Return the constraints on u, whose rows are orthonormal."""
        return None

    def loading(self, theta: Floats) -> tuple[Floats, dict[int, Floats]]:
        """Return L, (width, latent), and its derivatives, keyed by the position in theta of each parameter in L."""
        sigma = np.sqrt(theta[:1])[None]
        return sigma, {0: 0.5 / sigma}

    @cached_property
    def precision_pattern(self) -> PrecisionPattern:
        return PrecisionPattern(self.size * self.latent, *self.entries(), self.constraints())

    def prior(self, theta: Floats) -> SparsePrior:
        return SparsePrior(self.precision_pattern, *self.loading(theta), *self.precision(theta), len(theta))
