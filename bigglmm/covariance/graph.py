"""A neighbour graph, and how the data's ids are joined to it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bigglmm.arrays import Array, Ints
from bigglmm.errors import BigGLMMError, examples, quote_pair
from bigglmm.findings import Finding, first_few
from bigglmm.findings.graphs import SelfLinks, StrayAreas, TakenAsIslands
from bigglmm.kernels.graphs import component_roots
from bigglmm.linalg.indexing import distinct
from bigglmm.values.labels import Finder, as_levels, spell
from bigglmm.values.twins import fold_id

_AREAS_PER_ISLAND = 10  # if one in so many areas is missing from a list of edges, its ids are wrong
_SHOWN_IDS = 6


def connected_components(n: int, edges: Ints) -> Ints:
    """Return the component of each of n nodes, numbered in the order of their lowest nodes. `edges` is (m, 2)."""
    _, components = np.unique(component_roots(n, edges.astype(np.int64)), return_inverse=True)
    return components


@dataclass(frozen=True, eq=False)
class Neighbours:
    """An undirected graph of areas.

    Attributes:
        ids: The areas, sorted.
        edges: Positions among the ids, (n_edges, 2), with the smaller first and each pair once.
        form: That of its source. "edges" cannot name an island, and "numbered" and "matrix" have positions for ids.
        reading: How its source was understood, in words.
    """

    ids: Array
    edges: Ints
    form: str = "named"
    notes: tuple[Finding, ...] = ()
    reading: str = ""

    @classmethod
    def of(cls, ids: Array, a: Ints, b: Ints, form: str, notes: tuple[Finding, ...] = ()) -> Neighbours:
        """Build a graph from ids in any order, and links from ids[a] to ids[b] that may repeat or be loops."""
        order = np.argsort(ids, kind="stable")
        rank = np.argsort(order)
        a = rank[a]
        b = rank[b]
        n_loops = int((a == b).sum())
        if n_loops:
            notes = (*notes, SelfLinks(n_loops))
        # Each link becomes one number, smaller * n_ids + larger, so that repeats can be dropped.
        pairs = distinct((np.minimum(a, b) * len(ids) + np.maximum(a, b))[a != b])
        return cls(ids[order], np.column_stack(np.divmod(pairs, max(len(ids), 1))), form, notes)

    @property
    def components(self) -> Ints:
        """The connected component of each area."""
        return connected_components(len(self.ids), self.edges)

    @property
    def degrees(self) -> Ints:
        """The number of neighbours of each area."""
        return np.bincount(self.edges.ravel(), minlength=len(self.ids))

    def join(self, levels: Array, column: str) -> Neighbours:
        """Return this graph with ids of the data's type, and with any islands that a list of edges could not name."""
        positions = Finder(self.ids)(levels)
        is_known = positions >= 0
        respelled = self.ids.copy()
        if levels.dtype == object and respelled.dtype == object:
            # The areas take the data's way of composing accents. Of two ways in the data, only one can be the area.
            respelled[positions[is_known]] = levels[is_known]
            is_known &= respelled[positions] == levels
        absent = spell(levels[~is_known])
        words = spell(respelled)
        if self.form == "matrix" and (absent or len(levels) != len(self.ids)):
            raise BigGLMMError(
                f"A matrix does not say which value of {column!r} each of its rows is. "
                "Give them in its order, as Graph(matrix, ids=...)."
            )
        # Levels that the graph lacks become islands, unless they look like a mistake.
        notes = self.notes
        if absent:
            remedy = self._why_not_islands(absent, levels, words)
            if remedy is not None:
                raise BigGLMMError(
                    f"{len(absent):,} of the {len(levels):,} values of {column!r} are not in the graph: "
                    f"{examples(absent)}. {remedy}"
                )
            notes = (*notes, TakenAsIslands(column, len(absent), len(levels), first_few(absent)))
        if levels.dtype.kind == "i":
            not_numbers = [word for word in spell(self.ids) if not word.lstrip("-").isdigit()]
            if not_numbers:
                notes = (*notes, StrayAreas(column, first_few(not_numbers)))
        words = words + absent
        ids = np.array(words, object) if levels.dtype == object else as_levels(words)
        return Neighbours.of(ids, self.edges[:, 0], self.edges[:, 1], "named", notes)

    def _why_not_islands(self, absent: list[str], levels: Array, words: list[str]) -> str | None:
        """Return why the levels that the graph lacks look like a mistake, with the remedy; None if they do not.

        `words` are the graph's ids, as the data spell them.
        """
        by_folded = {fold_id(word): word for word in words}
        for word in absent:
            if fold_id(word) in by_folded:
                return (
                    f"The data and the graph have {quote_pair(word, by_folded[fold_id(word)])}: they differ only in "
                    "zero padding, case, spaces, a final stop or the form of their letters. Spell them alike."
                )
        if self.form == "numbered":
            return (
                f"The graph numbers its areas from {self.ids[0]} to {self.ids[-1]}. "
                "Give their ids in that order, as Graph(file, ids=...)."
            )
        if self.form != "edges" or _AREAS_PER_ISLAND * len(absent) >= len(self.ids) + len(absent):
            remedy = f"The graph's ids are {examples(spell(self.ids[:_SHOWN_IDS]))}. Correct the ids, or the graph."
            if self.reading.startswith("links from"):
                remedy += f" It was read as {self.reading}; Graph(columns=) names other columns."
            return remedy
        unused = spell(self.ids[Finder(levels)(self.ids) < 0])
        if unused:
            return (
                f"The graph also has {len(unused):,} areas without rows ({examples(unused)}), so the ids may have "
                "been recoded. Correct them; or if those values are islands, name all the areas, as "
                "Graph(edges, ids=...)."
            )
        return None
