"""Which polygons touch. A border without common vertices is never exactly shared, so some gap must be allowed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.errors import BigGLMMError

_NARROW = 2e-3  # of a usual area's width: a gap that is likelier a flaw of the drawing than a strait
_LONG = 25  # widths of such a gap, along which two areas must run for it to be a border and not a corner
_SNAP = 0.01  # metres: a gap that is always bridged, as in spdep
_DEGREE = 111_000  # metres
_DATE_LINES = (180.0, 20_037_508.342789244)  # in degrees, and in the metres of a web map


class Touching(NamedTuple):
    """The pairs (n, 2) of areas that come within the tolerance of each other, by their positions among the polygons.

    n_bridged: how many of them have a gap.
    missed: the pairs (m, 2) that run side by side across a wider gap, which `bridging_tolerance` would bridge.
    """

    pairs: Ints
    tolerance: float
    n_bridged: int
    missed: Ints
    bridging_tolerance: float


def _rounding(points: Floats, narrow: float) -> float:
    """Return how far storing the coordinates can have moved a vertex from a line between two others.

    points: the vertices (n, 2), of which at most 20,000 are tried for the fewest decimals that hold them.
    narrow: the widest gap that may be a flaw. Rounding that is coarser than that is not allowed for.
    """
    points = points[:: len(points) // 20_000 + 1]
    noise = 1e-14 * float(np.abs(points).max())
    for digits in range(13):
        if np.abs(points - points.round(digits)).max() <= noise:
            step = 1.5 * 10.0**-digits  # a little over the diagonal of the grid of rounded points
            return max(step, 100 * noise) if step <= narrow else 100 * noise  # a coarse grid is part of the drawing
    return 100 * noise


def _snap(points: Floats, crs: Any) -> float:
    """Return a centimetre in the units of the coordinates. Without a system, their range tells if they are degrees."""
    if crs is None:
        return _SNAP / _DEGREE if (np.abs(points) <= [360, 90]).all() else _SNAP
    return _SNAP / _DEGREE if crs.is_geographic else _SNAP / crs.axis_info[0].unit_conversion_factor


def _round_the_globe(polygons: Array, radius: float) -> tuple[Array, Ints]:
    """Return the polygons, with a copy one turn to the east of each that reaches the date line at the map's left.

    Copies are made only if some polygon reaches the map's right edge as well, which it does by coming within `radius`
    of it. The second array gives, for each polygon returned, the position of its original.
    """
    west, _, east, _ = shapely.bounds(polygons).T
    areas = np.arange(len(polygons))
    for line in _DATE_LINES:
        at_the_line = np.abs(west + line) <= radius
        if at_the_line.any() and (np.abs(east - line) <= radius).any():
            turn = np.array([2 * line, 0])
            copies = shapely.transform(polygons[at_the_line], turn.__add__)
            return np.concatenate([polygons, copies]), np.concatenate([areas, areas[at_the_line]])
    return polygons, areas


def _between_areas(pairs: Ints, areas: Ints) -> Ints:
    """Return pairs of polygons as pairs of areas, each once."""
    distinct = np.unique(np.sort(areas[pairs], axis=1), axis=0)
    return distinct[distinct[:, 0] < distinct[:, 1]]


def _contacts(polygons: Array, tolerance: float | None, crs: Any) -> Touching:
    """Return which of some shapely polygons touch, and which only run side by side."""
    points = shapely.get_coordinates(polygons)
    if not np.isfinite(points).all() or not len(points):
        raise ValueError("they have no coordinates, or infinite ones")
    narrow = _NARROW * float(np.median(np.sqrt(shapely.area(polygons))))
    # Gaps up to `allowed` are bridged. Those up to `radius` are looked at, to find borders that would be missed.
    if tolerance is None:
        allowed = max(_rounding(points, narrow), min(_snap(points, crs), narrow))
        radius = max(allowed, narrow)
    else:
        allowed = radius = float(tolerance)
    polygons, areas = _round_the_globe(polygons, max(radius, narrow))
    # The candidates are the pairs whose bounding boxes come within the radius.
    boxes = shapely.box(*(shapely.bounds(polygons) + radius * np.array([-1, -1, 1, 1])).T)
    candidates = shapely.STRtree(polygons).query(boxes).T
    candidates = candidates[candidates[:, 0] < candidates[:, 1]]
    shapely.prepare(polygons)
    do_meet = shapely.intersects(*polygons[candidates.T])
    meeting = candidates[do_meet]
    near = candidates[~do_meet]
    near = near[shapely.dwithin(*polygons[near.T], radius)]
    gaps = shapely.distance(*polygons[near.T])
    is_bridged = gaps <= allowed
    apart = near[~is_bridged]
    # A gap that is not bridged is a missed border if the two outlines stay within the radius for a long way.
    one_side, other_side = shapely.boundary(polygons[apart.T])
    shared_lengths = shapely.length(shapely.intersection(one_side, shapely.buffer(other_side, radius, quad_segs=1)))
    is_border = shared_lengths > _LONG * radius
    pairs = _between_areas(np.vstack([meeting, near[is_bridged]]), areas)
    return Touching(
        pairs=pairs,
        tolerance=allowed,
        n_bridged=len(pairs) - len(_between_areas(meeting, areas)),
        missed=_between_areas(apart[is_border], areas),
        bridging_tolerance=1.1 * gaps[~is_bridged][is_border].max(initial=0),  # still enough once it is rounded
    )


def touching(shapes: Sequence[Mapping[str, object]], tolerance: float | None, crs: Any = None) -> Touching:
    """Find the pairs of polygons that are neighbours. crs: pyproj's coordinate system, if it is known."""
    try:
        return _contacts(np.array([shapely.geometry.shape(shape) for shape in shapes], object), tolerance, crs)
    except (shapely.errors.ShapelyError, ValueError, TypeError, KeyError, IndexError, OverflowError) as error:
        raise BigGLMMError(f"The polygons are not valid ({error}). Repair them, or export them again.") from None
