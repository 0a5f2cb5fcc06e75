"""How many rows the levels of each grouping hold, by which a report tells institutions from people."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.design.design import Design
from bigglmm.design.parts import Key
from bigglmm.design.reading import RawChunk
from bigglmm.formula.nodes import Column
from bigglmm.limits import FEW_LEVELS, MAX_LISTED
from bigglmm.runtime import Stored

Sizes = list[tuple[list[int], float, float]]
"""For each of some groupings, as a fit stores it: its labels, and the rows of its smallest and its median level."""


def areas_and_times(design: Design) -> set[int]:
    """Return the labels that the formula or their type shows to be areas or times."""
    terms = design.roles.formula.simple
    by_formula = {design.label(Column(term.columns[0])) for term in terms if term.is_areal or term.is_temporal}
    by_type = {label for label, levels in enumerate(design.levels) if levels.dtype.kind == "M"}
    return by_formula | by_type


def sizes_of(design: Design, raw_chunks: Stored, shared_design: object) -> Sizes:
    """Count the rows of each grouping's levels, in one light pass. `shared_design` is the workers' copy of it."""
    keys = _groupings(design)
    if not keys:
        return []
    counts = raw_chunks.reduce(_count_rows, keys, shared_design)
    sizes: Sizes = []
    for key, padded_rows in zip(keys, counts, strict=True):
        rows = padded_rows[: _n_levels(design, key)]
        sizes.append((list(key.labels), float(rows.min()), float(np.median(rows))))
    return sizes


def _n_levels(design: Design, key: Key) -> int:
    return len(design.observed[key.labels] if key.observed else design.levels[key.labels[0]])


def _groupings(design: Design) -> list[Key]:
    """Return the groupings whose rows decide whether a report lists their levels."""
    random_keys = [design.parts.keys[term.key] for term in design.parts.random]
    labels = {label for key in random_keys for label in key.labels}
    labels |= {label for label, levels in enumerate(design.levels) if len(levels) > FEW_LEVELS}
    candidates = dict.fromkeys([Key((label,)) for label in sorted(labels)] + random_keys)
    exempt = areas_and_times(design)
    return [key for key in candidates if exempt.isdisjoint(key.labels) and _n_levels(design, key) <= MAX_LISTED]


def _count_rows(raw: RawChunk, keys: list[Key], design: Design) -> Floats:
    """Return the rows of each level of each grouping, as (groupings, MAX_LISTED)."""
    rows = np.zeros((len(keys), MAX_LISTED))
    if not raw.chunk.segments:
        return rows
    labels = {label for key in keys for label in key.labels}
    design_codes = {label: design.finders[label](raw.levels[label]) for label in labels}
    for segment in raw.chunk.segments:
        codes = {label: segment.codes[label].recode(design_codes[label]).codes(segment.n) for label in labels}
        counts = None if segment.response.count is None else segment.counts()
        for j, key in enumerate(keys):
            rows[j] += np.bincount(design.key_codes(key, codes), weights=counts, minlength=MAX_LISTED)
    return rows
