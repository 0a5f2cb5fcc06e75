"""A pipeline file, read and checked as a whole."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from types import UnionType
from typing import Any

from bigglmm.control import Control
from bigglmm.errors import BigGLMMError, suggest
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
from bigglmm.report.naming import check_labels
from bigglmm.report.pages.disclosure import named_columns
from bigglmm.results.arguments import check_alpha
from bigglmm.results.prediction.prediction import check_choices
from bigglmm.runtime import memory
from bigglmm.runtime.connection import Scheduler
from bigglmm.runtime.memory import Limit
from bigglmm.runtime.secrets import redact

_PREDICT: dict[str, type | UnionType] = {
    "kind": str,
    "interval": str,
    "random": bool | list,
    "offset": bool,
    "alpha": float,
    "exceed": int | float,
    "keep": list | str,
}


@dataclass(frozen=True)
class Model:
    """predict: the arguments of `Fit.predict`. geometry: what the report's map is drawn on, its ids, and the labels."""

    name: str
    spec: Specification
    refine: str | None
    predict: dict[str, Any] | None
    report: bool
    geometry: tuple[str | None, object, object]
    memory_limit: Limit
    checkpoint: str | None
    show_levels: object = None


@dataclass(frozen=True, repr=False)  # dask logs the arguments of a task that fails
class Pipeline:
    out: str
    models: list[Model]
    scheduler: Scheduler | None
    storage_options: store.Options


def _table(value: object, place: str, known: Iterable[str], needed: Iterable[str] = ()) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise BigGLMMError(f"{place} must be a table, not {type(value).__name__}.")
    known = list(known)
    faults = [f"{place} has the unknown key {key!r}.{suggest(key, known)}" for key in value if key not in known]
    if faults:
        raise BigGLMMError(f"{' '.join(faults)} Its keys are {', '.join(known)}.")
    for key in (key for key in needed if key not in value):
        raise BigGLMMError(f"{place} needs the key {key!r}. Add it.")
    return dict(value)


def _path(value: object, base: str, place: str) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise BigGLMMError(f"{place} must be a path in quotes, not {value!r}.")
    return store.absolute(value, base)


def _source(value: object, base: str, place: str, shared: Mapping[str, object]) -> Source:
    table: dict[str, Any] = {"path": value} if not isinstance(value, Mapping) else _table(value, place, keys.SOURCE)
    table = {**shared, **table}
    if "path" not in table:
        raise BigGLMMError(f"{place} needs the key 'path'. Add it.")
    paths = table["path"] if isinstance(table["path"], list) else [table["path"]]
    table["path"] = [_path(path, base, f"The path of {place}") for path in paths]
    return Source(**table)


def _near(value: object, base: str, place: str, rows: Source) -> Source:
    """Another source, with the rows' options if it has none and is in their store."""
    source = _source(value, base, place, {})
    return replace(source, storage_options=source.storage_options or rows.options_for((source.paths or [""])[0]))


def _graph(value: object, base: str, place: str, rows: Source) -> object:
    if isinstance(value, Mapping) and "source" not in value:
        return {column: _graph(own, base, place, rows) for column, own in value.items()}
    table = _table(value, place, keys.GRAPH) if isinstance(value, Mapping) else {"source": value}
    table["source"] = _near(table["source"], base, place, rows)
    return Graph(**table)


def _columns(source: Source, columns: list[str]) -> None:
    table, where = source.open(), source.where and parse_condition(source.where)
    columns = columns + columns_of(where or None)
    require(columns, table.names(columns), table.description)


def _predict(value: object, base: str, place: str, spec: Specification) -> dict[str, Any]:
    table = _table(value, place, keys.PREDICT, ["data"])
    for key in (key for key, kind in _PREDICT.items() if key in table and not isinstance(table[key], kind)):
        raise BigGLMMError(f"{key} of {place} cannot be {table[key]!r}.")
    check_choices(table.get("kind", "response"), table.get("interval", "mean"), f" of {place}")
    check_alpha(table.get("alpha", 0.05))
    source = _near(table["data"], base, place, spec.source)
    formula, keep = spec.roles.formula, table.get("keep", [])
    terms = *formula.fixed, *spec.roles.further_terms
    needed = columns_of(*(f.node for term in terms for f in term), *formula.offsets * table.get("offset", True))
    keep, random = [keep] if isinstance(keep, str) else keep, table.get("random", True)
    if not all(isinstance(name, str) for name in [*keep, *(random if isinstance(random, list) else ())]):
        raise BigGLMMError(f"keep and random of {place} must list names in quotes.")
    _columns(source, needed + spec.roles.groups * (random is True) + keep)
    return table | {"data": source}


def _paths_in(value: object, base: str) -> list[str]:
    """Returns the paths in a model's graph or prediction that would take the storage options of its rows."""
    if isinstance(value, str | os.PathLike):
        return [store.absolute(value, base)]
    if isinstance(value, list):
        return [path for item in value for path in _paths_in(item, base)]
    if not isinstance(value, Mapping) or value.get("storage_options"):
        return []
    holders = [key for key in ("source", "data", "path") if key in value] or list(value)
    return [path for key in holders for path in _paths_in(value[key], base)]


def _require_one_server(top: Mapping[str, Any], base: str) -> None:
    """Refuses storage options that come with local rows, if the pipeline names several servers that would get them."""
    shared = top.get("data", {})
    models = [model for model in top["models"].values() if isinstance(model, Mapping)]
    served = [] if "storage_options" in top else [top["out"]]
    for model in models:
        data = model.get("data", {})
        others = [model.get(key) for key in ("graph", "map", "checkpoint", "predict")]
        if not isinstance(data, Mapping) or "storage_options" not in data:
            served += [data.get("path") if isinstance(data, Mapping) else data, *others]
        elif not any(map(store.is_remote, _paths_in(data.get("path", shared.get("path")), base))):
            _require_options(data["storage_options"], _paths_in(others, base))
    if not any(map(store.is_remote, _paths_in(shared.get("path"), base))):
        _require_options(shared.get("storage_options"), _paths_in(served, base))


def _require_options(options: object, paths: list[str]) -> None:
    if isinstance(options, Mapping):  # anything else is refused with its source
        store.require_one_server(options, paths)


def _model(name: str, value: object, base: str, data: Mapping[str, object], limit: Limit) -> Model:
    place = f"[models.{name}]"
    if not re.fullmatch(r"[^\W_][\w-]*", name):
        raise BigGLMMError("A model's name becomes a folder's, so use letters, digits, - and _.")
    table = _table(value, place, keys.MODEL, ("formula", "family"))
    source = _source(own := table.get("data", {}), base, "[data]", data)
    if "path" in data and not (isinstance(own, Mapping) and "storage_options" in own):
        shared = _source(data, base, "[data]", {})
        source = replace(source, storage_options=shared.options_for((source.paths or [""])[0]))
    arguments = {key: table[key] for key in keys.ARGUMENTS if key in table}
    if "graph" in table:
        arguments["graph"] = _graph(table["graph"], base, f"graph of {place}", source)
    spec = specify(data=source, **arguments)
    _columns(source, spec.roles.columns)
    if (refine := table.get("refine")) is not None:
        if refine not in REFINEMENTS:
            raise BigGLMMError(f"refine must be one of {', '.join(REFINEMENTS)}, not {refine!r}.")
        control: Control = spec.control
        check_method(
            method_named(refine),
            spec.roles.formula.penalised,
            spec.family,
            False,
            control,
            spec.roles.cluster is not None,
        )
    if not isinstance(report := table.get("report", True), bool):
        raise BigGLMMError(f"report must be true or false, not {report!r}.")
    if (limit := table.get("memory_limit", limit)) is not None:
        memory.parse_limit(limit)
    drawn, checkpoint = (_path(table[key], base, key) if key in table else None for key in ("map", "checkpoint"))
    if drawn is not None and not store.exists(drawn, source.options_for(drawn)):
        raise BigGLMMError(f"The map {redact(drawn)} does not exist. Check the path.")
    check_labels(table.get("labels"), source, source.beside(drawn))
    named_columns(spec.roles, table.get("show_levels"))  # refuses a name that the model lacks
    geometry = drawn, table.get("map_ids"), table.get("labels")
    predict = _predict(table["predict"], base, f"predict of {place}", spec) if "predict" in table else None
    return Model(name, spec, refine, predict, report, geometry, limit, checkpoint, table.get("show_levels"))


def _parse(path: store.Location) -> dict[str, Any]:
    content, _ = text.decode(store.read_bytes(path), redact(path))
    try:
        return tomllib.loads(content)
    except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
        hint = " Text goes in straight quotes, and a path with backslashes in single ones."
        raise BigGLMMError(f"{redact(path)} is not valid TOML: {error}.{hint}") from None


def read_pipeline(pipeline: object) -> Pipeline:
    """From a path, or from the same keys as a dict. Every model is checked, and all their faults are listed."""
    if not isinstance(pipeline, Mapping | str | os.PathLike):
        raise BigGLMMError(f"A pipeline is the path of a TOML file, or a dict, not {type(pipeline).__name__}.")
    content, base = (
        (pipeline, os.getcwd()) if isinstance(pipeline, Mapping) else (_parse(pipeline), store.parent(pipeline))
    )
    top = _table(content, "The pipeline", keys.TOP, ("out", "models"))
    data = _table(top.get("data", {}), "[data]", keys.SOURCE)
    cluster = _table(top.get("cluster", {}), "[cluster]", keys.CLUSTER)
    scheduler = None
    if "scheduler" in cluster:
        if not isinstance(cluster["scheduler"], str):
            raise BigGLMMError('scheduler must be an address in quotes, as "tcp://127.0.0.1:8786".')
        scheduler = Scheduler(cluster["scheduler"])
        scheduler = replace(scheduler, **{key: _path(cluster[key], base, key) for key in keys.TLS if key in cluster})
    if not isinstance(top["models"], Mapping) or not top["models"]:
        raise BigGLMMError("The pipeline has no models. Add one as [models.base], with a formula and a family.")
    _require_one_server(top, base)
    models = []
    faults: dict[str, str] = {}
    for name, value in top["models"].items():
        try:
            models.append(_model(name, value, base, data, cluster.get("memory_limit")))
        except BigGLMMError as error:
            faults.setdefault(
                str(error), str(error) if f"[models.{name}]" in str(error) else f"In [models.{name}]: {error}"
            )
    if faults:
        raise BigGLMMError("\n".join(faults.values()))
    out, paths = _path(top["out"], base, "out"), [path for model in models for path in model.spec.source.paths or ()]
    owners = _source(data, base, "[data]", {}).paths if "path" in data else paths
    options = top.get("storage_options", store.options_for(out, data.get("storage_options"), owners or ()))
    return Pipeline(out, models, scheduler, options)
