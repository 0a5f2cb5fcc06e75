"""The choice of how to factor a sparse pattern exactly."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Ints
from bigglmm.linalg.constrained import BorderedPattern, Constraints
from bigglmm.linalg.diagonal import DiagonalPattern
from bigglmm.linalg.ldl import SupernodalPattern
from bigglmm.linalg.ordering import best_elimination, bundled_elimination

_WIDEST_BUNDLE = 24  # unknowns, beyond which it may pay to cut through a bundle


class TooDense(Exception):
    """A factor would take more work than was allowed."""


def analyse(
    n: int,
    i: Ints,
    j: Ints,
    constraints: Constraints | None = None,
    budget: float = np.inf,
    bundles: Ints | None = None,
) -> DiagonalPattern | SupernodalPattern | BorderedPattern:
    """Return the cheapest pattern of an exact factor for a symmetric (n, n) matrix with entries at (i, j).

    It raises `TooDense` if every order takes more multiplications than the budget. `bundles` are groups of unknowns
    that are best kept together, as in `bundled_elimination`.
    """
    if constraints is not None and not constraints.rows.shape[0]:
        constraints = None
    if constraints is None and (i == j).all():
        return DiagonalPattern(n)

    if bundles is None:
        eliminations = [best_elimination(i, j, n, budget)]
    else:
        eliminations = [bundled_elimination(i, j, bundles, budget)]
        if np.bincount(bundles + 1)[1:].max() > _WIDEST_BUNDLE:
            eliminations.append(best_elimination(i, j, n, min(budget, eliminations[0].work)))
    eliminations = [elimination for elimination in eliminations if elimination.work <= budget]
    if not eliminations:
        raise TooDense

    patterns = (
        SupernodalPattern(elimination) if constraints is None else BorderedPattern(i, j, elimination.order, constraints)
        for elimination in eliminations
    )
    return min(patterns, key=lambda pattern: pattern.work)
