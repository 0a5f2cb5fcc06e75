"""The memory that a model's matrices need, checked before they are made."""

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
from bigglmm.estimators.catalog import AUTO, EP, LAPLACE, PQL, QUADRATURE, cheapest_for, site_term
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
    PQL: _Costs(500, 48),
    LAPLACE: _Costs(400, 116),
    QUADRATURE: _Costs(800, 100),
    EP: _Costs(700, 116),
    AUTO: _Costs(1000, 140),  # it keeps the earlier fits while it makes the next
}
_BYTES_A_NUMBER = 8
_BYTES_A_PAIR = 80  # of effects that meet in a row: the Gram matrices, and the covariances on their pattern
_BYTES_A_PRIOR_ENTRY = 200  # of a large precision, with its derivatives and its factor
_BYTES_AN_ENTRY = 150  # of a precision or of the Gram matrix, from its pattern to its place in the factor
_BYTES_A_FACTOR_ENTRY = 64  # in all the factors and inverses that a search has at once
_BYTES_A_HUGE_FACTOR_ENTRY = 28  # which is released before the next is made
_BYTES_OF_PROBES = 1600  # for each effect, under conjugate gradients
_COUNTED_SITE_MATRICES = 18  # over the sites of a dense term, in any method
_ALL_SITE_MATRICES = 26  # in a method over the sites
_DRAWN_NUMBERS = 2 * 10**7  # that a Monte Carlo method has at most, unless that leaves too few draws
_DENSE_NUMBERS = 4 * 10**6  # in a matrix of effects by columns, from which it rules the time
_ROWS_FOR_PQL = 50  # for each effect, from which PQL is likely to do
_FEWER_LEVELS = "Use fewer levels or coefficients."


class ModelSize(NamedTuple):
    """The bytes of a model's matrices, and the counts that they come from."""

    n_bytes: int
    n_coefficients: int
    """The dense ones."""
    n_sparse: int
    """The effects of sparse terms, and the columns of wide factors."""
    n_dense_effects: int
    """The sites of dense terms, and the B-splines."""


def choose_wide(design: Design, dense: bool) -> Bools:
    """Flag the slots whose columns join the sparse part. `dense` is for a method that moves each one itself."""
    if dense and len(design.parts.names) > limits.MAX_DENSE_COEFFICIENTS:
        raise BigGLMMError(
            f"The model has {len(design.parts.names):,} coefficients, and this method takes at most "
            f"{limits.MAX_DENSE_COEFFICIENTS:,}. Use method='pql', or method='laplace' with reml=True, or make the "
            "widest factor a random term."
        )
    return wide_slots(design, limits.MAX_COEFFICIENTS if dense else limits.WIDE_TERM)


def cheaper_wide(design: Design, n_cells: int) -> Bools:
    """Flag the slots that are cheaper as sparse, beside many small groups that each meet few of their columns."""
    parts = design.parts
    usual = wide_slots(design, limits.WIDE_TERM)
    if not is_one_grouping(design.roles.formula.random) or design.roles.cluster is not None:
        return usual
    n_groups = design.size(parts.random[0].key)
    effects_a_group = sum(len(random.values) for random in parts.random)
    least_width = max(_DENSE_NUMBERS // (n_groups * effects_a_group), 4 * n_cells // n_groups, limits.NARROW_TERM)
    flags = wide_slots(design, min(least_width, limits.WIDE_TERM))
    max_work = effects_a_group * n_groups * (flags.sum() * n_cells / n_groups) ** 2
    return flags if max_work < limits.DIRECT_WORK / 2 else usual  # it must not lead to conjugate gradients


def _count_splines(design: Design) -> int:
    """Return the number of the smooths' coefficients, or refuse it."""
    n_splines = 0
    for smooth in design.parts.smooths:
        n_curves = math.prod(design.shape(design.parts.keys[smooth.key])[: -len(smooth.margins)])
        n_splines += n_curves * math.prod(spline.size for spline in design.splines(smooth.term.margins))
    if n_splines > limits.MAX_DENSE_COEFFICIENTS:
        raise BigGLMMError(
            f"The smooths have {n_splines:,} coefficients, and the limit is {limits.MAX_DENSE_COEFFICIENTS:,}. Lower "
            "k, or merge levels of by=."
        )
    return n_splines


def _dense_numbers(n_coefficients: int, n_sparse: int, n_dense_effects: int) -> int:
    """Return the numbers in all copies of the dense blocks of the system, other than effects by coefficients."""
    return 8 * n_coefficients**2 + _COUNTED_SITE_MATRICES * n_dense_effects**2 + 5 * n_sparse * n_dense_effects


def model_size(design: Design, graphs: Mapping[str, Neighbours], wide: Bools, n_cells: int) -> ModelSize:
    """Return the size of a model's set-up and first fit, from its design alone."""
    parts = design.parts
    n_sparse = sum(int((slot.columns >= 0).sum()) for slot, is_wide in zip(parts.slots, wide, strict=True) if is_wide)
    n_coefficients = len(parts.names) - n_sparse
    n_dense_effects = 0
    for random in parts.random:
        n_levels = design.size(random.key)
        if random.term.kind.dense and not Field.neighbours(random.term, n_levels):
            n_dense_effects += n_levels
        else:
            graph = graphs.get(random.term.columns[0])
            n_sparse += len(random.values) * max(n_levels, len(graph.ids) if graph else 0)
    n_dense_effects += _count_splines(design)
    numbers = _dense_numbers(n_coefficients, n_sparse, n_dense_effects)
    numbers += 8 * (n_sparse + n_dense_effects) * n_coefficients + 100 * n_sparse
    for smooth, random in product(parts.smooths, parts.random):  # the tables where they meet, with their indices
        n_pairs = min(design.size(smooth.key) * design.size(random.key), max(n_cells, _DENSE_NUMBERS))
        numbers += 8 * n_pairs * len(smooth.values) * len(random.values)
    return ModelSize(_BYTES_A_NUMBER * numbers, n_coefficients, n_sparse, n_dense_effects)


def _counts_in_words(n_coefficients: int, n_levels: int) -> str:
    return f"There are {n_coefficients:,} coefficients and {n_levels:,} levels of random terms or wide factors"


def check_size(size: ModelSize, memory_limit: int) -> None:
    """Refuse a design whose set-up and first fit would not fit."""
    if size.n_coefficients > limits.MAX_DENSE_COEFFICIENTS:
        check_dense(size.n_coefficients, memory_limit)
    if not memory_budget.fits(size.n_bytes, memory_limit):
        cause = _counts_in_words(size.n_coefficients, size.n_sparse + size.n_dense_effects)
        raise memory_budget.shortage(cause, size.n_bytes, memory_limit, _FEWER_LEVELS, "at least")


def _large_precisions(model: Model) -> list[tuple[PrecisionSize, SparseStructure]]:
    """Return the terms whose precision takes far more memory than their levels, the largest first."""
    sizes = ((term.precision_size(), term) for term in model.terms if isinstance(term, SparseStructure))
    return sorted(((size, term) for size, term in sizes if size), key=lambda pair: -pair[0].n_entries)


def _costs_of(problem: Problem, method: Method) -> _Costs:
    """Return a method's costs. With few rows for each effect, the default is likely to go on to the most expensive."""
    model = problem.model
    if method.is_automatic and (model.family.is_linear or problem.rows.cells >= _ROWS_FOR_PQL * model.n_effects):
        method = cheapest_for(model.family)
    return _COSTS[LAPLACE if method.is_over_sites else method]


def _site_term(problem: Problem, method: Method) -> int | None:
    """Return the term whose sites a method works on, if it is one of those methods."""
    if not method.is_over_sites or not problem.model.structures:
        return None
    return site_term(problem.model.design.roles.formula.random)


def _bytes_over_sites(problem: Problem, method: Method) -> int:
    """Return the further bytes of a method over the sites: dense matrices of the sites, and any draws of them."""
    k = _site_term(problem, method)
    if k is None:
        return 0
    term = problem.model.terms[k]
    numbers = 0
    if not term.term.is_iid:
        numbers += (_ALL_SITE_MATRICES - (_COUNTED_SITE_MATRICES if term.dense else 0)) * term.size**2
    if method.is_monte_carlo:  # which has three copies of its draws
        n_draws = problem.control.draws or min(max(_DRAWN_NUMBERS // term.size, 640), 64_000)
        numbers += 3 * n_draws * term.size
    return _BYTES_A_NUMBER * numbers


def working_memory(problem: Problem, method: Method, factor_entries: int | None = None) -> int:
    """Return the bytes that a method takes beside the problem's patterns.

    `factor_entries` is a guess, for use before the factor's pattern has been worked out.
    """
    model, costs = problem.model, _costs_of(problem, method)
    n_sparse = model.wide_span.stop
    is_iterative = False
    if factor_entries is None:
        factor_entries = problem.system.latent.pattern.size
        is_iterative = problem.system.is_iterative
    is_huge = factor_entries > limits.HUGE_FACTOR
    return (
        costs.effect * n_sparse
        + costs.effect_by_coefficient * model.n_sparse * model.n_dense
        + _BYTES_A_NUMBER * _dense_numbers(model.n_dense, n_sparse, model.n_sparse - n_sparse)
        + _BYTES_A_PAIR * len(problem.passes.tables.sparsity.columns)
        + (_BYTES_OF_PROBES * n_sparse if is_iterative else 0)
        + _bytes_over_sites(problem, method)
        + (_BYTES_A_HUGE_FACTOR_ENTRY if is_huge else _BYTES_A_FACTOR_ENTRY) * factor_entries
        + sum(_BYTES_A_PRIOR_ENTRY * size.n_entries for size, _ in _large_precisions(model))
    )


def _shortage(problem: Problem, method: Method, n_bytes: int, about: str) -> BigGLMMError:
    """Return the refusal of a fit that needs so many bytes, with its cause and its remedy."""
    model = problem.model
    precisions = _large_precisions(model)
    if precisions:
        size, term = precisions[0]
        cause = f"{term.name} has {size.description}"
        remedy = term.advice_if_too_large
    else:
        cause = _counts_in_words(model.n_dense, model.n_sparse)
        remedy = _FEWER_LEVELS
    if _costs_of(problem, method) != _COSTS[PQL] and model.family.is_glm:
        remedy += ' Or use method="pql", which needs less, and warns if it is biased.'
    return memory_budget.shortage(cause, n_bytes, problem.rows.executor.memory_limit, remedy, about)


def _reserve_for_patterns(problem: Problem, method: Method) -> None:
    """Refuse a problem before its patterns are made, as they alone may be too large, or else reserve their memory."""
    executor = problem.rows.executor
    sizes = [size for size, _ in _large_precisions(problem.model)]
    n_entries = sum(size.n_entries for size in sizes) + len(problem.passes.tables.sparsity.columns)
    pattern_bytes = _BYTES_AN_ENTRY * n_entries
    guessed_entries = sum(size.n_factor_entries for size in sizes)
    least = max(pattern_bytes, working_memory(problem, method, guessed_entries // 2))
    if not memory_budget.fits(least, executor.memory_limit):
        likely = pattern_bytes // 2 + working_memory(problem, method, guessed_entries)
        raise _shortage(problem, method, max(likely, least), "about" if guessed_entries else "at least")
    executor.reserve(pattern_bytes)


def reserve_for(problem: Problem, method: Method) -> int:
    """Refuse a problem that is too large for a method or for the memory limit, or else reserve that method's memory.

    What the process uses is measured, so this may be called again for each method in turn. It returns the bytes.
    """
    executor = problem.rows.executor
    k = _site_term(problem, method)
    if k is not None:
        check_sites(problem, k)
    if not problem.has_system:
        _reserve_for_patterns(problem, method)
    n_bytes = working_memory(problem, method)
    if not memory_budget.fits(n_bytes, executor.memory_limit):
        raise _shortage(problem, method, n_bytes, "about")
    executor.reserve(n_bytes)
    return n_bytes
