"""Memory limits, interruptions, and stores that fail."""

import os
import shutil
import signal
import subprocess
import sys

import pandas as pd
import pyarrow as pa
import pytest
import threadpoolctl

import bigglmm
from bigglmm import Control, Source
from bigglmm.findings.convergence import NotConverged
from bigglmm.findings.inference import Overdispersion
from bigglmm.io.files import retries
from bigglmm.runtime import memory, spill
from bigglmm.runtime.progress import Progress
from tests.conftest import ROOT
from tests.helpers import assert_same, command, fit_car, flags, may_warn, noted, refused, study
from tests.runtime.conftest import BIN, free_port, listening, process, wait_for


@pytest.mark.slow
def test_rows_beyond_the_limit_are_spilled_or_read_again(studies, monkeypatch, tmp_path):
    plain, written, write = bigglmm.fit(**studies["daily"]), [], spill.SpillFile.write
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(spill.SpillFile, "write", lambda self, value: written.append(1) or write(self, value))
    monkeypatch.setattr(memory, "resident", lambda: 10**9)
    assert bigglmm.fit(**studies["daily"], memory_limit="1GB").params.equals(plain.params) and written
    assert not list(tmp_path.iterdir())

    def full(self, value):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(spill.SpillFile, "write", full)
    again = bigglmm.fit(**studies["daily"], memory_limit="1GB")
    assert again.params.equals(plain.params) and noted(again, "No space", "read again")


@pytest.mark.slow
@pytest.mark.parametrize(("sent", "method"), [(signal.SIGKILL, "pql"), (signal.SIGINT, "laplace")])
def test_an_interrupted_fit_resumes(sent, method, studies, tmp_path):
    options = studies["daily"] | {"method": method, "blocks": "support"}
    arguments = ["fit", *flags(options), "--checkpoint", tmp_path / "state", "--out", tmp_path / "out"]
    with subprocess.Popen([sys.executable, "-m", "bigglmm", *arguments], stderr=subprocess.PIPE, text=True) as running:
        next(line for line in running.stderr if f"{method} 1:" in line)
        running.send_signal(sent)
        assert "Traceback" not in running.stderr.read()
    assert running.returncode == (130 if sent == signal.SIGINT else -9) and not (tmp_path / "out").exists()
    assert command(*arguments).returncode == 0
    assert_same(resumed := bigglmm.load(tmp_path / "out"), bigglmm.fit(**options), 1e-5)
    assert noted(resumed, "resumed")
    with refused("another fit", "data"):
        bigglmm.fit(**options | {"data": pd.read_parquet(options["data"])}, checkpoint=tmp_path / "state")


@may_warn(NotConverged, Overdispersion)
def test_a_checkpoint_knows_a_frames_values(tmp_path):
    rows = study()
    assert not fit_car(rows, checkpoint=tmp_path / "state", control=Control(max_iter=1)).converged
    assert_same(fit_car(rows.copy(), checkpoint=tmp_path / "state"), fit_car(rows))
    with refused("another fit", "data"):
        fit_car(rows.assign(x=rows["x"].mask(rows.index == 599, 5)), checkpoint=tmp_path / "state")


@may_warn(Overdispersion)
def test_a_fit_keeps_to_one_thread_budget_and_restores_it():
    def counts():
        return [pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"] + [
            pa.cpu_count()
        ]

    class Watcher(Progress):
        def say(self, text):
            during.update(counts())

    fit_car(study())
    before, during = counts(), set()
    fit_car(study(), control=Control(threads=1), progress=Watcher())
    assert during == {1} and counts() == before


@pytest.mark.slow
def test_cold_processes_run_at_once_with_and_without_a_cache(tmp_path):
    shutil.copytree(ROOT / "bigglmm", tmp_path / "bigglmm", ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [path for path in (tmp_path / "bigglmm").rglob("") if path.is_dir()]:
        (folder / "__pycache__").touch()  # a file in its place stops even root from writing there
    study(60).to_parquet(tmp_path / "rows.parquet")
    homeless = os.environ | {"HOME": os.devnull, "XDG_CACHE_HOME": os.devnull}
    arguments = [sys.executable, "-m", "bigglmm", "fit", "y ~ x", "rows.parquet", "--family=poisson"]
    caches = [{}, *[{"NUMBA_CACHE_DIR": str(tmp_path / "cache")}] * 2]
    running = [
        subprocess.Popen(arguments, cwd=tmp_path, env=homeless | cache, stdout=subprocess.PIPE) for cache in caches
    ]
    assert len({one.communicate()[0] for one in running}) == 1 and [one.returncode for one in running] == [0] * 3


@pytest.fixture(scope="module")
def s3():
    import s3fs

    with process(BIN / "moto_server", "-H", "127.0.0.1", "-p", port := free_port()):
        wait_for(lambda: listening(port))
        options = {"key": "dummy-key", "secret": "dummy-hush", "endpoint_url": f"http://127.0.0.1:{port}"}
        (system := s3fs.S3FileSystem(**options)).mkdir("bucket")
        yield system, options


@pytest.mark.slow
def test_rows_graphs_and_outputs_in_an_object_store(s3, studies, monkeypatch):
    (system, options), local = s3, bigglmm.fit(**studies["nsw"])
    system.put(os.path.dirname(studies["nsw"]["data"]), "bucket/study", recursive=True)
    failures, fetch = iter([True, False, False, True]), type(system)._cat_file

    async def flaky(self, path, *more, **range_):
        if "rows/" in path and next(failures, False):
            raise ConnectionResetError("the store is down, dummy-hush")
        return await fetch(self, path, *more, **range_)

    monkeypatch.setattr("s3fs.S3FileSystem._cat_file", flaky)
    type(system).clear_instance_cache()  # an instance binds its methods when it is made
    monkeypatch.setattr(retries, "PAUSES", (0, 0, 0))
    model = {"formula": studies["nsw"]["formula"], "family": "poisson", "graph": "s3://bucket/study/graph.gal"}
    model["predict"] = {"data": {"path": "s3://bucket/study/rows/*.parquet", "where": "day == 0"}}
    pipeline = {
        "out": "s3://bucket/out",
        "data": {"path": "s3://bucket/study/rows", "storage_options": options},
        "models": {"a": model},
    }
    assert bigglmm.run(pipeline)["a"].params.equals(local.params) and next(failures, None) is None
    assert {step["state"] for step in bigglmm.run(pipeline).steps} == {"skipped"}
    assert bigglmm.load("s3://bucket/out/a", storage_options=options).params.equals(local.params)
    system.invalidate_cache()
    assert len(pd.read_parquet("s3://bucket/out/a/predictions", storage_options=options)) == 900
    assert not [name for name in system.find("bucket/out") if b"dummy-" in system.cat(name)]
    failures = iter([True] * 99)
    with refused("s3://bucket/study/rows", "is down") as caught:
        bigglmm.fit("y ~ dow", Source("s3://bucket/study/rows", storage_options=options), family="poisson")
    assert "hush" not in str(caught.value)
