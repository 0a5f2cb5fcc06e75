"""Frames, streams and files whose metadata says one thing, and whose rows another."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bigglmm
from bigglmm import Source
from tests.helpers import assert_same, linear, refused
from tests.io.rows.sites import python, study


@pytest.mark.parametrize("way", ["replace", "merge", "files"])
def test_a_dask_frames_fractions_are_not_cut_off(way, tmp_path):
    """dask says int64 of each of these columns, whose partitions hold floats."""
    import dask.dataframe as dd

    frame = dd.from_pandas(rows := study().assign(x=np.arange(60) % 4), npartitions=2)
    if way == "replace":
        frame["x"] = frame["x"].replace(0, 0.5)
    elif way == "merge":
        doses = pd.DataFrame({"k": [0, 1, 2], "x": [1, 2, 5]})
        frame = frame.rename(columns={"x": "k"}).merge(doses, how="left", on="k").fillna({"x": 2.75})
    else:
        rows.to_parquet(tmp_path / "0.parquet")
        study(seed=2).to_parquet(tmp_path / "1.parquet")
        frame = dd.read_parquet(tmp_path)
    fit = linear("y ~ x", frame)
    assert fit.params["x"] == pytest.approx(linear("y ~ x", frame.compute()).params["x"])


def test_a_stream_that_was_read_in_part_is_not_fitted_in_part():
    class Interrupted:
        def __init__(self, batches):
            self.steps = iter([*batches[:3], None, *batches[3:]])

        def __iter__(self):
            return self

        def __next__(self):
            if (batch := next(self.steps)) is None:
                raise OSError("the connection was reset")
            return batch

    table = pa.table(study(100))
    stream = pa.RecordBatchReader.from_batches(table.schema, Interrupted(table.to_batches(20)))
    with refused("connection was reset"):
        linear("y ~ x", stream)
    with refused("part of the way"):
        linear("y ~ x", stream)


@pytest.mark.slow
def test_pandas_periods_in_parquet_are_not_plain_numbers(tmp_path):
    rows = study().assign(month=pd.period_range("2015-01", periods=60, freq="M"))
    rows.to_parquet(tmp_path / "rows.parquet")
    arguments = "y ~ month", "rows.parquet", "--family=gaussian", "--out=fit", "--no-report"
    done = python("-m", "bigglmm", "fit", *arguments, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert bigglmm.load(tmp_path / "fit").params["month"] == pytest.approx(linear("y ~ month", rows).params["month"])
    assert_same(linear("y ~ month", pa.table(rows)), linear("y ~ month", rows))


def test_an_order_is_not_made_up_from_the_rows(tmp_path):
    """Arrow marks the column as ordered, but lists the words as they first appear."""
    grades = pd.Categorical(["high", "low", "low", "mid"] * 15, ["low", "mid", "high"], ordered=True)
    study().assign(grade=grades).to_parquet(tmp_path / "rows.parquet", use_dictionary=False)
    with refused("'grade'", "order", "dtype"):
        linear("y ~ x", bigglmm.Source(tmp_path / "rows.parquet", where="grade >= 'mid'"))
    fit = linear("y ~ grade", Source(tmp_path / "rows.parquet", dtype={"grade": "text"}))
    assert list(fit.params.index) == ["Intercept", "grade[T.low]", "grade[T.mid]"]


def test_a_duckdb_bignum_is_not_a_factor():
    import duckdb

    query = duckdb.from_df(study().assign(k=np.arange(60) % 5)).project("y, k::bignum as k")
    fit = linear("y ~ k", query)
    assert list(fit.params.index) == ["Intercept", "k"]


def test_long_ids_that_are_kept_stay_exact_beside_a_missing_one():
    ids = pd.array([2**53 + 1 + 2 * k for k in range(59)] + [None], "Int64")
    kept = linear("y ~ x", study()).predict(study().assign(id=ids), keep=["id"])["id"]
    assert list(map(int, kept[:59])) == list(ids[:59])


def test_a_dask_frames_groups_may_have_gaps_but_no_fractions():
    import dask.dataframe as dd

    frame = dd.from_pandas(study().assign(k=np.arange(60) % 4), npartitions=2)
    codes = pd.DataFrame({"k": [0, 1, 2], "code": [1, 2, 5]})
    merged = frame.merge(codes, how="left", on="k")
    assert_same(linear("y ~ C(code)", merged), linear("y ~ C(code)", merged.compute()))
    with refused("'code'", "2.5", "astype"):
        linear("y ~ C(code)", merged.fillna({"code": 2.5}))
