"""What each type means as a number, a factor and an id."""

import decimal
import uuid

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import bigglmm
from bigglmm import BigGLMMWarning, Source
from bigglmm.findings.columns import DroppedRows, TwinLevels
from tests.helpers import assert_same, grouped, linear, may_warn, noise, refused, warns_of


def test_a_categorical_of_numbers_is_a_factor():
    rows = pd.DataFrame({"region": pd.Categorical(np.resize([1, 2, 3], 60)), "y": noise(60)})
    assert list(linear("y ~ region", rows).params.index) == ["Intercept", "region[T.2]", "region[T.3]"]


def test_an_ordered_factor_compares_by_its_order():
    levels = ["low", "medium", "high"]
    rows = pd.DataFrame({"dose": pd.Categorical(np.resize(levels, 60), levels, ordered=True), "y": noise(60)})
    assert linear("y ~ 1", bigglmm.Source(rows, where="dose >= 'medium'")).nobs == 40


@pytest.mark.parametrize("twins", [("Male", "male"), ("Cear\u00e1", "Ceara\u0301")])
def test_levels_that_look_the_same_draw_a_warning(twins):
    with warns_of(TwinLevels):
        linear("y ~ c", pd.DataFrame({"c": np.resize([*twins, "other"], 120), "y": noise(120)}))


IDS = {
    "uuid": lambda g: pa.array([uuid.UUID(int=2**127 + i).bytes for i in g], pa.uuid()),
    "64-bit hash": lambda g: pa.array([2**64 - 1 - i for i in g], pa.uint64()),
}


@pytest.mark.parametrize("kind", IDS)
def test_an_id_of_any_type_names_a_group(kind, tmp_path):
    rows = grouped()
    pq.write_table(pa.table({"g": IDS[kind](rows.g.tolist()), "y": rows.y}), tmp_path / "rows.parquet")
    assert linear("y ~ (1 | g)", tmp_path / "rows.parquet").llf == pytest.approx(linear("y ~ (1 | g)", rows).llf)


def test_a_128_bit_id_names_a_group():
    import polars as pl

    rows = grouped().rename(columns={"g": "household"})
    wide = pl.from_pandas(rows).with_columns(pl.col("household").cast(pl.Int128))
    assert linear("y ~ (1 | household)", wide).llf == pytest.approx(linear("y ~ (1 | household)", rows).llf)


def test_a_duration_is_a_number():
    rng = np.random.default_rng(0)
    rows = grouped().assign(days=rng.integers(10, 400, 200))
    rows = rows.assign(y=rng.poisson(rows.days / 50), followed=pd.to_timedelta(rows.days, unit="D"))
    right = smf.glm("y ~ x", rows, family=sm.families.Poisson(), exposure=rows.days).fit()
    fit = bigglmm.fit("y ~ x + offset(log(followed))", rows, family="poisson")
    assert [fit.params["x"], fit.llf] == pytest.approx([right.params["x"], right.llf], abs=1e-5)


def dictionary(g):
    return pa.array(g).dictionary_encode()


def typed(kind):
    return lambda g: pa.array(g).cast(kind)


def spelled(kind, form="k{:03}"):
    return lambda g: pa.array([form.format(i) for i in g]).cast(kind)


def decimals(kind, shift=0):
    return lambda g: pa.array([decimal.Decimal(shift + i) for i in g], kind)


def counted(kind, size):
    return lambda g: pa.array([i * size for i in g], kind)


INTEGERS = [getattr(pa, f"{sign}int{bits}")() for sign in ("", "u") for bits in (8, 16, 32, 64)]
# From the numbers 0 to 19, a column; and its slope in a number's place, or None if it is a factor.
TABLE = {
    **{str(kind): (typed(kind), 1) for kind in (*INTEGERS, pa.float32(), pa.float64())},
    "float16": (lambda g: pa.array(np.array(g, np.float16)), 1),
    "decimal": (decimals(pa.decimal128(9, 2)), 1),
    "whole decimal": (decimals(pa.decimal128(38, 0)), 1),
    "decimal256": (decimals(pa.decimal256(50, 0)), 1),
    "date32": (counted(pa.date32(), 1), 1),
    "date64": (counted(pa.date64(), 86_400_000), 1),
    "seconds": (counted(pa.timestamp("s"), 3600), 24),
    "nanoseconds in a zone": (counted(pa.timestamp("ns", "Asia/Kolkata"), 3600 * 10**9), 24),
    "duration": (counted(pa.duration("ms"), 3_600_000), 24),
    "time32": (counted(pa.time32("s"), 3600), 24),
    "time64": (counted(pa.time64("us"), 3600 * 10**6), 24),
    "interval": (lambda g: pa.array([(0, i, 0) for i in g], pa.month_day_nano_interval()), 1),
    "run ends": (lambda g: pa.compute.run_end_encode(pa.array(g)), 1),
    **{str(kind): (spelled(kind), None) for kind in (pa.string(), pa.large_string(), pa.string_view())},
    **{str(kind): (spelled(kind), None) for kind in (pa.binary(), pa.binary_view(), pa.binary(4))},
    "hashes": (lambda g: pa.array([bytes([255, i]) for i in g]), None),
    "uuid": (IDS["uuid"], None),
    "categories of numbers": (dictionary, None),
    "categories of dates": (lambda g: dictionary(pa.array(g, pa.date32())), None),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", TABLE)
def test_every_type_as_a_number_a_factor_and_an_id(kind, tmp_path):
    rows, (make, slope) = grouped(), TABLE[kind]
    forms = [table := pa.table({"g": make(rows.g.tolist()), "y": rows.y})]
    if kind not in ("interval", "run ends", "string_view", "binary_view"):  # types of memory, and not of Parquet
        pq.write_table(table, tmp_path / "rows.parquet")
        forms.append(tmp_path / "rows.parquet")
    mixed, factor, number = (linear(f"y ~ {term}", rows) for term in ("(1 | g)", "C(g)", "g"))
    for data in forms:
        (fit := linear("y ~ (1 | g)", data)).save(tmp_path / "fit")
        predicted = bigglmm.load(tmp_path / "fit").predict(data, keep="g")
        np.testing.assert_allclose(predicted["mean"], mixed.predict(rows)["mean"], atol=1e-6)
        assert len(fit.ranef()) == 20 == predicted.g.nunique()
        assert linear("y ~ C(g)", data).llf == pytest.approx(factor.llf)
        if slope is None:
            assert linear("y ~ g", data).llf == pytest.approx(factor.llf)
        else:
            assert linear("y ~ g", data).params["g"] == pytest.approx(slope * number.params["g"])
        if slope == 1 or pa.types.is_timestamp(table["g"].type):
            assert linear("y ~ ar1(g)", data).llf == pytest.approx(linear("y ~ ar1(g)", rows).llf)


@pytest.mark.parametrize("values", [[[1]], [{"a": 1}], [(1, 0, 0)]])
def test_a_type_without_a_meaning_is_refused_by_name(values):
    kind = pa.month_day_nano_interval() if isinstance(values[0], tuple) else None
    with refused("'odd'"):
        linear("y ~ odd", pa.table({"odd": pa.array(values * 5, kind), "y": noise(5)}))


@pytest.mark.parametrize("form", ["parts", "python", "polars"])
def test_ids_stay_distinct_when_only_some_are_wide(form, tmp_path):
    rows = grouped()
    ids = [int(g) + 10**30 * (g >= 15) for g in rows.g]
    data = rows.assign(g=pd.Series(ids, dtype=object))
    if form == "polars":
        data = pl.DataFrame({"g": pl.Series(ids, dtype=pl.Int128), "y": rows.y})
    if form == "parts":
        table = pa.table({"g": decimals(pa.decimal128(38, 0))(ids), "y": rows.y})
        pq.write_table(table[:100], tmp_path / "a.parquet")
        pq.write_table(table[100:], tmp_path / "b.parquet")
        data = tmp_path
    fit, plain = linear("y ~ (1 | g)", data), linear("y ~ (1 | g)", rows)
    np.testing.assert_allclose(fit.predict(data), plain.predict(rows), atol=1e-6)
    assert linear("y ~ 1", Source(data, where=f"g > {10**30 + 17}")).nobs == 20
    with refused("floats", "merged"):
        linear("y ~ (1 | g)", rows.assign(g=np.array(ids, float)))


def test_a_categorical_of_numbers_still_counts_and_predicts(tmp_path):
    rows = grouped().assign(k=lambda d: pd.Categorical(d.g % 3 + 1))
    plain = rows.astype({"k": int})
    assert_same(linear("y ~ log(k)", Source(rows, where="k > 1")), linear("y ~ log(k)", plain[plain.k > 1]))
    linear("y ~ k", rows).save(tmp_path)
    np.testing.assert_allclose(bigglmm.load(tmp_path).predict(plain), linear("y ~ C(k)", plain).predict(plain))


def test_a_fit_remembers_the_order_that_it_compared_by(tmp_path):
    levels = ["low", "medium", "high"]
    rows = grouped().assign(dose=pd.Categorical(np.resize(levels, 200), levels, ordered=True))
    linear("y ~ I(dose >= 'medium')", rows).save(tmp_path)
    expected = linear("y ~ I(dose != 'low')", rows).predict(rows)
    np.testing.assert_allclose(bigglmm.load(tmp_path).predict(rows.astype({"dose": str})), expected)
    with refused("'middle'", "'low', 'medium', 'high'"):
        linear("y ~ 1", Source(rows, where="dose < 'middle'"))


@pytest.mark.parametrize(
    "twin", ["st marys", "St Marys.", "St  Marys ", "St\u00a0Marys", "\uff33t Marys", "St Marys\u200b"]
)
def test_twins_are_shown(twin):
    rows = grouped().assign(g=lambda d: d.g.map(lambda g: {0: "St Marys", 1: twin}.get(g, f"a{g}")))
    with pytest.warns(BigGLMMWarning, match="differ only") as caught:
        assert len(linear("y ~ (1 | g)", rows).ranef()) == 20
    assert repr(twin) in str(caught[0].message) and "'St Marys'" in str(caught[0].message)
    assert bigglmm.fit("y ~ (1 | g)", rows[rows.g != twin], family="gaussian").converged


@pytest.mark.parametrize("form", ["frame", "parquet", "csv"])
@may_warn(DroppedRows)
def test_the_user_names_types_and_missing_values(form, tmp_path):
    rows = grouped().assign(day=lambda d: pd.Timestamp("2020-12-25") + pd.to_timedelta(d.g, "D"))
    rows = rows.assign(x=rows.x.round(2), k=rows.g % 3)
    messy = rows.assign(
        x=rows.x.astype(str).where(rows.index > 4, "unknown"),
        y=rows.y.where(rows.index != 9, -999),
        packed=rows.day.dt.strftime("%Y%m%d").astype(int),
        serial=(rows.day - pd.Timestamp("1899-12-30")).dt.days,
        written=rows.day.dt.strftime("%d/%m/%Y"),
        odd=rows.day.dt.strftime("%j of %Y"),
    ).drop(columns="day")
    if form != "frame":
        getattr(messy, f"to_{form}")(tmp_path / f"rows.{form}", index=False)
        messy = tmp_path / f"rows.{form}"
    clean = linear("y ~ x + C(k) + day", rows.drop([0, 1, 2, 3, 4, 9]))
    dtype = {"x": float, "k": "category", "packed": "date", "serial": "excel", "written": "date", "odd": "%j of %Y"}
    source = Source(messy, dtype=dtype, na_values=["unknown", -999], dayfirst=True)
    for name in ("packed", "serial", "written", "odd"):
        np.testing.assert_allclose(linear(f"y ~ x + k + {name}", source).params, clean.params, rtol=1e-7)
    assert len(linear("y ~ k", Source(messy, dtype={"k": str}, na_values={"k": 2})).params) == 2
    with refused("'x'", "'unknown'", "na_values"):
        linear("y ~ x", Source(messy, dtype=dtype))
    with refused("no column 'xx'"):
        linear("y ~ x", Source(messy, dtype={"xx": float}))
    with refused("dtype", "'complex'"):
        Source(messy, dtype={"x": "complex"})


def test_a_twin_that_a_condition_passes_over_draws_a_warning():
    rows = grouped().assign(sex=np.resize(["Male", "male", "Female"], 200))
    with pytest.warns(BigGLMMWarning, match="'Male' and 'male'"):
        linear("y ~ x", Source(rows, where="sex == 'Male'"))
    assert bigglmm.fit("y ~ x", Source(rows, where="sex in ['Male', 'male']"), family="gaussian").converged
