"""The contract of every registered family, under every link that it takes."""

import numpy as np
import pytest
from scipy import stats

from bigglmm.model import elementary
from bigglmm.model.families import FAMILIES, make_family
from bigglmm.model.families.base import Observed

PAIRS = [(name, link) for name, kind in FAMILIES.items() for link in kind.links]
PSI = 0.4


def case(name, link):
    rng, family = np.random.default_rng(0), make_family(name, link)
    mu, n = rng.uniform(0.15, 0.85, 40), rng.integers(1, 200, 40).astype(float)
    mu = mu if family.takes_trials else mu * 150
    y = family.draw(rng, mu, n if family.takes_trials else np.ones(40), PSI)
    return family, y, n, family.rows(Observed(y, n if family.takes_trials else None)), family.link.link(mu), mu


@pytest.mark.parametrize(("name", "link"), PAIRS)
def test_four_derivatives(name, link):
    family, _, _, (t, w, *_), eta, _ = case(name, link)
    h = 1e-5 * np.maximum(np.abs(eta), 0.1 * (link not in ("inverse", "identity")))
    here, up, down = (family.derivatives(t, w, eta + step, PSI, 4) for step in (0, h, -h))
    for k in range(4):
        np.testing.assert_allclose(
            (up[k] - down[k]) / (2 * h), here[k + 1], rtol=2e-5, atol=1e-7 * np.abs(here[k + 1]).max()
        )
    np.testing.assert_allclose(family.third(t, w, eta, PSI), here[3], rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(("name", "link"), PAIRS)
def test_working_weight_is_the_expected_curvature(name, link):
    family, _, _, (t, w, *_), eta, mu = case(name, link)
    working = family.working(t, w, eta, PSI)
    kernel, score = family.derivatives(t, w, eta, PSI, 1)
    assert working.kernel == pytest.approx(kernel.sum())
    np.testing.assert_allclose(working.score, score, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(working.weight, -family.derivatives(w * mu, w, eta, PSI, 2)[2], rtol=1e-9)
    assert working.pearson == pytest.approx(((t / w - mu) ** 2 * w / family.variance(mu, PSI)).sum())


@pytest.mark.parametrize(("name", "link"), [pair for pair in PAIRS if FAMILIES[pair[0]].has_likelihood])
def test_likelihood_keeps_its_constants_and_its_slope_in_psi(name, link):
    family, y, n, (t, w, _, constants), eta, mu = case(name, link)
    law = {
        "poisson": lambda: stats.poisson(mu),
        "binomial": lambda: stats.binom(n, mu),
        "negative_binomial": lambda: stats.nbinom(1 / PSI, 1 / (1 + PSI * mu)),
        "gaussian": lambda: stats.norm(mu, PSI**0.5),
        "gamma": lambda: stats.gamma(1 / PSI, scale=mu * PSI),
    }[name]()

    def total(psi):
        rest = np.add(family.cell_terms(t, w, None, None, psi), family.constant(constants, psi))
        return rest + [family.derivatives(t, w, eta, psi, 0)[0].sum(), family.psi_derivatives(t, w, eta, psi)[0].sum()]

    assert total(PSI)[0] == pytest.approx((law.logpmf if family.discrete else law.logpdf)(y).sum(), rel=1e-11)
    np.testing.assert_allclose(family.cdf(y, mu, n if family.takes_trials else np.ones(40), PSI), law.cdf(y), rtol=1e-8)
    if family.parameter:
        assert total(PSI)[1] == pytest.approx((total(PSI + 1e-6)[0] - total(PSI - 1e-6)[0]) / 2e-6, rel=1e-5)
        up, down = (family.derivatives(t, w, eta, PSI + step, 2) for step in (1e-6, -1e-6))
        for k in (1, 2):
            np.testing.assert_allclose(
                family.psi_derivatives(t, w, eta, PSI)[k], (up[k] - down[k]) / 2e-6, rtol=1e-5, atol=1e-8
            )


def test_vector_exp_and_log1p_are_as_exact_as_numpys():
    x = np.random.default_rng(0).uniform(-708, 709, 10**5)
    np.testing.assert_allclose(elementary.exp(x), np.exp(x), rtol=5e-16)
    np.testing.assert_array_equal(elementary.exp(np.array([-np.inf, np.nan, np.inf, 0])), [0, np.nan, np.inf, 1])
    small = np.append(np.exp(-np.abs(x) / 30), [0, 1])
    np.testing.assert_allclose(elementary.log1p_unit(small), np.log1p(small), rtol=1e-15)
