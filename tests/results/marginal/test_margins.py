"""The errors of average marginal effects, margins through a field, and counted rows."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bigglmm
from bigglmm.findings.estimators import EstimatorBiased
from bigglmm.findings.inference import Overdispersion
from bigglmm.results.marginal import margins
from tests import dense
from tests.helpers import linear, may_warn, refused, study


def test_margins_error_allows_for_the_effects_moving_against_the_intercept():
    """Under Poisson the average slope is beta times the mean count, whose variances add by the delta method.

    Over 120 data sets like this the estimate's root mean squared error about the rows' true slope was 0.082.
    """
    rng, g = np.random.default_rng(0), np.repeat(np.arange(20), 50)
    x = rng.normal(size=1000)
    rows = pd.DataFrame({"x": x, "g": g, "y": rng.poisson(np.exp(1 + 0.5 * x + rng.normal(0, 1, 20)[g]))})
    found = bigglmm.fit("y ~ x + (1 | g)", rows, family="poisson")
    right = rows["y"].mean() * np.hypot(found.bse["x"], found.params["x"] / np.sqrt(rows["y"].sum()))
    assert found.margins("x")["se"].iloc[0] == pytest.approx(right, rel=0.2)


def test_a_margin_has_the_standard_error_of_its_estimate():
    """In this balanced design the margin is the difference of the raw means, whose error is Poisson's."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": np.repeat(np.arange(10), 400), "sex": np.tile(["f", "m"], 2000)})
    rows["y"] = rng.poisson(np.exp(1 + 0.7 * (rows["sex"] == "m") + rng.normal(0, 0.7, 10)[rows["g"]]))
    margin = bigglmm.fit("y ~ sex + (1 | g)", rows, family="poisson").margins("sex").iloc[0]
    assert margin["estimate"] == pytest.approx(rows.groupby("sex")["y"].mean().diff().iloc[1], rel=1e-4)
    assert margin["se"] == pytest.approx(np.sqrt(rows["y"].sum()) / 2000, rel=0.25)


@may_warn(Overdispersion)
def test_the_error_is_the_delta_methods_over_coefficients_and_effects(monkeypatch):
    rows = study(300)
    fit = bigglmm.fit("y ~ x + g + (1 + x || h)", rows, family="poisson", method="pql", control={"tol": 1e-9})
    Z = dense.indicators(rows["h"])
    x = np.append(fit.params, fit.ranef()["estimate"].to_numpy().reshape(-1, 2).T)

    def design(changed):
        fixed = np.column_stack([np.ones(300), changed["x"], changed["g"] == "b", changed["g"] == "c"])
        return np.hstack(
            [
                pd.DataFrame(fixed, columns=["Intercept", "x", "g[T.b]", "g[T.c]"])[fit.params.index],
                Z,
                Z * changed[["x"]].to_numpy(),
            ]
        )

    def gradient(**columns):
        M = design(rows.assign(**columns))
        return np.exp(M @ x) @ M / 300

    M, penalty = design(rows), np.append(np.zeros(4), np.repeat(1 / fit.variance["estimate"], 12))
    covariance = np.linalg.inv(M.T @ (np.exp(M @ x)[:, None] * M) + np.diag(penalty))
    slope = (gradient(x=rows["x"] + 1e-5) - gradient(x=rows["x"] - 1e-5)) / 2e-5
    gradients = np.array([slope, *(gradient(g=level) - gradient(g="a") for level in "bc")])
    monkeypatch.setattr(margins, "_PASS_NUMBERS", 1)  # a pass for each level
    found = pd.concat([fit.margins("x"), fit.margins("g")])
    np.testing.assert_allclose(found["se"] ** 2, (gradients @ covariance * gradients).sum(1), rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"robust": "h"}])
def test_a_linear_models_margin_has_its_coefficients_interval(options):
    fit = linear("w ~ x + level + (1 | h)", study(200), **options)
    np.testing.assert_allclose(fit.margins("x")[["lower", "upper"]], fit.conf_int().loc[["x"]], rtol=1e-6)


@pytest.mark.parametrize(
    "terms",
    ["east + matern(east, north)", "matern(east, north)", "east + matern(east, north, nugget=True, neighbours=15)"],
)
def test_margins_of_a_coordinate_is_the_slope_of_the_predicted_mean(terms):
    """By central differences of predict, as marginaleffects takes it."""
    rng = np.random.default_rng(2)
    rows = pd.DataFrame(rng.uniform(0, 10, (120, 2)), columns=["east", "north"])
    rows["y"] = rng.poisson(np.exp(2 + np.sin(rows["east"])))
    found = bigglmm.fit(f"y ~ {terms}", rows, family="poisson")
    up, down = (found.predict(rows.assign(east=rows["east"] + h))["mean"].mean() for h in (1e-3, -1e-3))
    margin = found.margins("east").iloc[0]
    assert margin["estimate"] == pytest.approx((up - down) / 2e-3, abs=0.05)
    truth = np.mean(np.exp(2 + np.sin(rows["east"])) * np.cos(rows["east"]))
    assert margin["lower"] < truth < margin["upper"] and margin["se"] < 0.6


def test_new_groups_have_the_margin_of_their_predicted_means():
    rows = study(300)
    fit, new = bigglmm.fit("s ~ x + (x | h)", rows, family="binomial", trials="n"), rows[["x"]].assign(h=[0, 99] * 150)
    up, down = (fit.predict(new.assign(x=new["x"] + h))["mean"].mean() for h in (1e-5, -1e-5))
    assert fit.margins("x", new)["estimate"].iloc[0] == pytest.approx((up - down) / 2e-5, rel=1e-6)


def sparse_pairs(family):
    rng, g = np.random.default_rng(0), np.arange(2000) // 2
    rows = pd.DataFrame({"g": g, "x": rng.normal(size=2000), "a": rng.choice(["p", "q"], 2000)})
    eta = -1.5 + 0.5 * rows["x"] + 0.4 * (rows["a"] == "q") + rng.normal(0, 1.2, 1000)[g]
    return rows.assign(y=rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, expit(eta)))


@pytest.mark.parametrize("method", ["quadrature", "ep"])
@may_warn(EstimatorBiased)
def test_the_margin_of_sparse_counts_is_the_coefficient_times_their_mean(method):
    """At the shrunken effects it is a quarter too low."""
    rows = sparse_pairs("poisson")
    fit = bigglmm.fit("y ~ x + a + (1 | g)", rows, family="poisson", method=method)
    margin = fit.margins("x").iloc[0]
    assert margin["estimate"] == pytest.approx(fit.params["x"] * rows["y"].mean(), rel=0.02)
    right = rows["y"].mean() * np.hypot(fit.bse["x"], fit.params["x"] / np.sqrt(rows["y"].sum()))
    assert margin["se"] == pytest.approx(right, rel=0.1)


@may_warn(EstimatorBiased)
def test_a_random_slope_moves_the_mean_given_the_data_by_its_variance_too():
    rng, g = np.random.default_rng(0), np.arange(2000) // 4
    rows = pd.DataFrame({"g": g, "x": rng.uniform(-1, 1, 2000)})
    intercepts, slopes = rng.normal(0, 1, (2, 500))[:, g]
    rows["y"] = rng.poisson(np.exp(-1.5 + intercepts + (1 + slopes) * rows["x"]))
    fit = bigglmm.fit("y ~ x + (1 + x || g)", rows, family="poisson", method="ep")
    up, down = (fit.predict(rows.assign(x=rows["x"] + h), "expected")["mean"].mean() for h in (1e-5, -1e-5))
    assert fit.margins("x")["estimate"].iloc[0] == pytest.approx((up - down) / 2e-5, rel=1e-6)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_sparse_groups_are_checked_against_their_means_given_the_data(family):
    fit = bigglmm.fit("y ~ x + a + (1 | g)", sparse_pairs(family), family=family)
    np.testing.assert_allclose(fit.diagnose(by="a").table["ratio"], 1, rtol=0.01)
    _, observed, expected = fit._solution.evidence.bins[:3].sum(1)
    assert expected == pytest.approx(observed, rel=0.01)


def test_a_coordinate_with_a_step_has_no_slope():
    rng = np.random.default_rng(2)
    rows = pd.DataFrame(rng.uniform(0, 10, (40, 2)), columns=["east", "north"])
    fit = linear("y ~ I(east > 5) + matern(east, north)", rows.assign(y=np.sin(rows["east"]) + rng.normal(0, 0.3, 40)))
    with refused("steps", "predict"):
        fit.margins("east")


@pytest.mark.parametrize("call", ["margins", "means"])
@pytest.mark.parametrize("form", ["trials", "shares"])
def test_patients_give_the_same_averages_whether_listed_or_counted(call, form):
    rng, n = np.random.default_rng(0), 20_000
    rows = pd.DataFrame({"score": np.minimum(rng.geometric(0.45, n), 9), "arm": rng.choice(["a", "b"], n)})
    rows["y"] = (rng.random(n) < expit(-4 + 0.5 * rows["score"] + 0.5 * (rows["arm"] == "b"))).astype(int)
    table = rows.groupby(["score", "arm"])["y"].agg(y="sum", n="size").reset_index()
    listed = bigglmm.fit("y ~ arm + score", rows, family="binomial")
    if form == "trials":
        counted = bigglmm.fit("y ~ arm + score", table, family="binomial", trials="n")
    else:
        counted = bigglmm.fit("y ~ arm + score", table.assign(y=table.y / table.n), family="binomial", var_weights="n")
    np.testing.assert_allclose(counted.params, listed.params, atol=1e-6)
    np.testing.assert_allclose(getattr(counted, call)("arm"), getattr(listed, call)("arm"), 1e-3)
