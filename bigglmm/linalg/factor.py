"""What the engine asks of a symmetric system, however it is solved."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from bigglmm.arrays import Floats, Ints

_MANY = 10_000  # values, from which it pays to multiply some before taking logarithms
_SAFE_LOW, _SAFE_HIGH = 1e-100, 1e100  # products between these are far from underflow and overflow


class NotPositive(ArithmeticError):
    """A matrix that should be positive definite is not."""


class Factorization(Protocol):
    """A symmetric (n, n) matrix in a form that can solve."""

    @property
    def logdet(self) -> float:
        """The logarithm of the determinant, or NaN if the method cannot give it."""

    @property
    def inverse(self) -> Floats:
        """The entries of the inverse on the pattern, stored as the matrix is."""

    def solve(self, right: Floats) -> Floats:
        """Return the solution for right sides of the shape (n, k)."""


class Pattern(Protocol):
    """Where the entries of one triangle of a sparse symmetric matrix lie in a vector of `size` values."""

    size: int

    def locate(self, i: Ints, j: Ints) -> Ints:
        """Return the position of each entry (i, j) among the values, or -1 if it is outside the pattern."""

    def factor(self, values: Floats) -> Factorization:
        """Factor the matrix that has these values, which may be overwritten."""


def log_product(values: Floats) -> float:
    """Return the logarithm of the absolute product. Four are multiplied first, as a logarithm costs far more."""
    n_grouped = len(values) // 4 * 4
    if n_grouped < _MANY:
        return float(np.log(np.abs(values)).sum())
    with np.errstate(all="ignore"):
        products = np.abs(np.append(values[:n_grouped].reshape(4, -1).prod(0), values[n_grouped:]))
        is_safe = products.min(initial=1) > _SAFE_LOW and products.max(initial=1) < _SAFE_HIGH
        return float(np.log(products if is_safe else np.abs(values)).sum())
