"""The limits of effects with few rows, against their exact distribution on a grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bigglmm
from bigglmm.inference.skewed_t import SkewedT
from bigglmm.inference.student import Student


def test_the_quantiles_are_near_those_of_a_gamma_distribution():
    law = stats.gamma(16, loc=-4, scale=0.25)
    skewed = SkewedT(Student.normal(np.ones(1)), *map(float, law.stats("sk")))
    np.testing.assert_allclose(np.ravel(skewed.limits(np.zeros(1), 0.05)), law.interval(0.95), atol=0.005)
    for threshold in (-2, 0, 1.5):
        assert skewed.chance_above(np.zeros(1), threshold)[0] == pytest.approx(law.sf(threshold), abs=0.001)


def test_groups_of_rare_counts_have_the_tails_of_their_exact_distribution(tmp_path):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(10_000), 4)
    rows = pd.DataFrame({"g": g, "y": rng.poisson(np.exp(-2 + rng.normal(size=10_000)[g]))})
    bigglmm.fit("y ~ 1 + (1 | g)", rows, family="poisson").save(tmp_path)
    fit = bigglmm.load(tmp_path)
    risks, grid = fit.risks(exceed=1.5), np.linspace(-7, 7, 7001)
    totals = rows.groupby("g")["y"].sum()
    for total in (0, 1, 3, 8):
        log_density = total * grid - 4 * np.exp(fit.params.iloc[0] + grid) - grid**2 / 2 / fit.variance["estimate"][0]
        density = np.exp(log_density - log_density.max())
        below = (density.cumsum() - density / 2) / density.sum()
        level = risks[totals == total].iloc[0]
        chances = np.interp(np.log([level["lower"], level["upper"], 1.5]), grid, below)
        np.testing.assert_allclose(chances, [0.025, 0.975, 1 - level["p_exceed"]], atol=0.003)
