"""An interaction's effects as a table of series by periods, and the choice of some of either."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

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


class Panel(NamedTuple):
    """side: the term over the series. estimate, se: (series, times)."""

    name: str
    side: RandomTerm
    series: Array
    times: Array
    estimate: Floats
    se: Floats


def title(solution: Solution, k: int, total: bool) -> str:
    added = total and len(main_effects(solution, k)) > 1
    return solution.model.structures[k].name + ", with its main effects" * added


def time_side(solution: Solution, product: Structure) -> int:
    """The side along which periods run: a time; else one over which no term has a graph, of dates, or of numbers."""
    if found := time_axis(solution, product):
        return found[0]
    areas = {term.columns for term in solution.model.design.roles.formula.simple if term.is_areal}

    def likeness(j: int) -> tuple[bool, ...]:
        side = product.sides[j]
        return side.term.columns not in areas, side.labels[0].dtype.kind == "M", side.labels[0].dtype != object, bool(j)

    return max(range(2), key=likeness)


def panel_of(solution: Solution, k: int, total: bool, ahead: int) -> Panel:
    product = solution.model.structures[k]
    j, (labels, *values) = time_side(solution, product), term_effects(solution, k, total=total, ahead=ahead)
    series = product.sides[1 - j]
    times, *tables = (
        own.reshape(series.size, -1) if j else own.reshape(-1, series.size).T for own in (labels[j], *values)
    )
    return Panel(title(solution, k, total), series.term, series.labels[0], times[0], *tables)


def thinned(count: int, most: int) -> Ints:
    return np.unique(np.linspace(0, count - 1, min(most, count)).round().astype(int))


def find_levels(levels: Array, wanted: object, argument: str) -> Ints:
    """The positions of one value or of several, however they are typed."""
    words = spell(levels)
    known = {word: j for j, word in enumerate(words)}

    def find(value: object) -> int:
        if levels.dtype.kind == "M":
            with suppress(ValueError, TypeError, IndexError):
                spelled = from_words(np.array([value], object)) if isinstance(value, str) else None
                time = np.datetime64(value) if spelled is None else spelled[0]  # type: ignore[call-overload]
                return int(np.flatnonzero(levels == time)[0])
        if (found := known.get(spell_one(value.item() if isinstance(value, np.generic) else value))) is None:
            raise BigGLMMError(f"{argument} has {value!r}, which is none of {examples(words, 8)}. Choose among those.")
        return found

    if not len(values := [wanted] if np.ndim(wanted) == 0 else list(wanted)):  # type: ignore[call-overload, arg-type]
        raise BigGLMMError(f"{argument} is empty. Choose among {examples(words, 8)}.")
    return np.array([find(value) for value in values])
