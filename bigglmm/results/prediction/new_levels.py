"""Random effects for the levels that a fit has not seen. All the rows of a level share them, wherever those lie.

A new group's effects are a function of the seed and its id, so no list of the groups is needed. New times and places
depend on each other, so they are listed in a reading of their own, and drawn together.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bigglmm.arrays import Array, Floats
from bigglmm.covariance.joint import Levels, draw_given
from bigglmm.formula.nodes import Node
from bigglmm.io.rows.partitions import Partition
from bigglmm.io.rows.source import Source
from bigglmm.io.rows.types import Types
from bigglmm.results.prediction.entries import Encoder, Entries, New
from bigglmm.results.prediction.remarks import Remarks
from bigglmm.results.prediction.streaming import complete_rows, open_rows
from bigglmm.runtime import Executor
from bigglmm.system.solution import Solution
from bigglmm.values.labels import CombinationFinder, spell


def _hashed_normals(salt: str, levels: Levels, count: int) -> Floats:
    """Returns `count` standard normal numbers for each level, which depend on the salt and its spelling alone."""
    from scipy.special import ndtri

    names = (ascii((salt, *words)).encode() for words in zip(*map(spell, levels), strict=True))
    digests = b"".join(hashlib.shake_128(name).digest(8 * count) for name in names)
    bits = np.frombuffer(digests, "<u8").reshape(-1, count) >> np.uint64(12)
    return ndtri((bits + 0.5) / 2**52)


def _sorted_distinct(*parts: Levels) -> Levels:
    """Returns the levels that any of the parts has, in an order that does not depend on the parts."""
    columns = [np.unique(np.concatenate(values), return_inverse=True) for values in zip(*parts, strict=True)]
    sizes = [len(values) for values, _ in columns]
    numbers = np.unique(np.ravel_multi_index([codes for _, codes in columns], sizes))
    return tuple(values[codes] for (values, _), codes in zip(columns, np.unravel_index(numbers, sizes), strict=True))


def _merged(first: dict[int, Levels], second: dict[int, Levels]) -> dict[int, Levels]:
    return first | second | {k: _sorted_distinct(first[k], second[k]) for k in first.keys() & second.keys()}


def _listed(
    partition: Partition, encoder: Encoder, types: Types, where: Node | None, needed: Sequence[str]
) -> dict[int, Levels]:
    """Returns the new levels in a partition, for each of the encoder's terms that has any."""
    found: dict[int, Levels] = {}
    for batch in complete_rows(partition, types, where, needed):
        for k in encoder.random:
            _, levels = encoder.levels(k, batch, Remarks())
            is_new = encoder.solution.model.structures[k].locate(levels) < 0
            if is_new.any():
                found = _merged(found, {k: _sorted_distinct(tuple(column[is_new] for column in levels))})
    return found


@dataclass(frozen=True, eq=False)
class NewEffects:
    """`count` draws of how far the new levels' effects lie from what is predicted for them.

    drawn: for each correlated term, its new levels and their (levels, count) draws.
    """

    solution: Solution
    seed: int
    count: int = 1
    drawn: dict[int, tuple[Levels, Floats]] = field(default_factory=dict)

    @cached_property
    def _finders(self) -> dict[int, CombinationFinder]:
        return {k: CombinationFinder(levels) for k, (levels, _) in self.drawn.items()}

    def _of_levels(self, term: New) -> Array:
        """Returns the draws as (levels, count, effects)."""
        structure = self.solution.model.structures[term.term]
        if not structure.independent:
            return self.drawn[term.term][1][self._finders[term.term](term.levels), :, None]
        theta = self.solution.theta[self.solution.space.slices[term.term]]
        covariance = structure.extend(theta, tuple(column[:1] for column in term.levels)).variance
        # The symmetric root is the one that does not depend on how LAPACK signs its vectors.
        values, vectors = np.linalg.eigh(np.atleast_2d(covariance))
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        normals = _hashed_normals(f"{self.seed} {structure.name}", term.levels, self.count * structure.width)
        return normals.reshape(-1, self.count, structure.width) @ root

    def of_term(self, term: New, entries: Entries) -> Floats:
        """Returns what one term's draws add to each row's linear predictor, as (rows, count)."""
        added = np.einsum("ice,ei->ic", self._of_levels(term)[term.ids], entries.values[term.slots])
        return added * (term.ids >= 0)[:, None]


def draw_new_effects(
    solution: Solution,
    random: Sequence[int],
    source: Source,
    needed: Sequence[str],
    seed: int,
    executor: Executor,
    errors: Floats | None = None,
) -> NewEffects:
    """Draws the effects of the new levels that the terms `random` have in the rows that are complete in `needed`.

    errors: draws of the error of x, in columns. New times and places inherit those of the fitted ones near them.
    """
    structures, count = solution.model.structures, 1 if errors is None else errors.shape[1]
    correlated = tuple(k for k in random if not (structures[k].independent or structures[k].term.is_areal))
    drawn = {}
    if correlated:
        selection, where = open_rows(solution, source, needed)
        arguments = executor.share(Encoder(solution, correlated)), selection.types, where, needed
        listed = executor.fold(_listed, selection.partitions, *arguments, combine=_merged, label="Listing") or {}
        for k, levels in listed.items():
            given = np.zeros((structures[k].size, 1)) if errors is None else errors[solution.model.spans[k]]
            # The responses take the streams of [seed, partition, batch], which a spawned one never meets.
            rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(k,)))
            theta = solution.theta[solution.space.slices[k]]
            drawn[k] = levels, draw_given(structures[k], theta, levels, given, rng, executor.memory_limit)
    return NewEffects(solution, seed, count, drawn)
