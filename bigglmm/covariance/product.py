"""The interaction of two structures, whose covariance is the Kronecker product of theirs (Knorr-Held, 2000)."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from bigglmm.arrays import Array, Floats, Ints, totals
from bigglmm.covariance.base import Extension, PrecisionSize, Setting, SparseStructure, Structure
from bigglmm.covariance.kronecker import Kronecker, KroneckerPrior
from bigglmm.errors import BigGLMMError
from bigglmm.families.parameters import variance
from bigglmm.formula.terms import Crossing
from bigglmm.limits import MAX_LEVELS
from bigglmm.linalg.indexing import distinct

_COLUMNS = 2**21  # numbers in a block of solves


def _diagonal(side: SparseStructure) -> Floats:
    """Of its precision at the start, with 1 for an element that a constraint alone holds."""
    system, values = side.system, side.precision(np.array([p.start for p in side.parameters]))[0]
    diagonal = totals(system.i, values * (system.i == system.j), system.n)
    return np.where(diagonal > 0, diagonal, 1)


def _carried(side: SparseStructure, theta: Floats, values: Array) -> tuple[sparse.csr_matrix, Floats, Floats]:
    """For some levels, fitted or new: their weights on the fitted ones, the variance that those give, and the rest."""
    wanted = distinct(values)
    at, left = side.locate((wanted,)), np.zeros(len(wanted))
    old, new = np.flatnonzero(at >= 0), np.flatnonzero(at < 0)
    weights = sparse.csr_matrix((np.ones(len(old)), (old, at[old])), (len(wanted), side.size))
    if len(new):
        own, left[new] = side.extend(theta, (wanted[new],))
        weights += sparse.identity(len(wanted), format="csr")[:, new] @ sparse.csr_matrix(own)
    prior, step = side.prior(theta), max(_COLUMNS // side.size, 1)
    blocks = (weights[first : first + step].toarray().T for first in range(0, len(wanted), step))
    given, ids = np.concatenate([(own * prior.times(own)).sum(0) for own in blocks]), np.searchsorted(wanted, values)
    return weights[ids], given[ids], left[ids]


class Product(Crossing, SparseStructure):
    """Every level of one side meets every level of the other, with or without rows. The right one's vary fastest."""

    advice_if_too_large = (
        "Use fewer periods (a longer step=) or larger areas, or make one side independent, as iid(area):rw1(t)."
    )

    def __init__(self, setting: Setting, left: Structure, right: Structure) -> None:
        super().__init__(setting)
        assert isinstance(left, SparseStructure) and isinstance(right, SparseStructure)
        self.sides, self.size, self.latent = (left, right), left.size * right.size, left.latent * right.latent
        if self.size > MAX_LEVELS:
            raise BigGLMMError(
                f"{self.name} has {left.size:,} by {right.size:,} levels, and the limit is {MAX_LEVELS:,} in all. "
                + self.advice_if_too_large
            )
        self.ill_conditioned = not any(side.term.is_iid for side in self.sides)
        self.labels = np.repeat(left.labels[0], right.size), np.tile(right.labels[0], left.size)
        self.blocks = np.add.outer(left.blocks * (right.blocks.max() + 1), right.blocks).ravel()
        self.index, self.notes = self.locate(setting.levels), left.notes + right.notes
        usual = variance("sigma2", setting.unit)
        share = left.parameters[0].start * right.parameters[0].start / usual.start**2
        upper = max(usual.upper, *(side.parameters[0].upper for side in self.sides))
        self.parameters = [variance("sigma2", setting.unit * share)._replace(upper=upper)]
        shared = {p.name for p in left.parameters} & {p.name for p in right.parameters}
        for side in self.sides:
            for own in side.parameters[1:]:
                unbinds, suffix = own.name == side.unbinds_mean, f"[{side.term.columns[0]}]" * (own.name in shared)
                own = own._replace(name=own.name + suffix, at_ends=("", ""))
                if unbinds:
                    # Its mean then has 100 times the variance, and the sides' condition numbers multiply.
                    other = self.sides[side is left].term.columns[0]
                    text = f"What all levels of {side.term.columns[0]} share is better left to a term over {other}."
                    own = own._replace(upper=1 - 0.01 / side.size, at_ends=("", text))
                self.parameters.append(own)

    def precision_size(self) -> PrecisionSize:
        left, right = (2 * len(side.system.i) - side.system.n for side in self.sides)
        size = " by ".join(f"{side.size:,}" for side in self.sides)
        return PrecisionSize(f"{size} levels", (left * right + self.size * self.latent) // 2)

    def _thetas(self, theta: Floats) -> tuple[Floats, Floats]:
        """Each side's, at a variance of 1."""
        first = len(self.sides[0].parameters)
        return np.append(1, theta[1:first]), np.append(1, theta[first:])

    @cached_property
    def system(self) -> Kronecker:
        left, right = self.sides
        grid = np.arange(self.size * self.latent, dtype=np.int32).reshape(left.latent, right.latent, left.size, -1)
        places = grid.transpose(0, 2, 1, 3).reshape(left.system.n, right.system.n)
        return Kronecker(left.system, right.system, places, (_diagonal(left), _diagonal(right)))

    @property
    def bundles(self) -> Ints:
        """For each of u, its level of the larger side. A factor does well to keep those of one together."""
        left, right = self.sides
        return np.tile(np.divmod(np.arange(self.size), right.size)[left.size < right.size], self.latent)

    def prior(self, theta: Floats) -> KroneckerPrior:
        priors = (side.prior(own) for side, own in zip(self.sides, self._thetas(theta), strict=True))
        return KroneckerPrior(self.system, theta[0], *priors)

    def locate(self, levels: tuple[Array, ...]) -> Ints:
        a, b = (side.locate((own,)).astype(np.int64) for side, own in zip(self.sides, levels, strict=True))
        return np.where((a < 0) | (b < 0), -1, a * self.sides[1].size + b)

    def extend(self, theta: Floats, levels: tuple[Array, ...]) -> Extension:
        (A, given_a, left_a), (B, given_b, left_b) = map(_carried, self.sides, self._thetas(theta), levels)
        rows = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))
        pairs = B[rows].tocoo()
        columns = A.indices[pairs.row].astype(np.int64) * B.shape[1] + pairs.col
        weights = sparse.csr_matrix(
            (A.data[pairs.row] * pairs.data, (rows[pairs.row], columns)), (A.shape[0], self.size)
        )
        return Extension(weights, theta[0] * (left_a * left_b + left_a * given_b + given_a * left_b))
