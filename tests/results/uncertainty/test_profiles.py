"""A profile is of the likelihood that the fit rests on, and a bootstrap refuses where it would mislead."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bigglmm
from bigglmm.findings.estimators import EstimatorBiased
from bigglmm.findings.inference import HeavyTails
from tests.helpers import may_warn, refused


def binary_groups():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(100), 5)
    x = rng.normal(2, 1, 500)
    return pd.DataFrame({"g": g, "x": x, "y": rng.binomial(1, expit(x - 2 + rng.normal(0, 1.2, 100)[g]))})


@pytest.mark.slow
@pytest.mark.parametrize("parameter", ["Intercept", "x", "sigma2"])
def test_the_profile_of_expectation_propagation_falls_as_a_held_fit_does(parameter):
    rows, options = binary_groups().assign(one=1.0), {"family": "binomial", "method": "ep"}
    fit = bigglmm.fit("y ~ x + (1 | g)", rows, **options)
    profile = fit.profile(parameter)
    for limit in (profile.lower, profile.upper):
        terms = {"Intercept": f"0 + x + offset({limit} * one)", "x": f"offset({limit} * x)", "sigma2": "x"}[parameter]
        fixed = {"(1 | g)": {"sigma2": limit}} if parameter == "sigma2" else None
        held = bigglmm.fit(f"y ~ {terms} + (1 | g)", rows, control={"fixed": fixed}, **options)
        assert fit.llf - held.llf == pytest.approx(1.9207, abs=0.01)


def claims():
    rng = np.random.default_rng(1)
    return pd.DataFrame(
        {"cost": rng.lognormal(6, 1.2, 3000), "g": rng.integers(60, size=3000), "x": rng.normal(size=3000)}
    )


@pytest.mark.parametrize("terms", ["x", "x + (1 | g)"])
@pytest.mark.parametrize("family", ["gamma", "tweedie"])
def test_a_profile_allows_for_heavy_tails(family, terms):
    rows = claims()
    rows["cost"] *= 1 if family == "gamma" else rows.index % 3 > 0
    fit = bigglmm.fit(f"cost ~ {terms}", rows, family=family, link="log")
    profile = fit.profile("x")
    by_moments = rows["cost"].std() / rows["cost"].mean() / np.sqrt(len(rows))
    assert profile.upper - profile.lower == pytest.approx(2 * 1.96 * by_moments, rel=0.1)


@may_warn(HeavyTails)
def test_a_bootstrap_does_not_draw_too_little_spread_for_heavy_tails():
    arguments, options = ("cost ~ x + (1 | g)", claims()), {"family": "gamma", "link": "log"}
    with refused("heavier tails", "Leave method out"):
        bigglmm.fit(*arguments, method="laplace", **options).bootstrap(10)
    fit = bigglmm.fit(*arguments, **options)
    assert fit.bootstrap(40).loc["x", "se"] == pytest.approx(fit.bse["x"], rel=0.3)


def test_a_bootstrap_that_loses_its_extreme_replicates_is_refused():
    rows = pd.DataFrame({"x": np.arange(10.0), "y": [0, 0, 0, 0, 1, 0, 1, 1, 1, 1]})
    with refused("replicates could not be fitted", "profile"):
        bigglmm.fit("y ~ x", rows, family="binomial").bootstrap(30)


def test_the_profile_of_a_default_fit_takes_an_accurate_likelihood_by_itself(shared):
    rows, formula = pd.read_csv(shared / "bacteria" / "rows.csv"), "y ~ trt + late + (1 | id)"
    found, right = (
        bigglmm.fit(formula, rows, family="binomial", method=method).profile("sigma2")
        for method in ("auto", "quadrature")
    )
    assert (found.lower, found.upper) == pytest.approx((right.lower, right.upper), rel=1e-3)


@may_warn(EstimatorBiased)
def test_a_likelihood_that_jumps_at_the_end_of_the_links_range_has_no_profile():
    rng, g = np.random.default_rng(0), np.arange(600) // 3
    rows = pd.DataFrame({"g": g, "x": rng.normal(size=600)})
    rows["y"] = rng.binomial(1, np.minimum(1, np.exp(-1.2 + 0.15 * rows["x"] + rng.normal(0, 0.45, 200)[g])))
    fit = bigglmm.fit("y ~ x + (1 | g)", rows, family="binomial", link="log", method="ep")
    with refused("too rough", "logit"):
        fit.profile("x")
