"""A whole Laplace fit, started from PQL."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from bigglmm.arrays import Bools, Floats
from bigglmm.control import Blocks
from bigglmm.errors import BigGLMMError
from bigglmm.fitting.pql import solve_pql
from bigglmm.inference.cautions import at_the_edge
from bigglmm.inference.finish import finish
from bigglmm.inference.identification import estimable
from bigglmm.inference.last import LastPass
from bigglmm.inference.probes import log_likelihood, probe_notes
from bigglmm.laplace.likelihood import LaplacePoint, Likelihood
from bigglmm.linalg.factor import NotPositive
from bigglmm.linalg.optimize import Optimum, differenced, maximize
from bigglmm.pql.iteration import iterate, judge_separation
from bigglmm.system.journal import Journal
from bigglmm.system.peaks import other_peaks
from bigglmm.system.problem import Problem
from bigglmm.system.records import PlanRow
from bigglmm.system.solution import Solution

_DIFFERENCED = 3e6  # cells times coefficients, up to which every row of the Hessian comes from differences
_SMALL_LEVERAGE = 0.02
_DIRECT_SITES = 400  # up to which other peaks are sought on the likelihood itself, and not on the working model


def likelihood_of(problem: Problem, x: Floats) -> Likelihood:
    dataset = problem.dataset
    return Likelihood(problem.passes, problem.system, problem.space, dataset.constants, dataset.informative, x)


def climb(problem: Problem, likelihood: Likelihood, z: Floats, journal: Journal) -> Optimum[LaplacePoint]:
    def report(z: Floats, point: LaplacePoint, distance: float) -> None:
        journal.record("laplace", point.value, distance, x=point.x, z=z)

    # The next step is added to nothing, so the tolerance is that of the estimates themselves.
    options = likelihood.region, 10 * problem.tol, problem.control.max_iter, report
    best = maximize(partial(likelihood, rough=True), z, *options)
    return maximize(likelihood, best.v, *options) if best.point.is_rough else best


def _covariances(problem: Problem, likelihood: Likelihood, best: Optimum[LaplacePoint]) -> tuple[Floats, Floats, Bools]:
    """Of the coefficients and of v, from the Hessian over all parameters; and where that is flat."""
    z, point, p, region = best.v, best.point, likelihood.p, likelihood.region
    information, conditional = point.information, point.factored.joint.covariance
    large = (problem.dataset.sums.cells + problem.system.work / 50) * (p + 1) > _DIFFERENCED
    lone = [structure.term.is_iid for structure in problem.model.structures] in ([], [True])
    streamed = p > 0 and (lone or (large and p > 2 and likelihood.mean_leverage(point) < _SMALL_LEVERAGE))
    share = 0.3 if problem.system.is_iterative else 1e-3 if large else 1e-2  # probes are solved to six digits only
    steps = replace(region, held=range(p)).steps(z, information, share, 1e-3 if share > 0.1 else None)
    if p and not streamed:  # along directions of one standard error, however correlated the coefficients are
        root = np.linalg.cholesky(conditional) * share
        steps = np.hstack([np.vstack([root, np.zeros((len(z) - p, p))]), steps])
    modes = []

    def gradient(at: Floats) -> Floats:
        likelihood.resume(point)
        modes.append((found := likelihood(at)).x[problem.model.m :])
        return found.gradient

    inside = np.flatnonzero(region.interior(z))
    moved = inside[p if streamed else 0 :]
    hessian = np.diag(information.diagonal())
    try:
        changes = differenced(gradient, z, steps, point.gradient if large else None)
    except NotPositive:
        changes = np.full_like(steps, np.nan)
    hessian[np.ix_(inside, moved)] = np.linalg.solve(steps[moved].T, changes[inside].T).T
    if streamed:
        hessian[:p, :p], hessian[p:, :p] = likelihood.coefficient_hessian(point), hessian[:p, p:].T
    covariance, flat = estimable(region, z, (hessian + hessian.T) / 2)
    if not np.isfinite(covariance).all():
        return conditional, covariance[p:, p:], flat
    if p or not len(moved):
        return covariance[:p, :p] if p else conditional, covariance[p:, p:], flat
    # Under REML the coefficients follow v, and inherit its uncertainty.
    ends = np.array(modes).T
    slopes = (ends - point.x[problem.model.m :, None] if large else (ends[:, 1::2] - ends[:, ::2]) / 2) / steps.sum(0)
    return conditional + slopes @ covariance[np.ix_(moved, moved)] @ slopes.T, covariance, flat


def _at_the_limit(
    problem: Problem, likelihood: Likelihood, best: Optimum[LaplacePoint]
) -> tuple[Problem, Likelihood, Optimum[LaplacePoint]]:
    """Where a term's mean has lost its bound, the errors are those of the model in which the intercept holds it."""
    model = problem.model
    for k, (structure, at) in enumerate(zip(model.structures, problem.space.slices, strict=True)):
        if model.has_intercept and structure.loses_mean(best.v[at]) and not structure.setting.centred:
            model = model.with_setting(k, centred=True)
    if model is problem.model:
        return problem, likelihood, best
    likelihood = likelihood_of(problem := replace(problem, model=model), best.point.x)
    likelihood.restart(best.point.x, best.point.moments)
    return problem, likelihood, replace(best, point=likelihood(best.v))


def _near_enough(problem: Problem) -> float:
    """The standard errors to which PQL goes first. With few rows an effect, its own bias is as many."""
    effects, cells = problem.model.effect_count, problem.dataset.sums.cells
    bias = np.sqrt(effects) * min(effects / cells, 0.1)
    return max(0.2 if cells > 1e5 else 1.0, 0.0 if problem.model.family.is_linear else bias)


def solve_laplace(
    problem: Problem, blocks: Blocks, journal: Journal, start: tuple[Floats, Floats, list[PlanRow]] | None = None
) -> Solution:
    """start: x, v and the plan that gave them, in place of a run of PQL."""
    model, space = problem.model, problem.space
    if (
        start is None and model.wide.any() and not model.structures and not model.reml
    ):  # a GLM's likelihood needs no approximation
        return replace(solve_pql(problem, blocks, journal), method="laplace")
    direct = (
        model.m <= _DIRECT_SITES and not problem.system.is_iterative and problem.dataset.sums.cells * model.m <= 1e7
    )
    if start is None:
        reached, plan = iterate(problem, blocks, journal, _near_enough(problem), peaks=not direct)
        x, v = reached.x, reached.v
    else:
        x, v, plan = start
    likelihood = likelihood_of(problem, x)
    z = likelihood.pack(x, v)
    if "laplace" in journal.saved:
        likelihood.x, z = journal.saved["laplace"]["x"], journal.saved["laplace"]["z"]
    try:
        best = climb(problem, likelihood, z, journal)
    except NotPositive:
        quiet = Journal(problem.rows.executor, quiet=True)
        cause = problem.survey and at_the_edge(problem, iterate(problem, "auto", quiet, 1e-5, peaks=False)[0].x)
        raise BigGLMMError(
            "The likelihood has no proper mode in the effects at PQL's estimates, so it has no Laplace "
            "approximation there. " + (cause or "Use method='pql', or the family's default link.")
        ) from None
    objective: Callable[[Floats], LaplacePoint] = likelihood
    for other in other_peaks(objective, best.v, best.point, likelihood.region, True) if direct else ():
        with suppress(NotPositive):
            if (peak := maximize(objective, other, likelihood.region, 1e-2, 40)).point.value > best.point.value + 1e-4:
                best = climb(problem, likelihood, peak.v, journal)
    if model.reml:
        problem, likelihood, best = _at_the_limit(problem, likelihood, best)
    point, v, nobs = best.point, best.v[likelihood.p :], problem.dataset.informative
    if model.family.is_canonical and not model.family.has_dispersion:
        last = LastPass(point.x - point.step, point.psi, point.moments, nobs)
    else:
        last = LastPass.take(problem.passes, point.x, space.unit_psi(v), nobs)
    judge_separation(problem, last.moments.gram)
    covariance, spread, flat = _covariances(problem, likelihood, best)
    llf, details, notes = log_likelihood(point.height, point.factored)
    solution = Solution(
        problem.model,
        "laplace",
        point.x,
        v,
        point.moments.gram,
        covariance,
        space.table(v, spread),
        best.converged,
        llf,
        plan=plan,
        notes=notes + probe_notes(point.factored, spread),
        details=details | {"blocks": blocks if isinstance(blocks, str) else "given", "distance": best.distance},
        known=point.factored,
    )
    return finish(problem, solution, journal, last, spread, flat)
