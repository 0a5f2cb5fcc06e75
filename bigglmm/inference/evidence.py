"""What the checks of a fit need of all its rows, from one light pass while they are at hand."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.design.chunk import Chunk
from bigglmm.estimators.last_pass import LastPass
from bigglmm.formula.nodes import Column
from bigglmm.inference.conditional import RowVariances, for_a_pass, moments_given_data
from bigglmm.kernels.sums import add_to_bins
from bigglmm.passes.layout import CodedCoefficients, linear
from bigglmm.passes.passes import PassJob, visit
from bigglmm.system.model import Model
from bigglmm.system.problem import Problem
from bigglmm.system.records import RowEvidence
from bigglmm.system.solution import Solution

_BINS, _REACH = 512, 5.0  # over so many standard deviations either way
_MOST_GROUPS = 20_000  # more have too few rows each to judge, and their sums would slow the pass


class _Bins(NamedTuple):
    """Of eta without the effects, as those would sort the rows by their own responses."""

    effects: CodedCoefficients | None
    low: float
    width: float


def checked_column(model: Model) -> str | None:
    """The areas, or else the first grouping."""
    areal = [name for structure in model.terms for name in structure.setting.graphs]
    return next(iter([*areal, *(own.term.columns[0] for own in model.structures if own.independent)]), None)


def _levels(model: Model) -> tuple[int, Ints]:
    """The smallest key that has the checked column, and its level at each code; -1 if none is to be summed."""
    design, name = model.design, checked_column(model)
    label = -1 if name is None else design.label(Column(name))
    keys = [own.key for own in design.parts.random if label in design.parts.keys[own.key].labels]
    if not keys or (len(design.levels[label]) > _MOST_GROUPS and not any(s.setting.graphs for s in model.terms)):
        return -1, np.zeros(0, np.int32)
    key = min(keys, key=design.size)
    return key, design.finders[label](design.key_levels(key)[design.parts.keys[key].labels.index(label)])


def _sums(
    chunk: Chunk,
    job: PassJob,
    x: CodedCoefficients,
    psi: Floats,
    variances: RowVariances | None,
    bins: _Bins,
    key: int,
    levels: Ints,
) -> Floats:
    sums = np.zeros((_BINS + levels.max(initial=-1) + 1, 5))
    job = job._replace(view=job.view._replace(keys=job.view.keys | {key}))
    family = job.family
    for piece, numbers, (eta, *further) in visit(chunk, job, x):
        distribution = family.distribution(further)
        t, w = piece.total, piece.weight
        rows = np.ones(len(t)) if piece.count is None else piece.count
        n = w if piece.count is None else w / rows
        if variances is None:
            mean, variance = distribution.moments(family.link.inverse(eta), n, psi)
        else:
            mean, variance = moments_given_data(distribution, eta, variances.of(job, piece, numbers), n, psi)
        scale, square = (rows, rows) if family.takes_trials else (w, w * n)
        columns = rows, t, scale * mean, square * variance, w
        if bins.effects is not None:
            eta -= linear(piece, numbers, bins.effects)
        elif piece.offset is not None:
            eta -= piece.offset
        eta -= bins.low
        eta /= bins.width
        add_to_bins(np.fmin(np.fmax(eta, 0, out=eta), _BINS - 1, out=eta).astype(np.int32), *columns, sums)
        if key >= 0:
            add_to_bins(levels.take(piece.codes[key], mode="clip"), *columns, sums[_BINS:])
    return sums


def _bins(problem: Problem, solution: Solution, x: Floats, last: LastPass) -> _Bins:
    """Their range comes from the last pass's Gram matrix. The columns are centred, so the intercept is its middle."""
    model, fixed = solution.model, solution.coef * solution.model.is_systematic
    fixed[len(fixed) - model.n_further :], centre = 0, 0.0
    if (own := model.design.parts.terms.get("Intercept")) and (at := model.positions[own.start]) >= 0:
        centre, fixed[at] = fixed[at], 0
    with np.errstate(all="ignore"):
        sd = float(np.sqrt(fixed @ last.moments.gram.times(fixed) / last.moments.total_weight))
    sd, effects = sd if sd > 0 else 1.0, None
    if model.terms:
        effects = problem.passes.layout.coefficients(x * ~model.is_systematic)._replace(smooths=None)
    return _Bins(effects, centre - _REACH * sd, 2 * _REACH * sd / _BINS)


def gather(problem: Problem, solution: Solution, last: LastPass) -> RowEvidence:
    """Sums the responses beside their means given the data."""
    x, variances = for_a_pass(problem.passes, solution)
    bins = _bins(problem, solution, x, last)
    sums = problem.passes.run(_sums, x, solution.psi, variances, bins, *_levels(solution.model))
    return RowEvidence(problem.dataset.reservoir, problem.dataset.zeros, sums[:_BINS].T, sums[_BINS:].T)
