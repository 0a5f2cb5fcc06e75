"""A folder, a pattern or a cache gives all its current rows, or an error."""

import gzip
import os
import zipfile
from urllib.parse import quote

import pytest

import bigglmm
from bigglmm import Source
from bigglmm.findings.files import UnreadFiles
from bigglmm.io.files import retries
from tests.helpers import linear, may_warn, noted, refused
from tests.io.rows.sites import Site, as_csv, files_in, pipeline, study, upload, website


@pytest.mark.slow
@pytest.mark.parametrize(
    "failure", [("403 Forbidden", "AccessDenied"), ("503 Slow Down", "SlowDown")], ids=lambda f: f[1]
)
def test_a_pattern_in_a_store_does_not_pass_over_a_folder_that_fails_to_list(failure, s3, tmp_path, monkeypatch):
    monkeypatch.setattr("s3fs.S3FileSystem.retries", 1)
    monkeypatch.setattr(retries, "PAUSES", (0,))
    study(90).assign(year=[2019, 2020, 2021] * 30).to_parquet(tmp_path / "rows", partition_cols=["year"])
    url = upload(s3, tmp_path / "rows")
    s3.failing[f"{url.removeprefix('s3://bucket/')}/year=2020/"] = failure
    with refused("Cannot list", failure[0][:3]):
        linear("y ~ x", bigglmm.Source(f"{url}/*/*.parquet", storage_options=s3.options))


@pytest.mark.parametrize("name", ["at-10:30.csv", "http-log.csv", "R&D 1%.csv", "Zürich.csv"])
def test_every_link_of_an_index_page_is_followed(name):
    class Apache(Site):
        def link(self, name):
            return "./" * (":" in name) + quote(name, ":/=")  # RFC 3986, 4.2

    with website({"/rows/first.csv": as_csv(study()), f"/rows/{name}": as_csv(study(seed=1))}, Apache) as site:
        fit = linear("y ~ x", f"{site.url}/rows/")
    assert fit.nobs == 120


def test_a_packed_csv_in_a_folder_is_not_passed_over_in_silence(tmp_path):
    (tmp_path / "a.csv").write_bytes(as_csv(study()))
    (tmp_path / "b.csv.gzip").write_bytes(gzip.compress(as_csv(study(seed=1))))
    fit = linear("y ~ x", tmp_path)
    assert fit.nobs == 120


def test_hive_keys_on_a_web_server_are_those_on_a_disk(tmp_path):
    study().assign(place=["New York", "Bern"] * 30).to_parquet(tmp_path / "rows", partition_cols=["place"])
    with website(files_in(tmp_path / "rows")) as site:
        fit = linear("y ~ x", bigglmm.Source(f"{site.url}/rows/", where="place != 'New York'"))
    assert fit.nobs == 30


@pytest.mark.parametrize("cache", ["simplecache", "filecache"])
def test_a_cached_copy_of_a_file_that_has_changed_is_not_used(cache):
    with website({"/rows.csv": as_csv(study(100))}) as site:
        linear("y ~ x", url := f"{cache}::{site.url}/rows.csv")
        site.files["/rows.csv"], site.modified = as_csv(corrected := study(100, shift=2)), 2e9
        fit = linear("y ~ x", url)
    assert fit.params["Intercept"] == pytest.approx(linear("y ~ x", corrected).params["Intercept"])


def test_a_pipeline_runs_again_for_a_query_that_only_looks_like_a_signature(tmp_path):
    class Export(Site):
        def do_GET(self):
            self.server.files = {"/rows.csv": as_csv(study(shift=2 * ("VIC" in self.path)))}
            super().do_GET()

        do_HEAD = do_GET

    with website({}, Export) as site:
        first, second = (pipeline(tmp_path, f"{site.url}/rows.csv?st={state}")["a"] for state in ("NSW", "VIC"))
    assert second.params["Intercept"] == pytest.approx(first.params["Intercept"] + 2)


def test_an_archive_in_a_pipeline_is_relative_to_its_file(tmp_path, monkeypatch):
    for folder, n in ((tmp_path / "study", 60), (tmp_path, 25)):
        folder.mkdir(exist_ok=True)
        with zipfile.ZipFile(folder / "rows.zip", "w") as archive:
            archive.writestr("rows.csv", as_csv(study(n)))
    model = '[models.a]\nformula = "y ~ x"\nfamily = "gaussian"\nreport = false'
    (tmp_path / "study" / "p.toml").write_text(f'out = "out"\n[data]\npath = "zip://*.csv::rows.zip"\n{model}')
    monkeypatch.chdir(tmp_path)
    assert bigglmm.run("study/p.toml")["a"].nobs == 60


def test_a_folder_in_azure_keeps_its_account():
    import fsspec
    from fsspec.implementations.memory import MemoryFileSystem

    class Blobs(MemoryFileSystem):
        """Takes apart container@account/path, and needs the account, as adlfs does."""

        protocol, root_marker, store, pseudo_dirs = "blobs", "", {}, [""]

        def __init__(self, account_name=None, **options):
            if account_name is None:
                raise ValueError("Must provide either a connection_string or account_name")
            super().__init__(**options)

        @classmethod
        def _strip_protocol(cls, path):
            head, slash, rest = path.removeprefix("blobs://").partition("/")
            return (head.partition("@")[0] + slash + rest).strip("/")

        @staticmethod
        def _get_kwargs_from_urls(path):
            head = path.removeprefix("blobs://").partition("/")[0]
            return {"account_name": head.partition("@")[2]} if "@" in head else {}

    fsspec.register_implementation("blobs", Blobs, clobber=True)
    Blobs("account").pipe("container/rows/part-0.parquet", study().to_parquet())
    assert linear("y ~ x", "blobs://container@account/rows/part-0.parquet").nobs == 60
    assert linear("y ~ x", "blobs://container@account/rows").nobs == 60


def test_a_pattern_on_a_disk_does_not_pass_over_a_folder_that_fails_to_list(tmp_path, monkeypatch):
    study().assign(year=[2019, 2020] * 30).to_parquet(folder := tmp_path / "rows [old]", partition_cols=["year"])
    assert linear("y ~ x", f"{folder}/*/*.parquet").nobs == 60
    scandir = os.scandir

    def guarded(path):
        if str(path).endswith("2020"):
            raise PermissionError(13, "Permission denied", path)
        return scandir(path)

    monkeypatch.setattr(os, "scandir", guarded)
    with refused("year=2020", "Permission denied"):
        linear("y ~ x", f"{folder}/*/*.parquet")


@pytest.mark.parametrize(
    ("name", "cause"), [("b.csv.lz4", "packed"), ("b.csv.part", "unfinished"), ("a.csv.gz", "same")]
)
def test_a_file_that_would_lose_or_repeat_rows_is_refused(name, cause, tmp_path):
    (tmp_path / "a.csv").write_bytes(as_csv(study()))
    (tmp_path / name).write_bytes(gzip.compress(as_csv(study())))
    with refused(name, cause):
        linear("y ~ x", tmp_path)
    assert linear("y ~ x", f"{tmp_path}/*.csv").nobs == 60


@may_warn(UnreadFiles)
def test_a_csv_beside_parquet_is_refused_if_it_may_hold_further_rows(tmp_path):
    study().to_parquet(tmp_path / "2019.parquet")
    study().to_csv(tmp_path / "2019.csv")
    (tmp_path / "codes.csv").write_text("code,name\n1,one\n")
    assert noted(fit := linear("y ~ x", tmp_path), "not read", "codes.csv") and fit.nobs == 60
    study(seed=1).to_csv(tmp_path / "2020.csv")
    with refused("mixes", "2020.csv"):
        linear("y ~ x", tmp_path)


def test_rows_that_are_named_like_papers_are_read(tmp_path):
    for name in ("notice-2019.csv", "license-2020.csv"):
        (tmp_path / name).write_bytes(as_csv(study()))
    (tmp_path / "NOTICE.txt").write_text("These rows are made up.")
    assert linear("y ~ x", tmp_path).nobs == 120


def test_keys_behind_a_doubled_slash_are_not_passed_over(s3, tmp_path):
    study().to_parquet(tmp_path / "a.parquet")
    url = upload(s3, tmp_path)
    s3.system.pipe(f"{url}//b.parquet", study().to_parquet())
    with refused("doubled slash"):
        linear("y ~ x", Source(url, storage_options=s3.options))
