"""The compiled loops of quadrature. `group` is each cell's. The last axis of an array is the cells or the groups."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.compiler import kernel


@kernel
def add_products(matrices: Floats, a: Floats, group: Ints, out: Floats) -> None:
    """Each cell's a times its group's matrix."""
    for e in range(matrices.shape[0]):
        for f in range(matrices.shape[1]):
            for i in range(len(group)):
                out[f, i] += a[e, i] * matrices[e, f, np.uint32(group[i])]


@kernel
def add_curvatures(a: Floats, second: Floats, third: Floats, group: Ints, seconds: Floats, thirds: Floats) -> None:
    for e in range(len(a)):
        for f in range(len(a)):
            for h in range(len(a)):
                for i in range(len(group)):
                    g, both = np.uint32(group[i]), a[e, i] * a[f, i]
                    thirds[e, f, h, g] += both * a[h, i] * third[i]
                    if h == 0:
                        seconds[e, f, g] += both * second[i]


@kernel
def add_moves(a: Floats, image: Floats, v: Floats, group: Ints, second: Floats, third: Floats, out: Floats) -> None:
    """What the nodes' moves add to a cell's score, from the derivatives of the kernel that they act through."""
    for e in range(len(a)):
        for i in range(len(group)):
            out[i] += a[e, i] * (image[e, i] * third[i] / 2 + v[e, np.uint32(group[i])] * second[i])


@kernel
def sum_pulls(
    z: Floats,
    image: Floats,
    mode: Floats,
    v: Floats,
    group: Ints,
    moved: Floats,
    first: Floats,
    second: Floats,
    out: Floats,
) -> None:
    """The same for the score in L."""
    for e in range(len(z)):
        for f in range(len(z)):
            total = 0.0
            for i in range(len(group)):
                g = np.uint32(group[i])
                total += z[e, i] * (moved[i] * mode[f, g] + second[i] * image[f, i] + first[i] * v[f, g])
            out[e, f] = total


@kernel
def by_group(value: Floats, base: Floats, score: Floats, z: Floats, ends: Ints, gains: Floats, sums: Floats) -> None:
    """Running sums are stored at every cell, as the end of a short group is a branch that cannot be foretold."""
    for k in range(len(value)):
        for e in range(len(z)):
            gain, total = 0.0, 0.0
            for i in range(len(base)):
                g, goes_on = np.uint32(ends[i] >> 1), ends[i] & 1
                gains[k, g] = gain = gain + (value[k, i] - base[i])
                sums[k, e, g] = total = total + score[k, i] * z[e, i]
                gain, total = gain if goes_on else 0.0, total if goes_on else 0.0


@kernel
def add_means(values: Floats, shares: Floats, group: Ints, out: Floats) -> None:
    for k in range(len(values)):
        for i in range(len(out)):
            share = shares[k, np.uint32(group[i])]
            out[i] += share * values[k, i] if share > 0 else 0.0


@kernel
def add_scores(scores: Floats, values: Floats, columns: Ints, group: Ints, out: Floats) -> None:
    for k in range(len(scores)):
        for i in range(len(group)):
            if columns[i] >= 0 and np.isfinite(scores[k, i]):
                out[k, columns[i], group[i]] += scores[k, i] * values[i]
