"""Diagonal matrices, which one independent term gives, and which need no factor."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.linalg.factor import NotPositive, log_product


class DiagonalPattern:
    """The `Pattern` of a diagonal matrix of order n."""

    def __init__(self, n: int) -> None:
        self.size = n
        self.work = n

    def locate(self, i: Ints, j: Ints) -> Ints:
        return np.where(i == j, i, -1)

    def factor(self, values: Floats) -> DiagonalFactor:
        if not values.min(initial=1) > 0:
            raise NotPositive
        return DiagonalFactor(values)


class DiagonalFactor:
    """The `Factorization` of a diagonal matrix."""

    def __init__(self, values: Floats) -> None:
        self._values = values
        self.inverse = 1 / values

    @cached_property
    def logdet(self) -> float:
        return log_product(self._values)

    def solve(self, right: Floats) -> Floats:
        return right * self.inverse[:, None]
