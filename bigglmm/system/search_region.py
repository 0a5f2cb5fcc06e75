"""Where a search may go among the parameters, and their covariance where it ends.

A search is over z, which holds `n_beta` unbounded coefficients and then theta.
"""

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
from bigglmm.optimize.differences import differenced_information
from bigglmm.system.parameter_space import ParameterSpace

T = TypeVar("T", np.float64, np.bool_)

# Least eigenvalues of the information, scaled to a unit diagonal. Between the two the likelihood has a ridge.
_FLAT = 1e-7
_RIDGE = 1e-2
# The steps of central and of forward differences, in standard errors.
_CENTRAL_STEP = 0.01
_FORWARD_STEP = 0.001
# Information that is only rounding shows as a vast squared error: over that with the other parameters known, or over
# the square of a variance's size.
_MAX_INFLATION = 1e13
_MAX_RELATIVE_VARIANCE = 1e8


@dataclass(frozen=True, eq=False)
class SearchRegion:
    """The bounds of z, and those of one step in it.

    fixed_positions: the positions in z that stay where they are, beside those that the user fixes.
    strides: the longest step of each coefficient, if they have any.
    pace: the longest step in the logarithm of a parameter: upwards for a variance that matters, and either way for a
    parameter whose coordinate is a logarithm.
    """

    space: ParameterSpace
    n_beta: int = 0
    fixed_positions: Sequence[int] = ()
    strides: Floats | None = None
    pace: float | None = None

    def _over_z(self, of_theta: NDArray[T], of_beta: float) -> NDArray[T]:
        """Return a new array over z, from one over theta and a value for all the coefficients."""
        return np.concatenate([np.full(self.n_beta, of_beta), of_theta]) if self.n_beta else of_theta.copy()

    def _with_fixed_positions(self, of_theta: Bools) -> Bools:
        """Return flags over z, from flags over theta, with `fixed_positions` flagged as well."""
        flags = self._over_z(of_theta, of_beta=False)
        flags[list(self.fixed_positions)] = True
        return flags

    @property
    def cones(self) -> Sequence[Ints]:
        """The groups of positions that each form a covariance matrix. Only a `ReparameterizedRegion` has any."""
        return ()

    @cached_property
    def reparameterized(self) -> ReparameterizedRegion | None:
        """The same region in the better coordinates of those structures that have any and are wholly free."""
        is_fixed = self._with_fixed_positions(self.space.is_fixed)
        parts = []
        for structure, in_theta in zip(self.space.structures, self.space.slices, strict=True):
            positions = self.n_beta + np.arange(in_theta.start, in_theta.stop)
            if structure.reparameterization is not None and not is_fixed[positions].any():
                parts.append((positions, structure.reparameterization))
        return ReparameterizedRegion(self, parts) if parts else None

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        return self._over_z(self.space.lower, -np.inf), self._over_z(self.space.upper, np.inf)

    def fixed_at(self, z: Floats) -> Bools:
        """Flag the positions that a step from z does not move: those that are fixed, or have no effect there."""
        return self._with_fixed_positions(self.space.is_fixed | self.space.idle(z[self.n_beta :]))

    def interior(self, z: Floats) -> Bools:
        """Flag the positions that are free, and not on a boundary."""
        return ~self.fixed_at(z) & ~self._over_z(self.space.on_boundary(z[self.n_beta :]), of_beta=False)

    def _theta_step_bounds(self, theta: Floats, se: Floats) -> tuple[Floats, Floats]:
        """Return the lowest and the highest theta after one step, as the scales, `pace` and the bounds allow."""
        space = self.space
        each = [parameter.scale.step_bounds(theta[i], se[i], parameter) for i, parameter in enumerate(space.parameters)]
        low, high = np.array(each).reshape(-1, 2).T
        if self.pace:
            low = np.where(space.is_logarithmic, np.maximum(low, theta - self.pace), low)
            of_variances = np.where(space.is_variance, theta + self.pace * np.maximum(theta, space.start), np.inf)
            high = np.minimum(high, np.where(space.is_logarithmic, theta + self.pace, of_variances))
        return np.maximum(low, space.lower), np.minimum(high, space.upper)

    def step_bounds(self, z: Floats, se: Floats) -> tuple[Floats, Floats]:
        """Return the bounds of one step from z, given its rough standard errors."""
        low, high = self._theta_step_bounds(z[self.n_beta :], se[self.n_beta :])
        low = self._over_z(low, -np.inf)
        high = self._over_z(high, np.inf)
        if self.strides is not None:
            low[: self.n_beta] = z[: self.n_beta] - self.strides
            high[: self.n_beta] = z[: self.n_beta] + self.strides
        stays = self.fixed_at(z)
        return np.where(stays, z, low), np.where(stays, z, high)

    def escapes(self, z: Floats) -> list[Floats]:
        """Return points as good as z, from which there may be a way up: other values of what has no effect at z."""
        points = []
        for i in np.flatnonzero(self.space.idle(z[self.n_beta :]) & ~self.space.is_fixed):
            position = self.n_beta + i
            if position not in self.fixed_positions:
                points += [np.where(np.arange(len(z)) == position, value, z) for value in self.space.parameters[i].grid]
        return points

    def steps(
        self, z: Floats, information: Floats, share: float = _CENTRAL_STEP, max_share: float | None = None
    ) -> Floats:
        """Return the steps for differences of the gradient, as (len(z), interior positions).

        Each is a share of a standard error. None is longer than that share, or than `max_share` if it is given, of
        a coordinate's length scale, which is 1 in a logarithm and otherwise three times the way to a bound.
        """
        lower, upper = self.bounds
        is_logarithmic = self._over_z(self.space.is_logarithmic, of_beta=False)
        longest = np.where(is_logarithmic, 1, 3 * np.minimum(z - lower, upper - z)) * (max_share or share)
        inside = self.interior(z)
        se = 1 / np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-300))
        columns = np.diag(share * se)[:, inside]
        correlations = (information * se * se[:, None])[np.ix_(inside, inside)]
        if inside.any() and np.isfinite(correlations).all():
            values, vectors = np.linalg.eigh(correlations)
            if _FLAT < values[0] < _RIDGE:  # steps across a ridge would lose its curvature to their error
                columns = columns @ (vectors / np.sqrt(values))
        # Shorten any step that is too long in one of its coordinates.
        excess = np.abs(columns[inside] / longest[inside, None]).max(0, initial=0)
        return columns / np.maximum(excess, 1)

    def hessian(
        self, gradient: Callable[[Floats], Floats], z: Floats, information: Floats, at_z: Floats | None = None
    ) -> Floats:
        """Return minus the Hessian among the interior positions, and the diagonal of `information` elsewhere.

        Given the gradient at z, it takes forward differences, and otherwise central ones.
        """
        inside = self.interior(z)
        steps = self.steps(z, information, _CENTRAL_STEP if at_z is None else _FORWARD_STEP)
        hessian = np.diag(information.diagonal())
        hessian[np.ix_(inside, inside)] = differenced_information(gradient, z, steps, inside, at_z)
        return hessian

    def covariance(self, z: Floats, information: Floats) -> Floats:
        """Return the inverse information, with zeros outside the interior. Raise NotPositive away from a maximum."""
        inside = self.interior(z)
        block = information[np.ix_(inside, inside)]
        inverse, _ = invert(block)
        inflation = inverse.diagonal() * block.diagonal()
        relative_variance = inflation * self.vagueness(z, information)[inside]
        if (inflation > _MAX_INFLATION).any() or (relative_variance > _MAX_RELATIVE_VARIANCE).any():
            raise NotPositive
        covariance = np.zeros_like(information)
        covariance[np.ix_(inside, inside)] = inverse
        return covariance

    def vagueness(self, z: Floats, information: Floats) -> Floats:
        """Return each variance's squared error, were the others known, over the square of its size; 0 for the rest."""
        size = self._over_z(np.where(self.space.is_variance, z[self.n_beta :] + self.space.start, np.inf), np.inf)
        return 1 / (np.maximum(np.abs(information.diagonal()), 1e-200) * size**2)


@dataclass(frozen=True, eq=False)
class ReparameterizedRegion:
    """A region in coordinates w, in which its structures' likelihoods are nearer to a quadratic than in z.

    parts: the positions of each such structure's parameters, with their reparameterization.
    """

    region: SearchRegion
    parts: Sequence[tuple[Ints, Reparameterization]]
    reparameterized = None

    @property
    def cones(self) -> Sequence[Ints]:
        """The positions that form covariance matrices."""
        return [positions for positions, part in self.parts if part.is_conic]

    @cached_property
    def exact_part(self) -> ReparameterizedRegion | None:
        """The region with only the coordinates of covariance matrices, which are exact; None if it has no others."""
        conic = [(positions, part) for positions, part in self.parts if part.is_conic]
        return ReparameterizedRegion(self.region, conic) if len(conic) < len(self.parts) else None

    def from_parameters(self, z: Floats) -> Floats:
        """Return w at z."""
        w = z.copy()
        for positions, part in self.parts:
            w[positions] = part.from_theta(z[positions])
        return w

    def to_parameters(self, w: Floats) -> Floats:
        """Return z at w, within its bounds."""
        lower, upper = self.region.bounds
        z = w.copy()
        for positions, part in self.parts:
            z[positions] = np.clip(part.to_theta(w[positions]), lower[positions], upper[positions])
        return z

    def jacobian(self, z: Floats) -> Floats:
        """Return dz / dw."""
        jacobian = np.eye(len(z))
        for positions, part in self.parts:
            jacobian[np.ix_(positions, positions)] = np.linalg.inv(part.jacobian(z[positions]))
        return jacobian

    def step_bounds(self, w: Floats, se: Floats) -> tuple[Floats, Floats]:
        """Return the lowest and the highest w after one step, given the rough standard errors of w.

        The entries of a covariance matrix get no bounds, as the search keeps those within their cone.
        """
        z = self.to_parameters(w)
        rescaled = [(positions, part) for positions, part in self.parts if not part.is_conic]
        # The other structures' coordinates are taken as multiples of z, by the diagonal of dw / dz.
        factors = np.ones(len(w))
        for positions, part in rescaled:
            factors[positions] = part.jacobian(z[positions]).diagonal()
        low, high = self.region.step_bounds(z, se / factors)
        lower, _ = self.region.bounds
        for positions, _ in rescaled:
            variance = positions[0]
            if low[variance] <= lower[variance]:  # the factor changes along the step, and must not lift the floor
                low[variance] = 0
        for positions in self.cones:
            low[positions] = -np.inf
            high[positions] = np.inf
        return low * factors, high * factors

    def escapes(self, w: Floats) -> list[Floats]:
        """Return points as good as w from which there may be a way up: other values of what has no effect at w.

        Those that change a covariance matrix are left out, as within its cone the gradient shows every way up.
        """
        z = self.to_parameters(w)
        in_cones = np.concatenate([np.zeros(0, int), *self.cones])
        points = (other for other in self.region.escapes(z) if (other == z)[in_cones].all() and (other != z).any())
        return [self.from_parameters(other) for other in points]
