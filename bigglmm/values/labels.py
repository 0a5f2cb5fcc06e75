"""Levels and ids as people write them, and how they are matched across types."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bigglmm.arrays import Array, Ints
from bigglmm.values.lexicon import MANY_WORDS, Lexicon, as_arrow

if TYPE_CHECKING:
    import pyarrow as pa


def spell(levels: Array) -> list[str]:
    """One spelling whatever the storage: 2 for 2.0, and a date without its midnight."""
    if levels.dtype.kind == "M":
        days = levels.astype("datetime64[D]")
        return [str(d) if d == t else str(t.item()) for d, t in zip(days, levels, strict=True)]
    values = levels.tolist()
    if levels.dtype == object and set(map(type, values)) == {str}:
        return values
    return list(map(str if levels.dtype.kind == "i" else spell_one, values))


def spell_one(value: object) -> str:
    if type(value) is str:
        return value
    if isinstance(value, np.datetime64):
        return spell(np.array([value], "datetime64[us]"))[0]
    if isinstance(value, float | np.floating) and value.is_integer() and abs(float(value)) < 2**63:
        return str(int(value))
    return str(value)


def as_levels(values: Iterable[object]) -> Array:
    """Whole numbers if all are spelled as such, otherwise text."""
    words = [spell_one(value) for value in values]
    try:
        numbers = np.array([int(word) for word in words], np.int64)
        if list(map(str, numbers.tolist())) == words:
            return numbers
    except (ValueError, OverflowError):
        pass
    return np.array(words, object)


class Finder:
    """The positions of values among some levels; -1 where there is none."""

    def __init__(self, levels: Array) -> None:
        self._levels = levels
        self._order = None if levels.dtype == object else np.argsort(levels)
        self._sorted = levels if self._order is None else levels[self._order]
        self._spelled: dict[str, int] | None = None

    @cached_property
    def _table(self) -> Ints | None:
        """Where whole numbers lie close together, the position of each, with one more number at either end."""
        low, high = map(int, self._sorted[[0, -1]]) if len(self._sorted) else (0, 2**62)
        if self._order is None or max(-low, high) >= 2**62 or high - low > 8 * len(self._sorted):
            return None
        table = np.full(high - low + 3, -1, np.int32)
        table[self._sorted - (low - 1)] = self._order
        return table

    @cached_property
    def _lexicon(self) -> tuple[Lexicon, Ints]:
        """With the position of each of its words, and a last one for those that it lacks."""
        lexicon, positions = Lexicon(), np.full(len(self._levels) + 1, -1, np.int32)
        positions[lexicon.add(as_arrow(spell(self._levels)))] = np.arange(len(self._levels))
        return lexicon, positions

    def __call__(self, values: Array | pa.Array) -> Ints:
        if not isinstance(values, np.ndarray):
            lexicon, positions = self._lexicon
            return positions[lexicon.find(values)]
        kinds = {self._levels.dtype.kind, values.dtype.kind}
        if kinds == {"i"} and len(values) > 1000 and self._table is not None:
            low = self._sorted[0] - 1
            return self._table.take(values.astype(np.int64).clip(low, self._sorted[-1] + 1) - low)
        if self._order is not None and len(self._levels) and (len(kinds) == 1 or kinds <= set("iufb")):
            at = np.searchsorted(self._sorted, values).clip(max=len(self._sorted) - 1)
            return np.where(self._sorted[at] == values, self._order[at], -1).astype(np.int32)
        if len(self._levels) > MANY_WORDS:
            return self(as_arrow(spell(values)))
        if self._spelled is None:
            self._spelled = {word: i for i, word in enumerate(spell(self._levels))}
        return np.array([self._spelled.get(word, -1) for word in spell(values)], np.int32)


class CombinationFinder:
    """The positions of rows of values among some rows of levels; -1 where there is none."""

    def __init__(self, columns: tuple[Array, ...]) -> None:
        if len(columns) == 1:  # its levels are distinct already, and sorting text is slow
            each = [(columns[0], np.arange(len(columns[0])))]
        else:
            each = [np.unique(column, return_inverse=True) for column in columns]
        self._finders, self._sizes = (
            [Finder(levels) for levels, _ in each],
            [len(levels) for levels, _ in each],
        )
        self._rows = Finder(np.ravel_multi_index([codes for _, codes in each], self._sizes))

    def __call__(self, columns: tuple[Array, ...]) -> Ints:
        codes = np.array([find(column) for find, column in zip(self._finders, columns, strict=True)])
        found = self._rows(np.ravel_multi_index(tuple(codes.clip(0)), self._sizes))
        return np.where((codes < 0).any(0), -1, found)
