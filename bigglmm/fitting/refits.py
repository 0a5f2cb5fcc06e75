"""Fitting the same rows again, with terms of other sizes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.covariance import Smooth
from bigglmm.design import scan
from bigglmm.design.design import Design
from bigglmm.design.reading import RawChunk, ReadRequest
from bigglmm.design.scan import Dataset
from bigglmm.design.tally import Tally
from bigglmm.design.variables import Roles
from bigglmm.fitting.choices import settle_readings
from bigglmm.io.rows.partitions import Selection
from bigglmm.io.rows.source import Source
from bigglmm.runtime import Executor, Stored
from bigglmm.system.journal import Journal
from bigglmm.system.model import Model
from bigglmm.system.problem import Problem
from bigglmm.system.solution import Solution

MakeProblem = Callable[[Dataset], Problem]
"""Sets up the user's model on a dataset, whose roles have the sizes."""
Solve = Callable[[Problem, Solution | None], Solution]
"""Fits a problem, starting from an earlier solution if one is given."""

_SPARE = 0.1  # of the memory limit, which rows may take that are kept only in case a smooth grows
_OTHER_COLUMNS = 3  # about as many as a cell has beside its labels and covariates, for its response and weights
_POINTS_PER_INTERVAL = 4  # at which a curve is matched on a new basis


class RereadableRows:
    """The rows as they were read, from which a dataset is made for any sizes of the smooths.

    Other knots give the rows other codes. If `may_grow`, rows that take little memory are kept for that. Others are
    read again from the same partitions, as keeping them would slow the fits that never grow.
    """

    def __init__(
        self, selection: Selection, request: ReadRequest, executor: Executor, source: Source, *, may_grow: bool
    ) -> None:
        self._scan_arguments = (selection, request, executor, source)
        raw_chunks, design, tally = scan.read(*self._scan_arguments)
        self.design: Design = settle_readings(design, tally)
        self.tally: Tally = tally
        self._raw_chunks: Stored | None = raw_chunks
        self._last_dataset: Dataset | None = None
        n_columns = len(design.variables.labels) + len(design.variables.covariates) + _OTHER_COLUMNS
        n_bytes = 8 * n_columns * tally.cells
        self._keeps_raw_chunks = may_grow and n_bytes <= _SPARE * executor.memory_limit

    def dataset(self, roles: Roles) -> Dataset:
        """Encode the rows for the same roles with any other choices, and free the chunks of the last dataset."""
        if self._last_dataset is not None:
            self._last_dataset.chunks.release()
        raw_chunks = self._raw_chunks
        if raw_chunks is None:
            raw_chunks, _, _ = scan.read(*self._scan_arguments)
        self._raw_chunks = None
        if self._keeps_raw_chunks:  # encoding frees the chunks that it is given, so they are stored a second time
            self._raw_chunks, _ = raw_chunks.transform(_unchanged, release=False)
        design = replace(self.design, roles=roles)
        self._last_dataset = scan.complete(raw_chunks, design, self.tally, *self._scan_arguments)
        return self._last_dataset


def _unchanged(chunk: RawChunk) -> tuple[RawChunk, None]:
    return chunk, None


class JournalRounds:
    """Keeps the states of a sequence of fits apart in one journal, so that a resumed run finds each where it was left.

    The solvers read `journal.saved` by their stages' names. The states of the other fits wait there under the prefix
    "round N: ", and the entry "round" says which fit the states without a prefix belong to.
    """

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._round = -1

    def begin(self) -> Journal:
        """Turn to the next fit, and return the journal with any states that an earlier run saved for it."""
        saved = self._journal.saved
        self._round += 1
        marker = saved.pop("round", None)
        last_round = 0 if marker is None else int(marker["number"][0])
        # The last fit's states are put away under its prefix, and then this fit's lose theirs.
        for stage in list(saved):
            if not stage.startswith("round "):
                saved[f"round {last_round}: {stage}"] = saved.pop(stage)
        prefix = f"round {self._round}: "
        for stage in list(saved):
            if stage.startswith(prefix):
                saved[stage.removeprefix(prefix)] = saved.pop(stage)
        if saved or self._round > 0:
            saved["round"] = {"number": np.full(1, self._round)}
        return self._journal


def coef_for_model(solution: Solution, model: Model) -> Floats:
    """Return a solution's `coef` for the same model with terms of other sizes, and perhaps another order of columns."""
    old_model = solution.model
    coef = np.zeros(model.n_sparse + model.n_dense)
    is_kept = ~model.dropped
    coef[model.positions[is_kept]] = np.nan_to_num(old_model.coefficients(solution.coef))[is_kept]
    coef[model.n_sparse :] = np.linalg.solve(model.to_user, coef[model.n_sparse :])  # to the centred columns
    for index, (old_span, span) in enumerate(zip(old_model.spans, model.spans, strict=True)):
        b = solution.coef[old_span]
        if index in model.smooths:
            b = _effects_for_smooth(b, old_model.smooths[index], model.smooths[index])
        coef[span] = b
    return coef


def _effects_for_smooth(b: Floats, before: Smooth, after: Smooth) -> Floats:
    """Return the effects under `after` that come nearest to all the curves of `before`, within their prior's span."""
    old_curves = b.reshape(-1, before.length)
    new_curves = np.array([change_basis(curve, before, after) for curve in old_curves])
    components, *_ = np.linalg.lstsq(after.basis, new_curves.T)
    return (after.basis @ components).T.ravel()


def change_basis(coefficients: Floats, before: Smooth, after: Smooth) -> Floats:
    """Return the B-splines' coefficients under `after` that come nearest to one curve under `before`."""
    grid = coefficients.reshape([spline.size for spline in before.splines])
    for axis, (old, new) in enumerate(zip(before.splines, after.splines, strict=True)):
        # Along each margin the old B-splines are regressed on the new, at a few points in every new interval.
        positions = np.linspace(0, new.intervals, _POINTS_PER_INTERVAL * new.intervals + 1)
        points = np.interp(positions, range(len(new.knots)), new.knots)
        old_to_new, *_ = np.linalg.lstsq(new.dense(points), old.dense(points))
        grid = np.moveaxis(np.tensordot(old_to_new, grid, (1, axis)), 0, axis)
    return grid.ravel()
