"""Areas as polygons, from GeoJSON or a GeoDataFrame."""

from __future__ import annotations

import json
import os
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.errors import BigGLMMError, examples
from bigglmm.model.labels import spell_one
from bigglmm.runtime import store
from bigglmm.sources.source import Source
from bigglmm.sources.text import decode

Shape = Mapping[str, Any]
"""A GeoJSON geometry."""


def _features(source: Any) -> list[Mapping[str, Any]]:
    options = None
    if isinstance(source, Source):
        source, options = source.paths[0] if source.paths else source.path, source.storage_options
    if isinstance(source, str | os.PathLike):
        content = os.fspath(source)
        if not content.lstrip().startswith("{"):
            content = decode(store.read_bytes(source, options), "the GeoJSON")[0]
        try:
            source = json.loads(content)
        except (ValueError, RecursionError) as error:
            raise BigGLMMError(f"The polygons are not valid GeoJSON ({error}). Export them again.") from None
    source = getattr(source, "__geo_interface__", source)
    features = source.get("features") if isinstance(source, Mapping) else None
    if not isinstance(features, list) or not features or not all(isinstance(f, Mapping) for f in features):
        raise BigGLMMError("The polygons must be a GeoJSON FeatureCollection or a GeoDataFrame.")
    return features


def read_polygons(source: Any, ids: Any, known: Collection[str] = ()) -> tuple[list[object], list[Shape]]:
    """ids: a property or a list. Without it, the one property that holds most of the `known` ids is taken."""
    features = _features(source)
    rows = [{"id": feature.get("id"), **(feature.get("properties") or {})} for feature in features]
    if ids is None and known:
        ids = _best_property(rows, set(known))
    if ids is None or (isinstance(ids, str) and any(row.get(ids) is None for row in rows)):
        raise BigGLMMError(f"Name the property that holds every polygon's id with ids=, among {examples(rows[0], 12)}.")
    areas = [row[ids] for row in rows] if isinstance(ids, str) else list(ids)
    shapes = [feature.get("geometry") or {} for feature in features]
    if len(areas) != len(shapes):
        raise BigGLMMError(f"There are {len(shapes):,} polygons but {len(areas):,} ids. Give one for each.")
    if other := [a for a, s in zip(areas, shapes, strict=True) if s.get("type") not in ("Polygon", "MultiPolygon")]:
        raise BigGLMMError(f"Areas {examples(other)} are not polygons. Correct or remove them.")
    return areas, shapes


def _best_property(rows: list[dict[str, object]], known: set[str]) -> str | None:
    columns = {name: tuple(spell_one(row.get(name)) for row in rows) for name in rows[0]}
    found = {name: len(known & set(values)) for name, values in columns.items()}
    best = [name for name, count in found.items() if count == max(found.values()) > 0]
    return best[0] if len({columns[name] for name in best}) == 1 else None


def rings(shape: Shape) -> list[Floats]:
    parts = [shape["coordinates"]] if shape["type"] == "Polygon" else shape["coordinates"]
    return [np.array(ring, float)[:, :2] for part in parts for ring in part if len(ring)]


def touching(shapes: list[Shape]) -> tuple[Ints, Ints]:
    """The pairs that share a point."""
    try:
        import shapely
    except ImportError:
        raise BigGLMMError("Finding neighbours from polygons needs shapely. Install bigglmm[geo].") from None
    polygons = [shapely.geometry.shape(shape) for shape in shapes]
    a, b = shapely.STRtree(polygons).query(polygons, predicate="intersects")
    return a[a < b], b[a < b]
