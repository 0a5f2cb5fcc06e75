"""Setting aside the levels of fixed factors whose estimates are infinite: those with no events, or only successes."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Ints
from bigglmm.design.chunk import Chunk
from bigglmm.design.design import Design
from bigglmm.design.encoding import ChunkSums, sums_of
from bigglmm.errors import BigGLMMError, examples
from bigglmm.families.base import Family
from bigglmm.findings import Finding, first_few
from bigglmm.findings.columns import InfiniteLevels
from bigglmm.runtime import Stored
from bigglmm.values.labels import spell

_LEVELS_NAMED = 6  # a finding quotes five, and one more shows that the list goes on


class FiniteCells(NamedTuple):
    """The cells that are left, with the design that records the infinite levels, and the rows that those held."""

    design: Design
    chunks: Stored
    sums: ChunkSums
    n_rows_set_aside: float
    notes: list[Finding]


@dataclass(frozen=True)
class _Removal:
    """The sums of the cells that are left in some chunks, and the number of rows that were taken out."""

    sums: ChunkSums
    n_rows: float

    def __add__(self, other: _Removal) -> _Removal:
        return _Removal(self.sums + other.sums, self.n_rows + other.n_rows)


def set_aside(design: Design, chunks: Stored, sums: ChunkSums, family: Family) -> FiniteCells:
    """Take out the cells of the infinite levels, again and again, since each may expose others."""
    n_rows = 0.0
    notes: list[Finding] = []
    # The keys and terms never change. Those of a later design could not be expanded if all its levels are infinite.
    original = design
    while True:
        _refuse_constant_response(original, sums, family, is_remainder=n_rows > 0)
        signs = _signs_of_infinite_levels(original, sums, family)
        if not signs:
            return FiniteCells(design, chunks, sums, n_rows, notes)

        infinite = dict(design.infinite)
        for key, sign in signs.items():
            labels = original.parts.keys[key].labels
            infinite[labels] = infinite.get(labels, 0) + sign
            notes += _notes(original, key, sign)
        chunks, removal = chunks.transform(_remove_cells, design, signs, combine=operator.add)
        design = replace(design, infinite=infinite)
        sums = removal.sums
        n_rows += removal.n_rows


def _refuse_constant_response(design: Design, sums: ChunkSums, family: Family, *, is_remainder: bool) -> None:
    """Refuse cells that have no events, or only successes. `is_remainder` says that others have been set aside."""
    is_empty = not sums.cells or (family.zero_part and not sums.total)
    if not is_empty and not family.response.infinite_side(np.array([sums.total]), np.array([sums.weight]))[0]:
        return
    if is_remainder:
        cause = f"is wholly determined by {examples(design.parts.saturated.values())}: that is complete separation"
    else:
        cause = "never varies: it has no events, or only successes"
    raise BigGLMMError(
        f"The response {design.roles.formula.response!r} {cause}, so no estimate is finite. Check the response, or "
        "remove the term."
    )


def _signs_of_infinite_levels(design: Design, sums: ChunkSums, family: Family) -> dict[int, Ints]:
    """Return, by key, -1 or 1 for each code whose estimate is infinite, and otherwise 0.

    Only the keys with fewest labels are returned, so that a main effect takes a level before its interactions do.
    """
    signs = {}
    for key, (totals, weights) in sums.levels.items():
        sign = family.response.infinite_side(totals, weights).astype(np.int8)
        if sign.any():
            signs[key] = sign
    n_labels = {key: len(design.parts.keys[key].labels) for key in signs}
    return {key: sign for key, sign in signs.items() if n_labels[key] == min(n_labels.values())}


def _notes(design: Design, key: int, signs: Ints) -> Iterator[Finding]:
    """Yield a finding for a key's levels at minus infinity, and one for those at plus infinity, if there are any."""
    for sign in (-1, 1):
        codes = np.flatnonzero(signs == sign)
        if len(codes):
            words = [spell(levels) for levels in design.key_levels(key, codes[:_LEVELS_NAMED])]
            names = [":".join(combination) for combination in zip(*words, strict=True)]
            yield InfiniteLevels(design.parts.saturated[key], sign, len(codes), first_few(names))


def _remove_cells(chunk: Chunk, design: Design, signs: dict[int, Ints]) -> tuple[Chunk, _Removal]:
    """Return a chunk without the cells whose linear predictor is infinite."""
    segments = []
    n_rows = 0.0
    for segment in chunk.segments:
        is_finite = np.ones(segment.n, bool)
        for key, sign in signs.items():
            is_finite &= sign[segment.codes[key].codes(segment.n)] == 0
        n_rows += float(segment.counts()[~is_finite].sum())
        if is_finite.any():
            segments.append(segment.take(is_finite))
    remainder = Chunk(segments)
    return remainder, _Removal(sums_of(remainder, design), n_rows)
