"""What each Arrow type means to a model. `docs/inputs.md` has the table."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import pyarrow as pa

from bigglmm.errors import BigGLMMError

NUMBERS = ("integer", "float", "bool")
_INT64_DIGITS = 18


class Cast(NamedTuple):
    """What the user's `dtype` asks for, with the options for reading text."""

    to: str
    decimal: str | None
    dayfirst: bool | None


class Type(NamedTuple):
    """How a column is read.

    kind: integer, float, text, bool or date. Until all files are seen, it is empty for a column of nulls.
    category: a factor, though it holds numbers or dates. duration: the numbers are days.
    wide: the type of integers that may not fit in 64 bits.
    zone: that in which instants are shown, and meet dates that have none. Without one, times are as the clock read.
    shown: the zone of the column's levels. order: of its words, for comparisons, where a fit has settled it.
    missing: the values that stand for none. cast: the conversion that its stored values need, if any.
    """

    kind: str
    category: bool = False
    duration: bool = False
    wide: pa.DataType | None = None
    zone: str | None = None
    shown: str | None = None
    order: tuple[Hashable, ...] | None = None
    missing: tuple[object, ...] = ()
    cast: Cast | None = None


Types = Mapping[str, Type]


def is_bytes(arrow: pa.DataType) -> bool:
    return "binary" in str(arrow) and not arrow.num_fields


def is_text(arrow: pa.DataType) -> bool:
    return is_bytes(arrow) or str(arrow) in ("string", "large_string", "string_view")


def type_of(arrow: pa.DataType, column: str, place: str) -> Type:
    """Return how a column of an Arrow type is read, or refuse the type."""
    if pa.types.is_dictionary(arrow):
        of_values = type_of(arrow.value_type, column, place)
        return of_values._replace(category=of_values.kind in ("integer", "float", "date"))
    if isinstance(arrow, pa.BaseExtensionType):
        if arrow.extension_name == "arrow.bool8":
            return Type("bool")
        if arrow.extension_name == "pandas.period":
            return Type("date")
        # The bytes or numbers that these are stored as are not their values.
        if not arrow.extension_name.startswith(("pandas.", "geoarrow.", "arrow.opaque")):
            return type_of(arrow.storage_type, column, place)
    elif pa.types.is_run_end_encoded(arrow):
        return type_of(arrow.value_type, column, place)
    elif pa.types.is_null(arrow):
        return Type("")
    elif pa.types.is_integer(arrow):
        return Type("integer", wide=arrow if arrow == pa.uint64() else None)
    elif pa.types.is_decimal(arrow) and arrow.scale == 0:
        return Type("integer", wide=arrow if arrow.precision > _INT64_DIGITS else None)
    elif pa.types.is_floating(arrow) or pa.types.is_decimal(arrow):
        return Type("float")
    elif pa.types.is_boolean(arrow):
        return Type("bool")
    elif pa.types.is_date(arrow) or pa.types.is_timestamp(arrow):
        return Type("date", zone=getattr(arrow, "tz", None))
    elif pa.types.is_duration(arrow) or pa.types.is_time(arrow) or pa.types.is_interval(arrow):
        return Type("float", duration=True)
    elif is_text(arrow):
        return Type("text")
    raise BigGLMMError(
        f"Column {column!r} of {place} has the type {arrow}, which a model cannot use. "
        "Convert it to numbers, text or dates."
    )


def widen(column: str, places: Mapping[Type, str]) -> Type:
    """Return the one type of a column, given a file for each type that it has."""
    types = [stored for stored in places if stored.kind]
    if not types:
        return Type("float")
    kinds = {"a duration" if stored.duration else stored.kind: places[stored] for stored in types}
    if len(kinds) == 1:
        kind = types[0].kind
    elif kinds.keys() <= set(NUMBERS):
        kind = "float" if "float" in kinds else "integer"
    else:
        each = " but ".join(f"{kind} in {place}" for kind, place in kinds.items())
        raise BigGLMMError(f"Column {column!r} is {each}. Write it with one type in every file.")
    return types[0]._replace(
        kind=kind,
        category=any(stored.category for stored in types),
        wide=next((stored.wide for stored in types if stored.wide is not None), None),
        zone=next((stored.zone for stored in types if stored.zone), None),
    )


def kinds_of(types: Types) -> dict[str, str]:
    """Return each column's kind as the formula language knows it: number, text, bool or date."""
    return {name: "number" if column.kind in ("integer", "float") else column.kind for name, column in types.items()}
