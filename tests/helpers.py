"""Small generated studies, and ways to compare fits."""

import subprocess
import sys
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

import bigglmm

CAR = "y ~ x + g + offset(log(pop)) + leroux(area)"


def lattice(side=5):
    at = np.arange(1, side * side + 1).reshape(side, side)
    pairs = [*zip(at[:, :-1].flat, at[:, 1:].flat, strict=True), *zip(at[:-1].flat, at[1:].flat, strict=True)]
    return pd.DataFrame(pairs, columns=["from", "to"])


def study(n=600, seed=0, side=5):
    """Counts y, successes s of n, a measurement w and a positive one r, over a lattice of areas and 8 times."""
    rng, q = np.random.default_rng(seed), side * side
    rows = pd.DataFrame({"area": rng.permutation(np.arange(n) % q) + 1, "t": rng.integers(0, 8, n)})
    rows["g"], rows["h"] = rng.choice(list("abc"), n), rng.integers(0, 12, n)
    rows["x"], rows["pop"], rows["n"] = rng.normal(size=n).round(1), rng.integers(1, 6, n), rng.integers(1, 9, n)
    points = np.indices((side, side)).reshape(2, -1).T + rng.uniform(-0.3, 0.3, (q, 2))
    rows[["east", "north"]], rows["level"] = points[rows["area"] - 1], rng.normal(size=q)[rows["area"] - 1]
    field = 0.5 * np.sin(points[:, 0]) + 0.4 * np.cos(points[:, 1]) + rng.normal(0, 0.25, q)
    groups = rng.normal(0, 0.3, (12, 2))[rows["h"]]
    eta = 0.3 * rows["x"] + 0.3 * (rows["g"] == "b") + field[rows["area"] - 1] + 0.3 * np.sin(rows["t"] * 0.8)
    eta += groups[:, 0] + groups[:, 1] * rows["x"]
    rows["y"], rows["s"] = rng.poisson(rows["pop"] * np.exp(eta)), rng.binomial(rows["n"], 1 / (1 + np.exp(-eta)))
    rows["w"], rows["r"] = eta + rng.normal(0, 0.7, n), rng.gamma(6, np.exp(eta / 2) / 6)
    return rows


def fit_car(data, formula=CAR, **options):
    return bigglmm.fit(formula, data, **{"family": "poisson", "graph": lattice()} | options)


def linear(formula, data, **options):
    return bigglmm.fit(formula, data, family="gaussian", **options)


@contextmanager
def may_warn(*kinds):
    """Let findings of these kinds be issued as warnings. Any other warning of ours still fails the test.

    Use it as a decorator of a test or a fixture, or in a `with`. It is for warnings that are right but beside the
    point: the counts of `study`, for one, are overdispersed under any model that leaves out some of their effects.
    A test that is about a warning asserts it with `pytest.warns`.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bigglmm.BigGLMMWarning)
        yield
    for warning in caught:
        if not (isinstance(warning.message, bigglmm.BigGLMMWarning) and warning.message.finding.is_a(*kinds)):
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)


@contextmanager
def warns_of(kind):
    """Expect a finding of this kind to be issued as a warning, and no other that an outer `may_warn` does not allow."""
    with pytest.warns(bigglmm.BigGLMMWarning) as caught:
        yield
    findings = [warning.message.finding for warning in caught if isinstance(warning.message, bigglmm.BigGLMMWarning)]
    assert any(finding.is_a(kind) for finding in findings), findings
    for finding in findings:
        if not finding.is_a(kind):
            warnings.warn(finding.as_warning(), stacklevel=3)


def grouped():
    rng, g = np.random.default_rng(0), np.repeat(range(20), 10)
    return pd.DataFrame({"g": g, "x": rng.normal(size=200), "y": rng.normal(size=20)[g] + rng.normal(size=200)})


def assert_same(a, b, tol=1e-6):
    assert list(a.params.index) == list(b.params.index)
    assert a.converged and b.converged
    np.testing.assert_allclose(a.params / a.bse, b.params / a.bse, rtol=0, atol=10 * tol)
    np.testing.assert_allclose(a.bse, b.bse, rtol=10 * tol)
    np.testing.assert_allclose(
        a.variance["estimate"].astype(float), b.variance["estimate"].astype(float), rtol=10 * tol, atol=tol
    )


def refused(*words):
    """Expects a refusal that has all these words."""
    import re

    return pytest.raises(
        bigglmm.BigGLMMError, match="(?s)" + "".join(f"(?=.*{re.escape(str(word))})" for word in words)
    )


def noted(fit, *words):
    return any(all(word in note for word in words) for note in fit.notes)


def command(*arguments, **options):
    return subprocess.run(
        [sys.executable, "-m", "bigglmm", *map(str, arguments)], capture_output=True, text=True, **options
    )


def flags(arguments):
    """`fit`'s arguments as the command line takes them."""
    rest = [f"--{name}={value}" for name, value in arguments.items() if name not in ("formula", "data")]
    return [arguments["formula"], arguments["data"], *rest]


def grouped_counts(seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"g": rng.integers(20, size=600), "h": rng.integers(8, size=600), "x": rng.normal(size=600)})
    eta = 0.5 + 0.3 * rows.x + 0.5 * rng.normal(size=20)[rows.g] + 0.4 * rng.normal(size=8)[rows.h]
    return rows.assign(y=rng.poisson(np.exp(eta)))


def parameter(fit, name):
    return fit.variance.set_index("parameter").loc[name]


def noise(n):
    return np.random.default_rng(0).normal(size=n)


def watch(monkeypatch, owner, name):
    """Return a list that gathers the results of all calls of a function."""
    results, plain = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **more: results.append(result := plain(*args, **more)) or result)
    return results
