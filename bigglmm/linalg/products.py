"""Products with sparse symmetric matrices, kept as their upper triangles by rows with the diagonal first."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.sparse import multiply_symmetric


def multiply(starts: Ints, columns: Ints, values: Floats, b: Floats, out: Floats | None = None) -> Floats:
    """Return the matrix times b, which is (n, k), in `out` if that is given."""
    if out is None:
        out = np.empty(b.shape)
    is_diagonal = len(values) == len(b)
    if is_diagonal:
        return np.multiply(values[:, None], b, out=out)
    multiply_symmetric(starts, columns, values, np.ascontiguousarray(b), out)
    return out
