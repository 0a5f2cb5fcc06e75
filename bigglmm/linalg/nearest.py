"""The maximin order of some points (Guinness, 2018), and the nearest among its first so many. Each takes n log n.

Distances are between points rounded to a fine lattice, and ties go to the lower number. So the results hang
neither on the units nor on the machine, and a stored fit finds its neighbours again.
"""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.kd_tree import build_tree, find_nearest, rank_maximin

_LEAF = 16
_LATTICE = 2.0**30  # steps across the points


class Maximin:
    """order: from the most central point, each as far as can be from those before it."""

    def __init__(self, points: Floats) -> None:
        n, self._origin = len(points), points.min(0)
        self._step = float(np.linalg.norm(np.ptp(points, axis=0))) / _LATTICE
        leaves = 1 << ((n - 1) // _LEAF).bit_length()
        own, ids = self._rounded(points), np.arange(n, dtype=np.int32)
        self._tree = own, ids, np.zeros((2 * leaves, 2), np.int64), np.zeros((2 * leaves, points.shape[1], 2))
        build_tree(*self._tree)
        central = ((own - own.astype(np.int64).sum(0) // n) ** 2).sum(1)
        tied, self._ranks = np.flatnonzero(central == central.min()), np.empty(n, np.int32)
        rank_maximin(*self._tree, tied[ids[tied].argmin()], self._ranks)
        self.order = np.empty(n, np.int32)
        self.order[self._ranks] = ids
        self._earliest = np.zeros(2 * leaves, np.int32)
        self._earliest[leaves:] = np.minimum.reduceat(self._ranks, self._tree[2][leaves:, 0])
        while leaves := leaves // 2:
            self._earliest[leaves : 2 * leaves] = self._earliest[2 * leaves : 4 * leaves].reshape(-1, 2).min(1)

    def _rounded(self, places: Floats) -> Floats:
        return np.ascontiguousarray(np.rint(np.clip((places - self._origin) / self._step, -1e100, 1e100)))

    def _search(self, places: Floats, before: Ints, count: int) -> Ints:
        find_nearest(
            *self._tree, self._ranks, self._earliest, places, before, out := np.empty((len(places), count), np.int32)
        )
        return out

    def earlier(self, count: int) -> Ints:
        """For each point, the nearest of those before it, nearest first; then -1."""
        out = np.empty((len(self.order), count), np.int32)
        out[self._tree[1]] = self._search(self._tree[0], self._ranks, count)
        return out

    def among_first(self, first: int, places: Floats, count: int) -> Ints:
        """The same for other places, among the first so many points."""
        return self._search(self._rounded(places), np.full(len(places), first, np.int32), count)
