"""Curves against the fit's tests and predictions."""

import numpy as np
import pandas as pd
import pytest

import bigglmm
from bigglmm.findings.analysis import BeyondFittedRange
from bigglmm.findings.columns import AliasedColumns
from tests.helpers import linear, may_warn, refused, warns_of
from tests.results.pricing.tariffs import policies

ROWS = policies(600)
AGES = [20, 33.5, 70]


def link_at(fit, **columns):
    rows = pd.DataFrame({"power": ROWS.power.mean(), "use": "work", **columns})
    return fit.predict(rows, kind="link", random=False)["mean"].to_numpy()


@pytest.mark.parametrize(
    "term",
    ["age", "bs(age, df=5)", "cr(age, df=4)", "poly(age, 3)", "age + I(age**2)", "s(age)", "s(log(age))"]
    + ["te(age, power, k=3)", "log(age) * power", "cut(age, [30, 50])"],
)
@may_warn(AliasedColumns)
def test_a_curve_is_a_difference_of_predictions(term):
    fit = linear(f"w ~ use + {term}", ROWS)
    against_40 = fit.curve("age", [*AGES, 40], reference=40)
    np.testing.assert_allclose(against_40.estimate[:3], link_at(fit, age=AGES) - link_at(fit, age=[40]), atol=1e-9)
    np.testing.assert_allclose(against_40.loc[40], 0, atol=1e-9)
    centred = fit.curve("age", [*AGES, 40]).estimate
    np.testing.assert_allclose(centred - centred[40], against_40.estimate, atol=1e-9)


def test_limits_are_those_of_the_t_test():
    fit = linear("w ~ age + I(age**2) + (1 | zone)", ROWS)
    curve = fit.curve("age", 60, 40, alpha=0.1)
    np.testing.assert_allclose(curve[["lower", "upper"]], fit.t_test([[0, 20, 2000]]).conf_int(0.1), rtol=1e-6)


@pytest.mark.parametrize("term", ["s(age)", "bs(age, df=4)"])
def test_without_a_reference_it_is_centred_over_the_rows(term, tmp_path):
    fit = linear(f"w ~ {term} + power", ROWS)
    assert fit.curve(term, ROWS.age).estimate.mean() == pytest.approx(0, abs=1e-9)
    fit.save(tmp_path)
    for name in ("age", "power"):
        curve = bigglmm.load(tmp_path).curve(name)
        pd.testing.assert_frame_equal(curve, fit.curve(name))
        np.testing.assert_allclose(curve.index, np.linspace(ROWS[name].min(), ROWS[name].max(), 100))


def test_a_smooth_has_one_band_by_either_route():
    fit = bigglmm.fit("cost ~ s(age) + (1 | zone)", ROWS, family="gamma", link="log")
    by_name = fit.curve("s(age)", [20, 40, 70], 40)
    by_grid = fit.relativities(at={"age": [20, 70]}, reference={"age": 40}).loc["age"]
    np.testing.assert_allclose(np.exp(by_name[["lower", "upper"]]), by_grid[["lower", "upper"]], rtol=1e-6)


@pytest.mark.parametrize("term", ["use + s(age, by=use, k=5)", "use * poly(age, 2)"])
def test_each_level_that_it_interacts_with_has_a_curve(term):
    fit = linear(f"w ~ {term}", ROWS)
    curve = fit.curve("age", AGES, 40)
    for use in ("private", "work"):
        expected = link_at(fit, age=AGES, use=use) - link_at(fit, age=[40], use=use)
        np.testing.assert_allclose(curve.estimate.xs(use, level="use"), expected, atol=1e-9)


def test_surfaces_dates_and_the_part_for_zeros():
    fit = linear("w ~ te(age, power, k=3)", ROWS)
    surface = fit.curve("te(age, power)", {"age": AGES, "power": 90}, {"age": 40, "power": 60})
    np.testing.assert_allclose(surface.estimate, link_at(fit, age=AGES, power=90) - link_at(fit, age=[40], power=60))
    assert len(fit.curve("te(age, power)")) == 900

    rows = ROWS.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(ROWS.age, "D"))
    for term in ("s({}, k=4)", "poly({}, 2)"):
        by_day = linear(f"w ~ {term.format('day')}", rows)
        expected = linear(f"w ~ {term.format('age')}", rows).curve("age", 20, 40)
        np.testing.assert_allclose(by_day.curve("day", "2020-01-21", pd.Timestamp("2020-02-10")), expected, rtol=1e-4)
        assert by_day.curve("day").index[0] == rows.day.min()

    fit = bigglmm.fit("claims ~ age", ROWS, family="poisson", hurdle="~ age")
    assert fit.curve("hurdle_age", 41, 40).estimate.iloc[0] == pytest.approx(fit.params["hurdle_age"])


def test_a_capped_column_with_infinite_values_needs_its_grid():
    rows = ROWS.assign(power=ROWS.power.where(ROWS.power < 190, np.inf))
    fit = bigglmm.fit("cost ~ minimum(power, 150)", rows, family="gamma", link="log")
    assert fit.curve("power", 180, 150).estimate.iloc[0] == 0
    with refused("infinite values", "at="):
        fit.curve("power")
    with refused("infinite values", "at="):
        fit.relativities()


def test_warnings_and_refusals():
    fit = linear("w ~ use + s(age) + log(power)", ROWS)
    for name in ("age", "power"):
        with warns_of(BeyondFittedRange):
            fit.curve(name, 500)
    for arguments, words in [
        (("use",), "means("),
        (("powr",), "Did you mean"),
        (("age", "old"), "finite numbers"),
        (("age", []), "from 1 to"),
        (("age", 30, [1, 2]), "one value"),
        (("power", -1), "undefined"),
        (("power", {"age": 3}), "covariates"),
    ]:
        with refused(words):
            fit.curve(*arguments)
