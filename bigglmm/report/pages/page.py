"""A fit's page, in the order in which a reader asks: warnings, what was found, the checks, how it was fitted.

This gathers what the page shows. `templates/fit.html` lays it out.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from bigglmm.fitting.reopening import Origin
from bigglmm.inference.curves import FittedCurve, curves
from bigglmm.report import charts, summary, templating
from bigglmm.report.chart_process import PageCharts, PendingChart
from bigglmm.report.drawing import Chart
from bigglmm.report.naming import Labels, check_labels, labels_for
from bigglmm.report.pages import distributions, effects, mapping, verdicts
from bigglmm.report.pages.disclosure import Disclosure, named_columns
from bigglmm.report.pages.level_tables import LevelTable, level_effects, table_of, within_limit
from bigglmm.report.pages.mapping import MappedColumn
from bigglmm.report.pages.report_map import ReportMap
from bigglmm.report.text import Table, by_rows, column
from bigglmm.results import storage
from bigglmm.results.diagnostics.checks import checks_of
from bigglmm.system.solution import Solution

_MAX_CHARTS = 24  # of smooths, and of random terms
_MAX_CURVES = 6  # in one chart
_MAX_TIMES = 600  # in the chart of a series
_MAX_RANKS = 150  # in the chart of a term's ranked effects
_SOURCE_WITHHELD = "Left out with its options, such as where, since they may name people. The saved fit has them."


class _SmoothsSection(NamedTuple):
    """`has_more` says that some curves are not drawn for lack of room, and `withheld` names those of people."""

    charts: list[PendingChart]
    has_more: bool
    withheld: list[str]
    tests: Table
    lines: Table | None


class _MethodSection(NamedTuple):
    facts: list[tuple[str, str]]
    notes: list[str]
    moves: Table | None
    charts: list[PendingChart]
    iterations: Table | None
    call: str


def render(
    solution: Solution,
    origin: Origin,
    geometry: object = None,
    ids: object = None,
    labels: object = None,
    show_levels: object = None,
) -> bytes:
    """Return the page. The arguments are those of `Fit.report`."""
    model = solution.model
    formula = model.design.roles.formula
    allowed = named_columns(model.design.roles, show_levels)
    mapped = mapping.locate(solution, geometry, ids, labels if isinstance(labels, str) else None)
    if mapped and (mapping.are_areas(solution, mapped) or Disclosure(solution).shows_column(mapped.column)):
        allowed.add(mapped.column)
    disclosure = Disclosure(solution, allowed)

    # The charts come first, so that a second process can draw them while the rest is made.
    page_charts = PageCharts()
    smooths = _smooths(solution, disclosure, page_charts)
    term_charts = [page_charts.add(chart) for chart in _term_charts(solution, disclosure)]
    check_charts = [page_charts.add(chart) for chart in verdicts.charts_of(checks_of(solution))]
    method = _method(solution, disclosure, page_charts)

    level_labels = _labels(solution, origin, mapped, geometry, labels)
    report_map = _map(solution, mapped, level_labels, disclosure)
    unmapped_levels = _unmapped_levels(solution, report_map, level_labels, disclosure)
    level_tables = unmapped_levels if report_map is None else report_map.tables() + unmapped_levels

    body = templating.render(
        "fit.html",
        formula=formula,
        facts=dict(summary.facts(solution)),
        link=model.family.link.name,
        ratio=summary.ratio_name(model.family),
        warnings=disclosure.notes(warnings=True),
        flagged=verdicts.flagged(solution),
        effects=effects.of_main_part(solution, disclosure),
        withheld_coefficients=distributions.of_fixed_terms(solution, disclosure),
        further_predictors=effects.of_further_predictors(solution, disclosure),
        map=report_map,
        has_geometry=geometry is not None,
        smooths=smooths,
        means=effects.marginal_means(solution, disclosure),
        has_random_terms=bool(model.terms),
        variances=summary.variances(solution) if solution.variance else None,
        term_charts=term_charts,
        withheld_levels=distributions.of_random_terms(solution, disclosure),
        unmapped_levels=unmapped_levels,
        level_tables=level_tables,
        verdicts=verdicts.verdicts(solution),
        caveats=verdicts.caveats(solution),
        check_charts=check_charts,
        method=method,
        svg_of=page_charts.svg_of,
    )
    data = {
        "tables": [table.data() for table in level_tables],
        "map": None if report_map is None else report_map.data(level_tables),
    }
    title = disclosure.scrubbed(formula.text)
    return templating.document(title, disclosure.scrubbed_page(body), data, storage.signature(solution))


def _smooths(solution: Solution, disclosure: Disclosure, page_charts: PageCharts) -> _SmoothsSection | None:
    fitted = curves(solution)
    if not fitted:
        return None
    smooths = solution.model.design.parts.smooths
    withheld = {smooth.term.name for smooth in smooths if not disclosure.shows_key(smooth.key)}
    groups = _curves_by_chart([curve for curve in fitted if curve.smooth.name not in withheld])
    return _SmoothsSection(
        charts=[page_charts.add(charts.smooth(solution, group)) for group in groups[:_MAX_CHARTS]],
        has_more=len(groups) > _MAX_CHARTS,
        withheld=sorted(withheld),
        tests=summary.smooth_tests(solution),
        lines=effects.of_straight_lines(solution, disclosure),
    )


def _curves_by_chart(fitted: list[FittedCurve]) -> list[list[FittedCurve]]:
    """Return the curves in groups. A smooth's curves share a chart if they are few, and are no surfaces."""
    groups = []
    for _, of_one_smooth in groupby(fitted, lambda curve: curve.smooth.name):
        group = list(of_one_smooth)
        if len(group) <= _MAX_CURVES and len(group[0].smooth.splines) == 1:
            groups.append(group)
        else:
            groups += [[curve] for curve in group]
    return groups


def _term_charts(solution: Solution, disclosure: Disclosure) -> Iterator[Chart]:
    """Yield each term's series or its ranked effects. Only the former name any level."""
    for k, structure in enumerate(solution.model.terms[:_MAX_CHARTS]):
        if structure.term.is_temporal and disclosure.shows_term(k):
            yield charts.series(solution, k, max_points=_MAX_TIMES)
        elif not structure.sides and not structure.term.is_geostatistical:
            yield charts.ranked(solution, k, _MAX_RANKS)


def _labels(
    solution: Solution, origin: Origin, mapped: MappedColumn | None, geometry: object, labels: object
) -> Labels:
    """Return the levels' labels. They are looked for on the map first, as that takes no reading of the rows."""
    if mapped is None:
        check_labels(labels, origin.source, None)
        return labels_for(solution, origin, labels, None)
    if mapped.outlines.names and isinstance(labels, str | None):
        return {mapped.column: dict(zip(mapped.outlines.ids, mapped.outlines.names, strict=True))}
    check_labels(labels, origin.source, geometry)
    return labels_for(solution, origin, labels, mapped.column)


def _map(solution: Solution, mapped: MappedColumn | None, labels: Labels, disclosure: Disclosure) -> ReportMap | None:
    """Return the map of the geometry's areas, or without a geometry that of the first field, its slopes and periods."""
    if mapped is not None:
        return mapping.of_areas(solution, mapped, labels, disclosure)
    terms = solution.model.design.roles.formula.random
    # The slider of a field's interaction names the other side's levels, which may be withheld.
    fields = [k for k, term in enumerate(terms) if term.has_field]
    fields = [k for k in fields if not terms[k].sides or disclosure.shows_column(terms[k].columns[-1])]
    if not fields:
        return None
    first, *others = sorted(fields, key=lambda k: (bool(terms[k].slope), bool(terms[k].sides)))
    varying = [k for k in others if terms[k].slope or terms[k].sides]
    beside = [k for k in varying if terms[k].columns[:2] == terms[first].columns[:2]]
    return mapping.of_fields(solution, [first, *beside], labels, with_sites=disclosure.shows_term(first))


def _unmapped_levels(
    solution: Solution, report_map: ReportMap | None, labels: Labels, disclosure: Disclosure
) -> list[LevelTable]:
    """Return a table of levels for each term that may be shown, and that has none beneath the map."""
    mapped_terms = [] if report_map is None else [view.term for view in report_map.views]
    return [
        table_of(solution, within_limit(level_effects(solution, k)), labels)
        for k in range(len(solution.model.terms))
        if disclosure.shows_term(k) and k not in mapped_terms
    ]


def _method(solution: Solution, disclosure: Disclosure, page_charts: PageCharts) -> _MethodSection:
    provenance = solution.provenance
    assert provenance is not None
    versions = ", ".join(f"{name} {version}" for name, version in provenance.versions.items())
    _, *facts = summary.facts(solution)  # the formula heads the page
    facts += _row_counts(solution, disclosure)
    facts.append(("Versions", versions or "not stored with this fit"))
    shows_progress = solution.history and not solution.converged
    return _MethodSection(
        facts=facts,
        notes=disclosure.notes(warnings=False),
        moves=None if solution.moves is None else summary.moves_table(solution, solution.moves),
        charts=[page_charts.add(charts.convergence(solution))] if shows_progress else [],
        iterations=_iterations(solution) if solution.history else None,
        call=disclosure.call(provenance.call),
    )


def _row_counts(solution: Solution, disclosure: Disclosure) -> Iterator[tuple[str, str]]:
    accounting = solution.accounting
    yield "Source", _SOURCE_WITHHELD if disclosure.withholds else accounting["source"]
    yield "Rows read", f"{accounting['read']:,}"
    for reason, count in accounting["dropped"].items():
        yield f"Dropped: {reason}", f"{count:,}"
    for name, count in accounting["missing"].items():
        yield f"Missing in {name}", f"{count:,}"
    yield "Rows used", f"{accounting['used']:,}"
    if accounting["cells"] < accounting["used"]:
        yield "Collapsed to", f"{accounting['cells']:,} cells"


def _iterations(solution: Solution) -> Table:
    history = solution.history
    rows = by_rows(
        [f"{number} {row['stage']}" for number, row in enumerate(history, 1)],
        column([row["criterion"] for row in history], 3),
        [f"{row['score_norm']:.1e}" if np.isfinite(row["score_norm"]) else "" for row in history],
        column([row["seconds"] for row in history], 2),
    )
    return Table("", ["iteration", "criterion", "score, in std errs", "seconds"], rows)
