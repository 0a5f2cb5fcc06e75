"""Records as strict JSON and plain arrays, so that reading them runs no code.

JSON has neither arrays nor numbers that are not finite, so each stands in it as an object with a single tag:
`{"$array": name}`, `{"$text": words}` or `{"$number": "nan"}`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np

from bigglmm.arrays import Array

_NOT_FINITE = {"nan": math.nan, "inf": math.inf, "-inf": -math.inf}


def flatten(value: object, arrays: dict[str, Array]) -> Any:
    """Return a record as values that JSON can hold, and add its arrays of numbers to `arrays`."""

    def set_aside(part: object) -> object:
        if isinstance(part, np.generic):
            return part.item()
        if not isinstance(part, np.ndarray):
            raise TypeError(f"a {type(part).__name__} cannot be stored")
        if part.dtype == object:
            return {"$text": part.tolist()}
        name = f"a{len(arrays)}"
        arrays[name] = part
        return {"$array": name}

    return _with_finite_numbers(msgspec.to_builtins(value, enc_hook=set_aside, str_keys=True))


def _with_finite_numbers(value: object) -> object:
    """Return nested values with each NaN or infinity replaced by its `$number` tag."""
    if isinstance(value, dict):
        return {key: _with_finite_numbers(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        # A list may hold millions of ids, which are spared the call.
        return [part if type(part) is str else _with_finite_numbers(part) for part in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"$number": str(value)}
    return value


def restore(value: object, arrays: Mapping[str, Array]) -> Any:
    """Return flattened values with their arrays and numbers back in place. Records stay dictionaries."""
    if isinstance(value, list):
        return [restore(part, arrays) for part in value]
    if not isinstance(value, dict):
        return value
    if value.keys() == {"$text"}:
        return np.array(value["$text"], object)
    if value.keys() == {"$array"}:
        return arrays[value["$array"]]
    if value.keys() == {"$number"}:
        return _NOT_FINITE[value["$number"]]
    return {key: restore(part, arrays) for key, part in value.items()}
