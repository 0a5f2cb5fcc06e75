"""A fit's degrees of freedom, and Pearson's dispersion."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.design.scan import Dataset
from bigglmm.estimators.last_pass import LastPass
from bigglmm.system.problem import Problem
from bigglmm.system.solution import Solution


def with_accounts(problem: Problem, solution: Solution, last: LastPass, spread: Floats) -> Solution:
    """Add the counts of rows and of degrees of freedom, and Pearson's dispersion."""
    dataset, space, model = problem.dataset, problem.space, solution.model
    p, effective = int((~model.dropped).sum()), 0.0
    if model.structures:  # the effects' degrees of freedom: tr(C A) = sum of variance times its trace
        effective = float(
            np.where(space.is_variance, solution.theta, 0)[: space.n_covariance] @ solution.factored.integrated.traces()
        )
    rows = model.family.likelihood.n_pearson_rows(dataset.constants, dataset.informative)
    # A mixture's zeros, which Pearson's statistic leaves out, have a share in the effects.
    left = rows - (p - model.n_further) - effective * (rows / dataset.informative if model.family.is_mixture else 1)
    infinite = sum(int(np.count_nonzero(signs)) for signs in model.design.infinite.values())  # estimated all the same
    deviance = None
    if model.family.has_dispersion and not model.structures:
        linear = model.family.is_linear
        deviance = last.moments.pearson if linear else -2 * problem.passes.density(solution.coef, last.psi)[0]
    return replace(
        solution,
        df=p + infinite + int((~space.is_fixed).sum()),
        nobs=dataset.nobs,
        dispersion=last.moments.pearson * model.family.pearson_scale(last.psi) / left if left > 0.5 else np.nan,
        accounting=dataset.accounting,
        setup=problem.setup,
        uncertainty=solution.uncertainty.but(cov_theta=spread),
        residuals=solution.residuals.but(df=left, deviance=deviance),
        mark=last.mark,
    )


def may_understate(solution: Solution) -> bool:
    """Tell whether a fit's dispersion maximises a likelihood, and so rests on the family's shape."""
    family = solution.model.family
    by_pearson = family.has_dispersion and not solution.method.has_likelihood
    return family.has_scale and family.has_likelihood and not family.is_linear and not by_pearson


def ratio_by_chance(solution: Solution, dataset: Dataset) -> float:
    """Return the largest ratio of Pearson's dispersion to the likelihood's that is slight, or could be chance."""
    left = solution.residuals.df
    mean, weight = np.array([[dataset.sums.total / dataset.sums.weight], [dataset.sums.weight / dataset.nobs]])
    kurtosis = solution.model.family.distribution().of_pearson_rows.kurtosis(mean, weight, solution.psi)[0]
    return float(1.1 + 3 * np.sqrt(kurtosis / left)) if left > 10 else np.inf


def understatement(solution: Solution, dataset: Dataset) -> float | None:
    """Return the ratio of Pearson's dispersion to one that was estimated by likelihood, if it is beyond chance.

    The two agree only if the response has the family's shape. The coefficients' true errors follow Pearson's.
    """
    if not may_understate(solution) or solution.setup.is_fixed[solution.space.n_covariance]:
        return None
    rows = solution.model.family.likelihood.n_pearson_rows(dataset.constants, dataset.informative)
    ratio = solution.dispersion / solution.psi[0] * solution.residuals.df / rows
    return float(ratio) if ratio > ratio_by_chance(solution, dataset) else None
