"""A pipeline file, read and checked as a whole.

Throughout, `base` is the folder at which relative paths start, and `place` is what a refusal calls the table at fault.
"""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from bigglmm.errors import BigGLMMError
from bigglmm.estimators.catalog import REFINEMENTS, check_method, method_named
from bigglmm.fitting.specification import Specification, specify
from bigglmm.formula.expressions import parse_condition
from bigglmm.formula.nodes import columns_of
from bigglmm.io.files import store
from bigglmm.io.graphs.graph import Graph
from bigglmm.io.rows import text
from bigglmm.io.rows.partitions import require
from bigglmm.io.rows.source import Source
from bigglmm.pipeline import keys
from bigglmm.pipeline.keys import checked_table
from bigglmm.pipeline.tables import TableCall, read_calls
from bigglmm.report.naming import check_labels
from bigglmm.report.pages.disclosure import named_columns
from bigglmm.results.arguments import check_alpha
from bigglmm.results.prediction.prediction import check_choices
from bigglmm.results.prediction.writing import is_single_file
from bigglmm.results.totals.request import check_totals, columns_of_mean
from bigglmm.runtime import memory
from bigglmm.runtime.connection import Scheduler
from bigglmm.runtime.memory import Limit
from bigglmm.runtime.secrets import redact

_MODEL_NAME = re.compile(r"[^\W_][\w-]*")


@dataclass(frozen=True)
class PipelineModel:
    """A checked `[models.NAME]` table.

    `spec` has the arguments of `fit`, and `predict` those of `Fit.predict`. `tables` has the calls that fill its folder
    of tables. The other fields are the keys of their names, with absolute paths.
    """

    name: str
    spec: Specification
    refine: str | None
    predict: dict[str, Any] | None
    totals: dict[str, dict[str, Any]]  # the arguments of `Fit.totals`, by their file's name without its ending
    tables: list[TableCall]
    report: bool
    map: str | None
    map_ids: object
    labels: object
    show_levels: object
    memory_limit: Limit
    checkpoint: str | None


@dataclass(frozen=True, repr=False)  # dask logs the arguments of a task that fails
class Pipeline:
    """A checked pipeline. Its `storage_options` are those of `out`."""

    out: str
    models: list[PipelineModel]
    scheduler: Scheduler | None
    storage_options: store.Options


def read_pipeline(pipeline: object) -> Pipeline:
    """Return the pipeline in a TOML file, or in a dict with the same keys. The faults of all models are listed."""
    if isinstance(pipeline, Mapping):
        content = pipeline
        base = os.getcwd()
    elif isinstance(pipeline, str | os.PathLike):
        content = _read_toml(pipeline)
        base = store.parent(pipeline)
    else:
        raise BigGLMMError(f"A pipeline is the path of a TOML file, or a dict, not {type(pipeline).__name__}.")
    top = checked_table(content, "The pipeline", keys.TOP)
    shared_data = checked_table(top.get("data", {}), "[data]", keys.SOURCE)
    cluster = checked_table(top.get("cluster", {}), "[cluster]", keys.CLUSTER)
    scheduler = _read_scheduler(cluster, base)
    if not isinstance(top["models"], Mapping) or not top["models"]:
        raise BigGLMMError("The pipeline has no models. Add one as [models.base], with a formula and a family.")
    _require_one_server(top, base)
    models = _read_models(top["models"], base, shared_data, cluster.get("memory_limit"))
    out = _read_path(top["out"], base, "out")
    options = top.get("storage_options", _options_from_data(out, base, shared_data, models))
    return Pipeline(out, models, scheduler, options)


def _read_toml(path: store.Location) -> dict[str, Any]:
    content, _ = text.decode(store.read_bytes(path), redact(path))
    try:
        return tomllib.loads(content)
    except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
        raise BigGLMMError(
            f"{redact(path)} is not valid TOML: {error}. Text goes in straight quotes, and a path with backslashes in "
            "single ones."
        ) from None


def _read_scheduler(cluster: Mapping[str, Any], base: str) -> Scheduler | None:
    if "scheduler" not in cluster:
        return None
    tls_files = {name: _read_path(cluster[name], base, name) for name in keys.TLS_FILES if name in cluster}
    return Scheduler(cluster["scheduler"], **tls_files)


def _options_from_data(
    out: str, base: str, shared_data: Mapping[str, Any], models: list[PipelineModel]
) -> store.Options:
    """Return the storage options of `[data]` if `out` is in the store that they were given for."""
    if "path" in shared_data:
        sources = [_read_source(shared_data, base, "[data]")]
    else:
        sources = [model.spec.source for model in models]
    paths = [path for source in sources for path in source.paths or ()]
    return store.options_for(out, shared_data.get("storage_options"), paths)


def _read_models(
    tables: Mapping[str, object], base: str, shared_data: Mapping[str, object], memory_limit: Limit
) -> list[PipelineModel]:
    """Return all the models, or refuse with a line for each fault. One that several models share is listed once."""
    models = []
    faults: dict[str, str] = {}
    for name, table in tables.items():
        try:
            models.append(_read_model(name, table, base, shared_data, memory_limit))
        except BigGLMMError as error:
            message = str(error)
            place = f"[models.{name}]"
            faults.setdefault(message, message if place in message else f"In {place}: {message}")
    if faults:
        raise BigGLMMError("\n".join(faults.values()))
    return models


def _read_model(
    name: str, value: object, base: str, shared_data: Mapping[str, object], default_limit: Limit
) -> PipelineModel:
    place = f"[models.{name}]"
    if not _MODEL_NAME.fullmatch(name):
        raise BigGLMMError("A model's name becomes a folder's, so use letters, digits, - and _.")
    table = checked_table(value, place, keys.MODEL)
    rows = _read_rows(table.get("data", {}), base, shared_data)
    arguments = {key: table[key] for key in keys.FIT_ARGUMENTS if key in table}
    if "graph" in table:
        arguments["graph"] = _read_graph(table["graph"], base, f"graph of {place}", rows)
    spec = specify(data=rows, **arguments)
    _require_columns(rows, spec.roles.columns)
    if table.get("refine") is not None:
        _check_refinement(table["refine"], spec)
    memory_limit = table.get("memory_limit", default_limit)
    if memory_limit is not None:
        memory.parse_limit(memory_limit)
    map_path = _read_path(table["map"], base, "map") if "map" in table else None
    checkpoint = _read_path(table["checkpoint"], base, "checkpoint") if "checkpoint" in table else None
    if map_path is not None and not store.exists(map_path, rows.options_for(map_path)):
        raise BigGLMMError(f"The map {redact(map_path)} does not exist. Check the path.")
    check_labels(table.get("labels"), rows, rows.beside(map_path))
    named_columns(spec.roles, table.get("show_levels"))  # refuses a name that the model lacks
    predict = _read_predict(table["predict"], base, f"predict of {place}", spec) if "predict" in table else None
    return PipelineModel(
        name=name,
        spec=spec,
        refine=table.get("refine"),
        predict=predict,
        totals=_read_all_totals(table["totals"], base, f"totals of {place}", spec) if "totals" in table else {},
        tables=_read_tables(table, base, place, spec),
        report=table.get("report", True),
        map=map_path,
        map_ids=table.get("map_ids"),
        labels=table.get("labels"),
        show_levels=table.get("show_levels"),
        memory_limit=memory_limit,
        checkpoint=checkpoint,
    )


def _check_refinement(name: Any, spec: Specification) -> None:
    if not isinstance(name, str) or name not in REFINEMENTS:
        raise BigGLMMError(f"refine must be one of {', '.join(REFINEMENTS)}, not {name!r}.")
    check_method(
        method_named(name),
        spec.roles.formula.penalised,
        spec.family,
        reml=False,
        control=spec.control,
        robust=spec.roles.cluster is not None,
    )


def _read_predict(value: object, base: str, place: str, spec: Specification) -> dict[str, Any]:
    """Return the arguments of `Fit.predict`, once its rows are known to have the columns that it will need."""
    table = checked_table(value, place, keys.PREDICT)
    check_choices(table.get("kind", "response"), table.get("interval", "mean"), f" of {place}")
    check_alpha(table.get("alpha", 0.05))
    source = _read_other_source(table["data"], base, place, spec.source)
    formula = spec.roles.formula
    nodes = [factor.node for term in (*formula.fixed, *spec.roles.further_terms) for factor in term]
    if table.get("offset", True):
        nodes += formula.offsets
    columns = columns_of(*nodes)
    if table.get("random", True) is True:
        columns += spec.roles.groups
    keep = table.get("keep", [])
    columns += [keep] if isinstance(keep, str) else keep
    _require_columns(source, columns)
    if "out" in table:
        table["out"] = _read_path(table["out"], base, f"out of {place}")
        if not is_single_file(table["out"]):
            raise BigGLMMError(f"out of {place} must end in .csv, .tsv or .parquet. For a folder, leave it out.")
    return table | {"data": source}


def _read_tables(model: Mapping[str, Any], base: str, place: str, spec: Specification) -> list[TableCall]:
    """Return the calls that make a model's tables, once their rows are known to have the columns that they need."""
    calls = read_calls(model, place)
    for method, arguments, _ in calls:
        columns = [arguments["by"]] if method == "score" and "by" in arguments else []
        if "data" in arguments:
            arguments["data"] = _read_other_source(arguments["data"], base, f"{method} of {place}", spec.source)
            columns += replace(spec.roles, cluster=None).columns
        if columns:
            _require_columns(arguments.get("data", spec.source), columns)
    return calls


def _read_all_totals(value: object, base: str, place: str, spec: Specification) -> dict[str, dict[str, Any]]:
    """Return the arguments of `Fit.totals` by the name of their output, from one table or from tables by name."""
    if not isinstance(value, Mapping) or not value:
        return {"totals": _read_totals(value, base, place, spec)}
    are_named = all(name not in keys.TOTALS and isinstance(table, Mapping) for name, table in value.items())
    if not are_named:
        return {"totals": _read_totals(value, base, place, spec)}
    if not all(map(_MODEL_NAME.fullmatch, value)):
        raise BigGLMMError(f"The names of {place} become those of files, so use letters, digits, - and _.")
    return {f"totals-{name}": _read_totals(table, base, f"{name} of {place}", spec) for name, table in value.items()}


def _read_totals(value: object, base: str, place: str, spec: Specification) -> dict[str, Any]:
    """Return the arguments of `Fit.totals`, once its rows are known to have the columns that it will need."""
    table = checked_table(value, place, keys.TOTALS)
    without = table.pop("without", [])
    if without:
        table["versus"] = table.get("versus", {}) | dict.fromkeys([without] if isinstance(without, str) else without)
    data = table.pop("data", None)
    request = check_totals(spec.roles, **table)
    source = spec.source if data is None else _read_other_source(data, base, place, spec.source)
    weights = columns_of(*request.weight_nodes(spec.roles, source))
    _require_columns(source, [*columns_of_mean(spec.roles), *request.by, *weights])
    return table if data is None else table | {"data": source}


def _require_columns(source: Source, columns: list[str]) -> None:
    """Refuse a source that lacks any of these columns, or of those in its `where`."""
    table = source.open()
    if source.where:
        columns = columns + columns_of(parse_condition(source.where))
    require(columns, table.names(columns), table.description)


def _read_path(value: object, base: str, place: str) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise BigGLMMError(f"{place} must be a path in quotes, not {value!r}.")
    return store.absolute(value, base)


def _read_source(value: object, base: str, place: str, defaults: Mapping[str, object] | None = None) -> Source:
    """Return the source that a path, a list of paths or a table describes. `defaults` has keys that it may replace."""
    given = checked_table(value, place, keys.SOURCE) if isinstance(value, Mapping) else {"path": value}
    table: dict[str, Any] = {**(defaults or {}), **given}
    if "path" not in table:
        raise BigGLMMError(f"{place} needs the key 'path'. Add it.")
    paths = table["path"] if isinstance(table["path"], list) else [table["path"]]
    table["path"] = [_read_path(path, base, f"The path of {place}") for path in paths]
    return Source(**table)


def _first_path(source: Source) -> str:
    return os.fspath(source.paths[0]) if source.paths else ""


def _read_rows(value: object, base: str, shared_data: Mapping[str, object]) -> Source:
    """Return a model's rows. They take the storage options of `[data]` only if they are in the same store."""
    rows = _read_source(value, base, "[data]", defaults=shared_data)
    has_options = isinstance(value, Mapping) and "storage_options" in value
    if has_options or "path" not in shared_data:
        return rows
    shared_rows = _read_source(shared_data, base, "[data]")
    return replace(rows, storage_options=shared_rows.options_for(_first_path(rows)))


def _read_other_source(value: object, base: str, place: str, rows: Source) -> Source:
    """Return a source beside a model's rows, with their storage options if it has none and is in their store."""
    source = _read_source(value, base, place)
    return replace(source, storage_options=source.storage_options or rows.options_for(_first_path(source)))


def _read_graph(value: object, base: str, place: str, rows: Source) -> object:
    """Return a `Graph` from a path or a table, or a dict of them from a table by column."""
    if isinstance(value, Mapping) and "source" not in value:
        return {column: _read_graph(graph, base, place, rows) for column, graph in value.items()}
    table = checked_table(value, place, keys.GRAPH) if isinstance(value, Mapping) else {"source": value}
    table["source"] = _read_other_source(table["source"], base, place, rows)
    return Graph(**table)


def _require_one_server(top: Mapping[str, Any], base: str) -> None:
    """Refuse storage options that come with local rows, if the pipeline names several servers that would get them.

    This comes before any request is made, and so before the models' tables have been checked.
    """
    shared_data = top.get("data", {})
    given_shared_options = [] if "storage_options" in top else [top["out"]]
    for model in top["models"].values():
        if not isinstance(model, Mapping):
            continue
        data = model.get("data", {})
        if not isinstance(data, Mapping):
            data = {"path": data}
        beside_rows = [model.get(key) for key in ("graph", "map", "checkpoint", "predict", "score", "relativities")]
        totals = model.get("totals")
        if isinstance(totals, Mapping):  # one table, or several by name
            beside_rows += [table.get("data") for table in (totals, *totals.values()) if isinstance(table, Mapping)]
        if "storage_options" in data:
            rows = data.get("path", shared_data.get("path"))
            _check_options_of_local_rows(data["storage_options"], rows, beside_rows, base)
        else:
            given_shared_options += [data.get("path"), *beside_rows]
    _check_options_of_local_rows(
        shared_data.get("storage_options"), shared_data.get("path"), given_shared_options, base
    )


def _check_options_of_local_rows(options: object, rows: object, recipients: list[object], base: str) -> None:
    are_rows_remote = any(map(store.is_remote, _paths_without_options(rows, base)))
    if isinstance(options, Mapping) and not are_rows_remote:  # options of another type are refused with their source
        store.require_one_server(options, _paths_without_options(recipients, base))


def _paths_without_options(value: object, base: str) -> list[str]:
    """Return the paths within a path, a list or a table, less those that come with storage options."""
    if isinstance(value, str | os.PathLike):
        return [store.absolute(value, base)]
    if isinstance(value, list):
        return [path for item in value for path in _paths_without_options(item, base)]
    if not isinstance(value, Mapping) or value.get("storage_options"):
        return []
    # A table that has none of these keys is one of graphs by column.
    path_keys = [key for key in ("source", "data", "path", "out") if key in value] or list(value)
    return _paths_without_options([value[key] for key in path_keys], base)
