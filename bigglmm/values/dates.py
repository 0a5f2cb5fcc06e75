"""Dates as programs and people spell them, read a column at a time."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bigglmm.arrays import Array, Bools, Ints
from bigglmm.findings.columns import PackedDates

if TYPE_CHECKING:
    import pyarrow as pa

DATE = "datetime64[us]"
EXCEL_EPOCH = np.datetime64("1899-12-30", "us")
INFINITE_DAYS = 35_000_000  # days from 1970, beyond which a date stands for infinity
PIVOT = 30  # as in Excel, a two-digit year from here on is of the 1900s
_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_D, _M, _Y, _YY = r"(?P<d>0?[1-9]|[12]\d|3[01])", r"(?P<m>0?[1-9]|1[0-2])", r"(?P<y>\d{4})", r"(?P<y>\d\d)"
_B = rf"(?P<b>{'|'.join(_NAMES)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?"
_WEEKDAY, _TH = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?", "(?:st|nd|rd|th)?"
_TIME = (
    r"(?:(?:[T:]|,? +)(?P<H>\d{1,2}):(?P<M>\d\d)(?::(?P<S>\d\d)(?:[.,](?P<f>\d{1,6})\d*)?)? ?(?P<p>[ap]m)?"
    r" ?(?P<z>Z|UTC|GMT|(?P<s>[+-])(?P<zh>\d\d):?(?P<zm>\d\d)?)?)?"
)
DAYS = {
    "ymd": rf"{_Y}[-/.]{_M}[-/.]{_D}{_TIME}",
    "dmy": rf"{_D}[-/.]{_M}[-/.]{_Y}{_TIME}",
    "mdy": rf"{_M}[-/]{_D}[-/]{_Y}{_TIME}",
    "d name y": rf"{_WEEKDAY}{_D}{_TH}[-/ ]?{_B}[-/ ]?{_Y}{_TIME}",
    "name d y": rf"{_WEEKDAY}{_B}[-/ ]{_D}{_TH}(?:, ?|[-/ ]){_Y}{_TIME}",
    "y name d": rf"{_Y}[-/ ]{_B}[-/ ]{_D}{_TIME}",
    "dmy short": rf"(?:{_D}[-/]{_M}[-/]{_YY}){_TIME}",
    "dmy dotted short": rf"(?P<d>[0-3]\d)\.(?P<m>0[1-9]|1[0-2])\.{_YY}{_TIME}",
    "mdy short": rf"{_M}[-/]{_D}[-/]{_YY}{_TIME}",
    "d name short": rf"{_D}[-/ ]?{_B}[-/ ]?{_YY}{_TIME}",
}
PERIODS = {
    "ym": rf"{_Y}(?:[-/]|m){_M}",
    "my": rf"{_M}[-/]{_Y}",
    "name y": rf"{_B}[-/ ]?{_Y}",
    "y name": rf"{_Y}[-/ ]?{_B}",
    "name short": rf"{_B}[- ]?{_YY}",
    "yw": rf"{_Y}-?w(?P<w>0[1-9]|[1-4]\d|5[0-3])",
    "yq": rf"{_Y}[- ]?q(?P<q>[1-4])",
    "qy": rf"q(?P<q>[1-4])[- ]?{_Y}",
}
PACKED = {"packed day": rf"{_Y}(?P<m>\d\d)(?P<d>\d\d)", "packed month": rf"{_Y}(?P<m>\d\d)"}
FORMS = {name: f"(?i)^{pattern}$" for name, pattern in (DAYS | PERIODS | PACKED).items()}


class Parsed(NamedTuple):
    """clock: as written. offsets: minutes east of UTC, where `zoned`. bad: no such date."""

    clock: Array
    offsets: Ints
    zoned: Bools
    bad: Bools

    @property
    def instants(self) -> Array:
        return self.clock - self.offsets.astype("timedelta64[m]")


def offset_name(minutes: int) -> str:
    return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}" if minutes else "UTC"


def matches_form(words: pa.Array, form: str) -> Bools:
    import pyarrow.compute as pc

    return np.asarray(pc.match_substring_regex(words, FORMS[form]))


def forms_of(words: pa.Array, forms: Collection[str]) -> list[str]:
    """Those in which every word is spelled."""
    return [form for form in forms if matches_form(words[:20], form).all() and matches_form(words, form).all()]


def choose_form(forms: Collection[str], dayfirst: bool | None) -> str | None:
    """The one form; None if the day and the month could each come first."""
    if len(forms) > 1 and dayfirst is not None:
        forms = [form for form in forms if form.startswith("mdy") != dayfirst]
    return next(iter(forms)) if len(forms) == 1 else None


def parse(words: pa.Array, form: str) -> Parsed:
    """Of words that all fit the form."""
    import pyarrow as pa
    import pyarrow.compute as pc

    parts = pc.extract_regex(words, FORMS[form])
    found = {field.name: parts.field(j) for j, field in enumerate(parts.type)}
    blank = pa.repeat("", len(words))

    def number(name: str) -> Ints:
        return np.asarray(pc.utf8_lpad(found.get(name, blank), 1, "0").cast(pa.int64()))

    def spelled(name: str, word: str) -> Bools:
        return np.asarray(pc.equal(pc.utf8_lower(found.get(name, blank)), word))

    year, month, day, hour = number("y"), number("m"), number("d") if "d" in found else 1, number("H")
    if "short" in form:
        year = year + np.where(year < PIVOT, 2000, 1900)
    if "b" in found:
        month = np.asarray(pc.index_in(pc.utf8_lower(found["b"]), pa.array(_NAMES))) + 1
    elif "q" in found:
        month = 3 * number("q") - 2
    elif "w" in found:
        month = np.ones_like(year)
    late = spelled("p", "pm")
    hour = np.where(late | spelled("p", "am"), hour % 12 + 12 * late, hour)
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days, minute, second = months.astype("datetime64[D]") + np.asarray(day - 1, "m8[D]"), number("M"), number("S")
    bad = (days.astype("datetime64[M]") != months) | (month < 1) | (month > 12) | (year < 1)
    bad |= (hour > 24) | (minute > 59) | (second > 60) | (number("zh") > 23) | (number("zm") > 59)
    if "w" in found:  # the first week is that of 4 January, and starts on Monday
        days = days + (3 - (days.astype(np.int64) + 6) % 7 + 7 * (number("w") - 1)).astype("m8[D]")
    found["f"] = pc.utf8_rpad(found.get("f", blank), 6, "0")
    micros = (3600 * hour + 60 * minute + second) * 10**6 + number("f")
    offsets = (60 * number("zh") + number("zm")) * np.where(spelled("s", "-"), -1, 1)
    return Parsed(days.astype(DATE) + micros.astype("timedelta64[us]"), offsets, ~spelled("z", ""), bad)


def from_words(words: Array) -> Array | None:
    """The dates or periods that some text spells, in a form that does not depend on the other rows."""
    import pyarrow as pa

    text = pa.array(words, pa.string())
    plain = [form for form in (*DAYS, *PERIODS) if not form.startswith(("dmy", "mdy"))]
    for form in forms_of(text, plain)[:1]:
        if not (parsed := parse(text, form)).bad.any():
            return parsed.instants
    return None


def are_mostly_dates(words: Array) -> bool:
    """Whether most are days, in any spelling."""
    if 2 * sum(sum(map(str.isdigit, word)) >= 3 and len(word) >= 6 for word in words) <= len(words):
        return False  # spares the import
    import pyarrow as pa

    text = pa.array([re.sub(r" [A-Z]{2,4}$", "", word) for word in words], pa.string())  # less a zone such as EST
    return bool(np.any([matches_form(text, form) for form in DAYS], axis=0).mean() > 0.8)


def month_ends(days: Array) -> Bools:
    """Tell which dates are the last of their month."""
    return days.astype("datetime64[M]") != (days + np.timedelta64(1, "D")).astype("datetime64[M]")


def packed_scale(numbers: Array) -> int:
    """100 if all the numbers could be months as 202001, 10,000 if days as 20200131, and otherwise 0."""
    if not len(numbers) or not 1900_01 <= numbers[0] <= 2100_12_31:
        return 0
    scale = 10_000 if numbers[0] > 2100_12 else 100
    for part in (numbers[:50], numbers):
        year, month, day = part // scale, part // (scale // 100) % 100, part % (scale // 100)
        days = (day >= 1) & (day <= 31) if scale > 100 else day == 0
        if not (days & (part % 1 == 0) & (year >= 1900) & (year <= 2100) & (month >= 1) & (month <= 12)).all():
            return 0
    return scale


def packed_dates_leap(scale: int, low: float, high: float) -> bool:
    """Tell whether numbers from low to high, which `packing` gave this scale, pass the end of a year or a month."""
    return bool(scale) and low // 100 != high // 100


def packed_warning(name: str, scale: int, low: float, high: float) -> PackedDates | None:
    """Return the warning for a covariate whose numbers leap, or None if they do not."""
    if not packed_dates_leap(scale, low, high):
        return None
    return PackedDates(name, low, high, period="year" if scale == 100 else "month")
