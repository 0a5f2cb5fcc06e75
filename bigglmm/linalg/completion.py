"""Quadratic forms in an inverse that is known only on the pattern of its factor.

That pattern is chordal. So among any few unknowns, those that one is tied to later in the elimination have all their
covariances known, and it can be regressed on them. This completes the matrix to its largest determinant (Grone and
others, 1984), and is exact where no entry is missing.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from bigglmm.arrays import Floats
from bigglmm.kernels.completion import completed_forms
from bigglmm.linalg.ldl import SupernodalPattern


class CompletedInverse:
    """A covariance S, from its selected `inverse` on a pattern.

    U, (n, k), gives a known part UU' of it that ties distant unknowns. That part is taken exactly, and only the rest
    is completed.
    """

    def __init__(self, pattern: SupernodalPattern, inverse: Floats, U: Floats) -> None:
        self._pattern = pattern
        self._inverse = inverse
        self._U = np.zeros((len(pattern.rank), U.shape[1]))  # by rank, with zeros for any constraints
        self._U[pattern.rank[: len(U)]] = U

    def quadratic_forms(self, vectors: sparse.csr_matrix) -> Floats:
        """Return g'Sg for each row g of `vectors`, which has a column for each unknown."""
        # The columns are renumbered by their rank in the elimination, as the factor's are.
        entries = vectors.data.copy(), self._pattern.rank[vectors.indices], vectors.indptr.copy()
        ranked = sparse.csr_matrix(entries, (vectors.shape[0], len(self._U)))
        ranked.sum_duplicates()  # this sorts each row too
        ends = ranked.indptr.astype(np.int64)
        ranks = ranked.indices.astype(np.int32)
        longest = int(np.diff(ends).max(initial=0))
        forms = np.empty(vectors.shape[0])
        completed_forms(*self._pattern.supernodes, self._inverse, self._U, ends, ranks, ranked.data, longest, forms)
        return forms + ((ranked @ self._U) ** 2).sum(1)
