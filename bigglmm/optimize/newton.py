"""Maximising within bounds, by scoring steps that the gradients seen so far correct.

The length of a step is measured in standard errors, as the root of the gain that its slope promises.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import cycle, permutations
from typing import Generic, TypeVar

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.line_search import Armijo, line_search
from bigglmm.optimize.protocols import FeasibleRegion, Point, Quadratic, SearchCoordinates
from bigglmm.optimize.steps import FAR, Proposal, SecantPairs, propose

P = TypeVar("P", bound=Point)

_ANY_GAIN = Armijo(sufficient=1e-4, cut_if_undefined=0.2, min_share=1e-6)
_MEMORY = 12  # secant pairs; about the parameters of a large covariance model
_CUBIC = 0.02  # of a step's curvature; that at its ends then differs from it by less than a quarter
_MAX_ESCAPES = 3

_ROUNDING = 1e-4  # a step of fewer standard errors than this that will not shrink is noise
# The worst system allowed, a second-order walk of 20,000 steps, has rounding errors of this share of its criterion,
# and of this many standard errors in its maximum.
_WORST_RELATIVE_ERROR = 1e-7
_WORST_NOISE = 1e-2
_MAX_NOISE = 0.1  # standard errors; a longer step is never put down to rounding, whatever is measured
_NUDGE = 1e-6  # of a step; over so short a way, only rounding changes a gradient

# A step of fewer standard errors than the first, which loses more than the second, has gone over a cliff.
_CLIFF_WIDTH = 0.05
_CLIFF_DROP = 0.02
_POLE = 30  # times the shortest step so far, at which a search is on its way up a pole
# If more than four of the last eight steps had to be cut, the search is crawling.
_WATCHED_STEPS = 8
_MAX_CUTS = 4


@dataclass(frozen=True)
class NewtonSettings:
    """How a search runs. It has converged when its next step would be under `tol` standard errors."""

    tol: float
    max_steps: int
    secant_pairs: SecantPairs = ()
    """The secant pairs of a search that this one continues."""
    max_cliffs: int = 0
    """How often it may go over a cliff, where the objective rises to one and has its maxima beyond."""
    stops_if_crawling: bool = False


@dataclass(frozen=True)
class Optimum(Generic[P]):
    """Where a search ended. `distance` is the step that the gradient still asks for, in standard errors."""

    parameters: Floats
    point: P
    distance: float
    converged: bool
    secant_pairs: SecantPairs = ()
    n_steps: int = 0
    was_crawling: bool = False


def value_of(optimum: Optimum[P]) -> float:
    """Return the objective at an optimum, by which the results of several searches are ranked."""
    return optimum.point.value


@dataclass
class _StepHistory:
    """How the steps of a search have shrunk, and which of them the line search had to cut."""

    shortest: float = np.inf
    n_stalled: int = 0
    """The steps since one was a tenth shorter than all before it."""
    was_cut: list[bool] = field(default_factory=list)

    def record(self, distance: float) -> None:
        if distance < 0.9 * self.shortest:
            self.shortest = distance
            self.n_stalled = 0
        else:
            self.n_stalled += 1

    def is_crawling(self, distance: float) -> bool:
        return distance > _MAX_NOISE and sum(self.was_cut[-_WATCHED_STEPS:]) > _MAX_CUTS

    def is_nearing_a_pole(self, distance: float) -> bool:
        """Tell whether the steps have grown vastly or long stayed large, as where the objective rises without bound."""
        return distance > _POLE * max(self.shortest, 1) or (distance > FAR / 4 and self.n_stalled > _MEMORY)

    def is_plainly_noise(self, distance: float) -> bool:
        """Tell whether the steps are so short, and have so long failed to shrink, that they can only be rounding."""
        return (distance < _ROUNDING and self.n_stalled >= 3) or (distance < _WORST_NOISE and self.n_stalled >= _MEMORY)

    @property
    def is_worth_measuring_noise(self) -> bool:
        return self.n_stalled > 0 and self.n_stalled % _MEMORY == 0


class _NewtonSearch(Generic[P]):
    """The state of one search, in one set of coordinates.

    A cliff is a sudden drop in the objective over a very short step, which the search may cross a few times. An escape
    is a move from an apparent maximum to an equally good point from which the objective still rises.
    """

    def __init__(
        self, objective: Callable[[Floats], P], start: Floats, region: FeasibleRegion, settings: NewtonSettings
    ) -> None:
        self.objective = objective
        self.region = region
        self.settings = settings
        self.parameters = start
        self.point = objective(start)
        self.secant_pairs = settings.secant_pairs
        self.history = _StepHistory()
        self.cliffs_left = settings.max_cliffs
        self.escapes_left = _MAX_ESCAPES

    def run(self, report: Callable[[Floats, P, float], None] | None) -> Optimum[P]:
        """Take quasi-Newton steps until the next is below the tolerance, or is lost in rounding."""
        settings, history = self.settings, self.history
        for n_steps in range(settings.max_steps + 1):
            may_step = n_steps < settings.max_steps
            proposal = self._propose()
            distance = proposal.distance
            if settings.stops_if_crawling and may_step and history.is_crawling(distance):
                return Optimum(self.parameters, self.point, distance, False, n_steps=n_steps, was_crawling=True)
            if report is not None:
                report(self.parameters, self.point, distance)
            history.record(distance)
            if settings.max_cliffs and history.is_nearing_a_pole(distance):
                break
            converged = self._has_converged(proposal)
            if not converged and may_step:
                if self._step(proposal):
                    continue
                if self.secant_pairs:  # the corrections may have misled, so the information is tried alone
                    self.secant_pairs = ()
                    continue
                converged = distance < _WORST_NOISE or self._is_measured_noise(proposal)
            if not (converged and may_step and self._escape()):
                return Optimum(self.parameters, self.point, distance, converged, self.secant_pairs, n_steps)
        return Optimum(self.parameters, self.point, distance, False, n_steps=n_steps)

    def _propose(self) -> Proposal:
        try:
            with np.errstate(over="raise"):
                return propose(self.parameters, self.point, self.region, self.secant_pairs)
        except (np.linalg.LinAlgError, FloatingPointError):  # at a pole, the corrections swamp the information
            raise NotPositive from None

    def _has_converged(self, proposal: Proposal) -> bool:
        if proposal.distance < self.settings.tol or self.history.is_plainly_noise(proposal.distance):
            return True
        return self.history.is_worth_measuring_noise and self._is_measured_noise(proposal)

    def _is_measured_noise(self, proposal: Proposal) -> bool:
        """Tell whether the rounding in the gradient, measured at three close points, could ask for so long a step."""
        if not proposal.distance < _MAX_NOISE:
            return False
        step = proposal.target - self.parameters
        try:
            gradients = [self.objective(self.parameters + count * _NUDGE * step).gradient for count in (1, 2, 3)]
        except NotPositive:
            return False
        # The true gradients are all but equal, so each difference is rounding. See how long a step it asks for.
        errors = [Quadratic(np.nan, one - other, self.point.information) for one, other in permutations(gradients, 2)]
        return proposal.distance < max(propose(self.parameters, error, self.region).distance for error in errors)

    def _gain(self, new: P, proposal: Proposal, share: float) -> float:
        """Return the gain at a share of a step. It is infinite over a cliff, so that the line search accepts that."""
        point, slope = self.point, proposal.distance**2
        gain = new.value - point.value
        hidden_gain = 1e-5 + _WORST_RELATIVE_ERROR * abs(point.value) + 2 * point.rounding_error
        is_hidden = abs(gain) < hidden_gain and share * slope < max(1e-3, 10 * point.rounding_error)
        if np.isnan(point.value) or is_hidden:  # the values cannot give the gain, so integrate the slope
            gain = share * (slope + float(new.gradient @ (proposal.target - self.parameters))) / 2
        if self.cliffs_left and share**2 * slope < _CLIFF_WIDTH**2 and gain < -_CLIFF_DROP:
            gain = np.inf
        if gain >= _ANY_GAIN.sufficient * share * slope and not np.isfinite(new.gradient).all():
            return np.nan
        return gain

    def _step(self, proposal: Proposal) -> bool:
        """Go as far towards the target as gains enough, and tell whether any share of the way did."""
        full_step = proposal.target - self.parameters

        def trial(share: float) -> tuple[tuple[Floats, P] | None, float]:
            parameters = proposal.target if share == 1 else self.parameters + share * full_step
            try:
                with np.errstate(over="ignore", invalid="ignore"):  # a step that goes so far is not finite, and is cut
                    new = self.objective(parameters)
                return (parameters, new), self._gain(new, proposal, share)
            except NotPositive:
                return None, np.nan

        accepted = line_search(trial, proposal.distance**2, _ANY_GAIN)
        if accepted is None or accepted[0] is None:
            return False
        parameters, point = accepted[0]
        if self.cliffs_left and point.value < self.point.value - _CLIFF_DROP:
            self.cliffs_left -= 1
            self._restart(parameters, point)
            return True
        step = parameters - self.parameters
        # The line search takes either the whole step or at most half of it, so 0.6 tells the two apart.
        was_cut = bool(np.abs(step).sum() < 0.6 * np.abs(full_step).sum())
        self.history.was_cut.append(was_cut)
        # A long, full step over which the objective is no quadratic says little of the curvature at its end.
        if proposal.distance < FAR or was_cut or _is_quadratic(step, self.point, point):
            self.secant_pairs = [*self.secant_pairs[1 - _MEMORY :], (step, self.point.gradient - point.gradient)]
        else:
            self.secant_pairs = ()
        self.parameters = parameters
        self.point = point
        return True

    def _escape(self) -> bool:
        """Move to a point as good as this one from which the objective still rises, and tell whether there was one."""
        if not self.escapes_left:
            return False
        for parameters in self.region.escapes(self.parameters):
            point = self.objective(parameters)
            if propose(parameters, point, self.region).distance > max(self.settings.tol, 1e-3):
                self.escapes_left -= 1
                self._restart(parameters, point)
                return True
        return False

    def _restart(self, parameters: Floats, point: P) -> None:
        """Go on from a point of which the earlier steps say nothing."""
        self.parameters = parameters
        self.point = point
        self.secant_pairs = ()
        self.history.shortest = np.inf


def _is_quadratic(step: Floats, start: Point, end: Point) -> bool:
    """Tell whether the slopes at a step's ends give its gain. With many rows they do, over many standard errors."""
    before = float(start.gradient @ step)
    after = float(end.gradient @ step)
    return abs(end.value - start.value - (before + after) / 2) < _CUBIC * (before - after)


class _ReparameterizedPoint(Generic[P]):
    """The `original` point at some `parameters`, with its derivatives in the coordinates of a search."""

    def __init__(self, parameters: Floats, original: P, coordinates: SearchCoordinates) -> None:
        self.parameters = parameters
        self.original = original
        self._jacobian = coordinates.jacobian(parameters)
        self.value = original.value
        self.gradient = original.gradient @ self._jacobian
        self.rounding_error = original.rounding_error

    @cached_property
    def information(self) -> Floats:
        return self._jacobian.T @ self.original.information @ self._jacobian


def _maximize_in(
    coordinates: SearchCoordinates,
    objective: Callable[[Floats], P],
    start: Floats,
    settings: NewtonSettings,
    report: Callable[[Floats, P, float], None] | None,
) -> Optimum[P]:
    """Search in other coordinates w, and return the result in those of the objective."""
    first_w = coordinates.from_parameters(start)

    def objective_in_w(w: Floats) -> _ReparameterizedPoint[P]:
        parameters = coordinates.to_parameters(w)
        if w is first_w and np.allclose(parameters, start, rtol=1e-14, atol=0):
            parameters = start  # to the last digit, as the objective may remember that point
        return _ReparameterizedPoint(parameters, objective(parameters), coordinates)

    def report_in_w(_: Floats, point: _ReparameterizedPoint[P], distance: float) -> None:
        if report is not None:
            report(point.parameters, point.original, distance)

    best = _NewtonSearch(objective_in_w, first_w, coordinates, settings).run(report_in_w)
    return Optimum(
        best.point.parameters,
        best.point.original,
        best.distance,
        best.converged,
        best.secant_pairs,
        best.n_steps,
        best.was_crawling,
    )


def maximize(
    objective: Callable[[Floats], P],
    start: Floats,
    region: FeasibleRegion,
    settings: NewtonSettings,
    report: Callable[[Floats, P, float], None] | None = None,
) -> Optimum[P]:
    """Return the local maximum of an objective that a search from `start` reaches within a region.

    `report` is told the parameters, the point and the next step's length wherever the search arrives. The objective
    raises NotPositive where it has no value, and the step to there is then cut.
    """
    preferred = region.reparameterized
    if preferred is None:
        return _NewtonSearch(objective, start, region, settings).run(report)
    if preferred.exact_part is None:
        return _maximize_in(preferred, objective, start, settings, report)
    # Coordinates that straighten a ridge where it is expected bend one that lies elsewhere, and the search then
    # crawls. So it changes between them and the plain ones whenever it does.
    settings = replace(settings, stops_if_crawling=True)
    for coordinates in cycle([preferred, preferred.exact_part]):
        best = _maximize_in(coordinates, objective, start, settings, report)
        if not best.was_crawling:
            break
        start = best.parameters
        settings = replace(settings, max_steps=settings.max_steps - best.n_steps, secant_pairs=())
    return best if coordinates is preferred else replace(best, secant_pairs=())


def first_step(point: Point, parameters: Floats, region: FeasibleRegion) -> Proposal:
    """Return the step that `maximize` would propose first from a point."""
    coordinates = region.reparameterized
    if coordinates is None:
        return propose(parameters, point, region)
    w = coordinates.from_parameters(parameters)
    target, distance = propose(w, _ReparameterizedPoint(parameters, point, coordinates), coordinates)
    return Proposal(coordinates.to_parameters(target), distance)
