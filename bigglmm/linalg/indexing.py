"""Sorted indices: the distinct values of an array, and the entries of a matrix that is compressed by rows.

In such a matrix, row i has the sorted columns from starts[i] up to starts[i + 1].
"""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Array, Ints
from bigglmm.kernels.search import find_entries

_TABLE_PER_WORD = 8  # entries of a look-up table for each word, beyond which sorting is cheaper


def distinct(numbers: Array, runs: bool = False) -> Array:
    """Return the distinct values, sorted. `numpy.unique` hashes, and is many times slower than a sort.

    `runs` says that the values are a few sorted runs, which a stable sort merges quickly.
    """
    numbers = np.sort(numbers, kind="stable" if runs else None)
    if not len(numbers):
        return numbers
    return numbers[np.append(True, numbers[1:] != numbers[:-1])]


def numbered(words: Ints) -> tuple[Ints, Ints]:
    """Return the distinct integers, sorted, and the position of each integer among them."""
    if not len(words):
        return np.unique(words, return_inverse=True)
    low = int(words.min())
    span = int(words.max()) - low + 1
    if span > _TABLE_PER_WORD * len(words):
        return np.unique(words, return_inverse=True)
    words = words - low
    present = np.zeros(span, bool)
    present[words] = True
    return np.flatnonzero(present) + low, (np.cumsum(present, dtype=np.int32) - 1).take(words)


def compress_rows(rows: Ints, columns: Ints, n: int) -> tuple[Ints, Ints]:
    """Return the starts and the columns of the distinct entries of a matrix with n rows."""
    # Each entry becomes one sortable number, with its row in the high 32 bits and its column in the low.
    keys = rows.astype(np.int64)
    keys <<= 32
    keys |= columns
    keys = distinct(keys)
    starts = np.append(0, np.cumsum(np.bincount(keys >> 32, minlength=n)))
    return starts, keys.astype(np.int32)  # the cast keeps the low half


def row_indices(starts: Ints) -> Ints:
    """Return the row of each entry."""
    return np.repeat(np.arange(len(starts) - 1, dtype=np.int32), np.diff(starts))


def find_positions(starts: Ints, indices: Ints, rows: Ints, columns: Ints) -> Ints:
    """Return the position of each (row, column) among the entries, whose columns are `indices`, or -1 if absent."""
    out = np.empty(len(rows), np.int64)
    find_entries(starts, indices, np.ascontiguousarray(rows, np.int32), np.ascontiguousarray(columns, np.int32), out)
    return out


def ranks(order: Ints) -> Ints:
    """Return the position of each element in an order, which is the inverse permutation."""
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order), dtype=np.int32)
    return rank
