"""Does the limit hold? python -m benchmarks.memory [narrow wide text families] [limits]. Exits with 1 if not."""

import sys
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.common import BIGGLMM, bench_dir, machine, measure
from bigglmm.runtime.memory import parse_limit

ROW_GROUP = 2**20  # rows, as Arrow writes by default


class Size(NamedTuple):
    n_covariates: int
    n_row_groups: int
    text_bytes: int = 0  # in each row


# The first two are 4.8 GB as numbers.
SHAPES = {"narrow": Size(5, 96), "wide": Size(200, 3), "text": Size(5, 3, text_bytes=500), "families": Size(5, 10)}
DIAGNOSE = """
import sys, bigglmm
bigglmm.load(sys.argv[1]).diagnose(data=sys.argv[2], memory_limit=sys.argv[3])
"""
MARGINS = DIAGNOSE.replace("diagnose(", 'margins("x0", ')


def draw_row_group(rng, size):
    columns = {f"x{j}": rng.random(ROW_GROUP) for j in range(size.n_covariates)}
    columns["g"] = rng.integers(0, 500, ROW_GROUP)
    columns["y"] = rng.poisson(np.exp(columns["x0"] + np.sin(columns["g"]) / 2 - 1))
    if size.text_bytes:
        letters = pa.py_buffer(rng.integers(ord("a"), ord("z") + 1, ROW_GROUP * size.text_bytes, np.uint8))
        notes = pa.Array.from_buffers(pa.binary(size.text_bytes), ROW_GROUP, [None, letters])
        columns["note"] = notes.cast(pa.string())
    return pa.table(columns)


def simulate(name):
    """Return the path of a shape's one file, which is written on first use."""
    path = bench_dir() / f"memory-{name}.parquet"
    if not path.exists():
        size = SHAPES[name]
        rng = np.random.default_rng(0)
        unfinished = path.with_suffix(".part")
        first = draw_row_group(rng, size)
        with pq.ParquetWriter(unfinished, first.schema) as writer:
            writer.write_table(first)
            del first
            for _ in range(size.n_row_groups - 1):
                writer.write_table(draw_row_group(rng, size))
        unfinished.rename(path)
    return path


def measure_steps(name, limit):
    """Return the measurement of each step of the work on a shape, within a limit."""
    path = simulate(name)
    size = SHAPES[name]
    out = bench_dir() / "memory-fit"
    formula = f"y ~ {' + '.join(f'x{j}' for j in range(size.n_covariates))} + (1 | g)"
    limit_flag = f"--memory-limit={limit}"
    fit = [*BIGGLMM, "fit", formula, path, "--family=poisson", limit_flag, "--out", out]
    if name == "families":
        return {
            "quadrature": measure([*fit, "--method=quadrature"]),
            "a hurdle": measure([*fit, "--method=laplace", "--hurdle=~ x1"]),
            "its margins": measure([sys.executable, "-c", MARGINS, out, path, limit]),
        }
    keep = "--keep=note" if size.text_bytes else "--keep=g"
    predict = [*BIGGLMM, "predict", out, path, keep, limit_flag, "--out", bench_dir() / "memory-predicted"]
    return {
        "fit and report": measure(fit),
        "predict": measure(predict),
        "diagnostics": measure([sys.executable, "-c", DIAGNOSE, out, path, limit]),
    }


def main():
    print(machine())
    names = [word for word in sys.argv[1:] if word in SHAPES] or SHAPES
    limits = [word for word in sys.argv[1:] if word not in SHAPES] or ("650MB", "1GB", "4GB")
    is_exceeded = False
    for name in names:
        for limit in limits:
            runs = measure_steps(name, limit)
            is_exceeded |= any(run.peak > parse_limit(limit) for run in runs.values())
            figures = (f"{step} {run.peak / 1e6:.0f} MB, {run.wall:.0f} s" for step, run in runs.items())
            print(f"{name}, {limit}: {'; '.join(figures)}", flush=True)
    return is_exceeded


if __name__ == "__main__":
    sys.exit(main())
