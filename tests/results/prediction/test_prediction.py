import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from scipy.spatial.distance import cdist

import bigglmm
from bigglmm.findings.inference import Overdispersion
from bigglmm.findings.prediction import NoKnownIds
from bigglmm.results.prediction import combinations
from bigglmm.system import posterior
from tests import dense
from tests.helpers import fit_car, lattice, may_warn, refused, study

ROWS = study()


@pytest.fixture(scope="module")
@may_warn(Overdispersion)
def fit():
    return fit_car(ROWS, "y ~ x + g + offset(log(pop)) + leroux(area) + (1 | h)")


@pytest.mark.parametrize("most", [0, 1500])
def test_new_places_times_groups_and_pairs_against_dense_algebra(most, monkeypatch):
    monkeypatch.setattr(posterior, "_DENSE", most)
    known = ROWS[(ROWS["area"] % 6 > 0) & ~ROWS["t"].isin([3, 7]) & (ROWS["h"] > 0)][:250]
    fit = bigglmm.fit("w ~ x + exponential(east, north) + ar1(t) + (1 | h)", known, family="gaussian", reml=False)
    (s2, scale, a2, rho, h2, noise), sites = fit.variance["estimate"], ROWS.groupby("area")[["east", "north"]].first()
    D = linalg.block_diag(
        s2 * np.exp(-cdist(sites, sites) / scale),
        a2 * rho ** np.abs(np.subtract.outer(range(8), range(8))),
        h2 * np.eye(12),
    )
    M = np.hstack([dense.design("x", ROWS), *(dense.indicators(ROWS[name]) for name in ("area", "t", "h"))])
    joint = np.linalg.inv(
        M[known.index].T @ M[known.index] / noise + linalg.block_diag(np.zeros((2, 2)), np.linalg.inv(D))
    )
    predicted = fit.predict(ROWS)
    np.testing.assert_allclose(predicted["mean"], M @ joint @ M[known.index].T @ known["w"] / noise, atol=1e-8)
    np.testing.assert_allclose(predicted["se"], np.sqrt(np.einsum("ij,jk,ik->i", M, joint, M)), atol=1e-8)


def test_scales_intervals_and_exceedance_agree_with_each_other(fit):
    link, response = fit.predict(ROWS, kind="link", alpha=0.1), fit.predict(ROWS, alpha=0.1, exceed=3)
    np.testing.assert_allclose(response[["mean", "lower", "upper"]], np.exp(link[["mean", "lower", "upper"]]))
    for limit, chance in (("lower", 0.95), ("mean", 0.5), ("upper", 0.05)):
        assert fit.predict(ROWS[:1], exceed=response[limit][0])["p_exceed"][0] == pytest.approx(chance, abs=1e-6)
    np.testing.assert_allclose(response["p_exceed"], fit.predict(ROWS, kind="link", exceed=np.log(3))["p_exceed"])
    np.testing.assert_allclose(response["se"], response["mean"] * link["se"])
    fixed = fit.predict(ROWS[["x", "g"]], kind="link", random=False, offset=False)
    np.testing.assert_allclose(fixed["mean"], dense.design("x + g", ROWS) @ fit.params)
    effects, risks = fit.ranef("area", alpha=0.05), fit.risks("area")
    np.testing.assert_allclose(np.exp(effects[["estimate", "lower", "upper"]]), risks[["risk", "lower", "upper"]])
    for limit, chance in (("lower", 0.975), ("risk", 0.5)):
        assert fit.risks("area", exceed=risks[limit].iloc[0])["p_exceed"].iloc[0] == pytest.approx(chance)


@may_warn(Overdispersion)
def test_with_known_variances_the_intervals_are_normal_ones():
    fit = bigglmm.fit("y ~ x + offset(log(pop))", ROWS, family="poisson")
    link, response = fit.predict(ROWS, kind="link", alpha=0.1), fit.predict(ROWS, exceed=3)
    np.testing.assert_allclose(link["upper"], stats.norm.ppf(0.95, link["mean"], link["se"]))
    np.testing.assert_allclose(response["p_exceed"], stats.norm.sf(np.log(3), link["mean"], link["se"]))
    np.testing.assert_allclose(fit.predict(ROWS, kind="expected")["mean"], response["mean"])


def test_predict_has_the_interval_that_means_has():
    """Student's t on 4 degrees of freedom. The normal covers P(|t4| < 1.96) = 87.8%."""
    rng, g = np.random.default_rng(3), np.repeat(np.arange(6), 10)
    rows = pd.DataFrame({"g": g, "arm": np.where(g % 2, "t", "c")})
    rows["y"] = g % 2 + rng.normal(0, 1, 6)[g] + rng.normal(0, 1, 60)
    right = stats.t.ppf(0.975, 4) * np.sqrt(rows.groupby(["arm", "g"])["y"].mean().groupby("arm").var().mean() / 3)
    fit = bigglmm.fit("y ~ arm + (1 | g)", rows, family="gaussian", reml=True)
    assert np.ptp(fit.means("arm").loc["t", ["lower", "upper"]]) / 2 == pytest.approx(right, rel=0.01)
    found = fit.predict(pd.DataFrame({"arm": ["t"]}), random=False).iloc[0]
    assert (found["upper"] - found["lower"]) / 2 == pytest.approx(right, rel=0.01)
    beyond = fit.predict(pd.DataFrame({"arm": ["t"]}), random=False, exceed=found["mean"] + right)
    assert beyond["p_exceed"][0] == pytest.approx(0.025, rel=0.02)


def test_a_linear_models_prediction_interval_is_students():
    import statsmodels.formula.api as smf

    rows = ROWS[:12]
    expected = smf.ols("w ~ x", rows).fit().get_prediction(rows).summary_frame()
    found = bigglmm.fit("w ~ x", rows, family="gaussian").predict(rows, interval="prediction")
    np.testing.assert_allclose(found[["lower", "upper"]], expected[["obs_ci_lower", "obs_ci_upper"]], rtol=1e-6)


@may_warn(NoKnownIds, Overdispersion)
def test_new_rows_are_predicted_and_unknown_levels_of_a_factor_refused(fit):
    new, old = ROWS.drop(columns="y").assign(pop=10 * ROWS["pop"]), fit.predict(ROWS)
    np.testing.assert_allclose(fit.predict(new), 10 * old)
    assert (fit.predict(new.assign(pop=0)) == 0).all().all()
    with refused("g", "'d'", "not fitted"):
        fit.predict(new.assign(g="d"))
    with refused("'99'", "graph"):
        fit.predict(new.assign(area=99))
    with refused("'pop'"):
        fit.predict(new.drop(columns="pop"))
    slopes = bigglmm.fit("y ~ x + (1 + x | h)", ROWS, family="poisson")
    a, b, r = slopes.variance["estimate"]
    stranger, without = slopes.predict(new.assign(h=-1), kind="link"), slopes.predict(new, kind="link", random=False)
    np.testing.assert_allclose(stranger["mean"], without["mean"])
    np.testing.assert_allclose(
        stranger["se"] ** 2 - without["se"] ** 2, a + 2 * r * np.sqrt(a * b) * new["x"] + b * new["x"] ** 2
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["folder", "one.parquet"])
def test_streaming_keeps_order_and_columns(fit, name, tmp_path):
    many = ROWS.sample(300_000, replace=True, random_state=0).reset_index(drop=True)
    fit.predict(many, keep=["g", "area"], out=tmp_path / name)
    found = pd.read_parquet(tmp_path / name)
    pd.testing.assert_frame_equal(found.astype({"g": str}), fit.predict(many, keep=["g", "area"]))
    np.testing.assert_allclose(found[-1:].iloc[:, 2:], fit.predict(many[-1:]), rtol=1e-13)
    fit.predict(many[:0], keep=["g"], out=tmp_path / name)
    assert pd.read_parquet(tmp_path / name).shape == (0, 5)
    with refused("already holds"):
        fit.predict(ROWS, out=tmp_path)


def simulated(kind, seed=0):
    rng, rows = np.random.default_rng(seed), study(5000, side=10)
    field = 0.5 * np.sin(rows["east"] / 2) + 0.5 * np.cos(rows["north"] / 2)
    mean = np.exp(
        0.5 + 0.3 * rows["x"] + (field if kind in ("spatial", "car") else rng.normal(0, 0.4, 101)[rows["area"]])
    )
    y = rng.poisson(mean * (rng.gamma(3, 1 / 3, 5000) if kind == "spread" else 1))
    return rows.assign(y=y * (rng.random(5000) > 0.12 * (kind == "zeros")))


@pytest.mark.parametrize(
    ("kind", "flag"), [("spread", "Overdispersion"), ("zeros", "Excess zeros"), ("spatial", "Spatial")]
)
@may_warn(Overdispersion)
def test_diagnostics_flag_what_is_wrong(kind, flag):
    checks = bigglmm.fit("y ~ x + (1 | area)", simulated(kind), family="poisson").diagnose("area", graph=lattice(10))
    assert any(found.startswith(flag) for found in checks.flags) and flag in str(checks)


@pytest.mark.parametrize("seed", range(3))
def test_diagnostics_are_quiet_on_a_correct_model(seed):
    for kind, term, family in (
        ("right", "(1 | area)", "poisson"),
        ("car", "leroux(area)", "poisson"),
        ("spread", "(1 | area)", "negative_binomial"),
    ):
        rows, graph = simulated(kind, seed), lattice(10)
        fit = bigglmm.fit(f"y ~ x + {term}", rows, family=family, graph=graph if kind == "car" else None)
        checks = fit.diagnose(graph=graph)
        assert not checks.flags and stats.kstest(checks.residuals["residual"], "norm").statistic < 0.03
        assert checks.dispersion["ratio"] == pytest.approx(fit.dispersion, rel=1e-4)
    by = fit.diagnose("g").table
    np.testing.assert_allclose(
        by[["observed", "expected"]],
        rows.assign(mean=fit.predict(rows, "expected")["mean"]).groupby("g")[["y", "mean"]].sum(),
    )


def test_morans_i_against_its_definition(fit):
    checks, W = fit.diagnose(), (dense.laplacian(lattice(), np.arange(1, 26)) < 0) * 1
    z = (checks.table["residual"] - checks.table["residual"].mean()).to_numpy()
    assert checks.moran["I"] == pytest.approx(25 / W.sum() * z @ W @ z / (z @ z))


@pytest.mark.parametrize(
    ("response", "options"),
    [("y", {"family": "negative_binomial"}), ("s", {"family": "binomial", "trials": "n"}), ("r", {"family": "gamma"})],
)
def test_simulated_responses_give_the_fit_back(response, options):
    fit, many = (
        bigglmm.fit(f"{response} ~ g", ROWS, **options),
        pd.concat([ROWS.drop(columns=response)] * 100, ignore_index=True),
    )
    again = bigglmm.fit(f"{response} ~ g", many.join(fit.simulate(many, seed=1)), **options)
    assert ((again.params - fit.params).abs() < 4 * again.bse).all()
    np.testing.assert_allclose(
        again.variance["estimate"].astype(float), fit.variance["estimate"].astype(float), rtol=0.05
    )


def test_compare_allows_for_the_boundary():
    fits = [
        bigglmm.fit(f"s ~ {terms}", ROWS[:120], family="binomial", trials="n", method="laplace")
        for terms in ("1", "x", "x + (1 | area)", "g + (1 | area)")
    ]
    table = bigglmm.compare(*fits)
    expected = [
        np.nan,
        stats.chi2.sf(2 * (fits[1].llf - fits[0].llf), 1),
        stats.chi2.sf(2 * (fits[2].llf - fits[1].llf), 1) / 2,
        np.nan,
    ]
    np.testing.assert_allclose(table["pvalue"], expected)
    assert list(table["aic"]) == [2 * df - 2 * fit.llf for df, fit in zip((1, 2, 3, 4), fits, strict=True)]
    with refused("different rows"):
        bigglmm.compare(fits[0], bigglmm.fit("s ~ 1", ROWS, family="binomial", trials="n"))


def test_reml_intervals_are_the_exact_t_of_a_balanced_design():
    rows = ROWS.groupby("h").head(20)
    means = rows.groupby("h")["w"].mean()
    limits = bigglmm.fit("w ~ (1 | h)", rows, family="gaussian", reml=True).conf_int().loc["Intercept"]
    np.testing.assert_allclose(limits, stats.t.interval(0.95, 11, means.mean(), means.sem()), atol=1e-4)


def test_the_variants_give_the_same_limits_together_as_one_by_one(fit, monkeypatch):
    rows = ROWS.assign(h=ROWS["h"] + 3)
    together = fit.predict(rows, exceed=2)
    monkeypatch.setattr(combinations, "_STACKED_NUMBERS", 0)
    pd.testing.assert_frame_equal(fit.predict(rows, exceed=2), together, rtol=1e-9)
    assert (np.log(together["upper"] / together["lower"]) > 2 * 1.96 * together["se"] / together["mean"]).mean() > 0.5
