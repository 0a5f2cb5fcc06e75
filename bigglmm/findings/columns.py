"""Findings about the rows that a model keeps, and about how it takes their columns."""

from __future__ import annotations

from bigglmm.errors import examples, quote_pair
from bigglmm.findings.base import MAX_QUOTED, Caution, Finding

MISSING_VALUES = "missing values"  # the reason under which rows with gaps are counted
_MANY_MISSING = 0.25  # the share of the rows from which their loss is a warning
_SHOWN_TWINS = 3


class DroppedRows(Finding, frozen=True):
    """`reasons` counts the dropped rows by their reason, and `gaps` counts the missing values by their column."""

    n_read: int
    n_kept: int
    reasons: dict[str, int]
    gaps: dict[str, int]

    @property
    def warning(self) -> bool:
        n_missing = self.reasons.get(MISSING_VALUES, 0)
        return n_missing > _MANY_MISSING * (self.n_kept + n_missing)

    def sentence(self) -> str:
        return f"Dropped {self.n_read - self.n_kept:,} of {self.n_read:,} rows: {why_dropped(self.reasons, self.gaps)}."


def why_dropped(reasons: dict[str, int], gaps: dict[str, int]) -> str:
    """Return a list in words of the dropped rows' counts by reason, with the columns that have missing values."""
    clauses = []
    for reason, count in reasons.items():
        clause = f"{count:,} {reason}" if reason.startswith("not") else f"{count:,} with {reason}"
        if reason == MISSING_VALUES:
            by_column = ", ".join(f"{name}: {n_gaps:,}" for name, n_gaps in gaps.items())
            clause += f" ({by_column})"
        clauses.append(clause)
    return "; ".join(clauses)


class DoubtfulResponse(Caution, frozen=True):
    """The response is valid but may be a mistake. `doubt` is the family's clause that says why."""

    response: str
    doubt: str

    def sentence(self) -> str:
        return f"The response {self.response!r} {self.doubt}."


class FilterTellsTwinsApart(Caution, frozen=True):
    pair: tuple[str, str]

    def sentence(self) -> str:
        return f"where tells apart {quote_pair(*self.pair)}. If they are the same, name both, or spell them alike."


class SuccessLabel(Finding, frozen=True):
    response: str
    labels: tuple[str, ...]

    def sentence(self) -> str:
        return f"{examples(self.labels)} counts as success in {self.response}."


class InfiniteLevels(Caution, frozen=True):
    """Some levels of a fixed term have no events, if `sign` is -1, or only successes, if it is 1."""

    term: str
    sign: int
    n_levels: int
    levels: tuple[str, ...]

    def sentence(self) -> str:
        what = "no events" if self.sign < 0 else "only successes"
        eta = "-inf" if self.sign < 0 else "inf"
        return (
            f"{self.term} has {what} at {self.n_levels:,} of its levels ({examples(self.levels)}). Their "
            f"linear predictor is {eta}, and their rows are set aside."
        )


class TwinLevels(Caution, frozen=True):
    owner: str
    pairs: tuple[tuple[str, str], ...]

    def sentence(self) -> str:
        shown = "; ".join(quote_pair(*pair) for pair in self.pairs[:_SHOWN_TWINS])
        if len(self.pairs) > _SHOWN_TWINS:
            shown += f"; and {len(self.pairs) - _SHOWN_TWINS:,} more"
        return (
            f"Some values of {self.owner} differ only in case, blanks, a final stop or the form of their letters: "
            f"{shown}. They were kept apart. If they are the same, spell them alike."
        )


class DigitsAsFactor(Finding, frozen=True):
    column: str
    levels: tuple[str, ...]

    def sentence(self) -> str:
        return f"{self.column} is text, such as {examples(self.levels, 3)}, so it is a factor."


class DatesAsFactor(Caution, frozen=True):
    column: str
    levels: tuple[str, ...]

    def sentence(self) -> str:
        return (
            f"{self.column} is text that looks like dates, such as {examples(self.levels, 3)}, and was taken as a "
            f'factor. For a trend, spell them alike and give dtype={{"{self.column}": "date"}}; for a factor, write '
            f"C({self.column})."
        )


class CategoricalAsFactor(Finding, frozen=True):
    column: str

    def sentence(self) -> str:
        return f"{self.column} is categorical, so it is a factor."


class SingleLevel(Caution, frozen=True):
    factor: str
    level: str

    def sentence(self) -> str:
        return f"{self.factor} has one level, {self.level!r}, so it has no effect."


class LevelsInUtc(Finding, frozen=True):
    column: str

    def sentence(self) -> str:
        return f"The levels of {self.column} are shown in UTC."


class DurationInDays(Finding, frozen=True):
    column: str

    def sentence(self) -> str:
        return f"{self.column} is a duration, and counts in days."


class PackedDates(Caution, frozen=True):
    """A covariate looks like 202401 or 20240131. `period` is "year" or "month", at whose end its numbers leap."""

    column: str
    low: float
    high: float
    period: str

    def sentence(self) -> str:
        return (
            f"{self.column!r} looks like dates packed into numbers, from {self.low:.0f} to {self.high:.0f}, which "
            f"leap at the end of each {self.period}. They were taken as plain numbers. If they are dates, give "
            f'Source(..., dtype={{"{self.column}": "date"}}).'
        )


class AliasedColumns(Caution, frozen=True):
    n_columns: int
    names: tuple[str, ...]

    def sentence(self) -> str:
        return (
            f"Dropped {self.n_columns:,} aliased columns, which are empty or spanned by others: "
            f"{examples(self.names, MAX_QUOTED)}."
        )


class NearlyAliasedColumns(Caution, frozen=True):
    names: tuple[str, ...]

    def sentence(self) -> str:
        return f"{examples(self.names)} all but repeat other columns, so their estimates have few exact digits."
