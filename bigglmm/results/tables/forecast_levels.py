"""The levels at which a term in time is forecast."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Array, Ints
from bigglmm.covariance import Structure
from bigglmm.errors import BigGLMMError
from bigglmm.limits import MAX_LEVELS
from bigglmm.results.prediction.labels import code_label
from bigglmm.system.solution import Solution


class TimeAxis(NamedTuple):
    """The number of the key column that is a term's time, and a structure along that column, which has its steps."""

    column: int
    structure: Structure


def time_axis(solution: Solution, structure: Structure) -> TimeAxis | None:
    """Return a term's time, or None if it has none.

    The side of an interaction is a time if it is a structure in time, or else if another term over its column is. If
    both sides are, it is the second.
    """
    if structure.term.is_temporal:
        return TimeAxis(len(structure.labels) - 1, structure)
    sides = structure.sides
    for candidates in (sides, solution.model.terms):
        for side in reversed(sides):
            for candidate in candidates:
                if candidate.term.is_temporal and candidate.term.columns == side.term.columns:
                    return TimeAxis(structure.term.columns.index(side.term.columns[0]), candidate)
    return None


def levels_ahead(solution: Solution, structure: Structure, ahead: int) -> tuple[Array, ...]:
    """Return a term's levels and the next `ahead` steps of each of its series, ordered as its levels are."""
    if not ahead:
        return structure.labels
    axis = time_axis(solution, structure)
    if axis is None:
        raise BigGLMMError(f"ahead= is for a term in time, and {structure.name} is none. Name one that is.")

    # Each level belongs to a series, which is the levels that differ only in their time.
    series: Ints
    if structure.term.has_field:
        series = np.arange(structure.size) // structure.sides[1].size
    elif len(structure.labels) > 1:
        series = code_label(structure.labels[1 - axis.column]).codes
    else:
        series = np.zeros(structure.size, int)
    _, first_of_series = np.unique(series, return_index=True)
    if len(first_of_series) * ahead > MAX_LEVELS:
        raise BigGLMMError(f"ahead={ahead} would give more than {MAX_LEVELS:,} levels, which is the limit. Lower it.")

    # Each series' first level is repeated for each step, and given that step's time.
    rows = np.append(np.arange(structure.size), np.tile(first_of_series, ahead))
    labels = [column[rows] for column in structure.labels]
    times = axis.structure.next_times(ahead)
    labels[axis.column][structure.size :] = np.repeat(times, len(first_of_series))
    if axis.column == 0:  # the levels are ordered by time first
        return tuple(labels)
    order = np.argsort(series[rows], kind="stable")
    return tuple(column[order] for column in labels)
