"""What each command does. Each takes the parsed arguments, and returns its exit code."""

from __future__ import annotations

import os
import sys
import tempfile
import time
from argparse import Namespace
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import bigglmm
from bigglmm.api.result import solution_of, write, write_with_report
from bigglmm.cli.arguments import ExitCode
from bigglmm.errors import BigGLMMError
from bigglmm.io.files import store
from bigglmm.io.rows.source import Source
from bigglmm.runtime.connection import Scheduler
from bigglmm.runtime.progress import as_progress
from bigglmm.runtime.secrets import redact, remember_secrets

if TYPE_CHECKING:
    import pandas as pd

    from bigglmm.system.solution import Solution

# The flags that are arguments of `fit`, or of `Fit.predict`, just as they are.
_MODEL_FLAGS = (
    "family",
    "link",
    "trials",
    "freq_weights",
    "var_weights",
    "method",
    "reml",
    "robust",
    "blocks",
    "missing",
    "seed",
    "zero_inflation",
    "hurdle",
)
_PREDICT_FLAGS = ("kind", "interval", "random", "offset", "alpha", "exceed", "out")
_TOTALS_FLAGS = ("weights", "versus", "average", "ratio", "draws", "seed", "alpha")


def fit(args: Namespace) -> int:
    source = _source(args)
    model = _model_arguments(args)
    resources = _resource_arguments(args)
    _check_outputs(args, source)
    if args.refine is not None:
        _check_refinement(args, model)
    result = bigglmm.fit(args.formula, source, checkpoint=args.checkpoint, **model, **resources)
    if args.refine is not None:
        result = result.refine(args.refine)
    try:
        if _writes_report(args):
            report_arguments = (source.beside(args.map), args.map_ids, args.labels, args.show_levels)
            write_with_report(result, args.out, _options_for(args, args.out), report_arguments, {})
        elif args.out is not None:
            write(result, args.out, _options_for(args, args.out))
    finally:  # the estimates are shown even if they cannot be saved
        print(result.summary())
    return _exit_code(converged=result.converged)


def check(args: Namespace) -> int:
    report = bigglmm.check(args.formula, _source(args), **_model_arguments(args), **_resource_arguments(args))
    print(report)
    return ExitCode.DONE if report.ok else ExitCode.REFUSED


def predict(args: Namespace) -> int:
    source = _source(args)
    flags = {name: getattr(args, name) for name in _PREDICT_FLAGS}
    keep = [name for names in args.keep for name in names.split(",")]
    _saved_fit(args).predict(source, **flags, keep=keep, storage_options=_options_for(args, args.out))
    return ExitCode.DONE


def totals(args: Namespace) -> int:
    from bigglmm.results.prediction.writing import check_apart
    from bigglmm.results.tables.csv_files import as_csv
    from bigglmm.results.totals.output import with_levels_as_columns, write_totals

    source = _source(args)
    if args.out is not None:
        check_apart(args.out, [source])
    flags = {name: getattr(args, name) for name in _TOTALS_FLAGS}
    by = [name for names in args.by for name in names.split(",")]
    table = _saved_fit(args).totals(source, by, **flags)
    if args.out is None:
        columns = {str(name): column.tolist() for name, column in with_levels_as_columns(table).items()}
        print(as_csv(columns).decode().replace("\r\n", "\n"), end="")
    else:
        write_totals(table, args.out, _options_for(args, args.out))
    return ExitCode.DONE


def curve(args: Namespace) -> int:
    saved, rows = _fit_and_rows(args, args.out)
    _show_table(args, saved.curve(args.name, args.at, args.reference, alpha=args.alpha, data=rows), args.out)
    return ExitCode.DONE


def means(args: Namespace) -> int:
    saved, rows = _fit_and_rows(args, args.out)
    flags = {name: getattr(args, name) for name in ("by", "kind", "at", "pairwise", "alpha")}
    _show_table(args, saved.means(args.factor, **flags, data=rows), args.out)
    return ExitCode.DONE


def relativities(args: Namespace) -> int:
    saved, rows = _fit_and_rows(args, args.out)
    flags = {name: getattr(args, name) for name in ("at", "reference", "random", "alpha")}
    _show_table(args, saved.relativities(rows, **flags), args.out)
    return ExitCode.DONE


def score(args: Namespace) -> int:
    saved, rows = _fit_and_rows(args, args.out, args.lift)
    result = saved.score(rows, args.by, random=args.random)
    _show_table(args, result.table, args.out)
    if args.out is None and args.lift is None:
        print()
    _show_table(args, result.lift, args.lift)
    return ExitCode.DONE


def icc(args: Namespace) -> int:
    saved, _ = _fit_and_rows(args, args.out)
    _show_table(args, saved.icc, args.out)
    return ExitCode.DONE


def _fit_and_rows(args: Namespace, *outs: str | None) -> tuple[bigglmm.Fit, Source | None]:
    """Return the saved fit, and any rows. Places that cannot take the command's tables are refused first."""
    from bigglmm.results.prediction import writing

    rows = _source(args) if args.data else None
    files = [out for out in outs if out is not None]
    if not any(map(store.is_url, args.data)):
        store.require_one_server(args.storage_options, [args.fit, *files])
    if len(set(map(store.absolute, files))) < len(files):
        raise BigGLMMError("--out and --lift name the same file. Give two names.")
    for out in files:
        if not writing.is_single_file(out):
            raise BigGLMMError("A table is written as one file. Give a name that ends in .csv, .tsv or .parquet.")
        writing.check_apart(out, [rows])
        writing.check_file(store.absolute(out), _options_for(args, out))
    return _saved_fit(args), rows


def _show_table(args: Namespace, table: pd.DataFrame, out: str | None) -> None:
    """Write a table to a file, or print it as CSV if there is none."""
    from bigglmm.results.tables.frame_files import as_csv_text, write_frame

    if out is None:
        print(as_csv_text(table), end="")
    else:
        write_frame(table, out, _options_for(args, out))


def run(args: Namespace) -> int:
    from bigglmm.report.pages.comparison import overview

    results = bigglmm.run(args.pipeline, client=_scheduler(args), progress=args.progress)
    print(*overview(results._compared).as_text(), *results._compared.remarks, sep="\n")
    return _exit_code(converged=all(result.converged for result in results.values()))


def submit(args: Namespace) -> int:
    out = bigglmm.submit(args.pipeline, client=_scheduler(args))
    print(f"Submitted. To follow it: bigglmm status {redact(out)}")
    return ExitCode.DONE


def status(args: Namespace) -> int:
    from bigglmm.pipeline.status import NOT_CONVERGED, read_status

    latest = read_status(args.folder, args.storage_options)
    for name, value in latest.items():
        if value:
            print(f"{name}: {value}")
    if latest["state"] == "failed":
        return ExitCode.REFUSED
    return _exit_code(converged=not latest["message"].startswith(NOT_CONVERGED))


def simulate(args: Namespace) -> int:
    from bigglmm import workloads

    study = workloads.simulate(args.kind, args.folder, args.areas, args.days, args.seed, args.progress)
    rows = os.path.join(args.folder, "rows")
    graph = os.path.join(args.folder, "graph.gal")
    trials = f" --trials {study['trials']}" if "trials" in study else ""
    print(f"Wrote {study['rows']:,} rows, with their true parameters in truth.json. To fit them:")
    print(f'bigglmm fit "{study["formula"]}" {rows} --family {study["family"]}{trials} --graph {graph} --out fit')
    return ExitCode.DONE


def demo(args: Namespace) -> int:
    from bigglmm import workloads

    with tempfile.TemporaryDirectory(prefix="bigglmm-") as temporary:
        folder = args.out or temporary
        print("Simulating the nsw study", file=sys.stderr)
        study = workloads.simulate("nsw", folder, args.areas, args.days, args.seed, args.progress)
        rows = os.path.join(folder, "rows")
        graph = os.path.join(folder, "graph.gal")
        started = time.perf_counter()
        result = bigglmm.fit(study["formula"], rows, family=study["family"], graph=graph, progress=args.progress)
        seconds = time.perf_counter() - started
        if args.out:
            coordinates = os.path.join(folder, "coordinates.csv")
            write_with_report(result, os.path.join(folder, "fit"), None, [coordinates], {})
    print(study["formula"])
    print(*_estimates_beside_truth(solution_of(result), study["coefficients"] | study["variance"]), sep="\n")
    print(f"Fitted {study['rows']:,} rows in {seconds:.1f} s, including any compiling on first use.")
    return _exit_code(converged=result.converged)


def _estimates_beside_truth(solution: Solution, truth: dict[str, float]) -> list[str]:
    """Return the lines of a table of each coefficient and variance parameter, with its gap from the true value."""
    from bigglmm.report.text import Table, by_rows, column

    names = [*solution.names, *(row["parameter"] for row in solution.variance)]
    estimates = [*solution.params, *(row["estimate"] for row in solution.variance)]
    ses = [*solution.bse, *(row["se"] for row in solution.variance)]
    true_values = [truth[name] for name in names]
    gaps = [(estimate - true) / se for estimate, true, se in zip(estimates, true_values, ses, strict=True)]
    number_columns = [column(values, 4, ses) for values in (true_values, estimates, ses)]
    rows = by_rows(names, *number_columns, column(gaps, 2))
    return Table("", ["", "truth", "estimate", "std err", "gap (std err)"], rows).as_text()


def _exit_code(*, converged: bool) -> int:
    return ExitCode.DONE if converged else ExitCode.NOT_CONVERGED


# From flags to arguments.


def _source(args: Namespace) -> Source:
    """Return the rows. If they are local, --storage-options must still be for one server alone."""
    options = {field.name: getattr(args, field.name) for field in fields(Source) if field.name != "path"}
    source = Source(args.data, **options)
    if not any(map(store.is_url, source.paths or ())):
        graph_flags = getattr(args, "graph", None) or ()
        graphs = [flag if store.is_url(flag) else flag.partition("=")[2] for flag in graph_flags]
        others = [getattr(args, name, None) for name in ("fit", "out", "map", "checkpoint", "graph_ids")]
        store.require_one_server(args.storage_options, [*graphs, *others])
    return source


def _saved_fit(args: Namespace) -> bigglmm.Fit:
    """Return the fit in the folder that the command names, with the command's resources."""
    from bigglmm.fitting.reopening import Origin
    from bigglmm.results import storage

    solution, control = storage.load(args.fit, _options_for(args, args.fit))
    origin = Origin(control=control, client=_scheduler(args), memory_limit=args.memory_limit, progress=args.progress)
    return bigglmm.Fit(solution, origin)


def _options_for(args: Namespace, path: object) -> store.Options:
    """Return --storage-options if they apply to this path. They are for the store of the rows, if those are in one."""
    return store.options_for(path, args.storage_options, args.data)


def _scheduler(args: Namespace) -> Scheduler | None:
    if args.scheduler is None and (args.tls_ca_file or args.tls_cert or args.tls_key):
        raise BigGLMMError("The TLS files are for a cluster. Give its address with --scheduler.")
    return args.scheduler and Scheduler(args.scheduler, args.tls_ca_file, args.tls_cert, args.tls_key)


def _resource_arguments(args: Namespace) -> dict[str, Any]:
    return {"client": _scheduler(args), "memory_limit": args.memory_limit, "progress": as_progress(args.progress)}


def _model_arguments(args: Namespace) -> dict[str, Any]:
    """Return the arguments of `fit` that describe the model and its estimation, but for the formula and the rows."""
    arguments = {name: getattr(args, name) for name in _MODEL_FLAGS}
    arguments["control"] = _control(args)
    arguments["graph"] = _graph(args)
    return arguments


def _control(args: Namespace) -> dict[str, object]:
    """Return the options in --control, and in their place those that have been given as flags."""
    if not isinstance(args.control, dict | None):
        raise BigGLMMError("""--control must be a JSON object, as '{"tol": 1e-8}'.""")
    control = dict(args.control or {})
    for field in fields(bigglmm.Control):
        if getattr(args, field.name) is not None:
            control[field.name] = getattr(args, field.name)
    return control


def _graph(args: Namespace) -> object:
    """Return a `Graph`, a dict of them by column, or None."""
    from bigglmm.io.graphs.polygons import holds_polygons

    ids = args.graph_ids
    if not args.graph:
        if ids or args.symmetrize or args.graph_columns or args.graph_tolerance is not None:
            raise BigGLMMError("--graph-ids, --symmetrize and their kin describe a graph. Give it with --graph.")
        return None
    n_graphs = len(args.graph)
    graphs = {}
    for flag in args.graph:
        column, path = _column_and_path(flag)
        source = Source(path, storage_options=_options_for(args, path))
        if ids is not None and n_graphs == 1 and not holds_polygons(source):  # for polygons it names a property
            ids = _read_ids(ids, _options_for(args, ids))
        graphs[column] = bigglmm.Graph(source, ids, args.symmetrize, args.graph_columns, args.graph_tolerance)
    if n_graphs > 1 and (None in graphs or len(graphs) < n_graphs or ids is not None):
        raise BigGLMMError("With several graphs, give each once as --graph COLUMN=FILE, with the ids in the files.")
    return graphs.get(None, graphs)


def _column_and_path(flag: str) -> tuple[str | None, str]:
    """Return the two parts of --graph [COLUMN=]FILE. A file's name or a URL's query may have an "=" too."""
    column, _, path = flag.partition("=")
    if not path or os.path.exists(flag) or "/" in column:
        return None, flag
    return column, path


def _read_ids(path: str, options: store.Options) -> list[str]:
    """Return the lines of a file that are not blank."""
    from bigglmm.io.rows.text import decode

    content, _ = decode(store.read_bytes(path, options), path)
    return [line.strip() for line in content.split("\n") if line.strip()]


# What `fit` checks before it starts its work.


def _writes_report(args: Namespace) -> bool:
    return args.out is not None and not args.no_report


def _check_outputs(args: Namespace, source: Source) -> None:
    """Refuse an --out that cannot take the fit, and flags of the report that could not be honoured."""
    from bigglmm.results import storage

    if args.out is not None:
        checkpoint_name = os.path.basename(os.path.normpath(args.checkpoint or "."))
        storage.check_target(args.out, _options_for(args, args.out), [checkpoint_name], report=not args.no_report)
    if args.map is not None and not (_writes_report(args) and store.exists(args.map, _options_for(args, args.map))):
        remember_secrets(args.map)
        raise BigGLMMError(
            f"--map draws {redact(args.map)} in the report, so that file must exist, and --out be given."
        )
    if args.labels is not None:
        from bigglmm.report.naming import check_labels

        if not _writes_report(args):
            raise BigGLMMError("--labels are shown in the report, so --out must be given, without --no-report.")
        check_labels(args.labels, source, source.beside(args.map))
    if args.show_levels is not None:
        from bigglmm.fitting.specification import make_roles
        from bigglmm.report.pages.disclosure import named_columns

        if not _writes_report(args):
            raise BigGLMMError("--show-levels is for the report, so --out must be given, without --no-report.")
        columns = (args.trials, args.freq_weights, args.var_weights, args.robust)
        roles = make_roles(args.formula, *columns, zero_inflation=args.zero_inflation, hurdle=args.hurdle)
        named_columns(roles, args.show_levels)  # refuses a name that the model lacks


def _check_refinement(args: Namespace, model_arguments: dict[str, Any]) -> None:
    """Refuse a --refine that does not apply to the model."""
    from bigglmm.estimators.catalog import REFINEMENTS, check_method, method_named
    from bigglmm.fitting.specification import specify

    if args.refine not in REFINEMENTS:
        raise BigGLMMError(f"--refine must be one of {', '.join(REFINEMENTS)}, not {args.refine!r}.")
    spec = specify(args.formula, args.data, **model_arguments)
    check_method(
        method_named(args.refine),
        spec.roles.formula.penalised,
        spec.family,
        reml=False,
        control=spec.control,
        robust=args.robust is not None,
    )
