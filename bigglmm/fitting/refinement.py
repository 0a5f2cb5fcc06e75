"""A fit made again by another method, from its rows."""

from __future__ import annotations

from dataclasses import replace

from bigglmm.control import Blocks
from bigglmm.covariance import STRUCTURES
from bigglmm.covariance.graph import Neighbours
from bigglmm.design.variables import Roles
from bigglmm.errors import BigGLMMError, suggest
from bigglmm.estimators.catalog import REFINEMENTS, check_method, method_named, sets_up_for_likelihood
from bigglmm.estimators.setup import set_up
from bigglmm.findings import Finding, warnings_first
from bigglmm.findings.columns import AliasedColumns, NearlyAliasedColumns
from bigglmm.findings.estimators import NoRemlForm
from bigglmm.fitting import provenance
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

_SIZE_OPTIONS = ("k", "neighbours", "grown")  # among the options that a fit may have chosen


def refine_fit(solution: Solution, origin: Origin, name: str, reml: bool | None, seed: int | None) -> Solution:
    """Fit again by another method, and record how far each estimate moved. A `reml` of None keeps the fit's choice."""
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
    if _leaves_sizes_open(solution, method):
        refined = _refit_choosing_sizes(solution, origin, method, reml, seed)
    else:
        refined = refit(solution, origin, method, reml, seed)
    refined = with_moves(solution, refined)
    record = provenance.of_refinement(solution, refined, origin.control)
    return replace(refined, provenance=record, notes=warnings_first(refined.notes + notes))


def refit(
    solution: Solution,
    origin: Origin,
    method: Method,
    reml: bool | None,
    seed: int | None = None,
    roles: Roles | None = None,
) -> Solution:
    """Fit again as a direct call with this method would, at the same k and neighbours unless `roles` has others."""
    _check_applies(method, solution, origin, reml=bool(reml))
    with origin.executor() as executor:
        if method.is_over_sites and roles is None:
            return _refit_over_sites(solution, origin, executor, method, reml=bool(reml), seed=seed)
        problem = set_up_again(solution, origin, executor, method, reml, seed, roles)
        return solve(problem, method, _blocks_of(solution), Journal(executor))


def set_up_again(
    solution: Solution,
    origin: Origin,
    executor: Executor,
    method: Method,
    reml: bool | None,
    seed: int | None = None,
    roles: Roles | None = None,
) -> Problem:
    """Read a fit's rows, and set up the problem as a new call would, with `roles` in place of the fit's if given.

    Nothing is kept of what the fit found, such as coefficients at infinity.
    """
    assert origin.source is not None
    model = solution.model
    reopened = reopen(solution, origin.source, origin.control, executor, seed)
    dataset = reopened.dataset
    if roles is not None:
        dataset = replace(dataset, design=replace(dataset.design, roles=roles))
    graphs = _graphs_of(model)
    for_likelihood = sets_up_for_likelihood(method, model.family)
    return set_up(dataset, model.family, graphs, executor, origin.control, for_likelihood, reml, reopened.seed)


def serves(method: Method, solution: Solution, origin: Origin, reml: bool = False) -> bool:
    """Tell whether a method applies to a fit's model."""
    try:
        _check_applies(method, solution, origin, reml=reml)
    except BigGLMMError:
        return False
    return True


def has_reml_likelihood(solution: Solution) -> bool:
    """Tell whether a fit is by REML throughout. A default fit may take only its variances from REML."""
    return solution.model.reml and solution.llf_by is None


def _check_applies(method: Method, solution: Solution, origin: Origin, *, reml: bool) -> None:
    roles = solution.model.design.roles
    is_robust = roles.cluster is not None
    check_method(method, roles.formula.penalised, solution.model.family, reml, origin.control, is_robust)


def _graphs_of(model: Model) -> dict[str, Neighbours]:
    return {name: graph for term in model.terms for name, graph in term.setting.graphs.items()}


def _blocks_of(solution: Solution) -> Blocks:
    """Return the name of a fit's plan. One that the user spelled out is not kept, and all give the same answer."""
    return "support" if solution.estimation.blocks == "support" else "auto"


def _leaves_sizes_open(solution: Solution, method: Method) -> bool:
    """Tell whether a direct call with this method would choose a `k` or a number of neighbours."""
    model = solution.model
    has_open_k = any(smooth.grows for smooth in model.design.roles.formula.smooths)
    has_open_field = any(term.approximation is not None and term.approximation.is_chosen for term in model.terms)
    return has_open_field or (method.is_automatic and has_open_k)


def _refit_choosing_sizes(
    solution: Solution, origin: Origin, method: Method, reml: bool | None, seed: int | None
) -> Solution:
    """Make the direct call itself, which raises the sizes that are left open until its answer stops moving."""
    _check_applies(method, solution, origin, reml=bool(reml))
    model = solution.model
    source = origin.rows(None, "refine")
    with origin.executor() as executor:
        seed = reopen(solution, source, origin.control, executor, seed).seed  # this refuses rows that have changed
    spec = Specification(
        roles=_without_chosen_sizes(model.design.roles),
        source=source,
        family=model.family,
        graphs=_graphs_of(model),
        method=method,
        reml=reml,
        blocks=_blocks_of(solution),
        missing="drop",
        seed=seed,
        control=origin.control,
    )
    with origin.executor() as executor:
        return estimate(spec, executor)


def _without_chosen_sizes(roles: Roles) -> Roles:
    """Return the roles with the sizes open again. The choices of how to read the rows stay."""
    choices = {
        name: {option: value for option, value in options.items() if option not in _SIZE_OPTIONS}
        for name, options in roles.formula.chosen.items()
    }
    return replace(roles, formula=parse(roles.formula.text, STRUCTURES, choices))


def _refit_over_sites(
    solution: Solution, origin: Origin, executor: Executor, method: Method, *, reml: bool, seed: int | None
) -> Solution:
    """Run a method over the sites. It searches for a start itself, so the fit only saves it the passes of PQL."""
    assert origin.source is not None
    problem = reopen(solution, origin.source, origin.control, executor, seed, reml, dense=True)
    refined = solve_over_sites(problem, solution, method, Journal(executor))
    # A reopened problem does not look for aliased columns again.
    setup = refined.setup.but(aliases=solution.setup.aliases)
    notes_on_aliases = [note for note in solution.notes if note.is_a(AliasedColumns, NearlyAliasedColumns)]
    return replace(refined, setup=setup, notes=refined.notes + notes_on_aliases)
