"""From any form of graph to its links, and from those to one checked graph."""

from __future__ import annotations

import io
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bigglmm.arrays import Array
from bigglmm.effects.graph import Neighbours
from bigglmm.errors import BigGLMMError, Note, examples
from bigglmm.graphs.neighbour_files import Links, read_neighbour_file
from bigglmm.limits import MAX_GRAPH_BYTES
from bigglmm.model.formula.evaluate import Text, is_numeral
from bigglmm.model.labels import Finder, as_levels, spell, spell_one
from bigglmm.sources import text
from bigglmm.sources.batches import to_column
from bigglmm.sources.files import COMPRESSED, discover
from bigglmm.sources.frames import library_of
from bigglmm.sources.partitions import Table
from bigglmm.sources.source import Source, as_source


def links_of(source: Any, ids: object) -> tuple[Links, object]:
    """The links, and the ids that are still to be applied to them."""
    library = type(source).__module__.partition(".")[0]
    if library == "geopandas" or (isinstance(source, Mapping) and source.get("type") == "FeatureCollection"):
        return _from_polygons(source, ids), None
    if library == "libpysal":
        weights = getattr(source, "weights", {})
        links = _from_lists(source.neighbors, complete=True)
        links.weighted = len({w for row in weights.values() for w in row}) > 1
        return links, ids
    if library == "networkx":
        links = _from_lists({node: list(source.adj[node]) for node in source}, complete=True)
        return links, ids
    if isinstance(source, Mapping):
        return _from_lists(source, complete=False), ids
    if library == "scipy" or (isinstance(source, np.ndarray) and source.ndim == 2 and source.shape[1] != 2):
        return _from_matrix(source), ids
    if library == "pandas" and source.ndim == 2 and source.shape[0] == source.shape[1] > 2:
        names = list(map(spell_one, source.columns))
        if names == list(map(spell_one, source.index)):
            return _from_matrix(source.to_numpy(float)), names if ids is None else ids
    origin = as_source(source)
    if origin.paths is not None:
        return _from_file(origin, ids)
    if library_of(origin.path) is not None:
        return _from_table(origin.open(), origin), ids
    if isinstance(source, list | tuple | set | np.ndarray) and all(np.shape(pair) == (2,) for pair in source):
        return Links([a for a, _ in source], [b for _, b in source], None, "edges", directed=False), ids
    raise BigGLMMError(
        f"A {type(source).__name__} is not a graph. Give an edge list, a GAL, GWT, INLA or WinBUGS file, a dict "
        "of neighbours, a libpysal or networkx object, or Graph(matrix, ids=...)."
    )


def _from_polygons(source: Any, ids: object) -> Links:
    from bigglmm.graphs.polygons import read_polygons, touching

    areas, shapes = read_polygons(source, ids)
    a, b = touching(shapes)
    return Links([areas[i] for i in a], [areas[i] for i in b], areas, "named", directed=False)


def _from_lists(lists: Mapping[object, Iterable[object]], complete: bool) -> Links:
    for area, others in lists.items():
        if isinstance(others, str | bytes) or not isinstance(others, Iterable):
            raise BigGLMMError(f"In the graph, {area!r} must have a list of neighbours, not {others!r}.")
    rows = {area: list(others) for area, others in lists.items()}
    a, b = (
        [area for area, others in rows.items() for _ in others],
        [o for others in rows.values() for o in others],
    )
    known = set(map(spell_one, rows))
    extra = [] if complete else [word for word in dict.fromkeys(map(spell_one, b)) if word not in known]
    return Links(a, b, [*rows, *extra], "named")


def _from_matrix(matrix: Any) -> Links:
    from scipy import sparse

    if matrix.shape[0] != matrix.shape[1]:
        raise BigGLMMError(f"A neighbour matrix must be square, not {matrix.shape[0]} by {matrix.shape[1]}.")
    entries = sparse.coo_matrix(matrix)
    if not (entries.data >= 0).all():
        raise BigGLMMError("The neighbour matrix has negative or missing entries. Give the adjacency, 0 or 1.")
    some = entries.data != 0
    weighted = len(np.unique(entries.data[some])) > 1
    return Links(entries.row[some], entries.col[some], np.arange(matrix.shape[0]), "matrix", weighted=weighted)


def _from_file(source: Source, ids: object) -> tuple[Links, object]:
    assert source.paths is not None
    parquet, files = discover(source.paths, source.storage_options)
    if not parquet and len(files) == 1:
        place = files[0].name
        with files[0].opened() as handle:
            stream, data = text.decompressed(handle, place), io.BytesIO()
            while block := stream.read(2**24):
                if data.write(block) and data.tell() > MAX_GRAPH_BYTES:
                    raise BigGLMMError(f"{place} is larger than {MAX_GRAPH_BYTES:,} bytes, the limit for a graph.")
        content, notes = text.decode(data.getvalue(), place, source.encoding)
        if content.lstrip().startswith("{"):
            return _from_polygons(content, ids), None
        stem, suffix = os.path.splitext(place.lower())
        suffix = os.path.splitext(stem)[1] if suffix in COMPRESSED else suffix
        if (links := read_neighbour_file(content, place, suffix)) is not None:
            links.notes += notes
            return links, ids
    links = _from_table(source.open(), source)
    if not parquet:
        first = source.open().names()[:2]
        known = set(map(spell_one, [*links.a, *links.b]))
        if any(name in known for name in first) or all(map(is_numeral, first)):  # there is no header
            links = _from_table(source.open(headed=False), source)
    return links, ids


def _from_table(table: Table, source: Source) -> Links:
    if source.where is not None:
        raise BigGLMMError("where= does not apply to a graph. Filter the edge list first.")
    names = [name for name in table.names() if name and not name.startswith(("Unnamed: ", "__index_level_"))]
    if len(names) < 2:
        raise BigGLMMError(f"The edge list {table.description} needs two columns of ids, but has {examples(names)}.")
    if len(names) > 3 and all(map(is_numeral, names[1:])) and names[:2] != ["0", "1"]:
        raise BigGLMMError(f"{table.description} looks like a matrix. Read it, and give Graph(matrix, ids=...).")
    selection = table.select(names[:2], names[:2])
    ends: list[list[object]] = [[], []]
    for partition in selection.partitions:
        for place, arrays in partition.batches():
            for name, end in zip(names, ends, strict=False):
                values, gaps, _ = to_column(arrays[name], selection.types[name], name, place)
                column = (values.words()[values.codes] if isinstance(values, Text) else values).astype(object)
                column[[] if gaps is None else gaps] = None
                end += column.tolist()
    pairs = [(a, b) for a, b in zip(*ends, strict=True) if a is not None and b is not None]
    notes = selection.notes
    if lone := len(ends[0]) - len(pairs):
        notes = [*notes, Note(f"{lone:,} rows of the edge list lack an id, and give no edge.", True)]
    a, b = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
    return Links(a, b, None, "edges", table.description, False, notes=notes)


def _levels(values: Any) -> Array:
    array = np.asarray(values if isinstance(values, np.ndarray) or all(type(v) is int for v in values) else [""])
    return array.astype(np.int64) if array.dtype.kind == "i" else as_levels(values)


def settle(links: Links, ids: object, symmetrize: bool) -> Neighbours:
    a, b, form, notes = _levels(links.a), _levels(links.b), links.form, list(links.notes)
    if links.areas is not None:
        areas = _levels(links.areas)
    else:  # one end may be all numbers where the other has some text
        areas = np.union1d(a, b) if object not in (a.dtype, b.dtype) else as_levels({*spell(a), *spell(b)})
    if isinstance(ids, str) or not isinstance(ids, Iterable | None):
        raise BigGLMMError(f"ids must be a list of the areas' ids, not {ids!r}.")
    given = None if ids is None else _levels(list(ids))
    for listed in (areas, areas if given is None else given):
        distinct, counts = np.unique(listed, return_counts=True)
        if len(distinct) < len(listed):
            raise BigGLMMError(f"The ids of {links.place} repeat: {examples(distinct[counts > 1])}. Give each once.")
    if not len(areas):
        raise BigGLMMError(f"There are no areas in {links.place}. Check the graph.")
    names = areas
    if given is not None:
        named = form in ("named", "edges") and (Finder(given)(areas) >= 0).all()
        first = int(areas.min()) if areas.dtype != object else -1
        positional = first in (0, 1) and areas.max() - first + 1 == len(areas) == len(given)
        if named:
            areas = names = given
        elif positional:
            names = given[areas - first]
        else:
            raise BigGLMMError(
                f"ids has {len(given):,} values ({examples(given, 3)}), which neither name nor number the "
                f"{len(areas):,} areas of {links.place} ({examples(areas, 3)}). Give one id for each area, in order."
            )
        form = "named"
    find = Finder(areas)
    i, j = find(a).astype(np.int64), find(b).astype(np.int64)
    if (j < 0).any() or (i < 0).any():
        raise BigGLMMError(f"Some neighbours are not areas of {links.place}: {examples([*a[i < 0], *b[j < 0]])}.")
    if links.directed and (alone := ~np.isin(j * len(areas) + i, i * len(areas) + j)).any():
        if not symmetrize:
            pairs = "; ".join(f"{names[x]} lists {names[y]}" for x, y in zip(i[alone][:3], j[alone], strict=False))
            raise BigGLMMError(
                f"In {links.place}, {alone.sum():,} links are one-sided and not symmetric ({pairs}; but not the "
                "reverse). To count each as an edge, give Graph(source, symmetrize=True), or --symmetrize."
            )
        notes.append(Note(f"{alone.sum():,} one-sided links of the graph were made symmetric."))
    if links.weighted:
        notes.append(Note("The graph's weights are not used: areas are neighbours or not."))
    if form == "named" and given is None and areas.dtype != object and areas.max() - areas.min() + 1 == len(areas):
        form = "numbered" if areas.min() in (0, 1) else form
    return Neighbours.of(names, i, j, form, tuple(notes))
