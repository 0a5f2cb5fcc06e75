"""Rows or cells as the passes read them: stored compactly, and widened a piece at a time."""

from __future__ import annotations

from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bigglmm.arrays import Floats, Index
from bigglmm.design.columns import Packed, weigh
from bigglmm.runtime.memory import rows_within

FULL = 40 * 2**20
"""The bytes at which a task ends one chunk and begins the next."""


class Piece(NamedTuple):
    """m cells. Do not write into a piece, nor keep it after asking for the next.

    codes: (keys, m). values: (values, m), in the user's units. total, weight: as the family defines them.
    within_ss: the sum over a cell's rows of w_i (t_i / w_i - t / w)^2; None stands for zeros.
    count: the rows behind a cell, with their frequency weights; None if each is one unweighted row.
    extra: (columns, m), the further sums that some families keep.
    """

    codes: NDArray[np.int32]
    values: Floats
    total: Floats
    weight: Floats
    offset: Floats | None = None
    within_ss: Floats | None = None
    count: Floats | None = None  # type: ignore[assignment]
    extra: Floats | None = None

    def take(self, rows: Index) -> Piece:
        return Piece(*(None if part is None else np.ascontiguousarray(part[..., rows]) for part in self))  # type: ignore[arg-type]


def piece_rows(numbers: int, most: int = 65536) -> int:
    """A segment of no more cells than this is one piece."""
    return rows_within(4 * 2**20, 8 * numbers, most)


def absences() -> Iterator[float]:
    """What None stands for in each of a segment's `rest`."""
    return chain((0.0, 1.0, 0.0, 0.0, 1.0), repeat(0.0))


@dataclass(frozen=True)
class Segment:
    """A run of cells whose columns share their dictionaries. `rest`: Piece's from `total` on, extras apart."""

    n: int
    codes: list[Packed]
    values: list[Packed]
    rest: list[Packed | None]

    @property
    def nbytes(self) -> int:
        return weigh([*self.codes, *self.values, *self.rest])


@dataclass(frozen=True)
class Chunk:
    segments: list[Segment]

    @property
    def n(self) -> int:
        return sum(segment.n for segment in self.segments)

    @property
    def nbytes(self) -> int:
        return weigh([column for s in self.segments for column in (*s.codes, *s.values, *s.rest)])

    def extent(self, key: int) -> tuple[int, int]:
        """The least code of a key, and one more than the greatest."""
        low, high = zip(*(segment.codes[key].extent() for segment in self.segments), strict=True)
        return min(low), max(high) + 1

    def pieces(
        self,
        size: int = 65536,
        shifted: Sequence[tuple[int, float]] | None = None,
        needed: Container[int] | None = None,
        spare: int = 0,
    ) -> Iterator[Piece]:
        """shifted: in place of all the values, these, each less its shift. needed: the only keys to fill in.

        spare: more rows of codes, which are left to the caller.
        """
        if not self.segments:
            return
        first = self.segments[0]
        wanted = [(j, 0.0) for j in range(len(first.values))] if shifted is None else shifted
        keys, numbers = len(first.codes) + spare, len(wanted)
        size = min(piece_rows(numbers, size), max(segment.n for segment in self.segments))
        code_space = np.empty(keys * size, np.int32)
        space = np.empty((numbers + len(first.rest)) * size)
        for segment in self.segments:
            step = -(-segment.n // -(-segment.n // size))  # even pieces, with no short one at the end
            for start in range(0, segment.n, step):
                m = min(step, segment.n - start)
                codes = code_space[: keys * m].reshape(keys, m)
                floats = space[: len(space) // size * m].reshape(-1, m)
                for key, column in enumerate(segment.codes):
                    if needed is None or key in needed:
                        column.write(codes[key], start)
                for (value, shift), out in zip(wanted, floats, strict=False):
                    segment.values[value].write(out, start, shift)
                pairs = zip(segment.rest, floats[numbers:], strict=True)
                rest = [None if column is None else column.write(row, start) for column, row in pairs]
                extra = floats[numbers + 5 :] if len(rest) > 5 else None
                yield Piece(codes, floats[:numbers], *rest[:5], extra=extra)  # type: ignore[arg-type, misc]
