"""Which fixed factors are nested in others, so that marginal means average them within their nests, as emmeans does."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Bools
from bigglmm.formula.nodes import Node
from bigglmm.results.marginal.reference_grid import Nest, fixed_factors
from bigglmm.results.prediction.entries import SPANNED
from bigglmm.system.solution import Solution

_MOST_PAIRS = 2**24  # of the levels of two factors that are searched for a nesting


def _cells_with_rows(solution: Solution, nodes: tuple[Node, ...]) -> Bools | None:
    """Flags the combinations of some factors' levels that have rows, if a term is their interaction. Else None."""
    design = solution.model.design
    labels = [design.label(node) for node in nodes]
    for key in design.parts.saturated:
        found = design.parts.keys[key].labels if key >= 0 else ()
        if sorted(found) == sorted(labels):
            flags = np.ones(design.size(key), bool)
            flags[dict(solution.accounting["empty"]).get(key, [])] = False
            return flags.reshape(design.shape(design.parts.keys[key])).transpose([found.index(j) for j in labels])
    return None


def _estimable_pairs(solution: Solution, outer: Node, inner: Node) -> Bools:
    """Flags the pairs of two factors' levels whose main effects together are estimable."""
    design = solution.model.design
    assert solution.setup.aliases is not None
    labels, weights = (design.label(outer), design.label(inner)), np.append(solution.setup.aliases, 0)
    shape = [len(design.levels[label]) for label in labels]
    total, size = np.zeros(shape), np.zeros(shape)
    for slot in design.parts.slots:
        used = design.parts.keys[slot.key].labels if slot.key >= 0 else ()
        if slot.value < 0 and not slot.predictor and used in ((), labels[:1], labels[1:]):
            part = weights[slot.columns][:, None] if used == labels[:1] else weights[slot.columns]
            total, size = total + part, size + np.abs(part)
    return np.abs(total) <= SPANNED * size + 1e-8


def _by_formula(solution: Solution, node: Node, factors: list[Node]) -> tuple[tuple[Node, ...], Bools] | None:
    """Finds the nest of a factor that the formula only ever has beside others, as b in a / b."""
    terms = [{factor.node for factor in term} for term in solution.model.design.roles.formula.fixed]
    with_it = [term for term in terms if node in term]
    within = tuple(
        other
        for other in factors
        if other != node
        and all(other in term for term in with_it)
        and any(other in term and node not in term for term in terms)
    )
    cells = _cells_with_rows(solution, (*within, node)) if within and with_it else None
    return None if cells is None else (within, cells)


def _by_data(solution: Solution, node: Node, factors: list[Node]) -> tuple[tuple[Node, ...], Bools] | None:
    """Finds the finest factor of which each level of this one has only a single level."""
    design = solution.model.design
    sizes = {other: len(design.levels[design.label(other)]) for other in factors}
    coarser = [other for other in factors if 1 < sizes[other] < sizes[node]]
    for outer in sorted(coarser, key=sizes.__getitem__, reverse=True):
        cells = _cells_with_rows(solution, (outer, node))
        if cells is None and solution.setup.aliases is not None and sizes[outer] * sizes[node] <= _MOST_PAIRS:
            cells = _estimable_pairs(solution, outer, node)
        if cells is not None and (cells.sum(0) == 1).all():
            return (outer,), cells
    return None


def find_nests(solution: Solution) -> list[Nest]:
    """Returns the factors that are nested, by the formula or by the rows, with each level's share of its nest."""
    design, nests = solution.model.design, []
    categorical = (factor for factor in fixed_factors(design) if design.variables.is_categorical(factor))
    factors = list(dict.fromkeys(factor.node for factor in categorical))
    for node in factors:
        found = _by_formula(solution, node, factors) or _by_data(solution, node, factors)
        if found is not None and not found[1].all():
            within, cells = found
            # A nest without rows keeps all its levels, so that a mean over it is unknown and not silently partial.
            cells = cells | ~cells.any(-1, keepdims=True)
            nests.append(Nest(node, within, cells / cells.sum(-1, keepdims=True)))
    return nests
