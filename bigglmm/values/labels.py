"""Levels and ids as people write them, and how they are matched across types."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bigglmm.arrays import Array, Ints
from bigglmm.values.lexicon import MANY_WORDS, Lexicon, as_arrow

if TYPE_CHECKING:
    import pyarrow as pa

_MANY_VALUES = 1000  # from which a table over the range of the levels repays its making
_MAX_ENTRIES_A_LEVEL = 8  # in that table
_MAX_MAGNITUDE = 2**62  # of a level in that table, so that no difference of two overflows


def spell(levels: Array) -> list[str]:
    """Return each level as text, in one spelling whatever its storage: 2 for 2.0, and a date without its midnight."""
    if levels.dtype.kind == "M":
        days = levels.astype("datetime64[D]")
        return [str(day) if day == time else str(time.item()) for day, time in zip(days, levels, strict=True)]
    values = levels.tolist()
    if levels.dtype == object and set(map(type, values)) == {str}:
        return values
    if levels.dtype.kind == "i":
        return list(map(str, values))
    return list(map(spell_one, values))


def spell_one(value: object) -> str:
    """Return one level as `spell` writes it."""
    if type(value) is str:
        return value
    if isinstance(value, np.datetime64):
        return spell(np.array([value], "datetime64[us]"))[0]
    if isinstance(value, float | np.floating) and value.is_integer() and abs(float(value)) < 2**63:
        return str(int(value))
    return str(value)


def as_levels(values: Iterable[object]) -> Array:
    """Return ids as int64 if that keeps the spelling of every one, and otherwise as text. So 007 stays text."""
    words = [spell_one(value) for value in values]
    try:
        numbers = np.array([int(word) for word in words], np.int64)
    except (ValueError, OverflowError):
        return np.array(words, object)
    keeps_spelling = list(map(str, numbers.tolist())) == words
    return numbers if keeps_spelling else np.array(words, object)


def _other_accents(words: list[str]) -> dict[str, int]:
    """Return the position of each word with accents under its other spelling, in which they are composed or apart."""
    positions: dict[str, int] = {}
    for position, word in enumerate(words):
        if not word.isascii():
            for spelling in (unicodedata.normalize("NFC", word), unicodedata.normalize("NFD", word)):
                if spelling != word:
                    positions.setdefault(spelling, position)
    return positions


class Finder:
    """A function that returns the position of each value among some distinct levels, or -1 where there is none.

    Numbers are matched with numbers, and dates with dates. Any other values are matched by their spelling.
    """

    def __init__(self, levels: Array) -> None:
        self._levels = levels
        self._order = None if levels.dtype == object else np.argsort(levels)
        self._sorted = levels if self._order is None else levels[self._order]

    def __call__(self, values: Array | pa.Array) -> Ints:
        if not isinstance(values, np.ndarray):
            return self._find_in_lexicon(values)
        kinds = {self._levels.dtype.kind, values.dtype.kind}
        # Many integers are looked up in a table, whose two ends hold -1 for any value beyond the levels.
        if kinds == {"i"} and len(values) > _MANY_VALUES and self._table is not None:
            below = self._sorted[0] - 1
            above = self._sorted[-1] + 1
            return self._table.take(values.astype(np.int64).clip(below, above) - below)
        # Other numbers, and dates, are found by bisection.
        are_comparable = len(kinds) == 1 or kinds <= set("iufb")
        if self._order is not None and len(self._levels) and are_comparable:
            ranks = np.searchsorted(self._sorted, values).clip(max=len(self._sorted) - 1)
            return np.where(self._sorted[ranks] == values, self._order[ranks], -1).astype(np.int32)
        # All else is matched by its spelling.
        if len(self._levels) > MANY_WORDS:
            return self._find_in_lexicon(as_arrow(spell(values)))
        position_of = self._position_of_word
        return np.array([position_of.get(word, -1) for word in spell(values)], np.int32)

    @cached_property
    def _table(self) -> Ints | None:
        """The position of each integer from one below the least level to one above the greatest.

        It is None if the levels lie too far apart.
        """
        if self._order is None or not len(self._sorted):
            return None
        low = int(self._sorted[0])
        high = int(self._sorted[-1])
        if max(-low, high) >= _MAX_MAGNITUDE or high - low > _MAX_ENTRIES_A_LEVEL * len(self._sorted):
            return None
        table = np.full(high - low + 3, -1, np.int32)
        table[self._sorted - (low - 1)] = self._order
        return table

    @cached_property
    def _position_of_word(self) -> dict[str, int]:
        """The position of each level's spelling, with its accents composed as in text files, or apart."""
        words = spell(self._levels)
        return _other_accents(words) | {word: position for position, word in enumerate(words)}

    @cached_property
    def _lexicon(self) -> tuple[Lexicon, Ints]:
        """The levels as a lexicon, and the position of each of its words, with a last -1 for those that it lacks."""
        lexicon = Lexicon()
        words = spell(self._levels)
        others = _other_accents(words)
        numbers = lexicon.add(as_arrow([*words, *others]))
        positions = np.full(len(numbers) + 1, -1, np.int32)
        positions[numbers[len(words) :]] = list(others.values())
        positions[numbers[: len(words)]] = np.arange(len(words))  # last, so that a level's exact spelling finds it
        return lexicon, positions

    def _find_in_lexicon(self, words: pa.Array) -> Ints:
        lexicon, positions = self._lexicon
        return positions[lexicon.find(words)]


class CombinationFinder:
    """A `Finder` for combinations of levels, which are given as one array for each column."""

    def __init__(self, columns: tuple[Array, ...]) -> None:
        if len(columns) == 1:  # its levels are distinct already, and sorting text is slow
            factorized = [(columns[0], np.arange(len(columns[0])))]
        else:
            factorized = [np.unique(column, return_inverse=True) for column in columns]
        self._finders = [Finder(levels) for levels, _ in factorized]
        self._shape = [len(levels) for levels, _ in factorized]
        self._find_combination = Finder(np.ravel_multi_index([codes for _, codes in factorized], self._shape))

    def __call__(self, columns: tuple[Array, ...]) -> Ints:
        codes = np.array([find(column) for find, column in zip(self._finders, columns, strict=True)])
        positions = self._find_combination(np.ravel_multi_index(tuple(codes.clip(0)), self._shape))
        has_unknown_level = (codes < 0).any(axis=0)
        return np.where(has_unknown_level, -1, positions)
