"""The symbolic analysis of a sparse factor: its elimination tree, its supernodes and their rows.

`starts` and `indices` give the matrix's strict lower triangle by rows, in the order of elimination.
"""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.compiler import kernel

# The share of a supernode's entries that may be stored zeros. A narrow one gains more from a further column.
_NARROW = 16
_ZEROS_IF_NARROW = 0.25
_ZEROS_IF_WIDE = 0.1


@kernel
def count_columns(starts: Ints, indices: Ints, parent: Ints, seen: Ints, n_below: Ints, budget: float) -> float:
    """Find the elimination tree and the entries below each pivot, and return the factor's multiplications.

    `parent` starts at -1 and `n_below` at 0. `seen` is space to work in. Once the multiplications pass the budget, it
    stops and returns infinity.
    """
    work = 0.0
    for i in range(len(parent)):
        # Row i of the factor has every column on the paths up the tree from the entries of the matrix's row i.
        seen[i] = i
        for p in range(starts[i], starts[i + 1]):
            j = indices[p]
            while seen[j] != i:
                seen[j] = i
                if parent[j] < 0:
                    parent[j] = i
                n_below[j] += 1
                work += n_below[j]
                j = parent[j]
        if work > budget:
            return np.inf
    return work


@kernel
def merge_columns(parent: Ints, n_below: Ints, width: Ints, n_zeros: Ints, top: Ints) -> None:
    """Join each column to its parent's supernode where few zeros must be stored for that.

    `width` starts at 1, `n_zeros` at 0 and `top` at each column itself. At the end `top` is the last column of each
    one's supernode, and the other two describe the supernode at that column.
    """
    for j in range(len(parent)):
        q = parent[j]
        if q >= 0:
            joint_width = width[j] + width[q]
            joint_zeros = n_zeros[j] + n_zeros[q] + width[j] * (width[q] + n_below[q] - n_below[j])
            allowed = _ZEROS_IF_NARROW if joint_width <= _NARROW else _ZEROS_IF_WIDE
            if joint_zeros <= allowed * joint_width * (joint_width / 2 + n_below[q]):
                width[q] = joint_width
                n_zeros[q] = joint_zeros
                top[j] = q
    for j in range(len(parent) - 1, -1, -1):
        top[j] = top[top[j]]


@kernel
def list_rows(
    starts: Ints, indices: Ints, former: Ints, supernode_of: Ints, parent: Ints, seen: Ints, ends: Ints, rows: Ints
) -> None:
    """Fill `rows` with the sorted rows of each supernode, once the columns have been put in a new order.

    `former` is each row's former number, by which `starts`, `indices` and `supernode_of` go. For each supernode,
    `parent` is its parent, `seen` starts at -1, and `ends` starts where its rows do.
    """
    for i in range(len(former)):
        s = supernode_of[former[i]]
        seen[s] = i
        rows[ends[s]] = i
        ends[s] += 1
        for p in range(starts[former[i]], starts[former[i] + 1]):
            s = supernode_of[indices[p]]
            while seen[s] != i:
                seen[s] = i
                rows[ends[s]] = i
                ends[s] += 1
                s = parent[s]


@kernel
def sum_subtrees(parent: Ints, cost: Floats, count: Ints, lowest: Ints) -> None:
    """Turn each node's `cost` and `count` into the sums over its subtree, and its `lowest` into the least there.

    A parent comes after its children, and that of a root is len(parent).
    """
    for s in range(len(parent)):
        q = parent[s]
        if q < len(parent):
            cost[q] += cost[s]
            count[q] += count[s]
            lowest[q] = min(lowest[q], lowest[s])
