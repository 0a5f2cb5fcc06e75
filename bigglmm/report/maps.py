"""Values drawn over polygons, points or a surface."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from bigglmm.arrays import Array, Floats
from bigglmm.errors import BigGLMMError
from bigglmm.formula import RandomTerm
from bigglmm.report.drawing import DIVERGING, plain
from bigglmm.report.outlines import read_outlines
from bigglmm.report.panels import Panel, find_levels, thinned
from bigglmm.report.summary import ratio_name
from bigglmm.system.solution import Solution
from bigglmm.values.labels import spell

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection, PathCollection
    from matplotlib.figure import Figure

    Painter = Callable[[Axes, Floats, dict[str, Any]], PathCollection]

MARKED = 2000  # sites, beyond which their marks would hide the surface
_MOST_MAPS = 36


def _surface(solution: Solution, k: int) -> tuple[Floats, Floats, Floats]:
    structure = solution.model.structures[k]
    cells = 100 if structure.size <= MARKED else 250
    x, y = (np.linspace(column.min(), column.max(), cells) for column in structure.labels)
    theta, b = solution.theta[solution.space.slices[k]], solution.coef[solution.model.spans[k]]
    return x, y, structure.surface(theta, b, (np.tile(x, cells), np.repeat(y, cells))).reshape(cells, cells)


def _style(effect: Floats) -> dict[str, Any]:
    from matplotlib import colors

    reach = max(float(np.quantile(np.abs(effect), 0.99)), 1e-6)
    return {"cmap": DIVERGING, "norm": colors.Normalize(-reach, reach)}


def _painter(term: RandomTerm, levels: Array, geometry: object, ids: object) -> Painter:
    """For a value at each of some levels, which are the areas of a term. The geometry is read once."""
    from matplotlib.collections import PathCollection
    from matplotlib.path import Path

    _, at, polygons, points, _, aspect = read_outlines(geometry, ids, term.columns[0], levels)
    paths, (x, y) = [Path.make_compound_path(*(Path(ring, closed=True) for ring in own)) for own in polygons], points.T

    def paint(ax: Axes, effect: Floats, style: dict[str, Any]) -> PathCollection:
        ax.set_axis_off()
        ax.set_aspect(aspect)
        if not paths:
            return _scatter(ax, x[at >= 0], y[at >= 0], effect[at[at >= 0]], style, outlined=len(x) < 1000)
        few = len(paths) < 3000
        drawn = PathCollection(paths, edgecolors="0.35", linewidths=0.3 * few, antialiased=few, **style)
        drawn.set_array(np.ma.masked_where(at < 0, effect[at]))
        ax.add_collection(drawn, autolim=False)
        ax.update_datalim(np.concatenate([path.vertices for path in paths]))
        ax.autoscale_view()
        return drawn

    return paint


def _scale_bar(solution: Solution, drawn: Collection, **where: Any) -> None:
    assert drawn.figure is not None
    bar, reach = drawn.figure.colorbar(drawn, extend="both", label="effect", **where), drawn.get_clim()[1]
    if ratio := ratio_name(solution.model.family):
        ticks = [float(f"{value:.{2 if reach > 0.2 else 4}g}") for value in np.exp(np.linspace(-0.9, 0.9, 5) * reach)]
        bar.set_ticks(np.log(ticks).tolist(), labels=[f"{value:g}" for value in ticks])
        bar.set_label(ratio)


def draw_map(
    ax: Axes, solution: Solution, k: int, geometry: object = None, ids: object = None, surface: bool = False
) -> None:
    structure, effect = solution.model.structures[k], solution.effects(k)[0][0]
    style = _style(effect)
    if structure.term.is_geostatistical and geometry is None:
        drawn: Collection
        few = structure.size <= MARKED
        if surface:
            drawn = ax.pcolormesh(*_surface(solution, k), shading="gouraud", rasterized=True, **style)
        if few or not surface:
            drawn = _scatter(ax, structure.labels[0], structure.labels[1], effect, style, outlined=few)
        ax.set(xlabel=plain(structure.term.columns[0]), ylabel=plain(structure.term.columns[1]), aspect="equal")
    elif geometry is None or len(structure.labels) > 1 or surface:
        raise BigGLMMError(
            f"A map of {structure.name} needs one id a level, and polygons or coordinates for those ids."
        )
    else:
        drawn = _painter(structure.term, structure.labels[0], geometry, ids)(ax, effect, style)
    _scale_bar(solution, drawn, cax=ax.inset_axes((1.03, 0.05, 0.025, 0.9)))
    ax.set_title(plain(structure.name))


def draw_periods(
    place: Axes | Figure, solution: Solution, panel: Panel, at: object, geometry: object, ids: object
) -> list[Axes]:
    """A map for each period on one scale, or for those in `at`: in a figure, or one of them in some axes."""
    from matplotlib.axes import Axes

    if geometry is None:
        raise BigGLMMError(f"A map of {panel.name} needs polygons or coordinates for its areas. Give them as geometry.")
    paint, style = _painter(panel.side, panel.series, geometry, ids), _style(panel.estimate)
    periods = thinned(len(panel.times), _MOST_MAPS) if at is None else find_levels(panel.times, at, "at")
    if not isinstance(place, Axes):
        across = int(np.ceil(np.sqrt(len(periods))))
        down = -(-len(periods) // across)
        place.set_size_inches(min(4 + 2.8 * across, 14), min(5.5 * down**0.5, 3.2 * down + 2.3))
        each = [place.add_subplot(down, across, j + 1) for j in range(len(periods))]
        place.suptitle(plain(panel.name))
    elif len(each := [place]) != len(periods):
        raise BigGLMMError(f"ax= holds one map, and {panel.name} has one for each period. Choose one with at=.")
    for ax, period, word in zip(each, periods, spell(panel.times[periods]), strict=True):
        drawn = paint(ax, panel.estimate[:, period], style)
        ax.set_title(plain(f"{panel.name}, {word}" if ax is place else word))
    _scale_bar(solution, drawn, ax=each, shrink=0.7)
    return each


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
