"""Any family of counts or amounts, with a logistic part for its zeros. p0 is the inverse logit of zeta.

A cell holds zeros alone or positive rows alone. Either part changes a cell's kernel by a function F of l0, the log of
the plain family's chance of a zero, so all derivatives follow from F's and l0's.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bigglmm.arrays import Floats, Ints, Series
from bigglmm.families.base import Family, Merge, Observed, PreparedRows, WorkingValues, select, times
from bigglmm.families.links import LOGIT, compose
from bigglmm.kernels.elementary import exp, log1p_unit

_SHARED = ("name", "links", "parameters", "discrete", "means", "contains", "wider")
_RAREST = 1e-9
_LOWEST = -100.0  # the log of a mean whose fourth power a float still holds
_MISSING = 0.9  # the most of a zero's information that the working weights take as missing


def _of_psi(F: Series, l0: Series, moved: Series) -> Series:
    """The derivative in a parameter of F(l0) and of its first two in eta. moved: the same of l0 itself."""
    slope = compose(F[1:], l0[:3])
    second = slope[2] * moved[0] + 2 * slope[1] * moved[1] + slope[0] * moved[2]
    return [slope[0] * moved[0], slope[1] * moved[0] + slope[0] * moved[1], second]


def _placed(values: Floats, at: Ints, n: int) -> Floats:
    (out := np.zeros(n))[at] = values
    return out


@dataclass(frozen=True)
class TwoPart(Family):
    """prefix: of its coefficients' names. Its weights are copies, times the variance weight of an amount."""

    base: Family

    prefix: ClassVar[str]
    is_glm = False

    def __post_init__(self) -> None:
        vars(self).update({name: getattr(self.base, name) for name in _SHARED}, takes_weights=not self.base.discrete)

    @property
    def has_zeros(self) -> bool:
        return True

    @property
    def has_scale(self) -> bool:
        return self.base.has_scale

    @property
    def separates(self) -> bool:
        return False

    @property
    def merge(self) -> Merge:
        return "sums"

    def apart(self, t: Floats, w: Floats, count: Floats | None) -> list[Floats]:
        return self.base.apart(t, w, count) + [(t != 0) * 1.0] * (self.base.merge != "duplicates")

    def rows(self, observed: Observed) -> PreparedRows:
        y, _, offset, freq, var, _ = observed
        at = np.flatnonzero(y != 0)
        constants = self.base.rows(Observed(y[at], None, None, select(freq, at), select(var, at))).constants
        constants = np.append(constants, len(at) if freq is None else freq[at].sum())
        return PreparedRows(times(y, freq, var), times(np.ones_like(y), freq, var), offset, constants)

    def pearson_rows(self, constants: Floats, rows: float) -> float:
        """The positive ones. With the zeros, their own variance would hide any fault in that of large counts."""
        return float(constants[-1])

    def positive(self, n: int) -> Family:
        return Hurdle(self.link, self.base, zeta=np.full(n, -np.inf))

    @property
    def plain(self) -> Family:
        return self.base

    @property
    def _zeta(self) -> Floats:
        assert self.zeta is not None
        return self.zeta

    def log_share(self) -> Floats | float:
        return LOGIT.log_mean(-self._zeta, 0)[0]

    def _logistic(self, t: Floats, w: Floats) -> Series:
        """log(p0) for the zeros and log(1 - p0) for the others, with two derivatives in zeta."""
        sign, copies = (t == 0) * 2.0 - 1, self.copies(w)
        value, slope, curvature = LOGIT.log_mean(sign * self._zeta, 2)
        return [copies * value, copies * sign * slope, copies * curvature]

    def derivatives(self, t: Floats, w: Floats, eta: Floats, psi: Floats, order: int) -> Series:
        return self.partials(t, w, eta, psi, order)[0]

    def cell_terms(self, t: Floats, w: Floats, spread: Floats | None, count: Floats | None, psi: Floats) -> Floats:
        at = np.flatnonzero(t != 0)
        return self.base.cell_terms(t[at], w[at], select(spread, at), select(count, at), psi)

    def constant(self, constants: Floats, psi: Floats) -> Floats:
        return self.base.constant(constants[:-1], psi)

    def _pearson(self, t: Floats, w: Floats, eta: Floats, psi: Floats, spread: Floats | None) -> float:
        at = np.flatnonzero(t != 0)
        t, w, n, within = t[at], w[at], (w / self.copies(w))[at], 0 if spread is None else spread[at]
        mean, variance = self.positive(len(at)).moments(self.link.inverse(eta[at]), n, psi)
        return float((((t - w * mean) ** 2 / w + within) / (n * variance)).sum())

    @abstractmethod
    def _factor(self, mu: Floats, psi: Floats) -> Floats:
        """The chance of any positive response, over that in the plain family."""

    def variance(self, mu: Floats, psi: Floats) -> Floats:
        return self.moments(mu, np.ones_like(mu), psi)[1]

    def moments(self, mu: Floats, n: Floats, psi: Floats) -> tuple[Floats, Floats]:
        f = self._factor(mu, psi)
        own = f * self.base.moments(mu, n, psi)[1]
        return f * mu, np.maximum(own + f * (1 - f) * mu * mu, 1e-12 * own)  # it cancels where every count is 1

    def kurtosis(self, mu: Floats, n: Floats, psi: Floats) -> Floats:
        f, (mean, variance), own = self._factor(mu, psi), self.moments(mu, n, psi), self.base.moments(mu, n, psi)[1]
        gap, fourth = mu - mean, (3 + self.base.kurtosis(mu, n, psi)) * own**2
        fourth += gap * (4 * self.base.third_moment(mu, n, psi) + gap * (6 * own + gap * gap))
        return (f * fourth + (1 - f) * mean**4) / variance**2 - 3

    def cdf(self, y: Floats, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return np.where(y < 0, 0.0, 1 - self._factor(mu, psi) * (1 - self.base.cdf(y, mu, n, psi)))


class Inflated(TwoPart):
    """A zero has the chance p0 + (1 - p0) f(0). F is log(1 + exp(l0 - zeta))."""

    zeros, prefix = "zero_inflation", "inflate_"
    is_mixture = True

    @property
    def title(self) -> str:
        return f"zero-inflated {self.name}"

    def _mixed(self, l0: Floats, at: Ints | slice) -> Series:
        """F[1] is the chance that a zero is the plain family's."""
        gap = l0 - self._zeta[at]
        e = exp(np.copysign(gap, -1))
        large = 1 / (1 + e)
        plain, v = np.where(gap > 0, large, e * large), e * large * large
        return [np.maximum(gap, 0) + log1p_unit(e), plain, v, v * (1 - 2 * plain), v * (1 - 6 * v)]

    def partials(self, t: Floats, w: Floats, eta: Floats, psi: Floats, order: int) -> list[Series]:
        own, at, logistic = self.base.derivatives(t, w, eta, psi, order), np.flatnonzero(t == 0), self._logistic(t, w)
        copies = w[at]
        l0 = [term[at] / copies for term in own]
        F, found = self._mixed(l0[0], at), [own]
        for term, mixed in zip(own, compose(F, l0), strict=True):
            term[at] = copies * mixed
        for j in range(1, min(order, 2) + 1):
            signed = copies * (-1) ** j
            found.append([_placed(signed * term, at, len(t)) for term in compose(F[j:], l0[: order + 1 - j])])
        for series, term in zip(found, logistic, strict=False):
            series[0] += term
        return found

    def psi_derivatives(self, t: Floats, w: Floats, eta: Floats, psi: Floats) -> list[Series]:
        if not (found := self.base.psi_derivatives(t, w, eta, psi)):
            return found
        at = np.flatnonzero(t == 0)
        l0 = self.base.log_zero(eta[at], np.ones(len(at)), psi, 2)
        F = self._mixed(l0[0], at)
        for series in found:
            moved = [term[at] for term in series]
            for term, mixed in zip(series, _of_psi(F, l0, moved), strict=True):
                term[at] = mixed
            series.append(_placed(-F[2] * moved[0], at, len(t)))
        return found

    def missing(self, t: Floats, w: Floats, eta: Floats, psi: Floats) -> list[Floats]:
        at = np.flatnonzero(t == 0)
        own = t[at], np.ones(len(at)), eta[at], psi
        l0 = self.base.derivatives(*own, 2)
        (_, _, v, slope, _), square = self._mixed(l0[0], at), l0[1] ** 2
        moves = [l0[1:], (-1, 0), *self.base.psi_derivatives(*own)]
        found = [v * square, *(slope * move[0] * square + 2 * v * l0[1] * move[1] for move in moves)]
        return [_placed(w[at] * term, at, len(t)) for term in found]

    def working(self, t: Floats, w: Floats, eta: Floats, psi: Floats, spread: Floats | None = None) -> WorkingValues:
        """EM's weights, less as much of what a zero's unknown origin costs as leaves them positive."""
        (kernel, score), (slope,) = self.partials(t, w, eta, psi, 1)
        weight, own = self.base.working(t, w, eta, psi).weight, -self._logistic(t, w)[2]
        at = np.flatnonzero(t == 0)
        l0 = self.base.log_zero(eta[at], np.ones(len(at)), psi, 1)
        F = self._mixed(l0[0], at)
        weight[at] *= F[1]
        missing = _MISSING * np.fmin(w[at] * F[2], 1 / (l0[1] ** 2 / weight[at] + 1 / own[at]))
        weight[at] -= missing * l0[1] ** 2
        own[at] -= missing
        zeros = slope, _placed(missing * l0[1], at, len(t)), own
        return WorkingValues(float(kernel.sum()), score, weight, self._pearson(t, w, eta, psi, spread), zeros)

    def _factor(self, mu: Floats, psi: Floats) -> Floats:
        return LOGIT.inverse(-self._zeta)

    def log_zero(self, eta: Floats, n: Floats, psi: Floats, order: int) -> Series:
        l0 = self.base.log_zero(eta, n, psi, order)
        series = compose(self._mixed(l0[0], slice(None)), l0)
        structural, plain = LOGIT.log_mean(self._zeta, 0)[0], self.log_share()
        positive = -np.exp(plain) * np.expm1(l0[0])
        series[0] = np.where(
            positive < 0.5, np.log1p(-np.minimum(positive, 0.5)), np.logaddexp(structural, plain + l0[0])
        )
        return series

    def draw(self, rng: np.random.Generator, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return self.base.draw(rng, mu, n, psi) * (rng.logistic(size=len(mu)) > self._zeta)

    def limit(self, t: Floats, w: Floats) -> Floats:
        return self.base.limit(t, w)


class Hurdle(TwoPart):
    """A zero has the chance p0, and the rest is the plain family without its zeros. F is -log(1 - exp(l0))."""

    zeros, prefix = "hurdle", "hurdle_"

    @property
    def title(self) -> str:
        return f"{self.name} with a hurdle"

    def _truncation(self, eta: Floats, psi: Floats, order: int) -> tuple[Series, Series]:
        """F and l0."""
        l0 = self.base.log_zero(eta, np.ones_like(eta), psi, order)
        positive = -np.expm1(l0[0])
        odds = exp(l0[0]) / positive
        v = odds * (1 + odds)
        return [-np.log(positive), odds, v, v * (1 + 2 * odds), v * (1 + 6 * v)], l0

    def _floored(self, eta: Floats) -> Floats:
        """Raises eta to where the law of the positive counts has reached its limit, and nothing overflows yet."""
        return np.maximum(eta, _LOWEST) if self.discrete and self.link.is_exponential else eta

    def _floored_mean(self, mu: Floats) -> Floats:
        return np.maximum(mu, np.exp(_LOWEST)) if self.discrete and self.link.is_exponential else mu

    def _of_positives(self, t: Floats, w: Floats, eta: Floats, psi: Floats, order: int) -> Series:
        """Gives the kernel of the positive rows with its derivatives. Below the floor it is a straight line."""
        if not self.discrete:
            return self.base.derivatives(t, w, eta, psi, order)
        floored = self._floored(eta)
        below = eta - floored
        needed = max(order, 1) if below.any() else order
        plain = self.base.derivatives(t, w, floored, psi, needed)
        truncation = compose(*self._truncation(floored, psi, needed))
        series = [a + w * b for a, b in zip(plain, truncation, strict=True)]
        if below.any():
            series[0] += below * series[1]
        return series[: order + 1]

    def partials(self, t: Floats, w: Floats, eta: Floats, psi: Floats, order: int) -> list[Series]:
        at, none = np.flatnonzero(t != 0), np.zeros(len(t))
        series = self._of_positives(t[at], w[at], eta[at], psi, order)
        found, logistic = [[_placed(term, at, len(t)) for term in series]], self._logistic(t, w)
        found[0][0] += logistic[0]
        return found + [[logistic[j], *[none] * (order - j)] for j in range(1, min(order, 2) + 1)]

    def psi_derivatives(self, t: Floats, w: Floats, eta: Floats, psi: Floats) -> list[Series]:
        at, eta = np.flatnonzero(t != 0), self._floored(eta)
        found = self.base.psi_derivatives(t[at], w[at], eta[at], psi)
        if self.discrete and found:
            F, l0 = self._truncation(eta[at], psi, 2)
            for series, moved in zip(found, self.base.psi_derivatives(0 * w[at], w[at], eta[at], psi), strict=True):
                series[:] = map(np.add, series, _of_psi(F, l0, moved))
        return [[*(_placed(term, at, len(t)) for term in series), np.zeros(len(t))] for series in found]

    def working(self, t: Floats, w: Floats, eta: Floats, psi: Floats, spread: Floats | None = None) -> WorkingValues:
        (kernel, score, curvature), (slope, between), (own,) = self.partials(t, w, eta, psi, 2)
        eta = self._floored(eta)
        least = np.where(t != 0, self.base.working(t, w, eta, psi).weight * self._positive(eta, psi) / 2, 0)
        pearson = self._pearson(t, w, eta, psi, spread)
        return WorkingValues(float(kernel.sum()), score, np.maximum(-curvature, least), pearson, (slope, between, -own))

    def _positive(self, eta: Floats, psi: Floats) -> Floats:
        """The plain family's chance of a positive response."""
        return -np.expm1(self.base.log_zero(eta, np.ones_like(eta), psi, 0)[0]) if self.discrete else np.ones_like(eta)

    def moments(self, mu: Floats, n: Floats, psi: Floats) -> tuple[Floats, Floats]:
        return super().moments(self._floored_mean(mu), n, psi)

    def kurtosis(self, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return super().kurtosis(self._floored_mean(mu), n, psi)

    def _factor(self, mu: Floats, psi: Floats) -> Floats:
        return LOGIT.inverse(-self._zeta) / self._positive(self.link.link(mu), psi)

    def cdf(self, y: Floats, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return super().cdf(y, self._resolved(mu, psi), n, psi)

    def _resolved(self, mu: Floats, psi: Floats) -> Floats:
        """Where hardly any count is positive, their law no longer moves with mu, and the plain cdf would round to 1."""
        mu = self._floored_mean(mu)
        return mu * np.maximum(_RAREST / self._positive(self.link.link(mu), psi), 1)

    def escapes(self, psi: Floats) -> list[tuple[Floats, float]]:
        return self.base.escapes_truncated(psi)

    def expectation(self, eta: Floats, psi: Floats, order: int) -> Series:
        if not self.discrete:
            return self.link.mean(eta, order)
        eta = self._floored(eta)
        pairs = zip(self.link.log_mean(eta, order), compose(*self._truncation(eta, psi, order)), strict=True)
        logs = [a + b for a, b in pairs]
        return compose([np.exp(logs[0])] * 5, logs)

    def log_zero(self, eta: Floats, n: Floats, psi: Floats, order: int) -> Series:
        return [LOGIT.log_mean(self._zeta, 0)[0], *[np.zeros_like(eta)] * order]

    def draw(self, rng: np.random.Generator, mu: Floats, n: Floats, psi: Floats) -> Floats:
        y, passed = self.base.draw(rng, mu, n, psi), rng.logistic(size=len(mu)) > self._zeta
        if self.discrete:  # a zero is drawn again by inversion, as rejection might never end
            at = np.flatnonzero(passed & (y == 0))
            mu = self._resolved(mu[at], psi)
            level = 1 - rng.random(len(at)) * self._positive(self.link.link(mu), psi)
            low, high = np.zeros(len(at)), np.full(len(at), 2.0**40)
            while len(left := np.flatnonzero(high > low + 1)):
                middle = np.minimum(2 * low[left] + 1, (low[left] + high[left]) // 2)
                reached = ~(self.base.cdf(middle, mu[left], n[at[left]], psi) < level[left])
                high[left[reached]], low[left[~reached]] = middle[reached], middle[~reached]
            y[at] = high
        return y * passed


PARTS: dict[str, type[TwoPart]] = {str(kind.zeros): kind for kind in (Inflated, Hurdle)}
