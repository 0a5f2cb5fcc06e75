"""A uniform sample of the rows, drawn while they are read, for the checks that merged cells cannot give."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.design.variables import Conventions
from bigglmm.formula.evaluate import Text
from bigglmm.formula.nodes import Column, Node, level_time
from bigglmm.io.rows.batches import Batch
from bigglmm.io.rows.values import local_times
from bigglmm.runtime.memory import rows_within
from bigglmm.values.labels import spell
from bigglmm.values.lexicon import as_arrow

_ROWS, _BYTES, _PARTS = 2**14, 2**22, 64


def room_for(columns: int, partitions: int = 1) -> int:
    """The rows that each partition keeps: enough that one of twice the usual size does not thin the whole."""
    whole = rows_within(_BYTES, 8 * columns, _ROWS)
    return min(whole, max(2 * whole // partitions, whole // 16))


def _taken(column: Array | Text, rows: Ints) -> Array:
    if not isinstance(column, Text):
        return column[rows]
    if len(column.dictionary) < 16 * len(rows) + 64:
        return column.words()[column.codes[rows]]
    return np.array([column.dictionary[code].as_py() for code in column.codes[rows].tolist()], object)


class _Part(NamedTuple):
    keys: Floats
    values: dict[Node, Array]


def _joined(parts: Sequence[_Part], rate: float) -> _Part:
    kept = (keys := np.concatenate([part.keys for part in parts])) < rate
    return _Part(
        keys[kept], {node: np.concatenate([own.values[node] for own in parts])[kept] for node in parts[0].values}
    )


@dataclass(frozen=True)
class Reservoir:
    """Every row has a uniform key, and those under `rate` are the sample. Reservoirs add.

    seen: the rows that it was drawn from. words: the kind of each column of text, which is held as objects.
    """

    seen: int = 0
    rate: float = 1.0
    parts: tuple[_Part, ...] = ()
    words: dict[Node, type[Text]] = field(default_factory=dict)

    def with_some(self, batch: Batch, y: Floats, room: int) -> Reservoir:
        """The draw is seeded by the rows, so it is the same on any worker."""
        rng = np.random.default_rng(self.seen << 32 | zlib.crc32(y[:1024].tobytes()))
        rate = min(room / (self.seen + batch.n), self.rate)
        count = batch.n if rate == 1 else rng.binomial(batch.n, rate)
        rows = np.arange(count) if rate == 1 else rng.choice(batch.n, count, replace=False, shuffle=False)
        values = {node: _taken(column, rows) for node, column in batch.values.items()}
        words = {node: type(column) for node, column in batch.values.items() if isinstance(column, Text)}
        return self + Reservoir(batch.n, rate, (_Part(rate * rng.random(count), values),), words)

    def __add__(self, other: Reservoir) -> Reservoir:
        """Thinning holds up the other threads, so it waits until there is much to thin."""
        if not self.seen or not other.seen:
            return self if self.seen else other
        seen, parts, room = self.seen + other.seen, self.parts + other.parts, room_for(len(self.parts[0].values))
        rate = min(self.rate, other.rate, room / seen)
        if len(parts) > _PARTS or sum(len(own.keys) for own in parts) > 2 * room:
            parts = (_joined(parts, rate),)
        return Reservoir(seen, rate, parts, self.words | other.words)

    def batch(self, conventions: Conventions) -> Batch:
        """As the rows would be read for the finished design."""
        keys, own = _joined(self.parts, self.rate)
        values: dict[Node, Array | Text] = dict(own)
        for node, kind in self.words.items():
            numbers: dict[str, int] = {}
            codes = np.array([numbers.setdefault(word, len(numbers)) for word in spell(own[node])], np.int32)
            order = conventions.orders.get(node.text)
            values[node] = kind(codes, as_arrow(list(numbers)), tuple(order) if order else None)
        for name, (_, clock) in conventions.zones.items():
            if Column(name) in own:
                values[level_time(Column(name))] = local_times(own[Column(name)], clock or "UTC")
        return Batch("the fitted rows", len(keys), values)
