"""The leaves of a sparse LDL' factor: single columns that wait for no other, and are its first supernodes.

`first`, `starts`, `offsets` and `rows` describe the supernodes, as in `panels`. A leaf's entries lie in the factor
just as its rows do in `rows`, with the pivot first.

The leaves are taken together, one later column at a time, which then stays in the nearest cache. Those with an entry
in row j are leaf[ends[j] : ends[j + 1]], and `position` says where in the factor each of those entries is.
"""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.compiler import kernel, vector_kernel
from bigglmm.kernels.instructions import LANES, prefetch

_AHEAD = 6  # entries between the fetching of a leaf and its use


@kernel
def _prefetch_leaf(starts: Ints, rows: Ints, leaf: Ints, position: Ints, e: int, L: Floats, other: Floats) -> None:
    """Start to fetch the leaf that comes a few entries after e, since the leaves of one row lie far apart."""
    if e + _AHEAD < len(leaf):
        j = np.uint64(leaf[np.uint64(e + _AHEAD)])
        prefetch(L, starts[j])
        for q in range(np.int64(position[np.uint64(e + _AHEAD)]), starts[j + np.uint64(1)], LANES):
            prefetch(L, q)
            prefetch(other, q)
            prefetch(rows, q)


@kernel
def eliminate_leaves(
    first: Ints,
    starts: Ints,
    offsets: Ints,
    rows: Ints,
    ends: Ints,
    leaf: Ints,
    position: Ints,
    L: Floats,
    update: Floats,
) -> None:
    """Factor the leaves in place, and subtract their part from the later columns. `update` is a zero for each row."""
    for s in range(len(first) - 1):
        if ends[first[s + 1]] == ends[first[s]]:
            continue
        width = first[s + 1] - first[s]
        for c in range(width):
            # Add up what the leaves take from this column.
            for e in range(ends[first[s] + c], ends[first[s] + c + 1]):
                j = np.uint64(leaf[np.uint64(e)])
                p = np.uint64(position[np.uint64(e)])
                _prefetch_leaf(starts, rows, leaf, position, e, L, L)
                multiplier = L[p] / L[np.uint64(starts[j])]
                for q in range(p, np.uint64(starts[j + np.uint64(1)])):
                    update[np.uint32(rows[q])] += multiplier * L[q]
                L[p] = multiplier
            for k in range(c, starts[s + 1] - starts[s]):
                row = np.uint32(rows[np.uint64(starts[s] + k)])
                L[np.uint64(offsets[s] + k * width + c)] -= update[row]
                update[row] = 0.0


@vector_kernel
def invert_leaves(
    first: Ints,
    starts: Ints,
    offsets: Ints,
    rows: Ints,
    ends: Ints,
    leaf: Ints,
    position: Ints,
    L: Floats,
    column: Floats,
    n_leaves: int,
    inverse: Floats,
) -> None:
    """Fill in the leaves' part of the selected inverse, whose later columns are done. `column` is space for one."""
    for s in range(n_leaves, len(first) - 1):
        if ends[first[s + 1]] == ends[first[s]]:
            continue
        width = first[s + 1] - first[s]
        for c in range(width):
            for k in range(c, starts[s + 1] - starts[s]):
                column[np.uint32(rows[np.uint64(starts[s] + k)])] = inverse[np.uint64(offsets[s] + k * width + c)]
            # Below its pivot, a leaf's inverse is minus the later inverse times its column of L.
            for e in range(ends[first[s] + c], ends[first[s] + c + 1]):
                j = np.uint64(leaf[np.uint64(e)])
                p = np.uint64(position[np.uint64(e)])
                _prefetch_leaf(starts, rows, leaf, position, e, L, inverse)
                entry = L[p]
                total = entry * column[first[s] + c]
                for q in range(p + np.uint64(1), np.uint64(starts[j + np.uint64(1)])):
                    known = column[np.uint32(rows[q])]
                    total += known * L[q]
                    inverse[q] -= known * entry
                inverse[p] -= total
    for i in range(n_leaves):
        total = 1 / L[np.uint64(starts[i])]
        for q in range(np.uint64(starts[i] + 1), np.uint64(starts[i + 1])):
            total -= L[q] * inverse[q]
        inverse[np.uint64(starts[i])] = total


@vector_kernel
def substitute_leaves(starts: Ints, unknowns: Ints, n_leaves: int, backward: bool, L: Floats, b: Floats) -> None:
    """Substitute forward or backward through the leaves, in the vector b. `unknowns` is b's row for each of `rows`."""
    for s in range(n_leaves):
        pivot = np.uint64(starts[s])
        end = np.uint64(starts[s + 1])
        value = b[np.uint32(unknowns[pivot])]
        if backward:
            value /= L[pivot]
            for q in range(pivot + np.uint64(1), end):
                value -= L[q] * b[np.uint32(unknowns[q])]
            b[np.uint32(unknowns[pivot])] = value
        else:
            for q in range(pivot + np.uint64(1), end):
                b[np.uint32(unknowns[q])] -= L[q] * value
