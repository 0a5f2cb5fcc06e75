"""The keys, values and slots that stand for a model's columns. The package's docstring defines those words."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from bigglmm.arrays import Array, Ints
from bigglmm.formula.nodes import Apply, Node
from bigglmm.formula.terms import RandomTerm, SmoothTerm

T = TypeVar("T")


class Key(NamedTuple):
    """What gives each row one code.

    labels: the numbers of the labels whose levels it combines.
    observed: whether only the combinations that occur have a code. Otherwise all have.
    margins: the margins of a smooth, whose intervals it combines with those levels.
    """

    labels: tuple[int, ...]
    observed: bool = False
    margins: tuple[Apply, ...] = ()


Value = tuple[tuple[Node | int, int], ...]
"""A product. Each factor is a column of an expression, as (node, column), or an indicator, as (label, level)."""


class Slot(NamedTuple):
    """One entry of each row of X: the row has its value in the column that its code picks.

    key: the key's number, or -1 if every row has the code 0.
    value: the value's number, or -1 if it is 1 in every row.
    columns: the column of X for each code, or -1 where there is none, as for a reference level.
    predictor: the number of the linear predictor that it adds to. The columns are in the order of the predictors.
    """

    key: int
    value: int
    columns: Ints
    predictor: int = 0


class RandomDesign(NamedTuple):
    """The columns of Z for one random term.

    key: the key whose codes are its levels.
    values, names: for each effect of a level, the value that multiplies it, which is -1 for an intercept, and its name.
    """

    term: RandomTerm
    key: int
    values: tuple[int, ...]
    names: tuple[str, ...]


class SmoothDesign(NamedTuple):
    """The columns of one smooth.

    key: the key of its curves and intervals.
    margins: the values of its covariates.
    by: the value of the number that multiplies it, or -1 if none does.
    values: the values of its B-splines that are not 0.
    levels: the levels of the factor that gives each a curve, if any does.
    lines: the names of the fixed terms that belong to it.
    """

    term: SmoothTerm
    key: int
    margins: tuple[int, ...]
    by: int
    values: tuple[int, ...]
    levels: Array | None
    lines: tuple[str, ...]


@dataclass
class Parts:
    """All of a model's columns. Keys and values are known elsewhere by their positions in these lists.

    names: the name of each column of X.
    terms: the columns of X of each fixed term, by its name.
    saturated: the keys whose every code has a mean of its own, with the term that gives it.
    cluster: the key of the clusters of a robust fit, or -1.
    """

    keys: list[Key] = field(default_factory=list)
    values: list[Value] = field(default_factory=list)
    slots: list[Slot] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    terms: dict[str, range] = field(default_factory=dict)
    random: list[RandomDesign] = field(default_factory=list)
    smooths: list[SmoothDesign] = field(default_factory=list)
    saturated: dict[int, str] = field(default_factory=dict)
    cluster: int = -1

    @property
    def stored(self) -> list[Value]:
        """The values that chunks hold. The smooths' B-splines come last, and each pass works them out anew."""
        if not self.smooths:
            return self.values
        first_b_spline = self.smooths[0].values[0]
        return self.values[:first_b_spline]

    def key(self, labels: Sequence[int], observed: bool = False, margins: tuple[Apply, ...] = ()) -> int:
        """Return the number of a key, and enter it if it is new. One without labels or margins is -1."""
        if not labels and not margins:
            return -1
        # Every level of a single label occurs, so its key is the same either way.
        return _position(self.keys, Key(tuple(labels), observed and len(labels) > 1, margins))

    def value(self, value: Value) -> int:
        """Return the number of a value, and enter it if it is new. The empty product is -1."""
        return _position(self.values, value) if value else -1


def _position(items: list[T], item: T) -> int:
    """Return the position of an item in a list, to which it is appended if it is new."""
    if item not in items:
        items.append(item)
    return items.index(item)
