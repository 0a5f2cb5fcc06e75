"""Expectation propagation against a dense textbook version, against quadrature, and against its own values."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bigglmm
from bigglmm import Control
from bigglmm.api.result import solution_of
from bigglmm.estimators.ep.likelihood import WarmStartedPropagation
from bigglmm.estimators.ep.matching import HermiteRule
from bigglmm.findings.inference import Overdispersion
from bigglmm.fitting.reopening import reopen
from bigglmm.io.rows import partitions
from bigglmm.kernels.moment_matching import match_moments
from bigglmm.runtime import open_executor
from tests import dense, laws
from tests.helpers import assert_same, fit_car, lattice, may_warn, study
from tests.servers import local_cluster


def test_the_matched_weights_have_a_mean_of_0_and_a_variance_of_1():
    rng, rule = np.random.default_rng(0), HermiteRule.of(20)
    eta = rng.normal(0, 2, (50, 1)) + rng.uniform(0.01, 2, (50, 1)) * rule.nodes
    logs = rng.poisson(2, (50, 1)) * eta - np.exp(eta) + rule.log_weights
    weights, values = np.empty_like(logs), np.empty(50)
    match_moments(logs, rule.nodes, np.zeros(50), np.zeros(50), weights, values)
    np.testing.assert_allclose(weights @ rule.nodes[:, None] ** [0, 1, 2], [[1, 0, 1]] * 50, atol=1e-8)
    # They differ from the likelihood's by a quadratic alone, whose mean under them is the value.
    for row, shares, value in zip(logs, weights, values, strict=True):
        kept = shares > 1e-200
        quadratic = np.polyfit(rule.nodes[kept], row[kept] - np.log(shares[kept]), 2)
        np.testing.assert_allclose(np.polyval(quadratic, rule.nodes[kept]), row[kept] - np.log(shares[kept]), atol=1e-6)
        assert quadratic[0] + quadratic[2] == pytest.approx(value, abs=1e-6)


def textbook_probit(signs, mean, covariance):
    """Rasmussen and Williams (2006), section 3.6: the log-likelihood, and the mean of the latent field."""
    precision, shift = np.zeros(len(signs)), np.zeros(len(signs))
    for _ in range(200):
        posterior = np.linalg.solve(np.eye(len(signs)) + covariance * precision, covariance)
        centre, variance = posterior @ shift, posterior.diagonal()
        cavity_variance = 1 / (1 / variance - precision)
        cavity_mean = cavity_variance * (centre / variance - shift)
        z = signs * (mean + cavity_mean) / np.sqrt(1 + cavity_variance)
        ratio = np.exp(stats.norm.logpdf(z) - special.log_ndtr(z))
        tilted_mean = cavity_mean + signs * cavity_variance * ratio / np.sqrt(1 + cavity_variance)
        tilted_variance = cavity_variance - cavity_variance**2 * ratio * (z + ratio) / (1 + cavity_variance)
        precision += (1 / tilted_variance - 1 / cavity_variance - precision) / 2
        shift += (tilted_mean / tilted_variance - cavity_mean / cavity_variance - shift) / 2
    sites = stats.multivariate_normal.logpdf(shift / precision, cov=covariance + np.diag(1 / precision))
    overlaps = stats.norm.logpdf(shift / precision, cavity_mean, np.sqrt(cavity_variance + 1 / precision))
    return sites + (special.log_ndtr(z) - overlaps).sum(), centre


@pytest.mark.slow
def test_a_binary_field_is_the_maximum_of_the_textbook_likelihood():
    rng = np.random.default_rng(3)
    rows = pd.DataFrame({"east": np.sort(rng.uniform(0, 10, 120)), "north": rng.uniform(0, 10, 120)})
    distances = np.linalg.norm(rows.to_numpy()[:, None] - rows.to_numpy(), axis=2)
    field = np.linalg.cholesky(1.5 * np.exp(-distances / 2)) @ rng.normal(size=120)
    rows["y"] = 1 * (0.3 + field + rng.normal(size=120) > 0)
    fit = bigglmm.fit("y ~ exponential(east, north)", rows, family="binomial", link="probit", method="ep")
    estimates, errors = np.append(fit.params, fit.variance.estimate), np.append(fit.bse, fit.variance.se)

    def textbook(moves):
        intercept, variance, reach = estimates + errors * moves
        return textbook_probit(2.0 * rows.y.to_numpy() - 1, intercept, variance * np.exp(-distances / reach))

    llf, means = textbook(np.zeros(3))
    assert fit.converged and fit.method == "ep" and fit.llf == pytest.approx(llf, abs=1e-5)
    np.testing.assert_allclose(fit.ranef().estimate, means, atol=1e-4)
    np.testing.assert_allclose(dense.gradient(lambda moves: textbook(moves)[0], np.zeros(3), 1e-3), 0, atol=1e-3)
    hessian = dense.hessian(lambda moves: textbook(moves)[0], np.zeros(3), 0.01)
    np.testing.assert_allclose(np.linalg.inv(-hessian).diagonal(), 1, atol=0.02)


@pytest.mark.parametrize("reml", [False, True])
def test_with_one_row_for_each_effect_it_is_the_exact_likelihood(reml):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": np.arange(500), "x": rng.normal(size=500)})
    rows["y"] = rng.poisson(np.exp(-0.5 + 0.5 * rows.x + rng.normal(0, 1.2, 500)))
    found, exact = (
        bigglmm.fit("y ~ x + (1 | g)", rows, family="poisson", method=method, reml=reml)
        for method in ("ep", "quadrature")
    )
    np.testing.assert_allclose((found.params - exact.params) / exact.bse, 0, atol=0.005)
    np.testing.assert_allclose(found.bse, exact.bse, rtol=0.005)
    np.testing.assert_allclose(found.variance[["estimate", "se"]], exact.variance[["estimate", "se"]], rtol=0.005)
    np.testing.assert_allclose(found.ranef().estimate, exact.ranef().estimate, atol=0.005)


@pytest.mark.parametrize(
    ("name", "part"),
    [
        ("gamma", None),
        ("tweedie", None),
        ("beta", None),
        ("negative_binomial", "hurdle"),
        ("poisson", "zero_inflation"),
    ],
)
def test_the_gradient_is_that_of_the_value(name, part):
    rows, options = laws.drawn(name, part, 300, groups=60, sd=0.7)
    rows["h"] = np.arange(300) % 7
    fit = bigglmm.fit(f"{laws.fixed_part(name)} + (1 | g) + (1 | h)", rows, **options | {"method": "laplace"})
    solution = solution_of(fit)
    with open_executor(False, threads=1) as executor:
        propagation = WarmStartedPropagation(
            reopen(solution, bigglmm.Source(rows), Control(), executor), solution.coef, solution.theta
        )
        v = solution.theta + 0.05
        numerical = dense.gradient(lambda at: propagation(at, 1e-8).value, v, 1e-4)
        np.testing.assert_allclose(propagation(v, 1e-8).gradient, numerical, rtol=1e-4, atol=1e-4)


def test_it_measures_its_own_error_in_small_groups():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(3000), 4)
    rows = pd.DataFrame({"g": g, "x": rng.normal(size=len(g))})
    rows["y"] = rng.poisson(np.exp(-2 + 0.5 * rows.x + rng.normal(size=3000)[g]))
    with pytest.warns(bigglmm.BigGLMMWarning, match="expectation propagation") as caught:
        found = bigglmm.fit("y ~ x + (1 | g)", rows, family="poisson", method="ep")
    exact = bigglmm.fit("y ~ x + (1 | g)", rows, family="poisson", method="quadrature")
    stated = float(str(caught[0].message).split("about ")[1].split()[0])
    assert stated == pytest.approx(
        (exact.variance.estimate[0] - found.variance.estimate[0]) / found.variance.se[0], rel=0.25
    )


@pytest.mark.slow
@may_warn(Overdispersion)
def test_files_threads_and_a_cluster_give_the_same_fit(tmp_path, monkeypatch):
    rows, formula = study(), "y ~ x + offset(log(pop)) + leroux(area) + (1 | h)"
    rows["x"] += np.linspace(0, 0.01, len(rows))  # so that no two rows merge
    whole = fit_car(rows, formula, method="ep")
    for j, part in enumerate(np.array_split(np.random.default_rng(0).permutation(len(rows)), 3)):
        rows.iloc[part].to_parquet(tmp_path / f"{j}.parquet")
    monkeypatch.setattr(partitions, "BATCH", len(rows) // 4)
    split = fit_car(tmp_path, formula, method="ep", control=Control(threads=1))
    assert_same(split, whole, 1e-4)
    with local_cluster() as client:
        assert fit_car(tmp_path, formula, method="ep", client=client).params.equals(split.params)


@may_warn(Overdispersion)
def test_a_wide_factor_gives_the_fit_of_its_dense_columns(monkeypatch):
    rows, formula = study(), "y ~ x + C(h) + offset(log(pop)) + leroux(area)"
    options = {"family": "poisson", "graph": lattice(), "method": "ep"}
    plain = bigglmm.fit(formula, rows, **options)
    monkeypatch.setattr("bigglmm.limits.WIDE_TERM", 5)
    wide = bigglmm.fit(formula, rows, **options)
    assert solution_of(wide).model.wide.any() and wide.llf == pytest.approx(plain.llf, abs=1e-6)
    assert_same(wide, plain, 1e-4)
