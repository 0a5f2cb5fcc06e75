"""Each site predicted from all the others."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Ints, totals
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.sites import scores
from bigglmm.estimators.sites.fit import small_problem
from bigglmm.estimators.sites.mode import find_mode
from bigglmm.estimators.sites.problem import SiteProblem
from bigglmm.estimators.sites.reduction import TooLarge, reduce_jointly
from bigglmm.estimators.sites.terms import Cells
from bigglmm.fitting.reopening import Origin
from bigglmm.results.analysis import tables
from bigglmm.results.uncertainty.effect_draws import at_estimates
from bigglmm.system.problem import Problem
from bigglmm.system.solution import Solution, coef_in_layout

if TYPE_CHECKING:
    import pandas as pd

_SITES_A_LEVEL = 10  # of any other term, from which one site has little say in that term's effects


class _LeftOut(NamedTuple):
    """What the other levels say of each level of the term.

    level: of each site of the small problem. mean, variance: of each site's effect, which sums all the terms'.
    effect, effect_variance: of the term's effect at each level. common_variance: of a level's mean predictor.
    """

    small: SiteProblem
    level: Ints
    mean: Floats
    variance: Floats
    effect: Floats
    effect_variance: Floats
    common_variance: Floats


def _of_one_term(small: SiteProblem, second_order: bool) -> _LeftOut:
    mean, variance = scores.without_each_site(find_mode(small, small.start), second_order)
    return _LeftOut(small, np.arange(small.q), mean, variance, mean, variance, variance)


def _of_all_terms(small: SiteProblem, level: Ints, span: slice, second_order: bool) -> _LeftOut:
    """Take each level's rows out of the normal approximation of all the effects, in its standard coordinates."""
    assert small.joint is not None
    normal = find_mode(small, small.start)
    roots, effect_roots = normal.C.sites.values, normal.C.effects.values[span]
    slope, skew = small.by_site(normal.l[1]), normal.skew * second_order
    # In the mean, all sites pull by their skewness.
    mean, effect = normal.b + normal.C @ skew, (normal.effects + normal.C.of_effects(skew))[span]
    variance, effect_variance = normal.C.diagonal(), (effect_roots**2).sum(1)
    common_variance, shift = effect_variance.copy(), mean - normal.b

    order = np.argsort(level, kind="stable")
    for sites in np.split(order, np.flatnonzero(np.diff(level[order])) + 1):
        j, root, weights = level[sites[0]], roots[sites], normal.K[sites]
        _, singular, directions = np.linalg.svd(np.sqrt(weights)[:, None] * root, full_matrices=False)
        growth = singular**2 / np.maximum(1 - singular**2, 1e-12)  # of the variance along each direction
        pull = root.T @ (slope[sites] + skew[sites] - weights * shift[sites])
        move = -pull - directions.T @ (growth * (directions @ pull))
        shares = small.counts[2, sites] / small.counts[2, sites].sum()
        rows = np.vstack([root, effect_roots[j], shares @ root])
        variances = (rows**2).sum(1) + (rows @ directions.T) ** 2 @ growth
        mean[sites] += root @ move
        effect[j] += effect_roots[j] @ move
        variance[sites], effect_variance[j], common_variance[j] = variances[:-2], variances[-2], variances[-1]
    return _LeftOut(small, level, mean, variance, effect, effect_variance, common_variance)


def _left_out(problem: Problem, solution: Solution, k: int) -> _LeftOut:
    model, x = problem.model, coef_in_layout(solution, problem.model)
    second_order = not solution.method.is_first_order
    if len(model.structures) > 1:
        try:
            return _of_all_terms(*reduce_jointly(problem, k, x, solution.theta), model.spans[k], second_order)
        except TooLarge:
            term = model.structures[k]
            for other in model.terms:
                if other is not term and _SITES_A_LEVEL * other.size > term.size:
                    raise BigGLMMError(
                        f"The effects of {other.name} would keep what each site of {term.name} has told them, and the "
                        "rows are too many to take it out. Hold some sites out of a fit, and predict them."
                    ) from None
    return _of_one_term(small_problem(problem, solution, k, x, solution.theta), second_order)


def cross_validate(solution: Solution, origin: Origin) -> pd.DataFrame:
    """Predict each site from all the others, at the estimates, and score the predictions."""
    import pandas as pd

    with origin.executor() as executor:
        problem, k = at_estimates(solution, origin, executor, "cross_validate")
        left_out = _left_out(problem, solution, k)
    small, family, structure = left_out.small, solution.model.family, solution.model.structures[k]
    if small.summarised:  # a site's rows are then taken at their mean
        total, weight, fitted = small.counts[:, small.site]
        eta = family.link.link(fitted / weight) + (left_out.mean - small.b0)[small.site]
    else:
        assert isinstance(small.terms, Cells)
        total, weight, eta = small.terms.total, small.terms.weight, small.eta(small.beta0, left_out.mean)
    predicted = scores.mean_response(family.link.inverse, eta, np.maximum(left_out.variance, 1e-20)[small.site])

    level = left_out.level[small.site]
    seen = np.flatnonzero(totals(level, weight, structure.size))

    def by_level(values: Floats) -> Floats:
        return totals(level, values, structure.size)[seen]

    if family.takes_trials:
        found = np.array([by_level(score) for score in scores.binary_scores(total, weight, predicted)])
    elif family.response.merge == "exposure":
        variance = np.maximum(left_out.common_variance[seen], 1e-20)
        median = np.log(by_level(weight * predicted)) - variance / 2
        found = np.array(scores.count_scores(by_level(total), median, variance))
    else:
        found = np.full((3, len(seen)), np.nan)
    columns = {"observed": by_level(total), "expected": by_level(weight * predicted)}
    columns |= {"effect": left_out.effect[seen], "se": np.sqrt(np.maximum(left_out.effect_variance[seen], 1e-20))}
    columns |= dict(zip(scores.Scores._fields, found, strict=True))
    return pd.DataFrame(columns, tables.level_index(structure)[seen])
