"""A cached kernel is run only while all that it was compiled from is unchanged."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import bigglmm
from tests.helpers import grouped


@pytest.fixture
def package(tmp_path):
    """A copy of the package, as it is before an upgrade."""
    return shutil.copytree(Path(bigglmm.__file__).parent, tmp_path / "bigglmm", ignore=lambda *_: ["__pycache__"])


def output_of(script, folder):
    """Run the script with the copy, and return what it and numba's cache print."""
    env = os.environ | {"PYTHONPATH": str(folder), "NUMBA_CACHE_DIR": str(folder / "cache"), "NUMBA_DEBUG_CACHE": "1"}
    return subprocess.check_output([sys.executable, "-c", script], env=env, cwd=folder, text=True)


@pytest.mark.slow
def test_an_upgrade_does_not_run_the_kernels_of_the_release_before(package, tmp_path):
    """numba judges a cached kernel by its own file alone, and pip leaves the cache in place."""
    grouped().to_parquet(tmp_path / "rows.parquet")
    script = "import bigglmm; bigglmm.check('y ~ x', 'rows.parquet', family='gaussian')"
    assert "data saved" in output_of(script, tmp_path)
    for name in ("version.py", "kernels/compiler.py"):  # the latter has every kernel's options
        text = (package / name).read_text().replace(f'"{bigglmm.__version__}"', '"99.0"')
        (package / name).write_text(text + "\nREVISED = True\n")
    assert "data loaded" not in output_of(script, tmp_path)


@pytest.mark.slow
def test_a_kernel_follows_its_callees_and_constants_and_no_other_file(package, tmp_path):
    def define(name, imports, result):
        head = f"from bigglmm.kernels.compiler import kernel\nfrom bigglmm{imports}\n"
        (package / f"{name}.py").write_text(f"{head}@kernel\ndef {name}(x):\n    return {result}\n")

    script = "from bigglmm.outer import outer; print(outer(1))"
    (package / "step.py").write_text("STEP = 1\n")
    define("inner", ".step import STEP", "x + STEP")
    define("outer", " import inner", "2 * inner.inner(x)")
    assert output_of(script, tmp_path).endswith("\n4\n")
    (package / "step.py").write_text("STEP = 1\nUNUSED = 5\n")
    assert "data saved" not in output_of(script, tmp_path)
    (package / "step.py").write_text("STEP = 10\n")
    assert output_of(script, tmp_path).endswith("\n22\n")
    define("inner", ".step import STEP", "x + STEP + 1")
    assert output_of(script, tmp_path).endswith("\n24\n")
