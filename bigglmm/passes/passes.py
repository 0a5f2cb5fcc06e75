"""Passes over the stored chunks. Parameters go out, and sums that add come back.

A task is a function of a chunk, the `PassJob`, the `CodedCoefficients` and any further arguments. It `visit`s the
chunk's pieces, and adds each one's scores and weights to the tables of an `Accumulator`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.design.chunk import Chunk, Piece
from bigglmm.errors import BigGLMMError
from bigglmm.families.base import Family
from bigglmm.families.derivatives import pair_index
from bigglmm.linalg.indexing import distinct
from bigglmm.passes.gram import Gram
from bigglmm.passes.layout import CodedCoefficients, Layout, RowView, linear, numbers_of
from bigglmm.passes.nested_factors import Nesting, find_nesting, with_fewer_keys
from bigglmm.passes.normal_equations import NormalEquations
from bigglmm.passes.sums import Accumulator, PassSums, Recipe, TableEntries
from bigglmm.passes.tables import ProductTables
from bigglmm.runtime import Executor, Stored
from bigglmm.runtime.executor import R, Task
from bigglmm.runtime.memory import format_bytes
from bigglmm.runtime.memory_budget import available_bytes

BYTES_A_PAIR = 300  # of two keys' codes, from the tables to the factor's pattern
MANY_CELLS = 2**17  # from which a pass costs enough to be worth arranging, or sparing
_MIN_UNCANCELLED = 1e-3  # the least share of a sum of squares that may be left by subtraction


class PassJob(NamedTuple):
    """What stays the same from pass to pass.

    full: the recipe of the tables for a score and a Gram matrix. scores: that for a score alone.
    """

    family: Family
    view: RowView
    full: Recipe
    scores: Recipe


def walk(
    chunk: Chunk, view: RowView, coefficients: CodedCoefficients, plain: bool = False
) -> Iterator[tuple[Piece, Floats, Floats]]:
    """Yield each piece with its numbers and its first linear predictor.

    A plain piece has all its codes, and its values as they are stored. Any other has only what the view needs.
    """
    shifted = None if plain else view.shifted
    needed = None if plain else view.keys
    with np.errstate(all="ignore"):  # a trial step may leave the family's range, which its sums then show
        for piece in chunk.pieces(shifted=shifted, needed=needed, spare=len(view.joined)):
            for joined in view.joined:
                joined.fill(piece.codes)
            numbers = numbers_of(piece.values, view.shifted) if plain else piece.values
            yield piece, numbers, linear(piece, numbers, coefficients)


def further_predictors(family: Family, piece: Piece, numbers: Floats, coefficients: CodedCoefficients) -> list[Floats]:
    """Return a piece's linear predictors after the first."""
    return [linear(piece, numbers, coefficients, predictor=k) for k in range(1, family.n_predictors)]


def visit(
    chunk: Chunk, job: PassJob, coefficients: CodedCoefficients, plain: bool = False
) -> Iterator[tuple[Piece, Floats, list[Floats]]]:
    """Yield each piece with its numbers and all K of its linear predictors. `plain` is as in `walk`."""
    for piece, numbers, eta in walk(chunk, job.view, coefficients, plain):
        yield piece, numbers, [eta, *further_predictors(job.family, piece, numbers, coefficients)]


def _working_sums(
    chunk: Chunk,
    job: PassJob,
    coefficients: CodedCoefficients,
    psi: Floats,
    previous_psi: Floats | None,
    added_eta: float | None,
) -> PassSums:
    """Sum a chunk's scores and expected weights into the tables, at the first predictor plus any `added_eta`.

    The four scalars are the log-likelihood, Pearson's statistic, the sum of the first predictor's weights, and the
    log-likelihood at `previous_psi`, or at psi if that is None.
    """
    likelihood = job.family.likelihood
    tables = Accumulator(job.full, chunk)
    scalars = np.zeros(4)
    for piece, numbers, etas in visit(chunk, job, coefficients):
        if added_eta is not None:
            etas[0] += added_eta
        loglik, scores, weights, pearson = likelihood.working(piece, etas, psi)
        if added_eta is not None:  # the scores of the quadratic, back at the model's eta
            scores = [score + weights[pair_index(0, k)] * added_eta for k, score in enumerate(scores)]
        tables.add(piece.codes, numbers, scores, weights)
        previous = loglik if previous_psi is None else likelihood.derivatives(piece, etas, previous_psi, 0).value.sum()
        scalars += loglik, pearson, weights[0].sum(), previous
    return PassSums([tables.sums], scalars)


def _observed_sums(chunk: Chunk, job: PassJob, coefficients: CodedCoefficients, psi: Floats) -> PassSums:
    """Sum a chunk's scores and observed weights into the tables.

    The four scalars are the log-likelihood, 0 in place of Pearson's statistic, the sum of the first predictor's
    weights, and the log-likelihood again.
    """
    tables = Accumulator(job.full, chunk)
    scalars = np.zeros(4)
    for piece, numbers, etas in visit(chunk, job, coefficients):
        derivatives = job.family.likelihood.derivatives(piece, etas, psi, 2)
        weights = derivatives.weights()
        tables.add(piece.codes, numbers, derivatives.gradient(), weights)
        loglik = derivatives.value.sum()
        scalars += loglik, 0, weights[0].sum(), loglik
    return PassSums([tables.sums], scalars)


def _shape_sums(
    chunk: Chunk, job: PassJob, coefficients: CodedCoefficients, psi: Floats, covariance: TableEntries
) -> Floats:
    """Return a chunk's sums as (1 + shapes, shapes): the score of each shape, and below it their information.

    `covariance` is that of the effects and coefficients that are integrated out.
    """
    likelihood = job.family.likelihood
    first_shape = int(job.family.has_dispersion)
    n_shapes = len(psi) - first_shape
    sums = np.zeros((1 + n_shapes, n_shapes))
    for piece, numbers, etas in visit(chunk, job, coefficients):
        leverage = job.full.leverage(piece.codes, numbers, covariance)
        in_psi = likelihood.psi_derivatives(piece, etas, psi)
        # Each score is averaged over the error of eta to second order. `leverage` is the variance of that error.
        score = [derivative.value.sum() + leverage @ derivative.partial(0, 0) / 2 for derivative in in_psi]
        sums[0] += (score + likelihood.cell_terms(piece, psi)[1:])[first_shape:]
        sums[1:] += likelihood.shape_information(piece, etas, psi)
    return sums


def _density_sums(chunk: Chunk, job: PassJob, coefficients: CodedCoefficients, psi: Floats) -> Floats:
    """Sum the log-likelihood but for the family's constant, and Pearson's statistic."""
    likelihood = job.family.likelihood
    sums = np.zeros(2)
    for piece, _, etas in visit(chunk, job, coefficients):
        working = likelihood.working(piece, etas, psi)
        sums += working.loglik + likelihood.cell_terms(piece, psi)[0], working.pearson
    return sums


def _pairs_in_chunk(chunk: Chunk, a: int, b: int, b_size: int) -> Ints:
    """Return the sorted numbers code_a * b_size + code_b of the pairs of two keys' codes that a chunk has."""
    each = [np.zeros(0, np.int64)]
    for segment in chunk.segments:
        each.append(segment.codes[a].codes(segment.n).astype(np.int64) * b_size + segment.codes[b].codes(segment.n))
    pairs = np.concatenate(each)
    has_few_values = pairs.max(initial=0) < len(pairs) // 8  # counting them is then quicker than sorting
    return np.flatnonzero(np.bincount(pairs)) if has_few_values else distinct(pairs)


def _merge_pairs(max_bytes: int, first: Ints, second: Ints) -> Ints:
    """Return the union of two sorted lists of pairs, and refuse one that the memory could not take."""
    both = np.concatenate([first, second])
    if len(first) and len(second) and first[-1] >= second[0]:  # not if the rows are in the first key's order
        both = distinct(both, runs=True)
    if len(both) * BYTES_A_PAIR > max_bytes:
        raise BigGLMMError(
            f"Two terms of the model meet in more than {len(both):,} pairs of levels, which needs at least "
            f"{format_bytes(len(both) * BYTES_A_PAIR)}. Raise memory_limit, or merge levels."
        )
    return both


@dataclass(eq=False)
class ChunkedRows:
    """Stored chunks, with the executor that works on them. It remembers what it has found out about their keys.

    cells: the number of their cells. sizes: the number of codes of each key, if the passes may rearrange the keys.
    """

    chunks: Stored
    executor: Executor
    cells: int
    sizes: list[int] | None = None
    _pairs: dict[tuple[int, int], Ints] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def _nesting(self) -> Nesting:
        return find_nesting(self.chunks, self.sizes or [])

    def pairs(self, sizes: dict[int, int], a: int, b: int) -> Ints:
        """Return the sorted numbers code_a * sizes[b] + code_b of the codes of two keys that occur together."""
        if (a, b) not in self._pairs:
            combine = partial(_merge_pairs, available_bytes(self.executor.memory_limit))
            self._pairs[a, b] = self.chunks.reduce(_pairs_in_chunk, a, b, sizes[b], combine=combine)
        return self._pairs[a, b]

    def tables(self, layout: Layout) -> ProductTables:
        """Return the tables that give a layout's score and Gram matrix over these rows."""
        return ProductTables(layout, partial(self.pairs, layout.key_sizes))

    def passes(self, family: Family, layout: Layout) -> Passes:
        """Return the passes of a model over these rows."""
        if self.sizes is not None and self.cells >= MANY_CELLS:
            layout = with_fewer_keys(layout, self._nesting, self.sizes, self.cells)
        tables = self.tables(layout)
        scores = ProductTables(layout, None)
        job = PassJob(family, layout.view, tables.recipe, scores.recipe)
        return Passes(self, family, layout, tables, scores, self.executor.share(job))


class _TakenPass(NamedTuple):
    """The normal equations of a pass with expected weights, and the point at which it was taken."""

    coef: Floats
    psi: Floats
    equations: NormalEquations

    def is_at(self, coef: Floats, psi: Floats) -> bool:
        return np.array_equal(coef, self.coef) and np.array_equal(psi, self.psi)


@dataclass(eq=False)
class Passes:
    """The passes of one model over some rows. It keeps the last pass with expected weights, to spare a repetition.

    tables: those for a score and a Gram matrix. scores: those for a score alone. job: the shared `PassJob`.
    """

    rows: ChunkedRows
    family: Family
    layout: Layout
    tables: ProductTables
    scores: ProductTables
    job: object
    _last: _TakenPass | None = field(default=None, init=False, repr=False)
    _quadratic: _TakenPass | None = field(default=None, init=False, repr=False)

    def over(self, rows: ChunkedRows) -> Passes:
        """Return the same passes over some of the rows."""
        return replace(self, rows=rows)

    def run(self, task: Task[R], coef: Floats, *args: object) -> R:
        """Return the sum over the chunks of task(chunk, job, coefficients, *args)."""
        return self.rows.chunks.reduce(task, self.job, self.layout.coefficients(coef), *args, label="Pass")

    def normal_equations(self, sums: PassSums) -> NormalEquations:
        """Turn the tables and the four scalars of a pass into a score and a Gram matrix."""
        gram = self.tables.gram(sums.tables[0])
        ridge = self.layout.ridge
        if ridge is not None:
            gram.XtWX[-len(ridge) :, -len(ridge) :] += ridge
        return NormalEquations(self.tables.score(sums.tables[0]), gram, *sums.scalars.tolist())

    def working(
        self, coef: Floats, psi: Floats, before: Floats | None = None, level: float | None = None
    ) -> NormalEquations:
        """Return the normal equations with expected weights.

        before: an earlier psi, at which the log-likelihood is wanted too.
        level: a constant that is added to eta. The quadratic is taken there, and its score is that at `coef`.
        """
        if before is not None and (before == psi).all():
            before = None
        if level is not None:
            return self.normal_equations(self.run(_working_sums, coef, psi, before, level))
        if self.family.is_linear and before is None and self.rows.cells >= MANY_CELLS:
            return self._from_quadratic(coef, psi)
        return self._unless_repeated(coef, psi, before)

    def _unless_repeated(self, coef: Floats, psi: Floats, before: Floats | None) -> NormalEquations:
        """Take a pass, unless the last was at the same point, as when one fit starts where another ended."""
        if before is None and self._last is not None and self._last.is_at(coef, psi):
            return replace(self._last.equations, previous_loglik=self._last.equations.loglik)
        self._last = None  # its matrices may be large
        equations = self.normal_equations(self.run(_working_sums, coef, psi, before, None))
        self._last = _TakenPass(coef.copy(), psi.copy(), equations)
        return equations

    def _from_quadratic(self, coef: Floats, psi: Floats) -> NormalEquations:
        """Return a linear model's equations without a new pass, by moving and scaling those of an earlier one.

        It takes a pass if there has been none, or if the sum of squares falls so far that it would be lost to
        cancellation.
        """
        if self._quadratic is not None:
            taken_coef, taken_psi, taken = self._quadratic
            ratio = self.family.dispersion(taken_psi) / self.family.dispersion(psi)
            equations = taken.moved(coef - taken_coef).scaled(ratio)
            if equations.pearson / equations.total_weight > _MIN_UNCANCELLED * taken.pearson / taken.total_weight:
                return equations
        equations = self.normal_equations(self.run(_working_sums, coef, psi, None, None))
        self._quadratic = _TakenPass(coef.copy(), psi, equations)
        return equations

    def observed(self, coef: Floats, psi: Floats) -> NormalEquations:
        """Return the normal equations with observed weights. Their Pearson statistic is not to be used."""
        if self.family.is_canonical:
            return self.working(coef, psi)
        return self.normal_equations(self.run(_observed_sums, coef, psi))

    def shapes(self, coef: Floats, psi: Floats, covariance: Gram) -> tuple[Floats, Floats]:
        """Return the score and the information of the shapes, given the covariance of what is integrated out."""
        sums = self.run(_shape_sums, coef, psi, self.tables.entries(covariance))
        return sums[0], sums[1:]

    def density(self, coef: Floats, psi: Floats) -> Floats:
        """Return the rows' log-likelihood but for the family's constant, and then Pearson's statistic."""
        return self.run(_density_sums, coef, psi)
