"""Quadrature against integrals on a grid, and however the groups lie in the chunks."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bigglmm
from bigglmm import Control
from bigglmm.design import sorting as grouping
from bigglmm.estimators.quadrature import block, groups, nodes
from bigglmm.estimators.quadrature.likelihood import WarmStartedQuadrature
from bigglmm.findings.convergence import NotConverged
from bigglmm.findings.estimators import EstimatorBiased
from bigglmm.fitting.reopening import reopen
from bigglmm.io.rows import partitions
from bigglmm.runtime import open_executor
from tests import dense, laws
from tests.helpers import assert_same, may_warn, noted, refused
from tests.servers import local_cluster


def fitted(name, part=None, term="(1 | g)", rows=None, **more):
    drawn, options = laws.drawn(name, part, 300, groups=60, sd=1, slope=0.8 * ("x" in term))
    formula = f"{laws.fixed_part(name)} + {term}"
    return bigglmm.fit(formula, drawn if rows is None else rows, **options | {"method": "quadrature"} | more), drawn


def on_a_grid(name, part, rows, params, values, root):
    axis, d = np.linspace(-6, 6, 121 if len(root) == 1 else 61), len(root)
    u = np.array(np.meshgrid(*[axis] * d)).reshape(d, -1).T
    effects = u @ root.T @ np.array([np.ones(len(rows)), rows.x])[:d]
    sums = laws.row_densities(name, part, rows, params, values, effects) @ dense.indicators(rows.g)
    logs = -(u * u).sum(1) / 2 + d * np.log((axis[1] - axis[0]) / np.sqrt(2 * np.pi))
    return special.logsumexp(sums + logs[:, None], 0).sum()


@pytest.mark.parametrize(
    ("name", "part"),
    [("binomial", None), ("beta_binomial", None), ("negative_binomial", "zero_inflation"), ("gamma", "hurdle")],
)
def test_the_fit_is_the_maximum_of_the_exact_likelihood(name, part):
    fit, rows = fitted(name, part)
    z, se, k = np.append(fit.params, fit.variance.estimate), np.append(fit.bse, fit.variance.se), len(fit.params)

    def llf(u):
        at = z + se * u
        return on_a_grid(name, part, rows, at[:k], at[k + 1 :], np.sqrt(at[k : k + 1])[None])

    assert fit.converged and fit.method == "quadrature" and fit.llf == pytest.approx(llf(0 * z), abs=3e-4)
    np.testing.assert_allclose(dense.gradient(llf, 0 * z, 0.01), 0, atol=3e-3)
    if name == "binomial":
        np.testing.assert_allclose(np.linalg.inv(-dense.hessian(llf, 0 * z, 0.02)).diagonal(), 1, atol=5e-3)


def test_the_effects_are_their_exact_means_and_variances():
    fit, rows = fitted("binomial")
    b, sigma2 = np.linspace(-8, 8, 401)[:, None], fit.variance.estimate[0]
    logs = laws.row_densities("binomial", None, rows, fit.params.to_numpy(), [], b) @ dense.indicators(rows.g)
    shares = special.softmax(logs - b**2 / (2 * sigma2), 0)
    np.testing.assert_allclose(fit.ranef().estimate, means := (shares * b).sum(0), atol=1e-4)
    np.testing.assert_allclose(fit._solution.conditional.covariance, (shares * (b - means) ** 2).sum(0), rtol=1e-3)


def test_the_likelihood_of_a_correlated_slope_is_that_on_a_grid():
    fit, rows = fitted("binomial", term="(1 + x | g)")
    a, b, r = fit.variance.estimate
    root = np.linalg.cholesky([[a, r * (a * b) ** 0.5], [r * (a * b) ** 0.5, b]])
    assert fit.llf == pytest.approx(on_a_grid("binomial", None, rows, fit.params.to_numpy(), [], root), abs=3e-4)
    assert_same(fitted("binomial", term="(1 | g) + (0 + x | g)")[0], fitted("binomial", term="(1 + x || g)")[0], 1e-5)


@pytest.mark.parametrize("term", ["(1 | g)", "(1 + x + pop | g)"])
@pytest.mark.parametrize(
    ("name", "part"), [("binomial", None), ("tweedie", None), ("negative_binomial", "zero_inflation")]
)
@may_warn(NotConverged)
def test_the_gradient_is_that_of_the_rule_and_one_node_is_laplace(name, part, term):
    fit, rows = fitted(name, part, term, method="laplace", control={"max_iter": 2})
    with open_executor() as executor:
        problem, x = reopen(fit._solution, bigglmm.Source(rows), Control(), executor), fit._solution.coef
        likelihood = nodes.first_rule(problem, x, 2)
        z = likelihood.pack(x, problem.space.start * 0.9 + 0.1)
        slopes = dense.gradient(lambda at: likelihood(at).value, z, 1e-5)
        np.testing.assert_allclose(likelihood(z).gradient, slopes, rtol=2e-4, atol=2e-4)
        likelihood = likelihood.with_nodes(1)
        one, laplace = likelihood(z), super(WarmStartedQuadrature, likelihood).__call__(z)
        np.testing.assert_allclose([one.value, *one.gradient], [laplace.value, *laplace.gradient], rtol=1e-7, atol=1e-6)


def test_three_gaussian_effects_need_no_more_than_laplace():
    exact, laplace = (
        fitted("gaussian", term="(1 + x + pop || g)", method=method)[0] for method in ("quadrature", "laplace")
    )
    assert_same(exact, laplace, 1e-4)
    assert exact.llf == pytest.approx(laplace.llf, abs=1e-7) and noted(exact, "3 nodes")


@pytest.mark.slow
@pytest.mark.parametrize(("part", "term"), [(None, "(1 + x | g)"), ("zero_inflation", "(1 | g)")])
def test_groups_may_be_parted_among_chunks_or_too_large_for_one(part, term, tmp_path, monkeypatch):
    whole, rows = fitted("negative_binomial", part, term, control={"nodes": 11})
    for j in range(5):
        rows[j::5].to_parquet(tmp_path / f"{j}.parquet")
    monkeypatch.setattr(partitions, "BATCH", 50)
    parted, arrange = [], groups.arrange
    monkeypatch.setattr(
        nodes, "arrange", lambda problem: parted.append(len((arranged := arrange(problem)).codes)) or arranged
    )

    def agrees(**more):
        fit = fitted("negative_binomial", part, term, tmp_path, control={"nodes": 11, "collapse": False}, **more)[0]
        assert fit.llf == pytest.approx(whole.llf, abs=1e-7) and (abs(fit.params - whole.params) < 1e-4 * fit.bse).all()
        np.testing.assert_allclose(fit.bse, whole.bse, rtol=2e-3)
        np.testing.assert_allclose(fit.ranef(), whole.ranef(), rtol=2e-3, atol=1e-4)

    agrees()
    monkeypatch.setattr(WarmStartedQuadrature, "has_direct_hessian", lambda *_, **__: True)
    monkeypatch.setattr(groups, "_FEW_SHARED", 0)
    monkeypatch.setattr(grouping, "_MAX_PARTS", 2)  # so that they are dealt out twice
    monkeypatch.setattr(grouping, "CHUNK_BYTES", 9000)
    agrees()
    monkeypatch.setattr(grouping, "CHUNK_BYTES", 2**20)
    monkeypatch.setattr(groups, "piece_rows", lambda _: 48)
    monkeypatch.setattr(block, "MAX_KEPT", 0)
    agrees()
    assert parted[0] > 50 and parted[1] == 0 and parted[2] == (rows.g.value_counts() > 6).sum() > 0


def test_with_many_groups_fewer_nodes_give_the_same_errors(monkeypatch):
    rows, options = laws.drawn("binomial", size=12_000, groups=4000, sd=1.2)
    fit = bigglmm.fit("y ~ x + (1 | g)", rows, **options | {"method": "quadrature"})
    monkeypatch.setattr(nodes, "_MANY_GROUPS", 0)
    used, plain = [], WarmStartedQuadrature.for_differences
    monkeypatch.setattr(
        WarmStartedQuadrature,
        "for_differences",
        lambda self, *arguments: used.append(self.hessian_nodes) or plain(self, *arguments),
    )
    other = bigglmm.fit("y ~ x + (1 | g)", rows, **options | {"method": "quadrature"})
    np.testing.assert_allclose([*other.bse, *other.variance.se], [*fit.bse, *fit.variance.se], rtol=2e-3)
    assert used[0] < fit._solution.estimation.n_nodes


@pytest.mark.slow
def test_a_cluster_gives_the_same_fit(tmp_path, monkeypatch):
    whole, rows = fitted("binomial")
    for j in range(3):
        rows[j::3].to_parquet(tmp_path / f"{j}.parquet")
    monkeypatch.setattr(partitions, "BATCH", 50)
    monkeypatch.setattr(groups, "_FEW_SHARED", 0)
    monkeypatch.setattr(grouping, "_MAX_PARTS", 2)
    with local_cluster(2) as client:
        assert_same(fitted("binomial", rows=tmp_path, client=client, control={"collapse": False})[0], whole, 1e-5)


@may_warn(EstimatorBiased)
def test_a_biased_fit_names_it_and_is_refined_by_it(tmp_path):
    rng, g = np.random.default_rng(0), np.arange(800) // 2
    rows = pd.DataFrame({"g": g, "x": rng.normal(size=800)})
    rows["y"] = rng.logistic(size=800) < rows.x + 2 * rng.normal(size=400)[g]
    fits = [
        bigglmm.fit("y ~ x + (1 | g)", rows, family="binomial", method=method)
        for method in ("pql", "laplace", "quadrature")
    ]
    assert all(noted(fit, "biased", 'method="quadrature"') for fit in fits[:2]) and not noted(fits[2], "biased")
    assert_same(fits[0].refine("quadrature"), fits[2], 1e-4)
    with pytest.warns(bigglmm.BigGLMMWarning, match="Raise nodes"):
        one = bigglmm.fit("y ~ x + (1 | g)", rows, family="binomial", method="quadrature", control=Control(nodes=1))
    assert_same(one, fits[1], 1e-4)
    fits[2].save(tmp_path)
    profile = bigglmm.load(tmp_path).profile("sigma2", data=rows)
    assert profile.table.llf.max() == pytest.approx(fits[2].llf, abs=1e-6) and profile.lower < 4 < profile.upper
    crossed = bigglmm.fit("y ~ x + (1 | g) + (1 | h)", rows.assign(h=g % 7), family="binomial", method="pql")
    assert noted(crossed, "biased", 'method="ep"') and not noted(crossed, "quadrature")


@pytest.mark.parametrize(
    ("term", "options", "words"),
    [
        ("(1 | g) + (1 | n)", {}, ["one factor", "laplace"]),
        ("ar1(g)", {}, ["one factor"]),
        ("(1 + x + f | g)", {}, ["at most 3", "has 4"]),
        ("(1 | g)", {"link": "identity"}, ["link"]),
        ("(1 + x | g)", {"control": {"nodes": 100}}, ["65"]),
        ("(1 | g)", {"control": {"nodes": 0}}, ["nodes"]),
    ],
)
def test_models_that_quadrature_cannot_fit_are_refused(term, options, words):
    with refused(*words):
        fitted("poisson", term=term, **options)
    report = bigglmm.check(
        f"y ~ x + {term}", laws.drawn("poisson")[0], family="poisson", method="quadrature", **options
    )
    assert any(words[0] in problem for problem in report.problems)
