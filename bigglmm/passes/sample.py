"""A weighted sample of the rows, on which the first iterations of a large fit are cheap."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.design.chunk import Chunk, ResponseColumns, Segment
from bigglmm.design.columns import Packed, constant
from bigglmm.design.scan import Dataset
from bigglmm.passes.layout import Layout
from bigglmm.passes.passes import ChunkedRows

SAMPLE = 2**19  # the fewest rows of a sample
ROWS_AN_EFFECT = 200
_MAX_SHARE = 1 / 4  # of the cells, beyond which a sample saves too little
_RARE = 0.2  # a rate up to which rows are drawn with replacement, as that needs no random number for each
_SEED_ROWS = 4096  # whose totals seed a segment's draws, so that those depend on the data alone


def _draw_rows(rng: np.random.Generator, n_rows: int, rate: float) -> Ints:
    """Return the sorted numbers of the rows that are drawn at this rate."""
    if rate >= 1:
        return np.arange(n_rows)
    if rate > _RARE:
        return np.flatnonzero(rng.random(n_rows) < rate)
    return np.sort(rng.integers(0, n_rows, rng.poisson(rate * n_rows)))


def _draw(chunk: Chunk, zero_rate: float, other_rate: float) -> tuple[Chunk, None]:
    """Return a weighted sample of a chunk, and None for the summary that a transform of the chunks may give.

    The cells with a total of 0 are drawn at `zero_rate` and the others at `other_rate`, so that rare events can all
    stay. Each is weighted by the reciprocal of its rate.
    """
    segments, weights = [], []
    for segment in chunk.segments:
        total = segment.response.total.floats(segment.n)
        rng = np.random.default_rng([segment.n, zlib.crc32(total[:_SEED_ROWS].tobytes())])
        zeros = _draw_rows(rng, segment.n, zero_rate)
        zeros = zeros[total[zeros] == 0]
        others = np.flatnonzero(total) if other_rate >= 1 else _draw_rows(rng, segment.n, other_rate)
        others = others[total[others] != 0]
        if len(zeros) or len(others):
            segments.append(segment.take(np.concatenate([zeros, others])))
            weights.append(np.repeat([1 / min(zero_rate, 1), 1 / min(other_rate, 1)], [len(zeros), len(others)]))
    if not segments:
        return Chunk([]), None
    return Chunk([_weighted_segment(segments, np.concatenate(weights))]), None


def _weighted_segment(segments: list[Segment], weights: Floats) -> Segment:
    """Return some segments as one, in which each cell counts as many times as its weight says."""

    def join_codes(columns: Sequence[Packed]) -> Packed:
        return Packed(np.concatenate([column.codes(s.n) for column, s in zip(columns, segments, strict=True)]))

    def join_floats(columns: Sequence[Packed]) -> Packed:
        return Packed(np.concatenate([column.floats(s.n) for column, s in zip(columns, segments, strict=True)]))

    n = len(weights)
    codes = [join_codes(columns) for columns in zip(*(segment.codes for segment in segments), strict=True)]
    values = [join_floats(columns) for columns in zip(*(segment.values for segment in segments), strict=True)]
    joined = ResponseColumns.join([segment.response for segment in segments], join_floats)
    # Every column but the offset is a sum over a cell's rows, and so is multiplied by the weight.
    sums = replace(
        joined, offset=None, within_ss=joined.within_ss or constant(0.0), count=joined.count or constant(1.0)
    )
    weighted = sums.map(lambda column: Packed(column.floats(n) * weights))
    return Segment(n, codes, values, replace(weighted, offset=joined.offset))


def _extremes(chunk: Chunk, count: int) -> Floats:
    """Return (2, count): the greatest of each of the rows' `count` values, and the greatest of its negative."""
    extremes = np.full((2, count), -np.inf)
    for piece in chunk.pieces(needed=()):
        extremes = np.maximum(extremes, [piece.values.max(axis=1), -piece.values.min(axis=1)])
    return extremes


def _greater(a: Floats, b: Floats) -> Floats:
    return np.maximum(a, b)


def largest_entries(sample: ChunkedRows, layout: Layout, count: int) -> Floats:
    """Return the largest absolute entry of each column of the design in the sample, whose rows have `count` values."""
    highest, negated_lowest = sample.chunks.reduce(_extremes, count, combine=_greater)
    entries = np.ones(layout.size)
    for place in layout.places:
        if 0 <= place.value < count:
            largest = max(highest[place.value] - place.shift, negated_lowest[place.value] + place.shift)
            entries[place.columns[place.columns >= 0]] = largest
    return entries


def draw_sample(dataset: Dataset, rows: ChunkedRows, discrete: bool, size: int, fixed: int) -> ChunkedRows | None:
    """Return a sample with enough rows for each of the `size` entries of `coef`, or else for its `fixed` ones.

    Return None if even that would be a large share of the cells. If the response is `discrete`, the cells with events
    are drawn at a higher rate, so that the sample has about as many events as it needs rows, or all that there are.
    """
    n_cells = dataset.sums.cells
    candidates = (max(SAMPLE, ROWS_AN_EFFECT * n_columns) for n_columns in (size, fixed))
    n_wanted = next((n_rows for n_rows in candidates if n_rows <= _MAX_SHARE * n_cells), None)
    if n_wanted is None:
        return None
    n_events = min(dataset.sums.total, n_cells) if discrete else n_cells
    zero_rate = n_wanted / n_cells
    other_rate = max(zero_rate, n_wanted / max(n_events, 1))
    chunks, _ = rows.chunks.transform(_draw, zero_rate, other_rate, release=False)
    return ChunkedRows(chunks, rows.executor, n_wanted)
