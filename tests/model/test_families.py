"""The contract of every registered family, under every link and with every part for its zeros that it takes."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special

from bigglmm.families import FAMILIES, make_family
from bigglmm.families.base import Observed
from bigglmm.kernels import elementary, gammas
from bigglmm.system.parameter_space import ParameterSpace
from tests import laws

ALL = [(name, link, part) for name, own in FAMILIES.items() for link in own.links for part in (None, *own.takes_zeros)]
LIKELY = [kind for kind in ALL if FAMILIES[kind[0]].has_likelihood]


def observed(plain, mu, n, zeta, psi, seed=0):
    y = plain.on(None, zeta).draw(np.random.default_rng(seed), mu, n, psi)
    t, w, _, constants, extra = plain.rows(Observed(y, n if plain.takes_trials else None))
    cells = SimpleNamespace(total=t, weight=w, within_ss=None, count=None, extra=np.array(extra))
    own = {"family": plain.on(cells, zeta), "y": y, "n": n, "t": t, "w": w, "mu": mu, "zeta": zeta, "psi": psi}
    return SimpleNamespace(cells=cells, constants=constants, **own)


def case(name, link, part=None):
    rng, family = np.random.default_rng(0), make_family(name, link, part)
    space = ParameterSpace((), family)
    mu, n = rng.uniform(0.15, 0.85, 40), rng.integers(1, 200, 40).astype(float)
    mu, n = (mu if family.means[1] == 1 else 150 * mu**4), n if family.takes_trials else np.ones(40)
    return observed(family, mu, n, rng.normal(size=40), space.psi(space.start + 0.3)), family.link.link(mu)


def log_likelihood(c, eta, psi):
    """With its derivatives in psi."""
    kernel = [c.family.derivatives(c.t, c.w, eta, psi, 0), *c.family.psi_derivatives(c.t, c.w, eta, psi)]
    rest = c.family.cell_terms(c.t, c.w, None, None, psi) + c.family.constant(c.constants, psi)
    return rest + [series[0].sum() for series in kernel]


def assert_slope(up, down, h, slope):
    np.testing.assert_allclose((up - down) / (2 * h), slope, rtol=2e-5, atol=1e-7 * np.abs(slope).max() + 1e-9)


@pytest.mark.parametrize("kind", ALL, ids=str)
def test_four_derivatives(kind):
    c, eta = case(*kind)
    h = 1e-5 * np.maximum(np.abs(eta), 0.1) if not c.family.link.has_units else 1e-5 * eta
    here, up, down = (c.family.partials(c.t, c.w, eta + step, c.psi, 4) for step in (0, h, -h))
    for j, series in enumerate(here):
        assert len(series) == 5 - j
        for k in range(4 - j):
            assert_slope(up[j][k], down[j][k], h, series[k + 1])
    np.testing.assert_allclose(c.family.third(c.t, c.w, eta, c.psi), here[0][3], rtol=1e-10, atol=1e-12)
    for order in range(4):
        fewer = c.family.derivatives(c.t, c.w, eta, c.psi, order)
        np.testing.assert_allclose(fewer, here[0][: order + 1], rtol=1e-10, atol=1e-11)
    up, down = (c.family.on(c.cells, c.zeta + step).partials(c.t, c.w, eta, c.psi, 2) for step in (1e-5, -1e-5))
    for j, series in enumerate(here[1:]):
        assert_slope(up[j][0], down[j][0], 1e-5, series[0])


@pytest.mark.parametrize("kind", ALL, ids=str)
def test_working_quantities(kind):
    c, eta = case(*kind)
    working = c.family.working(c.t, c.w, eta, c.psi)
    (kernel, score, curvature), *more = c.family.partials(c.t, c.w, eta, c.psi, 2)
    assert working.loglik == pytest.approx(kernel.sum()) and (working.total_weight > 0)[c.t != 0 if more else ...].all()
    np.testing.assert_allclose(working.score, score, rtol=1e-9, atol=1e-9)
    mean, variance = c.family.positive(40).moments(c.mu, c.n, c.psi)
    assert working.pearson == pytest.approx(((c.y - mean) ** 2 / variance)[c.y != 0 if more else ...].sum())
    assert c.family.is_canonical == (
        c.family.is_glm and np.allclose(working.total_weight, -curvature, rtol=1e-9, atol=0)
    )
    if more:
        slope, between, own = working.zeros
        np.testing.assert_allclose(slope, more[0][0], rtol=1e-12)
        assert (own > 0).all() and (working.total_weight * own >= between**2).all()
    if c.family.has_dispersion:
        doubled = c.psi * np.append(2, np.ones(len(c.psi) - 1))
        np.testing.assert_allclose(2 * c.family.derivatives(c.t, c.w, eta, doubled, 1)[1], score)


@pytest.mark.parametrize("kind", ALL, ids=str)
def test_derivatives_in_each_parameter(kind):
    c, eta = case(*kind)
    found = c.family.psi_derivatives(c.t, c.w, eta, c.psi)
    for series, step in zip(found, 1e-6 * np.eye(len(c.family.parameters)), strict=True):
        up, down = (c.family.partials(c.t, c.w, eta, c.psi + h, 2) for h in (step, -step))
        for (j, k), slope in zip([(0, 1), (0, 2), (1, 0)], series[1:], strict=False):
            np.testing.assert_allclose(slope, (up[j][k] - down[j][k]) / 2e-6, rtol=1e-5, atol=1e-7)
        if c.family.has_likelihood:
            change = log_likelihood(c, eta, c.psi + step)[0] - log_likelihood(c, eta, c.psi - step)[0]
            assert log_likelihood(c, eta, c.psi)[1:] @ step == pytest.approx(change / 2, rel=1e-5)


@pytest.mark.parametrize("kind", LIKELY, ids=str)
def test_draws_have_the_declared_moments_and_weight(kind):
    one, eta = case(*kind)
    at = np.abs(one.mu - 2).argmin()
    mu, n, zeta, eta = (np.full(200_000, own[at]) for own in (one.mu, one.n, one.zeta, eta))
    c = observed(one.family, mu, n, zeta, one.psi, 1)
    working, first = c.family.working(c.t, c.w, eta, c.psi), (mu[:1], n[:1], c.psi)
    assert working.pearson / c.family.pearson_rows(c.constants, len(mu)) == pytest.approx(1, abs=0.03)
    weight = working.total_weight[0] if c.family.is_glm else -c.family.derivatives(c.t, c.w, eta, c.psi, 2)[2].mean()
    assert (working.score**2).mean() == pytest.approx(weight, rel=0.03)
    family, level = c.family.on(None, zeta[:1]), np.sort(c.y)[150_000]
    assert family.cdf(level[None], *first) == pytest.approx((c.y <= level).mean(), abs=0.005)
    mean = family.expectation(eta[:1], c.psi, 0)[0] * np.exp(family.log_share())
    assert mean * (n[0] if family.takes_trials else 1) == pytest.approx(family.moments(*first)[0])
    assert family.moments(*first)[0] == pytest.approx(c.y.mean(), rel=0.02)
    if family.has_zeros:
        assert np.exp(family.log_zero(eta[:1], n[:1], c.psi, 0)[0]) == pytest.approx((c.y == 0).mean(), abs=0.005)


CONTRACT = [
    test_four_derivatives,
    test_working_quantities,
    test_derivatives_in_each_parameter,
    test_draws_have_the_declared_moments_and_weight,
]


@pytest.mark.parametrize("kind", LIKELY, ids=str)
def test_against_scipy_and_the_expected_curvature(kind):
    (c, eta), (name, _, part) = case(*kind), kind
    family, mu, space = c.family, c.mu, ParameterSpace((), c.family)
    values = space.natural(space.start + 0.3)
    llf, law = laws.log_density(name, part, c.y, mu, c.n, values, c.zeta).sum(), laws.law(name, mu, c.n, values)
    assert log_likelihood(c, eta, c.psi)[0] == pytest.approx(llf, rel=1e-11)
    if part is None:
        np.testing.assert_allclose(family.cdf(c.y, mu, c.n, c.psi), law.cdf(c.y), rtol=1e-8)
        np.testing.assert_allclose(family.kurtosis(mu, c.n, c.psi), law.stats("k"), rtol=1e-8)
    elif family.discrete:
        y = np.arange(6000)[:, None]
        chances = np.exp(laws.log_density(name, part, y, mu, 1, values, c.zeta))
        mean, variance = family.moments(mu, c.n, c.psi)
        np.testing.assert_allclose(family.cdf(c.y, mu, c.n, c.psi), (chances * (y <= c.y)).sum(0), rtol=1e-8)
        fourth = (chances * (y - mean) ** 4).sum(0)
        np.testing.assert_allclose(family.kurtosis(mu, c.n, c.psi), fourth / variance**2 - 3, rtol=1e-6)
    if family.is_glm:
        expected = -family.derivatives(c.w * mu, c.w, eta, c.psi, 2)[2]
        np.testing.assert_allclose(family.working(c.t, c.w, eta, c.psi).total_weight, expected, rtol=1e-9)


@pytest.mark.parametrize("power", [1.01, 1.1, 1.5, 1.9, 1.999])
@pytest.mark.parametrize("phi", [0.02, 0.3, 20])
def test_tweedies_series_with_few_claims_and_with_very_many(phi, power):
    rng, psi = np.random.default_rng(0), np.array([phi, power])
    mu, n = np.exp(rng.normal(size=12)), np.ones(12)
    c = observed(make_family("tweedie"), mu, n, None, psi)
    law, found = laws.law("tweedie", mu, n, psi), log_likelihood(c, np.log(mu), psi)
    assert found[0] == pytest.approx(law.logpdf(c.y).sum(), abs=1e-8)
    np.testing.assert_allclose(c.family.cdf(c.y, mu, n, psi), law.cdf(c.y), atol=1e-9)
    # In log(phi) and the power.
    steps, scale = np.diag([1e-4 * (power - 1), 1e-4 * min(power - 1, 10 * (2 - power))]), np.array([phi, 1])
    information = c.family.shape_information(c.cells, np.log(mu), psi) * np.outer(scale, scale)
    for j, step in enumerate(steps):
        ends = [np.array([phi * np.exp(h[0]), power + h[1]]) for h in (step, -step)]
        up, down = (log_likelihood(c, np.log(mu), at) * [1, at[0], 1] for at in ends)
        slopes = (up - down) / (2 * step[j])
        assert slopes[0] == pytest.approx(found[1 + j] * scale[j], rel=1e-4, abs=2e-3 if power > 1.99 else 1e-6)
        if power < 1.99:
            np.testing.assert_allclose(-slopes[1:], information[j], rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("step", [1e-12, 1e-6, 0.01, 1, 1e4])
def test_rising_logarithms_are_their_sums(step):
    x, y = (own.ravel() for own in np.meshgrid([1e-6, 0.3, 40, 1e7], [0.0, 1, 2, 16, 17, 60, 5000]))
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
    c, eta = case("negative_binomial", "log", "zero_inflation")

    def lost(eta=eta, zeta=c.zeta, psi=c.psi):
        return c.family.on(c.cells, zeta).missing(c.t, c.w, eta, psi)

    for slope, (name, at) in zip(lost()[1:], {"eta": eta, "zeta": c.zeta, "psi": c.psi}.items(), strict=True):
        assert_slope(lost(**{name: at + 1e-6})[0], lost(**{name: at - 1e-6})[0], 1e-6, slope)
    assert (lost()[0] >= c.family.derivatives(c.t, c.w, eta, c.psi, 2)[2]).all() and lost()[0].any()


@pytest.mark.parametrize("name", FAMILIES)
def test_the_families_that_one_names_exist(name):
    assert {*FAMILIES[name].contains, *FAMILIES[name].wider} <= set(FAMILIES)


def test_vector_exp_and_log1p_are_as_exact_as_numpys():
    x = np.random.default_rng(0).uniform(-708, 709, 10**5)
    np.testing.assert_allclose(elementary.exp(x), np.exp(x), rtol=5e-16)
    np.testing.assert_array_equal(elementary.exp(np.array([-np.inf, np.nan, np.inf, 0])), [0, np.nan, np.inf, 1])
    small = np.append(np.exp(-np.abs(x) / 30), [0, 1])
    np.testing.assert_allclose(elementary.log1p_unit(small), np.log1p(small), rtol=1e-15)
