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

_PLAIN = numerals.FORMS | {"bool": r"^(?i:true|false)$"} | {form: dates.FORMS[form] for form in dates.DAYS}
_MARKS = {".", ","}
_MOST_CODES = 20_000  # distinct spellings that are kept, to see whether two are one number


class Reading(NamedTuple):
    """A type, with its decimal mark or its form of date. dressed: as money or shares."""

    type: Type
    form: str = ""
    dressed: bool = False


class Doubts(NamedTuple):
    """What settles a column's doubts. usual: the decimal mark that the rest of the file allows."""

    decimal: str | None
    dayfirst: bool | None
    usual: str


def clean(fields: pa.Array) -> pa.Array:
    fields = pc.utf8_trim_whitespace(fields)
    if pc.any(minus := pc.starts_with(fields, "\u2212")).as_py():  # a typesetter's minus sign
        fields = pc.if_else(minus, pc.utf8_replace_slice(fields, 0, 1, "-"), fields)
    quoted = pc.and_(pc.starts_with(fields, '"'), pc.ends_with(fields, '"'))  # a space came before the quote
    if pc.any(quoted).as_py():
        fields = pc.if_else(quoted, pc.utf8_slice_codeunits(fields, 1, -1), fields)
    if pc.any(pc.starts_with(fields, '="')).as_py():  # how a code keeps its zeros in Excel
        fields = pc.replace_substring_regex(fields, r'^="([^"]*)"$', r"\1")
    return fields


def _without(fields: pa.Array, missing: Iterable[str]) -> pa.Array:
    return pc.if_else(pc.is_in(fields, pa.array(list(missing), pa.string())), None, fields)


def _matching(words: pa.Array, patterns: set[str]) -> set[str]:
    def matches(name: str) -> bool:
        return all(pc.all(pc.match_substring_regex(part, _PLAIN[name])).as_py() for part in (words[:50], words))

    # A number is nothing else, and the other patterns are slow to compile.
    return set(filter(matches, numerals.FORMS.keys() & patterns)) or set(
        filter(matches, patterns - numerals.FORMS.keys())
    )


@dataclass
class Evidence:
    """What a column's fields have shown so far.

    missing: the words that mean none. markers: those of them that were seen, in quotes if `quoted`.
    fits, dressed: the patterns that all fields match, as they stand and once undressed.
    codes: its spellings, while they are few. offsets: the first and last instant with each offset on each day.
    years, days: of dates with two-digit years. declared: whether the user gave it a dtype.
    """

    missing: tuple[str, ...]
    use: Use = "number"
    quoted: bool = False
    declared: bool = False
    markers: set[str] = field(default_factory=set)
    fits: set[str] = field(default_factory=lambda: set(_PLAIN))
    dressed: set[str] = field(default_factory=lambda: set(_MARKS))
    units: set[str] = field(default_factory=set)
    codes: set[str] | None = field(default_factory=set)
    offsets: dict[tuple[int, int], tuple[int, int]] = field(default_factory=dict)
    days: set[int] = field(default_factory=set)
    years: set[int] = field(default_factory=set)
    example: str | None = None

    def add(self, fields: pa.Array) -> None:
        words = pc.drop_null(pc.unique(fields))
        self.markers |= set(words.filter(marked := pc.is_in(words, pa.array(self.missing))).to_pylist())
        if not len(words := words.filter(pc.invert(marked))):
            return
        if self.codes is not None and (self.quoted or self.use != "number" or len(words) < 300):
            self.codes |= set(words[: _MOST_CODES + 1].to_pylist())
        self.codes = self.codes if self.codes and len(words) <= len(self.codes) <= _MOST_CODES else None
        if not self.fits and not self.dressed:
            return
        self.fits = _matching(words, self.fits)
        if self.marks:
            self.dressed &= self.marks
            self.units |= {""} if pc.any(pc.match_substring_regex(words, "[1-9]")).as_py() else set()
        elif dressed := _matching(numerals.undress(words[:50]).digits, self.dressed):
            bare = numerals.undress(words)
            self.dressed, self.units = _matching(bare.digits, dressed), self.units | bare.units
        else:
            self.dressed = set()
        for form in sorted(self.fits & dates.DAYS.keys())[:1]:
            self._add_dates(words, form)
        marked = words.filter(pc.match_substring_regex(words, "[.,/]"))
        if len(marked) or self.example is None:
            self.example = (marked if len(marked) else words)[0].as_py()

    def _add_dates(self, words: pa.Array, form: str) -> None:
        if "short" in form or pc.any(pc.match_substring_regex(words, r"(?i):\d\d.*[-+zct]")).as_py():
            parsed = dates.parse(words, form)
            instants, offsets = parsed.instants[parsed.zoned].view(np.int64), parsed.offsets[parsed.zoned]
            table = pa.table({"offset": offsets, "day": instants // (86_400 * 10**6), "t": instants})
            for row in (
                table.group_by(["offset", "day"], use_threads=False).aggregate([("t", "min"), ("t", "max")]).to_pylist()
            ):
                first, last = self.offsets.get(key := (row["offset"], row["day"]), (row["t_min"], row["t_max"]))
                self.offsets[key] = min(first, row["t_min"]), max(last, row["t_max"])
            self.days |= set(
                np.unique(parsed.clock.astype("datetime64[D]") - parsed.clock.astype("datetime64[M]"))
                .astype(int)
                .tolist()
            )
            self.years |= set((np.unique(parsed.clock.astype("datetime64[Y]")).astype(int) + 1970).tolist())

    @property
    def marks(self) -> set[str]:
        return self.fits & _MARKS

    def reading(self, column: str, place: str, doubts: Doubts, notes: list[Finding]) -> Reading:
        if self.example is None:
            return Reading(Type("text" if self.use == "text" else ""))
        if "integer" in self.fits:
            return Reading(Type("integer"))
        if "digits" in self.fits or self.use == "text":
            return Reading(Type("text"))
        if (number := self._number(column, place, doubts, notes)) is not None:
            return number
        if "bool" in self.fits:
            return Reading(Type("bool"))
        if not (forms := self.fits & dates.DAYS.keys()):
            return Reading(Type("text"))
        if self.use != "number" and "short" in min(forms):  # these may be codes, and are the same groups anyway
            return Reading(Type("text"))
        if (form := dates.choose_form(forms, doubts.dayfirst)) is None:
            raise BigGLMMError(
                f"In column {column!r} of {place}, {self.example!r} could have the day or the month first. "
                "Settle it with dayfirst=True or False, or write dates as 2020-01-31."
            )
        if "short" in form:
            self._check_years(column, place, notes)
        if doubts.dayfirst is not None and form.startswith("mdy" if doubts.dayfirst else "dmy"):
            raise BigGLMMError(
                f"The dates in column {column!r} of {place} contradict dayfirst={doubts.dayfirst}. Leave that out, or "
                f'give the form of this column, as dtype={{"{column}": "%m/%d/%Y"}}.'
            )
        return Reading(Type("date", zone=self._zone(column, notes)), form)

    def _check_years(self, column: str, place: str, notes: list[Finding]) -> None:
        """Refuses two-digit years that could be meant otherwise, unless the user has called the column a date."""
        span = f"{min(self.years)} to {max(self.years)}"
        # Programs disagree on the century before 1969. And many years with few days suggest that the year is first.
        is_doubtful = min(self.years) < 1969 or len(self.years) > max(12, 3 * len(self.days))
        if is_doubtful and not self.declared:
            raise BigGLMMError(
                f"Column {column!r} of {place} has two-digit years, which would be {span}. If that is right, give "
                f'dtype={{"{column}": "date"}}. If not, write four digits, or give its form, as "%y/%m/%d", under '
                "which years are 1969 to 2068."
            )
        notes.append(TwoDigitYears(column, min(self.years), max(self.years)))

    def _zone(self, column: str, notes: list[Finding]) -> str | None:
        """One whose clocks read as the column does. Any such serves as well as the true one."""
        if len(offsets := {offset for offset, _ in self.offsets}) < 2:
            return next(map(dates.offset_name, offsets), None)
        instants = np.array(list(self.offsets.values())).view(dates.DATE).T.ravel()
        clocks = instants + np.tile([offset for offset, _ in self.offsets], 2).astype("timedelta64[m]")
        for zone in sorted(name for name in zoneinfo.available_timezones() if "/" in name):
            with suppress(pa.ArrowInvalid):
                if all((local_times(instants[:n], zone) == clocks[:n]).all() for n in (2, None)):
                    return zone
        notes.append(SeveralTimeZones(column))
        return "UTC"

    def _number(self, column: str, place: str, doubts: Doubts, notes: list[Finding]) -> Reading | None:
        dressed = not self.marks
        if self.use != "number" and not dressed and re.fullmatch(r"\d[.,]\d{4,5}E\+[1-9]\d", self.example or ""):
            raise BigGLMMError(
                f"Column {column!r} of {place} holds ids such as {self.example}, which a spreadsheet has rounded, so "
                f'that some may have merged. Export them again as text, or give dtype={{"{column}": "text"}}.'
            )
        if self.use != "number" and (dressed or (self.use == "label" and "whole" not in self.fits)):
            return Reading(Type("text")) if self.marks else None
        if not (marks := (self.marks or self.dressed) & ({doubts.decimal} if doubts.decimal else _MARKS)):
            return None
        few = set("".join(self.codes)) if self.codes and len(self.codes) <= 12 else set()
        if dressed and self.units <= {""} and few & set("(-") and not few & _MARKS:  # as grades 1, 1- and 2
            notes.append(CodesLikeNegatives(column, in_formula(column), first_few(sorted(self.codes or ()))))
            return None
        if len(marks) == 2 and set(self.example or "") & marks:
            usual = "." if self.units & {"$", "\u00a3"} and doubts.usual != "," else doubts.usual
            if usual not in marks:
                raise BigGLMMError(
                    f"In column {column!r} of {place}, {self.example!r} could be a decimal or a number of "
                    'thousands. Settle it with decimal="," or decimal=".".'
                )
            marks = {usual}
        if dressed and len(self.units - ({""} if "%" not in self.units else set())) > 1:
            raise BigGLMMError(
                f"Column {column!r} of {place} mixes the units {examples(sorted(self.units))}. Convert them to one, "
                f"or write C({in_formula(column)}) if it is a factor."
            )
        if dressed and "%" in self.units:
            notes.append(PerCent(column))
        elif dressed:
            notes.append(Amounts(column))
        if not dressed and (self.quoted or self.use != "number") and (pair := self._same_number(max(marks))):
            # 12 beside 12.0 is a writer's habit, where 250.0 beside 250.00 is two codes.
            if self.quoted or "whole" not in self.fits or all(re.fullmatch(r"\d+[.,]\d+", word) for word in pair):
                notes.append(SpellingsKeptApart(column, pair[0], pair[1]))
                return Reading(Type("text"))
            notes.append(SpellingsOfOneNumber(column, pair[0], pair[1]))
        return Reading(Type("float"), max(marks), dressed)

    def _same_number(self, mark: str) -> tuple[str, str] | None:
        """Returns two spellings of one number, if there are any; those that both have decimals, if there are such."""
        words = sorted(self.codes or ())
        spellings: dict[float, list[str]] = {}
        for word, number in zip(words, numerals.to_floats(pa.array(words, pa.string()), mark).to_pylist(), strict=True):
            spellings.setdefault(number, []).append(word)
        pairs = [(alike[-2], alike[-1]) for alike in spellings.values() if len(alike) > 1]
        return max(pairs, key=lambda pair: mark in pair[0], default=None)

    def words_for_none(
        self, column: str, reading: Reading, na_is_missing: bool, notes: list[Finding]
    ) -> tuple[str, ...]:
        """Returns the words that are missing in this column. Among words, a marker in quotes is a word too.

        na_is_missing: whether the user or the file's numbers show that NA marks a gap. Among codes it may be one.
        """
        if reading.type.kind != "text" or not (seen := self.markers - {""}):
            return self.missing
        countries = bool(self.codes) and all(len(word) == 2 and word.isupper() for word in self.codes or ())
        if self.quoted:
            notes.append(QuotedMissingMarkers(column, first_few(sorted(seen))))
            return ("",)
        if countries and "NA" in seen and not na_is_missing:
            raise BigGLMMError(
                f"In column {column!r}, NA could be missing or a code, as for Namibia. Settle it with "
                'na_values=["NA"] or keep_default_na=False.'
            )
        return self.missing


def usual_mark(columns: Iterable[Evidence], sep: str, own: Evidence) -> str:
    """The decimal mark for a column such as 1.234, which alone could be either; empty if nothing tells."""
    if sep == "," and "." in (own.example or ""):
        return "."
    sure = {mark for column in columns if len(marks := column.marks or column.dressed) == 1 for mark in marks}
    if len(sure) == 1:
        return sure.pop()
    if sep == ";":
        return ""
    return "." if sep == "," or "." in (own.example or "") else ""


def convert(fields: pa.Array, reading: Reading, missing: Iterable[str], column: str, place: str) -> pa.Array:
    fields, kind = _without(fields, missing), reading.type.kind
    if not kind:
        return pa.nulls(len(fields))
    if kind == "text":
        return fields
    if kind == "bool":
        return pc.equal(pc.utf8_lower(fields), "true")
    if kind == "integer":
        return pc.utf8_ltrim(fields, "+").cast(pa.int64())
    if kind == "float" and not reading.dressed:
        return numerals.to_floats(fields, reading.form)
    coded = fields.dictionary_encode()
    if kind == "float":
        bare = numerals.undress(coded.dictionary)
        return numerals.to_floats(bare.digits, reading.form, bare.percent).take(coded.indices)
    if (parsed := dates.parse(coded.dictionary, reading.form)).bad.any():
        word = coded.dictionary[int(parsed.bad.argmax())].as_py()
        raise BigGLMMError(f"In column {column!r} of {place}, {word!r} is no date. Correct it.")
    zone = reading.type.zone
    return pa.array(parsed.instants if zone else parsed.clock).cast(pa.timestamp("us", zone)).take(coded.indices)
