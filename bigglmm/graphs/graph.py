"""Neighbour graphs in the forms that users have them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from bigglmm.errors import BigGLMMError, examples

if TYPE_CHECKING:
    from bigglmm.effects.graph import Neighbours
    from bigglmm.sources.source import Source


@dataclass(frozen=True, eq=False)
class Graph:
    """A neighbour graph, with the options for reading it.

    source: an edge list (a file, `Source` or frame; its first two columns); a GAL, GWT, INLA or WinBUGS file;
        a dict of neighbours; a libpysal or networkx object; a matrix; or polygons (GeoJSON or a GeoDataFrame).
    ids: the areas in the order of a positional form; for an edge list, all the areas, islands included; for
        polygons, the property that holds their ids.
    symmetrize: make a and b neighbours if either lists the other.
    """

    source: object
    ids: object = None
    symmetrize: bool = False


def read_graph(graph: object, rows: Source | None = None) -> Neighbours:
    """rows: whose storage options serve a graph in the same store."""
    from bigglmm.graphs.links import links_of, settle

    graph = graph if isinstance(graph, Graph) else Graph(graph)
    graph = graph if rows is None else replace(graph, source=rows.beside(graph.source))
    return settle(*links_of(graph.source, graph.ids), graph.symmetrize)


def graphs_by_column(graph: object, columns: Sequence[str], rows: Source | None = None) -> dict[str, Neighbours]:
    """The graph of each column that an areal term uses."""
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
        return {column: read_graph(graph[column], rows) for column in columns}
    if len(columns) > 1:
        raise BigGLMMError(
            f"The formula has areal terms over {examples(columns)}. Give a graph for each, as "
            f'graph={{"{columns[0]}": ..., "{columns[1]}": ...}}.'
        )
    return {columns[0]: read_graph(graph, rows)}
