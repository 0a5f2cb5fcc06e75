"""Sums along and over the sparse rows of a design, whose `columns` and `values` are as in `row_forms`."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.compiler import kernel


@kernel
def add_linear_forms(columns: Ints, values: Floats, predictors: Ints, coef: Floats, out: Floats) -> None:
    """Add each row's product with `coef` to `out`, (n_predictors, n_rows). `predictors` has each slot's."""
    for s in range(len(columns)):
        eta = out[predictors[s]]
        for i in range(columns.shape[1]):
            if columns[s, i] >= 0:
                eta[i] += values[s, i] * coef[columns[s, i]]


@kernel
def sum_rows_by_level(
    columns: Ints,
    values: Floats,
    predictors: Ints,
    weights: Floats,
    levels: Ints,
    n_columns: int,
    starts: Ints,
    indices: Ints,
    sums: Floats,
) -> None:
    """Fill a compressed sparse matrix with the sum of each level's rows, by Gustavson's (1978) method.

    `weights`, (n_predictors, n_rows), multiply the slots of each predictor. `starts` has one more element than there
    are levels, and `indices` and `sums` are long enough for any result.
    """
    n_levels = len(starts) - 1
    ends = np.zeros(n_levels + 1, np.int64)
    for level in levels:
        ends[level + 1] += 1
    for level in range(n_levels):
        ends[level + 1] += ends[level]
    order = np.empty(len(levels), np.int32)
    for i in range(len(levels)):  # this moves each level's start to its end
        order[ends[levels[i]]] = i
        ends[levels[i]] += 1

    entry_after = np.zeros(n_columns, np.int64)  # one more than the latest entry that each column has
    n_entries = 0
    first = 0
    for level in range(n_levels):
        start = n_entries
        starts[level] = start
        for s in range(len(columns)):
            weight = weights[predictors[s]]
            for at in range(first, ends[level]):
                i = order[at]
                column = columns[s, i]
                if column < 0:
                    continue
                if entry_after[column] <= start:
                    indices[n_entries] = column
                    sums[n_entries] = 0
                    n_entries += 1
                    entry_after[column] = n_entries
                sums[entry_after[column] - 1] += values[s, i] * weight[i]
        first = ends[level]
    starts[n_levels] = n_entries


@kernel
def sum_rows_in_table(
    columns: Ints,
    values: Floats,
    predictors: Ints,
    weights: Floats,
    levels: Ints,
    n_columns: int,
    starts: Ints,
    indices: Ints,
    sums: Floats,
) -> None:
    """Do what `sum_rows_by_level` does through a dense table. If that is small, reading the rows in order is faster."""
    n_levels = len(starts) - 1
    table = np.zeros((n_levels, n_columns))
    for i in range(len(levels)):
        for s in range(len(columns)):
            if columns[s, i] >= 0:
                table[levels[i], columns[s, i]] += values[s, i] * weights[predictors[s], i]

    n_entries = 0
    for level in range(n_levels):
        starts[level] = n_entries
        for column in range(n_columns):
            if table[level, column] != 0:
                indices[n_entries] = column
                sums[n_entries] = table[level, column]
                n_entries += 1
    starts[n_levels] = n_entries
