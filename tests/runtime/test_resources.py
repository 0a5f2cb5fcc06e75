"""Memory limits, full disks and old libraries."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import bigglmm
from bigglmm.design import encoding, reading
from bigglmm.io.rows import decoding
from bigglmm.results.prediction import combinations, predictor
from bigglmm.runtime import control_groups, memory, spill, threads
from tests.helpers import assert_same, linear, refused
from tests.runtime.jobs import study
from tests.servers import local_cluster


def peak_of(code, folder):
    """In MB, of a new process."""
    code = f"import bigglmm; {code}; print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    return int(subprocess.check_output([sys.executable, "-c", code], cwd=folder)) * 1024 / 1e6


@pytest.mark.slow
def test_the_memory_limit_holds_with_forty_covariates(tmp_path):
    rng = np.random.default_rng(0)
    rows = pa.table({f"x{j}": rng.random(2**20) for j in range(41)})
    pq.write_table(rows, tmp_path / "rows.parquet", compression="none", use_dictionary=False)  # default row groups
    formula = "x0 ~ " + " + ".join(rows.column_names[1:])
    assert peak_of(f"bigglmm.fit({formula!r}, 'rows.parquet', family='gaussian', memory_limit='650MB')", tmp_path) < 650


@pytest.mark.slow
def test_rows_make_room_for_a_large_models_matrices(tmp_path):
    rng, n = np.random.default_rng(0), 1_200_000
    rows = {f"x{j}": rng.normal(size=n) for j in range(20)} | {"f": rng.integers(0, 30, n)}
    formula, g = "y ~ " + " + ".join(rows).replace("f", "C(f)") + " + (1 | g)", rng.integers(0, 200_000, n)
    y = rng.poisson(np.exp(rng.normal(0, 0.5, 200_000)[g]))
    pq.write_table(pa.table(rows | {"y": y, "g": g}), tmp_path / "rows.parquet", use_dictionary=False)
    code = f"print(bigglmm.check({formula!r}, 'rows.parquet', family='poisson', method='pql', memory_limit='900MB'))"
    said = subprocess.check_output([sys.executable, "-c", f"import bigglmm; {code}"], cwd=tmp_path, text=True)
    enough = re.search(r"memory_limit is 900 MB\. Raise it to at least (1\.\d+) GB", " ".join(said.split()))[1]
    code = f"bigglmm.fit({formula!r}, 'rows.parquet', family='poisson', method='pql', memory_limit='{enough}GB')"
    assert peak_of(code, tmp_path) < 1000 * float(enough)


@pytest.mark.slow
def test_a_full_disk_under_the_kernels_cache_does_not_stop_a_fit(tmp_path):
    study().to_csv(tmp_path / "rows.csv", index=False)
    code = "import bigglmm, resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096)); "
    code += "bigglmm.fit('y ~ x', 'rows.csv', family='gaussian')"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-300:]


@pytest.mark.slow
def test_a_limit_too_small_is_refused_with_one_that_holds(tmp_path):
    study().to_parquet(tmp_path / "rows.parquet")
    with refused("200 MB", "least", "500 MB"):
        bigglmm.fit("y ~ x", tmp_path / "rows.parquet", family="gaussian", memory_limit="200MB")
    assert peak_of("bigglmm.fit('y ~ x', 'rows.parquet', family='gaussian', memory_limit='500MB')", tmp_path) < 500


WIDE = "x0 ~ bs(x1, df=15) + g + " + " + ".join(f"x{j}" for j in range(2, 20)) + " + (1 | h)"


@pytest.fixture
def wide(tmp_path):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({f"x{j}": rng.random(6000) for j in range(20)})
    rows = rows.assign(g=rng.choice(list("abc"), 6000), h=rng.integers(0, 30, 6000), note=rows.x0.map(str) * 9)
    rows.assign(x0=rows.x0 + np.sin(rows.h)).to_parquet(tmp_path / "rows.parquet", row_group_size=2500)
    return tmp_path / "rows.parquet"


@pytest.mark.slow
def test_a_task_that_works_in_parts_gives_the_same_fit(wide, monkeypatch):
    whole = linear(WIDE, wide)
    with monkeypatch.context() as patch:
        patch.setattr(combinations, "_MANY_COVARIATES", 1000)
        expected = whole.predict(wide, keep="note")
    for module in (reading, encoding):
        monkeypatch.setattr(module, "CHUNK_BYTES", 50_000)
    for module, rows in ((decoding, 700), (encoding, 300), (predictor, 250)):
        monkeypatch.setattr(module, "batch_rows", lambda width, rows=rows: rows)
    plain, bands = linear(WIDE, wide), []
    monkeypatch.setattr(memory, "task_workspace", lambda: 10**6)
    monkeypatch.setattr(
        decoding, "_joined", lambda arrays, join=decoding._joined: bands.append(len(arrays)) or join(arrays)
    )
    assert_same(banded := linear(WIDE, wide), whole)
    assert min(bands) > 3 and banded.params.equals(plain.params)
    pd.testing.assert_frame_equal(whole.predict(wide, keep="note"), expected, rtol=1e-10)
    with local_cluster(2) as client:
        assert linear(WIDE, wide, client=client).params.equals(plain.params)

    def full(self, value):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(spill.SpillFile, "write", full)
    monkeypatch.setattr(memory, "resident", lambda: 10**9)
    assert linear(WIDE, wide, memory_limit="1GB").params.equals(plain.params)


@pytest.mark.slow
def test_the_limit_holds_where_the_long_text_is_all_together(tmp_path):
    notes = pa.array(["s"] * 500_000 + [f"{j}{'a' * 8000}" for j in range(30_000)])
    pq.write_table(pa.table({"y": np.arange(len(notes)) % 7, "note": notes}), tmp_path / "rows.parquet")
    code = "bigglmm.fit('y ~ 1', 'rows.parquet', family='poisson', memory_limit='650MB').predict(keep='note', out='p')"
    assert peak_of(code, tmp_path) < 650 and pq.read_table(tmp_path / "p")["note"].cast(
        pa.string()
    ).combine_chunks().equals(notes)


@pytest.fixture
def control_files(tmp_path, monkeypatch):
    """A function that writes files into a folder that stands for the system's control groups."""
    monkeypatch.setattr(control_groups, "ROOT", tmp_path)
    monkeypatch.setattr(control_groups, "MEMBERSHIP", tmp_path / "membership")

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    return write


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"cpu.max": "150000 100000"}, 2),
        ({"cpu.max": "max 100000"}, 8),
        ({"cpu/cpu.cfs_quota_us": "300000", "cpu/cpu.cfs_period_us": "100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 8),
    ],
)
def test_a_containers_quota_bounds_the_threads(files, expected, control_files, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    control_files(files)
    assert threads.cores.__wrapped__() == expected


def test_the_limits_of_a_parent_control_group_hold(control_files, monkeypatch):
    """Slurm limits a job's group, and runs the process in a group within it."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    job = {"job/memory.max": "800000000", "job/cpu.max": "300000 100000"}
    step = {"job/step/memory.max": "max", "job/step/cpu.max": "max 100000"}
    control_files({"membership": "0::/job/step"} | job | step)
    assert memory.default_limit.__wrapped__() == 600 * memory.MB
    assert threads.cores.__wrapped__() == 3


@pytest.mark.parametrize(("size", "text"), [(500e6, "500 MB"), (1.234e9, "1.23 GB"), (999.7e6, "1 GB")])
def test_a_size_in_a_message_can_be_given_as_a_limit(size, text):
    assert memory.format_bytes(size) == text
    assert memory.parse_limit(text) == pytest.approx(size, rel=0.005)


@pytest.mark.slow
def test_the_helper_compiles_only_what_a_fit_uses():
    """Its made-up arguments must have the types of a fit's, or its work is wasted."""
    code = """
import gc, numba, bigglmm
from bigglmm.cli import warming
from tests.helpers import fit_car, study

def compiled():
    kernels = [loop for loop in gc.get_objects() if isinstance(loop, numba.core.dispatcher.Dispatcher)]
    return {(loop.py_func.__name__, str(types)) for loop in kernels for types in loop.signatures}

fit_car(study(), method="laplace")
used = compiled()
warming.compile_kernels()
print(len(used) > 10, sorted(name for name, _ in compiled() - used))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert done.stdout.strip() == "True []", done.stderr
