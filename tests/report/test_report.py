"""What the report and the summary say. `test_browser.py` has how the page behaves."""

import html
import os
import re
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest

import bigglmm
from bigglmm.api.result import solution_of
from bigglmm.cli import main
from bigglmm.findings.columns import AliasedColumns, InfiniteLevels
from bigglmm.findings.inference import Overdispersion
from bigglmm.report import chart_process, charts, svg
from bigglmm.report.pages import level_tables, mapping, shapes
from bigglmm.results.comparison import table as comparison
from bigglmm.results.diagnostics.checks import checks_of
from tests.conftest import ROOT
from tests.helpers import CAR, command, fit_car, lattice, may_warn, refused, study
from tests.io.graphs.test_graphs import squares

ROWS = study(1500).assign(town=lambda rows: "Town " + rows["area"].astype(str), club=lambda rows: rows["h"] + 100)


@pytest.fixture
def written(tmp_path):
    def write(fit, *arguments, **options):
        fit.report(tmp_path / "report.html", *arguments, **options)
        return (tmp_path / "report.html").read_text("utf-8")

    return write


@pytest.fixture(scope="module")
def fit():
    return fit_car(ROWS, f"{CAR} + (1 | h)")


def part(page, name):
    return re.search(rf'<section id="{name}">(.*?)</section>', page, re.DOTALL)[1]


def cells(page):
    rows = re.findall(r"<tr>(.*?)</tr>", page)
    return [[html.unescape(cell) for cell in re.findall(r"<t[dh]\b[^>]*>(.*?)</t[dh]>", row)] for row in rows]


def numbers(*texts):
    return [float(word) for text in texts for word in text.split(" to ")]


@may_warn(AliasedColumns, Overdispersion)
def test_findings_come_after_warnings_and_before_checks_and_method(written):
    fit = fit_car(ROWS, "y ~ g + s(x) + I(2 * pop) + pop + leroux(area)", hurdle="~ x", method="laplace")
    page = written(fit, squares())
    assert re.findall(r"<h2>(.*?)</h2>", page) == [
        *("Warnings", "Effects", "The part for zeros", "Map", "Smooths", "Marginal means", "Random effects"),
        *("Checks", "How it was fitted"),
    ]
    assert [row[0] for row in cells(part(page, "zeros"))[1:]] == ["hurdle_Intercept", "hurdle_x"]
    assert "hurdle_" not in part(page, "effects") and "effect, with 95% band" in part(page, "smooths")
    ids = re.findall(r' id="([^"]*)"', page)
    assert len(ids) == len(set(ids))


@pytest.mark.parametrize(
    ("formula", "options", "name"),
    [
        ("y ~ x + g", {"family": "poisson"}, "rate ratio"),
        ("s ~ x + g", {"family": "binomial", "trials": "n"}, "odds ratio"),
        ("s ~ x + g", {"family": "binomial", "trials": "n", "link": "cloglog"}, "hazard ratio"),
        ("r ~ x + g", {"family": "gamma", "link": "log"}, "ratio of means"),
        ("w ~ x + g", {"family": "gaussian"}, "effect"),
    ],
)
@may_warn(Overdispersion)
def test_effects_are_ratios_where_the_link_gives_them(written, formula, options, name):
    page = written(fit := bigglmm.fit(formula, ROWS, **options))
    header, _, *rows = cells(part(page, "effects"))
    expected = pd.concat([fit.params, fit.conf_int()], axis=1) if name == "effect" else fit.ratios().iloc[:, :3]
    assert header[1] == name and [row[0] for row in rows] == list(expected.index[1:])
    np.testing.assert_allclose([numbers(*row[1:3]) for row in rows], expected[1:], atol=0.0051)
    means = [numbers(*row[1:3]) for row in cells(part(page, "means"))[1:]]
    np.testing.assert_allclose(
        means, fit.means("g", kind="response")[["estimate", "lower", "upper"]], rtol=0.005, atol=5e-4
    )


@may_warn(Overdispersion)
def test_a_flagged_check_says_what_to_do_and_is_named_at_the_top(written):
    page = written(bigglmm.fit("y ~ x", ROWS, family="poisson"))
    assert "Dispersion" in part(page, "warnings")
    assert re.search(r"Dispersion <span>Flagged.*?Try [^<]*negative_binomial", part(page, "checks"))
    assert "Moran&#39;s I <span>Does not apply" in page


def test_a_loaded_fit_has_the_same_report(written, fit, tmp_path):
    fit.save(tmp_path / "fit")
    assert written(bigglmm.load(tmp_path / "fit"), squares()) == written(fit, squares())


@pytest.mark.parametrize(
    "index", sorted((ROOT / "tests" / "storage" / "stored").rglob("fit.json")), ids=lambda path: path.parent.name
)
def test_a_fit_of_any_release_has_a_report(written, index):
    page = written(fit := bigglmm.load(index.parent))
    assert ("fit.diagnose(data=rows)" in part(page, "checks")) == (checks_of(solution_of(fit)) is None)
    assert "bigglmm.fit(" in part(page, "method")


def test_the_call_repeats_the_fit(written, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ROWS.rename(columns={"x": 'a "b"'}).to_csv("rows.csv", sep=";")
    lattice().to_csv("edges.csv", index=False)
    options = {
        "family": "binomial",
        "link": "probit",
        "trials": "n",
        "graph": bigglmm.Graph("edges.csv", symmetrize=True),
    }
    options |= {"control": {"fixed": {"leroux(area)": {"lambda": 0.5}}}, "reml": True, "seed": 3}
    fit = bigglmm.fit('s ~ `a "b"` + leroux(area)', bigglmm.Source("rows.csv", sep=";", where="t > 1"), **options)
    page = part(written(fit := fit.refine("laplace", reml=False)), "method")
    exec(html.unescape(re.search(r"<pre><code>(.*)</code>", page, re.DOTALL)[1]), names := {"bigglmm": bigglmm})
    assert names["fit"].params.equals(fit.params) and names["fit"].llf == fit.llf
    assert f"bigglmm {bigglmm.__version__}" in page and f"numpy {np.__version__}" in page


def test_labels_come_from_the_map_the_rows_or_a_mapping(written, fit):
    polygons, points = squares(), ROWS[["area", "town", "east", "north"]].drop_duplicates()
    for feature in polygons["features"]:
        feature["properties"] |= {"NAME": f"Town {feature['properties']['code']}", "other": "no"}
    by_id = points.set_index("area")["town"]
    for geometry, labels in ((polygons, None), (polygons, "town"), (points, "town"), (squares(), by_id)):
        assert [row[:2] for row in cells(part(written(fit, geometry, labels=labels), "map"))[1:]] == [
            [str(a), f"Town {a}"] for a in range(1, 26)
        ]
    assert ["3", "103"] in [row[:2] for row in cells(part(written(fit, labels="club"), "variation"))]
    for labels, words in (
        ("twon", "Did you mean 'town'"),
        ("x", "varies within"),
        ({"a": "b"}, "None of"),
        (3, "dict"),
    ):
        with refused(words):
            written(fit, polygons, labels=labels)


@may_warn(Overdispersion)
def test_an_areas_risk_is_the_sum_of_its_terms_and_gaps_are_told(written):
    fit, polygons = fit_car(ROWS, "y ~ x + icar(area) + (1 | area)"), squares()
    polygons["features"][0]["properties"]["code"] = 99
    polygons["features"].append(polygons["features"][3])
    page = part(written(fit, polygons), "map")
    total = fit.risks("icar(area)", total=True)
    np.testing.assert_allclose([numbers(*row[1:5]) for row in cells(page)[1:26]], total, atol=0.0051)
    assert "Grey: 1 on the map" in page and "lacks 1 that the table has" in page and page.count('<path class="c') == 26


@pytest.mark.parametrize(
    ("terms", "shown", "total"),
    [
        ("(1 | h) + (1 | area)", "(1 | area)", False),
        ("(1 | region/area)", "region:area", True),
        ("(1 | t) + (1 | area) + (1 | area:t)", "area:t", True),
        ("(1 | h) + (1 + x | area)", "(1 + x | area)", False),
    ],
)
@may_warn(Overdispersion)
def test_the_map_is_of_the_grouping_that_has_its_ids(written, terms, shown, total):
    fit = bigglmm.fit(f"y ~ x + {terms}", ROWS.assign(region=ROWS["area"] // 6 + 1), family="poisson")
    risks = fit.risks(shown, total=total)["risk"]
    for geometry in (squares(), ROWS[["area", "east", "north"]].drop_duplicates()[5:]):
        header, *rows = cells(part(written(fit, geometry), "map"))
        np.testing.assert_allclose(
            [float(row[header.index("relative risk")]) for row in rows[: len(risks)]], risks, atol=0.0051
        )


@may_warn(Overdispersion)
def test_labels_that_suit_two_groupings_alike_are_refused(written):
    fit, labels = bigglmm.fit("y ~ (1 | h) + (1 | area)", ROWS, family="poisson"), pd.Series({1: "Ulm", 2: "Aalen"})
    with refused("alike", "Series"):
        written(fit, labels=labels)
    for page in (written(fit, squares(), labels=labels), written(fit, labels=labels.rename_axis("area"))):
        assert [row[0] for row in cells(page) if "label" in row] == ["area"]


@may_warn(InfiniteLevels, Overdispersion)
def test_the_effects_say_what_they_are_set_against(written):
    def effects(formula, rows=ROWS, **options):
        page = part(written(bigglmm.fit(formula, rows, **{"family": "poisson"} | options)), "effects")
        return page, [row[0] for row in cells(page)[1:] if row[1]]

    assert "= b." in effects('y ~ C(g, ref="b")')[0]
    assert "against g = b." in effects("y ~ g", ROWS.assign(y=ROWS["y"] * (ROWS["g"] != "a")))[0]
    page, compared = effects("y ~ 0 + g + poly(level, 2) + x", robust="h")
    assert compared == ["x"] and all(words in page for words in ("no comparisons", "polynomial", "robust, by h"))
    assert "lowers the mean" in effects("r ~ x", family="gamma")[0]


@may_warn(Overdispersion)
def test_too_many_levels_leave_the_extremes_or_fewer_periods(written, monkeypatch):
    for module in (level_tables, mapping):
        monkeypatch.setattr(module, "MAX_REPORTED", 100)
    monkeypatch.setattr(level_tables, "_MAX_WRITTEN", 20)
    fit = fit_car(ROWS, "y ~ leroux(area):ar1(t)")
    page, risks = written(fit), np.sort(fit.risks()["risk"])[::-1]
    rows = cells(page[page.index('class="sheet"') :])[1:21]
    np.testing.assert_allclose([float(row[2]) for row in rows], [*risks[:10], *risks[-10:]], atol=0.0051)
    monkeypatch.setattr(level_tables, "_MAX_WRITTEN", 200)
    assert "lowest 10 of 200" in page and "4 of the 8 periods" in written(fit, squares())


def test_simplifying_keeps_the_corners_that_matter_on_both_sides_of_a_border():
    u = np.linspace(0, 1, 2001)
    border = np.rint(np.column_stack([30 * np.sin(90 * u) + 4000 * np.sin(9 * u), 20_000 * u])).astype(int)
    rings = [
        np.vstack([outline, far])
        for outline, far in ((border, [[-9000, 20_000], [-9000, 0]]), (border[::-1], [[9000, 0], [9000, 20_000]]))
    ]
    points, ring = shapes.simplified(np.vstack(rings), np.repeat([0, 1], 2003), 200)

    def area(outline):
        return abs(outline[:, 0] @ np.roll(outline[:, 1], 1) - outline[:, 1] @ np.roll(outline[:, 0], 1)) / 2

    assert len(points) <= 204 and [area(points[ring == j]) for j in (0, 1)] == pytest.approx(
        list(map(area, rings)), 1e-3
    )
    assert len(set(map(tuple, points[ring == 0])) ^ set(map(tuple, points[ring == 1]))) <= 6


def test_a_helper_draws_what_this_process_would_and_may_fail(fit, monkeypatch):
    chart = charts.ranked(solution_of(fit), 0, 100)

    def drawn():
        with chart_process.prepared():
            page_charts = chart_process.PageCharts()
            return [page_charts.svg_of(page_charts.add(chart))]

    with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
        expected = [svg.as_svg(chart, 0)]
    with monkeypatch.context() as patch:
        patch.delattr(svg, "as_svg")
        assert drawn() == expected
    for broken in ("/bin/false", "/no/such/python"):
        monkeypatch.setattr(sys, "executable", broken)
        assert drawn() == expected


@pytest.mark.slow
@may_warn(Overdispersion)
def test_the_command_and_a_pipeline_take_labels_and_keep_the_fit_of_a_bad_map(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ROWS.to_parquet("rows.parquet")
    fitting = ["fit", "y ~ x + (1 | area)", "rows.parquet", "--family", "poisson", "--out", "out", "--labels"]
    assert main([*fitting, "twon"]) == 2 and "'town'" in capsys.readouterr().err and not os.path.exists("out")
    assert command(*fitting, "town").returncode == 0
    model = {"formula": fitting[1], "family": "poisson", "labels": "town"}
    pipeline = {"out": "results", "data": {"path": "rows.parquet"}, "models": {"a": model}}
    bigglmm.run(pipeline)
    for page in ((tmp_path / folder / "report.html").read_text("utf-8") for folder in ("out", "results/a")):
        assert "Town 17" in page and "Dispersion <span>" in page and page.count("<svg") == 3
    assert bigglmm.run(pipeline | {"models": {"a": model | {"labels": {"17": "Ulm"}}}}).steps[0]["state"] == "run"
    (tmp_path / "map.csv").write_text("id,x,y\nnowhere,1,2\n")
    with refused("nowhere"):
        bigglmm.run(pipeline | {"models": {"b": model | {"map": "map.csv"}}})
    assert bigglmm.load("results/b").converged


@may_warn(Overdispersion)
def test_a_comparison_sets_only_comparable_models_against_each_other(tmp_path, monkeypatch):
    ROWS.to_parquet(tmp_path / "rows.parquet")
    models = {
        "a": {"formula": "y ~ x"},
        "b": {"formula": "y ~ x + g"},
        "c": {"formula": "s ~ x"},
        "d": {"formula": "y ~ (1 | h)"},
    }
    models = {name: model | {"family": "poisson", "report": False} for name, model in models.items()}
    results = bigglmm.run({"out": tmp_path / "out", "data": {"path": tmp_path / "rows.parquet"}, "models": models})
    aic = pd.Series({"a": results["a"].aic, "b": results["b"].aic, "d": results["d"].refine("laplace").aic})
    gaps = [f"{gap:.1f} (from {aic.idxmin()})" for gap in aic - aic.min()]
    for page in (part((tmp_path / "out" / "comparison.html").read_text("utf-8"), "models"), results._repr_html_()):
        assert [row[6] for row in cells(page)] == ["ΔAIC", *gaps[:2], "", gaps[2]]
        assert "c cannot be compared with a" in page and "d was fitted again" in page
    monkeypatch.delattr(comparison, "side_by_side")  # a run that is up to date fits nothing again
    again = bigglmm.run({"out": tmp_path / "out", "data": {"path": tmp_path / "rows.parquet"}, "models": models})
    pd.testing.assert_frame_equal(again.comparison, results.comparison)
    shown = {row[0]: row[1] for row in cells(results["a"]._repr_html_())}
    assert float(shown["x"]) == pytest.approx(results["a"].params["x"], abs=5e-5)


@pytest.mark.parametrize("unit", [1, 300, 1e9, 1e-12])
@may_warn(Overdispersion)
def test_each_column_of_the_summary_has_one_format_and_enough_digits(unit):
    fit = fit_car(ROWS.assign(x=ROWS["x"] * unit), "y ~ x + g", graph=None)
    header, *rows = (row for row in cells(fit.summary().as_html()) if len(row) == 7)
    assert header[3:5] == ["z", "P>|z|"] and "<0.001" in (shown := [row[4] for row in rows]) and "0.000" not in shown
    for j in (1, 2, 3, 5, 6):
        assert len({re.sub(r"\d", "0", row[j].partition(".")[2]).replace("-", "+") for row in rows}) == 1
    np.testing.assert_allclose([float(row[2]) for row in rows], fit.bse, rtol=0.005)


@may_warn(Overdispersion)
def test_a_t_is_headed_t_and_an_f_f():
    def header(formula, **options):
        return " ".join(str(fit_car(ROWS, formula, **options).summary()).split())

    assert "std err t df P>|t|" in header(CAR)  # the intercept beside a Leroux term has a t
    assert "std err z P>|z|" in header("y ~ x + g", graph=None)
    assert "test df F P>F" in header("w ~ s(x) + icar(area)", family="gaussian")
    assert "test df chi2 P>chi2" in header("y ~ s(x) + icar(area)")
