"""The keys of Hive folders and of tables, as columns."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from datetime import date

import pyarrow as pa

from bigglmm.io.rows.files import File, Key
from bigglmm.io.rows.types import Type, type_of, widen

_ARROW = {"integer": pa.int64(), "float": pa.float64(), "date": pa.timestamp("us"), "bool": pa.bool_()}


def key_types(files: Sequence[File], wanted: Collection[str]) -> dict[str, Type]:
    """Returns the type of each wanted key: the one that its table declares, or the one that its values spell."""
    types = {}
    keyed = [(file.keys_as(wanted), file.name) for file in files if file.keys]
    for key in wanted:
        values = [(keys[key], name) for keys, name in keyed if key in keys]
        places = {type_of(value.type, key, name): name for value, name in values if isinstance(value, pa.Scalar)}
        words = {value: name for value, name in values if isinstance(value, str)}
        if words:
            places[Type(_spelled_kind(set(words)))] = next(iter(words.values()))
        if values:
            types[key] = widen(key, places) if places else Type("")
    return types


def _spelled_kind(values: set[str]) -> str:
    """A key is a number or a date only if every value is spelled as that number or date would be."""

    def survives(value: str, kind: pa.DataType) -> bool:
        try:
            return str(kind(value)) == value and value not in ("nan", "inf", "-inf")
        except ValueError:
            return False

    if all(survives(value, int) and len(value) <= 18 for value in values):
        return "integer"
    if all(survives(v, float) or (survives(v, int) and len(v) <= 15) for v in values):
        return "float" if len(set(map(float, values))) == len(values) else "text"
    if all(survives(value, date.fromisoformat) for value in values):
        return "date"
    return "bool" if values <= {"true", "false"} or values <= {"True", "False"} else "text"


def key_array(value: Key, wanted: Type, n: int) -> pa.Array:
    """Returns a file's key as a column of n rows."""
    if value is None:
        return pa.nulls(n)
    if wanted.kind == "text":
        words = pa.array([value.as_py() if isinstance(value, pa.Scalar) else value])
        return pa.DictionaryArray.from_arrays(pa.repeat(pa.scalar(0, pa.int32()), n), words)
    if isinstance(value, pa.Scalar):
        return pa.repeat(value, n)
    return pa.repeat(pa.scalar(value).cast(_ARROW[wanted.kind]), n)
