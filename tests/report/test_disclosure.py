"""A report is made to be sent, so it shows no person's id unless the user asks for it."""

import re

import numpy as np
import pandas as pd
import pytest

import bigglmm
from bigglmm.api.result import fitted
from bigglmm.cli import main
from bigglmm.findings.columns import AliasedColumns, InfiniteLevels
from bigglmm.findings.estimators import EstimatorBiased
from bigglmm.findings.files import TotalsSetAside
from bigglmm.findings.inference import InfiniteCoefficients, OnBoundary, Overdispersion
from bigglmm.report.pages.page import render
from tests.helpers import fit_car, may_warn, refused, study
from tests.io.graphs.test_graphs import squares
from tests.report.test_report import cells, part


def visits(patients=150, each=6):
    """Patients within five clinics. The first twelve never have an event."""
    rng = np.random.default_rng(0)
    number = np.repeat(np.arange(patients), each)
    rows = pd.DataFrame({"patient": [f"NHS'{j:05}" for j in number], "number": 770_000 + number})
    rows["clinic"] = [f"Clinic {j % 5}" for j in number]
    rows["t"], rows["x"] = np.tile(np.arange(each), patients), rng.normal(size=len(rows))
    rows[["east", "north"]] = 500_000.125 + rng.integers(10_000, size=(patients, 2))[number]
    eta = 0.7 + 0.3 * rows["x"] + 0.5 * rng.normal(size=patients)[number] + 0.3 * (number % 5)
    return rows.assign(y=rng.poisson(np.exp(eta)) * (number >= 12))


def page_of(fit, *arguments, **options):
    return render(*fitted(fit), *arguments, **options).decode()


def ids_in(page):
    return set(re.findall(r"NHS|(?<![\d.])770\d{3}(?![\d.])|50\d{4}\.12", page))


def poisson(formula, rows, **options):
    return bigglmm.fit(formula, rows, family="poisson", **{"method": "pql"} | options)


@pytest.mark.parametrize(
    "terms",
    [
        "(1 | patient)",
        "(1 + x | number)",
        "(1 | clinic/patient)",
        "ar1(t, by=patient)",
        "iid(number):rw1(t)",
        "patient",
        "C(number, ref=770020)",
        'clinic + C(patient, ref="NHS\'00020")',
        "exponential(east, north)",
    ],
)
@may_warn(AliasedColumns, EstimatorBiased, InfiniteLevels, OnBoundary, Overdispersion)
def test_no_id_is_anywhere_in_the_page(terms):
    page = page_of(poisson(f"y ~ x + {terms}", visits()))
    assert not ids_in(page)
    assert "percentiles" in page and "show_levels" in page


@may_warn(InfiniteCoefficients, Overdispersion)
def test_a_curve_or_a_slope_for_each_person_and_their_zeros_name_nobody():
    rows = visits(36, 18)[12 * 18 :]
    assert not ids_in(page_of(poisson("y ~ x:C(number)", rows)))
    assert not ids_in(page_of(poisson("y ~ patient + s(x, by=patient, k=4)", rows)))
    assert not ids_in(page_of(poisson("y ~ x", visits(30), hurdle="~ patient", method="laplace")))


@may_warn(EstimatorBiased)
def test_a_withheld_term_gets_its_distribution_beside_the_levels_of_a_large_grouping(tmp_path):
    fit = poisson("y ~ x + (1 | clinic) + (1 | patient)", visits())
    fit.save(tmp_path)
    for page in (page_of(fit), page_of(bigglmm.load(tmp_path))):
        rows = {row[0]: row[1:] for row in cells(part(page, "variation"))}
        expected = np.quantile(fit.risks("patient")["risk"], [0.025, 0.25, 0.5, 0.75, 0.975], method="inverted_cdf")
        np.testing.assert_allclose(list(map(float, rows["(1 | patient)"])), [150, *expected], atol=0.00051)
        assert "Clinic 3" in rows and not ids_in(page)


@pytest.mark.parametrize(
    ("sizes", "is_shown"),
    [
        ([30] * 40, True),
        ([10] + [20] * 5, True),
        ([9] + [30] * 5, False),
        ([5000] + [12] * 5, False),
        ([20] * 2001, False),
    ],
    ids=["large", "just", "one small", "mostly small", "too many"],
)
def test_a_grouping_is_shown_if_its_levels_are_few_and_each_is_large(sizes, is_shown):
    rows = pd.DataFrame({"g": np.repeat([f"NHS{j}" for j in range(len(sizes))], sizes)})
    rows["y"] = np.random.default_rng(0).poisson(2, len(rows))  # these rows collapse to a cell for each level
    assert bool(ids_in(page_of(poisson("y ~ (1 | g)", rows)))) == is_shown


@may_warn(EstimatorBiased)
def test_areas_times_and_a_small_experiments_treatments_are_shown():
    rows = study(50).assign(day=lambda frame: np.datetime64("2020-01-01") + frame["t"].to_numpy())
    page = page_of(fit_car(rows, "y ~ C(h) + leroux(area) + (1 | day)", method="pql"))
    assert all(text in page for text in ("Every level of leroux(area)", "2020-01-03", "C(h)[T.11]"))
    assert "Every level of (1 | area)" in page_of(poisson("y ~ (1 | area)", rows), squares())


@may_warn(EstimatorBiased)
def test_a_map_that_matches_a_few_patients_numbers_does_not_make_them_areas():
    rows = visits()
    page = page_of(poisson("y ~ (1 | id)", rows.assign(id=rows["number"] - 770_000)), squares())
    assert "Every level" not in page and "nothing to draw" in page


@may_warn(EstimatorBiased, Overdispersion)
def test_a_filter_by_id_and_labels_are_withheld_too():
    rows = visits().assign(name=lambda frame: "NHS name " + frame["number"].astype(str))
    fit = poisson("y ~ x + (1 | patient)", bigglmm.Source(rows, where='patient != "NHS\'00020"'))
    assert not ids_in(page_of(fit, labels="name"))
    assert not ids_in(page_of(poisson("y ~ x", bigglmm.Source(rows, where="number != 770020"))))
    assert "t != 3" in page_of(poisson("y ~ x", bigglmm.Source(rows, where="t != 3")))


@pytest.mark.parametrize(
    ("terms", "name"),
    [("(1 | patient)", "(1|patient)"), ("(1 | clinic/patient)", ["patient"]), ("C(patient)", "C(patient)")],
)
@may_warn(EstimatorBiased, InfiniteLevels)
def test_a_term_that_the_user_names_is_shown(terms, name):
    fit = poisson(f"y ~ x + {terms}", visits())
    assert "00149" in page_of(fit, show_levels=name)
    with refused("show_levels", "Did you mean 'patient'"):
        page_of(fit, show_levels="patent")


@pytest.mark.slow
@may_warn(InfiniteLevels)
def test_the_method_the_command_and_a_pipeline_withhold_ids_unless_they_are_named(tmp_path, capsys):
    rows, formula = visits(30), "y ~ x + patient + (0 + x | number)"
    rows.to_parquet(path := tmp_path / "rows.parquet")
    command = ["fit", formula, str(path), "--family=poisson", "--method=pql", f"--out={tmp_path / 'fit'}"]
    model = {"formula": formula, "family": "poisson", "method": "pql"}
    for named in ([], ["patient"]):
        poisson(formula, rows).report(tmp_path / "report.html", show_levels=named)
        assert main(command + [f"--show-levels={name}" for name in named]) == 0
        models = {"a": model | {"show_levels": named}}
        bigglmm.run({"out": tmp_path / "out", "data": {"path": path}, "models": models})
        pages = list(tmp_path.rglob("*.html"))
        assert [ids_in(page.read_text("utf-8")) for page in pages] == [{"NHS"} if named else set()] * 4
    assert main([*command, "--show-levels=patent"]) == 2 and "'patient'" in capsys.readouterr().err


@pytest.mark.slow
@may_warn(EstimatorBiased, TotalsSetAside)
def test_no_id_comes_through_the_call_or_a_note(tmp_path):
    rows = visits(30)[["patient", "number", "x", "y"]].replace({"patient": {"'": " "}}, regex=True)
    for patient, group in rows.groupby("patient"):
        text = group.to_csv(index=False) + f"{patient} Total,,,{group.y.sum()}\nNote: {patient} séance\n"
        (tmp_path / f"{patient}.csv").write_text(text, "cp1252")
    options = {"na_values": {"patient": ["NHS 00020"]}, "where": "number != 770021"}
    fit = poisson("y ~ x + (1 | patient)", bigglmm.Source(sorted(tmp_path.iterdir()), **options))
    page = page_of(fit)
    assert not ids_in(page) and "set aside" in page and "below the table" in page
    assert "770021" not in page_of(fit, show_levels="patient")  # it picks by a column that was not named
    unfiltered = poisson("y ~ x + (1 | patient)", bigglmm.Source(tmp_path, na_values=options["na_values"]))
    assert "NHS 00020" in page_of(unfiltered, show_levels="patient") and not ids_in(page_of(unfiltered))


@pytest.mark.parametrize(
    "term", ['I(patient == "NHS\'00020")', "I(number in (770020, 770021))", "I(x * (name != 'NHS 20'))"]
)
@may_warn(EstimatorBiased)
def test_no_id_comes_through_a_comparison_in_the_formula(term):
    rows = visits(30).assign(name=lambda frame: "NHS " + (frame["number"] % 100).astype(str))
    page = page_of(poisson(f"y ~ clinic + x:I(clinic == 'Clinic 2') + {term} + (1 | patient)", rows))
    assert not ids_in(page) and "== &#39;Clinic 2" in page
