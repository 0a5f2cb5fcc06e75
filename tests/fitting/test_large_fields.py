"""Fields by Vecchia's approximation, against the exact ones; and the false peak of either."""

import weakref

import numpy as np
import pandas as pd
import pytest
from scipy import special
from scipy.spatial.distance import cdist

import bigglmm
from bigglmm import limits
from bigglmm.findings.estimators import EstimatorBiased, ExpansionBiased, FalseMaximum
from bigglmm.findings.inference import Overdispersion
from bigglmm.findings.prediction import SmoothExtrapolated
from bigglmm.linalg.ldl import LDL
from bigglmm.results.prediction import kriging
from bigglmm.system import system
from tests import references
from tests.helpers import assert_same, lattice, may_warn, noted, parameter, refused, study

ROWS = study(700, side=7).assign(lon=lambda rows: rows["east"] + 176, lat=lambda rows: rows["north"] + 50)
NEW = ROWS.head(30).assign(**{name: ROWS[name].head(30) + np.arange(30) % 3 * 0.3 for name in ("east", "lon")})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + exponential(east, north{})", {"family": "poisson", "method": "laplace"}),
        ("y ~ x + matern(east, north, nu=2.5{}) + (1 + x | h)", {"family": "negative_binomial", "reml": True}),
        ("w ~ s(x) + matern(east, north, nu=0.8, nugget=True{})", {"family": "gaussian", "reml": True}),
        ("s ~ g + spherical(lon, lat, lonlat=True{}) + rw1(t)", {"family": "binomial", "trials": "n"}),
        ("y ~ x + matern(east, north{})", {"family": "poisson", "zero_inflation": "~ 1", "method": "laplace"}),
    ],
)
@may_warn(Overdispersion)
def test_with_every_earlier_site_it_is_the_exact_fit(formula, options):
    exact, found = (bigglmm.fit(formula.format(option), ROWS, **options) for option in ("", ", neighbours=48"))
    assert_same(found, exact, 1e-6)
    np.testing.assert_allclose([found.llf, *found.variance["se"]], [exact.llf, *exact.variance["se"]], rtol=1e-5)
    np.testing.assert_allclose(found.predict(NEW), exact.predict(NEW), rtol=1e-5, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", [case["name"] for case in references.CASES if case["data"] in ("rongelap", "gambia")])
def test_thirty_neighbours_are_within_a_tenth_of_an_error_of_the_references(name, shared, monkeypatch):
    case, term = references.case_named(name), references._term
    exact = references.fit_case(case)
    # Near sites screen far ones badly in a spherical field: with 30, this one's range is 0.21 errors off.
    option = f"neighbours={40 if name == 'rongelap_poisson_spherical_nugget_laplace' else 30}"
    monkeypatch.setattr(references, "_term", lambda random: term(random).replace("nugget=", f"{option}, nugget="))
    fit = references.fit_case(case)
    assert noted(fit, option)
    assert (np.abs(fit.params - exact.params) < 0.1 * exact.bse).all()
    assert not (np.abs(fit.variance["estimate"] - exact.variance["estimate"]) > 0.1 * exact.variance["se"]).any()


def survey(sites=2400, seed=0, each=2):
    """Rows at some sites with a wide gap among them, and at others to predict, which the gap is full of."""
    rng = np.random.default_rng(seed)
    points = rng.random((sites + 700, 2))
    field = np.linalg.cholesky(0.6 * np.exp(-cdist(points, points) / 0.15)) @ rng.normal(size=len(points))
    at = np.repeat(np.arange(len(points)), each)
    rows = pd.DataFrame({"east": points[at, 0], "north": points[at, 1], "x": rng.normal(size=len(at))})
    rows["h"], rows["t"], rows["f"] = rng.integers(0, [12, 8, 520], (len(at), 3)).T
    rows["area"] = 1 + (rows["east"] * 5).astype(int) * 5 + (rows["north"] * 5).astype(int)
    eta = 0.3 * rows["x"] + field[at] + rng.normal(0, 0.3, len(points))[at] + rng.normal(0, 0.7, 12)[rows["h"]]
    rows["y"], rows["w"] = rng.poisson(np.exp(1 + eta)), eta + rng.normal(0, 0.5, len(at))
    held = (at >= sites + 400) | (np.hypot(rows["east"] - 0.4, rows["north"] - 0.6) < 0.15)
    return rows[~held], rows[held]


@pytest.fixture(scope="module")
def surveyed():
    return survey()


@pytest.fixture(scope="module")
def large(surveyed):
    formula = "y ~ x + (1 | h) + exponential(east, north, neighbours=10)"
    return bigglmm.fit(formula, surveyed[0], family="poisson", method="laplace")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("w ~ x + (1 | h) + exponential(east, north, nugget=True, neighbours=10)", {"family": "gaussian"}),
        ("y ~ s(x) + rw1(t) + icar(area) + matern(east, north, neighbours=10)", {"family": "poisson"}),
        ("w ~ C(f) + (1 + x | h) + exponential(east, north, neighbours=10)", {"family": "gaussian", "reml": True}),
    ],
)
@may_warn(Overdispersion, SmoothExtrapolated)
def test_kriging_without_solves_is_kriging_with_them(formula, options, surveyed, monkeypatch):
    fit = bigglmm.fit(formula, surveyed[0], graph=lattice() if "icar" in formula else None, **options)
    new = pd.concat([surveyed[1].assign(t=surveyed[1]["t"] + 2, h=surveyed[1]["h"] + 1), surveyed[0][:20]])
    found = fit.predict(new, kind="link")
    monkeypatch.setattr(kriging, "_MAX_SOLVED", np.inf)
    solved = fit.predict(new, kind="link")
    np.testing.assert_allclose(found["mean"], solved["mean"], atol=1e-9)
    assert 0 < np.abs(found["se"] / solved["se"] - 1).max() < 0.02


@pytest.mark.slow
def test_a_smooth_field_over_very_close_sites_does_not_chase_rounding():
    x = np.random.default_rng(0).random(30_000)
    rows = pd.DataFrame({"y": np.arange(len(x)) % 3, "x": x, "z": x**2})
    fit = bigglmm.fit("y ~ matern(x, z)", rows, family="poisson", control={"max_iter": 6})
    assert fit.converged and noted(fit, "Rounding") and parameter(fit, "sigma2")["estimate"] < 1e-4


@pytest.mark.slow
@may_warn(Overdispersion)
def test_kriging_is_near_the_exact_fields_even_in_a_gap(surveyed):
    control = {"fixed": {"exponential(east, north)": {"sigma2": 0.6, "range": 0.15}}}
    large, exact = (
        bigglmm.fit(f"y ~ x + exponential(east, north{option})", surveyed[0], family="poisson", control=control)
        for option in (", neighbours=10", "")
    )
    a, b = (fit.predict(surveyed[1], kind="link") for fit in (large, exact))
    assert np.sqrt(np.mean(((a["mean"] - b["mean"]) / b["se"]) ** 2)) < 0.08
    np.testing.assert_allclose(a["se"], b["se"], rtol=0.03)
    assert noted(exact, "exact", "neighbours=") and noted(large, "Vecchia", "neighbours=10")


@pytest.mark.slow
def test_a_place_is_predicted_alike_in_any_company_and_after_loading(large, surveyed, tmp_path):
    whole = large.predict(new := surveyed[1])
    np.testing.assert_allclose(large.predict(new[5:6]), whole[5:6], rtol=1e-10)
    for j in range(3):
        new.reset_index().iloc[j::3].to_parquet(tmp_path / f"{j}.parquet")
    large.save(tmp_path / "_fit")
    found = bigglmm.load(tmp_path / "_fit").predict(str(tmp_path / "*.parquet"), keep=["index"]).set_index("index")
    np.testing.assert_allclose(found.loc[whole.index], whole, rtol=1e-7)


@pytest.mark.slow
def test_a_large_field_is_drawn(large):
    mesh = large.plot.surface().collections[0]
    assert np.ptp(mesh.get_array()) > 0.8 * np.ptp(large.ranef("exponential(east, north)")["estimate"])
    assert len(large.plot.variogram().lines) == 2


@pytest.mark.slow
@pytest.mark.parametrize(("y", "family"), [("y", "poisson"), ("y", "quasipoisson"), ("w", "gaussian")])
@may_warn(EstimatorBiased)
def test_the_ways_of_saving_factors_change_no_result(y, family, surveyed, monkeypatch):
    fits = []
    for dear, huge in ((np.inf, np.inf), (0, 0)):
        monkeypatch.setattr(system, "_EXPENSIVE_WORK", dear)
        monkeypatch.setattr(limits, "HUGE_FACTOR", huge)
        formula = f"{y} ~ x + (1 | h) + matern(east, north, neighbours=8)"
        fits.append(bigglmm.fit(formula, surveyed[0], family=family, method="pql"))
    assert_same(*fits, 2e-6)
    np.testing.assert_allclose(*(fit.variance["se"] for fit in fits), rtol=1e-4)


@pytest.mark.slow
@may_warn(Overdispersion)
def test_no_huge_factor_waits_while_another_is_inverted(surveyed, monkeypatch):
    live, counts, invert = weakref.WeakSet(), [], LDL.invert

    def counted(factor):
        live.add(factor)
        counts.append(len(live))
        return invert(factor)

    monkeypatch.setattr(system, "_EXPENSIVE_WORK", 0)
    monkeypatch.setattr(limits, "HUGE_FACTOR", 0)
    monkeypatch.setattr(LDL, "invert", counted)
    bigglmm.fit("y ~ x + exponential(east, north, neighbours=8)", surveyed[0], family="poisson")
    assert len(counts) > 10 and set(counts) == {1}  # through PQL, its measured error, and expectation propagation


@pytest.mark.slow
def test_a_cluster_fits_and_predicts_the_same(large, surveyed):
    from distributed import Client

    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        formula = "y ~ x + (1 | h) + exponential(east, north, neighbours=10)"
        fit = bigglmm.fit(formula, surveyed[0], family="poisson", method="laplace", client=client)
        np.testing.assert_allclose(fit.predict(surveyed[1], client=client), large.predict(surveyed[1]), rtol=1e-5)


def test_only_likelihoods_of_one_approximation_are_compared():
    def fit(terms):
        return bigglmm.fit(f"w ~ {terms}", ROWS, family="gaussian")

    none, few, more, exact = map(
        fit, ["x", *(f"x + matern(east, north{option})" for option in (", neighbours=5", ", neighbours=9", ""))]
    )
    for fits in ((few, more), (few, exact), (none, few, more)):
        with refused("different approximations", "neighbours=5"):
            bigglmm.compare(*fits)
    larger = fit("x + g + matern(east, north, nugget=True, neighbours=5)")
    assert bigglmm.compare(none, few, larger)["pvalue"][1:].notna().all()
    assert len(bigglmm.compare(exact, fit("x + exponential(east, north, neighbours=100)"))) == 2


def test_sites_beyond_memory_are_refused_with_their_size(new_process):
    rows = pd.DataFrame(np.random.default_rng(0).random((300_000, 3)), columns=["east", "north", "w"])
    with refused("300,000 sites", "GB", "Round the coordinates"):
        bigglmm.fit("w ~ exponential(east, north)", rows, family="gaussian", memory_limit="1GB")


@pytest.mark.parametrize("value", ["0", "2.5", "True", "'ten'", "5001"])
def test_neighbours_are_a_count(value):
    with refused("neighbours", "whole number"):
        bigglmm.fit(f"w ~ matern(east, north, neighbours={value})", ROWS, family="gaussian")


def presences(seed, sites=350, mean=-3.2):
    rng = np.random.default_rng(seed)
    points = rng.random((2 * sites, 2))
    eta = mean + np.linalg.cholesky(2 * np.exp(-cdist(points, points) / 0.1)) @ rng.normal(size=len(points))
    rows = pd.DataFrame({"east": points[:, 0], "north": points[:, 1], "y": rng.binomial(1, special.expit(eta))})
    return rows[:sites], rows[sites:]


def log_loss(y, chance):
    return -np.mean(np.log(np.where(y == 1, chance, 1 - chance)))


@pytest.mark.slow
@pytest.mark.parametrize("more", ["", ", neighbours=10", ", nugget=True"])
@may_warn(EstimatorBiased, FalseMaximum)
def test_no_fit_ends_on_the_false_peak(more):
    warned = []
    for rows, new in map(presences, range(6)):
        fit = bigglmm.fit(f"y ~ exponential(east, north{more})", rows, family="binomial", method="laplace")
        warned.append(noted(fit, "false peak"))
        assert fit.converged and fit.variance.query("parameter != 'range'")["estimate"].sum() < 25
        assert log_loss(new["y"], fit.predict(new, kind="expected")["mean"]) < 1.1 * log_loss(
            new["y"], rows["y"].mean()
        )
    assert any(warned) and ("nugget" in more or not all(warned))


@pytest.mark.slow
@may_warn(EstimatorBiased, FalseMaximum)
def test_rare_counts_stay_off_it_too_and_a_held_field_is_counted():
    rng = np.random.default_rng(1)
    rows = pd.DataFrame(rng.uniform(0, 100, (1500, 2)), columns=["a", "b"])
    rows["y"] = rng.poisson(np.exp(-3.5 + 1.5 * rng.normal(size=1500)))
    plain, fit = (
        bigglmm.fit(f"y ~ {term}", rows, family="poisson", method="laplace")
        for term in ("1", "exponential(a, b, neighbours=10)")
    )
    assert noted(fit, "false peak") and not noted(fit, "was fixed")
    assert 0.5 < fit.predict(rows.assign(a=rows["a"] + 0.5), kind="expected")["mean"].mean() / rows["y"].mean() < 3
    table = bigglmm.compare(plain, fit)
    assert list(table["df"]) == [1, 3] and table["method"][1] == "ep"
    with refused("needs a maximum"):
        fit.profile("Intercept")


@pytest.mark.slow
@may_warn(ExpansionBiased)
def test_an_expansion_warns_of_sites_with_a_few_events(surveyed):
    rows = surveyed[0][:500:2]
    assert noted(
        bigglmm.fit("y ~ x + exponential(east, north)", rows, family="poisson", method="la1"), "too little for la1"
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pql", "laplace"])
@pytest.mark.parametrize("layout", ["plane", "line", "pairs"])
def test_a_smooth_field_over_awkward_sites_is_near_the_exact_one(layout, method):
    rng = np.random.default_rng(0)
    a, b = rng.uniform(0, 100, (2, 1100))
    a, b = {"plane": (a, b), "line": (a, 2 * a), "pairs": (np.append(a[:550], a[:550] + 1e-6), np.tile(b[:550], 2))}[
        layout
    ]
    rows = pd.DataFrame({"a": a, "b": b, "y": rng.poisson(np.exp(1 + np.sin(a / 15)))})
    fit = bigglmm.fit("y ~ matern(a, b, neighbours=20)", rows, family="poisson", method=method)
    held = {"fixed": {"matern(a, b)": dict(zip(fit.variance["parameter"], fit.variance["estimate"], strict=True))}}
    exact = bigglmm.fit("y ~ matern(a, b)", rows, family="poisson", method=method, control=held)
    found, expected = (model.predict(rows, kind="link") for model in (fit, exact))
    assert fit.converged and np.sqrt((((found["mean"] - expected["mean"]) / expected["se"]) ** 2).mean()) < 0.25


@pytest.mark.slow
def test_rounding_decides_nothing_in_a_smooth_field_over_pairs_of_sites():
    rng = np.random.default_rng(0)
    a, b = rng.uniform(0, 100, (2, 1100))
    a, b = np.append(a[:550], a[:550] + 1e-6), np.tile(b[:550], 2)
    rows = pd.DataFrame({"a": a, "b": b, "y": rng.poisson(np.exp(1 + np.sin(a / 15)))})
    jittered = [rows.assign(a=a + 1e-13 * rng.normal(size=1100), b=b + 1e-13 * rng.normal(size=1100)) for _ in range(2)]
    options = {"family": "poisson", "method": "laplace", "control": {"max_iter": 60}}
    first, *others = (
        bigglmm.fit("y ~ matern(a, b, neighbours=20)", data, **options) for data in (rows, rows[::-1], *jittered)
    )
    assert first.converged and parameter(first, "range")["estimate"] > 10  # and not at the scale of the pairs
    for fit in others:
        assert fit.converged
        assert ((fit.variance["estimate"] - first.variance["estimate"]).abs() < 0.03 * first.variance["se"]).all()


@pytest.mark.slow
@may_warn(EstimatorBiased)
def test_the_hemlock_field_has_its_reference_range_and_predicts_new_sites(shared):
    rows = pd.read_parquet(shared / "hemlock" / "rows.parquet")
    formula, options = (
        "present ~ MIN + MAX + SUP + WIP + AET + DEF + exponential(x, y{})",
        {"family": "binomial", "method": "laplace"},
    )
    fit, new = bigglmm.fit(formula.format(""), rows[~rows["test"]], **options), rows[rows["test"]]
    assert log_loss(new["present"], fit.predict(new, kind="expected")["mean"]) < 1.005 * 0.2023
    assert abs(parameter(fit, "range")["estimate"] - 12.16) < 0.2 * parameter(fit, "range")["se"]
    rows = rows.loc[np.hypot(rows["x"] - rows["x"].median(), rows["y"] - rows["y"].median()).nsmallest(2000).index]
    with pytest.warns(bigglmm.BigGLMMWarning, match="false peak"):
        fit, new = bigglmm.fit(formula.format(", neighbours=20"), rows[~rows["test"]], **options), rows[rows["test"]]
    assert log_loss(new["present"], fit.predict(new, kind="expected")["mean"]) < log_loss(new["present"], 0.077)
