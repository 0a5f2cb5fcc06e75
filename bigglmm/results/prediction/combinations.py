"""The estimate and the variance of each encoded row, as a linear combination of coefficients and effects.

A row c has the estimate c' coef and the variance c' V c, where V is the joint covariance. V is never formed. A compiled
loop takes its diagonal and its dense last columns, and the covariances between effects are then looked up by pairs.
A new level is a combination of the fitted ones, and has a variance beyond that.
"""

from __future__ import annotations

import threading
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Bools, Floats, Ints
from bigglmm.kernels.row_forms import predict_rows, predict_rows_stacked
from bigglmm.results.prediction.encoding import EncodedRows, NewLevels
from bigglmm.results.prediction.kriging import Kriging, large_fields, variance_of_new_levels
from bigglmm.results.terms import term_theta
from bigglmm.system.solution import Solution

_BLOCK_NUMBERS = 2**21  # in a block of covariances with new levels
_MANY_COVARIATES = 12  # from which a product of matrices beats a loop
_STACKED_NUMBERS = 2**23  # up to which the variants' covariances are copied into one array
_N_BINS = 32  # of equal probability, into which a level's Monte Carlo draws are summarised
_PREPARING_KRIGING = threading.Lock()


class RowMoments(NamedTuple):
    """Each row's estimate, its variance, and the part of that variance which new levels have given the fitted ones."""

    estimate: Floats
    variance: Floats
    new_level_variance: Floats


class _LevelCombinations(NamedTuple):
    """One term's new levels as linear combinations of `coef`.

    rows: the rows that have a new level.
    codes: the level of each of those rows, as a column of `weights`.
    weights: (len(coef), new levels).
    slope: the value that the effect multiplies in each of those rows.
    """

    rows: Ints
    codes: Ints
    weights: Floats
    slope: Floats


def binned_departures(draws: Floats) -> Floats:
    """Return the means of equally likely bins of each level's draws, less their mean, as (levels, bins)."""
    n_draws = draws.shape[1]
    whole_bins = draws[:, : n_draws // _N_BINS * _N_BINS] if n_draws >= _N_BINS else np.tile(draws, _N_BINS)
    means = np.sort(whole_bins).reshape(len(draws), _N_BINS, -1).mean(axis=2)
    return means - means.mean(axis=1, keepdims=True)


def _is_covariate(solution: Solution, encoded: EncodedRows) -> Bools:
    """Flag the places whose column is one of the dense coefficients, and the same in every row."""
    n_sparse = solution.model.n_sparse
    flags = [
        s < encoded.n_fixed and place.key < 0 and place.columns[0] >= n_sparse for s, place in enumerate(encoded.places)
    ]
    return np.array(flags, bool)


class RowCombinations:
    """Finds the moments of encoded rows under one solution."""

    def __init__(self, solution: Solution) -> None:
        self.solution = solution

    def moments(self, encoded: EncodedRows, values: Floats, departures: Floats | None = None) -> RowMoments:
        """Return the moments of the rows that have these (places, rows) values in the columns of `encoded`.

        If `departures` is given, as (rows, bins), those of the rows with a new level of a sampled term are filled in.
        """
        estimate, variance = self._dense_part(encoded, values)
        moments = RowMoments(estimate, variance, np.zeros(len(estimate)))
        self.add_sparse_part(encoded, values, moments, departures)
        return moments

    def _dense_part(self, encoded: EncodedRows, values: Floats) -> Floats:
        """Return the estimates and the variances as (2, rows), without new levels or covariances between effects.

        A compiled loop does it all, unless there are many covariates, whose part is then a product of matrices.
        """
        coef = self.solution.coef
        dense, variances = self.solution.posterior.dense, self.solution.posterior.variances
        out = np.empty((2, values.shape[1]))
        is_covariate = _is_covariate(self.solution, encoded)
        if is_covariate.sum() < _MANY_COVARIATES:
            predict_rows(encoded.columns, values, coef, dense, variances, out)
            return out

        other_columns, other_values = encoded.columns[~is_covariate], values[~is_covariate]
        predict_rows(other_columns, other_values, coef, dense, variances, out)
        # X is (covariates, rows). `positions` are their coefficients' in `coef`, and `in_dense` their columns of
        # `dense`.
        X = values[is_covariate]
        positions = encoded.columns[is_covariate, 0]
        in_dense = positions - (len(coef) - dense.shape[1])
        # For each row, the covariance of the covariates' coefficients with its covariates and twice with its rest.
        covariance = X.T @ dense[np.ix_(positions, in_dense)]
        for columns, value in zip(other_columns, other_values, strict=True):
            covariance += dense[np.ix_(columns, in_dense)] * (2 * value * (columns >= 0))[:, None]
        return out + [coef[positions] @ X, np.einsum("ij,ji->i", covariance, X)]

    def add_sparse_part(
        self, encoded: EncodedRows, values: Floats, moments: RowMoments, departures: Floats | None = None
    ) -> None:
        """Add to `moments` what the compiled loop leaves out: the covariances between effects, and the new levels."""
        self._add_pairs(encoded, values, moments.variance)
        new_levels = self._krige_large_fields(encoded, values, moments)
        for rows in self._blocks(new_levels):
            self._add_new_levels(new_levels, rows, encoded.columns, values, moments, departures)

    def _add_pairs(self, encoded: EncodedRows, values: Floats, variance: Floats) -> None:
        """Add the covariance of each pair of places that both lie before the dense part of `coef`."""
        columns = encoded.columns
        dense_start = self.solution.model.smooth_span.start
        sparse_places = [
            s
            for s, place in enumerate(encoded.places)
            if s >= encoded.n_fixed or 0 <= place.columns.max() < dense_start
        ]
        for j, s in enumerate(sparse_places):
            for t in sparse_places[:j]:
                rows = np.flatnonzero((columns[s] >= 0) & (columns[t] >= 0))
                covariance = self.solution.posterior.between(columns[s, rows], columns[t, rows])
                variance[rows] += 2 * values[s, rows] * values[t, rows] * covariance

    @cached_property
    def _kriging(self) -> Kriging:
        return Kriging(self.solution)

    def _krige_large_fields(self, encoded: EncodedRows, values: Floats, moments: RowMoments) -> list[NewLevels]:
        """Replace the moments of the rows at new places of a large field, and return the other rows' new levels."""
        by_field = [new.codes >= 0 for new in encoded.new_levels if new.term in large_fields(self.solution)]
        if not by_field:
            return encoded.new_levels
        with _PREPARING_KRIGING:  # threads would each make their own
            kriging = self._kriging
        is_kriged = np.any(by_field, axis=0)
        rows = np.flatnonzero(is_kriged)
        kriged = kriging.moments(encoded.new_levels, rows, encoded.columns, values)
        for moment, replacement in zip(moments, kriged, strict=True):
            moment[rows] = replacement
        return [new._replace(codes=np.where(is_kriged, -1, new.codes)) for new in encoded.new_levels]

    def _blocks(self, new_levels: list[NewLevels]) -> list[Ints]:
        """Split the rows with new levels into blocks, with so few levels that their covariances with `coef` fit."""
        if not new_levels:
            return []
        rows = np.flatnonzero(np.any([new.codes >= 0 for new in new_levels], axis=0))
        correlated = [new for new in new_levels if not self.solution.model.structures[new.term].independent]
        if not correlated:
            return [rows]
        rows = rows[np.lexsort([new.codes[rows] for new in correlated])]
        # The rows are now sorted by level. No code is -2, so the first row starts a level too.
        starts_level = np.any([np.diff(new.codes[rows], prepend=-2) != 0 for new in correlated], axis=0)
        levels_in_block = max(_BLOCK_NUMBERS // len(self.solution.coef), 1)
        block = np.cumsum(starts_level) // levels_in_block
        return np.split(rows, np.flatnonzero(np.diff(block)) + 1)

    def _add_new_levels(
        self,
        new_levels: list[NewLevels],
        block: Ints,
        columns: Ints,
        values: Floats,
        moments: RowMoments,
        departures: Floats | None,
    ) -> None:
        """Add each term's new levels to the moments of the rows in `block`."""
        solution = self.solution
        estimate, variance, new_level_variance = moments
        earlier_terms: list[_LevelCombinations] = []
        for new in new_levels:
            rows = block[new.codes[block] >= 0]
            if not len(rows):
                continue
            span = solution.model.spans[new.term]
            wanted, codes = np.unique(new.codes[rows], return_inverse=True)
            levels = tuple(column[wanted] for column in new.levels)
            weights, remaining = solution.model.structures[new.term].extend(term_theta(solution, new.term), levels)

            # The new levels' variance given the fitted effects.
            added = variance_of_new_levels(remaining, values[new.places][:, rows], codes)
            variance[rows] += added
            new_level_variance[rows] += added
            if not isinstance(weights, np.ndarray):
                if not weights.count_nonzero():  # a new group inherits nothing
                    continue
                weights = weights.toarray()

            # A new level inherits a weighted sum of the fitted effects. Add that sum to the estimate, and to the
            # variance add its own and twice its covariance with the rest of the row.
            over_coef = np.zeros((len(solution.coef), len(wanted)))
            over_coef[span] = weights.T
            covariance = solution.posterior.times(over_coef)
            slope = values[new.places.start, rows]  # it is 1 unless the effects multiply a covariate
            estimate[rows] += slope * (weights @ solution.coef[span])[codes]
            with_places = np.where(columns[:, rows] < 0, 0, covariance[columns[:, rows], codes])
            with_rest = (with_places * values[:, rows]).sum(axis=0)
            variance[rows] += slope**2 * np.einsum("ij,ji->i", weights, covariance[span])[codes] + 2 * slope * with_rest

            # Its covariance with what the new levels of other terms inherit.
            for other in earlier_terms:
                shared_rows, in_other, in_this = np.intersect1d(other.rows, rows, return_indices=True)
                between = (other.weights.T @ covariance)[other.codes[in_other], codes[in_this]]
                variance[shared_rows] += 2 * other.slope[in_other] * slope[in_this] * between
            earlier_terms.append(_LevelCombinations(rows, codes, over_coef, slope))

            sampled = solution.conditional
            if departures is not None and sampled is not None and sampled.term == new.term:
                assert sampled.draws is not None
                departures[rows] = binned_departures(weights @ sampled.draws)[codes]


class VariantCombinations:
    """Finds the moments of encoded rows under each variant of a solution's reference distribution."""

    def __init__(self, solution: Solution, variants: Sequence[Solution]) -> None:
        self._solution = solution
        self._variants = [RowCombinations(variant) for variant in variants]

    @cached_property
    def _stacked(self) -> list[Floats] | None:
        """The variants' arrays as `predict_rows_stacked` takes them, unless that would be no gain or too large."""
        fits = [variant.solution for variant in self._variants]
        if len(fits) < 2 or len(fits) * self._solution.posterior.dense.size > _STACKED_NUMBERS:
            return None
        arrays = ((fit.coef, fit.posterior.dense, fit.posterior.variances) for fit in fits)
        return [np.stack(same, axis=-1) for same in zip(*arrays, strict=True)]

    def moments(self, encoded: EncodedRows, values: Floats) -> Floats:
        """Return the rows' estimates and variances, as (variants, 2, rows)."""
        n_variants, n_rows = len(self._variants), values.shape[1]
        if self._stacked is None or _is_covariate(self._solution, encoded).sum() >= _MANY_COVARIATES:
            each = (variant.moments(encoded, values) for variant in self._variants)
            return np.array([(moments.estimate, moments.variance) for moments in each]).reshape(n_variants, 2, n_rows)

        coef, dense, variances = self._stacked
        # The middle axis has the three fields of `RowMoments`, of which the last is not returned.
        out = np.zeros((n_variants, 3, n_rows))
        predict_rows_stacked(encoded.columns, values, coef, dense, variances, out)
        for variant, moments in zip(self._variants, out, strict=True):
            variant.add_sparse_part(encoded, values, RowMoments(*moments))
        return out[:, :2]
