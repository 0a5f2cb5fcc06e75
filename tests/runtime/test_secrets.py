"""Credentials in odd URLs and across redirects, and work that goes only where it was sent."""

import pandas as pd
import pytest

import bigglmm
from bigglmm.cli import main
from tests.helpers import grouped, linear, refused
from tests.servers import Handler, as_csv, local_cluster, website


@pytest.mark.parametrize("form", ["{}/a.csv?a=x'y&sig=HUSH", "{}/a.csv?a=x y&sig=HUSH", "u:a HUSH@{}/a.csv"])
def test_a_secret_in_an_odd_url_is_never_shown(form, tmp_path):
    with website(files := {"/a.csv": as_csv(grouped())}) as site:
        url = "http://" + form.format(site.url.removeprefix("http://"))
        linear("y ~ x", url).save(tmp_path)
        files.clear()
        with pytest.raises(bigglmm.BigGLMMError) as caught:
            linear("y ~ x", url)
    assert "HUSH" not in (tmp_path / "fit.json").read_text() + str(caught.value) + repr(bigglmm.Graph(url))


def test_headers_do_not_follow_a_redirect_to_another_server(monkeypatch):
    keys, plain = [], Handler.do_GET

    def answer(request):
        keys.append((request.server.url, request.headers.get("X-Key")))
        if request.server.files:
            return plain(request)
        request.send_response(302)
        request.send_header("Location", second.url + request.path)
        return request.end_headers()

    for method in ("do_GET", "do_HEAD"):
        monkeypatch.setattr(Handler, method, answer)
    with website({}) as first, website({"/a.csv": as_csv(grouped())}) as second:
        assert linear(
            "y ~ x", bigglmm.Source(f"{first.url}/a.csv", storage_options={"headers": {"X-Key": "hush"}})
        ).nobs
    assert set(keys) == {(first.url, "hush"), (second.url, None)}


def test_a_closed_client_or_another_clusters_frame_is_refused():
    import dask.dataframe as dd

    with local_cluster() as one:
        with local_cluster() as other:
            frame = other.persist(dd.from_pandas(grouped(), 2))
            with refused("another cluster"):
                linear("y ~ x", frame, client=one)
        with refused("closed"):
            linear("y ~ x", grouped(), client=other)
        with refused("closed"):
            linear("y ~ x", frame)


def test_a_pipeline_that_is_overtaken_stops(tmp_path, monkeypatch):
    from bigglmm.results.prediction import streaming

    def pipeline(formula):
        model = {"formula": formula, "family": "gaussian", "report": False, "predict": {"data": str(rows)}}
        return {"out": str(tmp_path / "out"), "data": {"path": str(rows)}, "models": {"m": model}}

    def overtaken(*arguments):
        monkeypatch.undo()
        bigglmm.run(pipeline("y ~ x"))
        return streaming.open_rows(*arguments)

    grouped().to_csv(rows := tmp_path / "rows.csv")
    monkeypatch.setattr(streaming, "open_rows", overtaken)
    with refused("taken over"):
        bigglmm.run(pipeline("y ~ 1"))
    assert pd.read_parquet(tmp_path / "out/m/predictions")["mean"].nunique() == 200
    assert '"finished"' in (tmp_path / "out/status.json").read_text()


@pytest.mark.parametrize("form", ["u:HU/SH@{}/a.csv", "u:/HUSH@{}/a.csv", "u:HU#SH@{}/a.csv", "{}/a.csv?a=1::2&k=HUSH"])
def test_a_secret_that_should_have_been_escaped_is_not_shown(form):
    with website({}) as site:
        url = "http://" + form.format(site.url.removeprefix("http://"))
        with pytest.raises(bigglmm.BigGLMMError) as caught:
            linear("y ~ x", url)
    shown = str(caught.value) + repr(bigglmm.Source(url))
    assert "HU" not in shown and "SH" not in shown


@pytest.mark.parametrize("more", [["--storage-options", '{"secret": "HUSH"}'], ["http://u:HUSH@127.0.0.1/?k=HUSH"]])
def test_the_command_does_not_echo_a_secret_that_it_cannot_place(more, capsys):
    with pytest.raises(SystemExit):
        main(["run", "pipeline.toml", *more])
    assert "unrecognized" in (said := capsys.readouterr().err) and "HUSH" not in said
