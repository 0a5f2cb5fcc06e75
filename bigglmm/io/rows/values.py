"""An Arrow array as the NumPy values that its type means."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import TYPE_CHECKING
from uuid import UUID

import numpy as np
import pyarrow as pa

from bigglmm.arrays import Array, Bools, Floats
from bigglmm.errors import BigGLMMError
from bigglmm.formula.evaluate import Digits, Text
from bigglmm.io.rows.types import NUMBERS, Type, is_bytes, type_of
from bigglmm.values.dates import DATE, INFINITE_DAYS

if TYPE_CHECKING:
    from numpy.typing import DTypeLike

_DTYPES: dict[str, DTypeLike] = {"integer": np.int64, "float": np.float64, "bool": np.bool_, "date": DATE}
_IN_A_DAY = {"s": 86_400, "ms": 86_400 * 10**3, "us": 86_400 * 10**6, "ns": 86_400 * 10**9}


def _bits(buffer: pa.Buffer, offset: int, n: int) -> Bools:
    return np.unpackbits(np.frombuffer(buffer, np.uint8), count=offset + n, bitorder="little")[offset:] > 0


def _view(array: pa.Array, dtype: DTypeLike | None = None) -> Array:
    """Without a copy, and without the import of pandas that Arrow's own conversion makes."""
    if pa.types.is_boolean(array.type):
        return _bits(array.buffers()[1], array.offset, len(array))
    letter = "f" if pa.types.is_floating(array.type) else "u" if pa.types.is_unsigned_integer(array.type) else "i"
    own = np.dtype(dtype or f"{letter}{array.type.bit_width // 8}")
    return np.frombuffer(array.buffers()[1], own, len(array), array.offset * own.itemsize)


def _word(value: bytes | None, fixed: bool) -> str | None:
    if value is None or (fixed and len(value) == 16):
        return value and str(UUID(bytes=value)) or None
    try:
        return value.decode()
    except UnicodeError:
        return "0x" + value.hex()


def _as_words(array: pa.Array) -> pa.Array:
    """Bytes that are no text are ids: spelled as a UUID, or in hexadecimal."""
    if not (fixed := pa.types.is_fixed_size_binary(array.type)):
        try:
            return array.cast(pa.large_string())
        except pa.ArrowInvalid:
            pass
    return pa.array([_word(value, fixed) for value in array.to_pylist()], pa.large_string())


def unwrapped(array: pa.Array) -> pa.Array:
    """Without its wrappings: text as a dictionary of strings, and anything else without a dictionary."""
    if isinstance(array.type, pa.BaseExtensionType):
        if array.type.extension_name == "pandas.period":
            return pa.array(array.to_pandas().dt.to_timestamp())
        return (
            array.storage.cast(pa.bool_()) if array.type.extension_name == "arrow.bool8" else unwrapped(array.storage)
        )
    if pa.types.is_run_end_encoded(array.type):
        import pyarrow.compute as pc

        return unwrapped(pc.run_end_decode(array))
    if coded := pa.types.is_dictionary(array.type):
        if str(array.type.value_type).endswith("_view"):  # which few of Arrow's functions take
            words = array.dictionary.cast(pa.large_binary())
            array = pa.DictionaryArray.from_arrays(array.indices, words, ordered=array.type.ordered)
        if array.dictionary.null_count or not _is_text(array.type.value_type):
            return unwrapped(array.dictionary_decode())
    elif not _is_text(array.type):
        return array
    if not coded:
        array = (array.cast(pa.large_binary()) if str(array.type).endswith("_view") else array).dictionary_encode()
    if is_bytes(array.type.value_type):
        return pa.DictionaryArray.from_arrays(array.indices, _as_words(array.dictionary), ordered=array.type.ordered)
    return array


def _is_text(arrow: pa.DataType) -> bool:
    return is_bytes(arrow) or str(arrow) in ("string", "large_string", "string_view")


def _text(array: pa.Array, missing: Bools | None, order: tuple[Hashable, ...] | None, kind: type[Text] = Text) -> Text:
    codes = _view(array.indices)
    if order is None and array.type.ordered:
        order = tuple(array.dictionary.to_pylist())
    return kind(codes if missing is None else np.where(missing, 0, codes), array.dictionary, order)


def _check_encoding(words: pa.Array, name: str, place: str) -> None:
    """Arrow reads Parquet's strings unchecked, and some writers put Latin-1 in them."""
    try:
        words.validate(full=True)
    except pa.ArrowInvalid:
        raise BigGLMMError(
            f"Column {name!r} of {place} holds text that is not UTF-8. Convert it from its encoding, and write the "
            "file again."
        ) from None


def _times(array: pa.Array) -> Array:
    unit = getattr(array.type, "unit", "D" if array.type == pa.date32() else "ms")
    counts = _view(array).astype(np.int64)
    if unit != "ns":  # or a database's infinity would wrap round
        most = INFINITE_DAYS * _IN_A_DAY.get(unit, 1)
        np.clip(counts, -most, most, out=counts)
    return counts.view(f"datetime64[{unit}]").astype(DATE, copy=False)


def _offset(zone: str) -> np.timedelta64 | None:
    """Of a zone whose clocks never change. Older releases of Arrow know only the named ones."""
    if match := re.fullmatch(r"([+-])(\d\d):?(\d\d)", "+00:00" if zone == "UTC" else zone):
        return np.timedelta64(int(f"{match[1]}1") * (60 * int(match[2]) + int(match[3])), "m")
    return None


def local_times(instants: Array, zone: str) -> Array:
    """What clocks in a zone read."""
    if (offset := _offset(zone)) is not None:
        return instants + offset if offset else instants
    import pyarrow.compute as pc

    data = pa.py_buffer(np.ascontiguousarray(instants.view(np.int64)))
    return _times(pc.local_timestamp(pa.Array.from_buffers(pa.timestamp("us", zone), len(instants), [None, data])))


def _dates(array: pa.Array, zone: str | None) -> Array:
    own = getattr(array.type, "tz", None)
    if zone is None:
        return local_times(_times(array), own or "UTC")
    if own is None and (offset := _offset(zone)) is not None:
        return _times(array) - offset
    if own is None:
        import pyarrow.compute as pc

        clock = array.cast(pa.timestamp("us"), safe=False)
        array = pc.assume_timezone(clock, zone, ambiguous="earliest", nonexistent="latest")
    return _times(array)


def _days(array: pa.Array, missing: Bools | None, name: str, place: str) -> Floats:
    if not pa.types.is_interval(array.type):
        return _view(array) / _IN_A_DAY[array.type.unit]
    parts = _view(array, [("months", "i4"), ("days", "i4"), ("ns", "i8")])
    if (parts["months"] if missing is None else parts["months"][~missing]).any():
        raise BigGLMMError(f"Column {name!r} of {place} holds months, which have no one length. Store it as days.")
    return parts["days"] + parts["ns"] / _IN_A_DAY["ns"]


def _convert(array: pa.Array, wanted: Type, name: str, place: str) -> tuple[Array | Text, Bools | None]:
    n, kind = len(array), wanted.kind
    if array.null_count < n:
        own, array = type_of(array.type, name, place), unwrapped(array)
    if array.null_count == n:
        blank = Text(np.zeros(n, np.int32), pa.array([""])) if kind == "text" else np.zeros(n, _DTYPES[kind])
        return blank, np.ones(n, bool)
    if own.kind != kind and {own.kind, kind} - set(NUMBERS):
        raise BigGLMMError(f"Column {name!r} is {own.kind} in part of {place} and {kind} elsewhere. Give it one type.")
    missing = ~_bits(array.buffers()[0], array.offset, n) if array.null_count else None
    if kind == "text":
        _check_encoding(array.dictionary, name, place)
        return _text(array, missing, wanted.order), missing
    if kind == "date":
        try:
            return _dates(array, wanted.zone), missing
        except pa.ArrowInvalid as error:
            raise BigGLMMError(
                f"Column {name!r} of {place} has an unknown zone ({error}). Convert it to UTC."
            ) from None
    if own.duration:
        return _days(array, missing, name, place), missing
    if kind == "integer" and (own.wide is not None or pa.types.is_decimal(array.type)):
        try:
            array = array.cast(pa.int64())
        except pa.ArrowInvalid:
            return _text(array.cast(pa.string()).dictionary_encode(), missing, None, Digits), missing
    elif pa.types.is_decimal(array.type):  # through text, which rounds correctly
        array = array.cast(pa.string()).cast(pa.float64())
    values = _view(array)
    if own.kind == kind:
        return values, missing
    if kind == "float":
        return values.astype(float), missing
    return _narrowed(values, missing, kind, name, place)


def _narrowed(values: Array, missing: Bools | None, kind: str, name: str, place: str) -> tuple[Array, Bools | None]:
    """Returns numbers as the integers or truth values that their source said they were, unless that changes them."""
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


def to_column(array: pa.Array, wanted: Type, name: str, place: str) -> tuple[Array | Text, Bools | None, bool]:
    """The values; which are missing, as NaN is, if any is; and whether all are known to be finite."""
    values, missing = _convert(apply_column_options(array, wanted, name, place), wanted, name, place)
    if isinstance(values, Text) or values.dtype.kind != "f":
        return values, missing, wanted.kind != "date"
    if (finite := np.isfinite(values)).all() or not (undefined := np.isnan(values)).any():
        return values, missing, bool(finite.all())
    return values, undefined if missing is None else missing | undefined, False


def apply_column_options(array: pa.Array, wanted: Type, name: str, place: str) -> pa.Array:
    """With the user's `na_values` and `dtype` applied."""
    if not wanted.missing and wanted.cast is None:
        return array
    from bigglmm.io.rows import casting

    array = casting.without(unwrapped(array), wanted.missing)
    return array if wanted.cast is None else casting.cast(array, wanted.cast, f"column {name!r} of {place}")
