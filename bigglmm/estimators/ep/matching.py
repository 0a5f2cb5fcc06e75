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

from bigglmm.arrays import Floats, Series
from bigglmm.design.chunk import Piece
from bigglmm.families.base import Family
from bigglmm.kernels.moment_matching import match_moments
from bigglmm.linalg.quadrature import normal_nodes


@dataclass(frozen=True, eq=False)
class Rule:
    """Gauss-Hermite nodes for a standard normal, and the logarithms of their weights."""

    nodes: Floats
    log_weights: Floats

    @classmethod
    def of(cls, count: int) -> Rule:
        """The rule with an even number of nodes."""
        nodes, weights = normal_nodes(count)
        return cls(nodes, np.log(weights))


class Tilted:
    """The tilted distributions of some cells, whose linear predictors have these means and variances.

    family, cells and eta hold every cell once for each node. weights is (cells, nodes). values is each cell's term of
    the log-likelihood.
    """

    def __init__(self, family: Family, piece: Piece, mean: Floats, variance: Floats, psi: Floats, rule: Rule) -> None:
        self.z, self.sd = rule.nodes, np.sqrt(variance)
        count, nodes = len(mean), len(rule.nodes)
        rows = np.repeat(np.arange(count), nodes)
        self.cells = piece._replace(codes=piece.codes[:0], values=piece.values[:0]).take(rows)
        self.family = family.on(self.cells, None if family.zeta is None else family.zeta[rows])
        self.eta = (mean[:, None] + self.sd[:, None] * self.z).ravel()
        order = 2 if family.zeros else 1
        self.partials: list[Series] = self.family.partials(self.cells.total, self.cells.weight, self.eta, psi, order)

        loglik, score = (self.by_cell(values) for values in self.partials[0][:2])
        middle = nodes // 2
        centre = loglik[:, middle]
        logs = loglik - centre[:, None] + rule.log_weights
        logs[np.isnan(logs)] = -np.inf  # a node so far out that the density overflows has no weight
        below, above = score[:, middle - 1] * self.sd, score[:, middle] * self.sd
        a, b = (below + above) / 2, (below - above) / (2 * self.z[middle])
        self.weights, self.values = np.empty((count, nodes)), np.empty(count)
        match_moments(logs, self.z, a, b, self.weights, self.values)
        self.values += centre

    def by_cell(self, values: Floats) -> Floats:
        """Arrange values at all the nodes as (cells, nodes)."""
        return values.reshape(len(self.sd), len(self.z))

    def _weighted(self, values: Floats) -> Floats:
        products = self.weights * self.by_cell(values)
        if not np.isfinite(products.sum()):
            products[self.weights == 0] = 0
        return products

    def mean(self, values: Floats) -> Floats:
        """Each cell's mean of a function that is given at all the nodes."""
        return self._weighted(values).sum(1)

    def regression(self, values: Floats) -> tuple[Floats, Floats]:
        """Each cell's mean of such a function, and its slope on eta."""
        products = self._weighted(values)
        mean = products.sum(1)
        return mean, (products @ self.z - mean * (self.weights @ self.z)) / self.sd

    @cached_property
    def site(self) -> tuple[Floats, Floats]:
        """The site's score and weight. They are the derivatives of `values` in m and, times -2, in h."""
        score, slope = self.regression(self.partials[0][1])
        return score, -slope

    def zeros(self) -> list[Floats]:
        """For a family with a part for its zeros: the score in zeta, the weight between eta and zeta, and zeta's."""
        if not self.family.zeros:
            return []
        scores, curvatures = self.partials[1][0], self.partials[2][0]
        score, slope = self.regression(scores)
        unexplained = self.mean(scores**2) - score**2 - (slope * self.sd) ** 2
        return [score, -slope, -self.mean(curvatures) - unexplained]

    def cumulants(self) -> tuple[Floats, Floats]:
        """Each cell's skewness and excess kurtosis, which a normal distribution leaves out."""
        return self.weights @ self.z**3, self.weights @ self.z**4 - 3
