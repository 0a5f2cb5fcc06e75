"""A Delta table gives its current rows, however it is reached."""

import decimal
import json
import shutil
from urllib.parse import quote

import pyarrow as pa
import pytest

import bigglmm
from bigglmm import Source
from tests.helpers import assert_same, linear, refused
from tests.io.rows.sites import files_in, study, upload, website


def overwritten_table(folder):
    """A Delta table of 40 rows, whose folder still has the 60 that they replaced."""
    from deltalake import write_deltalake

    write_deltalake(folder, study(60, shift=10))
    write_deltalake(folder, study(40), mode="overwrite")
    return folder


def actions(table, version):
    return [json.loads(line) for line in (table / "_delta_log" / f"{version:020}.json").read_text().splitlines()]


def commit(table, version, lines):
    (table / "_delta_log" / f"{version:020}.json").write_text("\n".join(map(json.dumps, lines)))


@pytest.mark.slow
@pytest.mark.parametrize("way", ["cached", "web", "archive", "listed"])
def test_a_delta_table_is_read_by_its_log_however_it_is_reached(way, s3, tmp_path):
    table = overwritten_table(tmp_path / "table")
    with website(files_in(table)) as site:
        data = {
            "cached": lambda: bigglmm.Source(f"simplecache::{upload(s3, table)}", storage_options=s3.options),
            "web": lambda: f"{site.url}/table/",
            "archive": lambda: f"zip://table::{shutil.make_archive(tmp_path / 'a', 'zip', tmp_path, 'table')}",
            "listed": lambda: sorted(table.glob("*.parquet")),  # what a shell makes of table/*.parquet
        }[way]()
        fit = linear("y ~ x", data)
    assert fit.nobs == 40


def test_a_folder_of_delta_tables_with_random_prefixes_is_read_by_their_logs(tmp_path):
    (prefix := overwritten_table(table := tmp_path / "table") / "Xy").mkdir()  # delta.randomizeFilePrefixes
    for path in table.glob("*.parquet"):
        path.rename(prefix / path.name)
    for version in (0, 1):
        for line in (lines := actions(table, version)):
            for file in filter(None, map(line.get, ("add", "remove"))):
                file["path"] = f"Xy/{file['path']}"
        commit(table, version, lines)
    assert linear("y ~ x", table).nobs == 40
    assert linear("y ~ x", tmp_path).nobs == 40


def test_a_delta_tables_files_outside_its_folder_are_not_left_out(tmp_path):
    from deltalake import write_deltalake

    write_deltalake(source := tmp_path / "source", study(60))
    write_deltalake(clone := tmp_path / "clone", study(40))
    add = next(line["add"] for line in actions(source, 0) if "add" in line)
    commit(clone, 1, [{"add": add | {"path": quote((source / add["path"]).as_posix())}}])
    with refused("outside its folder"):
        linear("y ~ x", clone)


def test_a_delta_tables_decimal_keys_stay_exact(tmp_path):
    from deltalake import write_deltalake

    keys = pa.array([decimal.Decimal(10**18 + k % 3) for k in range(60)], pa.decimal128(20, 0))
    write_deltalake(tmp_path, rows := pa.table(study()).append_column("k", keys), partition_by="k")
    assert list(linear("y ~ C(k)", tmp_path).params.index) == list(linear("y ~ C(k)", rows).params.index)


def test_a_delta_table_object_with_deletion_vectors_is_refused_for_its_folder(tmp_path):
    from deltalake import DeltaTable, write_deltalake

    write_deltalake(tmp_path, study(), configuration={"delta.enableDeletionVectors": "true"})
    with refused("DeltaTable", "path of its folder"):
        linear("y ~ x", DeltaTable(tmp_path))
    assert linear("y ~ x", tmp_path).nobs == 60


@pytest.mark.parametrize("way", ["pattern", "urls", "keys", "top of an archive"])
def test_a_partitioned_delta_table_is_known_from_within(way, s3, tmp_path):
    from deltalake import write_deltalake

    for n in (60, 40):
        rows = study(n).assign(k=["a b/c%", "d"] * (n // 2))
        write_deltalake(table := tmp_path / "table", rows, partition_by="k", mode="overwrite")
    parts = [name for name in files_in(table) if name.endswith(".parquet")]
    with website(files_in(table)) as site:
        data = {
            "pattern": lambda: f"{site.url}/table/k=*/*.parquet?key=dummy",
            "urls": lambda: [site.url + quote(name) for name in parts],
            "keys": lambda: [top + name for top in [upload(s3, table).removesuffix("/table")] for name in parts],
            "top of an archive": lambda: f"zip://::{shutil.make_archive(tmp_path / 'a', 'zip', table)}",
        }[way]()
        options = s3.options if way == "keys" else None
        assert_same(linear("y ~ x + k", Source(data, storage_options=options)), linear("y ~ x + k", rows))


def test_a_file_that_its_table_has_dropped_or_lost_is_refused(tmp_path):
    table = overwritten_table(tmp_path / "table")
    old, new = (next(line["add"]["path"] for line in actions(table, version) if "add" in line) for version in (0, 1))
    with refused("none of its current rows"):
        linear("y ~ x", table / old)
    (table / new).unlink()
    with refused(new, "not there"):
        linear("y ~ x", table)


def test_links_into_a_delta_table_give_its_current_rows(tmp_path):
    from deltalake import write_deltalake

    for n in (60, 40):
        rows = study(n).assign(k=["a", "b"] * (n // 2))
        write_deltalake(table := tmp_path / "table", rows, partition_by="k", mode="overwrite")
    for folder, targets in (("partitions", table.glob("k=*")), ("files", table.glob("k=*/*.parquet"))):
        (tmp_path / folder).mkdir()
        for j, target in enumerate(sorted(targets)):
            (tmp_path / folder / f"link{j}{target.suffix}").symlink_to(target)
        assert_same(linear("y ~ x + k", tmp_path / folder), linear("y ~ x + k", rows))
    assert linear("y ~ x", tmp_path / "partitions" / "link0").nobs == 20
