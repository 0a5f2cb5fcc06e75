"""The keys of Hive folders and of tables, as columns."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from datetime import date

import pyarrow as pa

from bigglmm.io.rows.files import File, KeyValue
from bigglmm.io.rows.types import Type, type_of, widen

_ARROW = {"integer": pa.int64(), "float": pa.float64(), "date": pa.timestamp("us"), "bool": pa.bool_()}
_INTEGER_DIGITS = 18  # that always fit in 64 bits
_FLOAT_DIGITS = 15  # that a float keeps


def key_types(files: Sequence[File], wanted: Collection[str]) -> dict[str, Type]:
    """Return the type of each wanted key: the one that its table declares, or the one that its values spell."""
    types = {}
    keyed = [(file.keys_as(wanted), file.name) for file in files if file.keys]
    for key in wanted:
        values = [(keys[key], place) for keys, place in keyed if key in keys]
        places = {type_of(value.type, key, place): place for value, place in values if isinstance(value, pa.Scalar)}
        words = {value: place for value, place in values if isinstance(value, str)}
        if words:
            places[Type(_spelled_kind(set(words)))] = next(iter(words.values()))
        if values:
            types[key] = widen(key, places) if places else Type("")
    return types


def _survives(word: str, parse: Callable[[str], object]) -> bool:
    """Return whether a word is spelled the same after it has been parsed."""
    try:
        return str(parse(word)) == word and word not in ("nan", "inf", "-inf")
    except ValueError:
        return False


def _spelled_kind(words: set[str]) -> str:
    """Return a key's kind. It is a number or a date only if every value is spelled as that number or date would be."""
    if all(_survives(word, int) and len(word) <= _INTEGER_DIGITS for word in words):
        return "integer"
    if all(_survives(word, float) or (_survives(word, int) and len(word) <= _FLOAT_DIGITS) for word in words):
        return "float" if len(set(map(float, words))) == len(words) else "text"
    if all(_survives(word, date.fromisoformat) for word in words):
        return "date"
    return "bool" if words <= {"true", "false"} or words <= {"True", "False"} else "text"


def key_array(value: KeyValue, wanted: Type, n_rows: int) -> pa.Array:
    """Return a file's key as a column."""
    if value is None:
        return pa.nulls(n_rows)
    if wanted.kind == "text":
        words = pa.array([value.as_py() if isinstance(value, pa.Scalar) else value])
        return pa.DictionaryArray.from_arrays(pa.repeat(pa.scalar(0, pa.int32()), n_rows), words)
    if isinstance(value, pa.Scalar):
        return pa.repeat(value, n_rows)
    return pa.repeat(pa.scalar(value).cast(_ARROW[wanted.kind]), n_rows)
