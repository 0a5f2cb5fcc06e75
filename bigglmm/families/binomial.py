"""Successes out of trials. A cell's total is its successes, and its weight is its trials."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Series
from bigglmm.families.base import Family
from bigglmm.families.distribution import ResponseDistribution
from bigglmm.families.likelihood import TINY, CellSums, Etas, MeanLikelihood, WorkingValues
from bigglmm.families.links import Link
from bigglmm.families.parameters import DISPERSION
from bigglmm.families.poisson import log_factorial
from bigglmm.families.response import Observed, PreparedRows, ResponseRules, is_fractional, refuse, times
from bigglmm.kernels.elementary import exp, log1p_unit
from bigglmm.kernels.logit import logit_series, logit_third_derivative, logit_working

_SHARES = "If it is a share, name its trials with var_weights=, and not with trials= or cbind()"
_MAX_TRIALS = 1e9  # of the binomial that stands in for a quasibinomial


def _log_binomial_coefficients(observed: Observed) -> float:
    """Check that the successes and the trials are whole, and return the sum of log(n choose y)."""
    y, n, _, freq, var, _ = observed
    if n is None:
        is_share = (y > 0) & (y < 1)
        if not is_share.any():
            return 0.0
        # A proportion, with its trials as the variance weight, as R takes it.
        n = np.ones_like(y) if var is None else var
        var = None
        problem = "a proportion of unknown trials. Give successes and trials=, or use 'quasibinomial'"
        refuse(is_share & is_fractional(y * n), y, problem)
        y = y * n
    elif (y != np.rint(y)).any() or (n != np.rint(n)).any():
        remedy = _SHARES if y.max() <= 1 else "Give counts, or use family='quasibinomial'"
        refuse(is_fractional(y) | is_fractional(n), y, f"but successes and trials must be whole. {remedy}")
    return float(times(log_factorial(n) - log_factorial(y) - log_factorial(n - y), freq, var).sum())


class BinomialResponse(ResponseRules):
    def prepare(self, observed: Observed) -> PreparedRows:
        y, trials, offset, freq, var, _ = observed
        refuse(y < 0, y, "and successes cannot be negative. Correct or remove such rows")
        if trials is None:
            refuse(y > 1, y, "above 1. For counts of successes, name the column of trials with trials=")
            trials = np.ones_like(y)
        else:
            refuse(y > trials, y, "more successes than trials. Correct or remove such rows")
        constant = _log_binomial_coefficients(observed) if self.family.has_likelihood else 0.0
        return PreparedRows(times(y, freq, var), times(trials, freq, var), offset, np.array([constant]))

    def infinite_side(self, total: Floats, weight: Floats) -> Floats:
        """Return -1 for a group of failures alone and +1 for one of successes alone, and otherwise 0.

        It is 0 too where the link reaches that mean of 0 or 1 at a finite eta.
        """
        link = self.family.link.name
        only_failures = (total == 0) & (weight > 0) & (link != "identity")
        only_successes = (total >= weight) & (weight > 0) & (link not in ("identity", "log"))
        return only_successes.astype(float) - only_failures


class QuasiBinomialResponse(BinomialResponse):
    def likely_mistake(self, observed: Observed) -> str | None:
        y, trials = observed.y, observed.trials
        if trials is None or y.max() > 1 or trials.max() <= 1 or not is_fractional(y).any():
            return None
        return f"lies between 0 and 1, and was taken as the successes out of its trials. {_SHARES}"


def _series(link: Link, t: Floats, w: Floats, eta: Floats, order: int) -> Series:
    """Return t log(mu) + (w - t) log(1 - mu) for t successes in w trials, with its derivatives in eta."""
    if link.name != "logit":
        pairs = zip(link.log_mean(eta, order), link.log_complement(eta, order), strict=True)
        return [t * log_p + (w - t) * log_q for log_p, log_q in pairs]
    if eta.shape == t.shape == (len(t),):
        value = np.empty(len(t))
        score = np.empty(len(t))
        higher = np.empty((3, len(t) if order > 1 else 0))  # the second to the fourth derivative, if they are wanted
        logit_series(t, w, eta, value, score, higher)
        return [value, score, *higher][: order + 1]
    # The compiled loop does not broadcast. Under the logit, log(1 - mu) is log(mu) - eta.
    log_p, *slopes = link.log_mean(eta, order)
    series = [w * log_p - (w - t) * eta, *(w * slope for slope in slopes)]
    if order:
        series[1] -= w - t
    return series


class BinomialLikelihood(MeanLikelihood):
    def series(self, cells: CellSums, eta: Floats, psi: Floats, order: int) -> Series:
        series = _series(self.link, cells.total, cells.weight, eta, order)
        return series if self.family.dispersion(psi) == 1 else [term / psi[0] for term in series]

    def working(self, cells: CellSums, etas: Etas, psi: Floats) -> WorkingValues:
        dispersion = self.family.dispersion(psi)
        if self.family.is_canonical and dispersion == 1:
            return self._working_logit(cells, etas[0])
        t, w = cells.total, cells.weight
        log_p, log_p_slope = self.link.log_mean(etas[0], 1)
        log_q, log_q_slope = self.link.log_complement(etas[0], 1)
        p = np.exp(log_p)
        q = np.exp(log_q)
        # t q - (w - t) p is the residual t - w p, in a form that does not cancel where p is near 1.
        squares = (t * q - (w - t) * p) ** 2 / w
        if cells.within_ss is not None:
            squares += cells.within_ss
        return WorkingValues(
            loglik=float(t @ log_p + (w - t) @ log_q) / dispersion,
            scores=[(t * log_p_slope + (w - t) * log_q_slope) / dispersion],
            weights=[-w * log_p_slope * log_q_slope / dispersion],
            pearson=float((squares / (p * q + TINY)).sum()) / dispersion,
        )

    @staticmethod
    def _working_logit(cells: CellSums, eta: Floats) -> WorkingValues:
        # The loop takes exp(-|eta|) and its log1p, and overwrites them with the weight and the score.
        weight = exp(np.copysign(eta, -1))
        score = log1p_unit(weight)
        loglik, pearson = logit_working(cells.total, cells.weight, eta, weight, score)
        if cells.within_ss is not None:
            pearson += float((cells.within_ss * cells.weight / (weight + TINY)).sum())
        return WorkingValues(loglik, [score], [weight], pearson)

    def weight_slopes(self, cells: CellSums, etas: Etas, psi: Floats) -> list[Floats]:
        if not self.family.is_canonical:
            return super().weight_slopes(cells, etas, psi)
        third = exp(np.copysign(etas[0], -1))  # the loop overwrites it
        logit_third_derivative(cells.weight, etas[0], 1 / self.family.dispersion(psi), third)
        return [third]


class BinomialDistribution(ResponseDistribution):
    def variance(self, mu: Floats, psi: Floats) -> Floats:
        return mu * (1 - mu) * self.family.dispersion(psi)

    def kurtosis(self, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return (1 - 6 * mu * (1 - mu)) / (n * mu * (1 - mu))

    def log_zero(self, eta: Floats, n: Floats, psi: Floats, order: int) -> Series:
        return _series(self.link, np.zeros_like(eta), n, eta, order)

    def draw(self, rng: np.random.Generator, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return rng.binomial(np.rint(n).astype(np.int64), mu).astype(float)

    def cdf(self, y: Floats, mu: Floats, n: Floats, psi: Floats) -> Floats:
        from scipy.special import bdtr

        return np.where(y < 0, 0.0, bdtr(np.clip(y, 0, n), np.rint(n).astype(np.int64), mu))


class QuasiBinomialDistribution(BinomialDistribution):
    """A binomial whose trials are divided by the dispersion stands in for it."""

    def stand_in(self, n: Floats, psi: Floats) -> tuple[Floats, Floats]:
        return np.clip(np.rint(n / psi[0]), 1, _MAX_TRIALS), np.ones(1)


class Binomial(Family):
    name = "binomial"
    links = ("logit", "probit", "cloglog", "log", "identity")
    canonical = "logit"
    takes_trials = True
    discrete = True
    means = (0.0, 1.0)
    wider = ("quasibinomial", "beta_binomial")

    response_type = BinomialResponse
    likelihood_type = BinomialLikelihood
    distribution_type = BinomialDistribution

    @property
    def has_empirical_link(self) -> bool:
        return not self.link.has_units

    @property
    def has_latent_normal(self) -> bool:
        return self.link.name == "probit"


class QuasiBinomial(Binomial):
    name = "quasibinomial"
    parameters = (DISPERSION,)
    has_dispersion = True
    has_likelihood = False

    response_type = QuasiBinomialResponse
    distribution_type = QuasiBinomialDistribution
