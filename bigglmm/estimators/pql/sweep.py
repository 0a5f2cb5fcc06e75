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
from bigglmm.estimators.pql.blocks import SweepStage
from bigglmm.families.base import Family
from bigglmm.linalg.ldl import SupernodalPattern
from bigglmm.linalg.ordering import best_elimination
from bigglmm.optimize.line_search import Armijo, line_search
from bigglmm.passes.layout import CodedCoefficients, Layout, linear, numbers_of
from bigglmm.passes.passes import ChunkedRows
from bigglmm.passes.sums import Accumulator, PassSums, Recipe

_MAX_SUMMARY_SHARE = 0.2  # the most cells a row at which a block's summaries are worth making
_MAX_INNER_STEPS = 10
_NEGLIGIBLE_GAIN = 1e-8  # a step that promises less is too short to overshoot
_HALVING = Armijo(sufficient=0.0, cuts=(0.5, 0.5))


class _StageJob(NamedTuple):
    """What a pass over one stage gives every chunk."""

    family: Family
    all_values: list[tuple[int, float]]
    """The covariates of the whole model, each with its centre."""
    stage_values: list[tuple[int, float]]
    """The covariates of the stage's columns, each with its centre."""
    touched: dict[int, Bools]
    """By key, the codes whose rows the stage reads. It is empty if the stage reads all."""
    recipe: Recipe


def _stage_rows(chunk: Chunk, job: _StageJob, coef: CodedCoefficients | None) -> Iterator[tuple[Piece, Floats]]:
    """Yield the cells that a stage reads, with their linear predictor, which is 0 without coef."""
    for piece in chunk.pieces():
        if job.touched:
            keep = np.any([flags[piece.codes[key]] for key, flags in job.touched.items()], axis=0)
            if not keep.any():
                continue
            piece = piece.take(keep)
        if coef is None:
            yield piece, np.zeros(len(piece.total))
        else:
            yield piece, linear(piece, numbers_of(piece.values, job.all_values), coef)


def _stage_sums(
    chunk: Chunk, job: _StageJob, coef: CodedCoefficients | None, step: CodedCoefficients, psi: Floats
) -> PassSums:
    """Sum the stage's score and Gram matrix after a step from coef. The one scalar is the log-likelihood."""
    tables = Accumulator(job.recipe, chunk)
    loglik = np.zeros(1)
    with np.errstate(all="ignore"):
        for piece, eta in _stage_rows(chunk, job, coef):
            numbers = numbers_of(piece.values, job.stage_values)
            eta += linear(piece, numbers, step, offset=False)
            # Pearson's statistic is not wanted, so the sums of squares within the cells are left out.
            working = job.family.likelihood.working(piece._replace(within_ss=None), [eta], psi)
            tables.add(piece.codes, numbers, working.scores, working.weights)
            loglik += working.loglik
    return PassSums([tables.sums], loglik)


def _summarise(chunk: Chunk, job: _StageJob, coef: CodedCoefficients, keys: set[int]) -> CellMerger:
    """Return the stage's Poisson summaries, in which all the other columns have gone into the exposure.

    `keys` are those of the stage's columns. Every other key and covariate is set to 0, so that cells which differ only
    in those merge.
    """
    cells = CellMerger([], job.family)
    zero = Packed(None, np.zeros(1))
    used_values = {value for value, _ in job.stage_values}
    for piece, eta in _stage_rows(chunk, job, coef):
        codes = [Packed(row.copy()) if key in keys else zero for key, row in enumerate(piece.codes)]
        values = [Packed(row.copy()) if value in used_values else zero for value, row in enumerate(piece.values)]
        exposure = np.maximum(piece.weight * np.exp(eta), 1e-300)
        response = ResponseColumns(total=Packed(piece.total.copy()), weight=Packed(exposure))
        cells += CellMerger([Segment(len(eta), codes, values, response)], job.family)
    return cells.merged()


def _count_by_block(chunk: Chunk, job: _StageJob, key: int, n_codes: int) -> Ints:
    """Count the cells that the stage reads, by the code of its key."""
    counts = np.zeros(n_codes, np.int64)
    for piece, _ in _stage_rows(chunk, job, None):
        counts += np.bincount(piece.codes[key], minlength=n_codes) if key >= 0 else len(piece.total)
    return counts


class _StageSolver:
    """Takes the steps of one stage. `n_read` has the rows or cells that the last step read for each block."""

    def __init__(self, stage: SweepStage, whole: Layout, family: Family, rows: ChunkedRows, *, collapse: bool) -> None:
        self.stage = stage
        self._rows = rows
        self._whole = whole
        self._positions = np.concatenate(stage.blocks)
        self._layout = whole.restricted(self._positions)
        self._tables = rows.tables(self._layout)
        self._collapses = collapse and family.response.merge == "exposure"

        # Find the codes that have a column in this stage. If all of one key's have, every row must be read.
        touched: dict[int, Bools] = {}
        for place in self._layout.places:
            touched[place.key] = touched.get(place.key, False) | (place.columns >= 0)
        self._keys = set(touched)
        if any(flags.all() for flags in touched.values()):
            touched = {}
        self._job = _StageJob(family, whole.shifted, self._layout.shifted, touched, self._tables.recipe)

        # Work out once the pattern of the factor of the stage's Gram matrix.
        i, j = self._tables.sparsity.rows, self._tables.sparsity.columns
        self._pattern = SupernodalPattern(best_elimination(i, j, self._layout.size))
        self._places_in_pattern = self._pattern.locate(i, j)

        n_codes = max((len(place.columns) for place in self._layout.places if place.key == stage.key), default=1)
        self._count = partial(_count_by_block, job=self._job, key=stage.key, n_codes=n_codes)
        self.n_read = rows.chunks.reduce(self._count)

    def _summaries(self, coef: CodedCoefficients, n_cells: int) -> Chunk | None:
        """Return the stage's summaries, or None if they do not pay. They are then never tried again."""
        if not self._collapses:
            return None
        segments = self._rows.chunks.reduce(_summarise, self._job, coef, self._keys, label="Block").merged().segments
        if segments is None or Chunk(segments).n > _MAX_SUMMARY_SHARE * n_cells:
            self._collapses = False
            return None
        self.n_read = self._count(Chunk(segments))
        return Chunk(segments)

    def _iwls_step(self, sums: PassSums) -> tuple[Floats, float]:
        """Return the step that some sums ask for, and the slope of the log-likelihood along it."""
        score = self._tables.score(sums.tables[0])
        matrix = totals(self._places_in_pattern, self._tables.gram(sums.tables[0]).ZtWZ, self._pattern.size)
        step = self._pattern.factor(matrix, drop=1e-14).solve(score[:, None])[:, 0]
        return step, float(score @ step)

    def take(self, coef: Floats, psi: Floats, n_cells: int, *, repeat: bool) -> Floats:
        """Return coef after the stage's step. With `repeat`, a stage that has summaries goes on to its maximum."""
        coded = self._whole.coefficients(coef)
        summaries = self._summaries(coded, n_cells)

        def sums_after(change: Floats) -> PassSums:
            coded_change = self._layout.coefficients(change)
            if summaries is not None:
                return _stage_sums(summaries, self._job, None, coded_change, psi)
            return self._rows.chunks.reduce(_stage_sums, self._job, coded, coded_change, psi, label="Block")

        def trial(change: Floats, step: Floats, loglik: float, share: float) -> tuple[PassSums, float]:
            new = sums_after(change + share * step)
            return new, new.scalars[0] - loglik

        change = np.zeros(self._layout.size)
        sums = sums_after(change)
        for _ in range(_MAX_INNER_STEPS if repeat and summaries is not None else 1):
            step, slope = self._iwls_step(sums)
            if slope < _NEGLIGIBLE_GAIN:
                change += step
                break
            loglik = sums.scalars[0]
            accepted = line_search(partial(trial, change, step, loglik), slope, _HALVING, 1e-13 * abs(loglik))
            if accepted is None:
                break
            sums, share = accepted
            change += share * step
        coef = coef.copy()
        coef[self._positions] += change
        return coef


class Sweeper:
    """Sweeps the stages of a plan.

    `collapse` is whether Poisson rows may be summarised for each stage. `repeat` is whether a block then iterates to
    its maximum, or takes the paper's one step.
    """

    def __init__(
        self,
        stages: list[SweepStage],
        layout: Layout,
        family: Family,
        rows: ChunkedRows,
        n_cells: int,
        collapse: bool,
        repeat: bool,
    ) -> None:
        self._solvers = [_StageSolver(stage, layout, family, rows, collapse=collapse) for stage in stages]
        self._n_cells = n_cells
        self._repeat = repeat

    def sweep(self, coef: Floats, psi: Floats) -> Floats:
        """Return coef after each stage has taken its step."""
        for solver in self._solvers:
            coef = solver.take(coef, psi, self._n_cells, repeat=self._repeat)
        return coef

    def blocks(self) -> Iterator[tuple[int, Ints, int]]:
        """Yield each block's pass, its positions, and the rows or cells that its step reads."""
        for number, solver in enumerate(self._solvers, 1):
            for block, code in zip(solver.stage.blocks, solver.stage.codes or [0], strict=True):
                yield number, block, int(solver.n_read[code])
