"""Files and frames as people have them."""

import datetime
import decimal
import gzip
import zipfile

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import bigglmm
from bigglmm import Source
from bigglmm.findings.inference import Overdispersion
from bigglmm.io.rows import dialect, parquet
from tests.helpers import assert_same, fit_car, lattice, may_warn, noted, refused, study

ROWS = study()[["area", "t", "g", "x", "pop", "y"]]


@pytest.fixture(scope="module")
@may_warn(Overdispersion)
def clean():
    return fit_car(ROWS)


def write(folder, frames, names=None):
    for j, frame in enumerate(frames):
        path = folder / (names[j] if names else f"part.{j}.parquet")
        path.parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(
            frame if isinstance(frame, pa.Table) else pa.Table.from_pandas(frame, preserve_index=False), path
        )
    return folder


def pieces(rows, count):
    return [rows.iloc[at] for at in np.array_split(np.arange(len(rows)), count)]


@may_warn(Overdispersion)
def test_dictionaries_are_joined_by_value(tmp_path, clean):
    first = (ROWS["g"] == "b") | ((ROWS["g"] == "a") & (ROWS["t"] < 4))
    parts = [
        ROWS[keep].assign(g=lambda r, order=order: pd.Categorical(r["g"], order))
        for keep, order in ((first, ["b", "a"]), (~first, ["c", "a"]))
    ]
    assert_same(fit_car(write(tmp_path, parts)), clean)


@may_warn(Overdispersion)
def test_a_declared_order_sets_the_reference(tmp_path):
    ordered = ROWS.assign(g=pd.Categorical(ROWS["g"], ["c", "unused", "a", "b"], ordered=True))
    for data in (
        ordered,
        write(tmp_path, pieces(ordered, 2)),
        pl.from_pandas(ROWS).cast({"g": pl.Enum(["c", "a", "b"])}),
    ):
        assert list(fit_car(data).params.index) == ["Intercept", "g[T.a]", "g[T.b]", "x"]


@may_warn(Overdispersion)
def test_hive_keys_become_columns(tmp_path):
    keys = ["01", "1", "2A001", "a%20b%2Fc", "__HIVE_DEFAULT_PARTITION__"]
    write(tmp_path, pieces(ROWS, 5), [f"year={2020 + j % 2}/k={key}/0.parquet" for j, key in enumerate(keys)])
    fit = bigglmm.fit("y ~ k", tmp_path, family="poisson")
    assert list(fit.params.index) == ["Intercept", "k[T.1]", "k[T.2A001]", "k[T.a b/c]"]
    assert fit.nobs == 480 and noted(fit, "k: 120")
    assert list(bigglmm.fit("y ~ year", tmp_path, family="poisson").params.index) == ["Intercept", "year"]
    assert bigglmm.fit("y ~ x", Source(tmp_path, where="year == 2021 or k == '01'"), family="poisson").nobs == 360


@may_warn(Overdispersion)
def test_every_data_file_is_read_once_and_nothing_else(tmp_path, clean):
    write(
        tmp_path,
        [*pieces(ROWS, 3), ROWS, ROWS, ROWS],
        ["a.parquet", "000000_0", "sub/c.pq", "_temporary/0/b.parquet", ".hidden.parquet", "_metadata"],
    )
    for name in ("_SUCCESS", ".a.parquet.crc", "README", "README.md"):
        (tmp_path / name).write_text("not data")
    for data in (tmp_path, [tmp_path, tmp_path / "a.parquet"], f"{tmp_path}/**"):
        assert_same(fit_car(data), clean)


@may_warn(Overdispersion)
def test_types_are_widened(tmp_path):
    rows = ROWS.assign(
        x=ROWS["x"].round(0) / 2, flag=ROWS["t"] > 3, day=[datetime.date(2020, 1, 1 + t) for t in ROWS["t"]]
    )
    a, b, c = pieces(rows, 3)
    parts = [
        a.astype({"area": "int32", "x": "float32"}),
        b.assign(x=[decimal.Decimal(x) for x in b["x"]]),
        c.astype({"pop": float}),
        c[:0],
        c.assign(x=None),
    ]
    formula = "y ~ x + flag + day + offset(log(pop)) + leroux(area)"
    assert_same(fit := fit_car(write(tmp_path, parts), formula), fit_car(rows, formula))
    assert fit.params["day"] == pytest.approx(fit_car(rows, formula.replace("day", "t")).params["t"])


def test_what_cannot_be_widened_is_refused_by_name(tmp_path):
    with refused("'x'", "text", "part.1.parquet"):
        fit_car(write(tmp_path, [ROWS, ROWS.astype({"x": str})]))
    with refused("'pop'", "part.1.parquet"):
        fit_car(write(tmp_path, [ROWS, ROWS.drop(columns="pop")]))
    (path := tmp_path / "part.1.parquet").write_bytes(path.read_bytes()[:-30])
    with refused("part.1.parquet", "truncated"):
        fit_car(tmp_path)


@pytest.mark.slow
@may_warn(Overdispersion)
def test_one_file_and_many_give_the_same_fit(tmp_path, clean, monkeypatch):
    assert_same(fit_car(write(tmp_path / "many", pieces(ROWS, 300))), clean)
    monkeypatch.setattr(parquet, "_LONGEST", 170)
    monkeypatch.setattr(parquet, "partition_rows", lambda total: 100)
    for size in (600, 250, 40):
        ROWS.to_parquet(tmp_path / "one.parquet", row_group_size=size)
        assert len(Source(tmp_path / "one.parquet").open().select(["y"]).partitions) > 3
        assert_same(fit := fit_car(tmp_path / "one.parquet"), clean)
        np.testing.assert_allclose(fit.predict(tmp_path / "one.parquet"), clean.predict(ROWS), rtol=1e-6)


@pytest.mark.parametrize(
    "form", ["parquet", "csv", "gzip", "zip", "polars", "lazy", "arrow", "dask", "nullable", "indexed"]
)
@may_warn(Overdispersion)
def test_every_form_gives_the_same_estimates(form, tmp_path, clean, monkeypatch):
    monkeypatch.setattr(dialect, "BLOCK", 500)
    text = ROWS.to_csv(index=False).encode()
    (tmp_path / "rows.csv").write_bytes(text)
    (tmp_path / "rows.csv.gz").write_bytes(gzip.compress(text))
    with zipfile.ZipFile(tmp_path / "rows.zip", "w") as archive:
        archive.writestr("rows.csv", text)
    data = {
        "parquet": lambda: write(tmp_path / "p", [ROWS]),
        "csv": lambda: tmp_path / "rows.csv",
        "gzip": lambda: tmp_path / "rows.csv.gz",
        "zip": lambda: tmp_path / "rows.zip",
        "polars": lambda: pl.from_pandas(ROWS),
        "lazy": lambda: pl.from_pandas(ROWS).lazy(),
        "arrow": lambda: pa.Table.from_pandas(ROWS),
        "dask": lambda: dd.from_pandas(ROWS, 3),
        "nullable": lambda: ROWS.convert_dtypes(),
        "indexed": lambda: ROWS.set_index("area"),
    }[form]()
    assert_same(fit := fit_car(data), clean)
    np.testing.assert_allclose(fit.predict(data), clean.predict(ROWS), rtol=1e-6)


TEXTS = {
    "mark": lambda f: f.to_csv(index=False).encode("utf-8-sig"),
    "utf16": lambda f: f.to_csv(index=False, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "utf16 unmarked": lambda f: f.to_csv(index=False).encode("utf-16-le"),
    "legacy": lambda f: f.to_csv(index=False).encode("cp1252"),
    "semicolons": lambda f: f.to_csv(index=False, sep=";", decimal=",").encode(),
    "quoted commas": lambda f: f.to_csv(index=False, decimal=",").encode(),
    "title": lambda f: ("Visits, by area\n\n" + f.to_csv(index=False)).encode(),
    "padded title": lambda f: ("Visits" + ";" * (f.shape[1] - 1) + "\n" + f.to_csv(index=False, sep=";")).encode(),
    "declared": lambda f: ("sep=|\n" + f.to_csv(index=False, sep="|")).encode(),
    "empty rows": lambda f: f.to_csv(index=False).replace("\n", "\n\n" + "," * (f.shape[1] - 1) + "\n  \n").encode(),
    "spaces": lambda f: f.to_csv(index=False).replace(",", " , ").encode(),
    "old mac": lambda f: f.to_csv(index=False, lineterminator="\r").encode(),
    "row names": lambda f: f.to_csv(quoting=2).encode(),
    "aligned": lambda f: f.rename(columns=lambda name: f'"{name}"').to_string(index=False).encode(),
}


@pytest.mark.parametrize("style", TEXTS)
@may_warn(Overdispersion)
def test_text_is_read_however_people_save_it(style, tmp_path):
    rows = ROWS.assign(g=ROWS["g"].replace("b", "bé"), area=ROWS["area"].map("{:03}".format)).rename(
        columns={"pop": "at risk"}
    )
    edges, formula = lattice().map("{:03}".format), "y ~ x + g + offset(log(`at risk`)) + leroux(area)"
    (tmp_path / "rows.csv").write_bytes(TEXTS[style](rows))
    (tmp_path / "edges.csv").write_bytes(TEXTS[style](edges))
    fit = fit_car(tmp_path / "rows.csv", formula, graph=tmp_path / "edges.csv")
    assert_same(fit, fit_car(rows, formula, graph=edges))
    assert fit.nobs == 600 and fit.ranef().index[0] == "001"
    assert noted(fit, "cp1252") == (style == "legacy") and not noted(fit, "Dropped")


def column_of(tmp_path, fields, sep=",", **options):
    (tmp_path / "c.csv").write_text(
        "".join(f"{j}{sep}{field}\n" for j, field in zip(["n", *range(99)], ["c", *fields], strict=False))
    )
    selection = Source(tmp_path / "c.csv", **options).open().select(["c"])
    return [
        value
        for partition in selection.partitions
        for _, arrays in partition.batches()
        for value in arrays["c"].to_pylist()
    ]


def test_usual_spellings_are_read_and_true_ambiguity_is_refused(tmp_path):
    assert column_of(tmp_path, ["1.234,5", "NA", "-2"], ";") == [1234.5, None, -2]
    assert column_of(tmp_path, ["\u22121.5", "1e3"]) == [-1.5, 1000]
    assert column_of(tmp_path, ['"1,234,567"', "3"]) == [1234567, 3]
    assert column_of(tmp_path, ['"a\nb"', '"say ""c"""']) == ["a\nb", 'say "c"']
    for spelling in ("2020-01-31", "31/01/2020", "1/31/2020", "31.01.2020", "31-Jan-2020", "2020/1/31 0:00"):
        assert column_of(tmp_path, [spelling]) == [datetime.datetime(2020, 1, 31)]
    with refused("'c'", "dayfirst"):
        column_of(tmp_path, ["01/02/2020"])
    with refused("'c'", "decimal="):
        column_of(tmp_path, ["1.234", "12"], ";")
    with refused("3 fields", "header has 2"):
        column_of(tmp_path, ["1", "2,3", *"4567890123"])
    with refused("never closed"):
        column_of(tmp_path, ["a", '"b', "c"])
    assert column_of(tmp_path, ["01/02/2020"], dayfirst=True) == [datetime.datetime(2020, 2, 1)]
    assert column_of(tmp_path, ["1.234", "12"], ";", decimal=",") == [1234, 12]


@may_warn(Overdispersion)
def test_a_legacy_byte_far_into_the_file_is_decoded(tmp_path):
    rows = pd.concat([ROWS] * 120).assign(g=lambda r: np.where(np.arange(len(r)) > 71_900, "é", r["g"]))
    rows.to_csv(tmp_path / "rows.csv", index=False, encoding="cp1252")
    assert "g[T.é]" in fit_car(tmp_path / "rows.csv").params


@pytest.mark.parametrize("column", ["x", "pop", "y"])
def test_a_stray_word_is_refused(column, tmp_path):
    rows = ROWS.astype({column: str})
    rows.loc[17, column] = "unknown"
    rows.to_csv(tmp_path / "rows.csv", index=False)
    for data in (rows, tmp_path / "rows.csv"):
        with refused(repr(column), "'unknown'"):
            fit_car(data)


@pytest.mark.parametrize("words", [("no", "yes"), (False, True), ("FALSE", "TRUE")])
def test_a_response_of_yes_and_no_is_binary(words):
    fit = bigglmm.fit("hit ~ x", ROWS.assign(hit=[words[y > 2] for y in ROWS["y"]]), family="binomial")
    assert_same(fit, bigglmm.fit("I(y > 2) ~ x", ROWS, family="binomial"))
    assert noted(fit, str(words[1]), "success")


def test_a_changed_file_is_refused_by_name(tmp_path):
    selection = Source(write(tmp_path, [ROWS])).open().select(["y"])
    write(tmp_path, [ROWS[:100]])
    with refused("part.0.parquet", "changed"):
        list(selection.partitions[0].batches())
