"""Fits are compared by one likelihood, which `compare` gets by itself."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import bigglmm
from bigglmm import fit
from bigglmm.api.result import fitted
from bigglmm.covariance import geostatistical
from bigglmm.findings.estimators import EstimatorBiased, QuadratureNodes
from bigglmm.findings.inference import FlatCriterion, HeavyTails, Overdispersion
from bigglmm.results.comparison import table as comparison
from tests.helpers import grouped_counts, may_warn, refused


def binary_triples():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(500), 3)
    rows = pd.DataFrame({"g": g, "x": rng.normal(size=1500), "noise": rng.normal(size=1500)})
    return rows.assign(y=rng.binomial(1, expit(rows["x"] + rng.normal(0, 2, 500)[g])))


@may_warn(EstimatorBiased)
def test_compare_does_not_test_a_laplace_likelihood_against_a_quadrature_one():
    """With both by quadrature, pure noise has a ratio of 0.035 and p = 0.85. The gap between methods is no evidence."""
    rows = binary_triples()
    small = fit("y ~ x + (1 | g)", rows, family="binomial", method="laplace")
    large = fit("y ~ x + noise + (1 | g)", rows, family="binomial", method="quadrature")
    p = bigglmm.compare(small, large)["pvalue"].iloc[1]
    assert p == pytest.approx(0.85, abs=0.05)


def two_denominators():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"examined": rng.integers(3, 12, 600), "noise": rng.normal(size=600)})
    return rows.assign(invited=rows["examined"] + 5, y=rng.binomial(rows["examined"], rng.beta(3, 3, 600)))


@may_warn(Overdispersion)
def test_compare_refuses_binomial_fits_with_other_trials():
    """Successes out of other trials are other data, so their likelihoods have no ratio (docs/methods.md)."""
    rows = two_denominators()
    a = fit("y ~ 1", rows, family="binomial", trials="examined")
    b = fit("y ~ noise", rows, family="binomial", trials="invited")
    with refused("other trials"):
        bigglmm.compare(a, b)


def test_compare_of_reml_fits_does_not_depend_on_a_covariates_units():
    """REML's llf moves by log(1000) when metres become kilometres. The test of (1 | day) is the one in equal units."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": rng.integers(20, size=400), "day": rng.integers(6, size=400)})
    rows["distance"] = rng.uniform(0, 5000, 400)
    rows["y"] = rows["distance"] / 5000 + rng.normal(size=20)[rows["g"]] + rng.normal(size=400)
    options, formula = {"family": "gaussian", "reml": True}, "y ~ distance + (1 | g)"
    small = fit(formula, rows, **options)
    right = bigglmm.compare(small, fit(formula + " + (1 | day)", rows, **options))["lr"].iloc[1]
    large = fit(formula + " + (1 | day)", rows.assign(distance=rows["distance"] / 1000), **options)
    found = bigglmm.compare(small, large)["lr"].iloc[1]
    assert found == pytest.approx(right, abs=0.01)


def test_other_trials_or_weights_with_the_same_sums_are_refused():
    rows = two_denominators().assign(y=lambda d: np.minimum(d.y, 3), other=lambda d: d.examined.to_numpy()[::-1])
    first = fit("y ~ 1", rows, family="binomial", trials="examined")
    for data in (rows, rows.copy()):
        with refused("other trials"):
            bigglmm.compare(first, fit("y ~ noise", data, family="binomial", trials="other"))
    spelled = fit("cbind(y, examined - y) ~ noise", rows, family="binomial")
    assert np.isfinite(bigglmm.compare(first, spelled).pvalue[1])
    rows = rows.assign(weight=np.where(rows.y == 0, 2, 1), one=1)  # the weights of zeros leave the total as it is
    with refused("weights"):
        bigglmm.compare(*(fit("y ~ 1", rows, family="gaussian", var_weights=name) for name in ("weight", "one")))


def counts(terms, method, **options):
    return fit(f"y ~ {terms}", COUNTS, family="poisson", method=method, **options)


COUNTS = grouped_counts()


@pytest.mark.parametrize(
    ("models", "expected"),
    [
        ([("x", "pql"), ("x + (1 | g)", "pql")], ["pql", "laplace"]),
        ([("(1 | g)", "pql"), ("x + (1 | g)", "quadrature")], ["quadrature", "quadrature"]),
        ([("x + (1 | g)", "quadrature"), ("x + (1 | g) + (1 | h)", "pql")], ["laplace", "laplace"]),
        ([("(1 | g)", "la2b"), ("x + (1 | g)", "laplace")], ["la2b", "la2b"]),
        ([("(1 | g)", "sml"), ("x + (1 | g)", "quadrature")], ["sml", "quadrature"]),
    ],
)
@may_warn(Overdispersion)
def test_the_most_accurate_method_that_serves_all_is_used(models, expected):
    table = bigglmm.compare(*(counts(*model) for model in models))
    assert list(table["method"]) == expected and np.isfinite(table["pvalue"][1])
    direct = [counts(terms, method).llf for (terms, _), method in zip(models, expected, strict=True)]
    np.testing.assert_allclose(table["llf"], direct, rtol=0, atol=1e-6)


@may_warn(QuadratureNodes)
def test_a_rule_of_few_nodes_is_not_taken_for_the_exact_likelihood():
    rows, options = binary_triples(), {"family": "binomial", "method": "quadrature"}
    rough = fit("y ~ x + (1 | g)", rows, control={"nodes": 2}, **options)
    table = bigglmm.compare(rough, fit("y ~ x + noise + (1 | g)", rows, **options))
    assert table["pvalue"][1] == pytest.approx(0.85, abs=0.05)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_reml_is_kept_for_the_same_span_and_else_gives_way_to_ml(family):
    def fits(reml, *models):
        return [fit(f"y ~ {terms}", rows, family=family, method="laplace", reml=reml) for terms, rows in models]

    small = "x + (1 | g)", COUNTS
    same = bigglmm.compare(*(pair := fits(True, small, ("x + (1 | g) + (1 | h)", COUNTS))))
    assert list(same["method"]) == ["laplace, REML"] * 2 and list(same["llf"]) == [one.llf for one in pair]
    for large in (
        ("x + (1 | g) + (1 | h)", COUNTS.assign(x=1000 * COUNTS.x)),
        ("I(x / 7) + (1 | g) + (1 | h)", COUNTS),
    ):
        np.testing.assert_allclose(bigglmm.compare(*fits(True, small, large))["llf"], same["llf"], atol=1e-5, rtol=0)
    for large in (("x + h + (1 | g)", COUNTS), ("x + (1 | g) + (1 | h)", COUNTS.assign(x=COUNTS.x**3))):
        table = bigglmm.compare(*fits(True, small, large))
        assert list(table["method"]) == ["pql" if family == "gaussian" else "laplace"] * 2
        np.testing.assert_allclose(table["llf"], [one.llf for one in fits(False, small, large)], atol=1e-6, rtol=0)


def test_loaded_fits_need_their_rows_only_for_a_refit(tmp_path):
    def loaded(name, *model):
        counts(*model).save(tmp_path / name)
        return bigglmm.load(tmp_path / name)

    small, large = loaded("small", "(1 | g)", "laplace"), loaded("large", "x + (1 | g)", "laplace")
    by_pql = loaded("pql", "x + (1 | g)", "pql")
    with refused("Fit 2", "fitted again by laplace", "data="):
        bigglmm.compare(small, by_pql)
    pd.testing.assert_frame_equal(bigglmm.compare(small, by_pql, data=COUNTS), bigglmm.compare(small, large))


@may_warn(EstimatorBiased, Overdispersion)
def test_fits_side_by_side_are_compared_within_their_groups():
    fits = {
        "plain": counts("x", "pql"),
        "share": fit("y ~ x", COUNTS, family="quasipoisson"),
        "grouped": counts("x + (1 | g)", "pql"),
        "crossed": counts("x + (1 | g) + (1 | h)", "pql"),
        "crossed/laplace": counts("x + (1 | g) + (1 | h)", "laplace"),
        "few": fit("y ~ x + (1 | g)", COUNTS[:100], family="poisson", method="pql"),
    }
    table, groups, remarks = comparison.side_by_side({name: fitted(one) for name, one in fits.items()}, ["crossed"])
    assert groups == [["plain", "grouped", "crossed/laplace"]]
    assert list(np.isfinite(table["llf"])) == [True, False, True, False, True, False]
    assert list(np.isfinite(table["pvalue"])) == [False, False, True, False, True, False]
    assert [remark.split()[0] for remark in remarks] == ["share", "few", "For"]


def test_default_fits_are_compared_by_the_most_accurate_method_that_any_ended_on():
    rows = binary_triples()
    fits = [
        fit(formula, rows, family="binomial") for formula in ("y ~ x", "y ~ x + (1 | g)", "y ~ x + noise + (1 | g)")
    ]
    table = bigglmm.compare(*fits)
    assert list(table["method"]) == ["pql", "quadrature", "quadrature"]
    assert table["pvalue"][2] == pytest.approx(0.85, abs=0.05)
    few = [fit(f"y ~ {terms} + (1 | h)", COUNTS, family="poisson") for terms in ("1", "x")]
    np.testing.assert_allclose(
        bigglmm.compare(*few)["llf"], [counts(f"{terms} + (1 | h)", "laplace").llf for terms in ("1", "x")], atol=0.01
    )


@pytest.mark.slow
@may_warn(FlatCriterion)
def test_fields_whose_neighbours_were_chosen_get_the_larger_number(monkeypatch):
    monkeypatch.setattr(geostatistical, "MAX_SITES", 50)
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.uniform(0, 10, (150, 3)), columns=["a", "b", "x"])
    rows["y"] = np.sin(rows["a"]) + rng.normal(0, 0.3, 150)
    formula, options = "y ~ {} + exponential(a, b, nugget=True{})", {"family": "gaussian", "reml": False}
    chosen, given = (
        fit(formula.format(1, ""), rows, **options),
        fit(formula.format("x", ", neighbours=90"), rows, **options),
    )
    direct = fit(formula.format(1, ", neighbours=90"), rows, **options)
    table = bigglmm.compare(chosen, given)
    assert table["llf"][0] == pytest.approx(direct.llf, abs=1e-6) != chosen.llf
    assert np.isfinite(table["pvalue"][1])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "laplace"])
@may_warn(HeavyTails)
def test_heavy_tails_are_no_evidence_of_random_effects(method):
    rng, found = np.random.default_rng(1), []
    for _ in range(4):
        rows = pd.DataFrame({"cost": rng.lognormal(6, 1.4, 3000), "g": rng.integers(100, size=3000)})
        fits = (fit(f, rows, family="gamma", link="log", method=method) for f in ("cost ~ 1", "cost ~ 1 + (1 | g)"))
        found.append(bigglmm.compare(*fits)["pvalue"][1])
    assert min(found) > 0.01
    rows["cost"] *= rng.lognormal(0, 0.6, 100)[rows["g"]]
    fits = (fit(f, rows, family="gamma", link="log", method=method) for f in ("cost ~ 1", "cost ~ 1 + (1 | g)"))
    assert bigglmm.compare(*fits)["pvalue"][1] < 1e-4


def test_a_gamma_glm_is_compared_at_its_maximum_and_not_at_pearsons_dispersion():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=1000), "noise": rng.normal(size=1000), "g": np.arange(1000) % 20})
    rows["y"] = np.exp(0.5 * rows["x"] + 1.2 * rng.normal(size=1000))
    plain, *others = (fit(f"y ~ x{more}", rows, family="gamma", link="log") for more in ("", "+ noise", "+ (1 | g)"))
    mean = plain.predict(rows)["mean"].to_numpy()
    highest = max(stats.gamma.logpdf(rows["y"], 1 / phi, scale=mean * phi).sum() for phi in np.linspace(1, 1.5, 200))
    assert plain.llf < highest - 20
    for other in others:
        table = bigglmm.compare(plain, other)
        assert table["llf"][0] == pytest.approx(highest, abs=0.01)
        assert -1e-3 < table["llf"][1] - table["llf"][0] < 5


@may_warn(EstimatorBiased)
def test_a_refit_goes_beyond_laplace_where_that_is_not_accurate():
    rows = binary_triples()
    fits = [fit(f"y ~ {terms} + (1 | g)", rows, family="binomial", method="pql") for terms in ("x", "x + noise")]
    table = bigglmm.compare(*fits)
    assert list(table["method"]) == ["quadrature"] * 2 and table["pvalue"][1] == pytest.approx(0.85, abs=0.05)
