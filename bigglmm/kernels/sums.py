"""Sums of the rows' values by a code."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.compiler import kernel

# The first columns of the sums of `add_to_cells`.
CELL_TOTAL, CELL_WEIGHT, CELL_SQUARES, CELL_COUNT, CELL_FIRST_RESPONSE = range(5)
# The columns of the sums of `add_to_bins`.
BIN_ROWS, BIN_OBSERVED, BIN_EXPECTED, BIN_VARIANCE, BIN_WEIGHT = range(5)


@kernel
def add_by(ids: Ints, values: Floats, sums: Floats) -> None:
    """Add each value to sums[id]."""
    for i in range(len(ids)):
        sums[np.uint32(ids[i])] += values[i]


@kernel
def add_to_cells(ids: Ints, total: Floats, weight: Floats, squares: Floats, count: Floats, sums: Floats) -> None:
    """Add rows to the sums of their cells, (n_cells, at least 5).

    A row's response is its total over its weight. If it stands for several rows, `count` is their number and
    `squares` their sum of squares about that response; either may be empty. A cell's squares are taken about its
    first response, so that a large mean does not cancel them.
    """
    for i in range(len(ids)):
        cell = np.uint32(ids[i])
        response = total[i] / weight[i] if total[i] != 0 else 0.0
        if sums[cell, CELL_WEIGHT] == 0:
            sums[cell, CELL_FIRST_RESPONSE] = response
        deviation = response - sums[cell, CELL_FIRST_RESPONSE]
        sums[cell, CELL_TOTAL] += total[i]
        sums[cell, CELL_WEIGHT] += weight[i]
        sums[cell, CELL_SQUARES] += weight[i] * deviation * deviation + (squares[i] if len(squares) else 0.0)
        sums[cell, CELL_COUNT] += count[i] if len(count) else 1.0


@kernel
def add_to_bins(
    bins: Ints, n_rows: Floats, observed: Floats, expected: Floats, variance: Floats, weight: Floats, sums: Floats
) -> None:
    """Add what each cell observed and what the fit expects of it to its bin's row of `sums`, (n_bins, 5)."""
    for i in range(len(bins)):
        j = np.uint32(bins[i])
        sums[j, BIN_ROWS] += n_rows[i]
        sums[j, BIN_OBSERVED] += observed[i]
        sums[j, BIN_EXPECTED] += expected[i]
        sums[j, BIN_VARIANCE] += variance[i]
        sums[j, BIN_WEIGHT] += weight[i]
