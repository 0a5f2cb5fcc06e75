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

_MAX_ROWS = 2**14
_MAX_BYTES = 2**22
_MAX_DRAWS = 64  # that are kept apart before they are joined and thinned
_SEED_ROWS = 1024  # whose responses seed a batch's draw


def sample_size(n_columns: int, n_partitions: int = 1) -> int:
    """Return the number of rows that each partition keeps.

    That is twice its share, so that one of twice the usual size does not thin the whole sample, and at least a
    sixteenth of the whole.
    """
    whole = rows_within(_MAX_BYTES, 8 * n_columns, _MAX_ROWS)
    return min(whole, max(2 * whole // n_partitions, whole // 16))


class _SampledRows(NamedTuple):
    """Some rows of the sample: the uniform key of each, and their values by column."""

    keys: Floats
    values: dict[Node, Array]


@dataclass(frozen=True)
class Reservoir:
    """A sample in which every row has a uniform key, and is kept if that is below `rate`. Reservoirs add.

    seen: the number of rows that it was drawn from.
    draws: the rows that were drawn. Some may have keys above the rate, until they are next thinned.
    text_types: the class of each column of text, whose values are kept as Python strings.
    """

    seen: int = 0
    rate: float = 1.0
    draws: tuple[_SampledRows, ...] = ()
    text_types: dict[Node, type[Text]] = field(default_factory=dict)

    def with_batch(self, batch: Batch, y: Floats, size: int) -> Reservoir:
        """Return the sample of about `size` rows that has also seen a batch, whose response is y.

        The draw is seeded by the rows, so it is the same on any worker.
        """
        rng = np.random.default_rng(self.seen << 32 | zlib.crc32(y[:_SEED_ROWS].tobytes()))
        rate = min(size / (self.seen + batch.n), self.rate)
        if rate == 1:
            rows = np.arange(batch.n)
        else:
            rows = rng.choice(batch.n, rng.binomial(batch.n, rate), replace=False, shuffle=False)
        values = {node: _take(column, rows) for node, column in batch.values.items()}
        # Given that a row was drawn, its key is uniform below the rate.
        draw = _SampledRows(rate * rng.random(len(rows)), values)
        text_types = {node: type(column) for node, column in batch.values.items() if isinstance(column, Text)}
        return self + Reservoir(batch.n, rate, (draw,), text_types)

    def __add__(self, other: Reservoir) -> Reservoir:
        if not self.seen:
            return other
        if not other.seen:
            return self
        seen = self.seen + other.seen
        size = sample_size(n_columns=len(self.draws[0].values))
        rate = min(self.rate, other.rate, size / seen)
        draws = self.draws + other.draws
        # Thinning holds up the other threads, so it waits until there is much to thin.
        if len(draws) > _MAX_DRAWS or sum(len(draw.keys) for draw in draws) > 2 * size:
            draws = (_thin(draws, rate),)
        return Reservoir(seen, rate, draws, self.text_types | other.text_types)

    def batch(self, conventions: Conventions) -> Batch:
        """Return the sample as its rows would be read for the finished design."""
        sample = _thin(self.draws, self.rate)
        values: dict[Node, Array | Text] = dict(sample.values)
        for node, text_type in self.text_types.items():
            code_of: dict[str, int] = {}
            codes = np.array([code_of.setdefault(word, len(code_of)) for word in spell(sample.values[node])], np.int32)
            order = conventions.orders.get(node.text)
            values[node] = text_type(codes, as_arrow(list(code_of)), tuple(order) if order else None)
        for name, (_, level_zone) in conventions.zones.items():
            column = Column(name)
            if column in sample.values:
                values[level_time(column)] = local_times(sample.values[column], level_zone or "UTC")
        return Batch("the fitted rows", len(sample.keys), values)


def _take(column: Array | Text, rows: Ints) -> Array:
    """Return some rows of a column, with text as Python strings."""
    if not isinstance(column, Text):
        return column[rows]
    # Converting a whole dictionary is quicker than a word at a time, unless it is far longer than the rows.
    if len(column.dictionary) < 16 * len(rows) + 64:
        return column.words()[column.codes[rows]]
    return np.array([column.dictionary[code].as_py() for code in column.codes[rows].tolist()], object)


def _thin(draws: Sequence[_SampledRows], rate: float) -> _SampledRows:
    """Join some draws, and keep the rows whose keys are below the rate."""
    keys = np.concatenate([draw.keys for draw in draws])
    is_kept = keys < rate
    values = {node: np.concatenate([draw.values[node] for draw in draws])[is_kept] for node in draws[0].values}
    return _SampledRows(keys[is_kept], values)
