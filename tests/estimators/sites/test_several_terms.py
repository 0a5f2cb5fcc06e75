"""The methods over the sites, and the analyses built on them, with more than one random term."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bigglmm
from bigglmm import fit
from bigglmm.api.result import fitted
from bigglmm.estimators.sites import reduction
from bigglmm.estimators.sites.mode import find_mode
from bigglmm.findings.estimators import EstimatorBiased
from bigglmm.findings.inference import Overdispersion
from bigglmm.fitting.reopening import reopen
from bigglmm.system.solution import coef_in_layout
from tests.helpers import lattice, may_warn, refused, study

NESTED = "y ~ 1 + (1 | hospital/patient)"
ROWS = study(300)


def patients_in_clinics():
    rng, patient = np.random.default_rng(0), np.repeat(np.arange(300), 4)
    clinic, x = patient % 30, rng.normal(size=1200)
    y = rng.binomial(1, expit(-0.5 + x + rng.normal(0, 2, 300)[patient] + rng.normal(0, 1.2, 30)[clinic]))
    return pd.DataFrame({"patient": patient, "clinic": clinic, "x": x, "y": y})


@pytest.mark.slow
def test_simulated_likelihood_with_two_terms_reaches_the_maximum():
    """By nested numerical integration over both effects, x is 1.23 and the variances are 1.70 and 6.5."""
    found = fit("y ~ x + (1 | clinic) + (1 | patient)", patients_in_clinics(), family="binomial", method="sml")
    assert found.params["x"] == pytest.approx(1.23, abs=0.06)
    assert found.converged and np.isfinite(found.llf)
    np.testing.assert_allclose(found.variance["estimate"], [1.70, 6.5], rtol=0.05)


def readmissions(seed, hospitals, patients, visits, patient_sd):
    """Binary visits of patients within hospitals. The hospitals' effects have sd 0.3 and average exactly 0."""
    rng = np.random.default_rng(seed)
    effects = rng.normal(0, 0.3, hospitals)
    effects -= effects.mean()
    patient = np.repeat(np.arange(hospitals * patients), visits)
    hospital = patient // patients
    draw = rng.random(len(patient))
    eta = -2 + effects[hospital] + rng.normal(0, patient_sd, hospitals * patients)[patient]
    return pd.DataFrame({"hospital": hospital, "patient": patient, "y": (draw < expit(eta)).astype(int)})


def variance(fit, term, parameter="sigma2"):
    table = fit.variance
    return table[(table["term"] == term) & (table["parameter"] == parameter)].iloc[0]


@pytest.mark.slow
@may_warn(EstimatorBiased)
def test_a_refinement_does_not_depend_on_the_order_of_the_terms():
    """The patients' variance is 2.25. With the patients written first, the same model gives 1.77."""
    rows = readmissions(0, hospitals=10, patients=40, visits=3, patient_sd=1.5)
    refined = bigglmm.fit(NESTED, rows, family="binomial", method="pql").refine("sml")
    reordered = bigglmm.fit("y ~ 1 + (1 | patient) + (1 | hospital)", rows, family="binomial", method="pql").refine(
        "sml"
    )
    expected = variance(reordered, "(1 | patient)")["estimate"]
    assert expected > 1.5
    assert variance(refined, "(1 | hospital:patient)")["estimate"] == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize(
    ("terms", "reml"),
    [
        ("(1 | h) + leroux(area)", False),
        ("(1 | h) + leroux(area)", True),
        ("(1 | h / g)", False),
        ("(x | h) + exponential(east, north)", False),
        ("s(level, k=5) + (1 | h)", False),
        ("bym2(area) + icar(area):rw1(t)", False),
    ],
)
@may_warn(Overdispersion)
def test_the_terms_together_have_the_laplace_likelihood_of_the_engine(terms, reml):
    graph = lattice() if "area" in terms else None
    solution, origin = fitted(fit(f"y ~ x + {terms}", ROWS, family="poisson", graph=graph, method="laplace", reml=reml))
    with origin.executor() as executor:
        problem = reopen(solution, origin.source, origin.control, executor)
        small, _ = reduction.reduce_jointly(problem, 0, coef_in_layout(solution, problem.model), solution.theta)
    normal = find_mode(small, small.start)
    assert normal.value == pytest.approx(solution.llf, abs=1e-5)
    np.testing.assert_allclose(normal.effects, solution.coef[: solution.model.n_sparse], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sml", "mcemg"])
@may_warn(Overdispersion)
def test_crossed_terms_with_many_events_end_near_laplace_and_not_at_their_start(method):
    formula, options = "y ~ x + (1 | h) + (1 | t)", {"family": "poisson"}
    laplace = fit(formula, ROWS, method="laplace", **options)
    first = fit(formula, ROWS, method="pql", control={"fixed": {"(1 | t)": {"sigma2": 1.0}}}, **options)
    found = first.refine(method, control={"fixed": {}})
    assert found.converged and found.llf == pytest.approx(laplace.llf, abs=0.05)
    np.testing.assert_allclose(found.variance[["estimate", "se"]], laplace.variance[["estimate", "se"]], rtol=0.03)
    np.testing.assert_allclose(found.bse, laplace.bse, rtol=0.02)


@pytest.mark.parametrize("method", ["sml", "mcemg"])
@may_warn(Overdispersion)
def test_a_term_without_variance_stays_at_zero(method):
    rows = ROWS.assign(y=ROWS["y"] // 3)
    rows = pd.concat([rows.assign(copy=copy) for copy in range(3)])  # so that the copies cannot differ
    found = fit("y ~ x + (1 | h) + (1 | copy)", rows, family="poisson", method=method)
    alone = fit("y ~ x + (1 | h)", rows, family="poisson", method="quadrature")
    assert found.converged and found.variance["boundary"][1]
    assert found.variance["estimate"][0] == pytest.approx(alone.variance["estimate"][0], rel=0.02)


@may_warn(Overdispersion)
def test_what_cannot_take_the_terms_together_refuses(monkeypatch):
    first = fit("y ~ x + (1 | h) + (1 | t)", ROWS, family="poisson", method="pql")
    with refused("la2b", "one random term", "sml"):
        first.refine("la2b")
    with refused("zhang", "one random term"):
        first.refine("mcemg", control={"sampler": "zhang"})
    monkeypatch.setattr(reduction, "MAX_CELLS", 10)
    with refused("together", "Leave method out"):
        first.refine("sml")


@pytest.mark.parametrize("together", [True, False])
def test_draws_of_one_term_allow_for_the_others(together, monkeypatch):
    """A normal response makes the effects normal, with a covariance that dense algebra gives."""
    rows = ROWS.assign(w=ROWS["w"] + np.sin(ROWS["h"]) + np.cos(2 * ROWS["t"]))
    result = fit("w ~ x + (1 | h) + (1 | t)", rows, family="gaussian", reml=False)
    Z = pd.get_dummies(ROWS[["h", "t"]], columns=["h", "t"]).to_numpy(float)
    by_h, by_t, dispersion = result.variance["estimate"]
    covariance = np.linalg.inv(Z.T @ Z / dispersion + np.diag(np.repeat([1 / by_h, 1 / by_t], [12, 8])))
    if not together:
        monkeypatch.setattr(reduction, "MAX_CELLS", 20)
    draws = result.sample(2000).values.reshape(-1, 12)
    assert draws.mean(1).var() == pytest.approx(covariance[:12, :12].mean(), rel=0.06)
    np.testing.assert_allclose(draws.var(0), covariance.diagonal()[:12], rtol=0.08)


@pytest.mark.parametrize("other", ["(1 | t)", "(1 | h:g)"])
def test_a_site_that_is_left_out_leaves_the_other_terms_too(other):
    """With a normal response, that is the prediction from the other sites' rows by dense algebra."""
    rows = ROWS.assign(w=ROWS["w"] + np.sin(ROWS["h"]) + np.sin(ROWS["h"] ** 2 * (ROWS["g"] == "b")))
    result = fit(f"w ~ x + (1 | h) + {other}", rows, family="gaussian", reml=False)
    keys = ROWS["t"] if "t" in other else ROWS["h"].astype(str) + ROWS["g"]
    first, second, dispersion = result.variance["estimate"]
    shared = first * np.equal.outer(*[ROWS["h"].to_numpy()] * 2) + second * np.equal.outer(*[keys.to_numpy()] * 2)
    fixed, out = result.params["Intercept"] + result.params["x"] * ROWS["x"].to_numpy(), ROWS["h"].to_numpy() == 3
    rest = shared[np.ix_(~out, ~out)] + dispersion * np.eye((~out).sum())
    expected = fixed[out] + shared[np.ix_(out, ~out)] @ np.linalg.solve(rest, (rows["w"].to_numpy() - fixed)[~out])
    found = result.cross_validate().loc[3]
    assert (found["expected"], found["se"]) == pytest.approx((expected.sum(), np.sqrt(first)), rel=1e-6)
