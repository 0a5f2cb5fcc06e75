"""A neighbour graph, and how the data's ids are joined to it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigglmm.arrays import Array, Ints
from bigglmm.errors import BigGLMMError, examples, quote_pair
from bigglmm.findings import Finding, first_few
from bigglmm.findings.graphs import SelfLinks, StrayAreas, TakenAsIslands
from bigglmm.kernels.graphs import component_roots
from bigglmm.linalg.indexing import distinct
from bigglmm.values.labels import Finder, as_levels, spell
from bigglmm.values.twins import fold_id


@dataclass(frozen=True, eq=False)
class Neighbours:
    """ids: sorted. edges: (m, 2) positions, the smaller first, each pair once.

    form: "edges" cannot name an island, and "numbered" and "matrix" have positions for ids.
    reading: how its source was understood.
    """

    ids: Array
    edges: Ints
    form: str = "named"
    notes: tuple[Finding, ...] = ()
    reading: str = ""

    @classmethod
    def of(cls, ids: Array, a: Ints, b: Ints, form: str, notes: tuple[Finding, ...] = ()) -> Neighbours:
        order = np.argsort(ids, kind="stable")
        rank = np.argsort(order)
        a, b = rank[a], rank[b]
        if loops := int((a == b).sum()):
            notes = (*notes, SelfLinks(loops))
        pairs = distinct((np.minimum(a, b) * len(ids) + np.maximum(a, b))[a != b])
        return cls(ids[order], np.column_stack(np.divmod(pairs, max(len(ids), 1))), form, notes)

    @cached_property
    def components(self) -> Ints:
        return np.unique(component_roots(len(self.ids), self.edges.astype(np.int64)), return_inverse=True)[1]

    @cached_property
    def degrees(self) -> Ints:
        return np.bincount(self.edges.ravel(), minlength=len(self.ids))

    def join(self, levels: Array, column: str) -> Neighbours:
        """This graph, with ids of the data's type, and with any islands that an edge list could not name."""
        positions = Finder(self.ids)(levels)
        is_known = positions >= 0
        respelled = self.ids.copy()
        if levels.dtype == object and respelled.dtype == object:
            # The areas take the data's way of composing accents. Of two ways in the data, only one can be the area.
            respelled[positions[is_known]] = levels[is_known]
            is_known &= respelled[positions] == levels
        absent = spell(levels[~is_known])
        if self.form == "matrix" and (absent or len(levels) != len(self.ids)):
            raise BigGLMMError(
                f"A matrix does not say which value of {column!r} each of its rows is. "
                "Give them in its order, as Graph(matrix, ids=...)."
            )
        notes = self.notes
        if absent:
            loose = {fold_id(word): word for word in spell(respelled)}
            near = next(((word, loose[fold_id(word)]) for word in absent if fold_id(word) in loose), None)
            head = f"{len(absent):,} of the {len(levels):,} values of {column!r} are not in the graph"
            if near or self.form != "edges" or 10 * len(absent) >= len(self.ids) + len(absent):
                remedy = f"The graph's ids are {examples(spell(self.ids[:6]))}. Correct the ids, or the graph."
                if self.reading.startswith("links from"):
                    remedy += f" It was read as {self.reading}; Graph(columns=) names other columns."
                if near:
                    remedy = (
                        f"The data and the graph have {quote_pair(*near)}: they differ only in zero padding, case, "
                        "spaces, a final stop or the form of their letters. Spell them alike."
                    )
                elif self.form == "numbered":
                    remedy = (
                        f"The graph numbers its areas from {self.ids[0]} to {self.ids[-1]}. "
                        "Give their ids in that order, as Graph(file, ids=...)."
                    )
                raise BigGLMMError(f"{head}: {examples(absent)}. {remedy}")
            unused = spell(self.ids[Finder(levels)(self.ids) < 0])
            if unused:
                raise BigGLMMError(
                    f"{head}: {examples(absent)}. The graph also has {len(unused):,} areas without rows "
                    f"({examples(unused)}), so the ids may have been recoded. Correct them; or if those values are "
                    "islands, name all the areas, as Graph(edges, ids=...)."
                )
            notes = (*notes, TakenAsIslands(column, len(absent), len(levels), first_few(absent)))
        if levels.dtype.kind == "i" and (stray := [word for word in spell(self.ids) if not word.lstrip("-").isdigit()]):
            notes = (*notes, StrayAreas(column, first_few(stray)))
        words = spell(respelled) + absent
        ids = np.array(words, object) if levels.dtype == object else as_levels(words)
        return Neighbours.of(ids, self.edges[:, 0], self.edges[:, 1], "named", notes)
