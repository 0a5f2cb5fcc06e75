"""The shape of a sparse factor: its columns gathered into supernodes, which share their rows below the diagonal."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Ints
from bigglmm.kernels.symbolic import count_columns, list_rows, merge_columns
from bigglmm.linalg.indexing import compress_rows, ranks

_MANY_LEAVES = 4000  # from which leaves are worth special loops

# The stages in which the columns of one supernode are eliminated. A constraint has a negative pivot, and the release
# of a pin must wait for the constraints.
UNKNOWN, CONSTRAINT, RELEASE = range(3)
_N_STAGES = 3


class Supernodes(NamedTuple):
    """The layout of a factor, in which the columns of each supernode are stored as one dense panel.

    Supernode s has the columns from first[s] up to first[s + 1]. Its sorted rows are rows[starts[s] : starts[s + 1]],
    and begin with those columns. Its panel, of those rows by those columns, is stored by rows from offsets[s].
    `supernode_of` gives the supernode of each column.
    """

    first: Ints
    starts: Ints
    offsets: Ints
    rows: Ints
    supernode_of: Ints

    @property
    def n(self) -> int:
        return len(self.first) - 1

    def width(self, s: int) -> int:
        return self.first[s + 1] - self.first[s]


def _starts_of(sizes: Ints) -> Ints:
    return np.append(0, np.cumsum(sizes))


class Elimination:
    """What it would take to eliminate the unknowns of a symmetric matrix with entries at (i, j) in some order.

    Attributes:
        starts, columns: The reordered matrix's strict lower triangle, by rows.
        work: The factor's multiplications, or infinity if those pass the budget. The next two are then incomplete.
        parent: Each column's parent in the elimination tree, or -1.
        n_below: The factor's entries below each pivot.
    """

    def __init__(self, i: Ints, j: Ints, order: Ints, budget: float = np.inf) -> None:
        self.order = order
        rank = ranks(order)
        i = rank[i]
        j = rank[j]
        is_off = i != j
        self.starts, self.columns = compress_rows(np.maximum(i, j)[is_off], np.minimum(i, j)[is_off], len(order))
        self.count_work(budget)

    def count_work(self, budget: float) -> None:
        """Find `work`, `parent` and `n_below` anew, within a budget."""
        n = len(self.order)
        self.parent = np.full(n, -1)
        self.n_below = np.zeros(n, np.int64)
        seen = np.empty(n, np.int64)
        self.work = count_columns(self.starts, self.columns, self.parent, seen, self.n_below, float(budget))

    def supernodes(self, stages: Ints) -> tuple[Ints, Supernodes, int]:
        """Return an order with the same factor, its supernodes, and the number of those that are leaves.

        Each supernode's columns are sorted by their `stages`. A leaf is a single column that waits for no other. If
        there are many, they come first, and otherwise none is counted as one.
        """
        n = len(self.order)
        top = np.arange(n)  # the last column of each column's supernode
        width = np.ones(n, np.int64)
        merge_columns(self.parent, self.n_below, width, np.zeros(n, np.int64), top)
        is_top = top == np.arange(n)
        is_leaf = is_top & (np.diff(self.starts) == 0)
        if is_leaf.sum() < _MANY_LEAVES:
            is_leaf[:] = False

        # Number the supernodes, and bring each one's columns together.
        tops = np.append(np.flatnonzero(is_leaf), np.flatnonzero(is_top & ~is_leaf))
        number = np.empty(n, np.int64)
        number[tops] = np.arange(len(tops))
        supernode_of = number[top]
        former = np.argsort(_N_STAGES * supernode_of + stages[self.order], kind="stable")

        # List each supernode's rows. `former` has, for each column of the new order, its position in the old.
        width = width[tops]
        height = width + self.n_below[tops]
        starts = _starts_of(height)
        rows = np.empty(starts[-1], np.int32)
        parent = supernode_of[self.parent[tops]]
        seen = np.full(len(tops), -1)
        list_rows(self.starts, self.columns, former, supernode_of, parent, seen, starts[:-1].copy(), rows)
        offsets = _starts_of(width * height)
        supernodes = Supernodes(_starts_of(width), starts, offsets, rows, supernode_of[former].astype(np.int32))
        return self.order[former], supernodes, int(is_leaf.sum())
