"""Handing a fit's small problem to the expansions and the Monte Carlo methods, and taking their answer back."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.covariance import field_of
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.candidate import Unfinished
from bigglmm.estimators.catalog import LA1, LA2A, LA2B, LAPLACE, TRANSFORM, leading_term, suits
from bigglmm.estimators.diagnosis import refuse_if_separated
from bigglmm.estimators.laplace.false_maxima import fields_at_risk, is_vague
from bigglmm.estimators.last_pass import LastPass, observed_weights_serve
from bigglmm.estimators.marginal import fit_by_laplace
from bigglmm.estimators.mcmc.estimators import MonteCarlo
from bigglmm.estimators.mcmc.variogram import variogram_start
from bigglmm.estimators.sites import reduction
from bigglmm.estimators.sites.deterministic import fit_deterministic, laplace_maximum, transformation_start
from bigglmm.estimators.sites.likelihood import SitePoint
from bigglmm.estimators.sites.mode import diagonal
from bigglmm.estimators.sites.problem import SiteFit, SiteProblem
from bigglmm.estimators.start import FitRun, Start
from bigglmm.findings import Finding
from bigglmm.findings.convergence import FewImportanceWeights, MonteCarloNotConverged, PoorMixing
from bigglmm.findings.estimators import SummarisedBySite
from bigglmm.linalg.factor import NotPositive
from bigglmm.system.journal import Journal
from bigglmm.system.method import Method
from bigglmm.system.model import Model
from bigglmm.system.problem import Problem
from bigglmm.system.records import EffectMeans, Estimation, Uncertainty
from bigglmm.system.solution import ConditionalEffects, Solution, coef_in_layout

_MAX_MOVE = 0.5  # standard errors by which what varies within sites may move before the rows are summarised again
_MAX_ROUNDS = 4
_KEPT_NUMBERS = 2**21  # in the draws that a solution keeps
_KEPT_DRAWS = 2048
_FEW_CELLS = 50  # a site, below which it matters that what varies within sites is only as good as Laplace's


def fit_over_sites(problem: Problem, solution: Solution, method: Method, journal: Journal) -> Unfinished:
    """Fit by a method over the sites, starting from a solution of the same model."""
    model = problem.model
    if model.wide.any():
        raise BigGLMMError(f"{method} with REML cannot take a fixed factor of so many levels. Make it a random term.")
    if len(model.structures) == 1 and not model.structures[0].term.slope:
        small, fit = _of_one_term(problem, solution, method, journal)
    else:  # which only the Monte Carlo methods take
        start = _start(problem, solution)
        small, _ = reduction.reduce_jointly(problem, _site_term(model), start.coef, start.theta)
        fit = _estimate(problem, reduction.started(small, problem.control.start), method, journal, [])
    return _adopted(problem, solution, small, fit, method)


@contextmanager
def explaining_breakdown(problem: Problem, method: Method) -> Iterator[None]:
    """Turn a singular system in a method over the sites into an error that names its cause."""
    try:
        yield
    except NotPositive:
        refuse_if_separated(problem, None)
        name = problem.model.structures[_site_term(problem.model)].name
        raise BigGLMMError(
            f"{method} broke down: the covariance of {name} is singular, or its effects have no proper mode. Add "
            "nugget=True to a field, or leave method out."
        ) from None


def _site_term(model: Model) -> int:
    """Return the number of the term whose levels are the sites."""
    k = leading_term(model.design.roles.formula.random)
    assert k is not None
    return k


def _start(problem: Problem, solution: Solution) -> Start:
    """Return a solution's estimates as a start for this problem, in its layout of coef and within its bounds."""
    return Start(coef_in_layout(solution, problem.model), problem.space.started(solution.theta, None), solution.plan)


def _of_one_term(problem: Problem, solution: Solution, method: Method, journal: Journal) -> tuple[SiteProblem, SiteFit]:
    """Fit a model with one random term, and return the last small problem with its fit.

    Summaries of the rows hold only near the estimates at which they were made. So the rows are summarised again at the
    new estimates, until those move little and every predictor stays where the summaries hold.
    """
    family, space = problem.model.family, problem.space
    keeps_cells = reduction.keeps_cells(problem, 0)
    if not keeps_cells and not space.is_fixed[space.n_covariance :].all():
        # The summaries fix the family's parameters, so those must not be whatever the first method left.
        reduction.check_sites(problem, 0)
        solution = fit_by_laplace(problem, LAPLACE, FitRun("auto", journal), _start(problem, solution)).solution
    start = _start(problem, solution)
    coef, theta = start.coef, start.theta

    starts = []
    if method in (LA1, LA2A, LA2B) and suits(TRANSFORM, family) and family.is_canonical and keeps_cells:
        starts.append(transformation_start(reduction.small_problem(problem, solution, 0, coef, theta, summarise=True)))
    widen = 1.0  # the factor on the intervals over which the summaries hold
    for attempt in range(_MAX_ROUNDS):
        small = reduction.small_problem(problem, solution, 0, coef, theta, summarise=method == TRANSFORM, widen=widen)
        started = reduction.started(small, None if attempt else problem.control.start)
        fit = _estimate(problem, started, method, journal, starts)
        move = fit.beta - small.beta0
        # `small.information` is that within sites. It is 0 if the cells are kept, so that one round is then enough.
        if fit.is_covered and (method == TRANSFORM or move @ small.information @ move <= _MAX_MOVE**2):
            return small, _with_family_errors(small, fit, solution)
        coef = np.append(fit.mode, fit.beta)
        theta = fit.theta
        if not fit.is_covered:
            widen *= 2
    return small, replace(_with_family_errors(small, fit, solution), converged=False)


def _with_family_errors(small: SiteProblem, fit: SiteFit, before: Solution) -> SiteFit:
    """Give the family's parameters, if the summaries fixed them, the covariance of the fit that they came from."""
    k = small.space.n_covariance
    if not small.summarised or k == len(fit.theta):
        return fit
    cov_theta = fit.cov_theta.copy()
    cov_theta[k:, k:] = before.uncertainty.cov_theta[k:, k:]
    return replace(fit, cov_theta=cov_theta)


def _estimate(problem: Problem, small: SiteProblem, method: Method, journal: Journal, starts: list[Floats]) -> SiteFit:
    """Run a method on the small problem. `starts` are further points from which to seek Laplace's maximum first."""

    def report(_: Floats, point: SitePoint, distance: float) -> None:
        journal.record(method.name, point.value, distance)

    if not method.is_monte_carlo:
        return fit_deterministic(small, method, problem.control, report, starts)
    start = small.start if problem.control.start else _monte_carlo_start(problem.model, small, starts)
    return MonteCarlo(small, method, problem.control, problem.seed, problem.rows.executor, report).fit(start)


def _monte_carlo_start(model: Model, small: SiteProblem, starts: list[Floats]) -> Floats:
    """Return the parameters at Laplace's maximum, unless that is a field's false maximum."""
    is_field = small.structure.term.is_geostatistical and not small.structure.term.slope
    if is_field and small.joint is None:
        # A further start has the field's parameters from the variogram of its effects.
        theta = np.append(
            variogram_start(field_of(small.structure), small.b0), small.theta0[small.space.n_covariance :]
        )
        starts = [*starts, np.append(small.beta0[: small.n_beta], small.space.started(theta, None))]
    best = laplace_maximum(small, [small.start, *starts])
    is_false_maximum = is_field and fields_at_risk(model) and is_vague(model, diagonal(best.point.normal.C))
    return small.start if is_false_maximum else best.parameters


def _note_on_summaries(problem: Problem, small: SiteProblem, method: Method) -> Finding:
    """Say what is only approximate once the rows are summarised."""
    space = problem.space
    fixed_by_summaries = tuple(
        space.parameters[i].name for i in range(space.n_covariance, len(space)) if not space.is_fixed[i]
    )
    varies_within = bool(fixed_by_summaries) or np.abs(small.information).max(initial=0) > 1e-6
    has_few_rows = method != TRANSFORM and varies_within and problem.dataset.sums.cells < _FEW_CELLS * small.n_sites
    return SummarisedBySite(fixed_by_summaries, bool(has_few_rows))


def _distance(fit: SiteFit) -> float | None:
    """Return the step that is left to the maximum, in standard errors, or None if it is not known.

    A fit that failed with no known step and no warning that says why was still moving between its summaries. It is
    given `_MAX_MOVE`.
    """
    is_explained = any(
        note.warning and note.is_a(PoorMixing, FewImportanceWeights, MonteCarloNotConverged) for note in fit.notes
    )
    return _MAX_MOVE if fit.distance is None and not fit.converged and not is_explained else fit.distance


def _conditional_effects(small: SiteProblem, draws: Floats | None) -> ConditionalEffects | None:
    """Return one term's covariance from its draws, with some of those. Several terms keep the normal covariance."""
    if draws is None or small.joint is not None:
        return None
    stride = max(draws.size // _KEPT_NUMBERS, draws.shape[1] // _KEPT_DRAWS, 1)
    covariance = draws.var(1, ddof=1) if small.is_independent else np.cov(draws)
    return ConditionalEffects(0, covariance, draws[:, ::stride].astype(np.float32))


def _adopted(problem: Problem, before: Solution, small: SiteProblem, fit: SiteFit, method: Method) -> Unfinished:
    """Return the small problem's fit as a solution of the whole problem. `before` is the solution that it began at."""
    model, space, n_rows = problem.model, problem.space, problem.dataset.informative
    # The Gram matrix and the last pass are taken over all the rows, at the new mode.
    mode = np.append(fit.mode, fit.beta)
    psi = space.psi(fit.theta)
    equations = problem.passes.observed(mode, psi)
    refuse_if_separated(problem, equations.gram)
    if observed_weights_serve(model.family):
        last = LastPass(mode, psi, equations, n_rows)
    else:
        last = LastPass.take(problem.passes, mode, space.unit_psi(fit.theta), n_rows)

    # With draws, coef holds the effects' means. Otherwise it holds their modes, and `shift` any step to the means.
    coef = mode.copy()
    shift = None
    if fit.draws is not None:
        coef[: model.n_sparse] = fit.draws.mean(1)
    elif fit.shift is not None:
        shift = np.append(fit.shift, np.zeros(model.n_dense))
    cov_theta = np.nan_to_num(fit.cov_theta)
    solution = Solution(
        model=model,
        method=method,
        coef=coef,
        theta=fit.theta,
        gram=equations.gram,
        covariance=fit.cov_beta,
        variance=space.table(fit.theta, cov_theta),
        converged=fit.converged,
        setup=problem.setup,
        estimation=Estimation(before.estimation.blocks, _distance(fit), fit.llf_se, monte_carlo=fit.monte_carlo),
        uncertainty=Uncertainty(cov_theta),
        llf=fit.llf,
        plan=before.plan,
        notes=[*fit.notes, _note_on_summaries(problem, small, method)] if small.summarised else list(fit.notes),
        effect_means=EffectMeans(shift),
        conditional=_conditional_effects(small, fit.draws),
        known_factors=problem.system.factor(fit.theta, equations.gram),
    )
    return Unfinished(problem, solution, last, is_flat=np.isnan(fit.cov_theta.diagonal()))
