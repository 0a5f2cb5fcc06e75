"""From any form of graph to its links, and from those to one checked graph."""

from __future__ import annotations

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bigglmm.arrays import Array
from bigglmm.covariance.graph import Neighbours
from bigglmm.errors import BigGLMMError, examples, quote_pair
from bigglmm.findings.graphs import CompleteGraph, GraphWeightsUnused, LinksSymmetrized
from bigglmm.io.graphs import gis, polygons, tables
from bigglmm.io.graphs.neighbour_files import Links, read_neighbour_file
from bigglmm.io.rows import text
from bigglmm.io.rows.files import COMPRESSED, discover
from bigglmm.io.rows.frames import library_of
from bigglmm.io.rows.source import Source, as_source
from bigglmm.io.rows.streams import is_stream
from bigglmm.values.labels import Finder, as_levels, spell, spell_one
from bigglmm.values.twins import fold, twins

_ERROR = re.compile(r"#[A-Z/0]+[!?]")  # a spreadsheet's, as #REF!
_NO_CODE = re.compile(r"(?i)[\s,;?]|^\W+$|^[+-]?inf(inity)?$")


def links_of(source: Any, ids: object, columns: Sequence[str] | None, tolerance: float | None) -> tuple[Links, object]:
    """The links, and the ids that are still to be applied to them."""
    library = type(source).__module__.partition(".")[0]
    if columns is None and polygons.holds_polygons(source):
        return polygons.links_of(source, ids, tolerance), None
    if tolerance is not None:
        raise BigGLMMError("tolerance= is for polygons, and this graph has none. Leave it out.")
    origin = as_source(source)
    if library == "pandas" and source.ndim == 1:
        source = source.to_dict()
    if origin.paths is not None:
        return _from_file(origin, columns), ids
    if library_of(origin.path) is not None or is_stream(origin.path):
        return tables.from_frame(origin, columns), ids
    if columns is not None:
        raise BigGLMMError("columns= is for a table of neighbours, and this graph is none. Leave it out.")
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
    if isinstance(source, list | tuple | set | np.ndarray) and all(np.shape(pair) == (2,) for pair in source):
        return Links(
            [a for a, _ in source], [b for _, b in source], None, "edges", directed=False, reading="pairs"
        ), ids
    raise BigGLMMError(
        f"A {type(source).__name__} is not a graph. Give an edge list, a GAL, GWT, INLA or WinBUGS file, a dict "
        "of neighbours, a libpysal or networkx object, or Graph(matrix, ids=...)."
    )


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
    return Links(
        entries.row[some],
        entries.col[some],
        np.arange(matrix.shape[0]),
        "matrix",
        weighted=weighted,
        reading="a matrix",
    )


def _from_file(source: Source, columns: Sequence[str] | None) -> Links:
    assert source.paths is not None
    parquet, files = discover(source.paths, source.storage_options)
    if parquet:
        return tables.from_frame(source, columns)
    if files[0].base_name.endswith(".dbf"):
        return replace(tables.from_frame(Source(gis.read_tables(files)), columns), place=source.describe())
    content = None
    if len(files) == 1:
        place = files[0].name
        content, notes = text.decode(polygons.unpacked(files[0]), place, source.encoding)
        stem, suffix = os.path.splitext(place.lower())
        suffix = os.path.splitext(stem)[1] if suffix in COMPRESSED else suffix
        if columns is None and (links := read_neighbour_file(content, place, suffix)) is not None:
            links.notes += notes
            return links
    return tables.from_text(source, columns, content)


def _levels(values: Any) -> Array:
    array = np.asarray(values if isinstance(values, np.ndarray) or all(type(v) is int for v in values) else [""])
    return array.astype(np.int64) if array.dtype.kind == "i" else as_levels(values)


def _one_spelling(a: Array, b: Array) -> tuple[Array, Array]:
    """Returns an edge list's ends, with the commoner form of any name whose accents are composed in two ways."""
    if a.dtype != object or b.dtype != object:
        return a, b
    counts = Counter(word for word in (*a, *b) if not word.isascii())
    commonest: dict[str, str] = {}
    for word in sorted(counts, key=lambda word: (-counts[word], len(word))):  # in a tie, the composed one
        commonest.setdefault(unicodedata.normalize("NFC", word), word)
    if len(commonest) == len(counts):
        return a, b
    usual = np.vectorize(lambda word: commonest.get(unicodedata.normalize("NFC", word), word), [object])
    return usual(a), usual(b)


def _refuse_slips(areas: Array, place: str) -> None:
    """Refuses ids that look mistyped. An edge list has no list of areas, so each would become one more."""
    if areas.dtype != object:
        return
    remedy = "Correct that, or list all the areas with Graph(source, ids=...)."
    first: dict[str, str] = {}
    for area in areas:
        other = first.setdefault(fold(area), area)
        if other != area:
            raise BigGLMMError(f"{place} has both {quote_pair(other, area)}, which would be two areas. {remedy}")
    words = [area for area in areas if not area.isdigit()]
    among_numbers = 10 * len(words) < len(areas)
    slips = [word for word in words if _ERROR.fullmatch(word) or (among_numbers and _NO_CODE.search(word))]
    if slips:
        raise BigGLMMError(f"{place} has {examples(slips, 3)} among its ids, which would be areas too. {remedy}")


def settle(links: Links, ids: object, symmetrize: bool) -> Neighbours:
    a, b, form, notes = _levels(links.a), _levels(links.b), links.form, list(links.notes)
    if form == "edges" and links.areas is None:
        a, b = _one_spelling(a, b)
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
    if form == "edges" and given is None:
        _refuse_slips(areas, links.place)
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
        notes.append(LinksSymmetrized(int(alone.sum())))
    if links.weighted:
        notes.append(GraphWeightsUnused())
    if form == "named" and given is None and areas.dtype != object and areas.max() - areas.min() + 1 == len(areas):
        form = "numbered" if areas.min() in (0, 1) else form
    graph = Neighbours.of(names, i, j, form, (*notes, *twins(names, "the graph's ids")))
    if len(names) > 5 and 2 * len(graph.edges) == len(names) * (len(names) - 1):
        if links.weighted or links.has_more:
            raise BigGLMMError(
                f"{links.place} links every area to every other, and weights or distances are not used. Keep only "
                "the neighbours, or name a column that is 0 for the other pairs as the third of Graph(columns=)."
            )
        graph = replace(graph, notes=(*graph.notes, CompleteGraph()))
    return replace(graph, reading=links.reading)
