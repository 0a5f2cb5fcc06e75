"""Random effects for the levels that a fit has not seen. All the rows of a level share them, wherever those lie.

A new group's effects are a function of the seed and its id, so no list of the groups is needed. New times and places
depend on each other, so they are listed in a reading of their own, and drawn together.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence

import numpy as np

from bigglmm.arrays import Array, Floats
from bigglmm.covariance.joint import Levels, draw_given
from bigglmm.formula.nodes import Node
from bigglmm.io.rows.partitions import Partition
from bigglmm.io.rows.source import Source
from bigglmm.io.rows.types import Types
from bigglmm.results.prediction.encoding import EncodedRows, NewLevels, RowEncoder
from bigglmm.results.prediction.reading import complete_rows, open_rows
from bigglmm.results.prediction.remarks import Remarks
from bigglmm.results.terms import term_theta
from bigglmm.runtime import Executor
from bigglmm.system.solution import Solution
from bigglmm.values.labels import CombinationFinder, spell

_FRACTION_BITS = 52  # of a float


def _hashed_normals(salt: str, levels: Levels, count: int) -> Floats:
    """Return `count` standard normal numbers for each level, which depend on the salt and its spelling alone."""
    from scipy.special import ndtri

    names = (ascii((salt, *words)).encode() for words in zip(*map(spell, levels), strict=True))
    digests = b"".join(hashlib.shake_128(name).digest(8 * count) for name in names)
    bits = np.frombuffer(digests, "<u8").reshape(-1, count) >> np.uint64(64 - _FRACTION_BITS)
    return ndtri((bits + 0.5) / 2**_FRACTION_BITS)


def _sorted_union(*parts: Levels) -> Levels:
    """Return the levels that any of the parts has, in an order that does not depend on the parts."""
    columns = [np.unique(np.concatenate(values), return_inverse=True) for values in zip(*parts, strict=True)]
    shape = [len(values) for values, _ in columns]
    combinations = np.unique(np.ravel_multi_index([codes for _, codes in columns], shape))
    codes_by_column = np.unravel_index(combinations, shape)
    return tuple(values[codes] for (values, _), codes in zip(columns, codes_by_column, strict=True))


def _merge_listings(first: dict[int, Levels], second: dict[int, Levels]) -> dict[int, Levels]:
    """Return the union of two listings of new levels, which are by the number of their term."""
    in_both = {k: _sorted_union(first[k], second[k]) for k in first.keys() & second.keys()}
    return first | second | in_both


def _list_new_levels(
    partition: Partition, encoder: RowEncoder, types: Types, where: Node | None, needed: Sequence[str]
) -> dict[int, Levels]:
    """Return the new levels in a partition, for each of the encoder's terms that has any."""
    listing: dict[int, Levels] = {}
    for batch in complete_rows(partition, types, where, needed):
        for k in encoder.random:
            _, levels = encoder.levels(k, batch, Remarks())
            is_new = encoder.solution.model.structures[k].locate(levels) < 0
            if is_new.any():
                new_levels = _sorted_union(tuple(column[is_new] for column in levels))
                listing = _merge_listings(listing, {k: new_levels})
    return listing


class NewEffects:
    """Draws of how far the new levels' effects lie from what is predicted for them.

    `levels` has the new levels of each correlated term, and `draws` their (levels, n_draws) draws. Those of independent
    terms are made when they are asked for.
    """

    def __init__(
        self, solution: Solution, seed: int, n_draws: int, levels: dict[int, Levels], draws: dict[int, Floats]
    ) -> None:
        self._solution = solution
        self._seed = seed
        self._n_draws = n_draws
        self._levels = levels
        self._draws = draws
        self._finders: dict[int, CombinationFinder] = {}  # each made where it is first used

    def added_to_eta(self, new: NewLevels, encoded: EncodedRows) -> Floats:
        """Return what one term's draws add to each row's linear predictor, as (rows, draws)."""
        # i is the row, d the draw and e the effect. A row with a fitted level has the code -1, and gets 0.
        added = np.einsum("ide,ei->id", self._of_levels(new)[new.codes], encoded.values[new.places])
        return added * (new.codes >= 0)[:, None]

    def _of_levels(self, new: NewLevels) -> Array:
        """Return the draws as (levels, draws, effects)."""
        k = new.term
        structure = self._solution.model.structures[k]
        if not structure.independent:
            if k not in self._finders:
                self._finders[k] = CombinationFinder(self._levels[k])
            return self._draws[k][self._finders[k](new.levels), :, None]

        any_level = tuple(column[:1] for column in new.levels)
        covariance = structure.extend(term_theta(self._solution, k), any_level).variance
        # The symmetric root is the one that does not depend on how LAPACK signs its vectors.
        values, vectors = np.linalg.eigh(np.atleast_2d(covariance))
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        normals = _hashed_normals(f"{self._seed} {structure.name}", new.levels, self._n_draws * structure.width)
        return normals.reshape(-1, self._n_draws, structure.width) @ root


def draw_new_effects(
    solution: Solution,
    random: Sequence[int],
    source: Source,
    needed: Sequence[str],
    seed: int,
    executor: Executor,
    coef_errors: Floats | None = None,
) -> NewEffects:
    """Draw the effects of the new levels that the terms `random` have in the rows that are complete in `needed`.

    `coef_errors` holds draws of the error of `coef`, in columns. New times and places inherit those of the fitted ones
    near them. Without it there is one draw, at the fitted effects.
    """
    structures = solution.model.structures
    correlated = tuple(k for k in random if not (structures[k].independent or structures[k].term.is_areal))
    listing: dict[int, Levels] = {}
    if correlated:
        selection, where = open_rows(solution, source, needed)
        arguments = executor.share(RowEncoder(solution, correlated)), selection.types, where, needed
        listed = executor.fold(
            _list_new_levels, selection.partitions, *arguments, combine=_merge_listings, label="Listing"
        )
        listing = listed or {}

    draws = {}
    for k, levels in listing.items():
        given = np.zeros((structures[k].size, 1)) if coef_errors is None else coef_errors[solution.model.spans[k]]
        # The responses take the streams of [seed, partition, batch], which a spawned one never meets.
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(k,)))
        draws[k] = draw_given(structures[k], term_theta(solution, k), levels, given, rng, executor.memory_limit)
    n_draws = 1 if coef_errors is None else coef_errors.shape[1]
    return NewEffects(solution, seed, n_draws, listing, draws)
