"""The frozen description of a model's columns, from which any row's codes and values follow."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.design.expansion import expand
from bigglmm.design.parts import Key, Parts, Value
from bigglmm.design.smooths import spline_of
from bigglmm.design.transforms import LearnedTransform
from bigglmm.design.variables import Roles, Variables
from bigglmm.errors import BigGLMMError
from bigglmm.formula.evaluate import Operand, evaluate_number
from bigglmm.formula.functions import is_basis
from bigglmm.formula.nodes import Apply, Node
from bigglmm.formula.splines import Spline
from bigglmm.values.labels import Finder

_MAX_COMBINATIONS = 2**62  # of the levels of a key's labels, which are numbered in int64


class Codes(Protocol):
    """Gives the codes of some rows for a label, by that label's number."""

    def __getitem__(self, label: int, /) -> Ints: ...


@dataclass(frozen=True, eq=False)
class Design:
    """A formula with all that was learned about it from the rows.

    levels: the levels of each label, in their final order.
    states: what each transform has learned.
    observed: by the labels of a key, the combinations that occur, sorted, as `combine` numbers them.
    infinite: by the labels of a key, -1 or 1 for each code whose linear predictor is infinite, and otherwise 0.
    """

    roles: Roles
    variables: Variables
    levels: list[Array]
    states: Mapping[Apply, LearnedTransform]
    observed: Mapping[tuple[int, ...], Ints] = field(default_factory=dict)
    infinite: Mapping[tuple[int, ...], Ints] = field(default_factory=dict)

    @cached_property
    def parts(self) -> Parts:
        """The model's keys, values and slots."""
        return expand(self.roles, self.variables, self.levels, self.infinite)

    @cached_property
    def finders(self) -> list[Finder]:
        """For each label, the function that gives the codes of some of its values."""
        return [Finder(levels) for levels in self.levels]

    @cached_property
    def _combination_finders(self) -> dict[tuple[int, ...], Finder]:
        """The finders of the observed combinations of labels. Each is made when it is first needed."""
        return {}

    def splines(self, margins: Sequence[Apply]) -> list[Spline]:
        return [spline_of(self.states[margin].learned) for margin in margins]

    def label(self, node: Node) -> int:
        """Return the number of the label that an expression is."""
        return self.variables.labels.index(node)

    def shape(self, key: Key) -> tuple[int, ...]:
        """Return the number of levels of each of a key's labels, and then of intervals of each of its margins."""
        n_levels = [len(self.levels[label]) for label in key.labels]
        n_intervals = [spline.intervals for spline in self.splines(key.margins)]
        return (*n_levels, *n_intervals)

    def size(self, key: int) -> int:
        """Return the number of codes of a key, which is given by its number."""
        if key < 0:
            return 1
        definition = self.parts.keys[key]
        if definition.observed:
            return len(self.observed[definition.labels])
        return math.prod(self.shape(definition))

    def key_levels(self, key: int, codes: Ints | None = None) -> tuple[Array, ...]:
        """Return, for each label of a key, its level at each of some codes, or by default at all."""
        definition = self.parts.keys[key]
        if codes is None:
            codes = np.arange(self.size(key))
        combinations = self.observed[definition.labels][codes] if definition.observed else codes
        label_codes = np.unravel_index(combinations, self.shape(definition))
        return tuple(
            self.levels[label][codes_of_label]
            for label, codes_of_label in zip(definition.labels, label_codes, strict=True)
        )

    def combine(self, key: Key, codes: Codes) -> Ints:
        """Return one number for each row's combination of a key's labels, or -1 if any of its codes is -1.

        The number is the position among all combinations of the levels, with the last label varying fastest.
        """
        if math.prod(self.shape(key)) >= _MAX_COMBINATIONS:
            raise BigGLMMError("A random term crosses too many levels. Join its columns into one id first.")
        combined = codes[key.labels[0]].astype(np.int64)
        for label in key.labels[1:]:
            label_codes = codes[label]
            combined = np.where(label_codes < 0, -1, combined * len(self.levels[label]) + label_codes)
        return np.maximum(combined, -1)

    def key_codes(self, key: Key, codes: Codes, known: dict[Node, Any] | None = None) -> Ints:
        """Return each row's code of a key, from its codes of the labels.

        A smooth's key combines the level of any `by` with the interval of each margin, the last varying fastest. Only
        such a key needs `known`, which holds the rows' covariates.
        """
        if key.margins:
            combined = codes[key.labels[0]] if key.labels else np.zeros(1, np.int32)
            for margin, spline in zip(key.margins, self.splines(key.margins), strict=True):
                # This `Value` is a product of one factor, the margin's only column.
                x = self.value(((margin, 0),), known or {}, codes)
                combined = combined * spline.intervals + spline.locate(x)
            return combined
        if len(key.labels) == 1:
            return codes[key.labels[0]]
        combinations = self.combine(key, codes)
        if not key.observed:
            return combinations.astype(np.int32)
        if key.labels not in self._combination_finders:
            self._combination_finders[key.labels] = Finder(self.observed[key.labels])
        return self._combination_finders[key.labels](combinations)

    def value(self, value: Value, known: dict[Node, Floats], codes: Codes) -> Floats:
        """Return a value for each row. `known` holds the covariates, and gains what is computed from them."""
        product: Floats | None = None
        # A factor is the indicator of a level, as (label, level), or a column of an expression, as (node, column).
        for source, index in value:
            if isinstance(source, int):
                factor = (codes[source] == index).astype(np.float64)
            else:
                if source not in known:
                    known[source] = self._evaluate(source, known)
                factor = known[source][index] if is_basis(source) else known[source]
            product = factor if product is None else product * factor
        assert product is not None
        return product

    def _evaluate(self, node: Node, known: dict[Node, Floats]) -> Floats:
        numbers = evaluate_number(node, known, self.states)
        if not np.isfinite(numbers).all():
            raise BigGLMMError(f"{node.text} is infinite or undefined in some rows. Correct them.")
        return numbers

    def value_of(self, value: Value, columns: Mapping[Node, Operand], codes: Codes) -> Floats:
        """Return a value for each row, from the rows' columns as they were read."""
        nodes = [source for source, _ in value if not isinstance(source, int)]
        known = {node: evaluate_number(node, columns, self.states) for node in nodes}
        return self.value(value, known, codes)
