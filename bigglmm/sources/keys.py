"""The keys of Hive folders and of tables, as columns."""

from __future__ import annotations

from collections.abc import Sequence

import pyarrow as pa

from bigglmm.sources import lakes
from bigglmm.sources.files import File


def key_types(files: Sequence[File]) -> dict[str, str]:
    """A key is a number or a date only if every value is spelled as that number or date would be."""
    values: dict[str, set[str]] = {}
    for file in files:
        for key, value in file.keys.items():
            values.setdefault(key, set()).update([] if value is None else [value])
    return {key: _key_type(found) for key, found in values.items()}


def _key_type(values: set[str]) -> str:
    if not values:
        return ""
    if any(isinstance(value, lakes.Typed) for value in values):
        return next(value.kind for value in values if isinstance(value, lakes.Typed))

    def survives(value: str, kind: pa.DataType) -> bool:
        try:
            return str(kind(value)) == value and value not in ("nan", "inf", "-inf")
        except ValueError:
            return False

    from datetime import date

    if all(survives(value, int) and len(value) <= 18 for value in values):
        return "integer"
    if all(survives(v, float) or (survives(v, int) and len(v) <= 15) for v in values):
        return "float" if len(set(map(float, values))) == len(values) else "text"
    if all(survives(value, date.fromisoformat) for value in values):
        return "date"
    return "bool" if values <= {"true", "false"} or values <= {"True", "False"} else "text"


def key_array(value: str | None, kind: str, n: int) -> pa.Array:
    if value is None:
        return pa.nulls(n)
    if kind == "text":
        return pa.DictionaryArray.from_arrays(pa.repeat(pa.scalar(0, pa.int32()), n), pa.array([str(value)]))
    types = {"integer": pa.int64(), "float": pa.float64(), "date": pa.timestamp("us"), "bool": pa.bool_()}
    return pa.repeat(pa.scalar(str(value)).cast(types[kind]), n)
