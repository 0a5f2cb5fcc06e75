"""Which fixed factors are nested in others, so that marginal means average them within their nests, as emmeans does."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Bools, Floats
from bigglmm.formula.nodes import Node
from bigglmm.results.marginal.reference_grid import NestedFactor, categorical_factors, levels_of
from bigglmm.results.prediction.encoding import ALIAS_TOLERANCE
from bigglmm.system.solution import Solution

_MAX_PAIRS = 2**24  # of the levels of two factors that are searched for a nesting
_ROUNDING = 1e-8


class _Nesting(NamedTuple):
    """The factors that one is nested within, and flags for the combinations of theirs and its levels that occur."""

    within: tuple[Node, ...]
    occurs: Bools


def breaks_aliasing(product: Floats, magnitude: Floats) -> Bools:
    """Flag the linear combinations that are not estimable, as they have a part along `Setup.aliases`.

    `product` is each one's product with that vector. `magnitude` is the sum of the absolute terms of that product,
    against which rounding is judged.
    """
    return np.abs(product) > ALIAS_TOLERANCE * magnitude + _ROUNDING


def _cells_with_rows(solution: Solution, nodes: tuple[Node, ...]) -> Bools | None:
    """Flag the combinations of some factors' levels that have rows. Return None if no term is their interaction."""
    design = solution.model.design
    labels = [design.label(node) for node in nodes]
    for key in design.parts.saturated:
        key_labels = design.parts.keys[key].labels if key >= 0 else ()
        if sorted(key_labels) == sorted(labels):
            has_rows = np.ones(design.size(key), bool)
            has_rows[dict(solution.accounting["empty"]).get(key, [])] = False
            axes = [key_labels.index(label) for label in labels]
            return has_rows.reshape(design.shape(design.parts.keys[key])).transpose(axes)
    return None


def _estimable_pairs(solution: Solution, outer: Node, inner: Node) -> Bools:
    """Flag the pairs of two factors' levels whose main effects together are estimable.

    The result is (outer's levels, inner's levels).
    """
    design = solution.model.design
    outer_key, inner_key = (design.label(outer),), (design.label(inner),)
    assert solution.setup.aliases is not None
    null_vector = np.append(solution.setup.aliases, 0)
    shape = len(levels_of(design, outer)), len(levels_of(design, inner))
    product = np.zeros(shape)
    magnitude = np.zeros(shape)
    # Only the first predictor's intercept and the two factors' indicators enter. The column -1 takes the appended 0.
    for slot in design.parts.slots:
        labels = design.parts.keys[slot.key].labels if slot.key >= 0 else ()
        if slot.value < 0 and not slot.predictor and labels in ((), outer_key, inner_key):
            part = null_vector[slot.columns][:, None] if labels == outer_key else null_vector[slot.columns]
            product += part
            magnitude += np.abs(part)
    return ~breaks_aliasing(product, magnitude)


def _nesting_by_formula(solution: Solution, node: Node, factors: list[Node]) -> _Nesting | None:
    """Find the nest of a factor that the formula only ever has beside others, as b in a / b."""
    terms = [{factor.node for factor in term} for term in solution.model.design.roles.formula.fixed]
    terms_with = [term for term in terms if node in term]
    terms_without = [term for term in terms if node not in term]
    within = tuple(
        other
        for other in factors
        if all(other in term for term in terms_with) and any(other in term for term in terms_without)
    )
    if not within or not terms_with:
        return None
    occurs = _cells_with_rows(solution, (*within, node))
    return None if occurs is None else _Nesting(within, occurs)


def _nesting_by_data(solution: Solution, node: Node, factors: list[Node]) -> _Nesting | None:
    """Return a factor's nesting in the finest other factor that has just one level for each of its own, or None."""
    n_levels = {other: len(levels_of(solution.model.design, other)) for other in factors}
    coarser = [other for other in factors if 1 < n_levels[other] < n_levels[node]]
    for outer in sorted(coarser, key=n_levels.__getitem__, reverse=True):
        occurs = _cells_with_rows(solution, (outer, node))
        if occurs is None and solution.setup.aliases is not None and n_levels[outer] * n_levels[node] <= _MAX_PAIRS:
            occurs = _estimable_pairs(solution, outer, node)
        if occurs is not None and (occurs.sum(axis=0) == 1).all():
            return _Nesting((outer,), occurs)
    return None


def find_nested_factors(solution: Solution) -> list[NestedFactor]:
    """Return the factors that are nested, by the formula or by the rows, with each level's share of its nest."""
    factors = list(dict.fromkeys(factor.node for factor in categorical_factors(solution.model.design)))
    nested = []
    for node in factors:
        nesting = _nesting_by_formula(solution, node, factors) or _nesting_by_data(solution, node, factors)
        if nesting is None or nesting.occurs.all():
            continue
        # A nest without rows keeps all its levels, so that a mean over it is unknown and not silently partial.
        occurs = nesting.occurs | ~nesting.occurs.any(axis=-1, keepdims=True)
        nested.append(NestedFactor(node, nesting.within, occurs / occurs.sum(axis=-1, keepdims=True)))
    return nested
