"""Real data, against fits made independently."""

import json

import numpy as np
import pandas as pd
import pytest

import bigglmm
from bigglmm.findings.columns import AliasedColumns
from bigglmm.findings.estimators import EstimatorBiased
from bigglmm.findings.graphs import TakenAsIslands
from bigglmm.findings.inference import Overdispersion
from bigglmm.findings.terms import TooFewKnots
from bigglmm.io.rows import partitions
from bigglmm.results.hypotheses.smooth_tests import smooth_test_table
from tests.conftest import DATA
from tests.helpers import may_warn
from tests.references import CASES, fit_case, r_name, rows_of, variances

BOUNDED = ("lambda", "phi", "rho", "correlation")


@pytest.mark.parametrize("case", CASES or [None], ids=lambda case: case and case["name"])
@may_warn(EstimatorBiased, Overdispersion, TakenAsIslands)
def test_a_fit_agrees_with_its_reference(case, shared):
    fit = fit_case(case)
    pql = case["method"].startswith("pql")
    assert fit.converged
    assert fit.nobs == case["n"]
    if pql:
        assert np.isnan(fit.llf)
    else:
        assert fit.llf == pytest.approx(case["loglik"], abs=0.002)
    assert set(map(r_name, fit.params.index)) == set(case["coef"])
    for name, estimate in fit.params.items():
        se = case["se"][r_name(name)]
        assert abs(estimate - case["coef"][r_name(name)]) <= (0.001 if pql else 0.01) * (se or fit.bse[name])
        assert se is None or fit.bse[name] == pytest.approx(se, rel=0.001 if pql else 0.01)
    found = variances(fit, case)
    for name, value in case["variance"].items():
        edge = name in case.get("boundary", ())
        if name in BOUNDED or edge:
            assert found[name].estimate == pytest.approx(value, abs=0.001 if pql else 0.005), name
        else:
            assert found[name].estimate == pytest.approx(value, rel=0.001 if pql else 0.01), name
        assert found[name].boundary == edge, name
    for random in case["random"]:
        if random["structure"] in ("iid", "leroux", "icar", "bym2"):
            effects = fit.ranef(random["group"])["estimate"].rename(str)
        elif "coordinates" in random:
            sites = rows_of(case).drop_duplicates(random["group"]).set_index(random["group"])
            at = list(sites[random["coordinates"]].itertuples(index=False, name=None))
            effects = fit.ranef()["estimate"].loc[at].set_axis(sites.index.astype(str))
        else:
            continue
        for level, value in case["random_effects"][random["group"]].items():
            assert effects[level] == pytest.approx(value, abs=2e-4 if pql else 2e-3)


def listed(name):
    cases = json.loads((DATA / name).read_text()) if DATA.is_dir() else [None]
    return pytest.mark.parametrize("case", cases, ids=lambda case: case and case["name"])


def scattered(case, folder, **more):
    """The fit of its rows, shuffled and split over files."""
    rows = pd.read_csv(DATA / case["data"] / "rows.csv").sample(frac=1, random_state=0)
    for j, part in enumerate(np.array_split(np.arange(len(rows)), 3)):
        rows.iloc[part].to_parquet(folder / f"{j}.parquet")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(partitions, "BATCH", len(rows) // 4)  # each file is a partition
        return bigglmm.fit(case["formula"], folder, **case["options"], **more)


@listed("families.json")
@may_warn(EstimatorBiased, Overdispersion)
def test_further_families_and_quadrature_agree_with_their_references(case, shared, tmp_path):
    expect, nodes = case["expect"], 25 if case["options"]["method"] == "quadrature" else None
    fit, se = scattered(case, tmp_path, control={"nodes": nodes}), pd.Series(expect["bse"])
    assert (
        fit.converged and fit.llf == pytest.approx(expect["llf"], abs=0.001) and set(fit.params.index) == set(se.index)
    )
    assert ((fit.params - pd.Series(expect["params"])).abs() / se < 0.005).all()
    np.testing.assert_allclose(fit.bse[se.index], se, rtol=0.01)
    found = {f"{row.term} {row.parameter}": row.estimate for row in fit.variance.itertuples()}
    assert found == pytest.approx(expect["variance"], rel=0.005)


def test_chosen_nodes_reach_the_exact_maximum(shared):
    fit = bigglmm.fit(
        "y ~ treatment * time + (1 | patient)", shared / "toenail" / "rows.csv", family="binomial", method="quadrature"
    )
    assert fit.llf == pytest.approx(-625.39752, abs=1e-4)
    assert fit.variance.estimate[0] == pytest.approx(16.0527, rel=1e-4)


@listed("means.json")
def test_means_and_margins_agree_with_their_references(case, shared, tmp_path):
    found, expect = getattr(scattered(case, tmp_path), case["call"])(**case["arguments"]), case["expect"]
    assert [list(label) if isinstance(label, tuple) else label for label in found.index] == expect["index"]
    assert ((found.estimate - expect["estimate"]).abs() < 0.005 * found.se).all()
    np.testing.assert_allclose(found.se, expect["se"], rtol=0.005)


def holds_with_smooths_or_interactions(case, folder, se_tol):
    expect, graph = case["expect"], case["graph"] and DATA / case["data"] / case["graph"]
    fit, link = scattered(case, folder, graph=graph), expect["link"]
    assert fit.converged and fit.llf == pytest.approx(expect.get("llf", fit.llf), abs=0.002, nan_ok=True)
    for name, value in expect.get("params", {}).items():
        assert fit.params[name] == pytest.approx(value, abs=0.01 * expect["bse"][name])
        assert fit.bse[name] == pytest.approx(expect["bse"][name], rel=0.01)
    found = {f"{row.term} {row.parameter}": row.estimate for row in fit.variance.itertuples()}
    for name, value in expect.get("variance", {}).items():
        close = {"abs": 0.005} if name.split()[-1] in ("lambda", "phi", "rho") else {"rel": 0.01}
        assert found[name] == pytest.approx(value, **close)
    assert dict(fit.edf) == pytest.approx(expect.get("edf", dict(fit.edf)), abs=0.01)
    predicted = fit.predict(pd.read_csv(DATA / case["data"] / "rows.csv").iloc[link["rows"]], kind="link")
    assert (np.abs(predicted["mean"] - link["mean"]) < 0.01 * np.array(link["se"])).all()
    np.testing.assert_allclose(predicted["se"], link["se"], rtol=0.001 if fit.method == "pql" else se_tol)


@pytest.mark.slow
@listed("smooths.json")
@may_warn(AliasedColumns, Overdispersion, TooFewKnots)
def test_smooths_agree_with_their_references(case, shared, tmp_path):
    holds_with_smooths_or_interactions(case, tmp_path, 0.01)


@pytest.mark.slow
@listed("spacetime.json")
@may_warn(EstimatorBiased)
def test_interactions_agree_with_their_references(case, shared, tmp_path):
    holds_with_smooths_or_interactions(case, tmp_path, 0.03)


@pytest.mark.slow
@listed("varying.json")
@may_warn(EstimatorBiased, Overdispersion, TakenAsIslands)
def test_varying_slopes_agree_with_their_references(case, shared, tmp_path):
    holds_with_smooths_or_interactions(case, tmp_path, 0.03)


def test_the_tests_of_smooths_are_mgcvs(shared):
    """The figures are from summary.gam of mgcv 1.9-4, with bs="cr" for a plain s() and method="REML"."""
    formula, rows = "use ~ urban + livch + s(age, by=livch) + (1 | district)", shared / "contraception" / "rows.csv"
    table = smooth_test_table(bigglmm.fit(formula, rows, family="binomial", method="laplace", reml=True)._solution)
    np.testing.assert_allclose(table["df"], [3.259419, 3.418835, 3.773568, 3.269663], rtol=1e-4)
    np.testing.assert_allclose(table["pvalue"][:3], [0.1353226, 0.04636812, 0.02551195], rtol=1e-3)
    formula = 'log(observed / expected) ~ s(pm10) + s(price, bs="ps") + te(jsa, expected)'
    fit = bigglmm.fit(formula, pd.read_csv(shared / "glasgow" / "rows.csv")[:150], family="gaussian", reml=True)
    table = smooth_test_table(fit._solution)
    np.testing.assert_allclose(table["df"], [1.000009, 1.510683, 7.741014], rtol=1e-4)
    assert table["pvalue"][0] == pytest.approx(0.07507885, rel=1e-3)
    assert fit.params["Intercept"] == pytest.approx(-0.2439862, abs=1e-6)
