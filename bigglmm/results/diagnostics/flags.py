"""When a check of the dispersion or of the zeros is flagged, and what the flag advises."""

from __future__ import annotations

import numpy as np

from bigglmm.families.base import Family
from bigglmm.findings.inference import family_options
from bigglmm.system.records import Test
from bigglmm.system.solution import Solution

ALARM = 4.0
"""The standard deviations beyond which a check is flagged."""

TINY_VARIANCE = 1e-300
"""What stands for a variance of 0 in a division."""

_MIN_OVERDISPERSION = 1.05  # a ratio up to this is not flagged, however significant it is


def share_of_df_used(solution: Solution, n_zeros: float) -> float:
    """Return the share of the rows' degrees of freedom that the estimates have used up.

    With a part for zeros, the `n_zeros` rows that are 0 do not count.
    """
    n_rows = solution.nobs - n_zeros if solution.model.family.zero_part else solution.nobs
    return float(np.clip(1 - solution.residuals.df / max(n_rows, 1), 0, 1))


def is_binary(solution: Solution) -> bool:
    """Return whether every fitted row was one trial, however the trials were given."""
    if not solution.model.family.takes_trials:
        return False
    roles = solution.model.design.roles
    if roles.trials_node is None and roles.var_weights is None:
        return True
    n_trials = solution.accounting["sums"][1]
    return n_trials == solution.nobs


def remedy_for_zeros(family: Family) -> str:
    """Return a sentence that says what to try when there are more zeros than the family allows."""
    if not family.discrete:
        tweedie = "" if family.has_zeros else 'family="tweedie", or '
        return f'Try {tweedie}family="gamma" with link="log" and hurdle="~ 1".'
    if family.zero_part:
        wider = f", or try {family_options(family.wider)}." if family.wider else ""
        return f"Add terms to {family.zero_part}={wider}"
    options = [f'{argument}="~ 1"' for argument in family.takes_zeros]
    if family.wider:
        options.append(family_options(family.wider))
    return f"Try {', '.join(options) or 'another random term'}."


def dispersion_check(family: Family, ratio: float, z: float) -> Test:
    """Return the check of residuals that vary `ratio` times as much as they should. z is that ratio's z-score."""
    flag = ""
    if z > ALARM and ratio > _MIN_OVERDISPERSION:
        remedy = family_options(family.wider) if family.wider else "another family"
        flag = (
            f"Overdispersion: the residuals vary {ratio:.3g} times as much as the model says. Try {remedy}, or another "
            "random term."
        )
    return Test(figures={"ratio": ratio, "z": z}, flag=flag)


def zeros_check(family: Family, observed: float, expected: float, z: float) -> Test:
    """Return the check of the number of zeros."""
    flag = ""
    if z > ALARM:
        flag = f"Excess zeros: {observed:,.0f} were observed, and {expected:,.0f} expected. {remedy_for_zeros(family)}"
    return Test(figures={"observed": observed, "expected": expected, "z": z}, flag=flag)
