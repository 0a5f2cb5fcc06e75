"""Rows at new places of a large field. Their variance takes no solve, and no row's depends on any other.

A row's predictor is written as g'u + t'r. Here u holds the latent effects of the sparse terms, and r is the rest of
`coef`. Given r, u has the covariance H^-1, and its mean moves with r by a matrix M. The row's variance is therefore
g' H^-1 g + (t + M'g)' Var(r) (t + M'g), and the variance that the new place has given the fitted ones.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from bigglmm.arrays import Floats, Ints
from bigglmm.covariance.base import Approximation
from bigglmm.linalg.completion import CompletedInverse
from bigglmm.linalg.indexing import numbered
from bigglmm.results.prediction.encoding import NewLevels
from bigglmm.results.terms import term_theta
from bigglmm.system.blocks import BorderedBlock
from bigglmm.system.solution import Solution
from bigglmm.system.system import SparseBlock

_MAX_SOLVED = 2000  # positions of coef, up to which a solve for each place is cheap
_BLOCK_NUMBERS = 2**21  # in a block of rows
_MIN_ROW_NUMBERS = 200  # that a row is taken to need, however few its neighbours and coefficients
_RANK_TOLERANCE = 1e-9  # of the largest variance of the terms' means


def large_fields(solution: Solution) -> set[int]:
    """Return the terms whose new places are predicted here. Monte Carlo draws give a covariance of their own."""
    if len(solution.coef) <= _MAX_SOLVED or solution.conditional is not None:
        return set()
    return {k for k, structure in enumerate(solution.model.structures) if structure.approximation is not None}


def variance_of_new_levels(remaining: Floats, slopes: Floats, codes: Ints) -> Floats:
    """Return the variance that each row's new level has, given the fitted effects.

    remaining: one covariance matrix of a level's effects, or else a variance for each level.
    slopes: (effects, rows), the values that the effects multiply. codes: each row's level.
    """
    if remaining.ndim == 2:
        return np.einsum("ai,ab,bi->i", slopes, remaining, slopes)
    return remaining[codes] * slopes[0] ** 2


def _shifted(weights: sparse.csr_matrix, start: int, width: int) -> sparse.csr_matrix:
    """Return the matrix of `width` columns that has `weights` from the column `start` on."""
    return sparse.csr_matrix((weights.data, weights.indices + start, weights.indptr), (weights.shape[0], width))


def _latent_covariance(block: SparseBlock) -> CompletedInverse:
    """Return H^-1, completed from its entries on the factor's pattern.

    Terms compete for their common mean, which ties levels that are far apart. So the covariances with each term's mean
    are solved for exactly, and only the rest is completed.
    """
    latent = block.latent
    averaging = np.zeros((latent.n, len(latent.means)))
    for j, span in enumerate(latent.means):
        averaging[span, j] = 1 / (span.stop - span.start)
    with_means = block.factor.solve(averaging)
    variances, directions = np.linalg.eigh(averaging.T @ with_means)
    kept = variances > _RANK_TOLERANCE * variances.max()
    low_rank_root = with_means @ (directions[:, kept] / np.sqrt(variances[kept]))
    assert latent.direct is not None
    return CompletedInverse(latent.direct, block.factor.inverse, low_rank_root)


class Kriging:
    """What all the rows at new places of a solution's large fields have in common."""

    def __init__(self, solution: Solution) -> None:
        self._solution = solution
        block = solution.factored.inner
        while isinstance(block, BorderedBlock):
            block = block.base
        self._n_sparse = block.size
        self._loading = block.loading()
        self._latent_starts = {k: span.start for k, _, span in block.latent.terms}
        self._latent_covariance = _latent_covariance(block)

        size = len(solution.coef)
        # In the module's notation, `rest` picks r out of `coef`, and `_rest_covariance` is Var(r). `_loading` takes u
        # to the sparse part of `coef`, and `_M` is (len(u), len(r)).
        rest = np.eye(size, size - block.size, -block.size)
        self._rest_covariance = solution.posterior.times(rest)[block.size :]
        self._M = -block.factor.solve(self._loading.T @ solution.gram.times(rest)[: block.size])

        self._fields: dict[int, Approximation] = {}
        self._effects_without_nugget: dict[int, Floats] = {}
        for k in large_fields(solution):
            field = solution.model.structures[k].approximation
            assert field is not None
            b = solution.coef[solution.model.spans[k]]
            self._fields[k] = field
            self._effects_without_nugget[k] = field.without_nugget(term_theta(solution, k), b[:, None])[:, 0]

    def moments(self, new_levels: list[NewLevels], rows: Ints, columns: Ints, values: Floats) -> Floats:
        """Return, as (3, rows), some rows' estimate, its variance, and the new levels' variance given the fitted ones.

        `rows` picks them from all the encoded rows, whose `columns` and `values` are (places, all rows).
        """
        neighbours = [2 * field.neighbours for field in self._fields.values()]
        row_numbers = max(_MIN_ROW_NUMBERS, len(self._rest_covariance), *neighbours)
        n_blocks = min(math.ceil(len(rows) * row_numbers / _BLOCK_NUMBERS), len(rows))
        order = np.lexsort([new.codes[rows] for new in new_levels])  # a place's rows then share its work
        blocks = np.array_split(rows[order], n_blocks)
        out = np.empty((3, len(rows)))
        out[:, order] = np.hstack(
            [self._block_moments(new_levels, block, columns[:, block], values[:, block]) for block in blocks]
        )
        return out

    def _block_moments(self, new_levels: list[NewLevels], rows: Ints, columns: Ints, values: Floats) -> Floats:
        """Return one block's estimates, variances and new levels' variances, as (3, rows).

        The arrays `columns` and `values` hold only its rows. g, t and M are those of the module's docstring.
        """
        solution = self._solution
        n_rows, n_coef, n_latent = len(rows), len(solution.coef), len(self._M)
        # Write each row's fitted entries as a sparse row over `coef`.
        place, row = np.nonzero(columns >= 0)
        over_coef = sparse.csr_matrix((values[place, row], (row, columns[place, row])), (n_rows, n_coef))
        g = sparse.csr_matrix((n_rows, n_latent))
        kriged = np.zeros(n_rows)
        new_level_variance = np.zeros(n_rows)

        # Add the new levels: those of a large field as weights on u, and any others as weights on `coef`.
        for new in new_levels:
            k = new.term
            new_rows = np.flatnonzero(new.codes[rows] >= 0)
            if not len(new_rows):
                continue
            wanted, codes = numbered(new.codes[rows[new_rows]])
            levels = tuple(column[wanted] for column in new.levels)
            theta = term_theta(solution, k)
            slope = values[new.places.start, new_rows]
            incidence = sparse.csr_matrix((slope, (new_rows, codes)), (n_rows, len(wanted)))
            if k in self._fields:
                weights, remaining = self._fields[k].krige(theta, levels)
                kriged[new_rows] += slope * (weights @ self._effects_without_nugget[k])[codes]
                sd = np.sqrt(theta[0])  # the latent field has a variance of 1
                g += incidence @ _shifted(sparse.csr_matrix(weights) * sd, self._latent_starts[k], n_latent)
            else:
                weights, remaining = solution.model.structures[k].extend(theta, levels)
                over_coef += incidence @ _shifted(sparse.csr_matrix(weights), solution.model.spans[k].start, n_coef)
            new_level_variance[new_rows] += variance_of_new_levels(remaining, values[new.places][:, new_rows], codes)

        # Carry the sparse part of `coef` over to u. Then `along_rest` is t + M'g, and the two quadratic forms follow.
        g += over_coef[:, : self._n_sparse] @ self._loading
        along_rest = over_coef[:, self._n_sparse :].toarray() + g @ self._M
        of_rest = np.einsum("ij,ij->i", along_rest @ self._rest_covariance, along_rest)
        inherited = self._latent_covariance.quadratic_forms(g) + of_rest
        return np.array([kriged + over_coef @ solution.coef, new_level_variance + inherited, new_level_variance])
