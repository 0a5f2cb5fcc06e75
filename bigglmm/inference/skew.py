"""How the distribution of the effects given the data departs from the normal one at coef.

An effect with little data has a skewed distribution, so that the normal approximation overstates or understates a row's
expected mean. The levels of the finest term are therefore integrated one by one, each with its rows' exact likelihood
and the normal approximation for all the rest. That moves each level's mean, as a further score would. These scores and
those of the third derivatives that remain are then passed on to all the effects (Tierney and Kadane, 1986; Cseke and
Heskes, 2011).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.design.chunk import Chunk
from bigglmm.inference.conditional import (
    WEAK,
    finest_term,
    first_effects,
    holds_means,
    typical_covariance,
    variances_given_coefficients,
)
from bigglmm.inference.known_coefficients import with_coefficients_known
from bigglmm.inference.level_integrals import has_closed_form, level_moments
from bigglmm.passes.layout import CodedCoefficients
from bigglmm.passes.passes import Passes, PassJob, visit
from bigglmm.passes.sums import Accumulator, PassSums, TableEntries
from bigglmm.system.records import Skew
from bigglmm.system.solution import Solution

_NEGLIGIBLE_VARIANCE = 1e-6  # replaces `WEAK` for sums over many levels, in which a bias of half a percent matters
_MIN_NET_WEIGHT = 0.2  # of a level's signed weights, as a share of their absolute sum


class _LeverageSums(NamedTuple):
    """Sums over the rows for each position of coef. h is the variance of a row's predictor, and l its log-density.

    score: of h l''' / 2. third: of l'''. weighted_leverage: of h |l''|. weight: of |l''|.
    """

    score: Floats
    third: Floats
    weighted_leverage: Floats
    weight: Floats


def skew_of(passes: Passes, solution: Solution) -> Skew | None:
    """Return the effects' skew, which is 0 where the normal approximation is good.

    A normal response needs none, and nor does a fit that holds draws of its effects. PQL is spared the passes if every
    effect is well determined: see `conditional.stays_at_modes`.
    """
    model = solution.model
    has_draws = solution.conditional is not None and solution.conditional.draws is not None
    if not model.terms or model.family.is_linear or not model.family.link.increasing or has_draws:
        return None

    k = finest_term(solution)
    takes_no_pass = has_closed_form(solution) and model.effects_per_row == 1 and k >= 0
    has_laplaces_modes = solution.method.has_likelihood and not holds_means(solution)
    if takes_no_pass or has_laplaces_modes or _has_weak_effects(solution):
        with np.errstate(all="ignore"):
            skew = _find_skew(passes, with_coefficients_known(solution), k)
        if np.isfinite(skew.shift).all() and np.isfinite(skew.levels).all():  # a diverged fit's may not be
            return skew
    n_levels = model.terms[k].size if k >= 0 else 0
    return Skew(shift=np.zeros(len(solution.coef)), term=k, levels=np.zeros((2, n_levels)))


def _has_weak_effects(solution: Solution) -> bool:
    """Return whether any effect that has rows is weakly enough determined for its skew to matter."""
    for k, structure in enumerate(solution.model.terms):
        positions = first_effects(solution, k)
        squared_scale = structure.setting.scales[0] ** 2
        information = solution.gram.diagonal[positions] / squared_scale
        # The information bounds the variance, which spares most fits the inverse.
        suspects = positions[(information != 0) & (information < 1 / WEAK)]
        if not len(suspects):
            continue
        variances = variances_given_coefficients(with_coefficients_known(solution))[suspects]
        if (variances * squared_scale > WEAK).any():
            return True
    return False


def _find_skew(passes: Passes, solution: Solution, k: int) -> Skew:
    """Return the skew with the levels of term k integrated one by one, or with none if k is -1."""
    model = solution.model
    score = np.zeros(len(solution.coef))
    sums = None
    if model.effects_per_row > 1 or k < 0:
        sums = _leverage_sums(passes, solution)
        score += sums.score
    levels = np.zeros((2, 0))
    if k >= 0:
        levels = _integrate_levels(passes, solution, k, sums, score)

    # One Newton step on that score leads from the modes to the means. What the estimator has already found of that step
    # is taken off.
    shift = np.zeros(len(score))
    if not holds_means(solution):
        shift[: model.n_sparse] = solution.factored.inner.solve(score[: model.n_sparse, None])[:, 0]
    if solution.effect_means.shift is not None:
        shift = shift - solution.effect_means.shift
    return Skew(shift=shift, term=k, levels=levels)


def _integrate_levels(passes: Passes, solution: Solution, k: int, sums: _LeverageSums | None, score: Floats) -> Floats:
    """Integrate each weakly determined level of term k, and return its corrections to the normal approximation.

    The result is `Skew.levels`, (2, levels): what to add to the mean, and to the variance, of the predictor of a
    level's rows. It is 0 for the other levels. The score that would move the levels to their means is added to `score`
    in place. `sums` is None if a row has no other effect than that of its level.
    """
    gram = solution.gram
    positions = first_effects(solution, k)
    levels = np.zeros((2, len(positions)))
    mean_corrections, variance_corrections = levels

    # Only the levels with rows, and with enough variance given the data, are skewed enough to matter.
    if sums is None:
        variance = variances_given_coefficients(solution)[positions] * (gram.diagonal[positions] != 0)
    else:
        variance = _shared_variances(solution, positions, sums)
    threshold = _NEGLIGIBLE_VARIANCE if sums is None and not holds_means(solution) else WEAK
    weak = np.flatnonzero(variance > threshold)
    if not len(weak):
        return levels
    positions = positions[weak]
    variance = variance[weak]

    moments = level_moments(passes, solution, positions, variance)
    reported_variance = variance if solution.conditional is None else solution.conditional.covariance[weak]
    mean_corrections[weak] = moments.normal_mean - moments.mean
    variance_corrections[weak] = moments.normal_variance - reported_variance

    # A score s moves a level by its variance times s.
    if sums is None:
        score[positions] = moments.mean / variance
    else:
        # A level's score is shared among its rows by their weights, and so reaches their other effects too.
        # The part that is due to the third derivatives is in `score` already.
        beyond_the_third = moments.mean / variance - variance * sums.third[positions] / 2
        per_weight = np.zeros(len(score))
        per_weight[positions] = beyond_the_third / gram.diagonal[positions]
        score += gram.times(per_weight)
    return levels


def _shared_variances(solution: Solution, positions: Ints, sums: _LeverageSums) -> Floats:
    """Return the variance of the part of the predictor that each level's rows have in common.

    It is the weighted mean variance of their predictors, which also includes what they do not share. So it is capped at
    the variance that the level's information would leave under the sum of all the terms' prior variances.
    """
    information = solution.gram.diagonal[positions]
    prior_variance = 0.0
    for k, structure in enumerate(solution.model.terms):
        prior_variance += float(typical_covariance(solution, k).diagonal() @ structure.setting.scales**2)
    bound = 1 / (np.maximum(information, 0) + 1 / prior_variance)
    mean_leverage = sums.weighted_leverage[positions] / sums.weight[positions]
    # A mixture's weights may cancel, and then they say nothing of how its rows are shared among the other terms.
    is_usable = information > _MIN_NET_WEIGHT * sums.weight[positions]
    return np.where(is_usable, np.fmin(mean_leverage, bound), 0)


def _leverage_sums(passes: Passes, solution: Solution) -> _LeverageSums:
    """Return the sums that need each row's leverage, from one pass."""
    covariance = passes.tables.entries(solution.factored.covariance())
    tables = passes.run(_sum_leverages, solution.coef, solution.psi, covariance).tables
    return _LeverageSums(*map(passes.scores.score, tables))


def _sum_leverages(
    chunk: Chunk, job: PassJob, coef: CodedCoefficients, psi: Floats, covariance: TableEntries
) -> PassSums:
    """Return a chunk's tables for the fields of `_LeverageSums`, in their order."""
    tables = [Accumulator(job.scores, chunk) for _ in _LeverageSums._fields]
    for piece, numbers, etas in visit(chunk, job, coef):
        leverage = job.full.leverage(piece.codes, numbers, covariance)
        _, _, second, third = job.family.likelihood.derivatives(piece, etas, psi, 3).series
        weight = np.abs(second)
        for table, column in zip(tables, [leverage * third / 2, third, weight * leverage, weight], strict=True):
            table.add_scores(piece.codes, numbers, [column])
    return PassSums([table.sums for table in tables], np.zeros(0))
