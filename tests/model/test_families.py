"""The contract of every registered family, under every link that it takes."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from bigglmm.model import elementary
from bigglmm.model.families import FAMILIES, make_family
from bigglmm.model.families.base import Observed
from bigglmm.system.space import Space

PAIRS = [(name, link) for name, kind in FAMILIES.items() for link in kind.links]


def case(name, link):
    rng, family = np.random.default_rng(0), make_family(name, link)
    space = Space((), family)
    psi = space.psi(space.start + 0.3)
    mu, n = rng.uniform(0.15, 0.85, 40), rng.integers(1, 200, 40).astype(float)
    mu, n = (mu, n) if family.takes_trials else (mu * 150, np.ones(40))
    y = family.draw(rng, mu, n, psi)
    t, w, _, constants = family.rows(Observed(y, n if family.takes_trials else None))
    return SimpleNamespace(family=family, y=y, n=n, t=t, w=w, constants=constants, mu=mu, psi=psi), family.link.link(mu)


def log_likelihood(c, eta, psi):
    """With its derivatives in psi."""
    kernel = [c.family.derivatives(c.t, c.w, eta, psi, 0), *c.family.psi_derivatives(c.t, c.w, eta, psi)]
    rest = c.family.cell_terms(c.t, c.w, None, None, psi) + c.family.constant(c.constants, psi)
    return rest + [series[0].sum() for series in kernel]


@pytest.mark.parametrize(("name", "link"), PAIRS)
def test_four_derivatives(name, link):
    c, eta = case(name, link)
    h = 1e-5 * np.maximum(np.abs(eta), 0.1) if not c.family.link.has_units else 1e-6 * eta
    here, up, down = (c.family.derivatives(c.t, c.w, eta + step, c.psi, 4) for step in (0, h, -h))
    for k in range(4):
        np.testing.assert_allclose(
            (up[k] - down[k]) / (2 * h), here[k + 1], rtol=2e-5, atol=1e-7 * np.abs(here[k + 1]).max()
        )
    np.testing.assert_allclose(c.family.third(c.t, c.w, eta, c.psi), here[3], rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(("name", "link"), PAIRS)
def test_working_quantities(name, link):
    c, eta = case(name, link)
    working, (kernel, score, curvature) = (
        c.family.working(c.t, c.w, eta, c.psi),
        c.family.derivatives(c.t, c.w, eta, c.psi, 2),
    )
    assert working.kernel == pytest.approx(kernel.sum()) and (working.weight > 0).all()
    np.testing.assert_allclose(working.score, score, rtol=1e-9, atol=1e-9)
    assert working.pearson == pytest.approx(((c.t / c.w - c.mu) ** 2 * c.w / c.family.variance(c.mu, c.psi)).sum())
    assert c.family.is_canonical == np.allclose(working.weight, -curvature, rtol=1e-9, atol=0)
    if c.family.has_dispersion:
        doubled = c.psi * np.append(2, np.ones(len(c.psi) - 1))
        np.testing.assert_allclose(2 * c.family.derivatives(c.t, c.w, eta, doubled, 1)[1], score)


@pytest.mark.parametrize(("name", "link"), PAIRS)
def test_derivatives_in_each_parameter(name, link):
    c, eta = case(name, link)
    found = c.family.psi_derivatives(c.t, c.w, eta, c.psi)
    for series, step in zip(found, 1e-6 * np.eye(len(c.family.parameters)), strict=True):
        up, down = (c.family.derivatives(c.t, c.w, eta, c.psi + h, 2) for h in (step, -step))
        for k in (1, 2):
            np.testing.assert_allclose(series[k], (up[k] - down[k]) / 2e-6, rtol=1e-5, atol=1e-8)
        if c.family.has_likelihood:
            change = log_likelihood(c, eta, c.psi + step)[0] - log_likelihood(c, eta, c.psi - step)[0]
            assert log_likelihood(c, eta, c.psi)[1:] @ step == pytest.approx(change / 2, rel=1e-5)


@pytest.mark.parametrize(("name", "link"), [pair for pair in PAIRS if FAMILIES[pair[0]].has_likelihood])
def test_draws_have_the_declared_moments_and_weight(name, link):
    c, eta = case(name, link)
    mu, n, eta = (np.full(200_000, own[0]) for own in (c.mu, c.n, eta))
    y = c.family.draw(np.random.default_rng(1), mu, n, c.psi)
    t, w, *_ = c.family.rows(Observed(y, n if c.family.takes_trials else None))
    working = c.family.working(t, w, eta, c.psi)
    assert working.pearson / len(y) == pytest.approx(1, abs=0.02)
    assert (working.score**2).mean() == pytest.approx(working.weight[0], rel=0.02)
    assert c.family.cdf(np.median(y)[None], mu[:1], n[:1], c.psi) == pytest.approx(
        (y <= np.median(y)).mean(), abs=0.005
    )


CONTRACT = [
    test_four_derivatives,
    test_working_quantities,
    test_derivatives_in_each_parameter,
    test_draws_have_the_declared_moments_and_weight,
]


@pytest.mark.parametrize(("name", "link"), [pair for pair in PAIRS if FAMILIES[pair[0]].has_likelihood])
def test_against_scipy_and_the_expected_curvature(name, link):
    c, eta = case(name, link)
    family, mu, psi = c.family, c.mu, c.psi.sum()
    law = {
        "poisson": lambda: stats.poisson(mu),
        "binomial": lambda: stats.binom(c.n, mu),
        "negative_binomial": lambda: stats.nbinom(1 / psi, 1 / (1 + psi * mu)),
        "gaussian": lambda: stats.norm(mu, psi**0.5),
        "gamma": lambda: stats.gamma(1 / psi, scale=mu * psi),
    }[name]()
    llf = (law.logpmf if family.discrete else law.logpdf)(c.y).sum()
    assert log_likelihood(c, eta, c.psi)[0] == pytest.approx(llf, rel=1e-11)
    np.testing.assert_allclose(family.cdf(c.y, mu, c.n, c.psi), law.cdf(c.y), rtol=1e-8)
    np.testing.assert_allclose(family.kurtosis(mu, c.n, c.psi), law.stats("k"), rtol=1e-8)
    expected = -family.derivatives(c.w * mu, c.w, eta, c.psi, 2)[2]
    np.testing.assert_allclose(family.working(c.t, c.w, eta, c.psi).weight, expected, rtol=1e-9)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_families_that_one_names_exist(name):
    assert {*FAMILIES[name].contains, FAMILIES[name].wider or name} <= set(FAMILIES)


def test_vector_exp_and_log1p_are_as_exact_as_numpys():
    x = np.random.default_rng(0).uniform(-708, 709, 10**5)
    np.testing.assert_allclose(elementary.exp(x), np.exp(x), rtol=5e-16)
    np.testing.assert_array_equal(elementary.exp(np.array([-np.inf, np.nan, np.inf, 0])), [0, np.nan, np.inf, 1])
    small = np.append(np.exp(-np.abs(x) / 30), [0, 1])
    np.testing.assert_allclose(elementary.log1p_unit(small), np.log1p(small), rtol=1e-15)
