"""The loops of the families, of quadrature and of the samplers, each against its definition."""

import numpy as np
import pytest
from scipy import special, stats

from bigglmm.kernels import counts, logit, quadrature, samplers, tweedie


def test_the_logits_derivatives():
    eta, trials, successes = np.linspace(-6, 6, 13), np.full(13, 7.0), np.arange(13.0) % 8
    p = special.expit(eta)
    weights, residuals = trials * p * (1 - p), successes - trials * p
    loglik = successes * eta - trials * np.logaddexp(0, eta)
    expected = [loglik, residuals, -weights, weights * (2 * p - 1), weights * (6 * p * (1 - p) - 1)]
    series = np.empty((5, 13))
    logit.logit_series(successes, trials, eta, series[0], series[1], series[2:])
    np.testing.assert_allclose(series, expected, atol=1e-13)
    odds = np.exp(-np.abs(eta))
    third, logs = odds.copy(), np.log1p(odds)
    logit.logit_third_derivative(trials, eta, 2.0, third)
    totals = logit.logit_working(successes, trials, eta, odds, logs)
    np.testing.assert_allclose([third / 2, odds, logs], [expected[3], weights, residuals], atol=1e-13)
    np.testing.assert_allclose(totals, [loglik.sum(), (residuals**2 / weights).sum()])


def test_poissons_working_values_and_factorials():
    total, weight, eta = np.array([0, 2.5, 3, 40]), np.array([1, 2, 0.5, 3]), np.array([-1, 0, 1, 2.0])
    mu, score, expected = np.exp(eta), np.empty(4), weight * np.exp(eta)
    totals = counts.poisson_working(total, weight, eta, mu, score)
    np.testing.assert_allclose([mu, score], [expected, total - expected])
    np.testing.assert_allclose(totals, [total @ eta - expected.sum(), (score**2 / expected).sum()])
    counts.log_factorials(total, special.gammaln(np.arange(1.0, 9)), score)
    np.testing.assert_allclose(score, special.gammaln(total + 1))


@pytest.mark.parametrize("psi", [1e-3, 2.0])
def test_the_negative_binomials_parts_in_psi(psi):
    y, weight, mu = np.array([0, 3, 64, 500.0]), np.array([1, 2, 1, 3.0]), np.array([0.1, 2, 50, 400])
    j = np.arange(500)
    copies = weight @ (j < y[:, None])
    expected = [copies @ np.log1p(j * psi), copies @ (j / (1 + j * psi))]
    np.testing.assert_allclose(counts.negative_binomial_rising(y * weight, weight, psi), expected, rtol=1e-10)
    stepped = psi + 1e-30j
    slope = (-weight * (y + 1 / stepped) * np.log(1 + stepped * mu)).imag * 1e30
    np.testing.assert_allclose(counts.negative_binomial_psi_score(y * weight, weight, mu, psi), slope, rtol=1e-6)


def test_the_beta_binomials_distribution_function():
    y, law = np.arange(11.0), stats.betabinom(9, 0.3 / 0.2, 0.7 / 0.2)
    out = np.full(11, law.logpmf(0))
    counts.beta_binomial_cdf(y, np.full(11, 9.0), np.full(11, 0.3), 0.2, out)
    np.testing.assert_allclose(out, law.cdf(y))


@pytest.mark.parametrize("y", [0.01, 3.0, 1e5], ids=["first term", "tabled", "by strides"])
def test_tweedies_series_against_all_its_terms(y):
    def plain(log_phi, p):
        s, j = (2 - p) / (p - 1), np.arange(1, 20_000)
        z = s * (np.log(y / (p - 1)) - log_phi) - np.log(2 - p) - log_phi
        return special.logsumexp(j * z - special.gammaln(j + 1) - special.gammaln(j * s)) - np.log(y)

    def compiled(log_phi, p):
        return tweedie.tweedie_series(np.array([y]), np.exp([log_phi]), np.ones(1), p)

    at = np.array([0.2, 1.4])
    series = compiled(*at)
    in_phi, in_p = ((compiled(*at + step) - compiled(*at - step)) / 2e-6 for step in 1e-6 * np.eye(2))
    assert series[tweedie.VALUE] == pytest.approx(plain(*at), rel=1e-12)
    differences = [in_phi[tweedie.VALUE], in_p[tweedie.VALUE], in_phi[tweedie.PHI], in_p[tweedie.PHI], in_p[tweedie.P]]
    np.testing.assert_allclose(series[tweedie.PHI :], differences, rtol=1e-5, atol=1e-7)


def test_tweedies_working_values():
    total, weight, mu = np.random.default_rng(0).random((3, 9)) + 0.1
    score, working_weight = mu**-0.4, mu**0.6
    loglik, pearson = tweedie.tweedie_working(total, weight, score, working_weight, 1.4, 2.0)
    np.testing.assert_allclose([score, working_weight], [(total - weight * mu) / mu**0.4 / 2, weight * mu**0.6 / 2])
    assert loglik == pytest.approx((total * mu**-0.4 / -0.4 - weight * mu**0.6 / 0.6).sum() / 2)
    assert pearson == pytest.approx((score**2 / working_weight).sum())


GROUP = np.array([0, 0, 0, 1, 2, 2], np.int32)
MEMBERS = np.eye(3)[GROUP]


def test_quadratures_sums_at_the_mode():
    rng = np.random.default_rng(1)
    (a, z), (first, second, third) = rng.normal(size=(2, 2, 6)), rng.normal(size=(3, 6))
    S, (mode, v) = rng.normal(size=(2, 2, 3)), rng.normal(size=(2, 2, 3))
    Sa, seconds, thirds, moved, pulls = map(np.zeros, [(2, 6), (2, 2, 3), (2, 2, 2, 3), 6, (2, 2)])
    quadrature.add_products(S, a, GROUP, Sa)
    quadrature.add_curvatures(a, second, third, GROUP, seconds, thirds)
    quadrature.add_moves(a, Sa, v, GROUP, second, third, moved)
    quadrature.sum_pulls(z, Sa, mode, v, GROUP, moved, first, second, pulls)
    np.testing.assert_allclose(Sa, np.einsum("ei,efi->fi", a, S[..., GROUP]))
    np.testing.assert_allclose(seconds, (a[:, None] * a * second) @ MEMBERS)
    np.testing.assert_allclose(thirds, (a[:, None, None] * a[:, None] * a * third) @ MEMBERS)
    np.testing.assert_allclose(moved, (a * (Sa * third / 2 + v[:, GROUP] * second)).sum(0))
    np.testing.assert_allclose(pulls, z @ (moved * mode[:, GROUP] + second * Sa + first * v[:, GROUP]).T)


def test_quadratures_sums_over_the_nodes():
    rng = np.random.default_rng(2)
    (loglik, score), z, shares = rng.normal(size=(2, 4, 6)), rng.normal(size=(2, 6)), rng.random((4, 3))
    ends, columns = 2 * GROUP + np.array([1, 1, 0, 0, 1, 0], np.int32), np.array([0, 1, -1, 1, 0, 0])
    gains, slopes, means, scores = map(np.zeros, [(4, 3), (4, 2, 3), 6, (4, 2, 3)])
    quadrature.by_group(loglik, loglik[0], score, z, ends, gains, slopes)
    quadrature.add_means(score, shares, GROUP, means)
    quadrature.add_scores(score, z[0], columns, GROUP, scores)
    np.testing.assert_allclose(gains, (loglik - loglik[0]) @ MEMBERS)
    np.testing.assert_allclose(slopes, (score[:, None] * z) @ MEMBERS)
    np.testing.assert_allclose(means, (score * shares[:, GROUP]).sum(0))
    np.testing.assert_allclose(scores, (score[:, None] * z[0] * np.eye(3, 2)[columns].T) @ MEMBERS)


def normal_table(centre):
    """Return the tables of two rows whose log-density is -(u - centre)^2 / 2, which cubics interpolate exactly."""
    u = samplers.GRID - centre
    return np.tile(np.column_stack([-u * u / 2, -u]), (2, 1, 1))


def test_the_remainder_is_what_the_quadratic_leaves():
    deltas, out = np.random.default_rng(3).normal(size=(2, 5)), np.zeros((1, 5))
    samplers.remainders(normal_table(1), np.array([[2, 0.3, 0.7]] * 2), deltas, np.zeros(2, np.int64), out)
    np.testing.assert_allclose(out[0], (-((deltas / 2 - 1) ** 2) / 2 - 0.3 * deltas + 0.35 * deltas**2).sum(0))


@pytest.mark.parametrize("sampler", ["hamiltonian", "diagonal", "dense"])
def test_a_sampler_draws_a_known_posterior(sampler):
    """The likelihood is normal about 1, and the prior has the precision Q."""
    rng, n = np.random.default_rng(4), 40_000
    draws, thresholds, table = rng.normal(size=(n, 2)), rng.exponential(size=(n, 2)), normal_table(1)
    Q = np.array([[1, 0.5], [0.5, 1]]) if sampler == "dense" else np.eye(2)
    if sampler == "hamiltonian":
        sites, quadratic = np.arange(2), np.array([[1.0, 0, 0]] * 2)
        whitening = np.ones((2, 1)), sites, np.ones(2, np.int64), np.zeros((2, 0)), sites, sites, sites
        samplers.hamiltonian(np.zeros(2), table, quadratic, *whitening, 3, rng.uniform(0.5, 1.5, n), thresholds, draws)
    else:
        given = Q if sampler == "dense" else np.ones((2, 1))
        samplers.single_site(np.zeros(2), np.zeros(2), table, np.ones(2), given, thresholds, draws)
    covariance = np.linalg.inv(Q + np.eye(2))
    np.testing.assert_allclose(draws.mean(0), covariance.sum(1), atol=0.03)
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.03)
