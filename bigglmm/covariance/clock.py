"""Times as whole numbers of steps."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bigglmm.arrays import Array, Ints
from bigglmm.covariance.packing import WEEKS, Packing
from bigglmm.errors import BigGLMMError, examples
from bigglmm.values import dates
from bigglmm.values.labels import spell


class _Period(NamedTuple):
    """A length of time, as so many of NumPy's months "M", days "D" or microseconds "us"."""

    unit: str
    length: int


_SECOND = 10**6
# The steps that are tried, in this order, if the user names none.
_CALENDAR = {"year": _Period("M", 12), "month": _Period("M", 1), "week": _Period("D", 7), "day": _Period("D", 1)}
_WITHIN_DAY = {
    "hour": _Period("us", 3600 * _SECOND),
    "minute": _Period("us", 60 * _SECOND),
    "second": _Period("us", _SECOND),
}
_NAMED = _CALENDAR | _WITHIN_DAY | {"quarter": _Period("M", 3)}
STEPS = tuple(_NAMED)
_FINEST = 10**4  # steps in the shortest gap, beyond which the times are irregular, and rho is lost in rounding


def as_times(times: Array) -> Array:
    """Return times as they are, unless they are text that spells whole numbers, dates or periods."""
    if times.dtype != object:
        return times
    if all(re.fullmatch(r"-?[0-9]{1,18}", word) for word in times):
        return times.astype(str).astype(np.int64)
    parsed = dates.from_words(times)
    return times if parsed is None else parsed


def _without_clock_changes(times: Array, origin: np.datetime64) -> Array:
    """Move times that are an hour off the origin's time of day onto it: they are daily, and the clocks changed."""
    hour = np.timedelta64(1, "h")
    # This is the difference from the origin's time of day, between -12 and 12 hours.
    offset = (times - origin + 12 * hour) % (24 * hour) - 12 * hour
    return np.where(np.abs(offset) == hour, times - offset, times)


def _periods_to_try(step: int | str | None) -> list[_Period]:
    """Return the periods that the user's step allows between dates. A number counts days."""
    if step is None:
        return list(_CALENDAR.values())
    return [_NAMED[step] if isinstance(step, str) else _Period("D", step)]


@dataclass(frozen=True)
class Clock:
    """Counts the times of a column in steps from the earliest, its `origin`.

    Attributes:
        unit, step: The length of a step. The unit is None for numbers, and otherwise as in `_Period`.
        at_month_ends: Whether months are dated by their last day.
        has_clock_changes: Whether the times are daily, on clocks that change in the summer.
        packing: How the column's numbers stand for those times, if they do.
    """

    column: str
    origin: Any
    unit: str | None
    step: int
    at_month_ends: bool = False
    has_clock_changes: bool = False
    packing: Packing | None = None

    @classmethod
    def fit(cls, column: str, times: Array, step: int | str | None, packed: str | None = None) -> Clock:
        """Return the clock of some times. `packed` is the form in which their numbers hold dates, if they do."""
        times = as_times(times)
        if packed is not None:
            packing = Packing.of(column, packed, times)
            plain = cls.fit(column, packing.unpack(times), packing.step(step))
            return replace(plain, packing=packing)
        if times.dtype.kind == "M":
            return cls._of_dates(column, np.unique(times), step)
        if times.dtype.kind not in "iuf":
            raise BigGLMMError(
                f"The time {column!r} must be whole numbers or dates, not {examples(spell(times), 3)}. If those are "
                f'dates, give dayfirst= and dtype={{"{column}": "date"}} to Source.'
            )
        if isinstance(step, str):
            raise BigGLMMError(f"step={step!r} needs dates, and {column!r} holds numbers. Give a whole number.")
        return cls(column, times.min(), None, step or 1)

    @classmethod
    def _of_dates(cls, column: str, times: Array, step: int | str | None) -> Clock:
        """Return the clock with the longest allowed step on which all the distinct times fall, or else the shortest."""
        periods = _periods_to_try(step)
        # Daily times that are an hour apart in summer and winter are moved onto one time of day.
        adjusted = np.unique(_without_clock_changes(times, times.min()))
        is_daily = not ((adjusted - adjusted[0]) % np.timedelta64(1, "D")).any() and len(adjusted) == len(times)
        has_clock_changes = bool(is_daily and periods[0].unit != "us" and (adjusted != times).any())
        if has_clock_changes:
            times = adjusted

        # If no step of the calendar fits, the last to be tried is the greatest common divisor of the gaps.
        gaps = np.diff(np.unique(times.astype(dates.DATE))).astype(np.int64)
        if step is None and len(gaps):
            common_gap = int(np.gcd.reduce(gaps))
            if gaps.min() <= _FINEST * common_gap:
                periods.append(_Period("us", common_gap))

        at_month_ends = bool(dates.month_ends(times).all())
        clocks = [cls(column, times.min(), *period, at_month_ends, has_clock_changes) for period in periods]
        return next((clock for clock in clocks if (clock._times_at(clock._count(times)) == times).all()), clocks[-1])

    @property
    def name(self) -> str:
        """The length of a step, in words."""
        if self.packing is not None and self.packing.form == WEEKS:
            return "week"
        if self.unit is None:
            return str(self.step)
        for name, period in _NAMED.items():
            if period == (self.unit, self.step):
                return name
        if self.unit != "us":
            return f"{self.step} days"
        name = next((name for name, period in _WITHIN_DAY.items() if self.step % period.length == 0), "second")
        return f"{self.step / _WITHIN_DAY[name].length:g} {name}s"

    def _count(self, times: Array) -> Ints:
        """Return the whole steps from the origin to each unpacked time."""
        if self.unit is None:
            return ((times - self.origin) // self.step).astype(np.int64)
        dtype = f"datetime64[{self.unit}]"
        return (times.astype(dtype) - self.origin.astype(dtype)).astype(np.int64) // self.step

    def _times_at(self, steps: Ints) -> Array:
        """Return the unpacked time of each step, which lies in its month or day just as the origin does."""
        if self.unit is None:
            return self.origin + steps * self.step
        duration = f"timedelta64[{self.unit}]"
        anchor = self.origin.astype(f"datetime64[{self.unit}]")
        if self.at_month_ends and self.unit == "M":  # a last day is counted back from the start of the next month
            anchor = anchor + np.array(1, duration)
        return anchor + np.asarray(steps * self.step, duration) + (self.origin - anchor)

    def times(self, steps: Ints) -> Array:
        """Return the times of some steps, spelled as the column spells them."""
        times = self._times_at(steps)
        return times if self.packing is None else self.packing.pack(times)

    def steps(self, times: Array) -> Ints:
        """Return the step of each time, and refuse times that fall between steps."""
        times = as_times(times)
        if self.packing is not None:
            times = self.packing.unpack(times)
        if (times.dtype.kind == "M") != (self.unit is not None) or times.dtype == object:
            raise BigGLMMError(f"The time {self.column!r} must be {'dates' if self.unit else 'whole numbers'}.")
        if self.has_clock_changes:
            times = _without_clock_changes(times, self.origin)
        steps = self._count(times)
        is_between = self._times_at(steps) != times
        if is_between.any():
            remedy = "change step=" if self.unit else "count them in a smaller unit"
            raise BigGLMMError(
                f"The time {self.column!r} has values that are not a whole number of steps ({self.name}) from "
                f"{spell(np.array([self.origin]))[0]}: {examples(spell(np.unique(times[is_between])))}. Round them, "
                f"or {remedy}."
            )
        return steps
