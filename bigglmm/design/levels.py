"""The final order of a label's levels, and the check that text is not a column of numbers gone wrong."""

from __future__ import annotations

import graphlib
from collections.abc import Hashable, Iterable
from itertools import pairwise

import numpy as np

from bigglmm.arrays import Array, Floats
from bigglmm.errors import BigGLMMError, examples
from bigglmm.model.formula.evaluate import is_numeral


def arrange(levels: Array, name: str, declared: Iterable[tuple[Hashable, ...]]) -> Array:
    """Sorted levels, in the order that their column declares if it does."""
    if levels.dtype.kind == "f" and (np.abs(levels) < 2**53).all() and (levels == np.rint(levels)).all():
        levels = levels.astype(np.int64)
    if not (orders := sorted(declared)) or levels.dtype.kind == "M":
        return levels
    sorter: graphlib.TopologicalSorter[Hashable] = graphlib.TopologicalSorter()
    for order in orders:
        for before, after in pairwise(order):
            sorter.add(after, before)
    try:
        rank = {level: i for i, level in enumerate(sorter.static_order())}
    except graphlib.CycleError as error:
        raise BigGLMMError(
            f"The files declare different orders for the levels of {name!r} ({examples(error.args[1][:-1])}). "
            "Write them with one order, or none."
        ) from None
    return levels[np.argsort([rank.get(level, len(rank)) for level in levels.tolist()], kind="stable")]


def looks_numeric(levels: Array) -> bool:
    return levels.dtype == object and any(map(is_numeral, levels))


def refuse_stray_words(levels: Array, rows: Floats, name: str) -> None:
    """For a text column that is used without C(). Classes such as 0, 1, 2, 3+ pass."""
    numeral = np.array([is_numeral(word) for word in levels])
    numbers, words = int(numeral.sum()), levels[~numeral]
    decimals = any(set(word) & {".", ","} for word in levels[numeral])
    factor = f"If it is a factor, write C({name})."
    if not len(words):
        if decimals and numbers > 10:
            raise BigGLMMError(
                f"Column {name!r} holds numbers stored as text, such as {examples(levels, 3)}. "
                f"Store them as numbers. {factor}"
            )
    elif (
        (numbers > 20 and numbers > 4 * len(words))
        or (decimals and numbers > 2 * len(words))
        or (numbers > len(words) and rows[~numeral].sum() <= max(1, 0.01 * rows.sum()))
    ):
        raise BigGLMMError(
            f"Column {name!r} holds numbers, but also the text {examples(words, 3)}. Correct that, or leave "
            f"unknown values empty. {factor}"
        )
