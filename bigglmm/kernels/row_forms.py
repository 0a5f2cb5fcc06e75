"""Linear and quadratic forms in sparse rows."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.compiler import kernel, vector_kernel


@kernel
def add_cluster_grams(
    columns: Ints,
    values: Floats,
    sides: Ints,
    weights: Floats,
    targets: Ints,
    first: int,
    wide_start: int,
    regression: Floats,
    covariance: Floats,
    out: Floats,
) -> None:
    """Adds each row's w x x' to the matrix of `out` that is its target, unless that is -1.

    If `covariance` is not empty, only w x' covariance x is added, to the matrix's one entry. `sides` gives the
    predictor of each row of `columns`, and `weights` has a row for each pair of predictors: (0, 0), (0, 1), (1, 1), ...
    """
    p = regression.shape[1]
    room = len(columns) * (p if len(regression) else 1)
    at, side, value = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room)
    for i in range(len(targets)):
        target, count = targets[i], 0
        if target < 0:
            continue
        for s in range(len(columns)):
            column = columns[s, i]
            if column >= first:
                at[count], side[count], value[count] = column - first, sides[s], values[s, i]
                count += 1
            elif column >= 0:
                for j in range(p):
                    at[count], side[count] = j, sides[s]
                    value[count] = -regression[column - wide_start, j] * values[s, i]
                    count += 1
        for a in range(count):
            for b in range(count):
                later = max(side[a], side[b])
                pair = later * (later + 1) // 2 + min(side[a], side[b])
                product = weights[pair, i] * value[a] * value[b]
                if len(covariance):
                    out[target, 0, 0] += product * covariance[at[a], at[b]]
                else:
                    out[target, at[a], at[b]] += product


@kernel
def predict_rows(columns: Ints, values: Floats, x: Floats, border: Floats, variances: Floats, out: Floats) -> None:
    """eta and its variance, but for the covariances between different positions before the border's."""
    m = len(x) - border.shape[1]
    for i in range(columns.shape[1]):
        eta, total = 0.0, 0.0
        for s in range(len(columns)):
            a = columns[s, i]
            if a < 0:
                continue
            eta += values[s, i] * x[a]
            own = values[s, i] * variances[a]
            for t in range(s):
                b = columns[t, i]
                if b >= 0 and max(a, b) >= m:
                    own += 2 * values[t, i] * border[min(a, b), max(a, b) - m]
            total += values[s, i] * own
        out[0, i], out[1, i] = eta, total


@vector_kernel
def predict_rows_stacked(
    columns: Ints, values: Floats, x: Floats, border: Floats, variances: Floats, out: Floats
) -> None:
    """Finds what `predict_rows` does under each of several fits, which are the last axis of all but the entries.

    out: (fits, at least 2, rows). One walk through a row's entries serves all the fits.
    """
    m, fits = len(x) - border.shape[1], x.shape[1]
    eta, variance = np.zeros(fits), np.zeros(fits)
    for i in range(columns.shape[1]):
        for s in range(len(columns)):
            a, value = columns[s, i], values[s, i]
            if a < 0:
                continue
            for j in range(fits):
                eta[j] += value * x[a, j]
                variance[j] += value * value * variances[a, j]
            for t in range(s):
                b = columns[t, i]
                if b >= 0 and max(a, b) >= m:
                    product, covariances = 2 * value * values[t, i], border[min(a, b), max(a, b) - m]
                    for j in range(fits):
                        variance[j] += product * covariances[j]
        for j in range(fits):
            out[j, 0, i], out[j, 1, i] = eta[j], variance[j]
            eta[j] = variance[j] = 0


@vector_kernel
def row_products(a: Floats, b: Floats, i: Ints, j: Ints) -> Floats:
    out = np.zeros(len(i))
    for e in range(len(i)):
        total = 0.0
        for c in range(a.shape[1]):
            total += a[i[e], c] * b[j[e], c]
        out[e] = total
    return out
