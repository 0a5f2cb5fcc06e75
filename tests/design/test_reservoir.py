"""The sample of the rows that is kept for the checks."""

import numpy as np
import pandas as pd

import bigglmm
from bigglmm.design import reading, scan


def test_a_partition_of_many_chunks_keeps_one_sample_of_them_all(tmp_path, monkeypatch):
    rng, n, seen = np.random.default_rng(0), 400_000, []
    pd.DataFrame({"x": rng.random(n), "y": rng.poisson(2, n)}).to_parquet(path := tmp_path / "rows.parquet")

    def watched(partition, request):
        for raw, tally in reading.read_partition(partition, request):
            seen.append(tally.reservoir.seen)
            yield raw, tally

    monkeypatch.setattr(reading, "FULL", 0)
    monkeypatch.setattr(scan, "read_partition", watched)
    bigglmm.fit("y ~ x", path, family="poisson", control={"collapse": False})
    assert len(seen) > 1
    assert seen == [0] * (len(seen) - 1) + [n]
