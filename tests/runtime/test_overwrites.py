"""What an output may replace, and what it must leave as it was."""

import os
import stat

import pandas as pd
import pyarrow.dataset
import pytest

import bigglmm
from bigglmm.pipeline.status import read_status
from tests.helpers import refused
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


def test_predictions_in_a_store_spare_their_input_and_make_no_bucket(model):
    with moto() as (system, options):
        system.pipe("bucket/a.parquet", study().to_parquet())
        for out, said in (("s3a://bucket/a.parquet", "the input itself"), ("s3://bukcet/out", "Cannot write")):
            with pytest.raises(bigglmm.BigGLMMError, match=said):
                model.predict("s3://bucket/a.parquet", out=out, storage_options=options)
        assert system.ls("") == ["bucket"]
    with website({}) as site, refused("Cannot write", "object store"):
        model.predict(study(), out=f"{site.url}/out")


def test_a_report_does_not_replace_data(model, tmp_path):
    (path := tmp_path / "map.csv").write_text("mine")
    with refused("map.csv", ".html"):
        model.report(path)
    assert path.read_text() == "mine"


def test_a_save_removes_only_the_report_of_another_fit(model, tmp_path):
    (page := tmp_path / "report.html").write_text("mine")
    for _ in range(2):
        model.save(tmp_path)
        assert page.read_text() == "mine"
    model.report(page)
    bigglmm.load(tmp_path).save(tmp_path)
    assert page.exists()
    fit(study(1)).save(tmp_path)
    assert not page.exists()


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
    own = pd.read_parquet(out / "a" / "predictions")
    fit(study(1)).predict(rows, out=out / "a" / "predictions")
    (abandoned := out / "_checkpoints" / f"a-{'0' * 16}.npz").touch()
    assert [step["state"] for step in bigglmm.run(job).steps] == ["skipped", "skipped", "run"]
    pd.testing.assert_frame_equal(pd.read_parquet(out / "a" / "predictions"), own)
    assert not abandoned.exists() and not read_status(out)["message"]
    with pytest.warns(bigglmm.BigGLMMWarning, match="a/laplace, a/predictions"):
        bigglmm.run(pipeline(out, {"path": str(tmp_path / "1.parquet")}, report=False))
    assert "a/laplace, a/predictions" in read_status(out)["message"]
