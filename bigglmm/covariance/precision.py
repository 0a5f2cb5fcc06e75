"""The pattern of a term's sparse precision Q."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Ints, totals
from bigglmm.linalg.analysis import analyse
from bigglmm.linalg.constrained import Constraints
from bigglmm.linalg.factor import Factorization, Pattern
from bigglmm.linalg.indexing import compress_rows, find_positions
from bigglmm.linalg.products import multiply


class IdentityFactor(NamedTuple):
    """The `Factorization` of a Q that is the identity. It solves without a copy."""

    inverse: Floats
    logdet: float = 0.0

    def solve(self, right: Floats) -> Floats:
        return right


class PrecisionPattern:
    """The entries (i, j) of one triangle of a Q of order n, and its constraints. `values` go by those entries.

    It keeps the last factor that it made, since Q often stays the same while a variance moves.
    """

    def __init__(self, n: int, i: Ints, j: Ints, constraints: Constraints | None) -> None:
        self.n = n
        self.i = i
        self.j = j
        self.constraints = constraints
        self._last: tuple[Floats, Factorization] | None = None

    @cached_property
    def multiplicity(self) -> Floats:
        """How often each entry occurs in the whole matrix."""
        return np.where(self.i == self.j, 1.0, 2.0)

    @cached_property
    def factor_pattern(self) -> Pattern:
        return analyse(self.n, self.i, self.j, self.constraints)

    @cached_property
    def positions(self) -> Ints:
        """Where each entry lies in a factor, and in its inverse."""
        return self.factor_pattern.locate(self.i, self.j)

    @cached_property
    def _by_rows(self) -> tuple[Ints, Ints, Ints]:
        """The upper triangle compressed by rows: its starts, its columns, and the index that sorts `values` so."""
        low = np.minimum(self.i, self.j).astype(np.int32)
        high = np.maximum(self.i, self.j).astype(np.int32)
        starts, columns = compress_rows(low, high, self.n)
        assert len(columns) == len(low), "each entry of Q is given once, with the whole diagonal"
        return starts, columns, np.argsort(find_positions(starts, columns, low, high))

    def times(self, values: Floats, v: Floats) -> Floats:
        """Return the matrix with these values times v, (n, k)."""
        starts, columns, order = self._by_rows
        return multiply(starts, columns, values[order], np.ascontiguousarray(v))

    def factor(self, values: Floats) -> Factorization:
        """Factor the matrix with these values, within the constraints."""
        last = self._last  # one reading, as other threads may replace it
        if last is not None:
            last_values, factor = last
            if last_values is values or np.array_equal(last_values, values):
                return factor
        if len(values) == self.n and self.constraints is None and (values == 1).all():
            factor = IdentityFactor(values)
        else:
            factor = self.factor_pattern.factor(totals(self.positions, values, self.factor_pattern.size))
        self._last = values, factor
        return factor

    def project(self, u: Floats) -> Floats:
        """Project the columns of u onto the constraints."""
        if self.constraints is None:
            return u
        rows = self.constraints.rows
        return u - rows.T @ (rows @ u)

    def diagonal(self, values: Floats) -> Floats:
        """Return the diagonal of the matrix with these values."""
        return totals(self.i, values * (self.i == self.j), self.n)

    def covariances(self, values: Floats, i: Ints, j: Ints) -> Floats:
        """Return entries (i, j) of the constrained inverse. They must lie within the pattern."""
        return self.factor(values).inverse[self.factor_pattern.locate(i, j)]

    def variances(self, values: Floats) -> Floats:
        """Return the diagonal of the constrained inverse."""
        diagonal = np.arange(self.n)
        return self.covariances(values, diagonal, diagonal)
