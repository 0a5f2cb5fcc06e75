"""Draws of one term's effects given the data, at the estimates."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.mcmc.draws import Draws, poor_mixing
from bigglmm.estimators.mcmc.estimators import CHAINS
from bigglmm.estimators.mcmc.samplers import Chains, choose_sampler
from bigglmm.estimators.mcmc.whitening import Whitening
from bigglmm.estimators.sites.mode import find_mode
from bigglmm.estimators.sites.problem import SiteProblem
from bigglmm.estimators.sites.reduction import TooLarge, reduce_jointly, small_problem
from bigglmm.findings import Finding
from bigglmm.fitting.reopening import Origin
from bigglmm.linalg.dense import cholesky
from bigglmm.results.terms import level_index
from bigglmm.results.uncertainty.sites import reopen_for_sites
from bigglmm.runtime import Executor
from bigglmm.system.blocks import solve
from bigglmm.system.problem import Problem
from bigglmm.system.solution import Solution, coef_in_layout

_DEFAULT_DRAWS = 1000  # from each chain
_MEMORY_SHARE = 0.25  # of the limit, that one array may take
_WIDENINGS = (1, 3, 9)  # of the range in which the sites' rows are summarised, tried in turn


def _check_memory(n_numbers: int, executor: Executor) -> None:
    n_bytes = 8 * n_numbers
    if n_bytes > _MEMORY_SHARE * executor.memory_limit:
        raise BigGLMMError(
            f"The draws would take {n_bytes / 1e9:.1f} GB. Ask for fewer of them, or raise memory_limit."
        )


def _run_chains(problem: Problem, small: SiteProblem) -> tuple[Floats, Chains]:
    """Run the chains on a small problem, and return the draws of its effects in columns."""
    control, executor = problem.control, problem.rows.executor
    chains = Chains(choose_sampler(small, control.sampler), control.chains or CHAINS, problem.seed, executor)
    n_draws = control.draws or _DEFAULT_DRAWS
    n_effects = small.n_sites if small.joint is None else problem.model.n_sparse
    _check_memory(len(chains) * n_draws * n_effects, executor)
    normal = find_mode(small, small.start)
    whitening = Whitening.of(normal)
    _, effects = whitening.effects(chains.run(normal, whitening, n_draws))
    return effects, chains


def _draw_given_other_terms(problem: Problem, solution: Solution, k: int, coef: Floats) -> tuple[Floats, Chains]:
    """Draw term k's effects with those of any other terms held at `coef`."""
    for widening in _WIDENINGS:
        small = small_problem(problem, solution, k, coef, solution.theta, widen=widening)
        draws, chains = _run_chains(problem, small)
        if small.covers(small.beta0, draws):
            return draws, chains
    raise BigGLMMError("The draws keep leaving the range in which the sites' rows were summarised. Fit again.")


def _moves_with_other_terms(problem: Problem, solution: Solution, k: int, n_draws: int) -> Floats:
    """Draw the other terms' effects from their normal approximation, and return how far term k's follow them."""
    model = solution.model
    is_other = model.is_random.copy()
    is_other[model.spans[k]] = False
    others = np.flatnonzero(is_other)
    _check_memory(len(is_other) * len(others), problem.rows.executor)
    unit_vectors = np.zeros((len(is_other), len(others)))
    unit_vectors[others, np.arange(len(others))] = 1
    covariance = solve(solution.factored.random, unit_vectors)
    # With Var(others) = L L', their draws are L z, and the regression of term k on those is Cov(k, others) L'^-1 z.
    z = np.random.default_rng([problem.seed, 0]).normal(size=(len(others), n_draws))
    return covariance[model.spans[k]] @ np.linalg.solve(cholesky(covariance[others]).T, z)


def _draw_term(problem: Problem, solution: Solution, k: int) -> tuple[Floats, Chains]:
    """Draw term k's effects given the data, with the other terms' effects integrated out."""
    coef = coef_in_layout(solution, problem.model)
    if len(solution.model.structures) == 1:
        return _draw_given_other_terms(problem, solution, k, coef)
    if problem.control.sampler in (None, "laplace"):  # the one sampler that takes several terms together
        with suppress(TooLarge):
            small, _ = reduce_jointly(problem, k, coef, solution.theta)
            draws, chains = _run_chains(problem, small)
            return draws[problem.model.spans[k]], chains
    draws, chains = _draw_given_other_terms(problem, solution, k, coef)
    return draws + _moves_with_other_terms(problem, solution, k, draws.shape[1]), chains


def sample_effects(solution: Solution, origin: Origin, seed: int | None) -> tuple[Draws, list[Finding]]:
    """Draw one term's effects given the data and the estimates, and say if the chains mixed badly."""
    with origin.executor() as executor:
        problem, k = reopen_for_sites(solution, origin, executor, "sample", seed)
        effects, chains = _draw_term(problem, solution, k)
    trend = solution.trend(k)
    if trend is not None:  # a second-order walk is reported with its straight line
        centred_times, slope = trend
        effects = effects + centred_times[:, None] * (slope @ solution.coef[solution.model.n_sparse :])
    structure = solution.model.structures[k]
    by_chain = effects.T.reshape(len(chains), -1, structure.size).copy()
    draws = Draws(structure.name, by_chain, level_index(structure), chains.sampler, chains.acceptance)
    return draws, poor_mixing(draws.ess, draws.rhat, chains.sampler)
