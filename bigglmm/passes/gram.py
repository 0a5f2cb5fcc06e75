"""The matrix M'WM of a pass, where M = [Z X] holds the columns of all of `coef`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.linalg.indexing import find_positions, row_indices
from bigglmm.linalg.products import multiply

_MANY_EFFECTS = 10_000  # from which it pays to see whether the coefficients are all 0


@dataclass(frozen=True, eq=False)
class Sparsity:
    """The pattern of the upper triangle of ZtWZ by rows, with the whole diagonal, which starts each row."""

    starts: Ints
    columns: Ints

    @cached_property
    def rows(self) -> Ints:
        """The row of each entry."""
        return row_indices(self.starts)

    def locate(self, i: Ints, j: Ints) -> Ints:
        """Return the entry of each pair of positions, in either order, or -1 if the pattern lacks it."""
        low = np.minimum(i, j).astype(np.int32)
        high = np.maximum(i, j).astype(np.int32)
        return find_positions(self.starts, self.columns, low, high)


@dataclass(frozen=True, eq=False)
class Gram:
    """A symmetric matrix over `coef`, in three blocks. A covariance on the same pattern is kept in this form too.

    ZtWZ: the entries of `sparsity`. ZtWX: (n_sparse, n_dense). XtWX: (n_dense, n_dense).
    """

    sparsity: Sparsity
    ZtWZ: Floats
    ZtWX: Floats
    XtWX: Floats

    @property
    def n_sparse(self) -> int:
        return len(self.ZtWX)

    @cached_property
    def diagonal(self) -> Floats:
        return np.concatenate([self.ZtWZ[self.sparsity.starts[:-1]], self.XtWX.diagonal()])

    def equals(self, other: Gram) -> bool:
        """Tell whether another matrix on the same pattern has the same entries."""
        pairs = (self.XtWX, other.XtWX), (self.ZtWZ, other.ZtWZ), (self.ZtWX, other.ZtWX)
        return all(np.array_equal(a, b) for a, b in pairs)

    def scaled(self, factor: float) -> Gram:
        if factor == 1:
            return self
        return Gram(self.sparsity, self.ZtWZ * factor, self.ZtWX * factor, self.XtWX * factor)

    def plus(self, other: Gram, factor: float) -> Gram:
        """Return the sum with a multiple of another matrix on the same pattern."""
        pairs = (self.ZtWZ, other.ZtWZ), (self.ZtWX, other.ZtWX), (self.XtWX, other.XtWX)
        return Gram(self.sparsity, *(a + factor * b for a, b in pairs))

    def times(self, right: Floats) -> Floats:
        """Return the product with a vector or with columns. If those are short, they are taken to end in zeros."""
        n_sparse = self.n_sparse
        columns = right if right.ndim == 2 else right[:, None]
        if len(columns) < n_sparse:
            columns = np.concatenate([columns, np.zeros((n_sparse - len(columns), columns.shape[1]))])
        b, beta = columns[:n_sparse], columns[n_sparse:]
        out = np.empty((n_sparse + len(self.XtWX), columns.shape[1]))
        multiply(self.sparsity.starts, self.sparsity.columns, self.ZtWZ, b, out[:n_sparse])
        np.matmul(self.ZtWX.T, b, out=out[n_sparse:])
        if len(beta) and (n_sparse < _MANY_EFFECTS or beta.any()):
            out[:n_sparse] += self.ZtWX[:, : len(beta)] @ beta
            out[n_sparse:] += self.XtWX[:, : len(beta)] @ beta
        return out if right.ndim == 2 else out[:, 0]
