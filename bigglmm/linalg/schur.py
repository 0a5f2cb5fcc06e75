"""A matrix of unit diagonal with one large set of unknowns eliminated, where those do not meet each other.

Conjugate gradients on what is left take half the steps, and each is one sweep over the entries.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from bigglmm.arrays import Bools, Floats, Ints
from bigglmm.kernels.sparse import schur_sweep
from bigglmm.linalg.indexing import row_indices
from bigglmm.linalg.products import multiply


class Split:
    """gone: the unknowns to eliminate. B has their rows, and the others' columns."""

    def __init__(self, starts: Ints, columns: Ints, gone: Bools) -> None:
        self.gone, self.left = np.flatnonzero(gone), np.flatnonzero(~gone)
        number = np.where(gone, np.cumsum(gone), np.cumsum(~gone)).astype(np.int32) - 1
        rows = row_indices(starts)
        mine, theirs = gone[rows], gone[columns]

        def part(at: Ints, i: Ints, j: Ints, height: int) -> tuple[Ints, Ints, Ints]:
            matrix = sparse.csr_matrix((at, (number[i], number[j])), (height, len(self.left)))
            return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data

        at, side = np.flatnonzero(mine != theirs), mine[mine != theirs]
        i, j = rows[at], columns[at]
        self.B = part(at, np.where(side, i, j), np.where(side, j, i), len(self.gone))
        at = np.flatnonzero(~mine & ~theirs)
        self.rest = part(at, rows[at], columns[at], len(self.left))


class Schur:
    """Its methods take 1 column, or `LANES`."""

    def __init__(self, split: Split, values: Floats) -> None:
        self._split, self._none = split, np.empty(0)
        self._B, self._rest = ((starts, columns, values.take(at)) for starts, columns, at in (split.B, split.rest))

    def times(self, y: Floats) -> Floats:
        out = multiply(*self._rest, y)
        schur_sweep(*self._B, np.empty(y.shape[1]), y.ravel(), out.reshape(-1), y.shape[1])
        return out

    def reduce(self, b: Floats) -> Floats:
        """The right side of the unknowns that are left."""
        out = b[self._split.left]
        schur_sweep(*self._B, -b[self._split.gone].ravel(), self._none, out.reshape(-1), b.shape[1])
        return out

    def complete(self, b: Floats, y: Floats) -> Floats:
        """The whole solution, from theirs."""
        x, own = np.empty(b.shape), b[self._split.gone]
        schur_sweep(*self._B, own.reshape(-1), y.ravel(), self._none, b.shape[1])
        x[self._split.gone], x[self._split.left] = own, y
        return x
