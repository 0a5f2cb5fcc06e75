"""Sparse LDL' factors, and the selected inverse of Takahashi, Fagan and Chen (1973).

Each column of L is stored with its pivot first. Constraints make some pivots negative; they come last, so no
pivoting is needed.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.compiled import kernel, vector_kernel
from bigglmm.linalg.factor import NotPositive, compress, search


@kernel
def _walk(starts: Ints, indices: Ints, fill: Ints, rows: Ints, budget: float) -> float:
    """Visits L by rows through the elimination tree, advancing `fill` and writing `rows` if it is not empty.

    Returns the work of a factorization, or infinity once that passes the budget.
    """
    n = len(fill)
    parent, seen, counts = np.full(n, -1), np.full(n, -1), np.zeros(n)
    work = 0.0
    for i in range(n):
        seen[i] = i
        if len(rows):
            rows[fill[i]] = i
        fill[i] += 1
        for p in range(starts[i], starts[i + 1]):
            j = indices[p]
            while seen[j] != i:
                seen[j] = i
                if parent[j] < 0:
                    parent[j] = i
                if len(rows):
                    rows[fill[j]] = i
                fill[j] += 1
                counts[j] += 1
                work += counts[j]
                j = parent[j]
        if work > budget:
            return np.inf
    return work


@vector_kernel
def _factor(starts: Ints, rows: Ints, x: Floats, drop: float) -> None:
    """In place. A pivot below `drop` times its diagonal entry becomes infinite, which removes its column."""
    n = len(starts) - 1
    work, first, following, at = np.zeros(n), np.full(n, -1), np.full(n, -1), starts[:-1].copy()
    for j in range(n):
        for p in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            work[np.uint32(rows[p])] = x[p]
        k = first[j]
        while k >= 0:
            after, here, end = following[k], at[k], starts[k + 1]
            if x[here] != 0:
                scale = x[here] * x[starts[k]]
                for p in range(np.uint64(here), np.uint64(end)):
                    work[np.uint32(rows[p])] -= scale * x[p]
            at[k] += 1
            if at[k] < end:
                following[k], first[rows[at[k]]] = first[rows[at[k]]], k
            k = after
        pivot = np.inf if drop > 0 and work[j] <= drop * x[starts[j]] else work[j]
        x[starts[j]] = pivot
        for p in range(starts[j] + 1, starts[j + 1]):
            x[p] = work[rows[p]] / pivot
        at[j] += 1
        if at[j] < starts[j + 1]:
            following[j], first[rows[at[j]]] = first[rows[at[j]]], j


@vector_kernel
def _solve(starts: Ints, rows: Ints, x: Floats, b: Floats) -> None:
    n, k = b.shape
    for j in range(n):
        for p in range(starts[j] + 1, starts[j + 1]):
            i, entry = np.uint32(rows[p]), x[p]
            for c in range(k):
                b[i, c] -= entry * b[j, c]
    for j in range(n - 1, -1, -1):
        for c in range(k):
            b[j, c] /= x[starts[j]]
        for p in range(starts[j] + 1, starts[j + 1]):
            i, entry = np.uint32(rows[p]), x[p]
            for c in range(k):
                b[j, c] -= entry * b[i, c]


@vector_kernel
def _select(starts: Ints, rows: Ints, x: Floats) -> Floats:
    n = len(starts) - 1
    z, column, sums = np.empty(len(x)), np.zeros(n), np.zeros(n)
    for j in range(n - 1, -1, -1):
        first, end = starts[j] + 1, starts[j + 1]
        for p in range(first, end):
            column[rows[p]], sums[rows[p]] = x[p], 0.0
        for p in range(first, end):
            k, entry = rows[p], x[p]
            total = z[starts[k]] * entry
            for r in range(np.uint64(starts[k] + 1), np.uint64(starts[k + 1])):
                i = np.uint32(rows[r])
                sums[i] += z[r] * entry
                total += z[r] * column[i]
            sums[k] += total
        diagonal = 1 / x[starts[j]]
        for p in range(first, end):
            z[p] = -sums[rows[p]]
            diagonal -= x[p] * z[p]
            column[rows[p]] = 0.0
        z[starts[j]] = diagonal
    return z


def _by_rows(i: Ints, j: Ints, rank: Ints) -> tuple[Ints, Ints]:
    a, b = rank[i], rank[j]
    return compress(np.maximum(a, b), np.minimum(a, b), len(rank))


def ranks(order: Ints) -> Ints:
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order))
    return rank


def work_of(i: Ints, j: Ints, order: Ints, budget: float) -> float:
    """The multiplications in a factorization in this order; infinity beyond the budget."""
    return _walk(*_by_rows(i, j, ranks(order)), np.zeros(len(order), np.int64), np.empty(0, np.int32), budget)


class Direct:
    """negative: how many pivots should be, which is the number of constraints."""

    def __init__(self, i: Ints, j: Ints, order: Ints, negative: int = 0) -> None:
        self.order, self.rank, self.negative = order, ranks(order), negative
        lower, counts = _by_rows(i, j, self.rank), np.zeros(len(order), np.int64)
        self.work = _walk(*lower, counts, np.empty(0, np.int32), np.inf)
        self.starts = np.append(0, np.cumsum(counts))
        self.size = int(self.starts[-1])
        self.rows = np.empty(self.size, np.int32)
        _walk(*lower, self.starts[:-1].copy(), self.rows, np.inf)

    def locate(self, i: Ints, j: Ints) -> Ints:
        a, b = self.rank[i], self.rank[j]
        return search(self.starts, self.rows, np.minimum(a, b), np.maximum(a, b))

    def factor(self, values: Floats, drop: float = 0.0) -> LDL:
        """Overwrites the values."""
        _factor(self.starts, self.rows, values, drop)
        factor = LDL(self, values)
        if not ((factor.pivots < 0).sum() == self.negative and (np.abs(factor.pivots) > 0).all()):
            raise NotPositive
        return factor


class LDL:
    def __init__(self, pattern: Direct, values: Floats) -> None:
        self._pattern, self._values = pattern, values
        self.pivots = values[pattern.starts[pattern.rank]]

    @property
    def logdet(self) -> float:
        return float(np.log(np.abs(self.pivots)).sum())

    @cached_property
    def inverse(self) -> Floats:
        return _select(self._pattern.starts, self._pattern.rows, self._values)

    def solve(self, right: Floats) -> Floats:
        pattern = self._pattern
        b = np.ascontiguousarray(right[pattern.order])
        _solve(pattern.starts, pattern.rows, self._values, b)
        return b[pattern.rank]

    def root_times(self, z: Floats) -> Floats:
        """A vector whose covariance is the matrix, from a standard normal one."""
        from scipy import sparse

        pattern, unit = self._pattern, self._values.copy()
        unit[pattern.starts[:-1]] = 1
        L = sparse.csc_matrix((unit, pattern.rows, pattern.starts), (len(z), len(z)))
        return (L @ (np.sqrt(self.pivots[pattern.order]) * z))[pattern.rank]
