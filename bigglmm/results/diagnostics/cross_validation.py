"""Each site predicted from all the others, by taking its rows out of the normal approximation of the effects."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Ints, totals
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.sites import scores
from bigglmm.estimators.sites.mode import find_mode
from bigglmm.estimators.sites.problem import SiteProblem
from bigglmm.estimators.sites.reduction import TooLarge, reduce_jointly, small_problem
from bigglmm.estimators.sites.terms import CellDensity
from bigglmm.families.links import Link
from bigglmm.fitting.reopening import Origin
from bigglmm.results.terms import level_index
from bigglmm.results.uncertainty.sites import reopen_for_sites
from bigglmm.system.model import Model
from bigglmm.system.problem import Problem
from bigglmm.system.solution import Solution, coef_in_layout

if TYPE_CHECKING:
    import pandas as pd

_SITES_A_LEVEL = 10  # of any other term, from which one site has little say in that term's effects
_MIN_VARIANCE = 1e-20
_MIN_REMAINDER = 1e-12  # of the information along a direction, once a level's rows are taken out


class _LeftOut(NamedTuple):
    """What the other levels say of each level of the term.

    With several terms, a site of the small problem is a combination of their levels.

    level: the term's level at each site. mean, variance: of each site's effect, which sums all the terms'.
    effect, effect_variance: of the term's effect at each level. common_variance: of a level's mean predictor.
    """

    small: SiteProblem
    level: Ints
    mean: Floats
    variance: Floats
    effect: Floats
    effect_variance: Floats
    common_variance: Floats


def _leave_out_of_one_term(small: SiteProblem, *, second_order: bool) -> _LeftOut:
    """Predict each site's effect from the other sites, in a problem of one term whose levels are the sites."""
    mean, variance = scores.without_each_site(find_mode(small, small.start), second_order)
    return _LeftOut(small, np.arange(small.n_sites), mean, variance, mean, variance, variance)


def _leave_out_of_all_terms(small: SiteProblem, level: Ints, span: slice, *, second_order: bool) -> _LeftOut:
    """Take each level's rows out of the normal approximation of all the effects.

    `small` is the problem reduced to sites, `level` is the term's level at each site, and `span` has the positions of
    the term's effects among all.

    The work is in coordinates where the approximation is standard normal. The sites' effects and the term's are then
    their roots times those coordinates, and a level's rows hold the part R'WR of the identity as their information.
    R has the roots of the level's sites, and W their weights.
    """
    assert small.joint is not None
    normal = find_mode(small, small.start)
    # C is the covariance of the sites' effects given the data, and K is the curvature of each site's likelihood.
    covariance, site_weights = normal.C, normal.K
    site_roots = covariance.sites.values
    effect_roots = covariance.effects.values[span]
    score = normal.site_score
    _, _, expected_totals = small.counts

    # The moments given all the rows. To the second order, each site's skewness acts as a further score.
    skew = normal.skew if second_order else np.zeros_like(normal.b)
    mean = normal.b + covariance @ skew
    shift = mean - normal.b
    variance = covariance.diagonal()
    effect = (normal.effects + covariance.of_effects(skew))[span]
    effect_variance = (effect_roots**2).sum(axis=1)
    common_variance = effect_variance.copy()

    # Each level in turn is left out, with all of its sites.
    order = np.argsort(level, kind="stable")
    for sites in np.split(order, np.flatnonzero(np.diff(level[order])) + 1):
        j = level[sites[0]]
        R = site_roots[sites]
        W = site_weights[sites]

        # Without the level, the covariance grows from I to (I - R'WR)^-1, along a few directions.
        _, singular_values, directions = np.linalg.svd(np.sqrt(W)[:, None] * R, full_matrices=False)
        growth = singular_values**2 / np.maximum(1 - singular_values**2, _MIN_REMAINDER)

        # The mean takes one Newton step, which undoes the score of the level's rows at the mean.
        level_score = R.T @ (score[sites] + skew[sites] - W * shift[sites])
        move = -level_score - directions.T @ (growth * (directions @ level_score))
        mean[sites] += R @ move
        effect[j] += effect_roots[j] @ move

        # The variances are those of the level's sites, of its effect, and of its sites' mean by expected totals.
        shares = expected_totals[sites] / expected_totals[sites].sum()
        roots = np.vstack([R, effect_roots[j], shares @ R])
        variances = (roots**2).sum(axis=1) + (roots @ directions.T) ** 2 @ growth
        variance[sites] = variances[: len(sites)]
        effect_variance[j], common_variance[j] = variances[len(sites) :]
    return _LeftOut(small, level, mean, variance, effect, effect_variance, common_variance)


def _check_other_terms_are_coarse(model: Model, k: int) -> None:
    """Refuse to hold the other terms' effects at their estimates, if single sites have had a say in those."""
    term = model.structures[k]
    for other in model.terms:
        if other is not term and _SITES_A_LEVEL * other.size > term.size:
            raise BigGLMMError(
                f"The effects of {other.name} would keep what each site of {term.name} has told them, and the "
                "rows are too many to take it out. Hold some sites out of a fit, and predict them."
            ) from None


def _leave_out(problem: Problem, solution: Solution, k: int) -> _LeftOut:
    """Leave out each level of term k: from all the terms if they are small enough together, and else from it alone."""
    model = problem.model
    coef = coef_in_layout(solution, model)
    second_order = not solution.method.is_first_order
    if len(model.structures) > 1:
        try:
            small, level = reduce_jointly(problem, k, coef, solution.theta)
            return _leave_out_of_all_terms(small, level, model.spans[k], second_order=second_order)
        except TooLarge:
            _check_other_terms_are_coarse(model, k)
    return _leave_out_of_one_term(small_problem(problem, solution, k, coef, solution.theta), second_order=second_order)


def _predict_cells(left_out: _LeftOut, link: Link) -> tuple[Floats, Floats, Floats]:
    """Return the total, the weight and the predicted mean of each of the small problem's cells."""
    small = left_out.small
    if small.summarised:  # a site's rows are then taken at their mean
        # The expected totals are those at the effects b0, so eta moves by the effect's distance from b0.
        total, weight, fitted = small.counts[:, small.site]
        eta = link.link(fitted / weight) + (left_out.mean - small.b0)[small.site]
    else:
        assert isinstance(small.density, CellDensity)
        total, weight = small.density.total, small.density.weight
        eta = small.eta(small.beta0, left_out.mean)
    variance = np.maximum(left_out.variance, _MIN_VARIANCE)[small.site]
    return total, weight, scores.mean_response(link.inverse, eta, variance)


def cross_validate(solution: Solution, origin: Origin) -> pd.DataFrame:
    """Predict each site from all the others, at the estimates, and score the predictions."""
    import pandas as pd

    with origin.executor() as executor:
        problem, k = reopen_for_sites(solution, origin, executor, "cross_validate")
        left_out = _leave_out(problem, solution, k)
    family, structure = solution.model.family, solution.model.structures[k]
    total, weight, predicted = _predict_cells(left_out, family.link)

    level_of_cell = left_out.level[left_out.small.site]
    with_rows = np.flatnonzero(totals(level_of_cell, weight, structure.size))

    def by_level(values: Floats) -> Floats:
        return totals(level_of_cell, values, structure.size)[with_rows]

    observed = by_level(total)
    expected = by_level(weight * predicted)
    # Only binomial responses and counts over an exposure have predictive scores.
    if family.takes_trials:
        level_scores = [by_level(score) for score in scores.binary_scores(total, weight, predicted)]
    elif family.response.merge == "exposure":  # a level's total is Poisson, with a lognormal mean
        variance = np.maximum(left_out.common_variance[with_rows], _MIN_VARIANCE)
        level_scores = list(scores.count_scores(observed, np.log(expected) - variance / 2, variance))
    else:
        level_scores = [np.full(len(with_rows), np.nan) for _ in scores.PredictiveScores._fields]

    columns = {
        "observed": observed,
        "expected": expected,
        "effect": left_out.effect[with_rows],
        "se": np.sqrt(np.maximum(left_out.effect_variance[with_rows], _MIN_VARIANCE)),
        **dict(zip(scores.PredictiveScores._fields, level_scores, strict=True)),
    }
    return pd.DataFrame(columns, level_index(structure)[with_rows])
