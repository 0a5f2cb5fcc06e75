"""The log-density of a small problem's units, as a function of each one's linear predictor.

A unit is a cell, or all the rows of a site once they are summarised. Each density has three methods. `derivatives`
gives the log-density and its derivatives in eta up to an order, where eta may have leading axes. `constant` gives what
does not depend on eta, and then that part's derivative in each of psi. `covers` tells whether it holds at some eta.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from bigglmm.arrays import Floats, Series
from bigglmm.families.base import Family


@dataclass(frozen=True, eq=False)
class CellDensity:
    """The exact density of some cells of a family. `constants` are the dataset's sums for the family's constant."""

    family: Family
    total: Floats
    weight: Floats
    constants: Floats
    within_ss: Floats | None = None
    count: Floats | None = None
    extra: Floats | None = None

    def derivatives(self, eta: Floats, psi: Floats, order: int) -> Series:
        with np.errstate(all="ignore"):
            return self.family.likelihood.derivatives(self, [eta], psi, order).series

    def constant(self, psi: Floats) -> Floats:
        return self.family.likelihood.cell_terms(self, psi) + self.family.likelihood.constant(self.constants, psi)

    def covers(self, eta: Floats) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class NormalDensity:
    """Normal values of known precision, which stand in for the responses."""

    mean: Floats
    precision: Floats

    def derivatives(self, eta: Floats, psi: Floats, order: int) -> Series:
        residual = self.mean - eta
        score = self.precision * residual
        zero = np.zeros_like(eta)
        return [-score * residual / 2, score, zero - self.precision, zero, zero][: order + 1]

    def constant(self, psi: Floats) -> Floats:
        return np.zeros(1 + len(psi))

    def covers(self, eta: Floats) -> bool:
        return True


@dataclass(eq=False)
class InterpolatedDensity:
    """Each site's rows as a Chebyshev series in its predictor, good within `width` of 0.

    `coefficients` is (degree + 1, sites). `at_zero` is the log-likelihood of all rows where every predictor is 0.
    """

    coefficients: Floats
    width: Floats
    at_zero: float

    @staticmethod
    def nodes(n_nodes: int) -> Floats:
        """Return the shares of the width at which the series is to be fitted."""
        return chebyshev.chebpts1(n_nodes)

    @classmethod
    def through(cls, values: Floats, width: Floats, at_zero: float) -> InterpolatedDensity:
        """Return the series through values at the nodes, (nodes, sites)."""
        return cls(chebyshev.chebfit(cls.nodes(len(values)), values, len(values) - 1).astype(float), width, at_zero)

    @cached_property
    def _derivative_series(self) -> list[Floats]:
        return [chebyshev.chebder(self.coefficients, order) / self.width**order for order in range(5)]

    def derivatives(self, eta: Floats, psi: Floats, order: int) -> Series:
        """Return each site's log-density and its derivatives in eta up to an order.

        Beyond its interval the series goes on as a concave parabola, which leads searches back. `covers` tells whether
        a result relied on that.
        """
        inside = np.clip(eta, -self.width, self.width)
        beyond = eta - inside
        needed_order = max(order, 2) if beyond.any() else order
        derivatives = [
            np.asarray(chebyshev.chebval(inside / self.width, series, tensor=False), float)
            for series in self._derivative_series[: needed_order + 1]
        ]
        if beyond.any():
            curvature = np.minimum(derivatives[2], 0)
            derivatives[0] += beyond * (derivatives[1] + beyond * curvature / 2)
            derivatives[1] += beyond * curvature
        return derivatives[: order + 1]

    def constant(self, psi: Floats) -> Floats:
        return np.append(self.at_zero, np.zeros(len(psi)))

    def covers(self, eta: Floats) -> bool:
        return bool((np.abs(eta) <= self.width).all())
