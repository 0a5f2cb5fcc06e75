"""Interactions of two structures: whole fits against dense algebra, their sums, forecasts and figures."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import bigglmm
from bigglmm import limits
from bigglmm.findings.estimators import EstimatorBiased
from bigglmm.findings.inference import Overdispersion
from bigglmm.findings.prediction import NoKnownIds
from tests import dense
from tests.helpers import assert_same, fit_car, lattice, may_warn, noted, refused, study
from tests.servers import local_cluster

# Three components, of which area 25 is an island. Area 7 and step 3 have no rows.
EDGES = lattice().query("not (`from` <= 10 < to) and to != 25")
GRAPH, R = bigglmm.Graph(EDGES, ids=range(1, 26)), dense.laplacian(EDGES, np.arange(1, 26))
INTRINSIC = np.linalg.pinv(R) + np.diag(R.diagonal() == 0)  # the island has an independent effect
ROWS = study(900).query("area != 7 and t != 3").reset_index(drop=True)
ROWS["y"] = np.random.default_rng(1).poisson((ROWS.y + 1) * np.exp(0.5 * np.sin(ROWS.east + ROWS.north * ROWS.t / 3)))
PLACES = ROWS.groupby("area")[["east", "north"]].first().reset_index()


def fitted(terms, rows=ROWS, **options):
    return fit_car(rows, f"y ~ x + offset(log(pop)) + {terms}", **{"graph": GRAPH, "method": "pql"} | options)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("order", [1, 2])
@may_warn(EstimatorBiased, Overdispersion)
def test_the_likelihood_is_the_dense_one(order, reml):
    fit = fitted(f"icar(area) + icar(area):rw{order}(t)", method="laplace", reml=reml)
    X, Z = np.column_stack([ROWS.x**0, ROWS.x]), dense.indicators((ROWS.area - 1) * 8 + ROWS.t, range(200))
    parts = [np.kron(INTRINSIC, in_time) for in_time in (np.ones((8, 8)), dense.walk(8, order))]

    def llf(logs):
        D = np.tensordot(fit.variance.estimate * np.exp(logs), parts, 1)
        return dense.laplace(
            dense.poisson(ROWS.y.to_numpy(), np.log(ROWS["pop"].to_numpy())),
            X,
            Z,
            D,
            None if reml else fit.params.to_numpy(),
        )

    assert fit.llf == pytest.approx(llf(np.zeros(2)), abs=1e-6)
    np.testing.assert_allclose(dense.gradient(llf, np.zeros(2), 1e-3), 0, atol=1e-3)
    effects = fit.ranef("area:t").estimate.to_numpy().reshape(25, 8)
    np.testing.assert_allclose(linalg.null_space(INTRINSIC).T @ effects, 0, atol=1e-9)
    np.testing.assert_allclose(effects @ np.vander(np.arange(8), order), 0, atol=1e-9)


@pytest.mark.slow
@may_warn(EstimatorBiased, Overdispersion)
def test_other_spellings_of_the_same_model():
    assert_same(fitted("iid(area):rw1(t)", graph=None), fitted("rw1(t, by=area)", graph=None))
    assert_same(fitted("iid(area):iid(t)", graph=None), fitted("(1 | area:t)", graph=None))
    one, other = fitted("bym2(area) * rw1(t)"), fitted("bym2(area) + rw1(t) + rw1(t):bym2(area)")
    assert_same(one, other)
    pd.testing.assert_frame_equal(
        one.risks(total=True, ahead=2), other.risks(total=True, ahead=2).swaplevel().sort_index(), rtol=1e-5
    )


@pytest.mark.slow
@may_warn(EstimatorBiased, Overdispersion)
def test_a_cluster_and_conjugate_gradients_agree(monkeypatch):
    terms = "icar(area) + icar(area):iid(t)"
    exact = fitted(terms)
    with local_cluster(2) as client:
        assert_same(fitted(terms, client=client), exact)
    monkeypatch.setattr(limits, "DIRECT_WORK", 0)
    rough = fitted(terms)
    assert noted(rough, "probes") and not noted(fitted("icar(area) + icar(area):rw1(t)"), "probes")
    stated = float(re.search(r"variances by about (\S+)", " ".join(rough.notes))[1])
    assert (
        np.abs(rough.variance.estimate - exact.variance.estimate) < 2 * stated * exact.variance.se
    ).all() and stated < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("time", ["rw1(t)", "rw2(t)", "ar1(t)"])
@may_warn(Overdispersion)
def test_totals_and_forecasts_are_those_of_predict(time):
    fit = fit_car(ROWS, f"y ~ 0 + leroux(area) + {time} + leroux(area):{time}", graph=GRAPH, reml=True)
    total = fit.ranef(total=True, ahead=3)
    new = total.index.to_frame(index=False)
    assert new.t.max() == 10 and total.index.is_monotonic_increasing
    pd.testing.assert_frame_equal(fit.ranef("area:t", ahead=3).query("t < 8"), fit.ranef("area:t"))
    pd.testing.assert_frame_equal(fit.ranef("t", ahead=1)[:-1], fit.ranef("t"))
    predicted = fit.predict(new, kind="link")
    if time == "rw2(t)":  # its line is centred among the effects
        np.testing.assert_allclose(total.estimate, predicted["mean"] - 3.5 * fit.params["t"], atol=1e-9)
    else:
        np.testing.assert_allclose(total, predicted[["mean", "se"]], atol=1e-9)
    upper = np.log(fit.risks(total=True, ahead=3).upper)
    np.testing.assert_allclose(upper, fit.ranef(total=True, ahead=3, alpha=0.05).upper, atol=1e-5)
    assert (upper > total.estimate + 1.9599 * total.se).all()


@may_warn(EstimatorBiased, Overdispersion)
def test_a_walks_forecast_has_its_last_value_and_a_growing_variance():
    fit = fitted("icar(area):rw1(t)")
    estimate, se = (column.to_numpy().reshape(25, 10) for _, column in fit.ranef(ahead=2).items())
    np.testing.assert_allclose(estimate[:, 9], estimate[:, 7])
    np.testing.assert_allclose(
        se[:, 9] ** 2 - se[:, 7] ** 2, 2 * fit.variance.estimate[0] * INTRINSIC.diagonal(), atol=1e-12
    )


@pytest.mark.slow
@may_warn(Overdispersion)
def test_maps_series_reports_and_storage(tmp_path):
    rows = ROWS.assign(t=np.datetime64("2020-01-06") + 7 * ROWS.t.to_numpy())
    fitted("leroux(area) + rw1(t):icar(area)", rows).save(tmp_path)
    fit = bigglmm.load(tmp_path)
    total, maps = fit.ranef(total=True, ahead=1).estimate, fit.plot.map(PLACES, total=True, ahead=1)
    assert [ax.get_title() for ax in maps][::8] == ["2020-01-06", "2020-03-02"]
    np.testing.assert_allclose(maps[2].collections[0].get_array(), total["2020-01-20"].loc[PLACES.area])
    np.testing.assert_allclose(
        fit.plot.map(PLACES, at="2020-01-20", total=True).collections[0].get_array(), maps[2].collections[0].get_array()
    )
    np.testing.assert_allclose(
        fit.plot.time(levels=[9, 4], total=True, ahead=1).lines[1].get_ydata(), total.xs(4, level="area")
    )
    fit.report(tmp_path / "report.html", PLACES)
    assert (tmp_path / "report.html").read_text().count("<option>") == 3  # their sum, the interaction, the areas
    for call, words in [
        (lambda: fit.plot.map(PLACES, at="2021-01-01"), "2020-01-06"),
        (lambda: fit.plot.time(levels=99), "none of"),
        (lambda: fit.ranef("area", ahead=1), "term in time"),
        (lambda: fit.risks(ahead=-1), "whole number"),
        (lambda: fit.predict(rows.assign(area=99), random=["t:area"]), "not in the graph"),
    ]:
        with refused(words):
            call()


@may_warn(Overdispersion)
def test_a_simpler_interaction_is_tested_within_a_richer():
    small, large = (fitted(terms, method="laplace") for terms in ("leroux(area):iid(t)", "leroux(area):ar1(t)"))
    assert bigglmm.compare(small, large)["lr_df"].iloc[1] == 1


@pytest.mark.slow
@pytest.mark.parametrize(("steps", "words"), [(3000, "at least"), (150, "about")])
def test_one_too_large_for_memory_is_refused(steps, words, new_process):
    rows = pd.DataFrame({"area": np.arange(400) + 1, "t": np.arange(400) % 2 * (steps - 1), "y": np.arange(400) % 3})
    with refused(f"400 by {steps:,} levels", f"needs {words}", "fewer periods"):
        fit_car(rows, "y ~ icar(area):rw1(t)", graph=lattice(20), memory_limit="1GB")


@pytest.mark.slow
@pytest.mark.parametrize("main", ["s(t, k=5)", "s(log(t + 1), k=4)", "te(t, area, k=3)", "s(t, k=4, by=area)"])
@may_warn(Overdispersion)
def test_a_total_includes_a_smooth_main_effect(main):
    fit = fit_car(ROWS, f"y ~ 0 + x + {main} + icar(area) + icar(area):rw1(t)", graph=GRAPH)
    total = fit.ranef("t:area", total=True)
    predicted = fit.predict(total.index.to_frame(index=False).assign(x=0), kind="link")
    np.testing.assert_allclose(total[["estimate", "se"]], predicted[["mean", "se"]], rtol=1e-6, atol=1e-9)


@may_warn(EstimatorBiased, NoKnownIds, Overdispersion)
def test_an_independent_side_takes_its_steps_from_the_main_effect():
    rows = ROWS.assign(t=pd.PeriodIndex.from_ordinals(ROWS.t + 200, freq="Q").to_timestamp())
    assert noted(fitted("rw1(t)", rows, graph=None), 'step="quarter"')
    fit = fitted('rw1(t, step="quarter") + iid(t):iid(area)', rows, graph=None)
    table, last = fit.ranef(total=True, ahead=1), pd.Timestamp("2022-01-01")
    new = pd.DataFrame({"t": last, "area": table.loc[last].index, "x": 0, "pop": 1})
    expected = fit.predict(new, kind="link")["mean"] - fit.params["Intercept"]
    np.testing.assert_allclose(table.loc[last].estimate, expected, atol=1e-9)
    assert fit.plot.time(levels=[1, 2]).get_xlabel() == "t"
    assert fit.plot.map(PLACES, at="2020Q3").get_title().endswith("2020-07-01")


@may_warn(EstimatorBiased)
def test_the_joint_modes_bias_in_the_intercept_is_told():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": np.arange(3000), "y": rng.poisson(10 * rng.lognormal(0, 0.3, 3000))})
    options = {"family": "poisson", "method": "laplace"}
    ml, reml = (bigglmm.fit("y ~ (1 | g)", rows, reml=is_reml, **options) for is_reml in (False, True))
    (note,) = (note for note in reml.notes if "likely to be biased" in note)
    bias = (reml.params.iloc[0] - ml.params.iloc[0]) / ml.bse.iloc[0]
    assert float(note.split("about ")[1].split()[0]) == pytest.approx(bias, rel=0.1)
    assert not noted(ml, "likely to be biased")
