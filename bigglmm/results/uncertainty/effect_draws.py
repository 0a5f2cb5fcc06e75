"""A fit's small problem at its estimates, and draws of its effects."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.catalog import site_term
from bigglmm.estimators.mcmc.draws import Draws, poor_mixing
from bigglmm.estimators.mcmc.estimators import CHAINS
from bigglmm.estimators.mcmc.samplers import Chains, choose_sampler
from bigglmm.estimators.mcmc.whitening import Frame
from bigglmm.estimators.sites.fit import small_problem
from bigglmm.estimators.sites.mode import find_mode
from bigglmm.estimators.sites.problem import SiteProblem
from bigglmm.estimators.sites.reduction import TooLarge, reduce_jointly
from bigglmm.findings import Finding
from bigglmm.fitting.reopening import Origin, reopen
from bigglmm.linalg.dense import cholesky
from bigglmm.results.analysis import tables
from bigglmm.runtime import Executor
from bigglmm.system.problem import Problem
from bigglmm.system.solution import Solution, coef_in_layout
from bigglmm.system.system import solve


def at_estimates(
    solution: Solution, origin: Origin, executor: Executor, purpose: str, seed: int | None = None
) -> tuple[Problem, int]:
    """Read a fit's rows for an analysis at its estimates, and give the number of the term whose sites it is about."""
    model = solution.model
    k = site_term(model.design.roles.formula.random)
    if k is None or not model.family.has_likelihood:
        raise BigGLMMError(
            f"{purpose} needs a family with a likelihood, and a spatial or grouping term with one effect a level."
        )
    for predictor in model.family.further_predictors:
        raise BigGLMMError(f"{purpose} is not for a model with {predictor.name}=. Use predict, or bootstrap.")
    assert origin.source is not None
    problem = reopen(solution, origin.source, origin.control, executor, seed, reml=False)
    for j, structure in enumerate(model.structures):
        if problem.model.structures[j].setting.centred != structure.setting.centred:
            problem = replace(problem, model=problem.model.with_setting(j, centred=structure.setting.centred))
    return problem, k


def _check_room(numbers: int, executor: Executor) -> None:
    if 8 * numbers > executor.memory_limit / 4:
        raise BigGLMMError(
            f"The draws would take {8 * numbers / 1e9:.1f} GB. Ask for fewer of them, or raise memory_limit."
        )


def _draw(problem: Problem, small: SiteProblem) -> tuple[Floats, Chains]:
    """Run the chains on a small problem, and give the draws of its effects in columns."""
    control, executor = problem.control, problem.rows.executor
    chains = Chains(choose_sampler(small, control.sampler), control.chains or CHAINS, problem.seed, executor)
    count = control.draws or 1000
    _check_room(len(chains) * count * (small.q if small.joint is None else problem.model.n_sparse), executor)
    normal = find_mode(small, small.start)
    frame = Frame.of(normal)
    return frame.effects(chains.run(normal, frame, count))[1], chains


def _draw_given_the_others(problem: Problem, solution: Solution, k: int, x: Floats) -> tuple[Floats, Chains]:
    """Draw term k's effects with any other terms held at x."""
    for widen in (1, 3, 9):
        small = small_problem(problem, solution, k, x, solution.theta, widen=widen)
        draws, chains = _draw(problem, small)
        if small.covers(small.beta0, draws):
            return draws, chains
    raise BigGLMMError("The draws keep leaving the range in which the sites' rows were summarised. Fit again.")


def _moves_with_the_others(solution: Solution, k: int, count: int, problem: Problem) -> Floats:
    """Draw the other terms' effects from their normal approximation, and give how far term k's follow them."""
    model = solution.model
    is_other = model.is_random.copy()
    is_other[model.spans[k]] = False
    others = np.flatnonzero(is_other)
    _check_room(len(is_other) * len(others), problem.rows.executor)
    units = np.zeros((len(is_other), len(others)))
    units[others, np.arange(len(others))] = 1
    covariance = solve(solution.factored.random, units)
    normals = np.random.default_rng([problem.seed, 0]).normal(size=(len(others), count))
    return covariance[model.spans[k]] @ np.linalg.solve(cholesky(covariance[others]).T, normals)


def _draws_of(problem: Problem, solution: Solution, k: int) -> tuple[Floats, Chains]:
    """Draw term k's effects given the data, with the other terms' effects integrated out."""
    x, is_alone = coef_in_layout(solution, problem.model), len(solution.model.structures) == 1
    if not is_alone and problem.control.sampler in (None, "laplace"):
        with suppress(TooLarge):
            draws, chains = _draw(problem, reduce_jointly(problem, k, x, solution.theta)[0])
            return draws[problem.model.spans[k]], chains
    draws, chains = _draw_given_the_others(problem, solution, k, x)
    return draws if is_alone else draws + _moves_with_the_others(solution, k, draws.shape[1], problem), chains


def sample_effects(solution: Solution, origin: Origin, seed: int | None) -> tuple[Draws, list[Finding]]:
    """Draw one term's effects given the data and the estimates, and say if the chains mixed badly."""
    with origin.executor() as executor:
        problem, k = at_estimates(solution, origin, executor, "sample", seed)
        effects, chains = _draws_of(problem, solution, k)
    if (trend := solution.trend(k)) is not None:
        values, slope = trend
        effects = effects + values[:, None] * (slope @ solution.coef[solution.model.n_sparse :])
    structure = solution.model.structures[k]
    by_chain = effects.T.reshape(len(chains), -1, structure.size).copy()
    draws = Draws(structure.name, by_chain, tables.level_index(structure), chains.sampler, chains.acceptance)
    return draws, poor_mixing(draws.ess, draws.rhat, chains.sampler)
