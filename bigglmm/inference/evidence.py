"""What the checks of a fit need of all its rows, from one light pass while they are at hand."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.design.chunk import Chunk
from bigglmm.estimators.last_pass import LastPass
from bigglmm.formula.nodes import Column
from bigglmm.inference.conditional import RowVariances, moments_given_data, predictors_given_data
from bigglmm.kernels.sums import add_to_bins
from bigglmm.passes.layout import CodedCoefficients, linear
from bigglmm.passes.passes import PassJob, visit
from bigglmm.system.model import Model
from bigglmm.system.problem import Problem
from bigglmm.system.records import RowEvidence
from bigglmm.system.solution import Solution

_N_BINS = 512
_HALF_RANGE = 5.0  # of the bins, in standard deviations of the predictor
_N_SUMS = 5  # the rows, the response, its mean, its variance and the weights
_MAX_GROUPS = 20_000  # more have too few rows each to judge, and their sums would slow the pass


class _PredictorBins(NamedTuple):
    """Equal bins of eta without its offset and effects, which would sort the rows by their responses.

    effects: what is to be taken off eta, if the model has random terms. low: where the first bin starts.
    """

    effects: CodedCoefficients | None
    low: float
    width: float


class _CheckedLevels(NamedTuple):
    """The key by which the checked column is summed, or -1 if it is not, and the column's level at each code."""

    key: int
    level_of_code: Ints


def gather(problem: Problem, solution: Solution, last: LastPass) -> RowEvidence:
    """Sum the responses beside their means given the data, by the size of the predictor and by area or group."""
    coef, variances = predictors_given_data(problem.passes, solution)
    bins = _predictor_bins(problem, solution, coef, last)
    sums = problem.passes.run(_sum_responses, coef, solution.psi, variances, bins, _checked_levels(solution.model))
    return RowEvidence(problem.dataset.reservoir, problem.dataset.zeros, sums[:_N_BINS].T, sums[_N_BINS:].T)


def checked_column(model: Model) -> str | None:
    """Return the column by whose levels a fit is checked: the areas, or else the first grouping."""
    areas = [name for structure in model.terms for name in structure.setting.graphs]
    groupings = [structure.term.columns[0] for structure in model.structures if structure.independent]
    return next(iter(areas + groupings), None)


def _checked_levels(model: Model) -> _CheckedLevels:
    """Return the smallest key that holds the checked column, with that column's levels."""
    design = model.design
    name = checked_column(model)
    label = -1 if name is None else design.label(Column(name))
    keys = [term.key for term in design.parts.random if label in design.parts.keys[term.key].labels]
    has_areas = any(structure.setting.graphs for structure in model.terms)
    if not keys or (len(design.levels[label]) > _MAX_GROUPS and not has_areas):
        return _CheckedLevels(-1, np.zeros(0, np.int32))
    key = min(keys, key=design.size)
    ids = design.key_levels(key)[design.parts.keys[key].labels.index(label)]
    return _CheckedLevels(key, design.finders[label](ids))


def _predictor_bins(problem: Problem, solution: Solution, coef: Floats, last: LastPass) -> _PredictorBins:
    """Return bins over the fixed predictor, whose standard deviation comes from the last pass's Gram matrix."""
    model = solution.model
    slopes = solution.coef * model.is_systematic
    slopes[len(slopes) - model.n_further :] = 0

    # The columns are centred, so the intercept is the predictor's middle.
    centre = 0.0
    intercept = model.design.parts.terms.get("Intercept")
    if intercept and model.positions[intercept.start] >= 0:
        position = model.positions[intercept.start]
        centre = slopes[position]
        slopes[position] = 0
    with np.errstate(all="ignore"):
        sd = float(np.sqrt(slopes @ last.equations.gram.times(slopes) / last.equations.total_weight))
    if not sd > 0:
        sd = 1.0

    effects = None
    if model.terms:
        effects = problem.passes.layout.coefficients(coef * ~model.is_systematic)._replace(smooths=None)
    return _PredictorBins(effects, centre - _HALF_RANGE * sd, 2 * _HALF_RANGE * sd / _N_BINS)


def _bin_numbers(eta: Floats, bins: _PredictorBins) -> Ints:
    """Return the bin of each value, and overwrite `eta`. The outer bins take what lies beyond them."""
    eta -= bins.low
    eta /= bins.width
    np.fmax(eta, 0, out=eta)
    np.fmin(eta, _N_BINS - 1, out=eta)
    return eta.astype(np.int32)


def _sum_responses(
    chunk: Chunk,
    job: PassJob,
    coef: CodedCoefficients,
    psi: Floats,
    variances: RowVariances | None,
    bins: _PredictorBins,
    levels: _CheckedLevels,
) -> Floats:
    """Return a chunk's sums as (bins and then checked levels, 5).

    The columns are the number of rows, the total response, that total's mean and variance given the data, and the
    weight.
    """
    n_levels = levels.level_of_code.max(initial=-1) + 1
    sums = np.zeros((_N_BINS + n_levels, _N_SUMS))
    job = job._replace(view=job.view._replace(keys=job.view.keys | {levels.key}))
    family = job.family
    for piece, numbers, (eta, *further) in visit(chunk, job, coef):
        distribution = family.distribution(further)
        n_rows = np.ones(len(eta)) if piece.count is None else piece.count
        row_weight = piece.weight if piece.count is None else piece.weight / n_rows
        if variances is None:
            mean, variance = distribution.moments(family.link.inverse(eta), row_weight, psi)
        else:
            mean, variance = moments_given_data(distribution, eta, variances.of(job, piece, numbers), row_weight, psi)

        # A cell's total is the sum of its rows' successes, or else of their responses times their weights.
        if family.takes_trials:
            columns = n_rows, piece.total, n_rows * mean, n_rows * variance, piece.weight
        else:
            columns = n_rows, piece.total, piece.weight * mean, piece.weight * row_weight * variance, piece.weight

        # The bins are of the fixed predictor, so the offset and any effects are taken off.
        if bins.effects is not None:
            eta -= linear(piece, numbers, bins.effects)
        elif piece.offset is not None:
            eta -= piece.offset
        add_to_bins(_bin_numbers(eta, bins), *columns, sums)
        if levels.key >= 0:
            add_to_bins(levels.level_of_code.take(piece.codes[levels.key], mode="clip"), *columns, sums[_N_BINS:])
    return sums
