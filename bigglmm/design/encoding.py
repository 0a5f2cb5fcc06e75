"""The tasks on chunks as they were read, and their encoding: from labels and covariates to keys and values."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.design.chunk import CHUNK_BYTES, Chunk, Segment
from bigglmm.design.columns import Packed, incompressible, narrow, pack_all, plain_codes, total_bytes
from bigglmm.design.design import Design
from bigglmm.design.parts import Key, Value
from bigglmm.design.reading import RawChunk
from bigglmm.formula.evaluate import States, evaluate_number
from bigglmm.formula.nodes import Apply, Node, stateless_parts
from bigglmm.io.rows.partitions import batch_rows
from bigglmm.io.rows.values import local_times
from bigglmm.kernels.sums import add_by
from bigglmm.linalg.indexing import distinct
from bigglmm.runtime.executor import Combine, R

_MANY_VALUES = 12  # computed ones, beyond which segments are shortened first: a spline makes many numbers of one
_LONG_SEGMENT = 2**14  # cells, from which the values' moments are taken on a sample
_SAMPLE_STEP = 13  # a prime, so that it keeps in step with few periods


@dataclass(frozen=True)
class ValueMoments:
    """The mean of each value over n cells, and its sum of squares about that mean.

    They serve only to centre and scale the columns, so in long segments they come from a sample.
    """

    n: int
    means: Floats
    squares: Floats

    @classmethod
    def of(cls, segment: Segment) -> ValueMoments:
        """Return the moments of a segment's values, in which each cell counts once, whatever its rows."""
        step = 1 if segment.n < _LONG_SEGMENT else _SAMPLE_STEP
        rows = slice(None, None, step)
        n_sampled = len(range(segment.n)[rows])
        sample = np.array([column.take(rows).floats(n_sampled) for column in segment.values]).reshape(-1, n_sampled)
        return cls(segment.n, sample.mean(axis=1), sample.var(axis=1) * segment.n)

    def __add__(self, other: ValueMoments) -> ValueMoments:
        """Pool two sets of cells, without the cancellation that raw sums of squares would suffer."""
        n = self.n + other.n
        share = other.n / max(n, 1)
        gap = other.means - self.means
        return ValueMoments(n, self.means + share * gap, self.squares + other.squares + self.n * share * gap * gap)


@dataclass(frozen=True)
class ChunkSums:
    """What some encoded cells add up to.

    cells, nbytes: their number and their size.
    total, weight: the sums of those two columns of the response.
    levels: for each key of `Parts.saturated`, the total and the weight of each code, as (2, codes).
    """

    cells: int
    nbytes: int
    total: float
    weight: float
    moments: ValueMoments
    levels: dict[int, Floats]

    def __add__(self, other: ChunkSums) -> ChunkSums:
        return ChunkSums(
            cells=self.cells + other.cells,
            nbytes=self.nbytes + other.nbytes,
            total=self.total + other.total,
            weight=self.weight + other.weight,
            moments=self.moments + other.moments,
            levels={key: sums + other.levels[key] for key, sums in self.levels.items()},
        )


@dataclass(frozen=True)
class _LabelCodes:
    """The design's codes of each label in a segment of n cells, which are unpacked when they are asked for."""

    columns: list[Packed]
    n: int

    def __getitem__(self, label: int) -> Ints:
        return self.columns[label].codes(self.n)


def _with_design_codes(raw: RawChunk, design: Design) -> list[tuple[Segment, _LabelCodes]]:
    """Return each segment, with its labels as codes into the design's levels."""
    new_codes = [find(levels) for find, levels in zip(design.finders, raw.levels, strict=False)]
    pairs = []
    for segment in raw.chunk.segments:
        columns = [column.recode(new) for column, new in zip(segment.codes, new_codes, strict=True)]
        pairs.append((segment, _LabelCodes(columns, segment.n)))
    return pairs


def reduce_expressions(
    raw: RawChunk,
    nodes: tuple[Node, ...],
    covariates: tuple[Node, ...],
    states: States,
    f: Callable[[Floats, Floats], R],
    combine: Combine[R],
) -> R | None:
    """Combine f(x, count) over the segments, or return None if there are none.

    x holds the values of one expression as (cells,), or of several as (expressions, cells). count holds the rows
    behind each cell.
    """
    if not raw.chunk.segments:
        return None
    needed = {part for node in nodes for part in stateless_parts(node)}

    def values_in(segment: Segment) -> Floats:
        columns = zip(covariates, segment.values, strict=True)
        known = {covariate: column.floats(segment.n) for covariate, column in columns if covariate in needed}
        values = [evaluate_number(node, known, states) for node in nodes]
        return values[0] if len(values) == 1 else np.array(values)

    return functools.reduce(combine, (f(values_in(segment), segment.counts()) for segment in raw.chunk.segments))


def level_rows(raw: RawChunk, design: Design, label: int) -> Floats:
    """Return the number of rows at each level of a label."""
    rows = np.zeros(len(design.levels[label]))
    for segment, codes in _with_design_codes(raw, design):
        add_by(codes[label], segment.counts(), rows)
    return rows


def combinations(raw: RawChunk, design: Design, key: Key) -> Array:
    """Return the combinations of a key's labels that occur, in order, as `Design.combine` numbers them."""
    by_segment = (design.combine(key, codes) for _, codes in _with_design_codes(raw, design))
    return distinct(np.concatenate([np.empty(0, np.int64), *by_segment]))


def in_zone(raw: RawChunk, label: int, zone: str) -> tuple[RawChunk, None]:
    """Return the chunk with the levels of one label, which are instants, as the clock times of a zone."""
    levels = [local_times(values, zone) if j == label else values for j, values in enumerate(raw.levels)]
    return RawChunk(raw.chunk, levels), None


class _SharedColumn(NamedTuple):
    """A value that is a covariate, by its number, less a constant. It needs no column apart from the covariate's."""

    covariate: int
    centre: float

    def in_segment(self, segment: Segment) -> Packed:
        column = segment.values[self.covariate]
        return column.minus(self.centre) if self.centre else column


def _shared_columns(design: Design) -> dict[Value, _SharedColumn]:
    """Return the stored values that can share the column of a covariate."""
    covariates = design.variables.covariates
    shared = {}
    for value in design.parts.stored:
        if len(value) > 1:
            continue
        ((node, _),) = value
        centre = 0.0
        # A smooth's margin is its covariate less a centre, unless some values were wrapped into a period.
        if isinstance(node, Apply) and node.function == "margin" and not design.states[node].learned["wraps"]:
            centre = design.states[node].learned["centre"]
            node = node.arguments[0]
        if node in covariates:
            shared[value] = _SharedColumn(covariates.index(node), centre)
    return shared


def _with_short_segments(raw: RawChunk, max_cells: int) -> RawChunk:
    """Return the chunk with its segments cut to at most `max_cells` cells."""
    segments = []
    for segment in raw.chunk.segments:
        segments += [segment] if segment.n <= max_cells else segment.split(max_cells)
    return RawChunk(Chunk(segments), raw.levels)


def _key_columns(design: Design, codes: _LabelCodes, known: dict[Node, Floats]) -> list[Packed]:
    """Return the packed codes of each of the design's keys in one segment."""
    columns = []
    for number, key in enumerate(design.parts.keys):
        n_codes = design.size(number)
        if len(key.labels) == 1 and not key.margins:
            columns.append(plain_codes(codes.columns[key.labels[0]], n_codes))
        else:
            columns.append(Packed(narrow(design.key_codes(key, codes, known), n_codes)))
    return columns


def encode(raw: RawChunk, design: Design) -> Iterator[tuple[Chunk, ChunkSums]]:
    """Yield the cells with the design's keys and values, as one chunk, or as several if the values take much memory."""
    parts = design.parts
    shared = _shared_columns(design)
    computed = [value for value in parts.stored if value not in shared]
    if len(computed) > _MANY_VALUES:
        raw = _with_short_segments(raw, batch_rows(8 * len(computed)))

    segments: list[Segment] = []
    added_bytes = 0
    skipped: set[int] = set()
    for segment, codes in _with_design_codes(raw, design):
        if added_bytes > CHUNK_BYTES:
            yield _with_sums(Chunk(segments), design)
            segments = []
            added_bytes = 0
        # Unpack the covariates, if any value or any smooth's interval is computed from them.
        known = {}
        if computed or parts.smooths:
            covariates = zip(design.variables.covariates, segment.values, strict=True)
            known = {node: column.floats(segment.n) for node, column in covariates}
        keys = _key_columns(design, codes, known)

        # Compute and pack the values. One that did not compress in the last segment is not tried again.
        packed = pack_all([design.value(value, known, codes) for value in computed], skipped)
        skipped = incompressible(packed)
        added_bytes += total_bytes(packed)
        columns = dict(zip(computed, packed, strict=True))
        columns |= {value: column.in_segment(segment) for value, column in shared.items()}
        segments.append(Segment(segment.n, keys, [columns[value] for value in parts.stored], segment.response))
    yield _with_sums(Chunk(segments), design)


def _with_sums(chunk: Chunk, design: Design) -> tuple[Chunk, ChunkSums]:
    return chunk, sums_of(chunk, design)


def sums_of(chunk: Chunk, design: Design) -> ChunkSums:
    """Return what an encoded chunk adds up to."""
    n_values = len(design.parts.stored)
    moments = ValueMoments(0, np.zeros(n_values), np.zeros(n_values))
    levels = {key: np.zeros((2, design.size(key))) for key in design.parts.saturated}
    total = 0.0
    weight = 0.0
    for segment in chunk.segments:
        totals = segment.response.total.floats(segment.n)
        weights = segment.response.weight.floats(segment.n)
        total += float(totals.sum())
        weight += float(weights.sum())
        for key, (level_totals, level_weights) in levels.items():
            codes = segment.codes[key].codes(segment.n)
            add_by(codes, totals, level_totals)
            add_by(codes, weights, level_weights)
        moments += ValueMoments.of(segment)
    return ChunkSums(chunk.n, chunk.nbytes, total, weight, moments, levels)
