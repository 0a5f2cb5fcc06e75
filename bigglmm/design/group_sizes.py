"""How many rows the levels of each grouping hold, by which a report tells institutions from people."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.design.design import Design, Key
from bigglmm.design.reading import RawChunk
from bigglmm.formula.nodes import Column
from bigglmm.limits import FEW_LEVELS, MAX_LISTED
from bigglmm.runtime import Stored

Sizes = list[tuple[list[int], float, float]]
"""For each of some groupings: its labels, the rows of its smallest level, and those of its median level."""


def areas_and_times(design: Design) -> set[int]:
    """Return the labels that the formula or their type shows to be areas or times."""
    terms = design.roles.formula.simple
    found = {design.label(Column(term.columns[0])) for term in terms if term.is_areal or term.is_temporal}
    return found | {label for label, levels in enumerate(design.levels) if levels.dtype.kind == "M"}


def _level_count(design: Design, key: Key) -> int:
    return len(design.observed[key.labels] if key.observed else design.levels[key.labels[0]])


def _groupings(design: Design) -> Iterable[Key]:
    """Return the groupings whose rows decide whether a report lists their levels."""
    random = [design.parts.keys[term.key] for term in design.parts.random]
    labels = {label for key in random for label in key.labels}
    labels |= {label for label, levels in enumerate(design.levels) if len(levels) > FEW_LEVELS}
    exempt = areas_and_times(design)
    keys = [Key((label,)) for label in sorted(labels)] + random
    return dict.fromkeys(
        key for key in keys if exempt.isdisjoint(key.labels) and _level_count(design, key) <= MAX_LISTED
    )


def _count_rows(raw: RawChunk, keys: list[Key], design: Design) -> Floats:
    """Return the rows of each level, with a line for each grouping."""
    rows = np.zeros((len(keys), MAX_LISTED))
    labels = {label for key in keys for label in key.labels} if raw.chunk.segments else ()
    numbers = {label: design.finders[label](raw.levels[label]) for label in labels}
    for segment in raw.chunk.segments:
        codes = {label: segment.codes[label].recode(numbers[label]).codes(segment.n) for label in labels}
        counts = None if segment.rest[4] is None else segment.rest[4].floats(segment.n)
        for key, line in zip(keys, rows, strict=True):
            line += np.bincount(design.key_codes(key, codes), counts, MAX_LISTED)
    return rows


def sizes_of(design: Design, raws: Stored, shared_design: object) -> Sizes:
    """Count the rows of each grouping's levels, in one light pass."""
    keys = list(_groupings(design))
    if not keys:
        return []
    sizes: Sizes = []
    for key, line in zip(keys, raws.reduce(_count_rows, keys, shared_design), strict=True):
        rows = line[: _level_count(design, key)]
        sizes.append((list(key.labels), float(rows.min()), float(np.median(rows))))
    return sizes
