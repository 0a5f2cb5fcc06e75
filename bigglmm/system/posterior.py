"""The joint covariance of the effects and the coefficients at a solution.

Given the dense coefficients, the rest of `coef` has the covariance C, and it moves with them by -F. So the whole is
C + T Sigma T' with T = [-F; I], where Sigma is the coefficients' reported covariance.
"""

from __future__ import annotations

from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import sparse

from bigglmm.arrays import Bools, Floats, Ints
from bigglmm.kernels.row_forms import row_products
from bigglmm.system.normal_draws import Sampler, block_sampler, bordered_sampler, dense_sampler
from bigglmm.system.quadratic_forms import block_forms, dense_forms
from bigglmm.system.system import Factored

_DENSE = 1500  # effects up to which C is formed
_BLOCK_NUMBERS = 2**22  # in one block of solves


class Posterior:
    """The covariance of all of `coef`, given Sigma as `covariance`.

    replaced: a term's span with a better covariance than C has for it, dense or as a diagonal. The term is then taken
    as independent of the others, given the coefficients.
    sharp: whether each entry of C must be accurate, and not only sums of many, which matters under conjugate gradients.
    """

    def __init__(
        self, factored: Factored, covariance: Floats, replaced: tuple[slice, Floats] | None = None, sharp: bool = True
    ) -> None:
        self._factored = factored
        self._replaced = replaced
        self._sharp = sharp
        self.n_sparse = factored.gram.n_sparse
        self.covariance = covariance
        self._level_variances: dict[tuple[int, bytes], Floats] = {}

    @property
    def _F(self) -> Floats:
        """C times ZtWX: how far the effects fall as each dense coefficient rises by 1, as (n_sparse, n_dense)."""
        return self._factored.joint.F

    @cached_property
    def border(self) -> Floats:
        """The covariance of all of `coef` with the dense coefficients, as (n_sparse + n_dense, n_dense)."""
        return np.vstack([-self._F @ self.covariance, self.covariance])

    @cached_property
    def dense(self) -> Floats:
        """The covariance of all of `coef` with the smooths and the dense coefficients, which every row has some of."""
        span = self._factored.model.smooth_span
        if span.start == span.stop:
            return self.border
        of_smooths = np.eye(len(self.border), span.stop - span.start, -span.start)
        return np.hstack([self.times(of_smooths), self.border])

    def _conditional_times(self, columns: Floats) -> Floats:
        """Return C times some columns."""
        if self._replaced is None:
            return self._factored.inner.solve(columns)
        span, covariance = self._replaced
        rest = columns.copy()
        rest[span] = 0
        out = self._factored.inner.solve(rest)
        out[span] = covariance @ columns[span] if covariance.ndim == 2 else covariance[:, None] * columns[span]
        return out

    def times(self, columns: Floats) -> Floats:
        """Return the covariance of `coef` times `columns`, which has a row for each entry of `coef`."""
        top, bottom = columns[: self.n_sparse], columns[self.n_sparse :]
        out = self.border @ (bottom - self._F.T @ top)
        out[: self.n_sparse] += self._conditional_times(top)
        return out

    def multipliers(self, rows: sparse.csr_matrix) -> Floats:
        """Return how much each row's combination of `coef` moves with each dense coefficient, as the effects follow."""
        return rows[:, self.n_sparse :].toarray() - rows[:, : self.n_sparse] @ self._F

    def _conditional_forms(self, rows: sparse.csr_matrix) -> Floats:
        """Return a' C a for each row a."""
        if self._replaced is None:
            return block_forms(self._factored.inner, rows)
        span, covariance = self._replaced
        is_kept = np.ones(self.n_sparse)
        is_kept[span] = 0
        of_rest = block_forms(self._factored.inner, rows @ sparse.diags(is_kept))
        if covariance.ndim == 1:
            return of_rest + rows[:, span].power(2) @ covariance
        return of_rest + dense_forms(rows[:, span].toarray(), covariance)

    def quadratic_forms(self, rows: sparse.csr_matrix) -> Floats:
        """Return the variance of the combination of `coef` in each row of a sparse matrix."""
        return self._conditional_forms(rows[:, : self.n_sparse]) + dense_forms(self.multipliers(rows), self.covariance)

    def _conditional_sampler(self) -> Sampler:
        """Return the sampler of C."""
        of_all = block_sampler(self._factored.inner)
        if self._replaced is None:
            return of_all
        span, covariance = self._replaced
        of_term = dense_sampler(covariance)

        def draw(rng: np.random.Generator, count: int) -> Floats:
            draws = of_all(rng, count)
            draws[span] = of_term(rng, count)
            return draws

        return draw

    def sampler(self) -> Sampler:
        """Return the function that draws errors of all of `coef` from the normal distribution of this covariance."""
        return bordered_sampler(self._conditional_sampler(), self._F, self.covariance)

    @cached_property
    def _conditional_entries(self) -> Floats:
        """C on the pattern of ZtWZ. Of a replaced term it has only the diagonal."""
        entries = self._factored.inner.entries(self._sharp)
        if self._replaced is not None:
            span, covariance = self._replaced
            sparsity = self._factored.gram.sparsity
            for positions in (sparsity.rows, sparsity.columns):
                entries[(span.start <= positions) & (positions < span.stop)] = 0
            entries[sparsity.starts[span]] = covariance.diagonal() if covariance.ndim == 2 else covariance
        return entries

    @cached_property
    def variances(self) -> Floats:
        """The variance of each entry of `coef`."""
        conditional = self._conditional_entries[self._factored.gram.sparsity.starts[:-1]]
        of_sparse = conditional - np.einsum("ij,ij->i", self.border[: self.n_sparse], self._F)
        return np.maximum(np.append(of_sparse, self.covariance.diagonal()), 0)

    @cached_property
    def _whole(self) -> Floats:
        """The covariance of the first `n_sparse` positions, as a dense matrix."""
        return self._conditional_times(np.eye(self.n_sparse)) - self.border[: self.n_sparse] @ self._F.T

    def _solved_entries(self, i: Ints, j: Ints) -> Floats:
        """Return C[i, j] for pairs of positions that are off the pattern of ZtWZ.

        It solves for whole columns of C, some at a time, at whichever of i and j has fewer distinct positions.
        """
        of_columns, of_rows = sorted((i, j), key=lambda side: len(np.unique(side)))
        columns, numbers = np.unique(of_columns, return_inverse=True)
        width = max(_BLOCK_NUMBERS // self.n_sparse, 1)
        out = np.empty(len(i))
        for start in range(0, len(columns), width):
            block = columns[start : start + width]
            right = np.zeros((self.n_sparse, len(block)))
            right[block, np.arange(len(block))] = 1
            in_block = (numbers >= start) & (numbers < start + width)
            out[in_block] = self._conditional_times(right)[of_rows[in_block], numbers[in_block] - start]
        return out

    def between(self, i: Ints, j: Ints) -> Floats:
        """Return the covariances of pairs among the first `n_sparse` positions."""
        positions = self._factored.gram.sparsity.locate(i, j)
        unseen = np.flatnonzero(positions < 0)  # pairs that no fitted row had
        if self.n_sparse <= _DENSE and (self._replaced is not None or len(unseen)):
            return self._whole[i, j]
        out = self._conditional_entries[positions]
        if len(unseen):
            out[unseen] = self._solved_entries(i[unseen], j[unseen])
        return out - row_products(self.border, self._F, i, j)

    def level_variances(self, span: slice, matrix: Floats) -> Floats:
        """Return the variances of `matrix` times the effects of each level of a term, as (effects, levels).

        `span` has the term's positions in `coef`, and `matrix` is (effects, effects).
        """
        positions = np.arange(span.start, span.stop).reshape(len(matrix), -1)
        if (matrix == np.eye(len(matrix))).all():
            return self.variances[positions]
        key = span.start, matrix.tobytes()
        if key not in self._level_variances:  # a report asks for them several times
            variances = matrix**2 @ self.variances[positions]
            for a, b in combinations(range(len(positions)), 2):
                variances += np.outer(2 * matrix[:, a] * matrix[:, b], self.between(positions[a], positions[b]))
            self._level_variances[key] = variances
        return self._level_variances[key].copy()


class SandwichPosterior(Posterior):
    """The covariance of all of `coef` in a robust fit, where the levels of a wide factor cross the clusters.

    `influence` is a root of the robust covariance of all of `coef`. What lies within one cluster has a score of 0
    there, and keeps its variance under the model as well; `is_within` flags those among the first `n_sparse`.
    """

    def __init__(self, factored: Factored, covariance: Floats, influence: Floats, is_within: Bools) -> None:
        super().__init__(factored, covariance)
        self._influence = np.ascontiguousarray(influence)
        self._is_within = is_within
        self._model_based = Posterior(factored, np.zeros_like(covariance))

    @cached_property
    def border(self) -> Floats:
        return self._influence @ self._influence[self.n_sparse :].T

    def times(self, columns: Floats) -> Floats:
        out = self._influence @ (self._influence.T @ columns)
        is_within = self._is_within[:, None]
        out[: self.n_sparse] += is_within * self._conditional_times(is_within * columns[: self.n_sparse])
        return out

    def quadratic_forms(self, rows: sparse.csr_matrix) -> Floats:
        within = rows[:, : self.n_sparse] @ sparse.diags(self._is_within.astype(float))
        return ((rows @ self._influence) ** 2).sum(axis=1) + self._conditional_forms(within)

    def sampler(self) -> Sampler:
        conditional = self._conditional_sampler()

        def draw(rng: np.random.Generator, count: int) -> Floats:
            draws = self._influence @ rng.normal(size=(self._influence.shape[1], count))
            draws[: self.n_sparse] += self._is_within[:, None] * conditional(rng, count)
            return draws

        return draw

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
