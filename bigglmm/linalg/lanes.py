"""Sharing a factor's tree among threads: whole subtrees in lanes, and then the top, where BLAS has its own threads."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.kernels.symbolic import sum_subtrees
from bigglmm.linalg.supernodes import Supernodes

T = TypeVar("T")

_MOST_LANES = 4  # each but the first needs a copy of the top
_UNEVEN = 1.15  # the longest lane over their mean
_MOST_TOP = 200  # supernodes


@dataclass(frozen=True)
class Lanes:
    """lanes, top: runs of supernodes. serial: keeps BLAS to one thread."""

    lanes: Sequence[Sequence[range]]
    top: Sequence[range]
    serial: Callable[[], AbstractContextManager[object]] = nullcontext

    def map(self, work: Callable[[int], T]) -> list[T]:
        if not self.lanes:
            return []
        with self.serial(), ThreadPoolExecutor(len(self.lanes)) as pool:
            return list(pool.map(work, range(len(self.lanes))))


def _dealt(subtrees: list[tuple[float, int]], count: int) -> list[tuple[float, list[int]]]:
    lanes: list[tuple[float, list[int]]] = [(0.0, []) for _ in range(count)]
    for cost, s in sorted(subtrees):
        heapq.heapreplace(lanes, (lanes[0][0] - cost, [*lanes[0][1], s]))
    return lanes


def split(shape: Supernodes, first: int, cost: Floats, threads: int) -> tuple[list[list[range]], list[range]] | None:
    """The lanes and the top, among the supernodes from `first` on; None if the tree has no even split."""
    n, width = len(cost) - first, np.diff(shape.first)[first:]
    is_root = np.diff(shape.starts)[first:] == width
    below = shape.rows[np.where(is_root, 0, shape.starts[first:-1] + width)]
    parent, cost = np.where(is_root, n, shape.owner[below] - first), cost[first:].copy()
    sum_subtrees(parent, cost, count := np.ones(n, np.int64), lowest := np.arange(n))
    # Only a subtree whose supernodes follow each other can be a run.
    cost[count <= np.arange(n) - lowest] = np.inf
    subtrees, top = list[tuple[float, int]](), [n]
    while len(top) <= _MOST_TOP and len(subtrees) <= 10 * _MOST_TOP:
        for s in np.flatnonzero(parent == top[-1]).tolist():
            heapq.heappush(subtrees, (-cost[s], s))
        if not subtrees:
            break
        lanes = _dealt(subtrees, min(threads, _MOST_LANES))
        if max(lanes)[0] < _UNEVEN * np.mean([total for total, _ in lanes]):
            runs = [[range(first + lowest[s], first + s + 1) for s in sorted(own)] for _, own in lanes]
            return runs, [range(first + s, first + s + 1) for s in sorted(top[1:])]
        top.append(heapq.heappop(subtrees)[1])
    return None
