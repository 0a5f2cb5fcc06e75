"""B-splines, and the intervals between their knots."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.compiler import kernel, vector_kernel
from bigglmm.kernels.instructions import add_at
from bigglmm.kernels.search import bisect


@kernel
def find_intervals(starts: Floats, x: Floats, out: Ints) -> None:
    """Counting takes many rows at an instruction, and so beats bisection even among the most knots allowed."""
    for first in range(0, len(x), 1024):
        own, counts = x[first : first + 1024], out[first : first + 1024]
        counts[:] = 0
        for j in range(1, len(starts)):
            knot = starts[j]
            for i in range(len(own)):
                counts[i] += np.int32(own[i] >= knot)


@vector_kernel
def local_values(table: Floats, codes: Ints, x: Floats, out: Floats) -> None:
    """The four B-splines of each x, which lies within the interval of its code. table: as `Spline.table`."""
    for i in range(len(x)):
        at = np.uint32(codes[i])
        t = (x[i] - table[at, 16]) * table[at, 17]
        for j in range(4):
            out[j, i] = table[at, j] + t * (table[at, 4 + j] + t * (table[at, 8 + j] + t * table[at, 12 + j]))


@kernel
def de_boor(knots: Floats, degree: int, x: Floats, own: Floats, out: Floats) -> None:
    for i in range(len(x)):
        at = bisect(knots, degree, len(out), x[i])
        own[0] = 1.0 if x[i] == x[i] else np.nan
        for d in range(1, degree + 1):
            rising = 0.0
            for j in range(d):
                low, high = knots[np.uint64(at + j + 1 - d)], knots[np.uint64(at + j + 1)]
                share = own[j] / (high - low)
                own[j], rising = rising + share * (high - x[i]), share * (x[i] - low)
            own[d] = rising
        for j in range(degree + 1):
            out[np.uint64(at - degree + j), i] = own[j]


@vector_kernel
def add_spline_moments(cells: Ints, a: Floats, b: Floats, x: Floats, z: Floats, count: Floats, sums: Floats) -> None:
    width = 4 * len(b)
    for i in range(len(cells)):
        at = np.uint64(cells[i] * 4 * width)
        for s in range(len(b)):
            for r in range(4):
                value = count[i] * a[r, i] * b[s, i]
                add_at(
                    sums, at + np.uint64(r * width + 4 * s), (value, value * z[i], value * x[i], value * x[i] * z[i])
                )


@kernel
def subdivide_bins(edges: Floats, x: Floats, parts: int, bins: Ints) -> None:
    """All rows are bisected together, as one alone would wait for each of its own steps."""
    at, n = np.zeros(len(x), np.uint32), len(edges)
    while n > 1:
        half = np.uint32(n >> 1)
        for i in range(len(x)):
            at[i] += half * np.uint32(edges[at[i] + half] <= x[i])
        n -= n >> 1
    for i in range(len(x)):
        bins[i] = bins[i] * parts + at[i]
