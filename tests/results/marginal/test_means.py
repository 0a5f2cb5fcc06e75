"""Marginal means against predictions on the whole grid, and margins against differences of predictions."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import bigglmm
from bigglmm.findings.columns import AliasedColumns, InfiniteLevels
from bigglmm.findings.inference import Overdispersion
from bigglmm.findings.prediction import SplineExtrapolated
from tests.helpers import linear, may_warn, refused, study

ROWS = study().assign(
    k=lambda rows: rows.h % 2,
    flag=lambda rows: rows.t > 3,
    day=lambda rows: np.datetime64("2020-01-01") + rows.t.to_numpy() * np.timedelta64(5, "D"),
)


@pytest.mark.parametrize(
    "terms",
    [
        "g * C(k) + flag + log(pop) + g:x + offset(log(n))",
        "0 + g:C(k) + bs(x, df=4) + poly(pop, 2):flag + day",
        "C(g, ref='c') + C(k) + I(x > 0) + I(pop * (g == 'a')) + I(n * flag) + scale(x):pop",
    ],
)
@may_warn(Overdispersion)
def test_means_average_the_grid(terms):
    fit = bigglmm.fit(f"y ~ {terms} + (1 | h)", ROWS, family="poisson", freq_weights="n")
    grid = pd.DataFrame(product("abc", [0, 1], [False, True]), columns=["g", "k", "flag"])
    grid = grid.assign(**{name: np.average(ROWS[name], weights=ROWS.n) for name in ("x", "pop", "n")})
    grid["day"] = ROWS.day.repeat(ROWS.n).astype("datetime64[us]").mean()
    grid["eta"] = fit.predict(grid, "link", random=False)["mean"]
    pd.testing.assert_series_equal(
        fit.means("g").estimate, grid.groupby("g").eta.mean(), check_names=False, check_index_type=False
    )
    both, response = fit.means("k", by="g"), fit.means("k", "g", "response")
    assert both.index.names == ["k", "g"] and list(both) == ["estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(both.estimate, grid.groupby(["g", "k"]).eta.mean())
    np.testing.assert_allclose(response.drop(columns="se"), np.exp(both.drop(columns="se")))
    np.testing.assert_allclose(response.se, response.estimate * both.se)
    if "+ flag" in terms:
        every = fit.means("flag", by=["k", "g"])
        np.testing.assert_allclose(every, fit.predict(grid, "link", random=False))


@pytest.mark.parametrize("formula", ["w ~ 0 + g", "w ~ 0 + g + (1 | h)"])
def test_means_have_the_coefficients_intervals(formula):
    fit = linear(formula, ROWS[:40], reml="|" in formula)
    np.testing.assert_allclose(fit.means("g", alpha=0.1)[["lower", "upper"]], fit.conf_int(0.1), rtol=1e-6)


def test_means_of_a_wide_factor():
    rows = study(4000).assign(f=np.arange(4000) % 600)
    fit = linear("w ~ C(f) + x + (1 | h)", rows)
    new = pd.DataFrame({"f": range(600), "x": rows.x.mean()})
    np.testing.assert_allclose(
        fit.means("f")[["estimate", "se"]], fit.predict(new, "link", False)[["mean", "se"]], atol=1e-8
    )


@may_warn(AliasedColumns, InfiniteLevels, Overdispersion)
def test_a_mean_over_an_empty_or_an_infinite_cell():
    rows = ROWS[(ROWS.g != "a") | (ROWS.k == 0)]
    fit = bigglmm.fit("y ~ g * C(k) + x", rows.assign(y=rows.y * ((rows.g != "b") | (rows.k == 0))), family="poisson")
    with pytest.warns(bigglmm.BigGLMMWarning, match="2 of these means"):
        found = fit.means("g")
    assert np.isnan(found.estimate["a"]) and found.estimate["b"] == -np.inf and found.loc["c"].notna().all()


@may_warn(Overdispersion)
def test_a_loaded_fit_has_its_means_and_asks_for_the_rows_for_margins(tmp_path):
    fit = bigglmm.fit("y ~ g + log(pop)", ROWS, family="poisson")
    fit.save(tmp_path)
    pd.testing.assert_frame_equal((loaded := bigglmm.load(tmp_path)).means("g"), fit.means("g"))
    pd.testing.assert_frame_equal(loaded.margins("pop", ROWS), fit.margins("pop"))
    del loaded._solution.accounting["means"]  # as in a fit of an earlier release
    with refused("data="):
        loaded.means("g")
    pd.testing.assert_frame_equal(loaded.means("g", data=ROWS), fit.means("g"))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ g * pop + I(pop^2 / n) + sqrt(pop):x + offset(log(pop)) + (1 + pop | h)", {"family": "poisson"}),
        ("s ~ bs(pop, df=3) + g + poly(x, 2):scale(pop) + (1 | h)", {"family": "binomial", "trials": "n"}),
        ("r ~ cr(log(pop), df=3) + g + I(2^pop - sin(pop) % 2) + exp(-pop):x", {"family": "gamma"}),
    ],
)
@may_warn(AliasedColumns, Overdispersion, SplineExtrapolated)
def test_margins_go_through_every_term(formula, options):
    rows = ROWS.assign(pop=ROWS["pop"] + ROWS.h / 12 + ROWS.t / 100)
    fit = bigglmm.fit(formula, rows, **options)

    def mean(**columns):
        return np.average(fit.predict(rows.assign(**columns))["mean"], weights=rows.get(options.get("trials")))

    slope = (mean(pop=rows["pop"] + 1e-5) - mean(pop=rows["pop"] - 1e-5)) / 2e-5
    assert fit.margins("pop").estimate.to_dict() == pytest.approx({"pop": slope}, rel=1e-6)
    assert fit.margins("g").estimate.to_dict() == pytest.approx({g: mean(g=g) - mean(g="a") for g in "bc"})


@may_warn(Overdispersion)
def test_margins_weigh_copies_and_take_the_fitted_rows():
    rows = ROWS.assign(y=ROWS.y.where(ROWS.t > 0))
    weighted = bigglmm.fit("y ~ x + C(k)", rows, family="poisson", freq_weights="n")
    repeated = bigglmm.fit("y ~ x + C(k)", rows.loc[rows.index.repeat(rows.n)].dropna(), family="poisson")
    for name in "xk":
        pd.testing.assert_frame_equal(weighted.margins(name), repeated.margins(name))
    straight = linear("w ~ x + flag", ROWS, robust="h")
    found = pd.concat([straight.margins("flag"), straight.margins("x")])
    np.testing.assert_allclose([found.estimate, found.se], [straight.params[1:], straight.bse[1:]])


@may_warn(Overdispersion)
def test_means_and_margins_that_make_no_sense_are_refused():
    fit = bigglmm.fit("y ~ g + x + I(x > 0) + sqrt(t) + (1 | h)", ROWS, family="poisson")
    for call, words in [
        (lambda: fit.means("x"), ["margins('x')", "C(x)"]),
        (lambda: fit.means("h"), ["no factor", "'g'"]),
        (lambda: fit.means("g", by="g"), ["twice"]),
        (lambda: fit.means("g", kind="expected"), ["link"]),
        (lambda: fit.margins("h"), ["no column", "'x'"]),
        (lambda: fit.margins("t"), ["no finite slope", "t = 0"]),
    ]:
        with refused(*words):
            call()
    with pytest.warns(bigglmm.BigGLMMWarning, match=r"steps.*I\(x > 0\)"):
        fit.margins("x")


@may_warn(AliasedColumns)
def test_an_aliased_column_has_no_slope_of_its_own():
    fit = linear("w ~ x + twice + t + I(2 * t) + pop", ROWS.assign(twice=2 * ROWS.x))
    for name in ("x", "twice"):
        with pytest.warns(bigglmm.BigGLMMWarning, match="aliased"):
            assert fit.margins(name).isna().all(axis=None)
    assert fit.margins("t").estimate["t"] == pytest.approx(fit.params["t"])
    assert fit.margins("pop").estimate["pop"] == pytest.approx(fit.params["pop"])


def plots():
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([["p1", "p2", "p3"], ["y1", "y2", "y3"], range(5)], names=["area", "year", "r"])
    rows = rows.to_frame(index=False)
    rows["zone"] = np.where(rows.area == "p1", "control", "impact")
    return rows.assign(y=(rng.normal(size=45) + (rows.zone == "impact")).round(2))


@may_warn(AliasedColumns)
def test_means_average_a_nested_factor_within_its_nest():
    means = linear("y ~ (zone / area) * year", plots()).means("zone", by="year")
    # emmeans(fit, ~ zone | year), and the cells' means by hand
    assert list(means.estimate) == pytest.approx([0.040, 0.923, 0.128, 1.367, -0.876, 1.083], abs=1e-6)
    assert list(means.se) == pytest.approx([0.364331, 0.257621] * 3, abs=1e-5)


@pytest.mark.parametrize(
    "terms", ["zone / area + year", "zone + area + year", "year + area + zone", "zone * area + year"]
)
@may_warn(AliasedColumns)
def test_a_nesting_is_found_however_the_formula_has_it(terms):
    rows = plots()
    fit, areas = linear(f"y ~ {terms}", rows), rows.groupby(["zone", "area"])["y"].mean()
    np.testing.assert_allclose(fit.means("zone").estimate, areas.groupby("zone").mean())
    np.testing.assert_allclose(fit.means("area").estimate, areas)
    assert list(fit.means("area", by="zone").index) == list(areas.swaplevel().index)
    by_year = rows.groupby("year")["y"].mean() - rows["y"].mean() + areas.groupby("zone").mean().mean()
    np.testing.assert_allclose(fit.means("year").estimate, by_year)


@may_warn(AliasedColumns)
def test_nests_within_nests_may_use_the_same_labels_again():
    cells = [("a", 1, 1), ("a", 1, 2), ("a", 2, 1), ("b", 1, 1), ("b", 1, 2), ("b", 1, 3)]
    rows = pd.DataFrame(cells * 3, columns=["state", "county", "town"]).astype(str)
    rows["y"] = np.random.default_rng(0).normal(size=len(rows))
    right = (
        rows.groupby(["state", "county", "town"]).y.mean().groupby(["state", "county"]).mean().groupby("state").mean()
    )
    np.testing.assert_allclose(linear("y ~ state / county / town", rows).means("state").estimate, right)


@may_warn(Overdispersion)
def test_a_table_without_rows_keeps_its_types():
    table = bigglmm.fit("y ~ x", ROWS, family="poisson").variance
    assert table.empty and list(table.term + " " + table.parameter) == []
