"""From any form of graph to its links."""

from __future__ import annotations

import os
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bigglmm.errors import BigGLMMError
from bigglmm.io.graphs import gis, polygons, tables
from bigglmm.io.graphs.neighbour_files import Links, read_neighbour_file
from bigglmm.io.rows import text
from bigglmm.io.rows.files import COMPRESSED, discover
from bigglmm.io.rows.frames import library_of
from bigglmm.io.rows.source import Source, as_source
from bigglmm.io.rows.streams import is_stream
from bigglmm.values.labels import spell_one


def links_of(source: Any, ids: object, columns: Sequence[str] | None, tolerance: float | None) -> tuple[Links, object]:
    """Return a graph's links, and the ids that are still to be applied to them."""
    if columns is None and polygons.holds_polygons(source):
        return polygons.links_of(source, ids, tolerance), None
    if tolerance is not None:
        raise BigGLMMError("tolerance= is for polygons, and this graph has none. Leave it out.")
    table = as_source(source)
    if table.paths is not None:
        return _from_file(table, columns), ids
    if library_of(table.path) is not None or is_stream(table.path):
        return tables.from_frame(table, columns), ids
    if columns is not None:
        raise BigGLMMError("columns= is for a table of neighbours, and this graph is none. Leave it out.")
    return _from_object(source), ids


def _from_object(source: Any) -> Links:
    """Return the links of a graph that is neither polygons nor a table."""
    library = type(source).__module__.partition(".")[0]
    if library == "pandas" and source.ndim == 1:
        source = source.to_dict()
    if library == "libpysal":
        distinct_weights = {weight for row in getattr(source, "weights", {}).values() for weight in row}
        return replace(_from_lists(source.neighbors, has_all_areas=True), weighted=len(distinct_weights) > 1)
    if library == "networkx":
        return _from_lists({node: list(source.adj[node]) for node in source}, has_all_areas=True)
    if isinstance(source, Mapping):
        return _from_lists(source, has_all_areas=False)
    if library == "scipy" or (isinstance(source, np.ndarray) and source.ndim == 2 and source.shape[1] != 2):
        return _from_matrix(source)
    if isinstance(source, list | tuple | set | np.ndarray) and all(np.shape(pair) == (2,) for pair in source):
        starts = [start for start, _ in source]
        ends = [end for _, end in source]
        return Links(starts, ends, None, "edges", directed=False, reading="pairs")
    raise BigGLMMError(
        f"A {type(source).__name__} is not a graph. Give an edge list, a GAL, GWT, INLA or WinBUGS file, a dict "
        "of neighbours, a libpysal or networkx object, or Graph(matrix, ids=...)."
    )


def _from_lists(lists: Mapping[object, Iterable[object]], *, has_all_areas: bool) -> Links:
    """Return the links of each area's list. Unless the keys are all the areas, any other neighbour is one too."""
    for area, others in lists.items():
        if isinstance(others, str | bytes) or not isinstance(others, Iterable):
            raise BigGLMMError(f"In the graph, {area!r} must have a list of neighbours, not {others!r}.")
    neighbours = {area: list(others) for area, others in lists.items()}
    starts = [area for area, others in neighbours.items() for _ in others]
    ends = [other for others in neighbours.values() for other in others]
    areas = list(neighbours)
    if not has_all_areas:
        keys = set(map(spell_one, neighbours))
        areas += [word for word in dict.fromkeys(map(spell_one, ends)) if word not in keys]
    return Links(starts, ends, areas, "named")


def _from_matrix(matrix: Any) -> Links:
    from scipy import sparse

    if matrix.shape[0] != matrix.shape[1]:
        raise BigGLMMError(f"A neighbour matrix must be square, not {matrix.shape[0]} by {matrix.shape[1]}.")
    entries = sparse.coo_matrix(matrix)
    if not (entries.data >= 0).all():
        raise BigGLMMError("The neighbour matrix has negative or missing entries. Give the adjacency, 0 or 1.")
    is_link = entries.data != 0
    weighted = len(np.unique(entries.data[is_link])) > 1
    areas = np.arange(matrix.shape[0])
    return Links(entries.row[is_link], entries.col[is_link], areas, "matrix", weighted=weighted, reading="a matrix")


def _from_file(source: Source, columns: Sequence[str] | None) -> Links:
    """Read the links from a table, or from a file in one of the formats for neighbours."""
    assert source.paths is not None
    parquet, files = discover(source.paths, source.storage_options)
    if parquet:
        return tables.from_frame(source, columns)
    if files[0].base_name.endswith(".dbf"):
        return replace(tables.from_frame(Source(gis.read_tables(files)), columns), place=source.describe())
    if len(files) > 1:
        return tables.from_text(source, columns, None)
    place = files[0].name
    content, notes = text.decode(polygons.unpacked(files[0]), place, source.encoding)
    content = unicodedata.normalize("NFC", content)  # as rows in text are read
    stem, suffix = os.path.splitext(place.lower())
    if suffix in COMPRESSED:
        _, suffix = os.path.splitext(stem)
    links = read_neighbour_file(content, place, suffix) if columns is None else None
    if links is None:
        return tables.from_text(source, columns, content)
    return replace(links, notes=[*links.notes, *notes])
