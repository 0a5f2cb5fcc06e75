"""Parquet as its various writers make it."""

import datetime
import json
import string
import struct

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import bigglmm
from bigglmm.findings.columns import DroppedRows
from tests.helpers import linear, may_warn, noise, noted, refused
from tests.servers import moto


def test_sparks_last_date_does_not_wrap(tmp_path):
    ends = pa.array([datetime.datetime(9999 if i % 3 else 2020, 12, 31) for i in range(120)], pa.timestamp("us"))
    pq.write_table(
        pa.table({"y": noise(120), "until": ends}), tmp_path / "rows.parquet", flavor="spark", store_schema=False
    )
    assert linear("y ~ 1", bigglmm.Source(tmp_path / "rows.parquet", where="until > '2021-01-01'")).nobs == 80


def test_a_delta_table_is_read_as_it_stands(tmp_path):
    from deltalake import write_deltalake

    write_deltalake(tmp_path, pa.table({"y": noise(100)}))
    write_deltalake(tmp_path, pa.table({"y": noise(100) + 10}), mode="overwrite")
    assert linear("y ~ 1", tmp_path).params["Intercept"] == pytest.approx(noise(100).mean() + 10)


@pytest.mark.slow
def test_a_delta_tables_deleted_rows_are_gone_however_it_is_named(tmp_path):
    from deltalake import DeltaTable, write_deltalake

    rows = pd.DataFrame({"y": noise(120), "place": ["north", "a b/c%", "south"] * 40})
    write_deltalake(tmp_path, rows, partition_by=["place"])
    DeltaTable(tmp_path).delete("y > 0.5")
    right = linear("y ~ place", kept := rows[rows.y <= 0.5]).params
    with moto() as (system, options):
        system.put(f"{tmp_path}/", "bucket/table/", recursive=True)
        for data in (tmp_path, f"{tmp_path}/*/*.parquet", bigglmm.Source("s3://bucket/table", storage_options=options)):
            pd.testing.assert_series_equal(linear("y ~ place", data).params, right)
    assert linear("y ~ 1", tmp_path / "place=north").nobs == (kept.place == "north").sum()


@pytest.mark.parametrize(
    ("mark", "kind"), [(".hoodie/hoodie.properties", "Hudi"), ("metadata/v1.metadata.json", "Iceberg")]
)
def test_other_tables_are_never_read_as_loose_files(mark, kind, tmp_path):
    for folder in ("data", mark.partition("/")[0]):
        (tmp_path / folder).mkdir()
    (tmp_path / mark).touch()
    pq.write_table(pa.table({"y": noise(10)}), tmp_path / "data" / "0.parquet")
    for data in (tmp_path, tmp_path / "data"):
        with refused(kind, "Export"):
            linear("y ~ 1", data)


def test_delta_encoded_text_is_read(tmp_path):
    table = pa.table({"g": [f"A{i % 40}" for i in range(120)], "y": noise(120)})
    pq.write_table(table, tmp_path / "rows.parquet", use_dictionary=False, column_encoding={"g": "DELTA_BYTE_ARRAY"})
    assert linear("y ~ (1 | g)", tmp_path / "rows.parquet").nobs == 120


def test_an_empty_part_is_passed_over(tmp_path):
    pq.write_table(pa.table({"y": noise(50)}), tmp_path / "part-1.parquet")
    (tmp_path / "part-0.parquet").touch()
    assert noted(fit := linear("y ~ 1", tmp_path), "part-0.parquet") and fit.nobs == 50


@may_warn(DroppedRows)
def test_a_delta_table_keeps_its_schema(tmp_path):
    from deltalake import write_deltalake

    rows = pa.table({"y": noise(90), "k": ["1", "2", "3"] * 30})
    write_deltalake(tmp_path, rows, partition_by="k")
    write_deltalake(tmp_path, rows.append_column("x", pa.array(np.arange(90.0))), mode="append", schema_mode="merge")
    fit = linear("y ~ x + k", tmp_path)
    assert fit.nobs == 90 and "k[T.3]" in fit.params


def test_a_folder_of_delta_tables_is_read_as_they_stand(tmp_path):
    from deltalake import write_deltalake

    for name, n in (("a", 100), ("a", 30), ("b", 5)):
        write_deltalake(tmp_path / name, pa.table({"y": noise(n)}), mode="overwrite")
    assert linear("y ~ 1", tmp_path).nobs == linear("y ~ 1", f"{tmp_path}/*/*.parquet").nobs == 35


def deletion_vector(rows):
    """Inline, as the protocol has it: a bitmap of one container, in Z85."""
    letters = string.digits + string.ascii_letters + ".-:+=^!/*?&<>()[]{}@%$#"
    data = struct.pack(f"<IQIIIHHI{len(rows)}H", 1681511377, 1, 0, 12346, 1, 0, len(rows) - 1, 16, *rows)
    words = struct.iter_unpack(">I", data + bytes(-len(data) % 4))
    text = "".join(letters[word // 85**k % 85] for (word,) in words for k in (4, 3, 2, 1, 0))
    return {"storageType": "i", "pathOrInlineDv": text, "sizeInBytes": len(data), "cardinality": len(rows)}


@pytest.mark.slow
def test_rows_under_a_deletion_vector_are_gone(tmp_path, monkeypatch):
    from deltalake import WriterProperties, write_deltalake

    monkeypatch.setattr("bigglmm.io.rows.parquet.partition_rows", lambda total: 30)
    rows, gone, home = pa.table({"y": noise(100), "k": ["a b"] * 100}), [0, 31, 32, 77, 99], tmp_path / "t"
    options = {"configuration": {"delta.enableDeletionVectors": "true"}, "partition_by": "k"}
    write_deltalake(home, rows, writer_properties=WriterProperties(max_row_group_size=16), **options)
    before, log = linear("y ~ 1", home), home / "_delta_log"
    add = next(a["add"] for a in map(json.loads, (log / f"{0:020}.json").read_text().splitlines()) if "add" in a)
    actions = (
        {"remove": {"path": add["path"], "dataChange": True}},
        {"add": add | {"deletionVector": deletion_vector(gone)}},
    )
    (log / f"{1:020}.json").write_text("\n".join(map(json.dumps, actions)))
    with moto() as (system, keys):
        system.put(str(home), "bucket/t", recursive=True)
        for data in (home, bigglmm.Source("s3://bucket/t", storage_options=keys)):
            np.testing.assert_array_equal(linear("y ~ 1", data).predict(keep="y").y, np.delete(noise(100), gone))
    with refused("not those that were fitted"):
        before.diagnose()


def test_strings_that_are_not_utf8_are_refused(tmp_path):
    towns = pa.array([b"Bern", "Zürich".encode("latin-1")] * 20, pa.binary()).view(pa.string())
    pq.write_table(pa.table({"town": towns, "y": np.arange(40.0)}), tmp_path / "rows.parquet")
    with refused("'town'", "rows.parquet", "UTF-8"):
        bigglmm.fit("y ~ town", tmp_path / "rows.parquet", family="gaussian")
