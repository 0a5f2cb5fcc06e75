"""The reference distribution, against exact intervals, dense posteriors and simulation."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import bigglmm
from benchmarks.generator import generate
from bigglmm.api.result import solution_of
from bigglmm.findings.estimators import EstimatorBiased
from bigglmm.findings.inference import Overdispersion
from bigglmm.inference import linearised, shape_profile
from bigglmm.inference.reference import reference_of
from bigglmm.inference.student import mixture_quantile, t_quantile
from tests.helpers import fit_car, linear, may_warn, study


def lattice(side):
    """Returns a square lattice's edges, and its degrees less its adjacency."""
    cells = np.arange(side * side).reshape(side, side)
    pairs = [(cells[:, :-1], cells[:, 1:]), (cells[:-1], cells[1:])]
    edges = [(int(a), int(b)) for left, right in pairs for a, b in zip(left.ravel(), right.ravel(), strict=True)]
    R = np.zeros((side * side, side * side))
    R[tuple(np.transpose(edges))] = -1
    R += R.T
    return edges, R - np.diag(R.sum(1))


def one_way(groups, each, sd, seed):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(groups), each)
    return pd.DataFrame({"g": g, "y": sd * rng.normal(size=groups)[g] + rng.normal(size=len(g))})


def mixture_reach(weights, shifts, variances):
    """Returns the half width of the interval about 0 that holds 95% of a mixture of normals."""

    def excess(reach):
        chances = stats.norm.sf(reach, shifts, variances**0.5) + stats.norm.cdf(-reach, shifts, variances**0.5)
        return weights @ chances / weights.sum() - 0.05

    return optimize.brentq(excess, 1e-6, 1e3)


def half_width(table):
    return (table["upper"] - table["lower"]).to_numpy() / 2


def test_a_mixtures_quantile_is_found_however_unlike_its_parts():
    variances, weights = np.exp(np.outer([-2, 0, 1], [0, 0.05, 0.5, 3, 10])), np.array([0.3, 0.6, 0.1])
    found = mixture_quantile(variances, weights)[0]
    np.testing.assert_allclose(found, [mixture_reach(weights, 0, column) for column in variances.T], rtol=2e-4)


def test_many_quantiles_of_t_are_interpolated_closely():
    df = np.append(np.geomspace(1, 1e6, 5000), np.inf)
    np.testing.assert_allclose(t_quantile(df, 0.01), stats.t.isf(0.005, df), rtol=1e-6)


@pytest.mark.parametrize("method", ["pql", "laplace"])
@pytest.mark.parametrize("reml", [False, True])
def test_a_balanced_designs_mean_and_variances_have_their_exact_intervals(method, reml):
    rows = one_way(6, 10, 1, 3)
    fit, means = linear("y ~ (1 | g)", rows, method=method, reml=reml), rows.groupby("g")["y"].mean()
    for alpha in (0.05, 0.01):
        exact = stats.t.interval(1 - alpha, 5, means.mean(), means.sem())
        np.testing.assert_allclose(fit.conf_int(alpha).iloc[0], exact, rtol=2e-4)
    predicted = fit.predict(rows[:1], random=False)[["lower", "upper"]]
    np.testing.assert_allclose(predicted, fit.conf_int(), rtol=1e-6)
    within, limits = rows.groupby("g")["y"].var().mean(), fit.variance[["lower", "upper"]].to_numpy()
    np.testing.assert_allclose(limits[1], 54 * within / stats.chi2.isf([0.025, 0.975], 54), rtol=1e-3)
    np.testing.assert_allclose(limits[0], 5 * means.var() / stats.chi2.isf([0.025, 0.975], 5) - within / 10, rtol=5e-3)


@pytest.mark.parametrize("reml", [False, True])
def test_balanced_growth_curves_have_the_t_of_their_own_slopes(reml):
    rng, g, t = np.random.default_rng(0), np.repeat(np.arange(7), 5), np.tile(np.arange(5), 7)
    rows = pd.DataFrame({"g": g, "t": t, "y": 2 * rng.normal(size=7)[g] + rng.normal(size=7)[g] * t})
    rows["y"] += 0.5 * rng.normal(size=35)
    lines = np.polyfit(np.arange(5), rows["y"].to_numpy().reshape(7, 5).T, 1)[::-1]
    exact = stats.t.interval(0.95, 6, lines.mean(1), stats.sem(lines, 1))
    np.testing.assert_allclose(linear("y ~ t + (t | g)", rows, reml=reml).conf_int().T, exact, atol=1e-3)


@pytest.mark.parametrize(("sd", "seed"), [(0, 2), (0.5, 0), (2, 0)])
def test_an_effects_interval_is_the_posteriors_even_at_a_variance_of_zero(sd, seed):
    rows = one_way(8, 10, sd, seed)
    fit = linear("y ~ (1 | g)", rows, reml=True, control={"fixed": {"family": {"dispersion": 1.0}}})
    assert fit.variance["boundary"][0] == (sd == 0)
    means, effects = rows.groupby("g")["y"].mean().to_numpy(), fit.ranef(alpha=0.05)
    squares = 0.1 * np.exp(np.linspace(1e-4, 12, 4000))  # the means' variance, in whose logarithm the prior is flat
    weights, shrinkage = squares**-3.5 * np.exp(-4 * means.var() / squares), 1 - 0.1 / squares
    variances = 0.1 * shrinkage + shrinkage**2 * squares / 8
    shifts = np.outer(means - means.mean(), shrinkage) - effects[["estimate"]].to_numpy()
    np.testing.assert_allclose(
        half_width(effects), [mixture_reach(weights, row, variances) for row in shifts], rtol=0.06
    )


@pytest.mark.parametrize("reml", [False, True])
def test_a_leroux_fields_mean_and_parameters_have_the_intervals_of_dense_algebra(reml):
    (edges, R), rng = lattice(8), np.random.default_rng(1)
    y = np.linalg.cholesky(np.linalg.inv(0.2 * np.eye(64) + 0.8 * R)) @ rng.normal(size=64)
    options = {"graph": edges, "reml": reml, "control": {"fixed": {"family": {"dispersion": 1e-4}}}}
    fit = linear("y ~ leroux(area)", pd.DataFrame({"area": np.arange(64), "y": y}), **options)
    values, vectors = np.linalg.eigh(R)
    share = np.linspace(0, 1, 4002)[1:-1]
    precisions = 1 - share[:, None] + share[:, None] * values[1:]
    sigma2 = precisions @ (y @ vectors[:, 1:]) ** 2 / 63
    profile = np.log(precisions).sum(1) / 2 - 63 / 2 * np.log(sigma2)
    weights = np.exp(profile - profile.max()) * np.std((values[1:] - 1) / precisions, axis=1)
    right = mixture_reach(weights, 0, sigma2 / 64 / (1 - share)) * stats.t.isf(0.025, 63) / stats.norm.isf(0.025)
    assert np.ptp(fit.conf_int().to_numpy()) / 2 == pytest.approx(right, rel=0.1)

    limits, slack = fit.variance[["lower", "upper"]].to_numpy(), stats.chi2.isf(0.05, 1) + 2 * (profile - profile.max())
    np.testing.assert_allclose(limits[1], share[slack > 0][[0, -1]], atol=0.03)
    variances = np.geomspace(0.1, 5, 1000)
    ratios = sigma2[::10, None] / variances
    deviances = 63 * (ratios - 1 - np.log(ratios))
    is_inside = (deviances < slack[::10, None]).any(0)
    np.testing.assert_allclose(limits[0], variances[is_inside][[0, -1]], rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"method": "pql"}])
def test_risks_of_a_leroux_field_cover_by_default(options):
    """95% of the true risks, in data from the very model. The Monte Carlo error is about 2.5 points."""
    edges, R = lattice(8)
    root, shares = np.linalg.cholesky(0.3 * np.linalg.inv(0.1 * np.eye(64) + 0.9 * R)), []
    for seed in range(80):
        rng = np.random.default_rng(seed)
        risk = np.exp(root @ rng.normal(size=64))
        rows = pd.DataFrame({"area": np.arange(64), "y": rng.poisson(50 * risk)})
        fit = bigglmm.fit("y ~ leroux(area)", rows, family="poisson", graph=edges, control={"threads": 1}, **options)
        table = fit.risks()
        shares.append(np.mean((table["lower"].to_numpy() <= risk) & (risk <= table["upper"].to_numpy())))
    assert np.mean(shares) > 0.89


@pytest.mark.parametrize("method", ["laplace", "quadrature"])
@may_warn(EstimatorBiased)
def test_the_working_likelihood_peaks_at_the_methods_own_variance(method):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(200), 4)
    rows = pd.DataFrame({"g": g, "y": rng.binomial(1, special.expit(1.5 * rng.normal(size=200)[g]))})
    solution = solution_of(bigglmm.fit("y ~ (1 | g)", rows, family="binomial", method=method))
    centre = solution.uncertainty.linearised.centre
    assert 0 < centre[0] - solution.theta[0] < 0.1 * solution.variance[0]["se"]  # REML's is only a little larger


@pytest.mark.parametrize(("most", "rtol"), [(200, 1e-6), (0, 0.15)])
def test_the_priors_information_is_the_expected_one(most, rtol, monkeypatch):
    monkeypatch.setattr(shape_profile, "_EXACT_EFFECTS", most)
    solution = solution_of(linear("w ~ x + leroux(area) + (1 | h)", study(), graph=np.add(lattice(5)[0], 1), reml=True))
    working = linearised.likelihood_of(solution, solution.uncertainty.linearised)
    point = working(np.array([0.3, 0.7, 0.2, 0.1]))
    found, right = shape_profile.expected_information(point, working.space, working.nobs), point.expected()
    scale = np.sqrt(np.outer(right.diagonal(), right.diagonal()))
    np.testing.assert_allclose(found / scale, right / scale, atol=rtol)


def test_the_average_keeps_clear_of_a_pole_that_signed_weights_make():
    model = generate(50213, "penalised")  # its working likelihood has one as rho falls and sigma2 rises
    fit = bigglmm.fit(model.formula, model.rows, method="laplace", reml=True, **model.options)
    effects = fit.ranef(alpha=0.05)
    assert 2 < np.median(half_width(effects) / effects["se"]) < 10


def test_well_known_variances_cost_nothing():
    solution = solution_of(linear("y ~ (1 | g)", one_way(6000, 3, 1, 0)))
    assert solution.uncertainty.linearised is None and not reference_of(solution).variants


@pytest.mark.parametrize("name", ["area", "h"])
@may_warn(Overdispersion)
def test_a_large_system_has_nearly_the_intervals_of_a_small_one(name, monkeypatch):
    small = fit_car(study(), "y ~ x + offset(log(pop)) + leroux(area) + (1 | h)", method="pql", reml=True)
    stored = pickle.dumps(small)
    expected = small.conf_int().diff(axis=1)[1], half_width(small.ranef(name, alpha=0.05))
    monkeypatch.setattr(linearised, "_LARGE_EFFECTS", 5)
    large = pickle.loads(stored)
    np.testing.assert_allclose(large.conf_int().diff(axis=1)[1], expected[0], rtol=0.3)
    np.testing.assert_allclose(half_width(large.ranef(name, alpha=0.05)), expected[1], rtol=0.3)


@may_warn(Overdispersion)
def test_a_stored_fit_has_the_same_intervals(tmp_path):
    fit = fit_car(study())
    fit.save(tmp_path)
    for other in (bigglmm.load(tmp_path), pickle.loads(pickle.dumps(fit))):
        for table in (lambda f: f.conf_int(), lambda f: f.risks(), lambda f: f.variance, lambda f: f.means("g")):
            pd.testing.assert_frame_equal(table(other), table(fit), rtol=1e-8)


@may_warn(Overdispersion)
def test_risks_do_not_widen_as_the_estimate_of_lambda_nears_1():
    """REML and ML put lambda at 0.98 and 0.66 here, but the same values are plausible under both."""
    by_reml, by_ml = (fit_car(study(1500), reml=reml) for reml in (True, False))
    assert by_reml.variance["estimate"].iloc[1] > 0.97
    assert by_reml.bse["Intercept"] > 4 * by_ml.bse["Intercept"]
    widths = [half_width(fit.ranef(alpha=0.05)) for fit in (by_reml, by_ml)]
    np.testing.assert_allclose(*widths, rtol=0.05)
