"""Areas as polygons: from GeoJSON, a GeoDataFrame, or the files of GIS programs."""

from __future__ import annotations

import io
import json
import zipfile
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.errors import BigGLMMError, examples
from bigglmm.findings import Finding
from bigglmm.findings.graphs import GapsBridged
from bigglmm.io.graphs import gis
from bigglmm.io.graphs.neighbour_files import Links
from bigglmm.io.rows import text
from bigglmm.io.rows.files import File, discover
from bigglmm.io.rows.partitions import respelled
from bigglmm.io.rows.source import Source, as_source
from bigglmm.limits import MAX_GRAPH_BYTES
from bigglmm.values.labels import spell_one

Shape = Mapping[str, Any]
"""A GeoJSON geometry."""

_GIS_SIGNATURES = (b"SQLite format 3", b"\0\0\x27\x0a", b"fgb")  # of a GeoPackage, a shapefile and FlatGeobuf
_BEFORE_JSON = b"\xef\xbb\xbf\xff\xfe\0 \t\r\n"  # byte-order marks and blanks, in any Unicode encoding


def unpacked(file: File) -> bytes:
    """Return the contents of a graph's file, unless they are too large."""
    with file.opened() as handle:
        stream = text.decompressed(handle, file.name)
        data = io.BytesIO()
        while block := stream.read(2**24):
            data.write(block)
            if data.tell() > MAX_GRAPH_BYTES:
                raise BigGLMMError(f"{file.name} is larger than {MAX_GRAPH_BYTES:,} bytes, the limit for a graph.")
    return data.getvalue()


def _format(source: Source) -> tuple[str, list[File]]:
    """Return the format of a source's polygons, and its files.

    The format is "json", "parquet" or "gis", or empty if the files hold no polygons.
    """
    parquet, others = discover(source.paths or (), source.storage_options)
    with (parquet or others)[0].opened() as handle:
        if parquet:
            import pyarrow.parquet as pq

            is_geoparquet = b"geo" in (pq.read_metadata(handle).metadata or {})
            return "parquet" if is_geoparquet else "", parquet
        magic = handle.read(16)
        name = others[0].name.lower()
        if magic.startswith(_GIS_SIGNATURES) or name.endswith(gis.SUFFIXES):
            return "gis", others
        members = zipfile.ZipFile(handle).namelist() if magic.startswith(b"PK\3\4") else []
        if any(member.lower().endswith(gis.SUFFIXES) for member in members):
            return "gis", others
        handle.seek(0)
        head = text.decompressed(handle, name).read(200)
    is_json = len(others) == 1 and head.lstrip(_BEFORE_JSON).startswith(b"{")
    return "json" if is_json else "", others


def holds_polygons(source: object) -> bool:
    """Return whether an object, a text or a file holds polygons."""
    if type(source).__module__.startswith("geopandas"):
        return True
    if isinstance(source, Mapping):
        return source.get("type") == "FeatureCollection"
    if isinstance(source, str) and source.lstrip().startswith("{"):
        return True
    if as_source(source).paths is None:
        return False
    kind, _ = _format(as_source(source))
    return bool(kind)


def _loaded(source: Any) -> Any:
    """Return polygons from a file or from text as a GeoDataFrame or as GeoJSON's dicts, and others as they are."""
    is_text = isinstance(source, str) and source.lstrip().startswith("{")
    if not is_text and as_source(source).paths:
        kind, files = _format(as_source(source))
        if kind in ("gis", "parquet"):
            return gis.read_layers(files, is_parquet=kind == "parquet")
        source, _ = text.decode(unpacked(files[0]), files[0].name)
    source = source.path if isinstance(source, Source) else source
    if not isinstance(source, str):
        return source
    try:
        return json.loads(source)
    except (ValueError, RecursionError) as error:
        raise BigGLMMError(f"The polygons are not valid GeoJSON ({error}). Export them again.") from None


def _of_frame(frame: Any) -> Mapping[str, Any]:
    """Return a GeoDataFrame as GeoJSON. Its index is an id only if it has a name or is text, and so no row number."""
    name = frame.index.name
    if isinstance(name, str) and name not in getattr(frame, "columns", ()):
        frame = frame.reset_index(drop=False).set_index(frame.index)
    collection = frame.__geo_interface__
    if name is None and frame.index.dtype.kind in "iuf":
        for feature in collection["features"]:
            del feature["id"]
    return collection


def features_of(source: Any) -> list[Mapping[str, Any]]:
    """Return polygons in any form as the features of GeoJSON."""
    source = _loaded(source)
    if hasattr(source, "reset_index") and hasattr(source, "__geo_interface__"):
        source = _of_frame(source)
    source = getattr(source, "__geo_interface__", source)
    features = source.get("features") if isinstance(source, Mapping) else None
    if not isinstance(features, list) or not features or not all(isinstance(f, Mapping) for f in features):
        raise BigGLMMError("The polygons must be a GeoJSON FeatureCollection or a GeoDataFrame.")
    if not all(isinstance(f.get(part) or {}, Mapping) for f in features for part in ("properties", "geometry")):
        raise BigGLMMError("The polygons are not valid GeoJSON: a feature's parts must be objects. Export them again.")
    return features


def read_polygons(source: Any, ids: Any, known: Collection[str] = ()) -> tuple[list[object], list[Shape]]:
    """Return the id and the shape of each polygon.

    ids: a property or a list. Without it, the one property that holds most of the `known` ids is taken.
    """
    features = features_of(source)
    rows = [dict(feature.get("properties") or {}) for feature in features]
    # A feature's own id is often its row number, so a property such as ID comes before it.
    if not any(str(name).casefold() == "id" for name in rows[0]) and features[0].get("id") is not None:
        rows = [{"id": feature.get("id"), **row} for feature, row in zip(features, rows, strict=True)]
    if isinstance(ids, str):
        written = dict(zip(respelled(list(map(str, rows[0])), [ids]), rows[0], strict=True))
        ids = written.get(ids, ids)
    if ids is None and known:
        ids = _best_property(rows, set(known))
    if ids is None or (isinstance(ids, str) and any(row.get(ids) is None for row in rows)):
        raise BigGLMMError(f"Name the property that holds every polygon's id with ids=, among {examples(rows[0], 12)}.")
    areas = [row[ids] for row in rows] if isinstance(ids, str) else list(ids)
    shapes = [feature.get("geometry") or {} for feature in features]
    if len(areas) != len(shapes):
        raise BigGLMMError(f"There are {len(shapes):,} polygons but {len(areas):,} ids. Give one for each.")
    kinds = [shape.get("type") for shape in shapes]
    other = [area for area, kind in zip(areas, kinds, strict=True) if kind not in ("Polygon", "MultiPolygon")]
    if other:
        raise BigGLMMError(f"Areas {examples(other)} are not polygons. Correct or remove them.")
    return areas, shapes


def _best_property(rows: list[dict[str, object]], known: set[str]) -> str | None:
    """Return the property that holds most of the known ids, unless different ones hold as many."""
    columns = {name: tuple(spell_one(row.get(name)) for row in rows) for name in rows[0]}
    n_known = {name: len(known & set(values)) for name, values in columns.items()}
    best = [name for name, count in n_known.items() if count == max(n_known.values()) > 0]
    return best[0] if len({columns[name] for name in best}) == 1 else None


def rings(shape: Shape) -> list[Floats]:
    """Return the outlines and the holes of a shape, each as points (n, 2)."""
    parts = [shape["coordinates"]] if shape["type"] == "Polygon" else shape["coordinates"]
    return [np.array(ring, float)[:, :2] for part in parts for ring in part if len(ring)]


def links_of(source: object, ids: object, tolerance: float | None) -> Links:
    """Return the links between the polygons that touch."""
    source = _loaded(source)
    areas, shapes = read_polygons(source, ids)
    try:
        from bigglmm.io.graphs.borders import touching
    except ImportError:
        raise BigGLMMError(f"Finding neighbours from polygons needs shapely. {gis.INSTALL}") from None
    contacts = touching(shapes, tolerance, getattr(source, "crs", None))
    notes: list[Finding] = []
    if contacts.n_bridged:
        notes.append(GapsBridged(contacts.n_bridged, contacts.tolerance))
    if len(contacts.missed):
        a, b = contacts.missed[0]
        raise BigGLMMError(
            f"{len(contacts.missed):,} pairs of areas, such as {areas[a]!r} and {areas[b]!r}, run side by side "
            f"without touching. To make them neighbours, give Graph(..., tolerance={contacts.bridging_tolerance:.2g}); "
            f"to keep them apart, tolerance={contacts.tolerance:.2g}."
        )
    starts = [areas[j] for j in contacts.pairs[:, 0]]
    ends = [areas[j] for j in contacts.pairs[:, 1]]
    reading = f"polygons, which are neighbours if they come within {contacts.tolerance:.2g} of each other"
    return Links(starts, ends, areas, "named", directed=False, notes=notes, reading=reading)
