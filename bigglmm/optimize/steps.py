"""One step of a Newton search: the maximum of the objective's quadratic model within a region."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.linalg.dense import make_positive
from bigglmm.optimize.cones import as_matrix, conic_maximum
from bigglmm.optimize.protocols import FeasibleRegion, Point

FAR = 2.0
"""The standard errors beyond which an objective is not taken for a quadratic."""

SecantPairs = Sequence[tuple[Floats, Floats]]
"""The last few steps of a search, each with the fall in the gradient along it."""


class Proposal(NamedTuple):
    """Where a step would end, and its length in standard errors."""

    target: Floats
    distance: float


def bounded_step(information: Floats, gradient: Floats, low: Floats, high: Floats) -> Floats:
    """Return the step between `low` and `high` that maximises a quadratic, by the method of active sets."""
    scale = np.sqrt(np.maximum(information.diagonal(), 1e-300))
    matrix = information / np.outer(scale, scale)
    return _active_set_step(matrix, gradient / scale, low * scale, high * scale) / scale


def _active_set_step(matrix: Floats, gradient: Floats, low: Floats, high: Floats) -> Floats:
    """Return the step between `low` and `high` that maximises gradient'step - step'matrix step / 2.

    The matrix has a unit diagonal, so that the slopes in different parameters can be compared.
    """
    step = np.asarray(np.linalg.solve(matrix, gradient), float)
    if ((low <= step) & (step <= high)).all():
        return step
    k = len(gradient)
    step = np.zeros(k)
    # A parameter starts bound if it has no room, or is on a bound from which its gradient does not lead away.
    is_free = ((gradient > 0) | (low < 0)) & ((gradient < 0) | (high > 0)) & (low < high)
    for _ in range(4 * k + 4):  # each round binds or frees one parameter, and few do so twice
        move = np.zeros(k)
        move[is_free] = np.linalg.solve(matrix[np.ix_(is_free, is_free)], (gradient - matrix @ step)[is_free])
        bounds = np.where(move > 0, high, low)
        with np.errstate(all="ignore"):
            shares = np.where(move != 0, (bounds - step) / move, np.inf)
        first = shares.argmin()
        if shares[first] < 1:  # the move meets a bound, which then binds
            step += max(shares[first], 0) * move
            step[first] = bounds[first]
            is_free[first] = False
            continue
        step += move
        # This is the maximum in the free parameters. Free the bound one whose slope leads inwards most steeply.
        slope = gradient - matrix @ step
        points_inwards = ~is_free & np.where(slope > 0, step < high, step > low)
        multipliers = np.where(points_inwards, np.abs(slope), 0)
        if multipliers.max(initial=0) <= 1e-12:
            break
        is_free[multipliers.argmax()] = True
    return step


def _bfgs_update(matrix: Floats, s: Floats, y: Floats) -> Floats:
    """Return the matrix corrected so that it takes the step s to the fall y in the gradient."""
    predicted_y = matrix @ s
    curvature = s @ predicted_y
    if not curvature > 0:
        return matrix
    if s @ y < 0.1 * curvature:  # Powell's damping keeps the matrix positive
        y = predicted_y + (y - predicted_y) * 0.9 * curvature / (curvature - s @ y)
    return matrix + y[:, None] * y / (s @ y) - predicted_y[:, None] * predicted_y / curvature


def _snapped(target: Floats, parameters: Floats, low: Floats, high: Floats) -> Floats:
    """Return the target, exactly on any bound that it misses only by rounding."""
    slack = 1e-9 * np.abs(target - parameters)
    below_high = np.where(target >= high - slack, high, target)
    return np.where(target <= low + slack, low, below_high)


def propose(parameters: Floats, point: Point, region: FeasibleRegion, secant_pairs: SecantPairs = ()) -> Proposal:
    """Return the maximum within the region of the point's quadratic model, as the secant pairs correct it."""
    information, gradient = point.information, point.gradient
    se = 1 / np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-300))
    low, high = region.step_bounds(parameters, se)
    free = low < high
    matrix = make_positive(information[free][:, free])
    for s, y in secant_pairs:
        matrix = _bfgs_update(matrix, s[free], y[free])
    if secant_pairs:
        matrix = make_positive(matrix)

    # Maximise within the bounds alone, and again within the cones if that leaves a matrix indefinite.
    target = parameters.copy()
    target[free] += bounded_step(matrix, gradient[free], (low - parameters)[free], (high - parameters)[free])
    if any(np.linalg.eigvalsh(as_matrix(target[cone]))[0] < 0 for cone in region.cones):
        cones = [np.cumsum(free)[cone] - 1 for cone in region.cones]
        target[free] = conic_maximum(matrix, gradient[free], parameters[free], low[free], high[free], cones)
        if gradient @ (target - parameters) > FAR**2:  # a poor first step would switch effects off
            target = parameters + 0.9 * (target - parameters)
    target = _snapped(target, parameters, low, high)

    # The length in standard errors is the root of the gain that the slope promises beyond rounding.
    gain = float(gradient @ (target - parameters)) - point.rounding_error
    projection_error = sum(1e-14 * np.abs(gradient[cone]) @ np.abs(parameters[cone]) for cone in region.cones)
    return Proposal(target, float(np.sqrt(max(gain - projection_error, 0))))
