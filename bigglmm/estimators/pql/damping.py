"""Where PQL's iteration goes next, when its updates swing about the fixed point or creep towards it.

PQL maximises nothing, so no line search can judge the variances. Instead the last few updates are taken as a
linear model of the iteration, and it goes to where that model's update would be shortest (Anderson, 1965).
"""

from __future__ import annotations

from collections import deque

import numpy as np

from bigglmm.arrays import Bools, Floats, Ints
from bigglmm.estimators.pql.state import Iterate, Update
from bigglmm.optimize.anderson import mixing_weights
from bigglmm.system.parameter_space import ParameterSpace
from bigglmm.system.search_region import SearchRegion

_MEMORY = 5  # updates; older ones describe the iteration somewhere else
_BRISK = 0.2  # while each update is below this share of the last, nine of them gain six digits without help
_LINEAR = 1.0  # standard errors within which the linear model may be trusted beyond the points that gave it
_MIN_PROGRESS = 0.05  # of its update, that a step must go forward: enough to calm a swing of 19 to 1


class Damping:
    """Remembers the last updates, each as one vector of coef and then theta.

    `lagging` are the positions in theta that an update moves by one step, and not to their maximum. Only those are
    mixed, as the others follow the effects. `_moves` has the updates themselves, and `_ends` the points to which they
    led.
    """

    def __init__(self, space: ParameterSpace, lagging: Ints) -> None:
        self._space = space
        self._region = SearchRegion(space)
        self._lags = np.isin(np.arange(len(space)), lagging)
        self._ends: deque[Floats] = deque(maxlen=_MEMORY)
        self._moves: deque[Floats] = deque(maxlen=_MEMORY)
        self._last_distance = np.inf
        self._is_mixing = False

    def target(self, iterate: Iterate, update: Update) -> tuple[Floats, Floats]:
        """Return the step in the effects and coefficients, and the next theta."""
        if self._is_mixing and update.distance > 2 * self._last_distance:  # the model misled; its last point is kept
            self._ends = deque([self._ends[-1]], maxlen=_MEMORY)
            self._moves = deque([self._moves[-1]], maxlen=_MEMORY)
        self._ends.append(np.append(iterate.coef + update.step, update.theta))
        self._moves.append(np.append(update.step, update.theta - iterate.theta))
        is_slow = update.distance > _BRISK * self._last_distance
        self._is_mixing = len(self._ends) > 1 and (self._is_mixing or is_slow)
        self._last_distance = update.distance
        if not self._is_mixing:
            return update.step, update.theta

        # A variance on its bound stays there, and none is sent there by extrapolation.
        is_mixed = self._lags & ~self._space.on_boundary(update.theta)
        low, high = self._region.step_bounds(update.theta, np.zeros(len(update.theta)))
        in_coef, in_theta = np.split(self._correction(update, is_mixed), [len(iterate.coef)])
        theta = np.where(is_mixed, np.clip(update.theta + in_theta, low, high), update.theta)
        return update.step + in_coef, theta

    def _correction(self, update: Update, is_mixed: Bools) -> Floats:
        """Return what Anderson's mixing adds to the end of the last update, as one vector of coef and then theta.

        `is_mixed` flags the parameters that count in the length of an update.
        """
        ends = np.array(self._ends).T
        moves = np.array(self._moves).T
        gram = update.point.equations.gram
        on_theta = (update.information * is_mixed)[:, None]

        def inner_products(columns: Floats) -> Floats:
            """Return the products among some columns in the metric of the information."""
            in_coef, in_theta = np.split(columns, [len(update.step)])
            return in_coef.T @ gram.times(np.ascontiguousarray(in_coef)) + in_theta.T @ (on_theta * in_theta)

        # The columns are the last update less each earlier one, oldest first, and then the last update itself.
        products = inner_products(np.hstack([moves[:, -1:] - moves[:, :-1], moves[:, -1:]]))
        among_differences = products[:-1, :-1]
        with_last = products[:-1, -1]
        squared_length = max(products[-1, -1], 1e-300)
        if update.distance > _LINEAR:  # far out, only between the ends of two updates that oppose each other
            are_opposed = with_last[-1] > squared_length
            share = min(with_last[-1] / among_differences[-1, -1], 1 - _MIN_PROGRESS) if are_opposed else 0.0
            return share * (ends[:, -2] - ends[:, -1])
        correction = (ends[:, :-1] - ends[:, -1:]) @ mixing_weights(among_differences, with_last, ridge=1e-8)
        # The correction's squared length and its component along the last update, both in units of that update.
        squared_size, forward = inner_products(np.column_stack([correction, moves[:, -1]]))[0] / squared_length
        if 1 + forward < _MIN_PROGRESS:  # the model's fixed point repels, as on a coefficient's way to infinity
            return 0 * correction
        return correction * min(1, _LINEAR / max(update.distance * np.sqrt(abs(squared_size)), 1e-300))
