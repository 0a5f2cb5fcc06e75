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

_SIGNS = re.compile(r"^\(?[$\u20ac\u00a3\u00a5] ?|,(?=\d{3}\.)| ?[%\u20ac]$")  # of money and shares


def order_of(name: str, declared: Iterable[tuple[str, tuple[Hashable, ...]]]) -> tuple[Hashable, ...]:
    """The one order that agrees with all that a column's files declare."""
    sorter: graphlib.TopologicalSorter[Hashable] = graphlib.TopologicalSorter()
    for order in sorted(order for column, order in declared if column == name):
        for before, after in pairwise(order):
            sorter.add(after, before)
    try:
        return tuple(sorter.static_order())
    except graphlib.CycleError as error:
        raise BigGLMMError(
            f"The files declare different orders for the levels of {name!r} ({examples(error.args[1][:-1])}). "
            "Write them with one order, or none."
        ) from None


def arrange(levels: Array, order: Sequence[Hashable]) -> Array:
    """Sorted levels, in the order that their column declares if it does."""
    if levels.dtype.kind == "f" and (np.abs(levels) < 2**53).all() and (levels == np.rint(levels)).all():
        levels = levels.astype(np.int64)
    if not order or levels.dtype.kind == "M":
        return levels
    rank = {level: i for i, level in enumerate(order)}
    return levels[np.argsort([rank.get(level, len(rank)) for level in levels.tolist()], kind="stable")]


def zone_for(instants: Array, zone: str, is_series: bool) -> str:
    """The zone in which to show some levels: their own, unless its clocks would merge them or upset a series."""
    clock = local_times(instants, zone)
    is_daily = len(np.unique(clock - clock.astype("datetime64[D]"))) == 1
    if len(np.unique(clock)) == len(clock) and (is_daily or not is_series):
        return zone
    minutes = np.unique(clock - instants) / np.timedelta64(1, "m")
    return dates.offset_name(int(minutes[0])) if len(minutes) == 1 else "UTC"


def looks_numeric(levels: Array) -> bool:
    return levels.dtype == object and any(is_numeral(_SIGNS.sub("", word)) for word in levels)


def refuse_stray_words(levels: Array, rows: Floats, name: str) -> None:
    """For a text column that is used without C(). Classes such as 0, 1, 2, 3+ pass."""
    numeral = np.array([is_numeral(_SIGNS.sub("", word)) for word in levels])
    if numeral.all():  # amounts alone may well be classes
        numeral = np.array([is_numeral(word) for word in levels])
    numbers, words = int(numeral.sum()), levels[~numeral]
    decimals = any(set(word) & {".", ","} for word in levels[numeral])
    factor = f"If it is a factor, write C({in_formula(name)})."
    if not len(words):
        if decimals and numbers > 10:
            raise BigGLMMError(
                f"Column {name!r} holds numbers stored as text, such as {examples(levels, 3)}. "
                f'Store them as numbers, or give dtype={{"{name}": "number"}}. {factor}'
            )
    elif (
        (numbers > 20 and numbers > 4 * len(words))
        or (decimals and numbers > 2 * len(words))
        or (numbers > len(words) and rows[~numeral].sum() <= max(1, 0.01 * rows.sum()))
    ):
        raise BigGLMMError(
            f"Column {name!r} holds numbers, but also the text {examples(words, 3)}. Correct that, or leave "
            f"unknown values empty, or give Source(na_values=, dtype={{{name!r}: 'number'}}). {factor}"
        )
