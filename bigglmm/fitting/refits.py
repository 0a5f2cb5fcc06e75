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

_SPARE = 0.1  # of the memory limit, which rows may take that are kept only in case a smooth grows


def _unchanged(raw: RawChunk) -> tuple[RawChunk, None]:
    return raw, None


class Reading:
    """The rows as they were read, from which a dataset is made for any sizes of the smooths.

    Other knots give the rows other codes. If `may_grow`, rows that take little memory are kept for that. Others are
    read again from the same partitions, as keeping them would slow the fits that never grow.
    """

    def __init__(
        self, selection: Selection, request: ReadRequest, executor: Executor, source: Source, may_grow: bool
    ) -> None:
        self._arguments = selection, request, executor, source
        raws, design, tally = scan.read(*self._arguments)
        self.design: Design = settle_readings(design, tally)
        self.tally: Tally = tally
        self._raws: Stored | None = raws
        self._dataset: Dataset | None = None
        columns = len(design.variables.labels) + len(design.variables.covariates) + 3
        self._keeps = may_grow and 8 * columns * tally.cells <= _SPARE * executor.memory_limit

    def dataset(self, roles: Roles) -> Dataset:
        """Encode the rows for the same roles with any other choices, and free the chunks of the last dataset."""
        if self._dataset is not None:
            self._dataset.chunks.release()
        raws = self._raws if self._raws is not None else scan.read(*self._arguments)[0]
        self._raws = raws.transform(_unchanged, release=False)[0] if self._keeps else None
        design = replace(self.design, roles=roles)
        self._dataset = scan.complete(raws, design, self.tally, *self._arguments)
        return self._dataset


class Rounds:
    """Gives each fit of a sequence its own states in one journal, so that a resumed run finds each where it was left.

    The solvers read `journal.saved` by their stages' names. The states of the other fits wait there under a prefix.
    """

    def __init__(self, journal: Journal) -> None:
        self._journal, self._number = journal, -1

    def begin(self) -> Journal:
        """Turn to the next fit, with any states that an earlier run saved for it."""
        saved = self._journal.saved
        self._number += 1
        last = int(saved.pop("round", {"number": np.zeros(1)})["number"][0])
        for stage in [stage for stage in saved if not stage.startswith("round ")]:
            saved[f"round {last}: {stage}"] = saved.pop(stage)
        prefix = f"round {self._number}: "
        for stage in [stage for stage in saved if stage.startswith(prefix)]:
            saved[stage.removeprefix(prefix)] = saved.pop(stage)
        if saved or self._number:
            saved["round"] = {"number": np.full(1, self._number)}
        return self._journal


def on_basis(coefficients: Floats, before: Smooth, after: Smooth) -> Floats:
    """Return the B-splines' coefficients under `after` that come nearest to a curve under `before`."""
    grid = coefficients.reshape([spline.size for spline in before.splines])
    for axis, (old, new) in enumerate(zip(before.splines, after.splines, strict=True)):
        points = np.interp(np.linspace(0, new.intervals, 4 * new.intervals + 1), range(len(new.knots)), new.knots)
        change = np.linalg.lstsq(new.dense(points), old.dense(points))[0]
        grid = np.moveaxis(np.tensordot(change, grid, (1, axis)), 0, axis)
    return grid.ravel()


def carried_to(solution: Solution, model: Model) -> Floats:
    """Return a solution's x for the same model with terms of other sizes, and perhaps its columns in another order."""
    before, x = solution.model, np.zeros(model.n_sparse + model.n_dense)
    kept = ~model.dropped
    x[model.positions[kept]] = np.nan_to_num(before.coefficients(solution.coef))[kept]
    x[model.n_sparse :] = np.linalg.solve(model.to_user, x[model.n_sparse :])
    for k, (old, new) in enumerate(zip(before.spans, model.spans, strict=True)):
        if k not in model.smooths:
            x[new] = solution.coef[old]
            continue
        smooth = model.smooths[k]
        curves = solution.coef[old].reshape(-1, before.smooths[k].length)
        moved = np.array([on_basis(curve, before.smooths[k], smooth) for curve in curves])
        components = np.linalg.lstsq(smooth.basis, moved.T)[0]  # the effects must lie within their prior's span
        x[new] = (smooth.basis @ components).T.ravel()
    return x


Solve = Callable[[Problem, Solution | None], Solution]
"""Fits a problem, starting from an earlier solution if one is given."""
