"""Binary searches in sorted arrays."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Array, Ints
from bigglmm.kernels.compiler import kernel


@kernel
def bisect(values: Array, low: int, end: int, wanted: float) -> int:
    """Return the last position in the sorted values[low:end] that holds at most `wanted`, or `low` if none does."""
    n = end - low
    while n > 1:
        half = n >> 1
        # A product in place of a branch, which the processor could not predict.
        low += half * (values[np.uint64(low + half)] <= wanted)
        n -= half
    return low


@kernel
def find_entries(starts: Ints, indices: Ints, rows: Ints, columns: Ints, out: Ints) -> None:
    """Fill `out` with the position of each (row, column) in a matrix compressed by rows, or -1 if it is absent.

    Row i has the sorted columns indices[starts[i] : starts[i + 1]].
    """
    for e in range(len(rows)):
        end = starts[rows[e] + 1]
        at = bisect(indices, starts[rows[e]], end, columns[e])
        out[e] = at if at < end and indices[at] == columns[e] else -1
