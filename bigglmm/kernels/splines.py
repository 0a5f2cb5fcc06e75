"""B-splines, and the intervals between their knots.

A table of cubic pieces has a row for each interval. Its first sixteen columns are the coefficients of the four
B-splines that are not 0 there, power by power, in the share of the interval that x has passed. The last two are the
interval's start and the reciprocal of its width.
"""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.compiler import kernel, vector_kernel
from bigglmm.kernels.instructions import add_at
from bigglmm.kernels.search import bisect

# Where the coefficients of each power start in a row of the table, and its other columns.
_CONSTANT, _LINEAR, _QUADRATIC, _CUBIC = range(0, 16, 4)
PIECE_START = 16
PIECE_INVERSE_WIDTH = 17
PIECE_COLUMNS = 18

_RUN = 1024  # rows that stay in the nearest cache while every knot goes over them


@kernel
def find_intervals(starts: Floats, x: Floats, out: Ints) -> None:
    """Fill `out` with the interval of each x, given the intervals' sorted starts. The outer ones have no end.

    Counting takes many rows at an instruction, and so beats bisection even among the most knots allowed.
    """
    for first in range(0, len(x), _RUN):
        values = x[first : first + _RUN]
        counts = out[first : first + _RUN]
        counts[:] = 0
        for j in range(1, len(starts)):
            knot = starts[j]
            for i in range(len(values)):
                counts[i] += np.int32(values[i] >= knot)


@vector_kernel
def local_values(table: Floats, intervals: Ints, x: Floats, out: Floats) -> None:
    """Fill `out`, (4, n), with the four B-splines at each x, which lies within its interval."""
    for i in range(len(x)):
        row = np.uint32(intervals[i])
        t = (x[i] - table[row, PIECE_START]) * table[row, PIECE_INVERSE_WIDTH]
        for j in range(4):
            higher = table[row, _QUADRATIC + j] + t * table[row, _CUBIC + j]
            out[j, i] = table[row, _CONSTANT + j] + t * (table[row, _LINEAR + j] + t * higher)


@kernel
def de_boor(knots: Floats, degree: int, x: Floats, work: Floats, out: Floats) -> None:
    """Write the B-splines of any degree at each x into the zeros of `out`, (n_splines, n), by de Boor (1972).

    `work` has degree + 1 elements. A missing x gives NaN.
    """
    for i in range(len(x)):
        value = x[i]
        interval = bisect(knots, degree, len(out), value)
        work[0] = 1.0 if value == value else np.nan
        for d in range(1, degree + 1):
            # Each B-spline of one degree less gives a falling part to one of this degree, and a rising one to the next.
            rising = 0.0
            for j in range(d):
                low = knots[np.uint64(interval + j + 1 - d)]
                high = knots[np.uint64(interval + j + 1)]
                share = work[j] / (high - low)
                work[j] = rising + share * (high - value)
                rising = share * (value - low)
            work[d] = rising
        for j in range(degree + 1):
            out[np.uint64(interval - degree + j), i] = work[j]


@vector_kernel
def add_spline_moments(
    cells: Ints, x_splines: Floats, z_splines: Floats, x: Floats, z: Floats, count: Floats, sums: Floats
) -> None:
    """Add each row's B-splines times 1, z, x and xz to its cell, `count` times over.

    `x_splines` is (4, n). `z_splines` is the same for a surface, and one row of ones for a curve. `sums` is
    (n_cells, 4 * len(z_splines), 4).
    """
    width = 4 * len(z_splines)
    for i in range(len(cells)):
        cell_start = np.uint64(cells[i] * 4 * width)
        for s in range(len(z_splines)):
            for r in range(4):
                value = count[i] * x_splines[r, i] * z_splines[s, i]
                moments = value, value * z[i], value * x[i], value * x[i] * z[i]
                add_at(sums, cell_start + np.uint64(r * width + 4 * s), moments)


@kernel
def subdivide_bins(edges: Floats, x: Floats, n_parts: int, bins: Ints) -> None:
    """Split each bin into `n_parts` by x: a row's bin becomes bin * n_parts + its interval among the sorted `edges`.

    All rows are bisected together, as one alone would wait for each of its steps.
    """
    intervals = np.zeros(len(x), np.uint32)
    n = len(edges)
    while n > 1:
        half = np.uint32(n >> 1)
        for i in range(len(x)):
            intervals[i] += half * np.uint32(edges[intervals[i] + half] <= x[i])
        n -= n >> 1
    for i in range(len(x)):
        bins[i] = bins[i] * n_parts + intervals[i]
