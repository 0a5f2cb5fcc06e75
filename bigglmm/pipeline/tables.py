"""The tables that a pipeline makes from a model's fit: curves, means, relativities, scores and shares of variance."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from bigglmm.api.result import Fit
from bigglmm.errors import BigGLMMError
from bigglmm.pipeline import keys
from bigglmm.results.arguments import check_alpha

if TYPE_CHECKING:
    import pandas as pd

TABLE_FILE = re.compile(r"((curve|means)[\w-]*|relativities|score|lift|icc)\.csv")
_NAMING_KEYS = {"curve": "name", "means": "factor"}  # of the methods that may be called several times


class TableCall(NamedTuple):
    """A method of `Fit` with its arguments, and the names of the files that it gives."""

    method: str
    arguments: dict[str, Any]
    files: tuple[str, ...]


def _file_name(method: str, subject: str, taken: list[str]) -> str:
    """Return a name such as curve_age.csv, with a number if that is taken. Some file systems ignore case."""
    stem = "_".join([method, *re.findall(r"\w+", subject)])
    name = f"{stem}.csv"
    number = 1
    while name.casefold() in map(str.casefold, taken):
        number += 1
        name = f"{stem}-{number}.csv"
    return name


def _tables_of_arguments(method: str, value: object) -> list[object]:
    """Return a table of arguments for each call that a key's value asks for."""
    if method not in _NAMING_KEYS:
        return [{} if value is True else value]
    items = value if isinstance(value, list) else [value]
    return [{_NAMING_KEYS[method]: item} if isinstance(item, str) else item for item in items]


def read_calls(model: Mapping[str, Any], place: str) -> list[TableCall]:
    """Return the calls that a model's table asks for, with their keys checked. Any `data` is still as it was given."""
    calls: list[TableCall] = []
    for method, known_keys in keys.RESULT_TABLES.items():
        if model.get(method, False) is False:
            continue
        for table in _tables_of_arguments(method, model[method]):
            arguments = keys.checked_table(table, f"{method} of {place}", known_keys)
            check_alpha(arguments.get("alpha", 0.05))
            subject = arguments[_NAMING_KEYS[method]] if method in _NAMING_KEYS else ""
            name = _file_name(method, subject, [file for call in calls for file in call.files])
            calls.append(TableCall(method, arguments, (name, "lift.csv") if method == "score" else (name,)))
    return calls


def make_tables(fit: Fit, call: TableCall, model_name: str) -> dict[str, pd.DataFrame]:
    """Return the frames of a call by the names of their files."""
    try:
        result = fit.icc if call.method == "icc" else getattr(fit, call.method)(**call.arguments)
    except BigGLMMError as error:
        raise BigGLMMError(f"In {call.method} of [models.{model_name}]: {error}") from None
    frames = [result.table, result.lift] if call.method == "score" else [result]
    return dict(zip(call.files, frames, strict=True))
