"""What a model's own matrices need, checked before they are made."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import product

from bigglmm import limits
from bigglmm.arrays import Bools
from bigglmm.design.design import Design
from bigglmm.effects import Field
from bigglmm.effects.base import SparseStructure
from bigglmm.effects.graph import Neighbours
from bigglmm.errors import BigGLMMError
from bigglmm.model.formula.terms import is_one_grouping
from bigglmm.passes.passes import room_in
from bigglmm.runtime.memory import LEAST, format_bytes
from bigglmm.system.problem import Problem
from bigglmm.system.survey import wide_slots

_BYTES_AN_ENTRY = 150  # of an interaction's precision, from its pattern to its place in the factor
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
        if random.term.kind.dense and not Field.neighbours(random.term, design.size(random.key)):
            sites += design.size(random.key)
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


def _of_factors(entries: int) -> int:
    """The bytes of the factors and inverses that a search holds at once."""
    return entries * (28 if entries > limits.HUGE_FACTOR else 48)


def check_bulk(problem: Problem, needed: int) -> int:
    """The bytes with those of any bulky terms: first for their patterns, and once those are known, for the factor."""
    model, limit = problem.model, problem.rows.executor.memory_limit
    terms = [(bulk, own) for own in model.terms if isinstance(own, SparseStructure) and (bulk := own.bulk())]
    if not terms:
        return needed
    bulk, largest = max(terms, key=lambda pair: pair[0].entries)

    def check(least: int, total: int) -> int:
        if least > room_in(limit):
            about = "about" if total > needed else "at least"
            raise BigGLMMError(
                f"{largest.name} has {bulk.size}, with which the model needs {about} {format_bytes(total)}, but "
                f"memory_limit is {format_bytes(limit)}. Raise it to {about} "
                f"{format_bytes(max(1.3 * total, total + LEAST))}. Or: {largest.smaller}"
            )
        return total

    needed += sum(_BYTES_AN_ENTRY * bulk.entries + 8 * own.size * (30 + 8 * model.p) for bulk, own in terms)
    guess = _of_factors(sum(bulk.fill for bulk, _ in terms))
    check(needed, needed + guess)
    total = needed + _of_factors(problem.system.latent.pattern.size)
    return check(total, total)
