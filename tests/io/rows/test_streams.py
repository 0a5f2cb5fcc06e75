"""Queries and Arrow streams."""

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute
import pyarrow.dataset
import pytest

import bigglmm
from bigglmm.io.rows import streams
from tests.helpers import assert_same, grouped, linear, refused
from tests.servers import local_cluster


@pytest.mark.parametrize("as_arrow", [False, True])
def test_a_query_is_data(as_arrow):
    query = duckdb.sql("select i::double as x, sin(i) as y from range(100) t(i)")
    assert linear("y ~ x", query.arrow() if as_arrow else query).nobs == 100


STREAMS = {
    "duckdb": lambda table: duckdb.from_arrow(table),
    "reader": lambda table: table.to_reader(7),
    "dataset": pyarrow.dataset.dataset,
    "scanner": lambda table: pyarrow.dataset.dataset(table).scanner(),
    "polars": lambda table: pl.from_arrow(table).lazy(),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", STREAMS)
def test_a_stream_is_read_in_parts_and_again(kind, monkeypatch):
    monkeypatch.setattr(streams, "_SMALL", 500)
    monkeypatch.setattr(streams, "_PARTITION", 1000)
    rows = grouped().assign(c=np.resize(["a", "b"], 200))
    data, plain = STREAMS[kind](pa.table(rows)), linear("y ~ x + c + (1 | g)", rows)
    assert bigglmm.check("y ~ x", data, family="gaussian").ok
    assert_same(fit := linear("y ~ x + c + (1 | g)", data), plain)
    np.testing.assert_allclose(fit.predict(), plain.predict(), atol=1e-7)
    with local_cluster() as client:
        assert linear("y ~ x + c + (1 | g)", data, client=client).params.equals(fit.params)


def test_a_stream_is_never_held_whole():
    held, before = [], pa.total_allocated_bytes()

    def batches():
        for seed in range(40):
            held.append(pa.total_allocated_bytes() - before)
            yield pa.record_batch({"y": pa.compute.random(2**17, initializer=seed)})

    assert (
        linear("y ~ 1", pa.RecordBatchReader.from_batches(pa.schema({"y": pa.float64()}), batches())).nobs == 40 * 2**17
    )
    assert max(held) < 12 * 2**20


def test_a_query_that_fails_is_named():
    with refused("DuckDB", "oops"):
        linear("y ~ 1", duckdb.sql("select if(i < 5, i, error('oops')) as y from range(10) t(i)"))


def test_an_enum_keeps_its_order():
    query = duckdb.sql(
        "select sin(i) as y, ['low', 'mid', 'high'][i % 3 + 1]::enum('low', 'mid', 'high') as g from range(30) r(i)"
    )
    assert linear("y ~ 1", bigglmm.Source(query, where="g >= 'mid'")).nobs == 20
