"""Other coordinates for a structure's parameters, in which the search goes straight where theta's would bend."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import ClassVar, Protocol

import numpy as np

from bigglmm.arrays import Array, Floats
from bigglmm.families.parameters import Parameter
from bigglmm.optimize.cones import as_matrix, places


class Reparameterization(Protocol):
    """is_conic: whether w is a covariance matrix. If not, each of w is bounded as that of theta is."""

    is_conic: ClassVar[bool]

    def from_theta(self, theta: Floats) -> Floats:
        """w. A variance at its floor is 0 there."""

    def to_theta(self, w: Floats) -> Floats:
        """theta, which the caller holds within its bounds."""

    def jacobian(self, theta: Floats) -> Floats:
        """dw / dtheta."""


def lower_root(theta: Array, width: int) -> Array:
    """The Cholesky factor of a covariance, from its variances and then any partial correlations."""
    root, left = np.zeros((width, width), theta.dtype), np.ones(width, theta.dtype)
    for (a, b), partial in zip(combinations(range(width), 2), theta[width:], strict=False):
        root[b, a] = partial * left[b]
        left[b] *= np.sqrt((1 - partial) * (1 + partial))
    return np.sqrt(theta[:width])[:, None] * (root + np.diag(left))


@dataclass(frozen=True)
class CovarianceEntries:
    """The entries of the matrix, in which the model is linear.

    At a singular matrix some correlations have no effect, so a search in those stalls short of the maximum.
    """

    parameters: Sequence[Parameter]
    width: int
    is_conic: ClassVar[bool] = True

    def _entries(self, theta: Array) -> Array:
        root = lower_root(theta, self.width)
        return (root @ root.T)[places(len(theta))]

    def from_theta(self, theta: Floats) -> Floats:
        exact = [
            (t if t > p.lower else 0) if j < self.width else t if abs(t) < p.upper else np.sign(t)
            for j, (t, p) in enumerate(zip(theta, self.parameters, strict=True))
        ]
        return self._entries(np.array(exact, float))

    def to_theta(self, w: Floats) -> Floats:
        n, theta, most = self.width, np.zeros(len(w)), self.parameters[-1].upper
        theta[:n], left = w[:n], as_matrix(w)
        live = w[:n] > [p.lower for p in self.parameters[:n]]
        i, j = places(len(w))
        for a in range(n):
            for e in np.flatnonzero((i == a) & (j > a) & live[a] & live[j]):
                theta[e] = left[a, j[e]] / np.sqrt(left[a, a] * left[j[e], j[e]])
                live[j[e]] = abs(theta[e]) < most  # or nothing of that effect is left to explain
            if live[a]:
                left = left - np.outer(left[a], left[a]) / left[a, a]
        return theta

    def jacobian(self, theta: Floats) -> Floats:
        return np.array([self._entries(theta + step).imag * 1e60 for step in 1e-60j * np.eye(len(theta))]).T


@dataclass(frozen=True)
class IncrementVariance:
    """The variance times a share that depends on the second parameter, and then the others as they are.

    As the correlation reaches across all the data, the variance grows without limit while that of near
    differences, which is all that the data show, stays the same. share: its value and its derivative.
    """

    floor: float
    share: Callable[[float], tuple[float, float]]
    is_conic: ClassVar[bool] = False

    def from_theta(self, theta: Floats) -> Floats:
        return np.append(theta[0] * self.share(theta[1])[0] * (theta[0] > self.floor), theta[1:])

    def to_theta(self, w: Floats) -> Floats:
        return np.append(w[0] / self.share(w[1])[0], w[1:])

    def jacobian(self, theta: Floats) -> Floats:
        slopes = np.eye(len(theta))
        slopes[0, :2] = np.array([1, theta[0]]) * self.share(theta[1])
        return slopes
