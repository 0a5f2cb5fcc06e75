"""The shape of a sparse factor: its columns gathered into supernodes, which share their rows below the diagonal."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Ints
from bigglmm.kernels.symbolic import count_columns, list_rows, merge_columns
from bigglmm.linalg.indexing import compress_rows

_MANY_LEAVES = 4000


class Supernodes(NamedTuple):
    """Supernode s has the columns from first[s], and the sorted rows from rows[starts[s]], its own columns first.

    Its panel, of those rows by those columns, is stored by rows from at[s]. owner: the supernode of each column.
    """

    first: Ints
    starts: Ints
    at: Ints
    rows: Ints
    owner: Ints


def ranks(order: Ints) -> Ints:
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order), dtype=np.int32)
    return rank


class Elimination:
    """What eliminating in some order would take. work: its multiplications; infinite if those pass the budget."""

    def __init__(self, i: Ints, j: Ints, order: Ints, budget: float = np.inf) -> None:
        self.order, n, rank = order, len(order), ranks(order)
        a, b = rank[i], rank[j]
        off = a != b
        self.lower = compress_rows(np.maximum(a, b)[off], np.minimum(a, b)[off], n)
        self.count(budget)

    def count(self, budget: float) -> Elimination:
        self.parent, self.below = np.full(n := len(self.order), -1), np.zeros(n, np.int64)
        self.work = count_columns(*self.lower, self.parent, np.empty(n, np.int64), self.below, float(budget))
        return self

    def supernodes(self, stages: Ints) -> tuple[Ints, Supernodes, int]:
        """An order with the same factor; its supernodes, each in order of stage; and its leaves.

        The leaves are single columns that wait for no other. If there are many, they come first.
        """
        n, top = len(self.order), np.arange(len(self.order))
        width = np.ones(n, np.int64)
        merge_columns(self.parent, self.below, width, np.zeros(n, np.int64), top)
        is_top = top == np.arange(n)
        is_leaf = is_top & (np.diff(self.lower[0]) == 0)
        is_leaf &= is_leaf.sum() >= _MANY_LEAVES
        tops = np.append(np.flatnonzero(is_leaf), np.flatnonzero(is_top & ~is_leaf))
        (number := np.empty(n, np.int64))[tops] = np.arange(len(tops))
        owner, width = number[top], width[tops]
        moved, height = np.argsort(3 * owner + stages[self.order], kind="stable"), width + self.below[tops]
        first, starts, at = (np.append(0, np.cumsum(sizes)) for sizes in (width, height, width * height))
        rows, parent = np.empty(starts[-1], np.int32), owner[self.parent[tops]]
        list_rows(*self.lower, moved, owner, parent, np.full(len(width), -1), starts[:-1].copy(), rows)
        return self.order[moved], Supernodes(first, starts, at, rows, owner[moved].astype(np.int32)), int(is_leaf.sum())
