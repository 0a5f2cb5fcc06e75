"""How a fit was made: the call that repeats it, and the versions that ran."""

from __future__ import annotations

import json
import platform
import sys
from collections.abc import Mapping
from dataclasses import MISSING, fields, replace

import numpy as np

from bigglmm.control import Control
from bigglmm.estimators.catalog import AUTO
from bigglmm.families import ZERO_PARTS
from bigglmm.io.graphs.graph import Graph
from bigglmm.io.rows.source import Source, as_source
from bigglmm.runtime.secrets import redact, remember_secrets
from bigglmm.system.records import Provenance
from bigglmm.system.solution import Solution
from bigglmm.version import __version__

_LIBRARIES = ("numpy", "scipy", "numba", "pyarrow")
_DEFAULTS = {"method": AUTO.name, "blocks": "auto", "missing": "drop", "seed": 0}
_LONGEST = 2000  # characters of a value, beyond which its name stands for it


def _literal(value: object, name: str) -> str:
    """Python for a value; its name, if it is an object that only the user has."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, Mapping):
        text = "{" + ", ".join(f"{_literal(k, name)}: {_literal(own, name)}" for k, own in value.items()) + "}"
    elif isinstance(value, list | tuple) and len(value) <= _LONGEST:
        text = f"[{', '.join(_literal(own, name) for own in value)}]"
    elif isinstance(value, str):
        text = json.dumps(value, ensure_ascii=False)
    else:
        text = repr(value) if isinstance(value, int | float | None) else name
    return text if len(text) <= _LONGEST or name == "formula" else name


def _options(own: Source | Graph | Control, first: str = "") -> str:
    """Its construction, with the options that are not the defaults. Storage options are secret."""
    given = [
        f"{f.name}={f.name if f.name == 'storage_options' else _literal(value, f.name)}"
        for f in fields(own)
        if f.default is not MISSING
        and not (isinstance(value := getattr(own, f.name), type(f.default)) and value == f.default)
    ]
    return f"bigglmm.{type(own).__name__}({', '.join(filter(None, [first, *given]))})" if given else first


def spelled(value: object, name: str) -> str:
    """The rows or a graph, as they were given."""
    if isinstance(value, Graph):
        return _options(value, spelled(value.source, name))
    source, paths = as_source(value), []
    for path in map(str, source.paths or ()):
        remember_secrets(path)
        paths.append(redact(path, source.storage_options))
    return _options(source, _literal(paths[0] if len(paths) == 1 else paths, name) if paths else name)


def spelled_graphs(graph: object, columns: list[str]) -> str | None:
    if isinstance(graph, Mapping) and columns and set(graph) == set(columns):
        each = (f"{_literal(name, '')}: {spelled(graph[name], f'graph[{name!r}]')}" for name in graph)
        return "{" + ", ".join(each) + "}"
    return None if graph is None else spelled(graph, "graph")


def _call(head: str, arguments: list[str], options: Mapping[str, object], control: Control) -> str:
    named = (f"{k}={_literal(own, k)}" for k, own in options.items() if own is not None and own != _DEFAULTS.get(k))
    made = _options(replace(control, threads=None))
    return "".join(
        [f"{head}(\n", *(f"    {own},\n" for own in (*arguments, *named, *[f"control={made}"] * bool(made))), ")"]
    )


def _versions() -> dict[str, str]:
    loaded = {name: str(sys.modules[name].__version__) for name in _LIBRARIES if name in sys.modules}
    return {"bigglmm": __version__, "Python": platform.python_version(), **loaded}


def _estimator(solution: Solution) -> dict[str, object]:
    """The arguments that name the estimator which made a solution, whatever the defaults of a later release."""

    has_grown = any("k" in options for options in solution.model.design.roles.formula.chosen.values())
    if not solution.is_adapted and not has_grown:
        return {"method": solution.method.name, "reml": solution.model.reml or None}
    return {"method": AUTO.name, "reml": None if solution.llf_by is not None else solution.model.reml}


def _fitting(solution: Solution, control: Control, data: str, graph: str | None, **given: object) -> str:
    model, roles = solution.model, solution.model.design.roles
    options = {
        "family": model.family.name,
        "link": None if model.family.link.name == model.family.links[0] else model.family.link.name,
        **{predictor.name: predictor.text for predictor in roles.further if predictor.name in ZERO_PARTS},
        **{name: getattr(roles, name) for name in ("trials", "freq_weights", "var_weights")},
        "robust": roles.cluster,
        **_estimator(solution),
        "seed": solution.setup.seed,
    }
    arguments = [_literal(roles.formula.text, "formula"), data, *[f"graph={graph}"] * bool(graph)]
    return _call("fit = bigglmm.fit", arguments, options | given, control)


def of_fit(solution: Solution, control: Control, source: Source, graph: str | None, **given: object) -> Provenance:
    return Provenance(call=_fitting(solution, control, spelled(source, "data"), graph, **given), versions=_versions())


def inferred(solution: Solution, control: Control) -> Provenance:
    """Return as much of a fit's provenance as its model tells."""
    graph = "graph" if any(own.setting.graphs for own in solution.model.terms) else None
    return Provenance(call=_fitting(solution, control, "data", graph), versions={})


def of_refinement(before: Solution, after: Solution, control: Control) -> Provenance:
    options = {"seed": after.setup.seed}
    changed = [f"reml={after.model.reml}"] * (before.model.reml != after.model.reml)
    call = _call("fit = fit.refine", [_literal(after.method.name, ""), *changed], options, control)
    assert before.provenance is not None
    return Provenance(call=f"{before.provenance.call}\n{call}", versions=_versions())
