"""Products with sparse symmetric matrices, kept as their upper triangles by rows with the diagonal first."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.sparse import multiply_symmetric


def multiply(starts: Ints, columns: Ints, values: Floats, b: Floats, out: Floats | None = None) -> Floats:
    """b: (n, k)."""
    out = np.empty(b.shape) if out is None else out
    if len(values) == len(b):
        return np.multiply(values[:, None], b, out=out)
    multiply_symmetric(starts, columns, values, np.ascontiguousarray(b), out)
    return out
