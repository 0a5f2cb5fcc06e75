"""A fit or a report leaves the rest of its process alone: other threads' warnings, BLAS's threads, and signals."""

import io
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import threadpoolctl
from scipy import sparse

import bigglmm
from bigglmm import BigGLMMWarning
from bigglmm.linalg import ordering
from bigglmm.runtime.threads import limit_threads
from tests.helpers import grouped, linear

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def catches(pid, number):
    mask = Path(f"/proc/{pid}/status").read_text().split("SigCgt:")[1].split()[0]
    return int(mask, 16) >> (number - 1) & 1


@pytest.mark.slow
@on_linux
def test_ordering_the_sites_takes_over_no_signal(tmp_path):
    """METIS takes over SIGABRT and SIGTERM while it runs, and a stop at that time would crash the command."""
    pytest.importorskip("pymetis")
    rng, n = np.random.default_rng(0), 12_000
    pq.write_table(pa.table({"y": rng.poisson(2, n), "e": rng.random(n), "n": rng.random(n)}), tmp_path / "a.parquet")
    command = [sys.executable, "-m", "bigglmm", "fit", "y ~ exponential(e, n)", "a.parquet", "--family", "poisson"]
    with subprocess.Popen([*command, "--method", "pql"], cwd=tmp_path, stdout=subprocess.DEVNULL) as child:
        while child.poll() is None:
            assert not catches(child.pid, signal.SIGABRT)
            threading.Event().wait(0.002)
    assert child.returncode == 0


@pytest.mark.slow
def test_a_report_in_another_thread_does_not_silence_a_fits_warnings(tmp_path):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"y": rng.poisson(2, 600), "x": rng.normal(size=600), "g": rng.integers(20, size=600)})
    shown = bigglmm.fit("y ~ x + (1 | g)", rows, family="poisson")
    eventless = pd.DataFrame({"y": [0, 0, 0, 1, 2, 3], "f": list("aaabbb")})
    writer, fits = threading.Thread(target=lambda: [shown.report(tmp_path / "report.html") for _ in range(3)]), 0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BigGLMMWarning)
        writer.start()
        while writer.is_alive():
            bigglmm.fit("y ~ f", eventless, family="poisson")
            fits += 1
    assert sum("no events" in str(one.message) for one in caught) == fits


def test_a_report_leaves_the_filters_as_they_were_and_warns_of_no_glyph(tmp_path):
    fit = linear("y ~ x + (1 | 病院)", grouped().rename(columns={"g": "病院"}))
    fit.report(tmp_path / "report.html")  # libraries add filters when they are imported
    with warnings.catch_warnings(action="error"):
        before = list(warnings.filters)
        fit.report(tmp_path / "report.html")
        assert warnings.filters == before


def blas_threads():
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}


def test_a_fit_in_another_thread_keeps_to_its_threads(monkeypatch):
    class Watcher(io.StringIO):
        def write(self, text):
            seen.update(blas_threads())

    if blas_threads() == {1}:
        pytest.skip("BLAS has one thread already")
    seen, one = set(), bigglmm.Control(threads=1)
    linear("y ~ x", grouped(), control=one)
    monkeypatch.setattr(sys, "stderr", Watcher())
    with ThreadPoolExecutor(1) as pool:
        pool.submit(linear, "y ~ x", grouped(), control=one, progress=True).result()
    assert seen == {1}


def test_after_a_fit_any_thread_can_limit_blas():
    def limited():
        with threadpoolctl.threadpool_limits(1, "blas"):
            return blas_threads()

    before = blas_threads()
    if before == {1}:
        pytest.skip("BLAS has one thread already")
    with ThreadPoolExecutor(1) as fitter, ThreadPoolExecutor(1) as other:
        fitter.submit(linear, "y ~ x", grouped(), control=bigglmm.Control(threads=1)).result()
        assert blas_threads() == before
        assert other.submit(limited).result() == {1}


def test_a_limit_that_the_program_lifts_during_a_fit_stays_lifted():
    before = blas_threads()
    limit = threadpoolctl.threadpool_limits(1, "blas")
    with limit_threads(1):
        limit.restore_original_limits()
    assert blas_threads() == before


def test_metis_gives_its_own_order_from_another_process():
    pymetis = pytest.importorskip("pymetis")
    chain = sparse.diags([1.0, 1.0], [-1, 1], (30, 30))
    grid = sparse.kronsum(chain, chain).tocsr()
    expected = pymetis.nested_dissection(pymetis.CSRAdjacency(grid.indptr.tolist(), grid.indices.tolist()))[0]
    assert ordering._nested_dissection(grid).tolist() == list(expected)
