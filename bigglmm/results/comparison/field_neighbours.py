"""The numbers of neighbours in fits' approximations of their fields, which must agree for a comparison."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bigglmm.covariance import Structure
from bigglmm.design.variables import Roles
from bigglmm.fitting.choices import choose
from bigglmm.system.solution import Solution


def _fields(solution: Solution) -> list[Structure]:
    return [structure for structure in solution.model.terms if structure.term.has_field]


def _n_neighbours(field: Structure) -> float:
    """Return the neighbours of each site in a field's approximation. An exact field has infinitely many."""
    approximation = field.approximation
    return np.inf if approximation is None or approximation.is_exact else approximation.neighbours


def _may_grow(field: Structure) -> bool:
    """Return whether a field's approximation was the fit's choice, and not the user's."""
    return field.approximation is not None and field.approximation.is_chosen


def most_neighbours(solutions: Sequence[Solution]) -> float:
    """Return the largest number of neighbours in any of the fits' approximations, or 0 if they have none."""
    counts = [_n_neighbours(field) for solution in solutions for field in _fields(solution)]
    return max(filter(np.isfinite, counts), default=0)


def roles_with_neighbours(solution: Solution, n_neighbours: float) -> Roles | None:
    """Return a fit's roles with so many neighbours for the fields that may take more, or None if none of them does."""
    fields = [field for field in _fields(solution) if _may_grow(field) and _n_neighbours(field) < n_neighbours]
    if not fields:
        return None
    choices = {field.name: {"neighbours": int(n_neighbours), "grown": True} for field in fields}
    return choose(solution.model.design.roles, choices)


def _describe(n_neighbours: float) -> str:
    return "an exact field" if np.isinf(n_neighbours) else f"neighbours={n_neighbours}"


def neighbours_obstacle(first: Solution, second: Solution) -> str | None:
    """Say how two fits' approximations of a field would differ even after a refit, or return None if they would not.

    A model without a field can be compared with any.
    """
    largest = most_neighbours([first, second])

    def counts_after_refit(solution: Solution) -> set[float]:
        return {max(_n_neighbours(field), largest if _may_grow(field) else 0) for field in _fields(solution)}

    only_first = counts_after_refit(first) - counts_after_refit(second)
    only_second = counts_after_refit(second) - counts_after_refit(first)
    if not only_first or not only_second:
        return None
    return (
        f"one has {_describe(min(only_first))} and the other {_describe(min(only_second))}, and the likelihoods of "
        "different approximations differ by more than their models do. Give both the same neighbours="
    )
