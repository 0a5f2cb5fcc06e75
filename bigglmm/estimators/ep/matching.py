"""Matching the mean and the variance of each cell's linear predictor.

Expectation propagation replaces a cell's log-likelihood l(eta) by a quadratic, its site. The site is right if putting
l back in its place changes neither the mean m nor the variance h of eta. With z = (eta - m) / sqrt(h), the
distribution with l put back, which is called the tilted one, has a density proportional to

    normal(z) exp(l - a z + b z^2 / 2),

and a and b are found so that its mean is 0 and its variance 1. So a site follows from m and h alone, and nothing has to
be kept for a cell between passes.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.design.chunk import Piece
from bigglmm.families.base import Family
from bigglmm.families.derivatives import predictor_pairs
from bigglmm.families.likelihood import Etas, take_cells
from bigglmm.kernels.moment_matching import match_moments
from bigglmm.linalg.quadrature import normal_nodes


@dataclass(frozen=True, eq=False)
class HermiteRule:
    """Gauss-Hermite nodes for a standard normal, and the logarithms of their weights."""

    nodes: Floats
    log_weights: Floats

    @classmethod
    def of(cls, n_nodes: int) -> HermiteRule:
        """Return the rule with this even number of nodes."""
        nodes, weights = normal_nodes(n_nodes)
        return cls(nodes, np.log(weights))


class Tilted:
    """The tilted distributions of some cells, given their K predictors' means and the variance of the first.

    `cells` and `etas` hold every cell once for each node. `weights`, (cells, nodes), are the nodes' probabilities.
    `values` is each cell's term of the log-likelihood. `z` has the standard normal nodes, and `sd` each cell's standard
    deviation of the first predictor.
    """

    def __init__(
        self, family: Family, piece: Piece, means: Etas, variance: Floats, psi: Floats, rule: HermiteRule
    ) -> None:
        self.z = rule.nodes
        self.sd = np.sqrt(variance)
        n_cells, n_nodes = len(variance), len(rule.nodes)
        repeats = np.repeat(np.arange(n_cells), n_nodes)
        self.cells = take_cells(piece, repeats)
        self.etas = [(means[0][:, None] + self.sd[:, None] * self.z).ravel(), *(mean[repeats] for mean in means[1:])]
        order = 2 if family.further_predictors else 1
        self.derivatives = family.likelihood.derivatives(self.cells, self.etas, psi, order)

        loglik, score = (self._by_cell(values) for values in self.derivatives.series[:2])
        middle = n_nodes // 2
        central_loglik = loglik[:, middle]
        log_weights = loglik - central_loglik[:, None] + rule.log_weights
        log_weights[np.isnan(log_weights)] = -np.inf  # a node so far out that the density overflows has no weight
        # The search starts from the quadratic that has the slopes at the two central nodes.
        slope_below = score[:, middle - 1] * self.sd
        slope_above = score[:, middle] * self.sd
        a = (slope_below + slope_above) / 2
        b = (slope_below - slope_above) / (2 * self.z[middle])
        self.weights = np.empty((n_cells, n_nodes))
        self.values = np.empty(n_cells)
        match_moments(log_weights, self.z, a, b, self.weights, self.values)
        self.values += central_loglik

    def _by_cell(self, values: Floats) -> Floats:
        """Arrange values at all the nodes as (cells, nodes)."""
        return values.reshape(len(self.sd), len(self.z))

    def _weighted(self, values: Floats) -> Floats:
        """Multiply values by their nodes' probabilities. One without any counts as 0, even if it is not finite."""
        products = self.weights * self._by_cell(values)
        if not np.isfinite(products.sum()):
            products[self.weights == 0] = 0
        return products

    def mean(self, values: Floats) -> Floats:
        """Return each cell's mean of a function that is given at all the nodes."""
        return self._weighted(values).sum(1)

    def regression(self, values: Floats) -> tuple[Floats, Floats]:
        """Return each cell's mean of such a function, and its slope on eta."""
        products = self._weighted(values)
        mean = products.sum(1)
        return mean, (products @ self.z - mean * (self.weights @ self.z)) / self.sd

    @cached_property
    def site(self) -> tuple[Floats, Floats]:
        """The site's score and weight. They are the derivatives of `values` in m and, times -2, in h."""
        score, slope = self.regression(self.derivatives.partial(0))
        return score, -slope

    def scores_and_weights(self) -> tuple[list[Floats], list[Floats]]:
        """Return the site's K scores, and its weights in the order of `predictor_pairs`."""
        at_nodes = self.derivatives.gradient()
        first_score, first_weight = self.site
        scores, slopes = [first_score], [-first_weight]
        for values in at_nodes[1:]:
            score, slope = self.regression(values)
            scores.append(score)
            slopes.append(slope)

        def weight(j: int, k: int) -> Floats:
            if j == 0:
                return -slopes[k]
            # The covariance of the two scores that their regressions on eta leave.
            explained = scores[j] * scores[k] + slopes[j] * slopes[k] * self.sd**2
            unexplained = self.mean(at_nodes[j] * at_nodes[k]) - explained
            return -self.mean(self.derivatives.partial(j, k)) - unexplained

        return scores, [weight(j, k) for j, k in predictor_pairs(self.derivatives.n_predictors)]

    def cumulants(self) -> tuple[Floats, Floats]:
        """Return each cell's skewness and excess kurtosis, which a normal distribution leaves out."""
        return self.weights @ self.z**3, self.weights @ self.z**4 - 3
