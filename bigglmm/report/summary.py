"""The summary of a fit, as text and as HTML."""

from __future__ import annotations

import textwrap

import numpy as np

from bigglmm.arrays import Bools, Ints
from bigglmm.families.base import Family
from bigglmm.inference.reference import student_of_coefficients
from bigglmm.report.text import Table, by_rows, column, pvalues
from bigglmm.results.comparison.table import information_criteria
from bigglmm.results.hypotheses.smooth_tests import residual_df, smooth_test_table
from bigglmm.results.tables.coefficients import coefficient_table, variance_table
from bigglmm.system.records import Moves
from bigglmm.system.solution import Solution

_MAX_ROWS = 200
_FIRST_LEVELS = 10  # that are listed of a term with too many
_MIN_WIDTH = 78  # characters
_LONGEST_NAME = 30  # characters of a fact's name, to which the values are aligned


def ratio_name(family: Family) -> str | None:
    """Return what the exponential of an effect is called, or None if it has no meaning. Amounts are no risks."""
    if family.link.is_exponential and not family.discrete:
        return "ratio of means"
    return family.link.ratio


def remarks_on_direction(family: Family) -> list[str]:
    """Return a sentence for a link under which the mean falls as the linear predictor rises, and else none."""
    if family.link.increasing:
        return []
    return [f"Under the {family.link.name} link, a positive effect lowers the mean."]


def _method(solution: Solution) -> str:
    model = solution.model
    if not model.structures:
        return "Maximum likelihood, REML" if model.reml else "Maximum likelihood"
    title = solution.method.label
    return f"{title}, REML" if model.reml else f"{title}, ML"


def _plan(solution: Solution) -> str:
    plan = solution.plan
    fewest = min(block["rows"] for block in plan)
    largest = max(block["rows"] for block in plan)
    count = f"{largest:,}" if fewest == largest else f"{fewest:,} to {largest:,}"
    unit = "cells" if fewest < solution.accounting["used"] else "rows"
    blocks = "1 block, reading"
    if len(plan) > 1:
        blocks = f"{len(plan):,} blocks in {plan[-1]['pass']} passes, each reading"
    return f"{solution.estimation.blocks}: {blocks} {count} {unit}"


def _likelihood_facts(solution: Solution) -> list[tuple[str, str]]:
    if not np.isfinite(solution.llf):
        return []
    llf_se = solution.estimation.llf_se
    error = "" if llf_se is None else f" (Monte Carlo error {llf_se:.2g})"
    by_ml = "" if solution.llf_by is None else ", by ML"
    aic, bic = information_criteria(solution)
    return [("Log-Likelihood", f"{solution.llf:.3f}{error}{by_ml}"), ("AIC, BIC", f"{aic:.3f}, {bic:.3f}{by_ml}")]


def facts(solution: Solution) -> list[tuple[str, str]]:
    """Return the names and values that head a summary. The formula is the first."""
    model = solution.model
    roles = model.design.roles
    converged = "yes" if solution.converged else "NO"
    pairs = [
        ("Formula", roles.formula.text),
        ("Family", f"{model.family.title}, {model.family.link.name} link"),
        ("Method", _method(solution)),
        ("No. Observations", f"{solution.nobs:,.10g}" if solution.nobs < 1e10 else f"{solution.nobs:,.0f}"),
        *((term.name, f"{term.size:,} levels") for term in model.terms),
        ("Plan", _plan(solution)),
        ("Converged", f"{converged}, after {len(solution.history)} iterations"),
        *_likelihood_facts(solution),
    ]
    if np.isfinite(solution.dispersion):
        pairs.append(("Pearson dispersion", f"{solution.dispersion:.4g}"))
    if roles.cluster is not None:
        pairs.append(("Covariance Type", f"robust, by {roles.cluster}"))
    return pairs


def listed_coefficients(solution: Solution, limit: int, wanted: Bools | None = None) -> tuple[Ints, str]:
    """Return the numbers of the coefficients that get a row, and a sentence on those that get none.

    If more than `limit` are wanted, each term that takes more than its share gives only its first few.
    """
    candidates = np.arange(len(solution.names)) if wanted is None else np.flatnonzero(wanted)
    if len(candidates) <= limit:
        return candidates, ""
    spans = solution.model.design.parts.terms.values()
    share = max(_FIRST_LEVELS, limit // len(spans))
    columns = solution.shown[candidates]
    by_term = []
    for span in spans:
        start, stop = np.searchsorted(columns, [span.start, span.stop])
        if stop - start > share:
            stop = start + _FIRST_LEVELS
        by_term.append(candidates[start:stop])
    listed = np.concatenate(by_term)
    n_hidden = len(candidates) - len(listed)
    return listed, f"{n_hidden:,} more coefficients are in params and coefficients.csv." if n_hidden else ""


def _coefficients(solution: Solution, alpha: float) -> Table:
    """Return the table of coefficients, with a column of degrees of freedom if any are finite."""
    table = coefficient_table(solution, alpha)
    listed, footer = listed_coefficients(solution, _MAX_ROWS)
    se = table["se"][listed]
    df = student_of_coefficients(solution).df[listed]
    has_t = np.isfinite(df).any()
    statistic = "t" if has_t else "z"

    header = ["", "coef", "std err", statistic]
    columns = [
        [table["name"][j] for j in listed],
        column(table["estimate"][listed], errors=se),
        column(se, errors=se),
        column(table["z"][listed], 3),
    ]
    if has_t:
        header.append("df")
        columns.append(column(np.where(np.isnan(se), np.nan, df), 1))
    header += [f"P>|{statistic}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    columns += [
        pvalues(table["pvalue"][listed]),
        column(table["lower"][listed], errors=se),
        column(table["upper"][listed], errors=se),
    ]
    return Table("Coefficients", header, by_rows(*columns), footer=footer)


def smooth_tests(solution: Solution) -> Table:
    """Return the table of the smooths' tests, which are F tests if the dispersion was estimated."""
    name, edf, df, statistic, pvalue = smooth_test_table(solution).values()
    test = "chi2" if np.isinf(residual_df(solution)) else "F"
    divisor = 1 if test == "chi2" else np.maximum(df, 1)
    rows = by_rows(name, column(edf, 2), column(df, 2), column(np.array(statistic) / divisor, 2), pvalues(pvalue))
    footer = "Each test is of the whole curve against 0, with its straight line unless that was dropped."
    return Table("Smooths", ["", "edf", "test df", test, f"P>{test}"], rows, footer=footer)


def variances(solution: Solution) -> Table:
    """Return the table of the variance parameters and of the family's."""
    table = variance_table(solution)
    # The decimals follow the standard errors, or an estimate that is smaller than its error.
    sizes = np.where(table["boundary"], np.nan, np.fmin(table["se"], np.abs(table["estimate"])))
    estimate, se, lower, upper = (column(table[name], errors=sizes) for name in ("estimate", "se", "lower", "upper"))
    for i, is_fixed in enumerate(solution.setup.is_fixed):
        if table["boundary"][i]:
            se[i] = "boundary"
        elif is_fixed:
            se[i] = "fixed"
    rows = by_rows(table["term"].tolist(), table["parameter"].tolist(), estimate, se, lower, upper)
    return Table("Variance components", ["", "", "estimate", "std err", "[0.025", "0.975]"], rows, n_text=2)


def moves_table(solution: Solution, moves: Moves) -> Table:
    """Return the table of how far a refinement moved the estimates."""
    names, before, after, shift = zip(*moves.rows[:_MAX_ROWS], strict=True)
    rows = by_rows(names, column(before, errors=solution.bse), column(after, errors=solution.bse), column(shift, 2))
    header = ["", moves.method, solution.method.name, "moved (std err)"]
    return Table(f"How far the estimates moved from {moves.method}", header, rows)


class Summary:
    """Prints as text, and shows as HTML in a notebook."""

    def __init__(self, solution: Solution, alpha: float = 0.05) -> None:
        kind = "Mixed Model" if solution.model.structures else "Model"
        self._title = f"Generalized Linear {kind} Results"
        self._facts = facts(solution)
        self._notes = solution.notes
        self._tables = [_coefficients(solution, alpha)]
        if solution.model.smooths:
            self._tables.append(smooth_tests(solution))
        if solution.variance:
            self._tables.append(variances(solution))
        if solution.moves is not None:
            self._tables.append(moves_table(solution, solution.moves))

    def as_text(self) -> str:
        """As `print` shows it."""
        width = max(_MIN_WIDTH, *(len(table.as_text()[0]) for table in self._tables))
        rule = "=" * width
        lines = [self._title.center(width).rstrip(), rule]
        indent = min(max(len(name) for name, _ in self._facts), _LONGEST_NAME) + 3
        for name, value in self._facts:
            lines += textwrap.wrap(f"{name}: ".ljust(indent) + value, width, subsequent_indent=" " * indent)
        coefficients, *others = self._tables
        lines += [rule, *coefficients.as_text(width)]
        for table in others:
            lines += [rule, table.title, *table.as_text(width)]
        lines.append(rule)
        for note in self._notes:
            label = "Warning" if note.warning else "Note"
            lines += textwrap.wrap(f"{label}: {note.sentence()}", width, subsequent_indent="  ")
        return "\n".join(lines)

    def as_html(self) -> str:
        """As a notebook shows it."""
        from bigglmm.report.templating import render

        head = Table("", [self._title, ""], self._facts, n_text=2)
        return render("summary.html", facts=head, tables=self._tables, notes=self._notes)

    __str__ = __repr__ = as_text
    _repr_html_ = as_html
