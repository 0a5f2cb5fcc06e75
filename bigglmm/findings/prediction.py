"""Findings about the rows that were predicted or simulated."""

from __future__ import annotations

from msgspec.structs import replace

from bigglmm.errors import examples
from bigglmm.findings.base import Caution


class RespelledIds(Caution, frozen=True):
    term: str
    given: str
    fitted: str

    def sentence(self) -> str:
        return (
            f"Some ids of {self.term} were read as the fit's, which are spelled otherwise: {self.given!r} as "
            f"{self.fitted!r}."
        )


class NoKnownIds(Caution, frozen=True):
    term: str
    new: tuple[str, ...]
    known: tuple[str, ...]

    def sentence(self) -> str:
        return (
            f"No id of {self.term} is among the fit's: these are {examples(self.new, 3)}, and those were "
            f"{examples(self.known, 3)}. All were taken as new groups."
        )


class RowsFinding(Caution, frozen=True, kw_only=True):
    """A finding that is true of some rows. While they are counted, it serves as a key with `n_rows` left at 0."""

    n_rows: int = 0

    def counted(self, n_rows: int) -> RowsFinding:
        """Return the same finding with its number of rows."""
        return replace(self, n_rows=n_rows)


class IncompleteRows(RowsFinding, frozen=True):
    @property
    def warning(self) -> bool:
        return False

    def sentence(self) -> str:
        return f"{self.n_rows:,} rows have missing values, and so get none."


class SplineExtrapolated(RowsFinding, frozen=True):
    spline: str

    def sentence(self) -> str:
        return f"{self.n_rows:,} rows lie outside the range of {self.spline}, where the spline is extrapolated."


class SmoothExtrapolated(RowsFinding, frozen=True):
    term: str

    def sentence(self) -> str:
        return f"{self.n_rows:,} rows lie outside the range of {self.term}, where it goes on as a straight line."


class BeyondLevelsRows(RowsFinding, frozen=True):
    term: str

    def sentence(self) -> str:
        return (
            f"{self.n_rows:,} rows lie beyond the rows of their own level in {self.term}, where only its penalty "
            "shapes it."
        )


class FarFromSites(RowsFinding, frozen=True):
    term: str

    def sentence(self) -> str:
        return f"{self.n_rows:,} rows lie far outside the sites of {self.term}; check their units."


class InestimableRows(RowsFinding, frozen=True):
    def sentence(self) -> str:
        return (
            f"{self.n_rows:,} rows have a combination of levels or values that no fitted row had or implies, and so "
            "get no prediction."
        )


class MeanOutOfRange(RowsFinding, frozen=True):
    family: str
    link: str

    def sentence(self) -> str:
        return (
            f"{self.n_rows:,} rows have a mean that the {self.family} family cannot, as the {self.link} link allows it."
        )


class NewLevelsAtZero(RowsFinding, frozen=True):
    def sentence(self) -> str:
        return (
            f"{self.n_rows:,} rows have a new level, whose effect this fit takes as 0, as did the release "
            "that stored it. Fit it again to allow for that effect."
        )


class NewLevelAtPole(RowsFinding, frozen=True):
    def sentence(self) -> str:
        return (
            f"{self.n_rows:,} rows have a new level whose effect may reach the inverse link's pole, and so no mean. "
            "Fit a log link."
        )


class DrawnBeyondPole(RowsFinding, frozen=True):
    def sentence(self) -> str:
        return (
            f"{self.n_rows:,} rows have a new level that was drawn beyond the inverse link's pole, and so get no "
            "response."
        )


class AliasedSlope(RowsFinding, frozen=True):
    column: str

    def sentence(self) -> str:
        return (
            f"{self.n_rows:,} rows cannot change in {self.column} alone, as it is aliased with others, and so have "
            "no slope."
        )
