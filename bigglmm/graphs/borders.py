"""Which polygons touch. A border without common vertices is never exactly shared, so some gap must be allowed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import shapely

from bigglmm.arrays import Floats, Ints
from bigglmm.errors import BigGLMMError

_NARROW = 2e-3  # of a usual area's width: a gap that is likelier a flaw of the drawing than a strait
_LONG = 25  # widths of such a gap, along which two areas must run for it to be a border and not a corner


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


def touching(shapes: Sequence[Mapping[str, object]], tolerance: float | None) -> Touching:
    try:
        polygons = np.array([shapely.geometry.shape(shape) for shape in shapes], object)
        if not np.isfinite(points := shapely.get_coordinates(polygons)).all() or not len(points):
            raise ValueError("they have no coordinates, or infinite ones")
        narrow = _NARROW * float(np.median(np.sqrt(shapely.area(polygons))))
        allowed = _rounding(points, narrow) if tolerance is None else float(tolerance)
        reach = max(allowed, narrow) if tolerance is None else allowed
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
    bridged, remedy = apart[gaps <= allowed], 1.1 * gaps[gaps > allowed][beside].max(initial=0)
    return Touching(np.vstack([pairs[meet], bridged]), allowed, len(bridged), apart[gaps > allowed][beside], remedy)
