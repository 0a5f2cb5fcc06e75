"""Totals against the references, against `predict`, and against their draws."""

import json

import numpy as np
import pandas as pd
import pytest
from distributed import Client

import bigglmm
from bigglmm.cli import main
from bigglmm.findings.columns import AliasedColumns
from bigglmm.findings.estimators import EstimatorBiased
from bigglmm.findings.inference import Overdispersion
from bigglmm.findings.prediction import InestimableRows, NoKnownIds
from bigglmm.findings.totals import RowsNotSummed
from bigglmm.results.totals import table, variance
from tests.helpers import lattice, may_warn, refused, study, warns_of

ROWS = study()
LIMITS = ["lower", "upper"]


@may_warn(Overdispersion, EstimatorBiased, AliasedColumns)
def fitted(formula, family="poisson", data=ROWS, **options):
    return bigglmm.fit(formula, data, family=family, graph=lattice() if "(area)" in formula else None, **options)


@pytest.fixture(scope="module")
def counts():
    return fitted("y ~ x + g + offset(log(pop)) + (1 | area) + rw1(t)", method="laplace")


def assert_like_draws(fit, data, tolerance=0.1, **arguments):
    """The estimates, errors and limits are those of the draws, which are made without any of their approximations."""
    totals = fit.totals(data, **arguments)
    draws = fit.totals(data, draws=4000, **arguments)
    np.testing.assert_allclose((draws.mean(axis=1) - totals.estimate) / totals.se, 0, atol=0.15)
    np.testing.assert_allclose(draws.std(axis=1), totals.se, rtol=tolerance)
    quantiles = draws.quantile([0.025, 0.975], axis=1).T.to_numpy()
    widths = np.diff(quantiles)
    beyond = (totals[LIMITS] - quantiles) * [-1, 1] / widths
    assert (beyond > -tolerance).all(axis=None)
    assert (beyond < 0.5).all(axis=None)  # only the limits allow for the variances' errors, which few groups make large


@pytest.mark.parametrize("number", range(5))
@may_warn(Overdispersion)
def test_the_references(shared, number):
    case = json.loads((shared / "totals.json").read_text())[number]
    folder, expected = shared / case["data"], case["expect"]
    graph = case["graph"] and folder / case["graph"]
    fit = bigglmm.fit(case["formula"], folder / "rows.csv", graph=graph, **case["options"])
    arguments = {name: pd.DataFrame(value) if name == "data" else value for name, value in case["arguments"].items()}
    totals = fit.totals(**arguments)
    assert list(totals.index) == expected["index"]
    assert list(totals) == ["estimate", "se", "lower", "upper"]
    np.testing.assert_allclose((totals.estimate - expected["estimate"]) / expected["se"], 0, atol=case["within"][0])
    np.testing.assert_allclose(totals.se, expected["se"], rtol=case["within"][1])


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("method", ["pql", "laplace", "quadrature"])
def test_a_poisson_total_is_the_observed_count(method, reml):
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"id": np.arange(3000) // 3, "x": rng.normal(size=3000)})
    rows["y"] = rng.poisson(np.exp(-1 + 0.3 * rows.x + rng.normal(0, 0.7, 1000)[rows.id]))
    [total] = fitted("y ~ x + (1 | id)", data=rows, method=method, reml=reml).totals().itertuples()
    assert abs(total.estimate - rows.y.sum()) < 0.15 * total.se
    assert total.se == pytest.approx(rows.y.sum() ** 0.5, rel=0.1)


FAMILIES = [
    ("w ~ x + (x | h)", {"family": "gaussian"}),
    ("y ~ s(x, k=5) + leroux(area) + (1 | h)", {"family": "negative_binomial"}),
    ("s ~ x + (x | h) + ar1(t)", {"family": "binomial", "trials": "n"}),
    ("r ~ x + (1 | h)", {"family": "gamma", "link": "log"}),
    ("y ~ x + (1 | h)", {"family": "negative_binomial", "hurdle": "~ x"}),
    ("y ~ x + (1 | h)", {"family": "poisson", "zero_inflation": "~ x"}),
]


@pytest.mark.slow
@pytest.mark.parametrize(("formula", "options"), FAMILIES, ids=[" ".join(options.values()) for _, options in FAMILIES])
def test_every_family_sums_its_predictions_and_has_the_errors_of_its_draws(formula, options):
    fit = fitted(formula, data=ROWS.query("h < 10 and t < 6"), method="laplace", **options)
    rows = ROWS.assign(is_new=ROWS.h >= 10)
    sums = (fit.predict(rows, "expected")["mean"] * rows["pop"]).groupby([rows.is_new, rows.g]).sum()
    totals = fit.totals(rows, by=["is_new", "g"], weights="pop")
    np.testing.assert_allclose(totals.estimate, sums, rtol=1e-5)
    assert_like_draws(fit, rows, by="is_new")
    assert_like_draws(fit, rows, by="is_new", versus={"x": 1})


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + g", {}),
        ("y ~ x + g", {"robust": "h"}),
        ("s ~ x", {"family": "binomial", "trials": "n"}),
        ("w ~ x + (1 | h)", {"family": "gaussian"}),
    ],
)
def test_a_single_row_has_the_error_and_the_limits_of_its_prediction(formula, options):
    fit = fitted(formula, **options)
    rows = ROWS[:20].assign(row=range(20), h=range(20))
    np.testing.assert_allclose(fit.totals(rows, by="row", alpha=0.1), fit.predict(rows, alpha=0.1), rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"family": "binomial", "trials": "n"}], ids=["log", "logit"])
def test_a_row_of_a_new_group_has_the_skewed_limits_of_its_prediction(options):
    fit = fitted("s ~ x + (1 | h)", method="pql", **options)
    row = ROWS[:1].assign(h=99)
    with may_warn(NoKnownIds):
        np.testing.assert_allclose(fit.totals(row)[LIMITS], fit.predict(row)[LIMITS], rtol=0.002)


def test_a_ratio_that_is_one_coefficient_has_its_limits():
    fit = fitted("y ~ x + g")
    ratio = fit.totals(ROWS.query("g == 'b'"), versus={"g": "a"}, ratio=True)
    np.testing.assert_allclose(ratio[["estimate", *LIMITS]].iloc[0], fit.ratios().loc["g[T.b]"].iloc[:3], rtol=1e-6)


def test_versus_is_the_difference_or_the_ratio_of_two_totals(counts):
    observed = counts.totals(by="g").estimate
    altered = counts.totals(ROWS.assign(x=0.25, t=3, pop=1.5), by="g").estimate
    versus = {"x": 0.25, "t": 3, "pop": 1.5}
    np.testing.assert_allclose(counts.totals(by="g", versus=versus).estimate, observed - altered)
    np.testing.assert_allclose(counts.totals(by="g", versus=versus, ratio=True).estimate, observed / altered)
    np.testing.assert_allclose(counts.totals(by="g", versus={"g": "a"}).loc["a"], 0, atol=1e-6)


def test_a_standardised_ratio_is_the_relative_risk(counts):
    ratios = counts.totals(by="area", versus={"area": None}, ratio=True)
    without = counts.predict(kind="expected", random=["t"])["mean"].groupby(ROWS.area).sum()
    np.testing.assert_allclose(ratios.estimate, counts.totals(by="area").estimate / without)
    np.testing.assert_allclose(ratios[LIMITS], counts.risks("area")[LIMITS], rtol=0.03)
    assert_like_draws(counts, None, by="area", versus={"area": None}, ratio=True)


@pytest.mark.parametrize(
    "term",
    [
        "icar(area) * rw1(t)",
        "ar1(t, by=h)",
        "exponential(east, north)",
        "exponential(east, north):ar1(t)",
        "rw1(t, slope=x)",
    ],
)
def test_new_times_and_places_share_their_effects(term):
    fit = fitted(f"y ~ x + offset(log(pop)) + {term}", data=ROWS.query("t < 6 and area > 5"), method="pql")
    assert_like_draws(fit, ROWS.query("t >= 6 or area <= 5"), by="g")


def test_a_new_groups_rows_share_its_effect():
    fit = fitted("y ~ 1 + (1 | h)")
    one = fit.totals(pd.DataFrame({"h": [99]}), versus={"h": 1})
    many = fit.totals(pd.DataFrame({"h": [99] * 50}), versus={"h": 1}, average=True)
    np.testing.assert_allclose(many, one)


def test_draws_add_up_and_follow_the_seed(counts):
    rows = ROWS.assign(t=ROWS.t + 2, area=ROWS.area + 3)
    by_area = counts.totals(rows, by="area", draws=20, seed=3)
    assert by_area.shape == (25, 20)
    np.testing.assert_allclose(by_area.sum(), counts.totals(rows[::-1], draws=20, seed=3).loc["all"])
    assert not np.allclose(by_area, counts.totals(rows, by="area", draws=20, seed=4))


def test_weights_averages_and_copies(counts):
    weighted = counts.totals(by="g", weights="n * (x > 0)", average=True)
    repeated = ROWS.loc[ROWS.index.repeat(ROWS.n * (ROWS.x > 0))]
    np.testing.assert_allclose(weighted, counts.totals(repeated, by="g").div(repeated.groupby("g").size(), axis=0))
    copies = fitted("y ~ x", freq_weights="n")
    for weights in (None, "n"):
        assert copies.totals(weights=weights).estimate["all"] == pytest.approx(ROWS.y @ ROWS.n)


def test_rows_without_a_mean_are_told_of(counts):
    with warns_of(RowsNotSummed):
        totals = counts.totals(ROWS.assign(x=ROWS.x.where(ROWS.h > 0)))
    np.testing.assert_allclose(totals, counts.totals(ROWS.query("h > 0")))
    assert (counts.totals(ROWS.assign(pop=0)) == 0).all(axis=None)
    aliased = fitted("y ~ x + z", data=ROWS.assign(z=2 * ROWS.x))
    with warns_of(InestimableRows):
        totals = aliased.totals(ROWS.assign(z=2 * ROWS.x + (ROWS.g == "a")), by="g")
    assert totals.loc["a"].isna().all() and totals[1:].notna().all(axis=None)


def test_levels_beyond_the_memory_are_summed_in_several_readings(counts, monkeypatch):
    rows = ROWS.assign(t=ROWS.t + 2, area=ROWS.area + 3)
    whole = counts.totals(rows, by=["g", "area"])
    monkeypatch.setattr(table, "_bytes_for_sums", lambda executor: 10_000)
    monkeypatch.setattr(variance, "_BLOCK_NUMBERS", 200)
    pd.testing.assert_frame_equal(counts.totals(rows, by=["g", "area"]), whole)
    monkeypatch.setattr(table, "_bytes_for_sums", lambda executor: 100)
    with refused("memory_limit", "by="):
        counts.totals()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"by": "aera"}, ["aera", "area"]),
        ({"by": 3}, ["by must"]),
        ({"weights": "x"}, ["negative"]),
        ({"weights": [1]}, ["weights must"]),
        ({"versus": {"h": 1}}, ["does not depend"]),
        ({"versus": {"x": None}}, ["has none"]),
        ({"versus": {"x": "high"}}, ["finite number"]),
        ({"versus": {"x": [1, 2]}}, ["one value"]),
        ({"versus": {"g": "z"}}, ["not fitted"]),
        ({"ratio": True}, ["versus"]),
        ({"draws": 0}, ["draws must"]),
        ({"draws": 10**12}, ["memory_limit"]),
        ({"alpha": 95}, ["alpha"]),
        ({"weights": "0 * n"}, ["No row"]),
    ],
)
def test_refusals(counts, arguments, words):
    with refused(*words):
        counts.totals(**arguments)


def test_the_command_gives_a_saved_fits_totals(counts, tmp_path, capsys):
    counts.save(tmp_path / "fit")
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    words = ["totals", str(tmp_path / "fit"), str(tmp_path / "rows.csv"), "--no-progress"]
    assert main([*words, "--by", "g", "--versus", '{"area": null}', "--ratio", "--out", str(tmp_path / "t.csv")]) == 0
    expected = counts.totals(by="g", versus={"area": None}, ratio=True)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "t.csv", index_col="g"), expected, rtol=1e-6)
    assert main([*words, "--draws", "2"]) == 0
    assert capsys.readouterr().out.startswith("rows,draw_0,draw_1\nall,")
    assert main([*words, "--out", str(tmp_path / "rows.csv")]) == 2


@may_warn(Overdispersion)
def test_a_pipeline_writes_totals_once(tmp_path):
    ROWS.to_parquet(tmp_path / "rows.parquet")
    totals = {"smr": {"by": "h", "without": "h", "ratio": True}, "all": {"data": str(tmp_path / "rows.parquet")}}
    model = {"formula": "y ~ x + (1 | h)", "family": "poisson", "report": False, "totals": totals}
    pipeline = {"out": str(tmp_path / "out"), "data": {"path": str(tmp_path / "rows.parquet")}, "models": {"m": model}}
    fit = bigglmm.run(pipeline)["m"]
    written = pd.read_csv(tmp_path / "out/m/totals-smr.csv", index_col="h")
    np.testing.assert_allclose(written, fit.totals(by="h", versus={"h": None}, ratio=True))
    (tmp_path / "out/m/totals-all.csv").unlink()
    assert [step["state"] for step in bigglmm.run(pipeline).steps] == ["skipped", "skipped", "run"]
    model["formula"] = "y ~ g + (1 | h)"
    assert [step["state"] for step in bigglmm.run(pipeline).steps] == ["run"] * 3
    model["totals"] = {"by": "nothing"}
    with refused("nothing"):
        bigglmm.run(pipeline)


@pytest.mark.slow
def test_workers_give_the_totals_of_one_process(counts, tmp_path):
    rows = ROWS.assign(t=ROWS.t + 2, area=ROWS.area + 3)
    for part in range(3):
        rows[part::3].to_parquet(tmp_path / f"{part}.parquet")
    with Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        for arguments in ({"by": "g", "versus": {"g": "b", "area": None}}, {"by": "area", "draws": 5}):
            remote = counts.totals(tmp_path, client=client, **arguments)
            pd.testing.assert_frame_equal(remote, counts.totals(rows, **arguments), rtol=1e-6)
