"""From a start to the highest peak of a likelihood."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.estimators.laplace import false_peaks
from bigglmm.estimators.laplace.false_peaks import FalsePeak
from bigglmm.estimators.laplace.likelihood import LaplacePoint, Likelihood
from bigglmm.estimators.laplace.limits import beyond
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.newton import Optimum, Pairs, maximize
from bigglmm.system.journal import Journal
from bigglmm.system.peaks import higher_family_peak, other_peaks, rougher
from bigglmm.system.problem import Problem

# Where one of a mixture's modes is about to vanish, its curvature does, and the approximation rises without bound.
_LEAPS, _TEMPERS = 10, (0.1, 0.3, 1.0)
_PACE = 0.25  # in the logarithm of a variance or a range
_PATIENCE = 30  # steps
_FADING = 1e-2  # standard errors, from which a coefficient that is still on its way has lost its information


class Peak(NamedTuple):
    """likelihood: of the model as the search left it."""

    likelihood: Likelihood
    best: Optimum[LaplacePoint]


def climb(likelihood: Likelihood, z: Floats, journal: Journal, tol: float | None = None, pairs: Pairs = ()) -> Peak:
    """Climbs to the nearest peak, and on to any higher one that the family knows of.

    tol: in standard errors, if the peak is wanted only roughly.
    """
    peak = _nearest_peak(likelihood, z, journal, tol, pairs)
    likelihood, best = peak
    rival = higher_family_peak(likelihood.problem, best.point.x, best.v[likelihood.p :])
    if rival is None:
        return peak
    with suppress(NotPositive):
        higher = _nearest_peak(likelihood, likelihood.pack(best.point.x, rival), journal, tol, ())
        if not higher.best.point.value < best.point.value:  # under probes there are no values, and the density decides
            return higher
    likelihood.resume(best.point)
    return peak


def _nearest_peak(likelihood: Likelihood, z: Floats, journal: Journal, tol: float | None, pairs: Pairs) -> Peak:
    """Climbs from z, and holds at infinity any coefficient of the zeros that is on its way there."""

    def report(z: Floats, point: LaplacePoint, distance: float) -> None:
        false_peaks.check(point, problem.space.is_fixed)
        journal.record(likelihood.method, point.value, distance, x=point.x, z=z)
        reached[:] = [point] * problem.model.family.is_mixture

    def objective(z: Floats, rough: bool) -> LaplacePoint:
        for point in reached:  # a trial that failed may have left the effects at another of their modes
            likelihood.resume(point)
        return likelihood(z, rough)

    # The next step is added to nothing, so the tolerance is that of the estimates themselves.
    problem, most = likelihood.problem, likelihood.problem.control.max_iter
    reached, leaps = list[LaplacePoint](), _LEAPS * problem.model.family.is_mixture
    final = 10 * problem.tol if tol is None else tol
    for near in sorted({_FADING, final}, reverse=True) if problem.model.n_further and final < _FADING else [final]:
        while True:
            # A search that crawls may be on its way to a limit, which is tried before it goes on.
            steps = min(most, _PATIENCE) if near > final else most
            best = maximize(partial(objective, rough=True), z, likelihood.region, near, steps, report, pairs, leaps)
            if best.point.is_rough and near == final and tol is None:
                best = maximize(
                    partial(objective, rough=False), best.v, likelihood.region, near, most, report, (), leaps
                )
            if near > _FADING or (found := beyond(likelihood, best)) is None:
                break
            (likelihood, z), pairs, reached[:] = found, (), []
        if not best.converged and steps == most:
            break
        z, pairs = best.v, best.pairs
    return Peak(likelihood, best)


def steadied(problem: Problem, x: Floats, z: Floats, journal: Journal, few: bool) -> Peak:
    """For a mixture: a proper peak of the approximation if there is one, and else that of the least tempered.

    few: whether the rows are few enough for other starts.
    """
    found: list[Peak] = []

    def reaches(likelihood: Likelihood, z: Floats) -> bool:
        with suppress(NotPositive):
            found.append(climb(likelihood, z, journal))
            return found[-1].best.converged
        return False

    if reaches(first := Likelihood(problem, x), z):
        return found[-1]
    space, plain = problem.space, np.where(problem.model.is_random, 0, x)
    for factor in (1, 4, 16) if few else ():
        reaches(Likelihood(problem, plain), first.pack(plain, space.scaled_start(factor)))
    for temper in _TEMPERS if not any(peak.best.converged for peak in found) else ():
        if reaches(Likelihood(problem, x, temper), z):
            likelihood, best = found[-1]  # the approximation's own peak may be near
            return (
                found[-1] if reaches(Likelihood(likelihood.problem, best.point.x), best.v) else Peak(likelihood, best)
            )
    if not found:
        raise NotPositive
    return max(found, key=_rank)


def proper(problem: Problem, x: Floats, z: Floats, k: int, journal: Journal) -> Peak | None:
    """By short steps, any peak that a search stepped over on its way to the false one of term k."""
    at = len(z) - len(problem.space) + problem.space.slices[k].start + 1
    far = np.where(np.arange(len(z)) == at, problem.model.structures[k].parameters[1].grid[-2], z)
    for start in [z] if problem.space.is_fixed[problem.space.slices[k]][1] else [z, far]:
        likelihood = Likelihood(problem, x)

        def report(_: Floats, point: LaplacePoint, distance: float) -> None:
            false_peaks.check(point, problem.space.is_fixed)

        with suppress(NotPositive, FalsePeak):
            region = replace(likelihood.region, pace=_PACE)
            near = maximize(partial(likelihood, rough=True), start, region, 0.02, 2 * _PATIENCE, report)
            if near.converged and (peak := climb(likelihood, near.v, journal, pairs=near.pairs)).best.converged:
                return peak
    return None


def _rank(peak: Peak) -> tuple[bool, float]:
    return peak.best.converged, peak.best.point.value


def highest(peak: Peak, journal: Journal, tol: float | None = None) -> Peak:
    """Of this peak and any others."""
    likelihood, best = peak
    starts = other_peaks(likelihood, best.v, best.point, likelihood.region, True)
    for _ in range(max(min(len(likelihood.model.smooths), 3), 1)):
        point, rows = peak.best.point, likelihood.problem.dataset.informative
        with suppress(NotPositive):
            starts += [z for _, z in rougher(peak.best.v, point.factored, point.a, peak.likelihood.region, rows)]
        peak, starts = _highest_from(peak, starts, journal, tol), []
        if peak.best.point is point:
            break
    return peak


def _highest_from(peak: Peak, starts: list[Floats], journal: Journal, tol: float | None) -> Peak:
    likelihood = peak.likelihood
    for other in starts:
        with suppress(NotPositive, FalsePeak):
            found = maximize(likelihood, other, likelihood.region, 1e-2, 40, leaps=likelihood.model.family.is_mixture)
            if found.point.value > peak.best.point.value + 1e-4:
                higher = climb(likelihood, found.v, journal, tol)
                if not likelihood.model.family.is_mixture or _rank(higher) > _rank(peak):
                    peak = higher
    return peak


def at_the_limit(peak: Peak) -> Peak:
    """Where a term's mean has lost its bound, the errors are those of the model in which the intercept holds it."""
    (likelihood, best), problem = peak, peak.likelihood.problem
    model, v = problem.model, best.v[likelihood.p :]
    for k, (structure, at) in enumerate(zip(model.structures, problem.space.slices, strict=True)):
        if model.has_intercept and structure.mean_is_unbounded(v[at]) and not structure.setting.centred:
            model = model.with_setting(k, centred=True)
    if model is problem.model:
        return peak
    likelihood = likelihood.of(replace(problem, model=model), best.point.x)
    likelihood.restart(best.point.x, best.point.moments)
    return Peak(likelihood, replace(best, point=likelihood(best.v)))
