"""Block Gauss-Seidel over the coefficients: each block takes a step of IWLS, with the rest as its offset."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Bools, Floats, Ints, totals
from bigglmm.design.chunk import Chunk, Piece, ResponseColumns, Segment
from bigglmm.design.columns import Packed
from bigglmm.design.merging import CellMerger
from bigglmm.estimators.pql.blocks import Stage
from bigglmm.families.base import Family
from bigglmm.linalg.ldl import SupernodalPattern
from bigglmm.linalg.ordering import best_elimination
from bigglmm.passes.layout import CodedCoefficients, Layout, linear, numbers_of
from bigglmm.passes.passes import ChunkedRows
from bigglmm.passes.sums import Accumulator, PassSums, Recipe

_PAYS = 0.2  # the most cells a row at which a block's summaries are worth making
_INNER_STEPS = 10


class _Job(NamedTuple):
    """touched: by key, the codes whose rows the stage reads; empty if it reads all."""

    family: Family
    whole: list[tuple[int, float]]
    own: list[tuple[int, float]]
    touched: dict[int, Bools]
    recipe: Recipe


def _own_rows(chunk: Chunk, job: _Job, x: CodedCoefficients | None) -> Iterator[tuple[Piece, Floats]]:
    for piece in chunk.pieces():
        if job.touched:
            keep = np.any([flags[piece.codes[key]] for key, flags in job.touched.items()], axis=0)
            if not keep.any():
                continue
            piece = piece.take(keep)
        yield (
            piece,
            np.zeros(len(piece.total)) if x is None else linear(piece, numbers_of(piece.values, job.whole), x),
        )


def _sums(chunk: Chunk, job: _Job, x: CodedCoefficients | None, step: CodedCoefficients, psi: Floats) -> PassSums:
    """The stage's tables after a step from x, and the kernel."""
    tables, total = Accumulator(job.recipe, chunk), np.zeros(1)
    with np.errstate(all="ignore"):
        for piece, eta in _own_rows(chunk, job, x):
            numbers = numbers_of(piece.values, job.own)
            eta += linear(piece, numbers, step, offset=False)
            # Pearson's statistic is not wanted, so the sums of squares within the cells are left out.
            working = job.family.likelihood.working(piece._replace(within_ss=None), [eta], psi)
            tables.add(piece.codes, numbers, working.scores, working.weights)
            total += working.loglik
    return PassSums([tables.sums], total)


def _fold(chunk: Chunk, job: _Job, x: CodedCoefficients, keys: set[int]) -> CellMerger:
    """The stage's Poisson summaries: all that is not its own goes into the exposure."""
    pile, zero, values = CellMerger([], job.family), Packed(None, np.zeros(1)), {value for value, _ in job.own}
    for piece, eta in _own_rows(chunk, job, x):
        codes = [Packed(row.copy()) if key in keys else zero for key, row in enumerate(piece.codes)]
        kept = [Packed(row.copy()) if value in values else zero for value, row in enumerate(piece.values)]
        exposure = np.maximum(piece.weight * np.exp(eta), 1e-300)
        response = ResponseColumns(total=Packed(piece.total.copy()), weight=Packed(exposure))
        pile += CellMerger([Segment(len(eta), codes, kept, response)], job.family)
    return pile.merged()


def _counts(chunk: Chunk, job: _Job, key: int, size: int) -> Ints:
    counts = np.zeros(size, np.int64)
    for piece, _ in _own_rows(chunk, job, None):
        counts += np.bincount(piece.codes[key], minlength=size) if key >= 0 else len(piece.total)
    return counts


class _Step:
    def __init__(self, stage: Stage, whole: Layout, family: Family, rows: ChunkedRows, collapse: bool) -> None:
        self.stage, self.rows, self.whole = stage, rows, whole
        self.positions = np.concatenate(stage.blocks)
        self.layout = whole.restricted(self.positions)
        self.tables = rows.tables(self.layout)
        touched: dict[int, Bools] = {}
        for place in self.layout.places:
            touched[place.key] = touched.get(place.key, False) | (place.columns >= 0)
        self.keys = set(touched)
        touched = {} if any(flags.all() for flags in touched.values()) else touched
        self.job = _Job(family, whole.shifted, self.layout.shifted, touched, self.tables.recipe)
        i, j = self.tables.sparsity.rows, self.tables.sparsity.columns
        self.pattern = SupernodalPattern(best_elimination(i, j, self.layout.size))
        self.at = self.pattern.locate(i, j)
        size = max((len(place.columns) for place in self.layout.places if place.key == stage.key), default=1)
        self._count = partial(_counts, job=self.job, key=stage.key, size=size)
        self.read = rows.chunks.reduce(self._count)
        self.collapses = collapse and family.response.merge == "exposure"

    def _summaries(self, x: CodedCoefficients, rows: int) -> Chunk | None:
        segments = self.rows.chunks.reduce(_fold, self.job, x, self.keys, label="Block").merged().segments
        if segments is None or Chunk(segments).n > _PAYS * rows:
            self.collapses = False
            return None
        self.read = self._count(Chunk(segments))
        return Chunk(segments)

    def take(self, x: Floats, psi: Floats, rows: int, repeat: bool) -> Floats:
        coefficients = self.whole.coefficients(x)
        summaries = self._summaries(coefficients, rows) if self.collapses else None

        def sums_after(step: Floats) -> PassSums:
            own = self.layout.coefficients(step)
            if summaries is not None:
                return _sums(summaries, self.job, None, own, psi)
            return self.rows.chunks.reduce(_sums, self.job, coefficients, own, psi, label="Block")

        total = np.zeros(self.layout.size)
        sums = sums_after(total)
        for _ in range(_INNER_STEPS if repeat and summaries is not None else 1):
            score = self.tables.score(sums.tables[0])
            matrix = totals(self.at, self.tables.gram(sums.tables[0]).ZtWZ, self.pattern.size)
            step = self.pattern.factor(matrix, drop=1e-14).solve(score[:, None])[:, 0]
            if score @ step < 1e-8:  # too short to overshoot
                total += step
                break
            for _ in range(40):
                if (trial := sums_after(total + step)).scalars[0] >= sums.scalars[0] - 1e-13 * abs(sums.scalars[0]):
                    total, sums = total + step, trial
                    break
                step /= 2
        x = x.copy()
        x[self.positions] += total
        return x


class Sweeper:
    """repeat: whether a block iterates to its maximum where it has summaries, or takes the paper's one step."""

    def __init__(
        self,
        stages: list[Stage],
        layout: Layout,
        family: Family,
        rows: ChunkedRows,
        cells: int,
        collapse: bool,
        repeat: bool,
    ) -> None:
        self._steps = [_Step(stage, layout, family, rows, collapse) for stage in stages]
        self._cells, self._repeat = cells, repeat

    def sweep(self, x: Floats, psi: Floats) -> Floats:
        for step in self._steps:
            x = step.take(x, psi, self._cells, self._repeat)
        return x

    def blocks(self) -> Iterator[tuple[int, Ints, int]]:
        """Each block's pass, its positions, and the rows or cells that its step reads."""
        for number, step in enumerate(self._steps, 1):
            for block, code in zip(step.stage.blocks, step.stage.codes or [0], strict=True):
                yield number, block, int(step.read[code])
