"""Families with two and three linear predictors, each one file, agree with dense references once registered."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import bigglmm
from bigglmm import families
from tests.extensions.choices import Choice, log_chances
from tests.extensions.heteroscedastic import Heteroscedastic
from tests.families import test_families as contract

N_GROUPS = 20
FORMULA = "y ~ x + (1 | g)"


@pytest.fixture(autouse=True, scope="module")
def registered():
    families.register(Heteroscedastic, Choice)
    yield
    del families.FAMILIES["heteroscedastic"], families.FAMILIES["choice"]


def covariates(rng, n):
    """The covariates have few values, so that rows merge into cells."""
    columns = {"x": rng.integers(0, 3, n) * 1.0, "z": rng.integers(-1, 2, n) * 1.0, "f": rng.choice(["a", "b"], n)}
    return pd.DataFrame({"g": np.arange(n) % N_GROUPS, **columns})


def hessian(function, at, steps):
    """Return the Hessian by central differences."""
    moves = np.diag(steps)
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    differences = [[sum(s * t * function(at + s * a + t * b) for s, t in corners) for a in moves] for b in moves]
    return np.array(differences) / (4 * np.outer(steps, steps))


def assert_is_the_maximum(fit, loglik):
    """`loglik` is a function of the coefficients and then the variance."""
    at, se = np.append(fit.params, fit.variance.estimate), np.append(fit.bse, fit.variance.se)
    assert fit.converged and fit.llf == pytest.approx(loglik(at), abs=1e-6)
    slopes = [(loglik(at + step) - loglik(at - step)) / 2e-3 for step in np.diag(1e-3 * se)]
    assert np.abs(slopes).max() < 1e-3
    np.testing.assert_allclose(se, np.sqrt(np.linalg.inv(-hessian(loglik, at, 0.01 * se)).diagonal()), rtol=2e-3)


@pytest.fixture(scope="module")
def measurements():
    rng = np.random.default_rng(0)
    rows = covariates(rng, 240)
    mean = 10 + 0.5 * rows.x + rng.normal(size=N_GROUPS)[rows.g]
    return rows.assign(y=rng.normal(mean, np.exp((1 + 0.8 * rows.z) / 2)))


@pytest.fixture(scope="module")
def fit(measurements, registered):
    return bigglmm.fit(FORMULA, measurements, family="heteroscedastic", method="laplace")


def dense_gaussian(rows, at):
    """Return the residuals, their covariance, and their covariance with the effects."""
    intercept, slope, log_dispersion, dispersion_slope, sigma2 = at
    Z = np.eye(N_GROUPS)[rows.g]
    V = sigma2 * Z @ Z.T + np.diag(np.exp(log_dispersion + dispersion_slope * rows.z))
    return (rows.y - intercept - slope * rows.x).to_numpy(), V, sigma2 * Z


def gaussian_loglik(rows):
    def loglik(at):
        residuals, V, _ = dense_gaussian(rows, at)
        return -(residuals @ np.linalg.solve(V, residuals) + np.linalg.slogdet(2 * np.pi * V)[1]) / 2

    return loglik


def test_two_predictors_maximise_the_exact_likelihood(measurements, fit):
    assert list(fit.params.index) == ["Intercept", "x", "dispersion_Intercept", "dispersion_z"]
    assert_is_the_maximum(fit, gaussian_loglik(measurements))


@pytest.mark.parametrize("method", ["auto", "quadrature", "ep"])
def test_every_method_is_exact_for_two_gaussian_predictors(measurements, fit, method):
    other = bigglmm.fit(FORMULA, measurements, family="heteroscedastic", method=method, reml=False)
    assert other.converged and other.llf == pytest.approx(fit.llf, abs=1e-5)
    assert (abs(other.params - fit.params) < 0.01 * fit.bse).all()


def test_two_predictors_predict_the_mean_and_the_spread(measurements, fit):
    rows = measurements
    residuals, V, with_effects = dense_gaussian(rows, np.append(fit.params, fit.variance.estimate))
    effects = with_effects.T @ np.linalg.solve(V, residuals)
    mean = fit.predict(rows)
    np.testing.assert_allclose(mean["mean"], rows.y - residuals + effects[rows.g], rtol=1e-7)
    dispersion = np.exp(fit.params["dispersion_Intercept"] + fit.params["dispersion_z"] * rows.z)
    new = fit.predict(rows, interval="prediction")
    np.testing.assert_allclose(new["se"] ** 2, mean["se"] ** 2 + dispersion, rtol=0.01)
    many = pd.concat([rows] * 100, ignore_index=True)
    errors = np.ravel(fit.simulate(many, seed=0)) - np.tile(mean["mean"], 100)
    assert stats.kstest(errors / np.tile(np.sqrt(dispersion), 100), "norm").pvalue > 0.01
    assert fit.margins("x")["estimate"].item() == pytest.approx(fit.params["x"])
    assert not fit.diagnose().flags and not fit.diagnose(data=rows.iloc[1:]).flags


def test_two_predictors_are_stored_and_reported(measurements, fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = bigglmm.load(tmp_path / "fit")
    pd.testing.assert_series_equal(loaded.params, fit.params)
    for options in ({}, {"interval": "prediction"}):
        pd.testing.assert_frame_equal(loaded.predict(measurements, **options), fit.predict(measurements, **options))
    assert "dispersion_z" in str(loaded.summary())
    loaded.report(tmp_path / "report.html")
    assert "The model of the dispersion" in (tmp_path / "report.html").read_text("utf-8")


def test_the_layout_says_which_predictor_each_term_belongs_to(fit):
    model = fit._solution.model
    assert [place.predictor for place in model.layout.places] == [0, 0, 1, 1, 0]
    roles = model.design.roles
    formula = replace(roles.formula, random=tuple(replace(term, predictor=1) for term in roles.formula.random))
    moved = replace(model, design=replace(model.design, roles=replace(roles, formula=formula)))
    assert [place.predictor for place in moved.layout.places] == [0, 0, 1, 1, 1]


def choice_etas(rows, beta):
    first = beta[0] + beta[1] * rows.x
    second = beta[2] + beta[3] * rows.x
    third = beta[4] + beta[5] * (rows.f == "b") + beta[6] * rows.z
    return np.array([first, second, third])


@pytest.fixture(scope="module")
def choices():
    rng = np.random.default_rng(1)
    rows = covariates(rng, 600)
    etas = choice_etas(rows, [0.2, 0.3, -0.3, 0.4, 0.1, 0.5, -0.6])
    etas[0] += rng.normal(size=N_GROUPS)[rows.g]
    return rows.assign(y=(log_chances(etas) + rng.gumbel(size=(4, len(rows)))).argmax(0))


def choice_loglik(rows, n_nodes):
    """Return the likelihood by adaptive quadrature, which with one node is Laplace's."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(n_nodes)
    y, g = rows.y.to_numpy(), rows.g.to_numpy()

    def loglik(at):
        etas, sigma2 = choice_etas(rows, at), at[-1]

        def logs(b):
            return log_chances([etas[0] + b[g], *etas[1:]])

        b = np.zeros(N_GROUPS)
        for _ in range(8):
            chance = np.exp(logs(b)[1])
            curvature = np.bincount(g, chance * (1 - chance)) + 1 / sigma2
            b += (np.bincount(g, (y == 1) - chance) - b / sigma2) / curvature
        terms = []
        for node, weight in zip(nodes, weights, strict=True):
            moved = b + node / np.sqrt(curvature)
            joint = np.bincount(g, logs(moved)[y, np.arange(len(y))]) - moved**2 / (2 * sigma2)
            terms.append(joint + node**2 / 2 + np.log(weight / np.sqrt(2 * np.pi * sigma2 * curvature)))
        return special.logsumexp(terms, axis=0).sum()

    return loglik


@pytest.mark.parametrize(("method", "control"), [("laplace", {}), ("quadrature", {"nodes": 9})])
def test_three_predictors_maximise_the_dense_likelihood(choices, method, control):
    fit = bigglmm.fit(FORMULA, choices, family="choice", method=method, control=control)
    assert list(fit.params.index[2:]) == ["second_Intercept", "second_x", "third_Intercept", "third_f[T.b]", "third_z"]
    assert_is_the_maximum(fit, choice_loglik(choices, control.get("nodes", 1)))


def test_three_predictors_by_expectation_propagation_are_near_the_exact_maximum(choices):
    fit = bigglmm.fit(FORMULA, choices, family="choice", method="ep")
    at = np.append(fit.params, fit.variance.estimate)
    loglik = choice_loglik(choices, 9)
    exact = optimize.minimize(lambda moved: -loglik(moved), at).x
    assert fit.converged and (abs(fit.params - exact[:-1]) < 0.02 * fit.bse).all()


def test_three_predictors_beside_a_smooth_carry_their_errors_into_a_prediction(choices):
    rows = choices.assign(t=np.linspace(0, 1, len(choices)))
    fixed = {"s(t)": {"sigma2": 0.0}}
    smooth = bigglmm.fit("y ~ x + s(t, k=6)", rows, family="choice", method="laplace", control={"fixed": fixed})
    line = bigglmm.fit("y ~ x + t", rows, family="choice")
    assert smooth.llf == pytest.approx(line.llf, abs=1e-6)

    def chance_of_zero(beta):
        etas = choice_etas(rows, np.delete(beta, 2))
        etas[0] += beta[2] * rows.t
        return np.exp(log_chances(etas)[0])

    beta = line.params.to_numpy()
    slopes = np.array([(chance_of_zero(beta + h) - chance_of_zero(beta - h)) / 2e-6 for h in 1e-6 * np.eye(len(beta))])
    se = np.sqrt(np.einsum("ai,ab,bi->i", slopes, line.cov_params(), slopes))
    for fit in (line, smooth):
        predicted = fit.predict(rows, kind="prob-zero")
        np.testing.assert_allclose(predicted[["mean", "se"]].T, [chance_of_zero(beta), se], rtol=1e-4)


@pytest.mark.parametrize("kind", [("heteroscedastic", "identity"), ("choice", "log")], ids=str)
def test_the_derivatives_keep_their_contract(kind):
    contract.test_four_derivatives_agree_with_differences(kind)
    contract.test_the_working_quantities_follow_from_the_likelihood(kind)
