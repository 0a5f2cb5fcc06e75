"""Several fits side by side: a pipeline's page, and its table in a notebook."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from html import escape
from urllib.parse import quote

import numpy as np

from bigglmm.analysis import comparison, tables
from bigglmm.analysis.checks import with_checks
from bigglmm.analysis.nesting import Fitted
from bigglmm.analysis.tables import Columns
from bigglmm.display.report.disclosure import Disclosure, named_columns
from bigglmm.display.report.effects import listed
from bigglmm.display.report.frame import document, section
from bigglmm.display.report.verdicts import flagged
from bigglmm.display.text import Markup, Table, bullets, by_rows, column, pairs, paragraph, pvalues

_MOST_ROWS = 300


def _gaps(fits: Mapping[str, Fitted]) -> tuple[list[str], list[str]]:
    """Each AIC less the least of those that it can be compared with; and why some cannot."""
    groups: list[list[str]] = []
    notes = []
    for name, fit in fits.items():
        if not np.isfinite(fit.solution.llf):
            notes.append(
                f'{name} has no likelihood, and so no AIC. method = "laplace" gives one, except for a quasi family.'
            )
            continue
        reasons = [next(filter(None, (comparison.obstacle(fits[own], fit) for own in group)), None) for group in groups]
        if None in reasons:
            groups[reasons.index(None)].append(name)
            continue
        notes += [f"{name} cannot be compared with {groups[0][0]}: {reason}." for reason in reasons[:1]]
        groups.append([name])
    aic, gaps = {name: comparison.criteria(fit.solution)[0] for name, fit in fits.items()}, dict[str, str]()
    for group in (own for own in groups if len(own) > 1):
        best = min(group, key=aic.__getitem__)
        gaps |= {name: f"{aic[name] - aic[best]:.1f}" + f" (from {best})" * (len(groups) > 1) for name in group}
    return [gaps.get(name, "") for name in fits], notes


def overview(fits: Mapping[str, Fitted], table: Columns, linked: Collection[str] = ()) -> tuple[Table, list[str]]:
    """linked: the fits that have a report. Second, why some are not compared."""
    names = [
        Markup(f'<a href="{quote(name)}/report.html">{escape(name)}</a>') if name in linked else name for name in fits
    ]
    words, (gaps, notes) = (list(map(str, table[name])) for name in ("family", "method", "df")), _gaps(fits)
    llf, aic, bic = (column(np.array(table[name]), 1) for name in ("llf", "aic", "bic"))
    rows = by_rows(names, *words, llf, aic, gaps, bic, pvalues(np.array(table["pvalue"])))
    return Table("", ["model", "family", "method", "df", "llf", "AIC", "ΔAIC", "BIC", "p"], rows, 3), notes


def _side_by_side(fits: Mapping[str, Fitted], disclosures: list[Disclosure]) -> str:
    cells: dict[str, list[str]] = {}
    for j, (solution, _) in enumerate(fits.values()):
        table, shown = tables.coefficients(solution), listed(solution, disclosures[j], _MOST_ROWS)[0]
        values = (column(table[name][shown], 4, table["se"][shown]) for name in ("estimate", "se"))
        for at, estimate, se in zip(shown, *values, strict=True):
            cells.setdefault(solution.names[at], [""] * len(fits))[j] = estimate + f" ({se})" * bool(se)
    text = "On the scale of each model's link, with standard errors. A report has them as ratios, with intervals."
    return paragraph(text) + Table("", ["", *fits], [[name, *own] for name, own in cells.items()]).as_html()


def render(
    fits: Mapping[str, Fitted], table: Columns, linked: Collection[str], show_levels: Mapping[str, object]
) -> bytes:
    """Return the page. show_levels: by fit, the terms whose levels the user wants shown."""
    disclosures = [
        Disclosure(solution, named_columns(solution.model.design.roles, show_levels.get(name)))
        for name, (solution, _) in fits.items()
    ]
    (models, notes), warnings = overview(fits, table, linked), []
    for name, (solution, _) in fits.items():
        warnings += [f"{name}: {note.text}" for note in solution.notes if note.warning]
        failed = ", ".join(flagged(with_checks(solution)))
        warnings += [f"{name}: flagged among its checks: {failed}."] * bool(failed)
    text = (
        "The lower its AIC, the better a model should predict; a gap under 2 says little. ΔAIC is from the best. "
        "p tests a model against the one above it, where one lies within the other."
    )
    formulas = []
    for name, (solution, _) in fits.items():
        roles = solution.model.design.roles
        formulas.append(
            (name, roles.formula.text + (f"; {roles.zeros.argument} {roles.zeros.text}" if roles.zeros else ""))
        )
    body = [
        "<header><h1>The models compared</h1></header>",
        section("warnings", "Warnings", bullets(warnings) * bool(warnings)),
        section("models", "Models", paragraph(text) + models.as_html() + bullets(notes) * bool(notes)),
        section("formulas", "Formulas", pairs(formulas)),
        section("coefficients", "Coefficients", _side_by_side(fits, disclosures)),
    ]
    page = "".join(body)
    for disclosure in disclosures:
        page = disclosure.scrubbed_page(page)
    return document("The models compared", page)
