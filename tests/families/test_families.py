"""The contract of every registered family, under every link and with every part for its zeros that it takes."""

from itertools import combinations_with_replacement
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special

from bigglmm.families import FAMILIES, make_family
from bigglmm.families.likelihood import CellArrays
from bigglmm.families.response import Observed
from bigglmm.kernels import elementary, gammas
from bigglmm.system.parameter_space import ParameterSpace
from tests import laws

ALL = [
    (name, link, part) for name, kind in FAMILIES.items() for link in kind.links for part in (None, *kind.takes_zeros)
]
LIKELY = [kind for kind in ALL if FAMILIES[kind[0]].has_likelihood]


def observed(family, mu, n, further, psi, seed=0):
    """Rows drawn from a family, each as one cell."""
    distribution = family.distribution(further)
    y = distribution.draw(np.random.default_rng(seed), mu, n, psi)
    rows = family.response.prepare(Observed(y, n if family.takes_trials else None))
    return SimpleNamespace(
        family=family,
        likelihood=family.likelihood,
        distribution=distribution,
        cells=CellArrays(rows.total, rows.weight, extra=np.array(rows.extra) if rows.extra else None),
        constants=rows.constants,
        etas=np.array([family.link.link(mu), *further]),
        y=y,
        n=n,
        mu=mu,
        psi=psi,
    )


def case(name, link, part=None):
    rng, family = np.random.default_rng(0), make_family(name, link, part)
    space = ParameterSpace((), family)
    mu, n = rng.uniform(0.15, 0.85, 40), rng.integers(1, 200, 40).astype(float)
    mu, n = (mu if family.means[1] == 1 else 150 * mu**4), n if family.takes_trials else np.ones(40)
    return observed(family, mu, n, rng.normal(size=(family.n_predictors - 1, 40)), space.psi(space.start + 0.3))


def log_likelihood(c, psi):
    """With its derivatives in psi."""
    parts = [c.likelihood.derivatives(c.cells, c.etas, psi, 0), *c.likelihood.psi_derivatives(c.cells, c.etas, psi)]
    rest = c.likelihood.cell_terms(c.cells, psi) + c.likelihood.constant(c.constants, psi)
    return rest + [part.value.sum() for part in parts]


def partials_up_to(order, n_predictors):
    """The predictors of every partial derivative of at most this order."""
    return [index for k in range(order + 1) for index in combinations_with_replacement(range(n_predictors), k)]


def moved(etas, k, step):
    etas = etas.copy()
    etas[k] += step
    return etas


def assert_slope(up, down, h, slope):
    np.testing.assert_allclose((up - down) / (2 * h), slope, rtol=2e-5, atol=1e-7 * np.abs(slope).max() + 1e-9)


@pytest.mark.parametrize("kind", ALL, ids=str)
def test_four_derivatives_agree_with_differences(kind):
    c = case(*kind)
    here = c.likelihood.derivatives(c.cells, c.etas, c.psi, 4)
    assert len(here.series) == 5 and here.n_predictors == len(c.etas)
    for k, eta in enumerate(c.etas):
        h = 1e-5 * eta if c.family.link.has_units and k == 0 else 1e-5 * np.maximum(np.abs(eta), 0.1)
        up, down = (c.likelihood.derivatives(c.cells, moved(c.etas, k, step), c.psi, 3) for step in (h, -h))
        for index in partials_up_to(3, len(c.etas)):
            assert_slope(up.partial(*index), down.partial(*index), h, here.partial(*index, k))
    slopes = c.likelihood.weight_slopes(c.cells, c.etas, c.psi)
    np.testing.assert_allclose(slopes, here.gradient(0, 0), rtol=1e-10, atol=1e-12)
    for order in range(4):
        fewer = c.likelihood.derivatives(c.cells, c.etas, c.psi, order).series
        np.testing.assert_allclose(fewer, here.series[: order + 1], rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize("kind", ALL, ids=str)
def test_the_working_quantities_follow_from_the_likelihood(kind):
    c = case(*kind)
    working = c.likelihood.working(c.cells, c.etas, c.psi)
    derivatives = c.likelihood.derivatives(c.cells, c.etas, c.psi, 2)
    counted = c.y != 0 if c.family.zero_part else ...
    assert working.loglik == pytest.approx(derivatives.value.sum()) and (working.weights[0] > 0)[counted].all()
    np.testing.assert_allclose(working.scores[0], derivatives.partial(0), rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(working.scores[1:], derivatives.gradient()[1:], rtol=1e-12)
    mean, variance = c.distribution.of_pearson_rows.moments(c.mu, c.n, c.psi)
    assert working.pearson == pytest.approx(((c.y - mean) ** 2 / variance)[counted].sum())
    are_observed = np.allclose(working.weights, derivatives.weights(), rtol=1e-9, atol=0)
    assert c.family.is_canonical == (c.family.is_glm and are_observed)
    if len(c.etas) == 2:
        first, between, second = working.weights
        assert (second > 0).all() and (first * second >= between**2).all()
    if c.family.has_dispersion:
        doubled = c.psi * np.append(2, np.ones(len(c.psi) - 1))
        halved = c.likelihood.derivatives(c.cells, c.etas, doubled, 1).partial(0)
        np.testing.assert_allclose(2 * halved, derivatives.partial(0))


@pytest.mark.parametrize("kind", ALL, ids=str)
def test_derivatives_in_each_parameter_agree_with_differences(kind):
    c = case(*kind)
    each = c.likelihood.psi_derivatives(c.cells, c.etas, c.psi)
    for in_psi, step in zip(each, 1e-6 * np.eye(len(c.family.parameters)), strict=True):
        up, down = (c.likelihood.derivatives(c.cells, c.etas, c.psi + h, 2) for h in (step, -step))
        for index in partials_up_to(2, len(c.etas))[1:]:
            difference = (up.partial(*index) - down.partial(*index)) / 2e-6
            np.testing.assert_allclose(in_psi.partial(*index), difference, rtol=1e-5, atol=1e-7)
        if c.family.has_likelihood:
            change = log_likelihood(c, c.psi + step)[0] - log_likelihood(c, c.psi - step)[0]
            assert log_likelihood(c, c.psi)[1:] @ step == pytest.approx(change / 2, rel=1e-5)


@pytest.mark.parametrize("kind", LIKELY, ids=str)
def test_draws_have_the_declared_moments_and_weight(kind):
    some = case(*kind)
    family, rows = some.family, np.full(200_000, np.abs(some.mu - 2).argmin())
    c = observed(family, some.mu[rows], some.n[rows], some.etas[1:, rows], some.psi, 1)
    working = c.likelihood.working(c.cells, c.etas, c.psi)
    assert working.pearson / c.likelihood.n_pearson_rows(c.constants, len(rows)) == pytest.approx(1, abs=0.03)
    curvature = c.likelihood.derivatives(c.cells, c.etas, c.psi, 2).partial(0, 0)
    weight = working.weights[0][0] if family.is_glm else -curvature.mean()
    assert (working.scores[0] ** 2).mean() == pytest.approx(weight, rel=0.03)

    distribution, eta, first = family.distribution(c.etas[1:, :1]), c.etas[0, :1], (c.mu[:1], c.n[:1], c.psi)
    level = np.sort(c.y)[150_000]
    assert distribution.cdf(level[None], *first) == pytest.approx((c.y <= level).mean(), abs=0.005)
    mean = distribution.expectation(eta, c.psi, 0)[0] * np.exp(distribution.log_mean_factor())
    assert mean * (c.n[0] if family.takes_trials else 1) == pytest.approx(distribution.moments(*first)[0])
    assert distribution.mean_factor() == pytest.approx(np.exp(distribution.log_mean_factor()))
    assert distribution.moments(*first)[0] == pytest.approx(c.y.mean(), rel=0.02)
    if family.has_zeros:
        assert np.exp(distribution.log_zero(eta, c.n[:1], c.psi, 0)[0]) == pytest.approx((c.y == 0).mean(), abs=0.005)


CONTRACT = [
    test_four_derivatives_agree_with_differences,
    test_the_working_quantities_follow_from_the_likelihood,
    test_derivatives_in_each_parameter_agree_with_differences,
    test_draws_have_the_declared_moments_and_weight,
]


@pytest.mark.parametrize("kind", LIKELY, ids=str)
def test_against_scipy_and_the_expected_curvature(kind):
    c, (name, _, part) = case(*kind), kind
    zeta = c.etas[1] if part else None
    family, mu, space = c.family, c.mu, ParameterSpace((), c.family)
    values = space.natural(space.start + 0.3)
    llf, law = laws.log_density(name, part, c.y, mu, c.n, values, zeta).sum(), laws.law(name, mu, c.n, values)
    assert log_likelihood(c, c.psi)[0] == pytest.approx(llf, rel=1e-11)
    if part is None:
        np.testing.assert_allclose(c.distribution.cdf(c.y, mu, c.n, c.psi), law.cdf(c.y), rtol=1e-8)
        np.testing.assert_allclose(c.distribution.kurtosis(mu, c.n, c.psi), law.stats("k"), rtol=1e-8)
    elif family.discrete:
        y = np.arange(6000)[:, None]
        chances = np.exp(laws.log_density(name, part, y, mu, 1, values, zeta))
        mean, variance = c.distribution.moments(mu, c.n, c.psi)
        np.testing.assert_allclose(c.distribution.cdf(c.y, mu, c.n, c.psi), (chances * (y <= c.y)).sum(0), rtol=1e-8)
        fourth = (chances * (y - mean) ** 4).sum(0)
        np.testing.assert_allclose(c.distribution.kurtosis(mu, c.n, c.psi), fourth / variance**2 - 3, rtol=1e-6)
    if family.is_glm:
        at_the_mean = c.cells._replace(total=c.cells.weight * mu)
        expected = c.likelihood.derivatives(at_the_mean, c.etas, c.psi, 2).weights()
        np.testing.assert_allclose(c.likelihood.working(c.cells, c.etas, c.psi).weights, expected, rtol=1e-9)


@pytest.mark.parametrize("power", [1.01, 1.1, 1.5, 1.9, 1.999])
@pytest.mark.parametrize("phi", [0.02, 0.3, 20])
def test_tweedies_series_with_few_claims_and_with_very_many(phi, power):
    rng, psi = np.random.default_rng(0), np.array([phi, power])
    mu, n = np.exp(rng.normal(size=12)), np.ones(12)
    c = observed(make_family("tweedie"), mu, n, [], psi)
    law, found = laws.law("tweedie", mu, n, psi), log_likelihood(c, psi)
    assert found[0] == pytest.approx(law.logpdf(c.y).sum(), abs=1e-8)
    np.testing.assert_allclose(c.distribution.cdf(c.y, mu, n, psi), law.cdf(c.y), atol=1e-9)
    # In log(phi) and the power.
    steps, scale = np.diag([1e-4 * (power - 1), 1e-4 * min(power - 1, 10 * (2 - power))]), np.array([phi, 1])
    information = c.likelihood.shape_information(c.cells, c.etas, psi) * np.outer(scale, scale)
    for j, step in enumerate(steps):
        ends = [np.array([phi * np.exp(h[0]), power + h[1]]) for h in (step, -step)]
        up, down = (log_likelihood(c, at) * [1, at[0], 1] for at in ends)
        slopes = (up - down) / (2 * step[j])
        assert slopes[0] == pytest.approx(found[1 + j] * scale[j], rel=1e-4, abs=2e-3 if power > 1.99 else 1e-6)
        if power < 1.99:
            np.testing.assert_allclose(-slopes[1:], information[j], rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("step", [1e-12, 1e-6, 0.01, 1, 1e4])
def test_rising_logarithms_are_their_sums(step):
    x, y = (grid.ravel() for grid in np.meshgrid([1e-6, 0.3, 40, 1e7], [0.0, 1, 2, 16, 17, 60, 5000]))
    j = np.arange(5000)[:, None]
    f, counted = x + j * step, j < y
    plain = [np.log(f), 1 / f, -1 / f**2, 2 / f**3, -6 / f**4]
    expected = [(term * counted).sum(0) for term in (*plain, *(j * term for term in plain[1:4]))]
    np.testing.assert_allclose(np.concatenate(gammas.log_rising(x, step, y)), expected, rtol=2e-9, atol=1e-13)


def test_log_gamma_and_its_derivatives():
    x = np.exp(np.linspace(-12, 25, 400))
    expected = [special.gammaln(x), *(special.polygamma(k, x) for k in range(4))]
    np.testing.assert_allclose(gammas.log_gamma(x, 4), expected, rtol=1e-12, atol=1e-14)


def test_the_weight_that_a_mixture_loses():
    c = case("negative_binomial", "log", "zero_inflation")

    def lost(etas=c.etas, psi=c.psi):
        return c.likelihood.missing_weight(c.cells, etas, psi)

    for k, slope in enumerate(lost().in_etas):
        assert_slope(lost(moved(c.etas, k, 1e-6)).value, lost(moved(c.etas, k, -1e-6)).value, 1e-6, slope)
    assert_slope(lost(psi=c.psi + 1e-6).value, lost(psi=c.psi - 1e-6).value, 1e-6, lost().in_psi[0])
    assert (lost().value >= c.likelihood.derivatives(c.cells, c.etas, c.psi, 2).partial(0, 0)).all()
    assert lost().value.any()


@pytest.mark.parametrize("name", FAMILIES)
def test_the_families_that_one_names_exist(name):
    assert {*FAMILIES[name].contains, *FAMILIES[name].wider} <= set(FAMILIES)


def test_vector_exp_and_log1p_are_as_exact_as_numpys():
    x = np.random.default_rng(0).uniform(-708, 709, 10**5)
    np.testing.assert_allclose(elementary.exp(x), np.exp(x), rtol=5e-16)
    np.testing.assert_array_equal(elementary.exp(np.array([-np.inf, np.nan, np.inf, 0])), [0, np.nan, np.inf, 1])
    small = np.append(np.exp(-np.abs(x) / 30), [0, 1])
    np.testing.assert_allclose(elementary.log1p_unit(small), np.log1p(small), rtol=1e-15)
