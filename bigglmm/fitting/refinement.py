"""A fit made again by another method, from its rows."""

from __future__ import annotations

from dataclasses import replace

from bigglmm.control import Blocks
from bigglmm.covariance import STRUCTURES
from bigglmm.covariance.graph import Neighbours
from bigglmm.design.variables import Roles
from bigglmm.errors import BigGLMMError, suggest
from bigglmm.estimators.catalog import (
    REFINEMENTS,
    check_method,
    method_named,
    sets_up_for_likelihood,
)
from bigglmm.estimators.setup import set_up
from bigglmm.findings import Finding, warnings_first
from bigglmm.findings.columns import AliasedColumns, NearlyAliasedColumns
from bigglmm.findings.estimators import NoRemlForm
from bigglmm.fitting import record
from bigglmm.fitting.estimation import estimate
from bigglmm.fitting.reopening import Origin, reopen
from bigglmm.fitting.solving import solve, solve_over_sites, with_moves
from bigglmm.fitting.specification import Specification
from bigglmm.formula import parse
from bigglmm.runtime import Executor
from bigglmm.system.journal import Journal
from bigglmm.system.method import Method
from bigglmm.system.model import Model
from bigglmm.system.problem import Problem
from bigglmm.system.solution import Solution

_SIZES = ("k", "neighbours", "grown")  # among the options that a fit may have chosen


def _check(solution: Solution, origin: Origin, method: Method, reml: bool) -> None:
    roles = solution.model.design.roles
    is_robust = roles.cluster is not None
    check_method(method, roles.formula.penalised, solution.model.family, reml, origin.control, is_robust)


def serves(method: Method, solution: Solution, origin: Origin, reml: bool = False) -> bool:
    """Tell whether a method applies to a fit's model."""
    try:
        _check(solution, origin, method, reml)
    except BigGLMMError:
        return False
    return True


def has_reml_likelihood(solution: Solution) -> bool:
    """Tell whether a fit is by REML throughout. A default fit may take only its variances from REML."""
    return solution.model.reml and solution.llf_by is None


def _graphs(model: Model) -> dict[str, Neighbours]:
    return {name: graph for term in model.terms for name, graph in term.setting.graphs.items()}


def set_up_again(
    solution: Solution,
    origin: Origin,
    executor: Executor,
    method: Method,
    reml: bool | None,
    seed: int | None = None,
    roles: Roles | None = None,
) -> Problem:
    """Read a fit's rows, and set up the problem as a new call would.

    Nothing is kept of what the fit found, such as coefficients at infinity. roles: in place of the fit's.
    """
    assert origin.source is not None
    reopened = reopen(solution, origin.source, origin.control, executor, seed)
    dataset, model = reopened.dataset, solution.model
    if roles is not None:
        dataset = replace(dataset, design=replace(dataset.design, roles=roles))
    exact = sets_up_for_likelihood(method, model.family)
    return set_up(dataset, model.family, _graphs(model), executor, origin.control, exact, reml, reopened.seed)


def refit(
    solution: Solution,
    origin: Origin,
    method: Method,
    reml: bool | None,
    seed: int | None = None,
    roles: Roles | None = None,
) -> Solution:
    """Fit again as a direct call with this method would, at the same k and neighbours unless `roles` has others."""
    _check(solution, origin, method, bool(reml))
    with origin.executor() as executor:
        if method.is_over_sites and roles is None:
            return _from_the_estimates(solution, origin, executor, method, bool(reml), seed)
        problem = set_up_again(solution, origin, executor, method, reml, seed, roles)
        return solve(problem, method, _blocks(solution), Journal(executor))


def _blocks(solution: Solution) -> Blocks:
    """Name a fit's plan. One that the user spelled out is not kept, and every plan gives the same answer."""
    return "support" if solution.estimation.blocks == "support" else "auto"


def _leaves_sizes_open(solution: Solution, method: Method) -> bool:
    """Tell whether a direct call with this method would choose a `k` or a number of neighbours."""
    model = solution.model
    has_open_k = any(smooth.grows for smooth in model.design.roles.formula.smooths)
    has_open_field = any(term.approximation is not None and term.approximation.is_chosen for term in model.terms)
    return has_open_field or (method.is_automatic and has_open_k)


def _with_sizes_chosen_again(
    solution: Solution, origin: Origin, method: Method, reml: bool | None, seed: int | None
) -> Solution:
    """Make the direct call itself, which raises the sizes that are left open until its own answer stops moving."""
    _check(solution, origin, method, bool(reml))
    model, source = solution.model, origin.rows(None, "refine")
    with origin.executor() as executor:
        seed = reopen(solution, source, origin.control, executor, seed).seed
    roles = model.design.roles
    readings = {
        name: {option: value for option, value in options.items() if option not in _SIZES}
        for name, options in roles.formula.chosen.items()
    }
    roles = replace(roles, formula=parse(roles.formula.text, STRUCTURES, readings))
    blocks = _blocks(solution)
    spec = Specification(
        roles, source, model.family, _graphs(model), method, reml, blocks, "drop", seed, origin.control
    )
    with origin.executor() as executor:
        return estimate(spec, executor)


def _from_the_estimates(
    solution: Solution, origin: Origin, executor: Executor, method: Method, reml: bool, seed: int | None
) -> Solution:
    """Run a method over the sites. It searches for its own start, so the fit only saves it the passes of PQL."""
    assert origin.source is not None
    problem = reopen(solution, origin.source, origin.control, executor, seed, reml, dense=True)
    refined = solve_over_sites(problem, solution, method, Journal(executor))
    refined = replace(refined, setup=refined.setup.but(aliases=solution.setup.aliases))
    on_aliases = [note for note in solution.notes if note.is_a(AliasedColumns, NearlyAliasedColumns)]
    return replace(refined, notes=refined.notes + on_aliases)


def refine_fit(solution: Solution, origin: Origin, name: str, reml: bool | None, seed: int | None) -> Solution:
    """Fit again by another method, and record how far each estimate moved. reml: None keeps the fit's choice."""
    if not isinstance(name, str) or name not in REFINEMENTS:
        hint = suggest(str(name), REFINEMENTS)
        raise BigGLMMError(f"refine takes one of {', '.join(REFINEMENTS)}, not {name!r}.{hint}")
    method = method_named(name)
    notes: list[Finding] = []
    if reml is None and has_reml_likelihood(solution):
        reml = serves(method, solution, origin, reml=True)
        if not reml:
            notes.append(NoRemlForm(method.name))
    elif reml is None and not method.is_automatic:
        reml = False
    again = _with_sizes_chosen_again if _leaves_sizes_open(solution, method) else refit
    refined = with_moves(solution, again(solution, origin, method, reml, seed))
    refined = replace(refined, provenance=record.of_refinement(solution, refined, origin.control))
    return replace(refined, notes=warnings_first(refined.notes + notes))
