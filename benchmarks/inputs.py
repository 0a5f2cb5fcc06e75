"""What ten times the files, levels or edges costs: python -m benchmarks.inputs."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import bigglmm
from benchmarks.common import seconds_for
from bigglmm.io.graphs.graph import read_graph
from bigglmm.workloads import planar_graph

# Each case makes an input of some size, and returns the call that reads it.


def files(folder, count, rng):
    for j in range(count):
        pd.DataFrame({"y": rng.poisson(2, 50), "g": rng.choice(list("abc"), 50)}).to_parquet(folder / f"{j}.parquet")
    return lambda: bigglmm.fit("y ~ g", folder, family="poisson")


def levels(folder, count, rng):
    ids = np.repeat(np.arange(count), 4)
    b = rng.normal(0, 0.3, count)
    rows = pd.DataFrame({"y": rng.poisson(np.exp(3 + b[ids])), "g": [f"id{number}" for number in ids]})
    return lambda: bigglmm.fit("y ~ (1 | g)", rows, family="poisson")


def edges(folder, count, rng):
    _, pairs = planar_graph(rng, count // 3)  # a triangulation has about three edges for each point
    pd.DataFrame(pairs, columns=["from", "to"]).to_csv(folder / "edges.csv", index=False)
    return lambda: read_graph(folder / "edges.csv")


def seconds_when_warm(case, size):
    with tempfile.TemporaryDirectory() as folder:
        read = case(Path(folder), size, np.random.default_rng(0))
        read()
        return seconds_for(read)


if __name__ == "__main__":
    for case, size in ((files, 300), (levels, 30_000), (edges, 60_000)):
        small = seconds_when_warm(case, size)
        large = seconds_when_warm(case, 10 * size)
        print(f"{size:,} and {10 * size:,} {case.__name__}: {small:.2f} and {large:.2f} s, {large / small:.1f} times")
