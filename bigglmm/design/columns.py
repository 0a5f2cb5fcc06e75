"""Columns stored in few bytes a row, without losing a bit."""

from __future__ import annotations

from collections.abc import Container, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import GOLDEN, Array, Floats, Index, Ints
from bigglmm.kernels.columns import fits_in_bytes, look_up
from bigglmm.kernels.hashing import factorize_words

_FEW_ROWS = 2048  # below this, nothing is gained by packing
_MANY_ROWS = 8 * _FEW_ROWS  # from this, what some rows show is taken to hold for the rest
_FIRST_LOOK = 256  # rows that are tested before a whole column is
_CACHED_VALUES = 2**10  # distinct values whose hash table stays in the nearest cache
_MAX_TABLE = 2**16  # distinct numbers, so that their codes take two bytes
_HOPELESS_VALUES = 2**18  # distinct values, from which a sample is taken to show that a table will not pay
# These fixed pseudo-random numbers pick a sample that no period in the rows can bias.
_SCATTER = (np.arange(2048, dtype=np.uint64) ** 3 * GOLDEN >> np.uint64(40)).astype(np.int64)


class Packed(NamedTuple):
    """A column of codes or numbers, in one of three forms.

    With a table and data, it is `table[data]`. With data alone, it is `data - centre`. With a table alone, every row
    is the table's one entry. It does not know its length, so methods that need that take it as `n`.
    """

    data: Array | None
    table: Array | None = None
    centre: float = 0.0

    def write(self, out: Array, start: int = 0, shift: float = 0.0) -> Array:
        """Fill `out` with the rows from `start` on, less the shift, and return it."""
        if self.data is None:
            assert self.table is not None
            out[:] = self.table[0] - shift if shift else self.table[0]
            return out
        data = self.data[start : start + len(out)]
        if self.table is not None:
            look_up(self.table - shift if shift else self.table, data, out)
        elif shift or self.centre:
            np.subtract(data, np.float64(self.centre or shift), out=out)
            if shift and self.centre:
                out -= shift
        else:
            out[:] = data
        return out

    def floats(self, n: int) -> Floats:
        """Return its n rows as float64. The result may be the stored array, so do not write into it."""
        if self.table is None and self.data is not None and self.data.dtype == np.float64 and not self.centre:
            return self.data
        return self.write(np.empty(n))

    def codes(self, n: int) -> Ints:
        """Return its n rows as int32."""
        return self.write(np.empty(n, np.int32))

    def take(self, rows: Index) -> Packed:
        """Return some of its rows."""
        return self if self.data is None else self._replace(data=self.data[rows])

    def minus(self, centre: float) -> Packed:
        """Return the column less a constant, sharing this one's rows. It must have no centre yet."""
        if self.table is None:
            return self._replace(centre=centre)
        return Packed(self.data, self.table - centre)

    def extent(self) -> tuple[int, int]:
        """Return a lower and an upper bound on its codes."""
        codes = self.data if self.table is None else self.table
        assert codes is not None
        return int(codes.min()), int(codes.max())

    def recode(self, new_codes: Array) -> Packed:
        """Return the column `new_codes[self]`, sharing this one's rows."""
        return Packed(self.data, new_codes if self.table is None else new_codes[self.table])

    def without_long_table(self) -> Packed:
        """Return the column with its rows looked up, if its table is longer than they are."""
        if self.data is not None and self.table is not None and len(self.table) > len(self.data):
            return Packed(self.table.take(self.data))
        return self


def constant(value: float) -> Packed:
    """Return the column that has one number in every row."""
    return Packed(None, np.full(1, value))


def narrow(codes: Ints, n_codes: int) -> Ints:
    """Return codes from 0 to n_codes - 1 in the smallest integer type that the kernels take."""
    if n_codes <= 2**8:
        return codes.astype(np.uint8, copy=False)
    if n_codes <= 2**16:
        return codes.astype(np.uint16, copy=False)
    return codes.astype(np.int32, copy=False)


def plain_codes(column: Packed, n_codes: int) -> Packed:
    """Return codes without their table, unless that takes more memory. Widening is quicker than a lookup."""
    if column.data is None or column.table is None:
        return column
    table = narrow(column.table, n_codes)
    added_bytes = len(column.data) * (table.itemsize - column.data.itemsize)
    if added_bytes > column.table.nbytes:
        return column
    return Packed(Packed(column.data, table).write(np.empty(len(column.data), table.dtype)))


def _seldom_repeat(words: Ints) -> bool:
    """Tell whether so few of a scattered sample are equal that a table is not worth trying."""
    if len(words) < _MANY_ROWS:
        return False
    step = len(words) // len(_SCATTER)
    # The sample has one row from each run of `step` rows, at a pseudo-random place within it.
    rows = np.arange(0, step * len(_SCATTER), step) + _SCATTER % step
    sample = np.sort(words[rows])
    n_repeats = int(np.count_nonzero(sample[1:] == sample[:-1]))
    # Among s draws from d equally common values, about s^2 / 2d repeat.
    return n_repeats < len(sample) ** 2 / (2 * min(_HOPELESS_VALUES, len(words)))


def factorize(words: Ints, max_distinct: int | None = None, *, only_if_repeated: bool = False) -> Packed | None:
    """Return int64 words as codes into a table of the distinct ones, or None if those are more than `max_distinct`.

    With `only_if_repeated`, also return None if a sample shows that they seldom repeat.
    """
    words = np.require(words, requirements=("C", "W"))
    max_distinct = max_distinct or len(words)
    codes = np.empty(len(words), np.int32)
    # Most columns have few values, so small hash tables are tried first.
    for capacity in sorted({min(max_distinct, _CACHED_VALUES), min(max_distinct, _MAX_TABLE), max_distinct}):
        if only_if_repeated and capacity > _CACHED_VALUES and _seldom_repeat(words):
            break
        hash_bits = (3 * capacity).bit_length()  # at most a third of the slots are used
        table = np.empty(capacity, np.int64)
        n_distinct = factorize_words(words, np.zeros(1 << hash_bits, np.int32), 64 - hash_bits, table, codes)
        if n_distinct > 0:
            data = None if n_distinct == 1 else narrow(codes, n_distinct)
            return Packed(data, table[:n_distinct].copy())
    return None


def _compress(values: Floats) -> Packed | None:
    """Return numbers as bytes, as codes into a table or as float32, or None if none of those is exact and pays."""
    if len(values) < _FEW_ROWS:
        return None
    values = np.require(values, requirements=("C", "W"))
    if fits_in_bytes(values[:_FIRST_LOOK]) and fits_in_bytes(values):
        return Packed(values.astype(np.uint8))

    most_distinct = min(_MAX_TABLE, len(values) // 4)  # so that codes and table take at most half the bytes
    coded = factorize(values.view(np.int64), most_distinct, only_if_repeated=True)
    if coded is not None:
        assert coded.table is not None
        return Packed(coded.data, coded.table.view(np.float64))

    with np.errstate(over="ignore"):
        if (values[:_FIRST_LOOK].astype(np.float32) == values[:_FIRST_LOOK]).all():
            single = values.astype(np.float32)
            if (single == values).all():
                return Packed(single)
    return None


def pack(values: Floats) -> Packed:
    """Return the smallest exact form of some numbers. It shares no memory with them."""
    return _compress(values) or Packed(values.copy())


def pack_all(columns: Sequence[Floats], skipped: Container[int] = ()) -> list[Packed]:
    """Pack some columns of one length, without trying to compress those whose positions are in `skipped`.

    All that stay float64 share one block of memory, which can then come in large pages.
    """
    compressed = [None if j in skipped else _compress(values) for j, values in enumerate(columns)]
    block = np.array([values for values, packed in zip(columns, compressed, strict=True) if packed is None])
    plain_rows = iter(block)
    return [packed or Packed(next(plain_rows)) for packed in compressed]


def incompressible(columns: Sequence[Packed]) -> set[int]:
    """Return the positions of the columns that stayed float64, over so many rows that their next rows will too."""
    return {
        j
        for j, column in enumerate(columns)
        if column.data is not None and column.data.dtype == np.float64 and len(column.data) >= _MANY_ROWS
    }


def concatenate(columns: Sequence[Packed], lengths: Sequence[int], order: Ints) -> Packed:
    """Return some columns of the given lengths end to end, with the rows then taken in this order."""
    first = columns[0]
    tables = [column.table for column in columns if column.table is not None]
    # Plain arrays with one centre are joined as they are stored.
    if not tables and all(column.centre == first.centre for column in columns):
        data = np.concatenate([column.data for column in columns if column.data is not None])
        return first._replace(data=data.take(order))
    # Equal constants stay one constant.
    if all(column.data is None for column in columns) and all(table[0] == tables[0][0] for table in tables):
        return first

    # Any other columns are unpacked, joined and packed again.
    are_numbers = not tables or tables[0].dtype.kind == "f"
    dtype = np.float64 if are_numbers else np.int32
    pairs = zip(columns, lengths, strict=True)
    rows = np.concatenate([column.write(np.empty(n, dtype)) for column, n in pairs]).take(order)
    return pack(rows) if are_numbers else Packed(narrow(rows, int(rows.max()) + 1))


def total_bytes(columns: Iterable[Packed]) -> int:
    """Return the bytes of some columns, counting an array that several share once."""
    arrays = (array for column in columns for array in (column.data, column.table) if array is not None)
    return sum({id(array): array.nbytes for array in arrays}.values())
