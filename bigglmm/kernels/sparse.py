"""Products with sparse symmetric matrices."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.compiler import exact_kernel, vector_kernel
from bigglmm.kernels.instructions import LANES, add_scaled


@exact_kernel
def multiply_symmetric(starts: Ints, columns: Ints, values: Floats, b: Floats, out: Floats) -> None:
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


@vector_kernel
def schur_sweep(starts: Ints, columns: Ints, values: Floats, own: Floats, y: Floats, out: Floats, k: int) -> None:
    """own -= B y, unless y is empty; then out += B' own, unless out is. Each has k columns: 1, or `LANES`.

    If `own` has but one row, that stands for zeros in all.
    """
    for i in range(len(starts) - 1):
        first, end, at = np.uint64(starts[i]), np.uint64(starts[i + 1]), np.uint64(i * k if len(own) > k else 0)
        for c in range(0 if len(own) > k else k):
            own[c] = 0.0
        if k == 1:
            total = own[at]
            for p in range(first, end if len(y) else first):
                total -= values[p] * y[np.uint32(columns[p])]
            own[at] = total
            for p in range(first, end if len(out) else first):
                out[np.uint32(columns[p])] += values[p] * total
        else:
            for p in range(first, end if len(y) else first):
                add_scaled(own, at, -values[p], y, np.uint64(columns[p] * LANES))
            for p in range(first, end if len(out) else first):
                add_scaled(out, np.uint64(columns[p] * LANES), values[p], own, at)


@vector_kernel
def add_outer_on_pattern(starts: Ints, columns: Ints, z: Floats, y: Floats, out: Floats) -> None:
    for i in range(len(z)):
        for p in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            j, total = np.uint32(columns[p]), 0.0
            if z.shape[1] == 1:
                out[p] += z[i, 0] * y[j, 0] + y[i, 0] * z[j, 0]
                continue
            for c in range(LANES):
                total += z[i, c] * y[j, c] + y[i, c] * z[j, c]
            out[p] += total


@vector_kernel
def rescale_symmetric(starts: Ints, columns: Ints, values: Floats, scale: Floats) -> None:
    for i in range(len(scale)):
        for p in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            values[p] = values[p] * scale[i] * scale[np.uint32(columns[p])]
