"""Merging equal rows: a hash table over rows of 64-bit words."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Ints
from bigglmm.kernels.hashing import assign_cells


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
            done, self.n = assign_cells(words, done, self._cells, self.n, self._slots, ids)
            if done == m:
                return ids
            old, self.n = np.ascontiguousarray(self.rows.T), 0
            self._allocate(len(old), 2 * self.room)
            self.assign(old)
