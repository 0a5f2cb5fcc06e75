"""Merging the cells that different partitions share."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from bigglmm.arrays import Ints
from bigglmm.design.cells import N_CELL_SUMS, CellTable, ResponseSums
from bigglmm.design.chunk import Chunk, Piece, ResponseColumns, Segment
from bigglmm.design.columns import Packed, narrow, pack
from bigglmm.families.base import Family
from bigglmm.io.rows.partitions import BATCH

_MAX_TABLE_NUMBERS = 2**24  # the words and sums of the merged cells
_MAX_FIRST_CAPACITY = 2**20  # the cells that the table is allocated for at first
_MAX_WAITING_CELLS = 2**22
_MAX_WAITING_BYTES = 2**26


@dataclass(frozen=True)
class CellMerger:
    """Segments on their way to being merged, which add in a reduction. They are None once they prove too many."""

    segments: list[Segment] | None
    family: Family

    @classmethod
    def of(cls, chunk: Chunk, family: Family) -> CellMerger:
        return cls(chunk.segments, family)

    @property
    def nbytes(self) -> int:
        return Chunk(self.segments or []).nbytes

    def __add__(self, other: CellMerger) -> CellMerger:
        """Put the segments together, and merge them if too many are waiting."""
        if self.segments is None or other.segments is None:
            return CellMerger(None, self.family)
        waiting = Chunk(self.segments + other.segments)
        both = CellMerger(waiting.segments, self.family)
        if waiting.n > _MAX_WAITING_CELLS or waiting.nbytes > _MAX_WAITING_BYTES:
            return both.merged()
        return both

    def merged(self) -> CellMerger:
        """Return the merger in which no two cells are alike."""
        if not self.segments:
            return self
        chunk = Chunk(self.segments)
        table = None
        for piece in chunk.pieces(BATCH):
            words = self._words_of(piece)
            extra = [] if piece.extra is None else list(piece.extra)
            max_cells = _MAX_TABLE_NUMBERS // (len(words) + N_CELL_SUMS)
            if table is None:
                table = CellTable(len(words), min(chunk.n, _MAX_FIRST_CAPACITY, max_cells), len(extra))
            table.add(words, ResponseSums(piece.total, piece.weight, piece.within_ss, piece.count, extra))
            if len(table) > max_cells:
                return CellMerger(None, self.family)
        assert table is not None
        return CellMerger(_segments_of(table, like=self.segments[-1]), self.family)

    def _words_of(self, piece: Piece) -> Ints:
        """Return all that cells must share to merge: the codes, the values, any offset, and what the family adds."""
        numbers = list(piece.values)
        if piece.offset is not None:
            numbers.append(piece.offset)
        numbers += self.family.response.merge_keys(piece.total, piece.weight, piece.count)
        words = np.vstack([piece.codes, *(row.view(np.int64) for row in numbers)])
        return words.astype(np.int64, copy=False)


def _segment_length(n_cells: int) -> int:
    """Return a length of at most BATCH that cuts many cells into an even number of equal segments, for the cores."""
    if n_cells <= BATCH // 2:
        return BATCH
    n_segments = 2 * math.ceil(n_cells / (2 * BATCH))
    return math.ceil(n_cells / n_segments)


def _segments_of(table: CellTable, like: Segment) -> list[Segment]:
    """Return a table's cells as segments that have the same keys, values and offset as `like`."""
    words, sums = table.result()
    n_keys = len(like.codes)
    n_values = len(like.values)
    assert sums.within_ss is not None and sums.count is not None
    length = _segment_length(len(table))

    segments = []
    for start in range(0, len(table), length):
        rows = slice(start, start + length)
        codes = [Packed(narrow(row, int(row.max()) + 1)) for row in words[:n_keys, rows]]
        numbers = [row.view(np.float64) for row in words[n_keys:, rows]]
        response = ResponseColumns(
            total=Packed(sums.total[rows].copy()),
            weight=Packed(sums.weight[rows].copy()),
            offset=None if like.response.offset is None else pack(numbers[n_values]),
            within_ss=Packed(sums.within_ss[rows].copy()),
            count=Packed(sums.count[rows].copy()),
            extra=tuple(Packed(column[rows].copy()) for column in sums.extra),
        )
        values = [pack(row) for row in numbers[:n_values]]
        segments.append(Segment(min(length, len(table) - start), codes, values, response))
    return segments
