"""Products with sparse matrices that are compressed by rows.

Row i has the entries from starts[i] up to starts[i + 1] of `columns` and `values`. A symmetric matrix is kept as its
upper triangle, with the diagonal first in each row.
"""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.compiler import exact_kernel, vector_kernel
from bigglmm.kernels.instructions import LANES, add_scaled


@exact_kernel
def multiply_symmetric(starts: Ints, columns: Ints, values: Floats, b: Floats, out: Floats) -> None:
    """Fill `out` with a symmetric matrix times b. Both are (n, k).

    It goes from the last row up, so that each row of `out` is set before others add to it.
    """
    n, k = b.shape
    n_in_vectors = k - k % LANES
    for i in range(n - 1, -1, -1):
        diagonal = np.uint64(starts[i])
        end = np.uint64(starts[i + 1])
        if k == 1:
            b_i = b[i, 0]
            total = values[diagonal] * b_i
            for p in range(diagonal + np.uint64(1), end):
                total += values[p] * b[np.uint32(columns[p]), 0]
                out[np.uint32(columns[p]), 0] += values[p] * b_i
            out[i, 0] = total
            continue
        for c in range(k):
            out[i, c] = values[diagonal] * b[i, c]
        for p in range(diagonal + np.uint64(1), end):
            j = np.uint32(columns[p])
            entry = values[p]
            for c in range(0, n_in_vectors, LANES):
                add_scaled(out, i * k + c, entry, b, j * k + c)
                add_scaled(out, j * k + c, entry, b, i * k + c)
            c = n_in_vectors
            while c < k:
                out[i, c] += entry * b[j, c]
                out[j, c] += entry * b[i, c]
                c += 1


@vector_kernel
def schur_sweep(starts: Ints, columns: Ints, values: Floats, x: Floats, y: Floats, out: Floats, k: int) -> None:
    """Subtract B y from x, and then add B'x to `out`, in one sweep over the rectangular B.

    Each of the three has k columns, which is 1 or `LANES`, and is flattened by rows. An empty y or `out` skips its
    step. If x has only one row, that stands for zeros in all of them.
    """
    has_all_rows = len(x) > k
    for i in range(len(starts) - 1):
        first = np.uint64(starts[i])
        end = np.uint64(starts[i + 1])
        gather_end = end if len(y) else first
        scatter_end = end if len(out) else first
        at = np.uint64(i * k if has_all_rows else 0)
        if not has_all_rows:
            for c in range(k):
                x[c] = 0.0
        if k == 1:
            total = x[at]
            for p in range(first, gather_end):
                total -= values[p] * y[np.uint32(columns[p])]
            x[at] = total
            for p in range(first, scatter_end):
                out[np.uint32(columns[p])] += values[p] * total
        else:
            for p in range(first, gather_end):
                add_scaled(x, at, -values[p], y, np.uint64(columns[p] * LANES))
            for p in range(first, scatter_end):
                add_scaled(out, np.uint64(columns[p] * LANES), values[p], x, at)


@vector_kernel
def add_outer_on_pattern(starts: Ints, columns: Ints, z: Floats, y: Floats, out: Floats) -> None:
    """Add z y' + y z' to the entries `out` of a symmetric matrix. z and y have 1 column, or `LANES`."""
    for i in range(len(z)):
        for p in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            j = np.uint32(columns[p])
            if z.shape[1] == 1:
                out[p] += z[i, 0] * y[j, 0] + y[i, 0] * z[j, 0]
                continue
            total = 0.0
            for c in range(LANES):
                total += z[i, c] * y[j, c] + y[i, c] * z[j, c]
            out[p] += total


@vector_kernel
def rescale_symmetric(starts: Ints, columns: Ints, values: Floats, scale: Floats) -> None:
    """Multiply each entry (i, j) by scale[i] and scale[j]."""
    for i in range(len(scale)):
        for p in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            values[p] = values[p] * scale[i] * scale[np.uint32(columns[p])]
