"""The loops of adaptive quadrature over independent groups, each with d effects b = L u.

The last axis of an array runs over the n cells or over the groups, and `group`, (n,), is each cell's group. `z`,
(d, n), holds the values that the effects multiply, and `a` is L'z. `first`, `second` and `third`, each (n,), are
derivatives of a cell's log-likelihood in eta, at the mode.
"""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.compiler import kernel


@kernel
def add_products(matrices: Floats, a: Floats, group: Ints, out: Floats) -> None:
    """Add each cell's a' times its group's matrix to `out`, (k, n). `matrices` is (d, k, n_groups)."""
    for e in range(matrices.shape[0]):
        for f in range(matrices.shape[1]):
            for i in range(len(group)):
                out[f, i] += a[e, i] * matrices[e, f, np.uint32(group[i])]


@kernel
def add_curvatures(a: Floats, second: Floats, third: Floats, group: Ints, seconds: Floats, thirds: Floats) -> None:
    """Add up each group's derivatives in u: `seconds`, (d, d, n_groups), and `thirds`, (d, d, d, n_groups)."""
    for e in range(len(a)):
        for f in range(len(a)):
            for h in range(len(a)):
                for i in range(len(group)):
                    g = np.uint32(group[i])
                    product = a[e, i] * a[f, i]
                    thirds[e, f, h, g] += product * a[h, i] * third[i]
                    if h == 0:
                        seconds[e, f, g] += product * second[i]


@kernel
def add_moves(a: Floats, Sa: Floats, v: Floats, group: Ints, second: Floats, third: Floats, out: Floats) -> None:
    """Add to each cell's score what the moves of its group's nodes add: a'Sa third / 2 + a'v second.

    The nodes' scale follows the curvature, which acts through S, and their centre follows the mode, which acts
    through v. `Sa` is (d, n), and `v` is (d, n_groups).
    """
    for e in range(len(a)):
        for i in range(len(group)):
            out[i] += a[e, i] * (Sa[e, i] * third[i] / 2 + v[e, np.uint32(group[i])] * second[i])


@kernel
def sum_pulls(
    z: Floats,
    Sa: Floats,
    mode: Floats,
    v: Floats,
    group: Ints,
    moved: Floats,
    first: Floats,
    second: Floats,
    out: Floats,
) -> None:
    """Fill `out`, (d, d), with what the moves of the nodes add to the score in L.

    `mode` is each group's u, (d, n_groups), and `moved` is the result of `add_moves`.
    """
    for e in range(len(z)):
        for f in range(len(z)):
            total = 0.0
            for i in range(len(group)):
                g = np.uint32(group[i])
                total += z[e, i] * (moved[i] * mode[f, g] + second[i] * Sa[f, i] + first[i] * v[f, g])
            out[e, f] = total


@kernel
def by_group(
    loglik: Floats, at_mode: Floats, score: Floats, z: Floats, ends: Ints, gains: Floats, slopes: Floats
) -> None:
    """Sum over each group's cells the gain in log-likelihood at each node, and its slope in b.

    `loglik` and `score` are (n_nodes, n), `gains` is (n_nodes, n_groups) and `slopes` is (n_nodes, d, n_groups). The
    cells are sorted by group, and `ends` holds twice each one's group, plus 1 unless it is the last of that group.
    Running sums are stored at every cell, as the end of a short group is a branch that cannot be predicted.
    """
    for k in range(len(loglik)):
        for e in range(len(z)):
            gain = 0.0
            slope = 0.0
            for i in range(len(at_mode)):
                g = np.uint32(ends[i] >> 1)
                continues = ends[i] & 1
                gain += loglik[k, i] - at_mode[i]
                gains[k, g] = gain
                slope += score[k, i] * z[e, i]
                slopes[k, e, g] = slope
                gain = gain if continues else 0.0
                slope = slope if continues else 0.0


@kernel
def add_means(values: Floats, shares: Floats, group: Ints, out: Floats) -> None:
    """Add to `out` each cell's mean of `values`, (n_nodes, n), with its group's `shares`, (n_nodes, n_groups).

    A node without weight adds nothing, even where its value has overflowed.
    """
    for k in range(len(values)):
        for i in range(len(out)):
            share = shares[k, np.uint32(group[i])]
            out[i] += share * values[k, i] if share > 0 else 0.0


@kernel
def add_scores(scores: Floats, values: Floats, columns: Ints, group: Ints, out: Floats) -> None:
    """Add each cell's score in one coefficient to `out`, (n_nodes, n_coefficients, n_groups).

    `scores`, (n_nodes, n), is in eta. Cell i has values[i] in the column columns[i], or nothing if that is -1.
    """
    for k in range(len(scores)):
        for i in range(len(group)):
            if columns[i] >= 0 and np.isfinite(scores[k, i]):
                out[k, columns[i], group[i]] += scores[k, i] * values[i]
