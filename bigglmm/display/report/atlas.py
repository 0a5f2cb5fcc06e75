"""The report's map: what it shows, and its markup. It is whole without scripts, which add its controls."""

from __future__ import annotations

from html import escape
from typing import NamedTuple

import numpy as np

from bigglmm.analysis import totals
from bigglmm.arrays import Array, Ints
from bigglmm.display.maps import MARKED
from bigglmm.display.naming import groupings
from bigglmm.display.outlines import Outlines, aspect_of, read_outlines
from bigglmm.display.panels import thinned, time_side
from bigglmm.display.report import layers, shapes
from bigglmm.display.report.sheets import Levels, Names, Sheet, bounded, levels_of, sheet_of
from bigglmm.display.summary import ratio_name
from bigglmm.display.text import decimals, paragraph
from bigglmm.effects import Product
from bigglmm.errors import BigGLMMError, examples
from bigglmm.limits import MAX_REPORTED
from bigglmm.model.labels import Finder, spell
from bigglmm.model.parameters import Z95
from bigglmm.prediction.entries import coded
from bigglmm.system.solution import Solution

_CELLS = (900, 12_000, 40_000)  # of a surface: the fewest, those of a small field, and those of a large one
_KRIGING = 2e10  # multiplications that an exact field's surface may take


class View(NamedTuple):
    """sheet: what colours the map. table: what is listed beneath it. period: which of the sheet's words is that.

    term: the one whose own levels the table has, if it is no sum.
    """

    sheet: Sheet
    table: Sheet
    term: int | None
    period: int | None = None


class Atlas(NamedTuple):
    """idle: by shape, the names of those that the fit has no level for."""

    shapes: shapes.Shapes
    views: list[View]
    text: str
    idle: dict[int, str]

    def data(self, sheets: list[Sheet], ratio: bool) -> dict[str, object]:
        def number(sheet: Sheet) -> int:
            return next(j for j, own in enumerate(sheets) if own is sheet)

        views = [
            {"sheet": number(sheet), "table": number(table), "period": period}
            | {"breaks": [list(map(float, own.breaks)) for own in layers.layers_of(sheet, ratio)]}
            for sheet, table, _, period in self.views
        ]
        centres = self.shapes.centres.astype(np.uint16)
        return {"size": self.shapes.size, "centres": centres, "views": views, "ratio": ratio, "idle": self.idle}

    def _controls(self) -> str:
        choices = "".join(
            f'<label><input type="radio" name="layer" value="{name}"{" checked" * (not j)}>{name.capitalize()}</label>'
            for j, name in enumerate(layers.NAMES)
        )
        terms = "".join(f"<option>{escape(view.sheet.name)}</option>" for view in self.views)
        return (
            f'<div class="tools" hidden><div role="radiogroup" aria-label="Layer">{choices}</div>'
            + f'<label>Term <select class="term">{terms}</select></label>' * (len(self.views) > 1)
            + '<label class="period" hidden>Period <input type="range" min="0" value="0"><output></output></label>'
            + "</div>"
        )

    def html(self, ratio: bool) -> str:
        (first, _, _, period), (paths, _, (width, height), tiled, marks) = self.views[0], self.shapes
        each, classes = [layers.layers_of(view.sheet, ratio) for view in self.views], np.full(len(paths) + 1, -1)
        rows = np.arange(len(first)) if period is None else np.flatnonzero(first.words[period].codes == 0)
        assert first.places is not None
        classes[first.places[rows]] = each[0][0].classes(first.numbers[0].values[rows])
        drawn = "".join(f'<path class="c{c}" d="{d}"/>' for c, d in zip(classes.tolist(), paths, strict=False))
        legends = (
            own.legend(name, bool(j or name != layers.NAMES[0]))
            for j, three in enumerate(each)
            for name, own in zip(layers.NAMES, three, strict=True)
        )
        when = "" if period is None else f", {first.words[period].name} {first.words[period].words[0]}"
        box = f'viewBox="0 0 {width} {height}" aria-hidden="true"'
        buttons = "".join(
            f'<button type="button" aria-label="{label}" title="{label}">{sign}</button>'
            for sign, label in (("+", "Zoom in"), ("−", "Zoom out"), ("⌂", "Show the whole map"))
        )
        return (
            f'{paragraph(self.text)}<div class="atlas">{self._controls()}'
            f'<p class="shown">{escape(first.name + when)}</p>'
            f'<div class="stage"><div class="frame" role="img" aria-label="Map of {escape(first.name)}" '
            f'style="aspect-ratio:{min(width / height, 3):.3f}">'
            f'<svg class="areas risk{" tiled" * tiled}" {box}><g>{drawn}</g><path class="marks" d="{marks}"/></svg>'
            f'<svg class="overlay" {box}><path class="found"/><path class="halo"/><path class="chosen"/></svg>'
            f'<div class="zoom" hidden>{buttons}</div></div><div class="tip" role="status" hidden></div></div>'
            f'{"".join(legends)}<p class="help" hidden>Point at the map, or give it the focus and use the arrow keys; '
            "N and P go through it in order. A click or Enter finds the row below. + and − zoom, and dragging moves."
            "</p></div>"
        )


def _over(solution: Solution, column: str) -> list[tuple[int, str | None]]:
    """The terms that are maps of a column, each with its column of periods. Interactions come first."""
    found: list[tuple[int, str | None]] = []
    for k, own in enumerate(solution.model.terms):
        keys = own.term.key_columns
        if keys == (column,) and not own.term.has_slopes:
            found.append((k, None))
        elif isinstance(own, Product) and keys[1 - (j := time_side(solution, own))] == column:
            found.append((k, keys[j]))
        elif own.term.is_temporal and keys[0] == column and len(keys) == 2:
            found.append((k, keys[1]))
    return sorted(found, key=lambda own: own[1] is None)


def _levels(solution: Solution, column: str) -> Array:
    each = (solution.model.terms[k] for k, _ in _over(solution, column))
    return max((coded(own.labels[own.term.key_columns.index(column)]).values for own in each), key=len)


def locate(solution: Solution, geometry: object, ids: object, label: str | None) -> tuple[str, Outlines] | None:
    """The first grouping whose levels the geometry has."""
    errors = []
    for column in (own for own in groupings(solution) if geometry is not None and _over(solution, own)):
        try:
            return column, read_outlines(geometry, ids, column, _levels(solution, column), label)
        except BigGLMMError as error:
            errors.append(error)
    if errors:
        raise errors[0]
    return None


def _fewer_periods(levels: Levels, period: str) -> Levels:
    if len(levels.estimate) <= MAX_REPORTED:
        return levels
    codes, times = coded(levels.keys[period])
    order = np.arange(len(times)) if times.dtype == object else np.argsort(times)
    kept = order[thinned(len(times), max(MAX_REPORTED * len(times) // len(codes), 2))]
    note = f"These are {len(kept):,} of the {len(times):,} periods. All are in ranef and random_effects.csv."
    return levels.only(np.flatnonzero(np.isin(codes, kept)), note)


def _merged(outlines: Outlines) -> tuple[list[str], shapes.Shapes]:
    """An area may come in several features."""
    numbers = coded(np.array(outlines.ids, object))
    if not outlines.polygons:
        firsts = np.unique(numbers.codes, return_index=True)[1]
        return numbers.values.tolist(), shapes.points(outlines.points[firsts], outlines.aspect)
    each: list[list[Array]] = [[] for _ in numbers.values]
    for code, rings in zip(numbers.codes.tolist(), outlines.polygons, strict=True):
        each[code] += rings
    return numbers.values.tolist(), shapes.polygons(each, outlines.aspect)


def of_areas(solution: Solution, column: str, outlines: Outlines, names: Names) -> Atlas:
    """Where several terms add up to an area's risk, their sum comes first."""
    (ids, drawn), views, seen = _merged(outlines), list[View](), set()
    find, terms = Finder(np.array(ids, object)), _over(solution, column)
    sums = [(k, period, True) for k, period in terms if len(totals.main_effects(solution, k)) > 1]
    for k, period, total in [*sums, *((k, period, False) for k, period in terms)]:
        if (parts := tuple(totals.main_effects(solution, k)) if total else (k,)) in seen:
            continue
        if period and views and solution.model.terms[k].size > MAX_REPORTED // 4:
            continue  # its own levels would double a large page
        seen.add(parts)
        levels = levels_of(solution, k, total)
        levels = levels if period is None else _fewer_periods(levels, period)
        codes, areas = coded(levels.keys[column])
        sheet = sheet_of(solution, levels, names, find(areas)[codes])
        at = None if period is None else [own.name for own in sheet.words].index(period)
        views.append(View(sheet, sheet, None if total else k, at))
    levels_, labels = _levels(solution, column), names.get(column, {})
    idle = {
        j: " ".join(filter(None, [ids[j], labels.get(ids[j])]))
        for j in np.flatnonzero(Finder(levels_)(np.array(ids, object)) < 0).tolist()
    }
    text = f"What sets each {column} apart, after allowing for the effects above."
    text += f" Grey: {len(idle):,} on the map that the fit has no estimate for." * bool(idle)
    if len(lost := levels_[find(levels_) < 0]):
        text += f" The map lacks {len(lost):,} that the table has: {examples(spell(lost[:6]))}."
    return Atlas(drawn, views, text, idle)


def _borders(sites: Array, aspect: float, cells: float) -> tuple[Array, Array]:
    """Of so many square cells around the sites."""
    low, span = sites.min(0), np.ptp(sites, axis=0) * (1, aspect)
    side = max(np.sqrt(span.prod() / cells), span.max() / 600) or 1.0
    counts, steps = (span / side).astype(int) + 2, side / np.array([1, aspect])
    starts = low + (span / (1, aspect) - counts * steps) / 2
    return starts[0] + steps[0] * np.arange(counts[0] + 1), starts[1] + steps[1] * np.arange(counts[1] + 1)


def of_field(solution: Solution, k: int, names: Names) -> Atlas:
    field, columns = solution.model.terms[k], solution.model.terms[k].term.columns
    sites, few = np.column_stack(field.labels).astype(float), field.size <= MARKED
    degrees = field.term.options["lonlat"] or (columns[0].lower().startswith("lon") and np.abs(sites[:, 1]).max() <= 90)
    aspect, cells = aspect_of(sites[:, 1]) if degrees else 1.0, float(_CELLS[1 if few else 2])
    cells = max(min(cells, _KRIGING / len(solution.x) ** 2), _CELLS[0]) if field.dense else cells
    x, y = _borders(sites, aspect, cells)
    across, up = ((own[1:] + own[:-1]).round(decimals(own[1] - own[0], 3)) / 2 for own in (x, y))
    if field.term.options["lonlat"]:
        across, up = across.clip(-180, 360), up.clip(-90, 90)
    places = np.tile(across, len(up)), np.repeat(up, len(across))
    _, b, se = totals.at_levels(solution, k, False, places)
    surface = Levels(field.name, dict(zip(columns, places, strict=True)), b, se, np.full(len(b), np.inf), Z95 * se)
    own = bounded(levels_of(solution, k))
    cell: Ints = (
        (np.searchsorted(y, own.keys[columns[1]]) - 1) * len(across) + np.searchsorted(x, own.keys[columns[0]]) - 1
    )
    view = View(sheet_of(solution, surface, {}, np.arange(len(b))), sheet_of(solution, own, names, cell), k)
    text = (
        f"The field at the middle of each of {len(b):,} cells, after allowing for the effects above, with "
        f"{columns[0]} from {across[0]:.6g} to {across[-1]:.6g} across and {columns[1]} from {up[0]:.6g} to "
        f"{up[-1]:.6g} up. {'Dots mark' if few else 'The table has'} the sites. Far from those it falls back to "
        f"{int(bool(ratio_name(solution.model.family)))}, and its uncertainty grows."
    )
    return Atlas(shapes.grid(x, y, sites[: field.size * few], aspect), [view], text, {})
