"""Labels to show beside the ids of areas or groups."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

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

Labels = Mapping[str, Mapping[str, str]]
"""The label to show, by column and then by id."""

_NEARLY_ALL = 0.95  # of the ids and the levels together
_MISSING_LABELS = ("None", "nan", "<NA>")


def groupings(solution: Solution) -> list[str]:
    """Return the columns of areas, and then those of other groups. Times and coordinates are neither."""
    roles = solution.model.design.roles
    columns: list[str] = []
    for term in sorted(roles.formula.simple, key=lambda term: not term.is_areal):
        if not term.is_geostatistical:
            columns += term.key_columns[:-1] if term.is_temporal else term.key_columns
    return [column for column in dict.fromkeys(columns) if column not in roles.times]


def _levels(solution: Solution, column: str) -> Array:
    design = solution.model.design
    return design.levels[design.label(Column(column))]


class IdMatch(NamedTuple):
    """How well some ids suit a grouping, since small numbers are the levels of many. A better match sorts higher.

    `share` is that of the ids and the levels together which they have in common.
    """

    has_any: bool
    has_their_name: bool
    has_just_them: bool
    is_of_areas: bool
    share: float


def _n_common(solution: Solution, column: str, ids: Array) -> int:
    return int((Finder(ids)(_levels(solution, column)) >= 0).sum())


def match_ids(solution: Solution, column: str, ids: Array, name: object) -> IdMatch:
    """Return how well some ids, which are called `name`, suit the levels of a column."""
    n_common = _n_common(solution, column, ids)
    share = n_common / (len(_levels(solution, column)) + len(set(spell(ids))) - n_common)
    terms = solution.model.design.roles.formula.simple
    is_of_areas = any(term.is_areal and term.columns[0] == column for term in terms)
    return IdMatch(n_common > 0, name == column, share > _NEARLY_ALL, is_of_areas, share)


def check_labels(labels: object, source: Source | None, geometry: object) -> None:
    """Refuse labels that are neither a mapping by id nor a column of the rows or of the geometry."""
    is_mapping = hasattr(labels, "items") and not hasattr(labels, "columns")
    if labels is None or is_mapping:
        return
    if not isinstance(labels, str):
        raise BigGLMMError(f"labels must name a column, or be a dict or Series by id, not {type(labels).__name__}.")
    known = [] if source is None else source.open().names([labels])
    if labels not in known and geometry is not None:
        known = [*columns_in(geometry), *known]
    if labels in known:
        return

    places = [name for name, given in (("the map", geometry), ("the rows", source)) if given is not None]
    causes = []
    if places:
        causes.append(f"it is no column of {' or '.join(places)}")
    if source is None:
        causes.append("a loaded fit holds no rows")
    remedy = f"Name one of {examples(known, 12)}, or give a dict by id." if known else "Give a dict by id."
    raise BigGLMMError(f"labels is {labels!r}, but {', and '.join(causes)}.{suggest(labels, known)} {remedy}")


class _LevelLabels(NamedTuple):
    """For each level of one grouping: a label that its rows have, or None; and whether they have several."""

    labels: Array
    has_several: Bools


def _is_set(labels: Array) -> Bools:
    return np.not_equal(labels, np.array(None))


def _joined(first: list[_LevelLabels], second: list[_LevelLabels]) -> list[_LevelLabels]:
    """Return what two partitions have together, for each grouping."""
    joined = []
    for a, b in zip(first, second, strict=True):
        disagree = _is_set(a.labels) & _is_set(b.labels) & (a.labels != b.labels)
        labels = np.where(_is_set(a.labels), a.labels, b.labels)
        joined.append(_LevelLabels(labels, a.has_several | b.has_several | disagree))
    return joined


def _labels_in_partition(
    partition: Partition, types: Types, where: Node | None, label: str, levels: Mapping[str, Array]
) -> list[_LevelLabels]:
    """Return the values of the column `label` at the levels of each grouping in `levels`."""
    results = [_LevelLabels(np.full(len(values), None), np.zeros(len(values), bool)) for values in levels.values()]
    finders = [Finder(values) for values in levels.values()]
    for batch in complete_rows(partition, types, where, [label, *levels]):
        label_codes, distinct_labels = code_label(label_of(batch, Column(label)))
        words = np.array(spell(distinct_labels), object)
        for column, find, (labels, has_several) in zip(levels, finders, results, strict=True):
            id_codes, ids = code_label(label_of(batch, Column(column)))
            last_label = np.full(len(ids), -1)
            last_label[id_codes] = label_codes
            varies = np.bincount(id_codes, last_label[id_codes] != label_codes, len(ids)) > 0
            positions = find(ids)
            is_level = (positions >= 0) & (last_label >= 0)
            positions = positions[is_level]
            new = words[last_label[is_level]]
            has_several[positions] |= varies[is_level] | (_is_set(labels[positions]) & (labels[positions] != new))
            labels[positions] = new
    return results


def _from_rows(solution: Solution, origin: Origin, label: str, columns: Sequence[str]) -> Labels:
    """Read a column of labels, and no other but the ids.

    They go with the grouping whose levels most often have one label each. Of several such, it is the coarsest.
    """
    levels = {column: _levels(solution, column) for column in columns}
    selection, where = open_rows(solution, origin.rows(None, "labels"), columns, [label])
    with origin.executor() as executor:
        arguments = selection.types, where, label, executor.share(levels)
        results = executor.fold(_labels_in_partition, selection.partitions, *arguments, combine=_joined, label="Labels")
    assert results is not None
    by_column = dict(zip(columns, results, strict=True))
    column = min(columns, key=lambda name: (by_column[name].has_several.mean(), len(levels[name])))
    labels, has_several = by_column[column]
    if has_several.mean() > 0.5:
        raise BigGLMMError(
            f"labels is {label!r}, which varies within the levels of {examples(columns)}. Name a column that has one "
            "value for each."
        )
    pairs = zip(spell(levels[column]), labels, strict=True)
    return {column: {level: text for level, text in pairs if text is not None}}


def _from_mapping(solution: Solution, labels: Any, columns: Sequence[str], mapped: str | None) -> Labels:
    """Give a dict or a Series of labels to the grouping that its ids suit best."""
    given = {spell_one(key): spell_one(text) for key, text in labels.items() if spell_one(text) not in _MISSING_LABELS}
    ids = np.array(list(given), object)
    index_name = getattr(getattr(labels, "index", None), "name", None)
    matches = {column: match_ids(solution, column, ids, index_name) for column in columns}
    if not any(match.has_any for match in matches.values()):
        raise BigGLMMError(
            f"None of the labels' ids ({examples(given, 3)}) is a level of {examples(columns)}. Key them by id."
        )

    def rank(column: str) -> tuple[int, ...]:
        # The count comes last, so that a grouping which lacks ids that another has is no rival of it.
        match = matches[column]
        evidence = match.has_any, match.has_their_name, match.has_just_them, column == mapped, match.is_of_areas
        return *evidence, _n_common(solution, column, ids)

    ranks = {column: rank(column) for column in columns}
    best = [column for column in columns if ranks[column] == max(ranks.values())]
    if len(best) > 1:
        raise BigGLMMError(
            f"The labels' ids are levels of {examples(best)} alike. Give a Series whose index has the name of one, or "
            "name a column of the rows."
        )
    return {best[0]: given}


def labels_for(solution: Solution, origin: Origin, labels: object, mapped: str | None) -> Labels:
    """Return the labels from a column of the rows, or from a mapping by id. `mapped` is the column of any map."""
    columns = groupings(solution)
    if labels is None or not columns:
        return {}
    if isinstance(labels, str):
        return _from_rows(solution, origin, labels, columns)
    return _from_mapping(solution, labels, columns, mapped)
