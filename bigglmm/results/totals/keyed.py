"""Sparse tables of sums, with a row for each combination of some labels that has occurred."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bigglmm.arrays import Array, Floats, Index, Ints
from bigglmm.results.prediction.labels import code_label, combine_labels

Keys = tuple[Array, ...]
"""Some combinations of labels, as an array for each label."""


def number_keys(*parts: Keys) -> tuple[Ints, Keys]:
    """Return the codes of the parts' keys, one part after the other, and the distinct keys that they refer to."""
    return combine_labels([code_label(np.concatenate(label)) for label in zip(*parts, strict=True)])


def take_keys(keys: Keys, rows: Index) -> Keys:
    """Return some of the keys."""
    return tuple(label[rows] for label in keys)


def locate_keys(keys: Keys, among: Keys) -> Ints:
    """Return the position of each key among some distinct ones, which include them all."""
    codes, distinct = number_keys(among, keys)
    n_known = len(among[0])
    positions = np.empty(len(distinct[0]), np.int64)
    positions[codes[:n_known]] = np.arange(n_known)
    return positions[codes[n_known:]]


def summing_matrix(codes: Ints, n_codes: int, weights: Floats | None = None) -> sparse.csr_matrix:
    """Return the matrix whose product with another adds up that one's weighted rows by their codes."""
    entries = np.ones(len(codes)) if weights is None else weights
    return sparse.csc_matrix((entries, codes, np.arange(len(codes) + 1)), (n_codes, len(codes))).tocsr()


class KeyedSums(NamedTuple):
    """Row i of `sums` belongs to the i-th of the `keys`, which are distinct."""

    keys: Keys
    sums: sparse.csr_matrix

    @property
    def nbytes(self) -> int:
        """About the bytes that it takes. A word counts as its pointer."""
        return self.sums.data.nbytes + self.sums.indices.nbytes + 8 * (len(self.keys) + 1) * self.sums.shape[0]

    @staticmethod
    def merge(parts: Sequence[KeyedSums]) -> KeyedSums:
        """Return the sum of some tables of the same width, in their order."""
        if len(parts) == 1:
            return parts[0]
        codes, keys = number_keys(*(part.keys for part in parts))
        return KeyedSums(
            keys, summing_matrix(codes, len(keys[0])) @ sparse.vstack([part.sums for part in parts], "csr")
        )


class RunningSums:
    """The sum of the tables that are added to it.

    Added tables are merged only once they take more bytes than the sum so far, which keeps the work linear in their
    size.
    """

    _MIN_WAITING = 2**22  # bytes

    def __init__(self) -> None:
        self._parts: list[KeyedSums] = []
        self._waiting_bytes = 0

    def add(self, part: KeyedSums) -> None:
        self._parts.append(part)
        self._waiting_bytes += part.nbytes
        if self._waiting_bytes > max(self._parts[0].nbytes, self._MIN_WAITING):
            self.total()

    @property
    def merged_bytes(self) -> int:
        """The bytes of what has been merged so far."""
        return self._parts[0].nbytes

    def total(self) -> KeyedSums:
        """Return the sum of all the tables, of which there must be one."""
        self._parts = [KeyedSums.merge(self._parts)]
        self._waiting_bytes = 0
        return self._parts[0]
