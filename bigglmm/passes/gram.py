"""The matrix M'WM of a pass, where M holds the columns of the effects and the coefficients."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.linalg.indexing import find_positions, row_indices
from bigglmm.linalg.products import multiply


@dataclass(frozen=True, eq=False)
class Sparsity:
    """The upper triangle of the inner block by rows, with the whole diagonal."""

    starts: Ints
    columns: Ints

    @cached_property
    def rows(self) -> Ints:
        return row_indices(self.starts)

    def locate(self, i: Ints, j: Ints) -> Ints:
        low, high = np.minimum(i, j).astype(np.int32), np.maximum(i, j).astype(np.int32)
        return find_positions(self.starts, self.columns, low, high)


@dataclass(frozen=True, eq=False)
class Gram:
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
        pairs = (self.XtWX, other.XtWX), (self.ZtWZ, other.ZtWZ), (self.ZtWX, other.ZtWX)
        return all(np.array_equal(a, b) for a, b in pairs)

    def scaled(self, factor: float) -> Gram:
        if factor == 1:
            return self
        return Gram(self.sparsity, self.ZtWZ * factor, self.ZtWX * factor, self.XtWX * factor)

    def plus(self, other: Gram, factor: float) -> Gram:
        pairs = (self.ZtWZ, other.ZtWZ), (self.ZtWX, other.ZtWX), (self.XtWX, other.XtWX)
        return Gram(self.sparsity, *(own + factor * theirs for own, theirs in pairs))

    def times(self, v: Floats) -> Floats:
        """The product with a vector or with columns. A short v is taken to end in zeros."""
        m, columns = self.n_sparse, v if v.ndim == 2 else v[:, None]
        if len(v) < m:
            columns = np.concatenate([columns, np.zeros((m - len(v), columns.shape[1]))])
        out, top, bottom = np.empty((m + len(self.XtWX), columns.shape[1])), columns[:m], columns[m:]
        multiply(self.sparsity.starts, self.sparsity.columns, self.ZtWZ, top, out[:m])
        np.matmul(self.ZtWX.T, top, out=out[m:])
        if len(bottom) and (m < 10_000 or bottom.any()):
            out[:m] += self.ZtWX[:, : len(bottom)] @ bottom
            out[m:] += self.XtWX[:, : len(bottom)] @ bottom
        return out if v.ndim == 2 else out[:, 0]
