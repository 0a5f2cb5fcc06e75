"""A smooth that is given no k takes one at which the answer has stopped moving."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bigglmm
from bigglmm.design import scan
from bigglmm.findings.inference import Overdispersion
from bigglmm.findings.terms import BasisSizeUnsettled, TooFewKnots
from bigglmm.fitting import estimation, knots, refits
from bigglmm.io.files.checkpoint import Checkpoint
from tests.helpers import assert_same, linear, may_warn, noted, refused
from tests.servers import local_cluster


def bumps(x):
    """Gu and Wahba's f2, as in mgcv's gamSim, over 8."""
    return 1 + (0.2 * x**11 * (10 * (1 - x)) ** 6 + 10 * (10 * x) ** 3 * (1 - x) ** 10) / 8


def covered(table, truth):
    return float(np.mean((table["lower"].to_numpy() <= truth) & (truth <= table["upper"].to_numpy())))


def size(fit, name="s(x)"):
    """Return the k that a smooth took, as its note spells it."""
    return next(found[1] for note in fit.notes if (found := re.fullmatch(re.escape(name) + r" took k=(.*)\.", note)))


def counts(n=200_000):
    rng = np.random.default_rng(0)
    x = rng.integers(0, 1000, n) / 999
    return pd.DataFrame({"x": x, "y": rng.poisson(np.exp(bumps(x))), "g": rng.integers(0, 5, n)})


def calls_of(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *arguments: calls.append(name) or function(*arguments))
    return calls


def test_a_default_smooths_band_covers_at_large_n():
    """95% of the true curve; with k=40 it covers 97%."""
    grid = np.linspace(0.005, 0.995, 200)
    found = bigglmm.fit("y ~ s(x)", counts(), family="poisson")
    assert covered(found.predict(pd.DataFrame({"x": grid}), kind="link"), bumps(grid)) > 0.85
    assert list(found.edf.index) == ["s(x)"] and not noted(found, "too small") and not noted(found, "not settled")
    assert_same(found, bigglmm.fit(f"y ~ s(x, k={size(found)})", counts(), family="poisson"), 1e-5)


@pytest.mark.parametrize(
    ("term", "truth"),
    [
        ('s(x, bs="ps")', "sin(9 * x ** 2 + 9 * x)"),
        ('s(x, bs="cc", period=[0, 1])', "exp(3 * cos(6.283185 * x)) / 10"),
        ("f + s(x, by=f)", "sin(4 * x) + (f == 'b') * sin(30 * x)"),
        ("s(x, by=z)", "z * sin(30 * x)"),
        ("te(x, z)", "sin(14 * x) * z"),
        ("s(x)", "0.1 * sin(150 * x)"),
    ],
)
def test_every_kind_of_smooth_grows_until_its_band_covers(term, truth):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.random(5000), "z": rng.random(5000), "f": rng.choice(["a", "b"], 5000)})
    mean = rows.eval(truth).to_numpy()
    rows["y"] = mean + rng.normal(0, 0.2, len(rows))
    fit = linear(f"y ~ {term}", rows)
    assert covered(fit.predict(rows), mean) > 0.85 and not noted(fit, "not settled")


@pytest.mark.parametrize("bs", ["cr", "ps"])
@may_warn(BasisSizeUnsettled)
def test_the_long_intervals_of_a_skewed_covariate_make_a_curve_grow(bs):
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=1000)
    rows = pd.DataFrame({"x": x, "y": np.sin(1.5 * x) + rng.normal(0, 1.2, 1000)})
    assert int(size(linear(f'y ~ s(x, bs="{bs}")', rows))) > 10


@may_warn(TooFewKnots)
def test_a_curve_with_enough_knots_is_fitted_once_and_a_given_k_stays(monkeypatch):
    fits = calls_of(monkeypatch, estimation, "solve")
    gentle = counts(300).assign(y=lambda rows: np.random.default_rng(1).poisson(np.exp(1 + np.sin(3 * rows.x))))
    fit = bigglmm.fit("y ~ s(x)", gentle, family="poisson")
    assert size(fit) == "10" and fit.edf.iloc[0] > 3
    assert noted(bigglmm.fit("y ~ s(x, k=10)", counts(), family="poisson"), "k=10 seems too small")
    assert noted(bigglmm.fit("y ~ s(x)", counts(), family="poisson", method="laplace"), "k=10 seems too small")
    assert len(fits) == 3


def test_k_follows_the_distinct_values_down_and_up():
    rng = np.random.default_rng(0)
    for values in (6, 14):
        rows = pd.DataFrame({"x": np.arange(2000) % values})
        rows["y"] = rng.normal(size=values)[rows.x] + rng.normal(0, 0.1, len(rows))
        fit = linear("y ~ s(x)", rows)
        assert size(fit) == str(values) and not noted(fit, "not settled")


@may_warn(Overdispersion)
def test_overdispersion_is_not_taken_for_a_curve():
    rng = np.random.default_rng(0)
    x = rng.random(3000)
    rows = pd.DataFrame({"x": x, "y": rng.negative_binomial(3, 3 / (3 + np.exp(3 + np.sin(3 * x))))})
    assert size(bigglmm.fit("y ~ s(x)", rows, family="poisson")) == "10"


@may_warn(BasisSizeUnsettled)
def test_a_limit_that_is_reached_while_the_curve_moves_is_named(monkeypatch):
    monkeypatch.setattr(knots, "MAX_BASIS", 15)
    fit = bigglmm.fit("y ~ s(x)", counts(), family="poisson")
    assert size(fit) == "15" and noted(fit, "s(x) has not settled", "k=15", "the limit", "still moved")
    monkeypatch.setattr(knots, "MAX_SPLINES", 12)
    assert noted(bigglmm.fit("y ~ s(x)", counts(), family="poisson"), "not settled", "past 12 coefficients")


def test_a_size_that_memory_cannot_hold_is_refused(monkeypatch):
    def set_up(dataset, *arguments, real=estimation.set_up):
        if dataset.design.roles.formula.chosen:
            raise bigglmm.BigGLMMError("Raise memory_limit.")
        return real(dataset, *arguments)

    monkeypatch.setattr(estimation, "set_up", set_up)
    with refused("k=20 for s(x)", "give k=", "memory_limit"):
        bigglmm.fit("y ~ s(x)", counts(), family="poisson")


@pytest.mark.slow
def test_the_size_does_not_depend_on_where_the_rows_are_kept(monkeypatch, tmp_path):
    rows, readings = counts(30_000), calls_of(monkeypatch, scan, "read")
    fit = bigglmm.fit("y ~ s(x)", rows, family="poisson")
    assert len(readings) == 1 and int(size(fit)) > 10
    for part in range(3):
        rows[part::3].to_parquet(tmp_path / f"{part}.parquet")
    with local_cluster(2) as client:
        assert_same(bigglmm.fit("y ~ s(x)", tmp_path, family="poisson", client=client), fit)
    monkeypatch.setattr(refits, "_SPARE", 0)
    stream = pa.Table.from_pandas(rows).to_reader(5000)
    assert_same(bigglmm.fit("y ~ s(x)", stream, family="poisson"), fit)


@pytest.mark.slow
def test_later_analyses_keep_the_size(tmp_path):
    rows = counts(30_000)
    fit = bigglmm.fit("y ~ s(x)", rows, family="poisson")
    fit.save(tmp_path)
    loaded = bigglmm.load(tmp_path)
    pd.testing.assert_frame_equal(loaded.predict(rows[:50]), fit.predict(rows[:50]))
    refined = loaded.refine("laplace", data=rows, reml=False)
    assert size(refined) == size(fit) != "10"
    assert_same(refined, bigglmm.fit(f"y ~ s(x, k={size(fit)})", rows, family="poisson", method="laplace"), 1e-4)
    larger = bigglmm.fit("y ~ s(x) + g", rows, family="poisson").refine("laplace", reml=False)
    assert 0.01 < bigglmm.compare(refined, larger)["pvalue"].iloc[1] < 1
    np.testing.assert_allclose(fit.bootstrap(30).se.iloc[1], fit.bse.iloc[1], rtol=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_a_fit_resumes_from_any_of_its_sizes(share, monkeypatch, tmp_path):
    rows, save, saves = counts(), Checkpoint.save, calls_of(monkeypatch, Checkpoint, "save")
    whole = bigglmm.fit("y ~ s(x)", rows, family="poisson", checkpoint=tmp_path / "whole.npz")
    left = [None] * int(share * len(saves) + 1)

    def save_and_stop(*arguments):
        save(*arguments)
        left.pop()
        if not left:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "save", save_and_stop)
    with pytest.raises(KeyboardInterrupt):
        bigglmm.fit("y ~ s(x)", rows, family="poisson", checkpoint=tmp_path / "cut.npz")
    monkeypatch.setattr(Checkpoint, "save", save)
    resumed = bigglmm.fit("y ~ s(x)", rows, family="poisson", checkpoint=tmp_path / "cut.npz")
    assert noted(resumed, "resumed") and size(resumed) == size(whole)
    assert_same(resumed, whole, 1e-5)
