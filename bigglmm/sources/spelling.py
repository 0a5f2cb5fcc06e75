"""What the fields of a text column spell: numbers, truth values, dates or words."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from bigglmm.errors import BigGLMMError

MISSING = ("", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>", ".", "\\N")
_EXPONENT = r"([eE][+-]?\d+)?"
_TIME = r"([T ]\d{1,2}:\d\d(:\d\d(\.\d{1,6})?)?Z?)?"
_SPACES = "[ '\u00a0\u202f]"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DAY, _MONTH = r"(0?[1-9]|[12]\d|3[01])", r"(0?[1-9]|1[0-2])"


def _number(point: str, group: str) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d{{0,2}}({_SPACES}\d{{3}})+)"
    return rf"[+-]?(({whole}({point}\d*)?|{point}\d+){_EXPONENT}|(?i:inf|infinity))"


_PATTERNS = {
    "integer": r"[+-]?(0|[1-9]\d{0,17})",
    "digits": r"\d+",
    "whole": r"[+-]?(0|[1-9]\d{0,14})([.,]0+)?",
    ".": _number(r"\.", ","),
    ",": _number(",", r"\."),
    "bool": r"(?i:true|false)",
    "ymd": rf"\d{{4}}[-/.]{_MONTH}[-/.]{_DAY}{_TIME}",
    "dmy": rf"{_DAY}[-/.]{_MONTH}[-/.]\d{{4}}{_TIME}",
    "mdy": rf"{_MONTH}[-/]{_DAY}[-/]\d{{4}}{_TIME}",
    "named": rf"{_DAY}[- ]?(?i:{'|'.join(_MONTHS)})[a-z]*[- ]?\d{{4}}{_TIME}",
}


class Reading(NamedTuple):
    """A type, with its decimal mark or order of day and month."""

    type: str | None
    form: str = ""


def clean(fields: pa.Array) -> pa.Array:
    fields = pc.utf8_trim_whitespace(fields)
    if pc.any(minus := pc.starts_with(fields, "\u2212")).as_py():  # a typesetter's minus sign
        fields = pc.if_else(minus, pc.utf8_replace_slice(fields, 0, 1, "-"), fields)
    quoted = pc.and_(pc.starts_with(fields, '"'), pc.ends_with(fields, '"'))  # a space came before the quote
    if pc.any(quoted).as_py():
        fields = pc.if_else(quoted, pc.utf8_slice_codeunits(fields, 1, -1), fields)
    return pc.if_else(pc.is_in(fields, pa.array(MISSING)), None, fields)


@dataclass
class Evidence:
    """The patterns that every field of a column has matched so far."""

    fits: set[str] = field(default_factory=lambda: set(_PATTERNS))
    example: str | None = None

    def add(self, fields: pa.Array) -> None:
        if not self.fits or not len(distinct := pc.drop_null(pc.unique(fields))):
            return
        for name in list(self.fits):
            pattern = f"^({_PATTERNS[name]})$"
            if not all(pc.all(pc.match_substring_regex(d, pattern)).as_py() for d in (distinct[:50], distinct)):
                self.fits.remove(name)
        marked = distinct.filter(pc.match_substring_regex(distinct, "[.,/]"))
        if len(marked) or self.example is None:
            self.example = (marked if len(marked) else distinct)[0].as_py()

    @property
    def marks(self) -> set[str]:
        return self.fits & {".", ","}

    def reading(
        self, column: str, place: str, decimal: str | None, dayfirst: bool | None, label: bool, usual: str
    ) -> Reading:
        """usual: the decimal marks that the rest of the file allows."""
        fits = self.fits
        if self.example is None:
            return Reading(None)
        if "integer" in fits:
            return Reading("integer")
        if "digits" in fits or (label and self.marks and "whole" not in fits):
            return Reading("text")
        if marks := self.marks & {decimal} if decimal else self.marks:
            if len(marks) == 2 and set(self.example) & marks:
                if usual not in marks:
                    raise BigGLMMError(
                        f"In column {column!r} of {place}, {self.example!r} could be a decimal or a number of "
                        'thousands. Settle it with decimal="," or decimal=".".'
                    )
                marks = {usual}
            return Reading("float", max(marks))
        if "bool" in fits:
            return Reading("bool")
        orders = fits & {"ymd", "dmy", "mdy", "named"}
        if len(orders) > 1:
            if dayfirst is None:
                raise BigGLMMError(
                    f"In column {column!r} of {place}, {self.example!r} could have the day or the month first. "
                    "Settle it with dayfirst=True or False, or write dates as 2020-01-31."
                )
            orders = {"dmy" if dayfirst else "mdy"}
        return Reading("date", orders.pop()) if orders else Reading("text")


def usual_mark(columns: Iterable[Evidence], sep: str, own: Evidence) -> str:
    """The decimal mark for a column such as 1.234, which alone could be either; empty if nothing tells."""
    if sep == "," and "." in (own.example or ""):
        return "."
    sure = {mark for column in columns if len(column.marks) == 1 for mark in column.marks}
    if len(sure) == 1:
        return sure.pop()
    if sep == ";":
        return ""
    return "." if sep == "," or "." in (own.example or "") else ""


def convert(fields: pa.Array, reading: Reading, column: str, place: str) -> pa.Array:
    if reading.type is None:
        return pa.nulls(len(fields))
    if reading.type == "text":
        return fields
    if reading.type == "bool":
        return pc.equal(pc.utf8_lower(fields), "true")
    if reading.type == "date":
        return _dates(fields, reading.form, column, place)
    if reading.type == "integer":
        return pc.utf8_ltrim(fields, "+").cast(pa.int64())
    fields = pc.replace_substring(fields, "," if reading.form == "." else ".", "")
    if reading.form == ",":
        fields = pc.replace_substring(fields, ",", ".")
    try:
        return fields.cast(pa.float64())
    except pa.ArrowInvalid:
        return pc.replace_substring_regex(fields, _SPACES, "").cast(pa.float64())


def _dates(fields: pa.Array, order: str, column: str, place: str) -> pa.Array:
    import re
    from datetime import datetime

    def read(text: str) -> datetime:
        a, b, c, *time = re.findall(r"\d+|[A-Za-z]{3,}", text)
        if order == "named":
            b = str(_MONTHS.index(b[:3].lower()) + 1)
        date = {"ymd": (a, b, c), "mdy": (c, a, b)}.get(order, (c, b, a))
        parts = [*date, *time[:3], *(fraction.ljust(6, "0") for fraction in time[3:])]
        try:
            return datetime(*map(int, parts))  # type: ignore[arg-type]
        except ValueError:
            raise BigGLMMError(f"In column {column!r} of {place}, {text!r} is no date. Correct it.") from None

    coded = fields.dictionary_encode()
    return pa.array(list(map(read, coded.dictionary.to_pylist())), pa.timestamp("us")).take(coded.indices)
