"""Handing a fit's small problem to the expansions and the Monte Carlo methods, and taking their answer back."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.covariance import field_of
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.accounts import with_accounts
from bigglmm.estimators.candidate import Unfinished
from bigglmm.estimators.catalog import METHODS, TRANSFORM, site_term, suits
from bigglmm.estimators.laplace.false_peaks import fields_at_risk, is_vague
from bigglmm.estimators.laplace.fit import fit_laplace
from bigglmm.estimators.last_pass import LastPass
from bigglmm.estimators.mcmc.estimators import MonteCarlo
from bigglmm.estimators.mcmc.variogram import variogram_start
from bigglmm.estimators.pql.iteration import judge_separation
from bigglmm.estimators.sites import deterministic as estimators
from bigglmm.estimators.sites import reduction
from bigglmm.estimators.sites.mode import diagonal
from bigglmm.estimators.sites.problem import SiteFit, SiteProblem
from bigglmm.findings import Finding
from bigglmm.findings.convergence import FewImportanceWeights, MonteCarloNotConverged, PoorMixing
from bigglmm.findings.estimators import SummarisedBySite
from bigglmm.linalg.factor import NotPositive
from bigglmm.system.journal import Journal
from bigglmm.system.method import Method
from bigglmm.system.problem import Problem
from bigglmm.system.records import EffectMeans, Estimation, Uncertainty
from bigglmm.system.solution import ConditionalEffects, Solution, coef_in_layout

_MOVED = 0.5  # standard errors by which the held coefficients may move before the rows are summarised again
_ROUNDS = 4
_KEPT_DRAWS = 2**21  # numbers
_FEW_CELLS = 50  # a site, below which it matters that what varies within sites is only as good as Laplace's


def small_problem(
    problem: Problem, solution: Solution, k: int, x: Floats, v: Floats, summarise: bool = False, widen: float = 1.0
) -> SiteProblem:
    """Reduce the rows to the sites of term k, with any other terms held at x."""
    reduction.check_sites(problem, k)
    variance = solution.factored.random.entries()[solution.gram.sparsity.starts[solution.model.spans[k]]]
    summarise = summarise or not reduction.keeps_cells(problem, k)
    same = solution.model.n_dense == problem.model.n_dense
    gram = solution.gram if same or not summarise else problem.passes.observed(x, problem.space.psi(v)).gram
    return reduction.reduce(problem, k, x, v, gram, np.maximum(variance, 1e-24), summarise, widen)


def _estimate(problem: Problem, small: SiteProblem, method: str, journal: Journal, starts: list[Floats]) -> SiteFit:
    """Run a method on the small problem. starts: further points from which to seek Laplace's maximum first."""
    control, is_field = problem.control, small.structure.term.is_geostatistical

    def report(criterion: float, distance: float) -> None:
        journal.record(method, criterion, distance)

    if not METHODS[method].is_monte_carlo:
        return estimators.estimate(small, method, control, report, starts)
    if is_field and small.joint is None:
        v = np.append(variogram_start(field_of(small.structure), small.b0), small.v0[small.space.n_covariance :])
        starts = [*starts, np.append(small.beta0[: small.p], small.space.started(v, None))]
    z = small.start
    if not control.start:
        best = estimators.laplace_maximum(small, [small.start, *starts])
        is_false = is_field and fields_at_risk(problem.model) and is_vague(problem.model, diagonal(best.point.normal.C))
        z = z if is_false else best.v
    return getattr(MonteCarlo(small, method, control, problem.seed, problem.rows.executor, report), method)(z)


def _start(problem: Problem, solution: Solution) -> tuple[Floats, Floats]:
    """Give a solution's x and v as a start for the problem."""
    return coef_in_layout(solution, problem.model), problem.space.started(solution.theta, None)


def _of_one_term(problem: Problem, solution: Solution, method: str, journal: Journal) -> tuple[SiteProblem, SiteFit]:
    """Fit a model with one random term. Where its rows are summarised, they are so again until the estimates settle."""
    model, space, keeps_cells = problem.model, problem.space, reduction.keeps_cells(problem, 0)
    x, v = _start(problem, solution)
    if not keeps_cells and not space.is_fixed[space.n_covariance :].all():
        # The summaries hold the family's parameters, so those must not be whatever the first method left.
        reduction.check_sites(problem, 0)
        laplace = fit_laplace(problem, solution.estimation.blocks, journal, (x, v, solution.plan))
        solution = with_accounts(problem, laplace.solution, laplace.last, laplace.covariance)
        x, v = _start(problem, solution)

    starts = []
    if method.startswith("la") and suits(TRANSFORM, model.family) and model.family.is_canonical and keeps_cells:
        starts.append(estimators.transformation_start(small_problem(problem, solution, 0, x, v, summarise=True)))

    widen = 1.0
    for attempt in range(_ROUNDS):
        small = small_problem(problem, solution, 0, x, v, method == "transform", widen)
        started = reduction.started(small, None if attempt else problem.control.start)
        found = _estimate(problem, started, method, journal, starts)
        move = found.beta - small.beta0
        if found.covered and (method == "transform" or move @ small.information @ move <= _MOVED**2):
            return small, _with_held_errors(small, found, solution)
        x, v = np.append(found.mode, found.beta), found.v
        widen *= 1 if found.covered else 2
    return small, replace(_with_held_errors(small, found, solution), converged=False)


def _with_held_errors(small: SiteProblem, found: SiteFit, before: Solution) -> SiteFit:
    """Give the family's parameters, if the summaries held them, the covariance of the fit that they came from."""
    k = small.space.n_covariance
    if not small.summarised or k == len(found.v):
        return found
    spread = found.spread.copy()
    spread[k:, k:] = before.uncertainty.cov_theta[k:, k:]
    return replace(found, spread=spread)


def _of_several_terms(
    problem: Problem, solution: Solution, k: int, method: str, journal: Journal
) -> tuple[SiteProblem, SiteFit]:
    """Fit all the terms together, by a Monte Carlo method."""
    small, _ = reduction.reduce_jointly(problem, k, *_start(problem, solution))
    return small, _estimate(problem, reduction.started(small, problem.control.start), method, journal, [])


def fit_over_sites(problem: Problem, solution: Solution, method: Method, journal: Journal) -> Unfinished:
    """Fit by a method over the sites, starting from a solution of the same model."""
    model = problem.model
    k = site_term(model.design.roles.formula.random)
    assert k is not None
    if model.wide.any():
        raise BigGLMMError(f"{method} with REML cannot take a fixed factor of so many levels. Make it a random term.")
    if len(model.structures) == 1:
        small, found = _of_one_term(problem, solution, method.name, journal)
    else:
        small, found = _of_several_terms(problem, solution, k, method.name, journal)
    return _adopt(problem, solution, small, found, method.name, journal)


@contextmanager
def explaining_breakdown(problem: Problem, method: Method) -> Iterator[None]:
    """Turn a singular system into an error that names its cause."""
    model = problem.model
    k = site_term(model.design.roles.formula.random)
    assert k is not None
    try:
        yield
    except NotPositive:
        judge_separation(problem, None)
        raise BigGLMMError(
            f"{method} broke down: the covariance of {model.structures[k].name} is singular, or its effects have no "
            "proper mode. Add nugget=True to a field, or leave method out."
        ) from None


def _on_summaries(problem: Problem, small: SiteProblem, method: str) -> Finding:
    """Say what is only approximate once the rows are summarised."""
    space = problem.space
    held = [space.parameters[i].name for i in range(space.n_covariance, len(space)) if not space.is_fixed[i]]

    varies_within = bool(held) or np.abs(small.information).max(initial=0) > 1e-6
    has_few_rows = method != "transform" and varies_within and problem.dataset.sums.cells < _FEW_CELLS * small.q
    return SummarisedBySite(tuple(held), bool(has_few_rows))


def _adopt(
    problem: Problem, before: Solution, small: SiteProblem, found: SiteFit, method: str, journal: Journal
) -> Unfinished:
    """Make a whole solution of the small problem's fit."""
    model, space, rows = problem.model, problem.space, problem.dataset.informative
    x, v, psi = np.append(found.mode, found.beta), found.v, space.psi(found.v)
    moments = problem.passes.observed(x, psi)
    judge_separation(problem, moments.gram)
    if model.family.is_canonical and not model.family.has_dispersion:
        last = LastPass(x.copy(), psi, moments, rows)
    else:
        last = LastPass.take(problem.passes, x.copy(), space.unit_psi(v), rows)

    notes = [*found.notes, _on_summaries(problem, small, method)] if small.summarised else list(found.notes)
    distance = found.distance
    is_explained = any(
        note.warning and note.is_a(PoorMixing, FewImportanceWeights, MonteCarloNotConverged) for note in notes
    )
    if not found.converged and not is_explained and distance is None:
        distance = _MOVED

    conditional, draws = None, found.draws
    shift = None
    if draws is not None:
        x[: model.n_sparse] = draws.mean(1)
    elif found.shift is not None:
        shift = np.append(found.shift, np.zeros(model.n_dense))
    if draws is not None and small.joint is None:  # several terms keep the normal covariance, which ties them together
        kept = draws[:, :: max(draws.size // _KEPT_DRAWS, draws.shape[1] // 2048, 1)]
        covariance = draws.var(1, ddof=1) if small.is_independent else np.cov(draws)
        conditional = ConditionalEffects(0, covariance, kept.astype(np.float32))

    spread, flat = np.nan_to_num(found.spread), np.isnan(found.spread.diagonal())
    solution = Solution(
        model,
        METHODS[method],
        x,
        v,
        moments.gram,
        found.covariance,
        space.table(v, spread),
        found.converged,
        problem.setup,
        Estimation(before.estimation.blocks, distance, found.llf_se, monte_carlo=found.monte_carlo),
        Uncertainty(spread),
        found.llf,
        plan=before.plan,
        notes=notes,
        effect_means=EffectMeans(shift),
        conditional=conditional,
        known_factors=problem.system.factor(v, moments.gram),
    )
    return Unfinished(problem, solution, last, spread, flat)
