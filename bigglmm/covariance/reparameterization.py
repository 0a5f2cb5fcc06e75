"""Other coordinates w for a structure's parameters, in which the search goes straight where theta's would bend."""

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
    """A map between theta and w.

    If `is_conic`, w holds the entries of a covariance matrix. Otherwise each element of w is bounded as theta's is.
    """

    is_conic: ClassVar[bool]

    def from_theta(self, theta: Floats) -> Floats:
        """Return w. A variance at its floor is 0 there."""

    def to_theta(self, w: Floats) -> Floats:
        """Return theta, which the caller must keep within its bounds."""

    def jacobian(self, theta: Floats) -> Floats:
        """Return dw / dtheta, with a row for each element of w."""


def complex_step_derivatives(function: Callable[[Array], Array], theta: Floats) -> list[Floats]:
    """Return a function's derivative in each element of theta. A tiny imaginary step gives it without cancellation."""
    return [function(theta + step).imag * 1e60 for step in 1e-60j * np.eye(len(theta))]


def lower_root(theta: Array, width: int) -> Array:
    """Return the Cholesky factor of a covariance, from its `width` variances and then any partial correlations.

    The partial correlation of effects a < b is given the effects before a. They come in the order of (a, b).
    """
    root = np.zeros((width, width), theta.dtype)
    unexplained_sd = np.ones(width, theta.dtype)
    for (a, b), partial in zip(combinations(range(width), 2), theta[width:], strict=False):
        root[b, a] = partial * unexplained_sd[b]
        unexplained_sd[b] *= np.sqrt((1 - partial) * (1 + partial))
    return np.sqrt(theta[:width])[:, None] * (root + np.diag(unexplained_sd))


@dataclass(frozen=True)
class CovarianceEntries:
    """The variances and covariances of `width` effects, in which the model is linear.

    At a singular matrix some correlations have no effect, so a search in those stalls short of the maximum.
    """

    parameters: Sequence[Parameter]
    width: int
    is_conic: ClassVar[bool] = True

    def _entries(self, theta: Array) -> Array:
        root = lower_root(theta, self.width)
        return (root @ root.T)[places(len(theta))]

    def from_theta(self, theta: Floats) -> Floats:
        # The bounds stand for a variance of exactly 0, and a correlation of exactly 1 or -1.
        exact = np.array(theta, float)
        for k, parameter in enumerate(self.parameters):
            if k < self.width:
                exact[k] = theta[k] if theta[k] > parameter.lower else 0
            else:
                exact[k] = theta[k] if abs(theta[k]) < parameter.upper else np.sign(theta[k])
        return self._entries(exact)

    def to_theta(self, w: Floats) -> Floats:
        """Return the variances and the partial correlations of the covariance matrix whose entries are w.

        The effects are conditioned on one at a time. A partial correlation that is not defined is given as 0.
        """
        width = self.width
        rows, columns = places(len(w))
        most_correlated = self.parameters[-1].upper
        theta = np.zeros(len(w))
        theta[:width] = w[:width]
        # The covariance given the effects so far, and whether each effect has any variance left in it.
        conditional = as_matrix(w)
        varies = w[:width] > [parameter.lower for parameter in self.parameters[:width]]
        for a in range(width):
            if not varies[a]:
                continue
            for k in np.flatnonzero((rows == a) & (columns > a) & varies[columns]):
                b = columns[k]
                theta[k] = conditional[a, b] / np.sqrt(conditional[a, a] * conditional[b, b])
                varies[b] = abs(theta[k]) < most_correlated
            conditional = conditional - np.outer(conditional[a], conditional[a]) / conditional[a, a]
        return theta

    def jacobian(self, theta: Floats) -> Floats:
        return np.array(complex_step_derivatives(self._entries, theta)).T


@dataclass(frozen=True)
class IncrementVariance:
    """The variance times a share that depends on the second parameter, and then the other parameters as they are.

    As the correlation extends across all the data, the variance grows without limit while that of near differences,
    which is all that the data show, stays the same. `share` returns its value and its derivative. `floor` is the
    variance that stands for 0.
    """

    floor: float
    share: Callable[[float], tuple[float, float]]
    is_conic: ClassVar[bool] = False

    def from_theta(self, theta: Floats) -> Floats:
        share, _ = self.share(theta[1])
        return np.append(theta[0] * share if theta[0] > self.floor else 0.0, theta[1:])

    def to_theta(self, w: Floats) -> Floats:
        share, _ = self.share(w[1])
        return np.append(w[0] / share, w[1:])

    def jacobian(self, theta: Floats) -> Floats:
        share, derivative = self.share(theta[1])
        jacobian = np.eye(len(theta))
        jacobian[0, 0] = share
        jacobian[0, 1] = theta[0] * derivative
        return jacobian
