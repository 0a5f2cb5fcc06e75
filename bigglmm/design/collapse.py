"""Merging equal rows: a hash table over rows of 64-bit words."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import GOLDEN, Array, Floats, Ints
from bigglmm.kernels.compiler import kernel

_HALF = np.uint64(32)
_RUN = 256


@kernel
def _hashes(words: Ints, first: int, out: Array) -> None:
    out[:] = 0
    for j in range(len(words)):
        row = words[j, first:]
        for i in range(len(out)):
            h = out[i] ^ np.uint64(row[i])
            out[i] = (h ^ (h >> _HALF)) * GOLDEN
    for i in range(len(out)):
        out[i] = (out[i] ^ (out[i] >> _HALF)) * GOLDEN


@kernel
def _follow(words: Ints, first: int, last: int, cells: Ints, n: int, cell: np.int64, ids: Ints) -> int:
    """Numbers rows for as long as each is the cell after the last, as in a panel, or the same, as in sorted data."""
    k, at = np.uint64(len(words)), np.uint64(cell)
    for i in range(np.uint64(first), np.uint64(last)):
        following, differ = min(at + np.uint64(1), np.uint64(n - 1)), 0
        for j in range(k):
            differ |= cells[following, j] ^ words[j, i]
        if differ:
            for j in range(k):
                if cells[at, j] != words[j, i]:
                    return np.int64(i)  # type: ignore[return-value]
        else:
            at = following
        ids[i] = at
    return last


@kernel
def _assign(words: Ints, start: int, cells: Ints, n: int, slots: Array, ids: Ints) -> tuple[int, int]:
    """Finds or adds the rows from `start` on, until `cells` is full. Returns the row reached, and n.

    A slot holds a cell's number plus one in its low bits, and more of the hash in the rest.
    """
    k, m = words.shape
    mask, one, cell = np.uint64(len(slots) - 1), np.uint64(1), 0
    hashes, entries, touched = np.empty(_RUN, np.uint64), np.empty(_RUN, np.uint64), np.empty(_RUN, np.int64)
    while start < m:
        if n > 0:
            start = _follow(words, start, m, cells, n, np.int64(cell), ids)
        size = min(_RUN, m - start)
        _hashes(words, start, hashes[:size])
        # Loads that do not wait for each other bring a run's slots, and then its cells, into the cache together.
        for r in range(size):
            entries[r] = slots[(hashes[r] >> _HALF) & mask]
        for r in range(size):
            guess = max(int(np.int64(entries[r] & mask)) - 1, 0)
            touched[r] = cells[guess, 0] ^ cells[guess, k - 1]
        for r in range(size):
            i, slot, tag = start + r, (hashes[r] >> _HALF) & mask, hashes[r] & np.uint64(0xFFFFFFFF) & ~mask
            while True:
                entry = np.uint64(slots[slot])
                if entry == 0:
                    if n == len(cells):
                        return i, n
                    cell, n = n, n + 1
                    for j in range(k):
                        cells[cell, j] = words[j, i]
                    slots[slot] = tag | np.uint64(n)
                    break
                if entry & ~mask == tag:
                    cell, differ = np.int64((entry & mask) - one), 0  # type: ignore[assignment]
                    for j in range(k):
                        differ |= cells[cell, j] ^ words[j, i]
                    if differ == 0:
                        break
                slot = (slot + one) & mask
            ids[i] = cell
        start += size
    return m, n


@kernel
def add_by(ids: Ints, values: Floats, sums: Floats) -> None:
    for i in range(len(ids)):
        sums[np.uint32(ids[i])] += values[i]


class Distinct:
    """The distinct rows seen so far, numbered in order of first appearance."""

    def __init__(self, width: int, room: int) -> None:
        self.n = 0
        self._allocate(width, max(room, 16))

    def _allocate(self, width: int, room: int) -> None:
        self._cells = np.empty((room, width), np.int64)
        self._slots = np.zeros(1 << (2 * room).bit_length(), np.uint32)

    @property
    def room(self) -> int:
        return len(self._cells)

    @property
    def rows(self) -> Ints:
        """(n, width)."""
        return self._cells[: self.n]

    def assign(self, words: Ints) -> Ints:
        """The number of each column of `words`, which is (width, m) and C-contiguous."""
        done, m = 0, words.shape[1]
        ids = np.empty(m, np.int32)
        if not len(words):  # a model of an intercept alone
            self.n = 1
            return np.zeros(m, np.int32)
        while True:
            done, self.n = _assign(words, done, self._cells, self.n, self._slots, ids)
            if done == m:
                return ids
            old, self.n = np.ascontiguousarray(self.rows.T), 0
            self._allocate(len(old), 2 * self.room)
            self.assign(old)
