"""Formulas that mean what they mean in R and in mgcv."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bigglmm
from bigglmm.covariance import STRUCTURES
from bigglmm.findings.columns import AliasedColumns
from bigglmm.findings.terms import TooFewKnots
from bigglmm.formula import parse
from tests.helpers import lattice, linear, may_warn, noted, refused, study


def growth():
    rng, person = np.random.default_rng(1), np.repeat(np.arange(150), 3)
    sex = rng.choice(["f", "m"], 150)[person]
    age = rng.uniform(8, 18, 150)[person] + np.tile([0, 1.5, 3], 150)
    y = np.sin(age / 3) + (sex == "m") * (0.3 + 0.5 * np.tanh(age - 14))
    y += rng.normal(0, 0.4, 150)[person] + rng.normal(0, 0.3, 450)
    return pd.DataFrame({"person": person, "sex": pd.Categorical(sex, ordered=True), "age": age, "y": y})


def test_an_ordered_by_beside_a_shared_curve_gives_the_difference_from_the_first_level():
    result = linear("y ~ sex + s(age) + s(age, by=sex) + (1 | person)", growth(), reml=True)
    # mgcv 1.9-4, REML, bs="cr": one difference curve, of edf 4.679, with F = 9.763 on 5.689 degrees of freedom
    assert result.wald_test_terms().table.pvalue["s(age):sex[m]"] < 1e-6
    assert result.edf.to_dict() == pytest.approx({"s(age)": 5.717, "s(age):sex[m]": 4.679}, abs=0.01)


def test_each_difference_curve_is_that_of_its_levels_indicator(tmp_path):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.random(600), "dose": rng.choice(["none", "low", "high"], 600)})
    rows["low"], rows["high"] = 1.0 * (rows.dose == "low"), 1.0 * (rows.dose == "high")
    rows["y"] = np.sin(5 * rows.x) + rows.low * rows.x**2 + rows.high * np.cos(4 * rows.x) + rng.normal(0, 0.3, 600)
    rows["dose"] = pd.Categorical(rows.dose, ["none", "low", "high"], ordered=True)
    fit = linear("y ~ dose + s(x) + s(x, by=dose)", rows, reml=True)
    same = linear("y ~ low + high + s(x) + s(x, by=low) + s(x, by=high)", rows, reml=True)
    assert list(fit.edf.index) == ["s(x)", "s(x):dose[low]", "s(x):dose[high]"] and noted(fit, "from 'none'")
    np.testing.assert_allclose(fit.edf, same.edf, atol=1e-3)
    fit.save(tmp_path)
    loaded, plain = bigglmm.load(tmp_path), rows.assign(dose=rows.dose.astype(str))
    np.testing.assert_allclose(loaded.predict(plain), same.predict(rows), atol=1e-4)
    assert loaded.refine("laplace", data=rows).llf == pytest.approx(same.llf)


@may_warn(TooFewKnots)
def test_residuals_are_judged_by_their_own_levels_curve():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.random(3000), "f": pd.Categorical(rng.choice(list("abc"), 3000), ordered=True)})
    rows["y"] = (rows.f == "c") * np.sin(40 * rows.x) + rng.normal(size=3000)
    fit = linear("y ~ f + s(x, k=5) + s(x, by=f, k=5)", rows)
    assert noted(fit, "too small for s(x):f[c]") and not noted(fit, "too small for s(x):f[b]")


@may_warn(AliasedColumns)
def test_without_a_shared_curve_or_within_c_every_level_has_a_curve():
    assert list(linear("y ~ sex + s(age, by=sex)", growth()).edf.index) == ["s(age):sex[f]", "s(age):sex[m]"]
    assert len(linear("y ~ sex + s(age) + s(age, by=C(sex))", growth()).edf) == 3


def test_a_curve_for_a_level_without_events_leaks_no_numpy_warning():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.uniform(0, 3, 600), "f": rng.choice(list("abc"), 600)})
    rows["y"] = rng.poisson(np.exp(1 + np.sin(2 * rows["x"]))) * (rows["f"] != "c")
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        bigglmm.fit("y ~ f + s(x, by=f, k=5)", rows, family="poisson")
    assert [str(warning.message) for warning in seen if warning.category is RuntimeWarning] == []


def doses():
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([list("abc"), range(3), range(0, 16, 2)], names=["trt", "run", "dose"])
    rows = rows.to_frame(index=False)
    rows["dead"] = rng.binomial(100, 1 - np.exp(-np.exp(-2.5 + 0.25 * rows.dose)))
    return rows.assign(alive=100 - rows.dead)


def test_the_intercept_may_be_removed_within_a_nesting():
    rows, options = doses(), {"family": "binomial", "link": "cloglog"}
    result = bigglmm.fit("cbind(dead, alive) ~ (trt + 0) / dose", rows, **options)
    # R's terms() expands it to 0 + trt + trt:dose
    expanded = bigglmm.fit("cbind(dead, alive) ~ 0 + trt + trt:dose", rows, **options)
    assert result.params.to_dict() == pytest.approx(expanded.params.to_dict())


@pytest.mark.parametrize(
    ("written", "expanded"),
    [
        ("(a - 1) / b", "0 + a + a:b"),
        ("a / (b - 1)", "0 + a + a:b"),
        ("(0 + a) * b", "0 + a + b + a:b"),
        ("x + (0 + a):b", "0 + x + a:b"),
        ("(1 + a):b", "a:b"),
        ("(a + b - 1)^2", "0 + a + b + a:b"),
        ("(0 + a) / b / c", "0 + a + a:b + a:b:c"),
        ("(0 + a) / b + 1", "a + a:b"),
        ("x + ((0 + a) / b | g)", "x + (0 + a + a:b | g)"),
    ],
)
def test_a_zero_within_brackets_acts_on_the_whole_formula(written, expanded):
    found, right = (parse(f"y ~ {terms}", STRUCTURES) for terms in (written, expanded))
    assert (found.fixed, found.random) == (right.fixed, right.random)


def test_a_grouping_times_a_covariate_is_refused_with_its_spelling():
    with refused("with the fixed term", "(0 + x | h)"):
        bigglmm.fit("y ~ t + icar(area) + x:(1 | h)", study(), family="poisson", graph=lattice())
