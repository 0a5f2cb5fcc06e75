"""What the engine asks of a symmetric system, however it is solved."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from bigglmm.arrays import Floats, Ints


class NotPositive(ArithmeticError):
    """A matrix that should be positive definite is not."""


class Factorization(Protocol):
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

    def factor(self, values: Floats) -> Factorization: ...


def log_product(values: Floats) -> float:
    """The logarithm of their product's size. Four are multiplied first, as a logarithm costs far more."""
    if (whole := len(values) // 4 * 4) < 10_000:
        return float(np.log(np.abs(values)).sum())
    with np.errstate(all="ignore"):
        products = np.abs(np.append(values[:whole].reshape(4, -1).prod(0), values[whole:]))
        safe = products.min(initial=1) > 1e-100 and products.max(initial=1) < 1e100
        return float(np.log(products if safe else np.abs(values)).sum())
