"""Running a pipeline's steps, except those whose inputs have not changed.

A model's steps are its fit, its refinement, its predictions, its totals and its tables. With its outputs each step
writes a receipt, a small file with the digest of all its inputs. It is skipped if the receipt is the same and the
outputs are whole.
"""

from __future__ import annotations

import json
import os
import platform
import re
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from importlib import metadata
from typing import Any

from bigglmm.api.result import Fit, solution_of, warn, write, write_with_report
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.catalog import METHODS
from bigglmm.findings.running import StaleOutputs
from bigglmm.fitting.estimation import estimate
from bigglmm.fitting.refinement import refine_fit
from bigglmm.fitting.reopening import Origin, stamp_of
from bigglmm.fitting.specification import digest
from bigglmm.io.files import outputs, store
from bigglmm.io.rows.files import discover
from bigglmm.io.rows.source import Source
from bigglmm.pipeline.reading import Pipeline, PipelineModel
from bigglmm.pipeline.results import Results, fitted_models, model_of
from bigglmm.pipeline.status import NOT_CONVERGED, Status, now
from bigglmm.pipeline.tables import TABLE_FILE, make_tables
from bigglmm.report.pages import comparison as page
from bigglmm.results import storage
from bigglmm.results.comparison import table as comparison
from bigglmm.results.prediction import writing
from bigglmm.results.tables.csv_files import as_csv
from bigglmm.results.tables.frame_files import write_frame
from bigglmm.results.totals.output import write_totals
from bigglmm.runtime.connection import refuse_closed
from bigglmm.runtime.executor import R
from bigglmm.runtime.progress import as_progress
from bigglmm.system.solution import Solution
from bigglmm.version import __version__

STORED_COMPARISON = "_comparison.json"
PREDICTIONS = "predictions"
# These two are beside the folder of predictions, within which they would trouble the readers of Parquet.
PREDICTIONS_RECEIPT = "_predictions.json"
PREDICTIONS_LISTING = "_predictions.parts"
RESULT_TABLES = "tables"
TABLES_RECEIPT = "_tables.json"

_FIT_RECEIPT = "step.json"
_TOTALS_FILE = re.compile(r"totals(-[\w-]+)?\.csv")
_CHECKPOINTS = "_checkpoints"
_CHECKPOINT_DIGITS = 16  # of the digest in a checkpoint's name
_RECORDED_LIBRARIES = ("dask", "distributed", "numba", "numpy", "pyarrow", "scipy")

SourceRecord = dict[str, str | int]
"""What run.json says of a source: its description, its files, their bytes and their digest."""


class PipelineRun:
    """One run of a pipeline. `warns` says whether the fits' warnings are issued, as well as kept in their notes."""

    def __init__(self, pipeline: Pipeline, client: object, progress: bool | None, *, warns: bool = True) -> None:
        refuse_closed(client)
        self._pipeline = pipeline
        self._client = client
        self._options = pipeline.storage_options
        self._warns = warns
        self._status = Status(pipeline.out, self._options, as_progress(progress))
        self._results = Results()
        self._results.steps = []
        self._stale_outputs: list[str] = []

    def run(self) -> Results:
        """Run the steps of all models, compare the fits, and say in the status file how that ended."""
        started = now()
        clock_at_start = time.perf_counter()
        try:
            inputs = {model.name: _source_record(model.spec.source) for model in self._pipeline.models}
            with outputs.guarded(self._status.check_owner):
                for model in self._pipeline.models:
                    self._run_model(model, inputs[model.name])
                stored_comparison = self._compare()
                record = {
                    "started": started,
                    "seconds": _seconds_since(clock_at_start),
                    "versions": _versions(),
                    "inputs": inputs,
                    "steps": self._results.steps,
                }
                files = {
                    "comparison.csv": as_csv(self._results.table()),
                    "comparison.html": self._comparison_page(),
                    STORED_COMPARISON: stored_comparison,
                    "run.json": json.dumps(record, indent=1).encode(),
                }
                outputs.write_folder(self._pipeline.out, files, self._options)
        except BaseException as error:
            with suppress(BigGLMMError):
                self._status.set(state="failed", message=str(error) or type(error).__name__)
            raise
        self._finish()
        return self._results

    def _path(self, *names: str) -> str:
        return store.join(self._pipeline.out, *names)

    def _options_for(self, path: str) -> store.Options:
        """Return the storage options of the pipeline's `out`, if a path is in the same store."""
        return store.options_for(path, self._options, [self._pipeline.out])

    def _run_model(self, model: PipelineModel, rows: SourceRecord) -> None:
        spec = model.spec
        origin = Origin(
            spec.source, spec.control, self._client, model.memory_limit, self._status, stamp_of(spec.source)
        )
        # A checkpoint is named by what decides the estimates, so it is resumed though the report's options change.
        estimates_digest = digest((__version__, rows["digest"], spec.fingerprint()))
        default_checkpoint = self._path(_CHECKPOINTS, f"{model.name}-{estimates_digest[:_CHECKPOINT_DIGITS]}.npz")
        checkpoint = model.checkpoint or default_checkpoint
        inputs_digest = digest((estimates_digest, spec.control.max_iter, _report_inputs(model)))

        def solve() -> Solution:
            with origin.executor() as executor:
                return estimate(spec, executor, checkpoint, self._options_for(checkpoint))

        fit = self._fit_step(model.name, inputs_digest, model, origin, solve)
        if fit.converged:
            self._remove_checkpoints(model.name)
        if model.refine is not None:
            inputs_digest = digest((inputs_digest, model.refine))
            fit = self._refine_step(model.refine, inputs_digest, model, origin, fit)
        if model.predict is not None:
            self._predict_step(model.name, inputs_digest, fit, model.predict)
        for name, arguments in model.totals.items():
            self._totals_step(f"{model.name}/{name}", inputs_digest, fit, arguments)
        if model.tables:
            self._tables_step(model, inputs_digest, fit)
        self._find_stale_outputs(model)

    def _step(
        self, name: str, inputs_digest: str, receipt_path: str, reuse: Callable[[], R], work: Callable[[bytes], R]
    ) -> R:
        """Return `reuse()` if the step is up to date, and else `work(receipt)`, which must write the receipt."""
        clock_at_start = time.perf_counter()
        receipt = json.dumps({"inputs": inputs_digest}).encode()
        self._status.set(step=name, message="")
        outputs.recover(self._path(name), self._options)
        is_up_to_date = store.read_if_present(receipt_path, self._options) == receipt
        if is_up_to_date:
            try:
                result = reuse()
            except BigGLMMError:  # a damaged output is made again
                is_up_to_date = False
        if is_up_to_date:
            self._status.say(f"{name}: up to date")
        else:
            self._status.say(f"{name}: running")
            result = work(receipt)
        self._results.steps.append(
            {
                "step": name,
                "state": "skipped" if is_up_to_date else "run",
                "seconds": _seconds_since(clock_at_start),
                "inputs": inputs_digest,
            }
        )
        return result

    def _fit_step(
        self, name: str, inputs_digest: str, model: PipelineModel, origin: Origin, solve: Callable[[], Solution]
    ) -> Fit:
        """Load the fit of this name, or solve and save it, and add it to the results."""
        folder = self._path(name)

        def reuse() -> Fit:
            expected = {"coefficients.csv", "variance.csv", "random_effects.csv"}
            if model.report:
                expected.add("report.html")
            if not expected.issubset(store.list_folder(folder, self._options)):
                raise BigGLMMError("An output is missing.")
            solution, _ = storage.load(folder, self._options)
            return Fit(solution, origin)

        def work(receipt: bytes) -> Fit:
            fit = Fit(solve(), origin)
            if model.predict is not None:  # the last fit's predictions must never be taken for this one's
                writing.clear(self._path(model.name, PREDICTIONS), self._options)
                if "out" in model.predict:
                    writing.remove_file(model.predict["out"], self._options_for(model.predict["out"]))
            if model.tables:
                self._remove_tables(model.name)
            for totals_name in model.totals:  # and nor must its totals
                self._remove_totals(f"{model.name}/{totals_name}")
            if model.report:
                report_arguments = (model.spec.source.beside(model.map), model.map_ids, model.labels, model.show_levels)
                write_with_report(fit, folder, self._options, report_arguments, {_FIT_RECEIPT: receipt})
            else:
                write(fit, folder, self._options, {_FIT_RECEIPT: receipt})
            return fit

        fit = self._step(name, inputs_digest, self._path(name, _FIT_RECEIPT), reuse, work)
        self._results[name] = fit
        if self._warns:
            warn(solution_of(fit).notes)
        return fit

    def _refine_step(self, method: str, inputs_digest: str, model: PipelineModel, origin: Origin, first: Fit) -> Fit:
        def solve() -> Solution:
            without_start = replace(origin, control=replace(origin.control, start=None))
            return refine_fit(solution_of(first), without_start, method, reml=None, seed=None)

        return self._fit_step(f"{model.name}/{method}", inputs_digest, model, origin, solve)

    def _predict_step(self, model_name: str, fit_digest: str, fit: Fit, arguments: Mapping[str, Any]) -> None:
        out = arguments.get("out", self._path(model_name, PREDICTIONS))
        options = self._options_for(out)
        receipt_path = self._path(model_name, PREDICTIONS_RECEIPT)
        listing_path = self._path(model_name, PREDICTIONS_LISTING)

        def listing() -> bytes:
            """Return the names and stamps of the parts, which show whether anything else has written there."""
            parquet_files, text_files = discover([out], options)
            if "out" in arguments:
                return repr({"file": [file.stamp for file in parquet_files or text_files]}).encode()
            stamps = {os.path.basename(file.name): file.stamp for file in parquet_files}
            return repr({name: stamp for name, stamp in stamps.items() if name.startswith("part-")}).encode()

        def reuse() -> None:
            if store.read_if_present(listing_path, self._options) != listing():
                raise BigGLMMError("An output is missing.")

        def work(receipt: bytes) -> None:
            store.remove(receipt_path, self._options)
            fit.predict(**{**arguments, "out": out}, storage_options=options)
            self._status.check_owner()
            store.write_bytes(listing_path, listing(), self._options)
            store.write_bytes(receipt_path, receipt, self._options)

        other_arguments = {name: value for name, value in arguments.items() if name != "data"}
        inputs_digest = digest((fit_digest, _source_record(arguments["data"]), other_arguments))
        self._step(f"{model_name}/{PREDICTIONS}", inputs_digest, receipt_path, reuse, work)

    def _totals_paths(self, name: str) -> tuple[str, str, str]:
        """Return the paths of a table of totals, of its receipt, and of the digest of what was written."""
        model_name, _, stem = name.partition("/")
        table, receipt, mark = (
            self._path(model_name, file) for file in (f"{stem}.csv", f"_{stem}.json", f"_{stem}.sum")
        )
        return table, receipt, mark

    def _has_intact_totals(self, name: str) -> bool:
        """Return whether a table of totals is there just as a run wrote it."""
        path, _, digest_path = self._totals_paths(name)
        content = store.read_if_present(path, self._options)
        return content is not None and store.read_if_present(digest_path, self._options) == digest(content).encode()

    def _remove_totals(self, name: str) -> None:
        if self._has_intact_totals(name):
            for path in self._totals_paths(name):
                store.remove(path, self._options)

    def _totals_step(self, name: str, fit_digest: str, fit: Fit, arguments: Mapping[str, Any]) -> None:
        path, receipt_path, digest_path = self._totals_paths(name)

        def reuse() -> None:
            if not self._has_intact_totals(name):
                raise BigGLMMError("An output is missing.")

        def work(receipt: bytes) -> None:
            store.remove(receipt_path, self._options)
            write_totals(fit.totals(**arguments), path, self._options)
            self._status.check_owner()
            store.write_bytes(digest_path, digest(store.read_bytes(path, self._options)).encode(), self._options)
            store.write_bytes(receipt_path, receipt, self._options)

        rows = _source_record(arguments["data"]) if "data" in arguments else None
        other_arguments = repr({key: value for key, value in arguments.items() if key != "data"})
        self._step(name, digest((fit_digest, rows, other_arguments)), receipt_path, reuse, work)

    def _tables_step(self, model: PipelineModel, fit_digest: str, fit: Fit) -> None:
        folder = self._path(model.name, RESULT_TABLES)
        receipt_path = self._path(model.name, TABLES_RECEIPT)

        def reuse() -> None:
            paths = [store.join(folder, name) for call in model.tables for name in call.files]
            if not all(writing.is_our_file(path, self._options) for path in paths):
                raise BigGLMMError("An output is missing.")

        def work(receipt: bytes) -> None:
            self._remove_tables(model.name)
            for call in model.tables:
                for name, frame in make_tables(fit, call, model.name).items():
                    self._status.check_owner()
                    write_frame(frame, store.join(folder, name), self._options)
            store.write_bytes(receipt_path, receipt, self._options)

        calls = []
        for method, arguments, _ in model.tables:
            rows = {"data": _source_record(arguments["data"])} if "data" in arguments else {}
            calls.append((method, arguments | rows))
        self._step(f"{model.name}/{RESULT_TABLES}", digest((fit_digest, calls)), receipt_path, reuse, work)

    def _remove_tables(self, model_name: str) -> None:
        """Remove the tables that we wrote for a model, so that none is taken for a later fit's."""
        store.remove(self._path(model_name, TABLES_RECEIPT), self._options)
        folder = self._path(model_name, RESULT_TABLES)
        for name in store.list_folder(folder, self._options):
            if TABLE_FILE.fullmatch(name):
                writing.remove_file(store.join(folder, name), self._options)

    def _remove_checkpoints(self, model_name: str) -> None:
        """Remove a model's checkpoints: that of this run, and those of runs that were given up."""
        pattern = re.compile(rf"{re.escape(model_name)}-[0-9a-f]{{{_CHECKPOINT_DIGITS}}}\.npz")
        for name in store.list_folder(self._path(_CHECKPOINTS), self._options):
            if pattern.fullmatch(name):
                store.remove(self._path(_CHECKPOINTS, name), self._options)

    def _find_stale_outputs(self, model: PipelineModel) -> None:
        """Take note of the outputs in a model's folder that the pipeline no longer asks for."""
        not_asked_for = {method for method in METHODS if method != model.refine}
        if model.predict is None or "out" in model.predict:
            not_asked_for.add(PREDICTIONS)
        if not model.tables:
            not_asked_for.add(RESULT_TABLES)
        for name in store.list_folder(self._path(model.name), self._options):
            is_stale_totals = _TOTALS_FILE.fullmatch(name) and name.removesuffix(".csv") not in model.totals
            if name in not_asked_for or is_stale_totals:
                self._stale_outputs.append(f"{model.name}/{name}")

    def _compare(self) -> bytes:
        """Compare the fits, and return the comparison as it is stored.

        That of an earlier run of the same steps is used again, since comparing may take a refit of each model.
        """
        self._status.set(step="comparison", message="")
        steps_digest = digest([(step["step"], step["inputs"]) for step in self._results.steps])
        stored = store.read_if_present(self._path(STORED_COMPARISON), self._options) or b"{}"
        with suppress(ValueError, KeyError, TypeError):  # there is none of these fits, or it is damaged
            self._results._compared = comparison.SideBySide(*json.loads(stored)[steps_digest])
        return json.dumps({steps_digest: self._results._compared}).encode()

    def _comparison_page(self) -> bytes:
        models = {model.name: model for model in self._pipeline.models}
        with_reports = [name for name in self._results if models[model_of(name)].report]
        show_levels = {name: models[model_of(name)].show_levels for name in self._results}
        return page.render(fitted_models(self._results), self._results._compared, with_reports, show_levels)

    def _finish(self) -> None:
        """Mark the run as finished, with what the user should know of it."""
        remarks = []
        not_converged = [name for name, fit in self._results.items() if not fit.converged]
        if not_converged:
            remarks.append(f"{NOT_CONVERGED}: {', '.join(not_converged)}")
        stale = StaleOutputs(tuple(self._stale_outputs))
        if self._stale_outputs:
            remarks.append(stale.sentence())
        self._status.set(state="finished", step="", message=". ".join(remarks))
        if self._stale_outputs and self._warns:
            warn([stale])


def _source_record(source: Source) -> SourceRecord:
    """Describe a source's files. The digest changes with any of them, and with the options of the reading."""
    parquet_files, text_files = discover(source.paths or (), source.storage_options)
    files = parquet_files or text_files
    stamps = [file.stamp for file in files]
    # A size alone shows too little, so a file with neither a tag nor a time gives a digest that never recurs.
    are_all_versioned = all(version for _, version in stamps)
    nonce = None if are_all_versioned else time.time()
    return {
        "source": source.describe(),
        "files": len(files),
        "bytes": sum(int(size or 0) for size, _ in stamps),
        "digest": digest(([file.origin for file in files], source.reading_options, nonce)),
    }


def _report_inputs(model: PipelineModel) -> tuple[object, ...]:
    """Return all that decides a model's report, apart from its fit."""
    map_digest = None
    if model.map is not None:
        map_digest = digest(store.read_bytes(model.map, model.spec.source.options_for(model.map)))
    return model.report, map_digest, model.map_ids, model.labels, model.show_levels


def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in _RECORDED_LIBRARIES}
    return {"bigglmm": __version__, "python": platform.python_version(), **libraries}


def _seconds_since(clock: float) -> float:
    return round(time.perf_counter() - clock, 3)
