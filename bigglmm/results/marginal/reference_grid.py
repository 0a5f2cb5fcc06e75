"""The reference grid of marginal means: every combination of the factors' levels, with the numbers at their means.

It is never formed whole. Each term is averaged over the few factors that it uses.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bigglmm.arrays import Array, Bools, Floats, Ints
from bigglmm.design.design import Design
from bigglmm.design.parts import Slot
from bigglmm.errors import BigGLMMError, examples, suggest
from bigglmm.formula.evaluate import Text, evaluate, evaluate_number
from bigglmm.formula.nodes import Column, Node, columns_of
from bigglmm.formula.terms import Factor
from bigglmm.passes.layout import Place
from bigglmm.results.prediction.labels import code_label
from bigglmm.values.dates import DATE
from bigglmm.values.lexicon import as_arrow

_MICROSECONDS_A_DAY = 86400e6


def fixed_factors(design: Design) -> list[Factor]:
    """Return the factors and covariates of the fixed terms, any further predictors and the smooths, each once."""
    formula = design.roles.formula
    terms = *formula.fixed, *design.roles.further_terms, *(smooth.factors for smooth in formula.smooths)
    return list(dict.fromkeys(factor for term in terms for factor in term))


def categorical_factors(design: Design) -> list[Factor]:
    """Return those of `fixed_factors` that have levels."""
    return [factor for factor in fixed_factors(design) if design.variables.is_categorical(factor)]


def levels_of(design: Design, node: Node) -> Array:
    """Return the fitted levels of a factor."""
    return design.levels[design.label(node)]


def factor_named(design: Design, name: object) -> Factor | None:
    """Return the factor that has this spelling in the formula or is this column, if there is one."""
    if isinstance(name, str):
        for factor in categorical_factors(design):
            if "".join(name.split()) == "".join(factor.name.split()) or factor.node == Column(str(name)):
                return factor
    return None


def find_factor(design: Design, name: object, argument: str) -> Factor:
    """Return the factor that an argument names, and refuse a name that is none."""
    named = factor_named(design, name)
    if named is not None:
        return named

    names = [factor.name for factor in categorical_factors(design)]
    if name in columns_of(*(factor.node for factor in fixed_factors(design))):
        remedy = f"For its slope use margins({name!r}); for its levels, fit it as C({name})."
    elif names:
        remedy = f"The factors are {examples(names, 10)}."
    else:
        remedy = "The model has none."
    raise BigGLMMError(
        f"{argument} is {name!r}, which is no factor of the fixed terms.{suggest(str(name), names)} {remedy}"
    )


def as_dates(days: Floats) -> Array:
    """Return numbers of days since 1970 as dates."""
    return np.rint(days * _MICROSECONDS_A_DAY).astype(np.int64).astype(DATE)


def column_at_levels(design: Design, name: str, levels: Array, codes: Ints) -> Array | Text:
    """Return `levels[codes]` as a batch would hold the column `name`."""
    if levels.dtype != object:
        return levels[codes]
    order = design.variables.conventions.orders.get(name)
    return Text(codes, as_arrow(levels.tolist()), order and tuple(order))  # type: ignore[arg-type]


class NestedFactor(NamedTuple):
    """A factor that is nested within others.

    shares: each level's weight within its nest, with an axis for each of the others and last one for its own levels.
    """

    node: Node
    within: tuple[Node, ...]
    shares: Floats


class _Subgrid(NamedTuple):
    """Some points of the grid: their codes of each factor that varies among them, and their weights."""

    codes: dict[Node, Ints]
    weights: Floats

    @property
    def size(self) -> int:
        return len(self.weights)


def _grid_axes(
    design: Design, kept: Sequence[Node], means: Mapping[str, float], numbers: Mapping[str, Array]
) -> dict[Node, Array]:
    """Return the levels or the values of all that varies over the grid, which includes the factors `kept`.

    A condition, as I(x > 0), follows its columns where those are known, and is otherwise an axis itself. One in C()
    follows them only if `numbers` sets them all.
    """
    kinds = design.variables.kinds
    axes: dict[Node, Array] = {Column(name): np.array([False, True]) for name in kinds if kinds[name] == "bool"}
    axes |= {Column(name): values for name, values in numbers.items()}
    plain_columns_first = sorted(categorical_factors(design), key=lambda factor: not isinstance(factor.node, Column))
    for factor in plain_columns_first:
        follows_columns = all(Column(name) in axes or name in means for name in columns_of(factor.node))
        if factor.categorical:
            follows_columns = all(name in numbers for name in columns_of(factor.node))
        if isinstance(factor.node, Column) or factor.node in kept or not follows_columns:
            axes[factor.node] = levels_of(design, factor.node)
    return axes


class ReferenceGrid:
    """Averages over the grid, with a result for each combination of the levels of the factors `kept`.

    The last of those varies fastest, and `codes` has each one's level in each result. `means` has the value of each
    column of numbers, unless `numbers` gives it others, which then count as its levels. `levels` flags, for some
    factors, the only levels that the grid has.
    """

    def __init__(
        self,
        design: Design,
        kept: Sequence[Node],
        means: Mapping[str, float],
        nested: Sequence[NestedFactor] = (),
        numbers: Mapping[str, Array] | None = None,
        levels: Mapping[Node, Bools] | None = None,
    ) -> None:
        self.design = design
        self._kept = kept
        self._means = means
        self._nested = nested
        self._levels = levels or {}
        self._axes = _grid_axes(design, [*kept, *self._levels], means, numbers or {})
        shape = [len(self._axes[node]) for node in kept]
        self.n_results = math.prod(shape)
        self.codes = dict(zip(kept, np.indices(shape, np.int32).reshape(len(shape), self.n_results), strict=True))

    def values_of(self, node: Node) -> Array:
        """Return each result's level or value of one of the factors `kept`."""
        return self._axes[node][self.codes[node]]

    def exists(self) -> Bools:
        """Flag the results whose levels can occur together."""
        points = self._subgrid(self._kept)
        return self._average(points, np.ones(points.size)) > 0

    def mean_rows(self, slot: Slot | Place, shift: float, n_columns: int) -> sparse.csr_matrix:
        """Return a slot's part of the design's mean rows, as (results, columns). Its value is centred by `shift`."""
        points, key_codes, values = self._encode(slot.key, slot.value)
        return self._average_by_column(points, values - shift, slot.columns[key_codes], n_columns)

    def share_flagged(self, key: int, flags: Array) -> Floats:
        """Return the share of each result's points whose code of a key is flagged."""
        points, key_codes, _ = self._encode(key, -1)
        return self._average(points, flags[key_codes].astype(float))

    def mean(self, node: Node) -> Floats:
        """Return each result's mean of an expression."""
        points, columns = self._columns(map(Column, columns_of(node)))
        return self._average(points, np.broadcast_to(evaluate_number(node, columns, {}), points.size))

    def _with_nests(self, nodes: Sequence[Node]) -> list[Node]:
        """Return some factors, and after them the further ones that their weights need.

        Those are the nests of any nested factor, and the kept factors that are nested, as they imply their nests.
        """
        needed = dict.fromkeys([*nodes, *(nested.node for nested in self._nested if nested.node in self._kept)])
        for _ in self._nested:  # a nest may be nested in turn
            nests = [node for nested in self._nested if nested.node in needed for node in nested.within]
            needed |= dict.fromkeys(nests)
        return list(needed)

    def _subgrid(self, nodes: Sequence[Node]) -> _Subgrid:
        """Return the combinations of some factors that exist, crossed with the factors that their weights need."""
        needed = self._with_nests(nodes)
        codes: dict[Node, Ints] = {}
        weights = np.ones(1)
        for node in reversed(needed):  # the nests first, so that the points stay few
            levels = np.arange(len(self._axes[node]), dtype=np.int32)[self._levels.get(node, slice(None))]
            codes = {other: np.repeat(column, len(levels)) for other, column in codes.items()}
            codes[node] = np.tile(levels, len(weights))
            weights = np.repeat(weights, len(levels))

            # A nested factor's shares apply as soon as the last of its factors has come in.
            for nested in self._nested:
                factors = (*nested.within, nested.node)
                if node in factors and codes.keys() >= set(factors):
                    weights = weights * nested.shares[tuple(codes[factor] for factor in factors)]
            occurs = weights > 0
            codes = {other: column[occurs] for other, column in codes.items()}
            weights = weights[occurs]
        return _Subgrid(codes, weights)

    def _columns(self, nodes: Iterable[Node]) -> tuple[_Subgrid, dict[Node, Array | Text]]:
        """Return the part of the grid that some expressions use, and their columns at its points."""
        used: list[Node] = []
        for node in nodes:
            used += [node] if node in self._axes else map(Column, columns_of(node))
        points = self._subgrid([node for node in used if node in self._axes])

        columns: dict[Node, Array | Text] = {}
        for node in used:
            if not isinstance(node, Column):
                continue
            if node in points.codes:
                columns[node] = column_at_levels(self.design, node.name, self._axes[node], points.codes[node])
            else:
                columns[node] = self._column_at_mean(node.name, points.size)
        return points, columns

    def _column_at_mean(self, name: str, size: int) -> Array:
        """Return a column of `size` points that all have its mean."""
        if name not in self._means:
            raise BigGLMMError(f"{name} has neither levels nor a mean in this model. Fit it as a factor too.")
        if self.design.variables.kinds[name] == "date":
            return as_dates(np.full(size, self._means[name]))
        return np.full(size, self._means[name])

    def _encode(self, key: int, value: int) -> tuple[_Subgrid, Ints, Floats]:
        """Return the points of the grid that a key and a value of the design use, with each one's code and value.

        `key` and `value` are their numbers in the design's parts, or -1 for none. A point whose levels were not fitted
        has a negative code, and the value NaN.
        """
        design = self.design
        parts = design.parts
        labels = parts.keys[key].labels if key >= 0 else ()
        factors = {label: design.variables.labels[label] for label in labels}
        covariates = [node for node, _ in parts.values[value] if not isinstance(node, int)] if value >= 0 else []
        points, columns = self._columns([*factors.values(), *map(Column, columns_of(*covariates))])

        # A factor that is an axis of the grid has its codes already. Any other is worked out from its columns.
        label_codes = {}
        for label, node in factors.items():
            if node in points.codes:
                label_codes[label] = points.codes[node]
            else:
                codes, words = code_label(evaluate(node, columns, {}))
                label_codes[label] = design.finders[label](words)[codes]
        key_codes: Ints = np.zeros(points.size, np.int32)
        if key >= 0:
            key_codes = design.key_codes(parts.keys[key], label_codes, dict(columns))
        values = design.value_of(parts.values[value], columns, label_codes) if value >= 0 else np.ones(points.size)
        return points, key_codes, np.where(key_codes >= 0, values, np.nan)

    def _average(self, points: _Subgrid, values: Floats) -> Floats:
        """Return each result's weighted mean of the values at some points."""
        return self._average_by_column(points, values, np.zeros(points.size, int), 1).toarray()[:, 0]

    def _average_by_column(self, points: _Subgrid, values: Floats, columns: Ints, n_columns: int) -> sparse.csr_matrix:
        """Return each result's weighted mean of the points' rows, as (results, n_columns).

        Point i's row has `values[i]` in the column `columns[i]`, and 0 elsewhere. If that column is -1, it is all 0.
        """
        # A group is a combination of those kept factors that vary among the points.
        group_of_point = np.zeros(points.size, np.int64)
        group_of_result = np.zeros(self.n_results, np.int64)
        n_groups = 1
        for node in self._kept:
            if node in points.codes:
                n_levels = len(self._axes[node])
                group_of_point = group_of_point * n_levels + points.codes[node]
                group_of_result = group_of_result * n_levels + self.codes[node]
                n_groups *= n_levels

        shares = points.weights / np.bincount(group_of_point, points.weights, n_groups)[group_of_point]
        has_column = columns >= 0
        entries = (values * shares)[has_column], (group_of_point[has_column], columns[has_column])
        return sparse.csr_matrix(entries, (n_groups, n_columns))[group_of_result]
