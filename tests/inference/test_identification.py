"""What the data cannot tell, and what they can."""

import numpy as np
import pandas as pd
import pytest

import bigglmm
from bigglmm import BigGLMMError
from bigglmm.findings.columns import AliasedColumns, InfiniteLevels
from bigglmm.findings.inference import FlatCriterion
from tests.helpers import grouped, grouped_counts, may_warn, noted, refused, warns_of


def test_two_waves_cannot_give_three_covariances_and_a_dispersion():
    for seed in range(10):
        rng, g, t = np.random.default_rng(seed), np.repeat(range(100), 2), np.tile([0, 1], 100)
        y = rng.normal(size=100)[g] + 0.7 * rng.normal(size=100)[g] * t + 0.3 * t + 0.6 * rng.normal(size=200)
        rows = pd.DataFrame({"g": g, "t": t, "y": y})
        with warns_of(FlatCriterion):
            bigglmm.fit("y ~ t + (t | g)", rows, family="gaussian", method="laplace")


@pytest.mark.parametrize(("formula", "family"), [("yes ~ x", "binomial"), ("count ~ rare + (1 | g)", "poisson")])
def test_laplace_refuses_separation_as_pql_does(formula, family):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"g": np.repeat(range(20), 5), "x": rng.normal(size=100), "rare": (np.arange(100) % 10 == 0) * 1}
    )
    rows = rows.assign(yes=(rows.x > 0) * 1, count=rng.poisson(2, 100) * (1 - rows.rare))
    with refused("separated"):
        bigglmm.fit(formula, rows, family=family, method="laplace")


def test_study_means_with_unequal_weights_identify_both_variances():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"study": range(300), "n": rng.choice([1, 2, 5, 50, 200], 300)})
    rows["y"] = 0.3 + rng.normal(size=300) * np.sqrt(0.1 + 1 / rows.n)
    fit = bigglmm.fit("y ~ 1 + (1 | study)", rows, family="gaussian", var_weights="n")
    assert list(fit.variance.estimate) == pytest.approx([0.100, 1.127], abs=0.002)  # nlme::lme


def test_an_exact_fit_is_named():
    with pytest.raises(BigGLMMError, match="exact"):
        bigglmm.fit("y ~ 0 + g", pd.DataFrame({"y": [1.0, 2] * 3, "g": list("ababab")}), family="gaussian")


def test_separation_by_two_factors_together_is_refused_with_both_their_names():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"a": rng.choice(list("abcdef"), 600), "b": rng.choice(list("abcdef"), 600)})
    rows = rows.assign(x=rng.normal(size=600)).query("a < 'd' or b >= 'd'")
    live = (rows.a < "d") == (rows.b < "d")  # every level has events, but the rows that join the two halves have none
    rows = rows.assign(y=rng.poisson(np.exp(1 + 0.4 * rows.x)) * live)
    with refused("separated by 'b', 'a' together", "a:b") as refusal:
        bigglmm.fit("y ~ x + a + b", rows, family="poisson")
    assert "C()" not in str(refusal.value)  # they are factors already


@pytest.mark.parametrize("method", ["pql", "laplace"])
@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(
    ("formula", "family", "named"),
    [
        ("y ~ x + (1 | row)", "gaussian", {"sigma2 of (1 | row)", "dispersion of gaussian"}),
        ("y ~ x + (1 | g) + (1 | twin) + (1 | h)", "poisson", {"sigma2 of (1 | g)", "sigma2 of (1 | twin)"}),
        ("y ~ C(h) + (1 | h) + (1 | g)", "poisson", {"sigma2 of (1 | h)"}),
        ("y ~ x + (1 | g) + (1 | h) + (1 | row)", "poisson", set()),
    ],
)
@may_warn(FlatCriterion)
def test_exactly_the_unidentified_parameters_are_named(formula, family, named, method, reml):
    rows = grouped_counts().assign(row=range(600), twin=lambda d: d.g + 100)
    fit = bigglmm.fit(formula, rows, family=family, method=method, reml=reml)
    labels = fit.variance.parameter + " of " + fit.variance.term
    assert fit.converged and {label for label in labels if noted(fit, "flat", repr(label))} == named
    assert fit.variance.se[labels.isin(named)].isna().all() and fit.bse.notna().all()


@pytest.mark.parametrize("method", ["pql", "laplace", "la1", "la2b", "sml"])
@may_warn(AliasedColumns, InfiniteLevels)
def test_the_advice_on_separation_works(method):
    rows = grouped_counts().assign(rare=lambda d: (d.index % 20 == 0) * 1, a=lambda d: d.h % 4, b=lambda d: d.g % 4)
    rows["few"] = rows.y * (1 - rows.rare)
    with refused("'rare'", "C(rare)"):
        bigglmm.fit("few ~ x + rare + (1 | g)", rows, family="poisson", method=method)
    assert bigglmm.fit("few ~ x + C(rare) + (1 | g)", rows, family="poisson", method=method).converged
    rows = rows.query("a < 2 or b >= 2").assign(y=lambda d: d.y * ((d.a < 2) == (d.b < 2)))
    with refused("together", "C(a):C(b)"):
        bigglmm.fit("y ~ x + C(a) + C(b) + (1 | g)", rows, family="poisson", method=method)
    assert bigglmm.fit("y ~ x + C(a) + C(b) + C(a):C(b) + (1 | g)", rows, family="poisson", method=method).converged


@pytest.mark.parametrize("method", ["pql", "laplace"])
@pytest.mark.parametrize("terms", ["x", "x + (1 | g)"])
@pytest.mark.parametrize(("family", "link"), [("gaussian", "identity"), ("gaussian", "log"), ("gamma", "log")])
def test_an_exact_fit_is_named_by_every_method(family, link, terms, method):
    rows = grouped().assign(y=lambda d: np.exp(1 + d.x / 3) if link == "log" else 1 + d.x / 3)
    with refused("exactly"):
        bigglmm.fit(f"y ~ {terms}", rows, family=family, link=link, method=method)
