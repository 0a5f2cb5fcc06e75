"""The maps of `Fit.plot`: effects drawn by matplotlib over polygons, points or a surface."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from bigglmm.arrays import Array, Floats
from bigglmm.covariance import field_of
from bigglmm.errors import BigGLMMError
from bigglmm.formula import RandomTerm
from bigglmm.report.drawing import DIVERGING_COLOURS, plain
from bigglmm.report.outlines import read_outlines
from bigglmm.report.panels import PanelEffects, evenly_spaced, find_levels, term_title
from bigglmm.report.summary import ratio_name
from bigglmm.results.tables.effects import term_effects
from bigglmm.system.solution import Solution
from bigglmm.values.labels import spell

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection
    from matplotlib.figure import Figure

MAX_MARKED_SITES = 2000  # beyond which their marks would hide the surface
# Beyond these numbers, outlines would hide the colours.
_MAX_OUTLINED_POINTS = 1000
_MAX_OUTLINED_POLYGONS = 3000
_MAX_MAPS = 36

ColourScale = dict[str, Any]
"""The arguments `cmap` and `norm` of matplotlib."""


def _colour_scale(effects: Floats) -> ColourScale:
    """Return a scale that is symmetric about 0, and that the largest hundredth of the effects run off."""
    from matplotlib import colors

    limit = max(float(np.quantile(np.abs(effects), 0.99)), 1e-6)
    return {"cmap": DIVERGING_COLOURS, "norm": colors.Normalize(-limit, limit)}


def _scatter(ax: Axes, x: Floats, y: Floats, effects: Floats, scale: ColourScale, *, outlined: bool) -> Collection:
    size = np.clip(6e4 / max(len(x), 1), 1.5, 40)  # in square points, so that together they fill a part of the map
    return ax.scatter(x, y, size, effects, edgecolors="0.3", linewidths=0.4 if outlined else 0.0, **scale)


class _AreaPainter:
    """Draws a value for each of `levels`, which are the areas of a term. The geometry is read once."""

    def __init__(self, term: RandomTerm, levels: Array, geometry: object, ids: object) -> None:
        from matplotlib.path import Path

        self._outlines = read_outlines(geometry, ids, term.columns[0], levels)
        self._paths = [
            Path.make_compound_path(*(Path(ring, closed=True) for ring in rings)) for rings in self._outlines.polygons
        ]

    def paint(self, ax: Axes, effects: Floats, scale: ColourScale) -> Collection:
        from matplotlib.collections import PathCollection

        levels = self._outlines.levels
        is_fitted = levels >= 0
        ax.set_axis_off()
        ax.set_aspect(self._outlines.aspect)
        if not self._paths:
            x, y = self._outlines.points[is_fitted].T
            return _scatter(ax, x, y, effects[levels[is_fitted]], scale, outlined=len(levels) < _MAX_OUTLINED_POINTS)
        outlined = len(self._paths) < _MAX_OUTLINED_POLYGONS
        width = 0.3 if outlined else 0.0
        polygons = PathCollection(self._paths, edgecolors="0.35", linewidths=width, antialiased=outlined, **scale)
        polygons.set_array(np.ma.masked_where(~is_fitted, effects[levels]))
        ax.add_collection(polygons, autolim=False)
        ax.update_datalim(np.concatenate([path.vertices for path in self._paths]))
        ax.autoscale_view()
        return polygons


class _SitePainter:
    """Draws a value at each site of a field."""

    def __init__(self, term: RandomTerm, sites: tuple[Array, ...]) -> None:
        self._columns = term.columns
        self._x, self._y = sites

    def paint(self, ax: Axes, effects: Floats, scale: ColourScale) -> Collection:
        ax.set(xlabel=plain(self._columns[0]), ylabel=plain(self._columns[1]), aspect="equal")
        return _scatter(ax, self._x, self._y, effects, scale, outlined=len(effects) <= MAX_MARKED_SITES)


def _add_colour_bar(solution: Solution, drawn: Collection, **placement: Any) -> None:
    """Add the scale of the effects, which is marked in ratios if the link gives them."""
    assert drawn.figure is not None
    bar = drawn.figure.colorbar(drawn, extend="both", label="effect", **placement)
    ratio = ratio_name(solution.model.family)
    if ratio:
        _, limit = drawn.get_clim()
        digits = 2 if limit > 0.2 else 4
        ticks = [float(f"{value:.{digits}g}") for value in np.exp(np.linspace(-0.9, 0.9, 5) * limit)]
        bar.set_ticks(np.log(ticks).tolist(), labels=[f"{value:g}" for value in ticks])
        bar.set_label(ratio)


def _kriged(solution: Solution, k: int, period: Array | None = None) -> tuple[Floats, Floats, Floats]:
    """Return the x and the y of a grid over the sites of field k, and the field on it in the shape (y, x).

    For a field that changes in time, `period` holds one time.
    """
    structure = solution.model.structures[k]
    field = field_of(structure)
    n_cells = 100 if field.size <= MAX_MARKED_SITES else 250  # along each side
    x, y = (np.linspace(coordinate.min(), coordinate.max(), n_cells) for coordinate in field.labels)
    theta = solution.theta[solution.space.slices[k]]
    b = solution.coef[solution.model.spans[k]]
    times = () if period is None else (np.repeat(period, n_cells**2),)
    heights = structure.surface(theta, b, (np.tile(x, n_cells), np.repeat(y, n_cells), *times))
    return x, y, heights.reshape(n_cells, n_cells)


def draw_surface_at(ax: Axes, solution: Solution, k: int, at: object) -> None:
    """Draw a field that changes in time, kriged at the period `at` or else at the last."""
    structure = solution.model.structures[k]
    times = structure.sides[1].labels[0]
    period = times[-1:] if at is None else times[find_levels(times, at, "at")]
    if len(period) != 1:
        raise BigGLMMError("A surface is of one period. Give one value as at=, or use plot.map for several.")
    scale = _colour_scale(solution.coef[solution.model.spans[k]])
    drawn = ax.pcolormesh(*_kriged(solution, k, period), shading="gouraud", rasterized=True, **scale)
    x_name, y_name, _ = structure.term.columns
    title = f"{structure.name}, {spell(period)[0]}"
    ax.set(xlabel=plain(x_name), ylabel=plain(y_name), title=plain(title), aspect="equal")
    _add_colour_bar(solution, drawn, cax=ax.inset_axes((1.03, 0.05, 0.025, 0.9)))


def draw_map(
    ax: Axes,
    solution: Solution,
    k: int,
    geometry: object = None,
    ids: object = None,
    *,
    surface: bool = False,
    total: bool = False,
) -> None:
    """Draw term k over the areas of a geometry or, if it is a field, at its sites and perhaps as a surface."""
    structure = solution.model.structures[k]
    effects = term_effects(solution, k, total=True).estimate if total else solution.effects(k)[0][0]
    scale = _colour_scale(effects)
    drawn: Collection
    if structure.term.is_geostatistical and geometry is None:
        has_few_sites = structure.size <= MAX_MARKED_SITES
        if surface:
            drawn = ax.pcolormesh(*_kriged(solution, k), shading="gouraud", rasterized=True, **scale)
        if has_few_sites or not surface:
            drawn = _scatter(ax, structure.labels[0], structure.labels[1], effects, scale, outlined=has_few_sites)
        ax.set(xlabel=plain(structure.term.columns[0]), ylabel=plain(structure.term.columns[1]), aspect="equal")
    elif geometry is None or len(structure.labels) > 1 or surface:
        raise BigGLMMError(
            f"A map of {structure.name} needs one id a level, and polygons or coordinates for those ids."
        )
    else:
        drawn = _AreaPainter(structure.term, structure.labels[0], geometry, ids).paint(ax, effects, scale)
    _add_colour_bar(solution, drawn, cax=ax.inset_axes((1.03, 0.05, 0.025, 0.9)))
    ax.set_title(plain(term_title(solution, k, total)))


def _grid_of_axes(figure: Figure, n_maps: int) -> list[Axes]:
    n_columns = math.ceil(math.sqrt(n_maps))
    n_rows = math.ceil(n_maps / n_columns)
    figure.set_size_inches(min(4 + 2.8 * n_columns, 14), min(5.5 * n_rows**0.5, 3.2 * n_rows + 2.3))
    return [figure.add_subplot(n_rows, n_columns, j + 1) for j in range(n_maps)]


def draw_periods(
    place: Axes | Figure, solution: Solution, panel: PanelEffects, at: object, geometry: object, ids: object
) -> list[Axes]:
    """Draw a map for each period, or for those in `at`, on one scale. A figure takes several, and axes take one."""
    from matplotlib.axes import Axes

    painter: _SitePainter | _AreaPainter
    if panel.side.is_geostatistical:
        if geometry is not None:
            raise BigGLMMError(f"{panel.name} is drawn at its sites. Leave the geometry out.")
        painter = _SitePainter(panel.side, panel.series)
    elif geometry is None:
        raise BigGLMMError(f"A map of {panel.name} needs polygons or coordinates for its areas. Give them as geometry.")
    else:
        painter = _AreaPainter(panel.side, panel.series[0], geometry, ids)
    scale = _colour_scale(panel.estimate)
    periods = evenly_spaced(len(panel.times), _MAX_MAPS) if at is None else find_levels(panel.times, at, "at")
    titles = spell(panel.times[periods])
    if isinstance(place, Axes):
        if len(periods) != 1:
            raise BigGLMMError(f"ax= holds one map, and {panel.name} has one for each period. Choose one with at=.")
        axes = [place]
        titles = [f"{panel.name}, {titles[0]}"]
    else:
        axes = _grid_of_axes(place, len(periods))
        place.suptitle(plain(panel.name))
    for ax, period, title in zip(axes, periods, titles, strict=True):
        drawn = painter.paint(ax, panel.estimate[:, period], scale)
        ax.set_title(plain(title))
    _add_colour_bar(solution, drawn, ax=axes, shrink=0.7)
    return axes
