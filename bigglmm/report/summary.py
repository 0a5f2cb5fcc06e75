"""The summary of a fit, as text and as HTML."""

from __future__ import annotations

import textwrap
from html import escape

import numpy as np

from bigglmm.arrays import Bools, Ints
from bigglmm.families.base import Family
from bigglmm.inference.reference import student_of_coefficients
from bigglmm.report.text import Table, by_rows, column, for_notebook, pvalues
from bigglmm.results.comparison.table import information_criteria
from bigglmm.results.hypotheses.smooth_tests import residual_df, smooth_test_table
from bigglmm.results.tables.coefficients import coefficient_table, variance_table
from bigglmm.system.solution import Solution

_MOST_ROWS = 200


def ratio_name(family: Family) -> str | None:
    """What the exponential of an effect is. Amounts are no risks."""
    return "ratio of means" if family.link.is_exponential and not family.discrete else family.link.ratio


def direction(family: Family) -> str:
    return f" Under the {family.link.name} link, a positive effect lowers the mean." * (not family.link.increasing)


def facts(solution: Solution) -> list[tuple[str, str]]:
    model, plan, estimation = solution.model, solution.plan, solution.estimation
    reads = sorted({block["rows"] for block in plan})
    each = f"{reads[0]:,}" if len(reads) == 1 else f"{reads[0]:,} to {reads[-1]:,}"
    unit = "cells" if reads[0] < solution.accounting["used"] else "rows"
    method = solution.method.label if model.structures else "Maximum likelihood"
    blocks = (
        "1 block, reading" if len(plan) == 1 else f"{len(plan):,} blocks in {plan[-1]['pass']} passes, each reading"
    )
    found = [
        ("Formula", model.design.roles.formula.text),
        ("Family", f"{model.family.title}, {model.family.link.name} link"),
        ("Method", method + (", REML" if model.reml else ", ML" if model.structures else "")),
        ("No. Observations", f"{solution.nobs:,.10g}" if solution.nobs < 1e10 else f"{solution.nobs:,.0f}"),
        *((s.name, f"{s.size:,} levels") for s in model.terms),
        ("Plan", f"{estimation.blocks}: {blocks} {each} {unit}"),
        ("Converged", f"{'yes' if solution.converged else 'NO'}, after {len(solution.history)} iterations"),
    ]
    if np.isfinite(solution.llf):
        error = f" (Monte Carlo error {estimation.llf_se:.2g})" if estimation.llf_se is not None else ""
        by_ml = ", by ML" if solution.llf_by is not None else ""
        found += [
            ("Log-Likelihood", f"{solution.llf:.3f}{error}{by_ml}"),
            ("AIC, BIC", "{:.3f}, {:.3f}".format(*information_criteria(solution)) + by_ml),
        ]
    if np.isfinite(solution.dispersion):
        found.append(("Pearson dispersion", f"{solution.dispersion:.4g}"))
    if model.design.roles.cluster is not None:
        found.append(("Covariance Type", f"robust, by {model.design.roles.cluster}"))
    return found


def first_levels(solution: Solution, room: int, wanted: Bools | None = None) -> tuple[Ints, str]:
    """Return the wanted coefficients or, if they are many, the first of each term; and a sentence on the rest."""
    at = np.arange(len(solution.names)) if wanted is None else np.flatnonzero(wanted)
    if len(at) <= room:
        return at, ""
    terms = solution.model.design.parts.terms.values()
    heads = [np.searchsorted(solution.shown[at], [span.start, span.stop]) for span in terms]
    most = max(10, room // len(heads))
    shown = np.concatenate([at[a : b if b - a <= most else a + 10] for a, b in heads])
    hidden = len(at) - len(shown)
    return shown, f"{hidden:,} more coefficients are in params and coefficients.csv." if hidden else ""


def _coefficients(solution: Solution, alpha: float) -> Table:
    table, (shown, footer) = coefficient_table(solution, alpha), first_levels(solution, _MOST_ROWS)
    estimate, se, lower, upper = (
        column(table[name][shown], 4, table["se"][shown]) for name in ("estimate", "se", "lower", "upper")
    )
    df = student_of_coefficients(solution).df[shown]
    ratio, freedom = (
        ("t", [column(np.where(np.isnan(table["se"][shown]), np.nan, df), 1)]) if np.isfinite(df).any() else ("z", [])
    )
    tests = column(table["z"][shown], 3), *freedom, pvalues(table["pvalue"][shown])
    header = ["", "coef", "std err", ratio, *["df"] * len(freedom), f"P>|{ratio}|"]
    rows = by_rows([table["name"][j] for j in shown], estimate, se, *tests, lower, upper)
    return Table("Coefficients", [*header, f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], rows, 1, footer)


def smooth_tests(solution: Solution) -> Table:
    name, edf, df, statistic, pvalue = smooth_test_table(solution).values()
    test = "chi2" if np.isinf(residual_df(solution)) else "F"
    scaled = np.array(statistic) / (1 if test == "chi2" else np.maximum(df, 1))
    rows = by_rows(name, column(edf, 2), column(df, 2), column(scaled, 2), pvalues(pvalue))
    footer = "Each test is of the whole curve against 0, with its straight line unless that was dropped."
    return Table("Smooths", ["", "edf", "test df", test, f"P>{test}"], rows, 1, footer)


def variances(solution: Solution) -> Table:
    table = variance_table(solution)
    errors = np.where(
        np.array(table["boundary"]), np.nan, np.fmin(np.array(table["se"]), np.abs(np.array(table["estimate"])))
    )
    estimate, se, lower, upper = (
        column(np.array(table[name]), 4, errors) for name in ("estimate", "se", "lower", "upper")
    )
    states = zip(table["boundary"], solution.setup.is_fixed, se, strict=True)
    se = ["boundary" if boundary else "fixed" if fixed else own for boundary, fixed, own in states]
    rows = by_rows(*(list(map(str, table[name])) for name in ("term", "parameter")), estimate, se, lower, upper)
    return Table("Variance components", ["", "", "estimate", "std err", "[0.025", "0.975]"], rows, 2)


def moves(solution: Solution) -> Table:
    moved = solution.moves
    assert moved is not None
    names, before, after, shift = zip(*moved.rows[:_MOST_ROWS], strict=True)
    rows = by_rows(names, column(before, 4, solution.bse), column(after, 4, solution.bse), column(shift, 2))
    header = ["", moved.method, solution.method.name, "moved (std err)"]
    return Table(f"How far the estimates moved from {moved.method}", header, rows)


def parts(solution: Solution, alpha: float) -> list[Table]:
    more = {smooth_tests: solution.model.smooths, variances: solution.variance, moves: solution.moves}
    return [_coefficients(solution, alpha), *(table(solution) for table, wanted in more.items() if wanted)]


class Summary:
    """Prints as text, and shows as HTML in a notebook."""

    def __init__(self, solution: Solution, alpha: float = 0.05) -> None:
        self._title = f"Generalized Linear {'Mixed ' * bool(solution.model.structures)}Model Results"
        self._facts, self._tables, self._notes = facts(solution), parts(solution, alpha), solution.notes

    def as_text(self) -> str:
        """As `print` shows it."""
        width = max(78, *(len(table.as_text()[0]) for table in self._tables))
        indent = min(max(len(name) for name, _ in self._facts), 30) + 3
        lines = [self._title.center(width).rstrip(), "=" * width]
        for name, value in self._facts:
            lines += textwrap.wrap(f"{name + ': ':<{indent}}{value}", width, subsequent_indent=" " * indent)
        for table in self._tables:
            lines += [
                "=" * width,
                *([table.title] if table is not self._tables[0] else []),
                *table.as_text(width),
            ]
        lines.append("=" * width)
        for note in self._notes:
            lines += textwrap.wrap(
                f"{'Warning' if note.warning else 'Note'}: {note.sentence()}", width, subsequent_indent="  "
            )
        return "\n".join(lines)

    def as_html(self) -> str:
        """As a notebook shows it."""
        head = Table("", [self._title, ""], [list(fact) for fact in self._facts], 2).as_html()
        notes = "".join(
            f"<li>{'<b>Warning:</b> ' * note.warning}{escape(note.sentence())}</li>" for note in self._notes
        )
        body = "".join(f"<h4>{escape(table.title)}</h4>{table.as_html()}" for table in self._tables)
        return for_notebook(f"{head}{body}<ul>{notes}</ul>")

    __str__ = __repr__ = as_text
    _repr_html_ = as_html
