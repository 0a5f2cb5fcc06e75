"""A fit's small problem at its estimates, and draws of its effects."""

from __future__ import annotations

from dataclasses import replace

from bigglmm.analysis import tables
from bigglmm.errors import BigGLMMError, Note
from bigglmm.fitting.over_sites import (
    small_problem,
)
from bigglmm.fitting.reopening import Origin, carried, reopen
from bigglmm.mcmc.draws import Draws, poor_mixing
from bigglmm.mcmc.estimators import CHAINS
from bigglmm.mcmc.frame import Frame
from bigglmm.mcmc.samplers import Chains, choose_sampler
from bigglmm.runtime import Executor
from bigglmm.sites.methods import site_term
from bigglmm.sites.mode import find_mode
from bigglmm.sites.problem import SiteProblem
from bigglmm.system.problem import Problem
from bigglmm.system.solution import Solution


def at_estimates(
    solution: Solution, origin: Origin, executor: Executor, purpose: str, seed: int | None = None, widen: float = 1.0
) -> tuple[Problem, SiteProblem, int]:
    """The small problem of a fit, with its parameters as they are."""
    model = solution.model
    if (k := site_term(model.design.roles.formula.random)) is None or not model.family.has_likelihood:
        raise BigGLMMError(
            f"{purpose} needs a family with a likelihood, and a spatial or grouping term with one effect a level."
        )
    if model.q:
        raise BigGLMMError(f"{purpose} is not for a model with {model.family.zeros}=. Use predict, or bootstrap.")
    assert origin.source is not None
    problem = reopen(solution, origin.source, origin.control, executor, seed, reml=False)
    if problem.model.structures[k].setting.centred != model.structures[k].setting.centred:
        problem = replace(problem, model=problem.model.with_setting(k, centred=model.structures[k].setting.centred))
    return problem, small_problem(problem, solution, k, carried(solution, problem.model), solution.v, widen=widen), k


def sample_effects(solution: Solution, origin: Origin, seed: int | None) -> tuple[Draws, list[Note]]:
    control = origin.control
    with origin.executor() as executor:
        for widen in (1, 3, 9):
            problem, small, k = at_estimates(solution, origin, executor, "sample", seed, widen)
            chains = Chains(choose_sampler(small, control.sampler), control.chains or CHAINS, problem.seed, executor)
            if (size := 8 * len(chains) * (control.draws or 1000) * small.q) > executor.memory_limit / 4:
                raise BigGLMMError(
                    f"So many draws would take {size / 1e9:.1f} GB. Ask for fewer, or raise memory_limit."
                )
            frame = Frame.of(normal := find_mode(small, small.start))
            b = frame.effects(chains.run(normal, frame, control.draws or 1000))[1]
            if all(small.terms.covers(small.eta(normal.beta, end)) for end in (b.min(1), b.max(1))):
                break
        else:
            raise BigGLMMError("The draws keep leaving the range in which the sites' rows were summarised. Fit again.")
    if (line := solution.trend(k)) is not None:
        b = b + line[0][:, None] * (line[1] @ solution.x[solution.model.m :])
    levels = tables.level_index(solution.model.structures[k])
    draws = Draws(
        small.structure.name, b.T.reshape(len(chains), -1, small.q).copy(), levels, chains.sampler, chains.acceptance
    )
    return draws, poor_mixing(draws.ess, draws.rhat, chains.sampler)
