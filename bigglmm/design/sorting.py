"""Putting the rows in the order of a key with very many levels.

A pass then reads and writes that key's tables from end to end, and each chunk has only its own part of them.
In any other order every row would wait for memory, and every chunk would return whole tables.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from bigglmm.arrays import Ints
from bigglmm.design.chunk import FULL, Chunk, Segment, absences
from bigglmm.design.columns import Packed, concatenate, narrow
from bigglmm.design.design import Design
from bigglmm.design.encoding import select
from bigglmm.io.rows.partitions import BATCH
from bigglmm.runtime import Stored

LEAST_CELLS = 2**18
LEVELS_A_COLUMN = 3000  # moving a column costs about what so many levels lose in the passes
_MOST_PARTS = 32  # tasks that exchange rows, each with all the others
_BINS = 2**12
_NEAR = 64  # codes, within which the next row finds its table in the cache


def sort_by_largest_key(chunks: Stored, design: Design, cells: int) -> Stored:
    """The same cells, in the order of the largest key if that will repay the moving."""
    parts = design.parts
    keys = sorted(range(len(parts.keys)), key=lambda key: -design.size(key))[:2]
    key = keys[0] if keys else -1
    if cells < LEAST_CELLS or design.size(key) < LEVELS_A_COLUMN * (len(parts.keys) + len(parts.values) + 2):
        return chunks
    width, count = -(-design.size(key) // _BINS), min(len(chunks), _MOST_PARTS)
    *bins, leaps = chunks.reduce(_survey, key, width)
    if leaps < 0.1 * sum(bins):
        return chunks
    return chunks.exchange(_split, _join, count, keys, width, _parts(bins, count), count, label="Sorting")


def shuffle_by_key(chunks: Stored, key: int, size: int, cells: int, nbytes: int) -> Stored:
    """The same cells, with those of a code in one chunk unless they are very many. It frees the old chunks."""
    width, wanted = -(-size // _BINS), -(-(2 * nbytes + 24 * cells) // FULL)
    first = min(max(wanted, len(chunks)), _MOST_PARTS)
    second, meet = -(-wanted // first), len(chunks) <= first
    part_of = _parts(list(chunks.reduce(_survey, key, width)[:-1]), first * second)
    chunks = chunks.exchange(_split, _join, first, [key], width, part_of // second, first, label="Sorting")
    if meet and second == 1:
        return chunks
    return chunks.exchange(_split, _join, second, [key], width, part_of % second, second, rounds=first, label="Sorting")


def _parts(bins: list[int], count: int) -> Ints:
    """For each bin, which of so many equal runs it lies in."""
    return narrow(((np.cumsum(bins) - bins) * count // sum(bins)).clip(max=count - 1), count)


def _survey(chunk: Chunk, key: int, width: int) -> Ints:
    """Of a sample of the rows: how many each bin of codes has, and last how many are far from the next row."""
    counts = np.zeros(_BINS + 1, np.int64)
    for segment in chunk.segments:
        codes = segment.codes[key].codes(segment.n)
        counts[:-1] += np.bincount(codes[::13] // width, minlength=_BINS)
        counts[-1] += np.count_nonzero(np.abs(codes[1::13] - codes[:-1:13]) > _NEAR)
    return counts


def _split(chunk: Chunk, keys: list[int], width: int, part_of: Ints, count: int) -> Iterator[tuple[Chunk, None]]:
    parts: list[list[Segment]] = [[] for _ in range(count)]
    for segment in chunk.segments:
        own = part_of.take(segment.codes[keys[0]].codes(segment.n) // width)
        order = np.argsort(own, kind="stable")
        for part, rows in zip(parts, np.split(order, np.searchsorted(own[order], range(1, count))), strict=True):
            part += [_plain(select(segment, rows))] if len(rows) else []
    return ((Chunk(segments), None) for segments in parts)


def _plain(segment: Segment) -> Segment:
    """Without dictionaries that are longer than their rows, as each part would carry them whole."""

    def plain(column: Packed) -> Packed:
        return Packed(column.table.take(column.data)) if _is_long(column) else column  # type: ignore[union-attr, arg-type]

    rest = [column and plain(column) for column in segment.rest]
    return Segment(segment.n, list(map(plain, segment.codes)), list(map(plain, segment.values)), rest)


def _is_long(column: Packed) -> bool:
    return column.data is not None and column.table is not None and len(column.table) > len(column.data)


def _join(parts: Iterable[Chunk], keys: list[int], *_: object) -> Iterator[tuple[Chunk, None]]:
    waiting, size = list[Segment](), 0
    for segment in (segment for part in parts for segment in part.segments):
        if size > 1.5 * FULL:
            yield _sorted(waiting, keys), None
            waiting, size = [], 0
        waiting.append(segment)
        size += 2 * segment.nbytes + 24 * segment.n  # the rows, their copy and their order
    yield _sorted(waiting, keys), None


def _sorted(segments: list[Segment], keys: list[int]) -> Chunk:
    if not segments:
        return Chunk([])
    whole = sort_segments(segments, keys)
    step = -(-whole.n // -(-whole.n // BATCH))
    return Chunk([select(whole, slice(first, first + step)) for first in range(0, whole.n, step)])


def sort_segments(segments: list[Segment], keys: list[int]) -> Segment:
    order, *others = (np.concatenate([s.codes[k].codes(s.n) for s in segments], dtype=np.int64) for k in keys)
    order -= order.min()
    bits = len(order).bit_length()
    for other in others:  # so that the cells of the two keys' table come in turn
        if int(order.max()).bit_length() + (more := int(other.max()).bit_length()) + bits < 64:
            order <<= more
            order |= other
    order <<= bits
    order |= np.arange(len(order))
    order.sort()  # several times as fast as a stable argsort
    order &= 2**bits - 1
    sizes = [segment.n for segment in segments]

    def joined(columns: Iterable[Packed]) -> Packed:
        return concatenate(list(zip(columns, sizes, strict=True)), order)

    codes = list(map(joined, zip(*(segment.codes for segment in segments), strict=True)))
    values = list(map(joined, zip(*(segment.values for segment in segments), strict=True)))
    rest = [
        joined(column or Packed(None, np.full(1, absent)) for column in columns) if any(columns) else None
        for columns, absent in zip(zip(*(s.rest for s in segments), strict=True), absences(), strict=False)
    ]
    return Segment(len(order), codes, values, rest)
