"""Packed times, cycles, recoded areas and islands get the right reading, or a refusal that names what settles it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bigglmm
from bigglmm.findings.columns import AliasedColumns
from bigglmm.findings.inference import Overdispersion
from tests.helpers import assert_same, linear, may_warn, noise, noted, refused


def seasonal_ratio(first, last):
    """Return the ratio of the first season's mean to the last one's, as fitted and in truth."""
    rng, seasons = np.random.default_rng(0), np.arange(first, last + 1)
    means = np.exp(1 + 0.5 * np.sin(2 * np.pi * (seasons - first + 0.5) / len(seasons)))
    at = rng.integers(len(seasons), size=20_000)
    rows = pd.DataFrame({"t": seasons[at], "y": rng.poisson(means[at])})
    found = bigglmm.fit('y ~ s(t, bs="cc")', rows, family="poisson")
    ends = found.predict(pd.DataFrame({"t": [first, last]}))["mean"]
    return ends.iloc[0] / ends.iloc[1], means[0] / means[-1]


@pytest.mark.parametrize("ends", [(1, 12), (0, 6), (0, 23), (1, 52)])
def test_a_cyclic_smooth_of_months_tells_january_from_december(ends):
    found, right = seasonal_ratio(*ends)
    assert found == pytest.approx(right, rel=0.05)


def cyclic(values):
    t = np.resize(values, 2 * len(values) + 100)
    return linear('y ~ s(t, bs="cc")', pd.DataFrame({"t": t, "y": noise(len(t))}))


@pytest.mark.parametrize(
    ("values", "length"),
    [
        (np.arange(1, 5), 4),
        (np.arange(1, 8), 7),
        (np.arange(12), 12),
        (np.arange(1, 54), 53),
        (np.arange(1, 366), 365),
        (np.arange(1, 367), 366),
        (np.arange(25), 24),
        (np.arange(48) / 2, 24),
        (np.arange(0, 24, 3), 24),
        (np.arange(-180, 180, 10), 360),
        (np.delete(np.arange(1, 13), 5), 12),
        (np.random.default_rng(0).random(300), 1),
        (np.random.default_rng(0).uniform(0, 2 * np.pi, 300), 6.28319),
    ],
)
def test_values_that_fill_a_usual_cycle_give_its_period(values, length):
    assert noted(cyclic(values), f"a cycle of length {length},")


@pytest.mark.parametrize(
    "values", [np.arange(3, 11), np.arange(1, 12), np.arange(6, 18), np.arange(5), np.arange(1, 6), np.arange(90, 300)]
)
def test_a_part_of_a_cycle_needs_its_period(values):
    with refused("period="):
        cyclic(values)


def series(dates):
    rng = np.random.default_rng(0)
    return pd.DataFrame({"date": dates, "y": rng.poisson(np.exp(4 + np.cumsum(rng.normal(0, 0.1, len(dates)))))})


def test_packed_months_forecast_as_dates_do():
    """201912 to 202001 is one step and not 89. The reference is the same fit on dates."""
    rows = series(pd.date_range("2010-01-01", periods=121, freq="MS"))
    rows["month"] = 100 * rows["date"].dt.year + rows["date"].dt.month
    right, found = (
        bigglmm.fit(f"y ~ rw1({t})", rows[:-1], family="poisson").predict(rows[-1:]) for t in ("date", "month")
    )
    assert found["upper"].iloc[0] == pytest.approx(right["upper"].iloc[0], rel=0.01)


def spelled(start, freq, form):
    return pd.date_range(start, periods=64, freq=freq).strftime(form).astype(int)


QUARTERS = pd.period_range("2005Q1", periods=64, freq="Q")
PACKED = {
    "months": (spelled("2015-01-01", "MS", "%Y%m"), ""),
    "months as text": (spelled("2015-01-01", "MS", "%Y%m").astype(str), ""),
    "days": (spelled("2019-12-01", "D", "%Y%m%d"), ""),
    "weekly days": (spelled("2019-12-01", "7D", "%Y%m%d"), ""),
    "ends of months": (spelled("2015-01-31", "ME", "%Y%m%d"), ""),
    "days of the year": (spelled("2020-12-01", "D", "%Y%j"), ""),
    "hours": (spelled("2019-12-30", "h", "%Y%m%d%H"), ""),
    "minutes": (spelled("2019-12-31 18:00", "15min", "%Y%m%d%H%M"), ""),
    "seconds": (spelled("2019-12-31 23:59:30", "s", "%Y%m%d%H%M%S"), ""),
    "ISO weeks": (spelled("2020-06-01", "7D", "%G%V"), ""),
    "weeks of another calendar": (pd.Index([*range(201420, 201454), *range(201501, 201531)]), ""),
    "quarters": (10 * QUARTERS.year + QUARTERS.quarter, ""),
    "padded quarters": (100 * QUARTERS.year + QUARTERS.quarter, ', step="quarter"'),
    "Excel": ((pd.date_range("2015-01-01", periods=64, freq="MS") - pd.Timestamp("1899-12-30")).days, ""),
}


def counted(times):
    k = np.repeat(range(len(times)), 4)
    return pd.DataFrame({"k": k, "t": times[k], "g": np.arange(len(k)) % 2, "y": np.sin(k / 4) + noise(len(k))})


@pytest.mark.parametrize("form", PACKED)
def test_packed_times_are_the_count_of_their_periods(form):
    times, step = PACKED[form]
    rows = counted(times)
    fit, plain = (linear(f"y ~ ar1({t})", rows[rows.k < 60]) for t in (f"t{step}", "k"))
    assert fit.llf == pytest.approx(plain.llf) and noted(fit, "were read as")
    np.testing.assert_allclose(fit.predict(rows), plain.predict(rows), atol=1e-6)
    assert list(fit.ranef(ahead=4).index) == list(times.astype(int))


def test_packed_times_serve_an_interaction_a_refinement_and_a_loaded_fit(tmp_path):
    rows = counted(PACKED["months"][0])
    fit, plain = (linear(f"y ~ rw1({t}) + iid(g):rw2({t})", rows[rows.k < 60]) for t in "tk")
    fit.save(tmp_path)
    loaded = bigglmm.load(tmp_path)
    np.testing.assert_allclose(loaded.predict(rows), plain.predict(rows), atol=1e-6)
    assert loaded.refine("laplace", data=rows[rows.k < 60]).llf == pytest.approx(plain.refine("laplace").llf)
    with refused("201913", "yyyymm", "step=1"):
        fit.predict(pd.DataFrame({"t": [201913], "g": 0}))


def test_packed_times_that_leave_a_doubt_are_refused():
    with refused('step="quarter"'):
        linear("y ~ rw1(t)", counted(PACKED["padded quarters"][0]))
    with refused("periods from 0 to"):
        linear("y ~ rw1(t)", counted(spelled("2020-06-01", "7D", "%Y%U").append(pd.Index([202200]))))
    halves = pd.Index([10 * year + half for year in range(2010, 2020) for half in (1, 2)])
    for times in (halves, spelled("2015-01-01", "MS", "%y%m")):
        with refused("periods from 1 to", "step=1"):
            linear("y ~ ar1(t)", counted(times))
    months = counted(PACKED["months"][0])
    for term in ("rw2(t)", "s(t)", "te(t, k)"):
        with refused('dtype={"t": "date"}'):
            linear(f"y ~ {term}", months)
    assert len(linear("y ~ rw1(t, step=1)", months).ranef()) == 202004 - 201501 + 1
    with refused("2015", 'step="month"'):
        linear("y ~ rw1(t)", months[months.k < 12]).predict(months)
    fit, plain = (linear(f"y ~ rw1({t})", months[months.k < 12]) for t in ('t, step="month"', "k"))
    np.testing.assert_allclose(fit.predict(months), plain.predict(months), atol=1e-6)


def lattice(side, first=0):
    cells = first + np.arange(side * side).reshape(side, side)
    pairs = [(cells[:, :-1], cells[:, 1:]), (cells[:-1], cells[1:])]
    return [(int(a), int(b)) for left, right in pairs for a, b in zip(left.ravel(), right.ravel(), strict=True)]


def test_recoded_areas_are_refused_with_an_edge_list_as_with_any_graph():
    """Five ids that the graph lacks, beside five areas of the graph without rows, are no islands."""
    rng, (r, c) = np.random.default_rng(0), np.divmod(np.arange(64), 8)
    rows = pd.DataFrame({"area": np.arange(100, 164), "y": rng.poisson(4 * np.exp(0.25 * r + 0.2 * c - 1.6))})
    rows.loc[[0, 1, 8, 54, 63], "area"] += 800
    with refused("'900'", "'100'", "recoded", "ids="):
        bigglmm.fit("y ~ bym2(area)", rows, family="poisson", graph=lattice(8, 100))


WITH_AN_ISLAND = bigglmm.Graph(lattice(6), ids=list(range(37)))


def with_an_island():
    rng, (r, c) = np.random.default_rng(0), np.divmod(np.arange(36), 6)
    means = 100 * np.append(np.exp(0.15 * (r - 2.5) + 0.1 * (c - 2.5)), 2.5)
    return pd.DataFrame({"area": np.arange(37), "y": rng.poisson(means)})


def test_an_island_under_icar_has_its_own_risk():
    """Its true mean is 250, and 251 were seen."""
    rows = with_an_island()
    found = bigglmm.fit("y ~ icar(area)", rows, family="poisson", graph=WITH_AN_ISLAND).predict(rows[-1:])
    assert found["lower"].iloc[0] <= 250 <= found["upper"].iloc[0]


@pytest.mark.slow
@may_warn(Overdispersion)
def test_an_island_has_its_own_trend_unless_it_is_held_at_zero(tmp_path):
    rows = pd.merge(with_an_island(), pd.DataFrame({"t": range(4)}), how="cross")
    rows["y"] = np.random.default_rng(1).poisson(rows.y * np.exp(0.3 * (rows.t - 1.5) * (rows.area >= 30)))
    free, held = (
        bigglmm.fit(f"y ~ icar(area{option}) * rw1(t)", rows, family="poisson", graph=WITH_AN_ISLAND)
        for option in ("", ', islands="zero"')
    )
    assert (np.diff(free.ranef("area:t")["estimate"][36]) > 0.1).all()
    np.testing.assert_allclose(held.ranef("area:t")["estimate"][36], 0, atol=1e-10)
    for fit in (free, held):
        fit.save(tmp_path)
        assert_same(bigglmm.load(tmp_path).refine("laplace", data=rows), fit.refine("laplace"))


@may_warn(AliasedColumns, Overdispersion)
def test_a_fit_of_format_3_keeps_the_readings_that_it_had(tmp_path):
    """It has an island at 0, a cycle from 1 to 12, a curve for each ordered level, and months as plain numbers."""
    folder = Path(__file__).parent / "earlier_readings"
    rows = pd.read_csv(folder / "expected.csv")
    rows["f"] = pd.Categorical(rows["f"], ordered=True)
    bigglmm.load(folder).save(tmp_path)
    for fit in (bigglmm.load(folder), bigglmm.load(tmp_path)):
        np.testing.assert_allclose(fit.predict(rows, kind="link")[["mean", "se"]], rows[["mean", "se"]], rtol=1e-8)
    assert fit.refine("laplace", data=rows).llf == pytest.approx(fit.llf, abs=1e-4)
