"""The rows arranged so that a task has whole groups, and can integrate them without a word to any other."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Ints
from bigglmm.design.chunk import Chunk, Segment, piece_rows
from bigglmm.design.sorting import shuffle_by_key, sort_segments
from bigglmm.linalg.indexing import distinct
from bigglmm.runtime import Stored
from bigglmm.system.problem import Problem

_SHARES = 8  # a whole group takes at most one of so many shares of a piece
_GOLDEN = (5**0.5 - 1) / 2
_FEW = 256  # groups in several chunks, up to which they are not worth bringing together


class Groups(NamedTuple):
    """whole: segments that are each one piece of whole groups, in order.

    parted: the cells, in order within each segment, of the other groups, whose codes are `codes`.
    """

    whole: Stored
    parted: Stored
    codes: Ints

    def release(self) -> None:
        self.whole.release()
        self.parted.release()


class _Census(NamedTuple):
    """The groups that were seen; those in several chunks; and those too large for a piece."""

    seen: Ints
    shared: Ints
    large: Ints

    def __add__(self, other: _Census) -> _Census:  # type: ignore[override]
        both = np.sort(np.concatenate([self.seen, other.seen]), kind="stable")
        again = np.append(False, both[1:] == both[:-1])[: len(both)]
        shared = distinct(np.concatenate([self.shared, other.shared, both[again]]))
        return _Census(both[~again], shared, np.union1d(self.large, other.large))


def _census(chunk: Chunk, key: int, most: int) -> _Census:
    codes = np.concatenate([np.zeros(0, np.int32), *(s.codes[key].codes(s.n) for s in chunk.segments)])
    counts = np.bincount(codes - (low := codes.min() if len(codes) else 0))
    return _Census(np.flatnonzero(counts) + low, np.zeros(0, np.int64), np.flatnonzero(counts > most) + low)


def run_starts(codes: Ints) -> Ints:
    """Where each run of equal codes starts, and where the last ends."""
    return np.concatenate([[0], np.flatnonzero(codes[1:] != codes[:-1]) + 1, [len(codes)]])


def cuts(starts: Ints, size: int) -> Ints:
    """Which of the runs' starts to cut at, so that a part exceeds `size` by less than one run."""
    return np.unique(np.append(np.searchsorted(starts, np.arange(0, starts[-1], size)), len(starts) - 1))


def _keep(chunk: Chunk, key: int, parted: Ints, wanted: bool, most: int) -> tuple[Chunk, None]:
    masks = ((s, np.isin(s.codes[key].codes(s.n), parted) == wanted) for s in chunk.segments)
    segments = [s if keep.all() else s.take(keep) for s, keep in masks if keep.any()]
    if not segments:
        return Chunk([]), None
    whole: Segment = sort_segments(segments, [key])
    starts = run_starts(whole.codes[key].codes(whole.n))
    return Chunk([whole.take(slice(a, b)) for a, b in pairwise(starts[cuts(starts, (_SHARES - 1) * most)])]), None


def _same(chunk: Chunk) -> tuple[Chunk, None]:
    return chunk, None


def _every(chunk: Chunk, key: int, stride: int) -> tuple[Chunk, None]:
    """Keep the rows of one group in `stride`, by a multiplicative hash, so that no order of the ids shows through."""
    segments = []
    for segment in chunk.segments:
        keep = (segment.codes[key].codes(segment.n) * _GOLDEN) % 1 < 1 / stride
        if keep.any():
            segments.append(segment.take(keep))
    return Chunk(segments), None


def arrange(problem: Problem, stride: int = 1) -> Groups:
    """Arrange a copy of the rows; with a `stride`, only those of one group in so many."""
    design, sums, chunks = problem.model.design, problem.dataset.sums, problem.rows.chunks
    key, most = design.parts.random[0].key, piece_rows(len(design.parts.values)) // _SHARES
    is_copy = stride > 1
    if is_copy:
        chunks = chunks.transform(_every, key, stride, release=False)[0]
    census = chunks.reduce(_census, key, most)
    if len(census.shared) > _FEW:
        chunks = chunks.transform(_same, release=is_copy)[0]
        chunks, is_copy = (
            shuffle_by_key(chunks, key, design.size(key), sums.cells // stride, sums.nbytes // stride),
            True,
        )
        census = chunks.reduce(_census, key, most)
    codes = np.union1d(census.shared, census.large)
    parted = chunks.transform(_keep, key, codes, True, most, release=False)[0]
    return Groups(chunks.transform(_keep, key, codes, False, most, release=is_copy)[0], parted, codes)
