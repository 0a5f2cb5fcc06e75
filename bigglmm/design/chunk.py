"""Rows or cells as the passes read them: stored compactly, and unpacked a piece at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bigglmm.arrays import Bools, Floats, Index, Ints
from bigglmm.design.columns import Packed, constant, total_bytes
from bigglmm.runtime.memory import rows_within

CHUNK_BYTES = 40 * 2**20
"""The bytes at which a task ends one chunk and begins the next."""

_PIECE_BYTES = 4 * 2**20
_PIECE_ROWS = 2**16
_N_STANDARD_COLUMNS = 5  # of a response: total, weight, offset, within_ss and count


class Piece(NamedTuple):
    """Some m cells as plain arrays. Do not write into a piece, nor keep it after asking for the next.

    codes: (keys, m).
    values: (values, m), in the user's units.
    total, weight: the response t and its weight w, as the family defines them.
    offset: None stands for zeros.
    within_ss: the sum over a cell's rows of w_i (t_i / w_i - t / w)^2. None stands for zeros.
    count: the rows behind a cell, with their frequency weights. None means that each cell is one unweighted row.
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
        """Return some of the cells."""
        fields = [None if field is None else np.ascontiguousarray(field[..., rows]) for field in self]
        return Piece._make(fields)


@dataclass(frozen=True)
class ResponseColumns:
    """The packed columns of a segment that describe its response. They mean what those of a `Piece` do."""

    total: Packed
    weight: Packed
    offset: Packed | None = None
    within_ss: Packed | None = None
    count: Packed | None = None
    extra: tuple[Packed, ...] = ()

    @property
    def columns(self) -> list[Packed]:
        """All the columns that it has."""
        columns = (self.total, self.weight, self.offset, self.within_ss, self.count, *self.extra)
        return [column for column in columns if column is not None]

    def map(self, function: Callable[[Packed], Packed]) -> ResponseColumns:
        """Return the result of a function on each column that it has."""
        return ResponseColumns(
            total=function(self.total),
            weight=function(self.weight),
            offset=None if self.offset is None else function(self.offset),
            within_ss=None if self.within_ss is None else function(self.within_ss),
            count=None if self.count is None else function(self.count),
            extra=tuple(function(column) for column in self.extra),
        )

    @staticmethod
    def join(parts: Sequence[ResponseColumns], join_columns: Callable[[list[Packed]], Packed]) -> ResponseColumns:
        """Join the responses of several segments, column by column.

        A column that only some of them have is filled, in the others, with the number that its absence stands for.
        """

        def join_optional(columns: list[Packed | None], default: float) -> Packed | None:
            if all(column is None for column in columns):
                return None
            return join_columns([constant(default) if column is None else column for column in columns])

        extras = zip(*(part.extra for part in parts), strict=True)
        return ResponseColumns(
            total=join_columns([part.total for part in parts]),
            weight=join_columns([part.weight for part in parts]),
            offset=join_optional([part.offset for part in parts], default=0.0),
            within_ss=join_optional([part.within_ss for part in parts], default=0.0),
            count=join_optional([part.count for part in parts], default=1.0),
            extra=tuple(join_columns(list(columns)) for columns in extras),
        )


@dataclass(frozen=True)
class Segment:
    """A run of n cells, with a packed column of codes for each key and one of numbers for each value."""

    n: int
    codes: list[Packed]
    values: list[Packed]
    response: ResponseColumns

    @property
    def columns(self) -> list[Packed]:
        return [*self.codes, *self.values, *self.response.columns]

    @property
    def nbytes(self) -> int:
        return total_bytes(self.columns)

    def counts(self) -> Floats:
        """Return the number of rows behind each cell."""
        count = self.response.count
        return np.ones(self.n) if count is None else count.floats(self.n)

    def map(self, function: Callable[[Packed], Packed], n: int) -> Segment:
        """Return the segment of n cells that a function makes of each column."""
        codes = [function(column) for column in self.codes]
        values = [function(column) for column in self.values]
        return Segment(n, codes, values, self.response.map(function))

    def take(self, rows: Ints | Bools | slice) -> Segment:
        """Return some of the cells, given by their positions, a mask or a slice."""
        if isinstance(rows, slice):
            n = len(range(self.n)[rows])
        elif rows.dtype == bool:
            n = int(rows.sum())
        else:
            n = len(rows)
        return self.map(lambda column: column.take(rows), n)

    def split(self, size: int) -> list[Segment]:
        """Return segments of `size` cells, and a last one of the remainder. They share this one's memory."""
        return [self.take(slice(start, start + size)) for start in range(0, self.n, size)]


@dataclass(frozen=True)
class Chunk:
    """The segments that one task works on."""

    segments: list[Segment]

    @property
    def n(self) -> int:
        """The number of cells."""
        return sum(segment.n for segment in self.segments)

    @property
    def nbytes(self) -> int:
        return total_bytes(column for segment in self.segments for column in segment.columns)

    def extent(self, key: int) -> tuple[int, int]:
        """Return the least code of a key, and one more than the greatest."""
        lows, highs = zip(*(segment.codes[key].extent() for segment in self.segments), strict=True)
        return min(lows), max(highs) + 1

    def pieces(
        self,
        size: int = _PIECE_ROWS,
        shifted: Sequence[tuple[int, float]] | None = None,
        needed: Container[int] | None = None,
        spare: int = 0,
    ) -> Iterator[Piece]:
        """Yield the cells in pieces of at most `size`, all of which use the same memory.

        shifted: the values to unpack in place of all, as pairs of a value's number and what to subtract from it.
        needed: the only keys whose codes are filled in. By default all are.
        spare: the number of further rows of codes, which are left for the caller to fill.
        """
        if not self.segments:
            return
        first = self.segments[0]
        if shifted is None:
            shifted = [(value, 0.0) for value in range(len(first.values))]
        n_keys = len(first.codes) + spare
        n_values = len(shifted)
        n_floats = n_values + _N_STANDARD_COLUMNS + len(first.response.extra)
        size = min(piece_rows(n_values, size), max(segment.n for segment in self.segments))
        # Every piece is a view of these two buffers. The floats hold its values, and then its response's columns.
        code_buffer = np.empty(n_keys * size, np.int32)
        float_buffer = np.empty(n_floats * size)

        for segment in self.segments:
            step = even_step(segment.n, size)
            for start in range(0, segment.n, step):
                m = min(step, segment.n - start)
                codes = code_buffer[: n_keys * m].reshape(n_keys, m)
                floats = float_buffer[: n_floats * m].reshape(n_floats, m)
                for key, column in enumerate(segment.codes):
                    if needed is None or key in needed:
                        column.write(codes[key], start)
                for (value, shift), out in zip(shifted, floats, strict=False):
                    segment.values[value].write(out, start, shift)
                yield _piece(codes, floats[:n_values], segment.response, start, out=floats[n_values:])


def _piece(codes: NDArray[np.int32], values: Floats, response: ResponseColumns, start: int, out: Floats) -> Piece:
    """Return a piece of these codes and values, whose response from `start` on is unpacked into the rows of `out`."""
    total, weight, offset, within_ss, count = out[:_N_STANDARD_COLUMNS]
    extra = out[_N_STANDARD_COLUMNS:]
    for j, column in enumerate(response.extra):
        column.write(extra[j], start)
    return Piece(
        codes,
        values,
        total=response.total.write(total, start),
        weight=response.weight.write(weight, start),
        offset=None if response.offset is None else response.offset.write(offset, start),
        within_ss=None if response.within_ss is None else response.within_ss.write(within_ss, start),
        count=None if response.count is None else response.count.write(count, start),
        extra=extra if response.extra else None,
    )


def piece_rows(n_values: int, max_rows: int = _PIECE_ROWS) -> int:
    """Return the most cells that a piece with so many values has. A segment that is no longer is one piece."""
    return rows_within(_PIECE_BYTES, 8 * n_values, max_rows)


def even_step(n: int, max_rows: int) -> int:
    """Return the length of the fewest runs of at most `max_rows` that cover n rows, with no short one at the end."""
    n_runs = math.ceil(n / max_rows)
    return math.ceil(n / n_runs)
