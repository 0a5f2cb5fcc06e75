"""A fit's tables and its predictions as files, from the command line and from a pipeline."""

import numpy as np
import pandas as pd
import pytest

import bigglmm
from bigglmm.cli import main
from tests.helpers import refused
from tests.results.pricing.tariffs import policies

FORMULA = "claims ~ fuel + poly(age, 2) + offset(log(years)) + (1 | zone)"


@pytest.fixture
def fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    policies(600).to_parquet("rows.parquet")
    policies(300, seed=1).to_parquet("next.parquet")
    return bigglmm.fit(FORMULA, "rows.parquet", family="poisson")


def expected_tables(fit):
    score = fit.score("next.parquet", "use")
    return {
        "curve_age": fit.curve("age", [20, 60], 40),
        "means_fuel": fit.means("fuel", at={"age": 50}, pairwise=True),
        "relativities": fit.relativities(reference={"age": 40}),
        "score": score.table,
        "lift": score.lift,
        "icc": fit.icc,
    }


def assert_holds(path, table):
    written = pd.read_csv(path)
    assert list(written.columns) == [*filter(None, table.index.names), *table.columns]
    np.testing.assert_allclose(written[table.columns].astype(float), table.astype(float), rtol=1e-8)


def test_commands(fit, capsys):
    fit.save("fit")
    for words in [
        ["curve", "fit", "age", "--at=20,60", "--reference=40", "--out=curve_age.csv"],
        ["means", "fit", "fuel", '--at={"age": 50}', "--pairwise", "--out=means_fuel.csv"],
        ["relativities", "fit", "rows.parquet", '--reference={"age": 40}', "--out=relativities.csv"],
        ["score", "fit", "next.parquet", "--by=use", "--out=score.csv", "--lift=lift.csv"],
        ["icc", "fit", "--out=icc.csv"],
        ["predict", "fit", "next.parquet", "--out=predictions.csv"],
        ["score", "fit", "next.parquet"],
        ["relativities", "fit", "rows.parquet", "--out=relativities.parquet"],
    ]:
        assert main(words) == 0
    for name, table in (expected_tables(fit) | {"predictions": fit.predict("next.parquet")}).items():
        assert_holds(f"{name}.csv", table)
    assert "gini" in capsys.readouterr().out
    for out in ("rows.parquet", "icc.xlsx"):
        assert main(["icc", "fit", "--out", out]) == 2
    assert len(pd.read_parquet("rows.parquet")) == 600


def test_pipeline_keys(fit, tmp_path):
    model = {
        "formula": FORMULA,
        "family": "poisson",
        "report": False,
        "curve": [{"name": "age", "at": [20, 60], "reference": 40}, "age"],
        "means": {"factor": "fuel", "at": {"age": 50}, "pairwise": True},
        "relativities": {"reference": {"age": 40}},
        "score": {"data": "next.parquet", "by": "use"},
        "icc": True,
        "predict": {"data": "next.parquet", "out": "out/premiums.csv"},
    }

    def run(**changes):
        results = bigglmm.run({"out": "out", "data": {"path": "rows.parquet"}, "models": {"m": model | changes}})
        return [step["step"] for step in results.steps if step["state"] == "run"]

    tables = tmp_path / "out" / "m" / "tables"
    assert run() == ["m", "m/predictions", "m/tables"]
    for name, table in expected_tables(fit).items():
        assert_holds(tables / f"{name}.csv", table)
    assert_holds(tables / "curve_age-2.csv", fit.curve("age"))
    assert_holds("out/premiums.csv", fit.predict("next.parquet"))
    assert run() == []

    (tmp_path / "out" / "premiums.csv").unlink()
    (tables / "notes.csv").write_text("mine")
    assert run(icc=False) == ["m/predictions", "m/tables"]
    assert not (tables / "icc.csv").exists() and (tables / "notes.csv").exists()

    (tables / "score.csv").write_text("edited")
    with refused("would be lost"):
        run()
    with refused("unknown key 'bye'"):
        run(score={"bye": "use"})
    with refused("must end in .csv"):
        run(predict={"data": "next.parquet", "out": "premiums"})
