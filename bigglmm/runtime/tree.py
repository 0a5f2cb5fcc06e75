"""The order in which results are combined. It depends on their number alone, so rounding does too."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, TypeVar

R = TypeVar("R")
FAN_IN = 16


class Tree(Generic[R]):
    """Combines values, given in order, from left to right in groups of `FAN_IN`; then the groups likewise.

    It holds one partial result a level.
    """

    def __init__(self, combine: Callable[[R, R], R]) -> None:
        self._combine = combine
        self._levels: list[tuple[int, R] | None] = []

    def append(self, value: R) -> None:
        for level, held in enumerate(self._levels):
            count, value = (1, value) if held is None else (held[0] + 1, self._combine(held[1], value))
            self._levels[level] = (count, value) if count < FAN_IN else None
            if count < FAN_IN:
                return
        self._levels.append((1, value))

    def result(self) -> R | None:
        """The combination of everything appended; None if nothing was."""
        partial, self._levels = [held[1] for held in self._levels if held is not None], []
        while len(partial) > 1:
            partial[:2] = [self._combine(partial[1], partial[0])]
        return partial.pop() if partial else None


def depth(count: int) -> int:
    """The levels of the tree over so many values."""
    return 1 if count <= FAN_IN else 1 + depth(-(-count // FAN_IN))
