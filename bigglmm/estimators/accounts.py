"""A fit's degrees of freedom, and Pearson's dispersion."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bigglmm.design.scan import Dataset
from bigglmm.estimators.last_pass import LastPass
from bigglmm.system.problem import Problem
from bigglmm.system.solution import Solution


def _effective_df(problem: Problem, solution: Solution) -> float:
    """Return the effects' effective degrees of freedom, the trace of their covariance given the data times Z'WZ.

    That equals the sum, over the variances, of each times the log determinant's derivative in it.
    """
    if not solution.model.structures:
        return 0.0
    space = problem.space
    variances = np.where(space.is_variance, solution.theta, 0)[: space.n_covariance]
    return float(variances @ solution.factored.integrated.traces())


def _glm_deviance(problem: Problem, solution: Solution, last: LastPass) -> float | None:
    """Return the deviance of a GLM with a dispersion, but for a constant. Other models have none."""
    model = solution.model
    if not model.family.has_dispersion or model.structures:
        return None
    if model.family.is_linear:
        return last.equations.pearson
    return -2 * problem.passes.density(solution.coef, last.psi)[0]


def with_accounts(problem: Problem, solution: Solution, last: LastPass) -> Solution:
    """Add the counts of rows and of degrees of freedom, and Pearson's dispersion."""
    dataset, model, family = problem.dataset, solution.model, solution.model.family
    n_rows = family.likelihood.n_pearson_rows(dataset.constants, dataset.informative)
    effective_df = _effective_df(problem, solution)
    if family.is_mixture:  # its zeros, which Pearson's statistic leaves out, have a share in the effects
        effective_df *= n_rows / dataset.informative
    residual_df = n_rows - (model.n_coefficients - model.n_further) - effective_df
    n_infinite = sum(int(np.count_nonzero(signs)) for signs in model.design.infinite.values())  # estimated all the same
    return replace(
        solution,
        df=model.n_coefficients + n_infinite + int((~problem.space.is_fixed).sum()),
        nobs=dataset.nobs,
        dispersion=last.equations.pearson * family.pearson_scale(last.psi) / residual_df
        if residual_df > 0.5
        else np.nan,
        accounting=dataset.accounting,
        setup=problem.setup,
        residuals=solution.residuals.but(df=residual_df, deviance=_glm_deviance(problem, solution, last)),
        mark=last.mark,
    )


def may_understate(solution: Solution) -> bool:
    """Tell whether a fit's dispersion maximises a likelihood, and so rests on the family's shape."""
    family = solution.model.family
    by_pearson = family.has_dispersion and not solution.method.has_likelihood
    return family.has_scale and family.has_likelihood and not family.is_linear and not by_pearson


def ratio_by_chance(solution: Solution, dataset: Dataset) -> float:
    """Return the largest ratio of Pearson's dispersion to the likelihood's that is slight, or could be chance.

    That is a tenth more than 1, and three standard errors. With ten degrees of freedom or fewer, any ratio could be.
    """
    residual_df = solution.residuals.df
    if not residual_df > 10:
        return np.inf
    mean = np.array([dataset.sums.total / dataset.sums.weight])
    weight = np.array([dataset.sums.weight / dataset.nobs])
    kurtosis = solution.model.family.distribution().of_pearson_rows.kurtosis(mean, weight, solution.psi)[0]
    return float(1.1 + 3 * np.sqrt(kurtosis / residual_df))


def understatement(solution: Solution, dataset: Dataset) -> float | None:
    """Return the ratio of Pearson's dispersion to one that was estimated by likelihood, if it is beyond chance.

    The two agree only if the response has the family's shape. The coefficients' true errors follow Pearson's.
    """
    if not may_understate(solution) or solution.setup.is_fixed[solution.space.n_covariance]:
        return None
    n_rows = solution.model.family.likelihood.n_pearson_rows(dataset.constants, dataset.informative)
    ratio = solution.dispersion / solution.psi[0] * solution.residuals.df / n_rows
    return float(ratio) if ratio > ratio_by_chance(solution, dataset) else None
