"""Times as whole numbers of steps."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigglmm.arrays import Array, Ints
from bigglmm.errors import BigGLMMError, examples
from bigglmm.model.labels import spell

_UNITS = {"year": ("M", 12), "month": ("M", 1), "week": ("D", 7), "day": ("D", 1)}


def _month_ends(dates: Array) -> Array:
    return (dates.astype("datetime64[M]") + 1).astype("datetime64[D]") - 1 == dates.astype("datetime64[D]")


def _as_times(times: Array) -> Array:
    """Text that spells whole numbers or ISO dates is taken as those."""
    for pattern, kind in ((r"-?[0-9]{1,18}", np.int64), (r"[0-9]{4}-[0-9]{2}(-[0-9]{2})?", "datetime64[us]")):
        if times.dtype == object and all(re.fullmatch(pattern, word) for word in times):
            with suppress(ValueError):
                return times.astype(str).astype(kind)
    return times


@dataclass(frozen=True)
class Clock:
    """unit: None for numbers, or NumPy's letter for days or months. ends: months are dated by their last day."""

    column: str
    origin: Any
    unit: str | None
    step: int
    ends: bool = False

    @classmethod
    def fit(cls, column: str, times: Array, step: int | str | None) -> Clock:
        if (times := _as_times(times)).dtype.kind not in "iufM":
            raise BigGLMMError(f"The time {column!r} must be whole numbers or dates, not {examples(spell(times), 3)}.")
        if times.dtype.kind != "M":
            if isinstance(step, str):
                raise BigGLMMError(f"step={step!r} needs dates, and {column!r} holds numbers. Give a whole number.")
            options = [cls(column, times.min(), None, step or 1)]
        else:
            units = list(_UNITS.values()) if step is None else [_UNITS[step] if isinstance(step, str) else ("D", step)]
            options = [cls(column, times.min(), *unit, bool(_month_ends(times).all())) for unit in units]
        return next((clock for clock in options if (clock.times(clock._count(times)) == times).all()), options[-1])

    @property
    def name(self) -> str:
        named = {unit: name for name, unit in _UNITS.items()}
        return named.get((self.unit or "", self.step), f"{self.step}{' days' if self.unit else ''}")

    def _count(self, times: Array) -> Ints:
        if self.unit is None:
            return ((times - self.origin) // self.step).astype(np.int64)
        kind = f"datetime64[{self.unit}]"
        return (times.astype(kind) - self.origin.astype(kind)).astype(np.int64) // self.step

    def times(self, steps: Ints) -> Array:
        if self.unit is None:
            return self.origin + steps * self.step
        start = self.origin.astype(f"datetime64[{self.unit}]")
        late = int(self.ends and self.unit == "M")
        return start + (steps * self.step + late) + (self.origin - (start + late))

    def steps(self, times: Array) -> Ints:
        times = _as_times(times)
        if (times.dtype.kind == "M") != (self.unit is not None) or times.dtype == object:
            raise BigGLMMError(f"The time {self.column!r} must be {'dates' if self.unit else 'whole numbers'}.")
        steps = self._count(times)
        if (off := self.times(steps) != times).any():
            raise BigGLMMError(
                f"The time {self.column!r} has values that are not a whole number of steps ({self.name}) from "
                f"{spell(np.array([self.origin]))[0]}: {examples(spell(np.unique(times[off])))}. Round them, or "
                "change step=."
            )
        return steps
