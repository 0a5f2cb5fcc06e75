"""The sample of the rows that is kept for the checks."""

import weakref

import numpy as np
import pandas as pd

import bigglmm
from bigglmm.design import reading, scan


def test_the_samples_of_a_partitions_chunks_do_not_wait_for_its_end(tmp_path, monkeypatch):
    rng, n, made, waiting = np.random.default_rng(0), 1_000_000, [], []
    pd.DataFrame({"x": rng.random(n), "y": rng.poisson(2, n)}).to_parquet(path := tmp_path / "rows.parquet")

    def watched(partition, request):
        for raw, tally in reading.read_partition(partition, request):
            waiting.append(sum(earlier() is not None for earlier, _ in made))
            made.append((weakref.ref(tally), tally.reservoir.seen))
            yield raw, tally

    monkeypatch.setattr(reading, "CHUNK_BYTES", 0)
    monkeypatch.setattr(scan, "read_partition", watched)
    bigglmm.fit("y ~ x", path, family="poisson", control={"collapse": False})
    assert len(made) > 4 and max(waiting) <= 2
    assert sum(seen for _, seen in made) == n
