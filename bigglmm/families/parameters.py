"""A named parameter of a family or a structure, and the scale on which it is sought and reported."""

from __future__ import annotations

from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats

FLOOR = 1e-12
"""The variance that stands for 0, relative to that of the linear predictor. Its root is below any tolerance."""
Z95 = NormalDist().inv_cdf(0.975)

# A step lands on a bound only from this many standard errors away. From further off, a poor first step would
# switch a whole term off, and nothing would then show the way back.
_NEAR_BOUND = 0.3
_BOUND_MARGIN = 1e-7  # the bounds of a coordinate stand at most this far inside the ends of its range


class Scale:
    """A parameter is sought as a coordinate, and reported as a value. On this scale the two are one, and unbounded.

    ends: the values at the coordinate's lower and upper limit. logarithmic: whether the coordinate is log(value).
    """

    ends = (-np.inf, np.inf)
    logarithmic = False

    def value(self, coordinate: Floats) -> Floats:
        return coordinate

    def coordinate(self, value: Floats) -> Floats:
        return value

    def admits(self, value: float) -> bool:
        """Tell whether a user may start from the value, or fix the parameter at it."""
        return bool(np.isfinite(value)) and min(self.ends) <= value <= max(self.ends)

    def limit(self, value: float, at_lower: bool, at_upper: bool) -> float:
        """Return what is reported for a value that may be at a bound, which stands just short of the end."""
        return value

    def is_at_end(self, value: float) -> bool:
        """Tell whether a value is an end in all but rounding, whatever its coordinates are."""
        return False

    def interval(self, value: float, half_width: float) -> Floats:
        """Return Wald's interval, on a scale that keeps it in range. `half_width` is that of the symmetric one."""
        return value + np.array([-half_width, half_width])

    def step_bounds(self, coordinate: float, se: float, parameter: Parameter) -> tuple[float, float]:
        """Return the bounds of one step from a coordinate, within which a quadratic can be trusted."""
        return -np.inf, np.inf


class _PositiveScale(Scale):
    """A scale whose intervals are symmetric in the logarithm."""

    ends = (0.0, np.inf)

    def interval(self, value: float, half_width: float) -> Floats:
        return value * np.exp(np.array([-half_width, half_width]) / value)


class Variance(_PositiveScale):
    """A variance, sought as it is. The effects' covariance is homogeneous in all of a structure's variances."""

    def limit(self, value: float, at_lower: bool, at_upper: bool) -> float:
        return self.ends[0] if at_lower else value

    def step_bounds(self, coordinate: float, se: float, parameter: Parameter) -> tuple[float, float]:
        """Return the bounds of one step, which may change the variance by a factor of ten.

        Within a fraction of a standard error of 0, it may fall all the way. So that it can leave 0, it may also rise by
        three standard errors, though by no more than its start.
        """
        low = coordinate / 10 if coordinate > _NEAR_BOUND * se else -np.inf
        return low, 10 * coordinate + min(3 * se, parameter.start)


class Reciprocal(Variance):
    """A parameter that is sought as 1 / value, so that infinity is an ordinary point."""

    ends = (np.inf, 0.0)

    def value(self, coordinate: Floats) -> Floats:
        return 1 / coordinate

    def coordinate(self, value: Floats) -> Floats:
        return 1 / value

    def admits(self, value: float) -> bool:
        return value > 0


@dataclass(frozen=True)
class Logarithm(_PositiveScale):
    """A parameter that is sought as its logarithm, in steps of at most `longest_step`."""

    longest_step: float = 1.0
    logarithmic = True

    def value(self, coordinate: Floats) -> Floats:
        return np.exp(coordinate)

    def coordinate(self, value: Floats) -> Floats:
        return np.log(value)

    def admits(self, value: float) -> bool:
        return 0 < value < np.inf

    def step_bounds(self, coordinate: float, se: float, parameter: Parameter) -> tuple[float, float]:
        return coordinate - self.longest_step, coordinate + self.longest_step


class Dispersion(Logarithm):
    """A logarithm whose lower bound stands for a value of 0."""

    def admits(self, value: float) -> bool:
        return 0 <= value < np.inf

    def limit(self, value: float, at_lower: bool, at_upper: bool) -> float:
        return 0.0 if at_lower else value


class Between(Scale):
    """A parameter between two whole numbers, which is sought as it is. Its intervals are symmetric in the logit."""

    def __init__(self, low: float, high: float) -> None:
        self.ends = (low, high)

    def limit(self, value: float, at_lower: bool, at_upper: bool) -> float:
        if not (at_lower or at_upper or self.is_at_end(value)):
            return value
        # A bound may stand in the middle of the range, as that of a correlation whose sign cannot be told.
        return float(np.rint(value)) + 0.0  # the sum turns -0.0 into 0.0

    def is_at_end(self, value: float) -> bool:
        return min(value - self.ends[0], self.ends[1] - value) < _BOUND_MARGIN

    def interval(self, value: float, half_width: float) -> Floats:
        low, high = self.ends
        below = np.float64(value) - low
        above = high - np.float64(value)
        logit_steps = np.array([-half_width, half_width]) * (high - low) / (below * above)
        return low + (high - low) / (1 + above / below * np.exp(-logit_steps))

    def step_bounds(self, coordinate: float, se: float, parameter: Parameter) -> tuple[float, float]:
        """Return the bounds of one step, which goes at most nine tenths of the way to a bound of the parameter.

        The criterion may be steep there, so a step lands on the bound only from within both 0.01 and a fraction of a
        standard error.
        """
        near = min(_NEAR_BOUND * se, 0.01)

        def towards(bound: float) -> float:
            return bound if abs(bound - coordinate) <= near else coordinate + 0.9 * (bound - coordinate)

        return towards(parameter.lower), towards(parameter.upper)


class Bounded(Between):
    """A parameter between two ends that are values like any other."""

    def limit(self, value: float, at_lower: bool, at_upper: bool) -> float:
        return value


REAL = Scale()
VARIANCE = Variance()
RECIPROCAL = Reciprocal()
LOG = Logarithm()
SHARE = Between(0.0, 1.0)
CORRELATION = Between(-1.0, 1.0)


class Parameter(NamedTuple):
    """A parameter of a family or a structure. `lower`, `upper`, `start` and `grid` are coordinates.

    grid: other values worth trying. multimodal: whether the likelihood often has several maxima along the grid.
    at_ends: what the model has become at the lower and the upper bound, as sentences for the user.
    holdable: whether its coordinate is a function of its reported value alone.
    fails_low: whether a fit that ends on its lower bound is not to be trusted.
    """

    name: str
    scale: Scale
    lower: float
    upper: float
    start: float
    grid: tuple[float, ...] = ()
    multimodal: bool = False
    at_ends: tuple[str, str] = ("", "")
    holdable: bool = True
    fails_low: bool = False


def variance(name: str, unit: float) -> Parameter:
    """Return a variance for which `unit` is a size that matters.

    Its standard deviation starts at half the root of `unit`, and is bounded at 1,000 times that root.
    """
    return Parameter(name, VARIANCE, lower=FLOOR * unit, upper=1e6 * unit, start=0.25 * unit)


# The criterion is nearly quadratic in a log dispersion, so it takes long steps.
# The bounds are those of float64, until a fit sets its floor.
DISPERSION = Parameter(
    "dispersion", Dispersion(3.0), -400, 400, 0.0, at_ends=("The random terms leave no residual.", "")
)
