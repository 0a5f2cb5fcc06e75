"""Values drawn over polygons, points or a surface."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from bigglmm.arrays import Array, Floats
from bigglmm.effects import Field
from bigglmm.errors import BigGLMMError, examples
from bigglmm.graphs.polygons import holds_polygons, read_polygons, rings
from bigglmm.model.formula.evaluate import Text
from bigglmm.model.formula.nodes import Column
from bigglmm.model.labels import Finder, as_levels, spell
from bigglmm.sources.batches import Batch
from bigglmm.sources.source import as_source
from bigglmm.system.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import PathCollection

_COLOURS = "RdBu_r"


def _points(geometry: Any, column: str) -> tuple[Array, Floats, Floats]:
    """Ids and coordinates, from a table with the term's column, or else ids first, and then x and y."""
    table = as_source(geometry).open()
    names = table.names([column])
    key = column if column in names else names[0]
    if len(others := [name for name in names if name != key]) < 2:
        raise BigGLMMError(f"Coordinates need three columns, an id, x and y, but there are only {examples(names)}.")
    pairs = (("x", "y"), ("lon", "lat"), ("longitude", "latitude"), ("east", "north"))
    wanted = [key, *next((pair for pair in pairs if set(pair) <= set(others)), others[:2])]
    selection = table.select(wanted, {key: "label"})
    if {selection.types[name].kind for name in wanted[1:]} - {"integer", "float"}:
        raise BigGLMMError(f"The coordinates {examples(wanted[1:])} must be numbers.")
    parts = []
    for place, arrays in (batch for partition in selection.partitions for batch in partition.batches()):
        batch = Batch.of(place, arrays, selection.types)
        values = [batch.take(batch.complete(wanted)).values[Column(name)] for name in wanted]
        parts.append([v.words()[v.codes] if isinstance(v, Text) else v for v in values])
    ids, x, y = map(np.concatenate, zip(*parts, strict=True))
    return ids, x, y


def _surface(solution: Solution, k: int, structure: Field, cells: int = 100) -> tuple[Floats, Floats, Floats]:
    x, y = (np.linspace(column.min(), column.max(), cells) for column in structure.labels)
    theta, b = solution.v[solution.space.slices[k]], solution.x[solution.model.spans[k]]
    return x, y, np.array([structure.extend(theta, (x, np.full(cells, level))).weights @ b for level in y])


def draw_map(
    ax: Axes, solution: Solution, k: int, geometry: object = None, ids: object = None, surface: bool = False
) -> None:
    from matplotlib import colors
    from matplotlib.collections import PathCollection
    from matplotlib.path import Path

    structure, effect = solution.model.structures[k], solution.effects(k)[0][0]
    reach = max(float(np.quantile(np.abs(effect), 0.99)), 1e-6)
    style: dict[str, Any] = {"cmap": _COLOURS, "norm": colors.Normalize(-reach, reach)}
    if isinstance(structure, Field) and geometry is None:
        if surface:
            ax.pcolormesh(*_surface(solution, k, structure), shading="gouraud", **style)
        drawn = _scatter(ax, structure.labels[0], structure.labels[1], effect, style, outlined=True)
        ax.set(xlabel=plain(structure.term.columns[0]), ylabel=plain(structure.term.columns[1]))
    elif geometry is None or len(structure.labels) > 1 or surface:
        raise BigGLMMError(
            f"A map of {structure.name} needs one id a level, and polygons or coordinates for those ids."
        )
    else:
        if hasattr(geometry, "__geo_interface__") or isinstance(geometry, dict) or holds_polygons(geometry):
            areas, shapes = read_polygons(geometry, ids, spell(structure.labels[0]))
            at = Finder(structure.labels[0])(as_levels(areas))
            paths = [Path.make_compound_path(*(Path(ring, closed=True) for ring in rings(shape))) for shape in shapes]
            drawn = PathCollection(
                paths,
                edgecolors="0.35",
                linewidths=0.3 * (len(paths) < 3000),
                antialiased=len(paths) < 3000,
                **style,
            )
            drawn.set_array(np.ma.masked_where(at < 0, effect[at]))
            ax.add_collection(drawn, autolim=False)
            ax.update_datalim(np.concatenate([path.vertices for path in paths]))
            ax.autoscale_view()
        else:
            ids, x, y = _points(geometry, structure.term.columns[0])
            at = Finder(structure.labels[0])(ids)
            drawn = _scatter(ax, x[at >= 0], y[at >= 0], effect[at[at >= 0]], style, outlined=len(x) < 1000)
        if (at < 0).all():
            raise BigGLMMError(
                f"None of the map's ids ({examples(areas, 3)}) is a level of {structure.name} "
                f"({examples(spell(structure.labels[0][:4]), 3)}). Name the right ones with ids=."
            )
        ax.set_axis_off()
    ax.set_aspect("equal")
    bar = ax.figure.colorbar(drawn, cax=ax.inset_axes((1.03, 0.05, 0.025, 0.9)), extend="both", label="effect")
    if ratio := solution.model.family.link.ratio:
        ticks = [float(f"{value:.{2 if reach > 0.2 else 4}g}") for value in np.exp(np.linspace(-0.9, 0.9, 5) * reach)]
        bar.set_ticks(np.log(ticks).tolist(), labels=[f"{value:g}" for value in ticks])
        bar.set_label(ratio)
    ax.set_title(plain(structure.name))


def _scatter(ax: Axes, x: Floats, y: Floats, values: Floats, style: dict[str, Any], outlined: bool) -> PathCollection:
    return ax.scatter(
        x,
        y,
        np.clip(6e4 / max(len(x), 1), 1.5, 40),
        values,
        edgecolors="0.3",
        linewidths=0.4 * outlined,
        **style,
    )


def plain(text: str) -> str:
    """Keeps matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")
