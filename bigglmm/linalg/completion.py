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
    """inverse: on the pattern. known: columns U of a part UU' that reaches far, and so is kept out of it."""

    def __init__(self, pattern: SupernodalPattern, inverse: Floats, known: Floats) -> None:
        self._pattern, self._inverse = pattern, inverse
        self._known = np.zeros((len(pattern.rank), known.shape[1]))
        self._known[pattern.rank[: len(known)]] = known

    def quadratic_forms(self, vectors: sparse.csr_matrix) -> Floats:
        """g' S g, for each row g."""
        pattern, shape = self._pattern, (vectors.shape[0], len(self._known))
        own = sparse.csr_matrix((vectors.data.copy(), pattern.rank[vectors.indices], vectors.indptr.copy()), shape)
        own.sum_duplicates()
        entries = own.indptr.astype(np.int64), own.indices.astype(np.int32), own.data
        most, out = int(np.diff(own.indptr).max(initial=0)), np.empty(shape[0])
        completed_forms(*pattern.shape, self._inverse, self._known, *entries, most, out)
        return out + ((own @ self._known) ** 2).sum(1)
