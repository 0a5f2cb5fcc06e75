"""Whether the mean of a field is part of its effects, or of the intercept."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.system.blocks import solve
from bigglmm.system.problem import Problem
from bigglmm.system.solution import Solution
from bigglmm.system.system import System


def settle_means(problem: Problem, solution: Solution) -> Solution:
    """Return the solution with each field's mean where it is reported: in the intercept, or in the effects.

    A term's effects then sum to zero if, and only if, their mean has no bound and a coefficient can stand for it. The
    fitted values do not change.
    """
    model = solution.model
    coef = solution.coef.copy()
    for k, (structure, part) in enumerate(zip(model.structures, problem.space.slices, strict=True)):
        centred = structure.mean_is_unbounded(solution.theta[part]) and model.holds_mean_of(structure.term)
        if centred == structure.setting.centred:
            continue
        model = model.with_setting(k, centred=centred)
        if centred:
            mean = coef[model.spans[k]].mean()
            coef += mean * _unit_intercept(solution, k)
            coef[model.spans[k]] -= mean
    if model is solution.model:
        return solution

    # The covariance changes by as much as the working model's does, which keeps whatever the estimator added to it.
    system = System(model, solution.gram.sparsity, problem.exact, problem.seed, problem.rows.executor.threads)
    factored = system.factor(solution.theta, solution.gram)
    covariance = solution.covariance + factored.joint.covariance - solution.factored.joint.covariance
    return replace(solution, model=model, coef=coef, covariance=covariance, known_factors=factored)


def _unit_intercept(solution: Solution, k: int) -> Floats:
    """Return the coef whose fixed part adds to every row what adding 1 to each effect of term k does."""
    model = solution.model
    gram = solution.gram
    ones = np.zeros(len(solution.coef))
    ones[model.spans[k]] = 1
    right = gram.times(ones)
    if not model.wide.any():
        beta = np.linalg.solve(gram.XtWX, right[model.n_sparse :])
        return np.append(np.zeros(model.n_sparse), beta)

    # The levels of a wide factor are in the sparse block, so the regression is the whole system's at variances of 0.
    space = solution.space
    without_effects = np.where(space.is_variance, space.lower, solution.theta)
    factored = solution.factored.system.factor(without_effects, gram)
    return ~model.is_random * solve(factored.joint, right)
