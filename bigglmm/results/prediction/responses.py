"""The distribution of a new response: its family's, mixed over the normal distribution of its predictors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bigglmm.arrays import Bools, Floats, Ints
from bigglmm.families.base import Family
from bigglmm.families.distribution import ResponseDistribution
from bigglmm.families.links import LOGIT
from bigglmm.linalg.quadrature import normal_nodes
from bigglmm.results.prediction.predictor import Linear

_RULES = ((0.1, 3), (0.6, 9))  # Gauss-Hermite nodes, by how far a standard error of eta moves the response
_GRADED = 40  # nodes beyond that, where the chance of a response falls steeply in eta
_REACH = 7.0  # standard errors
_ROWS = 2**12
_TOL = 1e-7  # in the normal quantile of a limit's chance
_MOST_STEPS = 200


def mean_in_range(family: Family, eta: Floats) -> Floats:
    """Returns the inverse link of eta, held just inside the family's range."""
    low, high = family.means
    mean = family.link.inverse(eta if family.link.increasing else np.maximum(eta, 0))
    return np.clip(mean, max(low + 1e-100, -1e100), min(high - 2.0**-53, 1e100))


@dataclass(frozen=True)
class Mixture:
    """n: as in `ResponseDistribution`. further, further_covariance: as in `Linear`."""

    family: Family
    psi: Floats
    n: Floats
    eta: Floats
    sd: Floats
    further: Floats | None
    further_covariance: Floats | None

    def take(self, rows: Ints | Bools | slice) -> Mixture:
        further = None if self.further is None else self.further[:, rows]
        covariance = None if self.further_covariance is None else self.further_covariance[..., rows]
        return Mixture(self.family, self.psi, self.n[rows], self.eta[rows], self.sd[rows], further, covariance)

    def _distribution_given(self, u: Floats) -> ResponseDistribution:
        """Return the distribution over the errors that the further predictors have where eta's is u."""
        if self.further is None or self.further_covariance is None:
            return self.family.distribution()
        means, sds = [], []
        for k, (mean, covariance) in enumerate(zip(self.further, self.further_covariance, strict=True), 1):
            slope = np.where(self.sd > 0, covariance[0] / self.sd, 0)
            means.append((mean + u * slope).ravel())
            sds.append(np.tile(np.sqrt(np.maximum(covariance[k] - slope**2, 0)), len(u)))
        return self.family.distribution(means).averaged(np.array(sds))

    def given(self, u: Floats) -> tuple[ResponseDistribution, Floats, Floats]:
        """The distribution, the mean and n, all flat, where eta is u standard errors off. u: (nodes, rows)."""
        eta = self.eta + u * self.sd
        return self._distribution_given(u), mean_in_range(self.family, eta.ravel()), np.tile(self.n, len(u))

    def nodes(self) -> tuple[Floats, Floats]:
        """Returns Gauss-Hermite nodes and weights that are enough for the moments of every row."""
        sd = 1 if self.family.link.has_units else min(self.sd.max(), 4)
        return normal_nodes(int(6 + 10 * sd + 5 * sd**2))

    def moments(self) -> tuple[Floats, Floats]:
        """Under the inverse link there are none, and these are the delta method's."""
        if not self.family.link.increasing:
            distribution, mu, n = self.given(np.zeros((1, 1)))
            mean, variance = distribution.moments(mu, n, self.psi)
            return mean, variance + (self.family.link.mean(self.eta, 1)[1] * self.sd) ** 2
        nodes, weights = self.nodes()
        distribution, mu, n = self.given(nodes[:, None])
        means, variances = (own.reshape(len(nodes), -1) for own in distribution.moments(mu, n, self.psi))
        return (mean := weights @ means), weights @ (variances + (means - mean) ** 2)

    def _width(self, eta: Floats) -> Floats:
        """The change in eta that moves the mean by the response's standard deviation, or else bends the link."""
        plain = self.family.distribution(() if self.further is None else self.further).plain
        scale = self.n if self.family.takes_trials else 1
        sd, slope = (
            np.sqrt(plain.moments(mean_in_range(self.family, eta), self.n, self.psi)[1]),
            plain.link.mean(eta, 1)[1],
        )
        return np.fmin(sd / np.abs(scale * slope), np.inf if plain.link.has_units else 1)

    def steepness(self) -> Floats:
        return self.sd / np.minimum(self._width(self.eta - 3 * self.sd), self._width(self.eta + 3 * self.sd))

    def by_rule(self, wanted: Bools) -> Iterator[tuple[Ints, int]]:
        """Yields the wanted rows in blocks, each with the number of nodes that `tail` needs for it."""
        rules = np.searchsorted([bound for bound, _ in _RULES], self.steepness())
        for rule, nodes in enumerate([*(nodes for _, nodes in _RULES), _GRADED]):
            chosen = np.flatnonzero(wanted & (rules == rule))
            for first in range(0, len(chosen), _ROWS):
                yield chosen[first : first + _ROWS], nodes

    def _graded(self, y: Floats) -> tuple[Floats, Floats]:
        """A trapezoid rule in asinh of the distance from where the mean is y."""
        family, half = self.family, self.family.distribution().spacing(self.n) / 2 * self.family.discrete
        share = (y + half) / (self.n + 1) if family.takes_trials else y + half
        centre = np.clip(np.nan_to_num((family.link.link(share) - self.eta) / self.sd, nan=-_REACH), -_REACH, _REACH)
        width = np.clip(self._width(self.eta + centre * self.sd) / self.sd, 1e-4, 1)
        low, high = (np.arcsinh((end - centre) / width) for end in (-_REACH, _REACH))
        t = np.linspace(low, high, _GRADED)
        u = centre + width * np.sinh(t)
        return u, width * np.cosh(t) * (t[1] - t[0]) * np.exp(-u * u / 2) / np.sqrt(2 * np.pi)

    def tail(self, y: Floats, upper: bool, nodes: int) -> Floats:
        """The chance of at most y, or of more. The graded rule is accurate only in the lesser of the two."""
        u, weights = self._graded(y) if nodes == _GRADED else (own[:, None] for own in normal_nodes(nodes))
        distribution, mu, n = self.given(u)
        below = distribution.cdf(np.tile(y, nodes), mu, n, self.psi).reshape(nodes, -1)
        return (weights * (1 - below if upper else below)).sum(0)

    def cdf(self, y: Floats, nodes: int) -> Floats:
        """Returns the chance of at most y, from the lesser tail."""
        below = self.tail(y, False, nodes)
        return np.where(below < 0.5, below, 1 - self.tail(y, True, nodes))


class _Scale:
    """On which a response is near normal: itself, its logarithm or its log odds. A discrete one counts its steps."""

    def __init__(self, family: Family) -> None:
        self.discrete, self._real = family.discrete, family.means[0] < 0
        self._share = family.means[1] == 1 and not family.discrete

    def to(self, y: Floats) -> Floats:
        return y if self._real else LOGIT.link(y) if self._share else np.log(np.maximum(y + self.discrete / 2, 0))

    def back(self, u: Floats) -> Floats:
        return u if self._real else LOGIT.inverse(u) if self._share else np.exp(u) - self.discrete / 2

    def spread(self, mean: Floats, sd: Floats) -> Floats:
        if self._real:
            return sd
        return np.sqrt(np.log1p((sd / (mean * (1 - mean) if self._share else mean + self.discrete / 2)) ** 2))


def _quantile(mixture: Mixture, mean: Floats, sd: Floats, z: float, nodes: int) -> Floats:
    """The least y whose chance of not being exceeded reaches the normal's at z, by secants within a bracket."""
    from scipy.special import ndtri

    family, count, scale = mixture.family, len(mean), _Scale(mixture.family)
    step = family.distribution().spacing(mixture.n) if scale.discrete else np.ones(count)

    def gap(rows: Ints, y: Floats) -> Floats:
        chance = np.clip(mixture.take(rows).tail(y * step[rows], z > 0, nodes), 0, 1)
        return ndtri(chance) * (-1 if z > 0 else 1) - z

    low = np.full(count, -1.0 if scale.discrete else family.means[0])
    high = np.rint(mixture.n) if family.takes_trials else np.full(count, family.means[1])
    if family.has_zeros:
        high[gap(np.arange(count), np.zeros(count)) >= 0], low[:] = 0, 0
    stride = np.maximum(scale.spread(mean / step, sd / step), 1e-300)
    target, last = scale.to(mean / step) + z * stride, np.full((2, count), np.nan)
    rows = np.flatnonzero(high > low + scale.discrete)
    for turn in range(_MOST_STEPS):
        if not len(rows):
            break
        y = scale.back(target[rows])
        y = np.clip(np.rint(y), low[rows] + 1, high[rows] - 1) if scale.discrete else y
        u, found = scale.to(y), gap(rows, y)
        met = (np.abs(found) < _TOL * (not scale.discrete)) | np.isnan(found) | ~np.isfinite(u)
        high[rows], low[rows] = np.where((found >= 0) | met, y, high[rows]), np.where(found < 0, y, low[rows])
        slope = (u - last[0, rows]) / (found - last[1, rows])
        reach, ends = stride[rows] * 2.0 ** min(turn, 30), (scale.to(low[rows]), scale.to(high[rows]))
        guess = u - np.clip(found * np.where(slope > 0, slope, reach), -2 * reach, 2 * reach)
        halve = np.isfinite(ends[0] + ends[1]) & ~((ends[0] < guess) & (guess < ends[1]) & (turn < 8 or turn % 2))
        target[rows], last[:, rows] = np.where(halve, (ends[0] + ends[1]) / 2, guess), (u, found)
        width = high[rows] - low[rows]
        rows = rows[~met & (width > scale.discrete) & ~(width < 1e-12 * np.abs(high[rows]))]
    return high * step


def limits(
    family: Family, psi: Floats, linear: Linear, n: Floats, z: float, widening: Floats | float = 1.0
) -> dict[str, Floats]:
    """Returns the standard deviation and the limits, on the scale of the mean: for a binomial, as shares of its trials.

    widening: the factor that allows for the estimated variances, in the limits alone. It multiplies the standard
    deviation of a normal response, and otherwise that of eta.
    """
    if family.is_linear:
        noise = psi[0] / np.where(n > 0, n, np.nan)
        sd = np.sqrt(linear.variance + noise)
        return {"se": sd, "lower": linear.eta - z * widening * sd, "upper": linear.eta + z * widening * sd}
    out = np.full((3, len(n)), np.nan)
    known = np.isfinite(linear.eta + linear.variance) & (n > 0)
    if linear.further is not None and linear.further_covariance is not None:
        known &= np.isfinite(linear.further.sum(0) + linear.further_covariance.sum((0, 1)))
    n, psi = family.distribution().stand_in(n, psi)
    whole = Mixture(family, psi, n, linear.eta, np.sqrt(linear.variance), linear.further, linear.further_covariance)
    widened = replace(whole, sd=whole.sd * widening)
    with np.errstate(all="ignore"):
        certain = np.isinf(linear.eta)
        out[1:, certain] = family.link.inverse(linear.eta[certain])
        for rows, nodes in widened.by_rule(known):
            mean, variance = whole.take(rows).moments()
            sd = np.sqrt(variance)
            lower, upper = (_quantile(widened.take(rows), mean, sd, side * z, nodes) for side in (-1, 1))
            out[:, rows] = np.array([sd, lower, upper]) / (n[rows] if family.takes_trials else 1)
    return dict(zip(("se", "lower", "upper"), out, strict=True))
