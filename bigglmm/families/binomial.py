"""Successes out of trials."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Series
from bigglmm.families.base import Family, Observed, PreparedRows, WorkingValues, is_fractional, refuse, times
from bigglmm.families.parameters import DISPERSION
from bigglmm.families.poisson import log_factorial
from bigglmm.kernels.elementary import exp, log1p_unit
from bigglmm.kernels.logit import logit_series, logit_third_derivative, logit_working

_SHARES = "If it is a share, name its trials with var_weights=, and not with trials= or cbind()"


class Binomial(Family):
    name = "binomial"
    links = ("logit", "probit", "cloglog", "log", "identity")
    takes_trials = True
    canonical = "logit"
    discrete = True
    means = (0.0, 1.0)
    wider = ("quasibinomial", "beta_binomial")

    @property
    def has_empirical_link(self) -> bool:
        return not self.link.has_units

    @property
    def has_latent_normal(self) -> bool:
        return self.link.name == "probit"

    def rows(self, observed: Observed) -> PreparedRows:
        y, trials, offset, freq, var, _ = observed
        refuse(y < 0, y, "and successes cannot be negative. Correct or remove such rows")
        if trials is None:
            refuse(y > 1, y, "above 1. For counts of successes, name the column of trials with trials=")
            n = np.ones_like(y)
        else:
            refuse(y > trials, y, "more successes than trials. Correct or remove such rows")
            n = trials
        constant = self._choose(observed) if self.has_likelihood else 0.0
        return PreparedRows(times(y, freq, var), times(n, freq, var), offset, np.array([constant]))

    @staticmethod
    def _choose(observed: Observed) -> float:
        y, n, _, freq, var, _ = observed
        if n is None:
            if not ((y > 0) & (y < 1)).any():
                return 0.0
            # A proportion, with its trials as the variance weight, as R takes it.
            n, var = np.ones_like(y) if var is None else var, None
            problem = "a proportion of unknown trials. Give successes and trials=, or use 'quasibinomial'"
            refuse((y > 0) & (y < 1) & is_fractional(y * n), y, problem)
            y = y * n
        elif (y != np.rint(y)).any() or (n != np.rint(n)).any():
            remedy = _SHARES if y.max() <= 1 else "Give counts, or use family='quasibinomial'"
            problem = f"but successes and trials must be whole. {remedy}"
            refuse(is_fractional(y) | is_fractional(n), y, problem)
        return float(times(log_factorial(n) - log_factorial(y) - log_factorial(n - y), freq, var).sum())

    def derivatives(self, t: Floats, w: Floats, eta: Floats, psi: Floats, order: int) -> Series:
        if self.link.name == "logit" and eta.shape == t.shape == (len(t),):
            value, score, higher = np.empty(len(t)), np.empty(len(t)), np.empty((3, len(t) * (order > 1)))
            logit_series(t, w, eta, value, score, higher)
            out = [value, score, *higher][: order + 1]
        elif self.link.name == "logit":
            log_p, *rest = self.link.log_mean(eta, order)
            out = [w * log_p - (w - t) * eta, *(w * term for term in rest)]
            if order:
                out[1] -= w - t
        else:
            pairs = zip(self.link.log_mean(eta, order), self.link.log_complement(eta, order), strict=True)
            out = [t * p + (w - t) * q for p, q in pairs]
        return out if self.dispersion(psi) == 1 else [term / psi[0] for term in out]

    def working(self, t: Floats, w: Floats, eta: Floats, psi: Floats, spread: Floats | None = None) -> WorkingValues:
        if self.link.name == "logit" and self.dispersion(psi) == 1:
            e = exp(np.copysign(eta, -1))
            log = log1p_unit(e)
            total, pearson = logit_working(t, w, eta, e, log)
            within = 0.0 if spread is None else float((spread * w / (e + 1e-300)).sum())
            return WorkingValues(total, log, e, pearson + within)
        phi = self.dispersion(psi)
        (log_p, dp), (log_q, dq) = self.link.log_mean(eta, 1), self.link.log_complement(eta, 1)
        p, q = np.exp(log_p), np.exp(log_q)
        squares = (t * q - (w - t) * p) ** 2 / w + (0 if spread is None else spread)
        return WorkingValues(
            float(t @ log_p + (w - t) @ log_q) / phi,
            (t * dp + (w - t) * dq) / phi,
            -w * dp * dq / phi,
            float((squares / (p * q + 1e-300)).sum()) / phi,
        )

    def third(self, t: Floats, w: Floats, eta: Floats, psi: Floats) -> Floats:
        if self.link.name != "logit":
            return super().third(t, w, eta, psi)
        logit_third_derivative(w, eta, 1 / self.dispersion(psi), third := exp(np.copysign(eta, -1)))
        return third

    def variance(self, mu: Floats, psi: Floats) -> Floats:
        return mu * (1 - mu) * self.dispersion(psi)

    def kurtosis(self, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return (1 - 6 * mu * (1 - mu)) / (n * mu * (1 - mu))

    def draw(self, rng: np.random.Generator, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return rng.binomial(np.rint(n).astype(np.int64), mu).astype(float)

    def cdf(self, y: Floats, mu: Floats, n: Floats, psi: Floats) -> Floats:
        from scipy.special import bdtr

        return np.where(y < 0, 0.0, bdtr(np.clip(y, 0, n), np.rint(n).astype(np.int64), mu))

    def limit(self, t: Floats, w: Floats) -> Floats:
        low = (t == 0) & (w > 0) & (self.link.name != "identity")
        high = (t >= w) & (w > 0) & (self.link.name not in ("identity", "log"))
        return high.astype(float) - low


class QuasiBinomial(Binomial):
    name = "quasibinomial"
    parameters = (DISPERSION,)
    has_dispersion = True
    has_likelihood = False

    def doubt(self, observed: Observed) -> str | None:
        y, n = observed.y, observed.trials
        if n is None or y.max() > 1 or n.max() <= 1 or not is_fractional(y).any():
            return None
        return f"lies between 0 and 1, and was taken as the successes out of its trials. {_SHARES}"

    def stand_in(self, n: Floats, psi: Floats) -> tuple[Floats, Floats]:
        return np.clip(np.rint(n / psi[0]), 1, 1e9), np.ones(1)
