"""Where PQL's iteration goes next, when its updates swing about the fixed point or creep towards it.

PQL maximises nothing, so no line search can judge the variances. Instead the last few updates are taken as a
linear model of the iteration, and it goes to where that model's update would be shortest (Anderson, 1965).
"""

from __future__ import annotations

from collections import deque

import numpy as np

from bigglmm.arrays import Bools, Floats, Ints
from bigglmm.estimators.pql.state import State, Update
from bigglmm.system.parameter_space import ParameterSpace
from bigglmm.system.search_region import SearchRegion

_MEMORY = 5  # updates; older ones describe the iteration somewhere else
_BRISK = 0.2  # while each update is below this share of the last, nine of them gain six digits without help
_LINEAR = 1.0  # standard errors within which the linear model may be trusted beyond the points that gave it
_LEAST = 0.05  # of its update, that a step must go forward: enough to still a swing of 19 to 1
_RIDGE = 1e-8  # relative; successive updates are often all but parallel


class Damping:
    """lagging: those of v that an update moves by one step, and not to their maximum. The others follow x."""

    def __init__(self, space: ParameterSpace, lagging: Ints) -> None:
        self._region, self._space, self._lagging = SearchRegion(space), space, np.isin(np.arange(len(space)), lagging)
        self._seen: deque[tuple[Floats, Floats]] = deque(maxlen=_MEMORY)
        self._before, self._mixing = np.inf, False

    def target(self, state: State, update: Update) -> tuple[Floats, Floats]:
        """The step in x, and the next v."""
        n = len(state.x)
        if self._mixing and update.distance > 2 * self._before:  # the model misled, so only its last point is kept
            self._seen = deque([self._seen[-1]], maxlen=_MEMORY)
        self._seen.append((np.append(state.x + update.step, update.v), np.append(update.step, update.v - state.v)))
        self._mixing = len(self._seen) > 1 and (self._mixing or update.distance > _BRISK * self._before)
        self._before = update.distance
        if not self._mixing:
            return update.step, update.v
        change = self._correction(update, n)
        # A variance on its bound stays there, and none is sent there by extrapolation.
        low, high = self._region.reach(update.v, np.zeros(len(update.v)))
        v = np.where(self._mixed(update), np.clip(update.v + change[n:], low, high), update.v)
        return update.step + change[:n], v

    def _mixed(self, update: Update) -> Bools:
        return self._lagging & ~self._space.on_boundary(update.v)

    def _correction(self, update: Update, n: int) -> Floats:
        """To the last update's end, in x and then v."""
        ends, moves = (np.array(part).T for part in zip(*self._seen, strict=True))
        gram, own = update.point.equations.gram, (update.information * self._mixed(update))[:, None]

        def squares(columns: Floats) -> Floats:
            return columns[:n].T @ gram.times(np.ascontiguousarray(columns[:n])) + columns[n:].T @ (own * columns[n:])

        products = squares(np.hstack([moves[:, -1:] - moves[:, :-1], moves[:, -1:]]))
        matrix, side = products[:-1, :-1], products[:-1, -1]
        length = max(products[-1, -1], 1e-300)
        if update.distance > _LINEAR:  # far out, only between the ends of two updates that oppose each other
            share = min(side[-1] / matrix[-1, -1], 1 - _LEAST) if side[-1] > length else 0.0
            return share * (ends[:, -2] - ends[:, -1])
        weights = np.linalg.solve(matrix + np.diag(_RIDGE * matrix.diagonal() + 1e-300), side)
        change = (ends[:, :-1] - ends[:, -1:]) @ weights
        own, forward = squares(np.column_stack([change, moves[:, -1]]))[0] / length
        if 1 + forward < _LEAST:  # the model's fixed point repels, as when a coefficient is on its way to infinity
            return 0 * change
        return change * min(1, _LINEAR / max(update.distance * np.sqrt(abs(own)), 1e-300))
