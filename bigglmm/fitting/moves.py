"""How far the answer moves when a size that we chose is raised."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.system.solution import Solution


def largest(changes: Floats, errors: Floats) -> float:
    """Return the largest change in its standard errors, among the estimates that have one."""
    known = np.isfinite(changes) & (errors > 0)
    return float(np.abs(changes[known] / errors[known]).max(initial=0))


def _outside_the_smooths(solution: Solution) -> dict[tuple[str, str], tuple[float, float]]:
    """Return the finite coefficients and variance parameters that belong to no smooth, with their errors."""
    parts = solution.model.design.parts
    lines = {parts.names[j] for smooth in parts.smooths for line in smooth.lines for j in parts.terms[line]}
    rows = zip(solution.names, solution.params, solution.bse, strict=True)
    found = {("", name): (estimate, se) for name, estimate, se in rows if name not in lines}
    smooths = {smooth.name for smooth in solution.model.smooths.values()}
    for row in solution.variance:
        if row["term"] not in smooths:
            found[row["term"], row["parameter"]] = row["estimate"], row["se"]
    return {name: pair for name, pair in found.items() if np.isfinite(pair[0])}


def estimates_move(before: Solution, after: Solution) -> float:
    """Return the largest move of an estimate that belongs to no smooth."""
    old, new = _outside_the_smooths(before), _outside_the_smooths(after)
    shared = [name for name in new if name in old]
    changes = np.array([new[name][0] - old[name][0] for name in shared])
    return largest(changes, np.array([np.fmax(new[name][1], old[name][1]) for name in shared]))
