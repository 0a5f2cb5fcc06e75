"""Findings about a graph of neighbours, and about how it meets the data."""

from __future__ import annotations

from bigglmm.errors import examples
from bigglmm.findings.base import Caution, Finding


class GraphReadAs(Finding, frozen=True):
    reading: str

    def sentence(self) -> str:
        return f"The graph was read as {self.reading}."


class DoubtfulLinkColumns(Caution, frozen=True):
    place: str
    taken: tuple[str, str]
    others: tuple[str, ...]

    def sentence(self) -> str:
        first, second = self.taken
        return (
            f"The links of {self.place} were taken from {first!r} and {second!r}, but may be in "
            f"{examples(self.others)}. "
            'Name the two columns of ids with Graph(source, columns=["from", "to"]).'
        )


class DoubtfulLinkFlag(Caution, frozen=True):
    """The column `flag` may say which rows of an edge list are links. `ends` are the columns of the ids."""

    place: str
    ends: tuple[str, str]
    flag: str

    def sentence(self) -> str:
        columns = [*self.ends, self.flag]
        return (
            f"Every row of {self.place} was taken as a link, though {self.flag!r} is 0 in some. If those are no "
            f"neighbours, give Graph(source, columns={columns}); if they are, name only the first two."
        )


class LinksSymmetrized(Finding, frozen=True):
    n_links: int

    def sentence(self) -> str:
        return f"{self.n_links:,} one-sided links of the graph were made symmetric."


class GraphWeightsUnused(Finding, frozen=True):
    def sentence(self) -> str:
        return "The graph's weights are not used: areas are neighbours or not."


class CompleteGraph(Caution, frozen=True):
    def sentence(self) -> str:
        return (
            "In the graph every area neighbours every other. If it lists all pairs, say which are neighbours. "
            "Graph(columns=) takes a third column for that."
        )


class GapsBridged(Finding, frozen=True):
    n_pairs: int
    tolerance: float

    def sentence(self) -> str:
        return f"{self.n_pairs:,} pairs of areas are neighbours across gaps of at most {self.tolerance:.2g}."


class SelfLinks(Finding, frozen=True):
    n_areas: int

    def sentence(self) -> str:
        return f"The graph lists {self.n_areas:,} areas as their own neighbours, which is ignored."


class TakenAsIslands(Caution, frozen=True):
    column: str
    n_absent: int
    n_levels: int
    absent: tuple[str, ...]

    def sentence(self) -> str:
        return (
            f"{self.n_absent:,} of the {self.n_levels:,} values of {self.column!r} are not in the graph's edges, and "
            f"are taken as islands: {examples(self.absent)}. Check that they are."
        )


class StrayAreas(Caution, frozen=True):
    column: str
    areas: tuple[str, ...]

    def sentence(self) -> str:
        return (
            f"The values of {self.column!r} are numbers, but the graph also has the areas {examples(self.areas)}. "
            "Check them."
        )


class GraphComponents(Finding, frozen=True):
    term: str
    n_components: int
    n_islands: int
    islands: tuple[str, ...]

    def sentence(self) -> str:
        text = f"The graph of {self.term} has {self.n_components:,} components"
        if self.n_islands:
            text += f", of which {self.n_islands:,} are islands ({examples(self.islands)})"
        return text + "."


class AreasWithoutRows(Finding, frozen=True):
    term: str
    n_areas: int

    def sentence(self) -> str:
        return f"{self.n_areas:,} areas of the graph have no rows. They stay in {self.term}."


class IslandEffects(Finding, frozen=True):
    term: str
    is_free: bool

    def sentence(self) -> str:
        effect = "an independent effect" if self.is_free else "an effect of 0"
        return f"{self.term} gives each island {effect}."
