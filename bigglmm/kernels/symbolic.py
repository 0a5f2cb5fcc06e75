"""The symbolic analysis of a sparse factor."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.compiler import kernel


@kernel
def count_columns(starts: Ints, indices: Ints, parent: Ints, seen: Ints, below: Ints, budget: float) -> float:
    """Finds the elimination tree, and the entries below each pivot, by visiting the factor row by row."""
    work = 0.0
    for i in range(len(parent)):
        seen[i] = i
        for p in range(starts[i], starts[i + 1]):
            j = indices[p]
            while seen[j] != i:
                seen[j] = i
                if parent[j] < 0:
                    parent[j] = i
                below[j] += 1
                work += below[j]
                j = parent[j]
        if work > budget:
            return np.inf
    return work


@kernel
def merge_columns(parent: Ints, below: Ints, width: Ints, zeros: Ints, top: Ints) -> None:
    """Joins a column to its parent where few zeros must be stored for that. top: the last column of its supernode."""
    for j in range(len(parent)):
        q = parent[j]
        if q >= 0:
            both = width[j] + width[q]
            padding = zeros[j] + zeros[q] + width[j] * (width[q] + below[q] - below[j])
            if padding <= (0.25 if both <= 16 else 0.1) * both * (both / 2 + below[q]):
                width[q], zeros[q], top[j] = both, padding, q
    for j in range(len(parent) - 1, -1, -1):
        top[j] = top[top[j]]


@kernel
def list_rows(
    starts: Ints, indices: Ints, moved: Ints, owner: Ints, parent: Ints, seen: Ints, fill: Ints, rows: Ints
) -> None:
    """moved: the former number of each row, by which starts, indices and owner go. parent: of each supernode."""
    for i in range(len(moved)):
        own = owner[moved[i]]
        seen[own], rows[fill[own]] = i, i
        fill[own] += 1
        for p in range(starts[moved[i]], starts[moved[i] + 1]):
            s = owner[indices[p]]
            while seen[s] != i:
                seen[s], rows[fill[s]] = i, i
                fill[s] += 1
                s = parent[s]


@kernel
def sum_subtrees(parent: Ints, cost: Floats, count: Ints, lowest: Ints) -> None:
    """Over each subtree."""
    for s in range(len(parent)):
        q = parent[s]
        if q < len(parent):
            cost[q], count[q], lowest[q] = cost[q] + cost[s], count[q] + count[s], min(lowest[q], lowest[s])
