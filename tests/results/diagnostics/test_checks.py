"""The checks that a fit gathers as it goes, against those of a second reading."""

import pickle

import numpy as np
import pandas as pd
import pytest
from msgspec.structs import asdict

import bigglmm
from bigglmm.api.result import solution_of
from bigglmm.design import opening
from bigglmm.findings.estimators import EstimatorBiased
from bigglmm.findings.inference import Overdispersion
from bigglmm.results.diagnostics.checks import checks_of
from tests.helpers import CAR, fit_car, lattice, may_warn, study

ROWS = study(2000).assign(few=lambda rows: rows["y"] // 3, cost=lambda rows: rows["r"] * (rows["y"] > 1))


def checks(fit):
    return checks_of(solution_of(fit))


def flagged(fit):
    return {name for name, test in checks(fit).tests.items() if test["flag"]}


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (CAR, {}),
        ("y ~ g + leroux(area)", {"freq_weights": "n", "family": "negative_binomial", "method": "laplace"}),
        ("s ~ x + icar(area)", {"family": "binomial", "trials": "n"}),
        ("s ~ g + icar(area)", {"family": "beta_binomial", "trials": "n", "method": "laplace"}),
        ("w ~ s(x) + bym2(area) + rw1(t)", {"family": "gaussian", "var_weights": "n"}),
        ("few ~ g + leroux(area)", {"zero_inflation": "~ x", "method": "laplace"}),
        ("few ~ x + leroux(area)", {"hurdle": "~ g", "method": "laplace"}),
        ("cost ~ x + leroux(area)", {"family": "tweedie", "var_weights": "n"}),
        ("y ~ x + leroux(area)", {"family": "quasipoisson"}),
    ],
)
@may_warn(Overdispersion)
def test_they_equal_those_of_diagnose(formula, options):
    fit = fit_car(ROWS, formula, **options)
    stored, again = checks(fit), fit.diagnose()
    for name in ("dispersion", "zeros", "moran"):
        expected = getattr(again, name)
        assert stored.tests.get(name, {}).get("figures") == (expected and pytest.approx(expected, rel=1e-6, abs=1e-6))
    np.testing.assert_allclose(stored.levels[:3].T, again.table[["rows", "observed", "expected"]], rtol=1e-6)
    np.testing.assert_allclose(stored.groups[:3].sum(1), stored.levels[:3].sum(1), rtol=1e-9)


def counts(n, seed, **faults):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": rng.normal(size=n), "area": rng.integers(1, 101, n), "g": rng.choice(list("abc"), n)})
    eta = (
        0.5
        + 0.5 * rows["x"]
        + rng.normal(0, 0.3, 101)[rows["area"]]
        + faults.get("bend", 0) * (rows["x"] ** 2).clip(0, 4)
    )
    y = rng.poisson(np.exp(eta + rng.normal(0, faults.get("spread", 0), n)))
    return rows.assign(y=y * (rng.random(n) >= faults.get("zeros", 0)))


def test_of_many_rows_a_sample_tells_nearly_the_same(tmp_path):
    rows = counts(300_000, 0, zeros=0.03).sort_values("x")
    for j in range(5):
        rows[j * 60_000 : (j + 1) * 60_000].to_parquet(tmp_path / f"{j}.parquet")
    fit = bigglmm.fit("y ~ x + g + leroux(area)", tmp_path, family="poisson", graph=lattice(10))
    stored, again = checks(fit), fit.diagnose()
    zeros = stored.tests["zeros"]["figures"]
    assert 10_000 < stored.n_sampled < 20_000 and zeros["observed"] == (rows["y"] == 0).sum()
    assert zeros["expected"] == pytest.approx(again.zeros["expected"], rel=0.01)
    assert stored.tests["dispersion"]["figures"]["ratio"] == pytest.approx(again.dispersion["ratio"], rel=1e-5)
    assert stored.tests["moran"]["figures"] == pytest.approx(again.moran, rel=1e-5)
    assert "zeros" in flagged(fit)


@pytest.mark.parametrize("n", [300, 3000, 100_000])
def test_a_true_model_is_not_flagged(n):
    for seed in range(4):
        assert not flagged(bigglmm.fit("y ~ x + g + (1 | area)", counts(n, seed), family="poisson"))


@may_warn(EstimatorBiased)
def test_nor_is_one_with_few_rows_for_each_effect():
    rng, g = np.random.default_rng(0), np.arange(40_000) // 4
    mean = np.exp(0.6 * (x := rng.normal(size=len(g))) + rng.normal(0, 0.7, len(g))[g])
    rows = pd.DataFrame({"g": g, "x": x, "count": rng.poisson(0.2 * mean), "amount": rng.gamma(2, mean)})
    assert not flagged(bigglmm.fit("count ~ x + (1 | g)", rows, family="poisson", method="laplace"))
    assert not flagged(bigglmm.fit("amount ~ x + (1 | g)", rows[:8000:2], family="gamma", link="log", method="laplace"))


@may_warn(EstimatorBiased)
def test_the_zeros_of_a_binary_response_are_never_too_many():
    rng, g = np.random.default_rng(0), np.arange(30_000) // 2
    rows = pd.DataFrame({"g": g, "y": rng.logistic(size=len(g)) < rng.normal(-3, 2.5, len(g))[g]})
    fit = bigglmm.fit("y ~ (1 | g)", rows, family="binomial", method="laplace")
    assert not flagged(fit) and not fit.diagnose().flags


@pytest.mark.parametrize(
    ("fault", "name"),
    [
        ({"spread": 0.5}, "dispersion"),
        ({"zeros": 0.2}, "zeros"),
        ({"bend": 0.3}, "calibration"),
        ({"spread": 0.8}, "residuals"),
    ],
)
@may_warn(Overdispersion)
def test_each_fault_is_flagged(fault, name):
    assert name in flagged(bigglmm.fit("y ~ x + (1 | area)", counts(5000, 0, **fault), family="poisson"))


@may_warn(Overdispersion)
def test_they_take_no_second_reading_and_are_stored_without_any_row(tmp_path, monkeypatch):
    ROWS.assign(x=ROWS["x"] + 1e-3 * np.sin(np.arange(len(ROWS)))).to_parquet(path := tmp_path / "rows.parquet")
    fit, secret = fit_car(path), pd.read_parquet(path)["x"][5].tobytes()
    path.unlink()
    monkeypatch.delattr(opening, "open_columns")
    fit.save(tmp_path / "fit")
    assert secret in pickle.dumps(solution_of(fit).evidence)
    assert secret not in pickle.dumps(fit) + (tmp_path / "fit" / "arrays.npz").read_bytes()
    for copy in (bigglmm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_equal(asdict(checks(copy)), asdict(checks(fit)))
