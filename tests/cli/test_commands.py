"""The command line and pipelines."""

import json
import os
import shutil
import tomllib

import numpy as np
import pandas as pd
import pytest

import bigglmm
from bigglmm.cli import main
from bigglmm.design import opening
from bigglmm.findings.inference import Overdispersion
from tests.conftest import ROOT
from tests.helpers import CAR, command, fit_car, flags, lattice, may_warn, refused, study


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study().to_parquet("rows.parquet")
    lattice().to_csv("edges.csv", index=False)
    return tmp_path


def fitting(formula=CAR, data="rows.parquet"):
    return [formula, data, "--family", "poisson", "--graph", "edges.csv", "--out", "out"]


@pytest.mark.slow
@may_warn(Overdispersion)
def test_the_command_predicts_from_the_fit_that_it_saved(here):
    done = command("fit", *fitting(), "--refine", "la2b", "--fixed", '{"leroux(area)": {"lambda": 0.5}}')
    expected = fit_car(study(), control=bigglmm.Control(fixed={"leroux(area)": {"lambda": 0.5}})).refine("la2b")
    assert done.returncode == 0 and "pql 1" in done.stderr and done.stdout.strip() == str(expected.summary()).strip()
    assert set(os.listdir("out")) == {
        "fit.json",
        "arrays.npz",
        "coefficients.csv",
        "variance.csv",
        "random_effects.csv",
        "report.html",
    }
    assert main(["predict", "out", "rows.parquet", "--out", "p", "--keep", "area", "--no-offset", "--exceed", "1"]) == 0
    np.testing.assert_allclose(pd.read_parquet("p"), expected.predict(study(), keep=["area"], offset=False, exceed=1))


@pytest.mark.parametrize("verb", ["fit", "check"])
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (fitting(CAR.replace("pop", "popp")), ["'popp'", "Did you mean 'pop'"]),
        (fitting("y ~ x + (leroux(area)"), ["("]),
        (fitting(data="row.parquet"), ["row.parquet", "does not exist"]),
        (fitting(data="cut.parquet"), ["cut.parquet", "truncated"]),
        (fitting("y ~ leroux(g)"), ["'g'", "not in the graph"]),
        (fitting("I(y - 1) ~ leroux(area)"), ["negative", "rows.parquet"]),
    ],
)
def test_a_mistake_gives_one_message_and_no_output(here, capsys, verb, arguments, words):
    (here / "cut.parquet").write_bytes((here / "rows.parquet").read_bytes()[:5000])
    assert main([verb, *arguments]) == 2
    said = capsys.readouterr()
    assert all(word in said.out + said.err for word in words) and not (here / "out").exists()
    assert said.err.count("error:") == (verb == "fit")


def test_not_converging_exits_3_and_keeps_the_last_state(here, capsys):
    assert main(["fit", *fitting(), "--max-iter", "1", "--no-report"]) == 3
    assert "did not converge" in capsys.readouterr().err and not bigglmm.load("out").converged


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["nsw", "daily", "logit"])
def test_the_workloads_truth_is_recovered(kind, studies, tmp_path):
    assert main(["fit", *flags(studies[kind]), "--out", str(tmp_path)]) == 0
    with open(os.path.join(os.path.dirname(studies[kind]["data"]), "truth.json")) as file:
        fit, truth = bigglmm.load(tmp_path), pd.Series(json.load(file)["coefficients"])
    assert set(truth.index) == set(fit.params.index) and ((fit.params - truth).abs() / fit.bse).max() < 4


def test_the_demo_runs(capsys):
    assert main(["demo", "--areas", "40", "--days", "400"]) == 0
    assert "truth" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nsw", "logit", "geostatistical"])
def test_the_example_pipelines_equal_the_python_calls(name, studies, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for kind in ("nsw", "logit"):
        shutil.copytree(os.path.dirname(studies[kind]["data"]), f"studies/{kind}")
    content = tomllib.loads((ROOT / "pipelines" / f"{name}.toml").read_text())
    assert main(["run", shutil.copy(ROOT / "pipelines" / f"{name}.toml", ".")]) == 0
    for model, options in content["models"].items():
        refine, predict, _ = (options.pop(key, None) for key in ("refine", "predict", "map"))
        fit = bigglmm.fit(data=bigglmm.Source(**content["data"]), **options)
        fit = fit.refine(refine) if refine else fit
        assert bigglmm.load(f"{content['out']}/{model}/{refine or ''}").params.equals(fit.params)
        if predict:
            expected = fit.predict(**predict | {"data": bigglmm.Source(**predict["data"])})
            assert pd.read_parquet(f"{content['out']}/{model}/predictions")["mean"].equals(expected["mean"])
    assert len(pd.read_csv(f"{content['out']}/comparison.csv")) == 2 - (name == "logit")


def test_every_example_pipeline_is_run_by_a_test():
    assert {path.stem for path in (ROOT / "pipelines").glob("*.toml")} == {"nsw", "logit", "geostatistical", "cluster"}


PIPELINE = f"""out = "results"
[data]
path = "rows.parquet"
[models.a]
formula = "y ~ x"
family = "poisson"
[models.b]
formula = "{CAR}"
family = "poisson"
graph = "edges.csv"
refine = "laplace"
predict = {{ data = "new.parquet", keep = ["area"] }}
"""


@pytest.mark.slow
@may_warn(Overdispersion)
def test_only_what_changed_is_run_again(here, monkeypatch):
    def ran(text=PIPELINE, encoding="utf-8"):
        (here / "p.toml").write_text(text, encoding, newline="\r\n")
        return [step["step"] for step in bigglmm.run("p.toml").steps if step["state"] == "run"]

    study(50).to_parquet("new.parquet")
    assert ran() == ["a", "b", "b/laplace", "b/predictions"]
    with monkeypatch.context() as patch:
        patch.delattr(opening, "open_columns")
        assert ran(encoding="utf-16") == []
    study(60).to_parquet("new.parquet")
    assert ran() == ["b/predictions"]
    lattice()[1:].to_csv("edges.csv", index=False)
    assert ran() == ["b", "b/laplace", "b/predictions"]
    assert ran(PIPELINE.replace('"y ~ x"', '"y ~ g"')) == ["a"]
    assert json.loads((here / "results" / "run.json").read_text())["versions"]["bigglmm"] == bigglmm.__version__


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("refine =", "refin =", ["'refin'", "models.b"]),
        ("out =", "output =", ["'output'"]),
        ('"area"]', '"areas"]', ["'areas'"]),
        ("laplace", "saem", ["probit"]),
        ('"y ~ x"', "y ~ x", ["line 5"]),
    ],
)
def test_a_bad_pipeline_is_refused_before_any_work(here, old, new, words):
    study(50).to_parquet("new.parquet")
    (here / "p.toml").write_text(PIPELINE.replace(old, new))
    with refused(*words):
        bigglmm.run("p.toml")
    assert not (here / "results").exists()
