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
_NEAR = 0.3


class Scale:
    """A parameter is sought as a coordinate, and reported as a value. On this scale the two are one, unbounded.

    ends: the values at the coordinate's lower and upper limit.
    """

    ends = (-np.inf, np.inf)
    logarithmic = False

    def value(self, coordinate: Floats) -> Floats:
        return coordinate

    def coordinate(self, value: Floats) -> Floats:
        return value

    def admits(self, value: float) -> bool:
        """Whether a user may start from the value, or hold it."""
        return bool(np.isfinite(value)) and min(self.ends) <= value <= max(self.ends)

    def limit(self, value: float, low: bool, high: bool) -> float:
        """What is reported at the lower or upper bound, which stands just short of the end."""
        return value

    def is_at_end(self, value: float) -> bool:
        """Whether a value is an end in all but rounding, whatever its coordinates are."""
        return False

    def interval(self, value: float, reach: float) -> Floats:
        """Wald's, on a scale that keeps it in range. reach: its half-width, were it straight."""
        return value + np.array([-reach, reach])

    def step_bounds(self, v: float, se: float, parameter: Parameter) -> tuple[float, float]:
        """The bounds of one step from v, within which a quadratic can be trusted."""
        return -np.inf, np.inf


class _Positive(Scale):
    ends = (0.0, np.inf)

    def interval(self, value: float, reach: float) -> Floats:
        return value * np.exp(np.array([-reach, reach]) / value)


class Variance(_Positive):
    """The covariance of the effects is homogeneous in all of a structure's variances together."""

    def limit(self, value: float, low: bool, high: bool) -> float:
        return self.ends[0] if low else value

    def step_bounds(self, v: float, se: float, parameter: Parameter) -> tuple[float, float]:
        """A factor of ten, and from 0 as far as the start."""
        return v / 10 if v > _NEAR * se else -np.inf, 10 * v + min(3 * se, parameter.start)


class Reciprocal(Variance):
    """Sought as 1 / value, so that infinity is an ordinary point."""

    ends = (np.inf, 0.0)

    def value(self, coordinate: Floats) -> Floats:
        return 1 / coordinate

    def coordinate(self, value: Floats) -> Floats:
        return 1 / value

    def admits(self, value: float) -> bool:
        return value > 0


@dataclass(frozen=True)
class Logarithm(_Positive):
    """stride: the longest step."""

    stride: float = 1.0
    logarithmic = True

    def value(self, coordinate: Floats) -> Floats:
        return np.exp(coordinate)

    def coordinate(self, value: Floats) -> Floats:
        return np.log(value)

    def admits(self, value: float) -> bool:
        return 0 < value < np.inf

    def step_bounds(self, v: float, se: float, parameter: Parameter) -> tuple[float, float]:
        return v - self.stride, v + self.stride


class Dispersion(Logarithm):
    """Its floor stands for 0."""

    def admits(self, value: float) -> bool:
        return 0 <= value < np.inf

    def limit(self, value: float, low: bool, high: bool) -> float:
        return 0.0 if low else value


class Between(Scale):
    def __init__(self, low: float, high: float) -> None:
        self.ends = (low, high)

    def limit(self, value: float, low: bool, high: bool) -> float:
        # A bound may stand in the middle of the range, as that of a correlation whose sign cannot be told.
        return float(np.rint(value)) + 0.0 if low or high or self.is_at_end(value) else value

    def is_at_end(self, value: float) -> bool:
        return min(value - self.ends[0], self.ends[1] - value) < 1e-7  # the bounds stand at most this far inside

    def interval(self, value: float, reach: float) -> Floats:
        (low, high), sides = self.ends, np.array([-reach, reach])
        below, above = np.float64(value) - low, high - np.float64(value)
        return low + (high - low) / (1 + above / below * np.exp(-sides * (high - low) / (below * above)))

    def step_bounds(self, v: float, se: float, parameter: Parameter) -> tuple[float, float]:
        """Nine tenths of the way to a bound, as the criterion may be steep there, and the last hundredth at once."""
        near = min(_NEAR * se, 0.01)
        low, high = (end if abs(end - v) <= near else v + 0.9 * (end - v) for end in (parameter.lower, parameter.upper))
        return low, high


class Bounded(Between):
    """Its ends are values like any other."""

    def limit(self, value: float, low: bool, high: bool) -> float:
        return value


REAL, VARIANCE, RECIPROCAL, LOG = Scale(), Variance(), Reciprocal(), Logarithm()
SHARE, CORRELATION = Between(0.0, 1.0), Between(-1.0, 1.0)


class Parameter(NamedTuple):
    """lower, upper, start and grid are coordinates.

    grid: other values worth trying. peaks: whether the likelihood often has several along the grid.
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
    """unit: the size of a variance that matters. Standard deviations start at half its root, and stop at 1,000."""
    return Parameter(name, VARIANCE, FLOOR * unit, 1e6 * unit, 0.25 * unit)


# The criterion is nearly quadratic in a log dispersion, so it takes long strides.
# The bounds are those of float64, until a fit sets its floor.
DISPERSION = Parameter(
    "dispersion", Dispersion(3.0), -400, 400, 0.0, at_ends=("The random terms leave no residual.", "")
)
