"""Findings about how the files of a source, and the words in their columns, were read."""

from __future__ import annotations

from bigglmm.errors import examples
from bigglmm.findings.base import Caution, Finding


class EmptyFiles(Finding, frozen=True):
    names: tuple[str, ...]

    def sentence(self) -> str:
        return f"Empty files were passed over: {examples(self.names)}."


class UnreadFiles(Caution, frozen=True):
    names: tuple[str, ...]

    def sentence(self) -> str:
        return f"These files are of another kind, and were not read: {examples(self.names)}."


class LegacyEncoding(Finding, frozen=True):
    place: str

    def sentence(self) -> str:
        return (
            f"A file is not Unicode, and was read as cp1252. If its names look wrong, give encoding= for {self.place}."
        )


class LineOfUnits(Finding, frozen=True):
    file: str
    units: str

    def sentence(self) -> str:
        return f"A line of units was passed over in {self.file}: {self.units!r}."


class TextBelowTable(Finding, frozen=True):
    file: str
    below: str

    def sentence(self) -> str:
        return f"The text below the table was passed over in {self.file}: {self.below!r}."


class TotalsSetAside(Finding, frozen=True):
    """Lines were left out whose `column` has one of `words`. If `column` is None, the file's name has it."""

    place: str
    column: str | None
    words: tuple[str, ...]
    n_rows: int

    @property
    def warning(self) -> bool:
        return self.n_rows > 1

    def sentence(self) -> str:
        what = "A line of totals was" if self.n_rows == 1 else "Lines of totals were"
        column = "the file's name" if self.column is None else repr(self.column)
        return f"{what} set aside: in {self.place}, {column} is {examples(self.words, 3)}."


class LevelCalledTotal(Caution, frozen=True):
    """A large table has a level such as `Total` in rows that its sample for totals did not hold."""

    column: str
    word: str

    def sentence(self) -> str:
        return (
            f"{self.column!r} has the value {self.word!r}, whose rows were fitted like any others. "
            f'If they are totals, give where="`{self.column}` != {self.word!r}".'
        )


class MixedDecimalMarks(Finding, frozen=True):
    column: str

    def sentence(self) -> str:
        return f"{self.column!r} has decimal points in some files, and decimal commas in others."


class TwoDigitYears(Finding, frozen=True):
    column: str
    first: int
    last: int

    def sentence(self) -> str:
        return f"{self.column!r} has two-digit years, which were read as {self.first} to {self.last}."


class SeveralTimeZones(Finding, frozen=True):
    column: str

    def sentence(self) -> str:
        return f"{self.column!r} has the offsets of several zones, so it meets plain dates in UTC."


class CodesLikeNegatives(Caution, frozen=True):
    """A column such as the grades 1, 1- and 2 was read as text. `in_formula` is its name as a formula spells it."""

    column: str
    in_formula: str
    codes: tuple[str, ...]

    def sentence(self) -> str:
        return (
            f"{self.column!r} has a few codes, such as {examples(self.codes, 3)}, so it is text. If they are "
            f'negative numbers, give dtype={{"{self.column}": "number"}}; if a factor, write C({self.in_formula}).'
        )


class PerCent(Finding, frozen=True):
    column: str

    def sentence(self) -> str:
        return f"{self.column!r} is in per cent, and was read as a share: 12% is 0.12."


class Amounts(Finding, frozen=True):
    column: str

    def sentence(self) -> str:
        return f"{self.column!r} was read as amounts, in which brackets or a final minus mean a negative."


class SpellingsKeptApart(Finding, frozen=True):
    column: str
    first: str
    second: str

    def sentence(self) -> str:
        return f"{self.column!r} was read as text, so that {self.first!r} and {self.second!r} differ."


class SpellingsOfOneNumber(Finding, frozen=True):
    column: str
    first: str
    second: str

    def sentence(self) -> str:
        return f"In {self.column!r}, {self.first!r} and {self.second!r} are one number."


class QuotedMissingMarkers(Finding, frozen=True):
    column: str
    markers: tuple[str, ...]

    def sentence(self) -> str:
        return f"In {self.column!r}, {examples(self.markers)} in quotes is a level. Without them it is missing."
