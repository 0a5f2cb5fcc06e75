"""Who holds the mean of a field: its effects, or the intercept."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.system.problem import Problem
from bigglmm.system.solution import Solution
from bigglmm.system.system import System, solve


def constant_of(solution: Solution, k: int) -> Floats:
    """The x whose fixed part adds 1 to every row, as adding 1 to each of a term's effects does."""
    model, gram, ones = solution.model, solution.gram, np.zeros(len(solution.coef))
    ones[model.spans[k]] = 1
    if not model.wide.any():
        return np.append(np.zeros(model.n_sparse), np.linalg.solve(gram.XtWX, gram.times(ones)[model.n_sparse :]))
    space = solution.space
    off = np.where(space.is_variance, space.lower, solution.theta)
    return ~model.is_random * solve(solution.factored.system.factor(off, gram).joint, gram.times(ones))


def settle_means(problem: Problem, solution: Solution) -> Solution:
    """A term's effects sum to zero if, and only if, their mean has no bound and an intercept can hold it."""
    model, x = solution.model, solution.coef.copy()
    for k, (structure, at) in enumerate(zip(model.structures, problem.space.slices, strict=True)):
        centred = model.has_intercept and structure.mean_is_unbounded(solution.theta[at])
        if centred != structure.setting.centred:
            model = model.with_setting(k, centred=centred)
            x += centred * (mean := x[model.spans[k]].mean()) * constant_of(solution, k)
            x[model.spans[k]] -= centred * mean
    if model is solution.model:
        return solution
    system = System(model, solution.gram.sparsity, problem.exact, problem.seed, problem.rows.executor.threads)
    factored = system.factor(solution.theta, solution.gram)
    covariance = solution.covariance + factored.joint.covariance - solution.factored.joint.covariance
    return replace(solution, model=model, coef=x, covariance=covariance, known_factors=factored)
