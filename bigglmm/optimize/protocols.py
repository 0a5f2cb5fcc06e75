"""What a Newton search asks of its objective's points, and of the region in which it may move."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from bigglmm.arrays import Floats, Ints


class Point(Protocol):
    """An objective at one value of its k parameters. A search asks only for what it needs, so each may be lazy."""

    @property
    def value(self) -> float:
        """The objective's value, or NaN if only its gradient is known."""

    @property
    def gradient(self) -> Floats: ...

    @property
    def information(self) -> Floats:
        """A (k, k) matrix that is near minus the Hessian."""

    @property
    def rounding_error(self) -> float:
        """The rounding in the value, below which no gain is sought."""


@dataclass(frozen=True)
class Quadratic:
    """A point whose value and derivatives are simply given."""

    value: float
    gradient: Floats
    information: Floats
    rounding_error: float = 0.0


class FeasibleRegion(Protocol):
    """The values that the parameters may take."""

    @property
    def cones(self) -> Sequence[Ints]:
        """The positions of each set of parameters that must form a positive semidefinite matrix."""

    @property
    def reparameterized(self) -> SearchCoordinates | None:
        """The same region in coordinates that are better for a search, if it has any."""

    def step_bounds(self, parameters: Floats, se: Floats, /) -> tuple[Floats, Floats]:
        """Return the lower and upper bounds of the next step. Both equal a parameter that is fixed."""

    def escapes(self, parameters: Floats, /) -> list[Floats]:
        """Return other parameters with the same value of the objective, from which there may be a way up."""


class SearchCoordinates(FeasibleRegion, Protocol):
    """A region in coordinates w, which are a smooth function of the objective's parameters."""

    @property
    def exact_part(self) -> SearchCoordinates | None:
        """The region without the coordinates that only guess at the shape of a ridge, or None if it has no such."""

    def from_parameters(self, parameters: Floats, /) -> Floats:
        """Return w at some parameters."""

    def to_parameters(self, w: Floats, /) -> Floats:
        """Return the parameters at w."""

    def jacobian(self, parameters: Floats, /) -> Floats:
        """Return the derivative of the parameters in w."""
