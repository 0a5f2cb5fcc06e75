"""Starting a pipeline, here or on a cluster, once it is known that its outputs will destroy nothing."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING

from bigglmm.errors import BigGLMMError
from bigglmm.estimators.catalog import METHODS
from bigglmm.fitting.specification import digest
from bigglmm.io.files import ownership, store
from bigglmm.io.rows.walking import would_find
from bigglmm.pipeline import status, steps
from bigglmm.pipeline.reading import Pipeline, read_pipeline
from bigglmm.pipeline.results import Results
from bigglmm.results import storage
from bigglmm.results.prediction import writing
from bigglmm.runtime.connection import check_workers, connected, has_current_client
from bigglmm.runtime.progress import Progress

if TYPE_CHECKING:
    from distributed import Client

_POLL_SECONDS = 0.05


def run(pipeline: object, *, client: object = None, progress: bool | None = None) -> Results:
    """Run a pipeline file, or the same keys as a dict. The fits come back by name, with their `comparison`."""
    checked = _read_and_check(pipeline)
    if client is None:
        client = checked.scheduler
    if client is None:
        return steps.PipelineRun(checked, client=None, progress=progress).run()
    with connected(client) as live_client:
        return steps.PipelineRun(checked, live_client, progress).run()


def submit(pipeline: object, *, client: object = None) -> str:
    """Leave a pipeline running on a cluster, its coordinator too. Returns the folder that `bigglmm status` reads."""
    import distributed

    checked = _read_and_check(pipeline)
    if client is None:
        client = checked.scheduler
    if client is None and not has_current_client():
        raise BigGLMMError('A job needs a cluster. Add scheduler = "tcp://..." under [cluster], or use run.')
    silent = Progress()
    with connected(client) as live_client:
        check_workers(live_client, silent.say)
        status.Status(checked.out, checked.storage_options, silent).set(state="submitted")
        key = f"bigglmm-job-{digest((checked.out, time.time()))[:16]}"
        job = live_client.submit(_run_as_job, checked, pure=False, key=key)
        distributed.fire_and_forget(job)
        _wait_until_received(live_client)
    return checked.out


def _run_as_job(pipeline: Pipeline) -> None:
    # Nobody would see a warning on a worker, and each fit has them in its notes.
    steps.PipelineRun(pipeline, client=None, progress=None, warns=False).run()


def _wait_until_received(client: Client) -> None:
    """Wait until the scheduler has all that this client has sent, so that a job outlives it.

    Messages arrive in order, so it is enough that a later task is known there.
    """
    later = client.submit(int, pure=False)
    while not client.run_on_scheduler(lambda dask_scheduler, key: key in dask_scheduler.tasks, key=later.key):
        time.sleep(_POLL_SECONDS)


def _read_and_check(pipeline: object) -> Pipeline:
    """Read the pipeline, and refuse it before any work if an output would replace a file of the user's."""
    checked = read_pipeline(pipeline)
    options = checked.storage_options
    top_files = ["comparison.csv", "comparison.html", steps.STORED_COMPARISON, "run.json", status.FILE]
    ownership.check_names(checked.out, top_files, options)
    _refuse_outputs_among_rows(checked)
    _check_single_files(checked)
    for model in checked.models:
        folder = store.join(checked.out, model.name)
        subfolders = (*METHODS, steps.RESULT_TABLES, steps.PREDICTIONS)
        storage.check_target(folder, options, expected=subfolders, report=model.report)
        if model.predict is not None:
            ownership.check_names(folder, [steps.PREDICTIONS_RECEIPT, steps.PREDICTIONS_LISTING], options)
            writing.check_folder(store.join(folder, steps.PREDICTIONS), options)
        if model.tables:
            ownership.check_names(folder, [steps.TABLES_RECEIPT], options)
        if model.refine is not None:
            storage.check_target(store.join(folder, model.refine), options, report=model.report)
    return checked


def _check_single_files(pipeline: Pipeline) -> None:
    """Refuse files of predictions or of tables that would replace the user's or each other, or be read as rows."""
    paths = []
    sources = []
    for model in pipeline.models:
        calls = [model.predict or {}, *(call.arguments for call in model.tables)]
        sources += [model.spec.source, *(arguments.get("data") for arguments in calls)]
        paths += [arguments["out"] for arguments in calls if "out" in arguments]
        folder = store.join(store.join(pipeline.out, model.name), steps.RESULT_TABLES)
        paths += [store.join(folder, name) for call in model.tables for name in call.files]
    if len(set(paths)) < len(paths):
        raise BigGLMMError("Two outputs of the pipeline are the same file. Give each predict another out.")
    for path in paths:
        writing.check_apart(path, sources)
        writing.check_file(path, store.options_for(path, pipeline.storage_options, [pipeline.out]))


def _refuse_outputs_among_rows(pipeline: Pipeline) -> None:
    """Refuse an `out` whose tables would be read as rows by the next run."""
    predicting = {model.name: model.predict for model in pipeline.models if model.predict is not None}
    sources = [model.spec.source for model in pipeline.models]
    sources += [arguments["data"] for arguments in predicting.values()]
    tables = ["comparison.csv"]
    tables += [f"{model.name}/coefficients.csv" for model in pipeline.models]
    tables += [f"{name}/{steps.PREDICTIONS}/{writing.part_name(0)}" for name in predicting]
    for source in sources:
        # A source that lies within `out` is allowed, since a model may read another's predictions on purpose.
        is_within_out = all(would_find(pipeline.out, store.absolute(path)) for path in source.paths or ())
        if not is_within_out:
            source.refuse_within(pipeline.out, tables)
