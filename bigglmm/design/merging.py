"""Merging the cells that different partitions share."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bigglmm.design.cells import CellTable
from bigglmm.design.chunk import Chunk, Segment
from bigglmm.design.columns import Packed, narrow, pack
from bigglmm.families.base import Family
from bigglmm.io.rows.partitions import BATCH

_MOST_WORDS = 2**24  # in the merged table
_BACKLOG = 2**22  # cells that may wait to be merged


@dataclass(frozen=True)
class CellMerger:
    """Segments on their way to being merged; None once they have proved too many."""

    segments: list[Segment] | None
    family: Family

    @property
    def nbytes(self) -> int:
        return Chunk(self.segments or []).nbytes

    def __add__(self, other: CellMerger) -> CellMerger:
        if self.segments is None or other.segments is None:
            return CellMerger(None, self.family)
        both = CellMerger(self.segments + other.segments, self.family)
        return both.merged() if Chunk(self.segments + other.segments).n > _BACKLOG or both.nbytes > 2**26 else both

    def merged(self) -> CellMerger:
        if not self.segments:
            return self
        chunk, cells = Chunk(self.segments), None
        for piece in chunk.pieces(BATCH):
            shared = [] if piece.offset is None else [piece.offset]
            shared += self.family.response.merge_keys(piece.total, piece.weight, piece.count)
            extra = [] if piece.extra is None else list(piece.extra)
            words = np.vstack([piece.codes, *(row.view(np.int64) for row in (*piece.values, *shared))])
            if cells is None:
                cells = CellTable(len(words), min(chunk.n, 2**20, _MOST_WORDS // (len(words) + 5)), len(extra))
            cells.add(
                words.astype(np.int64, copy=False), piece.total, piece.weight, piece.within_ss, piece.count, extra
            )
            if len(cells) * (len(words) + 5) > _MOST_WORDS:
                return CellMerger(None, self.family)
        assert cells is not None
        words, sums = cells.result()
        k, v = len(piece.codes), len(piece.values)
        size = -(-len(cells) // (2 * -(-len(cells) // (2 * BATCH)))) if len(cells) > BATCH // 2 else BATCH
        segments = []
        for start in range(0, len(cells), size):
            part = words[:, start : start + size]
            t, w, *others = (Packed(column[start : start + size].copy()) for column in sums)
            offset = None if piece.offset is None else pack(part[k + v].view(np.float64))
            codes = [Packed(narrow(row, int(row.max()) + 1)) for row in part[:k]]
            values = [pack(row.view(np.float64)) for row in part[k : k + v]]
            segments.append(Segment(part.shape[1], codes, values, [t, w, offset, *others]))
        return CellMerger(segments, self.family)


def pile(chunk: Chunk, family: Family) -> CellMerger:
    return CellMerger(chunk.segments, family)
