"""A weighted sample of the rows, on which the first iterations of a large fit are cheap."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.design.chunk import Chunk, ResponseColumns, Segment
from bigglmm.design.columns import Packed, constant
from bigglmm.design.scan import Dataset
from bigglmm.passes.layout import Layout
from bigglmm.passes.passes import ChunkedRows

SAMPLE = 2**19
ROWS_AN_EFFECT = 200


def _draw(chunk: Chunk, zeros: float, others: float) -> tuple[Chunk, None]:
    """Keeps rows with a total of 0, and the others, at these rates: rare events all stay."""
    parts = []
    for segment in chunk.segments:
        total = segment.response.total.floats(segment.n)
        rng = np.random.default_rng([segment.n, zlib.crc32(total[:4096].tobytes())])
        picks = []
        for rate, wanted in ((zeros, True), (others, False)):
            rows = np.flatnonzero(rng.random(segment.n) < rate) if 0.2 < rate < 1 else None
            if rate >= 1:
                rows = np.flatnonzero((total == 0) == wanted)
            elif rows is None:
                rows = np.sort(rng.integers(0, segment.n, rng.poisson(rate * segment.n)))
            picks.append(rows[(total[rows] == 0) == wanted])
        weights = np.repeat([1 / min(zeros, 1), 1 / min(others, 1)], [len(rows) for rows in picks])
        if len(weights):
            parts.append((segment.take(np.concatenate(picks)), weights))
    if not parts:
        return Chunk([]), None
    weights = np.concatenate([weights for _, weights in parts])
    return Chunk([_weighted_segment([segment for segment, _ in parts], weights)]), None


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
    sums = replace(
        joined, offset=None, within_ss=joined.within_ss or constant(0.0), count=joined.count or constant(1.0)
    )
    weighted = sums.map(lambda column: Packed(column.floats(n) * weights))
    return Segment(n, codes, values, replace(weighted, offset=joined.offset))


def _extremes(chunk: Chunk, count: int) -> Floats:
    """Return the greatest of each of `count` values, and below those the greatest of their negatives."""
    found = np.full((2, count), -np.inf)
    for piece in chunk.pieces(needed=()):
        found = np.maximum(found, [piece.values.max(axis=1), -piece.values.min(axis=1)])
    return found


def _greater(a: Floats, b: Floats) -> Floats:
    return np.maximum(a, b)


def largest_entries(sample: ChunkedRows, layout: Layout, count: int) -> Floats:
    """Return the largest absolute entry of each column of the design in the sample, whose rows have `count` values."""
    highest, negated_lowest = sample.chunks.reduce(_extremes, count, combine=_greater)
    entries = np.ones(layout.size)
    for place in layout.places:
        if 0 <= place.value < count:
            reach = max(highest[place.value] - place.shift, negated_lowest[place.value] + place.shift)
            entries[place.columns[place.columns >= 0]] = reach
    return entries


def draw_sample(dataset: Dataset, rows: ChunkedRows, discrete: bool, size: int, fixed: int) -> ChunkedRows | None:
    """Enough rows for each of the model's `size` effects, or else of its fixed ones; None if that is a large share."""
    cells = dataset.sums.cells
    wanted = next((n for own in (size, fixed) if 4 * (n := max(SAMPLE, ROWS_AN_EFFECT * own)) <= cells), None)
    if wanted is None:
        return None
    events = min(dataset.sums.total, cells) if discrete else cells
    rates = wanted / cells, max(wanted / cells, wanted / max(events, 1))
    return ChunkedRows(rows.chunks.transform(_draw, *rates, release=False)[0], rows.executor, wanted)
