"""Models that statsmodels and patsy also have."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import bigglmm
from bigglmm import Control
from bigglmm.design import quantiles
from bigglmm.findings.inference import Overdispersion
from tests import dense
from tests.helpers import assert_same, may_warn, study

ROWS = study(800).assign(flag=lambda rows: rows["t"] > 3, hit=lambda rows: (rows["s"] > 2) * 1)
links, families = sm.families.links, sm.families


@pytest.mark.parametrize("weights", [None, "freq_weights", "var_weights"])
@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("y", families.Poisson()),
        ("hit", families.Binomial()),
        ("hit", families.Binomial(links.Probit())),
        ("hit", families.Binomial(links.CLogLog())),
        ("w", families.Gaussian()),
        ("r", families.Gaussian(links.Log())),
        ("r", families.Gamma()),
        ("r", families.Gamma(links.Log())),
        ("r", families.Gamma(links.Identity())),
    ],
)
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@may_warn(Overdispersion)
@pytest.mark.filterwarnings("ignore:divide by zero:RuntimeWarning:statsmodels.genmod.families.links")
def test_a_glm_agrees_with_statsmodels(response, family, weights):
    formula = f"{response} ~ g * x"
    ours = bigglmm.fit(formula, ROWS, family=family, **{weights: "n"} if weights else {})
    theirs = smf.glm(formula, ROWS, family=family, **{weights: ROWS["n"]} if weights else {}).fit(
        tol=1e-14, rtol=1e-13, tol_criterion="params"
    )
    pd.testing.assert_series_equal(ours.params, theirs.params, rtol=0, atol=1e-6)
    np.testing.assert_allclose(ours.bse, theirs.bse, rtol=1e-6)
    assert ours.dispersion == pytest.approx(theirs.pearson_chi2 / theirs.df_resid, rel=1e-6)
    if weights != "var_weights":
        assert ours.llf == pytest.approx(theirs.llf, rel=1e-8)
    frame, predicted = theirs.get_prediction(ROWS[:50]).summary_frame(), ours.predict(ROWS[:50])
    np.testing.assert_allclose(predicted[["mean", "se"]], frame[["mean", "mean_se"]], rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    ("family", "response", "theirs"), [("quasipoisson", "y", families.Poisson()), ("gamma", "r", families.Gamma())]
)
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
def test_quasi_and_robust_errors_agree_with_statsmodels(family, response, theirs):
    model = smf.glm(f"{response} ~ g + x + level", ROWS, family=theirs)
    for robust, options in (
        (None, {"scale": "X2"}),
        ("area", {"cov_type": "cluster", "cov_kwds": {"groups": ROWS["area"]}}),
    ):
        ours = bigglmm.fit(f"{response} ~ g + x + level", ROWS, family=family, robust=robust)
        np.testing.assert_allclose(ours.cov_params(), model.fit(tol=1e-13, **options).cov_params(), rtol=1e-5)


def test_a_negative_binomial_fit_agrees_with_statsmodels():
    theirs = smf.negativebinomial("y ~ g + x", ROWS, exposure=ROWS["pop"]).fit(
        method="newton", disp=0, start_params=[0, 0, 0, 0, 0.3]
    )
    for method in ("pql", "laplace"):
        ours = bigglmm.fit("y ~ g + x + offset(log(pop))", ROWS, family="negative_binomial", method=method)
        np.testing.assert_allclose([*ours.params, 1 / ours.variance["estimate"][0]], theirs.params, atol=1e-6)
        assert (ours.llf, ours.aic) == pytest.approx((theirs.llf, theirs.aic))
    np.testing.assert_allclose(ours.bse, theirs.bse[:-1], rtol=1e-4)


@pytest.mark.parametrize("method", ["pql", "laplace"])
@pytest.mark.parametrize("reml", [False, True])
def test_a_linear_mixed_model_agrees_with_statsmodels(reml, method):
    ours = bigglmm.fit("w ~ g + x + (1 + x | h)", ROWS, family="gaussian", reml=reml, method=method)
    theirs = smf.mixedlm("w ~ g + x", ROWS, groups="h", re_formula="~x").fit(reml=reml, method="bfgs", gtol=1e-9)
    G = theirs.cov_re.to_numpy()
    np.testing.assert_allclose(ours.params, theirs.fe_params, atol=1e-5)
    np.testing.assert_allclose(
        ours.variance["estimate"], [G[0, 0], G[1, 1], G[0, 1] / np.sqrt(G[0, 0] * G[1, 1]), theirs.scale], rtol=1e-3
    )
    np.testing.assert_allclose(ours.bse, theirs.bse_fe, rtol=0.01)
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-6)


@pytest.mark.parametrize(
    "terms",
    [
        "0 + g + x",
        "0 + x",
        "1",
        "g:x + C(t)",
        "g:flag",
        "g * flag * x",
        "g / x",
        "x:g + flag:g:level",
        "(g + x + flag) ** 2 - g:x",
        "C(g, Treatment('b')) + I(x ** 2) + I(x > 0) + np.log(pop)",
        "center(x) + scale(level)",
        "bs(x, df=6)",
        "g:bs(level, df=3, degree=2)",
        "bs(x, knots=[-1, 0.5])",
        "0 + cr(x, df=5)",
        "cr(x, df=4, constraints='center')",
    ],
)
def test_columns_and_names_are_patsys(terms):
    theirs = smf.ols(f"w ~ {terms}", ROWS).fit()
    ours = bigglmm.fit(f"w ~ {terms}", ROWS, family="gaussian")
    pd.testing.assert_series_equal(ours.params, theirs.params, rtol=0, atol=1e-8)
    np.testing.assert_allclose(ours.cov_params(), theirs.cov_params(), atol=1e-9)


def test_poly_is_orthonormal():
    q, r = np.linalg.qr(np.vander(ROWS["x"], 4, increasing=True))
    expected = np.linalg.lstsq((q * np.sign(r.diagonal())), ROWS["w"])[0][1:]
    np.testing.assert_allclose(bigglmm.fit("w ~ poly(x, 3)", ROWS, family="gaussian").params[1:], expected, atol=1e-9)


def test_quantiles_of_very_many_values_are_exact(monkeypatch):
    monkeypatch.setattr(quantiles, "_MAX_DISTINCT", 10)
    ours = bigglmm.fit("w ~ bs(I(level * r), df=7)", ROWS, family="gaussian")
    np.testing.assert_allclose(
        ours.params, np.linalg.lstsq(dense.design("bs(I(level * r), df=7)", ROWS), ROWS["w"])[0], atol=1e-8
    )


@pytest.mark.parametrize(
    ("term", "remedy"),
    [("bs(u, knots=[0, 5])", "only those between 0 and 10"), ("bs(u, df=5)", "many values are tied. Give knots=")],
)
def test_a_knot_at_an_end_is_refused_with_its_cause(term, remedy):
    rows = ROWS.assign(u=np.linspace(-10, 10, len(ROWS)).clip(0))
    with pytest.raises(bigglmm.BigGLMMError, match=remedy):
        bigglmm.fit(f"w ~ {term}", rows, family="gaussian")


@may_warn(Overdispersion)
def test_tests_of_hypotheses_agree_with_statsmodels():
    ours, theirs = (
        bigglmm.fit("y ~ g * x", ROWS, family="poisson"),
        smf.glm("y ~ g * x", ROWS, family=families.Poisson()).fit(tol=1e-13),
    )
    for hypothesis in ("g[T.b] - 2 * g[T.c] = 0.1, x", np.eye(6)[1:3]):
        np.testing.assert_allclose(
            ours.t_test(hypothesis).summary_frame(), theirs.t_test(hypothesis).summary_frame(), rtol=1e-4
        )
        assert ours.wald_test(hypothesis).pvalue == pytest.approx(
            theirs.wald_test(hypothesis, scalar=True).pvalue, rel=1e-3
        )
    np.testing.assert_allclose(
        ours.wald_test_terms().table, theirs.wald_test_terms(scalar=True).table.astype(float), rtol=1e-3
    )
    np.testing.assert_allclose(ours.ratios()[["lower", "upper"]], np.exp(theirs.conf_int()), rtol=1e-6)
    assert "chi2" in str(ours.wald_test_terms()) and "chi2" in str(ours.wald_test("x"))


@pytest.mark.parametrize("method", ["pql", "laplace"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ g + offset(log(pop))", {"family": "poisson", "var_weights": "n"}),
        ("y ~ g + offset(log(pop))", {"family": "negative_binomial"}),
        ("s ~ g + offset(flag / 3)", {"family": "binomial", "trials": "n", "link": "probit"}),
        ("w ~ g", {"family": "gaussian", "var_weights": "pop"}),
        ("r ~ g", {"family": "gamma", "link": "log", "var_weights": "pop"}),
    ],
)
@may_warn(Overdispersion)
def test_collapsing_and_frequency_weights_change_no_figure(formula, options, method):
    copies = ROWS.loc[ROWS.index.repeat(ROWS["t"] % 3 + 1)]
    formula, options = f"{formula} + (1 | h)", options | {"method": method}
    plain = bigglmm.fit(formula, copies, control=Control(collapse=False), **options)
    collapsed = bigglmm.fit(formula, copies, **options)
    weighted = bigglmm.fit(
        formula, ROWS.assign(f=ROWS["t"] % 3 + 1), freq_weights="f", control=Control(collapse=False), **options
    )
    assert collapsed.plan["rows"][0] < len(ROWS) < plain.plan["rows"][0]
    for other in (collapsed, weighted):
        assert_same(other, plain, 1e-5)
        np.testing.assert_allclose(
            [other.llf, other.bic, other.dispersion, other.nobs],
            [plain.llf, plain.bic, plain.dispersion, plain.nobs],
            rtol=1e-6,
        )
