"""The distribution of a new response: its family's, mixed over the normal distribution of its predictors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bigglmm.arrays import Bools, Floats, Index, Ints
from bigglmm.families.base import Family
from bigglmm.families.distribution import ResponseDistribution
from bigglmm.linalg.quadrature import normal_nodes
from bigglmm.results.prediction.linear_predictor import FurtherPredictors, distribution_at

# A row's rule depends on its steepness: how far a standard error of eta moves the response. Up to each of these
# bounds it has so many Gauss-Hermite nodes. Beyond them the chance of a response falls steeply in eta, and it has
# the graded rule.
_STEEPNESS_BOUNDS = (0.1, 0.6)
_HERMITE_NODES = (3, 9)
_GRADED_NODES = 40
_GRADED_RANGE = 7.0  # standard errors to either side
_MIN_GRADED_WIDTH = 1e-4  # standard errors
_BLOCK_ROWS = 2**12
_LARGEST_MEAN = 1e100  # whose square and cube are still finite


def mean_in_range(family: Family, eta: Floats) -> Floats:
    """Return the inverse link of eta, clipped to just inside the family's range."""
    lowest, highest = family.means
    mean = family.link.inverse(eta if family.link.increasing else np.maximum(eta, 0))
    return np.clip(mean, max(lowest + 1 / _LARGEST_MEAN, -_LARGEST_MEAN), min(highest - 2.0**-53, _LARGEST_MEAN))


@dataclass(frozen=True)
class ResponseMixture:
    """The responses of some rows of sizes n, whose linear predictors are normal with the means eta and these sd."""

    family: Family
    psi: Floats
    n: Floats
    eta: Floats
    sd: Floats
    further: FurtherPredictors | None

    def take(self, rows: Index) -> ResponseMixture:
        """Return the distribution of some of the rows."""
        further = None if self.further is None else self.further.take(rows)
        return replace(self, n=self.n[rows], eta=self.eta[rows], sd=self.sd[rows], further=further)

    def given(self, u: Floats) -> tuple[ResponseDistribution, Floats, Floats]:
        """Return the distribution, mu and n, all flat, where eta is u standard errors off. u is (nodes, rows)."""
        eta = self.eta + u * self.sd
        return self._distribution_given(u), mean_in_range(self.family, eta.ravel()), np.tile(self.n, len(u))

    def _distribution_given(self, u: Floats) -> ResponseDistribution:
        """Return the distribution, averaged over the errors that the further predictors have where eta's is u."""
        if self.further is None:
            return self.family.distribution()
        means = []
        sds = []
        for k, (mean, covariance) in enumerate(zip(self.further.eta, self.further.covariance, strict=True), 1):
            # Regress the further predictor k on u. covariance[0] is its covariance with eta, and [k] its variance.
            slope = np.where(self.sd > 0, covariance[0] / self.sd, 0)
            means.append((mean + u * slope).ravel())
            sds.append(np.tile(np.sqrt(np.maximum(covariance[k] - slope**2, 0)), len(u)))
        return self.family.distribution(means).averaged(np.array(sds))

    def moment_rule(self) -> tuple[Floats, Floats]:
        """Return Gauss-Hermite nodes and weights that are enough for the moments of every row."""
        # The nodes grow in number with the largest sd of eta, up to 4. An eta in the response's units has no such
        # scale.
        sd = 1 if self.family.link.has_units else min(self.sd.max(), 4)
        return normal_nodes(int(6 + 10 * sd + 5 * sd**2))

    def moments(self) -> tuple[Floats, Floats]:
        """Return each response's mean and variance. Under the inverse link it has none, and gets the delta method's."""
        link = self.family.link
        if not link.increasing:
            distribution, mu, n = self.given(np.zeros((1, 1)))
            mean, variance = distribution.moments(mu, n, self.psi)
            return mean, variance + (link.mean(self.eta, 1)[1] * self.sd) ** 2
        nodes, weights = self.moment_rule()
        distribution, mu, n = self.given(nodes[:, None])
        means, variances = (moment.reshape(len(nodes), -1) for moment in distribution.moments(mu, n, self.psi))
        # The variance is the mean of the variances at the nodes, plus the variance of the means.
        mean = weights @ means
        return mean, weights @ (variances + (means - mean) ** 2)

    def _width(self, eta: Floats) -> Floats:
        """Return, for each row, the change in eta that moves the mean by the response's standard deviation.

        Unless eta has the response's units, it is at most 1, as the link itself bends over such a distance.
        """
        link = self.family.link
        plain = distribution_at(self.family, self.further).plain
        _, variance = plain.moments(mean_in_range(self.family, eta), self.n, self.psi)
        slope = link.mean(eta, 1)[1]
        if self.family.takes_trials:
            slope = self.n * slope
        return np.fmin(np.sqrt(variance) / np.abs(slope), np.inf if link.has_units else 1)

    def _steepness(self) -> Floats:
        """Return the standard error of eta over the lesser width at three standard errors to either side."""
        return self.sd / np.minimum(self._width(self.eta - 3 * self.sd), self._width(self.eta + 3 * self.sd))

    def blocks_by_rule(self, wanted: Bools) -> Iterator[tuple[Ints, int]]:
        """Yield the wanted rows in blocks, each with the number of nodes that `tail` needs for it."""
        rule_of_row = np.searchsorted(_STEEPNESS_BOUNDS, self._steepness())
        for rule, n_nodes in enumerate([*_HERMITE_NODES, _GRADED_NODES]):
            rows = np.flatnonzero(wanted & (rule_of_row == rule))
            for first in range(0, len(rows), _BLOCK_ROWS):
                yield rows[first : first + _BLOCK_ROWS], n_nodes

    def _graded_rule(self, y: Floats) -> tuple[Floats, Floats]:
        """Return nodes u of a standard normal and their weights, both (nodes, rows), for the chance of at most y.

        That chance falls steeply around the u at which mu is y. So the rule is a trapezoid rule in t, where u = centre
        + width sinh(t), whose nodes crowd around that centre and thin out away from it.
        """
        family = self.family
        # Find the centre and the width of the fall, in standard errors of eta. A discrete y has it half a step up.
        mu = y + family.distribution().spacing(self.n) / 2 if family.discrete else y
        if family.takes_trials:
            mu = mu / (self.n + 1)
        centre = np.nan_to_num((family.link.link(mu) - self.eta) / self.sd, nan=-_GRADED_RANGE)
        centre = np.clip(centre, -_GRADED_RANGE, _GRADED_RANGE)
        width = np.clip(self._width(self.eta + centre * self.sd) / self.sd, _MIN_GRADED_WIDTH, 1)

        first = np.arcsinh((-_GRADED_RANGE - centre) / width)
        last = np.arcsinh((_GRADED_RANGE - centre) / width)
        t = np.linspace(first, last, _GRADED_NODES)
        u = centre + width * np.sinh(t)
        # A weight is the step in u times the normal density.
        spacing = width * np.cosh(t) * (t[1] - t[0])
        return u, spacing * np.exp(-u * u / 2) / np.sqrt(2 * np.pi)

    def tail(self, y: Floats, n_nodes: int, *, upper: bool) -> Floats:
        """Return each row's chance of a response above y if `upper`, and otherwise of one of at most y.

        The graded rule is accurate only for whichever of the two chances is the smaller.
        """
        if n_nodes == _GRADED_NODES:
            u, weights = self._graded_rule(y)
        else:
            u, weights = (part[:, None] for part in normal_nodes(n_nodes))
        distribution, mu, n = self.given(u)
        below = distribution.cdf(np.tile(y, n_nodes), mu, n, self.psi).reshape(n_nodes, -1)
        return (weights * (1 - below if upper else below)).sum(axis=0)

    def cdf(self, y: Floats, n_nodes: int) -> Floats:
        """Return the chance of at most y, from the lesser tail."""
        below = self.tail(y, n_nodes, upper=False)
        return np.where(below < 0.5, below, 1 - self.tail(y, n_nodes, upper=True))
