"""The deterministic estimators of a small problem."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.control import Control
from bigglmm.estimators.sites import expansions
from bigglmm.estimators.sites.likelihood import SiteLikelihood, SitePoint
from bigglmm.estimators.sites.mode import times
from bigglmm.estimators.sites.problem import SiteFit, SiteProblem
from bigglmm.estimators.sites.terms import Normals
from bigglmm.families.likelihood import CellArrays
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.newton import Optimum, maximize
from bigglmm.system.peaks import other_peaks

Report = Callable[[float, float], None]
"""Told each iteration's criterion, and its score in standard errors."""

_SEARCHED = 400  # sites up to which other peaks of the range are sought again


def climb(
    likelihood: SiteLikelihood, z: Floats, tol: float, most: int, report: Report | None = None
) -> Optimum[SitePoint]:
    def told(_: Floats, point: SitePoint, distance: float) -> None:
        if report is not None:
            report(point.value, distance)

    return maximize(likelihood, z, likelihood.problem.region, tol, most, told)


def laplace_maximum(problem: SiteProblem, starts: list[Floats]) -> Optimum[SitePoint]:
    """Roughly, from each start and from the other peaks of the range."""
    likelihood, found = SiteLikelihood(problem), []
    for z in starts:
        with suppress(NotPositive):
            found.append(climb(likelihood, z, 1e-2, 60))
    if not found:
        raise NotPositive
    best = max(found, key=lambda optimum: optimum.point.value)
    for z in other_peaks(likelihood, best.v, best.point, problem.region, False) if problem.q <= _SEARCHED else ():
        with suppress(NotPositive):
            best = max(best, climb(likelihood, z, 1e-2, 60), key=lambda optimum: optimum.point.value)
    return best


def _as_gaussian(problem: SiteProblem) -> SiteProblem:
    """Each site's transformed response, taken as normal. A nugget absorbs its noise, as in the paper."""
    family, (total, weight, expected) = problem.space.family, problem.counts[:, problem.site]
    edge = (total == 0) | (family.takes_trials & (total == weight))  # only there does the link need a nudge
    mean = (total + edge / 2) / (weight + edge * family.takes_trials)
    level = family.link.link(mean)
    cells = CellArrays(mean * weight, weight)
    precision = family.likelihood.working(cells, [level], problem.space.psi(problem.v0)).weights[0]
    if problem.structure.term.options.get("nugget"):
        precision = np.full_like(precision, 1e7)
    response = level - family.link.link(expected / weight)
    return replace(problem, terms=Normals(response, precision))


def transformation_start(problem: SiteProblem) -> Floats:
    """For a summarised problem."""
    return laplace_maximum(_as_gaussian(problem), [problem.start]).v


def estimate(problem: SiteProblem, method: str, control: Control, report: Report, starts: list[Floats]) -> SiteFit:
    """method: laplace, transform, la1, la2a or la2b."""
    problem = _as_gaussian(problem) if method == "transform" else problem
    rough = laplace_maximum(problem, [problem.start, *starts])
    likelihood = SiteLikelihood(problem, getattr(expansions, method, None), rough.point.normal)
    best = climb(likelihood, rough.v, 10 * control.tol, control.max_iter, report)
    normal = best.point.normal
    return SiteFit(
        normal.beta,
        best.v[problem.p :],
        *best.point.covariances(),
        normal.b,
        np.nan if method == "transform" else best.point.value,
        best.converged,
        problem.terms.covers(normal.eta),
        times(normal.C, normal.skew) if method in ("la2a", "la2b") else None,
        distance=best.distance,
    )
