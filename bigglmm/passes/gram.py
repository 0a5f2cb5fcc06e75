"""The matrix M'WM of a pass, where M holds the columns of the effects and the coefficients."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.linalg.factor import expand, search
from bigglmm.linalg.products import multiply


@dataclass(frozen=True, eq=False)
class Sparsity:
    """The upper triangle of the inner block by rows, with the whole diagonal."""

    starts: Ints
    columns: Ints

    @cached_property
    def rows(self) -> Ints:
        return expand(self.starts)

    def locate(self, i: Ints, j: Ints) -> Ints:
        low, high = np.minimum(i, j).astype(np.int32), np.maximum(i, j).astype(np.int32)
        return search(self.starts, self.columns, low, high)


@dataclass(frozen=True, eq=False)
class Gram:
    sparsity: Sparsity
    inner: Floats
    cross: Floats
    corner: Floats

    @property
    def m(self) -> int:
        return len(self.cross)

    @cached_property
    def diagonal(self) -> Floats:
        return np.concatenate([self.inner[self.sparsity.starts[:-1]], self.corner.diagonal()])

    def equals(self, other: Gram) -> bool:
        pairs = (self.corner, other.corner), (self.inner, other.inner), (self.cross, other.cross)
        return all(np.array_equal(a, b) for a, b in pairs)

    def scaled(self, factor: float) -> Gram:
        if factor == 1:
            return self
        return Gram(self.sparsity, self.inner * factor, self.cross * factor, self.corner * factor)

    def plus(self, other: Gram, factor: float) -> Gram:
        pairs = (self.inner, other.inner), (self.cross, other.cross), (self.corner, other.corner)
        return Gram(self.sparsity, *(own + factor * theirs for own, theirs in pairs))

    def times(self, v: Floats) -> Floats:
        """The product with a vector or with columns. A short v is taken to end in zeros."""
        m, columns = self.m, v if v.ndim == 2 else v[:, None]
        if len(v) < m:
            columns = np.concatenate([columns, np.zeros((m - len(v), columns.shape[1]))])
        out, top, bottom = np.empty((m + len(self.corner), columns.shape[1])), columns[:m], columns[m:]
        multiply(self.sparsity.starts, self.sparsity.columns, self.inner, top, out[:m])
        np.matmul(self.cross.T, top, out=out[m:])
        if len(bottom) and (m < 10_000 or bottom.any()):
            out[:m] += self.cross[:, : len(bottom)] @ bottom
            out[m:] += self.corner[:, : len(bottom)] @ bottom
        return out if v.ndim == 2 else out[:, 0]
