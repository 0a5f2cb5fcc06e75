"""A refined fit is the fit that a direct call gives."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from bigglmm import fit
from bigglmm.findings.columns import AliasedColumns, InfiniteLevels
from bigglmm.findings.estimators import EstimatorBiased, FalseMaximum
from bigglmm.findings.inference import InfiniteCoefficients, Overdispersion
from bigglmm.findings.terms import TooFewKnots
from tests.helpers import assert_same, grouped_counts, may_warn


@pytest.mark.slow
@may_warn(EstimatorBiased, FalseMaximum)
def test_refine_of_a_field_with_one_rare_binary_row_a_site():
    """It is the fit that method="laplace" gives, and not an AssertionError."""
    rng = np.random.default_rng(1)
    rows = pd.DataFrame(rng.uniform(0, 10, (300, 2)), columns=["a", "b"])
    rows["y"] = rng.binomial(1, expit(-3 + np.sin(rows["a"])))
    refined = fit("y ~ exponential(a, b)", rows, family="binomial", method="pql").refine("laplace")
    direct = fit("y ~ exponential(a, b)", rows, family="binomial", method="laplace")
    assert refined.params["Intercept"] == pytest.approx(direct.params["Intercept"], abs=0.02)


def slightly_inflated(seed):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(150), 3)
    x = rng.normal(size=450)
    y = rng.poisson(np.exp(-0.7 + 0.3 * x + rng.normal(0, 1.2, 150)[g])) * (rng.random(450) > 0.03)
    return functools.partial(
        fit, "y ~ x + (1 | g)", pd.DataFrame({"x": x, "g": g, "y": y}), family="poisson", zero_inflation="~ 1"
    )


@may_warn(InfiniteCoefficients)
def test_refine_frees_an_inflation_that_the_first_method_put_at_minus_infinity():
    """The exact likelihood's maximum, by method="quadrature", is -521.769 at an inflate_Intercept of -3.94."""
    model = slightly_inflated(0)
    refined, direct = model(method="laplace").refine("quadrature"), model(method="quadrature")
    assert refined.llf == pytest.approx(direct.llf, abs=0.01)
    assert refined.params["inflate_Intercept"] == pytest.approx(direct.params["inflate_Intercept"], abs=0.1)


@pytest.mark.parametrize("method", ["laplace", "quadrature"])
@may_warn(AliasedColumns, InfiniteLevels)
def test_a_refined_fit_has_the_notes_and_the_infinite_levels_of_the_direct_one(method):
    rows = grouped_counts().assign(y=lambda d: d.y * (d.h > 0), twice=lambda d: 2 * d.x)
    model = functools.partial(fit, "y ~ x + twice + C(h) + (1 | g)", rows, family="poisson")
    refined, direct = model(method="pql").refine(method), model(method=method)
    pd.testing.assert_series_equal(refined.params, direct.params)
    assert refined.notes == direct.notes and refined.llf == direct.llf


@may_warn(EstimatorBiased)
def test_a_refined_fit_does_not_depend_on_where_the_first_one_started():
    rng, g = np.random.default_rng(3), np.repeat(np.arange(100), 2)
    rows = pd.DataFrame({"g": g, "y": rng.binomial(1, expit(-1.5 + rng.normal(0, 1, 100)[g]))})
    model = functools.partial(fit, "y ~ 1 + (1 | g)", rows, family="binomial")
    first = model(method="pql", control={"start": {"(1 | g)": {"sigma2": 0}}})
    assert_same(first.refine("quadrature"), model(method="quadrature"))


@may_warn(Overdispersion, TooFewKnots)
def test_a_refinement_chooses_k_as_the_direct_call_does():
    rng = np.random.default_rng(0)
    x = rng.random(1500)
    rows = pd.DataFrame({"x": x, "y": rng.poisson(np.exp(2 + np.sin(30 * x)))})
    model = functools.partial(fit, "y ~ s(x)", rows, family="poisson")
    first, direct = model(method="pql"), model()
    assert direct.edf.sum() > first.edf.sum() + 5
    assert_same(first.refine("auto"), direct)


def test_reml_is_kept_only_if_it_was_asked_for():
    model = functools.partial(fit, "y ~ x + (1 | h)", grouped_counts(), family="poisson")
    assert_same(model(method="pql", reml=True).refine("laplace"), model(method="laplace", reml=True))
    assert_same(model().refine("laplace"), model(method="laplace"))
    assert_same(model(method="laplace").refine("auto"), model())
