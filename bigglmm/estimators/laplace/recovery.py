"""What is done when the nearest maximum of Laplace's likelihood is not the one that is wanted, or does not exist."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import attrgetter

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.estimators.laplace.false_maxima import FalseMaximumError, watch_for_false_maximum
from bigglmm.estimators.laplace.likelihood import LaplacePoint, WarmStartedLaplace
from bigglmm.estimators.laplace.search import LocalMaximum, local_maximum
from bigglmm.estimators.other_maxima import HIGHER, n_rounds, other_starts, rougher_smooths
from bigglmm.estimators.start import Start
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.multistart import multistart
from bigglmm.optimize.newton import NewtonSettings, maximize
from bigglmm.system.journal import Journal
from bigglmm.system.problem import Problem

_RESTART_FACTORS = (1, 4, 16)  # on the ordinary starting variances
_TEMPERS = (0.1, 0.3, 1.0)
_SHORT_STEP = 0.25  # in the logarithm of a variance or a range
_IN_SHORT_STEPS = NewtonSettings(tol=0.02, max_steps=60)
_FROM_ANOTHER_START = NewtonSettings(tol=1e-2, max_steps=40)


def _converged_then_highest(maximum: LocalMaximum) -> tuple[bool, float]:
    return maximum.converged, maximum.point.value


def mixture_maximum(problem: Problem, coef: Floats, start: Floats, journal: Journal, *, restart: bool) -> LocalMaximum:
    """Return a proper maximum of a mixture's approximation if there is one, and else that of the least tempered.

    `restart` is whether the rows are few enough to try other starts first.
    """
    best = None
    with suppress(NotPositive):
        best = local_maximum(WarmStartedLaplace(problem, coef), start, journal)
    if restart and (best is None or not best.converged):
        with suppress(NotPositive):
            best = _restarted(problem, coef, journal, best)
    if best is not None and best.converged:
        return best
    return _least_tempered(problem, coef, start, journal, best)


def _restarted(problem: Problem, coef: Floats, journal: Journal, best: LocalMaximum | None) -> LocalMaximum:
    """Search from no effects at all, at ordinary and at larger variances."""
    without_effects = np.where(problem.model.is_random, 0, coef)

    def search(factor: int) -> LocalMaximum:
        likelihood = WarmStartedLaplace(problem, without_effects)
        return local_maximum(likelihood, likelihood.pack(without_effects, problem.space.scaled_start(factor)), journal)

    return multistart(search, _RESTART_FACTORS, _converged_then_highest, best)


def _least_tempered(
    problem: Problem, coef: Floats, start: Floats, journal: Journal, best: LocalMaximum | None
) -> LocalMaximum:
    """Temper the determinant more and more, until the likelihood has a maximum.

    Tempering gives the determinant back a share of the weights that a mixture's zeros lose, which keeps it from 0.
    `best` is the best result so far, if there is one.
    """

    def search(temper: float) -> LocalMaximum:
        return local_maximum(WarmStartedLaplace(problem, coef, temper=temper), start, journal)

    best = multistart(search, _TEMPERS, _converged_then_highest, best, suffices=attrgetter("converged"))
    if best.converged:  # the untempered approximation may have a maximum nearby
        with suppress(NotPositive):
            untempered = WarmStartedLaplace(best.likelihood.problem, best.point.coef)
            nearby = local_maximum(untempered, best.optimum.parameters, journal)
            if nearby.converged:
                return nearby
    return best


def before_false_maximum(problem: Problem, start: Start, k: int, journal: Journal) -> LocalMaximum:
    """Return any maximum that a search passed on its way to the false one of term k, or raise FalseMaximumError.

    It goes in short steps, from the start's range and from a long one.
    """
    space = problem.space
    thetas = [start.theta]
    # A field's second parameter is its range, and the last but one value of its grid serves as the long one.
    log_range = space.slices[k].start + 1
    if not space.is_fixed[log_range]:
        thetas.append(start.theta.copy())
        thetas[-1][log_range] = space.parameters[log_range].grid[-2]

    def report(_: Floats, point: LaplacePoint, distance: float) -> None:
        watch_for_false_maximum(point, space.is_fixed)

    def search(theta: Floats) -> LocalMaximum:
        likelihood = WarmStartedLaplace(problem, start.coef)
        region = replace(likelihood.region, pace=_SHORT_STEP)
        objective = partial(likelihood, rough=True)
        near = maximize(objective, likelihood.pack(start.coef, theta), region, _IN_SHORT_STEPS, report)
        if not near.converged:
            raise FalseMaximumError(k)
        return local_maximum(likelihood, near.parameters, journal, secant_pairs=near.secant_pairs)

    with suppress(NotPositive):
        best = multistart(
            search,
            thetas,
            _converged_then_highest,
            suffices=attrgetter("converged"),
            failures=(NotPositive, FalseMaximumError),
        )
        if best.converged:
            return best
    raise FalseMaximumError(k)


def highest_maximum(maximum: LocalMaximum, journal: Journal, rough_tol: float | None = None) -> LocalMaximum:
    """Return the highest among this maximum and any others that are found. `rough_tol` is as in `local_maximum`."""
    likelihood = maximum.likelihood
    n_rows = likelihood.problem.dataset.informative
    starts = other_starts(likelihood, maximum.optimum.parameters, maximum.point, likelihood.region, leave_boundary=True)
    for _ in range(n_rounds(likelihood.model)):
        point, region = maximum.point, maximum.likelihood.region
        with suppress(NotPositive):
            rougher = rougher_smooths(maximum.optimum.parameters, point.factored, point.dual, region, n_rows)
            starts += [prospect.parameters for prospect in rougher]
        maximum = _highest_from(maximum, starts, journal, rough_tol)
        if maximum.point is point:
            break
        starts = []
    return maximum


def _highest_from(
    maximum: LocalMaximum, starts: list[Floats], journal: Journal, rough_tol: float | None
) -> LocalMaximum:
    """Search roughly from each start, and in full from wherever that ends higher."""
    likelihood = maximum.likelihood
    is_mixture = likelihood.model.family.is_mixture
    settings = replace(_FROM_ANOTHER_START, max_cliffs=1 if is_mixture else 0)

    def search(start: Floats) -> LocalMaximum:
        return LocalMaximum(likelihood, maximize(likelihood, start, likelihood.region, settings))

    def polish(rough: LocalMaximum, best: LocalMaximum) -> LocalMaximum | None:
        if not rough.point.value > best.point.value + HIGHER:
            return None
        return local_maximum(likelihood, rough.optimum.parameters, journal, rough_tol)

    # A mixture's search that has not converged may be on its way up a pole.
    rank = _converged_then_highest if is_mixture else attrgetter("point.value")
    return multistart(search, starts, rank, maximum, polish=polish, failures=(NotPositive, FalseMaximumError))


def with_unbounded_means_centred(maximum: LocalMaximum) -> LocalMaximum:
    """Return the maximum with every term centred whose mean has an unbounded variance at the estimates.

    The intercept then carries that mean, as the standard errors need. The parameters do not move.
    """
    problem, point = maximum.likelihood.problem, maximum.point
    model = problem.model
    for k, (structure, in_theta) in enumerate(zip(model.structures, problem.space.slices, strict=True)):
        is_left_to_intercept = structure.mean_is_unbounded(point.theta[in_theta]) and model.holds_mean_of(
            structure.term
        )
        if is_left_to_intercept and not structure.setting.centred:
            model = model.with_setting(k, centred=True)
    if model is problem.model:
        return maximum
    likelihood = maximum.likelihood.for_problem(replace(problem, model=model), point.coef)
    likelihood.restart(point.coef, point.equations)
    optimum = replace(maximum.optimum, point=likelihood(maximum.optimum.parameters))
    return LocalMaximum(likelihood, optimum, maximum.notes)
