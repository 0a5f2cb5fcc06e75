"""What each Arrow type means to a model. `docs/inputs.md` has the table."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import pyarrow as pa

from bigglmm.errors import BigGLMMError

NUMBERS = ("integer", "float", "bool")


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
    missing: the values that stand for none.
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


def type_of(arrow: pa.DataType, column: str, place: str) -> Type:
    kinds = pa.types
    if kinds.is_dictionary(arrow):
        own = type_of(arrow.value_type, column, place)
        return own._replace(category=own.kind in ("integer", "float", "date"))
    if isinstance(arrow, pa.BaseExtensionType):
        if arrow.extension_name == "arrow.bool8":
            return Type("bool")
        if arrow.extension_name == "pandas.period":
            return Type("date")
        # The bytes or numbers that these are stored as are not their values.
        if not arrow.extension_name.startswith(("pandas.", "geoarrow.", "arrow.opaque")):
            return type_of(arrow.storage_type, column, place)
    elif kinds.is_run_end_encoded(arrow):
        return type_of(arrow.value_type, column, place)
    elif kinds.is_null(arrow):
        return Type("")
    elif kinds.is_integer(arrow):
        return Type("integer", wide=arrow if arrow == pa.uint64() else None)
    elif kinds.is_decimal(arrow) and arrow.scale == 0:
        return Type("integer", wide=arrow if arrow.precision > 18 else None)
    elif kinds.is_floating(arrow) or kinds.is_decimal(arrow):
        return Type("float")
    elif kinds.is_boolean(arrow):
        return Type("bool")
    elif kinds.is_date(arrow) or kinds.is_timestamp(arrow):
        return Type("date", zone=getattr(arrow, "tz", None))
    elif kinds.is_duration(arrow) or kinds.is_time(arrow) or kinds.is_interval(arrow):
        return Type("float", duration=True)
    elif str(arrow) in ("string", "large_string", "string_view") or is_bytes(arrow):
        return Type("text")
    raise BigGLMMError(
        f"Column {column!r} of {place} has the type {arrow}, which a model cannot use. "
        "Convert it to numbers, text or dates."
    )


def widen(column: str, places: Mapping[Type, str]) -> Type:
    """The one type of a column, given a file for each type that it has."""
    if not (found := {own: place for own, place in places.items() if own.kind}):
        return Type("float")
    kinds = {"a duration" if own.duration else own.kind: place for own, place in found.items()}
    if len(kinds) > 1 and not kinds.keys() <= set(NUMBERS):
        each = " but ".join(f"{kind} in {place}" for kind, place in kinds.items())
        raise BigGLMMError(f"Column {column!r} is {each}. Write it with one type in every file.")
    first = next(iter(found))
    return first._replace(
        kind=first.kind if len(kinds) == 1 else "float" if "float" in kinds else "integer",
        category=any(own.category for own in found),
        wide=next((own.wide for own in found if own.wide is not None), None),
        zone=next((own.zone for own in found if own.zone), None),
    )


def kinds_of(types: Types) -> dict[str, str]:
    """As the formula language knows them."""
    return {name: "number" if own.kind in ("integer", "float") else own.kind for name, own in types.items()}
