"""The rows arranged so that a task has whole groups, and can integrate them without any other."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Ints
from bigglmm.design.chunk import Chunk, Segment, piece_rows
from bigglmm.design.sorting import shuffle_by_key, sort_segments
from bigglmm.linalg.indexing import distinct
from bigglmm.runtime import Stored
from bigglmm.system.problem import Problem

_GROUPS_A_PIECE = 8  # a whole group takes at most one of so many shares of a piece
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # whose multiples fall most evenly
_FEW_SHARED = 256  # groups in several chunks, up to which they are not worth bringing together


class ArrangedGroups(NamedTuple):
    """A copy of the rows, in the order of their groups."""

    whole: Stored
    """Segments that are each one piece of whole groups."""
    parted: Stored
    """The cells of the other groups, in order within each segment."""
    codes: Ints
    """The codes of the other groups."""

    def release(self) -> None:
        self.whole.release()
        self.parted.release()


@dataclass(frozen=True, eq=False)
class _Census:
    """The codes of the groups that were seen, of those in several chunks, and of those too large for a piece."""

    seen: Ints
    shared: Ints
    large: Ints

    def __add__(self, other: _Census) -> _Census:
        both = np.sort(np.concatenate([self.seen, other.seen]), kind="stable")
        is_repeat = np.append(False, both[1:] == both[:-1])[: len(both)]
        shared = distinct(np.concatenate([self.shared, other.shared, both[is_repeat]]))
        return _Census(both[~is_repeat], shared, np.union1d(self.large, other.large))


def _codes_of(segment: Segment, key: int) -> Ints:
    return segment.codes[key].codes(segment.n)


def _census(chunk: Chunk, key: int, max_cells: int) -> _Census:
    """Return which groups a chunk has, and which of them have more than `max_cells` cells in it."""
    codes = np.concatenate([np.zeros(0, np.int32), *(_codes_of(segment, key) for segment in chunk.segments)])
    lowest = codes.min() if len(codes) else 0
    counts = np.bincount(codes - lowest)
    return _Census(np.flatnonzero(counts) + lowest, np.zeros(0, np.int64), np.flatnonzero(counts > max_cells) + lowest)


def run_starts(codes: Ints) -> Ints:
    """Return where each run of equal codes starts, and where the last ends."""
    return np.concatenate([[0], np.flatnonzero(codes[1:] != codes[:-1]) + 1, [len(codes)]])


def cuts(starts: Ints, size: int) -> Ints:
    """Return which of the runs' starts to cut at, so that a part exceeds `size` by less than one run.

    `starts` ends with the end of the last run. The result has positions in `starts`, with the first and the last.
    """
    return np.unique(np.append(np.searchsorted(starts, np.arange(0, starts[-1], size)), len(starts) - 1))


def _sorted_groups(chunk: Chunk, key: int, codes: Ints, max_cells: int, *, invert: bool) -> tuple[Chunk, None]:
    """Keep the groups with these codes, or with `invert` the others, in order and cut between groups into pieces."""
    segments = []
    for segment in chunk.segments:
        keep = np.isin(_codes_of(segment, key), codes, invert=invert)
        if keep.any():
            segments.append(segment if keep.all() else segment.take(keep))
    if not segments:
        return Chunk([]), None
    in_order = sort_segments(segments, [key])
    starts = run_starts(_codes_of(in_order, key))
    ends = starts[cuts(starts, (_GROUPS_A_PIECE - 1) * max_cells)]
    return Chunk([in_order.take(slice(a, b)) for a, b in pairwise(ends)]), None


def _unchanged(chunk: Chunk) -> tuple[Chunk, None]:
    return chunk, None


def _sampled_groups(chunk: Chunk, key: int, stride: int) -> tuple[Chunk, None]:
    """Keep the rows of one group in `stride`, by a multiplicative hash, so that no order of the ids shows through."""
    segments = []
    for segment in chunk.segments:
        keep = (_codes_of(segment, key) * _GOLDEN_RATIO) % 1 < 1 / stride
        if keep.any():
            segments.append(segment.take(keep))
    return Chunk(segments), None


def arrange(problem: Problem, stride: int = 1) -> ArrangedGroups:
    """Arrange a copy of the rows; with a `stride`, only those of one group in so many."""
    design, sums, chunks = problem.model.design, problem.dataset.sums, problem.rows.chunks
    key = design.parts.random[0].key
    max_cells = piece_rows(len(design.parts.values)) // _GROUPS_A_PIECE
    is_copy = stride > 1  # only a copy may be released as it is read
    if is_copy:
        chunks, _ = chunks.transform(_sampled_groups, key, stride, release=False)
    census = chunks.reduce(_census, key, max_cells)
    if len(census.shared) > _FEW_SHARED:
        chunks, _ = chunks.transform(_unchanged, release=is_copy)
        chunks = shuffle_by_key(chunks, key, design.size(key), sums.cells // stride, sums.nbytes // stride)
        is_copy = True
        census = chunks.reduce(_census, key, max_cells)
    # Groups that are still in several chunks, or are too large for a piece, are integrated in parts.
    codes = np.union1d(census.shared, census.large)
    parted, _ = chunks.transform(partial(_sorted_groups, invert=False), key, codes, max_cells, release=False)
    whole, _ = chunks.transform(partial(_sorted_groups, invert=True), key, codes, max_cells, release=is_copy)
    return ArrangedGroups(whole, parted, codes)
