"""What the report's map shows: the terms over the areas of a geometry, or a field's surface."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from bigglmm.arrays import Array, Ints
from bigglmm.errors import BigGLMMError, examples
from bigglmm.families.parameters import Z95
from bigglmm.io.graphs.polygons import features_of
from bigglmm.limits import MAX_REPORTED
from bigglmm.report.maps import MARKED
from bigglmm.report.naming import groupings, likeness
from bigglmm.report.outlines import Outlines, aspect_of, has_polygons, ids_in, read_outlines
from bigglmm.report.pages import shapes
from bigglmm.report.pages.atlas import Atlas, View
from bigglmm.report.pages.disclosure import Disclosure
from bigglmm.report.pages.sheets import EFFECT, Levels, Names, bounded, levels_of, sheet_of
from bigglmm.report.panels import thinned
from bigglmm.report.summary import direction, ratio_name
from bigglmm.report.text import decimals
from bigglmm.results.prediction.labels import code_label
from bigglmm.results.tables.effects_at_levels import effects_at_levels, main_effects
from bigglmm.system.solution import Solution
from bigglmm.values.labels import Finder, spell

_CELLS = (900, 12_000, 40_000)  # of a surface: the fewest, those of a small field, and those of a large one
_KRIGING = 2e10  # multiplications that an exact field's surface may take
_COVERED = 0.9  # of a grouping's levels, which a map must have to show that they are areas


def _over(solution: Solution, column: str) -> list[tuple[int, str | None]]:
    """The terms that are maps of a column, each with what it has several maps of: periods, or slopes.

    Those with periods come first, and then the finer, whose sums hold the coarser.
    """
    found: list[tuple[int, str | None]] = []
    for k, own in enumerate(solution.model.terms):
        if column not in (keys := own.term.key_columns) or own.term.is_geostatistical:
            continue
        count, others = (
            len(code_label(own.labels[keys.index(column)]).values),
            [name for name in keys if name != column],
        )
        if count == own.size and not own.sides:  # its other columns are then ones that it is nested in
            found.append((k, EFFECT if own.term.has_slopes else None))
        elif len(others) == 1 and not own.term.has_slopes:
            crossed = 3 * own.size > count * len(code_label(own.labels[keys.index(others[0])]).values)
            nested = len(code_label(own.labels[keys.index(others[0])]).values) == own.size
            found += [(k, others[0])] * ((crossed and not nested) or own.term.is_temporal)
    return sorted(found, key=lambda own: (own[1] in (None, EFFECT), -len(solution.model.terms[own[0]].labels)))


def _levels(solution: Solution, column: str) -> Array:
    each = (solution.model.terms[k] for k, _ in _over(solution, column))
    return max((code_label(own.labels[own.term.key_columns.index(column)]).values for own in each), key=len)


def locate(solution: Solution, geometry: object, ids: object, label: str | None) -> tuple[str, Outlines] | None:
    """The grouping whose ids the geometry most likely has."""
    if geometry is None or not (columns := [own for own in groupings(solution) if _over(solution, own)]):
        return None
    geometry, ranks = {"features": features_of(geometry)} if has_polygons(geometry) else geometry, {}
    for column in columns if len(columns) > 1 else ():
        with suppress(BigGLMMError):
            ranks[column] = likeness(solution, column, *ids_in(geometry, ids, column, _levels(solution, column)))
    column = max(ranks, key=ranks.__getitem__, default=columns[0])
    return column, read_outlines(geometry, ids, column, _levels(solution, column), label)


def are_areas(solution: Solution, column: str, outlines: Outlines) -> bool:
    """Tell whether the map has nearly all of a grouping's levels. Patients' numbers may match a few by chance."""
    return len(np.unique(outlines.at[outlines.at >= 0])) >= _COVERED * len(_levels(solution, column))


def _fewer_periods(levels: Levels, period: str) -> Levels:
    if len(levels.estimate) <= MAX_REPORTED:
        return levels
    codes, times = code_label(levels.keys[period])
    order = np.arange(len(times)) if times.dtype == object else np.argsort(times)
    kept = order[thinned(len(times), max(MAX_REPORTED * len(times) // len(codes), 2))]
    note = f"These are {len(kept):,} of the {len(times):,} periods. All are in ranef and random_effects.csv."
    return levels.only(np.flatnonzero(np.isin(codes, kept)), note)


def _merged(outlines: Outlines) -> tuple[list[str], shapes.Shapes]:
    """In the order of the levels. An area may come in several features."""
    order = np.argsort(np.where(outlines.at < 0, outlines.at.max() + 1, outlines.at), kind="stable")
    numbers = code_label(np.array(outlines.ids, object)[order])
    if not outlines.polygons:
        firsts = np.unique(numbers.codes, return_index=True)[1]
        return numbers.values.tolist(), shapes.points(outlines.points[order[firsts]], outlines.aspect)
    each: list[list[Array]] = [[] for _ in numbers.values]
    for code, j in zip(numbers.codes.tolist(), order.tolist(), strict=True):
        each[code] += outlines.polygons[j]
    return numbers.values.tolist(), shapes.polygons(each, outlines.aspect)


def of_areas(solution: Solution, column: str, outlines: Outlines, names: Names, disclosure: Disclosure) -> Atlas | None:
    """Return the map of the terms that may be shown, if any. Where several add up to a risk, their sum comes first."""
    terms = [(k, period) for k, period in _over(solution, column) if disclosure.shows_term(k)]
    if not terms:
        return None
    (ids, drawn), views, seen = _merged(outlines), list[View](), set()
    find = Finder(np.array(ids, object))
    sums = [(k, period, True) for k, period in terms if period != EFFECT and len(main_effects(solution, k)) > 1]
    for k, period, total in [*sums, *((k, period, False) for k, period in terms)]:
        if (parts := tuple(main_effects(solution, k)) if total else (k,)) in seen:
            continue
        if period not in (None, EFFECT) and views and solution.model.terms[k].size > MAX_REPORTED // 4:
            continue  # its own levels would double a large page
        seen.add(parts)
        levels = levels_of(solution, k, total)
        levels = levels if period is None else _fewer_periods(levels, period)
        codes, areas = code_label(levels.keys[column])
        sheet = sheet_of(solution, levels, names, find(areas)[codes])
        at = None if period is None else [own.name for own in sheet.words].index(period)
        views.append(View(sheet, sheet, None if total else k, at))
    levels_, labels = _levels(solution, column), names.get(column, {})
    idle = {
        j: " ".join(filter(None, [ids[j], labels.get(ids[j])]))
        for j in np.flatnonzero(Finder(levels_)(np.array(ids, object)) < 0).tolist()
    }
    text = f"What sets each {column} apart, after allowing for the effects above.{direction(solution.model.family)}"
    if not np.ptp(views[0].sheet.numbers[0].values) > 1e-4 * np.sqrt(solution.model.unit):
        text += " They hardly differ: the variance between them is about 0."
    for own in (own for own in solution.model.terms if own.term.is_geostatistical):
        text += f" That leaves out {own.name}, whose surface is in a report without a geometry."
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


def of_field(solution: Solution, k: int, names: Names, with_sites: bool) -> Atlas:
    """Return the field kriged on a grid. Without its sites, which may be homes, the table is of the cells."""
    field, columns = solution.model.terms[k], solution.model.terms[k].term.columns
    sites, few = np.column_stack(field.labels).astype(float), field.size <= MARKED
    degrees = field.term.options["lonlat"] or (columns[0].lower().startswith("lon") and np.abs(sites[:, 1]).max() <= 90)
    aspect, cells = aspect_of(sites[:, 1]) if degrees else 1.0, float(_CELLS[1 if few else 2])
    cells = max(min(cells, _KRIGING / len(solution.coef) ** 2), _CELLS[0]) if field.dense else cells
    x, y = _borders(sites, aspect, cells)
    across, up = ((own[1:] + own[:-1]).round(decimals(own[1] - own[0], 3)) / 2 for own in (x, y))
    if field.term.options["lonlat"]:
        across, up = across.clip(-180, 360), up.clip(-90, 90)
    places = np.tile(across, len(up)), np.repeat(up, len(across))
    _, b, se = effects_at_levels(solution, k, places)
    surface = Levels(field.name, dict(zip(columns, places, strict=True)), b, se, np.full(len(b), np.inf), Z95 * se)
    cells_sheet = sheet_of(solution, surface, {}, np.arange(len(b)))
    view, marked, remark = View(cells_sheet, cells_sheet, None), sites[:0], "Far from the sites"
    if with_sites:
        levels = bounded(levels_of(solution, k))
        row = np.searchsorted(y, levels.keys[columns[1]]) - 1
        cell: Ints = row * len(across) + np.searchsorted(x, levels.keys[columns[0]]) - 1
        view = View(cells_sheet, sheet_of(solution, levels, names, cell), k)
        marked = sites if few else marked
        remark = f"{'Dots mark' if few else 'The table has'} the sites. Far from those"
    text = (
        f"The field at the middle of each of {len(b):,} cells, after allowing for the effects above, with "
        f"{columns[0]} from {across[0]:.10g} to {across[-1]:.10g} across and {columns[1]} from {up[0]:.10g} to "
        f"{up[-1]:.10g} up. {remark} it falls back to "
        f"{int(bool(ratio_name(solution.model.family)))}, and its uncertainty grows." + direction(solution.model.family)
    )
    return Atlas(shapes.grid(x, y, marked, aspect), [view], text, {})
