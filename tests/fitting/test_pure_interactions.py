"""ti(), and a tensor product of one covariate."""

import numpy as np
import pandas as pd
import pytest

import bigglmm
from bigglmm.findings.terms import TooFewKnots
from tests.helpers import linear, may_warn


@pytest.fixture(scope="module")
def leaves():
    rng = np.random.default_rng(0)
    t = rng.uniform(5, 35, 800)
    v = 0.611 * np.exp(17.3 * t / (t + 237)) * (1 - rng.uniform(0.3, 0.9, 800))
    w = rng.uniform(0.1, 0.4, 800)
    y = 10 * np.exp(-(((t - 24) / 10) ** 2)) / (1 + v / 2) + 3 * np.log(w) + rng.normal(0, 1, 800)
    return pd.DataFrame({"t": t, "v": v, "w": w, "y": y, "g": rng.choice(["a", "b"], 800)})


def test_a_smooth_interaction_stands_beside_its_main_effects(leaves, tmp_path):
    """REML has two maxima here. mgcv 1.9-4, with bs="cr", stops at the lower, where s(v) and ti's t are straight.

    The figures of the higher are from a dense fit with mgcv's bases, from several starts.
    """
    formula = "y ~ s(t) + s(v) + s(w) + ti(t, v)"
    straight = {"s(v)": {"sigma2": 0}, "ti(t, v)": {"phi": 1e-12}}
    as_mgcv = linear(formula, leaves, reml=True, control={"fixed": straight})
    assert list(as_mgcv.edf) == pytest.approx([7.596, 1.0, 3.573, 3.354], abs=0.02)
    fit = linear(formula, leaves, reml=True)
    assert list(fit.edf) == pytest.approx([7.576, 2.756, 3.612, 3.144], abs=0.02)
    assert fit.llf - as_mgcv.llf == pytest.approx(1.955, abs=0.005)
    fit.save(tmp_path / "fit")
    np.testing.assert_allclose(bigglmm.load(tmp_path / "fit").predict(leaves), fit.predict(leaves))
    assert "ti(t, v)" in str(fit.summary())
    fit.plot.smooth("ti(t, v)")


@pytest.mark.parametrize("by", ["", ", by=g", ", by=w"])
@may_warn(TooFewKnots)
def test_an_interaction_sums_to_zero_along_each_margin(leaves, by):
    fit = linear(f"y ~ C(g, ref='b') + ti(t, v, k=[4, 5]{by})", leaves, reml=True)
    for fixed in ({"t": 20}, {"v": 1}):
        along = fit.predict(leaves.assign(g="b", w=0.3, **fixed))["mean"]
        assert along.std() > 0.01
        assert along.mean() == pytest.approx(fit.params["Intercept"])


@pytest.mark.parametrize("keyword", ["te", "ti"])
def test_a_product_of_one_margin_is_a_curve(leaves, keyword):
    options = {"method": "laplace", "reml": True}
    with may_warn(TooFewKnots):
        fit, curve = linear(f"y ~ {keyword}(t)", leaves, **options), linear("y ~ s(t, k=5)", leaves, **options)
    assert dict(fit.edf) == pytest.approx({f"{keyword}(t)": curve.edf.iloc[0]})
    assert fit.llf == pytest.approx(curve.llf)


@pytest.mark.slow
def test_an_interaction_grows_to_follow_its_waves():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.uniform(-1, 1, (1500, 2)), columns=["x", "z"])
    truth = np.sin(7 * rows.x) * rows.z
    fit = linear("y ~ x + z + ti(x, z)", rows.assign(y=truth + rng.normal(0, 0.2, len(rows))))
    assert np.std(fit.predict(rows)["mean"] - truth) < 0.04
