"""What the engine asks of a symmetric system, however it is solved."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.compiled import kernel


class NotPositive(ArithmeticError):
    """A matrix that should be positive definite is not."""


class Factor(Protocol):
    @property
    def logdet(self) -> float:
        """NaN if the method cannot give it."""

    @property
    def inverse(self) -> Floats:
        """The inverse on the pattern, stored as the matrix is."""

    def solve(self, right: Floats) -> Floats:
        """right: (n, k)."""


class Pattern(Protocol):
    """One triangle of a sparse symmetric matrix, kept as `size` numbers."""

    size: int

    def locate(self, i: Ints, j: Ints) -> Ints:
        """Where these entries are kept; -1 for those outside the pattern."""

    def factor(self, values: Floats) -> Factor: ...


@kernel
def search(starts: Ints, indices: Ints, major: Ints, minor: Ints) -> Ints:
    """Positions in a compressed matrix with sorted indices; -1 where there is no entry."""
    out = np.empty(len(major), np.int64)
    for e in range(len(major)):
        low, end = starts[major[e]], starts[major[e] + 1]
        n = end - low
        while n > 1:
            half = n >> 1
            low += half * (indices[low + half] <= minor[e])
            n -= half
        out[e] = low if low < end and indices[low] == minor[e] else -1
    return out


def compress(major: Ints, minor: Ints, n: int, width: int | None = None) -> tuple[Ints, Ints]:
    """The starts and sorted indices of the distinct entries."""
    width = width or max(n, 1)
    rows, columns = np.divmod(distinct(major.astype(np.int64) * width + minor), width)
    return np.searchsorted(rows, np.arange(n + 1)), columns.astype(np.int32)


def distinct(numbers: Ints) -> Ints:
    """As numpy.unique, which hashes and is many times slower than a sort."""
    numbers = np.sort(numbers)
    return numbers[np.append(True, numbers[1:] != numbers[:-1])] if len(numbers) else numbers


def expand(starts: Ints) -> Ints:
    """The major index of each entry."""
    return np.repeat(np.arange(len(starts) - 1, dtype=np.int32), np.diff(starts))
