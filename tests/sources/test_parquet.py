"""Parquet as its various writers make it."""

import datetime

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import bigglmm


def linear(formula, data, **options):
    return bigglmm.fit(formula, data, family="gaussian", **options)


def noise(n):
    return np.random.default_rng(0).normal(size=n)


def test_sparks_last_date_does_not_wrap(tmp_path):
    ends = pa.array([datetime.datetime(9999 if i % 3 else 2020, 12, 31) for i in range(120)], pa.timestamp("us"))
    pq.write_table(
        pa.table({"y": noise(120), "until": ends}), tmp_path / "rows.parquet", flavor="spark", store_schema=False
    )
    assert linear("y ~ 1", bigglmm.Source(tmp_path / "rows.parquet", where="until > '2021-01-01'")).nobs == 80
