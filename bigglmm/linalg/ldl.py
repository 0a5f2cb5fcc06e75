"""Sparse LDL' factors, and the selected inverse of Takahashi, Fagan and Chen (1973).

Each column of L is stored with its pivot first. Constraints make some pivots negative; they come last, so no
pivoting is needed.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from bigglmm.arrays import Floats, Ints
from bigglmm.compiled import kernel, vector_kernel
from bigglmm.linalg.factor import NotPositive, compress, search

_LEAST_TAIL = 24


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
def _factor(starts: Ints, rows: Ints, x: Floats, head: int, drop: float) -> None:
    """The first columns, in place. A pivot below `drop` times its diagonal becomes infinite, removing its column."""
    n = len(starts) - 1
    work, first, following, at = np.zeros(n), np.full(n, -1), np.full(n, -1), starts[:-1].copy()
    for j in range(head):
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
def _schur(starts: Ints, rows: Ints, x: Floats, head: int, tail: Floats) -> None:
    """Takes the first columns' part from the upper triangle of the dense tail."""
    for k in range(head):
        for p in range(starts[k] + 1, starts[k + 1]):
            if rows[p] >= head:
                scale, out = x[p] * x[starts[k]], tail[rows[p] - head]
                for r in range(np.uint64(p), np.uint64(starts[k + 1])):
                    out[np.uint32(rows[r] - head)] -= scale * x[r]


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
def _select(starts: Ints, rows: Ints, x: Floats, head: int, z: Floats) -> None:
    """Fills the first columns of z from its dense tail."""
    column, sums = np.zeros(len(starts) - 1), np.zeros(len(starts) - 1)
    for j in range(head - 1, -1, -1):
        first, end = starts[j] + 1, starts[j + 1]
        for p in range(first, end):
            column[rows[p]], sums[rows[p]] = x[p], 0.0
        for p in range(first, end):
            k, entry = rows[p], x[p]
            total = z[starts[k]] * entry
            if k >= head:
                for r in range(np.uint64(p + 1), np.uint64(end)):
                    own = z[np.uint64(starts[k] - k + rows[r])]
                    sums[np.uint32(rows[r])] += own * entry
                    total += own * x[r]
            else:
                for r in range(np.uint64(starts[k] + 1), np.uint64(starts[k + 1])):
                    sums[np.uint32(rows[r])] += z[r] * entry
                    total += z[r] * column[np.uint32(rows[r])]
            sums[k] += total
        diagonal = 1 / x[starts[j]]
        for p in range(first, end):
            z[p] = -sums[rows[p]]
            diagonal -= x[p] * z[p]
            column[rows[p]] = 0.0
        z[starts[j]] = diagonal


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
        # Crossed terms leave a full corner, which LAPACK factors many times faster.
        full = int((counts == np.arange(len(order), 0, -1)).sum())
        self.tail = full if full >= _LEAST_TAIL and not negative else 0
        self.work -= 0.9 * self.tail**3 / 6

    def locate(self, i: Ints, j: Ints) -> Ints:
        a, b = self.rank[i], self.rank[j]
        return search(self.starts, self.rows, np.minimum(a, b), np.maximum(a, b))

    def factor(self, values: Floats, drop: float = 0.0) -> LDL:
        """Overwrites the values."""
        tail, root = 0 if drop else self.tail, None
        _factor(self.starts, self.rows, values, head := len(self.order) - tail, drop)
        if tail:
            upper, corner = ~np.tri(tail, k=-1, dtype=bool), np.zeros((tail, tail))
            corner[upper] = values[self.starts[head] :]
            _schur(self.starts, self.rows, values, head, corner)
            root, failed = lapack.dpotrf(corner.T, lower=True, overwrite_a=True)
            if failed:
                raise NotPositive
            values[self.starts[head] :] = (root / root.diagonal()).T[upper]
            values[self.starts[head:-1]] = root.diagonal() ** 2
        factor = LDL(self, values, root)
        if not ((factor.pivots < 0).sum() == self.negative and (np.abs(factor.pivots) > 0).all()):
            raise NotPositive
        return factor


class LDL:
    def __init__(self, pattern: Direct, values: Floats, root: Floats | None) -> None:
        self._pattern, self._values, self._root = pattern, values, root
        self.pivots = values[pattern.starts[pattern.rank]]

    @property
    def logdet(self) -> float:
        return float(np.log(np.abs(self.pivots)).sum())

    @cached_property
    def inverse(self) -> Floats:
        starts, head, z = self._pattern.starts, len(self.pivots), np.empty(len(self._values))
        if self._root is not None:
            head -= len(self._root)
            z[starts[head] :] = lapack.dpotri(self._root, lower=True)[0].T[~np.tri(len(self._root), k=-1, dtype=bool)]
        _select(starts, self._pattern.rows, self._values, head, z)
        return z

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
