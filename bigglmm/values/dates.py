"""Dates as programs and people spell them, read a column at a time.

Each form is a regular expression, which Arrow matches over a whole column. A column must keep to one form, so that
no row is read with its day and month exchanged. General parsers guess anew for each row, and do not know forms such
as 31JAN2020:10:00, 2020m1 or 2020-W05.
"""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bigglmm.arrays import Array, Bools, Ints

if TYPE_CHECKING:
    import pyarrow as pa

DATE = "datetime64[us]"
EXCEL_EPOCH = np.datetime64("1899-12-30", "us")
INFINITE_DAYS = 35_000_000  # days from 1970, beyond which a date stands for infinity
PIVOT = 30  # as in Excel, a two-digit year from here on is of the 1900s
PACKED_MONTH = 100  # what the year is multiplied by in 202001
PACKED_DAY = 10_000  # and in 20200131

_MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DAY = r"(?P<day>0?[1-9]|[12]\d|3[01])"
_MONTH = r"(?P<month>0?[1-9]|1[0-2])"
_NAME = rf"(?P<month_name>{'|'.join(_MONTH_NAMES)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?"
_YEAR = r"(?P<year>\d{4})"
_SHORT_YEAR = r"(?P<short_year>\d\d)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_ORDINAL = "(?:st|nd|rd|th)?"
_TIME = (
    r"(?:(?:[T:]|,? +)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,6})\d*)?)?"
    r" ?(?P<am_pm>[ap]m)?"
    r" ?(?P<zone>Z|UTC|GMT|(?P<zone_sign>[+-])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?)?"
)
DAYS = {
    "ymd": rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}{_TIME}",
    "dmy": rf"{_DAY}[-/.]{_MONTH}[-/.]{_YEAR}{_TIME}",
    "mdy": rf"{_MONTH}[-/]{_DAY}[-/]{_YEAR}{_TIME}",
    "d name y": rf"{_WEEKDAY}{_DAY}{_ORDINAL}[-/ ]?{_NAME}[-/ ]?{_YEAR}{_TIME}",
    "name d y": rf"{_WEEKDAY}{_NAME}[-/ ]{_DAY}{_ORDINAL}(?:, ?|[-/ ]){_YEAR}{_TIME}",
    "y name d": rf"{_YEAR}[-/ ]{_NAME}[-/ ]{_DAY}{_TIME}",
    "dmy short": rf"{_DAY}[-/]{_MONTH}[-/]{_SHORT_YEAR}{_TIME}",
    "dmy dotted short": rf"(?P<day>[0-3]\d)\.(?P<month>0[1-9]|1[0-2])\.{_SHORT_YEAR}{_TIME}",
    "mdy short": rf"{_MONTH}[-/]{_DAY}[-/]{_SHORT_YEAR}{_TIME}",
    "d name short": rf"{_DAY}[-/ ]?{_NAME}[-/ ]?{_SHORT_YEAR}{_TIME}",
}
PERIODS = {
    "ym": rf"{_YEAR}(?:[-/]|m){_MONTH}",
    "my": rf"{_MONTH}[-/]{_YEAR}",
    "name y": rf"{_NAME}[-/ ]?{_YEAR}",
    "y name": rf"{_YEAR}[-/ ]?{_NAME}",
    "name short": rf"{_NAME}[- ]?{_SHORT_YEAR}",
    "yw": rf"{_YEAR}-?w(?P<week>0[1-9]|[1-4]\d|5[0-3])",
    "yq": rf"{_YEAR}[- ]?q(?P<quarter>[1-4])",
    "qy": rf"q(?P<quarter>[1-4])[- ]?{_YEAR}",
}
PACKED = {"packed day": rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)", "packed month": rf"{_YEAR}(?P<month>\d\d)"}
FORMS = {name: f"(?i)^{pattern}$" for name, pattern in (DAYS | PERIODS | PACKED).items()}

_FIRST_LOOK = 20  # values that are tested before a whole column is, since they rule out nearly every form
_MOSTLY = 0.8  # the share of some words that must be dates for all to count as such
_ZONE_NAME = re.compile(r" [A-Z]{2,4}$")  # such as EST


class Parsed(NamedTuple):
    """Some parsed dates, with one entry of each field for each word.

    clock: the date and time as written.
    offsets: the minutes east of UTC, or 0 if the word gives none.
    zoned: whether the word gives an offset or a zone.
    bad: whether there is no such date or time, as with 30 February.
    """

    clock: Array
    offsets: Ints
    zoned: Bools
    bad: Bools

    @property
    def instants(self) -> Array:
        """The times in UTC."""
        return self.clock - self.offsets.astype("timedelta64[m]")


def offset_name(minutes: int) -> str:
    """Return the name of the time zone that is so many minutes east of UTC, as +05:30."""
    if not minutes:
        return "UTC"
    sign = "-" if minutes < 0 else "+"
    hours, remainder = divmod(abs(minutes), 60)
    return f"{sign}{hours:02}:{remainder:02}"


def matches_form(words: pa.Array, form: str) -> Bools:
    """Tell which words are spelled in one of `FORMS`."""
    import pyarrow.compute as pc

    return np.asarray(pc.match_substring_regex(words, FORMS[form]))


def forms_of(words: pa.Array, forms: Collection[str]) -> list[str]:
    """Return those of the forms in which every word is spelled."""
    return [form for form in forms if matches_form(words[:_FIRST_LOOK], form).all() and matches_form(words, form).all()]


def choose_form(forms: Collection[str], dayfirst: bool | None) -> str | None:
    """Return the one form among those that fit a column, or None if there is not exactly one.

    If several fit, `dayfirst=True` rules out those that begin with the month's number, and False keeps only those.
    """
    if len(forms) > 1 and dayfirst is not None:
        forms = [form for form in forms if form.startswith("mdy") != dayfirst]
    return next(iter(forms)) if len(forms) == 1 else None


class _DateFields:
    """The named groups of a form, over some words. A group that the form or a word lacks reads as empty, or as 0."""

    def __init__(self, words: pa.Array, form: str) -> None:
        import pyarrow as pa
        import pyarrow.compute as pc

        matches = pc.extract_regex(words, FORMS[form])
        self._groups = {field.name: matches.field(j) for j, field in enumerate(matches.type)}
        self._empty = pa.repeat("", len(words))

    def __contains__(self, name: str) -> bool:
        return name in self._groups

    def text(self, name: str) -> pa.Array:
        """Return a group in lower case."""
        import pyarrow.compute as pc

        return pc.utf8_lower(self._groups.get(name, self._empty))

    def equals(self, name: str, word: str) -> Bools:
        import pyarrow.compute as pc

        return np.asarray(pc.equal(self.text(name), word))

    def number(self, name: str, digits: int = 1) -> Ints:
        """Return a group as integers, after filling it with zeros on the right up to so many digits."""
        import pyarrow.compute as pc

        return np.asarray(pc.utf8_rpad(self._groups.get(name, self._empty), digits, "0").cast("int64"))


def _year(fields: _DateFields) -> Ints:
    if "short_year" not in fields:
        return fields.number("year")
    year = fields.number("short_year")
    return year + np.where(year < PIVOT, 2000, 1900)


def _month(fields: _DateFields) -> Ints:
    """Return the month, from 1 to 12. A quarter gives its first month, and a week gives January."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if "month_name" in fields:
        return np.asarray(pc.index_in(fields.text("month_name"), pa.array(_MONTH_NAMES))) + 1
    if "quarter" in fields:
        return 3 * fields.number("quarter") - 2
    if "week" in fields:
        return np.ones_like(fields.number("week"))
    return fields.number("month")


def _hour(fields: _DateFields) -> Ints:
    """Return the hour on a clock of 24."""
    hour = fields.number("hour")
    is_pm = fields.equals("am_pm", "pm")
    has_am_pm = is_pm | fields.equals("am_pm", "am")
    return np.where(has_am_pm, hour % 12 + np.where(is_pm, 12, 0), hour)


def _start_of_iso_week(new_year: Array, week: Ints) -> Array:
    """Return the Monday of some weeks, given 1 January of their years. The first week is that of 4 January."""
    fourth_of_january = new_year + np.timedelta64(3, "D")
    first_monday = np.busday_offset(fourth_of_january, 0, roll="backward", weekmask="Mon")
    return first_monday + (week - 1).astype("timedelta64[W]")


def parse(words: pa.Array, form: str) -> Parsed:
    """Parse words that are all spelled in one form. A period gives its first day."""
    fields = _DateFields(words, form)
    year = _year(fields)
    month = _month(fields)
    day = fields.number("day") if "day" in fields else 1
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + np.asarray(day - 1, "timedelta64[D]")
    # A day that its month does not have has run over into another month.
    bad = (days.astype("datetime64[M]") != months) | (month < 1) | (month > 12) | (year < 1)
    if "week" in fields:
        days = _start_of_iso_week(days, fields.number("week"))
        thursdays = days + np.timedelta64(3, "D")  # a week belongs to the year of its Thursday
        bad |= thursdays.astype("datetime64[Y]") != months.astype("datetime64[Y]")

    hour = _hour(fields)
    minute = fields.number("minute")
    second = fields.number("second")
    bad |= (hour > 24) | (minute > 59) | (second > 60)  # 24:00 ends a day, and a leap second is number 60
    microseconds = (3600 * hour + 60 * minute + second) * 10**6 + fields.number("fraction", digits=6)
    bad |= (hour == 24) & (minute + second > 0)
    clock = days.astype(DATE) + microseconds.astype("timedelta64[us]")

    zone_hour = fields.number("zone_hour")
    zone_minute = fields.number("zone_minute")
    bad |= (zone_hour > 23) | (zone_minute > 59)
    offsets = (60 * zone_hour + zone_minute) * np.where(fields.equals("zone_sign", "-"), -1, 1)
    return Parsed(clock, offsets, zoned=~fields.equals("zone", ""), bad=bad)


def from_words(words: Array) -> Array | None:
    """Return the dates or periods that some text spells, or None if it spells none.

    Forms in which the day and the month could be exchanged are not tried, since other rows might be read otherwise.
    """
    import pyarrow as pa

    text = pa.array(words, pa.string())
    unambiguous = [form for form in (*DAYS, *PERIODS) if not form.startswith(("dmy", "mdy"))]
    forms = forms_of(text, unambiguous)
    if not forms:
        return None
    parsed = parse(text, forms[0])
    return None if parsed.bad.any() else parsed.instants


def _could_be_day(word: str) -> bool:
    """Tell whether a word has as many characters and digits as the shortest spelling of a day, 1Jan20."""
    return len(word) >= len("1Jan20") and sum(map(str.isdigit, word)) >= 3


def are_mostly_dates(words: Array) -> bool:
    """Tell whether most of some words are days, in any mixture of spellings."""
    if sum(map(_could_be_day, words)) <= len(words) / 2:
        return False  # this spares most fits the import of pandas, which `pyarrow.array` brings
    import pyarrow as pa

    text = pa.array([_ZONE_NAME.sub("", word) for word in words], pa.string())
    is_day = np.any([matches_form(text, form) for form in DAYS], axis=0)
    return bool(is_day.mean() > _MOSTLY)


def month_ends(days: Array) -> Bools:
    """Tell which dates are the last of their month."""
    return days.astype("datetime64[M]") != (days + np.timedelta64(1, "D")).astype("datetime64[M]")


def packed_scale(numbers: Array) -> int:
    """Return PACKED_MONTH if all the numbers could be months as 202001, PACKED_DAY if days as 20200131, or else 0."""
    if not len(numbers) or not 1900_01 <= numbers[0] <= 2100_12_31:
        return 0
    scale = PACKED_DAY if numbers[0] > 2100_12 else PACKED_MONTH
    if _are_packed(numbers[:_FIRST_LOOK], scale) and _are_packed(numbers, scale):
        return scale
    return 0


def _are_packed(numbers: Array, scale: int) -> bool:
    """Tell whether all the numbers are months, or days, of the years 1900 to 2100."""
    year = numbers // scale
    month = numbers // (scale // 100) % 100
    is_valid = (numbers % 1 == 0) & (year >= 1900) & (year <= 2100) & (month >= 1) & (month <= 12)
    if scale == PACKED_DAY:
        day = numbers % 100
        is_valid &= (day >= 1) & (day <= 31)
    return bool(is_valid.all())


def packed_dates_leap(scale: int, low: float, high: float) -> bool:
    """Tell whether packed dates from low to high have a jump, as from 202012 to 202101 or from 20200131 to 20200201.

    `scale` is their `packed_scale`. They jump if they differ in more than their last two digits.
    """
    return bool(scale) and low // 100 != high // 100
