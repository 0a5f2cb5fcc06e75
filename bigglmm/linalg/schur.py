"""The Schur complement of a matrix of unit diagonal, after one large set of unknowns that do not meet each other.

With those first, the matrix is [[I, B], [B', C]], and the complement is C - B'B. Conjugate gradients on it take half
the steps, and each is one sweep over the entries.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bigglmm.arrays import Bools, Floats, Ints
from bigglmm.kernels.sparse import schur_sweep
from bigglmm.linalg.indexing import row_indices
from bigglmm.linalg.products import multiply

_SKIPPED = np.empty(0)


class _Submatrix(NamedTuple):
    """A block compressed by rows, with the position of each of its entries among those of the whole matrix."""

    starts: Ints
    columns: Ints
    positions: Ints

    def filled(self, values: Floats) -> tuple[Ints, Ints, Floats]:
        """Return its starts, columns and values, from the values of the whole matrix."""
        return self.starts, self.columns, values.take(self.positions)


class SchurPattern:
    """The unknowns that are `eliminated` and those that are `kept`, with the patterns of B and C.

    `starts` and `columns` give the whole matrix's upper triangle by rows.
    """

    def __init__(self, starts: Ints, columns: Ints, is_eliminated: Bools) -> None:
        self.eliminated = np.flatnonzero(is_eliminated)
        self.kept = np.flatnonzero(~is_eliminated)
        # Each unknown's position among the eliminated ones, or among the kept ones.
        number = np.where(is_eliminated, np.cumsum(is_eliminated), np.cumsum(~is_eliminated)).astype(np.int32) - 1
        rows = row_indices(starts)
        row_is_eliminated = is_eliminated[rows]
        column_is_eliminated = is_eliminated[columns]

        def block(positions: Ints, i: Ints, j: Ints, n_rows: int) -> _Submatrix:
            matrix = sparse.csr_matrix((positions, (number[i], number[j])), (n_rows, len(self.kept)))
            return _Submatrix(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data)

        positions = np.flatnonzero(row_is_eliminated != column_is_eliminated)
        is_upright = row_is_eliminated[positions]  # the other entries of B are stored as those of B'
        i = rows[positions]
        j = columns[positions]
        self.B = block(positions, np.where(is_upright, i, j), np.where(is_upright, j, i), len(self.eliminated))
        positions = np.flatnonzero(~row_is_eliminated & ~column_is_eliminated)
        self.C = block(positions, rows[positions], columns[positions], len(self.kept))


class SchurComplement:
    """C - B'B for the matrix with these values. Its methods take 1 column, or `LANES`."""

    def __init__(self, pattern: SchurPattern, values: Floats) -> None:
        self._pattern = pattern
        self._B = pattern.B.filled(values)
        self._C = pattern.C.filled(values)

    def times(self, y: Floats) -> Floats:
        """Return the complement times y."""
        out = multiply(*self._C, y)
        # The sweep subtracts B'B y from C y. Its one row of scratch space stands for a start of zeros.
        schur_sweep(*self._B, np.empty(y.shape[1]), y.ravel(), out.reshape(-1), y.shape[1])
        return out

    def reduce(self, b: Floats) -> Floats:
        """Return the complement's right side, b[kept] - B' b[eliminated], from the whole system's right side b."""
        out = b[self._pattern.kept]
        schur_sweep(*self._B, -b[self._pattern.eliminated].ravel(), _SKIPPED, out.reshape(-1), b.shape[1])
        return out

    def complete(self, b: Floats, y: Floats) -> Floats:
        """Return the whole solution for the right side b, from the solution y of the kept unknowns."""
        # The eliminated unknowns are b[eliminated] - B y.
        eliminated = b[self._pattern.eliminated]
        schur_sweep(*self._B, eliminated.reshape(-1), y.ravel(), _SKIPPED, b.shape[1])
        solution = np.empty(b.shape)
        solution[self._pattern.eliminated] = eliminated
        solution[self._pattern.kept] = y
        return solution
