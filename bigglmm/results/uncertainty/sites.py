"""A fit's problem, read again for an analysis of one term's sites at the estimates."""

from __future__ import annotations

from dataclasses import replace

from bigglmm.errors import BigGLMMError
from bigglmm.estimators.catalog import site_term
from bigglmm.fitting.reopening import Origin, reopen
from bigglmm.runtime import Executor
from bigglmm.system.problem import Problem
from bigglmm.system.solution import Solution


def reopen_for_sites(
    solution: Solution, origin: Origin, executor: Executor, purpose: str, seed: int | None = None
) -> tuple[Problem, int]:
    """Read a fit's rows, and return its problem and the number of the term whose levels are the sites.

    `purpose` is the name of the call, for a refusal.
    """
    model = solution.model
    k = site_term(model.design.roles.formula.random)
    if k is None or not model.family.has_likelihood:
        raise BigGLMMError(
            f"{purpose} needs a family with a likelihood, and a spatial or grouping term with one effect a level."
        )
    if model.family.further_predictors:
        argument = model.family.further_predictors[0].name
        raise BigGLMMError(f"{purpose} is not for a model with {argument}=. Use predict, or bootstrap.")
    assert origin.source is not None
    problem = reopen(solution, origin.source, origin.control, executor, seed, reml=False)
    # Without REML a term may be centred otherwise, and the estimates are those of the fit's centring.
    for j, structure in enumerate(model.structures):
        if problem.model.structures[j].setting.centred != structure.setting.centred:
            problem = replace(problem, model=problem.model.with_setting(j, centred=structure.setting.centred))
    return problem, k
