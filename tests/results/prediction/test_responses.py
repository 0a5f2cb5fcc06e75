"""Intervals for a new response, against mixtures of SciPy's distributions over a fine grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bigglmm
from bigglmm.families import make_family
from bigglmm.families.parameters import Z95
from bigglmm.findings.estimators import EstimatorBiased
from bigglmm.results.prediction.linear_predictor import FurtherPredictors, LinearPredictor
from bigglmm.results.prediction.response_limits import response_limits
from tests import laws
from tests.helpers import command, grouped, linear, may_warn, refused, study

GRID = np.linspace(-8, 8, 16001)
WEIGHTS = stats.norm.pdf(GRID) / stats.norm.pdf(GRID).sum()
PSI = {"negative_binomial": [0.5], "beta_binomial": [0.2]}


@pytest.mark.parametrize("name", laws.VALUES)
@pytest.mark.parametrize("sd", [0.0, 0.02, 0.3, 1.2])
def test_the_limits_are_the_mixtures_quantiles(name, sd):
    family, values = make_family(name, "log" if name == "gamma" else None), laws.VALUES[name]
    eta = np.array([-3, -0.4, 1.3] + [2.5 if laws.is_share(name) or name == "tweedie" else 8.0])
    n, scale = (40.0, 40.0) if family.takes_trials else (1.0, 1.0)
    found = response_limits(
        family, np.array(PSI.get(name, values)), LinearPredictor(eta, np.full(4, sd**2)), np.full(4, n), Z95
    )
    thin = slice(None, None, 40 if name in ("tweedie", "beta_binomial") else 1)
    grid, weights = GRID[thin], WEIGHTS[thin] / WEIGHTS[thin].sum()
    for j, row_eta in enumerate(eta):
        law = laws.law(name, laws.mean_of(name, row_eta + sd * grid), np.full(len(grid), n), values)
        if name != "tweedie":
            mean, variance = law.stats("mv")
            total = weights @ (variance + (mean - weights @ mean) ** 2)
            assert found["se"][j] * scale == pytest.approx(np.sqrt(total), rel=1e-4)
        for end, chance in (("lower", 0.025), ("upper", 0.975)):
            y = found[end][j] * scale
            if family.discrete or y == 0:
                assert weights @ law.cdf(np.full(len(grid), np.rint(y))) >= chance - 2e-5
                assert y == 0 or weights @ law.cdf(np.full(len(grid), np.rint(y) - 1)) < chance + 2e-5
            elif not (name == "beta" and y > 1 - 1e-12):
                assert weights @ law.cdf(np.full(len(grid), y)) == pytest.approx(chance, abs=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "part"), [*laws.MODELS, ("poisson", None), ("binomial", None), ("gamma", None)])
@may_warn(EstimatorBiased)
def test_new_rows_of_known_and_new_groups_are_covered(name, part):
    rows, options = laws.drawn(name, part, size=12000, groups=1200)
    held = (rows.index % 3 == 0) | rows["g"].isin(rows["g"].unique()[:200])
    fit, new = bigglmm.fit(laws.fixed_part(name) + " + (1 | g)", rows[~held], **options), rows[held]
    found, y = fit.predict(new, interval="prediction", alpha=0.2), new["y"] / (new["n"] if "trials" in options else 1)
    pd.testing.assert_series_equal(found["mean"], fit.predict(new)["mean"])
    for beyond, at in ((y < found["lower"], y <= found["lower"]), (y > found["upper"], y >= found["upper"])):
        assert beyond.mean() < 0.12 and at.mean() > 0.08
    assert ((y - fit.predict(new, kind="expected")["mean"]) / found["se"]).std() == pytest.approx(1, abs=0.1)


def test_the_limits_of_a_small_sample_allow_for_its_dispersion():
    """Gamma responses of a large shape are nearly normal, so that their limits are nearly Student's."""
    rows = pd.DataFrame({"y": np.random.default_rng(0).gamma(1e6, 1e-6, 8)})
    found = bigglmm.fit("y ~ 1", rows, family="gamma", link="log").predict(rows[:1], interval="prediction").iloc[0]
    assert (found["upper"] - found["lower"]) / 2 == pytest.approx(
        stats.t.ppf(0.975, 7) * rows["y"].std() * np.sqrt(1 + 1 / 8), rel=0.06
    )


def test_the_doubt_in_the_zeros_part_counts():
    zeros = FurtherPredictors(eta=np.array([[-0.5]]), covariance=np.array([[[0.3], [1.0]]]))
    rng = np.random.default_rng(0)
    family, eta = (
        make_family("poisson", zeros="zero_inflation"),
        LinearPredictor(np.array([3.0]), np.array([0.25]), zeros),
    )
    found = response_limits(family, np.zeros(0), eta, np.ones(1), Z95)
    a, b = rng.multivariate_normal([3, -0.5], [[0.25, 0.3], [0.3, 1]], 2_000_000).T
    y = rng.poisson(np.exp(a)) * (rng.random(len(b)) > special.expit(b))
    assert found["se"][0] == pytest.approx(y.std(), rel=3e-3)
    assert [found["lower"][0], found["upper"][0]] == list(np.quantile(y, [0.025, 0.975]))


@pytest.mark.parametrize(
    ("y", "options"),
    [
        ("spread", {"family": "quasipoisson"}),
        ("r", {"family": "quasipoisson"}),
        ("s", {"family": "quasibinomial", "trials": "n"}),
        ("r", {"family": "gamma", "link": "inverse"}),
        ("r", {"family": "gaussian", "link": "log"}),
        ("even", {"family": "poisson", "link": "identity"}),
    ],
)
def test_other_links_and_families_without_a_likelihood(y, options):
    rows, rng = study(6000), np.random.default_rng(0)
    rows["spread"], rows["even"] = rng.negative_binomial(rows["pop"], 0.2), rng.poisson(rows["pop"] + rows["area"] % 3)
    fit = bigglmm.fit(f"{y} ~ g + C(pop) + (1 | area)", rows[:3000], **options)
    found, new = (
        fit.predict(rows[3000:], interval="prediction"),
        rows[y][3000:] / rows["n"][3000:] ** ("trials" in options),
    )
    assert 0.92 < new.between(found["lower"], found["upper"]).mean() < 0.999
    assert ((new - found["mean"]) / found["se"]).std() == pytest.approx(1, abs=0.1)


def test_a_measurements_interval_adds_the_dispersion_over_its_weight(tmp_path):
    rows = grouped().assign(w=np.tile([1.0, 4.0], 100))
    fit = linear("y ~ x + (1 | g)", rows, var_weights="w")
    plain, found = fit.predict(), fit.predict(interval="prediction")
    np.testing.assert_allclose(found["se"] ** 2, plain["se"] ** 2 + fit.variance["estimate"].iloc[-1] / rows["w"])
    # The dispersion has 179 degrees of freedom, and the groups' variance adds little doubt.
    np.testing.assert_allclose((found["upper"] - plain["mean"]) / found["se"], stats.t.ppf(0.975, 179), rtol=0.01)
    fit.save(tmp_path / "fit")
    rows.to_parquet(data := tmp_path / "rows.parquet")
    command("predict", tmp_path / "fit", data, "--interval=prediction", "--out", out := tmp_path / "out", check=True)
    pd.testing.assert_frame_equal(pd.read_parquet(out), found)
    with refused("interval must be", "'confidence'"):
        fit.predict(interval="confidence")
    with refused("new response", 'kind="response"'):
        fit.predict(interval="prediction", kind="link")


def test_a_tweedie_amount_of_countless_claims_is_all_but_normal():
    """A row whose predictor is hardly known has such means among its nodes, where the series would never end."""
    mu, psi = np.array([1e14, 1e17, 1e100]), np.array([2.0, 1.5])
    y = mu + np.sqrt(2 * mu**1.5) * np.array([1, 1, 1e20])
    found = make_family("tweedie", None).distribution().cdf(y, mu, np.ones(3), psi)
    np.testing.assert_allclose(found, stats.norm.cdf([1, 1, np.inf]), atol=1e-4)
