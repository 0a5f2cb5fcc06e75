"""Prediction, simulation and checks for the families with zeros."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bigglmm
from bigglmm.findings.inference import Overdispersion
from bigglmm.system.records import EffectMeans
from tests import dense, laws
from tests.helpers import may_warn, refused

WITH_ZEROS = [model for model in laws.MODELS if model[0] != "beta"]


def mean_and_zero(name, part, rows, z):
    """Of `laws.fixed_part` without a random term."""
    k = 6 if part else 4
    zero = np.exp(laws.row_densities(name, part, rows.assign(y=0), z[:k], z[k:]))
    eta = z[0] + z[1] * (rows.f == "b") + z[2] * (rows.f == "c") + z[3] * rows.x
    mu = laws.mean_of(name, np.asarray(eta + (0 if laws.is_share(name) else np.log(rows["pop"]))))
    if part == "hurdle" and name != "gamma":
        mu = mu / laws.law(name, mu, 1, z[k:]).sf(0)
    return mu * (special.expit(-z[4] - z[5] * rows.x.to_numpy()) if part else 1), zero


@pytest.mark.slow
@pytest.mark.parametrize(("name", "part"), WITH_ZEROS)
@may_warn(Overdispersion)
def test_means_zeros_and_margins_have_the_errors_of_all_parameters(name, part):
    rows, options = laws.drawn(name, part)
    fit, k = bigglmm.fit(laws.fixed_part(name), rows, **options), 6 if part else 4
    z, se = np.append(fit.params, fit.variance.estimate), np.append(fit.bse, fit.variance.se)
    hessian = dense.hessian(
        lambda u: laws.row_densities(name, part, rows, *np.split(z + se * u, [k])).sum(), 0 * z, 0.02
    )

    def agrees(estimate, error, quantity):
        slopes = np.array([quantity(z + h) - quantity(z - h) for h in np.diag(1e-3 * se)]) / 2e-3
        np.testing.assert_allclose(estimate, quantity(z), rtol=1e-6)
        np.testing.assert_allclose(error**2, (slopes * np.linalg.solve(-hessian, slopes)).sum(0), rtol=2e-3)

    def mean(at, **columns):
        return mean_and_zero(name, part, rows.assign(**columns), at)[0]

    for j, kind in enumerate(["response", "prob-zero"]):
        found = fit.predict(rows, kind)
        agrees(found["mean"], found.se, lambda at, j=j: mean_and_zero(name, part, rows, at)[j])
        assert ((found.lower > 0) & (found.lower < found["mean"]) & (found["mean"] < found.upper)).all()

    def average(at, **columns):
        return np.average(mean(at, **columns), weights=trials)

    found, trials = fit.margins("x"), rows.get(options.get("trials"))
    agrees(found.estimate, found.se, lambda at: (average(at, x=rows.x + 1e-4) - average(at, x=rows.x - 1e-4)) / 2e-4)
    found = fit.margins("f")
    agrees(found.estimate, found.se, lambda at: np.array([average(at, f=f) - average(at, f="a") for f in "bc"]))
    found = fit.means("f", kind="response")
    typical = {column: np.average(rows[column], weights=trials) for column in ("x", "pop")}
    agrees(found.estimate, found.se, lambda at: np.array([mean(at, f=f, **typical)[0] for f in "abc"]))


def test_the_chance_of_a_zero_in_a_plain_family():
    rows = laws.drawn("binomial")[0]
    counts, shares = (
        bigglmm.fit("y ~ x", rows, family="poisson"),
        bigglmm.fit("y ~ x", rows, family="binomial", trials="n"),
    )
    np.testing.assert_allclose(counts.predict(rows, "prob-zero")["mean"], np.exp(-counts.predict(rows)["mean"]))
    np.testing.assert_allclose(shares.predict(rows, "prob-zero")["mean"], (1 - shares.predict(rows)["mean"]) ** rows.n)
    with refused("gaussian", "zero"):
        bigglmm.fit("y ~ x", rows, family="gaussian").predict(rows, "prob-zero")


def test_the_two_predictors_share_the_effects_uncertainty():
    """Against draws from the joint normal distribution, for a fitted group and a new one."""
    rows, options = laws.drawn("poisson", "zero_inflation", 150)
    fit = bigglmm.fit("y ~ x + (1 | g)", rows, **options)
    solution, rng = fit._solution, np.random.default_rng(0)
    vars(solution)["effect_means"] = EffectMeans()  # the effects' skew has tests of its own
    covariance = solution.posterior.times(np.eye(24))
    draws = rng.multivariate_normal(solution.coef, covariance, 400_000).T
    beta, new = solution.model.to_user @ draws[20:], pd.DataFrame({"x": 0.5, "g": [3, 99]})
    effects = np.array([draws[3], rng.normal(0, fit.variance.estimate[0] ** 0.5, 400_000)])
    means = np.exp(beta[0] + 0.5 * beta[1] + effects) * special.expit(-beta[2] - 0.5 * beta[3])
    expected, found = fit.predict(new, "expected"), fit.predict(new)
    # The mean is over the effect given the coefficients, whose own errors enter by the delta method.
    of_effect = np.array([1 / np.linalg.inv(covariance)[3, 3], fit.variance.estimate[0]])
    mean = fit.predict(new, random=False)["mean"] * np.exp([solution.coef[3], 0] + of_effect / 2)
    se = mean * np.sqrt(np.expm1(of_effect) + np.log(means).var(1) - of_effect)
    np.testing.assert_allclose([expected["mean"], expected.se], [mean, se], rtol=0.01)
    np.testing.assert_allclose(found.se / found["mean"], np.log(means).std(1), rtol=0.01)


@pytest.mark.parametrize(("name", "part"), laws.MODELS)
def test_simulated_rows_pass_the_checks_and_give_the_fit_back(name, part):
    rows, options = laws.drawn(name, part, 4000)
    fit = bigglmm.fit(formula := laws.fixed_part(name) + " + (1 | g)", rows, **options)
    checks = fit.diagnose()
    assert not checks.flags and stats.kstest(checks.residuals.residual, "norm").pvalue > 0.001
    assert checks.table.expected.sum() == pytest.approx(rows.y.sum(), rel=0.03)
    again = bigglmm.fit(formula, rows.assign(y=fit.simulate(rows).y), **options)
    assert (abs(again.params - fit.params) < 4 * fit.bse).all()
    assert (abs(again.variance.estimate - fit.variance.estimate) < 4 * fit.variance.se).all()


@pytest.mark.parametrize(
    ("truth", "fitted", "words"),
    [
        (("poisson", "zero_inflation"), "poisson", ['zero_inflation="~ 1"', 'hurdle="~ 1"']),
        (("negative_binomial_1", None), "poisson", ['"negative_binomial" or "negative_binomial_1"']),
        (("beta_binomial", None), "binomial", ["beta_binomial"]),
        (("tweedie", None), "gaussian", ['family="tweedie"']),
    ],
)
@may_warn(Overdispersion)
def test_diagnose_recommends_a_family(truth, fitted, words):
    rows, options = laws.drawn(*truth, 3000)
    flags = bigglmm.fit("y ~ x + (1 | g)", rows, family=fitted, trials=options.get("trials")).diagnose().flags
    assert any(all(word in flag for word in words) for flag in flags)
