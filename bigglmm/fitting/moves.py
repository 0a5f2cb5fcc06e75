"""How far the answer moves when a size that we chose is raised."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.system.solution import Solution


class _EstimateAndSE(NamedTuple):
    estimate: float
    se: float


def largest_ratio(changes: Floats, se: Floats) -> float:
    """Return the largest change in its standard errors, among the estimates that have one."""
    is_known = np.isfinite(changes) & (se > 0)
    return float(np.abs(changes[is_known] / se[is_known]).max(initial=0))


def largest_move_outside_smooths(before: Solution, after: Solution) -> float:
    """Return the largest move of an estimate that belongs to no smooth, in the larger of its two standard errors."""
    old = _estimates_outside_smooths(before)
    new = _estimates_outside_smooths(after)
    shared = [key for key in new if key in old]
    changes = np.array([new[key].estimate - old[key].estimate for key in shared])
    se = np.array([np.fmax(new[key].se, old[key].se) for key in shared])
    return largest_ratio(changes, se)


def _estimates_outside_smooths(solution: Solution) -> dict[tuple[str, str], _EstimateAndSE]:
    """Return the finite estimates that belong to no smooth, by term and parameter. Coefficients have an empty term."""
    parts = solution.model.design.parts
    linear_parts = {parts.names[j] for smooth in parts.smooths for line in smooth.lines for j in parts.terms[line]}
    smooth_names = {smooth.name for smooth in solution.model.smooths.values()}
    estimates = {}
    for name, estimate, se in zip(solution.names, solution.params, solution.bse, strict=True):
        if name not in linear_parts and np.isfinite(estimate):
            estimates["", name] = _EstimateAndSE(estimate, se)
    for row in solution.variance:
        if row["term"] not in smooth_names and np.isfinite(row["estimate"]):
            estimates[row["term"], row["parameter"]] = _EstimateAndSE(row["estimate"], row["se"])
    return estimates
