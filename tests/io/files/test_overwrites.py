"""What an output may replace, and what it must leave as it was."""

import os
import stat

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest

import bigglmm
from bigglmm.cli import main
from bigglmm.pipeline.status import read_status
from tests.helpers import linear, refused
from tests.runtime.jobs import fit, pipeline, study
from tests.servers import moto, website


@pytest.fixture(scope="module")
def model():
    return fit(study())


@pytest.mark.parametrize("way", ["dataset", "link", "folder", "other rows"])
def test_predictions_never_replace_rows_of_data(model, way, tmp_path):
    study().to_parquet(path := tmp_path / "rows.parquet")
    (tmp_path / "_link.parquet").symlink_to(path)
    given = {"dataset": pyarrow.dataset.dataset(path), "link": tmp_path / "_link.parquet", "folder": tmp_path}
    with refused("rows.parquet", "another place"):
        model.predict(given.get(way, study(1)), out=path)
    assert pd.read_parquet(path).equals(study())


def test_predictions_and_simulations_replace_their_own(model, tmp_path):
    for write, name in ((model.predict, "mean"), (model.simulate, "y")):
        for rows in (study(1), study(2, n=50)):
            write(rows, keep=["x", "g"], out=tmp_path / f"{name}.parquet")
        assert len(pd.read_parquet(tmp_path / f"{name}.parquet")[name]) == 50


@pytest.mark.slow
def test_predictions_in_a_store_spare_their_input_and_make_no_bucket(model):
    with moto() as (system, options):
        system.pipe("bucket/a.parquet", study().to_parquet())
        for out, said in (("s3a://bucket/a.parquet", "the input itself"), ("s3://bukcet/out", "Cannot write")):
            with pytest.raises(bigglmm.BigGLMMError, match=said):
                model.predict("s3://bucket/a.parquet", out=out, storage_options=options)
        assert system.ls("") == ["bucket"]
    with website({}) as site, refused("Cannot write", "object store"):
        model.predict(study(), out=f"{site.url}/out")


@pytest.mark.parametrize("name", ["map.csv", "index.html", "report.html", "notes"])
def test_a_report_replaces_only_a_report(model, name, tmp_path):
    (path := tmp_path / name).write_text("<!doctype html>my notes on bigglmm")
    with refused(name, "another place"):
        model.report(path)
    assert path.read_text() == "<!doctype html>my notes on bigglmm"


def test_a_save_removes_only_what_another_fit_left(model, tmp_path):
    (page := tmp_path / "report.html").write_text("my notes on bigglmm")
    model.save(tmp_path)
    (curves := tmp_path / "smooths.csv").write_text("mine")
    model.save(tmp_path)
    assert page.read_text() == "my notes on bigglmm" and curves.read_text() == "mine"
    page.unlink()
    model.report(page)
    bigglmm.load(tmp_path).save(tmp_path)
    assert page.exists()
    fit(study(1)).save(tmp_path)
    assert not page.exists()


def test_a_save_spares_a_table_that_the_user_put_in_place_of_ours(model, tmp_path):
    model.save(tmp_path)
    model.params.to_csv(table := tmp_path / "coefficients.csv")
    mine = table.read_text()
    with refused("coefficients.csv", "another place"):
        model.save(tmp_path)
    assert table.read_text() == mine


@pytest.mark.parametrize(
    "name",
    [
        "comparison.csv",
        "_comparison.json",
        "comparison.html",
        "run.json",
        "status.json",
        "a/report.html",
        "a/laplace/arrays.npz",
        "a/predictions/mine.txt",
    ],
)
def test_a_pipeline_spares_the_users_files_in_its_out(name, tmp_path):
    study().to_parquet(tmp_path / "rows.parquet")
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text("my own work")
    rows = str(tmp_path / "rows.parquet")
    with refused(os.path.basename(name)):
        bigglmm.run(pipeline(tmp_path, {"path": rows}, refine="laplace", predict={"data": rows}))
    assert (tmp_path / name).read_text() == "my own work"
    assert not (tmp_path / "a" / "fit.json").exists()  # the refusal came before the work


def test_the_command_spares_the_users_page_in_its_out(tmp_path, capsys):
    study().to_parquet(tmp_path / "rows.parquet")
    (tmp_path / "out").mkdir()
    (page := tmp_path / "out" / "report.html").write_text("my own work")
    command = ["fit", "y ~ x", str(tmp_path / "rows.parquet"), "--family=poisson", f"--out={page.parent}"]
    assert main(command) == 2 and "report.html" in capsys.readouterr().err
    assert main([*command, "--no-report"]) == 0 and page.read_text() == "my own work"


def test_a_simulated_study_spares_a_file_among_its_rows(tmp_path, capsys):
    command = ["simulate", "nsw", str(tmp_path), "--areas=9", "--days=3"]
    assert main(command) == 0 and main(command) == 0
    (mine := tmp_path / "rows" / "more.parquet").write_text("mine")
    assert main(command) == 2 and "more.parquet" in capsys.readouterr().err and mine.exists()


def test_predictions_do_not_replace_the_fits_own_graph(tmp_path):
    (edges := pd.DataFrame({"from": range(5), "to": range(1, 6)})).to_parquet(path := tmp_path / "edges.parquet")
    spatial = linear("y ~ x + leroux(area)", study().assign(area=np.arange(600) % 6), graph=path)
    with refused("edges.parquet"):
        spatial.predict(out=path)
    assert pd.read_parquet(path).equals(edges)


@pytest.mark.parametrize("name", ["rows.parquet", "rows.csv"])
def test_simulated_rows_do_not_replace_real_ones_with_the_same_columns(model, name, tmp_path):
    write = pq.write_table if name.endswith(".parquet") else pyarrow.csv.write_csv
    write(pa.table(study()).replace_schema_metadata(), tmp_path / name)
    before = (tmp_path / name).read_bytes()
    with refused(name):
        model.simulate(study(), keep=["g", "x"], out=tmp_path / name)
    assert (tmp_path / name).read_bytes() == before


@pytest.mark.slow
def test_predictions_do_not_hide_a_folder_of_rows_in_a_store(model):
    with moto() as (system, options):
        system.pipe("bucket/rows.parquet/part.0.parquet", study().to_parquet())  # as Spark and dask name a folder
        system.pipe("bucket/table", b"mine")
        for out, said in (("rows.parquet", "part.0.parquet"), ("table", "another place")):
            with refused(said):
                model.predict(study(10), out=f"s3://bucket/{out}", storage_options=options)
        assert fit(bigglmm.Source("s3://bucket/rows.parquet", storage_options=options)).nobs == 600
        for _ in range(2):
            for name in ("p.parquet", "p.csv"):
                model.predict(study(10), out=f"s3://bucket/{name}", storage_options=options)
            model.report("s3://bucket/page.html", storage_options=options)
        assert len(system.find("bucket")) == 6  # with the digest of p.csv


def test_a_users_parquet_file_among_predictions_stays(model, tmp_path):
    model.predict(out=tmp_path)
    study().to_parquet(mine := tmp_path / "part-two.parquet")
    model.predict(out=tmp_path)
    assert pd.read_parquet(mine).equals(study())


@pytest.mark.parametrize("exists", [True, False], ids=["existing", "dangling"])
@pytest.mark.parametrize("name", ["report.html", "predictions.parquet", "predictions.csv", "parts", "fit"])
def test_an_output_that_is_a_link_is_written_through_it(model, name, exists, tmp_path):
    def write(source, path):
        {"report.html": source.report, "fit": source.save}.get(name, lambda out: source.predict(out=out))(path)

    def contents(path):
        return [file.read_bytes() for file in sorted(path.iterdir())] if path.is_dir() else path.read_bytes()

    (tmp_path / "shared").mkdir()
    target = tmp_path / "shared" / name
    if exists:
        write(fit(study(1)), target)
    (link := tmp_path / name).symlink_to(target)
    write(model, link)
    write(model, plain := tmp_path / f"plain-{name}")
    digests = [f".{name}.bigglmm"] if name.endswith(".csv") else []
    assert link.is_symlink() and sorted(os.listdir(target.parent)) == [*digests, name]
    assert bigglmm.load(target).params.equals(model.params) if name == "fit" else contents(target) == contents(plain)


def test_links_within_a_folder_of_outputs_are_written_through_unless_read_only(model, tmp_path):
    fit(study(1)).save(folder := tmp_path / "fit")
    (link := folder / "coefficients.csv").rename(target := tmp_path / "published.csv")
    link.symlink_to(target)
    model.save(folder)
    assert link.is_symlink() and pd.read_csv(target)["estimate"][1] == pytest.approx(model.params["x"])
    target.chmod(0o444)
    with refused("coefficients.csv", "read-only"):
        fit(study(1)).save(folder)
    assert bigglmm.load(folder).params.equals(model.params)


@pytest.mark.parametrize(("name", "separator"), [("quotes.csv", ","), ("QUOTES.TSV", "\t")])
def test_predictions_named_csv_are_a_csv_file(model, name, separator, tmp_path):
    rows = study(n=50).assign(note=['a,"b"', "=1+1", "-4", "é", None] * 10, day=np.datetime64("2020-01-06"))
    rows.loc[3, "x"] = np.nan
    expected = model.predict(rows, keep=["note", "day", "g"]).replace("=1+1", "'=1+1")
    for _ in range(2):
        model.predict(rows, keep=["note", "day", "g"], out=tmp_path / name)
    found = pd.read_csv(tmp_path / name, sep=separator, parse_dates=["day"])
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-14)
    assert sorted(os.listdir(tmp_path)) == [f".{name}.bigglmm", name] and "nan" not in (tmp_path / name).read_text()


def test_predictions_in_a_format_that_we_do_not_write_are_refused(model, tmp_path):
    with refused(".xlsx", ".csv"):
        model.predict(out=tmp_path / "quotes.xlsx")
    assert not os.listdir(tmp_path)


def test_outputs_that_were_private_stay_so(model, tmp_path):
    def write():
        model.save(tmp_path / "fit")
        model.report(tmp_path / "page.html")
        for name in ("parts", "one.parquet"):
            model.predict(study(), out=tmp_path / name)
        return {path: stat.S_IMODE(path.stat().st_mode) for path in tmp_path.rglob("*")}

    for path, mode in write().items():
        os.chmod(path, mode & 0o700)
    assert set(write().values()) == {0o600, 0o700}


def test_a_pipeline_knows_what_in_its_folder_is_not_its_own(tmp_path):
    for seed in (0, 1):
        study(seed).to_parquet(tmp_path / f"{seed}.parquet")
    rows, out = str(tmp_path / "0.parquet"), tmp_path / "out"
    job = pipeline(out, {"path": rows}, report=False, refine="laplace", predict={"data": rows})
    bigglmm.run(job)
    predictions = pd.read_parquet(out / "a" / "predictions")
    fit(study(1)).predict(rows, out=out / "a" / "predictions")
    (abandoned := out / "_checkpoints" / f"a-{'0' * 16}.npz").touch()
    assert [step["state"] for step in bigglmm.run(job).steps] == ["skipped", "skipped", "run"]
    pd.testing.assert_frame_equal(pd.read_parquet(out / "a" / "predictions"), predictions)
    assert not abandoned.exists() and not read_status(out)["message"]
    with pytest.warns(bigglmm.BigGLMMWarning, match="a/laplace, a/predictions"):
        bigglmm.run(pipeline(out, {"path": str(tmp_path / "1.parquet")}, report=False))
    assert "a/laplace, a/predictions" in read_status(out)["message"]


@pytest.mark.parametrize("out", ["sub", "pred.parquet", "pred.csv", "../link/deep/er"])
def test_an_output_that_would_be_read_as_rows_is_refused(out, tmp_path):
    (rows := tmp_path / "rows").mkdir()
    (tmp_path / "link").symlink_to(rows)
    study().to_parquet(rows / "a.parquet")
    model = linear("y ~ x", rows)
    for data in (None, study(1)):
        with refused("read as rows"):
            model.predict(data, out=rows / out)
    models = {"m": {"formula": "y ~ x", "family": "gaussian", "report": False}}
    with refused("read as rows"):
        bigglmm.run({"out": rows / out, "data": {"path": rows}, "models": models})
    assert os.listdir(rows) == ["a.parquet"]
    model.predict(out=rows / "_hidden", keep=["x", "y"])
    linear("y ~ x", rows / "a*.parquet").predict(out=rows / out)


@pytest.mark.parametrize("name", ["p.csv", "p.parquet"])
def test_predictions_that_the_user_has_changed_are_not_replaced(model, name, tmp_path):
    for seed in (1, 2):
        model.predict(study(seed), out=(path := tmp_path / name))
    if name == "p.csv":
        path.write_text(path.read_text() + "1,1,1,1\n")
    else:
        pq.write_table(pq.read_table(path).replace_schema_metadata()[:5], path)
    mine = path.read_bytes()
    with refused(name, "another place"):
        model.predict(study(1), out=path)
    assert path.read_bytes() == mine
