"""The interaction of two structures, whose covariance is the Kronecker product of theirs (Knorr-Held, 2000)."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.covariance.base import Extension, PrecisionSize, Setting, SparseStructure, Structure
from bigglmm.covariance.geostatistical import distinct_points
from bigglmm.covariance.kronecker import KroneckerPattern, KroneckerPrior
from bigglmm.errors import BigGLMMError
from bigglmm.families.parameters import Parameter, variance
from bigglmm.formula.terms import Crossing
from bigglmm.limits import MAX_LEVELS
from bigglmm.linalg.indexing import distinct, row_indices

_BLOCK = 2**21  # numbers in a block of solves
# A side's mean may have at most 100 times the variance of an effect, since the sides' condition numbers multiply.
_MIN_MEAN_PRECISION = 0.01


def _typical_diagonal(side: SparseStructure) -> Floats:
    """Return the diagonal of a side's precision at its start, with 1 for an element that only a constraint fixes."""
    Q, _ = side.precision(np.array([parameter.start for parameter in side.parameters]))
    diagonal = side.precision_pattern.diagonal(Q)
    return np.where(diagonal > 0, diagonal, 1)


class _SideExtension(NamedTuple):
    """Some levels of one side: their `weights` on the fitted ones, the variance that those explain, and the rest."""

    weights: sparse.csr_matrix
    explained: Floats
    residual: Floats


def _distinct_levels(levels: tuple[Array, ...]) -> tuple[tuple[Array, ...], Ints]:
    """Return each of a side's levels once, and the number of each given level among those."""
    if len(levels) > 1:
        return distinct_points(*levels)
    values = distinct(levels[0])
    return (values,), np.searchsorted(values, levels[0])


def _explained_variances(side: SparseStructure, theta: Floats, weights: sparse.csr_matrix) -> Floats:
    """Return the prior variance of each row's combination of a side's fitted levels."""
    prior = side.prior(theta)
    step = max(_BLOCK // side.size, 1)
    blocks = (weights[first : first + step].toarray().T for first in range(0, weights.shape[0], step))
    return np.concatenate([(block * prior.times(block)).sum(0) for block in blocks])


def _extend_side(side: SparseStructure, theta: Floats, levels: tuple[Array, ...]) -> _SideExtension:
    """Return the extension of a side to some of its levels, which may be fitted, new or repeated."""
    wanted, positions = _distinct_levels(levels)
    fitted_level = side.locate(wanted)
    n_wanted = len(fitted_level)
    old = np.flatnonzero(fitted_level >= 0)
    new = np.flatnonzero(fitted_level < 0)
    # A fitted level has the weight 1 on itself and no residual. A new one takes both from the side's `extend`.
    weights = sparse.csr_matrix((np.ones(len(old)), (old, fitted_level[old])), (n_wanted, side.size))
    residual = np.zeros(n_wanted)
    if len(new):
        extension = side.extend(theta, tuple(column[new] for column in wanted))
        residual[new] = extension.variance
        weights += sparse.identity(n_wanted, format="csr")[:, new] @ sparse.csr_matrix(extension.weights)

    # A field has the same variance everywhere, which spares a solve for each place.
    explained = theta[0] - residual if side.term.is_geostatistical else _explained_variances(side, theta, weights)
    return _SideExtension(weights[positions], explained[positions], residual[positions])


def _kron_by_rows(A: sparse.csr_matrix, B: sparse.csr_matrix) -> sparse.csr_matrix:
    """Return the matrix whose every row is the Kronecker product of that row of A and of B."""
    rows = row_indices(A.indptr)
    pairs = B[rows].tocoo()  # a row of B for each entry of A
    columns = A.indices[pairs.row].astype(np.int64) * B.shape[1] + pairs.col
    shape = A.shape[0], A.shape[1] * B.shape[1]
    return sparse.csr_matrix((A.data[pairs.row] * pairs.data, (rows[pairs.row], columns)), shape)


class Interaction(Crossing, SparseStructure):
    """Every level of one side meets every level of the other, with or without rows. The right one's vary fastest.

    theta is one variance, and then each side's other parameters. The right side has the last key column.
    """

    advice_if_too_large = (
        "Use fewer periods (a longer step=) or larger areas, or make one side independent, as iid(area):rw1(t)."
    )

    def __init__(self, setting: Setting, left: Structure, right: Structure) -> None:
        super().__init__(setting)
        assert isinstance(left, SparseStructure) and isinstance(right, SparseStructure)
        self.sides = left, right
        self.size = left.size * right.size
        self.latent = left.latent * right.latent
        if self.size > MAX_LEVELS:
            raise BigGLMMError(
                f"{self.name} has {left.size:,} by {right.size:,} levels, and the limit is {MAX_LEVELS:,} in all. "
                + self.advice_if_too_large
            )
        self.ill_conditioned = not any(side.term.is_iid for side in self.sides)
        self.labels = *(np.repeat(column, right.size) for column in left.labels), np.tile(right.labels[0], left.size)
        self.blocks = np.add.outer(left.blocks * (right.blocks.max() + 1), right.blocks).ravel()
        self.index = self.locate(setting.levels)
        self.notes = left.notes + right.notes
        self.parameters = [self._variance(), *self._parameters_of(left, right), *self._parameters_of(right, left)]

    def _variance(self) -> Parameter:
        """Return the parameter sigma2.

        A side may start its variance at a multiple of the usual start, as a long walk does. The product's start takes
        both sides' multiples.
        """
        left, right = (side.parameters[0] for side in self.sides)
        usual = variance("sigma2", self.setting.unit)
        share = left.start * right.start / usual.start**2
        upper = max(usual.upper, left.upper, right.upper) / self.setting.scales[0] ** 2
        return variance("sigma2", self.setting.effect_unit * share)._replace(upper=upper)

    @staticmethod
    def _parameters_of(side: SparseStructure, other: SparseStructure) -> Iterator[Parameter]:
        """Yield a side's parameters other than its variance. A name that both sides have gets the side's column.

        A parameter that at 1 gives the side's mean an infinite variance is kept below 1.
        """
        column = side.term.columns[0]
        taken = {parameter.name for parameter in other.parameters}
        for parameter in side.parameters[1:]:
            name = f"{parameter.name}[{column}]" if parameter.name in taken else parameter.name
            if parameter.name == side.unbinds_mean:
                advice = f"What all levels of {column} share is better left to a term over {other.term.columns[0]}."
                yield parameter._replace(name=name, upper=1 - _MIN_MEAN_PRECISION / side.size, at_ends=("", advice))
            else:
                yield parameter._replace(name=name, at_ends=("", ""))

    def precision_size(self) -> PrecisionSize:
        left, right = self.sides
        # The entries of each side's whole matrix.
        n_left, n_right = (2 * len(side.precision_pattern.i) - side.precision_pattern.n for side in self.sides)
        return PrecisionSize(
            f"{left.size:,} by {right.size:,} levels", (n_left * n_right + self.size * self.latent) // 2
        )

    def side_thetas(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return each side's theta, with a variance of 1."""
        n_left = len(self.sides[0].parameters)
        return np.append(1, theta[1:n_left]), np.append(1, theta[n_left:])

    @cached_property
    def precision_pattern(self) -> KroneckerPattern:
        left, right = self.sides
        # The axes of u are (left latent, right latent, left level, right level). Those of a side's elements are
        # (latent, level), so the middle two axes change places.
        positions = np.arange(self.size * self.latent, dtype=np.int32)
        grid = positions.reshape(left.latent, right.latent, left.size, right.size).transpose(0, 2, 1, 3)
        elements = grid.reshape(left.precision_pattern.n, right.precision_pattern.n)
        diagonals = _typical_diagonal(left), _typical_diagonal(right)
        return KroneckerPattern(left.precision_pattern, right.precision_pattern, elements, diagonals)

    @property
    def bundles(self) -> Ints:
        """For each element of u, its level of the larger side."""
        left, right = self.sides
        left_level, right_level = np.divmod(np.arange(self.size), right.size)
        return np.tile(right_level if left.size < right.size else left_level, self.latent)

    def prior(self, theta: Floats) -> KroneckerPrior:
        left, right = self.sides
        left_theta, right_theta = self.side_thetas(theta)
        return KroneckerPrior(self.precision_pattern, theta[0], left.prior(left_theta), right.prior(right_theta))

    def locate(self, levels: tuple[Array, ...]) -> Ints:
        left, right = self.sides
        left_level = left.locate(levels[:-1]).astype(np.int64)
        right_level = right.locate(levels[-1:]).astype(np.int64)
        return np.where((left_level < 0) | (right_level < 0), -1, left_level * right.size + right_level)

    def extend(self, theta: Floats, levels: tuple[Array, ...]) -> Extension:
        left, right = map(_extend_side, self.sides, self.side_thetas(theta), (levels[:-1], levels[-1:]))
        # The product of the sides' whole variances, less that of their explained parts.
        residual = left.residual * right.residual + left.residual * right.explained + left.explained * right.residual
        return Extension(_kron_by_rows(left.weights, right.weights), theta[0] * residual)
