"""Passes over the stored chunks. Parameters go out, and sums that add come back."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.design.chunk import Chunk, Piece
from bigglmm.errors import BigGLMMError
from bigglmm.families.base import Family
from bigglmm.linalg.indexing import distinct
from bigglmm.passes.gram import Gram
from bigglmm.passes.layout import CodedCoefficients, Layout, RowView, linear, numbers_of, zeta_of
from bigglmm.passes.nested_factors import Nesting, find_nesting, with_fewer_keys
from bigglmm.passes.sums import Accumulator, PassSums, Recipe, TableEntries
from bigglmm.passes.tables import ProductTables
from bigglmm.runtime import Executor, Stored
from bigglmm.runtime.executor import R, Task
from bigglmm.runtime.memory import format_bytes
from bigglmm.runtime.memory_budget import available_bytes

BYTES_A_PAIR = 300  # from the tables to the factor's pattern
MANY_CELLS = 2**17  # from which a pass costs enough to be worth arranging, or sparing
_CANCELLED = 1e-3  # the least share of a sum of squares that may be left by subtraction


class PassJob(NamedTuple):
    """What stays the same from pass to pass."""

    family: Family
    view: RowView
    full: Recipe
    scores: Recipe


def walk(
    chunk: Chunk, view: RowView, x: CodedCoefficients, plain: bool = False
) -> Iterator[tuple[Piece, Floats, Floats]]:
    """Each piece with its numbers and its linear predictor. plain: with all its own codes and values."""
    with np.errstate(all="ignore"):  # a trial step may leave the family's range, which its sums then show
        shifted, keys = (None, None) if plain else (view.shifted, view.keys)
        for piece in chunk.pieces(shifted=shifted, needed=keys, spare=len(view.joined)):
            for key, members, sizes in view.joined:
                piece.codes[key] = piece.codes[members[0]]
                for member, size in zip(members[1:], sizes[1:], strict=True):
                    piece.codes[key] *= size
                    piece.codes[key] += piece.codes[member]
            numbers = numbers_of(piece.values, view.shifted) if plain else piece.values
            yield piece, numbers, linear(piece, numbers, x)


def bound(family: Family, piece: Piece, numbers: Floats, x: CodedCoefficients) -> Family:
    return family.on(piece, zeta_of(piece, numbers, x) if family.zeros else None)


def visit(
    chunk: Chunk, job: PassJob, x: CodedCoefficients, plain: bool = False
) -> Iterator[tuple[Family, Piece, Floats, Floats]]:
    """As `walk`, with the family at each piece."""
    for piece, numbers, eta in walk(chunk, job.view, x, plain):
        yield bound(job.family, piece, numbers, x), piece, numbers, eta


def _working(
    chunk: Chunk, job: PassJob, x: CodedCoefficients, psi: Floats, before: Floats | None, level: float | None
) -> PassSums:
    """Its own are the kernel, Pearson's statistic, the weight, and the kernel at the earlier psi."""
    tables, own = Accumulator(job.full, chunk), np.zeros(4)
    for family, piece, numbers, eta in visit(chunk, job, x):
        t, w = piece.total, piece.weight
        if level is not None:
            eta += level
        kernel, score, weight, pearson, zeros = family.working(t, w, eta, psi, piece.within_ss)
        if level is not None:
            score, zeros = score + weight * level, zeros and (zeros[0] + zeros[1] * level, *zeros[1:])
        tables.add(piece.codes, numbers, score, weight, zeros)
        earlier = kernel if before is None else family.derivatives(t, w, eta, before, 0)[0].sum()
        own += kernel, pearson, weight.sum(), earlier
    return PassSums([tables.sums], own)


def _observed(chunk: Chunk, job: PassJob, x: CodedCoefficients, psi: Floats) -> PassSums:
    tables, own = Accumulator(job.full, chunk), np.zeros(4)
    for family, piece, numbers, eta in visit(chunk, job, x):
        (kernel, score, curvature), *more = family.partials(piece.total, piece.weight, eta, psi, 2)
        tables.add(piece.codes, numbers, score, -curvature, (more[0][0], -more[0][1], -more[1][0]) if more else ())
        own += kernel.sum(), 0, -curvature.sum(), kernel.sum()
    return PassSums([tables.sums], own)


def _shapes(chunk: Chunk, job: PassJob, x: CodedCoefficients, psi: Floats, entries: TableEntries) -> Floats:
    """The score of each shape, and below it their information."""
    first = int(job.family.has_dispersion)
    sums = np.zeros((1 + len(psi) - first, len(psi) - first))
    for family, piece, numbers, eta in visit(chunk, job, x):
        t, w, h = piece.total, piece.weight, job.full.leverage(piece.codes, numbers, entries)
        score = [own[0].sum() + h @ own[2] / 2 for own in family.psi_derivatives(t, w, eta, psi)]
        sums[0] += (score + family.cell_terms(t, w, piece.within_ss, piece.count, psi)[1:])[first:]
        sums[1:] += family.shape_information(piece, eta, psi)
    return sums


def _density(chunk: Chunk, job: PassJob, x: CodedCoefficients, psi: Floats) -> Floats:
    sums = np.zeros(2)
    for family, piece, _, eta in visit(chunk, job, x):
        kernel, _, _, pearson, _ = family.working(piece.total, piece.weight, eta, psi, piece.within_ss)
        sums += (
            kernel + family.cell_terms(piece.total, piece.weight, piece.within_ss, piece.count, psi)[0],
            pearson,
        )
    return sums


def _pairs(chunk: Chunk, a: int, b: int, width: int) -> Ints:
    each = [s.codes[a].codes(s.n).astype(np.int64) * width + s.codes[b].codes(s.n) for s in chunk.segments]
    numbers = np.concatenate([np.zeros(0, np.int64), *each])
    return np.flatnonzero(np.bincount(numbers)) if numbers.max(initial=0) < len(numbers) // 8 else distinct(numbers)


def _join_pairs(room: int, a: Ints, b: Ints) -> Ints:
    both = np.concatenate([a, b])
    if len(a) and len(b) and a[-1] >= b[0]:  # not if the rows are in the first key's order
        both = distinct(both, runs=True)
    if len(both) * BYTES_A_PAIR > room:
        raise BigGLMMError(
            f"Two terms of the model meet in more than {len(both):,} pairs of levels, which needs at least "
            f"{format_bytes(len(both) * BYTES_A_PAIR)}. Raise memory_limit, or merge levels."
        )
    return both


@dataclass(frozen=True)
class NormalEquations:
    """At some x: the log-density's sum over the rows, its score in x, and the information. See `_working`."""

    score: Floats
    gram: Gram
    loglik: float
    pearson: float
    total_weight: float
    previous_loglik: float

    @property
    def is_finite(self) -> bool:
        with np.errstate(all="ignore"):
            return bool(np.isfinite(self.loglik + self.total_weight + self.score.sum()))

    def along(self, step: Floats, image: Floats | None = None) -> tuple[float, float, float]:
        """The kernel, and its slope and curvature along a step, as `backtrack` takes them. image: the Gram times it."""
        return self.loglik, float(self.score @ step), float(step @ (self.gram.times(step) if image is None else image))

    def moved(self, step: Floats) -> NormalEquations:
        """Those at the end of a step, where the kernel is a quadratic."""
        image = self.gram.times(step)
        gain = float(step @ self.score - step @ image / 2)
        kernel = self.loglik + gain
        return NormalEquations(
            self.score - image, self.gram, kernel, self.pearson - 2 * gain, self.total_weight, kernel
        )

    def scaled(self, factor: float) -> NormalEquations:
        if factor == 1:
            return self
        rest = (factor * value for value in (self.loglik, self.pearson, self.total_weight, self.previous_loglik))
        return NormalEquations(self.score * factor, self.gram.scaled(factor), *rest)


@dataclass(frozen=True, eq=False)
class ChunkedRows:
    """Chunks, and where they are worked on. sizes: of their keys, if the passes may rearrange those."""

    chunks: Stored
    executor: Executor
    cells: int
    sizes: list[int] | None = None

    @cached_property
    def _nesting(self) -> Nesting:
        return find_nesting(self.chunks, self.sizes or [])

    @cached_property
    def _known(self) -> dict[tuple[int, int], Ints]:
        return {}

    def pairs(self, sizes: dict[int, int], a: int, b: int) -> Ints:
        if (a, b) not in self._known:
            combine = partial(_join_pairs, available_bytes(self.executor.memory_limit))
            self._known[a, b] = self.chunks.reduce(_pairs, a, b, sizes[b], combine=combine)
        return self._known[a, b]

    def tables(self, layout: Layout) -> ProductTables:
        return ProductTables(layout, partial(self.pairs, {place.key: len(place.columns) for place in layout.places}))

    def passes(self, family: Family, layout: Layout) -> Passes:
        if self.sizes is not None and self.cells >= MANY_CELLS:
            layout = with_fewer_keys(layout, self._nesting, self.sizes, self.cells)
        tables, scores = self.tables(layout), ProductTables(layout, None)
        job = PassJob(family, layout.view, tables.recipe, scores.recipe)
        return Passes(self, family, layout, tables, scores, self.executor.share(job))


@dataclass(frozen=True, eq=False)
class Passes:
    rows: ChunkedRows
    family: Family
    layout: Layout
    tables: ProductTables
    scores: ProductTables
    job: object

    def over(self, rows: ChunkedRows) -> Passes:
        """The same passes over some of the rows."""
        return replace(self, rows=rows)

    def run(self, task: Task[R], x: Floats, *args: object) -> R:
        """The sum of task(chunk, job, coefficients, *args)."""
        return self.rows.chunks.reduce(task, self.job, self.layout.coefficients(x), *args, label="Pass")

    def normal_equations(self, totals: PassSums) -> NormalEquations:
        """Turn the tables and the four further sums of a pass into a score and a Gram matrix."""
        gram = self.tables.gram(totals.tables[0])
        if (ridge := self.layout.ridge) is not None:
            gram.XtWX[-len(ridge) :, -len(ridge) :] += ridge
        return NormalEquations(self.tables.score(totals.tables[0]), gram, *totals.scalars.tolist())

    @cached_property
    def _quadratic(self) -> list[tuple[Floats, Floats, NormalEquations]]:
        """x, psi and the moments of the last pass, if they give all others."""
        return []

    @cached_property
    def _latest(self) -> list[tuple[Floats, Floats, NormalEquations]]:
        return []

    def _remembered(self, x: Floats, psi: Floats, before: Floats | None) -> NormalEquations:
        """Take a pass, unless the last was at the same point, as when one fit starts where another ended."""
        for last_x, last_psi, moments in self._latest:
            if before is None and np.array_equal(x, last_x) and np.array_equal(psi, last_psi):
                return replace(moments, previous_loglik=moments.loglik)
        self._latest.clear()
        moments = self.normal_equations(self.run(_working, x, psi, before, None))
        self._latest.append((x.copy(), psi.copy(), moments))
        return moments

    def working(
        self, x: Floats, psi: Floats, before: Floats | None = None, level: float | None = None
    ) -> NormalEquations:
        """With expected weights. `level` is added to eta, and then the step to the model's eta is wanted."""
        before = None if before is None or (before == psi).all() else before
        if level is not None:
            return self.normal_equations(self.run(_working, x, psi, before, level))
        if not (self.family.is_linear and before is None and self.rows.cells >= MANY_CELLS):
            return self._remembered(x, psi, before)
        for at, own, known in self._quadratic:
            moments = known.moved(x - at).scaled(self.family.dispersion(own) / self.family.dispersion(psi))
            if moments.pearson / moments.total_weight > _CANCELLED * known.pearson / known.total_weight:
                return moments
        moments = self.normal_equations(self.run(_working, x, psi, None, None))
        self._quadratic[:] = [(x.copy(), psi, moments)]
        return moments

    def observed(self, x: Floats, psi: Floats) -> NormalEquations:
        """With the observed curvature, and no Pearson statistic."""
        return self.working(x, psi) if self.family.is_canonical else self.normal_equations(self.run(_observed, x, psi))

    def shapes(self, x: Floats, psi: Floats, covariance: Gram) -> tuple[Floats, Floats]:
        """The score and information of the family's shapes, allowing for the uncertainty of what is integrated out."""
        sums = self.run(_shapes, x, psi, self.tables.entries(covariance))
        return sums[0], sums[1:]

    def density(self, x: Floats, psi: Floats) -> Floats:
        """The log-density, but for the family's constant, and Pearson's statistic."""
        return self.run(_density, x, psi)
