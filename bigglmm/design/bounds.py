"""Refusing a model as soon as its formula or its levels show that it is too large.

These are lower bounds, which hold for every method. `estimators/sizing.py` has the full account.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from bigglmm.arrays import Array
from bigglmm.design.design import Design
from bigglmm.design.tally import Tally, union
from bigglmm.design.variables import Roles, Variables
from bigglmm.errors import BigGLMMError
from bigglmm.formula.functions import suffixes
from bigglmm.limits import MAX_DENSE_COEFFICIENTS, NARROW_TERM
from bigglmm.runtime import memory_budget
from bigglmm.runtime.memory import format_bytes

BYTES_AN_EFFECT = 600  # in the search's vectors and the factor's pattern
BYTES_A_DENSE_ENTRY = 64  # of the coefficients' matrices, of which a fit holds eight
_BYTES_A_LEVEL = 50  # of a label that has no effects, such as the clusters of a robust fit
_BYTES_A_WORD = 130  # of a text id, as a Python string and in the table that finds it, beside two copies of its text


def check_dense(count: int, limit: int) -> None:
    """Refuse so many coefficients outside the wide factors, if they are too many for us or for the memory limit."""
    remedy = "Remove interactions, give splines fewer columns, or make factors random terms."
    if count > MAX_DENSE_COEFFICIENTS:
        raise BigGLMMError(
            f"The model has at least {count:,} coefficients outside its wide factors, and the limit is "
            f"{MAX_DENSE_COEFFICIENTS:,}. {remedy}"
        )
    needed = BYTES_A_DENSE_ENTRY * count**2
    if not memory_budget.fits(needed, limit):
        raise memory_budget.shortage(f"There are {count:,} coefficients or more", needed, limit, remedy, "at least")


def check_formula(roles: Roles, limit: int) -> None:
    """Refuse a formula whose numbers and splines alone make too many columns."""
    terms = (*roles.formula.fixed, *roles.further_terms)
    check_dense(sum(math.prod(len(suffixes(factor.node)) for factor in term) for term in terms), limit)


def check_columns(design: Design, limit: int) -> None:
    """Refuse a design with too many columns, before any row is expanded into them."""
    widths = [int((slot.columns >= 0).sum()) for slot in design.parts.slots]
    check_dense(sum(width for width in widths if width <= NARROW_TERM), limit)


@dataclass(frozen=True)
class Budget:
    """Combines what the reading finds, and stops it once the levels so far could not be fitted.

    room: the bytes that were free within `limit` when the reading began. labels: the name of each.
    costs: the bytes that a level of each label will need.
    """

    limit: int
    room: int
    labels: tuple[str, ...]
    costs: tuple[int, ...]

    @classmethod
    def of(cls, roles: Roles, variables: Variables, limit: int) -> Budget:
        labels = tuple(node.text for node in variables.labels)
        grouping = {name for term in roles.formula.random for name in term.key_columns if len(term.key_columns) == 1}
        costs = tuple(BYTES_AN_EFFECT if name in grouping else _BYTES_A_LEVEL for name in labels)
        return cls(limit, memory_budget.available_bytes(limit), labels, costs)

    def _refusal(self, name: str, count: int, needed: int) -> BigGLMMError:
        return BigGLMMError(
            f"{name} has {count:,} levels or more, with which the model needs at least {format_bytes(needed)}, "
            f"but memory_limit is {format_bytes(self.limit)} and leaves {format_bytes(self.room)} beside what the "
            "process holds. Raise it, or merge levels."
        )

    def check(self, sizes: list[tuple[int, int]]) -> None:
        """Refuse levels that need more than the room. sizes: of each label, its levels and the bytes of many words."""
        needs = [
            cost * count + (_BYTES_A_WORD * count + 2 * text if text else 0)
            for cost, (count, text) in zip(self.costs, sizes, strict=False)
        ]
        if sum(needs) > self.room:
            worst = int(np.argmax(needs))
            raise self._refusal(self.labels[worst], sizes[worst][0], sum(needs))

    def checked(self, tally: Tally) -> Tally:
        """Return the tally, unless its levels need more than the room. Many words are in Arrow's buffers."""
        self.check([(len(levels), 0 if isinstance(levels, np.ndarray) else levels.nbytes) for levels in tally.levels])
        return tally

    def add(self, a: Tally, b: Tally) -> Tally:
        return self.checked(self.checked(a) + self.checked(b))

    def union(self, name: str, a: Array, b: Array) -> Array:
        """Return the combinations that occur in either part of the rows, unless they need more than the room."""
        both = union(a, b)
        if BYTES_AN_EFFECT * len(both) > self.room:
            raise self._refusal(name, len(both), BYTES_AN_EFFECT * len(both))
        return both
