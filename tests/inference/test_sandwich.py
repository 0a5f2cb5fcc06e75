"""Robust intervals with few clusters, and the robust errors of a wide factor's levels."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import bigglmm
from bigglmm import limits
from bigglmm.inference import robust
from tests import dense
from tests.helpers import linear, noted, study

ROWS = study(300)


def bell_mccaffrey(X, residuals, clusters):
    """Returns each coefficient's half width at 95%, by the paper's formulas on the rows of a whitened model."""
    bread = np.linalg.inv(X.T @ X)
    annihilator = np.eye(len(X)) - X @ bread @ X.T
    weights = np.zeros((len(np.unique(clusters)), *X.shape))
    for weight, cluster in zip(weights, np.unique(clusters), strict=True):
        rows = np.flatnonzero(clusters == cluster)
        values, vectors = np.linalg.eigh(annihilator[np.ix_(rows, rows)])
        roots = np.where(values > 1e-8, np.abs(values) + 1e-300, np.inf) ** -0.5
        weight[rows] = (vectors * roots) @ vectors.T @ X[rows] @ bread
    variances = ((residuals @ weights) ** 2).sum(0)
    products = np.einsum("gij,hij->jgh", weights, annihilator @ weights)
    df = np.einsum("jgg->j", products) ** 2 / (products**2).sum((1, 2))
    return stats.t.isf(0.025, df) * np.sqrt(variances)


def half_widths(fit):
    return np.diff(fit.conf_int()).ravel() / 2


def test_robust_interval_with_four_treated_clusters_of_thirty():
    """Welch's interval on the clusters' means, which Bell and McCaffrey's (2002) nearly equals, covers 94%."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(30), 20)
    rows = pd.DataFrame({"g": g, "a": 1 * (g < 4), "y": rng.normal(0, 1, 30)[g] + rng.normal(0, 1, 600)})
    means = rows.groupby("g")["y"].mean()
    right = np.ptp(stats.ttest_ind(means[:4], means[4:], equal_var=False).confidence_interval())
    assert np.ptp(linear("y ~ a", rows, robust="g").conf_int().loc["a"]) > 0.85 * right


def test_least_squares_has_the_intervals_of_bell_and_mccaffrey(tmp_path):
    fit = linear("w ~ x + g + level", ROWS, robust="h")
    X = dense.design("x + g + level", ROWS).to_numpy()
    right = bell_mccaffrey(X, ROWS["w"].to_numpy() - X @ fit.params.to_numpy(), ROWS["h"].to_numpy())
    np.testing.assert_allclose(half_widths(fit), right, rtol=1e-6)
    fit.save(tmp_path)
    np.testing.assert_allclose(bigglmm.load(tmp_path).t_test(np.eye(5)).conf_int(), fit.conf_int(), rtol=1e-9)


def test_a_mixed_model_has_them_on_its_whitened_working_model():
    options = {"family": "poisson", "method": "pql", "robust": "h", "control": {"tol": 1e-9}}
    fit = bigglmm.fit("y ~ x + level + offset(log(pop)) + (1 | h)", ROWS, **options)
    X, Z = dense.design("x + level", ROWS).to_numpy(), dense.indicators(ROWS["h"])
    effects = Z @ fit.ranef()["estimate"].to_numpy()
    mean = ROWS["pop"].to_numpy() * np.exp(X @ fit.params.to_numpy() + effects)
    root = np.linalg.cholesky(np.diag(1 / mean) + fit.variance["estimate"][0] * Z @ Z.T)
    whitened = (linalg.solve_triangular(root, part, lower=True) for part in (X, effects + ROWS["y"] / mean - 1))
    np.testing.assert_allclose(half_widths(fit), bell_mccaffrey(*whitened, ROWS["h"].to_numpy()), rtol=1e-5)


@pytest.mark.parametrize("wide", [500, 5])
def test_the_clusters_own_coefficients_leave_the_others_their_intervals(wide, monkeypatch):
    monkeypatch.setattr(limits, "WIDE_TERM", wide)
    fit = linear("w ~ x + C(h)", ROWS, robust="h")
    X = np.column_stack([ROWS["x"], dense.indicators(ROWS["h"])])
    residuals = ROWS["w"].to_numpy() - X @ np.linalg.lstsq(X, ROWS["w"])[0]
    widths = pd.Series(half_widths(fit), fit.params.index)
    assert widths["x"] == pytest.approx(bell_mccaffrey(X, residuals, ROWS["h"].to_numpy())[0], rel=1e-6)
    # A level's residuals sum to 0 in its own cluster, so only the model can say how far off its mean is.
    np.testing.assert_allclose(
        widths.drop(["Intercept", "x"]), half_widths(linear("w ~ C(h) + x", ROWS))[1:-1], rtol=0.1
    )


@pytest.mark.parametrize("cluster", ["area", "t"])
def test_a_wide_factors_levels_have_the_dense_robust_errors(cluster, monkeypatch, tmp_path):
    formula, options = f"y ~ x + C(h) + offset(log(pop)) + (1 | {cluster})", {"family": "poisson", "method": "pql"}
    plain = bigglmm.fit(formula, ROWS, robust=cluster, **options)
    monkeypatch.setattr(limits, "WIDE_TERM", 5)
    bigglmm.fit(formula, ROWS, robust=cluster, **options).save(tmp_path)
    wide = bigglmm.load(tmp_path)
    np.testing.assert_allclose(wide.bse, plain.bse, rtol=1e-4)
    np.testing.assert_allclose(wide.cov_params(), plain.cov_params(), rtol=1e-3, atol=1e-6)
    np.testing.assert_allclose(
        wide.predict(ROWS, random=False)["se"], plain.predict(ROWS, random=False)["se"], rtol=1e-4
    )
    np.testing.assert_allclose(half_widths(wide), half_widths(plain), rtol=0.2)


def test_levels_too_many_for_robust_errors_get_none(monkeypatch):
    monkeypatch.setattr(limits, "WIDE_TERM", 5)
    monkeypatch.setattr(robust, "_MAX_NUMBERS", 10)
    with pytest.warns(bigglmm.BigGLMMWarning, match="no standard errors"):
        fit = bigglmm.fit("w ~ x + C(h)", ROWS, family="gaussian", robust="area")
    assert fit.bse.notna().to_dict() == {name: name in ("Intercept", "x") for name in fit.params.index}


def test_many_even_clusters_keep_the_normal_interval():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(3000), 2)
    rows = pd.DataFrame(
        {"g": g, "a": g % 2, "rare": 1 * (g < 3), "y": rng.normal(size=3000)[g] + rng.normal(size=6000)}
    )
    even, uneven = (linear(formula, rows, robust="g") for formula in ("y ~ a", "y ~ a + rare"))
    np.testing.assert_allclose(half_widths(even), stats.norm.isf(0.025) * even.bse)
    assert not noted(even, "McCaffrey") and noted(uneven, "McCaffrey")
    test = uneven.t_test("a, rare")
    assert test.df_denom[0] > 1000 and test.df_denom[1] == pytest.approx(2, rel=0.02)
