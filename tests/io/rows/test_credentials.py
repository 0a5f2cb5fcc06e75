"""Storage options go to one server, and into no pickle, message or column."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import bigglmm
from bigglmm import BigGLMMError, Source
from bigglmm.cli import main
from tests.helpers import linear, refused
from tests.io.rows.sites import as_csv, python, study, upload, website

TOKEN = {"headers": {"Authorization": "Bearer dummy-token"}}


def test_a_token_that_comes_with_a_list_of_urls_goes_to_one_server():
    with website({"/a.csv": as_csv(study())}) as mine, website({"/b.csv": as_csv(study(seed=1))}) as other:
        rows = bigglmm.Source([f"{mine.url}/a.csv", f"{other.url}/b.csv"], storage_options=TOKEN)
        with refused("both", "storage_options"):
            linear("y ~ x", rows)
    assert not other.tokens


def test_a_pickled_fit_holds_no_storage_options():
    with website({"/rows.csv": as_csv(study())}) as site:
        fit = linear("y ~ x", bigglmm.Source(f"{site.url}/rows.csv", storage_options=TOKEN))
    assert b"dummy-token" not in pickle.dumps(fit)


@pytest.mark.slow
def test_the_command_does_not_show_the_signature_of_a_map(tmp_path):
    study().to_parquet(tmp_path / "rows.parquet")
    with website({}) as site:
        arguments = "y ~ x", "rows.parquet", "--family=gaussian", "--out=fit", f"--map={site.url}/m.csv?sig=dummy-hush"
        done = python("-m", "bigglmm", "fit", *arguments, "--threads=1", cwd=tmp_path)
    assert done.returncode == 2 and "dummy-hush" not in done.stderr


def test_a_password_in_a_url_does_not_become_a_column():
    """An = in it makes it look like a Hive key."""
    with website({"/rows.csv": as_csv(study())}) as site, pytest.raises(BigGLMMError) as caught:
        linear("y ~ absent", site.url.replace("//", "//me:dummyhush==@") + "/rows.csv")
    assert "dummyhush" not in str(caught.value)


@pytest.mark.slow
def test_options_under_their_protocol_may_serve_a_list(s3, tmp_path):
    (tmp_path / "a.csv").write_bytes(as_csv(study()))
    with website({"/b.csv": as_csv(study(seed=1))}) as site:
        rows = Source([f"{upload(s3, tmp_path)}/a.csv", f"{site.url}/b.csv"], storage_options={"s3": s3.options})
        assert linear("y ~ x", rows).nobs == 120


def test_options_that_come_with_local_rows_go_to_one_server(tmp_path):
    study().assign(a=np.arange(60) % 6, b=np.arange(60) // 10).to_csv(path := tmp_path / "rows.csv")
    files = {"/edges.csv": pd.DataFrame({"from": range(5), "to": range(1, 6)}).to_csv(index=False).encode()}
    with website(files) as mine, website(files) as other:
        graphs = {"a": f"{mine.url}/edges.csv", "b": f"{other.url}/edges.csv"}
        with refused("both"):
            linear("y ~ icar(a) + icar(b)", Source(path, storage_options=TOKEN), graph=graphs)
        model = {"formula": "y ~ icar(a)", "family": "gaussian", "graph": graphs["a"], "map": graphs["b"]}
        data = {"path": str(path), "storage_options": TOKEN}
        with refused("both"):
            bigglmm.run({"out": str(tmp_path / "out"), "data": data, "models": {"m": model}})
        flags = [f"--graph={graphs['a']}", f"--map={graphs['b']}", f"--storage-options={json.dumps(TOKEN)}"]
        assert main(["fit", "y ~ icar(a)", str(path), "--family=gaussian", f"--out={tmp_path / 'fit'}", *flags]) == 2
        assert not mine.tokens and not other.tokens
        fit = linear("y ~ icar(a)", Source(path, storage_options=TOKEN), graph=graphs["a"])
        with refused("three columns"):
            fit.report(tmp_path / "report.html", geometry=graphs["b"])
    assert mine.tokens == {"Bearer dummy-token"} and other.tokens == {None}


@pytest.mark.parametrize("form", ["http://me:dummyhush@{}/rows.csv", "http://{}/rows.csv?key=dummyhush"])
def test_a_pickled_fit_holds_no_secret_of_its_url(form):
    with website({"/rows.csv": as_csv(study())}) as site:
        fit = linear("y ~ x", form.format(site.url.removeprefix("http://")))
        assert b"dummyhush" not in pickle.dumps(fit)
    assert len(pickle.loads(pickle.dumps(fit)).predict(study())) == 60
