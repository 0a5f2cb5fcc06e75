"""What the fields of a text column spell: numbers, truth values, dates or words."""

from __future__ import annotations

import re
import zoneinfo
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigglmm.errors import BigGLMMError, examples
from bigglmm.findings import Finding, first_few
from bigglmm.findings.files import (
    Amounts,
    CodesLikeNegatives,
    PerCent,
    QuotedMissingMarkers,
    SeveralTimeZones,
    SpellingsKeptApart,
    SpellingsOfOneNumber,
    TwoDigitYears,
)
from bigglmm.formula.names import in_formula
from bigglmm.io.rows import numerals
from bigglmm.io.rows.partitions import Use
from bigglmm.io.rows.types import Type
from bigglmm.io.rows.values import local_times
from bigglmm.values import dates

_PATTERNS = numerals.FORMS | {"bool": r"^(?i:true|false)$"} | {form: dates.FORMS[form] for form in dates.DAYS}
_MARKS = {".", ","}
_MAX_SPELLINGS = 20_000  # that are kept, to see whether two are one number
_MAX_NUMBER_SPELLINGS = 300  # the same, in a block of a column that is used as a number
_MAX_GRADES = 12
_TRIAL = 50  # words on which a pattern is tried before the rest
_DAY = 86_400 * 10**6  # microseconds


class TextFormat(NamedTuple):
    """How a column is written.

    form: its decimal mark or its form of date. has_units: it is money or shares. missing: the words that mean none.
    """

    type: Type
    form: str = ""
    has_units: bool = False
    missing: tuple[str, ...] = ()


class TextHints(NamedTuple):
    """What settles an ambiguous column: the user's options, and the decimal mark that the rest of the file allows."""

    decimal: str | None
    dayfirst: bool | None
    usual_mark: str


def _matching(words: pa.Array, patterns: set[str]) -> set[str]:
    """Return those of some patterns that all the words match."""

    def matches(name: str) -> bool:
        return all(pc.all(pc.match_substring_regex(part, _PATTERNS[name])).as_py() for part in (words[:_TRIAL], words))

    # A number is nothing else, and the other patterns are slow to compile.
    of_numbers = set(filter(matches, patterns & numerals.FORMS.keys()))
    return of_numbers or set(filter(matches, patterns - numerals.FORMS.keys()))


@dataclass
class ColumnEvidence:
    """What a column's fields have shown so far.

    missing: the words that mean none. markers: those of them that were seen, in quotes if the column `is_quoted`.
    patterns: those that all fields match. stripped_marks: the decimal marks that read all fields once their `units`
    are stripped. spellings: its distinct words, while they are few. example: a field, with a mark if any has one.
    offsets: by (minutes from UTC, day since 1970), the first and the last instant in microseconds.
    years, days: the years and the days of the month of dates with two-digit years.
    """

    missing: tuple[str, ...]
    use: Use = "number"
    is_quoted: bool = False
    has_dtype: bool = False
    markers: set[str] = field(default_factory=set)
    patterns: set[str] = field(default_factory=lambda: set(_PATTERNS))
    stripped_marks: set[str] = field(default_factory=lambda: set(_MARKS))
    units: set[str] = field(default_factory=set)
    spellings: set[str] | None = field(default_factory=set)
    offsets: dict[tuple[int, int], tuple[int, int]] = field(default_factory=dict)
    days: set[int] = field(default_factory=set)
    years: set[int] = field(default_factory=set)
    example: str | None = None

    @property
    def marks(self) -> set[str]:
        """The decimal marks under which all fields are plain numbers."""
        return self.patterns & _MARKS

    def settle_as_text(self) -> None:
        """Rule out every pattern, so that the column is text whatever its fields are."""
        self.patterns = set()
        self.stripped_marks = set()
        self.example = ""

    def add(self, fields: pa.Array) -> None:
        """Take in a block's fields, and keep only the patterns that they match too."""
        words = pc.drop_null(pc.unique(fields))
        is_marker = pc.is_in(words, pa.array(self.missing))
        self.markers |= set(words.filter(is_marker).to_pylist())
        words = words.filter(pc.invert(is_marker))
        if not len(words):
            return
        self._add_spellings(words)
        if not self.patterns and not self.stripped_marks:
            return
        self.patterns = _matching(words, self.patterns)
        self._add_units(words)
        date_forms = self.patterns & dates.DAYS.keys()
        if date_forms:
            self._add_dates(words, min(date_forms))
        marked = words.filter(pc.match_substring_regex(words, "[.,/]"))
        if len(marked):
            self.example = marked[0].as_py()
        elif self.example is None:
            self.example = words[0].as_py()

    def _add_spellings(self, words: pa.Array) -> None:
        """Add a block's distinct words to `spellings`, or set that to None for good once they are too many."""
        if self.spellings is None:
            return
        if self.is_quoted or self.use != "number" or len(words) < _MAX_NUMBER_SPELLINGS:
            self.spellings |= set(words[: _MAX_SPELLINGS + 1].to_pylist())
        if not len(words) <= len(self.spellings) <= _MAX_SPELLINGS:
            self.spellings = None

    def _add_units(self, words: pa.Array) -> None:
        """Narrow `stripped_marks` by a block's words and add their units, where "" is that of a plain number."""
        if self.marks:
            self.stripped_marks &= self.marks
            if pc.any(pc.match_substring_regex(words, "[1-9]")).as_py():
                self.units.add("")
            return
        self.stripped_marks = _matching(numerals.strip_units(words[:_TRIAL]).digits, self.stripped_marks)
        if self.stripped_marks:
            stripped = numerals.strip_units(words)
            self.stripped_marks = _matching(stripped.digits, self.stripped_marks)
            self.units |= stripped.units

    def _add_dates(self, words: pa.Array, form: str) -> None:
        """Keep what is needed to judge two-digit years, and to find a zone that has the dates' offsets."""
        if "short" not in form and not pc.any(pc.match_substring_regex(words, r"(?i):\d\d.*[-+zct]")).as_py():
            return
        parsed = dates.parse(words, form)
        instants = parsed.instants[parsed.zoned].view(np.int64)
        table = pa.table({"offset": parsed.offsets[parsed.zoned], "day": instants // _DAY, "t": instants})
        extremes = table.group_by(["offset", "day"], use_threads=False).aggregate([("t", "min"), ("t", "max")])
        for row in extremes.to_pylist():
            key = row["offset"], row["day"]
            first, last = self.offsets.get(key, (row["t_min"], row["t_max"]))
            self.offsets[key] = min(first, row["t_min"]), max(last, row["t_max"])
        days_of_month = parsed.clock.astype("datetime64[D]") - parsed.clock.astype("datetime64[M]")
        self.days |= set(np.unique(days_of_month).astype(int).tolist())
        self.years |= set((np.unique(parsed.clock.astype("datetime64[Y]")).astype(int) + 1970).tolist())

    def format(self, column: str, place: str, hints: TextHints, notes: list[Finding]) -> TextFormat:
        """Return how the column is written, now that all its fields have been seen, and add to the notes."""
        if self.example is None:
            return TextFormat(Type("text" if self.use == "text" else ""))
        if "integer" in self.patterns:
            return TextFormat(Type("integer"))
        if "digits" in self.patterns or self.use == "text":  # leading zeros, or too many digits for an integer
            return TextFormat(Type("text"))
        number = self._number_format(column, place, hints, notes)
        if number is not None:
            return number
        if "bool" in self.patterns:
            return TextFormat(Type("bool"))
        return self._date_format(column, place, hints.dayfirst, notes) or TextFormat(Type("text"))

    def _date_format(self, column: str, place: str, dayfirst: bool | None, notes: list[Finding]) -> TextFormat | None:
        """Return the format of a column of dates, or None if it is not one. Refuse an order that is in doubt."""
        forms = self.patterns & dates.DAYS.keys()
        if not forms or (self.use != "number" and "short" in min(forms)):  # those may be codes, and group alike anyway
            return None
        form = dates.choose_form(forms, dayfirst)
        if form is None:
            raise BigGLMMError(
                f"In column {column!r} of {place}, {self.example!r} could have the day or the month first. "
                "Settle it with dayfirst=True or False, or write dates as 2020-01-31."
            )
        if "short" in form:
            self._check_years(column, place)
            notes.append(TwoDigitYears(column, min(self.years), max(self.years)))
        if dayfirst is not None and form.startswith("mdy" if dayfirst else "dmy"):
            raise BigGLMMError(
                f"The dates in column {column!r} of {place} contradict dayfirst={dayfirst}. Leave that out, or "
                f'give the form of this column, as dtype={{"{column}": "%m/%d/%Y"}}.'
            )
        return TextFormat(Type("date", zone=self._zone(column, notes)), form)

    def _check_years(self, column: str, place: str) -> None:
        """Refuse two-digit years that could be meant otherwise, unless the user has called the column a date."""
        # Programs disagree on the century before 1969. And many years with few days suggest that the year is first.
        is_doubtful = min(self.years) < 1969 or len(self.years) > max(12, 3 * len(self.days))
        if is_doubtful and not self.has_dtype:
            span = f"{min(self.years)} to {max(self.years)}"
            raise BigGLMMError(
                f"Column {column!r} of {place} has two-digit years, which would be {span}. If that is right, give "
                f'dtype={{"{column}": "date"}}. If not, write four digits, or give its form, as "%y/%m/%d", under '
                "which years are 1969 to 2068."
            )

    def _zone(self, column: str, notes: list[Finding]) -> str | None:
        """Return a zone whose clocks read as the column does. Any such serves as well as the true one."""
        offsets = [offset for offset, _ in self.offsets]
        if len(set(offsets)) < 2:
            return dates.offset_name(offsets[0]) if offsets else None
        # All the first instants come before all the last ones, so the offsets are repeated twice to match.
        instants = np.array(list(self.offsets.values())).view(dates.DATE).T.ravel()
        clocks = instants + np.tile(offsets, 2).astype("timedelta64[m]")
        for zone in sorted(name for name in zoneinfo.available_timezones() if "/" in name):
            with suppress(pa.ArrowInvalid):
                if all((local_times(instants[:n], zone) == clocks[:n]).all() for n in (2, None)):  # most fail at once
                    return zone
        notes.append(SeveralTimeZones(column))
        return "UTC"

    def _number_format(self, column: str, place: str, hints: TextHints, notes: list[Finding]) -> TextFormat | None:
        """Return the format of a column whose fields look like numbers, though they may be codes; otherwise None."""
        has_units = not self.marks
        if self.use != "number":
            if has_units:
                return None
            self._refuse_rounded_ids(column, place)
            if self.use == "label" and "whole" not in self.patterns:
                return TextFormat(Type("text"))
        marks = (self.marks or self.stripped_marks) & ({hints.decimal} if hints.decimal else _MARKS)
        if not marks:
            return None
        if has_units and self._are_grades():
            notes.append(CodesLikeNegatives(column, in_formula(column), first_few(sorted(self.spellings or ()))))
            return None
        mark = self._decimal_mark(marks, column, place, hints.usual_mark)
        if has_units:
            self._require_one_unit(column, place)
            notes.append(PerCent(column) if "%" in self.units else Amounts(column))
            return TextFormat(Type("float"), mark, has_units=True)
        pair = self._same_number(mark) if self.is_quoted or self.use != "number" else None
        if pair is not None:
            # 12 beside 12.0 is a writer's habit, where 250.0 beside 250.00 is two codes.
            both_have_decimals = all(re.fullmatch(r"\d+[.,]\d+", word) for word in pair)
            if self.is_quoted or "whole" not in self.patterns or both_have_decimals:
                notes.append(SpellingsKeptApart(column, *pair))
                return TextFormat(Type("text"))
            notes.append(SpellingsOfOneNumber(column, *pair))
        return TextFormat(Type("float"), mark)

    def _refuse_rounded_ids(self, column: str, place: str) -> None:
        """Refuse a column of ids that a spreadsheet has turned into numbers such as 1.23457E+15."""
        if re.fullmatch(r"\d[.,]\d{4,5}E\+[1-9]\d", self.example or ""):
            raise BigGLMMError(
                f"Column {column!r} of {place} holds ids such as {self.example}, which a spreadsheet has rounded, so "
                f'that some may have merged. Export them again as text, or give dtype={{"{column}": "text"}}.'
            )

    def _are_grades(self) -> bool:
        """Return whether the fields are a few codes such as 1, 1- and 2, which only look like accounts."""
        if not self.spellings or len(self.spellings) > _MAX_GRADES or not self.units <= {""}:
            return False
        characters = set("".join(self.spellings))
        return bool(characters & set("(-")) and not characters & _MARKS

    def _decimal_mark(self, marks: set[str], column: str, place: str, usual: str) -> str:
        """Return the one of some possible decimal marks that is meant, or refuse if nothing tells."""
        if len(marks) == 1 or not set(self.example or "") & marks:
            # If both marks are possible here, no field has either, and the point is taken.
            return max(marks)
        if self.units & {"$", "\u00a3"} and usual != ",":
            return "."
        if usual not in marks:
            raise BigGLMMError(
                f"In column {column!r} of {place}, {self.example!r} could be a decimal or a number of "
                'thousands. Settle it with decimal="," or decimal=".".'
            )
        return usual

    def _require_one_unit(self, column: str, place: str) -> None:
        units = self.units if "%" in self.units else self.units - {""}  # an amount may well lack its currency
        if len(units) > 1:
            raise BigGLMMError(
                f"Column {column!r} of {place} mixes the units {examples(sorted(self.units))}. Convert them to one, "
                f"or write C({in_formula(column)}) if it is a factor."
            )

    def _same_number(self, mark: str) -> tuple[str, str] | None:
        """Return two spellings of one number, if there are any; those that both have decimals, if there are such."""
        words = sorted(self.spellings or ())
        numbers = numerals.to_floats(pa.array(words, pa.string()), mark).to_pylist()
        by_number: dict[float, list[str]] = {}
        for word, number in zip(words, numbers, strict=True):
            by_number.setdefault(number, []).append(word)
        pairs = [(alike[-2], alike[-1]) for alike in by_number.values() if len(alike) > 1]
        return max(pairs, key=lambda pair: mark in pair[0], default=None)

    def missing_words(
        self, column: str, column_type: Type, notes: list[Finding], *, na_is_missing: bool
    ) -> tuple[str, ...]:
        """Return the words that are missing in this column. Among words, a marker in quotes is a word too.

        na_is_missing: whether the user or the file's numbers show that NA marks a gap. Among codes it may be one.
        """
        markers = self.markers - {""}
        if column_type.kind != "text" or not markers:
            return self.missing
        if self.is_quoted:
            notes.append(QuotedMissingMarkers(column, first_few(sorted(markers))))
            return ("",)
        are_countries = bool(self.spellings) and all(len(word) == 2 and word.isupper() for word in self.spellings or ())
        if are_countries and "NA" in markers and not na_is_missing:
            raise BigGLMMError(
                f"In column {column!r}, NA could be missing or a code, as for Namibia. Settle it with "
                'na_values=["NA"] or keep_default_na=False.'
            )
        return self.missing


def usual_mark(columns: Iterable[ColumnEvidence], sep: str, ambiguous: ColumnEvidence) -> str:
    """Return the decimal mark for a column such as 1.234, which alone could be either; empty if nothing tells."""
    has_point = "." in (ambiguous.example or "")
    if sep == "," and has_point:
        return "."
    possible = [column.marks or column.stripped_marks for column in columns]
    certain = {min(marks) for marks in possible if len(marks) == 1}
    if len(certain) == 1:
        return certain.pop()
    return "." if sep == "," or (has_point and sep != ";") else ""


def convert(fields: pa.Array, text_format: TextFormat, column: str, place: str) -> pa.Array:
    """Return trimmed fields as the values that they spell."""
    fields = pc.if_else(pc.is_in(fields, pa.array(list(text_format.missing), pa.string())), None, fields)
    kind = text_format.type.kind
    if not kind:
        return pa.nulls(len(fields))
    if kind == "text":
        return fields
    if kind == "bool":
        return pc.equal(pc.utf8_lower(fields), "true")
    if kind == "integer":
        return pc.utf8_ltrim(fields, "+").cast(pa.int64())
    if kind == "float" and not text_format.has_units:
        return numerals.to_floats(fields, text_format.form)
    coded = fields.dictionary_encode()  # what follows is slow, and so is done once for each distinct field
    if kind == "float":
        stripped = numerals.strip_units(coded.dictionary)
        return numerals.to_floats(stripped.digits, text_format.form, stripped.is_percent).take(coded.indices)
    parsed = dates.parse(coded.dictionary, text_format.form)
    if parsed.bad.any():
        word = coded.dictionary[int(parsed.bad.argmax())].as_py()
        raise BigGLMMError(f"In column {column!r} of {place}, {word!r} is no date. Correct it.")
    zone = text_format.type.zone
    times = pa.array(parsed.instants if zone else parsed.clock)
    return times.cast(pa.timestamp("us", zone)).take(coded.indices)
