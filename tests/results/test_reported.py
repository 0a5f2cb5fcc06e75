"""What the accessors say of a fit."""

import numpy as np
import pandas as pd
import pytest

import bigglmm
from bigglmm import BigGLMMError
from tests.helpers import grouped, grouped_counts, linear, parameter, refused

METHODS = ["pql", "laplace"]


def test_the_risks_of_a_second_order_walk_include_its_trend():
    rng, year = np.random.default_rng(0), np.repeat(np.arange(21), 30)
    rows = pd.DataFrame({"year": 1990 + year, "y": rng.poisson(np.exp(4 + 0.06 * year - 0.0012 * year**2))})
    risk = bigglmm.fit("y ~ rw2(year)", rows, family="poisson").risks()["risk"]
    assert risk.iloc[-1] / risk.iloc[0] == pytest.approx(np.exp(1.2 - 0.48), rel=0.1)


def three_effects(seed):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"g": np.repeat(range(20), 8), "x": rng.normal(size=160), "z": rng.normal(size=160)})
    u = (rng.normal(size=(20, 3)) * rng.choice([0, 0.3, 1], 3))[rows.g]
    return rows.assign(y=u[:, 0] + u[:, 1] * (rows.x - rows.x.mean()) + u[:, 2] * rows.z + rng.normal(size=160))


@pytest.mark.parametrize(("seed", "lme4"), [(5, -0.473), (21, 0.559)])
def test_a_singular_covariance_reports_its_own_correlations(seed, lme4):
    fit = bigglmm.fit("y ~ x + z + (x + z | g)", three_effects(seed), family="gaussian", reml=False)
    assert parameter(fit, "corr[x,z]").estimate == pytest.approx(lme4, abs=0.005)


def test_refining_to_laplace_gives_the_laplace_fit():
    arguments = {"formula": "y ~ x + (1 | g) + (1 | h)", "data": grouped_counts(), "family": "poisson"}
    assert bigglmm.fit(**arguments).refine("laplace").llf == pytest.approx(
        bigglmm.fit(**arguments, method="laplace").llf
    )


def test_rows_that_are_read_again_must_be_those_that_were_fitted():
    rows = grouped_counts()
    fit = bigglmm.fit("y ~ x + (1 | g)", rows, family="poisson", method="laplace")
    with pytest.raises(BigGLMMError):
        fit.profile("x", data=rows.assign(x=rows.x.to_numpy()[::-1]))


@pytest.mark.parametrize(("seed", "slope"), [(2, 0.05), (7, 0.1)])
def test_any_correlation_is_plausible_if_the_slope_need_not_vary(seed, slope):
    rng, g, t = np.random.default_rng(seed), np.repeat(range(30), 4), np.tile([2.0, 4, 6, 8], 30)
    u = rng.normal(size=(30, 2))[g]
    rows = pd.DataFrame(
        {"g": g, "t": t, "y": 2 * u[:, 0] + slope * (u[:, 1] + 0.6 * u[:, 0]) * t + rng.normal(size=120)}
    )
    profile = linear("y ~ t + (t | g)", rows, method="laplace").profile("corr[Intercept,t]")
    assert linear("y ~ t + (1 | g)", rows).llf > profile.cutoff  # which the profile reaches at every correlation
    assert (profile.lower, profile.upper) == (-1, 1)


def test_a_second_order_walk_is_whole_in_every_accessor():
    rng, day = np.random.default_rng(0), np.repeat(np.arange(21), 5)
    rows = pd.DataFrame({"day": pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * day, "D")})
    rows["y"] = rng.poisson(np.exp(3 + 0.08 * day + 0.3 * np.sin(day / 3)))
    fit = bigglmm.fit("y ~ rw2(day)", rows, family="poisson", method="laplace")
    eta, effects = fit.predict(rows[::5], kind="link")["mean"].to_numpy(), fit.ranef()
    np.testing.assert_allclose(effects.estimate, eta - eta.mean(), atol=1e-9)
    np.testing.assert_allclose(np.log(fit.risks().risk), effects.estimate)
    np.testing.assert_allclose(np.mean(fit.sample(300), (0, 1)), effects.estimate, atol=0.02)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("column", ["x", "y", "g"])
def test_any_column_in_another_order_is_noticed(method, column):
    rows = grouped()
    fit = linear("y ~ x + (1 | g)", rows, method=method)
    assert fit.refine("laplace", data=rows[::-1]).llf == pytest.approx(fit.llf)
    rows[column] = np.roll(rows[column], 1)
    for again in (lambda: fit.refine("laplace", data=rows), fit.predict, fit.simulate, fit.diagnose):
        with refused("not those that were fitted"):
            again()


def test_a_file_that_was_rewritten_is_read_to_see_if_it_changed(tmp_path):
    rows, path = grouped(), tmp_path / "rows.parquet"
    rows.to_parquet(path)
    fit = linear("y ~ x + (1 | g)", path)
    rows.to_parquet(path, compression=None)
    assert len(fit.predict()) == len(rows)
    rows.assign(x=-rows.x).to_parquet(path)
    with refused("not those that were fitted"):
        fit.predict()
