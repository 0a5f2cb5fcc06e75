"""Rows in object stores, on web servers and in archives, and the credentials for them."""

import itertools
import shutil
import time

import numpy as np
import pandas as pd
import pytest
import s3fs

import bigglmm
from bigglmm import Source
from tests.helpers import refused
from tests.runtime.jobs import FORMULA, fit, in_parts, pipeline, study
from tests.servers import Handler, as_csv, moto, website


@pytest.fixture(scope="module")
def s3():
    with moto() as made:
        yield made


def test_a_folder_that_was_made_in_the_s3_console_is_read(s3):
    system, options = s3
    system.call_s3("put_object", Bucket="bucket", Key="made/", Body=b"")  # what "Create folder" does
    system.pipe("bucket/made/rows.parquet", study().to_parquet())
    assert fit(Source("s3://bucket/made", storage_options=options)).nobs == 600


@pytest.mark.slow
def test_a_few_columns_in_s3_cost_less_than_the_whole_file(s3, monkeypatch):
    (system, options), rng, fetched = s3, np.random.default_rng(0), []
    rows = study(n=400_000).assign(**{f"other{j}": rng.normal(size=400_000) for j in range(6)})
    system.pipe("bucket/wide.parquet", stored := rows.to_parquet(row_group_size=50_000))
    call = s3fs.S3FileSystem._call_s3

    async def counted(self, method, *args, **more):
        answer = await call(self, method, *args, **more)
        fetched.append(answer["ContentLength"] * (method == "get_object") if "ContentLength" in answer else 0)
        return answer

    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", counted)
    fit(Source("s3://bucket/wide.parquet", storage_options=options))
    assert sum(fetched) < len(stored)  # the model's columns are a twentieth of it


@pytest.mark.slow
def test_a_server_that_is_busy_for_a_second_is_tried_again():
    requests, since = itertools.count(), []

    def busy(request):
        since.extend([time.monotonic()] * (next(requests) == 3))
        return 503 if since and time.monotonic() < since[0] + 1 else None

    with website({"/rows.csv": as_csv(study())}, refusal=busy) as site:
        assert fit(f"{site.url}/rows.csv").nobs == 600


def test_a_csv_export_of_unknown_length_is_read():
    with website({"/rows.csv": as_csv(study())}, sized=False) as site:
        assert fit(f"{site.url}/rows.csv").nobs == len(pd.read_csv(f"{site.url}/rows.csv"))


def test_a_pipeline_sees_that_a_file_on_the_web_was_corrected(tmp_path):
    corrected = (rows := study()).assign(y=rows.y.to_numpy()[::-1])  # of the same size
    with website({"/rows.csv": as_csv(rows)}) as site:
        bigglmm.run(job := pipeline(tmp_path, {"path": f"{site.url}/rows.csv"}, report=False))
        site.files["/rows.csv"], site.modified = as_csv(corrected), 1.1e9
        assert bigglmm.run(job)["a"].params["x"] == pytest.approx(fit(corrected).params["x"], abs=1e-6)


TOKEN = {"headers": {"Authorization": "Bearer dummy-hush"}}


def members_only(request):
    return None if request.headers.get("Authorization") == "Bearer dummy-hush" else 401


def test_the_token_for_the_rows_is_not_sent_to_the_graphs_server():
    edges = as_csv(pd.DataFrame({"from": range(19), "to": range(1, 20)}))
    with (
        website({"/rows.csv": as_csv(study())}, refusal=members_only) as private,
        website({"/edges.csv": edges}) as public,
    ):
        rows = Source(f"{private.url}/rows.csv", storage_options=TOKEN)
        bigglmm.fit("y ~ leroux(g)", rows, family="poisson", graph=f"{public.url}/edges.csv")
        assert set(public.seen) == {None}


def test_a_map_is_read_with_the_storage_options(tmp_path):
    points = pd.DataFrame({"g": range(20), "x": np.arange(20) % 5, "y": np.arange(20) // 5})
    with website({"/rows.csv": as_csv(study()), "/points.csv": as_csv(points)}, refusal=members_only) as site:
        data = {"path": f"{site.url}/rows.csv", "storage_options": TOKEN}
        bigglmm.run(pipeline(tmp_path, data, map=f"{site.url}/points.csv"))
    assert "<h2>Map</h2>" in (tmp_path / "a" / "report.html").read_text("utf-8")


def test_files_within_an_archive_are_read(tmp_path):
    archive = shutil.make_archive(tmp_path / "rows", "zip", in_parts(tmp_path / "rows"))
    assert fit(f"zip://*.csv::{archive}").nobs == 1800


def test_a_server_that_ignores_ranges_is_read_all_the_same(monkeypatch):
    whole = Handler.do_GET

    def deaf(request):
        del request.headers["Range"]
        whole(request)

    monkeypatch.setattr(Handler, "do_GET", deaf)
    with website({"/rows": study(n=20_000).to_parquet()}) as site:
        assert fit(f"{site.url}/rows?key=a/dummy=hush/x").nobs == 20_000


def test_a_refusal_is_named_without_the_secret_in_its_address():
    with website({"/rows.csv": b""}, refusal=lambda _: 403) as site, refused("403") as caught:
        fit(f"{site.url}/rows.csv?token=dummy-hush")
    assert "dummy-hush" not in str(caught.value) and len(site.seen) <= 2


@pytest.mark.slow
def test_the_token_for_the_rows_goes_to_no_other_server_of_a_pipeline(tmp_path):
    files = {"/rows.csv": as_csv(study()), "/edges.csv": as_csv(pd.DataFrame({"a": range(19), "b": range(1, 20)}))}
    with website(files, refusal=members_only) as private, website(files) as public:
        data, elsewhere = {"path": f"{private.url}/rows.csv", "storage_options": TOKEN}, f"{public.url}/rows.csv"
        job = pipeline(tmp_path, data, report=False, predict={"data": elsewhere}, graph=f"{public.url}/edges.csv")
        job["models"]["a"]["formula"] = "y ~ leroux(g)"
        job["models"]["b"] = {"formula": FORMULA, "family": "poisson", "report": False, "data": {"path": elsewhere}}
        bigglmm.run(job)
        assert set(public.seen) == {None}
