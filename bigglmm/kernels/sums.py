"""Sums of values by a code."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.compiler import kernel


@kernel
def add_to_cells(ids: Ints, t: Floats, w: Floats, spread: Floats, count: Floats, sums: Floats) -> None:
    """Squares are taken about a cell's first response, so that a large mean does not cancel them."""
    for i in range(len(ids)):
        cell = np.uint32(ids[i])
        ratio = t[i] / w[i] if t[i] != 0 else 0.0
        if sums[cell, 1] == 0:
            sums[cell, 4] = ratio
        gap = ratio - sums[cell, 4]
        sums[cell, 0] += t[i]
        sums[cell, 1] += w[i]
        sums[cell, 2] += w[i] * gap * gap + (spread[i] if len(spread) else 0.0)
        sums[cell, 3] += count[i] if len(count) else 1.0


@kernel
def add_by(ids: Ints, values: Floats, sums: Floats) -> None:
    for i in range(len(ids)):
        sums[np.uint32(ids[i])] += values[i]


@kernel
def add_to_bins(at: Ints, rows: Floats, t: Floats, expected: Floats, variance: Floats, w: Floats, sums: Floats) -> None:
    for i in range(len(at)):
        j = np.uint32(at[i])
        sums[j, 0] += rows[i]
        sums[j, 1] += t[i]
        sums[j, 2] += expected[i]
        sums[j, 3] += variance[i]
        sums[j, 4] += w[i]
