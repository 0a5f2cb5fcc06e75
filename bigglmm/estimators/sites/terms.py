"""The log-density of a small problem's units, as a function of each one's linear predictor."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from bigglmm.arrays import Floats, Series
from bigglmm.families.base import Family


@dataclass(frozen=True, eq=False)
class Cells:
    """Exact: cells of a family. Predictors may have leading axes."""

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

    def rest(self, psi: Floats) -> Floats:
        """What does not depend on eta, and then its derivative in each of psi."""
        own = self.family.likelihood.cell_terms(self, psi)
        return own + self.family.likelihood.constant(self.constants, psi)

    def covers(self, eta: Floats) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class Normals:
    """Normal values of known precision, which stand in for the responses."""

    mean: Floats
    precision: Floats

    def derivatives(self, eta: Floats, psi: Floats, order: int) -> Series:
        residual, zero = self.mean - eta, np.zeros_like(eta)
        slope = self.precision * residual
        return [-slope * residual / 2, slope, zero - self.precision, zero, zero][: order + 1]

    def rest(self, psi: Floats) -> Floats:
        return np.zeros(1 + len(psi))

    def covers(self, eta: Floats) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class Interpolants:
    """Each site's rows as a Chebyshev series in its predictor, good within `width` of 0."""

    coefficients: Floats
    width: Floats
    constant: float

    @staticmethod
    def nodes(count: int) -> Floats:
        return chebyshev.chebpts1(count)

    @classmethod
    def through(cls, values: Floats, width: Floats, constant: float) -> Interpolants:
        return cls(chebyshev.chebfit(cls.nodes(len(values)), values, len(values) - 1).astype(float), width, constant)

    @cached_property
    def _series(self) -> list[Floats]:
        return [chebyshev.chebder(self.coefficients, k) / self.width**k for k in range(5)]

    def derivatives(self, eta: Floats, psi: Floats, order: int) -> Series:
        """Beyond the interval a parabola guides searches back. `covers` tells whether a result relied on it."""
        inside = np.clip(eta, -self.width, self.width)
        beyond = eta - inside
        count = max(order, 2 * bool(beyond.any())) + 1
        out = [
            np.asarray(chebyshev.chebval(inside / self.width, series, tensor=False), float)
            for series in self._series[:count]
        ]
        if beyond.any():
            curvature = np.minimum(out[2], 0)
            out[0] += beyond * (out[1] + beyond * curvature / 2)
            out[1] += beyond * curvature
        return out[: order + 1]

    def rest(self, psi: Floats) -> Floats:
        return np.append(self.constant, np.zeros(len(psi)))

    def covers(self, eta: Floats) -> bool:
        return bool((np.abs(eta) <= self.width).all())
