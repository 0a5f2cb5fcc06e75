"""Awkward rows and columns."""

import numpy as np
import pandas as pd
import pytest

import bigglmm
from bigglmm import BigGLMMWarning, Control
from bigglmm.findings.columns import AliasedColumns
from bigglmm.findings.estimators import EstimatorBiased
from bigglmm.findings.inference import Overdispersion
from tests.helpers import CAR, assert_same, fit_car, lattice, may_warn, noted, refused, study

ROWS = study()


def changed(column, value, at=7):
    rows = ROWS.astype({column: object if column == "g" else float})
    rows.loc[at, column] = value
    return rows


@pytest.mark.parametrize(
    "term", ["scale(x)", "poly(x, 2)", "bs(x, df=5)", "cr(x, df=3, constraints='center')", "poly(scale(x), 2):g"]
)
@may_warn(Overdispersion)
def test_state_is_learned_over_all_rows_and_frozen(term, tmp_path):
    (tmp_path / "rows").mkdir()
    for j, at in enumerate(np.array_split(np.argsort(ROWS["x"].to_numpy()), 4)):
        ROWS.iloc[at].to_parquet(tmp_path / "rows" / f"{j}.parquet")
    whole, parts = (bigglmm.fit(f"y ~ {term}", data, family="poisson") for data in (ROWS, tmp_path / "rows"))
    assert_same(whole, parts)
    parts.save(tmp_path / "fit")
    np.testing.assert_allclose(bigglmm.load(tmp_path / "fit").predict(ROWS[5:6]), whole.predict(ROWS)[5:6], rtol=1e-7)


@pytest.mark.parametrize("column", ["y", "x", "g", "area", "pop", "n"])
@may_warn(Overdispersion)
def test_rows_with_missing_values_are_dropped_and_counted(column):
    rows = changed(column, np.nan)
    assert_same(fit := fit_car(rows, var_weights="n"), fit_car(ROWS.drop(7), var_weights="n"))
    assert noted(fit, f"{column}: 1")
    assert list(fit.predict(rows)["mean"].isna()) == [j == 7 and column not in "yn" for j in range(600)]
    with refused(repr(column), "missing"):
        fit_car(rows, var_weights="n", missing="raise")
    if column != "g":
        with refused(column, "infinite"):
            fit_car(changed(column, np.inf), var_weights="n")


@may_warn(AliasedColumns, Overdispersion)
def test_aliased_columns_are_dropped_and_named():
    rows = ROWS.assign(x2=3e-9 * ROWS["x"], g=pd.Categorical(ROWS["g"], list("abcd")), k=ROWS["t"] % 2)
    with pytest.warns(BigGLMMWarning, match="'x2'"):
        assert_same(fit_car(rows, CAR + " + x2"), fit_car(ROWS))
    gap = rows[(rows["g"] != "b") | (rows["k"] == 0)]
    fit = bigglmm.fit("y ~ g * C(k)", gap, family="poisson")
    assert noted(fit, "aliased", "g[T.b]:C(k)[T.1]") and len(fit.params) == 5
    np.testing.assert_allclose(fit.predict(gap)["mean"], gap.groupby(["g", "k"])["y"].transform("mean"))
    with pytest.warns(BigGLMMWarning, match="no fitted row"):
        fit.predict(rows)


@may_warn(AliasedColumns, Overdispersion)
def test_a_slope_by_an_aliased_factor_is_fitted():
    rows = ROWS.assign(copy=ROWS["g"].str.upper(), z=ROWS["x"] + 50)
    fit, expected = (
        bigglmm.fit(formula, rows, family="poisson") for formula in ("y ~ g + copy + copy:z", "y ~ g + g:z")
    )
    np.testing.assert_allclose(fit.params, expected.params, rtol=1e-7)


@may_warn(Overdispersion)
def test_large_and_narrow_covariates_lose_no_digits():
    rows = ROWS.assign(
        big=1e9 + ROWS["x"].round(0), year=2000 + ROWS["t"], flat=(1000 + ROWS["h"] / 1024).astype("float32")
    )
    fit = fit_car(rows, "y ~ g * big + year + I(year ** 2) + flat + leroux(area)")
    plain = fit_car(rows.assign(x=ROWS["x"].round(0)), "y ~ g * x + t + I(t ** 2) + h + leroux(area)")
    names, scale = ["big", "g[T.b]:big", "I(year ** 2)", "flat"], [1, 1, 1, 1024]
    np.testing.assert_allclose(fit.params[names], plain.params[["x", "g[T.b]:x", "I(t ** 2)", "h"]] * scale, rtol=1e-6)
    np.testing.assert_allclose(fit.bse[names], plain.bse[["x", "g[T.b]:x", "I(t ** 2)", "h"]] * scale, rtol=1e-6)
    np.testing.assert_allclose(fit.predict(rows), plain.predict(rows.assign(x=ROWS["x"].round(0))), rtol=1e-6)


@pytest.mark.parametrize("method", ["pql", "laplace"])
def test_the_units_of_a_response_and_of_a_random_slope_only_rescale_the_fit(method):
    plain = bigglmm.fit("w ~ x + (1 + x | h)", ROWS, family="gaussian", method=method)
    for scale, shift in ((1e6, 1e9), (1e-7, 0)):
        fit = bigglmm.fit(
            "w ~ x + (1 + x | h)",
            ROWS.assign(w=shift + scale * ROWS["w"], x=2000 + ROWS["x"]),
            family="gaussian",
            method=method,
        )
        assert fit.converged
        np.testing.assert_allclose(
            [fit.params["x"], fit.bse["x"]], [scale * plain.params["x"], scale * plain.bse["x"]], rtol=1e-4
        )
        np.testing.assert_allclose(
            fit.variance["estimate"][[1, 3]], scale**2 * plain.variance["estimate"][[1, 3]], rtol=1e-4
        )


@may_warn(Overdispersion)
def test_impossible_rows_are_refused_and_empty_ones_dropped():
    empty = changed("pop", 0, ROWS.index[ROWS["y"] == 0][:3])
    assert_same(fit := fit_car(empty), fit_car(empty[empty["pop"] > 0]))
    assert noted(fit, "3 with exposure 0")
    with refused("exposure of 0", "pop"):
        fit_car(changed("pop", 0, ROWS["y"].idxmax()))
    with refused("'y'", "negative"):
        fit_car(changed("y", -1))
    with refused("'s'", "more successes than trials"):
        bigglmm.fit("s ~ x", changed("s", 99), family="binomial", trials="n")
    with refused("offset(log("):
        bigglmm.fit("y ~ x + offset(pop * 1000)", ROWS, family="poisson")


@pytest.mark.parametrize(
    "options",
    [{}, {"family": "negative_binomial"}, *({"method": m} for m in ("laplace", "transform", "la2a", "sml", "mcemg"))],
)
@may_warn(Overdispersion)
def test_doubling_every_exposure_moves_only_the_intercept(options):
    doubled = ROWS.assign(pop=2 * ROWS["pop"])
    a, b = fit_car(ROWS, **options), fit_car(doubled, **options)
    np.testing.assert_allclose(b.params - a.params, [-np.log(2), 0, 0, 0], atol=1e-5)
    np.testing.assert_allclose(
        [*b.bse, *b.variance["estimate"], b.llf], [*a.bse, *a.variance["estimate"], a.llf], rtol=1e-3
    )
    np.testing.assert_allclose(b.predict(doubled), a.predict(ROWS), rtol=1e-3)
    np.testing.assert_allclose(b.diagnose().table, a.diagnose().table, atol=1e-2)


@pytest.mark.parametrize("method", ["pql", "laplace"])
@pytest.mark.parametrize("level", ["a", "c"])
@may_warn(Overdispersion)
def test_a_level_with_no_events_is_infinite_and_leaves_the_other_estimates(level, method, tmp_path):
    rows = ROWS.assign(y=ROWS["y"] * (ROWS["g"] != level) * (ROWS["area"] != 3))
    with pytest.warns(BigGLMMWarning, match=f"no events.*'{level}'"):
        fit_car(rows, method=method).save(tmp_path)
    fit, rest = bigglmm.load(tmp_path), fit_car(rows[rows["g"] != level], method=method)
    assert fit.converged and fit.params[f"g[T.{level}]"] == -np.inf and np.isnan(fit.bse[f"g[T.{level}]"])
    np.testing.assert_allclose(fit.params[rest.params.index], rest.params, atol=1e-5)
    assert list(fit.predict(rows)["mean"] == 0) == list(rows["g"] == level)
    assert "-inf" in str(fit.summary())


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("I(x > 0) ~ x + g", "binomial"),
        ("I(x > 0) ~ x + (1 | h)", "binomial"),
        ("I((x > 0) or (x == 0 and t > 3)) ~ level + x", "binomial"),
        ("I(y * (x < 1)) ~ level + I((x >= 1) * x)", "poisson"),
    ],
)
def test_separation_by_a_number_is_refused(formula, family):
    with refused("separated", "x"):
        bigglmm.fit(formula, ROWS, family=family)


def test_an_outlier_is_not_separation():
    rows = changed("x", 1e6, (ROWS["s"] > 2).idxmax())
    fit, rest = (bigglmm.fit("I(s > 2) ~ x", data, family="binomial") for data in (rows, rows[rows["x"] < 1e6]))
    np.testing.assert_allclose(fit.params, rest.params, atol=1e-5)


@pytest.mark.parametrize("method", ["pql", "laplace"])
@pytest.mark.parametrize(
    "term", ["(1 | area)", "leroux(area)", "bym2(area)", "ar1(area)", "(1 + x | area)", "matern(area, north)"]
)
@may_warn(Overdispersion)
def test_no_variation_between_groups_gives_a_variance_of_zero(term, method):
    rows = ROWS[:40].drop(columns=["area", "north"]).merge(ROWS[["area", "north"]].drop_duplicates(), how="cross")
    fit = fit_car(rows, f"y ~ x + {term}", method=method, graph=lattice() if term[:3] in "ler bym" else None)
    first = fit.variance.iloc[0]
    assert fit.converged and first["boundary"] and first["estimate"] == 0 and np.isnan(first["upper"])
    np.testing.assert_allclose(fit.bse, bigglmm.fit("y ~ x", rows, family="poisson").bse, rtol=1e-5)


@pytest.mark.parametrize("method", ["pql", "laplace"])
def test_lambda_at_zero_and_an_infinite_size_are_boundaries(method):
    rows = ROWS.assign(y=np.random.default_rng(0).binomial(12, np.where(ROWS["area"] % 2, 0.2, 0.6)))
    fit = fit_car(rows, "y ~ x + leroux(area)", family="negative_binomial", method=method)
    assert list(fit.variance["boundary"]) == [False, True, True] and list(fit.variance["estimate"][1:]) == [0, np.inf]
    np.testing.assert_allclose(
        fit.bse, bigglmm.fit("y ~ x + (1 | area)", rows, family="poisson", method=method).bse, rtol=1e-4
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["pql", "laplace"])
def test_repeated_rows_raise_no_alarm(method):
    fit = fit_car(
        pd.concat([ROWS] * 1000), "s ~ x + (1 | h) + leroux(area)", family="binomial", trials="n", method=method
    )
    assert fit.converged and fit.nobs == 600_000


@pytest.mark.parametrize("method", ["pql", "laplace"])
@may_warn(Overdispersion)
def test_a_fit_that_meets_its_iteration_limit_says_so(method):
    with pytest.warns(BigGLMMWarning, match="did not converge"):
        fit = fit_car(ROWS, method=method, control=Control(max_iter=1))
    assert not fit.converged and np.isfinite(fit.params).all() and "NO" in str(fit.summary())


def test_pql_on_binary_pairs_warns_of_its_bias_and_has_no_likelihood():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"id": np.repeat(np.arange(2000), 2), "y": rng.logistic(np.repeat(rng.normal(0, 1.5, 2000), 2)) > 0}
    )
    with pytest.warns(BigGLMMWarning, match="PQL is likely to be biased.*quadrature"):
        fit = bigglmm.fit("y ~ (1 | id)", rows, family="binomial", method="pql")
    assert np.isnan([fit.llf, fit.aic, fit.bic]).all() and "AIC" not in str(fit.summary())


@pytest.mark.slow
@pytest.mark.parametrize("term", ["(1 | a:b)", "C(id) + (1 | h)"])
@may_warn(EstimatorBiased)
def test_fifty_thousand_levels_are_fitted(term, tmp_path, new_process):
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(50_000), 3)
    rows = pd.DataFrame(
        {
            "id": ids,
            "a": ids // 2,
            "b": ids * 7 % 40_001,
            "h": rng.integers(0, 20, len(ids)),
            "x": rng.normal(size=len(ids)),
        }
    )
    rows["y"] = rng.poisson(np.exp(2 + 0.2 * rows["x"] + rng.normal(0, 0.3, 50_000)[ids] + rows["h"] / 100))
    bigglmm.fit(f"y ~ x + {term}", rows, family="poisson", method="pql", memory_limit="2GB").save(tmp_path)
    fit = bigglmm.load(tmp_path)
    assert fit.converged and abs(fit.params["x"] - 0.2) < 4 * fit.bse["x"]
    assert len(fit.params) + len(fit.ranef()) in (50_002, 50_021) and len(str(fit.summary())) < 10_000
    assert fit.predict(rows)["mean"].sum() == pytest.approx(rows["y"].sum())
    if "C(" in term:
        with refused("50,001", "column="):
            fit.cov_params()
    formula, options = "y ~ C(id % 400) + (1 | id)", {"family": "poisson", "memory_limit": "500MB"}
    assert bigglmm.fit(formula, rows, method="pql", **options).converged  # here the factor joins the sparse part
    for more, method in (("", "laplace"), (" + (1 | h)", "pql")):
        with refused("50,", "GB", "memory_limit"):
            bigglmm.fit(formula + more, rows, method=method, **options)


def test_a_formula_is_never_executed(tmp_path):
    for term in (
        "__import__('os').mkdir('{}')",
        "I(__import__('os').mkdir('{}'))",
        "x.__class__",
        "I(open('{}', 'w'))",
    ):
        with pytest.raises(bigglmm.BigGLMMError):
            bigglmm.fit(f"y ~ {term.format(tmp_path / 'made')}", ROWS, family="poisson")
    assert not list(tmp_path.iterdir())


def test_check_lists_every_problem_at_once():
    rows = changed("y", -1).assign(area=lambda r: r["area"].map("{:02}".format), x=lambda r: r["x"].replace(0, np.inf))
    report = bigglmm.check(CAR, rows, family="poisson", graph=lattice(), trials="n")
    assert not report.ok and all(word in str(report) for word in ("trials=", "negative", "infinite", "padding"))
    report = bigglmm.check(CAR + " + I(2 * x)", changed("g", None), family="poisson", graph=lattice())
    assert report.ok and report.facts["Rows used"] == 599
    assert all(word in str(report) for word in ("I(2 * x)", "0 islands", "Cells", "Memory", "Levels of g: 3"))


@pytest.mark.parametrize(("terms", "reml"), [("C(h) + (1 | h)", True), ("(1 | h) + (1 | copy)", False)])
def test_variances_that_the_data_cannot_tell_draw_a_warning(terms, reml):
    with pytest.warns(BigGLMMWarning, match="flat"):
        fit = bigglmm.fit(f"s ~ {terms}", ROWS.assign(copy=ROWS["h"]), family="binomial", trials="n", reml=reml)
    assert fit.variance["se"].isna().all()
