"""What a report gives of a term in place of its single levels."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.report.pages.disclosure import Disclosure
from bigglmm.report.summary import ratio_name
from bigglmm.report.text import Table, column, decimals, paragraph
from bigglmm.system.solution import Solution

_SHARES = (0.025, 0.25, 0.5, 0.75, 0.975)
_WHY = (
    "The single levels of these terms are left out, since they may be people. Here are percentiles of their {}. To "
    "list the levels of a term, name it in show_levels."
)


def _table(solution: Solution, estimates: Mapping[str, Floats]) -> str:
    if not estimates:
        return ""
    ratio, rows = ratio_name(solution.model.family), []
    for name, values in estimates.items():
        percentiles = np.quantile(values, _SHARES, method="inverted_cdf")  # a level that was set aside is infinite
        with np.errstate(over="ignore"):
            cells = column(np.exp(percentiles), 3) if ratio else column(percentiles, decimals(percentiles[-1], 3))
        rows.append([name, f"{len(values):,}", *cells])
    header = ["", "levels", *(f"{100 * share:g}%" for share in _SHARES)]
    what = f"estimates, each as its {ratio}" if ratio else "estimates"
    return paragraph(_WHY.format(what)) + Table("", header, rows).as_html()


def of_random_terms(solution: Solution, withheld: list[int]) -> str:
    """Return the distribution of each effect of these random terms, as HTML."""
    estimates = {}
    for k in withheld:
        structure = solution.model.terms[k]
        for effect, values in zip(structure.setting.effects, solution.effects(k)[0], strict=True):
            estimates[f"{structure.name}, {effect}" if structure.term.has_slopes else structure.name] = values
    return _table(solution, estimates)


def of_fixed_terms(solution: Solution, disclosure: Disclosure) -> str:
    """Return the distribution of each fixed term's withheld coefficients, as HTML."""
    estimates = {}
    for name, span in solution.model.design.parts.terms.items():
        withheld = disclosure.withheld_coefficients & (span.start <= solution.shown) & (solution.shown < span.stop)
        if withheld.any():
            estimates[name] = solution.params[withheld]
    return _table(solution, estimates)
