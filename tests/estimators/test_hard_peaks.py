"""Likelihoods with several peaks, a far one or a flat one."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bigglmm
from bigglmm.findings.columns import InfiniteLevels
from bigglmm.findings.estimators import EstimatorBiased
from bigglmm.findings.inference import FlatCriterion, OnBoundary
from tests.helpers import may_warn


@may_warn(OnBoundary)
def test_tweedie_on_counts_ends_at_the_peak_that_its_own_power_has():
    rng, box = np.random.default_rng(0), np.repeat(np.arange(120), 8)
    rows = pd.DataFrame({"lake": box // 10, "box": box, "x": rng.normal(size=960)})
    eta = 0.5 + 0.2 * rows.x + rng.normal(0, 0.5, 12)[box // 10] + rng.normal(0, 0.4, 120)[box]
    rows["y"] = rng.poisson(np.exp(eta))
    result = bigglmm.fit("y ~ x + (1 | lake) + (1 | box)", rows, family="tweedie", method="laplace")
    # glmmTMB 1.1.14 with the power held at 1.01, where this fit ends: logLik -651.301, dispersion 1.00518, se 0.03022
    assert result.llf >= -651.31
    assert result.bse["x"] == pytest.approx(0.03022, rel=0.02)


def test_a_hurdle_with_linear_variance_converges_on_very_skewed_counts():
    rng, n = np.random.default_rng(2), 500
    x = rng.normal(size=(n, 8))
    x[:, 0] = stats.zscore(rng.lognormal(0, 1.2, n))
    rows = pd.DataFrame(x, columns=[f"x{j}" for j in range(8)])
    terms, p = " + ".join(rows), 0.05 / (0.05 + np.exp(2 + x @ [-1.2, 0.8, 0.5, -0.5, 0.3, 0, 0, 0.2]))
    positive = np.maximum(stats.nbinom.isf(rng.random(n) * stats.nbinom.sf(0, 0.05, p), 0.05, p), 1).astype(int)
    rows["y"] = positive * (rng.random(n) < special.expit(0.2 + x[:, 1]))
    result = bigglmm.fit(f"y ~ {terms}", rows, family="negative_binomial_1", hurdle=f"~ {terms}")
    assert result.llf >= -1480.62  # glmmTMB 1.1.14, truncated_nbinom1: -1480.61


@may_warn(FlatCriterion, InfiniteLevels, OnBoundary)
def test_thirty_binary_rows_with_a_factors_slopes_end_in_a_fit():
    rows = pd.read_csv(Path(__file__).with_name("binary_slopes.csv"), engine="pyarrow")
    result = bigglmm.fit("y ~ x + f + (f | g)", rows, family="binomial", method="laplace")
    assert result.llf > -10.79  # glmmTMB 1.1.14: -10.7776


@pytest.mark.parametrize("size", [1, 250])
@pytest.mark.parametrize(
    ("terms", "method"), [("", "laplace"), ("+ (1 | box)", "quadrature"), ("", "pql"), ("+ (1 | box)", "pql")]
)
@may_warn(EstimatorBiased, OnBoundary)
def test_tweedie_on_multiples_of_one_size_finds_that_size(terms, method, size):
    rng, box = np.random.default_rng(0), np.repeat(np.arange(60), 8)
    rows = pd.DataFrame({"box": box, "x": rng.normal(size=480)})
    rows["y"] = size * rng.poisson(np.exp(0.5 + 0.2 * rows.x + rng.normal(0, 0.5, 60)[box] * bool(terms)))
    fit = bigglmm.fit(f"y ~ x {terms}", rows, family="tweedie", method=method)
    dispersion, power = fit.variance["estimate"].iloc[-2:]
    claim = dispersion * (2 - power) * rows["y"].mean() ** (power - 1)
    assert fit.converged and claim == pytest.approx(size, rel=0.02)
