"""The columns of a factor that wait for no other, such as the finest of nested groups, or the larger of crossed ones.

There may be millions, so they have special loops, which `kernels.leaves` describes.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.leaves import eliminate_leaves, invert_leaves, substitute_leaves
from bigglmm.linalg.supernodes import Supernodes


class Leaves:
    """The first `n_leaves` supernodes of a factor, with their entries listed by rows."""

    def __init__(self, supernodes: Supernodes, n_leaves: int) -> None:
        self._n_leaves = n_leaves
        self._n_rows = len(supernodes.supernode_of)
        self._starts = supernodes.starts
        n_entries = supernodes.starts[n_leaves]
        # Transposing a matrix of the entries' positions lists, for each row, its leaves and where their entries lie.
        positions = np.arange(n_entries, dtype=np.int32 if n_entries < 2**31 else np.int64)
        by_leaf = positions, supernodes.rows[:n_entries], supernodes.starts[: n_leaves + 1]
        by_row = sparse.csr_matrix(by_leaf, (n_leaves, self._n_rows)).tocsc()
        ends = np.maximum(by_row.indptr, n_leaves)  # this skips the leaves' pivots, which come first
        self._layout = supernodes.first, supernodes.starts, supernodes.offsets, supernodes.rows
        self._by_row = ends, by_row.indices, by_row.data

    def eliminate(self, values: Floats) -> None:
        """Factor the leaves in place, and subtract their part from the later columns."""
        eliminate_leaves(*self._layout, *self._by_row, values, np.zeros(self._n_rows))

    def invert(self, values: Floats, inverse: Floats) -> None:
        """Fill in the leaves' part of the selected inverse, whose later columns are done."""
        invert_leaves(*self._layout, *self._by_row, values, np.empty(self._n_rows), self._n_leaves, inverse)

    def substitute(self, unknowns: Ints, values: Floats, b: Floats, *, backward: bool) -> None:
        """Substitute through the leaves, in the vector b."""
        substitute_leaves(self._starts, unknowns, self._n_leaves, backward, values, b)
