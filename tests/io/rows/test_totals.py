"""Lines of totals in every kind of source, small or large, and ordinary rows that only resemble them."""

import itertools
import re

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import bigglmm
from bigglmm import BigGLMMError, BigGLMMWarning, Source
from bigglmm.findings.files import LevelCalledTotal, TotalsSetAside
from bigglmm.io.rows import frames, sampling, screening
from tests.helpers import assert_same, linear, may_warn, refused, warns_of
from tests.io.rows.ordinary_tables import DESIGNS, scenarios
from tests.servers import local_cluster


def districts(n_regions=4, n_years=3, rate=0.01, seed=0):
    """Return counts by district, sex and year. A region has three districts, whose codes extend its own."""
    rng = np.random.default_rng(seed)
    areas = [f"R{region:03}{j}" for region in range(n_regions) for j in range(3)]
    index = pd.MultiIndex.from_product([areas, ["F", "M"], range(2000, 2000 + n_years)], names=["area", "sex", "year"])
    rows = index.to_frame(index=False).assign(pop=rng.integers(1000, 9000, len(index)))
    return rows.assign(cases=rng.poisson(rate * rows["pop"]))


def summed(rows, **labels):
    return rows.assign(**labels).groupby(["area", "sex", "year"], as_index=False, sort=False).sum()


def with_tiers(rows):
    return pd.concat([summed(rows, area="Ruritania"), summed(rows, area=rows.area.str[:-1]), rows], ignore_index=True)


def cases_in(data, **options):
    """Return the cases that a model of them alone would get."""
    selection = Source(data, **options).open().select(["cases"], {"cases": "number"})
    batches = (arrays for partition in selection.partitions for _, arrays in partition.batches())
    return [value for arrays in batches for value in arrays["cases"].to_pylist()]


def saved(rows, path, **options):
    (rows.to_csv if path.suffix == ".csv" else rows.to_parquet)(path, index=False, **options)
    return path


SOURCES = {
    "csv": lambda rows, folder: saved(rows, folder / "a.csv"),
    "parquet": lambda rows, folder: saved(rows, folder / "a.parquet", row_group_size=len(rows) // 5),
    "pandas": lambda rows, folder: rows,
    "polars": lambda rows, folder: pl.from_pandas(rows),
    "arrow": lambda rows, folder: pa.table(rows),
    "dask": lambda rows, folder: dd.from_pandas(rows, 6),
    "duckdb": lambda rows, folder: duckdb.from_arrow(pa.table(rows)),
    "lazy": lambda rows, folder: pl.from_pandas(rows).lazy(),
    "stream": lambda rows, folder: pa.table(rows).to_reader(1000),
}
TOTALS = {
    "one line": lambda rows: pd.concat([rows, summed(rows, area="Ruritania", sex="F", year=2000)]),
    "interleaved": lambda rows: pd.concat([rows, summed(rows, sex="X")]).sort_values(["area", "year"]),
    "a block": lambda rows: pd.concat([summed(rows, sex="X"), rows]),
    "tiers": with_tiers,
}


@pytest.mark.parametrize("kind", TOTALS)
@pytest.mark.parametrize("source", SOURCES)
def test_totals_are_set_aside_in_every_source(source, kind, tmp_path):
    rows = districts()
    data = SOURCES[source](TOTALS[kind](rows).reset_index(drop=True), tmp_path)
    assert sorted(cases_in(data)) == sorted(rows.cases)


@pytest.mark.parametrize(
    ("source", "kind"),
    [
        *itertools.product(["csv", "parquet", "pandas", "dask"], [*TOTALS, "none"]),
        *itertools.product(["duckdb"], ["one line", "interleaved", "tiers", "none"]),
    ],
)
def test_a_large_table_is_read_again_only_if_it_has_totals(source, kind, tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "WHOLE_CELLS", 20_000)
    monkeypatch.setattr(screening, "_SLICE_ROWS", 4000)
    rows = districts(n_regions=200, n_years=15)
    if kind == "none":
        monkeypatch.delattr(screening, "_slices")
    table = TOTALS.get(kind, pd.DataFrame)(rows).reset_index(drop=True)
    assert sorted(cases_in(SOURCES[source](table, tmp_path))) == sorted(rows.cases)


def test_groups_that_take_turns_in_a_large_file_are_no_reason_to_read_it_again(tmp_path, monkeypatch):
    """The first rows of each row group then hold only some groups, of which one has most of the cases."""
    monkeypatch.setattr(sampling, "WHOLE_CELLS", 20_000)
    monkeypatch.delattr(screening, "_slices")
    group = np.arange(160_000) // 500 % 8
    rows = pd.DataFrame({"group": group, "cases": np.random.default_rng(0).poisson(np.where(group == 2, 30, 10))})
    assert len(cases_in(saved(rows, tmp_path / "a.parquet", row_group_size=20_000))) == len(rows)


def test_a_total_over_more_rows_than_a_slice_holds_is_set_aside(monkeypatch):
    monkeypatch.setattr(frames, "_SCANNED_ROWS", 1000)
    monkeypatch.setattr(sampling, "WHOLE_CELLS", 2000)
    monkeypatch.setattr(screening, "_SLICE_ROWS", 500)
    cases = np.random.default_rng(0).poisson(20, 5000)
    rows = pd.DataFrame({"person": [*map("p{}".format, range(5000)), "everyone"], "cases": [*cases, cases.sum()]})
    assert cases_in(rows) == list(cases)


@pytest.mark.parametrize("nation", [True, False])
@pytest.mark.parametrize("layout", ["codes", "above", "below", "blocks", "a column"])
def test_tiers_are_told_by_their_codes_their_places_or_a_column(layout, nation):
    rows = districts()
    table = with_tiers(rows)[0 if nation else 6 :]
    if layout in ("above", "below"):
        table = table.sort_values("area", ascending=layout == "above", key=lambda area: area.replace("Ruritania", ""))
    elif layout != "blocks":
        table = table.sample(frac=1, random_state=0)
    if layout == "a column":
        table = table.assign(tier=table.area.str.len())
    if layout != "codes":
        names = np.random.default_rng(0).permutation(table.area.nunique())
        table = table.assign(area=[f"place {names[code]}" for code in pd.factorize(table.area)[0]])
    assert sorted(cases_in(table)) == sorted(rows.cases)


@may_warn(TotalsSetAside)
def test_a_condition_may_choose_a_tier_by_another_column():
    table = with_tiers(districts())
    table["tier"] = table.area.str.len().map({4: "region", 5: "district", 9: "nation"})
    assert linear("cases ~ 1", Source(table, where="tier == 'region'")).nobs == 24


def test_tiers_that_nothing_tells_apart_are_refused():
    table = with_tiers(districts()).sample(frac=1, random_state=0)
    table["area"] = table.area.str[::-1]
    with refused("multiple", "not in"):
        cases_in(table)


@pytest.mark.parametrize("hidden", ["blank", "a word", "a code", "left out"])
def test_totals_of_any_name_are_found_where_small_cells_are_suppressed(hidden):
    rows = districts(n_regions=8, rate=0.002).drop(columns="pop")
    table = pd.concat([rows, summed(rows, sex="X")], ignore_index=True)
    is_small = table.cases < 5
    mark = {"a word": "<5", "a code": -1}.get(hidden)
    table["cases"] = table.cases.astype(str if hidden == "a word" else float).mask(is_small, mark)
    table = table[~is_small] if hidden == "left out" else table
    assert len(cases_in(table, na_values=[-1])) == (table.sex != "X").sum()


def test_totals_of_any_name_are_found_where_counts_are_small():
    rows = districts(n_regions=8, rate=0.0002).drop(columns="pop")
    assert cases_in(pd.concat([rows, summed(rows, sex="X")])) == list(rows.cases)


def test_a_frame_that_was_read_from_a_file_gives_the_fit_of_its_rows(tmp_path):
    rows = districts()
    frame = pd.read_csv(saved(pd.concat([summed(rows, year="Total"), rows]), tmp_path / "a.csv"))
    with pytest.warns(BigGLMMWarning, match="set aside"):
        fit = bigglmm.fit("cases ~ year + sex", frame, family="gaussian")
    assert_same(fit, linear("cases ~ year + sex", rows))
    with pytest.warns(BigGLMMWarning, match="set aside"):
        assert list(fit.predict(frame).index) == list(frame.index[frame.year != "Total"])


def test_accents_in_a_file_are_composed_and_match_a_graph_or_a_fit_that_has_them_apart(tmp_path):
    composed = districts().assign(area=lambda rows: "Z\u00fc" + rows.area)
    apart = composed.assign(area=composed.area.str.normalize("NFD"))
    edges = list(itertools.pairwise(apart.area.unique()))
    path = saved(pd.concat([composed[:30], apart[30:]]), tmp_path / "a.csv")
    assert_same(linear("cases ~ area", path), linear("cases ~ area", composed))
    assert bigglmm.check("cases ~ icar(area)", path, family="poisson", graph=edges).ok
    fit = linear("cases ~ area", apart)
    np.testing.assert_allclose(fit.predict(path), fit.predict(apart))
    mixed = pd.concat([composed[:3], apart[3:]])
    assert not bigglmm.check("cases ~ icar(area)", mixed, family="poisson", graph=edges).ok


def test_a_cluster_sets_aside_the_totals_of_a_dask_frame():
    rows = districts()
    frame = dd.from_pandas(TOTALS["a block"](rows).reset_index(drop=True), 3)
    with local_cluster() as client, pytest.warns(BigGLMMWarning, match="set aside"):
        assert bigglmm.fit("cases ~ year", frame, family="gaussian", client=client).nobs == len(rows)


def test_ordinary_groups_stay_whatever_they_are_called():
    """The first group is about as large as the others together, but is no sum of them."""
    for seed in range(200):
        rng = np.random.default_rng(seed)
        n_groups = rng.choice([3, 5, 12])
        names = [rng.choice(["All", "Both", "Capital"]), *(f"g{j}" for j in range(1, n_groups))]
        rows = pd.MultiIndex.from_product([names, range(rng.choice([6, 20]))], names=["g", "t"]).to_frame(index=False)
        rows["cases"] = rng.poisson(rng.choice([1, 10, 100]) * np.where(rows.g == names[0], n_groups - 1, 1))
        assert len(cases_in(rows)) == len(rows), seed


def test_designs_in_which_one_arm_is_the_sum_of_the_others_stay():
    rows = pd.MultiIndex.from_product([range(40), [1, 2, 3]], names=["person", "arm"]).to_frame(index=False)
    kilograms = np.random.default_rng(0).integers(50, 100, 40)
    assert len(cases_in(rows.assign(cases=rows.arm * kilograms[rows.person]))) == len(rows)


@pytest.mark.parametrize("design", DESIGNS)
def test_ordinary_tables_lose_no_row_and_are_refused_only_where_a_design_makes_a_sum(design):
    n_refused = 0
    for seed in range(100):
        table = DESIGNS[design](np.random.default_rng(seed))
        try:
            selection = Source(table).open().select([table.columns[-1]])
        except BigGLMMError:
            n_refused += 1
        else:
            assert not selection.notes, seed
    assert n_refused <= {"frequency_matched": 65, "shared_control": 5}.get(design, 0)


@pytest.mark.parametrize("groups", [["control", "a", "b"], [0, 1, 2]])
@pytest.mark.parametrize("source", ["csv", "pandas"])
def test_controls_as_many_as_the_cases_are_refused_with_two_remedies_that_work(source, groups, tmp_path):
    rng = np.random.default_rng(0)
    subtypes = rng.integers(50, 500, (10, 2))
    n = np.column_stack([subtypes.sum(1), subtypes]).ravel()
    rows = pd.DataFrame({"stratum": np.repeat(range(10), 3), "g": groups * 10, "n": n, "cases": rng.binomial(n, 0.2)})
    data = SOURCES[source](rows, tmp_path)
    with pytest.raises(BigGLMMError, match="about the sum") as refusal:
        linear("cases ~ 1", data)
    without, keeping = re.findall('where="(.*?)"', str(refusal.value))
    assert linear("cases ~ 1", Source(data, where=without)).nobs == 20
    fit = linear("cases ~ n", Source(data, where=keeping))
    assert fit.nobs == len(fit.predict(rows.drop(columns="cases"))) == 30


def test_new_rows_that_add_up_all_get_a_prediction():
    fit = linear("cases ~ spending", districts().rename(columns={"pop": "spending"}))
    for seed in range(20):
        new_rows = scenarios(np.random.default_rng(seed))
        assert fit.predict(new_rows).index.equals(new_rows.index)


@may_warn(TotalsSetAside)
def test_a_fit_that_had_totals_of_any_name_sets_them_aside_when_refined_or_loaded(tmp_path):
    rows = districts()
    table = TOTALS["a block"](rows)
    fit = bigglmm.fit("cases ~ offset(log(pop)) + (1 | area)", table, family="poisson")
    fit.save(tmp_path / "fit")
    for later in (fit, fit.refine("laplace"), fit.refine("la1"), bigglmm.load(tmp_path / "fit")):
        assert len(later.predict(table)) == len(rows)


@pytest.mark.parametrize("kind", ["in one year", "regions alone", "below larger totals"])
@pytest.mark.parametrize("source", ["csv", "parquet", "pandas"])
def test_totals_that_hold_a_small_share_of_a_large_table_are_set_aside(source, kind, tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "WHOLE_CELLS", 20_000)
    monkeypatch.setattr(screening, "_SLICE_ROWS", 4000)
    rows = districts(n_regions=200, n_years=15)
    both_sexes = pd.concat([rows, summed(rows, sex="X")])
    tables = {
        "in one year": [rows, summed(rows[rows.year == 2001], sex="Total")],
        "regions alone": [rows, summed(rows, area=rows.area.str[:-1])],
        "below larger totals": [both_sexes, summed(both_sexes, area="Ruritania")],
    }
    table = pd.concat(tables[kind]).sort_values(["area", "year"], ignore_index=True)
    assert sorted(cases_in(SOURCES[source](table, tmp_path))) == sorted(rows.cases)


def test_a_level_called_total_that_no_sample_showed_gets_a_warning(monkeypatch):
    monkeypatch.setattr(sampling, "WHOLE_CELLS", 20_000)
    rows = districts(n_regions=200, n_years=15)
    table = pd.concat([rows[:2700], summed(rows[:30], sex="Total"), rows[2700:]], ignore_index=True)
    frame = dd.from_pandas(table, 10)
    with warns_of(LevelCalledTotal):
        linear("cases ~ sex", frame)
    assert linear("cases ~ sex", Source(frame, where="`sex` != 'Total'")).nobs == len(rows)
    assert not linear("cases ~ sex", rows.replace({"sex": {"M": "Total"}})).notes
