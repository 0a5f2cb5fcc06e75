"""The reference grid of marginal means: every combination of the factors' levels, with the numbers at their means.

It is never formed whole. Each term is averaged over the few factors that it uses.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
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
from bigglmm.values.dates import DATE
from bigglmm.values.lexicon import as_arrow


def fixed_factors(design: Design) -> list[Factor]:
    formula = design.roles.formula
    terms = *formula.fixed, *design.roles.further_terms, *(smooth.factors for smooth in formula.smooths)
    return list(dict.fromkeys(factor for term in terms for factor in term))


def find_factor(design: Design, name: object, argument: str) -> Factor:
    """By its spelling in the formula, or its column."""
    factors = [factor for factor in fixed_factors(design) if design.variables.is_categorical(factor)]
    for factor in factors if isinstance(name, str) else ():
        if "".join(str(name).split()) == "".join(factor.name.split()) or factor.node == Column(str(name)):
            return factor
    names = [factor.name for factor in factors]
    if name in columns_of(*(factor.node for factor in fixed_factors(design))):
        remedy = f"For its slope use margins({name!r}); for its levels, fit it as C({name})."
    else:
        remedy = f"The factors are {examples(names, 10)}." if names else "The model has none."
    raise BigGLMMError(
        f"{argument} is {name!r}, which is no factor of the fixed terms.{suggest(str(name), names)} {remedy}"
    )


def column_at(design: Design, name: str, levels: Array, codes: Ints) -> Array | Text:
    """A column as a batch would hold it."""
    if levels.dtype != object:
        return levels[codes]
    order = design.variables.conventions.orders.get(name)
    return Text(codes, as_arrow(levels.tolist()), order and tuple(order))  # type: ignore[arg-type]


class Nest(NamedTuple):
    """A factor that is nested in others. shares: by their levels and last its own, its weight within its nest."""

    node: Node
    within: tuple[Node, ...]
    shares: Floats


class _Points(NamedTuple):
    """A part of the grid: each point's level of each factor that varies in it, and its weight."""

    codes: dict[Node, Ints]
    weights: Floats


@dataclass(frozen=True, eq=False)
class Grid:
    """kept: the factors that are not averaged over, the last varying fastest. means: of the numbers."""

    design: Design
    kept: Sequence[Node]
    means: Mapping[str, float]
    nests: Sequence[Nest] = ()

    @cached_property
    def _axes(self) -> dict[Node, Array]:
        """What varies over the grid. A condition, as I(x > 0), follows its columns where those are known."""
        design, kinds = self.design, self.design.variables.kinds
        factors = [factor for factor in fixed_factors(design) if design.variables.is_categorical(factor)]
        axes: dict[Node, Array] = {Column(name): np.array([False, True]) for name in kinds if kinds[name] == "bool"}
        for factor in sorted(factors, key=lambda factor: not isinstance(factor.node, Column)):
            known = all(Column(name) in axes or name in self.means for name in columns_of(factor.node))
            if isinstance(factor.node, Column) or factor.categorical or factor.node in self.kept or not known:
                axes[factor.node] = design.levels[design.label(factor.node)]
        return axes

    @cached_property
    def codes(self) -> dict[Node, Ints]:
        """Of the kept factors, in each row of the result."""
        return self._cross(self.kept)

    def _cross(self, nodes: Sequence[Node]) -> dict[Node, Ints]:
        shape = [len(self._axes[node]) for node in nodes]
        return dict(zip(nodes, np.indices(shape, np.int32).reshape(len(shape), math.prod(shape)), strict=True))

    def _weighted(self, nodes: Sequence[Node]) -> _Points:
        """Returns the combinations of some factors that exist, together with the factors that their weights need.

        Those are the nests of any nested factor, and the kept factors that are nested, as they imply their nests.
        """
        needed = dict.fromkeys([*nodes, *(nest.node for nest in self.nests if nest.node in self.kept)])
        for _ in self.nests:
            needed |= dict.fromkeys(node for nest in self.nests if nest.node in needed for node in nest.within)
        codes: dict[Node, Ints] = {}
        weights, waiting = np.ones(1), [nest for nest in self.nests if nest.node in needed]
        for node in reversed(needed):  # the nests first, so that the points stay few
            count = len(self._axes[node])
            codes = {other: np.repeat(column, count) for other, column in codes.items()}
            codes[node] = np.tile(np.arange(count, dtype=np.int32), len(weights))
            weights = np.repeat(weights, count)
            ready = [nest for nest in waiting if codes.keys() >= {nest.node, *nest.within}]
            waiting = [nest for nest in waiting if not codes.keys() >= {nest.node, *nest.within}]
            for nest in ready:
                weights = weights * nest.shares[tuple(codes[other] for other in (*nest.within, nest.node))]
            codes = {other: column[weights > 0] for other, column in codes.items()}
            weights = weights[weights > 0]
        return _Points(codes, weights)

    def exists(self) -> Bools:
        """Flags the rows of the result whose levels can occur together."""
        points = self._weighted(self.kept)
        ones = np.ones(len(points.weights))
        return self._average(points, ones, np.zeros(len(ones), int), 1).toarray()[:, 0] > 0

    def _points(self, nodes: Iterable[Node]) -> tuple[_Points, dict[Node, Array | Text], int]:
        """Returns the part of the grid that some expressions use, its columns, and its size."""
        used = [own for node in nodes for own in ([node] if node in self._axes else map(Column, columns_of(node)))]
        points = self._weighted([node for node in used if node in self._axes])
        codes, n, known = points.codes, len(points.weights), dict[Node, Array | Text]()
        for node in (node for node in used if isinstance(node, Column)):
            if node in codes:
                known[node] = column_at(self.design, node.name, self._axes[node], codes[node])
            elif node.name not in self.means:
                raise BigGLMMError(f"{node.name} has neither levels nor a mean in this model. Fit it as a factor too.")
            elif self.design.variables.kinds[node.name] == "date":
                known[node] = np.full(n, round(self.means[node.name] * 86400e6)).astype(DATE)
            else:
                known[node] = np.full(n, self.means[node.name])
        return points, known, n

    def _average(self, points: _Points, values: Floats, columns: Ints, width: int) -> sparse.csr_matrix:
        """From values at some points to their means, by row of the result and by column."""
        codes, weights = points
        here, there, size = np.zeros(len(values), np.int64), np.zeros(len(self.codes[self.kept[0]]), np.int64), 1
        for node in (node for node in self.kept if node in codes):
            count = len(self._axes[node])
            here, there, size = here * count + codes[node], there * count + self.codes[node], size * count
        at = columns >= 0
        shares = weights / np.bincount(here, weights, size)[here]
        return sparse.csr_matrix(((values * shares)[at], (here[at], columns[at])), (size, width))[there]

    def _entries(self, key: int, value: int) -> tuple[_Points, Ints, Floats]:
        design, parts = self.design, self.design.parts
        labels = {label: design.variables.labels[label] for label in (parts.keys[key].labels if key >= 0 else ())}
        numbers = [node for node, _ in (parts.values[value] if value >= 0 else ()) if not isinstance(node, int)]
        points, known, n = self._points([*labels.values(), *map(Column, columns_of(*numbers))])
        own = {
            j: points.codes[node] if node in points.codes else design.finders[j](evaluate(node, known, {}))
            for j, node in labels.items()
        }
        keys = design.key_codes(parts.keys[key], own, dict(known)) if key >= 0 else np.zeros(n, np.int32)
        values = design.value_of(parts.values[value], known, own) if value >= 0 else np.ones(n)
        return points, keys, np.where(keys >= 0, values, np.nan)

    def rows(self, slot: Slot | Place, shift: float, width: int) -> sparse.csr_matrix:
        """A slot's part of the design's mean rows."""
        points, keys, values = self._entries(slot.key, slot.value)
        return self._average(points, values - shift, slot.columns[keys], width)

    def share(self, key: int, flags: Array) -> Floats:
        """Of each row's points, those whose code of a key is flagged."""
        points, keys, _ = self._entries(key, -1)
        return self._average(points, flags[keys] * 1.0, 0 * keys, 1).toarray()[:, 0]

    def mean(self, node: Node) -> Floats:
        points, known, n = self._points(map(Column, columns_of(node)))
        values = np.broadcast_to(evaluate_number(node, known, {}), n)
        return self._average(points, values, np.zeros(n, int), 1).toarray()[:, 0]
