"""Samples of a table's rows, in the one form in which totals are sought in every kind of source."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.errors import BigGLMMError
from bigglmm.formula.evaluate import Text
from bigglmm.io.rows.partitions import Arrays
from bigglmm.io.rows.types import Type, type_of
from bigglmm.io.rows.values import to_column
from bigglmm.values.labels import spell_one

FILE = "\0file"  # the column that holds each row's file, under a name that no table uses
FOOT = 8  # rows at the end of a file that may be lines of summaries
WHOLE_CELLS = 500_000  # the size up to which a table is searched whole
_FIRST_COLUMNS = 40
_MODEL_COLUMNS = 20
_DRAWN = 2**13  # rows that are drawn each time that the number of rows seen grows by a factor of e
_LARGEST = 10  # rows that are kept for their size in each ranked column
_RANKED = 4  # columns
_THOUSANDS = re.compile(r"[.,' \u00a0\u202f](?=\d{3}(?!\d))")
_GROUPED = re.compile(r"\d{1,3}([.,]\d{3})*|\D*")


class TableSample(NamedTuple):
    """Some rows in their table's order.

    columns: floats with NaN where they are missing, or strings that are empty there.
    weights: how many of the table's rows each stands for; 0 for one that was kept only for its size or place.
    kind: whether these are all the rows, a random draw, or a few runs of consecutive rows.
    """

    columns: dict[str, Array]
    weights: Floats
    kind: Literal["whole", "random", "runs"] = "whole"

    def standing_for(self, n_rows: float) -> TableSample:
        """Return a part of a table as if it were a random draw from all its rows."""
        return TableSample(self.columns, self.weights * n_rows / max(self.weights.sum(), 1), "random")


def searched_columns(names: Sequence[str], model_columns: Sequence[str]) -> list[str]:
    """Return the columns in which totals are sought: a table's first ones, and the model's."""
    chosen = {*names[:_FIRST_COLUMNS], *model_columns[:_MODEL_COLUMNS]}
    return [name for name in names if name in chosen and names.count(name) == 1]


def plain_values(array: pa.Array, rows: Ints | None = None) -> Array | None:
    """Return some rows of a column as in `TableSample.columns`, or None if its type is neither numbers nor text."""
    if rows is not None and pa.types.is_string(array.type):  # so that only these rows are encoded
        positions = pa.Array.from_buffers(pa.int64(), len(rows), [None, pa.py_buffer(rows.astype(np.int64))])
        return plain_values(array.take(positions))
    chosen = slice(None) if rows is None else rows
    try:
        column_type = type_of(array.type, "", "")
        if not column_type.kind or not len(array):
            return np.full(len(array), np.nan)[chosen]
        values, missing, _ = to_column(array, column_type, "", "")
    except (BigGLMMError, pa.ArrowException):
        return None
    if isinstance(values, Text):
        plain = np.array([word.strip() for word in values.words()], object)[values.codes[chosen]]
    else:
        plain = values[chosen].astype(float)
    if missing is not None:
        plain[missing[chosen]] = "" if plain.dtype == object else np.nan
    return plain


def as_numbers(values: Array) -> Floats:
    """Return plain values as numbers, with NaN for a word that is none, such as the mark of a suppressed cell."""
    if values.dtype != object:
        return values
    first = values[:50]
    has_thousands = all(map(_GROUPED.fullmatch, first)) and any(map(str.isdecimal, first))

    def number(word: str) -> float:
        if has_thousands or not word.replace(".", "", 1).isdecimal():
            word = _THOUSANDS.sub("", word.strip("$€£¥ ")).replace(",", ".")
        try:
            return float(word)
        except ValueError:
            return np.nan

    return np.fromiter(map(number, values), float, len(values))


def has_two_decimals(numbers: Floats) -> bool:
    """Return whether numbers have at most two decimals, as counts and money have and measurements have not."""
    with np.errstate(all="ignore"):
        return not (np.abs(numbers - numbers.round(2)) > 1e-6).any()


def sample_of(place: str, arrays: Arrays, rows: Ints | None = None, weights: Floats | None = None) -> TableSample:
    """Return some rows of a batch, by default all of them, each standing for itself."""
    n_rows = len(next(iter(arrays.values()), ())) if rows is None else len(rows)
    converted = {name: plain_values(array, rows) for name, array in arrays.items()}
    columns = {name: values for name, values in converted.items() if values is not None}
    columns[FILE] = np.array([place], object).repeat(n_rows)
    return TableSample(columns, np.ones(n_rows) if weights is None else weights)


def joined(samples: Sequence[TableSample]) -> TableSample:
    """Return samples end to end, in the columns that they all have."""
    samples = [sample for sample in samples if len(sample.weights)]
    if not samples:
        return TableSample({}, np.zeros(0))
    columns = {}
    for name in samples[0].columns:
        parts = [sample.columns[name] for sample in samples if name in sample.columns]
        if any(part.dtype == object for part in parts):
            parts = [part if part.dtype == object else _spelled(part) for part in parts]
        if len(parts) == len(samples):
            columns[name] = np.concatenate(parts)
    return TableSample(columns, np.concatenate([sample.weights for sample in samples]))


def _spelled(numbers: Floats) -> Array:
    return np.array(["" if np.isnan(number) else spell_one(number) for number in numbers], object)


class RowSampler:
    """Keeps all the batches that it is given while they are few, and after that a random draw from each.

    A total may be a single row, which a draw would miss. So the rows that are largest in the model's first columns of
    counts are kept too, and the last rows of each batch.
    """

    def __init__(self, model_columns: Sequence[str]) -> None:
        self._model_columns = model_columns
        self._waiting: list[tuple[str, Arrays]] = []
        self._drawn: list[TableSample] = []
        self._n_cells = 0
        self._n_rows = 0
        self._largest: dict[str, Floats] | None = None
        self._random = np.random.default_rng(0)

    def add(self, place: str, arrays: Arrays) -> None:
        """Take in a batch. Once the batches exceed `WHOLE_CELLS` values in all, only a draw from each is kept."""
        self._waiting.append((place, arrays))
        self._n_cells += sum(map(len, arrays.values()))
        while self._waiting and self._n_cells > WHOLE_CELLS:
            place, arrays = self._waiting.pop(0)
            self._drawn.append(sample_of(place, arrays, *self.draw(arrays)))

    def sample(self) -> TableSample:
        """Return the draws joined, or all the rows if they never grew too many."""
        if self._drawn:
            return joined(self._drawn)._replace(kind="random")
        return joined([sample_of(place, arrays) for place, arrays in self._waiting])

    def draw(self, arrays: Arrays) -> tuple[Ints, Floats]:
        """Return the positions of the rows to keep from the next batch, and their weights.

        A row that was drawn at random weighs 1 over its chance. One that is kept only for its size or place weighs 0.
        """
        n_rows = len(next(iter(arrays.values()), ()))
        self._n_rows += n_rows
        share = min(1.0, _DRAWN / max(self._n_rows, 1))
        drawn = self._random.choice(n_rows, self._random.binomial(n_rows, share), replace=False)
        last = np.arange(max(n_rows - FOOT, 0), n_rows)
        rows = np.unique(np.concatenate([drawn, last, *self._largest_rows(arrays)]))
        return rows, np.isin(rows, drawn) / share

    def _largest_rows(self, arrays: Arrays) -> list[Ints]:
        """Return, for each ranked column, the rows of a batch that are among the largest so far."""
        if self._largest is None:
            counts = [name for name in self._model_columns if name in arrays and _may_be_counts(arrays[name])]
            self._largest = dict.fromkeys(counts[:_RANKED], np.zeros(_LARGEST))
        positions: list[Ints] = []
        for name in self._largest.keys() & arrays.keys():
            sizes = _sizes(arrays[name])
            # The largest sizes so far are kept in rising order, so the first is the one to beat.
            larger = np.flatnonzero(sizes > self._largest[name][0])
            if len(larger) > _LARGEST:
                larger = larger[np.argpartition(sizes[larger], -_LARGEST)[-_LARGEST:]]
            self._largest[name] = np.sort(np.append(self._largest[name], sizes[larger]))[-_LARGEST:]
            positions.append(larger)
        return positions


def _may_be_counts(array: pa.Array) -> bool:
    """Return whether a column's first rows have numbers, with none negative or of more than two decimals."""
    first = plain_values(array[:200])
    numbers = np.zeros(0) if first is None else as_numbers(first)
    return bool((numbers >= 0).any() and not (numbers < 0).any() and has_two_decimals(numbers))


def _sizes(array: pa.Array) -> Array:
    """Return what ranks a column's rows by size. For numbers in text their length will do, and needs no parsing."""
    if pa.types.is_string(array.type):
        # Buffer 1 has the offset at which each string begins, in 4 bytes, so its differences are the lengths.
        return np.diff(np.frombuffer(array.buffers()[1], np.int32, len(array) + 1, 4 * array.offset))
    if pa.types.is_signed_integer(array.type) and not array.null_count:  # as most counts are, which then need no copy
        return np.asarray(to_column(array, Type("integer"), "", "").values)
    values = plain_values(array)
    return np.zeros(0) if values is None or values.dtype == object else values
