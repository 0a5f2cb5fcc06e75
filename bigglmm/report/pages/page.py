"""A fit's page, in the order in which a reader asks: warnings, what was found, the checks, how it was fitted."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from html import escape
from itertools import groupby
from operator import attrgetter

import numpy as np

from bigglmm.fitting.reopening import Origin
from bigglmm.inference.curves import curves
from bigglmm.report import charts, summary
from bigglmm.report.drawing import Chart
from bigglmm.report.easel import Easel
from bigglmm.report.naming import check_labels, names_for
from bigglmm.report.outlines import Outlines
from bigglmm.report.pages import distributions, effects, mapping, verdicts
from bigglmm.report.pages.atlas import Atlas
from bigglmm.report.pages.disclosure import Disclosure, named_columns
from bigglmm.report.pages.frame import document, section
from bigglmm.report.pages.sheets import Names, Sheet, bounded, levels_of, sheet_of
from bigglmm.report.text import Markup, Table, bullets, by_rows, column, pairs, paragraph
from bigglmm.results import storage
from bigglmm.results.diagnostics.checks import checks_of
from bigglmm.system.solution import Solution

_MOST_CHARTS = 24  # of smooths, and of random terms
_TOGETHER = 6  # curves in one chart
_NO_MAP = (
    "No term of the model has an effect for each area, so there is nothing to draw. A grouping of small levels, many "
    "of which the map lacks, is drawn only if show_levels names it."
)
_NO_SOURCE = "Left out with its options, such as where, since they may name people. The saved fit has them."
_VARIANCES = (
    "How much areas, groups or times differ beyond the effects above. sigma2 is a term's variance, on the scale of "
    "the link; a boundary is a limit of the model, as where a variance is 0."
)


def _figures(easel: Easel, each: Iterable[Chart]) -> str:
    """With a mark where each drawing goes. No user's text has a `<`."""
    found = "".join(
        f"<figure><chart {easel.add(own)}><figcaption>{escape(own.caption)}</figcaption></figure>" for own in each
    )
    return f'<div class="figures">{found}</div>' * bool(found)


def _smooths(solution: Solution, easel: Easel, disclosure: Disclosure) -> str:
    if not (found := curves(solution)):
        return ""
    private = {
        smooth.term.name for smooth in solution.model.design.parts.smooths if not disclosure.shows_key(smooth.key)
    }
    groups = []
    for _, same in groupby((curve for curve in found if curve.smooth.name not in private), attrgetter("smooth.name")):
        each = list(same)
        groups += [each] if len(each) <= _TOGETHER and len(each[0].smooth.splines) == 1 else [[own] for own in each]
    link = solution.model.family.link.name
    text = f"Each curve is on the scale of the {link} link. Its edf says how much it bends: 1 is a straight line."
    text += f" The first {_MOST_CHARTS} are drawn; for others, use fit.plot.smooth." * (len(groups) > _MOST_CHARTS)
    for name in sorted(private):
        text += f" The curves of {name} may be people's, and are drawn only if show_levels names their column."
    drawn = _figures(easel, (charts.smooth(solution, own) for own in groups[:_MOST_CHARTS]))
    lines = effects.lines(solution, disclosure)
    straight = _folded("The coefficients of their straight lines", lines) if lines else ""
    return paragraph(text) + drawn + summary.smooth_tests(solution).as_html() + straight


def _term_charts(solution: Solution, disclosure: Disclosure) -> Iterator[Chart]:
    """Yield each term's series or its ranked effects. Only the former name any level."""
    for k, structure in enumerate(solution.model.terms[:_MOST_CHARTS]):
        if structure.term.is_temporal and disclosure.shows_term(k):
            yield charts.series(solution, k, most=600)
        elif not structure.sides and not structure.term.is_geostatistical:
            yield charts.ranked(solution, k, 150)


def _atlas(
    solution: Solution,
    origin: Origin,
    found: tuple[str, Outlines] | None,
    geometry: object,
    labels: object,
    disclosure: Disclosure,
) -> tuple[Atlas | None, Names]:
    """Labels are looked for on the map first, as that takes no reading of the rows."""
    if found and found[1].names and isinstance(labels, str | None):
        names: Names = {found[0]: dict(zip(found[1].ids, found[1].names, strict=True))}
    else:
        check_labels(labels, origin.source, geometry if found else None)
        names = names_for(solution, origin, labels, found[0] if found else None)
    if found:
        return mapping.of_areas(solution, *found, names, disclosure), names
    for k, structure in enumerate(solution.model.terms):
        if structure.term.is_geostatistical:
            return mapping.of_field(solution, k, names, disclosure.shows_term(k)), names
    return None, names


def _map(solution: Solution, drawn: Atlas | None, sheets: list[Sheet], wanted: bool) -> str:
    if drawn is None:
        return paragraph(_NO_MAP) if wanted else ""
    tables = []
    for j, view in enumerate(drawn.views):
        sheets += [view.sheet] * (view.sheet is not view.table) + [view.table]
        tables.append(_folded(f"Every level of {view.table.name}", view.table.html(len(sheets) - 1), not j))
    return drawn.html(bool(solution.model.family.link.ratio)) + "".join(tables)


def _folded(title: str, content: str, opened: bool = False) -> str:
    return f"<details{' open' * opened}><summary>{escape(title)}</summary>{content}</details>"


def _levels(solution: Solution, drawn: Atlas | None, sheets: list[Sheet], names: Names, disclosure: Disclosure) -> str:
    """Return a table of levels for each term that the map has none of, or else that term's distribution."""
    mapped = [view.term for view in drawn.views] if drawn else []
    tables, withheld = [], []
    for k in range(len(solution.model.terms)):
        if not disclosure.shows_term(k):
            withheld.append(k)
        elif k not in mapped:
            sheet = sheet_of(solution, bounded(levels_of(solution, k)), names)
            sheets.append(sheet)
            tables.append(_folded(f"Every level of {sheet.name}", sheet.html(len(sheets) - 1), len(sheets) == 1))
    return distributions.of_random_terms(solution, withheld) + "".join(tables)


def _accounts(solution: Solution, disclosure: Disclosure) -> Iterator[tuple[str, str]]:
    accounts = solution.accounting
    yield "Source", _NO_SOURCE if disclosure.withholds else accounts["source"]
    yield "Rows read", f"{accounts['read']:,}"
    yield from ((f"Dropped: {reason}", f"{count:,}") for reason, count in accounts["dropped"].items())
    yield from ((f"Missing in {name}", f"{count:,}") for name, count in accounts["missing"].items())
    yield "Rows used", f"{accounts['used']:,}"
    if accounts["cells"] < accounts["used"]:
        yield "Collapsed to", f"{accounts['cells']:,} cells"


def _method(solution: Solution, origin: Origin, easel: Easel, disclosure: Disclosure) -> str:
    made, history = solution.provenance, solution.history
    assert made is not None
    versions = ", ".join(f"{name} {version}" for name, version in made.versions.items()) or "not stored with this fit"
    parts = [pairs([*summary.facts(solution)[1:], *_accounts(solution, disclosure), ("Versions", versions)])]
    notes = disclosure.notes(warnings=False)
    if notes:
        parts.append(f"<h3>Notes</h3>{bullets(notes)}")
    if solution.moves:
        parts.append(_folded((table := summary.moves(solution)).title, table.as_html()))
    parts.append(_figures(easel, [charts.convergence(solution)] * (bool(history) and not solution.converged)))
    if history:
        criteria, seconds = (
            column([row["criterion"] for row in history], 3),
            column([row["seconds"] for row in history], 2),
        )
        scores = [f"{row['score_norm']:.1e}" if np.isfinite(row["score_norm"]) else "" for row in history]
        rows = by_rows([f"{j} {row['stage']}" for j, row in enumerate(history, 1)], criteria, scores, seconds)
        header = ["iteration", "criterion", "score, in std errs", "seconds"]
        parts.append(_folded("Iterations", Table("", header, rows).as_html()))
    return f"{''.join(parts)}<h3>To repeat it</h3><pre><code>{escape(disclosure.call(made.call))}</code></pre>"


def _head(solution: Solution, sections: Iterable[str], disclosure: Disclosure) -> str:
    formula, facts = solution.model.design.roles.formula, dict(summary.facts(solution)[:4])
    about = f"{facts['Family']}; {facts['No. Observations']} observations; {facts['Method']}"
    warnings = disclosure.notes(warnings=True)
    if failed := verdicts.flagged(solution):
        warnings.append(Markup(f'Flagged among <a href="#checks">the checks</a>: {escape(", ".join(failed))}.'))
    links = (re.match(r'<section id="(\w+)"><h2>([^<]*)', own) for own in sections)
    return (
        f"<header><h1>Model of {escape(formula.response)}</h1><code>{escape(formula.text)}</code>{paragraph(about)}"
        f"</header>{section('warnings', 'Warnings', bullets(warnings) * bool(warnings))}<nav>"
        + "".join(f'<a href="#{own[1]}">{own[2]}</a>' for own in links if own)
        + "</nav>"
    )


def render(
    solution: Solution,
    origin: Origin,
    geometry: object = None,
    ids: object = None,
    labels: object = None,
    show_levels: object = None,
) -> bytes:
    """Return the page. The arguments are those of `Fit.report`."""
    easel, sheets, model = Easel(), list[Sheet](), solution.model
    allowed = named_columns(model.design.roles, show_levels)
    found = mapping.locate(solution, geometry, ids, labels if isinstance(labels, str) else None)
    if found and (mapping.are_areas(solution, *found) or Disclosure(solution).shows_column(found[0])):
        allowed.add(found[0])
    disclosure = Disclosure(solution, allowed)
    # The charts come first, so that a helper can draw them while the rest is made.
    smooths, terms = _smooths(solution, easel, disclosure), _figures(easel, _term_charts(solution, disclosure))
    checks = _figures(easel, verdicts.charts_of(checks_of(solution)))
    drawn, names = _atlas(solution, origin, found, geometry, labels, disclosure)
    mapped = _map(solution, drawn, sheets, geometry is not None)
    variances = summary.variances(solution).as_html() if solution.variance else ""
    variances = paragraph(_VARIANCES * bool(model.terms)) + variances
    sections = [
        effects.effects(solution, disclosure),
        effects.further_predictors(solution, disclosure),
        section("map", "Map", mapped),
        section("smooths", "Smooths", smooths),
        effects.marginal_means(solution, disclosure),
        section(
            "variation",
            "Random effects" if model.terms else "Variance components",
            variances + terms + _levels(solution, drawn, sheets, names, disclosure),
        ),
        section("checks", "Checks", verdicts.verdicts(solution) + checks),
        section("method", "How it was fitted", _method(solution, origin, easel, disclosure)),
    ]
    data = {
        "sheets": [own.data() for own in sheets],
        "atlas": drawn and drawn.data(sheets, bool(model.family.link.ratio)),
    }
    body, svgs = disclosure.scrubbed_page(_head(solution, sections, disclosure) + "".join(sections)), easel.drawn()
    body = re.sub(r"<chart (\d+)>", lambda mark: disclosure.scrubbed_page(svgs[int(mark[1])]), body)
    return document(disclosure.scrubbed(model.design.roles.formula.text), body, data, storage.signature(solution))
