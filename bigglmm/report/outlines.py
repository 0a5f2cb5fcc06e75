"""Where a term's areas lie: as polygons or as points, matched with its levels."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.errors import BigGLMMError, examples
from bigglmm.formula.evaluate import Text
from bigglmm.formula.nodes import Column
from bigglmm.io.graphs.polygons import features_of, holds_polygons, read_polygons, rings
from bigglmm.io.rows.batches import Batch
from bigglmm.io.rows.source import as_source
from bigglmm.values.labels import Finder, as_levels, spell, spell_one

_COORDINATE_NAMES = (("x", "y"), ("lon", "lat"), ("longitude", "latitude"), ("east", "north"))
_LARGEST_DEGREES = (360, 90)


class Outlines(NamedTuple):
    """The shapes of a geometry. They are either `polygons`, each a list of rings, or `points`, of shape (n, 2).

    levels: the number of each shape's level in the term, or -1.
    names: each shape's label, if the geometry has a column of them.
    aspect: the length of a unit of y over that of a unit of x.
    """

    ids: list[str]
    levels: Ints
    polygons: list[list[Floats]]
    points: Floats
    names: list[str] | None
    aspect: float


class _Geometry(NamedTuple):
    """A geometry as it was read. `points` are all the polygons' corners, if there are polygons."""

    ids: Array
    polygons: list[list[Floats]]
    points: Floats
    names: list[str] | None
    is_in_degrees: bool


def aspect_of(latitudes: Floats) -> float:
    """Return the length of a degree of latitude over that of a degree of longitude, in the middle of a map."""
    middle = (latitudes.min() + latitudes.max()) / 2
    return 1 / max(float(np.cos(np.radians(middle))), 0.1)


def has_polygons(geometry: object) -> bool:
    """Tell whether a geometry is of polygons, and not a table of coordinates."""
    return hasattr(geometry, "__geo_interface__") or isinstance(geometry, dict) or holds_polygons(geometry)


def columns_in(geometry: object) -> list[str]:
    """Return the names of a geometry's columns or properties."""
    if not has_polygons(geometry):
        return as_source(geometry).open().names()
    return list(dict.fromkeys(name for feature in features_of(geometry) for name in feature.get("properties") or ()))


def _label_column(columns: Iterable[str], label: str | None) -> str | None:
    """Return `label` if it is among the columns. If the user gave none, return a column that is called name."""
    if label is not None:
        return label if label in columns else None
    return next((column for column in columns if str(column).lower() == "name"), None)


def _values(batch: Batch, name: str) -> Array:
    values = batch.values[Column(name)]
    return values.words()[values.codes] if isinstance(values, Text) else values


def _labels(batch: Batch, name: str) -> Array:
    """Return a column as text, which is empty where a value is missing."""
    is_known = batch.complete([name])
    labels = np.full(batch.n, "", object)
    labels[is_known] = spell(_values(batch.take(is_known), name))
    return labels


def _read_points(geometry: Any, column: str, label: str | None) -> _Geometry:
    """Read a table of coordinates. Its ids are in the term's column, or else in its first."""
    table = as_source(geometry).open()
    names = table.names([column])
    key = column if column in names else names[0]
    label = _label_column(names, label)
    others = [name for name in names if name not in (key, label)]
    if len(others) < 2:
        raise BigGLMMError(f"Coordinates need three columns, an id, x and y, but there are only {examples(names)}.")
    x, y = next((pair for pair in _COORDINATE_NAMES if set(pair) <= set(others)), others[:2])
    shown = label or key
    selection = table.select(list(dict.fromkeys([key, x, y, shown])), {key: "label", shown: "label"})
    if {selection.types[x].kind, selection.types[y].kind} - {"integer", "float"}:
        raise BigGLMMError(f"The coordinates {examples([x, y])} must be numbers.")

    parts = []
    for partition in selection.partitions:
        for place, arrays in partition.batches():
            batch = Batch.of(place, arrays, selection.types)
            batch = batch.take(batch.complete([key, x, y]))
            parts.append([_values(batch, key), _values(batch, x), _values(batch, y), _labels(batch, shown)])
    ids, xs, ys, labels = map(np.concatenate, zip(*parts, strict=True))
    points = np.column_stack([xs, ys]).astype(float)
    is_in_degrees = x.lower().startswith("lon") and bool((np.abs(points) <= _LARGEST_DEGREES).all())
    return _Geometry(ids, [], points, labels.tolist() if label else None, is_in_degrees)


def _spell_label(value: object) -> str:
    is_missing = value is None or value != value
    return "" if is_missing else spell_one(value)


def _read_shapes(geometry: object, ids: object, levels: Array, label: str | None) -> _Geometry:
    """Read polygons. Unless the user names their ids, those are the property that best matches `levels`."""
    features = features_of(geometry)
    areas, shapes = read_polygons({"features": features}, ids, spell(levels))
    properties = [feature.get("properties") or {} for feature in features]
    label = _label_column(dict.fromkeys(name for row in properties for name in row), label)
    names = [_spell_label(row.get(label)) for row in properties] if label else None
    try:
        polygons = [rings(shape) for shape in shapes]
        corners = np.concatenate([ring for polygon in polygons for ring in polygon])
    except (KeyError, IndexError, TypeError, ValueError):
        raise BigGLMMError("The polygons' coordinates are not lists of x and y. Export them again.") from None
    # Small whole numbers and halves are more likely a lattice's than degrees.
    is_in_degrees = bool((np.abs(corners) <= _LARGEST_DEGREES).all() and (2 * corners % 1).any())
    return _Geometry(as_levels(areas), polygons, corners, names, is_in_degrees)


def ids_in(geometry: object, ids: object, column: str, levels: Array) -> tuple[Array, str | None]:
    """Return the ids that a geometry would give a column with these levels, and its name for them if that is known."""
    if has_polygons(geometry):
        areas, _ = read_polygons(geometry, ids, spell(levels))
        values = as_levels(areas)
        if ids is not None:
            return values, ids if isinstance(ids, str) else None
    else:
        values = _read_points(geometry, column, None).ids
    return values, column if column in columns_in(geometry) else None


def _join_across_the_date_line(geometry: _Geometry) -> None:
    """Change the longitudes in place, so that a country astride the date line is drawn whole."""
    longitudes = geometry.points[:, 0]
    if np.ptp(longitudes) > 300 and np.ptp(longitudes % 360) < 200:
        longitudes %= 360
        for polygon in geometry.polygons:
            for ring in polygon:
                ring[:, 0] %= 360


def read_outlines(geometry: object, ids: object, column: str, levels: Array, label: str | None = None) -> Outlines:
    """Return a geometry's shapes, matched with the `levels` of a column. `label` names a column of labels."""
    if has_polygons(geometry):
        read = _read_shapes(geometry, ids, levels, label)
    else:
        read = _read_points(geometry, column, label)
    matches = Finder(levels)(read.ids)
    if (matches < 0).all():
        raise BigGLMMError(
            f"None of the map's ids ({examples(spell(read.ids[:4]), 3)}) is a level of {column} "
            f"({examples(spell(levels[:4]), 3)}). Name the right ones with ids=."
        )
    if not np.isfinite(read.points).all():
        raise BigGLMMError("Some of the map's coordinates are not finite. Correct or remove those areas.")
    aspect = 1.0
    if read.is_in_degrees:
        _join_across_the_date_line(read)
        aspect = aspect_of(read.points[:, 1])
    points = read.points[:0] if read.polygons else read.points
    return Outlines(spell(read.ids), matches, read.polygons, points, read.names or None, aspect)
