"""What a model's own matrices need, checked before they are made."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

from bigglmm import limits
from bigglmm.arrays import Bools
from bigglmm.covariance import Field
from bigglmm.covariance.base import PrecisionSize, SparseStructure
from bigglmm.covariance.graph import Neighbours
from bigglmm.design.bounds import check_dense
from bigglmm.design.design import Design
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.catalog import site_term
from bigglmm.estimators.sites.reduction import check_sites
from bigglmm.formula.terms import is_one_grouping
from bigglmm.runtime import memory_budget
from bigglmm.system.method import Method
from bigglmm.system.model import Model
from bigglmm.system.problem import Problem
from bigglmm.system.rank_deficiency import wide_slots


class _Costs(NamedTuple):
    """The bytes that a method takes for each effect, and for each pair of an effect and a coefficient."""

    effect: int
    effect_by_coefficient: int


# These come from the growth of resident memory in fits of 100,000 to 400,000 effects.
_COSTS = {
    "pql": _Costs(500, 48),
    "laplace": _Costs(400, 116),
    "quadrature": _Costs(800, 100),
    "ep": _Costs(700, 116),
    "auto": _Costs(1000, 140),  # it keeps the earlier fits while it makes the next
}
_BYTES_A_PAIR = 80  # of effects that meet in a row: the Gram matrices, and the covariances on their pattern
_BYTES_A_PRIOR_ENTRY = 200  # of a bulky term's precision, with its derivatives and its own factor
_BYTES_AN_ENTRY = 150  # of a precision or of the Gram matrix, from its pattern to its place in the factor
_BYTES_OF_PROBES = 1600  # for each effect, under conjugate gradients
_DRAWN_NUMBERS = 2 * 10**7  # that a Monte Carlo method holds at most, unless that leaves too few draws
_DENSE_NUMBERS = 4 * 10**6  # in a matrix of effects by columns, from which it rules the time
_ROWS_FOR_PQL = 50  # for each effect, from which PQL is likely to do


def choose_wide(design: Design, dense: bool) -> Bools:
    """dense: whether the method moves every coefficient itself, so that none can join the sparse part."""
    if dense and len(design.parts.names) > limits.MAX_DENSE_COEFFICIENTS:
        raise BigGLMMError(
            f"The model has {len(design.parts.names):,} coefficients, and this method takes at most "
            f"{limits.MAX_DENSE_COEFFICIENTS:,}. Use method='pql', or method='laplace' with reml=True, or make the "
            "widest factor a random term."
        )
    return wide_slots(design, limits.MAX_COEFFICIENTS if dense else limits.WIDE_TERM)


def better_wide(design: Design, cells: int) -> Bools:
    """The slots that are cheaper in the sparse part, beside many small groups that each meet few of their columns."""
    parts, terms = design.parts, design.roles.formula.random
    if not is_one_grouping(terms) or design.roles.cluster is not None:
        return wide_slots(design, limits.WIDE_TERM)
    groups, effects = design.size(parts.random[0].key), sum(len(random.values) for random in parts.random)
    flags = wide_slots(
        design,
        min(max(_DENSE_NUMBERS // (groups * effects), 4 * cells // groups, limits.NARROW_TERM), limits.WIDE_TERM),
    )
    work = effects * groups * (flags.sum() * cells / groups) ** 2  # at most; it must not lead to conjugate gradients
    return flags if work < limits.DIRECT_WORK / 2 else wide_slots(design, limits.WIDE_TERM)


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
    """Refuse a design whose set-up and first fit would not fit. The arguments are as `memory_needed` gives them."""
    if p > limits.MAX_DENSE_COEFFICIENTS:
        check_dense(p, memory_limit)
    if not memory_budget.fits(needed, memory_limit):
        cause = f"There are {p:,} coefficients and {sparse + sites:,} levels of random terms or wide factors"
        raise memory_budget.shortage(cause, needed, memory_limit, "Use fewer levels or coefficients.", "at least")


def _of_factors(entries: int) -> int:
    """Return the bytes of the factors and inverses that a search holds at once."""
    return entries * (28 if entries > limits.HUGE_FACTOR else 64)


def _bulky_terms(model: Model) -> list[tuple[PrecisionSize, SparseStructure]]:
    """Return the terms whose precision takes far more memory than their levels, the largest first."""
    bulks = ((term.precision_size(), term) for term in model.terms if isinstance(term, SparseStructure))
    return sorted(((bulk, term) for bulk, term in bulks if bulk), key=lambda pair: -pair[0].n_entries)


def _costs_of(problem: Problem, method: Method) -> _Costs:
    """Return a method's costs. With few rows for each effect, the default is likely to go on to the dearest."""
    model = problem.model
    if method.is_automatic:
        goes_on = not model.family.is_linear and problem.rows.cells < _ROWS_FOR_PQL * model.n_effects
        return _COSTS["auto" if goes_on else "pql" if model.family.is_glm else "laplace"]
    return _COSTS.get(method.name, _COSTS["laplace"])


def _site_term(problem: Problem, method: Method) -> int | None:
    """Return the term whose sites a method works on, if it is one of those methods."""
    if not method.is_over_sites or not problem.model.structures:
        return None
    return site_term(problem.model.design.roles.formula.random)


def _of_sites(problem: Problem, method: Method) -> int:
    """Return the further bytes of a method over the sites: dense matrices of the sites, and any draws of them."""
    k = _site_term(problem, method)
    if k is None:
        return 0
    term = problem.model.terms[k]
    matrices = 0 if term.term.is_iid else 8 if term.dense else 26  # a dense term's first 18 are counted already
    draws = problem.control.draws or min(max(_DRAWN_NUMBERS // term.size, 640), 64_000)
    copies = 3 if method.is_monte_carlo else 0
    return 8 * term.size * (matrices * term.size + copies * draws)


def working_memory(problem: Problem, method: Method, factor_entries: int | None = None) -> int:
    """Return the bytes that a method takes beside the problem's patterns.

    factor_entries: a guess, for use before the factor's pattern has been worked out.
    """
    model, costs = problem.model, _costs_of(problem, method)
    sparse = model.wide_span.stop
    sites = model.n_sparse - sparse
    entries = problem.system.latent.pattern.size if factor_entries is None else factor_entries
    is_iterative = factor_entries is None and problem.system.is_iterative
    pairs = len(problem.passes.tables.sparsity.columns)
    return (
        costs.effect * sparse
        + costs.effect_by_coefficient * model.n_sparse * model.n_dense
        + 8 * (8 * model.n_dense**2 + 18 * sites**2 + 5 * sparse * sites)
        + _BYTES_A_PAIR * pairs
        + (_BYTES_OF_PROBES * sparse if is_iterative else 0)
        + _of_sites(problem, method)
        + _of_factors(entries)
        + sum(_BYTES_A_PRIOR_ENTRY * bulk.n_entries for bulk, _ in _bulky_terms(model))
    )


def _shortage(problem: Problem, method: Method, needed: int, about: str) -> BigGLMMError:
    model, bulky = problem.model, _bulky_terms(problem.model)
    if bulky:
        bulk, term = bulky[0]
        cause, remedy = f"{term.name} has {bulk.description}", term.advice_if_too_large
    else:
        cause = (
            f"There are {model.n_dense:,} coefficients and {model.n_sparse:,} levels of random terms or wide factors"
        )
        remedy = "Use fewer levels or coefficients."
    if _costs_of(problem, method) != _COSTS["pql"] and model.family.is_glm:
        remedy += ' Or use method="pql", which needs less, and warns if it is biased.'
    return memory_budget.shortage(cause, needed, problem.rows.executor.memory_limit, remedy, about)


def reserve_for(problem: Problem, method: Method) -> int:
    """Refuse a problem that is too large for a method or for the memory limit, or else make room for that method.

    What the process holds is measured, so this may be called again for each method in turn. It returns the bytes.
    """
    executor, model = problem.rows.executor, problem.model
    term = _site_term(problem, method)
    if term is not None:
        check_sites(problem, term)
    if not problem.has_system:  # its patterns are still to be made, and they alone may be too large
        bulks = [bulk for bulk, _ in _bulky_terms(model)]
        patterns = _BYTES_AN_ENTRY * sum(bulk.n_entries for bulk in bulks)
        patterns += _BYTES_AN_ENTRY * len(problem.passes.tables.sparsity.columns)
        guess = sum(bulk.n_factor_entries for bulk in bulks)
        least = max(patterns, working_memory(problem, method, guess // 2))
        if not memory_budget.fits(least, executor.memory_limit):
            total = patterns // 2 + working_memory(problem, method, guess)
            raise _shortage(problem, method, max(total, least), "about" if guess else "at least")
        executor.reserve(patterns)
    needed = working_memory(problem, method)
    if not memory_budget.fits(needed, executor.memory_limit):
        raise _shortage(problem, method, needed, "about")
    executor.reserve(needed)
    return needed
