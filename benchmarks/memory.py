"""Does the limit hold? python -m benchmarks.memory [narrow wide text families] [limits]. Exits with 1 if not."""

import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.common import BIGGLMM, bench_dir, machine, measure
from bigglmm.runtime.memory import parse_limit

# Covariates, millions of rows, and bytes of text a row. The first two are 4.8 GB as numbers.
SHAPES = {"narrow": (5, 96, 0), "wide": (200, 3, 0), "text": (5, 3, 500), "families": (5, 10, 0)}
DIAGNOSE = """
import sys, bigglmm
bigglmm.load(sys.argv[1]).diagnose(data=sys.argv[2], memory_limit=sys.argv[3])
"""


MARGINS = DIAGNOSE.replace("diagnose(", 'margins("x0", ')


def simulate(name):
    """One file with Arrow's default row groups of a million rows."""
    (covariates, millions, text), path = SHAPES[name], bench_dir() / f"memory-{name}.parquet"
    if not path.exists():
        rng, n, writer = np.random.default_rng(0), 2**20, None
        for _ in range(millions):
            rows = {f"x{j}": rng.random(n) for j in range(covariates)} | {"g": rng.integers(0, 500, n)}
            rows["y"] = rng.poisson(np.exp(rows["x0"] + np.sin(rows["g"]) / 2 - 1))
            if text:
                letters = pa.py_buffer(rng.integers(97, 123, n * text, np.uint8))
                rows["note"] = pa.Array.from_buffers(pa.binary(text), n, [None, letters]).cast(pa.string())
            writer = writer or pq.ParquetWriter(path.with_suffix(".part"), pa.table(rows).schema)
            writer.write_table(pa.table(rows))
        writer.close()
        path.with_suffix(".part").rename(path)
    return path


def peaks(name, limit):
    path, (covariates, _, text), out = simulate(name), SHAPES[name], bench_dir() / "memory-fit"
    formula, flag = f"y ~ {' + '.join(f'x{j}' for j in range(covariates))} + (1 | g)", f"--memory-limit={limit}"
    if name == "families":
        fit, zeros = [*BIGGLMM, "fit", formula, path, flag, "--out", out], ["--method=laplace", "--hurdle=~ x1"]
        return {
            "quadrature": measure([*fit, "--family=poisson", "--method=quadrature"]),
            "a hurdle": measure([*fit, "--family=poisson", *zeros]),
            "its margins": measure([sys.executable, "-c", MARGINS, out, path, limit]),
        }
    keep = "--keep=note" if text else "--keep=g"
    return {
        "fit and report": measure([*BIGGLMM, "fit", formula, path, "--family=poisson", flag, "--out", out]),
        "predict": measure([*BIGGLMM, "predict", out, path, keep, flag, "--out", bench_dir() / "memory-predicted"]),
        "diagnostics": measure([sys.executable, "-c", DIAGNOSE, out, path, limit]),
    }


if __name__ == "__main__":
    print(machine())
    over, limits = False, [word for word in sys.argv[1:] if word not in SHAPES]
    for name in [word for word in sys.argv[1:] if word in SHAPES] or SHAPES:
        for limit in limits or ("650MB", "1GB", "4GB"):
            runs = peaks(name, limit)
            over |= any(run.peak > parse_limit(limit) for run in runs.values())
            shown = (f"{step} {run.peak / 1e6:.0f} MB, {run.wall:.0f} s" for step, run in runs.items())
            print(f"{name}, {limit}: {'; '.join(shown)}", flush=True)
    sys.exit(over)
