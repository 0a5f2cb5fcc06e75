"""The maximin order of some points (Guinness, 2018), and the nearest among its first so many. Each takes n log n.

Distances are between points rounded to a fine lattice, and ties go to the lower number. So the results depend
neither on the units nor on the machine, and a stored fit finds its neighbours again.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.kd_tree import LOW, build_tree, find_nearest, rank_maximin

_LEAF = 16  # points, at most
_LATTICE = 2.0**30  # steps across the points
_FURTHEST = 1e100  # steps, so that a squared distance stays finite


class _KdTree(NamedTuple):
    """A k-d tree, in which node 1 is the root, node i has the children 2i and 2i + 1, and the second half are leaves.

    `points` are in the tree's order, and `ids` are their original numbers. `ends`, (n_nodes, 2), is each node's run of
    points, and `boxes`, (n_nodes, d, 2), is its bounding box.
    """

    points: Floats
    ids: Ints
    ends: Ints
    boxes: Floats

    @classmethod
    def of(cls, points: Floats) -> _KdTree:
        """Build the tree of some points, which are reordered in place."""
        n, dimensions = points.shape
        n_nodes = 2 << ((n - 1) // _LEAF).bit_length()
        ends = np.zeros((n_nodes, 2), np.int64)
        tree = cls(points, np.arange(n, dtype=np.int32), ends, np.zeros((n_nodes, dimensions, 2)))
        build_tree(*tree)
        return tree

    def most_central(self) -> int:
        """Return the position of the point that is nearest to their mean."""
        mean = self.points.astype(np.int64).sum(0) // len(self.points)  # whole numbers add alike on any machine
        distances = ((self.points - mean) ** 2).sum(1)
        tied = np.flatnonzero(distances == distances.min())
        return tied[self.ids[tied].argmin()]

    def least_in_nodes(self, values: Ints) -> Ints:
        """Return the least value of the points within each node."""
        least = np.zeros(len(self.ends), np.int32)
        first = len(self.ends) // 2  # of the nodes at one depth
        least[first:] = np.minimum.reduceat(values, self.ends[first:, LOW])
        while first > 1:
            least[first // 2 : first] = least[first : 2 * first].reshape(-1, 2).min(1)
            first //= 2
        return least


class Maximin:
    """An `order` of points, (n, d), from the most central one, with each as far as can be from those before it."""

    def __init__(self, points: Floats) -> None:
        self._origin = points.min(0)
        self._step = float(np.linalg.norm(np.ptp(points, axis=0))) / _LATTICE
        self._tree = _KdTree.of(self._on_lattice(points))
        self._ranks = np.empty(len(points), np.int32)
        rank_maximin(*self._tree, self._tree.most_central(), self._ranks)
        self._earliest = self._tree.least_in_nodes(self._ranks)
        self.order = np.empty(len(points), np.int32)
        self.order[self._ranks] = self._tree.ids

    def _on_lattice(self, places: Floats) -> Floats:
        return np.ascontiguousarray(np.rint(np.clip((places - self._origin) / self._step, -_FURTHEST, _FURTHEST)))

    def _nearest(self, places: Floats, before: Ints, count: int) -> Ints:
        """Return the `count` nearest points to each place on the lattice, among those ranked below its `before`."""
        out = np.empty((len(places), count), np.int32)
        find_nearest(*self._tree, self._ranks, self._earliest, places, before, out)
        return out

    def earlier(self, count: int) -> Ints:
        """Return each point's nearest among those before it, as (n, count): nearest first, and then -1."""
        out = np.empty((len(self.order), count), np.int32)
        out[self._tree.ids] = self._nearest(self._tree.points, self._ranks, count)
        return out

    def among_first(self, n_first: int, places: Floats, count: int) -> Ints:
        """Return each place's nearest among the first `n_first` points of the order.

        The result is (n_places, count), with the nearest first, and -1 where there are too few.
        """
        return self._nearest(self._on_lattice(places), np.full(len(places), n_first, np.int32), count)
