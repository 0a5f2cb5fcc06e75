"""The default call: where it ends, and that it is right there."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import spatial, special, stats
from scipy.special import expit

import bigglmm
from bigglmm.api.result import solution_of
from bigglmm.estimators import accuracy
from bigglmm.findings.estimators import EstimatorBiased
from bigglmm.findings.inference import HeavyTails
from tests.helpers import assert_same, may_warn, noted, refused


def groups(count, each, sd, intercept=-0.5, family="binomial", seed=0):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(count), each)
    x = rng.normal(size=len(g))
    eta = intercept + 0.5 * x + rng.normal(0, sd, count)[g]
    draws = {
        "binomial": lambda: rng.binomial(1, expit(eta)),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "gamma": lambda: rng.gamma(2, np.exp(eta) / 2),
        "negative_binomial": lambda: rng.poisson(rng.gamma(2, np.exp(eta) / 2)),
    }
    return pd.DataFrame({"g": g, "x": x, "y": draws[family]()})


def silently(*arguments, **options):
    """A fit that must not warn."""
    with warnings.catch_warnings(action="error"):
        return bigglmm.fit(*arguments, **options)


def distance(fit, exact):
    """The largest difference of any estimate, in the exact fit's standard errors."""
    terms = exact.variance.term.str.contains("|", regex=False)
    variances = (fit.variance.estimate - exact.variance.estimate) / exact.variance.se
    return max(((fit.params - exact.params) / exact.bse).abs().max(), variances[terms].abs().max())


def variance(fit, term, parameter="sigma2"):
    return fit.variance.set_index(["term", "parameter"]).loc[term, parameter]


# Where it ends


@pytest.mark.parametrize(
    ("family", "count", "each", "intercept", "method"),
    [
        ("binomial", 100, 2000, -0.5, "pql"),
        ("binomial", 1000, 60, -0.5, "laplace"),
        ("binomial", 3000, 4, -0.5, "quadrature"),
        ("poisson", 100, 200, 2.0, "pql"),
        ("poisson", 4000, 4, -2.0, "quadrature"),
        ("gamma", 500, 10, 1.0, "laplace"),
        ("negative_binomial", 4000, 4, -0.5, "quadrature"),
    ],
)
def test_it_ends_on_the_cheapest_estimator_within_a_quarter_of_a_standard_error(family, count, each, intercept, method):
    rows = groups(count, each, 1.0, intercept, family)
    options = {"family": family, "link": "log" if family == "gamma" else None}
    fit = silently("y ~ x + (1 | g)", rows, **options)
    assert fit.method == method and noted(fit, "The fit ended on")
    assert distance(fit, bigglmm.fit("y ~ x + (1 | g)", rows, method="quadrature", **options)) < 0.25
    assert_same(fit, silently("y ~ x + (1 | g)", rows, method=method, **options), 1e-4)


@pytest.mark.parametrize("kind", ["nsw", "daily", "logit"])
def test_levels_with_much_data_end_on_pql(kind, studies):
    assert silently(**studies[kind]).method == "pql"


@pytest.mark.parametrize("method", ["pql", "laplace"])
def test_a_named_method_stays_and_warns_with_about_its_error(method):
    rows = groups(3000, 6, 0.8)
    with pytest.warns(bigglmm.BigGLMMWarning, match="standard errors") as caught:
        fit = bigglmm.fit("y ~ x + (1 | g)", rows, family="binomial", method=method)
    stated = float(str(caught[0].message).split("about ")[1].split()[0])
    true = distance(fit, bigglmm.fit("y ~ x + (1 | g)", rows, family="binomial", method="quadrature"))
    assert fit.method == method and stated == pytest.approx(true, rel=0.3)


def test_a_sample_of_the_groups_measures_the_same_error(monkeypatch):
    def error():
        fit = bigglmm.fit("y ~ x + (1 | g)", groups(8000, 4, 1.0), family="binomial")
        return solution_of(fit).choice.steps[1].error

    whole = error()
    monkeypatch.setattr(accuracy, "_SAMPLED_GROUPS", 2000)
    assert error() != whole and error() == pytest.approx(whole, rel=0.15)


def test_a_wide_factor_beside_small_groups_gets_quadrature(monkeypatch):
    """Expectation propagation is tried first, and is over half a standard error off."""
    rows = groups(2000, 4, 1.0, -2, "poisson").assign(f=lambda rows: rows.index % 11)
    dense = bigglmm.fit("y ~ x + C(f) + (1 | g)", rows, family="poisson", method="quadrature")
    monkeypatch.setattr("bigglmm.limits.WIDE_TERM", 5)
    assert_same(silently("y ~ x + C(f) + (1 | g)", rows, family="poisson"), dense, 1e-4)


def test_a_quasi_family_in_small_groups_finds_the_variance_and_the_dispersion():
    """Three times a Poisson count has the dispersion 3. PQL gives 1.7 here."""
    rows = groups(3000, 4, 1.0, -2, "poisson")
    fit = silently("y ~ x + (1 | g)", rows.assign(y=3 * rows.y), family="quasipoisson")
    error = 3 * np.sqrt((2 + np.exp(2 + 1.25 / 2)) / len(rows))  # a row's term has the variance 2 + 1 / mean
    assert np.isnan(fit.llf) and abs(variance(fit, "quasipoisson", "dispersion").estimate - 3) < 3 * error
    assert abs(fit.variance.estimate[0] - 1) < fit.variance.se[0]


@pytest.mark.parametrize(
    ("rows", "family"),
    [
        (groups(2000, 4, 1.0), "binomial"),
        (groups(7, 40, 1.0), "binomial"),
        (groups(8, 4, 1.0, 0, "poisson"), "poisson"),
    ],
)
def test_the_recorded_call_repeats_the_fit(rows, family):
    fit, names = bigglmm.fit("y ~ x + (1 | g)", rows, family=family), {"bigglmm": bigglmm, "data": rows}
    call = solution_of(fit).provenance.call
    exec(call, names)
    assert names["fit"].method == fit.method and (f'method="{fit.method}"' in call or fit.method == "laplace")
    assert_same(names["fit"], fit, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["quadrature", "ep"])
@may_warn(EstimatorBiased)
def test_robust_errors_in_small_groups_are_the_models_where_that_is_true(method):
    rows = groups(4000, 4, 1.2)
    plain = bigglmm.fit("y ~ x + (1 | g)", rows, family="binomial", method=method)
    robust = bigglmm.fit("y ~ x + (1 | g)", rows, family="binomial", method=method, robust="g")
    np.testing.assert_allclose(robust.bse, plain.bse, rtol=0.03)


# Families without PQL


def test_a_beta_model_with_groups_is_fitted_without_naming_a_method():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(8), 15)
    rows = pd.DataFrame({"g": g, "x": rng.normal(size=120)})
    mu = special.expit(-3 + 0.2 * rows.x + rng.normal(0, 0.5, 8)[g])
    fit = silently("y ~ x + (1 | g)", rows.assign(y=rng.beta(200 * mu, 200 * (1 - mu))), family="beta")
    assert list(fit.params) == pytest.approx([-3.06899, 0.1748], abs=1e-3)  # glmmTMB 1.1.14


@pytest.mark.slow
def test_a_field_with_zero_inflation_is_fitted_without_naming_a_method():
    rng, n = np.random.default_rng(0), 150
    rows = pd.DataFrame({"lon": rng.uniform(-116, -110, n), "lat": rng.uniform(49, 54, n)})
    distances = spatial.distance.cdist(rows, rows)
    rows = rows.assign(x=rng.normal(size=n), size=rng.normal(0, 0.5, n))
    field = np.linalg.cholesky(0.6 * np.exp(-distances)) @ rng.normal(size=n)
    mu = np.exp(1 + 0.4 * rows.x + rows["size"] + field)
    rows["y"] = rng.poisson(mu * rng.gamma(2, 0.5, n)) * (rng.random(n) > 0.25)
    formula = "y ~ x + offset(size) + exponential(lon, lat)"
    fit = silently(formula, rows, family="negative_binomial", zero_inflation="~ 1")
    assert list(fit.params) == pytest.approx([0.47533, 0.45704, -0.94280], abs=1e-3)  # glmmTMB 1.1.14


# Few groups


def six_clusters():
    rng, g = np.random.default_rng(3), np.repeat(np.arange(6), 10)
    rows = pd.DataFrame({"g": g, "arm": np.where(g % 2, "t", "c")})
    return rows.assign(y=g % 2 + rng.normal(0, 1, 6)[g] + rng.normal(0, 1, 60))


def test_the_default_interval_of_a_cluster_trial_is_the_exact_one():
    """Student's t on the six clusters' means. ML with the normal covers P(|t4| < 1.96 sqrt(4 / 6)) = 81.5%."""
    rows = six_clusters()
    variance = rows.groupby(["arm", "g"])["y"].mean().groupby("arm").var().mean()
    limits = silently("y ~ arm + (1 | g)", rows, family="gaussian").conf_int().loc["arm[T.t]"]
    assert (limits[1] - limits[0]) / 2 == pytest.approx(stats.t.ppf(0.975, 4) * np.sqrt(2 * variance / 3), rel=1e-3)


def test_with_the_variances_of_reml_llf_is_still_the_maximum():
    default, reml, ml = (
        bigglmm.fit("y ~ arm + (1 | g)", six_clusters(), family="gaussian", reml=reml) for reml in (None, True, False)
    )
    assert_same(default, reml)
    assert default.aic == pytest.approx(ml.aic) and noted(default, "REML")
    assert ml.variance.estimate[0] < 0.7 * reml.variance.estimate[0]


@pytest.mark.parametrize("method", ["quadrature", "ep"])
def test_the_adjusted_likelihood_of_a_linear_model_is_reml(method):
    rows = six_clusters().iloc[7:].assign(x=np.random.default_rng(0).normal(size=53))
    exact = bigglmm.fit("y ~ arm + x + (1 | g)", rows, family="gaussian", method="pql", reml=True)
    fit = bigglmm.fit("y ~ arm + x + (1 | g)", rows, family="gaussian", method=method, reml=True)
    np.testing.assert_allclose(fit.variance.estimate, exact.variance.estimate, rtol=1e-3)
    np.testing.assert_allclose(fit.params, exact.params, atol=1e-4)
    assert fit.llf == pytest.approx(exact.llf, abs=1e-5)


# Patients within hospitals, and sparse maps

NESTED = "y ~ 1 + (1 | hospital/patient)"


@pytest.fixture(scope="module")
def hospitals():
    """Two binary visits of 300 patients in each of 40 hospitals, whose effects have sd 0.3 and average exactly 0."""
    rng, patient = np.random.default_rng(1), np.repeat(np.arange(12_000), 2)
    effects = rng.normal(0, 0.3, 40)
    draw = rng.random(len(patient))
    eta = -2 + (effects - effects.mean())[patient // 300] + rng.normal(0, 1, 12_000)[patient]
    rows = pd.DataFrame({"hospital": patient // 300, "patient": patient, "y": (draw < expit(eta)).astype(int)})
    return bigglmm.fit(NESTED, rows, family="binomial")


@pytest.mark.slow
def test_the_default_fit_of_patients_within_hospitals_covers_the_patients_variance(hospitals):
    patients = variance(hospitals, "(1 | hospital:patient)")
    assert abs(patients["estimate"] - 1.0) < 4 * patients["se"]


def test_the_default_does_not_rate_the_average_hospital_worse_than_average(hospitals):
    """The intercept's score is the sum of the effects' conditional means over their variance, so they average 0."""
    assert abs(np.log(hospitals.risks("hospital")["risk"]).mean()) < 0.03


def disease_map(seed, side=12, years=6):
    """Counts on a lattice: intercept 0.5, a BYM field of variance 0.98 with phi 0.69, and a type IV interaction."""
    rng, areas = np.random.default_rng(seed), side * side
    edges = [(i * side + j, i * side + j + 1) for i in range(side) for j in range(side - 1)]
    edges += [(i * side + j, (i + 1) * side + j) for i in range(side - 1) for j in range(side)]
    adjacent = np.zeros((areas, areas))
    adjacent[tuple(np.array(edges).T)] = 1
    adjacent += adjacent.T
    values, vectors = np.linalg.eigh(np.diag(adjacent.sum(1)) - adjacent)
    root = (vectors[:, 1:] / np.sqrt(values[1:])) @ vectors[:, 1:].T  # symmetric, so free of the basis
    field = rng.normal(0, 0.55, areas) + root @ rng.normal(size=areas)
    walks = np.cumsum(1.5 * root @ rng.normal(size=(areas, years)), axis=1)
    eta = 0.5 + (field - field.mean())[:, None] + walks - walks.mean(1, keepdims=True)
    rows = pd.DataFrame({"area": np.repeat(np.arange(areas), years), "year": np.tile(np.arange(years), areas)})
    return rows.assign(y=rng.poisson(np.exp(eta.ravel()))), edges


@pytest.fixture(scope="module")
def maps():
    formula = "y ~ bym2(area) + icar(area):rw1(year)"
    return [silently(formula, rows, family="poisson", graph=edges) for rows, edges in map(disease_map, range(5))]


@pytest.mark.slow
def test_the_default_keeps_the_unstructured_part_of_bym2_beside_an_interaction(maps):
    """The true phi is 0.69. PQL gives 0.54 to 0.91 for these maps, and Laplace 1."""
    assert np.median([variance(fit, "bym2(area)", "phi")["estimate"] for fit in maps]) < 0.9


def test_the_default_intercept_of_a_space_time_map_is_right(maps):
    assert {fit.method for fit in maps} == {"ep"}
    assert abs(np.mean([fit.params["Intercept"] for fit in maps]) - 0.5) < 0.05


# Heavy tails


@pytest.mark.parametrize("options", [{}, {"robust": "zone"}], ids=["default", "robust"])
def test_tweedie_gives_no_credibility_to_zones_drawn_at_random(options):
    """Claims are lognormal, and the zones are labels drawn after them, so their variance is 0."""
    rng, n = np.random.default_rng(1), 20_000
    claims = rng.poisson(0.15, n)
    cost = np.bincount(np.repeat(np.arange(n), claims), rng.lognormal(6, 1.5, claims.sum()), n)
    book = pd.DataFrame({"cost": cost, "zone": rng.integers(100, size=n)})
    zone = variance(silently("cost ~ 1 + (1 | zone)", book, family="tweedie", **options), "(1 | zone)")
    assert zone["estimate"] < 3 * zone["se"]


def test_tweedie_errors_hold_with_lognormal_claims():
    """The sandwich error of the same estimate, computed here."""
    rng, n = np.random.default_rng(0), 8000
    x = rng.normal(size=n)
    claims = rng.poisson(0.5 * np.exp(0.3 * x))
    y = np.bincount(np.repeat(np.arange(n), claims), rng.lognormal(0, 1.3, claims.sum()), n)
    fit = silently("y ~ x", pd.DataFrame({"x": x, "y": y}), family="tweedie")
    X, power = np.c_[np.ones(n), x], variance(fit, "tweedie", "power").estimate
    mu = np.exp(X @ fit.params.to_numpy())
    influence = (X * ((y - mu) * mu ** (1 - power))[:, None]) @ np.linalg.inv(X.T * mu ** (2 - power) @ X)
    assert fit.bse["x"] > 0.85 * np.sqrt((influence[:, 1] ** 2).sum())
    assert noted(fit, "heavier tails") and not noted(fit, "was fixed") and fit.variance.se.notna().all()


@may_warn(HeavyTails)
def test_a_gamma_hurdle_gives_no_credibility_to_zones_drawn_at_random():
    rng, n = np.random.default_rng(0), 20_000
    book = pd.DataFrame({"cost": rng.lognormal(6, 1.2, n) * (rng.random(n) < 0.3), "zone": rng.integers(200, size=n)})
    options = {"family": "gamma", "link": "log", "hurdle": "~ 1"}
    by_likelihood = variance(bigglmm.fit("cost ~ 1 + (1 | zone)", book, method="laplace", **options), "(1 | zone)")
    fit = silently("cost ~ 1 + (1 | zone)", book, **options)
    assert by_likelihood.estimate > 4 * by_likelihood.se
    assert variance(fit, "(1 | zone)").estimate < 2 * by_likelihood.se


def test_a_variances_limits_in_pairs_are_as_wide_as_its_profile():
    """The working linear model alone would make them half as wide."""
    fit = silently("y ~ x + (1 | g)", groups(400, 2, 1.4), family="binomial")
    profile, limits = fit.profile("sigma2"), fit.variance.iloc[0]
    assert limits.upper - limits.lower == pytest.approx(profile.upper - profile.lower, rel=0.1)


def lognormal_amounts(variance):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(2000), 3)
    x = rng.normal(size=len(g))
    logs = 0.5 * x + variance**0.5 * rng.normal(size=2000)[g] + 1.2 * rng.normal(size=len(g))
    return pd.DataFrame({"g": g, "x": x, "y": np.exp(logs)})


def test_heavy_tails_in_groups_of_three_do_not_turn_into_effects():
    """The gamma likelihood gives a variance of 0.27, with a standard error of 0.02."""
    assert silently("y ~ x + (1 | g)", lognormal_amounts(0), family="gamma", link="log").variance.estimate[0] < 0.03


def test_heavy_tails_beside_real_effects_in_groups_of_three_are_refused():
    with refused("heavier tails", "(1 | g)", "logarithm", 'method="quadrature"'):
        bigglmm.fit("y ~ x + (1 | g)", lognormal_amounts(1), family="gamma", link="log")
