"""An Arrow array as the NumPy values that its type means."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple
from uuid import UUID

import numpy as np
import pyarrow as pa

from bigglmm.arrays import Array, Bools, Floats
from bigglmm.errors import BigGLMMError
from bigglmm.formula.evaluate import Digits, Text
from bigglmm.io.rows.types import NUMBERS, Type, is_bytes, is_text, type_of
from bigglmm.values.dates import DATE, INFINITE_DAYS

if TYPE_CHECKING:
    from numpy.typing import DTypeLike

_DTYPES: dict[str, DTypeLike] = {"integer": np.int64, "float": np.float64, "bool": np.bool_, "date": DATE}
_IN_A_DAY = {"s": 86_400, "ms": 86_400 * 10**3, "us": 86_400 * 10**6, "ns": 86_400 * 10**9}
_UUID_BYTES = 16


class ColumnValues(NamedTuple):
    """A column's values; which are missing, as NaN is, if any is; and whether all are known to be finite."""

    values: Array | Text
    missing: Bools | None
    is_finite: bool


def _bits(buffer: pa.Buffer, offset: int, n: int) -> Bools:
    """Return n of Arrow's packed bits as truth values, beginning at the bit `offset`."""
    return np.unpackbits(np.frombuffer(buffer, np.uint8), count=offset + n, bitorder="little")[offset:] > 0


def _view(array: pa.Array, dtype: DTypeLike | None = None) -> Array:
    """Return an array's values without a copy, and without the import of pandas that Arrow's own conversion makes."""
    if pa.types.is_boolean(array.type):
        return _bits(array.buffers()[1], array.offset, len(array))
    if dtype is None:
        letter = "u" if pa.types.is_unsigned_integer(array.type) else "i"
        if pa.types.is_floating(array.type):
            letter = "f"
        dtype = f"{letter}{array.type.bit_width // 8}"
    return np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * np.dtype(dtype).itemsize)


def _spelled_bytes(value: bytes | None, *, is_fixed_size: bool) -> str | None:
    if value is None:
        return None
    if is_fixed_size and len(value) == _UUID_BYTES:
        return str(UUID(bytes=value))
    try:
        return value.decode()
    except UnicodeError:
        return "0x" + value.hex()


def _as_words(array: pa.Array) -> pa.Array:
    """Return bytes as strings. Those that are no text are ids, and are spelled as a UUID or in hexadecimal."""
    is_fixed_size = pa.types.is_fixed_size_binary(array.type)
    if not is_fixed_size:
        try:
            return array.cast(pa.large_string())
        except pa.ArrowInvalid:
            pass
    words = [_spelled_bytes(value, is_fixed_size=is_fixed_size) for value in array.to_pylist()]
    return pa.array(words, pa.large_string())


def _without_views(words: pa.Array) -> pa.Array:
    """Return text in a layout that all of Arrow's functions take, as few take views."""
    return words.cast(pa.large_binary()) if str(words.type).endswith("_view") else words


def unwrapped(array: pa.Array) -> pa.Array:
    """Return an array in its simplest type: text as a dictionary of strings, and anything else without a dictionary."""
    if isinstance(array.type, pa.BaseExtensionType):
        if array.type.extension_name == "pandas.period":
            return pa.array(array.to_pandas().dt.to_timestamp())
        if array.type.extension_name == "arrow.bool8":
            return array.storage.cast(pa.bool_())
        return unwrapped(array.storage)
    if pa.types.is_run_end_encoded(array.type):
        import pyarrow.compute as pc

        return unwrapped(pc.run_end_decode(array))
    if pa.types.is_dictionary(array.type):
        if str(array.type.value_type).endswith("_view"):
            words = _without_views(array.dictionary)
            array = pa.DictionaryArray.from_arrays(array.indices, words, ordered=array.type.ordered)
        if array.dictionary.null_count or not is_text(array.type.value_type):
            return unwrapped(array.dictionary_decode())
    elif is_text(array.type):
        array = _without_views(array).dictionary_encode()
    else:
        return array
    if is_bytes(array.type.value_type):
        return pa.DictionaryArray.from_arrays(array.indices, _as_words(array.dictionary), ordered=array.type.ordered)
    return array


def _text(array: pa.Array, missing: Bools | None, order: tuple[Hashable, ...] | None, kind: type[Text] = Text) -> Text:
    """Return a dictionary array as `Text`, with the code 0 where it is missing."""
    codes = _view(array.indices)
    if order is None and array.type.ordered:
        order = tuple(array.dictionary.to_pylist())
    return kind(codes if missing is None else np.where(missing, 0, codes), array.dictionary, order)


def _require_utf8(words: pa.Array, name: str, place: str) -> None:
    """Refuse other text. Arrow reads Parquet's strings unchecked, and some writers put Latin-1 in them."""
    try:
        words.validate(full=True)
    except pa.ArrowInvalid:
        raise BigGLMMError(
            f"Column {name!r} of {place} holds text that is not UTF-8. Convert it from its encoding, and write the "
            "file again."
        ) from None


def _times(array: pa.Array) -> Array:
    """Return dates or timestamps as they are stored, in microseconds."""
    unit = getattr(array.type, "unit", "D" if array.type == pa.date32() else "ms")
    ticks = _view(array).astype(np.int64)
    if unit != "ns":  # or a database's infinity would wrap round
        limit = INFINITE_DAYS * _IN_A_DAY.get(unit, 1)
        np.clip(ticks, -limit, limit, out=ticks)
    return ticks.view(f"datetime64[{unit}]").astype(DATE, copy=False)


def _fixed_offset(zone: str) -> np.timedelta64 | None:
    """Return the offset of a zone whose clocks never change. Older releases of Arrow know only the named zones."""
    match = re.fullmatch(r"([+-])(\d\d):?(\d\d)", "+00:00" if zone == "UTC" else zone)
    if match is None:
        return None
    sign, hours, minutes = match.groups()
    offset = np.timedelta64(60 * int(hours) + int(minutes), "m")
    return -offset if sign == "-" else offset


def local_times(instants: Array, zone: str) -> Array:
    """Return what the clocks of a zone read at some instants."""
    offset = _fixed_offset(zone)
    if offset is not None:
        return instants + offset if offset else instants
    import pyarrow.compute as pc

    data = pa.py_buffer(np.ascontiguousarray(instants.view(np.int64)))
    return _times(pc.local_timestamp(pa.Array.from_buffers(pa.timestamp("us", zone), len(instants), [None, data])))


def _dates(array: pa.Array, zone: str | None) -> Array:
    """Return instants if the column is read in a zone, and otherwise the times on the array's own clocks."""
    stored_zone = getattr(array.type, "tz", None)
    if zone is None:
        return local_times(_times(array), stored_zone or "UTC")
    if stored_zone is not None:
        return _times(array)
    offset = _fixed_offset(zone)
    if offset is not None:
        return _times(array) - offset
    import pyarrow.compute as pc

    local = array.cast(pa.timestamp("us"), safe=False)
    return _times(pc.assume_timezone(local, zone, ambiguous="earliest", nonexistent="latest"))


def _days(array: pa.Array, missing: Bools | None, name: str, place: str) -> Floats:
    """Return durations, intervals or times of day as numbers of days."""
    if not pa.types.is_interval(array.type):
        return _view(array) / _IN_A_DAY[array.type.unit]
    parts = _view(array, [("months", "i4"), ("days", "i4"), ("ns", "i8")])
    months = parts["months"] if missing is None else parts["months"][~missing]
    if months.any():
        raise BigGLMMError(f"Column {name!r} of {place} holds months, which have no one length. Store it as days.")
    return parts["days"] + parts["ns"] / _IN_A_DAY["ns"]


def _convert(array: pa.Array, wanted: Type, name: str, place: str) -> tuple[Array | Text, Bools | None]:
    """Return an array's values as the wanted kind, and where it has nulls."""
    n = len(array)
    kind = wanted.kind
    if array.null_count < n:
        stored = type_of(array.type, name, place)
        array = unwrapped(array)  # which may show more nulls
    if array.null_count == n:
        blank = Text(np.zeros(n, np.int32), pa.array([""])) if kind == "text" else np.zeros(n, _DTYPES[kind])
        return blank, np.ones(n, bool)
    if stored.kind != kind and {stored.kind, kind} - set(NUMBERS):
        raise BigGLMMError(
            f"Column {name!r} is {stored.kind} in part of {place} and {kind} elsewhere. Give it one type."
        )
    # Arrow's buffer 0 has a bit for each row, which is set if the row has a value.
    missing = ~_bits(array.buffers()[0], array.offset, n) if array.null_count else None
    if kind == "text":
        _require_utf8(array.dictionary, name, place)
        return _text(array, missing, wanted.order), missing
    if kind == "date":
        try:
            return _dates(array, wanted.zone), missing
        except pa.ArrowInvalid as error:
            raise BigGLMMError(
                f"Column {name!r} of {place} has an unknown zone ({error}). Convert it to UTC."
            ) from None
    if stored.duration:
        return _days(array, missing, name, place), missing
    if kind == "integer" and (stored.wide is not None or pa.types.is_decimal(array.type)):
        try:
            array = array.cast(pa.int64())
        except pa.ArrowInvalid:
            return _text(array.cast(pa.string()).dictionary_encode(), missing, None, Digits), missing
    elif pa.types.is_decimal(array.type):  # through text, which rounds correctly
        array = array.cast(pa.string()).cast(pa.float64())
    values = _view(array)
    if stored.kind == kind:
        return values, missing
    if kind == "float":
        return values.astype(float), missing
    return _narrowed(values, missing, kind, name, place)


def _narrowed(values: Array, missing: Bools | None, kind: str, name: str, place: str) -> tuple[Array, Bools | None]:
    """Return numbers as the integers or truth values that their source said they were, unless that changes them."""
    gaps = np.isnan(values) if missing is None else missing | np.isnan(values)
    with np.errstate(invalid="ignore"):
        narrow = np.where(gaps, 0, values).astype(_DTYPES[kind])
    changed = (narrow != values) & ~gaps
    if changed.any():
        raise BigGLMMError(
            f"Column {name!r} of {place} is said to be {kind}, but holds {values[changed][0]}. Convert it to "
            f"floats first, as with frame.astype({{{name!r}: float}})."
        )
    return narrow, gaps if gaps.any() else None


def to_column(array: pa.Array, wanted: Type, name: str, place: str) -> ColumnValues:
    """Return a column's values as the wanted type. Its name and place are for messages."""
    values, missing = _convert(apply_column_options(array, wanted, name, place), wanted, name, place)
    if isinstance(values, Text) or values.dtype.kind != "f":
        return ColumnValues(values, missing, is_finite=wanted.kind != "date")
    if np.isfinite(values).all():
        return ColumnValues(values, missing, is_finite=True)
    is_nan = np.isnan(values)
    if is_nan.any():
        missing = is_nan if missing is None else missing | is_nan
    return ColumnValues(values, missing, is_finite=False)


def apply_column_options(array: pa.Array, wanted: Type, name: str, place: str) -> pa.Array:
    """Return an array with the user's `na_values` and `dtype` applied."""
    if not wanted.missing and wanted.cast is None:
        return array
    from bigglmm.io.rows import casting

    array = casting.without(unwrapped(array), wanted.missing)
    if wanted.cast is None:
        return array
    return casting.cast(array, wanted.cast, f"column {name!r} of {place}")
