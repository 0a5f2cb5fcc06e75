"""The report as a reader uses it, in Chromium."""

import csv
import os
import shutil

import numpy as np
import pandas as pd
import pytest

import bigglmm
from benchmarks.browser import chromium
from bigglmm.findings.inference import Overdispersion
from tests.helpers import fit_car, may_warn, study
from tests.io.graphs.test_graphs import squares

ROWS = study(1500)
MARKUP = [
    "<img src=x onerror=alert(1)>",
    "</script><script>alert(2)</script>",
    '=HYPERLINK("x", "a,b")',
    "<!-- & $x^$ <chart 0>",
    "Sankt Pölten\u2028",
]
NAMES = {a: MARKUP[a - 1] if a <= len(MARKUP) else f"Town {chr(91 - a)}" for a in range(1, 26)}


@pytest.fixture(scope="module")
def browser():
    if not shutil.which("chromium"):
        (pytest.fail if os.environ.get("BIGGLMM_NO_SKIPS") else pytest.skip)("chromium is not installed")
    with chromium() as launched:
        yield launched


@pytest.fixture
def visit(browser, tmp_path):
    """Opens a fit's report. Afterwards its console must have been quiet, and it must have asked for nothing."""
    heard, contexts = [], []

    def open_report(fit, *arguments, width=1200, scripts=True, **options):
        path = fit
        if isinstance(fit, bigglmm.Fit):
            fit.report(path := tmp_path / f"report{len(contexts)}.html", *arguments, **options)
        contexts.append(browser.new_context(viewport={"width": width, "height": 1000}, java_script_enabled=scripts))
        page = contexts[-1].new_page()
        page.set_default_timeout(20_000)
        page.on("console", lambda message: heard.append(message.text))
        page.on("pageerror", lambda error: heard.append(str(error)))
        page.on("dialog", lambda dialog: (heard.append(dialog.message), dialog.dismiss()))
        page.on(
            "request",
            lambda request: (
                request.url.endswith(".html") and request.is_navigation_request() or heard.append(request.url)
            ),
        )
        page.goto(path.as_uri())
        return page

    yield open_report
    for context in contexts:
        context.close()
    assert not [request for request in heard if not request.startswith("data:")]


@pytest.fixture(scope="module")
@may_warn(Overdispersion)
def fit():
    return fit_car(ROWS)


@pytest.fixture(scope="module")
@may_warn(Overdispersion)
def panel():
    return fit_car(ROWS, "y ~ x + offset(log(pop)) + leroux(area) + rw1(t) + iid(area):iid(t)")


def shape(page, area):
    return page.locator(".areas g path").nth(area - 1)


def told(page):
    return page.locator(".tip").inner_text().split("\n")


def lines(page, sheet=0):
    rows = page.locator(".sheet").nth(sheet).locator("tbody tr")
    return rows.evaluate_all("rows => rows.map(row => [...row.children].map(cell => cell.textContent))")


def fills(page):
    return page.locator(".areas g path").evaluate_all("paths => paths.map(path => getComputedStyle(path).fill)")


def assert_tells(page, risk):
    value, interval, chance = (line for line in told(page) if line.startswith(("relative risk", "95%", "chance")))
    found = [value.split()[-1], *interval.split()[2::2], chance.split()[-1]]
    assert list(map(float, found)) == pytest.approx(list(risk), abs=0.0051)


def assert_follows_legend(page, values):
    legend = page.locator(".legend:visible span")
    colours = legend.evaluate_all("spans => spans.map(span => getComputedStyle(span).backgroundColor)")
    breaks = list(map(float, legend.all_text_contents()[1:]))
    assert fills(page) == [colours[j] for j in np.searchsorted(breaks, values, "right")]
    assert len(set(colours)) == len(colours) and len(set(fills(page))) > 2


def test_pointing_gives_an_areas_name_risk_interval_and_chance(visit, fit):
    page = visit(fit, squares(), labels=NAMES)
    for area in (7, 19):
        shape(page, area).hover()
        assert told(page)[:2] == [NAMES[area], f"area {area}"]
        assert_tells(page, fit.risks().loc[area])
        assert f"observed {ROWS.query('area == @area')['y'].sum()}," in told(page)[-1]
    page.locator("h1").hover()
    assert page.locator(".tip").is_hidden()


@pytest.mark.slow
def test_the_keyboard_reaches_every_area(visit, fit):
    page = visit(fit, squares())
    page.get_by_label("Risk", exact=True).focus()
    page.keyboard.press("Tab")
    assert told(page)[0] == "area 13"
    for key, area in (("ArrowRight", 18), ("ArrowUp", 19), ("ArrowLeft", 14), ("ArrowDown", 13)):
        page.keyboard.press(key)
        assert told(page)[0] == f"area {area}"
        assert_tells(page, fit.risks().loc[area])
    assert len({(page.keyboard.press("n"), told(page)[0]) for _ in range(25)}) == 25
    page.keyboard.press("Enter")
    assert page.locator("tr.chosen td").first.inner_text() == "13"
    page.locator("tr.chosen").focus()
    page.keyboard.press("ArrowDown")
    assert told(page)[0] == "area 14"


def test_the_map_zooms_and_moves(visit, fit):
    page = visit(fit, squares())
    page.get_by_label("Zoom in").hover()
    before = shape(page, 13).bounding_box()
    page.get_by_label("Zoom in").click()
    assert (zoomed := shape(page, 13).bounding_box())["width"] == pytest.approx(2 * before["width"], abs=8)
    shape(page, 13).hover()
    page.mouse.down()
    page.mouse.move(zoomed["x"] + zoomed["width"] / 2 + 60, zoomed["y"] + zoomed["height"] / 2, steps=3)
    page.mouse.up()
    assert shape(page, 13).bounding_box()["x"] == pytest.approx(zoomed["x"] + 60, abs=2)
    assert not page.locator("tr.chosen").count()
    page.get_by_label("Show the whole map").click()
    after = shape(page, 13).bounding_box()
    assert [after["x"], after["width"]] == pytest.approx([before["x"], before["width"]], abs=1)


@may_warn(Overdispersion)
def test_each_layer_colours_the_areas_as_its_legend_says(visit):
    # Not a Leroux field, whose mean is so uncertain here that all intervals are about equally wide.
    fit = fit_car(ROWS, "y ~ x + offset(log(pop)) + icar(area)")
    page, risks = visit(fit, squares()), fit.risks()
    each = {"Uncertainty": risks["upper"] / risks["lower"], "Exceedance": risks["p_exceed"], "Risk": risks["risk"]}
    for layer, values in each.items():
        page.get_by_label(layer, exact=True).check()
        assert_follows_legend(page, values)


@pytest.mark.slow
def test_the_period_and_the_term_can_be_chosen(visit, panel):
    page, totals = visit(panel, squares()), panel.risks(total=True)
    for period in (0, 5):
        page.locator(".period input").fill(str(period))
        assert page.locator(".shown").inner_text().endswith(f"t {period}")
        assert_follows_legend(page, totals.xs(period, level="t")["risk"])
        shape(page, 8).hover()
        assert_tells(page, totals.loc[8, period])
    shape(page, 8).click()
    assert page.locator("tr.chosen td").all_inner_texts()[:2] == ["8", "5"]
    page.locator("tr.chosen + tr").click()
    assert page.locator(".period output").inner_text() == "6"
    page.locator(".term").select_option("leroux(area)")
    assert page.locator(".period").is_hidden()
    assert_follows_legend(page, panel.risks("leroux(area)")["risk"])


def test_the_table_is_searched_sorted_and_linked_with_the_map(visit, fit):
    page, risks = visit(fit, squares(), labels=NAMES), fit.risks()
    assert [int(row[0]) for row in lines(page)] == list(risks.index)
    for ascending in (True, False):
        page.get_by_role("button", name="relative risk").click()
        assert [int(row[0]) for row in lines(page)] == list(risks.sort_values("risk", ascending=ascending).index)
    page.get_by_role("button", name="label").click()
    assert [row[1] for row in lines(page)][-20:] == sorted(list(NAMES.values())[5:])
    page.locator(".sheet input").fill("2")
    assert lines(page)[0][0] == "2" and {row[0] for row in lines(page)} == {"2", "12", *map(str, range(20, 26))}
    page.locator(".sheet input").fill("POLTEN sankt")
    assert [row[0] for row in lines(page)] == ["5"] and page.locator(".status").inner_text() == "1 of 25 rows match"
    assert page.locator(".overlay .found").get_attribute("d") == shape(page, 5).get_attribute("d")
    page.locator(".sheet tbody tr").hover()
    assert "area 5" in told(page)
    shape(page, 22).click()
    assert page.locator("tr.chosen td").first.inner_text() == "22" and len(lines(page)) == 25


@pytest.mark.slow
def test_a_long_table_brings_the_row_that_is_wanted(visit):
    rng = np.random.default_rng(0)
    places = pd.DataFrame({"g": np.arange(6400), "x": np.arange(6400) // 80, "y": np.arange(6400) % 80})
    rows = places.assign(n=rng.poisson(20 * rng.lognormal(0, 0.4, 6400)))
    page = visit(bigglmm.fit("n ~ (1 | g)", rows, family="poisson"), places)
    assert len(lines(page)) == 1000
    page.locator(".sheet .scroll").evaluate("box => box.scrollTop = box.scrollHeight")
    page.locator(".sheet tbody tr").nth(1000).wait_for()
    shape(page, 5001).click()
    box, row = (page.locator(selector).bounding_box() for selector in (".sheet .scroll", "tr.chosen"))
    assert page.locator("tr.chosen td").first.inner_text() == "5000" and 0 < row["y"] - box["y"] < box["height"]
    with page.expect_download() as saved:
        page.get_by_role("button", name="Save as CSV").click()
    assert list(pd.read_csv(saved.value.path())["g"]) == list(range(6400))


@may_warn(Overdispersion)
def test_markup_stays_text_in_the_page_and_the_csv(visit):
    name = "<b onclick='x'>$a_$"
    rows = ROWS.assign(**{name: ROWS["area"].map(NAMES)}, g=ROWS["g"].map(dict(zip("abc", MARKUP, strict=False))))
    fit = bigglmm.fit(f"y ~ g + (1 | `{name}`)", rows, family="poisson")
    areas = list(fit.risks().index)
    page = visit(fit, squares(), list(NAMES.values()), labels={label: label[::-1] for label in MARKUP})
    assert page.locator("script").count() == 2 and not page.locator("img, [onclick], [onerror]").count()
    assert all(label in page.locator("#effects").inner_text() for label in fit.params.index)
    for text in MARKUP:
        shape(page, areas.index(text) + 1).hover()
        assert page.locator(".tip b").all_text_contents() == [text[::-1], f"{name} {text}"]
    with page.expect_download() as saved:
        page.get_by_role("button", name="Save as CSV").click()
    with open(saved.value.path(), encoding="utf-8-sig", newline="") as file:
        header, *saved = csv.reader(file)
    risks = fit.risks()
    assert header[0] == name and [row[0] for row in saved] == [
        "'" * label.startswith("=") + label for label in risks.index
    ]
    np.testing.assert_allclose(np.array([row[2:6] for row in saved], float), risks, rtol=1e-6, atol=1e-30)


@pytest.mark.slow
@may_warn(Overdispersion)
def test_a_field_is_a_surface_of_what_predict_gives(visit):
    fit = bigglmm.fit("y ~ offset(log(pop)) + exponential(east, north)", ROWS, family="poisson")
    page = visit(fit)
    page.locator(".frame").hover(position={"x": 400, "y": 200})
    place = pd.DataFrame([{name: float(value) for name, value in map(str.split, told(page)[0].split(", "))}])
    risk = np.exp(fit.predict(place, kind="link", offset=False)["mean"][0] - fit.params["Intercept"])
    assert float(told(page)[1].split()[-1]) == pytest.approx(risk, abs=0.0051)
    page.locator(".sheet tbody tr").first.hover()
    found = [float(part.split()[1]) for part in told(page)[0].split(", ")]
    assert found == pytest.approx(list(map(float, lines(page)[0][:2])), abs=0.03)


@pytest.mark.slow
def test_it_is_whole_without_scripts_and_in_print(visit, fit):
    live, still = (visit(fit, squares(), labels=NAMES, scripts=scripts) for scripts in (True, False))
    assert lines(still) == lines(live) and fills(still) == fills(live)
    assert not still.locator("input:visible, button:visible").count()
    live.emulate_media(media="print")
    assert not live.locator("input:visible").count()
    assert live.locator(".scroll:visible").evaluate_all("all => all.every(box => box.scrollHeight <= box.clientHeight)")


def test_nothing_is_wider_than_a_phone(visit, panel):
    page = visit(panel, squares(), labels={1: "Llanfair" * 20}, width=360)
    shape(page, 1).hover()
    assert page.evaluate("document.documentElement.scrollWidth") == 360


@may_warn(Overdispersion)
def test_many_coefficients_can_be_searched(visit):
    page = visit(bigglmm.fit("y ~ C(area) + g", ROWS, family="poisson"))
    page.get_by_label("Search the coefficients").fill("t.17")
    assert page.locator("#effects tbody tr:visible td:first-child").all_inner_texts() == ["C(area)[T.17]"]


@may_warn(Overdispersion)
def test_a_pipelines_page_leads_to_its_reports(visit, tmp_path):
    ROWS.to_parquet(tmp_path / "rows.parquet")
    models = {
        "plain": {"formula": "y ~ x", "report": False},
        "größer": {"formula": "y ~ x + (1 | h)", "refine": "laplace"},
    }
    models = {name: model | {"family": "poisson"} for name, model in models.items()}
    bigglmm.run({"out": tmp_path / "out", "data": {"path": tmp_path / "rows.parquet"}, "models": models})
    page = visit(tmp_path / "out" / "comparison.html")
    assert page.get_by_role("link").all_inner_texts() == ["größer", "größer/laplace"]
    page.get_by_role("link", name="größer/laplace").click()
    assert "Laplace" in page.locator("header").inner_text()
