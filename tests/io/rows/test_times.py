"""Instants, dates and their spellings."""

import duckdb
import numpy as np
import pandas as pd
import pytest

import bigglmm
from bigglmm import BigGLMMWarning, Source
from tests.helpers import assert_same, linear, noise, noted, refused


def test_a_time_is_an_instant_whatever_its_zone():
    hours = pd.date_range("2021-10-30 22:00", periods=12, freq="h", tz="Europe/Berlin")  # the clocks go back
    rows = pd.DataFrame({"t": hours.repeat(20), "y": 3 * noise(12).repeat(20) + noise(240)})
    fit = linear("y ~ (1 | t)", rows)
    assert len(fit.ranef()) == 12
    assert fit.predict(rows.assign(t=rows.t.dt.tz_convert("UTC"))).equals(fit.predict(rows))


def test_a_series_may_be_hourly():
    k = np.repeat(range(72), 3)
    rows = pd.DataFrame(
        {"k": k, "t": pd.date_range("2021-06-01", periods=72, freq="h")[k], "y": np.sin(k / 4) + noise(216)}
    )
    assert linear("y ~ ar1(t)", rows).llf == pytest.approx(linear("y ~ ar1(k)", rows).llf)


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M:%S+00:00", "%Y-%m-%dT%H:%M:%S.000000000", "%m/%d/%y", "%d-%b-%y"])
def test_dates_are_dates_however_they_are_spelled(form, tmp_path):
    rows = pd.DataFrame({"date": pd.date_range("2021-01-01", periods=60).repeat(4), "y": noise(240)})
    rows.to_csv(tmp_path / "rows.csv", date_format=form, index=False)
    assert list(linear("y ~ date", tmp_path / "rows.csv").params) == pytest.approx(
        list(linear("y ~ date", rows).params)
    )


@pytest.mark.parametrize("form", ["%Y%m", "%Y%m%d"])
def test_months_packed_into_numbers_do_not_leap_at_new_year(form):
    rng, k = np.random.default_rng(0), np.repeat(range(60), 4)
    months = pd.date_range("2015-01-01", periods=60, freq="MS").strftime(form).astype(int)
    rows = pd.DataFrame({"t": months[k], "y": 0.3 * rng.normal(size=60).cumsum()[k] + 0.3 * rng.normal(size=240)})
    fit = bigglmm.fit("y ~ ar1(t)", rows, family="gaussian")
    assert fit.llf == pytest.approx(-105.1479, abs=1e-3)  # dense, with a month as the step


def series(times):
    k = np.repeat(range(len(times)), 3)
    return pd.DataFrame({"k": k, "t": times[k], "y": np.sin(k / 4) + noise(len(k))})


@pytest.mark.slow
@pytest.mark.parametrize("zone", [None, "UTC", "Europe/Berlin", "+05:30"])
@pytest.mark.parametrize(
    ("step", "name"), [("D", "a day"), ("h", "an hour"), ("15min", "15 minutes"), ("20ms", "0.02 s")]
)
def test_a_series_keeps_its_step_when_the_clocks_change(step, name, zone, tmp_path):
    rows = series(pd.date_range("2021-10-30 20:00", periods=48, freq=step, tz=zone))
    rows.to_csv(tmp_path / "rows.csv", date_format="%Y-%m-%d %H:%M:%S.%f%z")
    for term in ("ar1", "rw1"):
        plain = linear(f"y ~ {term}(k)", rows[:120])
        assert linear(f"y ~ {term}(t)", Source(tmp_path / "rows.csv", where="k < 40")).llf == pytest.approx(plain.llf)
        (fit := linear(f"y ~ {term}(t)", rows[:120])).save(tmp_path / "fit")
        assert noted(fit, "One step", name)
        other = rows.assign(t=rows.t.dt.tz_convert("Asia/Tokyo")) if zone else rows
        np.testing.assert_allclose(bigglmm.load(tmp_path / "fit").predict(other), plain.predict(rows), atol=1e-5)
        assert fit.refine("laplace").llf == pytest.approx(plain.llf)


def test_a_date_without_a_zone_meets_an_instant_on_its_own_clock():
    rows = series(pd.date_range("2021-03-20", periods=20, tz="Australia/Sydney"))
    rows["plain"] = rows.t.dt.tz_localize(None)
    for where in ("t >= 2021-04-05", "t == plain and k > 15", "t - 2021-04-01 >= 4"):
        assert linear("y ~ 1", Source(rows, where=where)).nobs == 12
    fit = linear("y ~ C(t)", rows)
    assert fit.params.index[-1] == "C(t)[T.2021-04-08]"
    assert fit.predict(rows.assign(t=rows.plain)).equals(fit.predict(rows))
    assert_same(linear("y ~ t", rows), linear("y ~ t", rows.assign(t=rows.t.dt.tz_convert("UTC"))))


@pytest.mark.parametrize(
    "form",
    [
        "%d%b%Y:%H:%M:%S",
        "%d%b%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%B %d, %Y %H:%M",
        "%A, %d %B %Y %H:%M",
        "%d.%m.%y %H:%M",
        "%Y/%m/%d %H:%M:%S UTC",
        "%Y-%b-%d %H:%M",
    ],
)
def test_the_spellings_of_statistical_programs(form, tmp_path):
    rows = series(pd.date_range("1999-12-20", periods=90, freq="7h"))
    rows.to_csv(tmp_path / "rows.csv", date_format=form)
    assert_same(bigglmm.fit("y ~ t", tmp_path / "rows.csv", family="gaussian"), linear("y ~ t", rows))


@pytest.mark.parametrize("form", ["%Y-%m", "%Ym%m", "%b-%y", "%B %Y", "%b%Y", "%m/%Y", "%d%b%Y"])
def test_months_in_text_make_a_series(form):
    rows = series(pd.date_range("1998-01-01", periods=40, freq="MS").strftime(form))
    assert linear("y ~ ar1(t)", rows).llf == pytest.approx(linear("y ~ ar1(k)", rows).llf)


MONTHS = pd.date_range("2015-01-01", periods=40, freq="MS")


@pytest.mark.parametrize(
    ("times", "term", "dtype"),
    [
        (MONTHS.strftime("%Y%m").astype(int), "t", "date"),
        (MONTHS.strftime("%Y%m%d").astype(int), "bs(t, df=4)", "date"),
    ],
)
def test_dates_that_pass_for_numbers_draw_a_warning_whose_remedy_works(times, term, dtype):
    with pytest.warns(BigGLMMWarning, match=f'dtype=."t": "{dtype}"'):
        linear(f"y ~ {term}", series(times))
    fit = linear(f"y ~ {term}", Source(series(times), dtype={"t": dtype}))
    assert fit.llf == pytest.approx(linear(f"y ~ {term}", series(MONTHS)).llf) and not noted(fit, "looks like")


def test_numbers_that_do_not_leap_draw_no_warning():
    for times in (np.arange(201501, 201513), np.arange(1990, 2030), np.arange(42_000, 42_040), np.arange(40) + 200_000):
        assert not noted(linear("y ~ t + ar1(t)", series(times)), "looks like")


def test_a_doubtful_century_or_order_is_not_guessed_in_silence(tmp_path):
    series(pd.date_range("1950-01-01", periods=40, freq="17D")).to_csv(tmp_path / "a.csv", date_format="%d/%m/%y")
    with refused("1950 to 1951", "dtype"):
        linear("y ~ t", tmp_path / "a.csv")
    assert noted(linear("y ~ t", Source(tmp_path / "a.csv", dtype={"t": "date"})), "1950 to 1951")
    series(MONTHS).to_csv(tmp_path / "b.csv", date_format="%d/%m/%y")
    with refused("dayfirst"):
        linear("y ~ t", tmp_path / "b.csv")
    with pytest.warns(BigGLMMWarning, match="looks like dates"):
        linear("y ~ t", series(MONTHS.strftime("%Y-%m-%d")))


@pytest.mark.parametrize("step", ["h", "D"])
def test_offsets_in_text_keep_their_clocks_and_days_stay_days_in_utc(step, tmp_path):
    rows = series(pd.date_range("2021-11-06 00:00", periods=40, freq=step, tz="America/New_York"))
    rows.to_csv(tmp_path / "rows.csv")
    later = linear("y ~ 1", Source(tmp_path / "rows.csv", where="t >= '2021-11-07'"))
    assert later.nobs == (rows.t >= "2021-11-07").sum()
    fit, plain = linear("y ~ ar1(t)", utc := rows.assign(t=rows.t.dt.tz_convert("UTC"))), linear("y ~ ar1(k)", rows)
    assert_same(fit, plain)
    np.testing.assert_allclose(fit.predict(utc), plain.predict(rows), atol=1e-6)


def test_weeks_rounded_day_numbers_and_endless_dates():
    weeks = series(pd.date_range("2019-10-07", periods=80, freq="7D").strftime("%G-W%V"))
    hours = Source(series((44_000 + np.arange(80) / 24).round(5)), dtype={"t": "excel"})
    for rows in (weeks, hours):
        assert_same(linear("y ~ ar1(t)", rows), linear("y ~ ar1(k)", weeks))
    query = duckdb.sql(
        "select sin(i) as y, if(i < 9, date '2020-01-01' + i::int, date 'infinity') as t from range(12) r(i)"
    )
    assert linear("y ~ 1", Source(query, where="t > 2030-01-01")).nobs == 3
    with refused("'t'", "infinite"):
        linear("y ~ t", query)


@pytest.mark.parametrize("offset", ["+99:99", "-24:00", "+01:75"])
def test_an_impossible_offset_is_no_time(offset, tmp_path):
    lines = [f"2021-03-{day:02} 10:00{offset},{day % 3}" for day in range(1, 21)]
    (tmp_path / "rows.csv").write_text("\n".join(["t,y", *lines]))
    for dtype in (None, {"t": "date"}):
        with refused("'t'", offset):
            bigglmm.fit("y ~ t", bigglmm.Source(tmp_path / "rows.csv", dtype=dtype), family="gaussian")
