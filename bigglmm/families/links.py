"""Links: the mean and its logarithms as functions of eta, each with derivatives up to the fourth."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from bigglmm.arrays import Floats, Series
from bigglmm.kernels.elementary import exp, log1p_unit

_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


def compose(outer: Series, inner: Series) -> Series:
    """Derivatives of f(g(eta)) from those of f at g and of g (Faa di Bruno's formula)."""
    f, g, out = outer, inner, [outer[0]]
    if len(g) > 1:
        out.append(f[1] * g[1])
    if len(g) > 2:
        square = g[1] * g[1]
        out.append(f[2] * square + f[1] * g[2])
    if len(g) > 3:
        out.append((f[3] * square + 3 * f[2] * g[2]) * g[1] + f[1] * g[3])
    if len(g) > 4:
        middle = f[2] * (3 * g[2] * g[2] + 4 * g[1] * g[3])
        out.append((f[4] * square + 6 * f[3] * g[2]) * square + middle + f[1] * g[4])
    return out


def _log(g: Series) -> Series:
    r = 1 / g[0]
    r2 = r * r
    return compose([np.log(g[0]), r, -r2, 2 * r2 * r, -6 * r2 * r2], g)


def _line(eta: Floats, order: int) -> Series:
    return [eta, np.ones_like(eta), *[np.zeros_like(eta)] * 3][: order + 1]


def _mirror(series: Series) -> Series:
    return [-term if k % 2 else term for k, term in enumerate(series)]


class Link(ABC):
    """means: all that it can give. A link that is not increasing has a pole at eta = 0.

    multiplicative: whether exp(coefficient) is a ratio. ratio: what maps and reports call exp(effect).
    is_exponential: whether the mean is exp(eta). has_units: whether eta takes the units of the response.
    """

    name: str
    means = (0.0, 1.0)
    increasing = True
    multiplicative = False
    ratio: str | None = None
    is_exponential = False
    has_units = False

    @abstractmethod
    def link(self, mu: Floats) -> Floats:
        """eta as a function of the mean."""

    @abstractmethod
    def inverse(self, eta: Floats) -> Floats:
        """The mean as a function of eta."""

    def mean(self, eta: Floats, order: int) -> Series:
        logs = self.log_mean(eta, order)
        return compose([np.exp(logs[0])] * 5, logs)

    def log_mean(self, eta: Floats, order: int) -> Series:
        return _log(self.mean(eta, order))

    def log_complement(self, eta: Floats, order: int) -> Series:
        """log(1 - mean), for probabilities."""
        mu = self.mean(eta, order)
        return _log([1 - mu[0], *(-term for term in mu[1:])])

    def both_sides(self, eta: Floats, order: int) -> tuple[Series, Series]:
        """The mean and 1 - mean, each exact where it is small."""
        mu = self.mean(eta, order)
        return mu, [np.exp(self.log_complement(eta, 0)[0]), *(-term for term in mu[1:])]


class IdentityLink(Link):
    name = "identity"
    means = (-np.inf, np.inf)
    has_units = True

    def link(self, mu: Floats) -> Floats:
        return mu

    def inverse(self, eta: Floats) -> Floats:
        return eta

    def mean(self, eta: Floats, order: int) -> Series:
        return _line(eta, order)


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
        out = [1 / eta]
        for k in range(1, order + 1):
            out.append(-k * out[-1] * out[0])
        return out


class LogLink(Link):
    name = "log"
    means = (0.0, np.inf)
    multiplicative = is_exponential = True
    ratio = "relative risk"

    def link(self, mu: Floats) -> Floats:
        return np.log(mu)

    def inverse(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def mean(self, eta: Floats, order: int) -> Series:
        return [np.exp(eta)] * (order + 1)

    def log_mean(self, eta: Floats, order: int) -> Series:
        return _line(eta, order)


class _Symmetric(Link):
    def log_complement(self, eta: Floats, order: int) -> Series:
        return _mirror(self.log_mean(-eta, order))


class LogitLink(_Symmetric):
    name = "logit"
    multiplicative = True
    ratio = "odds ratio"

    def link(self, mu: Floats) -> Floats:
        return np.log(mu) - np.log1p(-mu)

    def inverse(self, eta: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return 1 / (1 + np.exp(-eta))

    def log_mean(self, eta: Floats, order: int) -> Series:
        e = exp(np.copysign(eta, -1))
        out = [np.minimum(eta, 0) - log1p_unit(e)]
        if order:
            large = 1 / (1 + e)
            v = e * large * large
            q = np.where(eta > 0, e * large, large)
            out += [q, -v]
        if order > 2:
            out += [v * (1 - 2 * q), v * (6 * v - 1)]
        return out[: order + 1]


class ProbitLink(_Symmetric):
    name = "probit"

    def link(self, mu: Floats) -> Floats:
        from scipy.special import ndtri

        return ndtri(mu)

    def inverse(self, eta: Floats) -> Floats:
        from scipy.special import ndtr

        return ndtr(eta)

    def log_mean(self, eta: Floats, order: int) -> Series:
        from scipy.special import log_ndtr

        out = [log_ndtr(eta)]
        if order:
            r = np.exp(-0.5 * eta * eta - _LOG_ROOT_2PI - out[0])
            s = eta + r
            out += [r, -r * s]
        if order > 2:
            out.append(-out[2] * (s + r) - r)
            out.append(-out[3] * (s + r) - 2 * out[2] * (1 + out[2]))
        return out[: order + 1]


class CloglogLink(Link):
    name = "cloglog"
    multiplicative = True
    ratio = "hazard ratio"

    def link(self, mu: Floats) -> Floats:
        return np.log(-np.log1p(-mu))

    def inverse(self, eta: Floats) -> Floats:
        return -np.expm1(-np.exp(eta))

    def log_mean(self, eta: Floats, order: int) -> Series:
        e = np.exp(np.clip(eta, -700, 6.5))  # beyond these the mean is 0 or 1 in floating point
        p = -np.expm1(-e)
        out = [np.log(p)]
        if order:
            r = e * np.exp(-e) / p
            s = 1 - e - r
            out += [r, r * s]
        if order > 2:
            ds = -e - out[2]
            out.append(out[2] * s + r * ds)
            out.append(out[3] * s + 2 * out[2] * ds - r * (e + out[3]))
        return out[: order + 1]

    def log_complement(self, eta: Floats, order: int) -> Series:
        return [-np.exp(eta)] * (order + 1)


LOG, LOGIT = LogLink(), LogitLink()
LINKS: dict[str, Link] = {
    link.name: link for link in (LOG, LOGIT, ProbitLink(), CloglogLink(), IdentityLink(), InverseLink())
}
