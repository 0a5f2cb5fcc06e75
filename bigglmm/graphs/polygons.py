"""Areas as polygons: from GeoJSON, a GeoDataFrame, or the files of GIS programs."""

from __future__ import annotations

import io
import json
import os
import re
import tempfile
import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.errors import BigGLMMError, Note, examples
from bigglmm.graphs.neighbour_files import Links
from bigglmm.limits import MAX_GRAPH_BYTES
from bigglmm.model.labels import spell_one
from bigglmm.runtime import store
from bigglmm.sources import text
from bigglmm.sources.files import File, discover
from bigglmm.sources.source import Source, as_source

Shape = Mapping[str, Any]
"""A GeoJSON geometry."""


_GIS = (".shp", ".gpkg", ".fgb", ".shp.zip")
_BESIDE = (".shx", ".dbf", ".prj", ".cpg")
_INSTALL = "Run: pip install 'bigglmm[geo]'"


def unpacked(file: File) -> bytes:
    with file.opened() as handle:
        stream, data = text.decompressed(handle, file.name), io.BytesIO()
        while block := stream.read(2**24):
            if data.write(block) and data.tell() > MAX_GRAPH_BYTES:
                raise BigGLMMError(f"{file.name} is larger than {MAX_GRAPH_BYTES:,} bytes, the limit for a graph.")
    return data.getvalue()


def _format(source: Source) -> tuple[str, list[File]]:
    """json, parquet or gis; empty if the files hold no polygons."""
    parquet, others = discover(source.paths or (), source.storage_options)
    with (parquet or others)[0].opened() as handle:
        if parquet:
            import pyarrow.parquet as pq

            return "parquet" * (b"geo" in (pq.read_metadata(handle).metadata or {})), parquet
        magic, name = handle.read(16), others[0].name.lower()
        if magic.startswith((b"SQLite format 3", b"\0\0\x27\x0a", b"fgb")) or name.endswith(_GIS):
            return "gis", others
        if magic.startswith(b"PK\3\4") and any(n.lower().endswith(_GIS) for n in zipfile.ZipFile(handle).namelist()):
            return "gis", others
        handle.seek(0)
        head = text.decompressed(handle, name).read(200)
    return "json" * (len(others) == 1 and head.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{")), others


def holds_polygons(source: object) -> bool:
    if type(source).__module__.startswith("geopandas"):
        return True
    if isinstance(source, Mapping):
        return source.get("type") == "FeatureCollection"
    if isinstance(source, str) and source.lstrip().startswith("{"):
        return True
    return (origin := as_source(source)).paths is not None and bool(_format(origin)[0])


def _read_gis(kind: str, files: list[File]) -> object:
    try:
        import geopandas
        import pandas as pd
        import pyogrio
    except ImportError:
        raise BigGLMMError(f"Reading {files[0].name} needs geopandas. {_INSTALL}") from None
    frames = []
    for file in files:
        with tempfile.TemporaryDirectory(prefix="bigglmm-") as folder, file.opened() as handle:
            path = file.path
            if store.is_url(path):  # GDAL has its own client, which would not understand fsspec's options
                (stem, suffix), path = os.path.splitext(file.path), os.path.join(folder, "areas")
                for other in _BESIDE * (suffix.lower() == ".shp"):
                    if store.exists(stem + other, file.options):
                        Path(path + other).write_bytes(store.read_bytes(stem + other, file.options))
                Path(path := path + suffix.partition("?")[0]).write_bytes(handle.read())
            if kind == "parquet":
                frames.append(geopandas.read_parquet(path))
                continue
            if zipfile.is_zipfile(path):  # GDAL looks only at an archive's top
                inside = [n for n in zipfile.ZipFile(path).namelist() if n.lower().endswith(_GIS) and n[0] != "_"]
                path = f"/vsizip/{{{path}}}/{inside[0]}" if len(inside) == 1 else path
            layers = [name for name, shape in pyogrio.list_layers(path) if shape and not re.search("Point|Line", shape)]
            if len(layers) != 1:
                raise BigGLMMError(
                    f"{file.name} has {len(layers)} layers of polygons ({examples(layers)}). Give one, as "
                    "geopandas.read_file(path, layer=...) reads it."
                )
            frames.append(geopandas.read_file(path, layer=layers[0], engine="pyogrio"))
    return frames[0] if len(frames) == 1 else pd.concat(frames, ignore_index=True)


def features_of(source: Any) -> list[Mapping[str, Any]]:
    if not (isinstance(source, str) and source.lstrip().startswith("{")) and (origin := as_source(source)).paths:
        kind, files = _format(origin)
        source = (
            _read_gis(kind, files) if kind in ("gis", "parquet") else text.decode(unpacked(files[0]), files[0].name)[0]
        )
    if isinstance(source := source.path if isinstance(source, Source) else source, str):
        try:
            source = json.loads(source)
        except (ValueError, RecursionError) as error:
            raise BigGLMMError(f"The polygons are not valid GeoJSON ({error}). Export them again.") from None
    if (
        hasattr(source, "reset_index")
        and isinstance(name := source.index.name, str)
        and name not in getattr(source, "columns", ())
    ):
        source = source.reset_index(drop=False).set_index(source.index)
    source = getattr(source, "__geo_interface__", source)
    features = source.get("features") if isinstance(source, Mapping) else None
    if not isinstance(features, list) or not features or not all(isinstance(f, Mapping) for f in features):
        raise BigGLMMError("The polygons must be a GeoJSON FeatureCollection or a GeoDataFrame.")
    if not all(isinstance(f.get(part) or {}, Mapping) for f in features for part in ("properties", "geometry")):
        raise BigGLMMError("The polygons are not valid GeoJSON: a feature's parts must be objects. Export them again.")
    return features


def read_polygons(source: Any, ids: Any, known: Collection[str] = ()) -> tuple[list[object], list[Shape]]:
    """ids: a property or a list. Without it, the one property that holds most of the `known` ids is taken."""
    features = features_of(source)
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


def links_of(source: object, ids: object, tolerance: float | None) -> Links:
    areas, shapes = read_polygons(source, ids)
    try:
        from bigglmm.graphs.borders import touching
    except ImportError:
        raise BigGLMMError(f"Finding neighbours from polygons needs shapely. {_INSTALL}") from None
    found, notes = touching(shapes, tolerance), []
    if found.bridged:
        notes.append(
            Note(f"{found.bridged:,} pairs of areas are neighbours across gaps of at most {found.tolerance:.2g}.")
        )
    if len(found.missed):
        a, b = found.missed[0]
        warning = (
            f"{len(found.missed):,} pairs of areas, such as {areas[a]!r} and {areas[b]!r}, run side by side without "
            f"touching, and are not neighbours. To make them so, give Graph(..., tolerance={found.remedy:.2g}); "
            "to keep them apart, tolerance=0."
        )
        notes.append(Note(warning, True))
    ends = ([areas[j] for j in end] for end in found.pairs.T)
    reading = f"polygons, which are neighbours if they come within {found.tolerance:.2g} of each other"
    return Links(next(ends), next(ends), areas, "named", directed=False, notes=notes, reading=reading)
