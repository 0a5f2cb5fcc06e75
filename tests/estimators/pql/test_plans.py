"""Any plan and any strategy, one answer."""

import itertools

import numpy as np
import pytest

import bigglmm
from bigglmm import Control
from bigglmm.findings.convergence import NotConverged
from bigglmm.findings.estimators import EstimatorBiased
from bigglmm.findings.inference import Overdispersion
from bigglmm.passes import sample
from tests.helpers import assert_same, fit_car, may_warn, noted, refused, study
from tests.references import case_named, fit_case

ROWS = study()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["nsw", "daily", "logit"])
def test_plans_agree_on_the_workloads(kind, studies):
    joint, support = bigglmm.fit(**studies[kind]), bigglmm.fit(**studies[kind], blocks="support")
    extra = {"daily": ["pm"], "logit": ["x"]}.get(kind, [])
    given = bigglmm.fit(**studies[kind], blocks=[["Intercept", "dens"], ["group", "group:seifa"], ["dow", *extra]])
    assert_same(support, joint, 1e-5)
    assert_same(given, joint, 1e-5)
    assert (len(joint.plan), len(given.plan), len(support.plan)) == (1, 4, 28 if kind == "logit" else 38)
    assert len(support.history) <= 40 and "support" in str(support.summary())
    # A Poisson block reads its own summaries, and any block only its own rows.
    assert support.plan["rows"][0] == joint.nobs / 20 if kind == "logit" else support.plan["rows"][0] <= 90


@pytest.mark.parametrize(
    "name", ["glasgow_leroux_pql_reml", "pennlc_binomial_icar_pql_ml", "epil_pql_ml_dispersion", "epil_negbin_laplace"]
)
@may_warn(EstimatorBiased, Overdispersion)
def test_plans_agree_on_real_data(name, shared):
    assert_same(fit_case(case_named(name), blocks="support"), fit_case(case_named(name)), 1e-4)


@pytest.mark.parametrize("reml", [False, True])
@may_warn(Overdispersion)
def test_strategies_that_share_a_criterion_meet(reml):
    expected = fit_car(ROWS, reml=reml)
    for step, profiled in itertools.product(("fisher", "newton"), (True, False)):
        assert_same(fit_car(ROWS, reml=reml, control=Control(variance_step=step, profiled=profiled)), expected, 1e-5)


@pytest.mark.parametrize("accelerate", [True, False])
@may_warn(NotConverged, Overdispersion)
def test_the_criterion_never_falls_at_fixed_variances(accelerate):
    control = Control(fixed={"leroux(area)": {"sigma2": 0.3, "lambda": 0.5}}, accelerate=accelerate, max_iter=15)
    fit = fit_car(ROWS, blocks="support", control=control)
    assert fit.converged == accelerate  # the literal sweep is slow, and says so
    assert list(fit.variance["estimate"]) == [0.3, 0.5]
    assert (np.diff(fit.history["criterion"]) > -1e-9).all()


@may_warn(Overdispersion)
def test_a_start_from_a_sample_changes_nothing(studies, monkeypatch):
    options = studies["daily"] | {
        "formula": "y ~ dow + pm + offset(log(pop)) + leroux(area)",
        "control": Control(collapse=False),
    }
    plain = bigglmm.fit(**options)
    monkeypatch.setattr(sample, "SAMPLE", 2**15)
    assert_same(bigglmm.fit(**options), plain)


@pytest.mark.parametrize(
    ("blocks", "words"),
    [
        ([["Intercept", "x"]], ["omits", "'g'"]),
        ([["x", "g"], ["x"]], ["'x'", "more than once"]),
        ([["x"], ["gg"]], ["'gg'", "no term"]),
        ("all", ["support"]),
    ],
)
def test_bad_blocks_are_refused_by_name(blocks, words):
    with refused(*words):
        fit_car(ROWS, blocks=blocks)


@may_warn(Overdispersion)
def test_lambda_fixed_at_one_is_the_intrinsic_model():
    fixed = fit_car(ROWS, control=Control(fixed={"leroux(area)": {"lambda": 1}}), method="laplace")
    intrinsic = fit_car(ROWS, "y ~ x + g + offset(log(pop)) + icar(area)", method="laplace")
    assert noted(fixed, "lambda", "fixed") and (fixed.llf, fixed.aic) == pytest.approx((intrinsic.llf, intrinsic.aic))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"trials": "n"}, ["trials", "binomial"]),
        ({"link": "logit"}, ["logit"]),
        ({"family": "poison"}, ["Did you mean 'poisson'"]),
        ({"family": "quasipoisson", "method": "laplace"}, ["likelihood", "pql"]),
        ({"method": "saem"}, ["probit", "mcemg"]),
        ({"family": "gamma"}, ["'y'", "positive"]),
        ({"family": "binomial"}, ["'y'", "trials="]),
        ({"graph": None}, ["graph="]),
        ({"formula": "y ~ x"}, ["no term uses it"]),
        ({"formula": "y ~ x", "graph": None, "reml": True}, ["reml"]),
        ({"missing": "omit"}, ["missing"]),
        ({"memory_limit": "lots"}, ["memory_limit"]),
        ({"control": Control(fixed={"leroux(area)": {"rho": 0.5}})}, ["'rho'", "lambda"]),
        ({"control": Control(start={"leroux(area)": {"lambda": 2}})}, ["lambda", "[0, 1]"]),
        ({"control": Control(fixed={"icar(area)": {"sigma2": 1}})}, ["icar(area)", "no term"]),
    ],
)
def test_options_that_make_no_sense_are_refused(options, words):
    with refused(*words):
        fit_car(ROWS, **options)
