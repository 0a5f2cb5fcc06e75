"""The small problem's samplers and estimators, against quadrature."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist

import bigglmm
from bigglmm import BigGLMMWarning, Control
from bigglmm.findings.estimators import EstimatorBiased, ExpansionBiased
from tests import dense
from tests.helpers import may_warn, noted, refused

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(80)
INVERSE = {"logit": special.expit, "probit": special.ndtr}
FEW = pd.DataFrame({"x": [0, 0.4, 1, 0.2], "y": [0, 0.1, 0.5, 0.9], "n": [6, 8, 7, 5], "s": [0, 2, 6, 4]})
FIELD = "exponential(x, y)"


def grouped_llf(rows, X, link):
    """The exact log-likelihood of a random intercept, as a function of beta and sigma2."""
    sign, Z = 2 * rows["y"].to_numpy()[:, None] - 1, dense.indicators(rows["id"])
    patterns = None if X.shape[1] > 1 else np.bincount((Z.T @ rows["y"]).astype(int), minlength=3)

    def llf(z):
        if patterns is not None:  # pairs with an intercept alone
            p = INVERSE[link](z[0] + np.sqrt(z[1]) * NODES)
            return patterns @ np.log([p**k * (1 - p) ** (2 - k) @ WEIGHTS / WEIGHTS.sum() for k in range(3)])
        logs = np.log(INVERSE[link](sign * ((X @ z[:-1])[:, None] + np.sqrt(z[-1]) * NODES)) + 1e-300)
        return special.logsumexp(Z.T @ logs, axis=1, b=WEIGHTS / WEIGHTS.sum()).sum()

    return llf


def pairs(link, count=2000):
    rng = np.random.default_rng(1)
    eta = np.repeat(rng.normal(-0.4, 1.6 if link == "logit" else 1.1, count), 2)
    return pd.DataFrame({"id": np.repeat(np.arange(count), 2), "y": rng.binomial(1, INVERSE[link](eta))})


def check_methods(rows, terms, link, runs):
    formula = f"y ~ {terms} + (1 | id)"
    laplace = bigglmm.fit(formula, rows, family="binomial", link=link, method="laplace")
    llf = grouped_llf(rows, dense.design(terms, rows).to_numpy(), link)
    exact, se = dense.maximum(llf, np.append(laplace.params, laplace.variance["estimate"]))
    for method, seed, start in runs:
        fit = laplace.refine(method, seed=seed, control=Control(start=start and {"(1 | id)": {"sigma2": start}}))
        found, error = np.append(fit.params, fit.variance["estimate"]), fit._solution.estimation.monte_carlo.error
        assert fit.converged and error < 0.05
        assert (np.abs(found - exact) < (4 * error + 0.01) * se).all()
        assert abs(found[-1] - exact[-1]) < 0.2 * abs(laplace.variance["estimate"][0] - exact[-1]) + 2 * error * se[
            -1
        ] * (link == "probit")
        np.testing.assert_allclose(np.append(fit.bse, fit.variance["se"]), se, rtol=0.06)
        assert fit.llf == pytest.approx(llf(found), abs=0.01)
        assert "moved" in str(fit.summary())


@pytest.mark.slow
@pytest.mark.parametrize("link", ["logit", "probit"])
@may_warn(EstimatorBiased)
def test_binary_pairs_get_the_exact_estimates(link):
    check_methods(pairs(link), "1", link, [("sml", 0, 20), ("mcemg", 1, 0.02), *[("saem", 2, 8)] * (link == "probit")])


@pytest.mark.slow
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_the_bacteria_data_get_the_exact_estimates(link, shared):
    runs = [*itertools.product(("sml", "mcemg"), (0, 1), (None, 15)), *[("saem", 0, 0.02)] * (link == "probit")]
    check_methods(pd.read_csv(shared / "bacteria" / "rows.csv"), "trt + late", link, runs)


def field_grid(sigma2, scale, points=13):
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    root = np.linalg.cholesky(sigma2 * np.exp(-cdist(FEW[["x", "y"]], FEW[["x", "y"]]) / scale))
    at = np.array(list(itertools.product(range(points), repeat=4)))
    return nodes[at] @ root.T, (weights / weights.sum())[at].prod(1)


def field_weights(beta, b, prior, link):
    return prior * stats.binom.pmf(FEW["s"].to_numpy(), FEW["n"].to_numpy(), INVERSE[link](beta + b)).prod(1)


def fit_few(link="logit", fixed=None, **options):
    control = Control(fixed={FIELD: fixed or {"sigma2": 0.8, "range": 0.6}})
    return bigglmm.fit(
        f"s ~ {FIELD}",
        FEW,
        family="binomial",
        link=link,
        trials="n",
        control=control,
        **{"method": "laplace"} | options,
    )


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize(("sampler", "link"), [("laplace", "logit"), ("zhang", "logit"), ("gibbs", "probit")])
def test_each_sampler_has_the_exact_moments(sampler, link, seed):
    fit, (b, prior) = fit_few(link), field_grid(0.8, 0.6, 21)
    weights = field_weights(fit.params.iloc[0], b, prior, link)
    mean, order = weights @ b / weights.sum(), np.argsort(FEW["x"].to_numpy())
    sd = np.sqrt(weights @ (b - mean) ** 2 / weights.sum())[order]
    table = fit.sample(2000, seed=seed, control=Control(sampler=sampler)).summary()
    assert (np.abs(table["mean"] - mean[order]) < 4 * sd / np.sqrt(table["ess"])).all()
    assert (np.abs(table["sd"] / sd - 1) < 4 / np.sqrt(table["ess"])).all()


@pytest.mark.slow
@may_warn(ExpansionBiased)
def test_second_order_beats_first_for_likelihood_and_prediction():
    new, (b, prior), errors = pd.DataFrame({"x": [0.1, 0], "y": [0.1, 0]}), field_grid(0.8, 0.6, 21), {}
    H = cdist(FEW[["x", "y"]], FEW[["x", "y"]])
    kriging = np.exp(-cdist(new, FEW[["x", "y"]]) / 0.6) @ np.linalg.inv(np.exp(-H / 0.6))
    left = 0.8 * np.maximum(1 - (kriging * np.exp(-cdist(new, FEW[["x", "y"]]) / 0.6)).sum(1), 0)
    for method in ("laplace", "la1", "la2a", "la2b", "mcemg"):
        fit = fit_few(method=method)
        weights, eta = field_weights(beta := fit.params.iloc[0], b, prior, "logit"), beta + b @ kriging.T
        errors[method] = (
            abs(fit.llf - np.log(weights.sum())),
            np.abs(fit.predict(new, kind="link")["mean"] - weights @ eta / weights.sum()).max(),
        )
    assert errors["la2b"][0] < errors["laplace"][0] / 3 and errors["la2a"][0] < errors["la1"][0]
    assert errors["la2b"][1] < errors["laplace"][1] / 3 and errors["mcemg"] < (0.01, 0.04)
    # Zhang's predictor is at the estimates; ours also averages over the intercept's small share of the variance.
    expected = sum(
        w * special.expit(eta + node * np.sqrt(left))
        for node, w in zip(NODES[20:-20], WEIGHTS[20:-20] / WEIGHTS.sum(), strict=True)
    )
    np.testing.assert_allclose(
        fit.predict(new, kind="expected")["mean"], weights @ expected / weights.sum(), atol=0.015
    )


@pytest.mark.slow
@pytest.mark.parametrize("reml", [False, True])
def test_saem_converges_on_a_field(reml):
    betas = np.linspace(-7, 7, 57)

    def curve(sigma2, betas):
        b, prior = field_grid(sigma2, 0.3, 15)
        return np.array([field_weights(beta, b, prior, "probit").sum() for beta in betas])

    fit = fit_few("probit", {"range": 0.3}, method="saem", reml=reml)
    sigma2, se = fit.variance.loc[0, ["estimate", "se"]]
    assert fit.converged and noted(fit, "gibbs")
    if reml:  # the posterior of the intercept, from four sites, by importance sampling from its prior
        rng, H = np.random.default_rng(0), np.exp(-cdist(FEW[["x", "y"]], FEW[["x", "y"]]) / 0.3)
        eta = rng.standard_t(5, (400_000, 4)) * 0.7 + special.ndtri((FEW["s"] + 0.5) / (FEW["n"] + 1)).to_numpy()
        base = field_weights(0, eta, 1, "probit") / stats.t.pdf(
            eta, 5, special.ndtri((FEW["s"] + 0.5) / (FEW["n"] + 1)), 0.7
        ).prod(1)
        Q = np.linalg.inv(H)
        squares = np.einsum("ia,ab,ib->i", eta, Q - np.outer(Q.sum(0), Q.sum(0)) / Q.sum(), eta)
        exact = optimize.minimize_scalar(
            lambda s: -np.log(base @ np.exp(-squares / 2 / s) * s**-1.5), bounds=(0.1, 20)
        ).x
    else:
        exact = optimize.minimize_scalar(lambda s: -curve(s, fit.params).item(), bounds=(0.1, 3)).x
        assert abs(betas[curve(sigma2, betas[24:33]).argmax() + 24] - fit.params.iloc[0]) < 0.15
    assert abs(sigma2 - exact) < 0.08 * se


def test_bad_mixing_is_not_reported_as_converged():
    rows = pd.DataFrame({"id": np.arange(30), "y": np.random.default_rng(0).poisson(np.exp(np.linspace(9, 14, 30)))})
    fit = bigglmm.fit("y ~ (1 | id)", rows, family="poisson")
    with pytest.warns(BigGLMMWarning, match="mixed badly"):
        assert not fit.sample(200, control=Control(sampler="zhang")).converged
    with pytest.warns(BigGLMMWarning, match="mixed badly"):
        assert not fit.refine("mcemg", control=Control(sampler="zhang", draws=400)).converged
    with refused("saem", "probit", "mcemg, sml"):
        fit.refine("saem")


@pytest.mark.slow
def test_one_seed_one_result_and_draws_for_arviz():
    import arviz

    fit = fit_few()
    a, b, c = (
        fit.sample(500, seed=seed, control=Control(threads=threads)) for seed, threads in ((1, 1), (1, 2), (2, 2))
    )
    assert np.array_equal(a.values, b.values) and not np.array_equal(a.values, c.values)
    np.testing.assert_allclose(a.ess, [arviz.ess(a.values[..., j], method="mean") for j in range(4)], rtol=0.15)
    np.testing.assert_allclose(a.rhat, [arviz.rhat(a.values[..., j], method="split") for j in range(4)], rtol=1e-6)
    assert len(a.plot().lines) == 4


def test_higher_orders_warn_on_binary_sites():
    with pytest.warns(BigGLMMWarning, match="too little for la2b.*Leave method out"):
        bigglmm.fit("y ~ (1 | id)", pairs("logit", 300), family="binomial", method="la2b")
