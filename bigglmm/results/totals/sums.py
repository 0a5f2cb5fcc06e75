"""One reading of the rows, which adds up their means and all that the errors of the totals need."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from bigglmm.arrays import Floats, totals
from bigglmm.findings.prediction import NewLevelAtPole, NewLevelsAtZero
from bigglmm.io.rows.partitions import Partition
from bigglmm.kernels.row_sums import sum_rows_by_level, sum_rows_in_table
from bigglmm.results.prediction.delta_method import psi_gradient
from bigglmm.results.prediction.encoding import EncodedRows, NewLevels
from bigglmm.results.prediction.labels import CodedLabel, combine_labels
from bigglmm.results.prediction.linear_predictor import LinearPredictor
from bigglmm.results.prediction.mean_sums import mean_derivatives
from bigglmm.results.prediction.remarks import Remarks
from bigglmm.results.totals.keyed import KeyedSums, RunningSums, summing_matrix, take_keys
from bigglmm.results.totals.rows import Shard, SummedRows, WeightedRows
from bigglmm.results.totals.scenarios import RowMeans, predictors_of_places
from bigglmm.results.totals.series import is_curved, series_terms
from bigglmm.runtime import Executor
from bigglmm.system.solution import Solution

OF_MEANS = -1
"""In place of a term's number, the table of the sums of the means."""
WEIGHT, VALUE, FIRST_PSI = range(3)
"""The first columns of that table. The derivatives in psi are followed by those in `coef`."""

TableName = tuple[int, int]
"""A scenario's number, and `OF_MEANS` or the number of a term."""


@dataclass(frozen=True)
class SumsOfRows:
    """The sums over some rows.

    tables: for each scenario, the sums of the means by the levels of `by`. For each term that has new levels, the
    sums of `series_terms` by the levels of `by` and then of the term. It is None if they outgrew the memory.
    """

    tables: dict[TableName, KeyedSums] | None
    remarks: Remarks


def _means_and_slopes(solution: Solution, linear: LinearPredictor) -> tuple[Floats, Floats]:
    """Return the rows' means, and their derivatives in the predictors as (K, rows)."""
    family = solution.model.family
    if family.link.is_exponential and family.is_unbounded and family.n_predictors == 1 and is_curved(solution):
        variance = linear.new_level_variance
        mean = np.exp(linear.eta if variance is None else linear.eta + variance / 2)
        return mean, mean[None]
    derivatives = mean_derivatives(solution, linear, solution.psi, 1)
    return derivatives.value, np.array(derivatives.gradient())


def _coef_gradient(solution: Solution, rows: WeightedRows, encoded: EncodedRows, slopes: Floats) -> sparse.csr_matrix:
    """Return the derivatives of each level's sum in the fitted effects and coefficients that its rows have.

    The result is (levels, len(coef)). `slopes`, (K, rows), has the derivatives of the means in the predictors.
    """
    shape = len(rows.levels[0]), len(solution.coef)
    capacity = min(encoded.columns.size, shape[0] * shape[1])
    starts = np.empty(shape[0] + 1, np.int32)
    indices = np.empty(capacity, np.int32)
    sums = np.empty(capacity)
    design = encoded.columns, encoded.values, predictors_of_places(encoded)
    # Either loop fills the three arrays of a compressed matrix. A dense table serves if it is no larger than the
    # design.
    loop = sum_rows_in_table if shape[0] * shape[1] <= encoded.columns.size else sum_rows_by_level
    loop(*design, slopes * rows.weights, rows.codes.astype(np.int32), shape[1], starts, indices, sums)
    return sparse.csr_matrix((sums[: starts[-1]], indices[: starts[-1]], starts), shape)


def _new_level_sums(
    solution: Solution, rows: WeightedRows, means: RowMeans, new: NewLevels, mean: Floats, slope: Floats
) -> KeyedSums:
    """Return the sums of `series_terms` over the rows that share a level of `by` and a new level of one term."""
    at = np.flatnonzero(new.codes >= 0)
    values = means.encoded.values[new.places][:, at]
    terms = series_terms(solution, new.term, means.linear.take(at), values, mean[at], slope[at])
    of_by = CodedLabel(rows.codes[at], np.arange(len(rows.levels[0])))
    of_term = CodedLabel(new.codes[at], np.arange(len(new.levels[0])))
    codes, (by_levels, new_levels) = combine_labels([of_by, of_term])
    keys = take_keys(rows.levels, by_levels) + take_keys(new.levels, new_levels)
    return KeyedSums(keys, sparse.csr_matrix(summing_matrix(codes, len(by_levels), rows.weights[at]) @ terms))


def _scenario_sums(
    solution: Solution, rows: WeightedRows, means: RowMeans, remarks: Remarks
) -> Iterator[tuple[int, KeyedSums]]:
    """Yield the tables of some rows under one scenario, each with its term's number or `OF_MEANS`."""
    family = solution.model.family
    n_levels = len(rows.levels[0])
    mean, slopes = _means_and_slopes(solution, means.linear)

    def sums_at(psi: Floats) -> Floats:
        return totals(rows.codes, rows.weights * mean_derivatives(solution, means.linear, psi, 0).value, n_levels)

    leading = np.zeros((n_levels, FIRST_PSI + len(solution.psi)))
    leading[:, WEIGHT] = totals(rows.codes, rows.weights, n_levels)
    leading[:, VALUE] = totals(rows.codes, rows.weights * mean, n_levels)
    if family.has_mean_factor and len(solution.psi):  # no other mean depends on psi
        leading[:, FIRST_PSI:] = np.transpose(psi_gradient(solution, sums_at))
    gradient = _coef_gradient(solution, rows, means.encoded, slopes)
    yield OF_MEANS, KeyedSums(rows.levels, sparse.hstack([sparse.csr_matrix(leading), gradient], "csr"))

    for new in means.encoded.new_levels:
        yield new.term, _new_level_sums(solution, rows, means, new, mean, slopes[0])
    if means.encoded.new_levels and not family.is_linear:
        is_new = np.any([new.codes >= 0 for new in means.encoded.new_levels], axis=0)
        if solution.effect_means.new_levels_at_zero:
            remarks.rows[NewLevelsAtZero()] += int(is_new.sum())
        elif not family.link.increasing:
            remarks.rows[NewLevelAtPole()] += int(np.isnan(mean[is_new]).sum())


def _sum_partition(partition: Partition, summed: SummedRows, shard: Shard, most_bytes: int) -> SumsOfRows:
    """Return a partition's sums for a shard's levels. They have no tables if those outgrow `most_bytes`."""
    running: dict[TableName, RunningSums] = defaultdict(RunningSums)
    remarks = Remarks()
    remarks_on_altered = Remarks()
    for rows in summed.of_partition(partition, shard, remarks):
        for j, scenario in enumerate(summed.scenarios):
            noticed = remarks_on_altered if j else remarks
            with np.errstate(all="ignore"):
                for k, table in _scenario_sums(summed.solution, rows, scenario.means(rows.batch, noticed), noticed):
                    running[j, k].add(table)
        if sum(sums.merged_bytes for sums in running.values()) > most_bytes:
            return SumsOfRows(None, Remarks())
    remarks.rows |= remarks_on_altered.rows  # the greater count, since they are the same rows
    remarks_on_altered.rows.clear()
    return SumsOfRows({name: sums.total() for name, sums in running.items()}, remarks + remarks_on_altered)


def _add_sums(most_bytes: int, first: SumsOfRows, second: SumsOfRows) -> SumsOfRows:
    """Return the sum of two parts' sums. It has no tables if either has none, or if they outgrow `most_bytes`."""
    if first.tables is None or second.tables is None:
        return SumsOfRows(None, Remarks())
    tables = first.tables | second.tables
    for name in first.tables.keys() & second.tables.keys():
        tables[name] = KeyedSums.merge([first.tables[name], second.tables[name]])
    if sum(table.nbytes for table in tables.values()) > most_bytes:
        return SumsOfRows(None, Remarks())
    return SumsOfRows(tables, first.remarks + second.remarks)


def sum_rows(
    summed: SummedRows, partitions: Sequence[Partition], shard: Shard, most_bytes: int, executor: Executor
) -> SumsOfRows:
    """Read the rows, and return the sums of a shard's levels unless they take more than so many bytes."""
    arguments = executor.share(summed), shard, most_bytes
    sums = executor.fold(
        _sum_partition, partitions, *arguments, combine=partial(_add_sums, most_bytes), label="Summing"
    )
    return sums or SumsOfRows({}, Remarks())
