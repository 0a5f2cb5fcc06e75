"""The columns of a factor that wait for no other, such as the finest of nested groups, or the larger of crossed ones.

There may be millions. They are taken together, one later column at a time, which then stays in the nearest cache.
Their entries lie in the values just as their rows do in `rows`, each column's pivot first.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.leaves import eliminate_leaves, invert_leaves, substitute_leaves
from bigglmm.linalg.supernodes import Supernodes


class Leaves:
    def __init__(self, shape: Supernodes, count: int) -> None:
        self.count, self._starts, size = count, shape.starts, shape.starts[count]
        entries = np.arange(size, dtype=np.int32 if size < 2**31 else np.int64)
        by_leaf = sparse.csr_matrix((entries, shape.rows[:size], shape.starts[: count + 1]), (count, len(shape.owner)))
        later = by_leaf.tocsc()  # in which the leaves' own pivots come first
        self._lists = *shape[:4], np.maximum(later.indptr, count), later.indices, later.data

    def eliminate(self, x: Floats) -> None:
        eliminate_leaves(*self._lists, x, np.zeros(len(self._lists[4])))

    def select(self, x: Floats, z: Floats) -> None:
        invert_leaves(*self._lists, x, np.empty(len(self._lists[4])), self.count, z)

    def substitute(self, nodes: Ints, back: bool, x: Floats, b: Floats) -> None:
        substitute_leaves(self._starts, nodes, self.count, back, x, b)
