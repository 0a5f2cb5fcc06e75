"""Tests between fits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import bigglmm
from bigglmm import BigGLMMWarning
from bigglmm.findings.columns import InfiniteLevels, TwinLevels
from tests.helpers import grouped_counts, linear, may_warn, refused


def claim_sizes():
    """Heavier tails than a gamma's, as claims have. Nothing affects them."""
    rng = np.random.default_rng(1)
    noise = {f"noise{j}": rng.normal(size=5000) for j in range(30)}
    return pd.DataFrame({"cost": rng.lognormal(6, 1.4, 5000), "g": rng.integers(60, size=5000), **noise})


@pytest.mark.slow
def test_compare_does_not_find_noise_in_a_gamma_model():
    rows, options = claim_sizes(), {"family": "gamma", "link": "log"}
    empty = bigglmm.fit("cost ~ 1", rows, **options)
    found = [bigglmm.compare(empty, bigglmm.fit(f"cost ~ noise{j}", rows, **options)).pvalue[1] for j in range(30)]
    assert np.isfinite(found).all() and sum(p < 0.05 for p in found) <= 5  # R's anova(test="F") holds its level here


def test_a_gamma_likelihood_that_understates_the_spread_warns():
    with pytest.warns(BigGLMMWarning, match="(?i)dispers"):
        bigglmm.fit("cost ~ noise0 + (1 | g)", claim_sizes(), family="gamma", link="log", method="laplace")


@pytest.mark.parametrize(
    ("small", "large", "df"),
    [("x + (1|g)", "poly(x, 2) + (1|g)", 1), ("h + (1|g)", "C(h) + (1|g)", 6), ("x + (1|g) + (0+x|g)", "x + (x|g)", 1)],
)
def test_compare_sees_nesting_however_it_is_spelled(small, large, df):
    rows = grouped_counts().assign(z=lambda d: np.sqrt(d.y) + np.sin(d.g) * d.x)
    table = bigglmm.compare(*(bigglmm.fit(f"z ~ {f}", rows, family="gaussian") for f in (small, large)))
    assert table.pvalue[1] == pytest.approx(stats.chi2.sf(2 * (table.llf[1] - table.llf[0]), df))


@pytest.mark.parametrize(("family", "theirs"), [("gaussian", sm.families.Gaussian()), ("gamma", sm.families.Gamma())])
@pytest.mark.parametrize("method", ["pql", "laplace"])
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
def test_glms_with_a_dispersion_are_compared_by_f(family, theirs, method):
    rows = grouped_counts()[:40].assign(r=lambda d: d.y + 1.0)
    small, large = (smf.glm(f, rows, family=theirs).fit(tol=1e-13) for f in ("r ~ x", "r ~ x + C(h)"))
    right = stats.f.sf((small.deviance - large.deviance) / 7 / large.scale, 7, large.df_resid)
    fits = (bigglmm.fit(f, rows, family=family, method=method) for f in ("r ~ x", "r ~ x + C(h)"))
    assert bigglmm.compare(*fits).pvalue[1] == pytest.approx(right, rel=1e-5)


def test_a_gamma_glm_is_at_its_maximum_against_a_mixed_model():
    rows, options = grouped_counts().assign(r=lambda d: d.y + 1.0), {"family": "gamma", "link": "log"}
    mixed = bigglmm.fit("r ~ x + (1 | g)", rows, method="laplace", **options)
    plain = [bigglmm.fit("r ~ x", rows, method=method, **options) for method in ("pql", "laplace")]
    assert plain[0].llf < plain[1].llf - 0.1
    assert bigglmm.compare(plain[0], mixed).lr[1] == pytest.approx(2 * (mixed.llf - plain[1].llf))


@pytest.mark.parametrize(
    ("small", "large", "nested"),
    [
        ("C(half)", "C(h)", True),
        ("square", "poly(x, 2)", True),
        ("offset(x)", "x", True),
        ("x + (x | g)", "x + (poly(x, 2) | g)", True),
        ("square", "x + h", False),
        ("x + (x | g)", "x + h + (square | g)", False),
        ("x + (0 + x | g)", "x + (1 | g) + (0 + square | g)", False),
        ("C(half)", "C(g)", False),
        ("offset(x)", "h", False),
        ("x + (x | g)", "x + h + square + (x || g)", False),
    ],
)
def test_nesting_is_seen_in_the_rows(small, large, nested):
    rows = grouped_counts().assign(half=lambda d: d.h // 4, square=lambda d: d.x**2)
    table = bigglmm.compare(*(linear(f"y ~ {terms}", rows) for terms in (small, large)))
    assert np.isfinite(table.pvalue[1]) == nested


def test_loaded_fits_ask_for_the_rows_that_nesting_needs(tmp_path):
    rows = grouped_counts().assign(half=lambda d: d.h // 4)
    fits = [linear(formula, rows) for formula in ("y ~ C(half)", "y ~ C(h)")]
    for j, fit in enumerate(fits):
        fit.save(tmp_path / str(j))
    loaded = [bigglmm.load(tmp_path / name) for name in "01"]
    with pytest.warns(BigGLMMWarning, match="data="):
        assert np.isnan(bigglmm.compare(*loaded).pvalue[1])
    pd.testing.assert_frame_equal(bigglmm.compare(*loaded, data=rows), bigglmm.compare(*fits))


def test_another_response_or_other_rows_with_the_same_sum_are_refused():
    rows = grouped_counts().assign(other=lambda d: d.y.to_numpy()[::-1])
    same = np.flatnonzero(rows.y == 2)
    gaps = rows.assign(a=rows.x.drop(same[:5]), b=rows.x.drop(same[-5:]))
    fit = linear("y ~ x", rows)
    for pair in (
        (fit, linear("other ~ x + h", rows)),
        (fit, linear("y ~ x + h", rows.assign(y=rows.other))),
        (linear("y ~ a", gaps), linear("y ~ b + h", gaps)),
    ):
        with refused("different rows or responses"):
            bigglmm.compare(*pair)
    for other_rows in (rows[::-1], rows.assign(h=rows.h**2)):
        assert np.isfinite(bigglmm.compare(fit, linear("y ~ x + h", other_rows)).pvalue[1])


def test_the_advice_on_heavy_tails_works():
    rows, options = claim_sizes(), {"family": "gamma", "link": "log"}
    robust = bigglmm.fit("cost ~ noise0 + (1 | g)", rows, method="laplace", robust="g", **options)
    advised = bigglmm.fit("cost ~ noise0 + (1 | g)", rows, **options)
    assert advised.bse["noise0"] == pytest.approx(robust.bse["noise0"], rel=0.3)
    rows["cost"] = np.random.default_rng(0).gamma(0.5, size=len(rows))
    assert bigglmm.fit("cost ~ noise0 + (1 | g)", rows, method="laplace", **options).converged  # without a warning


@may_warn(InfiniteLevels, TwinLevels)
def test_a_level_without_events_is_a_degree_of_freedom():
    rows = pd.DataFrame({"f": list("aaaabbbbcccc"), "y": [1, 0, 2, 0, 1, 1, 0, 1, 0, 0, 0, 0]})
    right = smf.glm("y ~ f", rows, family=sm.families.Poisson()).fit()
    for data in (rows, rows.assign(f=rows.f.replace("c", "A"))):  # as the reference level too
        table = bigglmm.compare(*(bigglmm.fit(f, data, family="poisson") for f in ("y ~ 1", "y ~ f")))
        assert (table.lr_df[1], table.aic[1]) == pytest.approx((2, right.aic))


def test_robust_fits_have_no_likelihood_ratio():
    fits = [bigglmm.fit(f, grouped_counts(), family="poisson", robust="g") for f in ("y ~ x", "y ~ x + g")]
    with pytest.warns(BigGLMMWarning, match="wald_test"):
        assert np.isnan(bigglmm.compare(*fits).pvalue[1])


@pytest.mark.parametrize("hypothesis", [[["x"]], [[1, 0], [1]], ([[0, 1]], "one")])
def test_a_hypothesis_that_is_neither_text_nor_numbers_is_refused(hypothesis):
    with refused("text", "matrix of numbers"):
        linear("y ~ x", grouped_counts()).t_test(hypothesis)
