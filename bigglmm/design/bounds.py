"""Refusing a model as soon as its formula or its levels show that it is too large.

These are lower bounds, which hold for every method. `estimators/sizing.py` has the full account.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bigglmm.arrays import Array
from bigglmm.design.design import Design
from bigglmm.design.tally import Tally, union
from bigglmm.design.variables import Roles, Variables
from bigglmm.design.words import LabelSize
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
    """Refuse `count` coefficients outside the wide factors, if that passes our limit or `limit` bytes of memory."""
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
    widths = [math.prod(len(suffixes(factor.node)) for factor in term) for term in terms]
    check_dense(sum(widths), limit)


def check_columns(design: Design, limit: int) -> None:
    """Refuse a design with too many columns, before any row is expanded into them."""
    widths = [int((slot.columns >= 0).sum()) for slot in design.parts.slots]
    check_dense(sum(width for width in widths if width <= NARROW_TERM), limit)


@dataclass(frozen=True)
class LevelBudget:
    """Combines what the reading finds, and stops it once the levels so far could not be fitted.

    limit: the user's memory limit.
    available: the bytes that were free within that limit when the reading began.
    labels: the name of each label.
    bytes_a_level: what a level of each label will need.
    """

    limit: int
    available: int
    labels: tuple[str, ...]
    bytes_a_level: tuple[int, ...]

    @classmethod
    def of(cls, roles: Roles, variables: Variables, limit: int) -> LevelBudget:
        labels = tuple(node.text for node in variables.labels)
        with_effects = {term.key_columns[0] for term in roles.formula.random if len(term.key_columns) == 1}
        bytes_a_level = tuple(BYTES_AN_EFFECT if name in with_effects else _BYTES_A_LEVEL for name in labels)
        return cls(limit, memory_budget.available_bytes(limit), labels, bytes_a_level)

    def check(self, sizes: Sequence[LabelSize]) -> None:
        """Refuse labels of these sizes, if they need more memory than is available."""
        needs = []
        for bytes_a_level, size in zip(self.bytes_a_level, sizes, strict=False):
            needed = bytes_a_level * size.n_levels
            if size.text_bytes:
                needed += _BYTES_A_WORD * size.n_levels + 2 * size.text_bytes
            needs.append(needed)
        if sum(needs) > self.available:
            largest = int(np.argmax(needs))
            raise self._refusal(self.labels[largest], sizes[largest].n_levels, sum(needs))

    def check_tally(self, tally: Tally) -> None:
        """Refuse a tally's levels, if they need more memory than is available."""
        sizes = []
        for levels in tally.levels:
            text_bytes = 0 if isinstance(levels, np.ndarray) else levels.nbytes  # very many words are in Arrow
            sizes.append(LabelSize(len(levels), text_bytes))
        self.check(sizes)

    def add(self, a: Tally, b: Tally) -> Tally:
        """Return the sum of two tallies. Each is checked first, since adding them takes memory too."""
        self.check_tally(a)
        self.check_tally(b)
        both = a + b
        self.check_tally(both)
        return both

    def union(self, name: str, a: Array, b: Array) -> Array:
        """Return the combinations of levels that occur in either part of the rows, unless they are too many."""
        both = union(a, b)
        needed = BYTES_AN_EFFECT * len(both)
        if needed > self.available:
            raise self._refusal(name, len(both), needed)
        return both

    def _refusal(self, name: str, n_levels: int, needed: int) -> BigGLMMError:
        return BigGLMMError(
            f"{name} has {n_levels:,} levels or more, with which the model needs at least {format_bytes(needed)}, "
            f"but memory_limit is {format_bytes(self.limit)} and leaves {format_bytes(self.available)} beside what the "
            "process holds. Raise it, or merge levels."
        )
