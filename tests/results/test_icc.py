"""Shares of the latent variance, against their formulas and the exact interval."""

import numpy as np
import pytest
from scipy import stats

import bigglmm
from bigglmm.findings.inference import Overdispersion
from tests.helpers import fit_car, grouped, linear, may_warn, refused, study
from tests.results.pricing.tariffs import policies

ROWS = policies(600)
ROWS["counts"] = np.random.default_rng(0).poisson(ROWS.cost)


def test_a_balanced_design_has_nearly_the_exact_interval():
    rows = grouped()
    F = stats.f_oneway(*(some for _, some in rows.groupby("g").y)).statistic
    ratios = F / np.array([1, *stats.f.isf([0.025, 0.975], 19, 180)])
    icc = linear("y ~ (1 | g)", rows, reml=True).icc.loc["(1 | g)"]
    np.testing.assert_allclose(icc[["estimate", "lower", "upper"]], (ratios - 1) / (ratios + 9), atol=0.005)


@pytest.mark.parametrize(
    ("response", "options", "residual"),
    [
        ("wins", {"family": "binomial", "trials": "trials"}, lambda mean: np.pi**2 / 3),
        ("wins", {"family": "binomial", "trials": "trials", "link": "probit"}, lambda mean: 1),
        ("claims", {"family": "poisson"}, lambda mean: np.log1p(1 / mean)),
        ("claims", {"family": "quasipoisson"}, lambda mean, phi: np.log1p(phi / mean)),
        ("counts", {"family": "negative_binomial"}, lambda mean, size: np.log1p(1 / mean + 1 / size)),
        ("cost", {"family": "gamma", "link": "log"}, lambda mean, phi: np.log1p(phi)),
        ("share", {"family": "beta"}, lambda mean, precision: 1 / (mean * (1 - mean) * (1 + precision))),
    ],
)
def test_each_familys_residual_variance(response, options, residual):
    fit = bigglmm.fit(f"{response} ~ age + (1 | zone)", ROWS, **options)
    sigma2, *psi = fit.variance.estimate
    [icc] = fit.icc.itertuples()
    assert icc.estimate == pytest.approx(sigma2 / (sigma2 + residual(ROWS[response].mean(), *psi)))
    assert 0 <= icc.lower < icc.estimate < icc.upper < 1


def test_slopes_count_by_their_mean_variance_over_the_rows():
    rows = ROWS.assign(w=ROWS.w + np.sin(ROWS.zone) * ROWS.years + (ROWS.fuel == "diesel"))
    fit = linear("w ~ years + (years | zone) + (1 | fuel)", rows)
    intercept, slope, correlation, fuel, residual = fit.variance.estimate
    zone = (intercept + 2 * correlation * np.sqrt(intercept * slope) * rows.years + slope * rows.years**2).mean()
    np.testing.assert_allclose(fit.icc.estimate, np.array([zone, fuel]) / (zone + fuel + residual), rtol=1e-4)
    assert (fit.icc.lower < fit.icc.estimate).all() and (fit.icc.estimate < fit.icc.upper).all()


@may_warn(Overdispersion)
def test_a_field_a_variance_of_zero_and_refusals():
    [field] = fit_car(study()).icc.itertuples()
    assert 0 < field.lower < field.estimate < field.upper < 1
    rows = grouped()
    flat = linear("y ~ (1 | g)", rows.assign(y=rows.y - rows.groupby("g").y.transform("mean"))).icc
    assert flat.estimate.iloc[0] == 0 and flat.upper.isna().all()
    with refused("no random term"):
        _ = linear("y ~ x", rows).icc
    with refused("several linear predictors"):
        _ = bigglmm.fit("claims ~ (1 | zone)", ROWS, family="poisson", hurdle="~ 1").icc
