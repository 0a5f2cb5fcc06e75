"""Means at chosen values, and their pairs."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bigglmm
from bigglmm.results.marginal.tukey import tukey_pvalues, tukey_quantiles
from tests.helpers import linear, refused
from tests.results.pricing.tariffs import policies

ROWS = policies(600)


@pytest.mark.parametrize("df", [1, 2.5, 12, 400, np.inf])
def test_tukeys_distribution_is_scipys(df):
    t = np.array([0, 0.7, 2.5, 4.5])
    for n_means in (2, 5, 60):
        expected = stats.studentized_range.sf(t * np.sqrt(2), n_means, df)
        np.testing.assert_allclose(tukey_pvalues(t, n_means, np.full(4, df)), expected, rtol=1e-4)
        [quantile] = tukey_quantiles(0.05, n_means, np.array([df]))
        assert stats.studentized_range.sf(quantile * np.sqrt(2), n_means, df) == pytest.approx(0.05, rel=1e-4)


def test_many_degrees_of_freedom_and_far_tails():
    df = np.geomspace(1, 1e4, 200)
    np.testing.assert_allclose(tukey_quantiles(0.05, 2, df), stats.t.isf(0.025, df), rtol=1e-5)
    np.testing.assert_allclose(tukey_pvalues(np.full(200, 15.0), 2, df), 2 * stats.t.sf(15, df), rtol=1e-4)


def test_one_factors_pairs_are_tukeys_honest_differences():
    rows = ROWS[:40]
    pairs = linear("w ~ fuel", rows).means("fuel", pairwise=True)
    expected = stats.tukey_hsd(*(some for _, some in rows.groupby("fuel").w))
    upper = np.triu_indices(3, 1)
    assert list(pairs.index) == ["diesel - electric", "diesel - petrol", "electric - petrol"]
    np.testing.assert_allclose(pairs.estimate, expected.statistic[upper])
    np.testing.assert_allclose(pairs.pvalue, expected.pvalue[upper], rtol=1e-5)
    np.testing.assert_allclose(pairs.lower, expected.confidence_interval().low[upper], rtol=1e-5)


def test_a_single_pair_is_the_t_test_and_by_makes_families():
    fit = linear("w ~ use * fuel + (1 | zone)", ROWS)
    pairs = fit.means("use", "fuel", pairwise=True)
    test = fit.t_test("use[T.work] = 0")
    assert pairs.pvalue["private - work", "diesel"] == pytest.approx(float(test.pvalue), rel=1e-5)
    np.testing.assert_allclose(-pairs[["upper", "lower"]].iloc[:1], test.conf_int(), rtol=1e-5)
    assert len(pairs) == 3


def test_means_at_other_values_are_predictions():
    fit = linear("w ~ fuel * poly(age, 2) + use + cut(power, [100]) + C(age > 45)", ROWS)
    grid = pd.MultiIndex.from_product([[30, 50], sorted(set(ROWS.fuel))], names=["age", "fuel"]).to_frame(index=False)
    expected = fit.predict(grid.assign(use="work", power=60), kind="link")
    at = {"age": [30, 50], "use": "work", "power": 60}
    np.testing.assert_allclose(fit.means("fuel", "age", at=at), expected)
    np.testing.assert_allclose(fit.means("fuel", at=at | {"age": 50}), expected[3:])
    np.testing.assert_allclose(fit.means("fuel", at=at).estimate, expected["mean"].groupby(grid.fuel).mean())
    assert list(fit.means("fuel", at={"fuel": ["petrol", "diesel"]}, pairwise=True).index) == ["diesel - petrol"]


@pytest.mark.parametrize(
    ("response", "options", "sign"),
    [
        ("claims", {"family": "poisson"}, "/"),
        ("many", {"family": "negative_binomial", "hurdle": "~ use"}, "/"),
        ("wins", {"family": "binomial", "trials": "trials", "link": "probit"}, "-"),
    ],
)
def test_pairs_on_the_scale_of_the_response(response, options, sign):
    fit = bigglmm.fit(f"{response} ~ use", ROWS, **options)
    means = fit.means("use", kind="response")
    pair = fit.means("use", kind="response", pairwise=True).loc[f"private {sign} work"]
    first, second = means.estimate
    assert pair.estimate == pytest.approx(first / second if sign == "/" else first - second)
    # Each level has its own rows, so their means are independent, but for a shape that they share.
    se = pair.estimate * np.hypot(*(means.se / means.estimate)) if sign == "/" else np.hypot(*means.se)
    assert pair.se == pytest.approx(se, rel=1e-3)


def test_refusals():
    fit = linear("w ~ fuel + age", ROWS)
    for arguments, words in [
        ({"at": 50}, '{"age": 50}'),
        ({"at": {"agee": 50}}, "Did you mean"),
        ({"at": {"age": np.nan}}, "finite"),
        ({"pairwise": "tukey"}, "True or False"),
        ({"pairwise": True, "at": {"fuel": "diesel"}}, "no pair"),
    ]:
        with refused(words):
            fit.means("fuel", **arguments)
