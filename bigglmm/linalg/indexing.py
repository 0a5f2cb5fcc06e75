"""Indices of sparse matrices."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Array, Ints
from bigglmm.kernels.search import find_entries


def find_positions(starts: Ints, indices: Ints, major: Ints, minor: Ints) -> Ints:
    """Positions in a compressed matrix with sorted indices; -1 where there is no entry."""
    out = np.empty(len(major), np.int64)
    find_entries(starts, indices, np.ascontiguousarray(major, np.int32), np.ascontiguousarray(minor, np.int32), out)
    return out


def compress_rows(major: Ints, minor: Ints, n: int) -> tuple[Ints, Ints]:
    """The starts and sorted indices of the distinct entries."""
    both = major.astype(np.int64)
    both <<= 32
    both |= minor
    both = distinct(both)
    return np.append(0, np.cumsum(np.bincount(both >> 32, minlength=n))), both.astype(np.int32)


def distinct(numbers: Array, runs: bool = False) -> Array:
    """As numpy.unique, which hashes and is many times slower than a sort. runs: whether they are a few sorted runs."""
    numbers = np.sort(numbers, kind="stable" if runs else None)
    return numbers[np.append(True, numbers[1:] != numbers[:-1])] if len(numbers) else numbers


def numbered(words: Ints) -> tuple[Ints, Ints]:
    """The distinct words, sorted, and the position of each word among them."""
    if not len(words) or (span := int(words.max()) - (low := int(words.min())) + 1) > 8 * len(words):
        return np.unique(words, return_inverse=True)
    present, words = np.zeros(span, bool), words - low
    present[words] = True
    return np.flatnonzero(present) + low, (np.cumsum(present, dtype=np.int32) - 1).take(words)


def row_indices(starts: Ints) -> Ints:
    """The major index of each entry."""
    return np.repeat(np.arange(len(starts) - 1, dtype=np.int32), np.diff(starts))
