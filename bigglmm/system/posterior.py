"""The joint covariance of effects and coefficients at a solution.

Given the coefficients, the rest of x has covariance C and moves with them by -F. So the whole is
C + T Sigma T' with T = [-F; I], where Sigma is the coefficients' reported covariance.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bigglmm.arrays import Bools, Floats, Ints
from bigglmm.kernels.row_forms import row_products
from bigglmm.system.system import Factored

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
        self._factored, self._own, self.n_sparse, self.covariance = factored, own, factored.gram.n_sparse, covariance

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
        out = self.border @ (v[self.n_sparse :] - self._F.T @ v[: self.n_sparse])
        out[: self.n_sparse] += self._conditional(v[: self.n_sparse])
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
            "ij,ij->i", self.border[: self.n_sparse], self._F
        )
        return np.maximum(np.append(own, self.covariance.diagonal()), 0)

    @cached_property
    def _whole(self) -> Floats:
        return self._conditional(np.eye(self.n_sparse)) - self.border[: self.n_sparse] @ self._F.T

    def between(self, i: Ints, j: Ints) -> Floats:
        """The covariances of pairs among the first m of x."""
        at = self._factored.gram.sparsity.locate(i, j)
        if self.n_sparse <= _DENSE and (self._own is not None or (at < 0).any()):
            return self._whole[i, j]
        out = self._entries[at]
        if len(rest := np.flatnonzero(at < 0)):  # pairs that no fitted row had: solve for the fewer columns
            a, b = sorted((i[rest], j[rest]), key=lambda side: len(np.unique(side)))
            columns, ids = np.unique(a, return_inverse=True)
            width = max(_COLUMNS // self.n_sparse, 1)
            for start in range(0, len(columns), width):
                right = np.zeros((self.n_sparse, len(columns[start : start + width])))
                right[columns[start : start + width], np.arange(right.shape[1])] = 1
                mine = (ids >= start) & (ids < start + width)
                out[rest[mine]] = self._conditional(right)[b[mine], ids[mine] - start]
        return out - row_products(self.border, self._F, i, j)


class SandwichPosterior(Posterior):
    """The same beside a sandwich, where the levels of a wide factor cross the clusters.

    `influence` is a root of the robust covariance of all of x. What lies within one cluster has a score of 0 there, and
    keeps its variance under the model as well; `is_within` flags those among the first m of x.
    """

    def __init__(self, factored: Factored, covariance: Floats, influence: Floats, is_within: Bools) -> None:
        super().__init__(factored, covariance)
        self._influence, self._is_within = np.ascontiguousarray(influence), is_within
        self._model_based = Posterior(factored, np.zeros_like(covariance))

    @cached_property
    def border(self) -> Floats:
        return self._influence @ self._influence[self.n_sparse :].T

    def times(self, v: Floats) -> Floats:
        out, is_within = self._influence @ (self._influence.T @ v), self._is_within[:, None]
        out[: self.n_sparse] += is_within * self._conditional(is_within * v[: self.n_sparse])
        return out

    @cached_property
    def variances(self) -> Floats:
        variances = np.einsum("ij,ij->i", self._influence, self._influence)
        variances[: self.n_sparse] += self._is_within * self._model_based.variances[: self.n_sparse]
        return variances

    def between(self, i: Ints, j: Ints) -> Floats:
        out = row_products(self._influence, self._influence, i, j)
        both = np.flatnonzero(self._is_within[i] & self._is_within[j])
        out[both] += self._model_based.between(i[both], j[both])
        return out
