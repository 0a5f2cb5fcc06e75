"""Some rows as NumPy columns, with their missing values marked."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from bigglmm.arrays import Array, Bools
from bigglmm.formula.evaluate import Text, evaluate
from bigglmm.formula.nodes import Apply, Column, Node, columns_of, level_time, local_time, walk
from bigglmm.io.rows.partitions import Arrays
from bigglmm.io.rows.types import Types
from bigglmm.io.rows.values import local_times, to_column
from bigglmm.values.twins import fold

_MAX_WORDS = 5000  # of a batch's column, beyond which they are ids, and too slow to compare with a condition's


def _literals_of(node: Node) -> Iterable[object]:
    """Return the values that a node itself spells out: a literal's one, or the list of an `in`."""
    if isinstance(node, Apply) and node.function == "in":
        return node.option("values")
    return [getattr(node, "value", None)]


@dataclass
class Batch:
    """The n rows of a batch, from the file or frame called `place`.

    values: by column. missing: only for the columns that have gaps. finite: the columns that need no check.
    """

    place: str
    n: int
    values: dict[Node, Array | Text] = field(default_factory=dict)
    missing: dict[str, Bools] = field(default_factory=dict)
    finite: set[Node] = field(default_factory=set)

    @classmethod
    def of(cls, place: str, arrays: Arrays, types: Types) -> Batch:
        """Convert Arrow arrays to their types. A column of instants also gets its times in its zones."""
        batch = cls(place, len(next(iter(arrays.values()))))
        for name, column_type in types.items():
            column = Column(name)
            values, missing, is_finite = to_column(arrays[name], column_type, name, place)
            batch.values[column] = values
            if column_type.zone and not isinstance(values, Text):
                batch.values[local_time(column)] = local_times(values, column_type.zone)
                batch.values[level_time(column)] = local_times(values, column_type.shown or "UTC")
            if is_finite:
                batch.finite.add(column)
            if missing is not None:
                batch.missing[name] = missing
        return batch

    def take(self, keep: Bools) -> Batch:
        """Return the rows where `keep` is true."""
        if keep.all():
            return self
        values = {node: column[keep] for node, column in self.values.items()}
        missing = {name: gaps[keep] for name, gaps in self.missing.items()}
        missing = {name: gaps for name, gaps in missing.items() if gaps.any()}
        return Batch(self.place, int(keep.sum()), values, missing, self.finite)

    def complete(self, columns: Iterable[str]) -> Bools:
        """Return which rows have a value in all of some columns."""
        keep = np.ones(self.n, bool)
        for name in self.missing.keys() & set(columns):
            keep &= ~self.missing[name]
        return keep

    def meets(self, condition: Node) -> Bools:
        """Return which rows meet a condition. As in SQL, a missing value makes it neither true nor false."""
        is_true, _ = self._truth(condition)
        return is_true

    def _truth(self, node: Node) -> tuple[Bools, Bools]:
        """Return where a condition is true, and where it is false."""
        if isinstance(node, Apply) and node.function in ("and", "or", "not"):
            left_true, left_false = self._truth(node.arguments[0])
            if node.function == "not":
                return left_false, left_true
            right_true, right_false = self._truth(node.arguments[1])
            if node.function == "and":
                return left_true & right_true, left_false | right_false
            return left_true | right_true, left_false & right_false
        is_known = self.complete(columns_of(node))
        is_true = np.zeros(self.n, bool)
        is_true[is_known] = evaluate(node, self.take(is_known).values, {})
        return is_true, is_known & ~is_true

    def near_misses(self, condition: Node) -> set[tuple[str, str]]:
        """Return pairs of a word that a condition names and a lookalike in its column that it does not name."""
        pairs = set()
        for node in walk(condition):
            if isinstance(node, Apply) and node.function in ("==", "!=", "in"):
                pairs |= self._twins_of_literals(node)
        spelled = {word for node in walk(condition) for word in _literals_of(node)}
        return {(named, word) for named, word in pairs if word not in spelled}

    def _twins_of_literals(self, comparison: Apply) -> set[tuple[str, str]]:
        """Return the pairs (word of a comparison, word of its columns) that are the same once both are folded."""
        literals = [word for part in (comparison, *comparison.arguments) for word in _literals_of(part)]
        named = {fold(word): word for word in literals if isinstance(word, str)}
        pairs = set()
        for column in map(self.values.get, comparison.arguments):
            if named and isinstance(column, Text) and len(column.dictionary) <= _MAX_WORDS:
                for word in filter(None, column.words()):
                    folded = fold(word)
                    if folded in named:
                        pairs.add((named[folded], word))
        return pairs

    def show(self, node: Node, row: int) -> str:
        """Return, for a message, the values of a row that an expression uses."""
        parts = []
        for name in columns_of(node):
            column = self.values[Column(name)]
            value = column.words()[column.codes[row]] if isinstance(column, Text) else column[row]
            parts.append(f"{name} = {value}")
        return ", ".join(parts)
