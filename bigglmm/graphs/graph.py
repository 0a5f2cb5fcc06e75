"""Neighbour graphs in the forms that users have them."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from bigglmm.errors import BigGLMMError, examples
from bigglmm.runtime.store import Options

if TYPE_CHECKING:
    from bigglmm.effects.graph import Neighbours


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


def read_graph(graph: object, storage_options: Options = None) -> Neighbours:
    from bigglmm.graphs.links import links_of, settle

    graph = graph if isinstance(graph, Graph) else Graph(graph)
    if isinstance(graph.source, str | os.PathLike) and storage_options:
        from bigglmm.sources.source import Source

        graph = replace(graph, source=Source(graph.source, storage_options=storage_options))
    return settle(*links_of(graph.source, graph.ids), graph.symmetrize)


def graphs_by_column(graph: object, columns: Sequence[str], storage_options: Options = None) -> dict[str, Neighbours]:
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
        return {column: read_graph(graph[column], storage_options) for column in columns}
    if len(columns) > 1:
        raise BigGLMMError(
            f"The formula has areal terms over {examples(columns)}. Give a graph for each, as "
            f'graph={{"{columns[0]}": ..., "{columns[1]}": ...}}.'
        )
    return {columns[0]: read_graph(graph, storage_options)}
