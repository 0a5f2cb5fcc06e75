"""Several fits side by side: a pipeline's page, and its table in a notebook."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from html import escape
from urllib.parse import quote

import numpy as np

from bigglmm.report.pages.disclosure import Disclosure, named_columns
from bigglmm.report.pages.effects import listed
from bigglmm.report.pages.frame import document, section
from bigglmm.report.pages.verdicts import flagged
from bigglmm.report.text import Markup, Table, bullets, by_rows, column, pairs, paragraph, pvalues
from bigglmm.results.comparison.table import SideBySide
from bigglmm.results.fitted_model import FittedModel
from bigglmm.results.tables.coefficients import coefficient_table

_MOST_ROWS = 300


def _gaps(compared: SideBySide) -> list[str]:
    """Give each AIC less the least of those that it can be compared with."""
    names = list(map(str, compared.table["model"]))
    aic = dict(zip(names, map(float, compared.table["aic"]), strict=True))
    gaps: dict[str, str] = {}
    for group in compared.groups:
        best = min(group, key=aic.__getitem__)
        origin = f" (from {best})" if len(group) < np.isfinite(list(aic.values())).sum() else ""
        gaps |= {name: f"{aic[name] - aic[best]:.1f}{origin}" for name in group}
    return [gaps.get(name, "") for name in names]


def overview(compared: SideBySide, linked: Collection[str] = ()) -> Table:
    """Give the table of the models. linked: the fits that have a report."""
    table = compared.table
    names = [
        Markup(f'<a href="{quote(name)}/report.html">{escape(name)}</a>') if name in linked else name
        for name in map(str, table["model"])
    ]
    words = (list(map(str, table[name])) for name in ("family", "method", "df"))
    llf, aic, bic = (column(np.array(table[name]), 1) for name in ("llf", "aic", "bic"))
    rows = by_rows(names, *words, llf, aic, _gaps(compared), bic, pvalues(np.array(table["pvalue"])))
    return Table("", ["model", "family", "method", "df", "llf", "AIC", "ΔAIC", "BIC", "p"], rows, 3)


def _side_by_side(fits: Mapping[str, FittedModel], disclosures: list[Disclosure]) -> str:
    cells: dict[str, list[str]] = {}
    for j, (solution, _) in enumerate(fits.values()):
        table, shown = coefficient_table(solution), listed(solution, disclosures[j], _MOST_ROWS)[0]
        values = (column(table[name][shown], 4, table["se"][shown]) for name in ("estimate", "se"))
        for at, estimate, se in zip(shown, *values, strict=True):
            cells.setdefault(solution.names[at], [""] * len(fits))[j] = estimate + f" ({se})" * bool(se)
    text = "On the scale of each model's link, with standard errors. A report has them as ratios, with intervals."
    return paragraph(text) + Table("", ["", *fits], [[name, *own] for name, own in cells.items()]).as_html()


def render(
    fits: Mapping[str, FittedModel], compared: SideBySide, linked: Collection[str], show_levels: Mapping[str, object]
) -> bytes:
    """Return the page. show_levels: by fit, the terms whose levels the user wants shown."""
    disclosures = [
        Disclosure(solution, named_columns(solution.model.design.roles, show_levels.get(name)))
        for name, (solution, _) in fits.items()
    ]
    models, notes, warnings = overview(compared, linked), compared.remarks, []
    withholds = any(disclosure.withholds for disclosure in disclosures)
    for (name, (solution, _)), disclosure in zip(fits.items(), disclosures, strict=True):
        texts = [note.sentence() for note in solution.notes if note.warning]
        warnings += [f"{name}: {disclosure.note(text) if withholds else text}" for text in texts]
        failed = ", ".join(flagged(solution))
        warnings += [f"{name}: flagged among its checks: {failed}."] * bool(failed)
    text = (
        "The lower its AIC, the better a model should predict; a gap under 2 says little. ΔAIC is from the best. "
        "p tests a model against the one above it, where one lies within the other."
    )
    formulas = []
    for name, (solution, _) in fits.items():
        roles = solution.model.design.roles
        formulas.append(
            (name, "; ".join([roles.formula.text, *(f"{further.name} {further.text}" for further in roles.further)]))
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
