"""Text files as statistical offices publish them: with notes, totals, units and names in capitals."""

import gzip

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import bigglmm
from bigglmm import Source
from bigglmm.findings.files import TotalsSetAside
from bigglmm.findings.inference import Overdispersion
from bigglmm.io.rows import dialect, sampling, screening
from tests.helpers import assert_same, linear, may_warn, noted, refused


def visits():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"year": np.repeat(np.arange(2005, 2020), 4), "pop": rng.integers(500, 3000, 60)})
    return rows.assign(cases=rng.poisson(0.01 * rows["pop"] * np.exp(0.03 * (rows.year - 2012))))


def assert_fits_as_the_table(path, formula, rows):
    result = bigglmm.fit(formula, str(path), family="poisson")
    right = smf.glm(formula, rows, family=sm.families.Poisson()).fit()  # statsmodels, on the table alone
    assert result.nobs == len(rows) and result.params.to_dict() == pytest.approx(right.params.to_dict(), rel=1e-5)


@may_warn(Overdispersion)
def test_notes_below_the_table_are_passed_over(tmp_path):
    path, rows = tmp_path / "export.txt", visits()
    path.write_text(rows.to_csv(sep="\t", index=False) + '"---"\n"Table: visits by year"\n"Drawn on a Monday"\n"---"\n')
    assert_fits_as_the_table(path, "cases ~ year", rows)


def test_a_line_of_totals_is_not_silently_another_area(tmp_path):
    path, rows = tmp_path / "export.csv", visits().assign(town=[f"town {j}" for j in range(60)])
    rows = rows[["town", "pop", "cases"]]
    path.write_text(rows.to_csv(sep=";", index=False) + f"Total;{rows['pop'].sum()};{rows.cases.sum()}\n")
    result = bigglmm.fit("cases ~ offset(log(pop))", str(path), family="poisson")
    # The log of a Poisson rate has the error 1 / sqrt(cases). Counting every case twice takes 29% off it.
    assert result.bse["Intercept"] == pytest.approx(rows.cases.sum() ** -0.5, rel=1e-4)
    assert noted(result, "set aside", "Total")


def test_the_advice_for_a_column_named_by_a_year_can_be_followed(tmp_path):
    path = tmp_path / "wide.csv"
    values = [f"{j % 12}" for j in range(59)] + ["..."]
    pd.DataFrame({"2000": values, "y": visits().cases}).to_csv(path, index=False)
    with refused("C(`2000`)"):  # a bare 2000 is a number
        bigglmm.fit("y ~ `2000`", str(path), family="poisson")


def test_a_header_without_rows_is_refused_by_name(tmp_path):
    (path := tmp_path / "rows.csv").write_text("town,sex,date,income,population,cases\n")
    with pytest.raises(bigglmm.BigGLMMError, match="rows"):
        bigglmm.fit("cases ~ sex + income + date + offset(log(population)) + (1 | town)", str(path), family="poisson")


@may_warn(Overdispersion)
def test_a_header_in_capitals_gives_the_same_fit(tmp_path):
    """Oracle, SAS and Snowflake export names so. Only two columns that differ in case alone are ambiguous."""
    path, rows = tmp_path / "export.csv", visits()
    rows.rename(columns=str.upper).to_csv(path, index=False)
    assert_fits_as_the_table(path, "cases ~ year", rows)


def towns():
    rows = visits().assign(town=[f"town {j // 2}" for j in range(60)], sex=["F", "M"] * 30)
    return rows[["town", "sex", "year", "pop", "cases"]]


def read(path, columns, **options):
    """Returns the columns as the model would get them, and the notes."""
    selection = Source(path, **options).open().select(list(columns))
    tables = [pa.table(arrays) for partition in selection.partitions for _, arrays in partition.batches()]
    return pa.concat_tables(tables).to_pandas(), " ".join(note.sentence() for note in selection.notes)


def assert_reads_as(path, rows):
    found, notes = read(path, rows.columns)
    assert found.to_dict("list") == rows.to_dict("list")
    return notes


FOOTERS = {
    "padded": "\n,,,,\nSource: the registry,,,,\nFigures for 2019 are provisional,,,,\n",
    "a comma in it": "Source: Office of Statistics, 2020\n",
    "prose": "Counts below five are rounded to the nearest three,,,,",
    "numbered": '\nFootnotes:\n1,"Estimates,\nas of July"\n2,"Revised"\n',
    "a rule": "__________\n(C) The office\n",
    "a star": "* provisional,,,,\n",
    "long": '"---"\n' + '"A line about the query"\n' * 150,
}


@pytest.mark.parametrize("first", ["town", "year"])
@pytest.mark.parametrize("footer", FOOTERS)
def test_footers_of_any_kind_are_passed_over(footer, first, tmp_path):
    rows = towns().set_index(first).reset_index()
    text = rows.to_csv(index=False) + FOOTERS[footer]
    (tmp_path / "a.csv").write_text(text)
    (tmp_path / "b.csv.gz").write_bytes(gzip.compress(text.replace("\n", "\r\n").encode("utf-16")))
    for name in ("a.csv", "b.csv.gz"):
        assert "below the table" in assert_reads_as(tmp_path / name, rows)


@pytest.mark.slow
def test_a_footer_is_found_wherever_the_last_block_begins(tmp_path, monkeypatch):
    (path := tmp_path / "a.csv").write_text(towns().to_csv(index=False) + "Source: us\nNote: none\n")
    for size in range(300, 400, 7):
        monkeypatch.setattr(dialect, "BLOCK", size)
        assert_reads_as(path, towns())


@pytest.mark.parametrize("last", ["town 9,F,20", "town 9,F,2019\n", "town", '"town 9,F,2019,5,1\ntown 9,M,2019,5,1\n'])
def test_a_row_that_was_cut_off_is_no_note(last, tmp_path):
    (path := tmp_path / "a.csv").write_text(towns().to_csv(index=False) + last)
    with refused("fields"):
        read(path, ["cases"])


def test_a_last_row_with_gaps_is_no_note(tmp_path):
    (path := tmp_path / "a.csv").write_text(towns().to_csv(index=False) + "new town,,,,\n")
    assert len(read(path, ["town"])[0]) == 61


@pytest.mark.parametrize("units", [",,,persons,n", "-,-,-,-,-", "(name),,(year),[k],(n)"])
def test_a_line_of_units_is_passed_over(units, tmp_path):
    (path := tmp_path / "a.csv").write_text(towns().to_csv(index=False).replace("\n", f"\n{units}\n", 1))
    assert_reads_as(path, towns())


def with_totals(kind):
    rows = towns()
    whole = rows[["pop", "cases"]].sum().to_frame().T
    by_town = rows.groupby("town", as_index=False).agg({"year": "first", "pop": "sum", "cases": "sum"})
    more = (1.01 * whole).round().astype(int)
    tables = {
        "first": [whole.assign(town="All towns", sex="F", year=2019), rows],
        "by a name": [whole.assign(town="England", sex="F", year=2019), rows],
        "unnamed": [rows, whole],
        "suppressed cells": [rows, more.assign(town="Insgesamt", sex="F", year=2019)],
        "among the years": [rows, whole.assign(town="town 1", sex="F", year="Total")],
        "both sexes": [pd.concat([rows, by_town.assign(sex="Both sexes")]).sort_values("year", kind="stable")],
        "subtotals": [rows, by_town.assign(town=by_town.town + " Total"), whole.assign(town="Grand Total")],
        "marked": [rows.assign(notes=None), by_town.assign(notes="Total", cases=by_town.cases + 3, pop=0)],
    }
    return pd.concat([table.astype(object) for table in tables[kind]])


@pytest.mark.parametrize(
    "kind",
    ["first", "by a name", "unnamed", "suppressed cells", "among the years", "both sexes", "subtotals", "marked"],
)
def test_totals_are_set_aside_wherever_they_stand(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(dialect, "BLOCK", 600)
    (path := tmp_path / "a.csv").write_text(with_totals(kind).to_csv(index=False) + "Source: us\n")
    assert "set aside" in assert_reads_as(path, towns())


@may_warn(Overdispersion, TotalsSetAside)
def test_totals_stay_for_a_user_whose_condition_names_them(tmp_path):
    with_totals("both sexes").to_csv(path := tmp_path / "a.csv", index=False)
    for where, n in (("sex == 'Both sexes'", 30), ("sex != 'Both sexes'", 60), ("sex != 'F'", 30)):
        assert bigglmm.fit("cases ~ year", Source(path, where=where), family="poisson").nobs == n


def test_a_category_that_is_called_total_stays(tmp_path):
    rows = towns().assign(loss=["None", "Partial", "Total"] * 20, code=[1, 2, 3] * 20, ward=["All Saints", "Mill"] * 30)
    rows.to_csv(tmp_path / "a.csv", index=False)
    assert "set aside" not in assert_reads_as(tmp_path / "a.csv", rows)


def test_a_last_line_of_means_is_refused_with_a_remedy_that_works(tmp_path):
    (path := tmp_path / "a.csv").write_text(towns().to_csv(index=False) + "Total,F,2012,1750,18\n")
    with refused("'Total'", "`town` != 'Total'"):
        linear("cases ~ year", path)
    assert linear("cases ~ year", Source(path, where="`town` != 'Total'")).nobs == 60


@may_warn(TotalsSetAside)
def test_totals_that_exceed_their_parts_are_set_aside_or_in_few_cells_refused(tmp_path):
    rows = with_totals("both sexes").replace("Both sexes", "Total").drop(columns="pop")
    rows.assign(cases=rows.cases + (rows.sex == "Total")).to_csv(path := tmp_path / "a.csv", index=False)
    assert linear("cases ~ year", path).nobs == 60
    few = rows[rows.town.isin(["town 0", "town 9", "town 20"])]
    few.assign(cases=few.cases + 3 * (few.sex == "Total")).to_csv(path, index=False)
    with refused("'sex'", "'Total'", "where="):
        linear("cases ~ year", path)


def test_names_in_any_case_serve_in_files_keys_options_and_new_rows(tmp_path):
    rows = towns()
    rows.rename(columns=str.upper).to_parquet(tmp_path / "parquet", partition_cols=["SEX"])
    (tmp_path / "csv").mkdir()
    rows[:30].rename(columns=str.title).to_csv(tmp_path / "csv" / "a.csv")
    rows[30:].rename(columns=str.upper).to_csv(tmp_path / "csv" / "b.csv")
    options = {"where": "pop > 600", "na_values": {"year": [2005]}}
    right = linear("cases ~ year + sex", Source(rows, **options))
    for name in ("parquet", "csv"):
        assert_same(linear("cases ~ year + sex", Source(tmp_path / name, **options)), right)
    np.testing.assert_allclose(right.predict(tmp_path / "csv"), right.predict(rows))


def test_two_columns_that_differ_only_in_case_are_not_guessed_between(tmp_path):
    visits().assign(YEAR=1).to_csv(path := tmp_path / "a.csv")
    assert_same(linear("cases ~ year", path), linear("cases ~ year", visits()))
    with refused("'Year'"):
        linear("cases ~ Year", path)


def test_ids_that_a_spreadsheet_rounded_and_dates_against_dayfirst_are_refused(tmp_path):
    towns().assign(id=["1.23457E+15", "1.23458E+15"] * 30, day="01/31/2020").to_csv(path := tmp_path / "a.csv")
    with refused("'id'", "rounded"):
        linear("cases ~ (1 | id)", path)
    with refused("'day'", "contradict"):
        linear("cases ~ day", Source(path, dayfirst=True))


def cantons(copies=1):
    rng = np.random.default_rng(1)
    names = [f"{name}{j or ''}" for name in ("Bern", "Basel", "Genf", "Jura", "Uri", "Zug") for j in range(copies)]
    index = pd.MultiIndex.from_product([names, ["F", "M"], [2019, 2020, 2021]], names=["area", "sex", "year"])
    rows = index.to_frame(index=False).assign(pop=rng.integers(1000, 9000, len(index)))
    return rows.assign(cases=rng.poisson(0.01 * rows["pop"]))


def with_margin(rows, column, label):
    keys = [key for key in ("area", "sex", "year") if key != column]
    sums = rows.drop(columns=column).groupby(keys, as_index=False).sum()
    return pd.concat([rows, sums.assign(**{column: label})])


@pytest.mark.parametrize("label", ["T", "_T", "Total*", "Total¹", "I alt", "", "0"])
@pytest.mark.parametrize("dropped", [[], ["pop"]])
def test_totals_are_known_by_their_sums_under_any_name(label, dropped, tmp_path):
    rows = cantons().drop(columns=dropped)
    with_margin(with_margin(rows, "sex", label), "area", "Switzerland").to_csv(tmp_path / "a.csv", index=False)
    assert "set aside" in assert_reads_as(tmp_path / "a.csv", rows)


@may_warn(TotalsSetAside)
def test_a_condition_decides_only_for_the_column_in_which_it_names_a_total(tmp_path):
    with_margin(with_margin(cantons(), "sex", "Total"), "area", "Total").to_csv(path := tmp_path / "a.csv", index=False)
    conditions = {"area != 'Total'": 36, "sex == 'Total'": 18, "sex == 'Total' and area in ('Total', 'x')": 3}
    for where, n in conditions.items():
        assert linear("cases ~ 1", Source(path, where=where)).nobs == n
    with_margin(cantons().replace({"sex": {"F": "1", "M": "2"}}), "sex", "0").to_csv(path, index=False)
    assert linear("cases ~ 1", Source(path, where="sex == 0")).nobs == 18


def with_subtotals(form, last):
    rows, text = cantons(), "area,sex,year,pop,cases\n"
    for area, group in rows.groupby("area", sort=False):
        text += group.to_csv(index=False, header=False) + form.format(area, group["pop"].sum(), group.cases.sum())
    return text + f"{last},,,{rows['pop'].sum()},{rows.cases.sum()}\n"


@pytest.mark.parametrize(
    ("form", "last"),
    [("{} Ergebnis", "Gesamtergebnis"), ("{} Result", "Grand Total"), ("Jumlah {}", "Semua"), ("All of it", "Total")],
)
@may_warn(TotalsSetAside)
def test_subtotals_are_set_aside_in_any_language(form, last, tmp_path):
    (path := tmp_path / "a.csv").write_text(with_subtotals(form.replace("{}", "{0}") + ",,,{1},{2}\n", last))
    assert_reads_as(path, cantons())
    assert linear("cases ~ 1", Source(path, where=f"area != '{last}'")).nobs == 36


def test_subtotals_that_cannot_be_told_from_rows_are_refused(tmp_path):
    (path := tmp_path / "a.csv").write_text(with_subtotals("r{1},F,2019,{1},{2}\n", "Total"))
    assert_reads_as(path, cantons())
    regions = ("Aar", "Baar", "Cham", "Davos", "Elm", "Thun")
    rows = pd.read_csv(path)
    rows.loc[rows.area.str.startswith("r"), "area"] = regions
    rows.loc[np.random.default_rng(0).permutation(len(rows))].to_csv(path, index=False)
    with refused("subtotals", "not in"):
        linear("cases ~ 1", path)
    assert linear("cases ~ 1", Source(path, where=f"area not in {regions}")).nobs == 36


@pytest.mark.parametrize("filler", [",,", ",F,2020"])
@pytest.mark.parametrize(
    "lines", [["Total", "Average"], ["Total", "of which urban"], ["Average"], ["Mean", "Total"], ["England", "Mean"]]
)
def test_summaries_at_the_foot_are_set_aside(lines, filler, tmp_path):
    rows = cantons()
    text = rows.to_csv(index=False)
    for label in lines:
        divisor = {"Total": 1, "England": 1, "of which urban": 3}.get(label, len(rows))
        text += f"{label}{filler},{rows['pop'].sum() // divisor},{rows.cases.sum() // divisor}\n"
    (path := tmp_path / "a.csv").write_text(text)
    assert_reads_as(path, rows)


def test_an_unknown_line_below_the_total_is_refused_with_a_remedy_that_works(tmp_path):
    rows = cantons()
    text = f"Total,,,{rows['pop'].sum()},{rows.cases.sum()}\nAbroad,,,900,7\n"
    (path := tmp_path / "a.csv").write_text(rows.to_csv(index=False) + text)
    with refused("`area` != 'Abroad'"):
        linear("cases ~ 1", path)
    assert linear("cases ~ 1", Source(path, where="`area` != 'Abroad'")).nobs == 36


def test_rows_that_sum_nothing_stay(tmp_path):
    rows = cantons()
    doses = rows.assign(arm=np.repeat(["a", "b", "c"], 12), dose=np.repeat([10, 20, 30, 40, 40, 60], 6))
    is_treated = rows.index % 3 == 0
    weights = 1000 * rows["pop"] / rows["pop"].groupby([is_treated, rows.sex]).transform("sum")
    tables = [
        rows.assign(lockdown=np.where(rows.index.isin([7, 8, 30]), "total", "")),
        rows.assign(lockdown=np.where(rows.index == 35, "total", "")),
        rows.assign(area=np.repeat(["1", "2", "Total", "4", "5", "6"], 6)),
        rows.assign(rating=["Good"] * 35 + ["Average"]),
        rows.assign(claim=np.where(rows.index.isin([4, 20]), 500, 0)),
        rows.assign(loss=["Total", "None", "Partial"] * 12, died=rows.index.isin([0, 3, 4, 8]).astype(int)),
        doses,
        rows.assign(treated=is_treated, weight=weights),
    ]
    for table in tables:
        table.to_csv(tmp_path / "a.csv", index=False)
        assert not assert_reads_as(tmp_path / "a.csv", rows[["pop", "cases"]])


@pytest.mark.parametrize("name", ["{}.csv", "sex={}/rows.csv"])
@pytest.mark.parametrize("cells", [10**6, 3000])
def test_a_file_of_totals_beside_the_others_is_set_aside(name, cells, tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "WHOLE_CELLS", cells)
    rows = cantons(30)
    for sex, group in with_margin(rows, "sex", "T").groupby("sex"):
        (path := tmp_path / name.format(sex)).parent.mkdir(exist_ok=True)
        group.drop(columns="sex").to_csv(path, index=False)
    assert_reads_as(tmp_path, rows.sort_values("sex", kind="stable").drop(columns="sex"))


@pytest.mark.slow
@pytest.mark.parametrize("by", [["sex", "year"], []])
def test_totals_in_the_middle_of_a_large_file_are_found_and_no_other_file_is_added_up(by, tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "WHOLE_CELLS", 6000)
    monkeypatch.setattr(dialect, "BLOCK", 40_000)
    rows = cantons(200)
    sums = with_margin(rows, "area", "Helvetia")[len(rows) :]
    sums = sums if by else sums[:1].assign(pop=rows["pop"].sum(), cases=rows.cases.sum())
    pd.concat([rows[:4000], sums, rows[4000:]]).to_csv(path := tmp_path / "a.csv", index=False)
    assert_reads_as(path, rows)
    rows.to_csv(path, index=False)
    monkeypatch.delattr(screening, "_slices")
    assert_reads_as(path, rows)


@pytest.mark.parametrize("dtype", [None, {"x": "number"}])
def test_files_with_different_separators_each_have_their_decimal_mark(dtype, tmp_path):
    rows = cantons().assign(x=lambda frame: frame["pop"] / 100)
    rows[:20].to_csv(tmp_path / "a.csv", index=False)
    rows[20:].to_csv(tmp_path / "b.csv", index=False, sep=";", decimal=",")
    assert_same(linear("cases ~ x + year", Source(tmp_path, dtype=dtype)), linear("cases ~ x + year", rows))


def test_totals_of_a_rare_disease_are_set_aside(tmp_path):
    rows = cantons().drop(columns="pop").assign(cases=lambda frame: frame.cases // 30)
    with_margin(rows, "sex", "All").to_csv(tmp_path / "a.csv", index=False)
    assert_reads_as(tmp_path / "a.csv", rows)
