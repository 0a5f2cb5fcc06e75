"""Polygons, points and grids as SVG paths in whole numbers, simplified so far as the page's size asks."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Bools, Floats, Ints

_SIDE = 60_000  # units along the map's longer side, so that a coordinate has 16 bits
_MARGIN = 0.005  # of that side
_MAX_CORNERS = 700_000
_MAX_OUTLINED = 5000  # shapes
# Two irrational numbers, whose combination gives each place a fraction that no other has.
_TIE_BREAKER = np.array([0.7548776662466927, 0.5698402909980532])


class MapShapes(NamedTuple):
    """The shapes of a map, as SVG paths.

    centres, (shapes, 2): where each is pointed at. size: the map's width and height.
    is_tiled: whether they are too many to have outlines. marks: a path to draw above them.
    """

    paths: list[str]
    centres: Ints
    size: tuple[int, int]
    is_tiled: bool
    marks: str = ""


def _on_the_page(points: Floats, aspect: float, margin: float) -> tuple[Ints, tuple[int, int]]:
    """Return points in the map's units with north up, and the map's size. `margin` is a share of its longer side."""
    upright = points * (1, -aspect)
    upright -= upright.min(0)
    scale = (1 - 2 * margin) * _SIDE / (upright.max() or 1)
    whole = np.rint(upright * scale + margin * _SIDE).astype(np.int64)
    width, height = (whole.max(0) + round(margin * _SIDE)).tolist()
    return whole, (width, height)


def _first_corners(ring: Ints) -> Ints:
    return np.flatnonzero(np.diff(ring, prepend=-1))


class _RingNeighbours(NamedTuple):
    """For each corner: the one before it in its ring, the one after, and the number of corners in that ring."""

    before: Ints
    after: Ints
    ring_size: Ints


def _ring_neighbours(ring: Ints) -> _RingNeighbours:
    """`ring` has the number of each corner's ring, and the corners are in the order of their rings."""
    firsts = _first_corners(ring)
    lasts = np.append(firsts[1:], len(ring)) - 1
    before = np.arange(len(ring)) - 1
    before[firsts] = lasts
    after = np.arange(len(ring)) + 1
    after[lasts] = firsts
    sizes = lasts - firsts + 1
    return _RingNeighbours(before, after, np.repeat(sizes, sizes))


def _slightest_corners(points: Ints, ring: Ints, n_excess: int) -> Bools:
    """Flag the corners that a round of Visvalingam and Whyatt (1993) drops: small triangles, no two side by side.

    Ties go by the place, so the two sides of a border lose the same corners.
    """
    before, after, ring_size = _ring_neighbours(ring)
    back = points[before] - points
    forward = points[after] - points
    area = np.where(ring_size > 4, np.abs(back[:, 0] * forward[:, 1] - back[:, 1] * forward[:, 0]), np.inf)
    area += (points @ _TIE_BREAKER) % 1
    is_local_minimum = (area < area[before]) & (area < area[after])
    return is_local_minimum & (area <= np.partition(area, n_excess)[n_excess])


def simplified(points: Ints, ring: Ints, max_points: int) -> tuple[Ints, Ints]:
    """Return about `max_points` corners, with their rings. Every ring keeps three corners, or as many as differ."""
    is_kept = (points != points[_ring_neighbours(ring).before]).any(1)
    is_kept[_first_corners(ring)] |= np.bincount(ring, is_kept) == 0  # a ring that has shrunk to a point
    points, ring = points[is_kept], ring[is_kept]
    while len(points) > 1.02 * max_points:  # the last few would take many rounds
        is_dropped = _slightest_corners(points, ring, len(points) - max_points)
        if not is_dropped.any():
            break
        points, ring = points[~is_dropped], ring[~is_dropped]
    return points, ring


def _ring_paths(points: Ints, starts: Ints) -> list[str]:
    """Return each ring as a move to its first corner and steps to the others. The last of `starts` is the end."""
    steps = np.diff(points, axis=0, prepend=0)
    steps[starts[:-1]] = points[starts[:-1]]
    words = list(map(str, steps.ravel().tolist()))
    paths = []
    for start, stop in pairwise((2 * starts).tolist()):
        lines = " ".join(words[start + 2 : stop]) or "0 0"
        paths.append(f"M{words[start]} {words[start + 1]}l{lines}z")
    return paths


def polygons(areas: list[list[Floats]], aspect: float) -> MapShapes:
    """Return a shape for each area, which is a list of rings. Its centre is that of the box around its largest."""
    rings = [ring for area in areas for ring in area]
    n_rings = np.array([len(area) for area in areas])
    corners, size = _on_the_page(np.concatenate(rings), aspect, _MARGIN)
    ring_of_corner: Ints = np.repeat(np.arange(len(rings)), [len(ring) for ring in rings])
    corners, ring_of_corner = simplified(corners, ring_of_corner, _MAX_CORNERS)
    starts = np.searchsorted(ring_of_corner, np.arange(len(rings) + 1))

    ring_paths = _ring_paths(corners, starts)
    ends = np.cumsum(n_rings)
    # A minus sign separates numbers as well as a space does.
    paths = ["".join(ring_paths[start:stop]).replace(" -", "-") for start, stop in pairwise([0, *ends.tolist()])]

    low = np.minimum.reduceat(corners, starts[:-1])
    high = np.maximum.reduceat(corners, starts[:-1])
    by_area_and_size = np.lexsort([(high - low).prod(1), np.repeat(np.arange(len(areas)), n_rings)])
    largest = by_area_and_size[ends - 1]
    return MapShapes(paths, (low[largest] + high[largest]) // 2, size, is_tiled=len(areas) > _MAX_OUTLINED)


def points(places: Floats, aspect: float) -> MapShapes:
    """Return a disc for each place. The more they are, the smaller."""
    radius = int(np.clip(0.22 * _SIDE / np.sqrt(len(places)), 20, _SIDE / 70))
    centres, size = _on_the_page(places, aspect, 1.5 * radius / _SIDE)
    half_circle = f"a{radius} {radius} 0 1 0"
    disc = f"{half_circle} {2 * radius} 0{half_circle}-{2 * radius} 0z"
    paths = [f"M{x - radius} {y}{disc}" for x, y in centres.tolist()]
    return MapShapes(paths, centres, size, is_tiled=len(places) > _MAX_OUTLINED)


def grid(x: Floats, y: Floats, sites: Floats, aspect: float) -> MapShapes:
    """Return the cells between the borders x and y, which run along x first, with a mark at each site."""
    along_x = np.column_stack([x, np.full(len(x), y[0])])
    along_y = np.column_stack([np.full(len(y), x[0]), y])
    placed, size = _on_the_page(np.vstack([along_x, along_y, sites]), aspect, _MARGIN)
    along_x, along_y, placed_sites = np.split(placed, [len(x), len(x) + len(y)])
    paths = []
    centres = []
    for bottom, top in pairwise(along_y[:, 1].tolist()):
        for left, right in pairwise(along_x[:, 0].tolist()):
            paths.append(f"M{left} {bottom}H{right}V{top}H{left}z")
            centres.append(((left + right) // 2, (bottom + top) // 2))
    marks = "".join(f"M{site_x} {site_y}h0" for site_x, site_y in placed_sites.tolist())
    return MapShapes(paths, np.array(centres), size, is_tiled=True, marks=marks)
