"""A field over points that changes in time, or is repeated for each group: the field's interaction with that side.

Every site has an effect at every time. The product needs the field's precision, which is either the inverse of its
whole correlation matrix or Vecchia's approximation. The field is always the left side.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_solve

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.covariance.base import Approximation, Extension, NoisyFit, Setting, SparseStructure, Structure
from bigglmm.covariance.geostatistical import Field
from bigglmm.covariance.kronecker import KroneckerPrior
from bigglmm.covariance.prior import SparsePrior
from bigglmm.covariance.product import Interaction
from bigglmm.covariance.vecchia import Vecchia, rounding_error_of
from bigglmm.limits import NEIGHBOURS
from bigglmm.linalg.dense import cholesky

_MAX_EXACT_ENTRIES = 10**6  # the sites squared, times the times; each takes a few hundred bytes in a fit


class _ExactSide(SparseStructure):
    """A field by its whole precision, with the same theta."""

    def __init__(self, field: Field) -> None:
        super().__init__(field.setting)
        self.field = field
        self.size = field.size
        self.index = field.index
        self.labels = field.labels
        self.blocks = field.blocks
        self.parameters = field.parameters
        self.notes = field.notes

    def entries(self) -> tuple[Ints, Ints]:
        rows, columns = np.triu_indices(self.size)
        return rows, columns

    def precision(self, theta: Floats) -> tuple[Floats, dict[int, Floats]]:
        field = self.field
        root = cholesky(field.correlation(theta, field.distances))
        Q = cho_solve((root, True), np.eye(self.size))
        dQ = -Q @ field.correlation(theta, field.distances, derivative=True) @ Q
        triangle = self.precision_pattern.i, self.precision_pattern.j
        return Q[triangle], {1: dQ[triangle]}

    def locate(self, levels: tuple[Array, ...]) -> Ints:
        return self.field.locate(levels)

    def extend(self, theta: Floats, levels: tuple[Array, ...]) -> Extension:
        return self.field.extend(theta, levels)


class _VecchiaSide(Vecchia):
    """An approximated field whose precision is factored like any other, as the product needs its selected inverse."""

    def precision(self, theta: Floats) -> tuple[Floats, dict[int, Floats]]:
        regressions = self._factor(theta)
        return regressions.Q, {1: regressions.dQ}

    def prior(self, theta: Floats) -> SparsePrior:
        return SparseStructure.prior(self, theta)


class SpaceTimeField(Interaction):
    """The interaction with an exact field. theta is sigma2, the logarithm of the range, and the other side's rest."""

    advice_if_too_large = "Round the coordinates to a coarser grid, give fewer neighbours=, or use fewer periods."

    def __init__(self, setting: Setting, space: SparseStructure, time: Structure) -> None:
        super().__init__(setting, space, time)
        self.ill_conditioned = True

    @property
    def bundles(self) -> Ints:
        """For each element of u, its time. All the sites of one time are tied together anyway."""
        space, time = self.sides
        return np.tile(np.arange(time.size), space.size)

    def prior(self, theta: Floats) -> KroneckerPrior:
        prior = super().prior(theta)
        prior.rounding_error = rounding_error_of(float(prior.pattern.diagonal(prior.Q).sum()))
        return prior


class LargeSpaceTimeField(SpaceTimeField):
    """The interaction with a field under Vecchia's approximation.

    As an `Approximation`, it counts each site once for each time.
    """

    def __init__(self, setting: Setting, space: Vecchia, time: Structure) -> None:
        super().__init__(setting, space, time)
        self.neighbours = space.neighbours
        self.is_exact = space.is_exact
        self.is_chosen = space.is_chosen
        self.is_large = space.is_large
        self.is_coarse = space.is_coarse

    @property
    def approximation(self) -> Approximation:
        return self

    @property
    def bundles(self) -> Ints:
        """For each element of u, its site, unless the times are independent and so can be factored one by one."""
        space, time = self.sides
        return super().bundles if time.independent else np.repeat(np.arange(space.size), time.size)

    def krige(self, theta: Floats, levels: tuple[Array, ...]) -> Extension:
        return self.extend(theta, levels)

    def without_nugget(self, theta: Floats, b: Floats) -> Floats:
        """Return the effects themselves, since a side has no nugget."""
        return b

    def fit_noisy_effects(
        self, effects: Floats, weights: Floats, *, within: tuple[float, float] | None, exponentiated: bool
    ) -> NoisyFit | None:
        """Return None, since crude effects give no start for an interaction."""
        return None


def space_time_field(setting: Setting, field: Field, time: Structure) -> SpaceTimeField:
    """Build a field's interaction. It is approximated if the user asks for that, or if the exact one is too large."""
    neighbours = field.term.options["neighbours"]
    if neighbours is None and field.size**2 * time.size > _MAX_EXACT_ENTRIES:
        neighbours = NEIGHBOURS
    if neighbours is None or neighbours >= field.size - 1:
        return SpaceTimeField(setting, _ExactSide(field), time)
    return LargeSpaceTimeField(setting, _VecchiaSide(field, neighbours), time)
