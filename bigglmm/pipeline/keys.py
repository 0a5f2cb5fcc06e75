"""The keys that a pipeline may have, with their meanings for the manual, and the check of a table against them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, NamedTuple

import msgspec
import numpy as np

from bigglmm.errors import BigGLMMError, suggest
from bigglmm.io.graphs.graph import Graph
from bigglmm.io.rows.source import Source


class PipelineKey(NamedTuple):
    """One key of a table.

    type, type_in_words: what its value must be. A value of type `Any` is checked by the function that it is passed
    to, and is never quoted here, since it may hold a secret.
    """

    meaning: str
    type: Any = Any
    type_in_words: str = ""
    is_required: bool = False


TLS_FILES = ("tls_ca_file", "tls_cert", "tls_key")
FIT_ARGUMENTS = (
    "formula",
    "family",
    "link",
    "graph",
    "trials",
    "freq_weights",
    "var_weights",
    "method",
    "reml",
    "robust",
    "blocks",
    "missing",
    "seed",
    "control",
    "zero_inflation",
    "hurdle",
)
_AS_IN_FIT = "as in [`fit`](#fit)"
_AS_IN_PREDICT = "as in `fit.predict`"
_AS_IN_TOTALS = "as in `fit.totals`"

TOP = {
    "out": PipelineKey(
        "the folder of the results. It and all other paths are URLs, or relative to the pipeline's file.",
        is_required=True,
    ),
    "data": PipelineKey("the rows of every model"),
    "cluster": PipelineKey("where to run; by default, here"),
    "models": PipelineKey("a table for each model, under the name of its folder", is_required=True),
    "storage_options": PipelineKey("for `out`, which otherwise takes those of `[data]` if it is in the same store"),
}
SOURCE = {field.name: PipelineKey("as in [`Source`](#source)") for field in fields(Source)}
GRAPH = {field.name: PipelineKey("as in [`Graph`](#graph)") for field in fields(Graph)}
CLUSTER = {
    "scheduler": PipelineKey("the address of a dask cluster", str, 'an address in quotes, as "tcp://127.0.0.1:8786"'),
    "memory_limit": PipelineKey("for each process, unless a model has its own"),
    **{name: PipelineKey("the files for a scheduler that uses TLS") for name in TLS_FILES},
}
MODEL = {
    **{name: PipelineKey(_AS_IN_FIT, is_required=name in ("formula", "family")) for name in FIT_ARGUMENTS},
    "memory_limit": PipelineKey(_AS_IN_FIT),
    "checkpoint": PipelineKey(_AS_IN_FIT),
    "data": PipelineKey("a path, or keys that replace those of `[data]`"),
    "progress": PipelineKey("accepted, as `fit` has it; the run's own setting decides"),
    "refine": PipelineKey("a method to refine the fit by, into a folder of that name within the model's"),
    "predict": PipelineKey("rows to predict, from the refined fit if there is one, into `predictions/`"),
    "totals": PipelineKey("sums of means, into `totals.csv`; or such tables by name, each into `totals-NAME.csv`"),
    "curve": PipelineKey("a name, a table or a list of them, for `tables/curve_NAME.csv`"),
    "means": PipelineKey("a factor, a table or a list of them, for `tables/means_FACTOR.csv`"),
    "relativities": PipelineKey("`true` or a table, for `tables/relativities.csv`"),
    "score": PipelineKey("`true` or a table, for `tables/score.csv` and `tables/lift.csv`"),
    "icc": PipelineKey("`true` for `tables/icc.csv`", bool, "true or false"),
    "report": PipelineKey("`false` to write no report", bool, "true or false"),
    "map": PipelineKey("polygons, or a table of id, x and y, for the report's map"),
    "map_ids": PipelineKey("the property of the polygons that holds their ids"),
    "labels": PipelineKey("a column of the map or of the rows, or a table by id, to show beside the ids in the report"),
    "show_levels": PipelineKey("terms or columns whose single levels the report lists, although they may be people"),
}
PREDICT = {
    "data": PipelineKey("a path, or a table with the keys of `[data]`", is_required=True),
    "out": PipelineKey("one .csv, .tsv or .parquet file, in place of the folder `predictions/`"),
    "kind": PipelineKey(_AS_IN_PREDICT, str, "a name in quotes"),
    "interval": PipelineKey(_AS_IN_PREDICT, str, "a name in quotes"),
    "random": PipelineKey(_AS_IN_PREDICT, bool | list[str], "true, false or a list of names in quotes"),
    "offset": PipelineKey(_AS_IN_PREDICT, bool, "true or false"),
    "alpha": PipelineKey(_AS_IN_PREDICT, float, "a number"),
    "exceed": PipelineKey(_AS_IN_PREDICT, int | float, "a number"),
    "keep": PipelineKey(_AS_IN_PREDICT, str | list[str], "a name in quotes, or a list of them"),
}
TOTALS = {
    "data": PipelineKey("a path, or a table with the keys of `[data]`; by default the fitted rows"),
    "by": PipelineKey(_AS_IN_TOTALS, str | list[str], "a name in quotes, or a list of them"),
    "weights": PipelineKey(_AS_IN_TOTALS, str, "a name or an expression in quotes"),
    "versus": PipelineKey(_AS_IN_TOTALS, dict[str, Any], "a table, as {pm10 = 10}"),
    "without": PipelineKey(
        "groupings whose effects `versus` sets to 0, since TOML has no `None`",
        str | list[str],
        "a name in quotes, or a list of them",
    ),
    "average": PipelineKey(_AS_IN_TOTALS, bool, "true or false"),
    "ratio": PipelineKey(_AS_IN_TOTALS, bool, "true or false"),
    "draws": PipelineKey(_AS_IN_TOTALS, int, "a whole number"),
    "seed": PipelineKey(_AS_IN_TOTALS, int, "a whole number"),
    "alpha": PipelineKey(_AS_IN_TOTALS, float, "a number"),
}
_RANDOM_TYPE = bool | list[str], "true, false or a list of names in quotes"
_OTHER_ROWS = PipelineKey("a path, or a table with the keys of `[data]`; by default the model's rows")
RESULT_TABLES: dict[str, dict[str, PipelineKey]] = {
    "curve": {
        "name": PipelineKey("as in `fit.curve`", str, "a name in quotes", is_required=True),
        **{name: PipelineKey("as in `fit.curve`") for name in ("at", "reference", "alpha")},
    },
    "means": {
        "factor": PipelineKey("as in `fit.means`", str, "a name in quotes", is_required=True),
        "pairwise": PipelineKey("as in `fit.means`", bool, "true or false"),
        **{name: PipelineKey("as in `fit.means`") for name in ("by", "kind", "at", "alpha")},
    },
    "relativities": {
        "data": _OTHER_ROWS,
        "random": PipelineKey("as in `fit.relativities`", *_RANDOM_TYPE),
        **{name: PipelineKey("as in `fit.relativities`") for name in ("at", "reference", "alpha")},
    },
    "score": {
        "data": _OTHER_ROWS,
        "by": PipelineKey("as in `fit.score`", str, "a name in quotes"),
        "random": PipelineKey("as in `fit.score`", *_RANDOM_TYPE),
    },
    "icc": {},
}
TABLES = {
    "At the top": TOP,
    "`[data]`": SOURCE,
    "`[cluster]`": CLUSTER,
    "`[models.NAME]`": MODEL,
    "A model's `graph`, if it is a table; or such tables by column": GRAPH,
    "A model's `predict`": PREDICT,
    **{f"A model's `{method}`": table for method, table in RESULT_TABLES.items() if table},
    "A model's `totals`": TOTALS,
}


def checked_table(table: object, place: str, keys: Mapping[str, PipelineKey]) -> dict[str, Any]:
    """Return a table as a dict, or refuse it for an unknown key, a missing one or a value of the wrong type.

    place: what to call the table in a refusal, as "[models.base]".
    """
    if not isinstance(table, Mapping):
        raise BigGLMMError(f"{place} must be a table, not {type(table).__name__}.")
    unknown = [f"{place} has the unknown key {name!r}.{suggest(name, keys)}" for name in table if name not in keys]
    if unknown:
        raise BigGLMMError(f"{' '.join(unknown)} Its keys are {', '.join(keys)}.")
    for name, key in keys.items():
        if key.is_required and name not in table:
            raise BigGLMMError(f"{place} needs the key {name!r}. Add it.")
    return {name: _checked_value(value, f"{name} of {place}", keys[name]) for name, value in table.items()}


def _checked_value(value: object, place: str, key: PipelineKey) -> object:
    if key.type is Any:
        return value
    if isinstance(value, np.generic):  # a pipeline that is given as a dict may have NumPy's numbers
        value = value.item()
    try:
        return msgspec.convert(value, key.type)
    except msgspec.ValidationError:
        raise BigGLMMError(f"{place} must be {key.type_in_words}, not {value!r}.") from None
