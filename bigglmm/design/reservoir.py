"""A uniform sample of the rows, drawn while they are read, for the checks that merged cells cannot give."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, field

import numpy as np

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.design.variables import Conventions
from bigglmm.model.formula.evaluate import Text
from bigglmm.model.formula.nodes import Column, Node, shown
from bigglmm.model.labels import spell
from bigglmm.model.lexicon import as_arrow
from bigglmm.runtime.memory import rows_within
from bigglmm.sources.batches import Batch
from bigglmm.sources.values import on_the_clock

_ROWS, _BYTES = 2**14, 2**22


def room_for(columns: int, partitions: int = 1) -> int:
    """The rows that each partition keeps: enough that one of twice the usual size does not thin the whole."""
    whole = rows_within(_BYTES, 8 * columns, _ROWS)
    return min(whole, max(2 * whole // partitions, whole // 16))


def _taken(column: Array | Text, rows: Ints) -> Array:
    if not isinstance(column, Text):
        return column[rows]
    if len(column.dictionary) < 8 * len(rows):
        return column.words()[column.codes[rows]]
    return np.array([column.dictionary[code].as_py() for code in column.codes[rows].tolist()], object)


@dataclass(frozen=True)
class Reservoir:
    """Every row has a uniform key, and those under `rate` are here. Reservoirs add.

    seen: the rows that it was drawn from. words: the kind of each column of text, which is held as objects.
    """

    seen: int = 0
    rate: float = 1.0
    keys: Floats = field(default_factory=lambda: np.zeros(0))
    values: dict[Node, Array] = field(default_factory=dict)
    words: dict[Node, type[Text]] = field(default_factory=dict)

    def with_some(self, batch: Batch, y: Floats, room: int) -> Reservoir:
        """The draw is seeded by the rows, so it is the same on any worker."""
        rng, rate = np.random.default_rng([self.seen, zlib.crc32(y[:4096].tobytes())]), room / (self.seen + batch.n)
        rows = np.arange(batch.n)
        if (rate := min(rate, self.rate)) < 1:
            rows = np.sort(rng.choice(batch.n, rng.binomial(batch.n, rate), replace=False, shuffle=False))
        values = {node: _taken(column, rows) for node, column in batch.values.items()}
        words = {node: type(column) for node, column in batch.values.items() if isinstance(column, Text)}
        return self + Reservoir(batch.n, rate, rate * rng.random(len(rows)), values, words)

    def __add__(self, other: Reservoir) -> Reservoir:
        if not self.seen or not other.seen:
            return self if self.seen else other
        seen, keys = self.seen + other.seen, np.append(self.keys, other.keys)
        kept = keys < (rate := min(self.rate, other.rate, room_for(len(self.values)) / seen))
        values = {node: np.append(own, other.values[node])[kept] for node, own in self.values.items()}
        return Reservoir(seen, rate, keys[kept], values, self.words | other.words)

    def batch(self, conventions: Conventions) -> Batch:
        """As the rows would be read for the finished design."""
        values: dict[Node, Array | Text] = dict(self.values)
        for node, kind in self.words.items():
            numbers: dict[str, int] = {}
            codes = np.array([numbers.setdefault(word, len(numbers)) for word in spell(self.values[node])], np.int32)
            order = conventions.orders.get(node.text)
            values[node] = kind(codes, as_arrow(list(numbers)), tuple(order) if order else None)
        for name, (_, clock) in conventions.zones.items():
            if Column(name) in self.values:
                values[shown(Column(name))] = on_the_clock(self.values[Column(name)], clock or "UTC")
        return Batch("the fitted rows", len(self.keys), values)
