"""Which of the fixed numeric columns can be centred without changing the model.

Centring a slot's value adds a multiple of the indicator of each of its columns to the linear predictor. That is the
same model only if columns without a value, such as the intercept or a factor's, span those indicators.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bigglmm import limits
from bigglmm.arrays import Bools, Floats, Ints
from bigglmm.design.design import Design
from bigglmm.design.parts import Slot

Labels = tuple[int, ...]


class Indicators(NamedTuple):
    """How columns without a value sum to the indicator of each column of a slot.

    columns: those columns of the design. weights: their multipliers, as (those columns, the slot's columns).
    """

    columns: Ints
    weights: Floats


def _labels_of(design: Design, slot: Slot) -> Labels:
    """Return the numbers of the factors that make up a slot's key, which are none if it has no key."""
    return design.parts.keys[slot.key].labels if slot.key >= 0 else ()


def _columns_by_cell(design: Design, slot: Slot, labels: Labels) -> Ints:
    """Return a slot's column of the design, or -1 for none, in each combination of the levels of some factors.

    `labels` has the numbers of those factors, which include the slot's. The last varies fastest.
    """
    shape = [len(design.levels[label]) for label in labels]
    n_combinations = math.prod(shape)
    levels = dict(zip(labels, np.indices(shape).reshape(len(shape), n_combinations), strict=True))
    code = np.zeros(n_combinations, int)
    for label in _labels_of(design, slot):
        code = code * len(design.levels[label]) + levels[label]
    return slot.columns[code]


def _indicators_over(design: Design, slot: Slot, plain: list[Slot], labels: Labels) -> Indicators | None:
    """Return how columns without a value sum to the slot's indicators, or None if they do not.

    `plain` has the slots without a value. Only those whose factors are all among `labels` are used.
    """
    within = [other for other in plain if set(_labels_of(design, other)) <= set(labels)]
    if not within:
        return None
    by_combination = [_columns_by_cell(design, other, labels) for other in within]
    columns = np.setdiff1d(np.concatenate(by_combination), [-1])
    # Both matrices have a row for each combination of levels. The multipliers must be whole, and fit exactly.
    matrix = np.sum([of_slot[:, None] == columns for of_slot in by_combination], axis=0, dtype=float)
    target = (_columns_by_cell(design, slot, labels)[:, None] == slot.columns[slot.columns >= 0]).astype(float)
    weights = np.rint(np.linalg.lstsq(matrix, target)[0])
    return Indicators(columns, weights) if np.array_equal(matrix @ weights, target) else None


def _indicators(design: Design, wide: Bools, slot: Slot) -> Indicators | None:
    """Return the slot's indicators from the dense columns of its predictor that have no value, if those span them."""
    pairs = zip(design.parts.slots, wide, strict=True)
    plain = [other for other, is_wide in pairs if other.value < 0 and not is_wide and other.predictor == slot.predictor]
    labels = _labels_of(design, slot)
    finer = (_labels_of(design, other) for other in plain if set(labels) < set(_labels_of(design, other)))
    # Try the slot's factors, and then each larger set that a plain slot has, unless it has too many combinations.
    for cover in sorted({labels, *finer}, key=len):
        if math.prod(len(design.levels[label]) for label in cover) > 4 * limits.WIDE_TERM:
            continue
        indicators = _indicators_over(design, slot, plain, cover)
        if indicators is not None:
            return indicators
    return None


def centrable_slots(design: Design, wide: Bools) -> dict[int, Indicators]:
    """Return the slots that can be centred, by their numbers. A smooth's covariate is centred already."""
    margins = {value for smooth in design.parts.smooths for value in smooth.margins}
    centrable = {}
    for number, slot in enumerate(design.parts.slots):
        if slot.value >= 0 and not wide[number] and slot.value not in margins:
            indicators = _indicators(design, wide, slot)
            if indicators is not None:
                centrable[number] = indicators
    return centrable
