"""Rows at new places of a large field. Their variance takes no solve, and no row's hangs on any other.

A row's predictor is g'u + t'r, where u is the latent of the sparse terms, and r the rest of x. Given r, u has the
covariance H^-1, and moves with it by `moves`.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from bigglmm.arrays import Floats, Ints
from bigglmm.linalg.completion import CompletedInverse
from bigglmm.linalg.indexing import numbered
from bigglmm.results.prediction.entries import New
from bigglmm.system.solution import Solution
from bigglmm.system.system import BorderedBlock

_SOLVED = 2000  # positions of x, up to which a solve for each place is cheap
_NUMBERS = 2**21  # in a block of rows


def large_fields(solution: Solution) -> set[int]:
    """The terms whose new places are predicted here. Monte Carlo draws give a covariance of their own."""
    if len(solution.coef) <= _SOLVED or solution.conditional is not None:
        return set()
    return {k for k, own in enumerate(solution.model.structures) if own.approximation is not None}


def _placed(weights: sparse.csr_matrix, start: int, width: int) -> sparse.csr_matrix:
    return sparse.csr_matrix((weights.data, weights.indices + start, weights.indptr), (weights.shape[0], width))


class Kriging:
    def __init__(self, solution: Solution) -> None:
        self._solution, block, size = solution, solution.factored.inner, len(solution.coef)
        while isinstance(block, BorderedBlock):
            block = block.base
        latent, self._inner, self._loading = block.latent, block.size, block.loading()
        rest = np.eye(size, size - block.size, -block.size)
        self._covariance = solution.posterior.times(rest)[block.size :]
        self._moves = -block.factor.solve(self._loading.T @ solution.gram.times(rest)[: block.size])
        # Terms vie for their common mean, which ties levels that are far apart.
        means = np.zeros((latent.n, len(latent.means)))
        for j, own in enumerate(latent.means):
            means[own, j] = 1 / (own.stop - own.start)
        images = block.factor.solve(means)
        values, vectors = np.linalg.eigh(means.T @ images)
        kept = values > 1e-9 * values.max()
        known = images @ (vectors[:, kept] / np.sqrt(values[kept]))
        assert latent.direct is not None
        self._completed = CompletedInverse(latent.direct, block.factor.inverse, known)
        self._starts, self._fields = {k: own.start for k, _, own in latent.terms}, {}
        for k in large_fields(solution):
            field, b = solution.model.structures[k].approximation, solution.coef[solution.model.spans[k]]
            assert field is not None
            self._fields[k] = field, field.without_nugget(self._theta(k), b[:, None])[:, 0]

    def _theta(self, k: int) -> Floats:
        return self._solution.theta[self._solution.space.slices[k]]

    def __call__(self, new: list[New], rows: Ints, columns: Ints, values: Floats) -> Floats:
        """Returns these rows' estimate, its variance, and the part of that which the fitted effects leave open."""
        most = max(200, len(self._covariance), *(2 * field.neighbours for field, _ in self._fields.values()))
        rows = rows[order := np.lexsort([term.ids[rows] for term in new])]  # a place's rows then share its work
        blocks = np.array_split(rows, min(-(-len(rows) * most // _NUMBERS), len(rows)))
        out = np.empty((3, len(rows)))
        out[:, order] = np.hstack([self._block(new, own, columns[:, own], values[:, own]) for own in blocks])
        return out

    def _block(self, new: list[New], rows: Ints, columns: Ints, values: Floats) -> Floats:
        model, x, n, size = self._solution.model, self._solution.coef, len(rows), len(self._moves)
        place, row = np.nonzero(columns >= 0)
        c = sparse.csr_matrix((values[place, row], (row, columns[place, row])), (n, len(x)))
        g, out = sparse.csr_matrix((n, size)), np.zeros((2, n))
        for k, numbers, levels, slots in new:
            if not len(at := np.flatnonzero(numbers[rows] >= 0)):
                continue
            wanted, ids = numbered(numbers[rows[at]])
            theta, levels = self._theta(k), tuple(column[wanted] for column in levels)
            spread = sparse.csr_matrix((np.ones(len(at)), (at, ids)), (n, len(wanted)))
            if k in self._fields:
                field, smooth = self._fields[k]
                weights, left = field.krige(theta, levels)
                out[0, at] += (weights @ smooth)[ids]
                g += spread @ _placed(sparse.csr_matrix(weights) * np.sqrt(theta[0]), self._starts[k], size)
            else:
                weights, left = model.structures[k].extend(theta, levels)
                c += spread @ _placed(sparse.csr_matrix(weights), model.spans[k].start, len(x))
            own = values[slots][:, at]
            out[1, at] += np.einsum("ai,ab,bi->i", own, left, own) if left.ndim == 2 else left[ids]
        g += c[:, : self._inner] @ self._loading
        t = c[:, self._inner :].toarray() + g @ self._moves
        inherited = self._completed.quadratic_forms(g) + np.einsum("ij,ij->i", t @ self._covariance, t)
        return np.array([out[0] + c @ x, out[1] + inherited, out[1]])
