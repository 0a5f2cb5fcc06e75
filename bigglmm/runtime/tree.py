"""The order in which results are combined. It depends on their number alone, so rounding does too."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

FAN_IN = 16


class Tree:
    """Combines values, given in order, from left to right in groups of `FAN_IN`; then the groups likewise.

    It holds one partial result a level.
    """

    def __init__(self, combine: Callable[[Any, Any], Any]) -> None:
        self._combine = combine
        self._partial: list[Any] = []
        self._counts: list[int] = []

    def append(self, value: Any) -> None:
        level = 0
        while True:
            if level == len(self._counts):
                self._partial.append(None)
                self._counts.append(0)
            if self._counts[level]:
                value = self._combine(self._partial[level], value)
            self._counts[level] = (self._counts[level] + 1) % FAN_IN
            if self._counts[level]:
                self._partial[level] = value
                return
            self._partial[level] = None
            level += 1

    def result(self) -> Any:
        """The combination of everything appended; None if nothing was."""
        partial = [value for value, count in zip(self._partial, self._counts, strict=True) if count]
        self._partial, self._counts = [], []
        total = partial.pop(0) if partial else None
        while partial:
            total = self._combine(partial.pop(0), total)
        return total


def depth(count: int) -> int:
    """The levels of the tree over so many values."""
    return 1 if count <= FAN_IN else 1 + depth(-(-count // FAN_IN))
