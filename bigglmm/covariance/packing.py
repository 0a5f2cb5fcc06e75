"""Times that are written as whole numbers, such as 201912 for December 2019, and so leap at the end of a year."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Array, Bools, Ints
from bigglmm.errors import BigGLMMError, examples
from bigglmm.values import dates
from bigglmm.values.labels import spell

SECONDS = "yyyymmddhhmmss"
MINUTES = "yyyymmddhhmm"
HOURS = "yyyymmddhh"
DAYS = "yyyymmdd"
YEAR_DAYS = "yyyyddd"
MONTHS = "yyyymm"
WEEKS = "yyyyww"
QUARTERS = "yyyyq"
PADDED_QUARTERS = "yyyyqq"
ONE_YEAR = "periods of one year"
"""Numbers from 201901 to 201912 may be months, weeks or plain. That matters only for a time in another year."""


class _TwoDigits(NamedTuple):
    """Two digits that follow an `outer` form, whose unit is `outer_unit`. They count in `unit`, from `first`."""

    outer: str
    outer_unit: str
    unit: str
    first: int


# What one year adds to a number of each form.
_YEAR = {
    form: 10 ** (len(form) - 4)
    for form in (SECONDS, MINUTES, HOURS, DAYS, YEAR_DAYS, MONTHS, WEEKS, PADDED_QUARTERS, QUARTERS)
}
# The forms that add two digits to another.
_NESTED = {
    SECONDS: _TwoDigits(MINUTES, "m", "s", 0),
    MINUTES: _TwoDigits(HOURS, "h", "m", 0),
    HOURS: _TwoDigits(DAYS, "D", "h", 0),
    DAYS: _TwoDigits(MONTHS, "M", "D", 1),
}
_EPOCHS = {
    "Excel's days": dates.EXCEL_EPOCH.astype("datetime64[D]"),
    "SAS's or Stata's days": np.datetime64("1960-01-01"),
    "R's days": np.datetime64("1970-01-01"),
}
_DAY_COUNTS = (5000, 80_000)  # numbers between these may be days since one of those epochs
_FIRST, _LAST = 1800, 2200  # the years that numbers are taken for
_YEARS = np.arange(1000, 3001)  # those whose weeks can be counted


def _start(years: Ints, unit: str) -> Array:
    """Return the first month or day of each year."""
    return (years - 1970).astype("datetime64[Y]").astype(f"datetime64[{unit}]")


def _since(times: Array, start: str, unit: str) -> Ints:
    """Count the whole units from the start of each time's year, month or other period."""
    return (times.astype(f"datetime64[{unit}]") - times.astype(f"datetime64[{start}]")).astype(np.int64)


def _to_dates(form: str, numbers: Ints) -> Array:
    """Return the dates for which numbers stand, in any form but WEEKS and ONE_YEAR. Digits too large carry over."""
    if form in _EPOCHS:
        return _EPOCHS[form] + numbers.astype("timedelta64[D]")
    year, rest = np.divmod(numbers, _YEAR[form])
    if form in _NESTED:
        digits = _NESTED[form]
        within = (numbers % 100 - digits.first).astype(f"timedelta64[{digits.unit}]")
        return _to_dates(digits.outer, numbers // 100) + within
    if form == YEAR_DAYS:
        return _start(year, "D") + (rest - 1).astype("timedelta64[D]")
    months = rest - 1 if form == MONTHS else 3 * (rest - 1)
    return _start(year, "M") + months.astype("timedelta64[M]")


def _from_dates(form: str, times: Array) -> Ints:
    """Return the numbers that spell some dates in a form, which undoes `_to_dates`."""
    if form in _EPOCHS:
        return (times.astype("datetime64[D]") - _EPOCHS[form]).astype(np.int64)
    if form in _NESTED:
        digits = _NESTED[form]
        return 100 * _from_dates(digits.outer, times) + _since(times, digits.outer_unit, digits.unit) + digits.first
    year = times.astype("datetime64[Y]").astype(np.int64) + 1970
    periods = _since(times, "Y", "D" if form == YEAR_DAYS else "M")
    if form in (QUARTERS, PADDED_QUARTERS):
        periods //= 3
    return year * _YEAR[form] + periods + 1


def _weeks_before(numbers: Ints) -> Ints:
    """Return, for each of `_YEARS`, the number of weeks from the start of the first of them to its start.

    `numbers` are the column's, as yyyyww. Calendars differ in which years have a week 53, so the numbers decide where
    they show it, and ISO 8601 elsewhere.
    """
    # Week 1 is the one with 4 January, and day 0 of NumPy is a Thursday.
    fourth = _start(np.append(_YEARS, _YEARS[-1] + 1), "D").astype(np.int64) + 3
    mondays = fourth - (fourth + 3) % 7
    lengths = np.diff(mondays) // 7
    # A year has 52 weeks if the numbers have its week 52 and the next year's week 1, unless they have its week 53.
    lengths[np.isin(100 * _YEARS + 52, numbers) & np.isin(100 * _YEARS + 101, numbers)] = 52
    lengths[np.isin(100 * _YEARS + 53, numbers)] = 53
    return np.cumsum(lengths) - lengths


@dataclass(frozen=True, eq=False)
class Packing:
    """A way to turn a column's numbers into dates, or into a count of weeks, and back.

    `year` is that of the first number, if two digits follow it. `weeks` are as `_weeks_before` gives them.
    """

    column: str
    form: str
    year: int
    weeks: Ints

    @classmethod
    def of(cls, column: str, form: str, numbers: Array) -> Packing:
        """Return the packing of a column that has these numbers."""
        return cls(column, form, int(numbers.min()) // 100, _weeks_before(numbers))

    def step(self, given: int | str | None) -> int | str | None:
        """Return the step of the unpacked times, from the one that the user gave."""
        if self.form in (WEEKS, ONE_YEAR):  # these unpack to a count
            return None
        return given or ("quarter" if self.form in (QUARTERS, PADDED_QUARTERS) else None)

    def _unpack(self, numbers: Ints) -> Array:
        if self.form == WEEKS:
            return self.weeks.take(numbers // 100 - _YEARS[0], mode="clip") + numbers % 100 - 1
        return numbers if self.form == ONE_YEAR else _to_dates(self.form, numbers).astype(dates.DATE)

    def pack(self, times: Array) -> Ints:
        """Return the numbers that stand for some unpacked times."""
        if self.form == WEEKS:
            year = np.searchsorted(self.weeks, times, "right") - 1
            return 100 * _YEARS[year] + times - self.weeks[year] + 1
        return times if self.form == ONE_YEAR else _from_dates(self.form, times)

    def spells(self, numbers: Array) -> Bools:
        """Tell which numbers are times in this form, as 201912 is a month and 201913 is none."""
        if numbers.dtype.kind not in "iuf":
            return np.zeros(len(numbers), bool)
        if self.form == ONE_YEAR:
            return numbers // 100 == self.year
        return self.pack(self._unpack(numbers.astype(np.int64))) == numbers

    def unpack(self, numbers: Array) -> Array:
        """Return the times for which some numbers stand, and refuse those that stand for none."""
        strays = spell(np.unique(numbers[~self.spells(numbers)]))
        if not strays:
            return self._unpack(numbers.astype(np.int64))
        if self.form == ONE_YEAR:
            problem = (
                f"The fitted times of {self.column!r} look like periods of {self.year}, and so cannot tell how far"
            )
            remedy = f'away {examples(strays)} are. Fit with step="month" or step="week"'
        else:
            problem = f"The times of {self.column!r} were read as {self.form}, but {examples(strays)} are not."
            remedy = "Correct them"
        raise BigGLMMError(f"{problem} {remedy}, or fit with step=1 if they are plain numbers.")


def _fits(form: str, numbers: Ints) -> bool:
    """Tell whether sorted numbers are all times in a form, and in plausible years."""
    years = numbers[[0, -1]] // _YEAR[form]
    return years[0] >= _FIRST and years[1] <= _LAST and bool(Packing.of("", form, numbers).spells(numbers).all())


def _doubtful(column: str, numbers: Ints, periods: Ints) -> BigGLMMError:
    """Return the refusal of years with periods whose number in a year cannot be told."""
    return BigGLMMError(
        f"The time {column!r} looks like years with periods from {periods[0]} to {periods[-1]}, as {numbers[-1]}, "
        'which leap by an amount that cannot be told. Give step="quarter", "month" or "week" if they are those, '
        "counted from 1 after a year of four digits; or give dates, or number the periods in one run. With step=1 they "
        "are plain numbers."
    )


def _refuse_short_years(column: str, numbers: Ints) -> None:
    """Refuse months or weeks after a year of two digits, whose century and whose order are not known."""
    seen = np.unique(numbers % 100)
    passes_a_year = 0 < numbers[0] < numbers[-1] < 10_000 and numbers[0] // 100 < numbers[-1] // 100
    if passes_a_year and len(seen) >= 12 and seen[0] == 1 and seen[-1] in (12, 52, 53):
        raise _doubtful(column, numbers, seen)


def _one_digit(column: str, numbers: Ints, step: str | None) -> str | None:
    """Return QUARTERS if the sorted numbers are years followed by a quarter's digit, and otherwise None.

    Without a step, it refuses numbers that look like years with some other count of periods, such as halves.
    """
    years, periods = np.divmod(numbers, 10)
    seen = np.unique(periods)
    if years[0] < _FIRST or years[-1] > _LAST or seen[0] == 0 or (years[0] == years[-1] and step is None):
        return None
    are_other_periods = 1 < len(seen) == seen[-1] != 4  # every one from 1 to some last, which is not 4
    if step is None and are_other_periods and len(numbers) >= 2 * len(seen):
        raise _doubtful(column, numbers, seen)
    return QUARTERS if seen[-1] <= 4 else None


def _two_digits(column: str, numbers: Ints, step: str | None) -> str | None:
    """Return the form of sorted numbers that are years followed by two digits, or None if they are not.

    The form is MONTHS, WEEKS, PADDED_QUARTERS or ONE_YEAR. The user's step decides if there is one, and otherwise the
    periods that occur do. It refuses periods whose count in a year cannot be told.
    """
    years, periods = np.divmod(numbers, 100)
    seen = np.unique(periods)
    if years[0] < _FIRST or years[-1] > _LAST or seen[-1] > 53:
        return None
    if step == "week" and seen[0] > 0:
        return WEEKS
    if step is not None:
        # Quarters that are dated by a month have no two periods in a row.
        if step == "quarter" and _fits(PADDED_QUARTERS, numbers) and 1 in np.diff(seen):
            return PADDED_QUARTERS
        return MONTHS if _fits(MONTHS, numbers) else None
    if years[0] == years[-1]:
        return ONE_YEAR if seen[0] > 0 else None
    if seen[0] == 0 and len(seen) < 12:  # these are round numbers
        return None
    # Periods from 1 to 4, to 13 or to 26 may be all that a year has, or only its first months or weeks.
    ends_early = len(seen) == seen[-1] and seen[-1] not in (1, 12, 52, 53)
    if seen[0] == 0 or ends_early:
        raise _doubtful(column, numbers, seen)
    return MONTHS if seen[-1] <= 12 else WEEKS


def _day_numbers(numbers: Ints) -> str | None:
    """Return the key of `_EPOCHS` under which the numbers are all first days, or all last days, of months; or None."""
    if len(numbers) < 4 or not _DAY_COUNTS[0] < numbers[0] < numbers[-1] < _DAY_COUNTS[1]:
        return None
    for form in _EPOCHS:
        days = _to_dates(form, numbers)
        if dates.month_ends(days).all() or dates.month_ends(days - np.timedelta64(1, "D")).all():
            return form
    return None


def form_of(column: str, times: Array, step: int | str | None) -> str | None:
    """Return the form in which a series' times hold dates, or None if they are plain numbers or dates already.

    A number as the step says that they are plain. It refuses times that leap by an amount which cannot be told.
    """
    if times.dtype.kind not in "iu" or isinstance(step, int):
        return None
    numbers = np.unique(times).astype(np.int64)
    for form in (*_NESTED, YEAR_DAYS):
        if _fits(form, numbers):
            return form
    _refuse_short_years(column, numbers)
    return _one_digit(column, numbers, step) or _two_digits(column, numbers, step) or _day_numbers(numbers)


def leaps(form: str) -> bool:
    """Tell whether numbers in this form are not a straight line in time."""
    return form in _YEAR
