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
from bigglmm.sources import delimited
from tests.helpers import assert_same, linear, noted, refused


def visits():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"year": np.repeat(np.arange(2005, 2020), 4), "pop": rng.integers(500, 3000, 60)})
    return rows.assign(cases=rng.poisson(0.01 * rows["pop"] * np.exp(0.03 * (rows.year - 2012))))


def assert_fits_as_the_table(path, formula, rows):
    result = bigglmm.fit(formula, str(path), family="poisson")
    right = smf.glm(formula, rows, family=sm.families.Poisson()).fit()  # statsmodels, on the table alone
    assert result.nobs == len(rows) and result.params.to_dict() == pytest.approx(right.params.to_dict(), rel=1e-5)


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
    return pa.concat_tables(tables).to_pandas(), " ".join(note.text for note in selection.notes)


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


def test_a_footer_is_found_wherever_the_last_block_begins(tmp_path, monkeypatch):
    (path := tmp_path / "a.csv").write_text(towns().to_csv(index=False) + "Source: us\nNote: none\n")
    for size in range(300, 400, 7):
        monkeypatch.setattr(delimited, "BLOCK", size)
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
    monkeypatch.setattr(delimited, "BLOCK", 600)
    (path := tmp_path / "a.csv").write_text(with_totals(kind).to_csv(index=False) + "Source: us\n")
    assert "set aside" in assert_reads_as(path, towns())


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


def test_rows_that_are_nearly_totals_are_refused(tmp_path):
    rows = with_totals("both sexes").replace("Both sexes", "Total").drop(columns="pop")
    rows.assign(cases=rows.cases + (rows.sex == "Total")).to_csv(path := tmp_path / "a.csv", index=False)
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
