"""Fewer keys for a pass to look up and sum by, as its cost grows with the square of their number.

A key that determines another carries that one's slots, as a ward carries its hospital's. Small keys are joined
into one. Neither changes x, nor any sum.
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

_JOINED = 64, 256  # codes: the more, if the table with the largest key stays small
_BESIDE = 2**15  # codes of a key, beyond which its tables with joined keys would be too large
_HEAD = 2048  # rows, which refute most pairs


def _nesting(chunk: Chunk, sizes: list[int]) -> Nesting:
    pairs = list(combinations(sorted(range(len(sizes)), key=lambda key: -sizes[key]), 2))
    found: Nesting = {}
    for segment in chunk.segments:
        for n in (min(_HEAD, segment.n), segment.n) if not found else (segment.n,):
            codes = {key: segment.codes[key].codes(n) for key in {key for pair in pairs for key in pair}}
            for fine, coarse in pairs[:]:
                if (fine, coarse) not in found:
                    found[fine, coarse] = np.full(sizes[fine], -1, np.int32)
                table, at, own = found[fine, coarse], codes[fine].astype(np.intp), codes[coarse]
                before = table.take(at)
                table[at] = own
                if ((before >= 0) & (before != own)).any() or (table.take(at) != own).any():
                    pairs.remove((fine, coarse))
                    del found[fine, coarse]
    return found if chunk.segments else {pair: np.full(1, -1, np.int32) for pair in pairs}


def _agreed(one: Nesting, other: Nesting) -> Nesting:
    both = ((pair, table, other[pair]) for pair, table in one.items() if pair in other)
    return {pair: np.maximum(a, b) for pair, a, b in both if not ((a != b) & (a >= 0) & (b >= 0)).any()}


def find_nesting(chunks: Stored, sizes: list[int]) -> Nesting:
    return chunks.reduce(_nesting, sizes, combine=_agreed) if len(sizes) > 1 else {}


def _moved(layout: Layout, carriers: Mapping[int, tuple[int, Ints]]) -> Layout:
    """carriers: for some keys, another, and the first's code at each of that one's."""
    places = list(layout.places)
    for s, place in enumerate(places):
        if place.key in carriers:
            key, codes = carriers[place.key]
            places[s] = place._replace(key=key, columns=np.append(place.columns, np.int32(-1)).take(codes))
    return replace(layout, places=places)


def with_fewer_keys(layout: Layout, nesting: Nesting, sizes: list[int], cells: int) -> Layout:
    """The same x over fewer keys. sizes: of all the keys that the rows have."""
    used, carriers = {place.key for place in layout.places}, dict[int, tuple[int, Ints]]()
    for fine, coarse in sorted(nesting, key=lambda pair: (-sizes[pair[0]], pair)):
        if {fine, coarse} <= used and not {fine, coarse} & carriers.keys():
            carriers[coarse] = fine, nesting[fine, coarse]
    layout = _moved(layout, carriers)
    used = {place.key for place in layout.places} - {-1}
    if (largest := max((sizes[key] for key in used), default=1)) > _BESIDE:
        return layout
    most = np.clip(min(2**17, cells // 64) // largest, *_JOINED)
    # The sparse part must not gain the entries of combinations that no row has.
    used -= {place.key for place in layout.places if layout.is_sparse(place)}
    bins: list[list[int]] = []
    for key in sorted(used, key=lambda key: (-sizes[key], key)):
        if own := next((own for own in bins if math.prod(sizes[k] for k in own) * sizes[key] <= most), None):
            own.append(key)
        else:
            bins.append([key])
    joined, carriers = list[Joined](), {}
    for own in (own for own in bins if len(own) > 1):
        joined.append(one := Joined(len(sizes) + len(joined), tuple(own), tuple(sizes[key] for key in own)))
        carriers |= {key: (one.key, codes.ravel()) for key, codes in zip(own, np.indices(one.sizes), strict=True)}
    return replace(_moved(layout, carriers), joined=joined)
