"""Fields over points that change in time, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from scipy.spatial.distance import cdist

import bigglmm
from bigglmm.covariance import joint, space_time
from bigglmm.findings.estimators import EstimatorBiased
from bigglmm.results.prediction import kriging
from tests.helpers import linear, may_warn, noted, refused

FORMULA = "y ~ exponential(x, z):ar1(year)"


def covariance(a, b, sigma2, field_range, rho):
    lags = np.abs(np.subtract.outer(a.year.to_numpy(), b.year.to_numpy()))
    return sigma2 * np.exp(-cdist(a[["x", "z"]], b[["x", "z"]]) / field_range) * rho**lags


@pytest.fixture(scope="module")
def rows():
    """Forty sites in six of eight years, with some visits missed."""
    rng = np.random.default_rng(0)
    sites = pd.DataFrame(rng.uniform(0, 10, (40, 2)), columns=["x", "z"])
    rows = sites.merge(pd.DataFrame({"year": [0, 1, 2, 4, 5, 7]}), how="cross").sample(200, random_state=0)
    field = np.linalg.cholesky(covariance(rows, rows, 1, 3, 0.7)) @ rng.normal(size=len(rows))
    return rows.assign(y=field + rng.normal(0, 0.3, len(rows)), count=rng.poisson(5 * np.exp(field / 2)))


@pytest.fixture(scope="module")
def new(rows):
    """Fitted and new places, at fitted, skipped and later times."""
    places = pd.concat([rows[["x", "z"]][:3], rows[["x", "z"]][3:9] + 0.4])
    return places.merge(pd.DataFrame({"year": [1, 3, 7, 9]}), how="cross")


@pytest.fixture(scope="module")
def exact(rows):
    return linear(FORMULA, rows, reml=False)


def test_the_fit_is_at_the_dense_maximum(rows, exact):
    def loglik(theta):
        whole = covariance(rows, rows, *theta[:3]) + theta[3] * np.eye(len(rows))
        return stats.multivariate_normal(np.full(len(rows), exact.params.iloc[0]), whole).logpdf(rows.y)

    assert list(exact.variance.parameter) == ["sigma2", "range", "rho", "dispersion"]
    theta = exact.variance.estimate.to_numpy(float)
    assert exact.llf == pytest.approx(loglik(theta), abs=1e-6)
    for step in 1e-4 * np.diag(theta):
        assert abs(loglik(theta + step) - loglik(theta - step)) < 1e-7
    assert linear("y ~ ar1(year):exponential(x, z)", rows, reml=False).llf == pytest.approx(exact.llf)


def test_a_stored_fit_kriges_new_places_and_times(rows, new, exact, tmp_path):
    *theta, noise = exact.variance.estimate
    precision = np.linalg.inv(covariance(rows, rows, *theta) + noise * np.eye(len(rows)))
    weights = covariance(new, rows, *theta) @ precision
    rest = 1 - weights.sum(1)
    variance = theta[0] - (weights * covariance(new, rows, *theta)).sum(1) + rest**2 / precision.sum()
    exact.save(tmp_path / "fit")
    predicted = bigglmm.load(tmp_path / "fit").predict(new)
    np.testing.assert_allclose(predicted["mean"], rest * exact.params.iloc[0] + weights @ rows.y, atol=1e-6)
    np.testing.assert_allclose(predicted["se"], np.sqrt(variance), rtol=0.01)

    ahead = exact.ranef(ahead=2)
    assert ahead.index.names == ["x", "z", "year"] and len(ahead) == 40 * 8
    forecast = exact.predict(ahead.index.to_frame(index=False))["mean"] - exact.params.iloc[0]
    np.testing.assert_allclose(ahead.estimate, forecast, atol=1e-8)


@pytest.mark.parametrize("exact_sites", [2000, 0])
def test_joint_draws_and_sums_have_the_conditional_covariance(new, exact, exact_sites, monkeypatch):
    monkeypatch.setattr(joint, "_EXACT_SITES", exact_sites)
    structure, theta = exact._solution.model.terms[0], exact._solution.theta[:3]
    natural = structure.natural(theta)
    fitted = pd.DataFrame(dict(zip(["x", "z", "year"], structure.labels, strict=True)))
    new = new[structure.locate(tuple(new[name].to_numpy() for name in new)) < 0]
    levels = tuple(new[name].to_numpy() for name in new)
    given = np.zeros((structure.size, 4000))
    draws = joint.draw_given(structure, theta, levels, given, np.random.default_rng(0), 10**9)
    cross = covariance(fitted, new, *natural)
    expected = covariance(new, new, *natural) - cross.T @ np.linalg.solve(covariance(fitted, fitted, *natural), cross)
    np.testing.assert_allclose(np.cov(draws), expected, atol=0.07 * natural[0])
    amounts = sparse.csr_matrix(np.ones((1, len(new))))
    inherited = amounts @ structure.extend(theta, levels).weights
    of_sum = joint.variances_given(structure, theta, levels, amounts, inherited, 10**9)
    assert of_sum == pytest.approx([expected.sum()], rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("time", ["ar1", "rw1", "iid"])
def test_the_approximation_is_near_the_exact_field(rows, new, time, monkeypatch):
    formula = f"y ~ exponential(x, z):{time}(year)"
    dense = linear(formula, rows, reml=False)
    monkeypatch.setattr(space_time, "_MAX_EXACT_ENTRIES", 0)
    monkeypatch.setattr(kriging, "_MAX_SOLVED", 0)
    fit = linear(formula, rows, reml=False)
    assert noted(fit, "Vecchia") and fit.llf == pytest.approx(dense.llf, abs=0.5)
    predicted, expected = fit.predict(new), dense.predict(new)
    assert (np.abs(predicted["mean"] - expected["mean"]) < 0.1 * expected["se"]).all()
    np.testing.assert_allclose(predicted["se"], expected["se"], rtol=0.03)


@pytest.mark.slow
@may_warn(EstimatorBiased)
def test_counts_are_fitted_compared_and_drawn(rows, new, tmp_path):
    fit = bigglmm.fit("count ~ matern(x, z):ar1(year)", rows, family="poisson")
    apart = bigglmm.fit("count ~ matern(x, z):iid(year)", rows, family="poisson")
    assert fit.converged and bigglmm.compare(apart, fit).pvalue.min() < 0.01
    assert len(fit.simulate(new)) == len(new)
    total = fit.totals(new)
    assert total.estimate.iloc[0] == pytest.approx(fit.totals(new, draws=2000).mean(axis=1).iloc[0], rel=0.05)
    assert len(fit.plot.map(at=[0, 7])) == 2
    assert fit.plot.surface(at=4).get_title().endswith(", 4")
    fit.plot.time(levels=[(rows.x.iloc[0], rows.z.iloc[0])], ahead=1)
    with refused("its sites"):
        fit.plot.time(levels=["a"])
    fit.report(tmp_path / "report.html")
    assert "The field at the middle" in (tmp_path / "report.html").read_text()
