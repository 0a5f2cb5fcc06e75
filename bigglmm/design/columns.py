"""Columns stored in few bytes a row, without losing a bit."""

from __future__ import annotations

from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import GOLDEN, Array, Floats, Index, Ints
from bigglmm.kernels.columns import fits_in_bytes, look_up
from bigglmm.kernels.hashing import factorize_words

_FEW_ROWS = 2048  # below this, nothing is gained by packing
_SCATTERED = (np.arange(2048, dtype=np.uint64) ** 3 * GOLDEN >> np.uint64(40)).astype(np.int64)


def narrow(codes: Ints, size: int) -> Ints:
    return codes.astype(np.uint8 if size <= 2**8 else np.uint16 if size <= 2**16 else np.int32, copy=False)


class Packed(NamedTuple):
    """`table[data]`; or `data` less `centre` if there is no table; or the table's one entry if there is no data."""

    data: Array | None
    table: Array | None = None
    centre: float = 0.0

    def write(self, out: Array, start: int = 0, shift: float = 0.0) -> Array:
        """Fill `out` with the rows from `start` on, less the shift."""
        if self.data is None:
            assert self.table is not None
            out[:] = self.table[0] - shift if shift else self.table[0]
        elif self.table is not None:
            look_up(self.table - shift if shift else self.table, self.data[start : start + len(out)], out)
        elif shift or self.centre:
            np.subtract(self.data[start : start + len(out)], np.float64(self.centre or shift), out=out)
            if shift and self.centre:
                out -= shift
        else:
            out[:] = self.data[start : start + len(out)]
        return out

    def floats(self, n: int) -> Floats:
        if self.table is None and self.data is not None and self.data.dtype == np.float64 and not self.centre:
            return self.data
        return self.write(np.empty(n))

    def codes(self, n: int) -> Ints:
        return self.write(np.empty(n, np.int32))

    def take(self, rows: Index) -> Packed:
        return self if self.data is None else self._replace(data=self.data[rows])

    def less(self, centre: float) -> Packed:
        """Of numbers that have no centre yet. It shares their rows."""
        return self._replace(centre=centre) if self.table is None else Packed(self.data, self.table - centre)

    def extent(self) -> tuple[int, int]:
        """Bounds on its codes."""
        codes = self.data if self.table is None else self.table
        assert codes is not None
        return int(codes.min()), int(codes.max())

    def recode(self, new: Array) -> Packed:
        """The column `new[self]`, which shares this one's rows."""
        return Packed(self.data, new if self.table is None else new[self.table])


def plain_codes(column: Packed, size: int) -> Packed:
    """Codes without their table, since widening is quicker than a lookup."""
    if column.data is None or column.table is None:
        return column
    table = narrow(column.table, size)
    if len(column.data) * (table.itemsize - column.data.itemsize) > column.table.nbytes:
        return column
    return Packed(Packed(column.data, table).write(np.empty(len(column.data), table.dtype)))


def seldom_repeat(words: Ints) -> bool:
    """Whether so few of a scattered sample are equal that a dictionary is not worth trying."""
    if len(words) < 8 * len(_SCATTERED):
        return False
    step = len(words) // len(_SCATTERED)
    sample = np.sort(words[np.arange(0, step * len(_SCATTERED), step) + _SCATTERED % step])
    return int(np.count_nonzero(sample[1:] == sample[:-1])) < len(sample) ** 2 / (2 * min(2**18, len(words)))


def factorize(words: Ints, most: int | None = None, fussy: bool = False) -> Packed | None:
    """int64 words as codes into the distinct ones; None if there are more than `most`.

    fussy: None also if they seldom repeat.
    """
    words = np.require(words, requirements=("C", "W"))
    most = most or len(words)
    codes = np.empty(len(words), np.int32)
    # Most columns have few values, and a small index stays in the nearest cache.
    for room in sorted({min(most, 2**10), min(most, 2**16), most}):
        if fussy and room > 2**10 and seldom_repeat(words):
            break
        bits = (3 * room).bit_length()
        distinct = np.empty(room, np.int64)
        if (found := factorize_words(words, np.zeros(1 << bits, np.int32), 64 - bits, distinct, codes)) > 0:
            return Packed(None if found == 1 else narrow(codes, found), distinct[:found].copy())
    return None


def _smaller(values: Floats) -> Packed | None:
    if len(values) < _FEW_ROWS:
        return None
    values = np.require(values, requirements=("C", "W"))
    if fits_in_bytes(values[:256]) and fits_in_bytes(values):
        return Packed(values.astype(np.uint8))
    if (coded := factorize(values.view(np.int64), min(2**16, len(values) // 4), fussy=True)) is not None:
        assert coded.table is not None
        return Packed(coded.data, coded.table.view(np.float64))
    with np.errstate(over="ignore"):
        if (values[:64].astype(np.float32) == values[:64]).all():
            single = values.astype(np.float32)
            if (single == values).all():
                return Packed(single)
    return None


def pack(values: Floats) -> Packed:
    """The smallest exact form of some numbers. It shares no memory with them."""
    return _smaller(values) or Packed(values.copy())


def pack_all(columns: Sequence[Floats], plain: Container[int] = ()) -> list[Packed]:
    """plain: those not to be tried. All that stay as they are share a block, which can come in large pages."""
    smaller = [None if j in plain else _smaller(values) for j, values in enumerate(columns)]
    block = iter(np.array([values for values, own in zip(columns, smaller, strict=True) if own is None]))
    return [own or Packed(next(block)) for own in smaller]


def unpacked(columns: Sequence[Packed]) -> set[int]:
    """Which stayed as they were, over enough rows that their next will too."""
    own = ((j, data) for j, (data, *_) in enumerate(columns) if data is not None)
    return {j for j, data in own if data.dtype == np.float64 and len(data) >= 8 * _FEW_ROWS}


def concatenate(parts: Sequence[tuple[Packed, int]], order: Ints) -> Packed:
    """Some columns, each with its rows, end to end and then in this order."""
    tables = [column.table for column, _ in parts if column.table is not None]
    if not tables and len({column.centre for column, _ in parts}) == 1:
        data = np.concatenate([column.data for column, _ in parts if column.data is not None])
        return parts[0][0]._replace(data=data.take(order))
    if all(column.data is None and column.table[0] == tables[0][0] for column, _ in parts):  # type: ignore[index]
        return parts[0][0]
    kind = np.float64 if not tables or tables[0].dtype.kind == "f" else np.int32
    whole = np.concatenate([column.write(np.empty(n, kind)) for column, n in parts]).take(order)
    return pack(whole) if kind is np.float64 else Packed(narrow(whole, int(whole.max()) + 1))


def weigh(columns: list[Packed | None]) -> int:
    """The bytes of these columns, counting shared arrays once."""
    arrays = {id(a): a.nbytes for column in columns if column is not None for a in column[:2] if a is not None}
    return sum(arrays.values())
