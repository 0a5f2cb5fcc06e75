"""The final order of a label's levels, and the check that text is not a column of numbers gone wrong."""

from __future__ import annotations

import graphlib
import re
from collections.abc import Hashable, Iterable, Sequence
from itertools import pairwise

import numpy as np

from bigglmm.arrays import Array, Floats
from bigglmm.errors import BigGLMMError, examples
from bigglmm.formula.evaluate import is_numeral
from bigglmm.formula.names import in_formula
from bigglmm.io.rows.values import local_times
from bigglmm.values import dates

EXACT_FLOAT_LIMIT = 2**53
"""Below this, float64 holds every whole number."""

_MONEY_AND_PERCENT_SIGNS = re.compile(r"^\(?[$\u20ac\u00a3\u00a5] ?|,(?=\d{3}\.)| ?[%\u20ac]$")
_MAX_DECIMAL_CLASSES = 10  # more distinct decimals than this are measurements, and not classes
_MAX_NUMBERED_CLASSES = 20  # and likewise for whole numbers
_RARE = 0.01  # the share of the rows up to which words among numbers are taken for slips


def declared_order(name: str, declared: Iterable[tuple[str, tuple[Hashable, ...]]]) -> tuple[Hashable, ...]:
    """Return one order of a column's levels that agrees with all that its files declare. It is empty if none does."""
    sorter: graphlib.TopologicalSorter[Hashable] = graphlib.TopologicalSorter()
    for order in sorted(order for column, order in declared if column == name):
        for before, after in pairwise(order):
            sorter.add(after, before)
    try:
        return tuple(sorter.static_order())
    except graphlib.CycleError as error:
        _, cycle = error.args
        raise BigGLMMError(
            f"The files declare different orders for the levels of {name!r} ({examples(cycle[:-1])}). "
            "Write them with one order, or none."
        ) from None


def arrange(levels: Array, order: Sequence[Hashable]) -> Array:
    """Return sorted levels in their declared order, with any that it lacks last. Whole floats become integers."""
    if levels.dtype.kind == "f" and (np.abs(levels) < EXACT_FLOAT_LIMIT).all() and (levels == np.rint(levels)).all():
        levels = levels.astype(np.int64)
    if not order or levels.dtype.kind == "M":
        return levels
    rank_of = {level: rank for rank, level in enumerate(order)}
    ranks = [rank_of.get(level, len(rank_of)) for level in levels.tolist()]
    return levels[np.argsort(ranks, kind="stable")]


def zone_for(instants: Array, zone: str, *, is_series: bool) -> str:
    """Return the time zone whose clocks are to name the levels of a column of instants.

    That is their own zone, unless its clocks would merge two levels, or a series has several times of day, whose steps
    a change of the clocks would upset. It is then their offset from UTC if they all have the same, and otherwise UTC.
    """
    clock = local_times(instants, zone)
    stay_distinct = len(np.unique(clock)) == len(clock)
    times_of_day = np.unique(clock - clock.astype("datetime64[D]"))
    if stay_distinct and (len(times_of_day) == 1 or not is_series):
        return zone
    offsets = np.unique(clock - instants) / np.timedelta64(1, "m")
    return dates.offset_name(int(offsets[0])) if len(offsets) == 1 else "UTC"


def _is_amount(word: str) -> bool:
    """Tell whether a word is a number, which may have the sign of a currency or a percentage."""
    return is_numeral(_MONEY_AND_PERCENT_SIGNS.sub("", word))


def looks_numeric(levels: Array) -> bool:
    """Tell whether some levels are text of which any is a number."""
    return levels.dtype == object and any(map(_is_amount, levels))


def refuse_stray_words(levels: Array, rows: Floats, name: str) -> None:
    """Refuse a column of text, used without C(), that seems meant to be numbers. Classes such as 0, 1, 2, 3+ pass.

    `rows` holds the number of rows at each level.
    """
    is_number = np.array([_is_amount(word) for word in levels])
    if is_number.all():  # amounts alone may well be classes
        is_number = np.array([is_numeral(word) for word in levels])
    n_numbers = int(is_number.sum())
    words = levels[~is_number]
    has_decimals = any("." in numeral or "," in numeral for numeral in levels[is_number])
    remedy_if_factor = f"If it is a factor, write C({in_formula(name)})."

    # All the levels are numbers. Many with decimals are measurements that were stored as text.
    if not len(words):
        if has_decimals and n_numbers > _MAX_DECIMAL_CLASSES:
            raise BigGLMMError(
                f"Column {name!r} holds numbers stored as text, such as {examples(levels, 3)}. "
                f'Store them as numbers, or give dtype={{"{name}": "number"}}. {remedy_if_factor}'
            )
        return

    # Numbers and words are mixed. The words are slips if the numbers far outnumber them, or if few rows have them.
    many_numbers = n_numbers > _MAX_NUMBERED_CLASSES and n_numbers > 4 * len(words)
    mostly_decimals = has_decimals and n_numbers > 2 * len(words)
    words_are_rare = n_numbers > len(words) and rows[~is_number].sum() <= max(1, _RARE * rows.sum())
    if many_numbers or mostly_decimals or words_are_rare:
        raise BigGLMMError(
            f"Column {name!r} holds numbers, but also the text {examples(words, 3)}. Correct that, or leave "
            f"unknown values empty, or give Source(na_values=, dtype={{{name!r}: 'number'}}). {remedy_if_factor}"
        )
