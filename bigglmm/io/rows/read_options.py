"""The options `dtype` and `na_values`, checked."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple

from bigglmm.errors import BigGLMMError

_NAMES = {
    **dict.fromkeys(("text", "str", "string", "object"), "text"),
    **dict.fromkeys(("number", "float", "float32", "float64", "int", "int32", "int64"), "number"),
    **dict.fromkeys(("category", "factor"), "category"),
    **dict.fromkeys(("date", "datetime", "datetime64", "datetime64[ns]"), "date"),
    "excel": "excel",
}


def _dtype(column: str, given: object) -> str:
    name = str(getattr(given, "__name__", given))
    if "%" in name:
        from re import error
        from time import strptime

        try:
            strptime("\0", name)
        except (ValueError, error) as fault:
            if "does not match" in str(fault):
                return name
    if name.lower() not in _NAMES:
        raise BigGLMMError(
            f'The dtype of {column!r} must be "text", "number", "category", "date", "excel" or the form of a date, '
            f'as "%d/%m/%y", not {given!r}.'
        )
    return _NAMES[name.lower()]


def _values(given: object) -> tuple[object, ...]:
    values = sorted(given, key=str) if isinstance(given, list | tuple | set | frozenset) else [given]
    if not all(isinstance(value, str | Real) for value in values):
        raise BigGLMMError(
            f'na_values must be numbers or text, as [-99, "unknown"], or those by column, not {given!r}.'
        )
    return tuple(values)


class Wishes(NamedTuple):
    """everywhere: the missing values of every column."""

    dtypes: dict[str, str]
    missing: dict[str, tuple[object, ...]]
    everywhere: tuple[object, ...]

    @classmethod
    def of(cls, dtype: object, na_values: object) -> Wishes:
        if not isinstance(dtype, Mapping | None):
            raise BigGLMMError('dtype must give a type by column, as {"code": "text"}.')
        dtypes = {str(column): _dtype(column, given) for column, given in (dtype or {}).items()}
        if isinstance(na_values, Mapping):
            return cls(dtypes, {str(column): _values(given) for column, given in na_values.items()}, ())
        return cls(dtypes, {}, () if na_values is None else _values(na_values))

    def missing_in(self, column: str) -> tuple[object, ...]:
        return self.missing.get(column, self.everywhere)
