"""A large fit starts on a sample of its rows, which must never decide where it ends."""

import numpy as np
import pyarrow as pa
import pytest

import bigglmm
from bigglmm.estimators.pql import iteration
from bigglmm.estimators.start import Start
from bigglmm.passes import sample
from tests.helpers import assert_same, refused


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pql", "laplace"])
def test_a_few_small_levels_do_not_derail_a_large_fit(method):
    """Ten levels have four rows each, one a success, so every estimate is finite. In reverse order these rows fit."""
    rng, n = np.random.default_rng(1), 2_200_000  # enough for the fit to start on a sample
    x, g, effects = rng.normal(size=n), rng.integers(2000, size=n), rng.normal(size=2000) * 0.5
    y, kind = (rng.random(n) < 1 / (1 + np.exp(0.5 - 0.3 * x - effects[g]))) * 1, np.zeros(n, int)
    y[4:10] = [0, 1, 0, 1, 0, 1]
    kind[100:140], y[100:140] = 1 + np.arange(40) // 4, np.arange(40) % 4 == 0
    rows = pa.table({"y": y, "x": x, "kind": kind, "g": g})
    fit = bigglmm.fit("y ~ x + C(kind) + (1 | g)", rows, family="binomial", method=method)
    assert fit.params.abs().max() < 3
    assert fit.converged


def with_rare_levels(counts, n=40_000):
    """Five levels have twelve rows each, and events in two of them. `last` numbers the levels the other way round."""
    rng = np.random.default_rng(2)
    x, g, kind = rng.normal(size=n), rng.integers(20, size=n), np.zeros(n, int)
    mean = np.exp(-0.5 + 0.3 * x + 0.5 * rng.normal(size=20)[g])
    y = rng.poisson(mean * rng.gamma(3, 1 / 3, n)) if counts else (rng.random(n) < mean / (1 + mean)) * 1
    kind[100:160] = 1 + np.arange(60) // 12
    y[100:160] = (np.arange(60) % 6 == 0) * (2 if counts else 1)
    dummies = {f"d{level}": (kind == level) * 1000.0 for level in range(1, 6)}
    return pa.table({"y": y, "x": x, "g": g, "kind": kind, "last": 5 - kind} | dummies)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("C(kind)", {"family": "binomial"}),
        ("C(last) + (1 | g)", {"family": "binomial"}),
        ("d1 + d2 + d3 + d4 + d5 + (1 | g)", {"family": "binomial", "link": "cloglog"}),
        ("0 + C(kind) + (1 | g)", {"family": "poisson"}),
        ("C(kind) + (1 | g)", {"family": "negative_binomial", "method": "laplace"}),
        ("C(kind)", {"family": "negative_binomial_1", "method": "laplace"}),
        ("(1 | g)", {"family": "poisson", "hurdle": "~ C(kind)", "method": "laplace"}),
    ],
)
def test_rare_levels_give_the_same_fit_from_a_sample(terms, options, monkeypatch):
    rows, options = with_rare_levels(options["family"] != "binomial"), {"method": "pql"} | options
    plain = bigglmm.fit(f"y ~ x + {terms}", rows, **options)
    monkeypatch.setattr(sample, "SAMPLE", 9000)
    monkeypatch.delattr(iteration, "_on_all_rows")  # the sample's start must do by itself
    assert_same(bigglmm.fit(f"y ~ x + {terms}", rows, **options), plain, tol=1e-5)


def test_a_fit_that_its_start_derails_starts_again_on_all_rows(monkeypatch):
    def wild(problem, survey):
        x = np.zeros(problem.model.layout.size)
        x[-1] = -800
        return Start(x, problem.space.start)

    arguments = {"formula": "y ~ x + C(kind) + (1 | g)", "family": "binomial", "method": "pql"}
    plain = bigglmm.fit(data=with_rare_levels(False), **arguments)
    monkeypatch.setattr(sample, "SAMPLE", 9000)
    monkeypatch.setattr(iteration, "_on_a_sample", wild)
    assert_same(bigglmm.fit(data=with_rare_levels(False), **arguments), plain)


def test_separation_in_all_rows_is_still_refused(monkeypatch):
    rows = with_rare_levels(False).to_pandas()
    rows.loc[rows["x"] > 2, "y"] = 1
    monkeypatch.setattr(sample, "SAMPLE", 9000)
    with refused("separated", "high"):
        bigglmm.fit("y ~ high + (1 | g)", rows.assign(high=(rows["x"] - 2).clip(0)), family="binomial", method="pql")
