"""Structures whose effects multiply a covariate, against dense algebra and against other spellings of one model."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import bigglmm
from bigglmm.covariance import STRUCTURES
from bigglmm.findings.estimators import EstimatorBiased
from bigglmm.findings.inference import Overdispersion
from bigglmm.formula import parse
from bigglmm.results.prediction import kriging
from tests.helpers import fit_car, lattice, linear, may_warn, refused, study

TRENDS = "y ~ x + offset(log(pop)) + leroux(area) + leroux(area):x"


@pytest.fixture(scope="module")
def rows():
    rows, rng = study(), np.random.default_rng(1)
    slope = 0.3 * np.sin(rows.east) + 0.3 * np.cos(rows.t) + rng.normal(0, 0.15, 26)[rows.area]
    eta = rows.x * slope + 0.4 * np.cos(rows.north) + 0.2 * rows.level
    return rows.assign(w=eta + rng.normal(0, 0.3, len(rows)), y=rng.poisson(rows["pop"] * np.exp(eta)))


@pytest.fixture(scope="module")
@may_warn(EstimatorBiased, Overdispersion)
def trends(rows):
    return fit_car(rows, TRENDS, method="laplace")


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("icar(a, slope=x) + icar(a):x + x:icar(a)", ["icar(a):x"]),
        ("x * icar(a)", ["icar(a)", "icar(a):x"]),
        ("icar(a):(x + z) + icar(a):x:z", ["icar(a):x", "icar(a):z", "icar(a):x:z"]),
        ("icar(a, slope=x):rw1(t) + icar(a):rw1(t):x + icar(a):rw1(t)", ["icar(a):rw1(t):x", "icar(a):rw1(t)"]),
        ("ar1(t, slope=x) + ar1(t, by=g, slope=x)", ["ar1(t):x", "ar1(t, by=g):x"]),
    ],
)
def test_spellings_give_one_name(terms, names):
    assert [term.name for term in parse(f"y ~ {terms}", STRUCTURES).random] == names


@pytest.mark.parametrize("term", ["leroux(area)", "bym2(area)", "rw2(t)", "ar1(t)", "icar(area):rw1(t)"])
def test_the_unit_of_a_slope_does_not_matter(rows, term):
    formula = f"w ~ x + (1 | area) + {term}:x"
    graph = lattice() if "area" in term else None
    plain, scaled = (linear(formula, rows.assign(x=rows.x * unit), graph=graph, reml=False) for unit in (1, 1e5))
    assert scaled.llf == pytest.approx(plain.llf, abs=1e-5)
    np.testing.assert_allclose(1e5 * scaled.ranef(f"{term}:x"), plain.ranef(f"{term}:x"), atol=1e-4)

    # A level's whole slope is the difference of its predictions at 1 and at 0.
    whole = plain.ranef(f"{term}:x", total=True)
    levels = whole.index.to_frame(index=False)
    at_1, at_0 = (plain.predict(pd.DataFrame({"area": 1, "t": 0, **levels, "x": x}))["mean"] for x in (1, 0))
    np.testing.assert_allclose(whole.estimate, at_1 - at_0, atol=1e-8)


@pytest.mark.parametrize("method", ["pql", "quadrature", "ep"])
@may_warn(EstimatorBiased, Overdispersion)
def test_independent_slopes_are_those_of_a_bar(rows, method):
    fits = [
        bigglmm.fit(f"y ~ x + offset(log(pop)) + {term}", rows, family="poisson", method=method)
        for term in ("iid(area):x", "(0 + x | area)")
    ]
    new = rows[:5].assign(area=[1, 99, 99, 98, 2])
    np.testing.assert_allclose(*(fit.predict(new) for fit in fits), rtol=1e-4)


@pytest.mark.parametrize("options", ["", ", neighbours=24"])
def test_slopes_at_new_places_and_times_are_dense_kriging(rows, options, monkeypatch):
    monkeypatch.setattr(kriging, "_MAX_SOLVED", 0)
    fit = linear(f"w ~ x + exponential(east, north{options}):x + ar1(t):x + (1 | area)", rows, reml=True)
    field, reach, series, rho, groups, noise = fit.variance.estimate
    new = rows[:9].assign(east=lambda d: d.east + 0.3, t=lambda d: d.t + 4, x=lambda d: 2 * d.x)

    def covariance(a, b):
        of_slopes = field * np.exp(-cdist(a[["east", "north"]], b[["east", "north"]]) / reach)
        of_slopes += series * rho ** np.abs(np.subtract.outer(a.t.to_numpy(), b.t.to_numpy()))
        return np.outer(a.x, b.x) * of_slopes + groups * np.equal.outer(a.area.to_numpy(), b.area.to_numpy())

    precision = np.linalg.inv(covariance(rows, rows) + noise * np.eye(len(rows)))
    weights = covariance(new, rows) @ precision
    X, X_new = (np.column_stack([np.ones(len(part)), part.x]) for part in (rows, new))
    rest = X_new - weights @ X
    of_beta = rest @ np.linalg.solve(X.T @ precision @ X, rest.T)
    variance = covariance(new, new) - weights @ covariance(rows, new) + of_beta
    predicted = fit.predict(new)
    np.testing.assert_allclose(predicted["mean"], rest @ fit.params + weights @ rows.w, atol=1e-6)
    np.testing.assert_allclose(predicted["se"], np.sqrt(variance.diagonal()), rtol=0.01)
    total = fit.totals(new)
    assert total.estimate.iloc[0] == pytest.approx(predicted["mean"].sum())
    assert total.se.iloc[0] == pytest.approx(np.sqrt(variance.sum()), rel=0.02)
    rise = fit.predict(new.assign(x=new.x + 1))["mean"] - predicted["mean"]
    assert fit.margins("x", data=new).estimate.iloc[0] == pytest.approx(rise.mean())


@pytest.mark.slow
@may_warn(EstimatorBiased, Overdispersion)
def test_a_monte_carlo_method_takes_a_slope_alone(rows):
    formula = "y ~ x + offset(log(pop)) + icar(area):x"
    exact, laplace = (fit_car(rows, formula, method=method) for method in ("sml", "laplace"))
    assert exact.llf == pytest.approx(laplace.llf, abs=0.1)
    np.testing.assert_allclose(exact.variance.estimate, laplace.variance.estimate, rtol=0.05)
    with refused("is a slope"):
        fit_car(rows, formula, method="la2b")
    with refused("g is a factor", "iid(g)"):
        fit_car(rows, "y ~ icar(area):g")


def test_a_slope_is_stored_and_named(rows, trends, tmp_path):
    trends.save(tmp_path / "fit")
    loaded = bigglmm.load(tmp_path / "fit")
    np.testing.assert_allclose(loaded.predict(rows), trends.predict(rows))
    for name in ("leroux(area, slope=x)", "area:x"):
        pd.testing.assert_frame_equal(loaded.risks(name), trends.risks("leroux(area):x"))
    assert loaded.ranef("area:x").index.names == ["area"]
    pd.testing.assert_frame_equal(loaded.ranef("area"), trends.ranef("leroux(area)"))


@may_warn(EstimatorBiased, Overdispersion)
def test_a_slope_is_nested_only_in_the_same_slope(rows, trends):
    start = "y ~ x + offset(log(pop)) + "
    plain = fit_car(rows, start + "leroux(area)", method="laplace")
    assert bigglmm.compare(plain, trends).pvalue.min() < 1e-6
    other = fit_car(rows, start + "t + leroux(area):x", method="laplace")
    assert bigglmm.compare(plain, other).pvalue.isna().all()


@pytest.mark.slow
def test_slopes_are_mapped(rows, trends, tmp_path):
    centres = rows.groupby("area", as_index=False)[["east", "north"]].first().set_axis(["area", "x", "y"], axis=1)
    drawn = trends.plot.map(centres, "leroux(area):x", total=True).collections[0].get_array()
    np.testing.assert_allclose(drawn, trends.ranef("leroux(area):x", total=True).estimate)
    trends.report(tmp_path / "areas.html", centres)
    assert "leroux(area):x shows how" in (tmp_path / "areas.html").read_text()
    linear("w ~ x * exponential(east, north)", rows).report(tmp_path / "fields.html")
    assert "exponential(east, north):x shows how" in (tmp_path / "fields.html").read_text()
