"""Sharing a factor's tree among threads: each takes whole subtrees, and the top is left to BLAS's threads."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, TypeVar

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.symbolic import sum_subtrees
from bigglmm.linalg.supernodes import Supernodes

T = TypeVar("T")

_MAX_THREADS = 4  # each but the first needs a copy of the top
_UNEVEN = 1.15  # the largest load of a thread over their mean
_MAX_TOP = 200  # supernodes
_MAX_SUBTREES = 2000


class TreeSchedule(NamedTuple):
    """The runs of supernodes that each thread takes, and the runs of the top, which wait for all of those.

    `serial_blas` gives a context within which BLAS keeps to one thread.
    """

    subtrees: Sequence[Sequence[range]]
    top: Sequence[range]
    serial_blas: Callable[[], AbstractContextManager[object]] = nullcontext

    def map(self, work: Callable[[int], T]) -> list[T]:
        """Call `work` with the number of each thread, on that many threads, and return the results in order."""
        if not self.subtrees:
            return []
        with self.serial_blas(), ThreadPoolExecutor(len(self.subtrees)) as pool:
            return list(pool.map(work, range(len(self.subtrees))))


class _Subtree(NamedTuple):
    """A subtree by its root. The most expensive one sorts first."""

    minus_cost: float
    root: int


class _ThreadLoad(NamedTuple):
    cost: float
    roots: list[int]


def _share_out(subtrees: list[_Subtree], n_threads: int) -> list[_ThreadLoad]:
    """Give each subtree, from the most expensive down, to the thread that has the least so far."""
    loads = [_ThreadLoad(0.0, []) for _ in range(n_threads)]
    for subtree in sorted(subtrees):
        least = loads[0]
        heapq.heapreplace(loads, _ThreadLoad(least.cost - subtree.minus_cost, [*least.roots, subtree.root]))
    return loads


def _parents(supernodes: Supernodes, first: int) -> Ints:
    """Return the parent of each supernode from `first` on, counted from there.

    The parent is the supernode of the first row below the square. A root gets the count of those supernodes.
    """
    width = np.diff(supernodes.first)[first:]
    is_root = np.diff(supernodes.starts)[first:] == width
    first_row_below = supernodes.rows[np.where(is_root, 0, supernodes.starts[first:-1] + width)]
    return np.where(is_root, len(width), supernodes.supernode_of[first_row_below] - first)


def split_tree(supernodes: Supernodes, first: int, costs: Floats, threads: int) -> TreeSchedule | None:
    """Return a schedule of the supernodes from `first` on, or None if their tree has no even split.

    The root of the most expensive subtree moves to the top, until the subtrees can be shared evenly.
    """
    parent = _parents(supernodes, first)
    n = len(parent)
    # For the subtree under each supernode: its cost, its number of supernodes, and the lowest of them.
    cost = costs[first:].copy()
    count = np.ones(n, np.int64)
    lowest = np.arange(n)
    sum_subtrees(parent, cost, count, lowest)
    # Only a subtree whose supernodes follow each other can be a run.
    cost[count <= np.arange(n) - lowest] = np.inf

    subtrees: list[_Subtree] = []
    top: list[int] = []
    opened = n  # at first, the parent of the roots
    while len(top) < _MAX_TOP and len(subtrees) <= _MAX_SUBTREES:
        for child in np.flatnonzero(parent == opened).tolist():
            heapq.heappush(subtrees, _Subtree(-cost[child], child))
        if not subtrees:
            break
        loads = _share_out(subtrees, min(threads, _MAX_THREADS))
        if max(loads).cost < _UNEVEN * np.mean([load.cost for load in loads]):
            runs = [[range(first + lowest[s], first + s + 1) for s in sorted(load.roots)] for load in loads]
            return TreeSchedule(runs, [range(first + s, first + s + 1) for s in sorted(top)])
        opened = heapq.heappop(subtrees).root
        top.append(opened)
    return None
