"""What the engine asks of a symmetric system, however it is solved."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.kernels.search import find_entries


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


def search(starts: Ints, indices: Ints, major: Ints, minor: Ints) -> Ints:
    """Positions in a compressed matrix with sorted indices; -1 where there is no entry."""
    out = np.empty(len(major), np.int64)
    find_entries(starts, indices, np.ascontiguousarray(major, np.int32), np.ascontiguousarray(minor, np.int32), out)
    return out


def compress(major: Ints, minor: Ints, n: int) -> tuple[Ints, Ints]:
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


def expand(starts: Ints) -> Ints:
    """The major index of each entry."""
    return np.repeat(np.arange(len(starts) - 1, dtype=np.int32), np.diff(starts))


def log_product(values: Floats) -> float:
    """The logarithm of their product's size. Four are multiplied first, as a logarithm costs far more."""
    if (whole := len(values) // 4 * 4) < 10_000:
        return float(np.log(np.abs(values)).sum())
    with np.errstate(all="ignore"):
        products = np.abs(np.append(values[:whole].reshape(4, -1).prod(0), values[whole:]))
        safe = products.min(initial=1) > 1e-100 and products.max(initial=1) < 1e100
        return float(np.log(products if safe else np.abs(values)).sum())
