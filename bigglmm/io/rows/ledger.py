"""Adding up a table of text by the words in each column, so that `totals` can tell which rows are sums of others."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigglmm.arrays import Bools, Floats, Ints
from bigglmm.io.rows import numerals, spelling
from bigglmm.io.rows.margins import Row, numeric_columns
from bigglmm.io.rows.text import MISSING

Fields = Sequence[pa.Array]
"""Some rows, as a column of trimmed text for each field."""

MOST_SHARE = 0.4  # of the rows, since a total is over two rows at least
FOOT = 8  # rows at the end of a table that may be lines of summaries
_MOST_MEASURES = 30  # columns whose sums are compared
_MOST_WORDS = 50_000
_SAMPLE_CELLS = 200_000


def fields_of(table: pa.Table) -> list[pa.Array]:
    return [spelling.clean(column.combine_chunks()).fill_null("") for column in table.columns]


def _rows_at(fields: Fields, positions: Ints) -> list[Row]:
    return list(map(list, zip(*(column.take(positions).to_pylist() for column in fields), strict=True)))


def measures_of(fields: Fields) -> list[int]:
    """Returns the positions of the columns of numbers."""
    spread = np.unique(np.linspace(0, len(fields[0]) - 1, 39).astype(np.int64))
    return numeric_columns(_rows_at(fields, spread), MISSING)[:_MOST_MEASURES]


def _numbers(fields: pa.Array) -> Floats:
    """Returns the fields as numbers, by the decimal mark that suits most of them. Any others count as 0."""
    try:
        numbers = fields.cast(pa.float64())
    except pa.ArrowInvalid:
        fits = {mark: pc.match_substring_regex(fields, numerals.FORMS[mark]) for mark in ".,"}
        mark = max(fits, key=lambda mark: fits[mark].true_count)
        numbers = numerals.to_floats(pc.if_else(fits[mark], fields, None), mark)
    values = numbers.to_numpy(zero_copy_only=False)
    return np.where(np.abs(values) < 1e100, values, 0.0)


def _values(fields: Fields, measures: Sequence[int]) -> Floats:
    return np.array([_numbers(fields[j]) for j in measures]).reshape(len(measures), len(fields[0])).T


@dataclass(frozen=True)
class Levels:
    """A column's words. Each has a row of `table`: its number of rows, each measure's sum, and its sum of squares."""

    words: pa.Array
    table: Floats

    @classmethod
    def of(cls, words: pa.Array, table: Floats) -> Levels:
        """Adds up the rows of a table that have the same word."""
        coded = words.dictionary_encode()
        codes = np.asarray(coded.indices).astype(np.intp)
        sums = [np.bincount(codes, column, len(coded.dictionary)) for column in table.T]
        return cls(coded.dictionary, np.column_stack(sums))

    @property
    def rows(self) -> Floats:
        return self.table[:, 0]

    @property
    def sums(self) -> Floats:
        return self.table[:, 1::2]

    @property
    def varies(self) -> Bools:
        """For each word and measure, whether the measure has several values among the word's rows."""
        return self.rows[:, None] * self.table[:, 2::2] > (1 + 1e-10) * self.sums**2

    @property
    def is_binary(self) -> Bools:
        """For each word and measure, whether the measure is only 0 or 1 among the word's rows."""
        return self.table[:, 2::2] == self.sums

    def matching(self, pattern: str) -> Levels:
        return self.take(np.asarray(pc.indices_nonzero(pc.match_substring_regex(self.words, pattern))))

    def take(self, positions: Ints) -> Levels:
        return Levels(self.words.take(positions), self.table[positions])

    def find(self, words: pa.Array) -> Ints:
        """Returns the position of each word, or -1."""
        return np.asarray(pc.index_in(words, self.words).fill_null(-1))

    def rows_with(self, word: str) -> int:
        position = self.find(pa.array([word]))[0]
        return int(self.rows[position]) if position >= 0 else 0

    def merged(self) -> Levels:
        """Returns all the words as one."""
        return Levels(self.words[:1], self.table.sum(0, keepdims=True))


@dataclass(frozen=True)
class Line:
    """One row, with its values of the measures."""

    row: Row
    values: Floats


@dataclass
class Ledger:
    """The sums of a table's columns of numbers, which are its measures.

    kept: a pattern for the words that are still added up in a column that has too many, which is then `crowded`.
    largest: for each measure, the row where it is largest. foot: the last rows.
    """

    measures: list[int]
    kept: str
    rows: int = 0
    levels: dict[int, Levels] = field(default_factory=dict)
    crowded: set[int] = field(default_factory=set)
    largest: dict[int, Line] = field(default_factory=dict)
    foot: list[Line] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.total = np.zeros(len(self.measures))
        self.has_negatives = np.zeros(len(self.measures), bool)
        self.has_many_decimals = np.zeros(len(self.measures), bool)

    @property
    def distinct(self) -> Floats:
        """How many different values each measure has."""
        return np.array([np.inf if j in self.crowded else len(self.levels[j].words) for j in self.measures])

    def add(self, fields: Fields) -> None:
        n = len(fields[0])
        if not n:
            return
        values = _values(fields, self.measures)
        self.rows += n
        self.total += values.sum(0)
        self.has_negatives |= (values < 0).any(0)
        self.has_many_decimals |= (np.abs(values - values.round(2)) > 1e-6).any(0)

        def lines(positions: Ints) -> Iterable[Line]:
            return map(Line, _rows_at(fields, positions), values[positions])

        self.foot = [*self.foot, *lines(np.arange(max(n - FOOT, 0), n))][-FOOT:]
        for m, line in enumerate(lines(values.argmax(0))):
            if m not in self.largest or line.values[m] > self.largest[m].values[m]:
                self.largest[m] = line
        table = np.ones((n, 1 + 2 * len(self.measures)), order="F")
        table[:, 1::2], table[:, 2::2] = values, values**2
        for j, column in enumerate(fields):
            levels = Levels.of(column, table)
            if j in self.levels:
                before = self.levels[j]
                words = pa.concat_arrays([before.words, levels.words])
                levels = Levels.of(words, np.vstack([before.table, levels.table]))
            if len(levels.words) > _MOST_WORDS or levels.table.size > 10 * _MOST_WORDS:
                self.crowded.add(j)
            self.levels[j] = levels.matching(f"{self.kept}|^$") if j in self.crowded else levels


class Sample:
    """The rows of some files with one header: all of them while they are few, and then a random share.

    It tells cheaply whether large files are worth adding up. A total may be a single row, which a sample would miss,
    so the rows with a number that is longer than any in the sample are kept too.
    """

    def __init__(self) -> None:
        self.share = 1.0
        self.tables: dict[str, list[pa.Table]] = {}
        self._long: list[pa.Table] = []
        self._longest: dict[int, int] | None = None
        self._cells = self._long_cells = 0
        self._random = np.random.default_rng(0)

    def add(self, path: str, table: pa.Table) -> None:
        if not len(table):
            return
        while self._cells + self.share * len(table) * table.num_columns > _SAMPLE_CELLS:
            self._halve()
        drawn = table
        if self.share < 1:
            count = self._random.binomial(len(table), self.share)
            drawn = table.take(self._random.choice(len(table), count, replace=False))
            self._keep_long_rows(table, drawn)
        self.tables.setdefault(path, []).append(drawn)
        self._cells += len(drawn) * table.num_columns

    def _halve(self) -> None:
        self.share /= 2
        held = [table for tables in self.tables.values() for table in tables]
        if held:
            table = pa.concat_tables(held)
            table = table.filter(self._random.random(len(table)) < 0.5).combine_chunks()
            self.tables, self._cells = {"": [table]}, len(table) * table.num_columns

    def _keep_long_rows(self, table: pa.Table, drawn: pa.Table) -> None:
        if self._longest is None:
            self._longest = dict.fromkeys(measures_of(fields_of(table[:200])), 0)
        is_long = np.zeros(len(table), bool)
        for j, longest in self._longest.items():
            self._longest[j] = max(longest, pc.max(pc.binary_length(drawn[j])).as_py() or 0)
            is_long |= pc.binary_length(table[j]).fill_null(0).to_numpy() > self._longest[j]
        if is_long.any() and self._long_cells < _SAMPLE_CELLS:
            self._long.append(table.take(np.flatnonzero(is_long)[:500]))
            self._long_cells += len(self._long[-1]) * table.num_columns

    def may_hold_totals(self) -> bool:
        """Returns whether a minority of the rows, which share a word, may hold just half of a measure's sum."""
        if self.share == 1:
            return bool(self.tables)
        drawn = pa.concat_tables([table for tables in self.tables.values() for table in tables])
        if not len(drawn):
            return False
        fields = fields_of(pa.concat_tables([drawn, *self._long]))
        weights = np.ones(len(fields[0]))
        weights[: len(drawn)] = 1 / self.share
        values = _values(fields, measures_of(fields))
        values = values[:, (values >= 0).all(0) & values.any(0)]
        totals = weights @ values
        errors = np.sqrt((weights * (weights - 1)) @ values**2)  # of the difference between a part and the rest
        table = weights[:, None] * np.column_stack([np.ones(len(values)), values])
        for column in fields:
            sums = Levels.of(column, table).table
            sums = sums[sums[:, 0] <= (MOST_SHARE + 0.02) * weights.sum(), 1:]
            if ((np.abs(2 * sums - totals) <= 3.5 * errors + 1e-3 * totals) & (sums > 0.25 * totals)).any():
                return True
        return False
