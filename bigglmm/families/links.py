"""Links: the mean and its logarithms as functions of eta, each with derivatives up to the fourth."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from bigglmm.arrays import Floats, Series
from bigglmm.families.derivatives import compose, mirrored
from bigglmm.kernels.elementary import exp, log1p_unit

_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)
_CLOGLOG_RANGE = -700, 6.5  # of eta; beyond it the mean is 0 or 1 in floating point


def exp_of_series(series: Series) -> Series:
    """Return the derivatives of exp(g) from those of g."""
    return compose([np.exp(series[0])] * len(series), series)


def _log_of_series(series: Series) -> Series:
    """Return the derivatives of log(g) from those of g."""
    inverse = 1 / series[0]
    square = inverse * inverse
    return compose([np.log(series[0]), inverse, -square, 2 * square * inverse, -6 * square * square], series)


def _identity_series(eta: Floats, order: int) -> Series:
    """Return eta and its derivatives in itself."""
    zero = np.zeros_like(eta)
    return [eta, np.ones_like(eta), zero, zero, zero][: order + 1]


class Link(ABC):
    """A link function. Each method with an `order` returns a value and so many of its derivatives in eta.

    means: the range of the means that it can give.
    increasing: whether the mean increases with eta. A link that does not has a pole at eta = 0.
    multiplicative: whether exp(coefficient) is a ratio. ratio: what maps and reports call exp(effect).
    is_exponential: whether the mean is exp(eta). has_units: whether eta takes the units of the response.
    latent_variance: if the inverse link is a distribution function, the variance of that distribution.
    """

    name: str
    means = (0.0, 1.0)
    increasing = True
    multiplicative = False
    ratio: str | None = None
    is_exponential = False
    has_units = False
    latent_variance: float | None = None

    @abstractmethod
    def link(self, mu: Floats) -> Floats:
        """Return eta as a function of the mean."""

    @abstractmethod
    def inverse(self, eta: Floats) -> Floats:
        """Return the mean as a function of eta."""

    def mean(self, eta: Floats, order: int) -> Series:
        """Return the mean. A link defines this or `log_mean`, and gets the other."""
        return exp_of_series(self.log_mean(eta, order))

    def log_mean(self, eta: Floats, order: int) -> Series:
        return _log_of_series(self.mean(eta, order))

    def log_complement(self, eta: Floats, order: int) -> Series:
        """Return log(1 - mean), for a mean that is a probability."""
        mu = self.mean(eta, order)
        return _log_of_series([1 - mu[0], *(-term for term in mu[1:])])

    def mean_and_complement(self, eta: Floats, order: int) -> tuple[Series, Series]:
        """Return the mean and 1 - mean, each exact where it is small."""
        mu = self.mean(eta, order)
        complement = np.exp(self.log_complement(eta, 0)[0])
        return mu, [complement, *(-term for term in mu[1:])]


class IdentityLink(Link):
    name = "identity"
    means = (-np.inf, np.inf)
    has_units = True

    def link(self, mu: Floats) -> Floats:
        return mu

    def inverse(self, eta: Floats) -> Floats:
        return eta

    def mean(self, eta: Floats, order: int) -> Series:
        return _identity_series(eta, order)


class InverseLink(Link):
    name = "inverse"
    means = (-np.inf, np.inf)
    has_units = True
    increasing = False

    def link(self, mu: Floats) -> Floats:
        return 1 / mu

    def inverse(self, eta: Floats) -> Floats:
        return 1 / eta

    def mean(self, eta: Floats, order: int) -> Series:
        series = [1 / eta]
        for k in range(1, order + 1):
            series.append(-k * series[-1] * series[0])
        return series


class LogLink(Link):
    name = "log"
    means = (0.0, np.inf)
    multiplicative = True
    is_exponential = True
    ratio = "relative risk"

    def link(self, mu: Floats) -> Floats:
        return np.log(mu)

    def inverse(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def mean(self, eta: Floats, order: int) -> Series:
        return [np.exp(eta)] * (order + 1)

    def log_mean(self, eta: Floats, order: int) -> Series:
        return _identity_series(eta, order)


class _SymmetricLink(Link):
    """A link under which the mean at -eta is 1 less the mean at eta."""

    def log_complement(self, eta: Floats, order: int) -> Series:
        return mirrored(self.log_mean(-eta, order))


class LogitLink(_SymmetricLink):
    name = "logit"
    latent_variance = np.pi**2 / 3
    multiplicative = True
    ratio = "odds ratio"

    def link(self, mu: Floats) -> Floats:
        return np.log(mu) - np.log1p(-mu)

    def inverse(self, eta: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return 1 / (1 + np.exp(-eta))

    def log_mean(self, eta: Floats, order: int) -> Series:
        odds = exp(np.copysign(eta, -1))  # of the rarer outcome, so that nothing overflows
        series = [np.minimum(eta, 0) - log1p_unit(odds)]
        if order:
            likelier = 1 / (1 + odds)
            variance = odds * likelier * likelier
            complement = np.where(eta > 0, odds * likelier, likelier)
            series += [complement, -variance]
        if order > 2:
            series += [variance * (1 - 2 * complement), variance * (6 * variance - 1)]
        return series[: order + 1]


class ProbitLink(_SymmetricLink):
    name = "probit"
    latent_variance = 1.0

    def link(self, mu: Floats) -> Floats:
        from scipy.special import ndtri

        return ndtri(mu)

    def inverse(self, eta: Floats) -> Floats:
        from scipy.special import ndtr

        return ndtr(eta)

    def log_mean(self, eta: Floats, order: int) -> Series:
        """Return log(mean), whose first derivative is the inverse Mills ratio r, and r' = -r s for s = eta + r."""
        from scipy.special import log_ndtr

        series = [log_ndtr(eta)]
        if order:
            r = np.exp(-0.5 * eta * eta - _LOG_ROOT_2PI - series[0])
            s = eta + r
            series += [r, -r * s]
        if order > 2:
            series.append(-series[2] * (s + r) - r)
            series.append(-series[3] * (s + r) - 2 * series[2] * (1 + series[2]))
        return series[: order + 1]


class CloglogLink(Link):
    name = "cloglog"
    latent_variance = np.pi**2 / 6
    multiplicative = True
    ratio = "hazard ratio"

    def link(self, mu: Floats) -> Floats:
        return np.log(-np.log1p(-mu))

    def inverse(self, eta: Floats) -> Floats:
        return -np.expm1(-np.exp(eta))

    def log_mean(self, eta: Floats, order: int) -> Series:
        """Return log(mean), whose first derivative r has the derivative r s, where s = 1 - exp(eta) - r."""
        hazard = np.exp(np.clip(eta, *_CLOGLOG_RANGE))
        mu = -np.expm1(-hazard)
        series = [np.log(mu)]
        if order:
            r = hazard * np.exp(-hazard) / mu
            s = 1 - hazard - r
            series += [r, r * s]
        if order > 2:
            ds = -hazard - series[2]
            series.append(series[2] * s + r * ds)
            series.append(series[3] * s + 2 * series[2] * ds - r * (hazard + series[3]))
        return series[: order + 1]

    def log_complement(self, eta: Floats, order: int) -> Series:
        return [-np.exp(eta)] * (order + 1)


LOG = LogLink()
LOGIT = LogitLink()
LINKS: dict[str, Link] = {
    link.name: link for link in (LOG, LOGIT, ProbitLink(), CloglogLink(), IdentityLink(), InverseLink())
}
