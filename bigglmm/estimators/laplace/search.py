"""From a start to the nearest maximum of Laplace's likelihood, or of a quadrature's."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.estimators.laplace.false_maxima import watch_for_false_maximum
from bigglmm.estimators.laplace.likelihood import LaplacePoint, WarmStartedLaplace
from bigglmm.estimators.laplace.limits import limiting_model
from bigglmm.estimators.other_maxima import better_family_parameters
from bigglmm.estimators.start import Start
from bigglmm.findings import Finding
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.newton import NewtonSettings, Optimum, maximize
from bigglmm.optimize.steps import SecantPairs
from bigglmm.system.journal import Journal

# Where one of a mixture's modes is about to vanish, its curvature does, and the approximation rises to a cliff.
_MAX_CLIFFS = 10
_FADING = 1e-2  # standard errors, from which a coefficient that is still on its way has lost its information
_PATIENCE = 30  # steps, after which a search that crawls is tested for a limit


@dataclass(frozen=True, eq=False)
class LocalMaximum:
    """Where a search ended, with the likelihood of the model as the search left it."""

    likelihood: WarmStartedLaplace
    optimum: Optimum[LaplacePoint]
    notes: Sequence[Finding] = ()

    @property
    def point(self) -> LaplacePoint:
        return self.optimum.point

    @property
    def converged(self) -> bool:
        return self.optimum.converged


class _RecordedSearch:
    """Newton's search of one likelihood, which records its iterations and watches for a false maximum."""

    def __init__(self, likelihood: WarmStartedLaplace, journal: Journal) -> None:
        self.likelihood = likelihood
        self.journal = journal
        self._is_mixture = likelihood.model.family.is_mixture
        self._last_accepted: LaplacePoint | None = None

    def _evaluate(self, parameters: Floats, rough: bool) -> LaplacePoint:
        if self._last_accepted is not None:  # a trial that failed may have left the effects at another of their modes
            self.likelihood.resume(self._last_accepted)
        return self.likelihood(parameters, rough)

    def _report(self, parameters: Floats, point: LaplacePoint, distance: float) -> None:
        watch_for_false_maximum(point, self.likelihood.space.is_fixed)
        self.journal.record(self.likelihood.method.name, point.value, distance, x=point.coef, z=parameters)
        if self._is_mixture:
            self._last_accepted = point

    def run(self, start: Floats, settings: NewtonSettings, *, rough_modes: bool) -> Optimum[LaplacePoint]:
        settings = replace(settings, max_cliffs=_MAX_CLIFFS if self._is_mixture else 0)
        objective = partial(self._evaluate, rough=rough_modes)
        return maximize(objective, start, self.likelihood.region, settings, self._report)


def _search_with_limits(
    search: _RecordedSearch, start: Floats, settings: NewtonSettings, *, is_final: bool
) -> tuple[_RecordedSearch, Optimum[LaplacePoint]]:
    """Search, and again in the limiting model whenever a coefficient of the zeros proves to be on its way to infinity.

    A final search ends on an exact mode.
    """
    while True:
        optimum = search.run(start, settings, rough_modes=True)
        settings = replace(settings, secant_pairs=())
        if is_final and optimum.point.is_rough:
            optimum = search.run(optimum.parameters, settings, rough_modes=False)
        limit = limiting_model(search.likelihood, optimum)
        if limit is None:
            return search, optimum
        search = _RecordedSearch(limit.likelihood, search.journal)
        start = limit.parameters


def _nearest_maximum(
    likelihood: WarmStartedLaplace, start: Floats, journal: Journal, rough_tol: float | None, secant_pairs: SecantPairs
) -> LocalMaximum:
    """Return the maximum to which Newton's steps lead from a start, with any infinite coefficients at their limits.

    With `rough_tol` it is found only to so many standard errors, and no limit is tried. `secant_pairs` are those of a
    search that this continues.
    """
    problem = likelihood.problem
    max_iter = problem.control.max_iter
    search = _RecordedSearch(likelihood, journal)
    if rough_tol is not None:
        settings = NewtonSettings(rough_tol, max_iter, secant_pairs)
        return LocalMaximum(likelihood, search.run(start, settings, rough_modes=True))
    tol = 10 * problem.tol  # the next step is added to nothing, so the tolerance is that of the estimates themselves
    if problem.model.n_further:  # a search that crawls may be on its way to a limit, which is tried before it goes on
        settings = NewtonSettings(max(_FADING, tol), min(max_iter, _PATIENCE), secant_pairs)
        search, optimum = _search_with_limits(search, start, settings, is_final=False)
        if not optimum.converged and settings.max_steps == max_iter:
            return LocalMaximum(search.likelihood, optimum)
        start, secant_pairs = optimum.parameters, optimum.secant_pairs
    search, optimum = _search_with_limits(search, start, NewtonSettings(tol, max_iter, secant_pairs), is_final=True)
    return LocalMaximum(search.likelihood, optimum)


def local_maximum(
    likelihood: WarmStartedLaplace,
    start: Floats,
    journal: Journal,
    rough_tol: float | None = None,
    secant_pairs: SecantPairs = (),
) -> LocalMaximum:
    """Return the maximum nearest to a start, or any higher one in the parameters that the family knows of.

    If the maximum is wanted only roughly, `rough_tol` gives the standard errors. Its mode may then be rough too, and
    no coefficient is tried at infinity. `secant_pairs` are those of a search that this continues.
    """
    maximum = _nearest_maximum(likelihood, start, journal, rough_tol, secant_pairs)
    likelihood, point = maximum.likelihood, maximum.point
    theta = better_family_parameters(likelihood.problem, point.coef, point.theta)
    if theta is None:
        return maximum
    with suppress(NotPositive):
        rival = _nearest_maximum(likelihood, likelihood.pack(point.coef, theta), journal, rough_tol, ())
        if not rival.point.value < point.value:  # under probes there are no values, and the density has decided
            return rival
    likelihood.resume(point)
    return maximum


def resumed(likelihood: WarmStartedLaplace, start: Start, journal: Journal) -> Floats:
    """Return the parameters at a start, or those that an earlier run of the same fit got to, with its mode.

    The journal has the mode under "x", and the parameters under "z".
    """
    parameters = likelihood.pack(start.coef, start.theta)
    saved = journal.saved.get(likelihood.method.name)
    if saved is None or len(saved["z"]) != len(parameters):
        return parameters
    likelihood.restart(saved["x"])
    return np.where(likelihood.region.fixed_at(parameters), parameters, saved["z"])
