"""A new group, time or place has an effect that is not known: means average over it, and simulations draw it."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist

import bigglmm
from bigglmm.covariance import joint
from bigglmm.findings.inference import Overdispersion
from bigglmm.findings.prediction import NoKnownIds
from tests import dense, laws
from tests.helpers import lattice, may_warn, refused, study
from tests.results.storage.test_storage import STORED

ROWS = study()
GRID = np.linspace(-9, 9, 1801)
WEIGHTS = stats.norm.pdf(GRID) / stats.norm.pdf(GRID).sum()


def many_groups():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(300), 20)
    u = rng.normal(0, 1, 300)[g]
    counts, events = rng.poisson(np.exp(1 + u)), rng.binomial(1, special.expit(-3 + 1.5 * u))
    return pd.DataFrame({"g": g, "count": counts, "event": events})


def test_the_predicted_mean_of_a_new_group_is_its_mean():
    """exp(intercept + sigma2 / 2), which is the mean count of the 300 fitted groups: 4.46."""
    rows = many_groups()
    fit = bigglmm.fit("count ~ (1 | g)", rows, family="poisson")
    found = fit.predict(pd.DataFrame({"g": [0, 999]}))["mean"]
    assert found[1] == pytest.approx(rows["count"].mean(), rel=0.1)
    effects = fit.ranef()["estimate"][0], fit.variance["estimate"][0] / 2
    np.testing.assert_allclose(found, np.exp(fit.params["Intercept"] + np.array(effects)))


def test_a_prediction_interval_without_the_groups_covers_new_responses():
    """95% of the responses, as that of a new id does."""
    rows = many_groups()
    fit = bigglmm.fit("count ~ (1 | g)", rows, family="poisson")
    found = fit.predict(rows, random=False, interval="prediction")
    assert rows["count"].between(found["lower"], found["upper"]).mean() > 0.93


@may_warn(NoKnownIds)
def test_a_term_that_is_left_out_of_a_prediction_interval_has_a_new_level():
    fit = bigglmm.fit("w ~ (1 + x | h) + (1 | area)", ROWS, family="gaussian", method="pql")
    found = fit.predict(ROWS[["x", "area"]], random=["area"], interval="prediction")
    pd.testing.assert_frame_equal(found, fit.predict(ROWS.assign(h=-1), interval="prediction"))


@pytest.mark.parametrize("term", ["icar(area)", "rw1(area)", "exponential(east, north)"])
def test_a_prediction_interval_without_a_correlated_term_covers_the_responses_at_its_levels(term):
    rows = study(2000, side=8)
    rows["w"] += 3 * np.sin(rows["east"]) + rows["north"]
    graph = lattice(8) if term == "icar(area)" else None
    fit = bigglmm.fit(f"w ~ x + {term}", rows, family="gaussian", graph=graph, method="pql")
    found = fit.predict(rows[["x"]], random=False, interval="prediction", alpha=0.2)
    assert rows["w"].between(found["lower"], found["upper"]).mean() > 0.75
    assert found["se"].mean() < 2 * rows["w"].std()


@pytest.mark.parametrize(
    ("link", "inverse"), [("logit", special.expit), ("probit", special.ndtr), ("cloglog", stats.gumbel_l.cdf)]
)
@may_warn(NoKnownIds)
def test_the_chances_of_a_new_group_with_a_slope_are_integrals(link, inverse):
    fit = bigglmm.fit("s ~ x + (1 + x | h)", ROWS, family="binomial", trials="n", link=link, method="laplace")
    x, (a, b, r) = np.array([-30, -2, 0, 3]), fit.variance["estimate"]
    sd = np.sqrt(a + 2 * r * np.sqrt(a * b) * x + b * x**2)
    chance = inverse(fit.params["Intercept"] + fit.params["x"] * x + sd * GRID[:, None])
    new = pd.DataFrame({"x": x, "h": -1, "n": 3})
    np.testing.assert_allclose(fit.predict(new)["mean"], WEIGHTS @ chance, atol=1e-3)
    np.testing.assert_allclose(fit.predict(new[1:])["mean"], WEIGHTS @ chance[:, 1:], atol=1e-5)
    np.testing.assert_allclose(fit.predict(new[1:], "prob-zero")["mean"], WEIGHTS @ (1 - chance[:, 1:]) ** 3, atol=1e-4)


@may_warn(NoKnownIds)
def test_a_new_group_under_the_inverse_link_has_a_mean_only_far_from_the_pole():
    rng, g = np.random.default_rng(0), np.arange(4000) // 20
    rows = pd.DataFrame({"g": g, "x": rng.random(4000)})
    rows["y"] = rng.gamma(20, 1 / (2 + rows["x"] + rng.normal(0, 0.4, 200)[g]) / 20)
    fit = bigglmm.fit("y ~ x + (1 | g)", rows, family="gamma", link="inverse", method="pql")
    with pytest.warns(bigglmm.BigGLMMWarning, match="1 rows .* pole"):
        found = fit.predict(pd.DataFrame({"g": -1, "x": [0.5, -1.5]}))["mean"]
    eta = fit.params @ [1, 0.5] + np.sqrt(fit.variance["estimate"][0]) * GRID
    near = np.abs(GRID) < 5
    assert found[0] == pytest.approx(WEIGHTS[near] @ (1 / eta[near]), rel=1e-4) and np.isnan(found[1])


@may_warn(NoKnownIds)
def test_new_groups_are_simulated_with_the_spread_that_is_predicted_for_them():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": np.repeat(np.arange(50), 20)})
    rows["y"] = rng.poisson(20 * np.exp(rng.normal(0, 0.5, 50))[rows["g"]])
    fit = bigglmm.fit("y ~ 1 + (1 | g)", rows, family="poisson")
    new = pd.DataFrame({"g": np.arange(100, 3100)})
    predicted = fit.predict(new.head(1), interval="prediction")["se"].iloc[0]
    assert fit.simulate(new)["y"].std() == pytest.approx(predicted, rel=0.2)


@pytest.mark.parametrize(
    ("name", "part"),
    [("poisson", "hurdle"), ("negative_binomial", "zero_inflation"), ("gamma", "hurdle"), ("tweedie", None)]
    + [("beta_binomial", None)],
)
@may_warn(NoKnownIds)
def test_simulated_new_groups_have_the_predicted_mean_and_zeros(name, part):
    rows, options = laws.drawn(name, part, 600, groups=40, sd=0.9)
    fit = bigglmm.fit(laws.fixed_part(name) + " + (1 | g)", rows, **options)
    new = pd.DataFrame({"g": np.arange(100, 40_100), "x": -1.0, "f": "a", "pop": 1, "n": 4})
    y = fit.simulate(new)["y"] / (4 if "trials" in options else 1)
    for kind, drawn in (("response", y), ("prob-zero", y == 0)):
        assert fit.predict(new[:1], kind)["mean"][0] == pytest.approx(drawn.mean(), abs=4 * drawn.sem())


def nearly_exact(formula, rows, **options):
    """Returns a linear fit whose simulated responses show their effects, as their noise is tiny."""
    fit = bigglmm.fit(formula, rows.assign(weight=1.0), family="gaussian", var_weights="weight", **options)
    return fit, lambda new, **how: fit.simulate(new.assign(weight=1e16), **how)["w"].to_numpy()


@pytest.mark.parametrize("term", ["(1 + x | h)", "rw1(t)", "ar1(t, by=h)", "exponential(east, north)"])
@may_warn(NoKnownIds)
def test_the_rows_of_a_new_level_share_its_effect_across_files(term, tmp_path):
    fit, simulate = nearly_exact(f"w ~ {term}", ROWS, method="pql")
    new = pd.DataFrame({"h": np.arange(30) % 3 + 20, "t": np.arange(30) + 8, "x": 0.5, "east": np.arange(30) / 7})
    new = new.assign(north=1.5, weight=1e16)
    for part, rows in enumerate([new[20:], new[::-1], new[:15]]):
        rows.reset_index().to_parquet(tmp_path / f"{part}.parquet")
    found, alone = fit.simulate(tmp_path, seed=3, keep=["index"]), simulate(new, seed=3)
    np.testing.assert_allclose(found["w"], alone[found["index"]], atol=1e-6)
    assert np.abs(alone - simulate(new, seed=4)).max() > 0.05


@may_warn(NoKnownIds)
def test_a_new_groups_effects_depend_on_the_seed_and_its_id_alone():
    fit, simulate = nearly_exact("w ~ (1 + x | h)", ROWS, method="pql")
    new = pd.DataFrame({"h": np.repeat(np.arange(100, 5100), 2), "x": np.tile([0.0, 1.0], 5000)})
    drawn = simulate(new)
    np.testing.assert_allclose(simulate(new[-2:].astype({"h": str})), drawn[-2:], atol=1e-6)
    (a, b, r, _), effects = fit.variance["estimate"], np.array([drawn[::2], drawn[1::2] - drawn[::2]])
    np.testing.assert_allclose(effects.var(1), [a, b], rtol=0.07)
    assert np.corrcoef(effects)[0, 1] == pytest.approx(r, abs=0.05)


def structure_of(term, rows=ROWS):
    graph = lattice() if "area" in term else None
    solution = bigglmm.fit(f"w ~ {term}", rows, family="gaussian", graph=graph, method="pql")._solution
    return solution.model.structures[0], solution.theta[solution.space.slices[0]].copy()


def assert_draws_have(covariance, structure, theta, levels, count=4000):
    given = np.tile(np.sin(np.arange(structure.size))[:, None], count)
    draws = joint.draw_given(structure, theta, levels, given, np.random.default_rng(0), 10**9)
    sd = np.sqrt(covariance.diagonal())
    assert (np.abs(draws.mean(1) - structure.surface(theta, given[:, 0], levels)) < 4 * sd / count**0.5).all()
    np.testing.assert_allclose(np.cov(draws) / np.outer(sd, sd), covariance / np.outer(sd, sd), atol=5 / count**0.5)


def given_the_first(count, covariance):
    between = covariance[count:, :count]
    return covariance[count:, count:] - between @ np.linalg.solve(covariance[:count, :count], between.T)


@pytest.mark.parametrize("order", [1, 2])
def test_a_walk_is_drawn_as_a_path(order):
    structure, theta = structure_of(f"rw{order}(t)")
    steps = np.linalg.matrix_power(np.tri(4), order)
    covariance = np.kron(np.eye(2), theta[0] * steps @ steps.T)
    assert_draws_have(covariance, structure, theta, (np.array([8, 9, 10, 11, -1, -2, -3, -4]),))


def test_an_autoregression_is_drawn_in_its_gaps_and_ahead():
    structure, _ = structure_of("ar1(t)", ROWS[~ROWS["t"].isin([3, 4])])
    times, theta = np.array([0, 1, 2, 5, 6, 7, 3, 4, 8, 9, 15, -2]), np.array([2, -0.7])
    covariance = 2 * (-0.7) ** np.abs(np.subtract.outer(times, times))
    assert_draws_have(given_the_first(6, covariance), structure, theta, (times[6:],))


@pytest.mark.parametrize("exact", [2000, 0])
def test_a_field_is_drawn_with_its_correlations(exact, monkeypatch):
    monkeypatch.setattr(joint, "_EXACT_SITES", exact)
    structure, _ = structure_of("exponential(east, north, nugget=True)")
    new = np.array([[0.5, 0.5], [0.55, 0.5], [2.5, 3.5], [6, 6], [6.5, 6]])
    places, theta = np.vstack([structure.points, new]), np.array([1.5, np.log(2), 0.1])
    covariance = 1.5 * np.exp(-cdist(places, places) / 2) + 0.1 * np.eye(30)
    assert_draws_have(given_the_first(25, covariance), structure, theta, tuple(new.T))


def test_an_interaction_is_drawn_with_both_its_structures():
    structure, theta = structure_of("icar(area):rw1(t)")
    areas = np.linalg.pinv(dense.laplacian(lattice(), np.arange(1, 26)))[:3, :3]
    levels = np.repeat([1, 2, 3], 2), np.tile([8, 10], 3)
    assert_draws_have(0.3 * np.kron(areas, [[1, 1], [1, 3]]), structure, np.array([0.3]), levels, 1500)


@pytest.mark.parametrize("term", ["rw2(t, by=h, scale=True)", "ar1(t, by=h)", "iid(h):rw1(t)", "ar1(t):iid(h)"])
def test_the_draws_of_new_series_have_the_variance_that_is_predicted(term):
    structure, theta = structure_of(term)
    theta[0], new = 0.5, {"h": np.array([0, 0, 50, 50, 51]), "t": np.array([8, 11, 0, 3, 10])}
    levels = tuple(new[name] for name in structure.term.key_columns)
    draws = joint.draw_given(
        structure, theta, levels, np.zeros((structure.size, 2000)), np.random.default_rng(0), 10**9
    )
    np.testing.assert_allclose((draws**2).mean(1), structure.extend(theta, levels).variance, rtol=0.12)


@may_warn(Overdispersion)
def test_a_forecasts_mean_grows_with_its_variance(tmp_path):
    bigglmm.fit("y ~ rw1(t)", ROWS, family="poisson", method="pql").save(tmp_path)
    fit, ahead = bigglmm.load(tmp_path), np.array([0, 1, 30])
    found = fit.predict(pd.DataFrame({"t": 7 + ahead}))["mean"]
    np.testing.assert_allclose(found / found[0], np.exp(ahead * fit.variance["estimate"][0] / 2))
    with refused("rw1(t)", "new times", "memory_limit"):
        fit.simulate(pd.DataFrame({"t": [10**12]}))


@may_warn(NoKnownIds)
def test_a_fit_of_an_earlier_format_keeps_its_predictions_of_new_levels():
    folder = STORED / "v3" / "vecchia"
    fit, new = bigglmm.load(folder), pd.read_csv(folder / "expected.csv").assign(h=99)
    with pytest.warns(bigglmm.BigGLMMWarning, match="Fit it again"):
        np.testing.assert_allclose(fit.predict(new)["mean"], np.exp(fit.predict(new, "link")["mean"]))
    for use in (fit.simulate, lambda rows: fit.predict(rows, random=False, interval="prediction")):
        with pytest.warns(bigglmm.BigGLMMWarning, match="Fit it again"):
            use(new)
