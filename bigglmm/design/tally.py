"""What the reading of some rows found, in a form that adds."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bigglmm.arrays import Array, Floats
from bigglmm.design.reservoir import Reservoir
from bigglmm.errors import BigGLMMError
from bigglmm.limits import MAX_LEVELS
from bigglmm.linalg.indexing import distinct
from bigglmm.values.dates import packed_scale
from bigglmm.values.labels import spell
from bigglmm.values.lexicon import Lexicon

if TYPE_CHECKING:
    import pyarrow as pa

_MAX_PROBLEMS = 20


class PackedDateRange(NamedTuple):
    """Whether a column's numbers could be dates such as 202001: their `dates.packed_scale`, least and greatest."""

    scale: int
    low: float
    high: float

    @classmethod
    def of(cls, numbers: Floats) -> PackedDateRange:
        scale = packed_scale(numbers)
        if not scale:
            return cls(0, 0.0, 0.0)
        return cls(scale, numbers.min(), numbers.max())

    def join(self, other: PackedDateRange) -> PackedDateRange:
        """Return the range of both sets of numbers, which are dates only if both are, in the same way."""
        scale = self.scale if self.scale == other.scale else 0
        return PackedDateRange(scale, min(self.low, other.low), max(self.high, other.high))


Ranges = dict[str, tuple[float, float]]
"""The least and the greatest value of some columns, by their names."""


def join_ranges(first: Ranges, second: Ranges) -> Ranges:
    """Return the ranges over two sets of rows."""
    joined = first | second
    for name in first.keys() & second.keys():
        ends = *first[name], *second[name]
        joined[name] = min(ends), max(ends)
    return joined


@dataclass
class Tally:
    """What the reading of some rows found. The sum of two tallies is that of both sets of rows.

    read, rows: the number of rows that were read, and of those that are used.
    nobs: the rows used, with their frequency weights.
    counted: the observations behind the rows, by their frequency weights, trials and variance weights.
    cells: the number of cells into which the rows collapsed.
    constants: the family's sums over the rows that do not depend on the parameters.
    dropped: the number of rows that are not used, by reason.
    missing: the number of missing values, by column.
    successes: the words of the response that count as a success.
    orders: the orders that the files declare, as pairs of a column and its levels.
    levels: the distinct values of each label. They are sorted, unless they are very many words in an Arrow array.
    problems: the messages of faults, if those are collected.
    doubts: for each of the family's doubts about the response, the rows of the batches that raised it.
    packed: for each column that is a covariate, whether its numbers look like dates.
    passed_over: pairs of words that look alike, of which `where` selects only one.
    columns: the sum of each numeric column over the `counted` observations.
    ranges: those of the columns that the terms use as numbers.
    zeros: the responses that are 0, with their frequency weights.
    reservoir: a uniform sample of the rows.
    """

    read: int = 0
    rows: int = 0
    nobs: float = 0.0
    counted: float = 0.0
    cells: int = 0
    constants: Floats | float = 0.0
    dropped: Counter[str] = field(default_factory=Counter)
    missing: Counter[str] = field(default_factory=Counter)
    successes: set[str] = field(default_factory=set)
    orders: set[tuple[str, tuple[Hashable, ...]]] = field(default_factory=set)
    levels: list[Array] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    doubts: Counter[str] = field(default_factory=Counter)
    packed: dict[str, PackedDateRange] = field(default_factory=dict)
    passed_over: set[tuple[str, str]] = field(default_factory=set)
    columns: Counter[str] = field(default_factory=Counter)
    ranges: Ranges = field(default_factory=dict)
    zeros: float = 0.0
    reservoir: Reservoir = field(default_factory=Reservoir)

    def __add__(self, other: Tally) -> Tally:
        if self.levels and other.levels:
            levels = [union(a, b) for a, b in zip(self.levels, other.levels, strict=True)]
        else:  # a tally of no rows has no list of levels
            levels = self.levels or other.levels
        packed = dict(self.packed)
        for name, dates in other.packed.items():
            packed[name] = packed.get(name, dates).join(dates)
        columns = self.columns.copy()
        columns.update(other.columns)  # unlike +, this keeps the sums that are not positive
        return Tally(
            read=self.read + other.read,
            rows=self.rows + other.rows,
            nobs=self.nobs + other.nobs,
            counted=self.counted + other.counted,
            cells=self.cells + other.cells,
            constants=self.constants + other.constants,
            dropped=self.dropped + other.dropped,
            missing=self.missing + other.missing,
            successes=self.successes | other.successes,
            orders=self.orders | other.orders,
            levels=levels,
            problems=list(dict.fromkeys(self.problems + other.problems))[:_MAX_PROBLEMS],
            doubts=self.doubts + other.doubts,
            packed=packed,
            passed_over=self.passed_over | other.passed_over,
            columns=columns,
            ranges=join_ranges(self.ranges, other.ranges),
            zeros=self.zeros + other.zeros,
            reservoir=self.reservoir + other.reservoir,
        )


def union(a: Array | pa.Array, b: Array | pa.Array) -> Array:
    """Return the levels that are in either of two sets, which are as in `Tally.levels`."""
    if not (isinstance(a, np.ndarray) and isinstance(b, np.ndarray)):
        both = _union_of_many_words(a, b)
    elif (a.dtype == object) != (b.dtype == object):  # ids of which only some are too wide for numbers
        return union(np.sort(np.array(spell(a), object)), np.sort(np.array(spell(b), object)))
    elif len(a) == len(b) and (a == b).all():
        return a
    else:
        both = distinct(np.concatenate([a, b]), runs=True)
    if len(both) > MAX_LEVELS:
        raise BigGLMMError(f"A column has more than {MAX_LEVELS:,} levels, which is the limit. Group them.")
    return both


def _union_of_many_words(a: Array | pa.Array, b: Array | pa.Array) -> pa.Array:
    """Return the union of two sets of words, of which at least one is an Arrow array."""
    python_words = [word for words in (a, b) if isinstance(words, np.ndarray) for word in words.tolist()]
    lexicon = Lexicon(python_words, capacity=len(a) + len(b))
    for words in (a, b):
        if not isinstance(words, np.ndarray):
            lexicon.add(words)
    return lexicon.words()


def sorted_levels(levels: Array | pa.Array) -> Array:
    """Return a tally's levels as a sorted NumPy array. Arrow orders words by their bytes, which is Python's order."""
    if isinstance(levels, np.ndarray):
        return levels
    return np.array(levels.sort().to_pylist(), object)
