"""After a kill at any write, readers find the old output or the new, and the same call gives the undisturbed result."""

import faulthandler
import os
import shutil
import signal
import sys
import traceback
from contextlib import suppress

import fsspec
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import bigglmm
from bigglmm import Source
from tests.io.files.bucket import OPTIONS, bucket_in_memory
from tests.runtime.jobs import fit, in_parts, pipeline, study
from tests.servers import moto

pytestmark = pytest.mark.slow

DISK_WRITES = {"os.rename", "os.remove", "os.mkdir", "os.rmdir", "ctypes.dlsym"}  # the last comes before renameat2


class Output:
    """One kind of output, written to the folder "out" within a parent that holds nothing else."""

    tolerance = 0

    def __init__(self, rows, old, new, system, options):
        self.rows, self.old, self.new = rows, old, new
        self.system, self.options = system, options

    def write_earlier(self, out):
        """Write what the killed call is to replace, if anything."""

    def check_meanwhile(self, out):
        """Check what a reader finds after a kill."""

    def read(self, out):
        return None

    def listing(self, out):
        parent = out.removesuffix("/out")
        return [name.split(parent.removeprefix("s3://"))[1] for name in self.system.find(parent, withdirs=True)]

    def undisturbed(self, out):
        self.write(out)
        return self.read(out), self.listing(out)

    def check_after_kill(self, out, undisturbed):
        result, listing = undisturbed
        self.check_meanwhile(out)
        self.write(out)
        assert self.read(out) == pytest.approx(result, abs=self.tolerance)
        assert self.listing(out) == listing


class SavedFit(Output):
    def write_earlier(self, out):
        self.old.save(out, storage_options=self.options)

    def write(self, out):
        self.new.save(out, storage_options=self.options)

    def read(self, out):
        return bigglmm.load(out, storage_options=self.options).params["x"]

    def check_meanwhile(self, out):
        slope = self.read(out)
        assert slope in (self.old.params["x"], self.new.params["x"])
        with suppress(FileNotFoundError), self.system.open(f"{out}/coefficients.csv") as table:
            assert pd.read_csv(table).estimate[1] == pytest.approx(slope)


def predicted_means(system, out):
    parts = sorted(system.glob(f"{out}/**/*.parquet"))
    return pd.concat(pq.read_table(part, filesystem=system).to_pandas() for part in parts)["mean"].round(3).tolist()


class Predictions(Output):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.old_and_new = [model.predict(self.rows) for model in (self.old, self.new)]

    def write_earlier(self, out):
        self.old.predict(self.rows, out=out, storage_options=self.options)

    def write(self, out):
        self.new.predict(self.rows, out=out, storage_options=self.options)

    def read(self, out):
        return predicted_means(self.system, out)

    def check_meanwhile(self, out):
        if not out.startswith("s3://"):
            assert any(map(pd.read_parquet(out).equals, self.old_and_new))
            return
        with suppress(pa.ArrowInvalid):  # a reader is refused, or gets all of one or of the other
            assert self.read(out) in [whole["mean"].round(3).tolist() for whole in self.old_and_new]


class CheckpointedFit(Output):
    def write(self, out):
        again = fit(Source(self.rows, storage_options=self.options), checkpoint=f"{out}/state.npz")
        assert again.params["x"] == pytest.approx(self.new.params["x"], abs=1e-8)


class PipelineRun(Output):
    tolerance = 2e-3

    def write(self, out):
        job = pipeline(out, {"path": self.rows}, report=False, predict={"data": self.rows}, control={"tol": 0.1})
        bigglmm.run(job | {"storage_options": self.options})

    def read(self, out):
        return predicted_means(self.system, out)


each_kind = pytest.mark.parametrize("kind", [SavedFit, Predictions, CheckpointedFit, PipelineRun])


@pytest.fixture(scope="module")
def fits(tmp_path_factory):
    """The rows, a fit of other rows, and a fit of these."""
    rows = str(in_parts(tmp_path_factory.mktemp("kills") / "rows", 2))
    return rows, fit(study(5)), fit(rows)


@pytest.fixture(scope="module")
def server():
    with moto() as system_and_options:
        yield system_and_options


def stop_before_writes(event, arguments):
    creates = event == "open" and isinstance(arguments[0], str) and arguments[2] & os.O_CREAT
    if (creates or event in DISK_WRITES) and "__pycache__" not in str(arguments[0]):
        os.kill(os.getpid(), signal.SIGSTOP)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def copies_before_writes(write, folder):
    """Run `write` in a process that stops before each change to the disk, and return a copy of each state of a folder.

    A stopped process has put on the disk just what a killed one would have, and the copies have none of its locks.
    """
    pid = os.fork()
    if pid == 0:
        try:
            faulthandler.dump_traceback_later(120, exit=True, file=sys.__stderr__)  # a hang fails, and shows where
            sys.addaudithook(stop_before_writes)
            write()
            os._exit(0)
        finally:
            traceback.print_exc()
            os._exit(1)
    copies, last_state = [], None
    while os.WIFSTOPPED(status := os.waitpid(pid, os.WUNTRACED)[1]):
        try:
            if contents(folder) != last_state:
                last_state = contents(folder)
                copies.append(shutil.copytree(folder, folder.with_name(f"killed-{len(copies)}")))
        finally:
            os.kill(pid, signal.SIGCONT)
    assert status == 0
    return copies


@each_kind
def test_a_kill_at_any_write_to_a_disk_is_made_good_by_the_same_call(kind, fits, tmp_path):
    output = kind(*fits, fsspec.filesystem("file"), None)
    undisturbed = output.undisturbed(f"{tmp_path}/calm/out")
    parent = tmp_path / "writing"
    parent.mkdir()
    output.write_earlier(f"{parent}/out")
    copies = copies_before_writes(lambda: output.write(f"{parent}/out"), parent)
    for copy in copies:
        output.check_after_kill(f"{copy}/out", undisturbed)
    assert len(copies) > 3


@each_kind
def test_a_kill_at_any_write_to_s3_is_made_good_by_the_same_call(kind, fits, server):
    """One run gives the bucket's state before each write. The result to reach from each is that on an S3 server."""
    out = f"s3://bucket/{kind.__name__}/out"
    undisturbed = kind(*fits, *server).undisturbed(out)
    with bucket_in_memory() as (bucket, system):
        output = kind(*fits, system, OPTIONS)
        output.write_earlier(out)
        bucket.before_writes.clear()
        output.write(out)
        states = list(bucket.before_writes)
        for state in states:
            bucket.objects = state
            output.check_after_kill(out, undisturbed)
    assert len(states) > 3
