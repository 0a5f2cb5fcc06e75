"""The ways to write a response."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import bigglmm
from bigglmm import BigGLMMError, BigGLMMWarning
from bigglmm.findings.inference import Overdispersion
from tests.helpers import grouped, linear, may_warn


@may_warn(Overdispersion)
def test_cbind_takes_a_constant():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=100), "s": rng.integers(1, 10, 100)})
    right = sm.GLM(np.c_[rows.s, 10 - rows.s], sm.add_constant(rows.x), sm.families.Binomial()).fit().params
    assert list(bigglmm.fit("cbind(s, 10 - s) ~ x", rows, family="binomial").params) == pytest.approx(list(right))


def test_shares_with_trials_are_not_divided_again():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=500), "n": rng.integers(10, 40, 500)})
    rows["share"] = rng.binomial(rows.n, stats.logistic.cdf(0.5 + rows.x)) / rows.n
    with pytest.raises(BigGLMMError, match="var_weights"):
        bigglmm.fit("share ~ x", rows, family="binomial", trials="n")
    with pytest.warns(BigGLMMWarning, match="var_weights"):
        bigglmm.fit("share ~ x", rows, family="quasibinomial", trials="n")


def test_shares_are_simulated_with_their_trials():
    rows = pd.DataFrame({"share": np.random.default_rng(0).binomial(40, 0.3, 2000) / 40, "n": 40})
    drawn = bigglmm.fit("share ~ 1", rows, family="binomial", var_weights="n").simulate(rows)["share"]
    assert [drawn.mean(), drawn.std()] == pytest.approx([0.3, np.sqrt(0.3 * 0.7 / 40)], rel=0.1)


def test_a_response_may_be_standardised():
    rows = grouped()
    assert linear("scale(y) ~ scale(x)", rows).params.iloc[1] == pytest.approx(rows.x.corr(rows.y))


def test_a_standardised_response_is_stored_with_its_fit(tmp_path):
    rows = grouped().assign(x=lambda d: d.x.mask(d.index < 20))
    linear("scale(y) ~ x + (1 | g)", rows).save(tmp_path)
    used = rows.dropna().assign(y=lambda d: (d.y - d.y.mean()) / d.y.std(ddof=0))
    fit, right = bigglmm.load(tmp_path), linear("y ~ x + (1 | g)", used)
    assert fit.refine("laplace", data=rows[::-1]).llf == pytest.approx(right.llf)
    assert fit.diagnose(data=rows).dispersion == pytest.approx(right.diagnose().dispersion)
