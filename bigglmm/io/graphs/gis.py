"""The files of GIS programs, read by GDAL: layers of polygons, and dBase tables."""

from __future__ import annotations

import os
import re
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from bigglmm.errors import BigGLMMError, examples
from bigglmm.io.files import store
from bigglmm.io.rows.files import File

if TYPE_CHECKING:
    import pandas as pd

SUFFIXES = (".shp", ".gpkg", ".fgb", ".shp.zip")
INSTALL = "Run: pip install 'bigglmm[geo]'"
_SIDECARS = {".shp": (".shx", ".dbf", ".prj", ".cpg"), ".dbf": (".cpg",)}


@contextmanager
def _on_disk(file: File) -> Iterator[str]:
    """Yield a file's path, or that of a copy, since GDAL's own client would not understand fsspec's options."""
    try:
        import geopandas  # noqa: F401
        import pyogrio  # noqa: F401
    except ImportError:
        raise BigGLMMError(f"Reading {file.name} needs geopandas. {INSTALL}") from None
    with tempfile.TemporaryDirectory(prefix="bigglmm-") as folder, file.opened() as handle:
        if not store.is_url(file.path):
            yield file.path
            return
        name, rest = store.split(file.path)
        stem, suffix = os.path.splitext(name)
        for other in _SIDECARS.get(suffix.lower(), ()):
            beside = stem + (other.upper() if suffix.isupper() else other) + rest
            if store.exists(beside, file.options):
                Path(folder, "areas" + other).write_bytes(store.read_bytes(beside, file.options))
        copy = Path(folder, "areas" + suffix.lower())
        copy.write_bytes(handle.read())
        yield str(copy)


def _read_layer(path: str, name: str) -> pd.DataFrame:
    """Return a file's one layer of polygons. name: what messages call the file."""
    import geopandas
    import pyogrio

    if zipfile.is_zipfile(path):  # GDAL looks only at an archive's top
        with zipfile.ZipFile(path) as archive:
            inside = [member for member in archive.namelist() if member.lower().endswith(SUFFIXES) and member[0] != "_"]
        path = f"/vsizip/{{{path}}}/{inside[0]}" if len(inside) == 1 else path
    layers = [layer for layer, shape in pyogrio.list_layers(path) if shape and not re.search("Point|Line", shape)]
    if len(layers) != 1:
        raise BigGLMMError(
            f"{name} has {len(layers)} layers of polygons ({examples(layers)}). Give one, as "
            "geopandas.read_file(path, layer=...) reads it."
        )
    # GDAL keeps a table's primary key apart from its columns. Under the usual name it only numbers the rows.
    key = pyogrio.read_info(path, layer=layers[0]).get("fid_column")
    frame = geopandas.read_file(path, layer=layers[0], engine="pyogrio", fid_as_index=True)
    if key and key != "fid" and key not in frame.columns:
        frame[key] = frame.index
    return frame.reset_index(drop=True)


def read_layers(files: list[File], *, is_parquet: bool) -> pd.DataFrame:
    """Return the polygons of some files as one GeoDataFrame."""
    import pandas as pd

    frames = []
    for file in files:
        with _on_disk(file) as path:
            import geopandas

            frames.append(geopandas.read_parquet(path) if is_parquet else _read_layer(path, file.name))
    return frames[0] if len(frames) == 1 else pd.concat(frames, ignore_index=frames[0].index.name is None)


def read_tables(files: list[File]) -> pd.DataFrame:
    """Return the rows of some .dbf files as one frame."""
    import pandas as pd

    frames = []
    for file in files:
        with _on_disk(file) as path:
            import pyogrio

            frames.append(pyogrio.read_dataframe(path, read_geometry=False))
    return pd.concat(frames, ignore_index=True)
