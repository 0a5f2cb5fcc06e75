"""The deterministic estimators of a small problem: the transformation, and the expansions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.control import Control
from bigglmm.estimators.catalog import LA1, LA2A, LA2B, TRANSFORM
from bigglmm.estimators.other_maxima import other_starts
from bigglmm.estimators.sites import expansions
from bigglmm.estimators.sites.likelihood import Correction, SitePoint, WarmStartedSiteLikelihood
from bigglmm.estimators.sites.mode import times
from bigglmm.estimators.sites.problem import SiteFit, SiteProblem
from bigglmm.estimators.sites.terms import NormalDensity
from bigglmm.families.likelihood import CellArrays
from bigglmm.optimize.multistart import multistart
from bigglmm.optimize.newton import NewtonSettings, Optimum, maximize, value_of
from bigglmm.system.method import Method

ReportIteration = Callable[[Floats, SitePoint, float], None]
"""Is told each iteration's parameters, its point, and its score in standard errors."""

_SEARCHED_SITES = 400  # up to which other maxima in the range are sought again
_ROUGHLY = NewtonSettings(tol=1e-2, max_steps=60)
_EXACT_PRECISION = 1e7  # of a transformed response whose noise is left to the nugget
_CORRECTIONS: dict[Method, Correction] = {LA1: expansions.la1, LA2A: expansions.la2a, LA2B: expansions.la2b}


def laplace_maximum(problem: SiteProblem, starts: list[Floats]) -> Optimum[SitePoint]:
    """Return the highest maximum of Laplace's likelihood, roughly, from each start and from others along the range."""
    likelihood = WarmStartedSiteLikelihood(problem)

    def search(start: Floats) -> Optimum[SitePoint]:
        return maximize(likelihood, start, problem.region, _ROUGHLY)

    best = multistart(search, starts, value_of)
    if problem.n_sites > _SEARCHED_SITES:
        return best
    others = other_starts(likelihood, best.parameters, best.point, problem.region, leave_boundary=False)
    return multistart(search, others, value_of, best)


def _transformed(problem: SiteProblem) -> SiteProblem:
    """Return the problem in which the link of each site's mean response is a normal observation of its predictor.

    The problem must be summarised, so that it has one unit for each site with rows. If the term has a nugget, that
    absorbs the observations' noise. Otherwise their precision is the family's working weight.
    """
    family = problem.space.family
    total, weight, expected = problem.counts[:, problem.site]
    # Only where a site has no events, or no failures, does the link need a half added.
    is_extreme = (total == 0) | (family.takes_trials & (total == weight))
    mean = (total + is_extreme / 2) / (weight + is_extreme if family.takes_trials else weight)
    eta = family.link.link(mean)
    if problem.structure.term.options.get("nugget"):
        precision = np.full_like(eta, _EXACT_PRECISION)
    else:
        cells = CellArrays(mean * weight, weight)
        precision = family.likelihood.working(cells, [eta], problem.space.psi(problem.theta0)).weights[0]
    return replace(problem, density=NormalDensity(eta - family.link.link(expected / weight), precision))


def transformation_start(problem: SiteProblem) -> Floats:
    """Return the transformation's rough estimates of a summarised problem."""
    return laplace_maximum(_transformed(problem), [problem.start]).parameters


def fit_deterministic(
    problem: SiteProblem, method: Method, control: Control, report: ReportIteration, starts: list[Floats]
) -> SiteFit:
    """Fit by the transformation or by an expansion, from Laplace's maximum. `starts` are further starts for that."""
    if method == TRANSFORM:
        problem = _transformed(problem)
    rough = laplace_maximum(problem, [problem.start, *starts])
    likelihood = WarmStartedSiteLikelihood(problem, _CORRECTIONS.get(method), rough.point.normal)
    settings = NewtonSettings(10 * control.tol, control.max_iter)
    best = maximize(likelihood, rough.parameters, problem.region, settings, report)
    normal = best.point.normal
    cov_beta, cov_theta = best.point.covariances()
    return SiteFit(
        beta=normal.beta,
        theta=best.parameters[problem.n_beta :],
        cov_beta=cov_beta,
        cov_theta=cov_theta,
        mode=normal.b,
        llf=np.nan if method == TRANSFORM else best.point.value,
        converged=best.converged,
        is_covered=problem.density.covers(normal.eta),
        # The second-order expansions also give the step from the effects' mode to their mean.
        shift=times(normal.C, normal.skew) if method in (LA2A, LA2B) else None,
        distance=best.distance,
    )
