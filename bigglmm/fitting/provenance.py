"""How a fit was made: the text of the call that repeats it, and the versions that ran."""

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


def of_fit(solution: Solution, control: Control, source: Source, graph: str | None, **given: object) -> Provenance:
    """Return a new fit's provenance. `graph` is from `spell_graphs`, and `given` has further arguments of `fit`."""
    call = _fit_call(solution, control, _spell_input(source, "data"), graph, **given)
    return Provenance(call=call, versions=_versions())


def of_refinement(before: Solution, after: Solution, control: Control) -> Provenance:
    """Return a refined fit's provenance: the calls that made the first fit, and then that of `refine`."""
    arguments = [_literal(after.method.name, "method")]
    if after.model.reml != before.model.reml:
        arguments.append(f"reml={after.model.reml}")
    call = _spell_call("fit = fit.refine", arguments, {"seed": after.setup.seed}, control)
    assert before.provenance is not None
    return Provenance(call=f"{before.provenance.call}\n{call}", versions=_versions())


def inferred(solution: Solution, control: Control) -> Provenance:
    """Return as much of a fit's provenance as its model tells."""
    graph = "graph" if any(term.setting.graphs for term in solution.model.terms) else None
    return Provenance(call=_fit_call(solution, control, "data", graph), versions={})


def spell_graphs(graph: object, columns: list[str]) -> str | None:
    """Return Python for the argument `graph`, which may be a dict by these columns."""
    if graph is None:
        return None
    if isinstance(graph, Mapping) and columns and set(graph) == set(columns):
        items = [f"{_literal(name, '')}: {_spell_input(graph[name], f'graph[{name!r}]')}" for name in graph]
        return "{" + ", ".join(items) + "}"
    return _spell_input(graph, "graph")


def _versions() -> dict[str, str]:
    loaded = {name: str(sys.modules[name].__version__) for name in _LIBRARIES if name in sys.modules}
    return {"bigglmm": __version__, "Python": platform.python_version(), **loaded}


def _fit_call(solution: Solution, control: Control, data: str, graph: str | None, **given: object) -> str:
    """Return the call of `fit` that gives a solution. `data` and `graph` are Python already."""
    family = solution.model.family
    roles = solution.model.design.roles
    arguments = [_literal(roles.formula.text, "formula"), data]
    if graph:
        arguments.append(f"graph={graph}")
    default_link = family.links[0]
    options = {
        "family": family.name,
        "link": None if family.link.name == default_link else family.link.name,
        **{predictor.name: predictor.text for predictor in roles.further if predictor.name in ZERO_PARTS},
        "trials": roles.trials,
        "freq_weights": roles.freq_weights,
        "var_weights": roles.var_weights,
        "robust": roles.cluster,
        **_estimator_arguments(solution),
        "seed": solution.setup.seed,
    }
    return _spell_call("fit = bigglmm.fit", arguments, options | given, control)


def _estimator_arguments(solution: Solution) -> dict[str, object]:
    """Return the `method` and `reml` that give a solution, whatever the defaults of a later release.

    A fit that the automatic method adapted, or whose k it raised, can be had from no named method.
    """
    has_grown = any("k" in options for options in solution.model.design.roles.formula.chosen.values())
    if not solution.is_adapted and not has_grown:
        return {"method": solution.method.name, "reml": solution.model.reml or None}
    return {"method": AUTO.name, "reml": None if solution.llf_by is not None else solution.model.reml}


def _spell_call(head: str, arguments: list[str], options: Mapping[str, object], control: Control) -> str:
    """Return a call with one argument on each line. Options that are None or the defaults are left out."""
    lines = list(arguments)
    for name, value in options.items():
        if value is not None and value != _DEFAULTS.get(name):
            lines.append(f"{name}={_literal(value, name)}")
    control_call = _spell_construction(replace(control, threads=None))
    if control_call:
        lines.append(f"control={control_call}")
    return f"{head}(\n" + "".join(f"    {line},\n" for line in lines) + ")"


def _spell_input(value: object, name: str) -> str:
    """Return Python for the rows or a graph, without secrets. `name` stands for one that is in memory."""
    if isinstance(value, Graph):
        return _spell_construction(value, _spell_input(value.source, name))
    source = as_source(value)
    paths = []
    for path in map(str, source.paths or ()):
        remember_secrets(path)
        paths.append(redact(path, source.storage_options))
    if not paths:
        return _spell_construction(source, name)
    return _spell_construction(source, _literal(paths[0] if len(paths) == 1 else paths, name))


def _spell_construction(instance: Source | Graph | Control, first_argument: str = "") -> str:
    """Return the call that makes an object, or only its first argument if all its options are the defaults."""
    options = []
    for field in fields(instance):
        value = getattr(instance, field.name)
        if field.default is MISSING or (isinstance(value, type(field.default)) and value == field.default):
            continue
        is_secret = field.name == "storage_options"
        options.append(f"{field.name}={field.name if is_secret else _literal(value, field.name)}")
    if not options:
        return first_argument
    arguments = [first_argument, *options] if first_argument else options
    return f"bigglmm.{type(instance).__name__}({', '.join(arguments)})"


def _literal(value: object, name: str) -> str:
    """Return Python for a value, or its name if it is too long or is an object that only the user has."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Mapping):
        items = [f"{_literal(key, name)}: {_literal(item, name)}" for key, item in value.items()]
        text = "{" + ", ".join(items) + "}"
    elif isinstance(value, list | tuple) and len(value) <= _LONGEST:
        text = "[" + ", ".join(_literal(item, name) for item in value) + "]"
    elif isinstance(value, str):
        text = json.dumps(value, ensure_ascii=False)
    elif isinstance(value, int | float | None):
        text = repr(value)
    else:
        text = name
    return text if len(text) <= _LONGEST or name == "formula" else name
