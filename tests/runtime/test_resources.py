"""Memory limits, full disks and old libraries."""

import os
import subprocess
import sys
from importlib import metadata

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from packaging.requirements import Requirement

from tests.runtime.jobs import study


def peak_of(code, folder):
    """In MB, of a new process."""
    code = f"import bigglmm; {code}; print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    return int(subprocess.check_output([sys.executable, "-c", code], cwd=folder)) * 1024 / 1e6


def test_the_memory_limit_holds_with_forty_covariates(tmp_path):
    rng = np.random.default_rng(0)
    rows = pa.table({f"x{j}": rng.random(2**20) for j in range(41)})
    pq.write_table(rows, tmp_path / "rows.parquet", compression="none", use_dictionary=False)  # default row groups
    formula = "x0 ~ " + " + ".join(rows.column_names[1:])
    assert peak_of(f"bigglmm.fit({formula!r}, 'rows.parquet', family='gaussian', memory_limit='650MB')", tmp_path) < 650


def test_the_oldest_qdldl_allowed_gives_an_ordering():
    for wanted in (one for one in map(Requirement, metadata.requires("bigglmm")) if one.name == "qdldl"):
        # The first has no factors(). Under NumPy 2 the second returns one number n times for the permutation.
        assert not list(wanted.specifier.filter(["0.1.7", "0.1.7.post0"]))


def test_a_full_disk_under_the_kernels_cache_does_not_stop_a_fit(tmp_path):
    study().to_csv(tmp_path / "rows.csv", index=False)
    code = "import bigglmm, resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096)); "
    code += "bigglmm.fit('y ~ x', 'rows.csv', family='gaussian')"
    own = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=own, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-300:]
