"""Ordinary data on which an iteration can swing, creep or stop at a lesser peak."""

import numpy as np
import pandas as pd
import pytest

import bigglmm
from bigglmm.estimators.laplace.mode import ModeSearch
from bigglmm.findings.estimators import EstimatorBiased
from bigglmm.findings.inference import Overdispersion
from tests.helpers import may_warn, study


def test_pql_converges_for_gamma_with_a_large_variance():
    rng = np.random.default_rng(3)
    g, x = np.repeat(np.arange(30), 10), rng.normal(size=300)
    y = np.exp(1 + 0.5 * x + 2 * rng.normal(size=30)[g]) * rng.gamma(2, 0.5, 300)
    fit = bigglmm.fit("y ~ x + (1 | g)", pd.DataFrame({"g": g, "x": x, "y": y}), family="gamma", link="log")
    assert [*fit.params, *fit.variance.estimate] == pytest.approx(
        [0.6373, 0.4738, 4.1642, 0.4905], abs=1e-3
    )  # dense PQL


def test_pql_converges_for_very_overdispersed_counts():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": rng.integers(0, 30, 400), "x": rng.normal(size=400)})
    rows["y"] = rng.negative_binomial(0.15, 0.15 / (0.15 + np.exp(2 + rows.x + rng.normal(size=30)[rows.g])))
    assert bigglmm.fit("y ~ x + (1 | g)", rows, family="negative_binomial").converged


def test_a_second_order_walk_converges_within_its_limit_of_steps():
    rng, day = np.random.default_rng(0), np.repeat(np.arange(10_000), 8)
    eta = 1 + 0.3 * np.sin(day / 50) + 0.4 * rng.normal(size=10_000)[day]
    rows = pd.DataFrame({"day": day, "y": rng.poisson(np.exp(eta))})
    assert bigglmm.fit("y ~ rw2(day)", rows, family="poisson", method="laplace").converged


def test_ar1_finds_its_highest_peak():
    rng, t = np.random.default_rng(20), np.repeat(np.arange(20), 3)
    rows = pd.DataFrame({"t": t, "y": 0.4 * rng.normal(size=20)[t] + rng.normal(size=60)})
    assert bigglmm.fit("y ~ 1 + ar1(t)", rows, family="gaussian", method="laplace").llf > -97.545  # at rho = -0.99


@may_warn(EstimatorBiased)
def test_laplace_finds_the_mode_where_some_rows_curve_upwards():
    rng = np.random.default_rng(0)
    g = np.repeat(range(300), rng.choice([1, 2, 3], 300, p=[0.6, 0.3, 0.1]))
    rows = pd.DataFrame({"g": g, "x": rng.integers(2, size=len(g))})
    rows["y"] = (20 + 2 * rows.x + 4 * rng.normal(size=300)[g]).clip(3) * rng.gamma(5, 1 / 5, len(g))
    fit = bigglmm.fit("y ~ x + (1 | g)", rows, family="gamma", link="identity", method="laplace")
    assert fit.converged and fit.llf == pytest.approx(-1762.8859, abs=1e-3)  # glmmTMB
    assert list(fit.params) == pytest.approx([20.2989, 2.6732], abs=0.005)


@may_warn(Overdispersion)
def test_a_step_of_the_mode_that_overflows_is_given_up_quietly(monkeypatch):
    def fitted():
        return bigglmm.fit("y ~ x + (1 | h)", study(), family="poisson", method="laplace")

    def wild(search, x, moments):
        here, first = newton(search, x, moments), searches[0] if searches else search
        searches.append(search)
        if search is first or spoilt:
            return here
        spoilt.append(search)
        return here._replace(step=here.step * 1e200, gram_step=here.gram_step * 1e200)

    calm, newton, searches, spoilt = fitted(), ModeSearch._newton, [], []
    monkeypatch.setattr(ModeSearch, "_newton", wild)
    assert fitted().llf == pytest.approx(calm.llf, abs=1e-8) and spoilt
