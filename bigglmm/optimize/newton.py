"""Maximising within bounds, by scoring steps that the gradients seen so far correct."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle, permutations
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from bigglmm.arrays import Bools, Floats, Ints
from bigglmm.linalg.dense import make_positive
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.cones import as_matrix, conic_maximum

Pairs = Sequence[tuple[Floats, Floats]]

_MEMORY = 12  # pairs of gradients; about the parameters of a large covariance model
_FAR = 2.0  # standard errors, beyond which the criterion is no quadratic
_CUBIC = 0.02  # of a step's curvature; its ends' own then differ from that by less than a quarter
_ROUNDING = 1e-4  # a step of fewer standard errors than this that will not shrink is noise
# The worst system allowed, a second-order walk of 20,000 steps, blurs its criterion by this share, and its
# maximum by this many standard errors.
_BLUR, _NOISE = 1e-7, 1e-2
_BRINK, _DROP = 0.05, 0.02  # a step of fewer standard errors that loses more than this has gone over a cliff
_MOST_NOISE = 0.1  # standard errors; a longer step is never put down to rounding, whatever is measured
_NUDGE = 1e-6  # of a step; over so short a way, only rounding changes a gradient
_WATCHED, _MOST_CUT = 8, 4  # if more than four of the last eight steps had to be cut, the search is crawling
_SPIKE = 30  # times the least gradient so far, at which a search is on its way up a pole


class Point(Protocol):
    """It may have a `blur`: the rounding in its value, below which no gain is sought."""

    @property
    def value(self) -> float:
        """NaN if only the gradient is known."""

    @property
    def gradient(self) -> Floats: ...

    @property
    def information(self) -> Floats:
        """Near minus the Hessian."""


class Region(Protocol):
    @property
    def cones(self) -> Sequence[Ints]:
        """The positions that form covariance matrices."""

    @property
    def straightened(self) -> Straightened | None:
        """The same region in better coordinates, if it has any."""

    def reach(self, v: Floats, se: Floats) -> tuple[Floats, Floats]:
        """The bounds of the next step; equal to v where it is held."""

    def escapes(self, v: Floats) -> list[Floats]:
        """Points as good as v, from which there may be a way up."""


class Straightened(Region, Protocol):
    @property
    def plainer(self) -> Straightened | None:
        """The same without the coordinates that only guess at the shape of a ridge; None if it has no such."""

    def straighten(self, v: Floats) -> Floats: ...

    def bend(self, w: Floats) -> Floats: ...

    def slopes(self, v: Floats) -> Floats:
        """dv / dw."""


@dataclass(frozen=True)
class Known:
    value: float
    gradient: Floats
    information: Floats


P = TypeVar("P", bound=Point)


@dataclass(frozen=True)
class Optimum(Generic[P]):
    """distance: the step that the gradient still asks for, in standard errors. pairs: as in `propose`."""

    v: Floats
    point: P
    distance: float
    converged: bool
    pairs: Pairs = ()


class _Climb(NamedTuple, Generic[P]):
    """Where a search ended, after how many steps, and whether it gave up because it was crawling."""

    best: Optimum[P]
    steps: int
    crawled: bool = False


class _Seen(Generic[P]):
    """A point of the objective, with its derivatives in w."""

    def __init__(self, v: Floats, point: P, slopes: Floats) -> None:
        self.v, self.point, self.value, self._slopes = v, point, point.value, slopes
        self.gradient, self.blur = point.gradient @ slopes, getattr(point, "blur", 0.0)

    @cached_property
    def information(self) -> Floats:
        return self._slopes.T @ self.point.information @ self._slopes


def bounded_step(information: Floats, gradient: Floats, low: Floats, high: Floats) -> Floats:
    """The maximum of a quadratic for steps between `low` and `high`, by active sets."""
    scale = np.sqrt(np.maximum(information.diagonal(), 1e-300))
    matrix, g, low, high = information / np.outer(scale, scale), gradient / scale, low * scale, high * scale
    if ((low <= (step := np.linalg.solve(matrix, g))) & (step <= high)).all():
        return step / scale
    step = np.zeros(len(g))
    free: Bools = ((g > 0) | (low < 0)) & ((g < 0) | (high > 0)) & (low < high)
    for _ in range(4 * len(g) + 4):
        move = np.zeros(len(g))
        move[free] = np.linalg.solve(matrix[np.ix_(free, free)], (g - matrix @ step)[free])
        with np.errstate(all="ignore"):
            room = np.where(move != 0, np.where(move > 0, high - step, low - step) / move, np.inf)
        if len(g) and room[j := room.argmin()] < 1:
            step += max(room[j], 0) * move
            step[j], free[j] = high[j] if move[j] > 0 else low[j], False
            continue
        step += move
        slope = g - matrix @ step
        pull = np.where(~free & np.where(slope > 0, step < high, step > low), np.abs(slope), 0)
        if pull.max(initial=0) <= 1e-12:
            break
        free[pull.argmax()] = True
    return step / scale


def propose(v: Floats, point: Point, region: Region, pairs: Pairs) -> tuple[Floats, float]:
    """Where the quadratic model has its maximum, and how many standard errors off. pairs: steps, and their effects."""
    information = point.information
    low, high = region.reach(v, 1 / np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-300)))
    free = low < high
    matrix = make_positive(information[free][:, free])
    for s, y in pairs:
        s, y = s[free], y[free]
        image = matrix @ s
        if (curvature := s @ image) > 0:
            if s @ y < 0.1 * curvature:  # Powell's damping keeps the matrix positive
                y = image + (y - image) * 0.9 * curvature / (curvature - s @ y)
            matrix = matrix + y[:, None] * y / (s @ y) - image[:, None] * image / curvature
    if pairs:
        matrix = make_positive(matrix)
    target = v.copy()
    target[free] += bounded_step(matrix, point.gradient[free], (low - v)[free], (high - v)[free])
    if any(np.linalg.eigvalsh(as_matrix(target[at]))[0] < 0 for at in region.cones):
        cones = [np.cumsum(free)[at] - 1 for at in region.cones]
        target[free] = conic_maximum(matrix, point.gradient[free], v[free], low[free], high[free], cones)
        if point.gradient @ (target - v) > _FAR**2:  # a poor first step would switch effects off
            target = v + 0.9 * (target - v)
    slack = 1e-9 * np.abs(target - v)  # to land on a bound exactly
    target = np.where(target <= low + slack, low, np.where(target >= high - slack, high, target))
    rounding = sum(1e-14 * np.abs(point.gradient[at]) @ np.abs(v[at]) for at in region.cones)
    gain = float(point.gradient @ (target - v)) - getattr(point, "blur", 0.0)
    return target, float(np.sqrt(max(gain - rounding, 0)))


def _search(
    objective: Callable[[Floats], P], v: Floats, point: P, target: Floats, rise: float, leap: bool
) -> tuple[Floats, P] | None:
    """leap: whether to go over a cliff."""
    share = 1.0
    blur = getattr(point, "blur", 0.0)
    hidden = 1e-5 + _BLUR * abs(point.value) + 2 * blur
    while share > 1e-6:
        trial = target if share == 1 else v + share * (target - v)
        try:
            with np.errstate(over="ignore", invalid="ignore"):  # a step that goes so far is not finite, and is cut
                new = objective(trial)
            gain = new.value - point.value
            # Where rounding hides the gain, the slopes at the two ends give it.
            if np.isnan(point.value) or (abs(gain) < hidden and share * rise < max(1e-3, 10 * blur)):
                gain = share * (rise + float(new.gradient @ (target - v))) / 2
            over = leap and share**2 * rise < _BRINK**2 and gain < -_DROP
            if (over or gain > 1e-4 * share * rise) and np.isfinite(new.gradient).all():
                return trial, new
            share *= np.clip(share * rise / (2 * (share * rise - gain)), 0.1, 0.5) if np.isfinite(gain) else 0.2
        except NotPositive:
            share *= 0.2
    return None


def _is_quadratic(step: Floats, start: Point, end: Point) -> bool:
    """Whether the slopes at its ends give a step's gain. With many rows that holds far beyond a few standard errors."""
    before, after = float(start.gradient @ step), float(end.gradient @ step)
    return abs(end.value - start.value - (before + after) / 2) < _CUBIC * (before - after)


def maximize(
    objective: Callable[[Floats], P],
    v: Floats,
    region: Region,
    tol: float,
    most: int,
    report: Callable[[Floats, P, float], None] | None = None,
    pairs: Pairs = (),
    leaps: int = 0,
) -> Optimum[P]:
    """Takes at most `most` steps. `report` sees each point that is reached. pairs: of a search that this continues.

    leaps: how often it may go over a cliff, where the objective rises to one and has its maxima beyond.
    """
    chart = region.straightened
    if chart is None:
        return _climb(objective, v, region, tol, most, report, pairs, leaps, False).best

    # Coordinates that straighten a ridge where it is expected bend one that lies elsewhere, and the search then
    # crawls. So it changes between them and the plain ones whenever it does.
    charts = [chart] if chart.plainer is None else [chart, chart.plainer]
    for current in cycle(charts):
        best, steps, crawled = _climb_in(current, objective, v, tol, most, report, pairs, leaps, len(charts) > 1)
        if not crawled:
            break
        v, most, pairs = best.v, most - steps, ()
    return best if current is chart else replace(best, pairs=())


def _climb_in(
    chart: Straightened,
    objective: Callable[[Floats], P],
    v: Floats,
    tol: float,
    most: int,
    report: Callable[[Floats, P, float], None] | None,
    pairs: Pairs,
    leaps: int,
    may_leave: bool,
) -> _Climb[P]:
    """Climbs in the coordinates of a chart, and gives the result in those of the objective."""
    start = chart.straighten(v)

    def straight(w: Floats) -> _Seen[P]:
        at = v if w is start and np.allclose(chart.bend(w), v, rtol=1e-14, atol=0) else chart.bend(w)
        return _Seen(at, objective(at), chart.slopes(at))

    def told(_: Floats, seen: _Seen[P], distance: float) -> None:
        if report is not None:
            report(seen.v, seen.point, distance)

    best, steps, crawled = _climb(straight, start, chart, tol, most, told, pairs, leaps, may_leave)
    return _Climb(Optimum(best.point.v, best.point.point, best.distance, best.converged, best.pairs), steps, crawled)


def first_step(point: Point, v: Floats, region: Region) -> tuple[Floats, float]:
    """As `propose`, in the region's best coordinates."""
    if (chart := region.straightened) is None:
        return propose(v, point, region, [])
    target, distance = propose(chart.straighten(v), _Seen(v, point, chart.slopes(v)), chart, [])
    return chart.bend(target), distance


def _noise(objective: Callable[[Floats], P], v: Floats, point: P, target: Floats, region: Region) -> float:
    """Measures how long a step, in standard errors, the rounding in the gradient could ask for by itself."""
    try:
        gradients = [objective(v + count * _NUDGE * (target - v)).gradient for count in (1, 2, 3)]
    except NotPositive:
        return 0.0
    errors = (one - other for one, other in permutations(gradients, 2))
    return max(propose(v, Known(np.nan, error, point.information), region, [])[1] for error in errors)


def _way_out(objective: Callable[[Floats], P], v: Floats, region: Region, tol: float) -> tuple[Floats, P] | None:
    """Finds a point as good as v from which the objective still rises, if there is one."""
    for other in region.escapes(v):
        point = objective(other)
        if propose(other, point, region, [])[1] > max(tol, 1e-3):
            return other, point
    return None


def _climb(
    objective: Callable[[Floats], P],
    v: Floats,
    region: Region,
    tol: float,
    most: int,
    report: Callable[[Floats, P, float], None] | None,
    pairs: Pairs,
    leaps: int,
    may_leave: bool,
) -> _Climb[P]:
    """Takes quasi-Newton steps until the next is below `tol` or lost in rounding. may_leave: whether to end a crawl."""
    point = objective(v)
    shortest, stalled, escapes, rugged = np.inf, 0, 3, leaps > 0
    cuts: list[bool] = []
    for steps in range(most + 1):
        try:
            with np.errstate(over="raise"):
                target, distance = propose(v, point, region, pairs)
        except (np.linalg.LinAlgError, FloatingPointError):  # at a pole, the corrections swamp the information
            raise NotPositive from None
        if may_leave and steps < most and distance > _MOST_NOISE and sum(cuts[-_WATCHED:]) > _MOST_CUT:
            return _Climb(Optimum(v, point, distance, False), steps, crawled=True)
        if report is not None:
            report(v, point, distance)

        shortest, stalled = (distance, 0) if distance < 0.9 * shortest else (shortest, stalled + 1)
        if rugged and (distance > _SPIKE * max(shortest, 1) or (distance > _FAR / 4 and stalled > _MEMORY)):
            break
        done = distance < tol or (distance < _ROUNDING and stalled >= 3) or (distance < _NOISE and stalled >= 12)
        if not done and stalled and not stalled % _MEMORY and distance < _MOST_NOISE:
            done = distance < _noise(objective, v, point, target, region)

        found = None
        if not done and steps < most:
            found = _search(objective, v, point, target, distance**2, leaps > 0)
            if found is None and pairs:
                pairs = []
                continue
            if found is None:
                done = distance < _NOISE or (
                    distance < _MOST_NOISE and distance < _noise(objective, v, point, target, region)
                )
        if found is not None and leaps and found[1].value < point.value - _DROP:
            (v, point), pairs, shortest, leaps = found, [], np.inf, leaps - 1
            continue
        if found is not None:
            step = found[0] - v
            cuts.append(bool(np.abs(step).sum() < 0.6 * np.abs(target - v).sum()))
            near = distance < _FAR or cuts[-1] or _is_quadratic(step, point, found[1])
            pairs = [*pairs[1 - _MEMORY :], (step, point.gradient - found[1].gradient)] if near else []
            v, point = found
            continue

        found = _way_out(objective, v, region, tol) if done and escapes and steps < most else None
        if found is None:
            return _Climb(Optimum(v, point, distance, done, pairs), steps)
        (v, point), pairs, shortest, escapes = found, [], np.inf, escapes - 1
    return _Climb(Optimum(v, point, distance, False), steps)


def differenced(
    gradient: Callable[[Floats], Floats], v: Floats, directions: Floats, at: Floats | None = None
) -> Floats:
    """Minus the change of the gradient along each column: central, or forward from its value `at` v."""
    columns = [
        at - gradient(v + d) if at is not None else (gradient(v - d) - gradient(v + d)) / 2 for d in directions.T
    ]
    return np.array(columns).reshape(directions.shape[1], len(v)).T
