"""kind="expected" is the mean given the data, against integrals at the fit's own estimates."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bigglmm
from bigglmm.findings.columns import InfiniteLevels
from bigglmm.findings.estimators import EstimatorBiased
from tests import laws
from tests.helpers import lattice, may_warn

GRID = np.linspace(-7, 7, 141)
PRIOR = stats.norm.pdf(GRID)


@pytest.mark.parametrize("method", ["pql", "laplace", "quadrature"])
@may_warn(EstimatorBiased)
def test_the_expected_count_given_the_data_is_the_conditional_mean(method):
    """For an area with no case it is one integral, taken here at the fit's own estimates."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"area": np.arange(400), "y": rng.poisson(np.exp(-1 + rng.normal(0, 2.5, 400)))})
    fit = bigglmm.fit("y ~ 1 + (1 | area)", rows, family="poisson", method=method)
    z = np.linspace(-8, 8, 4001)
    mean = np.exp(fit.params["Intercept"] + np.sqrt(fit.variance["estimate"][0]) * z)
    weight = np.exp(-(z**2) / 2 - mean)
    found = fit.predict(rows[rows["y"] == 0], kind="expected").mean()
    right = np.average(mean, weights=weight)
    assert found["mean"] == pytest.approx(right, rel=0.02)
    assert found["se"] == pytest.approx(np.sqrt(np.average((mean - right) ** 2, weights=weight)), rel=0.05)


def assert_near(found, right, largest):
    np.testing.assert_allclose(found, right, rtol=largest)
    assert found.sum() == pytest.approx(right.sum(), rel=largest / 4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "part", "method"),
    [
        ("binomial", None, "pql"),
        ("binomial", None, "quadrature"),
        ("gamma", None, "pql"),
        ("negative_binomial", None, "laplace"),
        ("beta", None, "laplace"),
        ("poisson", "zero_inflation", "laplace"),
        ("poisson", "hurdle", "quadrature"),
    ],
)
@may_warn(EstimatorBiased)
def test_it_is_so_in_other_families_and_from_a_loaded_fit(name, part, method, tmp_path):
    rows, options = laws.drawn(name, part, size=1500, groups=500, sd=0.9)
    bigglmm.fit(laws.fixed_part(name) + " + (1 | g)", rows, **options | {"method": method}).save(tmp_path)
    fit = bigglmm.load(tmp_path)
    params, (variance, *values) = fit.params.to_numpy(), fit.variance["estimate"]
    effects = np.sqrt(variance) * GRID
    densities = np.array([laws.row_densities(name, part, rows, params, values, effect) for effect in effects])
    weights = PRIOR * np.exp(pd.DataFrame(densities.T).groupby(rows["g"]).transform("sum").to_numpy())
    means = laws.mean_of(name, fit.predict(rows, "link", random=False)["mean"].to_numpy()[:, None] + effects)
    if part == "hurdle":
        means /= -np.expm1(-means)
    if part:
        means *= special.expit(-params[4] - params[5] * rows[["x"]].to_numpy())
    assert_near(fit.predict(rows, "expected")["mean"], (weights * means).sum(1) / weights.sum(1), 0.04)


@may_warn(EstimatorBiased)
def test_it_is_so_for_persons_within_households():
    rng, person = np.random.default_rng(0), np.arange(1200)
    rows = pd.DataFrame({"person": person, "home": person // 3})
    rows["y"] = rng.poisson(np.exp(-0.5 + rng.normal(0, 0.9, 400)[rows["home"]] + rng.normal(0, 0.9, 1200)))
    fit = bigglmm.fit("y ~ (1 | home) + (1 | person)", rows, family="poisson", method="laplace")
    of_home, of_person = np.sqrt(fit.variance["estimate"])
    means = np.exp(fit.params["Intercept"] + of_home * GRID[:, None] + of_person * GRID)
    densities = stats.poisson.pmf(np.arange(rows["y"].max() + 1)[:, None, None], means) * PRIOR
    likelihood, weighted = densities.sum(2)[rows["y"]] + 1e-100, (densities * means).sum(2)[rows["y"]]
    homes = PRIOR * likelihood.reshape(400, 3, -1).prod(1)[rows["home"]]
    assert_near(fit.predict(rows, "expected")["mean"], (homes * weighted / likelihood).sum(1) / homes.sum(1), 0.05)


def test_it_is_so_for_a_group_with_a_slope():
    rng, g = np.random.default_rng(0), np.arange(1500) // 5
    rows = pd.DataFrame({"g": g, "x": np.tile(np.linspace(-1, 1, 5), 300)})
    rows["y"] = rng.poisson(np.exp(rng.normal(0, 1, 300)[g] + rng.normal(0, 0.5, 300)[g] * rows["x"]))
    fit = bigglmm.fit("y ~ x + (1 + x || g)", rows, family="poisson", method="laplace")
    intercepts, slopes = (sd * GRID[::2] for sd in np.sqrt(fit.variance["estimate"]))
    x, few = rows["x"].to_numpy()[:5, None, None], (rows.groupby("g")["y"].transform("sum") < 10).to_numpy()
    means = np.exp(fit.params["Intercept"] + intercepts[:, None] + (fit.params["x"] + slopes) * x).reshape(5, -1)
    counts = rows["y"].to_numpy()[few].reshape(-1, 5)
    weights = np.outer(PRIOR[::2], PRIOR[::2]).ravel() * np.exp(counts @ np.log(means) - means.sum(0))
    right = weights @ means.T / weights.sum(1, keepdims=True)
    assert_near(fit.predict(rows[few], "expected")["mean"], right.ravel(), 0.04)


def test_the_expected_counts_of_a_sparse_map_add_up_to_its_cases():
    """That is the likelihood's equation for the intercept. At the modes they are a tenth too many."""
    rng, area = np.random.default_rng(0), np.arange(400)
    eta = -0.5 + np.sin(area // 20 / 3) + np.cos(area % 20 / 3) + rng.normal(0, 0.7, 400)
    rows = pd.DataFrame({"area": area + 1, "y": rng.poisson(np.exp(eta))})
    fit = bigglmm.fit("y ~ bym2(area)", rows, family="poisson", graph=lattice(20), method="laplace")
    assert fit.predict(kind="expected")["mean"].sum() == pytest.approx(rows["y"].sum(), rel=0.01)


def test_a_poorly_determined_chance_of_a_zero_does_not_lower_what_is_expected(shared):
    """Its log odds are -3.8 with a standard error of 4.2, and the data rule out the upper tail of that normal."""
    rows = pd.read_csv(shared / "salamanders" / "rows.csv")
    fit = bigglmm.fit("count ~ mined + spp + (1 | site)", rows, family="negative_binomial", zero_inflation="~ mined")
    assert fit.bse["inflate_Intercept"] > 3
    assert fit.predict(rows, "expected")["mean"].sum() == pytest.approx(rows["count"].sum(), rel=0.03)
    level = fit.diagnose(data=rows.iloc[:-1]).level
    assert level["expected"] == pytest.approx(level["observed"], rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("terms", ["s(x)", "s(x) + (1 | g)"])
def test_nor_does_a_smooth_that_falls_away_among_zeros_raise_it(terms):
    rng, x, g = np.random.default_rng(0), np.linspace(0, 10, 600), np.arange(600) % 150
    rows = pd.DataFrame({"x": x, "g": g, "y": rng.poisson(np.exp(2 - (x - 2) ** 2 + rng.normal(0, 0.5, 150)[g]))})
    fit = bigglmm.fit(f"y ~ {terms}", rows, family="poisson")
    assert fit.predict(rows, "link")["se"].max() > 5
    expected = fit.predict(rows, "expected")["mean"]
    assert expected.sum() == pytest.approx(rows["y"].sum(), rel=0.02) and expected[x > 7].max() < 1e-3


@may_warn(InfiniteLevels)
def test_the_levels_of_a_wide_factor_are_held_as_other_coefficients_are():
    rng, row = np.random.default_rng(0), np.arange(3600)
    rows = pd.DataFrame({"f": row // 6, "g": rng.integers(900, size=3600)})
    rows["y"] = rng.poisson(np.exp(rng.normal(0, 0.5, 900)[rows["g"]]))
    fit = bigglmm.fit("y ~ C(f) + (1 | g)", rows, family="poisson", method="ep")
    assert fit.predict(rows, "expected")["mean"].sum() == pytest.approx(rows["y"].sum(), rel=0.01)
