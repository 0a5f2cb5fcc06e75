"""Polygons, points and grids as SVG paths in whole numbers, simplified so far as the page's size asks."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Bools, Floats, Ints

_SIDE = 60_000  # units along the map's longer side
_MOST_CORNERS = 700_000


class Shapes(NamedTuple):
    """centres: (shapes, 2). marks: a path to draw above them. tiled: whether they are too many to have outlines."""

    paths: list[str]
    centres: Ints
    size: tuple[int, int]
    tiled: bool
    marks: str = ""


def _fitted(points: Floats, aspect: float, margin: float) -> tuple[Ints, tuple[int, int]]:
    """North is up. margin: a share of the longer side."""
    own = points * (1, -aspect)
    own -= own.min(0)
    whole = np.rint(own * ((1 - 2 * margin) * _SIDE / (own.max() or 1)) + margin * _SIDE).astype(np.int64)
    width, height = (whole.max(0) + round(margin * _SIDE)).tolist()
    return whole, (width, height)


def _around(ring: Ints) -> tuple[Ints, Ints, Ints]:
    """Of corners in the order of their rings: the one before each, the one after, and the size of its ring."""
    firsts = np.flatnonzero(np.diff(ring, prepend=-1))
    lasts, at = np.append(firsts[1:], len(ring)) - 1, np.arange(len(ring))
    before, after = at - 1, at + 1
    before[firsts], after[lasts] = lasts, firsts
    return before, after, np.repeat(lasts - firsts + 1, lasts - firsts + 1)


def _slightest(points: Ints, ring: Ints, excess: int) -> Bools:
    """A round of Visvalingam and Whyatt (1993): corners with small triangles, of which no two are neighbours.

    Ties go by the place, so the two sides of a border lose the same corners.
    """
    before, after, size = _around(ring)
    a, b = points[before] - points, points[after] - points
    area = np.where(size > 4, np.abs(a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]), np.inf)
    area += (points @ np.array([0.7548776662466927, 0.5698402909980532])) % 1
    least = (area < area[before]) & (area < area[after])
    return least & (area <= np.partition(area, excess)[excess])


def simplified(points: Ints, ring: Ints, most: int) -> tuple[Ints, Ints]:
    """Every ring keeps three corners, or as many as differ."""
    kept = (points != points[_around(ring)[0]]).any(1)
    kept[np.flatnonzero(np.diff(ring, prepend=-1))] |= np.bincount(ring, kept) == 0
    points, ring = points[kept], ring[kept]
    while len(points) > 1.02 * most and (dropped := _slightest(points, ring, len(points) - most)).any():
        points, ring = points[~dropped], ring[~dropped]
    return points, ring


def polygons(each: list[list[Floats]], aspect: float) -> Shapes:
    rings, counts = [ring for own in each for ring in own], np.array([len(own) for own in each])
    points, size = _fitted(np.concatenate(rings), aspect, 0.005)
    points, ring = simplified(points, np.repeat(np.arange(len(rings)), list(map(len, rings))), _MOST_CORNERS)
    starts = np.searchsorted(ring, np.arange(len(rings) + 1))
    low, high = np.minimum.reduceat(points, starts[:-1]), np.maximum.reduceat(points, starts[:-1])
    steps = np.diff(points, axis=0, prepend=0)
    steps[starts[:-1]] = points[starts[:-1]]
    words, ends = list(map(str, steps.ravel().tolist())), (2 * starts).tolist()
    drawn = [f"M{words[a]} {words[a + 1]}l{' '.join(words[a + 2 : b]) or '0 0'}z" for a, b in pairwise(ends)]
    bounds = np.append(0, np.cumsum(counts)).tolist()
    paths = ["".join(drawn[a:b]).replace(" -", "-") for a, b in pairwise(bounds)]
    order = np.lexsort([(high - low).prod(1), np.repeat(np.arange(len(each)), counts)])
    return Shapes(paths, ((low + high) // 2)[order[np.cumsum(counts) - 1]], size, len(each) > 5000)


def points(places: Floats, aspect: float) -> Shapes:
    r = int(np.clip(0.22 * _SIDE / np.sqrt(len(places)), 20, _SIDE / 70))
    centres, size = _fitted(places, aspect, 1.5 * r / _SIDE)
    disc = f"a{r} {r} 0 1 0 {2 * r} 0a{r} {r} 0 1 0-{2 * r} 0z"
    return Shapes([f"M{x - r} {y}{disc}" for x, y in centres.tolist()], centres, size, len(places) > 5000)


def grid(x: Floats, y: Floats, sites: Floats, aspect: float) -> Shapes:
    """x, y: the cells' borders. The cells run along x first."""
    corners = np.vstack([np.column_stack([x, np.full(len(x), y[0])]), np.column_stack([np.full(len(y), x[0]), y])])
    found, size = _fitted(np.vstack([corners, sites]), aspect, 0.005)
    across, up = found[: len(x), 0].tolist(), found[len(x) : len(corners), 1].tolist()
    cells = [(a, b, c, d) for c, d in pairwise(up) for a, b in pairwise(across)]
    centres = np.array(cells).reshape(-1, 2, 2).sum(2) // 2
    marks = "".join(f"M{a} {b}h0" for a, b in found[len(corners) :].tolist())
    return Shapes([f"M{a} {c}H{b}V{d}H{a}z" for a, b, c, d in cells], centres, size, True, marks)
