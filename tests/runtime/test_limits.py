"""A model is refused as soon as it is known to be too large, or else it stays within the memory limit."""

import json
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
from bigglmm import BigGLMMError
from bigglmm.findings.inference import Overdispersion
from bigglmm.runtime import memory
from tests.helpers import may_warn, refused

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

CHILD = """
import json, warnings, bigglmm
from bigglmm.runtime.progress import Progress

class Listener(Progress):
    said = []
    def say(self, text):
        self.said.append(text)

warnings.simplefilter("ignore")
ballast, refusal = b"x" * {ballast}, None
try:
    bigglmm.fit({formula!r}, "rows.parquet", family="poisson", progress=Listener(), **{options!r})
except bigglmm.BigGLMMError as error:
    refusal = str(error)
peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
print(json.dumps([peak, refusal, sum("criterion" in text for text in Listener.said)]))
"""


def outcome(formula, columns, folder, limit=500, ballast=0, **options):
    """Fit in a new process, check its peak against a limit in MB, and return the refusal if there was one."""
    pq.write_table(pa.table(columns), folder / "rows.parquet")
    code = CHILD.format(formula=formula, ballast=ballast, options=options | {"memory_limit": f"{limit}MB"})
    peak, refusal, iterations = json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=folder))
    assert peak < limit
    assert refusal is None or ("memory_limit" in refusal and not iterations), refusal
    return refusal


def patients(count, rows_each, as_text):
    rng = np.random.default_rng(0)
    g, x = rng.permutation(count * rows_each) // rows_each, rng.normal(size=count * rows_each)
    y = rng.poisson(np.exp(0.3 + 0.3 * x + 0.7 * rng.normal(size=count)[g]))
    return {"y": y, "x": x, "id": [f"patient-{one:012}" for one in g.tolist()] if as_text else g}


@pytest.mark.slow
@pytest.mark.parametrize("as_text", [False, True], ids=["numbers", "text"])
def test_many_groups_are_refused_within_the_memory_limit(as_text, tmp_path):
    assert outcome("y ~ x + (1 | id)", patients(425_000, 3, as_text), tmp_path, method="laplace")


@pytest.mark.slow
def test_too_many_text_ids_are_refused_before_the_memory_limit_is_passed(tmp_path):
    assert "levels or more" in outcome("y ~ x + (1 | id)", patients(2_000_000, 1, True), tmp_path)


@pytest.mark.slow
def test_long_ids_are_refused_within_one_row_group(tmp_path):
    columns = {"y": np.arange(10**6) % 3, "id": [f"{number:064x}" for number in range(10**6)]}
    assert "levels or more" in outcome("y ~ (1 | id)", columns, tmp_path)


def field(sites):
    rng = np.random.default_rng(0)
    e, n = rng.random((2, sites))
    return {"y": rng.poisson(np.exp(1 + np.sin(9 * e) * np.cos(7 * n))), "e": e, "n": n}


@pytest.mark.slow
def test_a_large_field_is_refused_within_the_memory_limit(tmp_path):
    assert "27,000 sites" in outcome("y ~ exponential(e, n)", field(27_000), tmp_path, method="laplace")


@pytest.mark.slow
def test_what_the_process_already_holds_counts(tmp_path):
    arguments = "y ~ x + (1 | id)", patients(120_000, 3, False), tmp_path, 650
    assert outcome(*arguments, method="laplace") is None
    assert "that the process holds" in outcome(*arguments, ballast=280 * 10**6, method="laplace")


def crossed(first, second, rng):
    a, b = rng.integers(first, size=6 * first), rng.integers(second, size=6 * first)
    return {
        "y": rng.poisson(np.exp(1 + 0.5 * rng.normal(size=first)[a] + 0.5 * rng.normal(size=second)[b])),
        "a": a,
        "b": b,
    }


def generated(kind, scale, rng):
    """Return a formula, its columns and its options. At a scale of 1 it needs about all of 550 MB."""
    if kind == "text ids":
        return "y ~ x + (1 | id)", patients(int(150_000 * scale), 3, True), {"method": "laplace"}
    if kind == "quadrature":
        columns = patients(int(70_000 * scale), 3, False)
        columns["f"] = rng.integers(12, size=len(columns["y"]))
        return "y ~ x + C(f) + (1 | id)", columns, {"method": "quadrature"}
    if kind == "the default":
        return "y ~ x + (1 | id)", patients(int(130_000 * scale), 3, False), {}
    if kind == "crossed":
        return "y ~ (1 | a) + (1 | b)", crossed(12_000, int(1450 * scale**0.5), rng), {"method": "laplace"}
    if kind == "exact field":
        return "y ~ exponential(e, n)", field(int(1150 * scale**0.5)), {"method": "laplace"}
    return "y ~ exponential(e, n, neighbours=10)", field(int(12_000 * scale)), {"method": "laplace"}


KINDS = ["text ids", "quadrature", "the default", "crossed", "exact field", "field by neighbours"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_generated_models_are_refused_early_or_stay_within_their_limits(kind, tmp_path):
    """One is a little under the size that the limit allows, and one well above it."""
    rng = np.random.default_rng([28, KINDS.index(kind)])
    formula, columns, options = generated(kind, rng.uniform(0.8, 1), rng)
    refusal = outcome(formula, columns, tmp_path, 550, **options)
    if refusal is not None:  # as it may be in a process that has had to compile its kernels
        enough = int(re.search(r"Raise it to \D*(\d+) MB", refusal)[1])
        assert outcome(formula, columns, tmp_path, enough, **options) is None
    formula, columns, options = generated(kind, rng.uniform(1.6, 3), rng)
    assert outcome(formula, columns, tmp_path, 550, **options) is not None


@may_warn(Overdispersion)
def test_a_frame_of_predictions_beyond_the_limit_is_refused(monkeypatch, tmp_path):
    fit = bigglmm.fit("y ~ x", pd.DataFrame(patients(100, 3, False)), family="poisson", method="pql")
    rows = pa.table({"x": np.zeros(2_000_000)})
    monkeypatch.setattr(memory, "resident", lambda: 900 * 10**6)
    with refused("memory_limit", "out="):
        fit.predict(rows, memory_limit="1GB")
    assert pq.read_table(fit.predict(rows, memory_limit="1GB", out=tmp_path / "out")).num_rows == len(rows)


def bytes_written():
    return int(Path("/proc/self/io").read_text().split("wchar:")[1].split()[0])


def test_a_product_of_splines_with_too_many_columns_is_refused_before_they_are_made():
    """The formula alone tells that there are 6,401 coefficients. No row need be expanded and sent to disk."""
    rng, n = np.random.default_rng(0), 4000
    rows = pd.DataFrame({"y": rng.poisson(2, n), "x": rng.random(n), "z": rng.random(n)})
    before = bytes_written()
    with pytest.raises(BigGLMMError, match="5,000"):
        bigglmm.fit("y ~ bs(x, df=80):bs(z, df=80)", rows, family="poisson", memory_limit="500MB")
    assert bytes_written() - before < 20e6


def too_many_times():
    return pd.DataFrame({"t": np.arange(12_000) % 5001, "y": np.random.default_rng(0).poisson(2, 12_000)})


def test_check_finds_too_many_levels_for_a_method_over_the_sites():
    assert not bigglmm.check("y ~ ar1(t)", too_many_times(), family="poisson", method="mcemg").ok


def test_splines_by_a_factor_with_too_many_columns_are_refused_before_they_are_made():
    rng, n = np.random.default_rng(0), 4000
    rows = pd.DataFrame({"y": rng.poisson(2, n), "x": rng.random(n), "z": rng.random(n), "f": np.arange(n) % 40})
    before = bytes_written()
    report = bigglmm.check("y ~ bs(x, df=12):bs(z, df=12):C(f)", rows, family="poisson")
    assert "5,000" in report.problems[0] and bytes_written() - before < 1e6
