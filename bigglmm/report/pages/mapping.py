"""What the report's map shows: the terms over the areas of a geometry, or a field's surface."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Array, Floats
from bigglmm.covariance import Structure, field_of
from bigglmm.errors import BigGLMMError, examples
from bigglmm.families.parameters import Z95
from bigglmm.formula.terms import term_name
from bigglmm.inference.student import Student
from bigglmm.io.graphs.polygons import features_of
from bigglmm.limits import MAX_REPORTED
from bigglmm.report.maps import MAX_MARKED_SITES
from bigglmm.report.naming import Labels, groupings, match_ids
from bigglmm.report.outlines import Outlines, aspect_of, has_polygons, ids_in, read_outlines
from bigglmm.report.pages import shapes
from bigglmm.report.pages.disclosure import Disclosure
from bigglmm.report.pages.level_tables import EFFECT_COLUMN, LevelEffects, level_effects, table_of, within_limit
from bigglmm.report.pages.report_map import MapView, ReportMap
from bigglmm.report.panels import evenly_spaced
from bigglmm.report.summary import ratio_name, remarks_on_direction
from bigglmm.report.text import decimals
from bigglmm.results.prediction.labels import code_label
from bigglmm.results.tables.effects_at_levels import effects_at_levels, main_effects
from bigglmm.system.solution import Solution
from bigglmm.values.labels import Finder, spell

_COVERED = 0.9  # of a grouping's levels, which a map must have to show that they are areas
_NO_VARIATION = 1e-4  # a range of the effects, in the unit of the linear predictor
# The cells of a field's surface.
_FEWEST_CELLS = 900
_CELLS_FOR_FEW_SITES = 12_000
_CELLS_FOR_MANY_SITES = 40_000
_MAX_CELLS_ALONG_A_SIDE = 600
_MAX_KRIGED_PERIODS = 8  # of a field that changes in time
_KRIGING_WORK = 2e10  # multiplications that an exact field's surface may take


class MappedColumn(NamedTuple):
    """The column of the rows whose levels a geometry has, and that geometry."""

    column: str
    outlines: Outlines


class _MappedTerm(NamedTuple):
    """Term k has a map for each value of the column `varies_by`, which holds its periods or its slopes, or else one."""

    k: int
    varies_by: str | None

    @property
    def has_periods(self) -> bool:
        return self.varies_by not in (None, EFFECT_COLUMN)


def _distinct(structure: Structure, column: str) -> Array:
    """Return the values that a term's levels have in one of its columns."""
    return code_label(structure.labels[structure.term.key_columns.index(column)]).values


def _terms_over(solution: Solution, column: str) -> list[_MappedTerm]:
    """Return the terms that are maps of a column.

    Structures with a slope come last. Otherwise those with periods come first, and then the finer, whose sums hold the
    coarser.
    """
    structures = solution.model.terms
    terms = []
    for k, structure in enumerate(structures):
        term = structure.term
        if column not in term.key_columns or term.has_field:
            continue
        n_areas = len(_distinct(structure, column))
        others = [name for name in term.key_columns if name != column]
        if n_areas == structure.size and not structure.sides:  # its other columns are then ones that it is nested in
            terms.append(_MappedTerm(k, EFFECT_COLUMN if term.lists_effects else None))
        elif len(others) == 1 and not term.lists_effects:
            n_periods = len(_distinct(structure, others[0]))
            is_crossed = 3 * structure.size > n_areas * n_periods  # a third of the combinations occur
            is_nested = n_periods == structure.size
            if (is_crossed and not is_nested) or term.is_temporal:
                terms.append(_MappedTerm(k, others[0]))

    def rank(mapped: _MappedTerm) -> tuple[int, ...]:
        structure = structures[mapped.k]
        return bool(structure.term.slope), not mapped.has_periods, -len(structure.labels)

    return sorted(terms, key=rank)


def _areas(solution: Solution, column: str) -> Array:
    """Return a column's levels in the term that has most of them. A graph may have areas without rows."""
    return max((_distinct(solution.model.terms[term.k], column) for term in _terms_over(solution, column)), key=len)


def locate(solution: Solution, geometry: object, ids: object, label: str | None) -> MappedColumn | None:
    """Return the grouping whose ids the geometry most likely has, or None if there is nothing to map."""
    if geometry is None:
        return None
    columns = [column for column in groupings(solution) if _terms_over(solution, column)]
    if not columns:
        return None
    if has_polygons(geometry):
        geometry = {"features": features_of(geometry)}  # so that a file is read once
    matches = {}
    if len(columns) > 1:
        for column in columns:
            with suppress(BigGLMMError):  # the geometry has no ids for this one
                values, name = ids_in(geometry, ids, column, _areas(solution, column))
                matches[column] = match_ids(solution, column, values, name)
    best = max(matches, key=lambda column: matches[column], default=columns[0])
    return MappedColumn(best, read_outlines(geometry, ids, best, _areas(solution, best), label))


def are_areas(solution: Solution, mapped: MappedColumn) -> bool:
    """Tell whether the map has nearly all of a grouping's levels. Patients' numbers may match a few by chance."""
    levels = mapped.outlines.levels
    return len(np.unique(levels[levels >= 0])) >= _COVERED * len(_areas(solution, mapped.column))


def _with_fewer_periods(effects: LevelEffects, column: str) -> LevelEffects:
    """Return all the effects or, if a page cannot take so many, those of evenly spaced values of a column."""
    if len(effects.estimate) <= MAX_REPORTED:
        return effects
    codes, periods = code_label(effects.keys[column])
    order = np.arange(len(periods)) if periods.dtype == object else np.argsort(periods)
    n_kept = max(MAX_REPORTED * len(periods) // len(codes), 2)
    kept = order[evenly_spaced(len(periods), n_kept)]
    note = f"These are {len(kept):,} of the {len(periods):,} periods. All are in ranef and random_effects.csv."
    return effects.take(np.flatnonzero(np.isin(codes, kept)), note)


def _shapes_by_id(outlines: Outlines) -> tuple[Array, shapes.MapShapes]:
    """Return the map's distinct ids in the order of the levels, and a shape for each. An id may have several parts."""
    unmatched_last = np.where(outlines.levels < 0, outlines.levels.max() + 1, outlines.levels)
    order = np.argsort(unmatched_last, kind="stable")
    codes, ids = code_label(np.array(outlines.ids, object)[order])
    if not outlines.polygons:
        _, firsts = np.unique(codes, return_index=True)
        return ids, shapes.points(outlines.points[order[firsts]], outlines.aspect)
    areas: list[list[Floats]] = [[] for _ in ids]
    for code, feature in zip(codes.tolist(), order.tolist(), strict=True):
        areas[code] += outlines.polygons[feature]
    return ids, shapes.polygons(areas, outlines.aspect)


def _views(solution: Solution, column: str, terms: list[_MappedTerm], labels: Labels, ids: Array) -> list[MapView]:
    """Return a view of each term over the shapes with these ids. Where several add up to a risk, the sum is first."""
    intercepts = [term for term in terms if not solution.model.terms[term.k].term.has_slopes]
    summed = [term for term in intercepts if len(main_effects(solution, term.k)) > 1]
    is_ratio = bool(solution.model.family.link.ratio)
    find_shape = Finder(ids)
    views: list[MapView] = []
    seen = set()
    for is_sum, candidates in ((True, summed), (False, terms)):
        for term in candidates:
            parts = tuple(main_effects(solution, term.k)) if is_sum else (term.k,)
            would_double_the_page = term.has_periods and views and solution.model.terms[term.k].size > MAX_REPORTED // 4
            if parts in seen or would_double_the_page:
                continue
            seen.add(parts)
            effects = level_effects(solution, term.k, total=is_sum)
            if term.varies_by is not None:
                effects = _with_fewer_periods(effects, term.varies_by)
            codes, areas = code_label(effects.keys[column])
            table = table_of(solution, effects, labels, find_shape(areas)[codes])
            names = [text.name for text in table.text_columns]
            period = None if term.varies_by is None else names.index(term.varies_by)
            views.append(MapView(table, table, None if is_sum else term.k, is_ratio, period))
    return views


def _remarks_on_slopes(structures: Sequence[Structure]) -> list[str]:
    """Return a sentence on each of some mapped terms that has a slope."""
    return [
        f"{structure.name} shows how the effect of one unit more of {term_name(structure.term.slope)} departs from "
        "the one that all share."
        for structure in structures
        if structure.term.slope
    ]


def of_areas(solution: Solution, mapped: MappedColumn, labels: Labels, disclosure: Disclosure) -> ReportMap | None:
    """Return the map of the terms over a column that may be shown, or None if there are none."""
    model, column = solution.model, mapped.column
    terms = [term for term in _terms_over(solution, column) if disclosure.shows_term(term.k)]
    if not terms:
        return None
    ids, map_shapes = _shapes_by_id(mapped.outlines)
    views = _views(solution, column, terms, labels, ids)
    areas = _areas(solution, column)
    unfitted = {}
    for shape in np.flatnonzero(Finder(areas)(ids) < 0).tolist():
        label = labels.get(column, {}).get(ids[shape])
        unfitted[shape] = f"{ids[shape]} {label}" if label else ids[shape]
    unmapped = areas[Finder(ids)(areas) < 0]

    sentences = [f"What sets each {column} apart, after allowing for the effects above."]
    sentences += _remarks_on_slopes([model.terms[term.k] for term in terms])
    sentences += remarks_on_direction(model.family)
    first = model.terms[terms[0].k]
    unit = first.setting.effect_unit if first.term.slope else model.unit
    if not np.ptp(views[0].values.estimate.values) > _NO_VARIATION * np.sqrt(unit):
        sentences.append("They hardly differ: the variance between them is about 0.")
    for structure in model.terms:
        if structure.term.has_field:
            sentences.append(f"That leaves out {structure.name}, whose surface is in a report without a geometry.")
    if unfitted:
        sentences.append(f"Grey: {len(unfitted):,} on the map that the fit has no estimate for.")
    if len(unmapped):
        sentences.append(f"The map lacks {len(unmapped):,} that the table has: {examples(spell(unmapped[:6]))}.")
    return ReportMap(map_shapes, views, " ".join(sentences), unfitted)


def _n_cells(solution: Solution, field: Structure) -> float:
    if field.sides:  # each cell is kriged at several times
        return _FEWEST_CELLS
    n_cells: float = _CELLS_FOR_FEW_SITES if field.size <= MAX_MARKED_SITES else _CELLS_FOR_MANY_SITES
    if field.dense:
        n_cells = max(min(n_cells, _KRIGING_WORK / len(solution.coef) ** 2), _FEWEST_CELLS)
    return n_cells


def _cell_borders(sites: Floats, aspect: float, n_cells: float) -> tuple[Floats, Floats]:
    """Return the x and the y of the borders of about `n_cells` cells around the sites, which look square."""
    stretch = np.array([1, aspect])
    extent = np.ptp(sites, axis=0) * stretch
    side = max(np.sqrt(extent.prod() / n_cells), extent.max() / _MAX_CELLS_ALONG_A_SIDE) or 1.0
    counts = (extent / side).astype(int) + 2
    steps = side / stretch
    starts = sites.min(0) + (extent / stretch - counts * steps) / 2
    x, y = (starts[j] + steps[j] * np.arange(counts[j] + 1) for j in range(2))
    return x, y


def _middles(borders: Floats) -> Floats:
    """Return the cells' middles, rounded to three digits of a cell's width so that they are short to write."""
    return (borders[1:] + borders[:-1]).round(decimals(borders[1] - borders[0], 3)) / 2


class _CellGrid(NamedTuple):
    """The middles of the cells of a field's map along each axis, and their borders."""

    x: Floats
    y: Floats
    x_borders: Floats
    y_borders: Floats


def _field_view(solution: Solution, k: int, grid: _CellGrid, labels: Labels, *, with_sites: bool) -> MapView:
    """Return field k kriged on a grid. Without its sites, which may be homes, the table is of the cells."""
    field = solution.model.terms[k]
    x_name, y_name = field.term.columns[:2]
    places: tuple[Array, ...] = np.tile(grid.x, len(grid.y)), np.repeat(grid.y, len(grid.x))
    n_cells = len(places[0])
    note = ""
    if field.sides:
        times = field.sides[1].labels[0]
        kept = times[evenly_spaced(len(times), _MAX_KRIGED_PERIODS)]
        places = *(np.tile(column, len(kept)) for column in places), np.repeat(kept, n_cells)
        if len(kept) < len(times):
            note = f"These are {len(kept):,} of the {len(times):,} periods. plot.surface draws any."
    _, b, se = effects_at_levels(solution, k, places)
    keys = dict(zip(field.term.columns, places, strict=True))
    surface = LevelEffects(field.name, keys, b, b - Z95 * se, b + Z95 * se, Student.normal(se).cdf(b), note)
    cells = table_of(solution, surface, {}, np.arange(len(b)) % n_cells)
    is_ratio = bool(solution.model.family.link.ratio)
    if field.sides:
        names = [text.name for text in cells.text_columns]
        return MapView(cells, cells, None, is_ratio, names.index(field.term.columns[-1]))
    if not with_sites:
        return MapView(cells, cells, None, is_ratio)
    effects = within_limit(level_effects(solution, k))
    cell_x = np.searchsorted(grid.x_borders, effects.keys[x_name]) - 1
    cell_y = np.searchsorted(grid.y_borders, effects.keys[y_name]) - 1
    return MapView(cells, table_of(solution, effects, labels, cell_y * len(grid.x) + cell_x), k, is_ratio)


def of_fields(solution: Solution, numbers: Sequence[int], labels: Labels, *, with_sites: bool) -> ReportMap:
    """Return the map of some fields over the same coordinates, with a view of each."""
    family = solution.model.family
    structures = [solution.model.terms[k] for k in numbers]
    field = field_of(structures[0])
    x_name, y_name = field.term.columns
    sites = np.column_stack(field.labels).astype(float)
    is_lonlat = field.term.options["lonlat"]
    is_in_degrees = is_lonlat or (x_name.lower().startswith("lon") and np.abs(sites[:, 1]).max() <= 90)
    aspect = aspect_of(sites[:, 1]) if is_in_degrees else 1.0
    n_cells = min(_n_cells(solution, structure) for structure in structures)
    x_borders, y_borders = _cell_borders(sites, aspect, n_cells)
    x, y = _middles(x_borders), _middles(y_borders)
    if is_lonlat:
        x, y = x.clip(-180, 360), y.clip(-90, 90)

    grid = _CellGrid(x, y, x_borders, y_borders)
    views = [_field_view(solution, k, grid, labels, with_sites=with_sites) for k in numbers]

    marks_sites = with_sites and field.size <= MAX_MARKED_SITES
    if marks_sites or (with_sites and not structures[0].sides):
        far_away = "Dots mark the sites. Far from those" if marks_sites else "The table has the sites. Far from those"
    else:
        far_away = "Far from the sites"
    sentences = [
        f"The field at the middle of each of {len(x) * len(y):,} cells, after allowing for the effects above, "
        f"with {x_name} from {x[0]:.10g} to {x[-1]:.10g} across and {y_name} from {y[0]:.10g} to {y[-1]:.10g} up.",
        f"{far_away} it falls back to {1 if ratio_name(family) else 0}, and its uncertainty grows.",
        *_remarks_on_slopes(structures),
        *remarks_on_direction(family),
    ]
    map_shapes = shapes.grid(x_borders, y_borders, sites if marks_sites else sites[:0], aspect)
    return ReportMap(map_shapes, views, " ".join(sentences), {})
