"""Whole fits, gradients and sweeps against dense algebra."""

import numpy as np
import pytest
from scipy import linalg
from scipy.spatial.distance import cdist

import bigglmm
from bigglmm import Control, limits
from bigglmm.estimators.laplace.likelihood import WarmStartedLaplace
from bigglmm.estimators.pql.blocks import stages_of
from bigglmm.estimators.pql.sweep import Sweeper
from bigglmm.findings.inference import Overdispersion
from bigglmm.fitting.reopening import reopen
from bigglmm.passes import tables
from bigglmm.runtime import open_executor
from bigglmm.system.working import WorkingLikelihood
from tests import dense
from tests.helpers import CAR, assert_same, fit_car, lattice, may_warn, noted, refused, study

ROWS = study(300)
R = dense.laplacian(lattice(), np.arange(1, 26))
AREAS, TIMES, GROUPS = (dense.indicators(ROWS[name]) for name in ("area", "t", "h"))
COUNTS = dense.poisson(ROWS["y"].to_numpy(), np.log(ROWS["pop"].to_numpy()))
SITES = ROWS.groupby("area")[["east", "north"]].first().to_numpy()
BASE = "y ~ x + g + offset(log(pop))"


def two_effects(t):
    return np.kron([[t[0], t[2] * np.sqrt(t[0] * t[1])], [t[2] * np.sqrt(t[0] * t[1]), t[1]]], np.eye(12))


MODELS = {
    "leroux(area)": (AREAS, dense.leroux(R)),
    "icar(area) + (1 | h)": (
        np.hstack([AREAS, GROUPS]),
        lambda t: linalg.block_diag(t[0] * np.linalg.pinv(R), t[1] * np.eye(12)),
    ),
    "rw1(t)": (TIMES, lambda t: t[0] * dense.walk(8, 1)),
    "rw2(t) + (1 | area)": (
        np.hstack([TIMES, AREAS]),
        lambda t: linalg.block_diag(t[0] * dense.walk(8, 2), t[1] * np.eye(25)),
    ),
    "(1 + x | h)": (np.hstack([GROUPS, GROUPS * ROWS[["x"]].to_numpy()]), two_effects),
    "exponential(east, north) + (1 | h)": (
        np.hstack([AREAS, GROUPS]),
        lambda t: linalg.block_diag(t[0] * np.exp(-cdist(SITES, SITES) / t[1]), t[2] * np.eye(12)),
    ),
}


def fit_terms(terms, **options):
    graph = lattice() if "leroux" in terms or "icar" in terms or "bym2" in terms else None
    fit = bigglmm.fit(f"{BASE} + {terms}", ROWS, graph=graph, **{"family": "poisson"} | options)
    return fit, dense.design("x + g" + " + t" * ("rw2" in terms), ROWS)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("terms", MODELS)
@may_warn(Overdispersion)
def test_pql_and_its_predictions_agree_with_dense_algebra(terms, reml):
    fit, X = fit_terms(terms, reml=reml, control=Control(tol=1e-9))
    Z, covariance = MODELS[terms]
    beta, b, theta, joint, information = dense.pql(COUNTS, X, Z, covariance, 0.97 * fit.variance["estimate"], reml)
    assert list(fit.params.index) == list(X.columns)
    np.testing.assert_allclose(fit.params, beta, atol=1e-7)
    np.testing.assert_allclose(fit.cov_params(), joint[: len(beta), : len(beta)], atol=1e-8)
    np.testing.assert_allclose(fit.variance["estimate"], theta, rtol=1e-6)
    np.testing.assert_allclose(fit.variance["se"], np.sqrt(np.linalg.inv(information).diagonal()), rtol=1e-5)
    M, predicted = np.hstack([X, Z]), fit.predict(ROWS, kind="link", offset=False)
    np.testing.assert_allclose(predicted["mean"], M @ np.append(beta, b), atol=1e-8)
    np.testing.assert_allclose(predicted["se"], np.sqrt(np.einsum("ij,jk,ik->i", M, joint, M)), atol=1e-8)
    if "exponential" not in terms:
        first = fit.ranef(fit.variance["term"][0])
        order = np.arange(len(first)).reshape(-1, first.index.nlevels).T.ravel()
        selector = np.eye(len(first), len(joint), len(beta))
        if "rw2" in terms:  # with its trend
            selector[:, list(X.columns).index("t")] = np.arange(len(first)) - (len(first) - 1) / 2
        np.testing.assert_allclose(first["estimate"].to_numpy()[order], selector @ np.append(beta, b), atol=1e-7)
        np.testing.assert_allclose(
            first["se"].to_numpy()[order], np.sqrt((selector @ joint @ selector.T).diagonal()), atol=1e-7
        )


def test_binomial_pql_agrees_with_dense_algebra():
    fit = fit_car(ROWS, "cbind(s, n - s) ~ x * g + leroux(area)", family="binomial", method="pql")
    density = dense.binomial(ROWS["s"].to_numpy(), ROWS["n"].to_numpy())
    beta, _, theta, _, _ = dense.pql(
        density, dense.design("x * g", ROWS), AREAS, dense.leroux(R), 0.97 * fit.variance["estimate"]
    )
    np.testing.assert_allclose([*fit.params, *fit.variance["estimate"]], [*beta, *theta], atol=1e-6)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("terms", MODELS)
@may_warn(Overdispersion)
def test_laplace_agrees_with_dense_algebra(terms, reml):
    fit, X = fit_terms(terms, method="laplace", reml=reml)
    (Z, covariance), X, p = MODELS[terms], X.to_numpy(), 0 if reml else len(fit.params)
    scale = np.append(fit.bse[:p], fit.variance["se"])
    z = np.append(fit.params[:p], fit.variance["estimate"]) / scale

    def llf(z):
        return dense.laplace(COUNTS, X, Z, covariance((z * scale)[p:]), None if reml else (z * scale)[:p])

    assert fit.llf == pytest.approx(llf(z), abs=1e-7)
    np.testing.assert_allclose(dense.gradient(llf, z), 0, atol=1e-3)
    np.testing.assert_allclose(np.linalg.inv(-dense.hessian(llf, z)).diagonal(), 1, atol=2e-3)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + bym2(area) + ar1(t)", {"family": "negative_binomial"}),
        ("r ~ x + leroux(area) + (1 + x | h)", {"family": "gamma", "link": "log"}),
        ("w ~ x + leroux(area) + matern(east, north, nugget=True)", {"family": "gaussian", "var_weights": "n"}),
        ("s ~ g + leroux(area) + rw2(t, by=g)", {"family": "binomial", "link": "cloglog", "trials": "n"}),
    ],
)
def test_gradients_and_hessians_are_those_of_their_criteria(formula, options, reml):
    fit = fit_car(ROWS, formula, reml=reml, **options)
    with open_executor() as executor:
        problem, x = reopen(fit._solution, bigglmm.Source(ROWS), Control(), executor), fit._solution.coef
        v, likelihood = problem.space.start * 0.9 + 0.01, WarmStartedLaplace(problem, x)
        z = likelihood.pack(x, v)
        np.testing.assert_allclose(
            likelihood(z).gradient, dense.gradient(lambda at: likelihood(at).value, z, 1e-4), rtol=2e-4, atol=2e-4
        )
        for profiled in (True, False):
            working = WorkingLikelihood(
                problem.system,
                problem.space,
                problem.passes.working(x, problem.space.unit_psi(v)),
                x,
                len(ROWS),
                profiled,
            )
            inside, point = working.region.interior(v), working(v)
            value = lambda at, working=working: working(at).value  # noqa: E731
            np.testing.assert_allclose(point.gradient, dense.gradient(value, v, 1e-6), rtol=1e-5, atol=1e-5)
            expected = -dense.hessian(value, v, 1e-4)[np.ix_(inside, inside)]
            np.testing.assert_allclose(point.observed()[np.ix_(inside, inside)], expected, rtol=5e-3, atol=2e-2)


@pytest.mark.parametrize("collapse", [False, True])
@may_warn(Overdispersion)
def test_one_plain_sweep_is_the_papers_11_and_12(collapse):
    rows = study(3000)
    fit, blocks = fit_car(rows, method="pql"), [["g"], ["Intercept", "x"]]
    X, Z = dense.design("x + g", rows).to_numpy(), dense.indicators(rows["area"])
    density = dense.poisson(rows["y"].to_numpy(), np.log(rows["pop"].to_numpy()))
    with open_executor() as executor:
        problem = reopen(fit._solution, bigglmm.Source(rows), Control(collapse=False), executor)
        model, x, v = problem.model, 0.8 * fit._solution.coef, fit._solution.theta
        beta, b = model.coefficients(x), x[:25].copy()
        x = Sweeper(
            stages_of(model, blocks), model.layout, model.family, problem.rows, len(rows), collapse, repeat=False
        ).sweep(x, problem.space.unit_psi(v))
        factored = problem.system.factor(v, (moments := problem.passes.working(x, problem.space.unit_psi(v))).gram)
        x += factored.newton(factored.random, x, moments.score)[0]
    for block in ([1, 2], [0, 3]):
        _, score, weight = density(X @ beta + Z @ b)
        beta[block] += np.linalg.solve(X[:, block].T @ (X[:, block] * weight[:, None]), X[:, block].T @ score)
    (_, score, weight), Q = density(X @ beta + Z @ b), np.linalg.inv(dense.leroux(R)(v))
    b += np.linalg.solve(Z.T @ (Z * weight[:, None]) + Q, Z.T @ score - Q @ b)
    np.testing.assert_allclose(np.append(model.coefficients(x), x[:25]), np.append(beta, b), atol=1e-10)


def test_robust_errors_of_a_mixed_model():
    fit = bigglmm.fit(
        f"{BASE} + level + (1 | area)", ROWS, family="poisson", method="pql", robust="area", control=Control(tol=1e-9)
    )
    X = dense.design("x + g + level", ROWS).to_numpy()
    beta, b, theta, joint, _ = dense.pql(COUNTS, X, AREAS, lambda t: t[0] * np.eye(25), [0.2])
    _, score, weight = COUNTS(X @ beta + AREAS @ b)
    marginal = np.linalg.solve(np.diag(1 / weight) + theta[0] * AREAS @ AREAS.T, AREAS @ b + score / weight)
    influence = AREAS.T @ (X * marginal[:, None]) @ joint[:5, :5]
    np.testing.assert_allclose(fit.cov_params(), influence.T @ influence * 25 / 24 * 299 / 295, rtol=1e-5, atol=1e-10)
    for formula, graph in ((CAR, lattice()), (f"{BASE} + (1 | h)", None)):
        with refused("independent clusters"):
            bigglmm.fit(formula, ROWS, family="poisson", graph=graph, robust="area")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"reml": True},
        {"reml": True, "method": "laplace", "control": Control(fixed={"(1 | area)": {"sigma2": 0.2}})},
        {"robust": "area"},
    ],
)
@may_warn(Overdispersion)
def test_a_wide_factor_gives_the_dense_answer(options, monkeypatch):
    formula = "y ~ x + C(h) + offset(log(pop)) + (1 | area)"
    plain = bigglmm.fit(formula, ROWS, family="poisson", **options)
    monkeypatch.setattr(limits, "WIDE_TERM", 5)
    wide = bigglmm.fit(formula, ROWS, family="poisson", **options)
    assert wide._solution.model.n_dense == 2
    np.testing.assert_allclose(wide.params, plain.params, atol=1e-5)
    np.testing.assert_allclose(wide.bse[["Intercept", "x"]], plain.bse[["Intercept", "x"]], rtol=1e-5)
    if "robust" not in options:
        np.testing.assert_allclose(wide.cov_params(), plain.cov_params(), rtol=1e-3, atol=1e-6)
        np.testing.assert_allclose(wide.predict(ROWS), plain.predict(ROWS), rtol=1e-4)
    if not options:
        assert_same(wide.refine("laplace"), plain.refine("laplace"), 1e-4)


def test_compressed_tables_give_the_same_sums(monkeypatch):
    plain = fit_terms("leroux(area) + (1 + x | h) + (1 | t)", method="laplace")[0]
    monkeypatch.setattr(tables, "_DENSE_CELLS", 10)
    assert_same(fit_terms("leroux(area) + (1 + x | h) + (1 | t)", method="laplace")[0], plain)


@pytest.mark.slow
@pytest.mark.parametrize("terms", ["(1 | area) + (1 | h)", "icar(area) + (1 | h)", "leroux(area) + (1 | h:g)"])
@may_warn(Overdispersion)
def test_probes_come_near_the_exact_fit(terms, monkeypatch):
    exact = fit_terms(terms)[0]
    monkeypatch.setattr(limits, "DIRECT_WORK", 0)
    probed = fit_terms(terms)[0]
    assert probed.converged and noted(probed, "probes") and not noted(exact, "probes")
    np.testing.assert_allclose(probed.variance["estimate"], exact.variance["estimate"], rtol=0.01)
    np.testing.assert_allclose(probed.bse, exact.bse, rtol=0.02)
    np.testing.assert_allclose(probed.ranef("area")["se"], exact.ranef("area")["se"], rtol=0.05)


@pytest.mark.parametrize("method", ["pql", "laplace"])
def test_many_covariates_by_blas_are_as_by_the_loops(method, monkeypatch):
    rows = study(5000).assign(**{f"z{j}": np.random.default_rng(j).normal(size=5000) for j in range(9)})
    formula = f"y ~ g + {' + '.join(f'z{j}' for j in range(9))} + g:x + (1 + x | h)"
    blocked = bigglmm.fit(formula, rows, family="negative_binomial", method=method)
    monkeypatch.setattr(tables, "_BLOCK_PRODUCTS", 10**6)
    assert_same(blocked, bigglmm.fit(formula, rows, family="negative_binomial", method=method), tol=1e-9)
