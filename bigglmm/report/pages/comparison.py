"""Several fits side by side: a pipeline's page, and its table in a notebook."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from urllib.parse import quote

import numpy as np

from bigglmm.report.pages.disclosure import Disclosure, named_columns
from bigglmm.report.pages.effects import listed
from bigglmm.report.pages.verdicts import flagged
from bigglmm.report.text import Cell, Hyperlink, Table, by_rows, column, pvalues
from bigglmm.results.comparison.table import SideBySide
from bigglmm.results.fitted_model import FittedModel
from bigglmm.results.tables.coefficients import coefficient_table
from bigglmm.system.solution import Solution

_MAX_ROWS = 300  # of each fit's coefficients


def _aic_differences(compared: SideBySide) -> list[str]:
    """Return each AIC less the least of those that it can be compared with, which is named unless that is all."""
    names = list(map(str, compared.table["model"]))
    aic = dict(zip(names, map(float, compared.table["aic"]), strict=True))
    n_with_aic = np.isfinite(list(aic.values())).sum()
    differences = dict.fromkeys(names, "")
    for group in compared.groups:
        best = min(group, key=lambda name: aic[name])
        reference = f" (from {best})" if len(group) < n_with_aic else ""
        for name in group:
            differences[name] = f"{aic[name] - aic[best]:.1f}{reference}"
    return [differences[name] for name in names]


def overview(compared: SideBySide, linked: Collection[str] = ()) -> Table:
    """Return the table of the models. Those in `linked` have a report, to which their names lead."""
    table = compared.table
    names: list[Cell] = [
        Hyperlink(name, f"{quote(name)}/report.html") if name in linked else name for name in map(str, table["model"])
    ]
    family, method, df = (list(map(str, table[key])) for key in ("family", "method", "df"))
    llf, aic, bic = (column(np.array(table[key]), 1) for key in ("llf", "aic", "bic"))
    p = pvalues(np.array(table["pvalue"]))
    rows = by_rows(names, family, method, df, llf, aic, _aic_differences(compared), bic, p)
    return Table("", ["model", "family", "method", "df", "llf", "AIC", "ΔAIC", "BIC", "p"], rows, n_text=3)


def for_notebook(compared: SideBySide) -> str:
    """Return the table of the models and its remarks as HTML."""
    from bigglmm.report import templating

    return templating.render("overview.html", models=overview(compared), remarks=compared.remarks)


def _coefficients(solutions: Mapping[str, Solution], disclosures: Mapping[str, Disclosure]) -> Table:
    """Return a table with a row for each coefficient of any fit, and a column for each fit."""
    cells: dict[str, list[str]] = {}
    for j, (name, solution) in enumerate(solutions.items()):
        table = coefficient_table(solution)
        shown, _ = listed(solution, disclosures[name], _MAX_ROWS)
        errors = table["se"][shown]
        estimates = column(table["estimate"][shown], errors=errors)
        for i, estimate, se in zip(shown, estimates, column(errors, errors=errors), strict=True):
            row = cells.setdefault(solution.names[i], [""] * len(solutions))
            row[j] = f"{estimate} ({se})" if se else estimate
    return Table("", ["", *solutions], [[name, *row] for name, row in cells.items()])


def _warnings(solutions: Mapping[str, Solution], disclosures: Mapping[str, Disclosure]) -> list[str]:
    """Return each fit's warnings and failed checks. If any fit's rows may be people's, none quotes from its rows."""
    withholds = any(disclosure.withholds for disclosure in disclosures.values())
    warnings = []
    for name, solution in solutions.items():
        for note in solution.notes:
            if note.warning:
                text = disclosures[name].note(note.sentence()) if withholds else note.sentence()
                warnings.append(f"{name}: {text}")
        failed = flagged(solution)
        if failed:
            warnings.append(f"{name}: flagged among its checks: {', '.join(failed)}.")
    return warnings


def _formula(solution: Solution) -> str:
    roles = solution.model.design.roles
    return "; ".join([roles.formula.text, *(f"{further.name} {further.text}" for further in roles.further)])


def render(
    fits: Mapping[str, FittedModel], compared: SideBySide, linked: Collection[str], show_levels: Mapping[str, object]
) -> bytes:
    """Return the page. `show_levels` has, by fit, the terms whose levels the user wants shown."""
    from bigglmm.report import templating

    solutions = {name: fit.solution for name, fit in fits.items()}
    disclosures = {
        name: Disclosure(solution, named_columns(solution.model.design.roles, show_levels.get(name)))
        for name, solution in solutions.items()
    }
    body = templating.render(
        "comparison.html",
        warnings=_warnings(solutions, disclosures),
        models=overview(compared, linked),
        remarks=compared.remarks,
        formulas=[(name, _formula(solution)) for name, solution in solutions.items()],
        coefficients=_coefficients(solutions, disclosures),
    )
    for disclosure in disclosures.values():
        body = disclosure.scrubbed_page(body)
    return templating.document("The models compared", body)
