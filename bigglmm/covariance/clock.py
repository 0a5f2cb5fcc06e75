"""Times as whole numbers of steps."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigglmm.arrays import Array, Ints
from bigglmm.covariance.packing import WEEKS, Packing
from bigglmm.errors import BigGLMMError, examples
from bigglmm.values import dates
from bigglmm.values.dates import month_ends
from bigglmm.values.labels import spell

_UNITS = {"year": ("M", 12), "month": ("M", 1), "week": ("D", 7), "day": ("D", 1)}
_SHORT = {"hour": ("us", 3600 * 10**6), "minute": ("us", 60 * 10**6), "second": ("us", 10**6)}
_NAMED = _UNITS | _SHORT | {"quarter": ("M", 3)}
STEPS = tuple(_NAMED)
_FINEST = 10**4  # steps in the shortest gap, beyond which the times are irregular, and rho is lost in rounding


def as_times(times: Array) -> Array:
    """Text that spells whole numbers, dates or periods is taken as those."""
    if times.dtype != object:
        return times
    if all(re.fullmatch(r"-?[0-9]{1,18}", word) for word in times):
        return times.astype(str).astype(np.int64)
    return times if (found := dates.from_words(times)) is None else found


def _snapped(times: Array, origin: np.datetime64) -> Array:
    """Times an hour off the origin's time of day are moved to it: they are daily, across a change of the clocks."""
    hour = np.timedelta64(1, "h")
    off = (times - origin + 12 * hour) % (24 * hour) - 12 * hour
    return np.where(np.abs(off) == hour, times - off, times)


@dataclass(frozen=True)
class Clock:
    """unit: None for numbers, or NumPy's letter for months, days or microseconds.
    ends: months are dated by their last day. shifts: the times are daily on clocks that change.
    packing: how the column's numbers stand for those times, if they do.
    """

    column: str
    origin: Any
    unit: str | None
    step: int
    ends: bool = False
    shifts: bool = False
    packing: Packing | None = None

    @classmethod
    def fit(cls, column: str, times: Array, step: int | str | None, packed: str | None = None) -> Clock:
        """Find the clock of some times. packed: the form in which their numbers hold dates, if they do."""
        times = as_times(times)
        if packed is not None:
            packing = Packing.of(column, packed, times)
            plain = cls.fit(column, packing.unpack(times), packing.step(step))
            return replace(plain, packing=packing)
        if times.dtype.kind not in "iufM":
            raise BigGLMMError(
                f"The time {column!r} must be whole numbers or dates, not {examples(spell(times), 3)}. If those are "
                f'dates, give dayfirst= and dtype={{"{column}": "date"}} to Source.'
            )
        if times.dtype.kind != "M":
            if isinstance(step, str):
                raise BigGLMMError(f"step={step!r} needs dates, and {column!r} holds numbers. Give a whole number.")
            options = [cls(column, times.min(), None, step or 1)]
        else:
            units = list(_UNITS.values()) if step is None else [_NAMED[step] if isinstance(step, str) else ("D", step)]
            snapped = np.unique(_snapped(times := np.unique(times), times.min()))
            is_daily = not ((snapped - snapped[0]) % np.timedelta64(1, "D")).any() and len(snapped) == len(times)
            if shifts := bool(is_daily and units[0][0] != "us" and (snapped != times).any()):
                times = snapped
            gaps = np.diff(np.unique(times.astype(dates.DATE))).astype(np.int64)
            if step is None and len(gaps) and gaps.min() <= _FINEST * (common := int(np.gcd.reduce(gaps))):
                units.append(("us", common))
            options = [cls(column, times.min(), *unit, bool(month_ends(times).all()), shifts) for unit in units]
        return next((clock for clock in options if (clock._at(clock._count(times)) == times).all()), options[-1])

    @property
    def name(self) -> str:
        if self.packing is not None and self.packing.form == WEEKS:
            return "week"
        named = {unit: name for name, unit in _NAMED.items()}
        if (self.unit, self.step) in named or self.unit != "us":
            return named.get((self.unit or "", self.step), f"{self.step}{' days' if self.unit else ''}")
        name, size = next(((n, size) for n, (_, size) in _SHORT.items() if self.step % size == 0), ("second", 10**6))
        return f"{self.step / size:g} {name}s"

    def _count(self, times: Array) -> Ints:
        if self.unit is None:
            return ((times - self.origin) // self.step).astype(np.int64)
        kind = f"datetime64[{self.unit}]"
        return (times.astype(kind) - self.origin.astype(kind)).astype(np.int64) // self.step

    def times(self, steps: Ints) -> Array:
        """Return the times of some steps, spelled as the column spells them."""
        times = self._at(steps)
        return times if self.packing is None else self.packing.pack(times)

    def _at(self, steps: Ints) -> Array:
        if self.unit is None:
            return self.origin + steps * self.step
        start = self.origin.astype(f"datetime64[{self.unit}]")
        late = start + np.array(int(self.ends and self.unit == "M"), unit := f"timedelta64[{self.unit}]")
        return late + np.asarray(steps * self.step, unit) + (self.origin - late)

    def steps(self, times: Array) -> Ints:
        times = as_times(times)
        if self.packing is not None:
            times = self.packing.unpack(times)
        if (times.dtype.kind == "M") != (self.unit is not None) or times.dtype == object:
            raise BigGLMMError(f"The time {self.column!r} must be {'dates' if self.unit else 'whole numbers'}.")
        steps = self._count(times := _snapped(times, self.origin) if self.shifts else times)
        if (off := self._at(steps) != times).any():
            raise BigGLMMError(
                f"The time {self.column!r} has values that are not a whole number of steps ({self.name}) from "
                f"{spell(np.array([self.origin]))[0]}: {examples(spell(np.unique(times[off])))}. Round them, or "
                + ("change step=." if self.unit else "count them in a smaller unit.")
            )
        return steps
