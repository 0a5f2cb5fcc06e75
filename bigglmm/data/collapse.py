"""Merging equal rows: a hash table over rows of 64-bit words."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.compiled import kernel

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)


@kernel
def _assign(words: Ints, start: int, stop: int, cells: Ints, n: int, slots: Array, ids: Ints) -> tuple[int, int]:
    """Find or add the rows from `start`, until `stop` or until `cells` is full. Returns the row reached, and n.

    A slot holds a cell's number plus one in its low bits, and more of the hash in the rest.
    """
    k = np.uint64(words.shape[0])
    mask = np.uint64(len(slots) - 1)
    zero, one = np.uint64(0), np.uint64(1)
    cell, found = zero, np.uint64(n)
    for i in range(np.uint64(start), np.uint64(stop)):
        # Panels repeat their cells in order, and sorted data repeats the last: neither needs a hash.
        if cell + one < found:
            j = zero
            while j < k and cells[cell + one, j] == words[j, i]:
                j += one
            if j == k:
                cell += one
                ids[i] = cell
                continue
        if cell < found:
            j = zero
            while j < k and cells[cell, j] == words[j, i]:
                j += one
            if j == k:
                ids[i] = cell
                continue
        h = zero
        for j in range(k):
            h ^= np.uint64(words[j, i])
            h = (h ^ (h >> _HALF)) * _GOLDEN
        h = (h ^ (h >> _HALF)) * _GOLDEN
        slot, tag = (h >> _HALF) & mask, h & np.uint64(0xFFFFFFFF) & ~mask
        while True:
            entry = np.uint64(slots[slot])
            if entry == zero:
                if found == np.uint64(len(cells)):
                    return np.int64(i), np.int64(found)  # type: ignore[return-value]
                cell = found
                for j in range(k):
                    cells[cell, j] = words[j, i]
                found += one
                slots[slot] = tag | found
                break
            if entry & ~mask == tag:
                cell = (entry & mask) - one
                j = zero
                while j < k and cells[cell, j] == words[j, i]:
                    j += one
                if j == k:
                    break
            slot = (slot + one) & mask
        ids[i] = cell
    return stop, np.int64(found)  # type: ignore[return-value]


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
        while True:
            done, self.n = _assign(words, done, m, self._cells, self.n, self._slots, ids)
            if done == m:
                return ids
            old, self.n = np.ascontiguousarray(self.rows.T), 0
            self._allocate(len(old), 2 * self.room)
            self.assign(old)
