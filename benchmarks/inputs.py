"""What ten times the files, levels or edges costs: python -m benchmarks.inputs."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import bigglmm
from bigglmm.io.graphs.graph import read_graph
from bigglmm.workloads import planar_graph


def files(folder, count, rng):
    for j in range(count):
        pd.DataFrame({"y": rng.poisson(2, 50), "g": rng.choice(list("abc"), 50)}).to_parquet(folder / f"{j}.parquet")
    return lambda: bigglmm.fit("y ~ g", folder, family="poisson")


def levels(folder, count, rng):
    ids = np.repeat(np.arange(count), 4)
    rows = pd.DataFrame({"y": rng.poisson(np.exp(3 + rng.normal(0, 0.3, count)[ids])), "g": [f"id{j}" for j in ids]})
    return lambda: bigglmm.fit("y ~ (1 | g)", rows, family="poisson")


def edges(folder, count, rng):
    pd.DataFrame(planar_graph(rng, count // 3)[1], columns=["from", "to"]).to_csv(folder / "edges.csv", index=False)
    return lambda: read_graph(folder / "edges.csv")


if __name__ == "__main__":
    for make, count in ((files, 300), (levels, 30_000), (edges, 60_000)):
        seconds = []
        for size in (count, 10 * count):
            with tempfile.TemporaryDirectory() as folder:
                (action := make(Path(folder), size, np.random.default_rng(0)))()
                started = time.perf_counter()
                action()
                seconds.append(time.perf_counter() - started)
        print(
            f"{count:,} and {10 * count:,} {make.__name__}: {seconds[0]:.2f} and {seconds[1]:.2f} s, "
            f"{seconds[1] / seconds[0]:.1f} times"
        )
