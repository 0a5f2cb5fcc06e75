"""The summary of a fit, as text and as HTML."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from html import escape

import numpy as np

from bigglmm.analysis import smooths, tables
from bigglmm.analysis.comparison import criteria
from bigglmm.inference.intervals import NORMAL
from bigglmm.system.solution import Solution

_MOST_ROWS = 200
_METHODS = {
    "pql": "PQL",
    "laplace": "Laplace",
    "quadrature": "Adaptive quadrature",
    "transform": "Transformation",
    "la1": "LA1",
    "la2a": "LA2a",
    "la2b": "LA2b",
}


def number(value: str | float, digits: int = 4) -> str:
    if isinstance(value, str):
        return value
    if value != value:
        return ""
    if value == 0 or 1e-3 <= abs(value) < 1e6:
        return f"{value:.{digits + 2 if 0 < abs(value) < 0.01 else digits}f}"
    return f"{value:.3e}"


@dataclass(frozen=True)
class Table:
    """The first `text` columns are words, and the others numbers."""

    title: str
    header: list[str]
    rows: list[list[str]]
    text: int = 1
    footer: str = ""

    def as_text(self, width: int = 0) -> list[str]:
        lines = [[cell if cell.isprintable() else repr(cell) for cell in row] for row in (self.header, *self.rows)]
        sizes = [max(map(len, column)) for column in zip(*lines, strict=True)]
        sizes[0] += max(width - sum(sizes) - 2 * len(sizes) + 2, 0)
        head, *body = (
            "  ".join(
                c.ljust(s) if j < self.text else c.rjust(s) for j, (c, s) in enumerate(zip(row, sizes, strict=True))
            )
            for row in lines
        )
        return [head, "-" * len(head), *(line.rstrip() for line in body), *filter(None, [self.footer])]

    def as_html(self) -> str:
        def line(tag: str, row: list[str]) -> str:
            sides = ("left" if j < self.text else "right" for j in range(len(row)))
            cells = (f'<{tag} style="text-align:{s}">{escape(c)}</{tag}>' for s, c in zip(sides, row, strict=True))
            return f"<tr>{''.join(cells)}</tr>"

        body = "".join(line("td", row) for row in self.rows)
        footer = f"<p>{escape(self.footer)}</p>" if self.footer else ""
        head = line("th", self.header)
        return f'<div class="scroll"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>{footer}'


def facts(solution: Solution) -> list[tuple[str, str]]:
    model, plan, details = solution.model, solution.plan, solution.details
    reads = sorted({block["rows"] for block in plan})
    each = f"{reads[0]:,}" if len(reads) == 1 else f"{reads[0]:,} to {reads[-1]:,}"
    unit = "cells" if reads[0] < solution.accounting["used"] else "rows"
    method = _METHODS.get(solution.method, solution.method.upper()) if model.structures else "Maximum likelihood"
    blocks = (
        "1 block, reading" if len(plan) == 1 else f"{len(plan):,} blocks in {plan[-1]['pass']} passes, each reading"
    )
    found = [
        ("Formula", model.design.roles.formula.text),
        ("Family", f"{model.family.title}, {model.family.link.name} link"),
        ("Method", method + (", REML" if model.reml else ", ML" if model.structures else "")),
        ("No. Observations", f"{solution.nobs:,.10g}" if solution.nobs < 1e10 else f"{solution.nobs:,.0f}"),
        *((s.name, f"{s.size:,} levels") for s in model.terms),
        ("Plan", f"{details['blocks']}: {blocks} {each} {unit}"),
        ("Converged", f"{'yes' if solution.converged else 'NO'}, after {len(solution.history)} iterations"),
    ]
    if np.isfinite(solution.llf):
        error = f" (Monte Carlo error {details['llf_se']:.2g})" if "llf_se" in details else ""
        found += [
            ("Log-Likelihood", f"{solution.llf:.3f}{error}"),
            ("AIC, BIC", "{:.3f}, {:.3f}".format(*criteria(solution))),
        ]
    if np.isfinite(solution.dispersion):
        found.append(("Pearson dispersion", f"{solution.dispersion:.4g}"))
    if model.design.roles.cluster is not None:
        found.append(("Covariance Type", f"robust, by {model.design.roles.cluster}"))
    return found


def _shown(solution: Solution) -> np.ndarray:
    """Of a long table, the first levels of each term."""
    terms = solution.model.design.parts.terms.values()
    if len(solution.names) <= _MOST_ROWS:
        return np.arange(len(solution.names))
    heads = [np.searchsorted(solution.shown, [span.start, span.stop]) for span in terms]
    most = max(10, _MOST_ROWS // len(heads))
    return np.concatenate([np.arange(a, b if b - a <= most else a + 10) for a, b in heads])


def parts(solution: Solution, alpha: float) -> list[Table]:
    table, ends, shown = (
        tables.coefficients(solution, alpha),
        [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"],
        _shown(solution),
    )
    rows = [
        [table["name"][j], *(number(table[c][j], 3 if c == "z" else 4) for c in ("estimate", "se", "z"))]
        + ["" if np.isnan(table["pvalue"][j]) else f"{table['pvalue'][j]:.3f}"]
        + [number(table[c][j]) for c in ("lower", "upper")]
        for j in shown
    ]
    hidden = len(solution.names) - len(shown)
    footer = f"{hidden:,} more coefficients are in params and coefficients.csv." * bool(hidden)
    ratio = "t" if "t" in solution.details and (solution.details["t"][0] < NORMAL).all() else "z"
    found = [Table("Coefficients", ["", "coef", "std err", ratio, f"P>|{ratio}|", *ends], rows, 1, footer)]
    if solution.model.smooths:
        rows = [
            [name, number(edf, 2), number(df, 2), number(statistic, 2), "" if pvalue != pvalue else f"{pvalue:.3f}"]
            for name, edf, df, statistic, pvalue in zip(*smooths.tests(solution).values(), strict=True)
        ]
        footer = "Each test is of the whole curve against 0, with its straight line unless that was dropped."
        found.append(Table("Smooths", ["", "edf", "test df", "chi2", "P>chi2"], rows, 1, footer))
    if solution.variance:
        rows = [
            [row["term"], row["parameter"], number(row["estimate"])]
            + ["boundary" if row["boundary"] else "fixed" if fixed else number(row["se"])]
            + [number(row["lower"]), number(row["upper"])]
            for row, fixed in zip(solution.variance, solution.details["fixed"], strict=True)
        ]
        found.append(Table("Variance components", ["", "", "estimate", "std err", "[0.025", "0.975]"], rows, 2))
    if moved := solution.details.get("moved"):
        rows = [[name, *map(number, values), number(shift, 2)] for name, *values, shift in moved["rows"][:_MOST_ROWS]]
        header = ["", moved["from"], solution.method, "moved (std err)"]
        found.append(Table(f"How far the estimates moved from {moved['from']}", header, rows))
    return found


class Summary:
    """Prints as text, and shows as HTML in a notebook."""

    def __init__(self, solution: Solution, alpha: float = 0.05) -> None:
        self._title = f"Generalized Linear {'Mixed ' * bool(solution.model.structures)}Model Results"
        self._facts, self._tables, self._notes = facts(solution), parts(solution, alpha), solution.notes

    def as_text(self) -> str:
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
                f"{'Warning' if note.warning else 'Note'}: {note.text}", width, subsequent_indent="  "
            )
        return "\n".join(lines)

    def as_html(self) -> str:
        head = Table("", [self._title, ""], [list(fact) for fact in self._facts], 2).as_html()
        notes = "".join(f"<li>{'<b>Warning:</b> ' * note.warning}{escape(note.text)}</li>" for note in self._notes)
        body = "".join(f"<h4>{escape(table.title)}</h4>{table.as_html()}" for table in self._tables)
        return f"{head}{body}<ul>{notes}</ul>"

    __str__ = __repr__ = as_text
    _repr_html_ = as_html
