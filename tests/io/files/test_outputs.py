"""Outputs under kills, and under two writers at once."""

import itertools
import multiprocessing
import os
import signal
import sys
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
import psutil
import pyarrow.parquet as pq
import pytest
import s3fs

import bigglmm
from bigglmm import BigGLMMError
from bigglmm.findings.inference import Overdispersion
from tests.helpers import may_warn
from tests.runtime.jobs import fit, in_parts, pipeline, study
from tests.servers import moto, wait_for


def signalled(action, sent=None, due=lambda number: False):
    """Starts the action in a process that gets the signal just before a rename whose number is due."""

    def child():
        renames = itertools.count()
        sys.addaudithook(lambda event, _: event == "os.rename" and due(next(renames)) and os.kill(os.getpid(), sent))
        with suppress(BigGLMMError):
            action()

    (started := multiprocessing.get_context("fork").Process(target=child, daemon=True)).start()
    return started


def killed(action, due):
    (started := signalled(action, signal.SIGKILL, due)).join()
    return started.exitcode == -signal.SIGKILL


def overlap(one, other, step):
    """The other runs while the one is paused before that rename. Either may wait, or be refused."""
    first = signalled(one, signal.SIGSTOP, step.__eq__)
    wait_for(lambda: psutil.Process(first.pid).status() in ("stopped", "zombie"))
    (second := signalled(other)).join(1)
    with suppress(ProcessLookupError):
        os.kill(first.pid, signal.SIGCONT)
    first.join()
    second.join()


@pytest.mark.slow
def test_a_kill_during_save_leaves_the_old_fit_or_the_new(tmp_path):
    old, new = fit(study(0)), fit(study(1))
    for step in itertools.count():
        old.save(folder := tmp_path / str(step))
        if not killed(partial(new.save, folder), step.__eq__):
            break
        assert bigglmm.load(folder).params["x"] in (old.params["x"], new.params["x"])


@pytest.mark.slow
def test_a_pipeline_clears_away_the_rows_of_a_killed_prediction(tmp_path):
    fit(rows := str(in_parts(tmp_path / "rows"))).predict()
    job = pipeline(out := tmp_path / "out", {"path": rows}, report=False, predict={"data": rows})
    assert killed(partial(bigglmm.run, job), lambda _: any(out.rglob("*.parquet")))
    bigglmm.run(job)
    assert sum(pq.read_metadata(file).num_rows for file in out.rglob("*.parquet")) == 1800


@pytest.mark.slow
@may_warn(Overdispersion)
def test_a_pipelines_old_predictions_never_stand_beside_its_new_fit(tmp_path, monkeypatch):
    rows = str(in_parts(tmp_path / "rows"))
    job = pipeline(out := tmp_path / "out", {"path": rows}, report=False, predict={"data": rows})
    bigglmm.run(job)
    job["models"]["a"]["formula"] = "y ~ x"
    with monkeypatch.context() as patch, pytest.raises(AttributeError):
        patch.delattr(bigglmm.Fit, "predict")  # the run stops between its two steps
        bigglmm.run(job)
    assert bigglmm.load(out / "a").variance.empty and not any(out.rglob("*.parquet"))
    assert bigglmm.run(job)["a"].predict(rows).equals(pd.read_parquet(out / "a" / "predictions"))


@pytest.mark.slow
def test_two_predictions_into_one_folder_are_never_mixed(tmp_path):
    models, rows = [fit(study(0)), fit(study(1))], in_parts(tmp_path / "rows")
    whole = [model.predict(rows) for model in models]
    for step in range(5):
        out = tmp_path / str(step)
        overlap(*(partial(model.predict, rows, out=out) for model in models), step)
        assert any(map(pd.read_parquet(out).equals, whole))


@pytest.mark.slow
def test_polars_reads_a_pipelines_predictions(tmp_path):
    import polars

    rows = str(in_parts(tmp_path / "rows"))
    bigglmm.run(pipeline(tmp_path / "out", {"path": rows}, report=False, predict={"data": rows}))
    assert len(polars.read_parquet(tmp_path / "out" / "a" / "predictions")) == 1800


@pytest.fixture(scope="module")
def s3():
    with moto() as made:
        yield made


@pytest.mark.slow
@pytest.mark.parametrize("earlier", [False, True])
def test_a_save_to_s3_that_was_cut_off_can_be_made_again(s3, earlier, monkeypatch):
    options, model, call, left = s3[1], fit(study()), s3fs.S3FileSystem._call_s3, [np.inf]

    async def mortal(self, method, *args, **more):
        left[0] -= method.startswith(("put", "copy", "delete"))
        if left[0] < 0:
            raise PermissionError("the process is gone")
        return await call(self, method, *args, **more)

    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", mortal)
    for writes in (4, 8, 12, 16):
        url = f"s3://bucket/cut-{earlier}-{writes}"
        if earlier:
            model.save(url, storage_options=options)
        left[0] = writes
        with suppress(BigGLMMError):
            model.save(url, storage_options=options)
        left[0] = np.inf
        model.save(url, storage_options=options)
        assert bigglmm.load(url, storage_options=options).params.equals(model.params)


@pytest.mark.slow
def test_a_pipelines_predictions_go_to_the_store_of_out(s3):
    with moto() as (results, theirs):
        s3[0].pipe("bucket/rows.parquet", study().to_parquet())
        data = {"path": "s3://bucket/rows.parquet", "storage_options": s3[1]}
        job = pipeline("s3://bucket/out", data, report=False, predict={"data": data["path"]})
        bigglmm.run(job | {"storage_options": theirs})
        assert results.glob("bucket/out/a/predictions/*.parquet") and not s3[0].find("bucket/out")


@pytest.mark.slow
def test_two_saves_into_one_folder_leave_one_whole(tmp_path):
    models = [fit(study(0)), fit(study(1))]
    for step in range(0, 12, 2):
        overlap(*(partial(model.save, tmp_path / str(step)) for model in models), step)
        slope = bigglmm.load(tmp_path / str(step)).params["x"]
        assert slope in [model.params["x"] for model in models]
        assert pd.read_csv(tmp_path / str(step) / "coefficients.csv").estimate[1] == pytest.approx(slope)


@pytest.mark.slow
def test_a_users_file_among_predictions_stays(tmp_path):
    model, rows = fit(study()), in_parts(tmp_path / "rows")
    model.predict(rows, out=tmp_path / "out")
    (tmp_path / "out" / "_notes").write_text("mine")
    model.predict(study(), out=tmp_path / "out")
    assert (tmp_path / "out" / "_notes").read_text() == "mine" and len(pd.read_parquet(tmp_path / "out")) == 600


@pytest.mark.slow
def test_a_record_cannot_name_what_is_outside_its_folder(tmp_path):
    (model := fit(study())).save(tmp_path / "fit")
    (tmp_path / "precious").touch()
    (tmp_path / "fit" / "_commit").write_text('["_staging-0123456789ab", [], ["../precious"]]')
    model.save(tmp_path / "fit")
    assert (tmp_path / "precious").exists()
