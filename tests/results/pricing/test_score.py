"""Scores against statsmodels, SciPy and sorting."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import bigglmm
from bigglmm.findings.columns import InfiniteLevels
from bigglmm.findings.inference import Overdispersion
from bigglmm.results.pricing.lorenz import RankedSums
from tests.helpers import may_warn, refused
from tests.results.pricing.tariffs import policies

ROWS = policies()
CASES = {
    "poisson": ("claims ~ age + offset(log(years))", {"family": "poisson", "freq_weights": "copies"}),
    "binomial": ("wins ~ age", {"family": "binomial", "trials": "trials", "link": "probit"}),
    "gaussian": ("w ~ age", {"family": "gaussian", "var_weights": "years", "link": "log"}),
    "gamma": ("cost ~ age", {"family": "gamma", "var_weights": "copies"}),
    "tweedie": ("loss ~ age", {"family": "tweedie", "var_weights": "years"}),
    "negative_binomial": ("many ~ age + offset(log(years))", {"family": "negative_binomial"}),
    "negative_binomial_1": ("many ~ age", {"family": "negative_binomial_1"}),
    "beta": ("share ~ age", {"family": "beta", "freq_weights": "copies"}),
    "beta_binomial": ("wins ~ age", {"family": "beta_binomial", "trials": "trials"}),
    "inflated": ("many ~ age + offset(log(years))", {"family": "negative_binomial", "zero_inflation": "~ use"}),
    "hurdle": ("claims ~ age", {"family": "poisson", "hurdle": "~ age"}),
    "gamma_hurdle": ("loss ~ age", {"family": "gamma", "link": "log", "hurdle": "~ 1"}),
}


def fitted(case):
    formula, options = CASES[case]
    with may_warn(Overdispersion):
        return bigglmm.fit(formula, ROWS, method="laplace", **options)


@pytest.mark.parametrize("case", CASES)
def test_the_log_score_of_a_glms_rows_is_its_likelihood(case):
    fit = fitted(case)
    score = fit.score(by="fuel")
    assert score.log_score * fit.nobs == pytest.approx(fit.llf, abs=1e-5)
    assert score.table.log_score @ score.table.rows == pytest.approx(fit.llf, abs=1e-5)
    assert score.table.deviance.sum() == pytest.approx(score.deviance)
    assert score.actual_over_expected == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("case", list(CASES)[:6])
def test_the_deviance_is_statsmodels(case):
    fit, rows = fitted(case), policies(seed=2)
    mu = fit.predict(rows)["mean"].to_numpy()
    shape = fit.variance.estimate.iloc[-1] if len(fit.variance) else None
    family, y, weights = {
        "poisson": lambda: (sm.families.Poisson(), rows.claims, rows.copies),
        "binomial": lambda: (sm.families.Binomial(), rows.wins / rows.trials, rows.trials),
        "gaussian": lambda: (sm.families.Gaussian(), rows.w, rows.years),
        "gamma": lambda: (sm.families.Gamma(sm.families.links.Log()), rows.cost, rows.copies),
        "tweedie": lambda: (sm.families.Tweedie(var_power=shape), rows.loss, rows.years),
        "negative_binomial": lambda: (sm.families.NegativeBinomial(alpha=1 / shape), rows.many, rows.years**0),
    }[case]()
    assert fit.score(rows).deviance == pytest.approx(family.deviance(y.to_numpy(), mu, weights.to_numpy()))


def test_the_deviance_of_other_families_is_against_each_rows_best_mean():
    fit, rows = fitted("beta"), policies(20, seed=2)
    precision = fit.variance.estimate.iloc[0]

    def loss(mu, y):
        return -stats.beta.logpdf(y, mu * precision, (1 - mu) * precision)

    best = [optimize.minimize_scalar(loss, bounds=(0, 1), args=(y,)).fun for y in rows.share]
    expected = 2 * rows.copies @ (loss(fit.predict(rows)["mean"], rows.share) - best)
    assert fit.score(rows).deviance == pytest.approx(expected)


def gini(rate, exposure, actual):
    sums = pd.DataFrame({"exposure": exposure, "actual": actual}).groupby(np.round(rate, 9)).sum()
    x, y = (np.append(0, sums[name].cumsum() / sums[name].sum()) for name in sums)
    return 1 - np.diff(x) @ (y[1:] + y[:-1])


def test_held_out_files_with_new_levels_and_gaps(tmp_path):
    fit = bigglmm.fit("claims ~ poly(age, 2) + fuel + offset(log(years)) + (1 | zone)", ROWS, family="poisson")
    rows = policies(seed=3)
    rows.loc[:200, "zone"] = 99
    rows.loc[::50, "claims"] = np.nan
    rows.loc[::7, "use"] = None
    for part in range(3):
        rows[part::3].to_parquet(tmp_path / f"{part}.parquet")
    score = fit.score(tmp_path, by="use")

    rows = rows.assign(mu=fit.predict(rows)["mean"]).dropna(subset="claims")
    assert score.actual_over_expected == pytest.approx(rows.claims.sum() / rows.mu.sum())
    assert score.log_score == pytest.approx(stats.poisson.logpmf(rows.claims, rows.mu).mean())
    assert score.gini == pytest.approx(gini(rows.mu / rows.years, rows.years, rows.claims))
    for use, some in rows.groupby("use"):
        assert score.table.rows[use] == len(some)
        assert score.table.gini[use] == pytest.approx(gini(some.mu / some.years, some.years, some.claims))
    np.testing.assert_allclose(score.lift.exposure, rows.years.sum() / 10)
    assert score.lift.actual.sum() == pytest.approx(rows.claims.sum())
    assert score.lift.expected.is_monotonic_increasing
    assert "Gini" in str(score)


def test_a_flat_rate_ranks_nothing_and_a_quasi_family_has_no_log_score():
    score = bigglmm.fit("claims ~ offset(log(years))", ROWS, family="quasipoisson").score()
    assert score.gini == pytest.approx(0, abs=1e-12) and np.isnan(score.log_score)
    np.testing.assert_allclose(score.lift.lift, 1)
    assert list(score.table.index) == ["all"]


def test_bins_stay_few_whatever_the_order_of_the_rows():
    rng = np.random.default_rng(0)
    rate = rng.normal(1, 1, 40_000)
    sums = np.array([np.ones(len(rate)), rng.poisson(np.exp(rate)), rate])
    whole = RankedSums.of(rate, sums)
    merged = RankedSums.of(rate[:1], sums[:, :1])
    for rows in np.array_split(np.arange(1, len(rate)), 7):
        merged = merged.merge(RankedSums.of(rate[rows], sums[:, rows])).coarsened(2000)
    assert 1000 < len(merged.keys) <= 2000
    np.testing.assert_array_equal(merged.keys, whole.coarsened(2000).keys)
    assert merged.gini() == pytest.approx(whole.gini(), abs=1e-4)


@may_warn(InfiniteLevels)
def test_a_claim_that_was_called_impossible_has_an_infinite_loss():
    rows = ROWS.assign(claims=ROWS.claims * (ROWS.fuel != "electric"))
    fit = bigglmm.fit("claims ~ fuel", rows, family="poisson")
    assert np.isfinite(fit.score().deviance)
    assert list(np.isinf(fit.score(ROWS, "fuel").table.deviance)) == [False, True, False]


@pytest.mark.slow
def test_a_cluster_gives_the_same_scores_and_exposures(tmp_path):
    from distributed import Client

    fit = bigglmm.fit("claims ~ poly(age, 2) + fuel + offset(log(years)) + (1 | zone)", ROWS, family="poisson")
    for part in range(3):
        ROWS[part::3].to_parquet(tmp_path / f"{part}.parquet")
    with Client(processes=False, protocol="tcp", host="127.0.0.1", n_workers=1, dashboard_address=None) as client:
        score = fit.score(tmp_path, "fuel", client=client)
        table = fit.relativities(tmp_path, client=client)
    pd.testing.assert_frame_equal(score.table, fit.score(by="fuel").table)
    pd.testing.assert_frame_equal(table, fit.relativities())


def test_refusals():
    fit = fitted("poisson")
    with refused("claims"):
        fit.score(ROWS.drop(columns="claims"))
    with refused("nowhere"):
        fit.score(ROWS, "nowhere")
    with refused("negative"):
        fit.score(ROWS.assign(claims=-1))
    with refused("No rows"):
        fit.score(bigglmm.Source(ROWS, where="age > 200"))
    with refused("5,000 levels"):
        fit.score(policies(5001), "power")
