"""What each command does. Each returns its exit code."""

from __future__ import annotations

import os
import sys
import tempfile
import time
from argparse import Namespace
from dataclasses import fields
from typing import Any

import bigglmm
from bigglmm.api.result import write, write_with_report
from bigglmm.errors import BigGLMMError
from bigglmm.io.files import store
from bigglmm.io.rows.source import Source
from bigglmm.runtime.connection import Scheduler
from bigglmm.runtime.progress import as_progress
from bigglmm.runtime.secrets import redact, remember_secrets

NOT_CONVERGED = 3
_PASSED = "family link trials freq_weights var_weights method reml robust blocks missing memory_limit seed".split()  # noqa: SIM905
_PASSED += ["zero_inflation", "hurdle"]


def _source(a: Namespace) -> Source:
    """The rows. If they are local, --storage-options must still be for one server alone."""
    source = bigglmm.Source(a.data, **{field.name: getattr(a, field.name) for field in fields(Source)[1:]})
    if not any(map(store.is_url, source.paths or ())):
        graphs = [
            given if store.is_url(given) else given.partition("=")[2] for given in getattr(a, "graph", None) or ()
        ]
        others = [getattr(a, name, None) for name in ("fit", "out", "map", "checkpoint", "graph_ids")]
        store.require_one_server(a.storage_options, [*graphs, *others])
    return source


def _options(a: Namespace, path: object) -> store.Options:
    """--storage-options are for the store of the rows, if those are in one."""
    return store.options_for(path, a.storage_options, a.data if isinstance(a.data, list) else [a.data])


def _client(a: Namespace) -> Scheduler | None:
    if a.scheduler is None and (a.tls_ca_file or a.tls_cert or a.tls_key):
        raise BigGLMMError("The TLS files are for a cluster. Give its address with --scheduler.")
    return a.scheduler and Scheduler(a.scheduler, a.tls_ca_file, a.tls_cert, a.tls_key)


def _graph(a: Namespace) -> object:
    from bigglmm.io.graphs.polygons import holds_polygons
    from bigglmm.io.rows.text import decode

    ids = a.graph_ids
    if not a.graph:
        if ids or a.symmetrize or a.graph_columns or a.graph_tolerance is not None:
            raise BigGLMMError("--graph-ids, --symmetrize and their kin describe a graph. Give it with --graph.")
        return None
    graphs = {}
    for given in a.graph:
        column, _, path = given.partition("=")
        named = bool(path) and not os.path.exists(given) and "/" not in column
        source = bigglmm.Source(path := path if named else given, storage_options=_options(a, path))
        if isinstance(ids, str) and len(a.graph) == 1 and not holds_polygons(source):
            lines = decode(store.read_bytes(ids, _options(a, ids)), ids)[0].split("\n")
            ids = [line.strip() for line in lines if line.strip()]
        graphs[column if named else None] = bigglmm.Graph(source, ids, a.symmetrize, a.graph_columns, a.graph_tolerance)
    if len(a.graph) > 1 and (None in graphs or len(graphs) < len(a.graph) or ids is not None):
        raise BigGLMMError("With several graphs, give each once as --graph COLUMN=FILE, with the ids in the files.")
    return graphs.get(None, graphs)


def _arguments(a: Namespace) -> dict[str, Any]:
    flags = {field.name: value for field in fields(bigglmm.Control) if (value := getattr(a, field.name)) is not None}
    if not isinstance(a.control, dict | None):
        raise BigGLMMError("""--control must be a JSON object, as '{"tol": 1e-8}'.""")
    made = {
        "graph": _graph(a),
        "client": _client(a),
        "control": (a.control or {}) | flags,
        "progress": as_progress(a.progress),
    }
    return {name: getattr(a, name) for name in _PASSED} | made


def fit(a: Namespace) -> int:
    from bigglmm.estimators.catalog import REFINEMENTS, check_method, method_named
    from bigglmm.fitting.specification import make_roles, specify
    from bigglmm.results import storage

    source = _source(a)
    arguments = _arguments(a)
    if a.out is not None:
        expected = [os.path.basename(os.path.normpath(a.checkpoint or "."))]
        storage.check_target(a.out, _options(a, a.out), expected, report=not a.no_report)
    if a.map is not None and (a.out is None or a.no_report or not store.exists(a.map, _options(a, a.map))):
        remember_secrets(a.map)
        raise BigGLMMError(f"--map draws {redact(a.map)} in the report, so that file must exist, and --out be given.")
    if a.labels is not None:
        from bigglmm.report.naming import check_labels

        if a.out is None or a.no_report:
            raise BigGLMMError("--labels are shown in the report, so --out must be given, without --no-report.")
        check_labels(a.labels, source, source.beside(a.map))
    if a.show_levels is not None:
        from bigglmm.report.pages.disclosure import named_columns

        if a.out is None or a.no_report:
            raise BigGLMMError("--show-levels is for the report, so --out must be given, without --no-report.")
        columns = a.trials, a.freq_weights, a.var_weights, a.robust
        named_columns(make_roles(a.formula, *columns, zero_inflation=a.zero_inflation, hurdle=a.hurdle), a.show_levels)
    if a.refine is not None:
        if a.refine not in REFINEMENTS:
            raise BigGLMMError(f"--refine must be one of {', '.join(REFINEMENTS)}, not {a.refine!r}.")
        spec = specify(
            a.formula, a.data, **{k: v for k, v in arguments.items() if k not in ("client", "memory_limit", "progress")}
        )
        check_method(
            method_named(a.refine), spec.roles.formula.penalised, spec.family, False, spec.control, a.robust is not None
        )
    result = bigglmm.fit(a.formula, source, checkpoint=a.checkpoint, **arguments)
    result = result if a.refine is None else result.refine(a.refine)
    try:
        if a.out is not None and a.no_report:
            write(result, a.out, _options(a, a.out))
        elif a.out is not None:
            write_with_report(
                result, a.out, _options(a, a.out), (source.beside(a.map), a.map_ids, a.labels, a.show_levels), {}
            )
    finally:
        print(result.summary())
    return 0 if result.converged else NOT_CONVERGED


def check(a: Namespace) -> int:
    print(report := bigglmm.check(a.formula, _source(a), **_arguments(a)))
    return 0 if report.ok else 2


def predict(a: Namespace) -> int:
    from bigglmm.fitting.reopening import Origin
    from bigglmm.results import storage

    source = _source(a)
    solution, control = storage.load(a.fit, _options(a, a.fit))
    names = ("kind", "interval", "random", "offset", "alpha", "exceed", "keep", "out")
    options = {name: getattr(a, name) for name in names}
    options["keep"] = [name for given in a.keep for name in given.split(",")]
    origin = Origin(None, control, _client(a), a.memory_limit, a.progress)
    bigglmm.Fit(solution, origin).predict(source, **options, storage_options=_options(a, a.out))
    return 0


def run(a: Namespace) -> int:
    from bigglmm.report.pages.comparison import overview

    results = bigglmm.run(a.pipeline, client=_client(a), progress=a.progress)
    print(*overview(results._compared).as_text(), *results._compared.remarks, sep="\n")
    return 0 if all(result.converged for result in results.values()) else NOT_CONVERGED


def submit(a: Namespace) -> int:
    from bigglmm.runtime.secrets import redact

    print(f"Submitted. To follow it: bigglmm status {redact(bigglmm.submit(a.pipeline, client=_client(a)))}")
    return 0


def status(a: Namespace) -> int:
    from bigglmm.pipeline.status import read_status

    found = read_status(a.folder, a.storage_options)
    print(*(f"{name}: {value}" for name, value in found.items() if value), sep="\n")
    return 2 if found["state"] == "failed" else NOT_CONVERGED if found["message"].startswith("Not converged") else 0


def simulate(a: Namespace) -> int:
    from bigglmm import workloads

    study = workloads.simulate(a.kind, a.folder, a.areas, a.days, a.seed, a.progress)
    rows, graph = (os.path.join(a.folder, name) for name in ("rows", "graph.gal"))
    trials = f" --trials {study['trials']}" if "trials" in study else ""
    print(f"Wrote {study['rows']:,} rows, with their true parameters in truth.json. To fit them:")
    print(f'bigglmm fit "{study["formula"]}" {rows} --family {study["family"]}{trials} --graph {graph} --out fit')
    return 0


def demo(a: Namespace) -> int:
    from bigglmm import workloads
    from bigglmm.api.result import solution_of
    from bigglmm.report.text import Table, by_rows, column

    with tempfile.TemporaryDirectory(prefix="bigglmm-") as temporary:
        folder = a.out or temporary
        print("Simulating the nsw study", file=sys.stderr)
        study, started = workloads.simulate("nsw", folder, a.areas, a.days, a.seed, a.progress), time.perf_counter()
        rows, graph, points = (os.path.join(folder, name) for name in ("rows", "graph.gal", "coordinates.csv"))
        result = bigglmm.fit(study["formula"], rows, family=study["family"], graph=graph, progress=a.progress)
        seconds, solution = time.perf_counter() - started, solution_of(result)
        if a.out:
            write_with_report(result, os.path.join(a.out, "fit"), None, [points], {})
    found = [*zip(solution.names, solution.params, solution.bse, strict=True)]
    found += [(row["parameter"], row["estimate"], row["se"]) for row in solution.variance]
    truth = study["coefficients"] | study["variance"]
    names, values, errors = zip(*found, strict=True)
    true = [truth[name] for name in names]
    gaps = [(value - own) / se for value, own, se in zip(values, true, errors, strict=True)]
    lines = by_rows(names, *(column(own, 4, errors) for own in (true, values, errors)), column(gaps, 2))
    print(
        study["formula"], *Table("", ["", "truth", "estimate", "std err", "gap (std err)"], lines).as_text(), sep="\n"
    )
    print(f"Fitted {study['rows']:,} rows in {seconds:.1f} s, including any compiling on first use.")
    return 0 if result.converged else NOT_CONVERGED
