"""What a report gives of a term in place of its single levels: the percentiles of their estimates."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.report.pages.disclosure import Disclosure
from bigglmm.report.summary import ratio_name
from bigglmm.report.text import Table, column, decimals
from bigglmm.system.solution import Solution

_PROBABILITIES = (0.025, 0.25, 0.5, 0.75, 0.975)


def _percentiles(solution: Solution, estimates: Mapping[str, Floats]) -> Table | None:
    """Return a row for each named set of estimates, as ratios if the link gives them."""
    if not estimates:
        return None
    rows = []
    for name, values in estimates.items():
        # They are not interpolated, since a level that was set aside is infinite.
        percentiles = np.quantile(values, _PROBABILITIES, method="inverted_cdf")
        if ratio_name(solution.model.family):
            with np.errstate(over="ignore"):
                cells = column(np.exp(percentiles), 3)
        else:
            cells = column(percentiles, decimals(percentiles[-1], 3))
        rows.append([name, f"{len(values):,}", *cells])
    return Table("", ["", "levels", *(f"{100 * probability:g}%" for probability in _PROBABILITIES)], rows)


def of_random_terms(solution: Solution, disclosure: Disclosure) -> Table | None:
    """Return the distribution of each effect of the random terms whose levels are withheld, if any are."""
    estimates = {}
    for k, structure in enumerate(solution.model.terms):
        if disclosure.shows_term(k):
            continue
        by_effect, _ = solution.effects(k)
        for effect, values in zip(structure.setting.effects, by_effect, strict=True):
            name = f"{structure.name}, {effect}" if structure.term.lists_effects else structure.name
            estimates[name] = values
    return _percentiles(solution, estimates)


def of_fixed_terms(solution: Solution, disclosure: Disclosure) -> Table | None:
    """Return the distribution of each fixed term's withheld coefficients, if there are any."""
    estimates = {}
    for name, span in solution.model.design.parts.terms.items():
        is_in_term = (span.start <= solution.shown) & (solution.shown < span.stop)
        is_withheld = disclosure.withheld_coefficients & is_in_term
        if is_withheld.any():
            estimates[name] = solution.params[is_withheld]
    return _percentiles(solution, estimates)
