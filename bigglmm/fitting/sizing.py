"""What a model's own matrices need, checked before they are made."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import product

from bigglmm import limits
from bigglmm.arrays import Bools
from bigglmm.design.design import Design
from bigglmm.effects import Product
from bigglmm.effects.graph import Neighbours
from bigglmm.errors import BigGLMMError
from bigglmm.model.formula.terms import is_one_grouping
from bigglmm.passes.passes import room_in
from bigglmm.runtime.memory import LEAST, format_bytes
from bigglmm.system.problem import Problem
from bigglmm.system.survey import wide_slots

_BYTES_AN_ENTRY = 150  # of an interaction's precision, from its pattern to its place in the factor
_FACTORS = 6  # arrays of the factor's size that a search holds at once
_DENSE_NUMBERS = 4 * 10**6  # in a matrix of effects by columns, from which it rules the time


def choose_wide(design: Design, dense: bool) -> Bools:
    """dense: whether the method moves every coefficient itself, so that none can join the sparse part."""
    if dense and len(design.parts.names) > limits.MAX_DENSE_COEFFICIENTS:
        raise BigGLMMError(
            f"The model has {len(design.parts.names):,} coefficients, and this method takes at most "
            f"{limits.MAX_DENSE_COEFFICIENTS:,}. Use method='pql', or method='laplace' with reml=True, or make the "
            "widest factor a random term."
        )
    return wide_slots(design, limits.MAX_COEFFICIENTS if dense else limits.WIDE)


def better_wide(design: Design, cells: int) -> Bools:
    """The slots that are cheaper in the sparse part, beside many small groups that each meet few of their columns."""
    parts, terms = design.parts, design.roles.formula.random
    if not is_one_grouping(terms) or design.roles.cluster is not None:
        return wide_slots(design, limits.WIDE)
    groups, effects = design.size(parts.random[0].key), sum(len(random.values) for random in parts.random)
    flags = wide_slots(design, min(max(_DENSE_NUMBERS // (groups * effects), 4 * cells // groups, 50), limits.WIDE))
    work = effects * groups * (flags.sum() * cells / groups) ** 2  # at most; it must not lead to conjugate gradients
    return flags if work < limits.DIRECT_WORK / 2 else wide_slots(design, limits.WIDE)


def memory_needed(
    design: Design, graphs: Mapping[str, Neighbours], wide: Bools, cells: int
) -> tuple[int, int, int, int]:
    """The bytes of the model's own matrices; and its dense coefficients, sparse effects, and sites or B-splines."""
    parts = design.parts
    sparse = sum(int((slot.columns >= 0).sum()) for slot, flag in zip(parts.slots, wide, strict=True) if flag)
    p, sites = len(parts.names) - sparse, 0
    for random in parts.random:
        graph = graphs.get(random.term.columns[0])
        if random.term.kind.dense:
            sites += min(design.size(random.key), limits.MAX_SITES)
        else:
            sparse += len(random.values) * max(design.size(random.key), len(graph.ids) if graph else 0)
    curves = sum(
        math.prod(design.shape(parts.keys[own.key])[: -len(own.margins)])
        * math.prod(s.size for s in design.splines(own.term.margins))
        for own in parts.smooths
    )
    if curves > limits.MAX_DENSE_COEFFICIENTS:
        raise BigGLMMError(
            f"The smooths have {curves:,} coefficients, and the limit is {limits.MAX_DENSE_COEFFICIENTS:,}. Lower k, "
            "or merge levels of by=."
        )
    sites += curves
    numbers = 8 * p * p + 8 * (sparse + sites) * p + 18 * sites * sites + 5 * sparse * sites + 100 * sparse
    for smooth, random in product(parts.smooths, parts.random):  # the tables where they meet, with their indices
        pairs = min(design.size(smooth.key) * design.size(random.key), max(cells, _DENSE_NUMBERS))
        numbers += 8 * pairs * len(smooth.values) * len(random.values)
    return 8 * numbers, p, sparse, sites


def check_size(needed: int, p: int, sparse: int, sites: int, memory_limit: int) -> None:
    if p > limits.MAX_DENSE_COEFFICIENTS:
        raise BigGLMMError(
            f"The model has {p:,} coefficients outside its wide factors, and the limit is "
            f"{limits.MAX_DENSE_COEFFICIENTS:,}. Remove interactions, or make factors random terms."
        )
    if needed > room_in(memory_limit):
        raise BigGLMMError(
            f"The model has {p:,} coefficients and {sparse + sites:,} levels of random terms or wide factors, which "
            f"need about {format_bytes(needed)} beside the libraries and the rows, but memory_limit is "
            f"{format_bytes(memory_limit)}. Raise it to {format_bytes(max(1.3 * needed, needed + LEAST))}, or use "
            "fewer levels or coefficients."
        )


def check_interactions(problem: Problem, needed: int) -> int:
    """The bytes with those of the interactions: first for their patterns, and once those are known, for the factor."""
    model, limit = problem.model, problem.rows.executor.memory_limit
    products = [own for own in model.terms if isinstance(own, Product)]

    def check(total: int, qualifier: str) -> int:
        if total > room_in(limit):
            largest = max(products, key=lambda own: own.entry_count)
            raise BigGLMMError(
                f"{largest.name} has {largest.sides[0].size:,} by {largest.sides[1].size:,} levels, with which the "
                f"model needs {qualifier} {format_bytes(total)}, but memory_limit is {format_bytes(limit)}. Raise it "
                f"to {qualifier} {format_bytes(max(1.3 * total, total + LEAST))}. Or: {largest.smaller}"
            )
        return total

    each = (_BYTES_AN_ENTRY * own.entry_count + 8 * own.size * (30 + 8 * model.p) for own in products)
    needed = check(needed + sum(each), "at least")
    return check(needed + 8 * _FACTORS * problem.system.latent.pattern.size, "about")
