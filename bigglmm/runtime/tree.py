"""The order in which results are combined. It depends on their number alone, and so does the rounding."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Generic, TypeVar

R = TypeVar("R")
FAN_IN = 16


class ReductionTree(Generic[R]):
    """Combines values, given in order, from left to right in groups of `FAN_IN`, and then the groups likewise.

    For each level of the tree it holds one partial result, with the number of values in it, or None between groups.
    """

    def __init__(self, combine: Callable[[R, R], R]) -> None:
        self._combine = combine
        self._levels: list[tuple[int, R] | None] = []

    def append(self, value: R) -> None:
        """Add a value to the lowest level. A group that it completes becomes a value of the level above."""
        for level, open_group in enumerate(self._levels):
            if open_group is None:
                self._levels[level] = (1, value)
                return
            n_values, partial_result = open_group
            value = self._combine(partial_result, value)
            if n_values + 1 < FAN_IN:
                self._levels[level] = (n_values + 1, value)
                return
            self._levels[level] = None
        self._levels.append((1, value))

    def result(self) -> R | None:
        """Return the combination of all that was appended, or None if nothing was, and empty the tree."""
        partial_results = [partial_result for _, partial_result in filter(None, self._levels)]
        self._levels = []
        if not partial_results:
            return None
        total = partial_results.pop(0)
        while partial_results:
            total = self._combine(partial_results.pop(0), total)  # a higher level has the earlier values
        return total


def depth(n_values: int) -> int:
    """Return the number of levels of the tree over so many values."""
    return 1 if n_values <= FAN_IN else 1 + depth(math.ceil(n_values / FAN_IN))
