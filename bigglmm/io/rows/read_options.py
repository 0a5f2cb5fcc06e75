"""The options `dtype` and `na_values`, checked."""

from __future__ import annotations

import re
import time
from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple

from bigglmm.errors import BigGLMMError

_DTYPE_NAMES = {
    **dict.fromkeys(("text", "str", "string", "object"), "text"),
    **dict.fromkeys(("number", "float", "float32", "float64", "int", "int32", "int64"), "number"),
    **dict.fromkeys(("category", "factor"), "category"),
    **dict.fromkeys(("date", "datetime", "datetime64", "datetime64[ns]"), "date"),
    "excel": "excel",
}


def _is_date_format(text: str) -> bool:
    """Return whether `strptime` accepts a format, which it shows by faulting the date and not the format."""
    try:
        time.strptime("\0", text)
    except (ValueError, re.error) as error:
        return "does not match" in str(error)
    return False


def _checked_dtype(column: str, given: object) -> str:
    """Return a dtype under its one name, or as the format of a date."""
    name = str(getattr(given, "__name__", given))
    if "%" in name and _is_date_format(name):
        return name
    if name.lower() not in _DTYPE_NAMES:
        raise BigGLMMError(
            f'The dtype of {column!r} must be "text", "number", "category", "date", "excel" or the form of a date, '
            f'as "%d/%m/%y", not {given!r}.'
        )
    return _DTYPE_NAMES[name.lower()]


def _checked_na_values(given: object) -> tuple[object, ...]:
    values = sorted(given, key=str) if isinstance(given, list | tuple | set | frozenset) else [given]
    if not all(isinstance(value, str | Real) for value in values):
        raise BigGLMMError(
            f'na_values must be numbers or text, as [-99, "unknown"], or those by column, not {given!r}.'
        )
    return tuple(values)


class ColumnOptions(NamedTuple):
    """What the user has said of the columns.

    dtypes: by column. missing: the missing values by column. everywhere: the missing values of every column.
    """

    dtypes: dict[str, str]
    missing: dict[str, tuple[object, ...]]
    everywhere: tuple[object, ...]

    @classmethod
    def of(cls, dtype: object, na_values: object) -> ColumnOptions:
        """Return the options of a `Source`, checked."""
        if not isinstance(dtype, Mapping | None):
            raise BigGLMMError('dtype must give a type by column, as {"code": "text"}.')
        dtypes = {str(column): _checked_dtype(column, given) for column, given in (dtype or {}).items()}
        if isinstance(na_values, Mapping):
            missing = {str(column): _checked_na_values(given) for column, given in na_values.items()}
            return cls(dtypes, missing, ())
        everywhere = () if na_values is None else _checked_na_values(na_values)
        return cls(dtypes, {}, everywhere)

    def missing_in(self, column: str) -> tuple[object, ...]:
        """Return the values that the user has named as missing in a column."""
        return self.missing.get(column, self.everywhere)
