"""Products with sparse symmetric matrices, kept as their upper triangles by rows with the diagonal first."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.compiler import exact_kernel
from bigglmm.kernels.instructions import LANES, add_scaled


@exact_kernel
def _multiply(starts: Ints, columns: Ints, values: Floats, b: Floats, out: Floats) -> None:
    """From the last row up, so that each row of `out` is set before others add to it."""
    n, k = b.shape
    whole = k - k % LANES
    for i in range(n - 1, -1, -1):
        first, end = np.uint64(starts[i]), np.uint64(starts[i + 1])
        if k == 1:
            own, total = b[i, 0], values[first] * b[i, 0]
            for p in range(first + np.uint64(1), end):
                total += values[p] * b[np.uint32(columns[p]), 0]
                out[np.uint32(columns[p]), 0] += values[p] * own
            out[i, 0] = total
            continue
        for c in range(k):
            out[i, c] = values[first] * b[i, c]
        for p in range(first + np.uint64(1), end):
            j, entry = np.uint32(columns[p]), values[p]
            for c in range(0, whole, LANES):
                add_scaled(out, i * k + c, entry, b, j * k + c)
                add_scaled(out, j * k + c, entry, b, i * k + c)
            c = whole
            while c < k:
                out[i, c] += entry * b[j, c]
                out[j, c] += entry * b[i, c]
                c += 1


def multiply(starts: Ints, columns: Ints, values: Floats, b: Floats, out: Floats | None = None) -> Floats:
    """b: (n, k)."""
    out = np.empty(b.shape) if out is None else out
    if len(values) == len(b):
        return np.multiply(values[:, None], b, out=out)
    _multiply(starts, columns, values, np.ascontiguousarray(b), out)
    return out
