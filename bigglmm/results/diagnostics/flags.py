"""When a check is flagged."""

from __future__ import annotations

import numpy as np

from bigglmm.system.solution import Solution

ALARM = 4.0  # standard deviations


def share_of_df_used(solution: Solution, zeros: float) -> float:
    """The share of the rows' degrees of freedom that the estimates have used up."""
    rows = solution.nobs - zeros * bool(solution.model.family.zero_part)
    return float(np.clip(1 - solution.residuals.df / max(rows, 1), 0, 1))


def is_binary(solution: Solution) -> bool:
    """Returns whether every fitted row was one trial, however the trials were given."""
    roles = solution.model.design.roles
    if roles.trials_node is None and roles.var_weights is None:
        return solution.model.family.takes_trials
    return solution.model.family.takes_trials and solution.accounting["sums"][1] == solution.nobs
