"""`diagnose` on rows that the fit has not seen, and what it takes as arguments."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bigglmm
from bigglmm.findings.estimators import EstimatorBiased
from bigglmm.findings.inference import Overdispersion
from tests import laws
from tests.estimators.sites.test_several_terms import readmissions
from tests.helpers import lattice, may_warn, refused, study


def group_counts():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": np.repeat(np.arange(500), 6)})
    mean = 2 * np.exp(rng.normal(0, 0.5, 500))[rows["g"]]
    return rows.assign(y=rng.poisson(mean)), rows.assign(y=rng.poisson(mean), mean=mean)


@pytest.fixture(scope="module")
def fit():
    return bigglmm.fit("y ~ 1 + (1 | g)", group_counts()[0], family="poisson")


def named(checks):
    return [flag.partition(":")[0] for flag in checks.flags]


def test_a_true_model_is_not_flagged_on_held_out_rows(fit):
    checks = fit.diagnose(data=group_counts()[1])
    assert not fit.diagnose().flags and not checks.flags
    assert checks.dispersion["ratio"] == pytest.approx(1, abs=0.07)
    assert checks.table["residual"].std() == pytest.approx(1, abs=0.1)
    assert stats.kstest(checks.residuals["residual"], "norm").statistic < 0.03


def test_the_fitted_rows_are_known_as_such_and_others_with_their_sum_are_not(fit, tmp_path):
    fit.save(tmp_path)
    train = group_counts()[0]
    for copy in (fit, bigglmm.load(tmp_path)):
        again = copy.diagnose(data=train[::-1])
        assert again.level is None and again.dispersion == pytest.approx(fit.diagnose().dispersion)
        assert copy.diagnose(data=train.assign(y=np.roll(train["y"], 1))).level is not None


@pytest.mark.parametrize("factor", [0.6, 1.2, 3])
def test_a_change_of_level_is_named_as_that(fit, factor):
    rows = group_counts()[1]
    checks = fit.diagnose(data=rows.assign(y=np.random.default_rng(1).poisson(factor * rows["mean"])))
    assert named(checks) == ["Change of level"] and "Level: observed" in str(checks)
    assert checks.level["observed"] / checks.level["expected"] == pytest.approx(factor, rel=0.05)


def test_faults_in_held_out_rows_are_still_flagged(fit):
    rng, rows = np.random.default_rng(1), group_counts()[1]
    spread = rows.assign(y=rng.poisson(rows["mean"] * rng.gamma(4, 1 / 4, len(rows))))
    assert named(fit.diagnose(data=spread))[0] == "Overdispersion"
    assert named(fit.diagnose(data=spread.assign(y=spread["y"] * 2)))[:2] == ["Change of level", "Overdispersion"]
    zeros = rows.assign(y=rng.poisson(rows["mean"] / 0.85) * (rng.random(len(rows)) < 0.85))
    assert "Excess zeros" in named(fit.diagnose(data=zeros))


@pytest.mark.parametrize(
    ("name", "part"),
    [("poisson", None), ("binomial", None), ("gamma", None), ("gaussian", None), ("beta", None)]
    + [("poisson", "zero_inflation"), ("negative_binomial", "hurdle")],
)
def test_known_groups_and_new_ones_pass_in_every_family(name, part):
    rows, options = laws.drawn(name, part, size=6000, groups=600, sd=0.7)
    is_new = rows["g"] < 200
    held = is_new | (rows.index % 2 == 0)
    fit = bigglmm.fit(laws.fixed_part(name) + " + (1 | g)", rows[~held], **options)
    known, new = fit.diagnose(data=rows[held & ~is_new]), fit.diagnose(data=rows[is_new])
    assert not known.flags and not new.flags
    assert known.residuals["residual"].std() == pytest.approx(1, abs=0.07)


def test_a_few_large_new_groups_pass():
    rng, g = np.random.default_rng(0), np.arange(20_000) // 500
    rows = pd.DataFrame({"g": g, "y": rng.poisson(np.exp(1 + rng.normal(0, 0.7, 40)[g]))})
    fit = bigglmm.fit("y ~ (1 | g)", rows[g < 28], family="poisson", method="pql")
    for first in range(28, 40, 2):
        assert not fit.diagnose(data=rows[g // 2 == first // 2]).flags


@may_warn(EstimatorBiased)
def test_times_ahead_pass_until_their_level_leaps():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"area": np.tile(np.arange(1, 65), 24), "t": np.repeat(np.arange(24), 64)})
    eta = 2 + np.cumsum(rng.normal(0, 0.1, 24))[rows["t"]] + 0.4 * np.sin(rows["area"] // 8)
    rows["y"] = rng.poisson(np.exp(eta))
    fit = bigglmm.fit("y ~ icar(area) + rw1(t)", rows[rows["t"] < 20], family="poisson", graph=lattice(8), method="pql")
    for ahead in (rows["t"] == 20, rows["t"] >= 20):
        checks = fit.diagnose(data=rows[ahead])
        assert not checks.flags and checks.moran is None
    assert named(fit.diagnose(data=rows.assign(y=rng.poisson(2.5 * np.exp(eta)))[ahead])) == ["Change of level"]


@may_warn(EstimatorBiased)
def test_new_sites_pass_until_their_level_leaps():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.random((400, 2)), columns=["east", "north"])
    distances = np.hypot(*(np.subtract.outer(rows[name].values, rows[name].values) for name in rows))
    mean = np.exp(2 + np.linalg.cholesky(0.5 * np.exp(-distances / 0.2)) @ rng.normal(size=400))
    rows["y"] = rng.poisson(mean)
    fit = bigglmm.fit("y ~ exponential(east, north)", rows[:200], family="poisson", method="pql")
    assert not fit.diagnose(data=rows[200:]).flags
    assert named(fit.diagnose(data=rows.assign(y=rng.poisson(1.6 * mean))[200:])) == ["Change of level"]


def test_a_pattern_over_independent_areas_is_still_found():
    rng, rows = np.random.default_rng(0), study(4000, side=10)
    mean = np.exp(1 + rng.normal(0, 0.3, 101)[rows["area"]])
    fit = bigglmm.fit("y ~ (1 | area)", rows.assign(y=rng.poisson(mean)), family="poisson", method="pql")
    for pattern, flags in ((0, []), (0.15, ["Spatial correlation"])):
        held = rows.assign(y=rng.poisson(mean * (1 + pattern * np.sin(rows["east"] * 0.63))))
        assert named(fit.diagnose(data=held, graph=lattice(10))) == flags


@pytest.mark.parametrize("method", ["pql", "laplace", "quadrature"])
@may_warn(EstimatorBiased)
def test_the_zeros_of_sparse_fitted_counts_have_a_z_that_agrees_with_their_flag(method):
    rng, g = np.random.default_rng(0), np.arange(9000) // 3
    rows = pd.DataFrame({"g": g, "y": rng.poisson(np.exp(rng.normal(-0.7, 1, 3000)[g]))})
    checks = bigglmm.fit("y ~ (1 | g)", rows, family="poisson", method=method).diagnose()
    assert not checks.flags and abs(checks.zeros["z"]) < 2
    if method != "pql":  # whose intercept is too high here
        assert checks.zeros["expected"] == pytest.approx(checks.zeros["observed"], rel=0.03)


def test_what_is_no_list_of_names_is_refused(fit):
    with refused("keep must be"):
        fit.predict(keep=[["g"]])
    with refused("no coefficient"):
        fit.cov_params([["Intercept"]])


def test_a_binary_response_has_no_test_of_dispersion_or_zeros():
    rows = readmissions(1, hospitals=40, patients=300, visits=2, patient_sd=1.0)
    checks = bigglmm.fit("y ~ 1 + (1 | hospital/patient)", rows, family="binomial").diagnose()
    assert checks.dispersion is None and checks.zeros is None


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("y", {"trials": "one"}),
        ("cbind(y, 1 - y)", {}),
        ("y", {"freq_weights": "two"}),
        ("y", {"family": "quasibinomial"}),
    ],
)
def test_nor_has_it_however_it_is_given(response, options):
    rows = readmissions(1, hospitals=20, patients=30, visits=2, patient_sd=1.0).assign(one=1, two=2)
    fit = bigglmm.fit(f"{response} ~ (1 | hospital)", rows, **{"family": "binomial", "method": "pql"} | options)
    for checks in (fit.diagnose(), fit.diagnose(data=rows[::2])):
        assert checks.dispersion is None and checks.zeros is None and "Dispersion" not in str(checks)


@pytest.mark.parametrize("call", ["diagnose", "risks", "ranef", "means", "margins"])
@may_warn(Overdispersion)
def test_a_list_of_one_name_is_taken_and_a_longer_one_is_refused(call):
    fit = bigglmm.fit("y ~ g + (1 | h) + (1 | area)", study(), family="poisson", method="pql")
    method, name = getattr(fit, call), "g" if call in ("means", "margins") else "h"
    for given in ([name], (name,), pd.Index([name]), np.array([name])):
        assert str(method(given)) == str(method(name))
    with refused("one name", f"'{name}', 'area'"):
        method([name, "area"])
    for given in ([], [[name]], 3):
        with refused("must be a name"):
            method(given)
