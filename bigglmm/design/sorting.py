"""Putting the rows in the order of a key with very many levels.

A pass then reads and writes that key's tables from end to end, and each chunk has only its own part of them.
In any other order every row would wait for memory, and every chunk would return whole tables.

The codes are counted in bins of equal width. Runs of bins with about equally many cells are the parts of a shuffle,
and each part is then sorted by itself.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bigglmm.arrays import Ints
from bigglmm.design.chunk import CHUNK_BYTES, Chunk, ResponseColumns, Segment, even_step
from bigglmm.design.columns import Packed, concatenate, narrow
from bigglmm.design.design import Design
from bigglmm.io.rows.partitions import BATCH
from bigglmm.runtime import Stored

MIN_CELLS = 2**18  # fewer stay in the cache, whatever their order
LEVELS_A_COLUMN = 3000  # moving a column costs about what so many levels lose in the passes
_MAX_PARTS = 32  # tasks that exchange rows, each with all the others
_N_BINS = 2**12
_SAMPLE_STEP = 13  # one row in so many is counted; a prime, so that it keeps in step with few periods
_NEAR = 64  # codes, within which the next row finds its table in the cache
_SORTED_ENOUGH = 0.1  # the share of jumps between rows below which they are left in their order
_SORTING_BYTES_A_CELL = 24  # for its sort key and its place in the order


@dataclass(frozen=True)
class _CodeHistogram:
    """The counts of sampled cells in each bin of codes, and of those that are far in code from the next cell."""

    bins: Ints
    n_jumps: int

    def __add__(self, other: _CodeHistogram) -> _CodeHistogram:
        return _CodeHistogram(self.bins + other.bins, self.n_jumps + other.n_jumps)

    def parts(self, n_parts: int) -> Ints:
        """Return the part of each bin, when the cells are cut into so many runs of about equal length."""
        cells_before = np.cumsum(self.bins) - self.bins
        parts = cells_before * n_parts // self.bins.sum()
        return narrow(parts.clip(max=n_parts - 1), n_parts)


@dataclass(frozen=True)
class _ShufflePlan:
    """Where a shuffle sends each cell. It goes by the first of `keys`, and ties are then sorted by the others."""

    keys: list[int]
    bin_width: int
    part_of_bin: Ints
    n_parts: int


def sort_by_largest_key(chunks: Stored, design: Design, n_cells: int) -> Stored:
    """Return the same cells, in the order of the key with most codes if that will repay the moving."""
    parts = design.parts
    if not parts.keys or n_cells < MIN_CELLS:
        return chunks
    # The key with most codes gives the order, and the next largest breaks its ties.
    keys = sorted(range(len(parts.keys)), key=design.size, reverse=True)[:2]
    n_codes = design.size(keys[0])
    n_columns = len(parts.keys) + len(parts.values) + 2  # with the total and the weight
    if n_codes < LEVELS_A_COLUMN * n_columns:
        return chunks

    bin_width = math.ceil(n_codes / _N_BINS)
    histogram = chunks.reduce(_histogram, keys[0], bin_width)
    if histogram.n_jumps < _SORTED_ENOUGH * histogram.bins.sum():
        return chunks
    n_parts = min(len(chunks), _MAX_PARTS)
    return _shuffle(chunks, _ShufflePlan(keys, bin_width, histogram.parts(n_parts), n_parts))


def shuffle_by_key(chunks: Stored, key: int, n_codes: int, n_cells: int, nbytes: int) -> Stored:
    """Return the same cells, with those of a code in one chunk unless they are very many. The old chunks are freed.

    If more parts are needed than may exchange rows at once, each of the first parts is shuffled again.
    """
    bin_width = math.ceil(n_codes / _N_BINS)
    # A first shuffle makes n_outer parts, and a second cuts each of those into n_inner, so that each fits a chunk.
    n_needed = math.ceil(_bytes_to_sort(nbytes, n_cells) / CHUNK_BYTES)
    n_outer = min(max(n_needed, len(chunks)), _MAX_PARTS)
    n_inner = math.ceil(n_needed / n_outer)
    one_shuffle_suffices = len(chunks) <= n_outer and n_inner == 1

    part_of_bin = chunks.reduce(_histogram, key, bin_width).parts(n_outer * n_inner)
    chunks = _shuffle(chunks, _ShufflePlan([key], bin_width, part_of_bin // n_inner, n_outer))
    if one_shuffle_suffices:
        return chunks
    inner = _ShufflePlan([key], bin_width, part_of_bin % n_inner, n_inner)
    return chunks.exchange(_split, _join, n_inner, inner, rounds=n_outer, label="Sorting")


def _shuffle(chunks: Stored, plan: _ShufflePlan) -> Stored:
    return chunks.exchange(_split, _join, plan.n_parts, plan, label="Sorting")


def _bytes_to_sort(nbytes: int, n_cells: int) -> int:
    """Return the memory that sorting takes, for the cells, their copy and their order."""
    return 2 * nbytes + _SORTING_BYTES_A_CELL * n_cells


def _histogram(chunk: Chunk, key: int, bin_width: int) -> _CodeHistogram:
    """Count a sample of a chunk's cells by the bin of their code, and those whose next cell's code is far off."""
    bins = np.zeros(_N_BINS, np.int64)
    n_jumps = 0
    for segment in chunk.segments:
        codes = segment.codes[key].codes(segment.n)
        bins += np.bincount(codes[::_SAMPLE_STEP] // bin_width, minlength=_N_BINS)
        steps = codes[1::_SAMPLE_STEP] - codes[:-1:_SAMPLE_STEP]
        n_jumps += int(np.count_nonzero(np.abs(steps) > _NEAR))
    return _CodeHistogram(bins, n_jumps)


def _split(chunk: Chunk, plan: _ShufflePlan) -> Iterator[tuple[Chunk, None]]:
    """Return a chunk's cells for each part in turn."""
    parts: list[list[Segment]] = [[] for _ in range(plan.n_parts)]
    for segment in chunk.segments:
        part_of_cell = plan.part_of_bin.take(segment.codes[plan.keys[0]].codes(segment.n) // plan.bin_width)
        order = np.argsort(part_of_cell, kind="stable")
        starts = np.searchsorted(part_of_cell[order], range(1, plan.n_parts))
        for part, rows in zip(parts, np.split(order, starts), strict=True):
            if len(rows):
                # Each part would otherwise carry the whole of every table.
                part.append(segment.take(rows).map(Packed.without_long_table, len(rows)))
    return ((Chunk(segments), None) for segments in parts)


def _join(parts: Iterable[Chunk], plan: _ShufflePlan) -> Iterator[tuple[Chunk, None]]:
    """Yield the cells that one part has received as a sorted chunk, or as several if they are far too many for one."""
    waiting: list[Segment] = []
    waiting_bytes = 0
    for part in parts:
        for segment in part.segments:
            if waiting_bytes > 1.5 * CHUNK_BYTES:  # parts are only about equal, so some excess is allowed
                yield _sorted_chunk(waiting, plan.keys), None
                waiting = []
                waiting_bytes = 0
            waiting.append(segment)
            waiting_bytes += _bytes_to_sort(segment.nbytes, segment.n)
    yield _sorted_chunk(waiting, plan.keys), None


def _sorted_chunk(segments: list[Segment], keys: list[int]) -> Chunk:
    if not segments:
        return Chunk([])
    whole = sort_segments(segments, keys)
    return Chunk(whole.split(even_step(whole.n, BATCH)))


def sort_segments(segments: list[Segment], keys: list[int]) -> Segment:
    """Return the cells of some segments as one, in the order of the first key, with ties in that of the others."""
    order = _sorting_order(segments, keys)
    lengths = [segment.n for segment in segments]

    def join_columns(columns: Sequence[Packed]) -> Packed:
        return concatenate(columns, lengths, order)

    codes = [join_columns(columns) for columns in zip(*(segment.codes for segment in segments), strict=True)]
    values = [join_columns(columns) for columns in zip(*(segment.values for segment in segments), strict=True)]
    response = ResponseColumns.join([segment.response for segment in segments], join_columns)
    return Segment(len(order), codes, values, response)


def _sorting_order(segments: list[Segment], keys: list[int]) -> Ints:
    """Return the stable order of the cells by their keys.

    Each cell's codes and position are packed into one integer, which sorts several times as fast as a stable argsort.
    A further key only makes the cells of two keys' table come in turn, so it is left out if its bits do not fit.
    """

    def codes_of(key: int) -> Ints:
        return np.concatenate([segment.codes[key].codes(segment.n) for segment in segments], dtype=np.int64)

    packed = codes_of(keys[0])
    packed -= packed.min()
    position_bits = len(packed).bit_length()
    for key in keys[1:]:
        codes = codes_of(key)
        code_bits = int(codes.max()).bit_length()
        if int(packed.max()).bit_length() + code_bits + position_bits < 64:
            packed <<= code_bits
            packed |= codes
    packed <<= position_bits
    packed |= np.arange(len(packed))
    packed.sort()
    packed &= 2**position_bits - 1
    return packed
