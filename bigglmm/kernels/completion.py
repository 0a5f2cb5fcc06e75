"""Quadratic forms in a completed inverse."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.compiler import inlined, vector_kernel
from bigglmm.kernels.search import bisect

_DEPENDENT = 1e-11  # of a variance


@inlined
def _forward(L: Floats, count: int, y: Floats) -> float:
    """In place, by a factor with the reciprocals of its diagonal. Returns the sum of squares."""
    squares = 0.0
    for p in range(count):
        total = y[p]
        for r in range(np.uint64(p)):
            total -= L[p, r] * y[r]
        y[p] = total * L[p, p]
        squares += y[p] * y[p]
    return squares


@vector_kernel
def completed_forms(
    first: Ints,
    starts: Ints,
    at: Ints,
    rows: Ints,
    owner: Ints,
    z: Floats,
    known: Floats,
    ends: Ints,
    ranks: Ints,
    values: Floats,
    most: int,
    out: Floats,
) -> None:
    """ranks: of each form's unknowns, rising. known: by rank, the columns of a part that is taken from the inverse."""
    C, L, tied, counts = (
        np.empty((most, most)),
        np.empty((most, most)),
        np.empty((most, most), np.int64),
        np.empty(most, np.int64),
    )
    g, y, factored = np.empty(most), np.empty(most), np.empty(most, np.int64)
    for f in range(len(out)):
        k, last = ends[f + 1] - ends[f], ends[f + 1] - 1
        clique = 0  # so many of the last have all their covariances
        for a in range(k):
            g[a], counts[a], column = values[last - a], 0, ranks[last - a]
            s = owner[column]
            end, width = starts[s + 1], first[s + 1] - first[s]
            for b in range(a + 1):
                row = ranks[last - b]
                p = starts[s] + row - first[s] if row < first[s + 1] else bisect(rows, starts[s], end, row)
                end = p + 1
                if rows[p] == row:
                    entry = z[at[s] + (p - starts[s]) * width + column - first[s]]
                    for c in range(known.shape[1]):
                        entry -= known[row, c] * known[column, c]
                    C[a, b], tied[a, counts[a]] = entry, b
                    counts[a] += b < a
            clique += clique == a and counts[a] == a
        total, done = 0.0, 0
        for a in range(k - 1, clique - 1, -1):
            count, same = counts[a], 0
            while same < min(count, done) and factored[same] == tied[a, same]:
                same += 1
            for p in range(same, count):
                own = factored[p] = tied[a, p]
                for r in range(p):
                    y[r] = C[own, factored[r]]
                left = C[own, own] - _forward(L, p, y)
                for r in range(p):
                    L[p, r] = y[r]
                L[p, p], done = 1 / np.sqrt(left) if left > _DEPENDENT * abs(C[own, own]) else 0.0, count
            for r in range(count):
                y[r] = C[a, factored[r]]
            total += g[a] * g[a] * (C[a, a] - _forward(L, count, y))
            for p in range(count - 1, -1, -1):
                slope = y[p] * L[p, p]
                g[factored[p]] += g[a] * slope
                for r in range(np.uint64(p)):
                    y[r] -= L[p, r] * slope
        for a in range(clique):
            for b in range(a + 1):
                total += g[a] * g[b] * C[a, b] * (2 if b < a else 1)
        out[f] = total
