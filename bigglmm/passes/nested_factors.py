"""Fewer keys for a pass to look up and sum by, as its cost grows with the square of their number.

A key that determines another takes over that one's places, as a ward takes over its hospital's. Small keys are joined
into one. Neither changes `coef`, nor any sum.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations

import numpy as np

from bigglmm.arrays import Ints
from bigglmm.design.chunk import Chunk
from bigglmm.passes.layout import Joined, Layout
from bigglmm.runtime import Stored

Nesting = dict[tuple[int, int], Ints]
"""For a key and one that it determines: the second's code at each of the first's, or -1 where no row has that."""

Substitutes = Mapping[int, tuple[int, Ints]]
"""For some keys: another key to look up in its place, and the first's code at each of that one's."""

_JOINED_SIZES = 64, 256  # the least and the greatest limit on the codes of a joined key
_MAX_CELLS = 2**17  # of the table of a joined key with the largest key
_ROWS_A_CELL = 64  # that such a table should have
_LARGEST_BESIDE_JOINED = 2**15  # codes of a key, beyond which its tables with joined keys would be too large
_HEAD = 2048  # rows, which refute most pairs


def _enter_rows(table: Ints, fine: Ints, coarse: Ints) -> bool:
    """Enter some rows' coarse codes by their fine codes, and tell whether each fine code still has only one."""
    index = fine.astype(np.intp)
    before = table.take(index)
    table[index] = coarse
    return not (((before >= 0) & (before != coarse)).any() or (table.take(index) != coarse).any())


def _nesting_in_chunk(chunk: Chunk, sizes: list[int]) -> Nesting:
    """Return the pairs of keys of which the larger determines the smaller in a chunk."""
    pairs = list(combinations(sorted(range(len(sizes)), key=lambda key: -sizes[key]), 2))
    if not chunk.segments:  # it refutes none, and its tables broadcast against any others
        return {pair: np.full(1, -1, np.int32) for pair in pairs}
    first = chunk.segments[0]
    # The first few rows go first, so that most pairs are refuted before all the codes are unpacked.
    runs = [(first, min(_HEAD, first.n)), *((segment, segment.n) for segment in chunk.segments)]
    nesting: Nesting = {}
    for segment, n_rows in runs:
        codes = {key: segment.codes[key].codes(n_rows) for key in {key for pair in pairs for key in pair}}
        for fine, coarse in pairs:
            if (fine, coarse) not in nesting:
                nesting[fine, coarse] = np.full(sizes[fine], -1, np.int32)
            if not _enter_rows(nesting[fine, coarse], codes[fine], codes[coarse]):
                del nesting[fine, coarse]
        pairs = list(nesting)
    return nesting


def _agreed(first: Nesting, second: Nesting) -> Nesting:
    """Return the nesting that holds in both of two sets of rows."""
    both = ((pair, table, second[pair]) for pair, table in first.items() if pair in second)
    return {pair: np.maximum(a, b) for pair, a, b in both if not ((a != b) & (a >= 0) & (b >= 0)).any()}


def find_nesting(chunks: Stored, sizes: list[int]) -> Nesting:
    """Return which keys determine which in all the rows. `sizes` has the number of each key's codes."""
    return chunks.reduce(_nesting_in_chunk, sizes, combine=_agreed) if len(sizes) > 1 else {}


def _substituted(layout: Layout, substitutes: Substitutes) -> Layout:
    """Return the layout in which each place whose key has a substitute finds its columns by the substitute's codes."""
    places = []
    for place in layout.places:
        if place.key in substitutes:
            key, codes = substitutes[place.key]
            place = place._replace(key=key, columns=np.append(place.columns, np.int32(-1)).take(codes))
        places.append(place)
    return replace(layout, places=places)


def _without_nested_keys(layout: Layout, nesting: Nesting, sizes: list[int]) -> Layout:
    """Return the layout in which each key that a larger one determines is looked up by that."""
    used = set(layout.key_sizes)
    substitutes: dict[int, tuple[int, Ints]] = {}
    for fine, coarse in sorted(nesting, key=lambda pair: (-sizes[pair[0]], pair)):
        if {fine, coarse} <= used and fine not in substitutes and coarse not in substitutes:
            substitutes[coarse] = fine, nesting[fine, coarse]
    return _substituted(layout, substitutes)


def _packed(keys: set[int], sizes: list[int], max_codes: int) -> list[list[int]]:
    """Return the keys in groups of at most so many combinations, by putting each in the first that can take it."""
    groups: list[list[int]] = []
    for key in sorted(keys, key=lambda key: (-sizes[key], key)):
        for group in groups:
            if math.prod(sizes[member] for member in group) * sizes[key] <= max_codes:
                group.append(key)
                break
        else:
            groups.append([key])
    return groups


def _with_joined_keys(layout: Layout, sizes: list[int], n_cells: int) -> Layout:
    """Return the layout in which small keys are joined. The new keys are numbered after those of the rows.

    `sizes` has the number of each key's codes, and `n_cells` is the number of cells in the data.
    """
    used = set(layout.key_sizes) - {-1}
    largest = max((sizes[key] for key in used), default=1)
    if largest > _LARGEST_BESIDE_JOINED:
        return layout
    # A joined key's table with the largest key should stay small, and have many rows for each of its entries.
    max_codes = np.clip(min(_MAX_CELLS, n_cells // _ROWS_A_CELL) // largest, *_JOINED_SIZES)
    # The sparse part must not gain the entries of combinations that no row has.
    joinable = used - {place.key for place in layout.places if layout.is_sparse(place)}
    joined: list[Joined] = []
    substitutes: dict[int, tuple[int, Ints]] = {}
    for group in _packed(joinable, sizes, max_codes):
        if len(group) > 1:
            new = Joined(len(sizes) + len(joined), tuple(group), tuple(sizes[key] for key in group))
            joined.append(new)
            for key, codes in zip(group, np.indices(new.sizes), strict=True):
                substitutes[key] = new.key, codes.ravel()
    return replace(_substituted(layout, substitutes), joined=joined)


def with_fewer_keys(layout: Layout, nesting: Nesting, sizes: list[int], n_cells: int) -> Layout:
    """Return a layout of the same `coef` over fewer keys. `sizes` has the number of codes of all the rows' keys."""
    return _with_joined_keys(_without_nested_keys(layout, nesting, sizes), sizes, n_cells)
