"""The published tables, the reduction of many rows, and what is built on a Laplace fit."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bigglmm
from bigglmm import BigGLMMWarning, Control
from bigglmm.estimators.sites import reduction
from bigglmm.findings.estimators import SummarisedBySite
from bigglmm.findings.inference import Overdispersion
from tests import dense
from tests.helpers import fit_car, lattice, may_warn, noted, refused, study

ROWS = study()


@pytest.fixture(scope="module")
def roots(shared):
    rows = shared / "rhizoctonia" / "rows.csv"
    return bigglmm.fit(
        "infected ~ spherical(x, y, nugget=True)", rows, family="binomial", trials="total", method="laplace"
    )


@pytest.mark.parametrize(
    ("method", "printed"),
    [
        ("transform", [-1.7601, 0.1254, 151.2, 0.6360]),
        ("la1", [-1.7248, 0.0818, 149.1, 0.4901]),
        ("la2a", [-1.7188, 0.1021, 148.6, 0.4723]),
        ("la2b", [-1.7185, 0.1065, 148.8, 0.4681]),
    ],
)
def test_table_5_to_the_printed_digit(roots, method, printed):
    fit = roots.refine(method)
    assert [
        round(value, digits)
        for value, digits in zip([*fit.params, *fit.variance["estimate"]], (4, 4, 1, 4), strict=True)
    ] == printed


@pytest.mark.parametrize("method", ["mcemg", "sml"])
def test_the_exact_maximum_of_rhizoctonia(roots, method):
    fit = roots.refine(method)
    assert (
        fit.converged
        and (
            np.abs(np.append(fit.params, fit.variance["estimate"]) - [-1.7185, 0.107, 148.8, 0.468])
            < [0.002, 0.005, 2, 0.005]
        ).all()
    )
    assert fit.llf == pytest.approx(-399.96, abs=0.02) and fit.bse.iloc[0] == pytest.approx(0.097, abs=0.002)


def test_a_flat_profile_is_open(roots):
    assert roots.profile("range").open == (True, True)


def test_the_transformation_estimate_is_gaussian_maximum_likelihood():
    rows = ROWS.groupby(["east", "north"], as_index=False)[["s", "n"]].sum()
    fit = bigglmm.fit(
        "s ~ exponential(east, north, nugget=True)", rows, family="binomial", trials="n", method="transform"
    )
    z, H = np.log(rows["s"] / (rows["n"] - rows["s"])), fit._solution.model.structures[0].distances

    def cost(t):
        return -stats.multivariate_normal.logpdf(z - t[0], cov=t[1] * np.exp(-H / t[2]) + t[3] * np.eye(25))

    found = np.append(fit.params, fit.variance["estimate"])
    assert (
        cost(found)
        < optimize.minimize(cost, [0, 0.2, 1, 0.1], bounds=[(-1, 1), (0.01, 2), (0.1, 9), (0, 1)]).fun + 1e-5
    )


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("s ~ x + g + level + matern(east, north)", {"family": "binomial", "trials": "n"}),
        ("s ~ x + level + leroux(area)", {"family": "binomial", "trials": "n", "link": "probit", "graph": lattice()}),
        ("y ~ x + g + level + offset(log(pop)) + bym2(area)", {"family": "poisson", "graph": lattice()}),
    ],
)
@may_warn(Overdispersion, SummarisedBySite)
def test_summaries_by_site_lose_next_to_nothing(formula, options, monkeypatch):
    rows = study(6000)
    full, start = bigglmm.fit(formula, rows, method="laplace", **options), bigglmm.fit(formula, rows, **options)
    monkeypatch.setattr(reduction, "MAX_CELLS", 10)
    for method in ("la2b", "mcemg"):
        fit = start.refine(method)
        assert fit.converged and noted(fit, "summarised") and fit.history["passes"].sum() <= 3
        assert ((fit.params - full.params) / full.bse).abs().max() < 0.02
        np.testing.assert_allclose(fit.bse, full.bse, rtol=0.01)
        np.testing.assert_allclose(fit.variance["estimate"], full.variance["estimate"], rtol=0.02)
        assert fit.llf == pytest.approx(full.llf, abs=0.02)


@pytest.mark.parametrize("formula", ["y ~ x + icar(area)", "y ~ x + ar1(t, by=g)", "r ~ x + (1 | h)", "y ~ x + rw2(t)"])
def test_other_terms_and_families_can_be_refined(formula, tmp_path):
    options = {"family": "gamma", "link": "log"} if formula[0] == "r" else {"family": "negative_binomial"}
    start = bigglmm.fit(formula, ROWS, graph=lattice() if "icar" in formula else None, method="laplace", **options)
    second, exact = start.refine("la2b"), start.refine("sml")
    assert exact.llf == pytest.approx(second.llf, abs=0.02)
    np.testing.assert_allclose(
        [*exact.bse, *exact.variance["estimate"]], [*second.bse, *second.variance["estimate"]], rtol=0.02
    )
    exact.save(tmp_path)
    pd.testing.assert_frame_equal(
        bigglmm.load(tmp_path).predict(ROWS, kind="expected"), exact.predict(ROWS, kind="expected")
    )
    np.testing.assert_allclose(exact.predict(ROWS), second.predict(ROWS), rtol=0.1)


@may_warn(SummarisedBySite)
def test_summaries_hold_a_size_at_laplaces_estimate_whatever_the_first_fit(monkeypatch):
    options = {"family": "negative_binomial", "graph": lattice()}
    first, laplace = (
        bigglmm.fit("y ~ x + icar(area)", ROWS, method=method, **options) for method in ("pql", "laplace")
    )
    monkeypatch.setattr(reduction, "MAX_CELLS", 10)
    monkeypatch.setattr(reduction, "_MAX_NUMBERS", 10)
    fit = first.refine("la2b")
    assert noted(fit, "size at Laplace's estimate")
    np.testing.assert_allclose(*(one.variance.loc[1, ["estimate", "se"]].astype(float) for one in (fit, laplace)), 1e-3)


@pytest.mark.parametrize("parameter", ["Intercept", "x", "sigma2"])
@may_warn(Overdispersion)
def test_profile_limits_against_a_dense_profile(parameter):
    rows = ROWS[:200].assign(x=ROWS["x"] + 3)
    fit = bigglmm.fit("y ~ x + (1 | h)", rows, family="poisson", method="laplace")
    profile, j = fit.profile(parameter), ["Intercept", "x", "sigma2"].index(parameter)
    density, X, Z = (
        dense.poisson(rows["y"].to_numpy(), 0),
        dense.design("x", rows).to_numpy(),
        dense.indicators(rows["h"]),
    )
    for limit in (profile.lower, profile.upper):

        def llf(free, limit=limit):
            z = np.insert(free, j, limit)
            return dense.laplace(density, X, Z, abs(z[2]) * np.eye(12), z[:2])

        best = dense.maximum(llf, np.delete([*fit.params, *fit.variance["estimate"]], j))[0]
        assert fit.llf - llf(best) == pytest.approx(1.9207, abs=0.005)
    assert profile.plot().get_xlabel().startswith(parameter)


def test_profiles_of_slopes_and_of_a_size():
    fit = bigglmm.fit("y ~ x + (1 + x | h)", ROWS.assign(x=ROWS["x"] + 1), family="negative_binomial", method="laplace")
    for row in fit.variance.itertuples():
        profile = fit.profile(row.parameter)
        assert profile.lower < row.estimate < profile.upper and profile.estimate == pytest.approx(
            row.estimate, rel=1e-3
        )


@pytest.mark.parametrize("parameter", ["x", "sigma2"])
@pytest.mark.parametrize(
    ("first", "reml", "by"), [("pql", False, "laplace"), ("pql", True, "laplace"), ("sml", False, "quadrature")]
)
@may_warn(Overdispersion)
def test_a_profile_gets_its_likelihood_by_itself(first, reml, by, parameter):
    formula, rows = "y ~ x + (1 | h)", ROWS[:200]
    found = bigglmm.fit(formula, rows, family="poisson", method=first, reml=reml).profile(parameter)
    direct = bigglmm.fit(formula, rows, family="poisson", method=by, reml=reml and parameter != "x").profile(parameter)
    assert (found.lower, found.estimate, found.upper) == pytest.approx((direct.lower, direct.estimate, direct.upper))


def test_a_quasi_family_has_no_profile():
    with refused("needs a likelihood", "conf_int"):
        bigglmm.fit("y ~ x", ROWS, family="quasipoisson").profile("x")


@pytest.mark.slow
@may_warn(Overdispersion)
def test_the_bootstrap_finds_the_known_bias_of_a_variance():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"g": np.repeat(np.arange(5), 20), "w": np.repeat([-2.0, -1, 0, 1, 2], 20) + rng.normal(0, 0.1, 100)}
    )
    fit = bigglmm.fit("w ~ (1 | g)", rows, family="gaussian", reml=False)
    row = fit.bootstrap(200, seed=1).loc["sigma2 of (1 | g)"]
    assert row["bias"] == pytest.approx(-row["estimate"] / 5, abs=3 * row["se"] / 200**0.5)  # ML divides by 5, not 4
    assert row["lower"] < row["estimate"] < row["corrected"] < row["upper"]
    counts = fit_car(ROWS, method="la2b")
    pd.testing.assert_frame_equal(counts.bootstrap(4, seed=3), counts.bootstrap(4, seed=3))


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_cross_validation_is_near_a_refit_without_the_site(family):
    formula, options = (
        "s ~ exponential(east, north)",
        {"family": family, "trials": "n" if family == "binomial" else None, "method": "laplace"},
    )
    rows = study(side=9, n=1500).groupby(["east", "north"], as_index=False)[["s", "n"]].sum()
    fit = bigglmm.fit(formula, rows, **options)
    control = Control(
        fixed={"exponential(east, north)": dict(zip(fit.variance["parameter"], fit.variance["estimate"], strict=True))}
    )
    found, without = (
        fit.cross_validate().iloc[40],
        bigglmm.fit(formula, rows.drop(40), control=control, **options).predict(rows[40:41], kind="link"),
    )
    assert (found["effect"] + fit.params.iloc[0], found["se"]) == pytest.approx(tuple(without.iloc[0, :2]), abs=0.01)
    s, n = rows.loc[40, ["s", "n"]]
    if family == "binomial":
        p = found["expected"] / n
        expected = [
            2 * s * (1 - p) ** 2 + 2 * (n - s) * p**2,
            -(s * p + (n - s) * (1 - p)) / np.hypot(p, 1 - p),
            -s * np.log(p) - (n - s) * np.log(1 - p),
        ]
    else:
        eta = stats.norm.ppf((np.arange(4000) + 0.5) / 4000, found["effect"] + fit.params.iloc[0], found["se"])
        p = stats.poisson.pmf(np.arange(400)[:, None], np.exp(eta)).mean(1)
        expected = [1 - 2 * p[int(s)] + p @ p, -p[int(s)] / np.sqrt(p @ p), -np.log(p[int(s)])]
    np.testing.assert_allclose(found[["brier", "spherical", "logarithmic"]], expected, rtol=1e-3)


@may_warn(Overdispersion)
def test_points_that_coincide_are_one_site():
    rows = ROWS.assign(east=ROWS["east"] + 1e-12 * (ROWS.index % 3 == 0))
    fit, plain = (bigglmm.fit("y ~ matern(east, north, nu=2.5)", data, family="poisson") for data in (rows, ROWS))
    assert len(fit.ranef()) == 25
    np.testing.assert_allclose(fit.predict(rows), plain.predict(ROWS), rtol=1e-6)
    np.testing.assert_allclose(fit.predict(rows.assign(east=rows["east"] + 1e-7)), plain.predict(ROWS), rtol=1e-4)


@may_warn(Overdispersion)
def test_longitudes_wrap_and_far_points_warn():
    formula, degrees = (
        "y ~ exponential(east, north, lonlat=True)",
        ROWS.assign(east=ROWS["east"] / 10, north=ROWS["north"] / 10),
    )
    fit = bigglmm.fit(formula, degrees.assign(east=(degrees["east"] + 359.8) % 360 - 180), family="poisson")
    flat = bigglmm.fit("y ~ exponential(east, north)", ROWS, family="poisson")
    np.testing.assert_allclose(fit.variance["estimate"], flat.variance["estimate"] * [1, 11.1195], rtol=1e-3)
    with pytest.warns(BigGLMMWarning, match="far outside"):
        flat.predict(ROWS.assign(east=1000 * ROWS["east"]))
    with refused("degrees"):
        fit.predict(ROWS.assign(north=1000 * ROWS["north"]))
