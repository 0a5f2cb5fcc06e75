"""Collapsing rows into cells: a hash table over rows of 64-bit words, with the sufficient sums of each cell."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.hashing import assign_cells
from bigglmm.kernels.sums import add_by, add_to_cells

N_CELL_SUMS = 5
"""The numbers that `add_to_cells` keeps for a cell: total, weight, squares, count and the first response."""

_MIN_CAPACITY = 16
_ABSENT = np.empty(0)  # stands for None in a kernel


class ResponseSums(NamedTuple):
    """The response of some rows or cells, with one entry for each. The fields are those of a `Piece`."""

    total: Floats
    weight: Floats
    within_ss: Floats | None = None
    count: Floats | None = None  # type: ignore[assignment]
    extra: Sequence[Floats] = ()


class _RowIndex:
    """The distinct rows of `width` words seen so far, numbered in order of first appearance."""

    def __init__(self, width: int, capacity: int) -> None:
        self.n = 0
        self._allocate(width, max(capacity, _MIN_CAPACITY))

    def _allocate(self, width: int, capacity: int) -> None:
        """Start an empty hash table with room for `capacity` distinct rows."""
        self._rows = np.empty((capacity, width), np.int64)
        self._slots = np.zeros(1 << (2 * capacity).bit_length(), np.uint32)  # at most half of them are used

    @property
    def capacity(self) -> int:
        return len(self._rows)

    def words(self) -> Ints:
        """Return the distinct rows, as (width, n)."""
        return np.ascontiguousarray(self._rows[: self.n].T)

    def assign(self, words: Ints) -> Ints:
        """Return the number of each of m rows, and enter the new ones. `words` is (width, m) and C-contiguous."""
        width, m = words.shape
        if not width:  # a model of an intercept alone has one cell
            self.n = 1
            return np.zeros(m, np.int32)
        numbers = np.empty(m, np.int32)
        n_done = 0
        while True:
            # The kernel stops early when the table is full, and then resumes at the row `n_done`.
            n_done, self.n = assign_cells(words, n_done, self._rows, self.n, self._slots, numbers)
            if n_done == m:
                return numbers
            self._double()

    def _double(self) -> None:
        """Double the capacity. The rows are entered again in order, so they keep their numbers."""
        known = self.words()
        self.n = 0
        self._allocate(len(known), 2 * self.capacity)
        self.assign(known)


class CellTable:
    """The cells into which some rows collapse. Rows are alike if they agree in all of `width` words.

    `capacity` is the number of cells to allocate for at first, and `n_extra` that of the family's further sums.
    """

    def __init__(self, width: int, capacity: int, n_extra: int = 0) -> None:
        self._index = _RowIndex(width, capacity)
        self._sums = np.zeros((self._index.capacity, N_CELL_SUMS + n_extra))

    def __len__(self) -> int:
        return self._index.n

    def add(self, words: Ints, response: ResponseSums) -> None:
        """Add m rows, or cells, whose words are (width, m)."""
        cells = self._index.assign(words)
        if len(self) > len(self._sums):
            self._sums = np.pad(self._sums, [(0, self._index.capacity - len(self._sums)), (0, 0)])
        add_to_cells(
            cells,
            _for_kernel(response.total),
            _for_kernel(response.weight),
            _for_kernel(response.within_ss),
            _for_kernel(response.count),
            self._sums,
        )
        for column, values in enumerate(response.extra, N_CELL_SUMS):
            add_by(cells, values, self._sums[:, column])

    def result(self) -> tuple[Ints, ResponseSums]:
        """Return the words of the n cells, as (width, n), and their sums."""
        total, weight, squares, count, first_response, *extra = np.ascontiguousarray(self._sums[: len(self)].T)
        # The squares were taken about the cell's first response, so that a large mean does not cancel them.
        within_ss = np.maximum(squares - weight * (total / weight - first_response) ** 2, 0)
        return self._index.words(), ResponseSums(total, weight, within_ss, count, extra)


def _for_kernel(values: Floats | None) -> Floats:
    return _ABSENT if values is None else np.require(values, requirements=("C", "W"))
