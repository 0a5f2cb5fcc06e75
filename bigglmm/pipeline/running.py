"""Running a pipeline's steps, but for those whose inputs have not changed."""

from __future__ import annotations

import json
import os
import platform
import re
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from importlib import metadata
from typing import TYPE_CHECKING, Any

from bigglmm.api.result import Fit, fitted, solution_of, warn, write, write_with_report
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.catalog import METHODS
from bigglmm.findings.running import StaleOutputs
from bigglmm.fitting.estimation import estimate
from bigglmm.fitting.refinement import refine_fit
from bigglmm.fitting.reopening import Origin, stamp_of
from bigglmm.fitting.specification import digest
from bigglmm.io.files import outputs, ownership, store
from bigglmm.io.rows.files import discover
from bigglmm.io.rows.source import Source
from bigglmm.io.rows.walking import would_find
from bigglmm.pipeline.reading import Model, Pipeline, read_pipeline
from bigglmm.pipeline.status import Status, now
from bigglmm.report.pages import comparison as page
from bigglmm.report.text import bullets, for_notebook
from bigglmm.results import storage
from bigglmm.results.comparison import table as comparison
from bigglmm.results.fitted_model import FittedModel
from bigglmm.results.prediction import writing
from bigglmm.results.tables.csv_files import Columns, as_csv
from bigglmm.runtime.connection import check_workers, connected, refuse_closed
from bigglmm.runtime.executor import R
from bigglmm.runtime.progress import Progress, as_progress
from bigglmm.system.solution import Solution
from bigglmm.version import __version__

if TYPE_CHECKING:
    import pandas as pd

_STEP, _COMPARED = "step.json", "_comparison.json"
_LIBRARIES = ("dask", "distributed", "numba", "numpy", "pyarrow", "scipy")


class Results(dict[str, Fit]):
    """The fits by name, a refined one as "name/method". steps: what was run or skipped, as in run.json."""

    steps: list[dict[str, str | float]]

    @cached_property
    def _compared(self) -> comparison.SideBySide:
        refined = [name.partition("/")[0] for name in self if "/" in name]
        return comparison.side_by_side(_fitted(self), superseded=refined)

    def table(self) -> Columns:
        """`comparison` as plain columns."""
        return dict(self._compared.table)

    @property
    def comparison(self) -> pd.DataFrame:
        """A row for each fit, as `compare` gives it."""
        import pandas as pd

        return pd.DataFrame(self.table()).set_index("model")

    def _repr_html_(self) -> str:
        return for_notebook(page.overview(self._compared).as_html() + bullets(self._compared.remarks))


def _fitted(results: Results) -> dict[str, FittedModel]:
    return {name: fitted(own) for name, own in results.items()}


def _inputs(source: Source) -> dict[str, str | int]:
    parquet, text = discover(source.paths or (), source.storage_options)
    stamps = [(file.name, file.stamp) for file in parquet or text]
    unknown = None if all(stamp[1] for _, stamp in stamps) else time.time()  # a size alone shows too little
    size = sum(int(stamp[0] or 0) for _, stamp in stamps)
    marks = [file.origin for file in parquet or text]
    return {
        "source": source.describe(),
        "files": len(stamps),
        "bytes": size,
        "digest": digest((marks, source.reading_options, unknown)),
    }


class _Run:
    def __init__(self, pipeline: Pipeline, client: object, progress: bool | None, warns: bool = True) -> None:
        refuse_closed(client)
        self.warns = warns
        self.pipeline, self.client, self.options = pipeline, client, pipeline.storage_options
        self.status = Status(pipeline.out, self.options, as_progress(progress))
        self.results = Results()
        self.results.steps = []
        self.left: list[str] = []

    def _options_for(self, path: str) -> store.Options:
        return store.options_for(path, self.options, [self.pipeline.out])

    def _step(self, name: str, key: str, mark: str, reuse: Callable[[], R], work: Callable[[bytes], R]) -> R:
        """mark: the file, written with a step's outputs, that holds the digest of all its inputs."""
        started, stamp = time.perf_counter(), json.dumps({"inputs": key}).encode()
        self.status.set(step=name, message="")
        found, state = [], "run"
        outputs.settle(store.join(self.pipeline.out, name), self.options)
        if store.read_if_present(store.join(self.pipeline.out, mark), self.options) == stamp:
            with suppress(BigGLMMError):  # a damaged output is made again
                found, state = [reuse()], "skipped"
        self.status.say(f"{name}: {'up to date' if state == 'skipped' else 'running'}")
        result = found[0] if found else work(stamp)
        self.results.steps.append(
            {"step": name, "state": state, "seconds": round(time.perf_counter() - started, 3), "inputs": key}
        )
        return result

    def _fit_step(self, name: str, key: str, model: Model, origin: Origin, solve: Callable[[], Solution]) -> Fit:
        folder = store.join(self.pipeline.out, name)

        def reuse() -> Fit:
            if not {"coefficients.csv", "variance.csv", "random_effects.csv", *["report.html"] * model.report} <= set(
                store.list_folder(folder, self.options)
            ):
                raise BigGLMMError("An output is missing.")
            return Fit(storage.load(folder, self.options)[0], origin)

        def work(stamp: bytes) -> Fit:
            fit, (drawn, *rest) = Fit(solve(), origin), model.geometry
            if model.predict is not None:  # the last fit's must never be taken for this one's
                writing.clear(store.join(self.pipeline.out, model.name, "predictions"), self.options)
            if model.report:
                write_with_report(
                    fit,
                    folder,
                    self.options,
                    [model.spec.source.beside(drawn), *rest, model.show_levels],
                    {_STEP: stamp},
                )
            else:
                write(fit, folder, self.options, {_STEP: stamp})
            return fit

        self.results[name] = fit = self._step(name, key, f"{name}/{_STEP}", reuse, work)
        if self.warns:
            warn(solution_of(fit).notes)
        return fit

    def model(self, model: Model, inputs: dict[str, str | int]) -> None:
        spec, name = model.spec, model.name
        origin = Origin(spec.source, spec.control, self.client, model.memory_limit, self.status, stamp_of(spec.source))
        state = digest((__version__, inputs["digest"], spec.fingerprint()))
        drawn = model.geometry[0] and digest(
            store.read_bytes(model.geometry[0], spec.source.options_for(model.geometry[0]))
        )
        key = digest((state, spec.control.max_iter, model.report, drawn, *model.geometry[1:], model.show_levels))
        own = store.join(self.pipeline.out, "_checkpoints", f"{name}-{state[:16]}.npz")

        def solve() -> Solution:
            with origin.executor() as executor:
                checkpoint = model.checkpoint or own
                return estimate(spec, executor, checkpoint, self._options_for(checkpoint))

        fit = self._fit_step(name, key, model, origin, solve)
        for left in store.list_folder(store.parent(own), self.options):  # its own, and those of runs that were given up
            if fit.converged and re.fullmatch(rf"{re.escape(name)}-[0-9a-f]{{16}}\.npz", left):
                store.remove(store.join(store.parent(own), left), self.options)
        if (method := model.refine) is not None:
            key, first = digest((key, method)), solution_of(fit)
            again = replace(origin, control=replace(spec.control, start=None))
            fit = self._fit_step(
                f"{name}/{method}", key, model, origin, lambda: refine_fit(first, again, method, None, None)
            )
        if (arguments := model.predict) is not None:
            self._predictions(name, fit, key, arguments["data"], arguments)
        unasked = {*METHODS, "predictions"} - {method, arguments and "predictions"}
        found = store.list_folder(store.join(self.pipeline.out, name), self.options)
        self.left += [f"{name}/{own}" for own in found if own in unasked]

    def _predictions(self, name: str, fit: Fit, key: str, source: Source, arguments: Mapping[str, Any]) -> None:
        """Its marks are kept beside the folder, where they would trouble the readers of Parquet."""
        folder, marks = store.join(self.pipeline.out, name, "predictions"), f"{name}/_predictions"
        mark, parts = (store.join(self.pipeline.out, marks + suffix) for suffix in (".json", ".parts"))

        def listing() -> bytes:
            files = {os.path.basename(file.name): file.stamp for file in discover([folder], self.options)[0]}
            return repr({n: stamp for n, stamp in files.items() if n.startswith("part-")}).encode()

        def reuse() -> None:
            if store.read_if_present(parts, self.options) != listing():
                raise BigGLMMError("An output is missing.")

        def work(stamp: bytes) -> None:
            store.remove(mark, self.options)
            fit.predict(**arguments, out=folder, storage_options=self.options)
            self.status.check_owner()
            store.write_bytes(parts, listing(), self.options)
            store.write_bytes(mark, stamp, self.options)

        key = digest((key, _inputs(source), {k: v for k, v in arguments.items() if k != "data"}))
        self._step(f"{name}/predictions", key, f"{marks}.json", reuse, work)

    def _compare(self) -> bytes:
        """Compare the fits, unless an earlier run compared the same: it may take a refit of each. Gives its record."""
        self.status.set(step="comparison", message="")
        key = digest([(step["step"], step["inputs"]) for step in self.results.steps])
        stored = store.read_if_present(store.join(self.pipeline.out, _COMPARED), self.options)
        with suppress(ValueError, KeyError, TypeError):  # there is none of these fits, or it is damaged
            self.results._compared = comparison.SideBySide(*json.loads(stored or b"{}")[key])
        return json.dumps({key: self.results._compared}).encode()

    def all(self) -> Results:
        pipeline, started, clock = self.pipeline, now(), time.perf_counter()
        try:
            inputs = {model.name: _inputs(model.spec.source) for model in pipeline.models}
            with outputs.guarded(self.status.check_owner):
                for model in pipeline.models:
                    self.model(model, inputs[model.name])
                compared = self._compare()
            versions = {"bigglmm": __version__, "python": platform.python_version()}
            versions |= {name: metadata.version(name) for name in _LIBRARIES}
            record = {"started": started, "seconds": round(time.perf_counter() - clock, 3), "versions": versions}
            record |= {"inputs": inputs, "steps": self.results.steps}
            table, reported = self.results.table(), {model.name for model in pipeline.models if model.report}
            linked = [name for name in self.results if name.partition("/")[0] in reported]
            wanted = {model.name: model.show_levels for model in pipeline.models}
            show_levels = {name: wanted[name.partition("/")[0]] for name in self.results}
            files = {
                "comparison.csv": as_csv(table),
                "comparison.html": page.render(_fitted(self.results), self.results._compared, linked, show_levels),
                _COMPARED: compared,
                "run.json": json.dumps(record, indent=1).encode(),
            }
            with outputs.guarded(self.status.check_owner):
                outputs.write_folder(pipeline.out, files, self.options)
        except BaseException as error:
            with suppress(BigGLMMError):
                self.status.set(state="failed", message=str(error) or type(error).__name__)
            raise
        stuck = [name for name, fit in self.results.items() if not fit.converged]
        left = StaleOutputs(tuple(self.left))
        remarks = [f"Not converged: {', '.join(stuck)}"] * bool(stuck) + [left.sentence()] * bool(self.left)
        self.status.set(state="finished", step="", message=". ".join(remarks))
        if self.left and self.warns:
            warn([left])
        return self.results


def _prepare(pipeline: object) -> Pipeline:
    """Read the pipeline, and refuse it before any work if an output would replace a file of the user's."""
    checked = read_pipeline(pipeline)
    out, options = checked.out, checked.storage_options
    ownership.check_names(out, ["comparison.csv", "comparison.html", _COMPARED, "run.json", "status.json"], options)
    sources = [model.spec.source for model in checked.models]
    sources += [model.predict["data"] for model in checked.models if model.predict is not None]
    written = ["comparison.csv", *(f"{model.name}/coefficients.csv" for model in checked.models)]
    written += [f"{model.name}/predictions/{writing.part_name(0)}" for model in checked.models if model.predict]
    for source in sources:
        # A model may read another's predictions on purpose.
        if not all(would_find(out, store.absolute(path)) for path in source.paths or ()):
            source.refuse_within(out, written)
    for model in checked.models:
        storage.check_target(store.join(out, model.name), options, (*METHODS, "predictions"), model.report)
        if model.predict is not None:
            ownership.check_names(store.join(out, model.name), ["_predictions.json", "_predictions.parts"], options)
            writing.check_folder(store.join(out, model.name, "predictions"), options)
        if model.refine is not None:
            storage.check_target(store.join(out, model.name, model.refine), options, report=model.report)
    return checked


def run(pipeline: object, *, client: object = None, progress: bool | None = None) -> Results:
    """Run a pipeline file, or the same keys as a dict. The fits come back by name, with their `comparison`."""
    checked = _prepare(pipeline)
    if (client := checked.scheduler if client is None else client) is None:
        return _Run(checked, None, progress).all()
    with connected(client) as live:
        return _Run(checked, live, progress).all()


def _job(pipeline: Pipeline) -> None:
    _Run(pipeline, None, None, warns=False).all()  # nobody would see a warning, and each fit has them in its notes


def submit(pipeline: object, *, client: object = None) -> str:
    """Leave a pipeline running on a cluster, its coordinator too. Returns the folder that `bigglmm status` reads."""
    import distributed

    from bigglmm.runtime.connection import has_current_client

    checked = _prepare(pipeline)
    if (client := checked.scheduler if client is None else client) is None and not has_current_client():
        raise BigGLMMError('A job needs a cluster. Add scheduler = "tcp://..." under [cluster], or use run.')
    with connected(client) as live:
        check_workers(live, Progress().say)
        Status(checked.out, checked.storage_options, Progress()).set(state="submitted")
        future = live.submit(_job, checked, pure=False, key=f"bigglmm-job-{digest((checked.out, time.time()))[:16]}")
        distributed.fire_and_forget(future)
        # Messages arrive in order, so once a later task is known the job outlives this client.
        later = live.submit(int, pure=False)
        while not live.run_on_scheduler(lambda dask_scheduler, key: key in dask_scheduler.tasks, key=later.key):
            time.sleep(0.05)
    return checked.out
