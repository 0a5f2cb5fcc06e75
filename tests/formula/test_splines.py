"""The smooths' bases and penalties against SciPy's splines, and the formulas that name them."""

import numpy as np
import pytest
from scipy import interpolate, stats

from bigglmm.covariance import STRUCTURES
from bigglmm.formula import parse
from bigglmm.formula.splines import Spline, b_splines
from bigglmm.results.hypotheses.smooth_tests import _weighted_tail
from tests import dense
from tests.helpers import refused

X = np.random.default_rng(0).lognormal(size=200)


def both(bs, k=8):
    ends = X.min() - np.ptp(X) / 1000, X.max() + np.ptp(X) / 1000
    knots = np.linspace(*ends, k - 2) if bs == "ps" else np.quantile(X, np.linspace(0, 1, k))
    return Spline(bs, knots), *dense.spline(bs, X, k)


@pytest.mark.parametrize("bs", ["cr", "ps", "cc"])
@pytest.mark.parametrize("k", [4, 9])
def test_the_prior_of_the_curve_is_the_penalty(bs, k):
    (spline, basis, penalty), at = both(bs, k), X if bs == "cc" else np.append(X, [-3, 40])
    vectors, values = spline.spectrum
    ours, theirs = spline.dense(at) @ vectors[:, values > 0], basis(at)
    ours, theirs = ours / values[values > 0] @ ours.T, theirs @ np.linalg.pinv(penalty, 1e-11, True) @ theirs.T
    np.testing.assert_allclose(ours / ours.trace(), theirs / theirs.trace(), atol=1e-8)
    free = spline.dense(at) @ vectors[:, values == 0]
    assert np.linalg.matrix_rank(np.column_stack([free, at**0, at ** (bs != "cc")]), 1e-8) == free.shape[1]


@pytest.mark.parametrize("bs", ["cr", "ps"])
def test_slopes_agree_with_differences_and_the_line_is_reproduced(bs):
    spline, at = both(bs)[0], np.append(X, [-3, 40])
    np.testing.assert_allclose(
        spline.dense(at, 1), (spline.dense(at + 1e-7) - spline.dense(at - 1e-7)) / 2e-7, atol=1e-5
    )
    np.testing.assert_allclose(
        spline.dense(at) @ np.column_stack([spline.line**0, spline.line]), np.column_stack([at**0, at])
    )


@pytest.mark.parametrize(("ones", "residual"), [(0, np.inf), (1, np.inf), (5, np.inf), (3, 12)])
def test_the_tail_of_a_weighted_sum_of_squares(ones, residual):
    rng, n = np.random.default_rng(0), 10**6
    sums = np.append(np.ones(ones), [1.2, 0.1]) @ rng.chisquare(1, (ones + 2, n))
    sums /= 1 if np.isinf(residual) else rng.chisquare(residual, n) / residual
    for share in (0.5, 0.01):
        assert _weighted_tail(np.quantile(sums, 1 - share), ones, [1.2, 0.1], residual) == pytest.approx(
            share, rel=0.04
        )
    assert _weighted_tail(200, ones, [1, 1], np.inf) == pytest.approx(stats.chi2.sf(200, ones + 2))


def test_smooths_and_random_terms_get_their_standard_names():
    formula = parse("y ~ s(log(x), k=5) + te(x, z, k=c(3, 4), by=C(g)) + bym2(a) * ar1(t) + ar1(t):bym2(a)", STRUCTURES)
    assert [term.name for term in formula.smooths] == ["s(log(x))", "te(x, z):C(g)"]
    assert [term.name for term in formula.random] == ["bym2(a)", "ar1(t)", "bym2(a):ar1(t)"]


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("s(x, z)", "te(x, z)"),
        ("s(x, bs='tp')", '"cr", "ps" or "cc"'),
        ("s(g, bs='re')", "(1 | g)"),
        ("s(x, k=3, bs='cc')", "at least 4"),
        ("s(x, period=[0, 1])", 'bs="cc"'),
        ("s(x, bs='cc', period=[1, 0])", "start and then its end"),
        ("s(x):g", "by=g"),
        ("s(x, by=2)", "must be a column"),
        ("s(x) + s(x, k=5)", "twice"),
        ("s(y)", "response"),
        ("te(x, x)", "two different"),
        ("ti(x, z, w)", "two different"),
        ("te(x, k=[4, 5])", "one number"),
        ("log(s(x))", "cannot go inside"),
        ("icar(a):rw1(t):ar1(u)", "two sides"),
        ("icar(a):rw1(t, by=g)", "no by="),
        ("icar(a):rw1(a)", "same column"),
        ("matern(x, z):icar(a)", "a term in time"),
        ("matern(x, z, nugget=True):ar1(t)", "(1 | x:z:t)"),
        ("matern(x, z):ar1(x)", "same column"),
        ("(1 | a):ar1(t)", "iid(g)"),
        ("icar(a):bs(x, df=4)", "must be one number"),
        ("icar(a, slope=2)", "must be a column"),
        ("icar(a):y", "response"),
    ],
)
def test_a_smooth_with_wrong_arguments_is_refused(term, words):
    with refused(words):
        parse(f"y ~ {term}", STRUCTURES)


@pytest.mark.parametrize("degree", [0, 1, 3, 7])
@pytest.mark.parametrize("inner", [[], [0.3], [0.2, 0.5, 0.5, 0.9]])
def test_b_splines_of_any_degree_are_scipys(degree, inner):
    knots = np.array([0.0] * (degree + 1) + inner + [1.0] * (degree + 1))
    x = np.concatenate([np.linspace(-0.5, 1.5, 41), knots])
    expected = interpolate.BSpline(knots, np.eye(len(knots) - degree - 1), degree)(x).T
    np.testing.assert_allclose(b_splines(x, knots, degree), expected, rtol=1e-12, atol=1e-15)
    assert np.isnan(b_splines(np.array([np.nan]), knots, degree).sum())
