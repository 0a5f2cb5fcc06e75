"""The geometry of Vecchia's approximation: on which sites each site, and each new place, is regressed.

A set is a row of site numbers: the site itself and then its neighbours, with -1 where there are fewer.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels import vecchia as kernels
from bigglmm.limits import NEIGHBOURS
from bigglmm.linalg.nearest import Maximin

_MAX_SAMPLED = 4000  # sets
_SITES_PER_SAMPLED = 10
_THINNING = 4  # from one scale of a new place's candidates to the next
_CANDIDATES = 20  # at each of the coarser scales
_APART = 0.1  # of its distance: how far a candidate at the nearest sites' distance must be from those that are kept


class SitePairs(NamedTuple):
    """The distinct pairs of sites (i, j) that share a set, with their distances.

    `numbers` gives, for each set, the position among those of every pair within it.
    """

    i: Ints
    j: Ints
    distances: Floats
    numbers: Ints


class NeighbourSets:
    """The sites' maximin order, and each one's nearest earlier `neighbours`. Nothing is found until it is needed."""

    def __init__(self, points: Floats, neighbours: int) -> None:
        self.points = points
        self.n_sites = len(points)
        self.neighbours = neighbours

    @cached_property
    def maximin(self) -> Maximin:
        return Maximin(self.points)

    @cached_property
    def sets(self) -> Ints:
        """Each site's set, (n_sites, 1 + neighbours)."""
        return np.column_stack([np.arange(self.n_sites, dtype=np.int32), self.maximin.earlier(self.neighbours)])

    @cached_property
    def pairs(self) -> SitePairs:
        # A set of m + 1 sites has (m + 1)(m + 2) / 2 pairs, counting each site with itself.
        numbers = np.empty((self.n_sites, (self.neighbours + 1) * (self.neighbours + 2) // 2), np.int32)
        sites = np.empty((2, min(numbers.size, self.n_sites * (self.n_sites + 1) // 2)), np.int32)
        n_pairs = kernels.list_pairs(self.sets, numbers, sites)
        sites = sites[:, :n_pairs].copy()  # which frees the rest
        i, j = sites
        squares = sum((coordinate.take(i) - coordinate.take(j)) ** 2 for coordinate in self.points.T.copy())
        return SitePairs(i, j, np.sqrt(squares), numbers)

    def sample(self) -> tuple[Ints, Floats]:
        """Return some full sets of the default size, and how many sets each stands for.

        They come from all along the order, and most densely from its start, whose sets span long distances.
        """
        neighbours = min(self.neighbours, NEIGHBOURS)
        n_sampled = min(self.n_sites // _SITES_PER_SAMPLED, _MAX_SAMPLED)
        shares = np.linspace(0, 1, n_sampled + 1) ** 2
        ranks = np.unique((neighbours + shares * (self.n_sites - neighbours)).astype(int))
        sets = self.sets[self.maximin.order[ranks[:-1]], : neighbours + 1]
        return np.ascontiguousarray(sets), np.diff(ranks).astype(float)

    def distances_within(self, sets: Ints, places: Floats) -> Floats:
        """Return the distances within each set, by rows of a strict lower triangle. Its first member is at `places`."""
        width = sets.shape[1]
        distances = np.empty((len(sets), width * (width - 1) // 2))
        kernels.distances_within(places, self.points, sets, distances)
        return distances

    def around(self, places: Floats) -> Ints:
        """Return a set for each new place: its nearest sites, and some of each coarser scale, which surround a gap."""
        n_nearest = min(2 * self.neighbours, self.n_sites)
        candidates = [self.maximin.among_first(self.n_sites, places, n_nearest)]
        # The first sites of the maximin order cover the region evenly, so fewer of them are a coarser scale.
        n_first = self.n_sites // _THINNING
        while n_nearest < self.n_sites and n_first > _CANDIDATES:
            candidates.append(self.maximin.among_first(n_first, places, _CANDIDATES))
            n_first //= _THINNING
        # The first column stands for the place, which has no site number.
        sets = np.column_stack([np.zeros(len(places), np.int32), *candidates])
        width = kernels.thin_sets(places, self.points, n_nearest, _APART, sets)
        return np.ascontiguousarray(sets[:, :width])
