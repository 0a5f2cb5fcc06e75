"""An interaction's effects as a table of series by periods, and the choice of some of either."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.covariance import Structure
from bigglmm.errors import BigGLMMError, examples
from bigglmm.formula import RandomTerm
from bigglmm.results.tables.effects import term_effects
from bigglmm.results.tables.effects_at_levels import main_effects
from bigglmm.results.tables.forecast_levels import time_axis
from bigglmm.system.solution import Solution
from bigglmm.values.dates import from_words
from bigglmm.values.labels import spell, spell_one

_MAX_QUOTED = 8  # levels, in a refusal


class PanelEffects(NamedTuple):
    """An interaction's effects. `side` is its term over the series, and `estimate` has the shape (series, times).

    `series` has an array for each column of that side.
    """

    name: str
    side: RandomTerm
    series: tuple[Array, ...]
    times: Array
    estimate: Floats


def term_title(solution: Solution, k: int, total: bool) -> str:
    """Return the name of term k, and with `total` whether other terms were added to it."""
    term = solution.model.structures[k].term
    name = term.name
    if total and term.slope:
        return f"{name}, as the whole slope"
    if total and len(main_effects(solution, k)) > 1:
        return f"{name}, with its main effects"
    return name


def time_side(solution: Solution, product: Structure) -> int:
    """Return the side of an interaction, 0 or 1, along which the periods run.

    That is a term in time. Failing that it is one over which no term has a graph, then one of dates, then one of
    numbers, and at last the second.
    """
    if product.term.has_field:
        return 1
    clock = time_axis(solution, product)
    if clock:
        return clock[0]
    areas = {term.columns for term in solution.model.design.roles.formula.simple if term.is_areal}

    def likeness_to_time(j: int) -> tuple[bool, ...]:
        side = product.sides[j]
        dtype = side.labels[0].dtype
        return side.term.columns not in areas, dtype.kind == "M", dtype.kind != "O", j == 1

    return max(range(2), key=likeness_to_time)


def panel_of(solution: Solution, k: int, total: bool, ahead: int) -> PanelEffects:
    """Return the effects of interaction k. `total` and `ahead` are as in `Fit.ranef`."""
    product = solution.model.structures[k]
    time = time_side(solution, product)
    series = product.sides[1 - time]
    labels, estimate, _ = term_effects(solution, k, total=total, ahead=ahead)

    def by_series(values: Array) -> Array:
        return values.reshape(series.size, -1) if time == 1 else values.reshape(-1, series.size).T

    times = by_series(labels[-1] if time == 1 else labels[0])[0]
    return PanelEffects(term_title(solution, k, total), series.term, series.labels, times, by_series(estimate))


def evenly_spaced(count: int, limit: int) -> Ints:
    """Return up to `limit` positions among `count`, from the first to the last."""
    return np.unique(np.linspace(0, count - 1, min(limit, count)).round().astype(int))


def find_levels(levels: Array, wanted: Any, argument: str) -> Ints:
    """Return the positions among `levels` of one value or of several, however they are typed.

    `argument` is the name by which a refusal calls `wanted`.
    """
    words = spell(levels)
    positions = {word: j for j, word in enumerate(words)}

    def find(value: Any) -> int:
        if levels.dtype.kind == "M":
            with suppress(ValueError, TypeError, IndexError):  # it is no date, or not among these
                parsed = from_words(np.array([value], object)) if isinstance(value, str) else None
                date = np.datetime64(value) if parsed is None else parsed[0]
                return int(np.flatnonzero(levels == date)[0])
        word = spell_one(value.item() if isinstance(value, np.generic) else value)
        if word not in positions:
            raise BigGLMMError(
                f"{argument} has {value!r}, which is none of {examples(words, _MAX_QUOTED)}. Choose among those."
            )
        return positions[word]

    values = [wanted] if np.ndim(wanted) == 0 else list(wanted)
    if not values:
        raise BigGLMMError(f"{argument} is empty. Choose among {examples(words, _MAX_QUOTED)}.")
    return np.array([find(value) for value in values])
