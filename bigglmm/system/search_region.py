"""Where a search may go among the parameters, and their covariance where it ends."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from bigglmm.arrays import Bools, Floats, Ints
from bigglmm.covariance.reparameterization import Reparameterization
from bigglmm.linalg.dense import invert
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.newton import differenced
from bigglmm.system.parameter_space import ParameterSpace

T = TypeVar("T", np.float64, np.bool_)

_FLAT, _RIDGE = 1e-7, 1e-2  # least eigenvalues of the information, scaled to a unit diagonal


@dataclass(frozen=True, eq=False)
class SearchRegion:
    """Where an optimiser may go with p unbounded coefficients followed by v. held: positions that stay.

    strides: the longest step of each coefficient, if they have any. pace: the same upwards for a variance that matters,
    in its logarithm, and either way for a parameter that is one.
    """

    space: ParameterSpace
    n_beta: int = 0
    fixed_positions: Sequence[int] = ()
    strides: Floats | None = None
    pace: float | None = None

    @property
    def cones(self) -> Sequence[Ints]:
        return ()

    @cached_property
    def straightened(self) -> ReparameterizedRegion | None:
        held = self._pad(self.space.is_fixed, False)
        held[list(self.fixed_positions)] = True
        places = (self.n_beta + np.arange(at.start, at.stop) for at in self.space.slices)
        pairs = zip(places, (structure.reparameterization for structure in self.space.structures), strict=True)
        charts = [(at, chart) for at, chart in pairs if chart is not None and not held[at].any()]
        return ReparameterizedRegion(self, charts) if charts else None

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        return self._pad(self.space.lower, -np.inf), self._pad(self.space.upper, np.inf)

    def _pad(self, values: NDArray[T], fill: float) -> NDArray[T]:
        return np.concatenate([np.full(self.n_beta, fill), values]) if self.n_beta else values.copy()

    def still(self, z: Floats) -> Bools:
        flags = self._pad(self.space.is_fixed | self.space.idle(z[self.n_beta :]), False)
        if len(self.fixed_positions):
            flags[list(self.fixed_positions)] = True
        return flags

    def reach(self, z: Floats, se: Floats) -> tuple[Floats, Floats]:
        space, v, se = self.space, z[self.n_beta :], se[self.n_beta :]
        reaches = [p.scale.step_bounds(v[i], se[i], p) for i, p in enumerate(space.parameters)]
        low, high = np.array(reaches).reshape(-1, 2).T
        if self.pace:
            low = np.where(space.is_logarithmic, np.maximum(low, v - self.pace), low)
            most = np.where(space.is_variance, v + self.pace * np.maximum(v, space.start), np.inf)
            high = np.minimum(high, np.where(space.is_logarithmic, v + self.pace, most))
        low, high = (
            self._pad(np.maximum(low, space.lower), -np.inf),
            self._pad(np.minimum(high, space.upper), np.inf),
        )
        if self.strides is not None:
            low[: self.n_beta], high[: self.n_beta] = z[: self.n_beta] - self.strides, z[: self.n_beta] + self.strides
        still = self.still(z)
        return np.where(still, z, low), np.where(still, z, high)

    def escapes(self, z: Floats) -> list[Floats]:
        space, own = self.space, np.arange(len(z))
        idle = [
            i
            for i in np.flatnonzero(space.idle(z[self.n_beta :]) & ~space.is_fixed)
            if i + self.n_beta not in self.fixed_positions
        ]
        return [np.where(own == self.n_beta + i, value, z) for i in idle for value in space.parameters[i].grid]

    def interior(self, z: Floats) -> Bools:
        return ~self.still(z) & ~self._pad(self.space.on_boundary(z[self.n_beta :]), False)

    def steps(self, z: Floats, information: Floats, share: float = 0.01, most: float | None = None) -> Floats:
        """Columns to difference along: a share of a standard error, but at most that, or `most`, of the room."""
        room = np.minimum(z - self.bounds[0], self.bounds[1] - z)
        room = np.where(self._pad(self.space.is_logarithmic, False), 1, 3 * room) * (most or share)
        se, inside = 1 / np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-300)), self.interior(z)
        columns, correlations = np.diag(share * se)[:, inside], (information * se * se[:, None])[np.ix_(inside, inside)]
        if inside.any() and np.isfinite(correlations).all():
            values, vectors = np.linalg.eigh(correlations)
            if _FLAT < values[0] < _RIDGE:  # steps across a ridge would lose its own curvature to their error
                columns = columns @ (vectors / np.sqrt(values))
        return columns / np.maximum(np.abs(columns[inside] / room[inside, None]).max(0, initial=0), 1)

    def hessian(
        self, gradient: Callable[[Floats], Floats], z: Floats, information: Floats, at: Floats | None = None
    ) -> Floats:
        """Minus the Hessian among the interior coordinates, and `information` elsewhere. at: as in `differenced`."""
        inside, steps = self.interior(z), self.steps(z, information, 0.01 if at is None else 0.001)
        block = np.linalg.solve(steps[inside].T, differenced(gradient, z, steps, at)[inside].T)
        hessian = np.diag(information.diagonal())
        hessian[np.ix_(inside, inside)] = (block + block.T) / 2
        return hessian

    def covariance(self, z: Floats, information: Floats) -> Floats:
        """With zeros for what is held or on a boundary. Raises NotPositive away from a maximum."""
        inside, covariance = np.ix_(*[self.interior(z)] * 2), np.zeros_like(information)
        block = information[inside]
        covariance[inside] = invert(block)[0]
        # Information that is only rounding shows as a vast error, beside its diagonal or a variance's own scale.
        inflation = covariance[inside].diagonal() * block.diagonal()
        if (inflation > 1e13).any() or (inflation * self.vagueness(z, information)[self.interior(z)] > 1e8).any():
            raise NotPositive
        return covariance

    def vagueness(self, z: Floats, information: Floats) -> Floats:
        """Each variance's squared error, were the others known, over its own scale's square. 0 for the rest."""
        scale = self._pad(np.where(self.space.is_variance, z[self.n_beta :] + self.space.start, np.inf), np.inf)
        return 1 / (np.maximum(np.abs(information.diagonal()), 1e-200) * scale**2)


@dataclass(frozen=True, eq=False)
class ReparameterizedRegion:
    """A region in its structures' charts. z are the region's coordinates, and w these."""

    region: SearchRegion
    charts: Sequence[tuple[Ints, Reparameterization]]
    straightened = None

    @property
    def cones(self) -> Sequence[Ints]:
        return [at for at, chart in self.charts if chart.is_conic]

    @cached_property
    def plainer(self) -> ReparameterizedRegion | None:
        """The same with the charts of covariance matrices alone, which are exact; None if it has no others."""
        conic = [(at, chart) for at, chart in self.charts if chart.is_conic]
        return ReparameterizedRegion(self.region, conic) if len(conic) < len(self.charts) else None

    def straighten(self, z: Floats) -> Floats:
        w = z.copy()
        for at, chart in self.charts:
            w[at] = chart.from_theta(z[at])
        return w

    def bend(self, w: Floats) -> Floats:
        z, (low, high) = w.copy(), self.region.bounds
        for at, chart in self.charts:
            z[at] = np.clip(chart.to_theta(w[at]), low[at], high[at])
        return z

    def slopes(self, z: Floats) -> Floats:
        slopes = np.eye(len(z))
        for at, chart in self.charts:
            slopes[np.ix_(at, at)] = np.linalg.inv(chart.jacobian(z[at]))
        return slopes

    def reach(self, w: Floats, se: Floats) -> tuple[Floats, Floats]:
        z, factors, plain = self.bend(w), np.ones(len(w)), [(at, c) for at, c in self.charts if not c.is_conic]
        for at, chart in plain:
            factors[at] = chart.jacobian(z[at]).diagonal()
        low, high = self.region.reach(z, se / factors)
        for at, _ in plain:
            low[at[0]] *= low[at[0]] > self.region.bounds[0][at[0]]
        for at in self.cones:
            low[at], high[at] = -np.inf, np.inf
        return low * factors, high * factors

    def escapes(self, w: Floats) -> list[Floats]:
        """A cone needs none: its gradient shows every way out."""
        z, inside = self.bend(w), np.concatenate([np.zeros(0, int), *self.cones])
        return [
            self.straighten(other)
            for other in self.region.escapes(z)
            if (other == z)[inside].all() and (other != z).any()
        ]
