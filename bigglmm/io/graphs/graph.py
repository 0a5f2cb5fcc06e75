"""Neighbour graphs in the forms that users have them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING

from bigglmm.errors import BigGLMMError, examples
from bigglmm.io.files import store
from bigglmm.io.rows.source import Source, as_source

if TYPE_CHECKING:
    from bigglmm.covariance.graph import Neighbours


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """A neighbour graph, with the options for reading it.

    source: a table of neighbours (a file, `Source` or frame); a GAL, GWT, INLA or WinBUGS file; a dict of
        neighbours; a libpysal or networkx object; a matrix; or polygons, in a file or a GeoDataFrame.
    ids: the areas in the order of a positional form; for an edge list, all the areas, islands included; for
        polygons, the property that holds their ids.
    symmetrize: make a and b neighbours if either lists the other.
    columns: of an edge list, the two that hold the ids, and then any that is 0 where they are not neighbours.
    tolerance: the widest gap between polygons that are neighbours, in the units of their coordinates.
    """

    source: object
    ids: object = None
    symmetrize: bool = False
    columns: Sequence[str] | None = None
    tolerance: float | None = None

    def __repr__(self) -> str:
        return f"Graph({as_source(self.source).describe()!r})"

    def __post_init__(self) -> None:
        if self.columns is not None and not _are_column_names(self.columns):
            raise BigGLMMError(f'columns must name two or three columns, as ["from", "to"], not {self.columns!r}.')
        if self.tolerance is not None and not _is_distance(self.tolerance):
            raise BigGLMMError(f"tolerance must be a distance of at least 0, not {self.tolerance!r}.")


def _are_column_names(columns: object) -> bool:
    return isinstance(columns, list | tuple) and len(columns) in (2, 3) and len(set(map(str, columns))) == len(columns)


def _is_distance(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < math.inf


def read_graph(graph: object, rows: Source | None = None) -> Neighbours:
    """Return a graph in any form, checked. rows: the source whose storage options serve a graph in the same store."""
    from bigglmm.io.graphs.links import links_of
    from bigglmm.io.graphs.validation import checked_graph

    graph = graph if isinstance(graph, Graph) else Graph(graph)
    source = graph.source if rows is None else rows.beside(graph.source)
    if rows is not None and not rows.keep_default_na and as_source(source).paths:
        source = replace(as_source(source), keep_default_na=False)  # NA is then an id in both
    links, ids = links_of(source, graph.ids, graph.columns, graph.tolerance)
    return checked_graph(links, ids, symmetrize=graph.symmetrize)


def graphs_by_column(graph: object, columns: Sequence[str], rows: Source | None = None) -> dict[str, Neighbours]:
    """Return the graph of each column that an areal term uses. `rows` is the data's source, for its storage options."""
    columns = list(dict.fromkeys(columns))
    if graph is None and columns:
        raise BigGLMMError(f"The areal term over {columns[0]!r} needs its neighbours. Give them as graph=.")
    if graph is None:
        return {}
    if not columns:
        raise BigGLMMError("A graph was given, but no term uses it. Add one, as leroux(area), or leave it out.")
    if isinstance(graph, Mapping) and any(column in graph for column in columns):
        if set(graph) != set(columns):
            raise BigGLMMError(
                f"graph= has graphs for {examples(graph)}, but the formula needs them for {examples(columns)}."
            )
        if rows is not None and not any(map(store.is_remote, rows.paths or ())):
            sources = [given.source if isinstance(given, Graph) else given for given in graph.values()]
            store.require_one_server(rows.storage_options, sources)
        return {column: read_graph(graph[column], rows) for column in columns}
    if len(columns) > 1:
        raise BigGLMMError(
            f"The formula has areal terms over {examples(columns)}. Give a graph for each, as "
            f'graph={{"{columns[0]}": ..., "{columns[1]}": ...}}.'
        )
    return {columns[0]: read_graph(graph, rows)}
