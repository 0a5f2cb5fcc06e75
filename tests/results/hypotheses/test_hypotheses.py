"""Tests of coefficients."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import bigglmm
from bigglmm.findings.inference import Overdispersion
from tests.helpers import fit_car, grouped, linear, may_warn, study


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("groups", [3, 6])
def test_every_test_is_the_exact_one_in_a_balanced_design(groups, reml):
    rng, g = np.random.default_rng(0), np.repeat(range(groups), 10)
    rows = pd.DataFrame(
        {"g": g, "dose": g / 2, "y": g / 2 + rng.normal(size=groups)[g] + 0.1 * rng.normal(size=len(g))}
    )
    exact = smf.ols("y ~ dose", rows.groupby("g").mean()).fit().pvalues["dose"]
    fit = bigglmm.fit("y ~ dose + (1 | g)", rows, family="gaussian", reml=reml)
    found = [fit.pvalues["dose"], float(fit.t_test("dose = 0").pvalue), fit.wald_test_terms().table.pvalue["dose"]]
    assert found == pytest.approx([exact] * 3, rel=1e-3)


def test_a_model_without_coefficients_has_no_terms_to_test():
    fit = linear("y ~ 0 + (1 | g)", grouped())
    assert fit.wald_test_terms().table.empty


@pytest.mark.parametrize("reml", [False, True])
def test_a_split_plot_has_its_exact_f_tests(reml):
    rng, plot = np.random.default_rng(1), np.repeat(range(12), 3)
    rows = pd.DataFrame({"plot": plot, "a": plot % 4, "b": np.tile(range(3), 12)})
    rows["y"] = rows.a / 2 + rows.b / 3 + 2 * rng.normal(size=12)[plot] + rng.normal(size=36)
    fit = linear("y ~ C(a) + C(b) + (1 | plot)", rows, reml=reml)
    means = rows.groupby("plot").y.mean()
    between, within = (
        smf.ols("y ~ C(a)", rows.groupby("plot").first().assign(y=means)).fit(),
        smf.ols("y ~ C(plot) + C(b)", rows).fit(),
    )
    table = fit.wald_test_terms().table
    for term, exact in (("C(a)", between), ("C(b)", within)):
        assert table.pvalue[term] == pytest.approx(exact.wald_test_terms(scalar=True).table.pvalue[term], rel=1e-3)
        assert table.df_denom[term] == pytest.approx(exact.df_resid, rel=1e-3)
        contrast = f"{term}[T.1] - {term}[T.2]"
        np.testing.assert_allclose(fit.t_test(contrast).summary_frame(), exact.t_test(contrast).summary_frame(), 1e-3)
    assert "F" in str(fit.wald_test("C(a)[T.1], C(a)[T.2]")) and "P>F" in str(fit.wald_test_terms())


@pytest.mark.parametrize("method", ["pql", "laplace"])
def test_least_squares_has_its_exact_tests(method):
    rows = grouped()[:30]
    fit, exact = linear("y ~ x + C(g)", rows, method=method), smf.ols("y ~ x + C(g)", rows).fit()
    np.testing.assert_allclose(fit.conf_int().loc[exact.params.index], exact.conf_int(), rtol=1e-5)
    limits = exact.ssr / stats.chi2.isf([0.025, 0.975], exact.df_resid)
    np.testing.assert_allclose(fit.variance[["lower", "upper"]].iloc[0], limits, rtol=1e-5)
    right = sm.stats.anova_lm(exact, typ=2)["PR(>F)"]["C(g)"]
    found = fit.wald_test_terms().table.pvalue["C(g)"], bigglmm.compare(linear("y ~ x", rows), fit).pvalue[1]
    assert found == pytest.approx([right] * 2, rel=1e-5)


@pytest.mark.parametrize("reml", [False, True])
@may_warn(Overdispersion)
def test_all_tests_of_a_spatial_fit_agree(reml, tmp_path):
    fit_car(study(), reml=reml).save(tmp_path)
    fit = bigglmm.load(tmp_path)
    each = fit.t_test(np.eye(len(fit.params)))
    np.testing.assert_allclose(each.pvalue, fit.pvalues, rtol=1e-6)
    np.testing.assert_allclose(each.conf_int(), fit.conf_int(), rtol=1e-6)
    assert [fit.wald_test(name).pvalue for name in fit.params.index] == pytest.approx(list(fit.pvalues), rel=1e-6)
    nearly = fit.t_test("Intercept + 1e-9 * x").conf_int()[0]
    assert nearly == pytest.approx(fit.conf_int().loc["Intercept"].to_numpy(), rel=1e-4)


@may_warn(Overdispersion)
def test_by_ml_a_leroux_model_has_the_intervals_of_reml():
    ml, reml = (fit_car(study(), reml=reml) for reml in (False, True))
    widths = [np.diff(fit.conf_int()).ravel() for fit in (ml, reml)]
    np.testing.assert_allclose(*widths, rtol=0.02)
    assert widths[0][0] > 4.3 * ml.bse["Intercept"]
