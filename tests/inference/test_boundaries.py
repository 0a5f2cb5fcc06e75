"""Variances of 0, correlations of 1, and means at the end of their range."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import bigglmm
from bigglmm.findings.convergence import MeansAtRangeEnd, NotConverged
from bigglmm.findings.inference import OnBoundary
from tests.helpers import grouped, linear, may_warn, noted, parameter, refused, warns_of

METHODS = ["pql", "laplace"]


@pytest.mark.parametrize(("seed", "lmer"), [(16, -215.81382), (3, -212.02088), (10, -200.32303), (1, -192.72434)])
def test_a_singular_fit_of_four_effects_converges_without_alarm(seed, lmer):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(12), 12)
    rows = pd.DataFrame(
        {"g": g, "f": np.tile(list("abcd"), 36), "y": 0.5 * rng.normal(size=12)[g] + rng.normal(size=144)}
    )
    fit = bigglmm.fit("y ~ f + (f | g)", rows, family="gaussian", reml=True, method="laplace")
    assert fit.converged and fit.llf > lmer - 1e-4 and not any("Remove a random term" in note for note in fit.notes)


@pytest.mark.parametrize("method", METHODS)
def test_ar1_ends_as_a_random_walk_when_rho_reaches_one(method):
    for seed in range(6):
        rng, t = np.random.default_rng(seed), np.repeat(np.arange(12), 10)
        rows = pd.DataFrame({"t": t, "y": rng.poisson(np.exp(1 + 0.3 * rng.normal(size=12).cumsum()[t]))})
        fit = bigglmm.fit("y ~ 1 + ar1(t)", rows, family="poisson", reml=True, method=method)
        assert fit.converged and fit.bse["Intercept"] < 5


@pytest.mark.parametrize(("seed", "lme"), [(4, -240.68437), (5, -236.27921)])
def test_a_growth_curve_with_autoregressive_errors(seed, lme):
    rng, g, t = np.random.default_rng(seed), np.repeat(range(30), 6), np.tile(range(6), 30)
    root = np.linalg.cholesky(0.7 ** np.abs(t[:6, None] - t[:6]))
    y = rng.normal(size=30)[g] + 0.4 * rng.normal(size=30)[g] * t + (rng.normal(size=(30, 6)) @ root.T).ravel()
    fit = linear("y ~ t + (t | g) + ar1(t, by=g)", pd.DataFrame({"g": g, "t": t, "y": y}))
    assert fit.converged and fit.llf == pytest.approx(lme, abs=1e-3)  # nlme::lme with corAR1: the dispersion is 0


def test_a_dispersion_can_be_fixed_at_zero():
    rows = grouped().assign(t=np.tile(range(10), 20))
    fit = linear("y ~ ar1(t, by=g)", rows, control={"fixed": {"family": {"dispersion": 0}}})
    assert fit.converged and parameter(fit, "dispersion").estimate == 0


def test_a_risk_that_reaches_one_under_the_log_link_is_a_boundary():
    rng = np.random.default_rng(2)
    rows = pd.DataFrame({"x": rng.uniform(size=400)})
    rows["y"] = rng.binomial(1, stats.logistic.cdf(-2 + 6 * rows.x))
    with warns_of(MeansAtRangeEnd):
        fit = bigglmm.fit("y ~ x", rows, family="binomial", link="log")
    assert fit.converged
    assert list(fit.params) == pytest.approx([-0.9874, 0.9874], abs=0.002)  # the maximum with every risk at most 1


@pytest.mark.parametrize("method", METHODS)
def test_the_limit_of_ar1_is_the_random_walk(method):
    rng, t = np.random.default_rng(0), np.repeat(np.arange(12), 10)
    rows = pd.DataFrame({"t": t, "y": rng.poisson(np.exp(1 + (0.15 + 0.1 * rng.normal(size=12)).cumsum()[t]))})
    ar1, walk = (bigglmm.fit(f"y ~ {f}(t)", rows, family="poisson", reml=True, method=method) for f in ("ar1", "rw1"))
    assert parameter(ar1, "rho").boundary and noted(ar1, "random walk")
    np.testing.assert_allclose([ar1.params, ar1.bse], [walk.params, walk.bse], rtol=1e-3)
    np.testing.assert_allclose(ar1.ranef(), walk.ranef(), atol=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("control", [None, {"fixed": {"family": {"dispersion": 0}}}])
def test_without_a_residual_ar1_is_generalised_least_squares(method, control):
    rng, t = np.random.default_rng(0), np.tile(range(8), 25)
    rows = pd.DataFrame(
        {"g": np.repeat(range(25), 8), "t": t, "y": rng.normal(size=(25, 8)).cumsum(1).cumsum(1).ravel()}
    )
    fit = bigglmm.fit("y ~ t + ar1(t, by=g)", rows, family="gaussian", method=method, control=control)
    sigma2, rho, dispersion = fit.variance.estimate
    V = np.kron(np.eye(25), sigma2 * rho ** np.abs(t[:8, None] - t[:8]))
    exact = smf.gls("y ~ t", rows, sigma=V).fit()
    assert dispersion == 0 and fit.llf == pytest.approx(exact.llf, abs=1e-3)
    np.testing.assert_allclose(fit.params, exact.params, atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
@may_warn(OnBoundary)
def test_a_response_that_is_constant_within_groups_is_said_to_be(method):
    rows = grouped().assign(y=lambda d: np.sin(d.g))
    fit = linear("y ~ 1 + (1 | g)", rows, method=method)
    assert list(fit.variance.estimate) == pytest.approx([rows.y.var(ddof=0), 0], rel=1e-3) and noted(fit, "exactly")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("terms", ["x", "x + (1 | g)"])
@pytest.mark.parametrize(("family", "link"), [("binomial", "log"), ("binomial", "identity"), ("poisson", "identity")])
def test_a_mean_at_the_end_of_its_range_is_blamed_on_the_link(family, link, terms, method):
    rng = np.random.default_rng(2)
    rows = pd.DataFrame({"x": rng.uniform(size=400), "g": np.arange(400) % 10})
    rows["y"] = rng.binomial(1, stats.logistic.cdf(-6 + 12 * rows.x))
    options = {"family": family, "link": link, "method": method}
    if method == "laplace" and (link, terms) != ("log", "x"):  # in these there is no proper mode
        with refused("no Laplace approximation") as refusal:
            bigglmm.fit(f"y ~ {terms}", rows, **options)
        said = str(refusal.value)
    else:
        with may_warn(MeansAtRangeEnd, NotConverged):
            said = bigglmm.fit(f"y ~ {terms}", rows, **options).notes[0]
    assert f"{link} link" in said and "max_iter" not in said
    assert bigglmm.fit(f"y ~ {terms}", rows, family=family, method=method).converged
