"""The leaves of a sparse factor."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.compiler import kernel, vector_kernel
from bigglmm.kernels.instructions import prefetch

_AHEAD = 6


@kernel
def _prefetch_leaf(starts: Ints, rows: Ints, leaf: Ints, place: Ints, e: int, x: Floats, z: Floats) -> None:
    """The leaves of a column lie far apart, so each is sent for a few turns before its own."""
    if e + _AHEAD < len(leaf):
        j = np.uint64(leaf[np.uint64(e + _AHEAD)])
        prefetch(x, starts[j])
        for q in range(np.int64(place[np.uint64(e + _AHEAD)]), starts[j + np.uint64(1)], 8):
            prefetch(x, q)
            prefetch(z, q)
            prefetch(rows, q)


@kernel
def eliminate_leaves(
    first: Ints, starts: Ints, at: Ints, rows: Ints, ends: Ints, leaf: Ints, place: Ints, x: Floats, work: Floats
) -> None:
    for s in range(len(first) - 1):
        if ends[first[s + 1]] == ends[first[s]]:
            continue
        w = first[s + 1] - first[s]
        for c in range(w):
            for e in range(ends[first[s] + c], ends[first[s] + c + 1]):
                j, p = np.uint64(leaf[np.uint64(e)]), np.uint64(place[np.uint64(e)])
                _prefetch_leaf(starts, rows, leaf, place, e, x, x)
                scale = x[p] / x[np.uint64(starts[j])]
                for q in range(p, np.uint64(starts[j + np.uint64(1)])):
                    work[np.uint32(rows[q])] += scale * x[q]
                x[p] = scale
            for k in range(c, starts[s + 1] - starts[s]):
                row = np.uint32(rows[np.uint64(starts[s] + k)])
                x[np.uint64(at[s] + k * w + c)] -= work[row]
                work[row] = 0.0


@vector_kernel
def invert_leaves(
    first: Ints,
    starts: Ints,
    at: Ints,
    rows: Ints,
    ends: Ints,
    leaf: Ints,
    place: Ints,
    x: Floats,
    work: Floats,
    count: int,
    z: Floats,
) -> None:
    for s in range(count, len(first) - 1):
        w = first[s + 1] - first[s]
        for c in range(w if ends[first[s + 1]] > ends[first[s]] else 0):
            for k in range(c, starts[s + 1] - starts[s]):
                work[np.uint32(rows[np.uint64(starts[s] + k)])] = z[np.uint64(at[s] + k * w + c)]
            for e in range(ends[first[s] + c], ends[first[s] + c + 1]):
                j, p = np.uint64(leaf[np.uint64(e)]), np.uint64(place[np.uint64(e)])
                _prefetch_leaf(starts, rows, leaf, place, e, x, z)
                entry, total = x[p], x[p] * work[first[s] + c]
                for q in range(p + np.uint64(1), np.uint64(starts[j + np.uint64(1)])):
                    known = work[np.uint32(rows[q])]
                    total += known * x[q]
                    z[q] -= known * entry
                z[p] -= total
    for i in range(count):
        total = 1 / x[np.uint64(starts[i])]
        for q in range(np.uint64(starts[i] + 1), np.uint64(starts[i + 1])):
            total -= x[q] * z[q]
        z[np.uint64(starts[i])] = total


@vector_kernel
def substitute_leaves(starts: Ints, nodes: Ints, count: int, back: bool, x: Floats, b: Floats) -> None:
    """For one right side."""
    for s in range(count):
        p, end = np.uint64(starts[s]), np.uint64(starts[s + 1])
        own = b[np.uint32(nodes[p])]
        if back:
            own /= x[p]
            for q in range(p + np.uint64(1), end):
                own -= x[q] * b[np.uint32(nodes[q])]
            b[np.uint32(nodes[p])] = own
        else:
            for q in range(p + np.uint64(1), end):
                b[np.uint32(nodes[q])] -= x[q] * own
