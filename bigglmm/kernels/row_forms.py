"""Linear and quadratic forms in the sparse rows of a design.

`columns` and `values` are (n_slots, n_rows). In each slot a row has one value in one column, or nothing if the column
is -1.
"""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.compiler import kernel, vector_kernel

_ETA, _VARIANCE = range(2)  # the rows of a prediction


@kernel
def add_cluster_grams(
    columns: Ints,
    values: Floats,
    predictors: Ints,
    weights: Floats,
    targets: Ints,
    first_dense: int,
    first_wide: int,
    regression: Floats,
    covariance: Floats,
    out: Floats,
) -> None:
    """Add each row's w x x' to the matrix of `out`, (n_targets, p, p), that is its target, unless that is -1.

    x is over the p dense columns, which start at `first_dense`. A wide column, from `first_wide` on, counts as minus
    its row of `regression`, (n_wide, p). `predictors` has each slot's linear predictor, and `weights` has a row for
    each pair of those: (0, 0), (0, 1), (1, 1), (0, 2) and so on.

    If `covariance` is not empty, only w x' covariance x is added, and each matrix has one entry.
    """
    p = regression.shape[1]
    capacity = len(columns) * (p if len(regression) else 1)
    entry_column = np.empty(capacity, np.int64)
    entry_predictor = np.empty(capacity, np.int64)
    entry_value = np.empty(capacity)
    for i in range(len(targets)):
        target = targets[i]
        if target < 0:
            continue
        n_entries = 0
        for s in range(len(columns)):
            column = columns[s, i]
            if column >= first_dense:
                entry_column[n_entries] = column - first_dense
                entry_predictor[n_entries] = predictors[s]
                entry_value[n_entries] = values[s, i]
                n_entries += 1
            elif column >= 0:
                for j in range(p):
                    entry_column[n_entries] = j
                    entry_predictor[n_entries] = predictors[s]
                    entry_value[n_entries] = -regression[column - first_wide, j] * values[s, i]
                    n_entries += 1
        for a in range(n_entries):
            for b in range(n_entries):
                later = max(entry_predictor[a], entry_predictor[b])
                pair = later * (later + 1) // 2 + min(entry_predictor[a], entry_predictor[b])
                product = weights[pair, i] * entry_value[a] * entry_value[b]
                if len(covariance):
                    out[target, 0, 0] += product * covariance[entry_column[a], entry_column[b]]
                else:
                    out[target, entry_column[a], entry_column[b]] += product


@kernel
def predict_rows(columns: Ints, values: Floats, coef: Floats, border: Floats, variances: Floats, out: Floats) -> None:
    """Fill the first two rows of `out` with each row's eta and its variance.

    `variances` are those of `coef`. `border`, (len(coef), p), holds its covariances with its last p elements, the
    dense ones. The covariances between two different sparse elements are left for the caller to add.
    """
    first_dense = len(coef) - border.shape[1]
    for i in range(columns.shape[1]):
        eta = 0.0
        variance = 0.0
        for s in range(len(columns)):
            a = columns[s, i]
            if a < 0:
                continue
            eta += values[s, i] * coef[a]
            covariance = values[s, i] * variances[a]  # with this slot, and twice with each earlier one
            for t in range(s):
                b = columns[t, i]
                if b >= 0 and max(a, b) >= first_dense:
                    covariance += 2 * values[t, i] * border[min(a, b), max(a, b) - first_dense]
            variance += values[s, i] * covariance
        out[_ETA, i] = eta
        out[_VARIANCE, i] = variance


@vector_kernel
def predict_rows_stacked(
    columns: Ints, values: Floats, coef: Floats, border: Floats, variances: Floats, out: Floats
) -> None:
    """Do what `predict_rows` does under each of several fits, with one walk through a row's entries.

    The fits are a further, last axis of `coef`, `border` and `variances`. `out` is (n_fits, at least 2, n_rows).
    """
    first_dense = len(coef) - border.shape[1]
    n_fits = coef.shape[1]
    eta = np.zeros(n_fits)
    variance = np.zeros(n_fits)
    for i in range(columns.shape[1]):
        for s in range(len(columns)):
            a = columns[s, i]
            value = values[s, i]
            if a < 0:
                continue
            for j in range(n_fits):
                eta[j] += value * coef[a, j]
                variance[j] += value * value * variances[a, j]
            for t in range(s):
                b = columns[t, i]
                if b >= 0 and max(a, b) >= first_dense:
                    product = 2 * value * values[t, i]
                    covariances = border[min(a, b), max(a, b) - first_dense]
                    for j in range(n_fits):
                        variance[j] += product * covariances[j]
        for j in range(n_fits):
            out[j, _ETA, i] = eta[j]
            out[j, _VARIANCE, i] = variance[j]
            eta[j] = 0
            variance[j] = 0


@vector_kernel
def row_products(a: Floats, b: Floats, i: Ints, j: Ints) -> Floats:
    """Return the entries (i, j) of a b', without forming that matrix."""
    out = np.zeros(len(i))
    for e in range(len(i)):
        total = 0.0
        for c in range(a.shape[1]):
            total += a[i[e], c] * b[j[e], c]
        out[e] = total
    return out
