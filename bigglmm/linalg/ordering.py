"""Orders of elimination that keep a factor sparse, and a cheap way to learn that none does."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from bigglmm.arrays import Ints
from bigglmm.linalg.ldl import work_of


def _upper(i: Ints, j: Ints, n: int) -> sparse.csc_matrix:
    off = i != j
    matrix = sparse.csc_matrix((np.ones(off.sum()), (np.minimum(i, j)[off], np.maximum(i, j)[off])), (n, n))
    matrix.data[:] = 1
    return matrix


def minimum_degree(i: Ints, j: Ints, n: int) -> Ints:
    """qdldl gives its ordering only with a factorization, so ask `is_affordable` first."""
    if (i == j).all():
        return np.arange(n)
    import qdldl

    matrix = (_upper(i, j, n) + sparse.identity(n) * (n + 1.0)).tocsc()
    return np.asarray(qdldl.Solver(matrix, upper=True).factors()[2])


def is_affordable(i: Ints, j: Ints, n: int, budget: float) -> bool:
    """Whether a simple order factors within the budget: by degree, or by bandwidth with the hubs last."""
    if n**3 / 6 <= budget:
        return True
    degree = np.bincount(i, minlength=n) + np.bincount(j, minlength=n)
    if work_of(i, j, np.argsort(degree, kind="stable"), budget) <= budget:
        return True
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    hub = degree > 10 * np.sqrt(n)
    plain = ~(hub[i] | hub[j])
    order = reverse_cuthill_mckee(_upper(i[plain], j[plain], n).tocsr())
    return work_of(i, j, np.concatenate([order[~hub[order]], np.flatnonzero(hub)]), budget) <= budget
