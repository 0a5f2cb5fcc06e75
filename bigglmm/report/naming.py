"""Labels to show beside the ids of areas or groups."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Array, Bools
from bigglmm.design.reading import label_of
from bigglmm.errors import BigGLMMError, examples, suggest
from bigglmm.fitting.reopening import Origin
from bigglmm.formula.nodes import Column, Node
from bigglmm.io.rows.partitions import Partition
from bigglmm.io.rows.source import Source
from bigglmm.io.rows.types import Types
from bigglmm.report.outlines import columns_in
from bigglmm.results.prediction.labels import code_label
from bigglmm.results.prediction.reading import complete_rows, open_rows
from bigglmm.system.solution import Solution
from bigglmm.values.labels import Finder, spell, spell_one


def groupings(solution: Solution) -> list[str]:
    """The columns of areas, and then those of other groups."""
    terms = sorted(solution.model.design.roles.formula.simple, key=lambda term: not term.is_areal)
    each = (term.key_columns[: -1 if term.is_temporal else None] for term in terms if not term.is_geostatistical)
    times = solution.model.design.roles.times
    return list(dict.fromkeys(name for own in each for name in own if name not in times))


def likeness(solution: Solution, column: str, ids: Array, name: object) -> tuple[bool, bool, bool, bool, float]:
    """By which the groupings rank as the owner of some ids, since small numbers are the levels of many.

    Whether it has any of them; is called as they are; has just them; is of areas; and their share in common.
    """
    design = solution.model.design
    levels = design.levels[design.label(Column(column))]
    both = int((Finder(ids)(levels) >= 0).sum())
    share = both / (len(levels) + len(set(spell(ids))) - both)
    areal = any(term.is_areal and term.columns[0] == column for term in design.roles.formula.simple)
    return both > 0, name == column, share > 0.95, areal, share


def check_labels(labels: object, source: Source | None, geometry: object) -> None:
    """That a column of labels is somewhere."""
    if labels is None or hasattr(labels, "items") and not hasattr(labels, "columns"):
        return
    if not isinstance(labels, str):
        raise BigGLMMError(f"labels must name a column, or be a dict or Series by id, not {type(labels).__name__}.")
    known = [] if source is None else source.open().names([labels])
    if labels not in known and labels not in (known := [*(() if geometry is None else columns_in(geometry)), *known]):
        where = " or ".join(["the map"] * (geometry is not None) + ["the rows"] * (source is not None))
        causes = [f"it is no column of {where}"] * bool(where) + ["a loaded fit holds no rows"] * (source is None)
        others = f" Name one of {examples(known, 12)}, or give a dict by id." if known else " Give a dict by id."
        raise BigGLMMError(f"labels is {labels!r}, but {', and '.join(causes)}.{suggest(labels, known)}{others}")


class _Found(NamedTuple):
    """For each grouping: a label of each level, or None; and which of the levels have several."""

    labels: list[Array]
    several: list[Bools]

    def joined(self, other: _Found) -> _Found:
        labels, several = [], []
        for a, b, many, more in zip(self.labels, other.labels, self.several, other.several, strict=True):
            known = np.not_equal(a, np.array(None))
            labels.append(np.where(known, a, b))
            several.append(many | more | known & np.not_equal(b, np.array(None)) & (a != b))
        return _Found(labels, several)


def _in_partition(
    partition: Partition, types: Types, where: Node | None, label: str, levels: Mapping[str, Array]
) -> _Found:
    found = _Found(
        [np.full(len(own), None) for own in levels.values()], [np.zeros(len(own), bool) for own in levels.values()]
    )
    finders = {name: Finder(own) for name, own in levels.items()}
    for batch in complete_rows(partition, types, where, [label, *levels]):
        numbers, values = code_label(label_of(batch, Column(label)))
        words = np.array(spell(values), object)
        for (name, find), labels, several in zip(finders.items(), *found, strict=True):
            codes, ids = code_label(label_of(batch, Column(name)))
            one = np.full(len(ids), -1)
            one[codes] = numbers
            differs = np.bincount(codes, one[codes] != numbers, len(ids)) > 0
            at = find(ids)
            at, own, differs = at[kept := (at >= 0) & (one >= 0)], words[one[kept]], differs[kept]
            several[at] |= differs | np.not_equal(labels[at], np.array(None)) & (labels[at] != own)
            labels[at] = own
    return found


def _from_rows(solution: Solution, origin: Origin, label: str, columns: Sequence[str]) -> dict[str, dict[str, str]]:
    """They go with the grouping whose levels most often have one label each; of several, with the coarsest."""
    design = solution.model.design
    levels = {name: design.levels[design.label(Column(name))] for name in columns}
    selection, where = open_rows(solution, origin.rows(None, "labels"), columns, [label])
    with origin.executor() as executor:
        arguments = selection.types, where, label, executor.share(levels)
        found = executor.fold(_in_partition, selection.partitions, *arguments, combine=_Found.joined, label="Labels")
    assert found is not None
    j = min(range(len(columns)), key=lambda j: (found.several[j].mean(), len(found.several[j])))
    if found.several[j].mean() > 0.5:
        raise BigGLMMError(
            f"labels is {label!r}, which varies within the levels of {examples(columns)}. Name a column that has one "
            "value for each."
        )
    return {
        columns[j]: {a: b for a, b in zip(spell(levels[columns[j]]), found.labels[j], strict=True) if b is not None}
    }


def names_for(solution: Solution, origin: Origin, labels: object, mapped: str | None) -> dict[str, dict[str, str]]:
    """By column and id. labels: a column of the rows, of which only that and the ids are read; or a mapping by id."""
    if labels is None or not (columns := groupings(solution)):
        return {}
    if isinstance(labels, str):
        return _from_rows(solution, origin, labels, columns)
    assert hasattr(labels, "items")
    given = {spell_one(a): spell_one(b) for a, b in labels.items() if spell_one(b) not in ("None", "nan", "<NA>")}
    ids, title = np.array(list(given), object), getattr(getattr(labels, "index", None), "name", None)
    each = {name: likeness(solution, name, ids, title) for name in columns}
    ranks = {name: (*own[:3], name == mapped, own[3]) for name, own in each.items()}
    best = [name for name in columns if ranks[name] == max(ranks.values())]
    if not ranks[best[0]][0]:
        raise BigGLMMError(
            f"None of the labels' ids ({examples(given, 3)}) is a level of {examples(columns)}. Key them by id."
        )
    # One that lacks many of the ids that another has is no rival.
    design = solution.model.design
    counts = [(Finder(ids)(design.levels[design.label(Column(name))]) >= 0).sum() for name in best]
    if len(best := [name for name, count in zip(best, counts, strict=True) if count == max(counts)]) > 1:
        raise BigGLMMError(
            f"The labels' ids are levels of {examples(best)} alike. Give a Series whose index has the name of one, or "
            "name a column of the rows."
        )
    return {best[0]: given}
