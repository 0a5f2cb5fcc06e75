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
    """bridged: how many of the pairs have a gap. missed: pairs with a wider one, which `remedy` would bridge."""

    pairs: Ints
    tolerance: float
    bridged: int
    missed: Ints
    remedy: float


def _rounding(points: Floats, narrow: float) -> float:
    """How far storing the coordinates can have moved a vertex from a line between two others."""
    points = points[:: len(points) // 20_000 + 1]
    noise = 1e-14 * float(np.abs(points).max())
    for digits in range(13):
        if np.abs(points - points.round(digits)).max() <= noise:
            # Coarse steps are the drawing's own grid.
            return max(step, 100 * noise) if (step := 1.5 * 10.0**-digits) <= narrow else 100 * noise
    return 100 * noise


def _snap(points: Floats, crs: Any) -> float:
    """Returns a centimetre in the units of the coordinates. Without a system, their range tells if they are degrees."""
    if crs is None:
        return _SNAP / _DEGREE if (np.abs(points) <= [360, 90]).all() else _SNAP
    return _SNAP / _DEGREE if crs.is_geographic else _SNAP / crs.axis_info[0].unit_conversion_factor


def _round_the_globe(polygons: Array, reach: float) -> tuple[Array, Ints]:
    """Returns the polygons with a copy, one turn to the east, of each at the date line; and the area of each."""
    west, _, east, _ = shapely.bounds(polygons).T
    areas = np.arange(len(polygons))
    for line in _DATE_LINES:
        at_the_line = np.abs(west + line) <= reach
        if at_the_line.any() and (np.abs(east - line) <= reach).any():
            turn = np.array([2 * line, 0])
            copies = shapely.transform(polygons[at_the_line], turn.__add__)
            return np.concatenate([polygons, copies]), np.concatenate([areas, areas[at_the_line]])
    return polygons, areas


def _between_areas(pairs: Ints, areas: Ints) -> Ints:
    """Returns pairs of polygons as pairs of areas, each once."""
    found = np.unique(np.sort(areas[pairs], axis=1), axis=0)
    return found[found[:, 0] < found[:, 1]]


def touching(shapes: Sequence[Mapping[str, object]], tolerance: float | None, crs: Any = None) -> Touching:
    """Finds the pairs of polygons that are neighbours. crs: pyproj's coordinate system, if it is known."""
    try:
        polygons = np.array([shapely.geometry.shape(shape) for shape in shapes], object)
        if not np.isfinite(points := shapely.get_coordinates(polygons)).all() or not len(points):
            raise ValueError("they have no coordinates, or infinite ones")
        narrow = _NARROW * float(np.median(np.sqrt(shapely.area(polygons))))
        if tolerance is None:
            allowed = max(_rounding(points, narrow), min(_snap(points, crs), narrow))
            reach = max(allowed, narrow)
        else:
            allowed = reach = float(tolerance)
        polygons, areas = _round_the_globe(polygons, max(reach, narrow))
        boxes = shapely.box(*(shapely.bounds(polygons) + reach * np.array([-1, -1, 1, 1])).T)
        pairs = shapely.STRtree(polygons).query(boxes).T
        pairs = pairs[pairs[:, 0] < pairs[:, 1]]
        shapely.prepare(polygons)
        meet = shapely.intersects(*polygons[pairs.T])
        apart = pairs[~meet][shapely.dwithin(*polygons[pairs[~meet].T], reach)]
        gaps = shapely.distance(*polygons[apart.T])
        a, b = shapely.boundary(polygons[apart[gaps > allowed].T])
        beside = shapely.length(shapely.intersection(a, shapely.buffer(b, reach, quad_segs=1))) > _LONG * reach
    except (shapely.errors.ShapelyError, ValueError, TypeError, KeyError, IndexError, OverflowError) as error:
        raise BigGLMMError(f"The polygons are not valid ({error}). Repair them, or export them again.") from None
    exact = pairs[meet]
    pairs = _between_areas(np.vstack([exact, apart[gaps <= allowed]]), areas)
    missed = _between_areas(apart[gaps > allowed][beside], areas)
    remedy = 1.1 * gaps[gaps > allowed][beside].max(initial=0)
    return Touching(pairs, allowed, len(pairs) - len(_between_areas(exact, areas)), missed, remedy)
