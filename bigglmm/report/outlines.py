"""Where a term's areas lie: as polygons or as points, matched with its levels."""

from __future__ import annotations

from collections.abc import Mapping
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

_PAIRS = (("x", "y"), ("lon", "lat"), ("longitude", "latitude"), ("east", "north"))


class Outlines(NamedTuple):
    """at: each one's level, or -1. polygons: each one's rings, or else points: each one's x and y.

    names: from the column of labels, if the geometry has it. aspect: the length of a unit of y over one of x.
    """

    ids: list[str]
    at: Ints
    polygons: list[list[Floats]]
    points: Floats
    names: list[str] | None
    aspect: float


def aspect_of(y: Floats) -> float:
    """For degrees."""
    return 1 / max(float(np.cos(np.radians((y.min() + y.max()) / 2))), 0.1)


def _naming(columns: Mapping[str, object] | list[str], label: str | None) -> str | None:
    """Without a wish, a column that is called name."""
    return next((own for own in columns if own == label or (label is None and str(own).lower() == "name")), None)


def _words(batch: Batch, name: str) -> Array:
    known, words = batch.complete([name]), np.full(batch.n, "", object)
    own = batch.take(known).values[Column(name)]
    words[known] = own.words()[own.codes] if isinstance(own, Text) else spell(own)
    return words


def _points(geometry: Any, column: str, label: str | None) -> tuple[Array, Floats, list[str] | None, bool]:
    """From a table with the term's column, or else ids first, and then x and y. Last, whether those are degrees."""
    table = as_source(geometry).open()
    names = table.names([column])
    key, label = column if column in names else names[0], _naming(names, label)
    if len(others := [name for name in names if name not in (key, label)]) < 2:
        raise BigGLMMError(f"Coordinates need three columns, an id, x and y, but there are only {examples(names)}.")
    wanted = [key, *next((pair for pair in _PAIRS if set(pair) <= set(others)), others[:2])]
    selection = table.select(list(dict.fromkeys([*wanted, label or key])), {key: "label", label or key: "label"})
    if {selection.types[name].kind for name in wanted[1:]} - {"integer", "float"}:
        raise BigGLMMError(f"The coordinates {examples(wanted[1:])} must be numbers.")
    parts = []
    for place, arrays in (batch for partition in selection.partitions for batch in partition.batches()):
        batch = Batch.of(place, arrays, selection.types)
        values = [(batch := batch.take(batch.complete(wanted))).values[Column(name)] for name in wanted]
        parts.append([*(v.words()[v.codes] if isinstance(v, Text) else v for v in values), _words(batch, label or key)])
    ids, x, y, words = map(np.concatenate, zip(*parts, strict=True))
    points = np.column_stack([x, y]).astype(float)
    return ids, points, words.tolist() if label else None, wanted[1].lower().startswith("lon")


def has_polygons(geometry: object) -> bool:
    return hasattr(geometry, "__geo_interface__") or isinstance(geometry, dict) or holds_polygons(geometry)


def columns_in(geometry: object) -> list[str]:
    if not has_polygons(geometry):
        return as_source(geometry).open().names()
    return list(dict.fromkeys(name for own in features_of(geometry) for name in own.get("properties") or ()))


def ids_in(geometry: object, ids: object, column: str, levels: Array) -> tuple[Array, object]:
    """Those that it would take for a column's, and what the geometry calls them."""
    if not has_polygons(geometry):
        return _points(geometry, column, None)[0], column if column in columns_in(geometry) else None
    found = as_levels(read_polygons(geometry, ids, spell(levels))[0])
    return found, ids if isinstance(ids, str) else column if ids is None and column in columns_in(geometry) else None


def _unwrap(parts: list[Floats], points: Floats) -> None:
    """A country astride the date line is drawn whole."""
    x = points[:, 0]
    if np.ptp(x) > 300 and np.ptp(x % 360) < 200:
        for own in parts:
            own[:, 0] %= 360


def read_outlines(geometry: object, ids: object, column: str, levels: Array, label: str | None = None) -> Outlines:
    polygons: list[list[Floats]] = []
    if has_polygons(geometry):
        features = features_of(geometry)
        areas, shapes = read_polygons({"features": features}, ids, spell(levels))
        rows = [own.get("properties") or {} for own in features]
        found, label = as_levels(areas), _naming({name: None for row in rows for name in row}, label)
        names = label and ["" if (own := row.get(label)) is None or own != own else spell_one(own) for row in rows]
        try:
            polygons = [rings(shape) for shape in shapes]
            points = np.concatenate(parts := [ring for own in polygons for ring in own])
        except (KeyError, IndexError, TypeError, ValueError):
            raise BigGLMMError("The polygons' coordinates are not lists of x and y. Export them again.") from None
        # Small whole numbers are more likely a lattice's than degrees.
        degrees = bool((np.abs(points) <= (360, 90)).all() and (2 * points % 1).any())
    else:
        found, points, names, degrees = _points(geometry, column, label)
        parts, degrees = [points], degrees and bool((np.abs(points) <= (360, 90)).all())
    if ((at := Finder(levels)(found)) < 0).all():
        raise BigGLMMError(
            f"None of the map's ids ({examples(spell(found[:4]), 3)}) is a level of {column} "
            f"({examples(spell(levels[:4]), 3)}). Name the right ones with ids=."
        )
    if not np.isfinite(points).all():
        raise BigGLMMError("Some of the map's coordinates are not finite. Correct or remove those areas.")
    if degrees:
        _unwrap(parts, points)
    aspect = aspect_of(points[:, 1]) if degrees else 1.0
    return Outlines(spell(found), at, polygons, points[: 0 if polygons else None], names or None, aspect)
