"""The joint covariance of effects and coefficients at a solution.

Given the coefficients, the rest of x has covariance C and moves with them by -F. So the whole is
C + T Sigma T' with T = [-F; I], where Sigma is the coefficients' reported covariance.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.system.system import Factored, row_products

_DENSE = 1500  # effects up to which C is formed
_COLUMNS = 2**22  # numbers in one block of solves


class Posterior:
    """own: a term's span with its covariance from Monte Carlo draws, dense or as a diagonal, in place of C's.

    sharp: as in `SparseBlock.entries`.
    """

    def __init__(
        self, factored: Factored, covariance: Floats, own: tuple[slice, Floats] | None = None, sharp: bool = True
    ) -> None:
        self._sharp = sharp
        self._factored, self._own, self.m, self.covariance = factored, own, factored.gram.m, covariance

    @cached_property
    def _F(self) -> Floats:
        return self._factored.joint.F

    @cached_property
    def border(self) -> Floats:
        """The covariance of all of x with its last p."""
        return np.vstack([-self._F @ self.covariance, self.covariance])

    @cached_property
    def dense(self) -> Floats:
        """The covariance of all of x with the smooths and the last p, which every row has some of."""
        span = self._factored.model.smooth_span
        if span.start == span.stop:
            return self.border
        return np.hstack([self.times(np.eye(len(self.border), span.stop - span.start, -span.start)), self.border])

    def _conditional(self, v: Floats) -> Floats:
        if self._own is None:
            return self._factored.inner.solve(v)
        span, own = self._own
        rest = v.copy()
        rest[span] = 0
        out = self._factored.inner.solve(rest)
        out[span] = own @ v[span] if own.ndim == 2 else own[:, None] * v[span]
        return out

    def times(self, v: Floats) -> Floats:
        """The product with columns over all of x."""
        out = self.border @ (v[self.m :] - self._F.T @ v[: self.m])
        out[: self.m] += self._conditional(v[: self.m])
        return out

    @cached_property
    def _entries(self) -> Floats:
        entries = self._factored.inner.entries(self._sharp)
        if self._own is not None:
            (span, own), sparsity = self._own, self._factored.gram.sparsity
            inside = [(span.start <= at) & (at < span.stop) for at in (sparsity.rows, sparsity.columns)]
            entries[inside[0] | inside[1]] = 0
            entries[sparsity.starts[span]] = own.diagonal() if own.ndim == 2 else own
        return entries

    @cached_property
    def variances(self) -> Floats:
        own = self._entries[self._factored.gram.sparsity.starts[:-1]] - np.einsum(
            "ij,ij->i", self.border[: self.m], self._F
        )
        return np.maximum(np.append(own, self.covariance.diagonal()), 0)

    @cached_property
    def _whole(self) -> Floats:
        return self._conditional(np.eye(self.m)) - self.border[: self.m] @ self._F.T

    def between(self, i: Ints, j: Ints) -> Floats:
        """The covariances of pairs among the first m of x."""
        at = self._factored.gram.sparsity.locate(i, j)
        if self.m <= _DENSE and (self._own is not None or (at < 0).any()):
            return self._whole[i, j]
        out = self._entries[at]
        if len(rest := np.flatnonzero(at < 0)):  # pairs that no fitted row had: solve for the fewer columns
            a, b = sorted((i[rest], j[rest]), key=lambda side: len(np.unique(side)))
            columns, ids = np.unique(a, return_inverse=True)
            width = max(_COLUMNS // self.m, 1)
            for start in range(0, len(columns), width):
                right = np.zeros((self.m, len(columns[start : start + width])))
                right[columns[start : start + width], np.arange(right.shape[1])] = 1
                mine = (ids >= start) & (ids < start + width)
                out[rest[mine]] = self._conditional(right)[b[mine], ids[mine] - start]
        return out - row_products(self.border, self._F, i, j)
