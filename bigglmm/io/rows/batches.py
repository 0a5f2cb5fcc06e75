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

_JUDGED = 5000  # words of a batch's column, beyond which they are ids, and too slow to compare with a condition's


def _words_of(node: Node) -> Iterable[object]:
    return (
        node.option("values") if isinstance(node, Apply) and node.function == "in" else [getattr(node, "value", None)]
    )


@dataclass
class Batch:
    """values: by column. missing: only for the columns that have gaps. finite: the columns that need no check."""

    place: str
    n: int
    values: dict[Node, Array | Text] = field(default_factory=dict)
    missing: dict[str, Bools] = field(default_factory=dict)
    finite: set[Node] = field(default_factory=set)

    @classmethod
    def of(cls, place: str, arrays: Arrays, types: Types) -> Batch:
        batch = cls(place, len(next(iter(arrays.values()))))
        for name, own in types.items():
            values, gaps, finite = to_column(arrays[name], own, name, place)
            batch.values[Column(name)] = values
            if own.zone and not isinstance(values, Text):
                batch.values[local_time(Column(name))] = local_times(values, own.zone)
                batch.values[level_time(Column(name))] = local_times(values, own.shown or "UTC")
            if finite:
                batch.finite.add(Column(name))
            if gaps is not None:
                batch.missing[name] = gaps
        return batch

    def take(self, keep: Bools) -> Batch:
        if keep.all():
            return self
        values = {node: column[keep] for node, column in self.values.items()}
        missing = {name: gaps[keep] for name, gaps in self.missing.items()}
        return Batch(
            self.place, int(keep.sum()), values, {n: gaps for n, gaps in missing.items() if gaps.any()}, self.finite
        )

    def complete(self, columns: Iterable[str]) -> Bools:
        keep = np.ones(self.n, bool)
        for name in self.missing.keys() & set(columns):
            keep &= ~self.missing[name]
        return keep

    def meets(self, condition: Node) -> Bools:
        """As in SQL: a missing value is neither true nor false, and only true keeps a row."""
        return self._truth(condition)[0]

    def near_misses(self, condition: Node) -> set[tuple[str, str]]:
        """The words that a condition names, each with a twin in its column that it does not name."""
        found = set()
        for node in (
            part for part in walk(condition) if isinstance(part, Apply) and part.function in ("==", "!=", "in")
        ):
            named = [word for part in (node, *node.arguments) for word in _words_of(part)]
            wanted = {fold(word): word for word in named if isinstance(word, str)}
            for column in (own for a in node.arguments if isinstance(own := self.values.get(a), Text) and wanted):
                words = column.words() if len(column.dictionary) <= _JUDGED else ()
                found |= {(wanted[key], word) for word in words if (key := fold(word)) in wanted and word}
        spelled = {word for node in walk(condition) for word in _words_of(node)}
        return {(named, word) for named, word in found if word not in spelled}

    def _truth(self, node: Node) -> tuple[Bools, Bools]:
        if (function := getattr(node, "function", None)) in ("and", "or", "not"):
            (yes, no), *other = map(self._truth, node.arguments)  # type: ignore[union-attr]
            if function == "not":
                return no, yes
            return (yes & other[0][0], no | other[0][1]) if function == "and" else (yes | other[0][0], no & other[0][1])
        known = self.complete(columns_of(node))
        yes = np.zeros(self.n, bool)
        yes[known] = evaluate(node, self.take(known).values, {})
        return yes, known & ~yes

    def show(self, node: Node, row: int) -> str:
        """The values of a row that an expression uses."""
        values = ((name, self.values[Column(name)]) for name in columns_of(node))
        own = ((n, v.words()[v.codes[row]] if isinstance(v, Text) else v[row]) for n, v in values)
        return ", ".join(f"{name} = {value}" for name, value in own)
