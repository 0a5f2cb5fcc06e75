"""How far PQL's iteration is to go, and when it is there."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bigglmm.estimators.pql.state import Update
from bigglmm.system.problem import Problem

_ROUNDING = 3e-5  # standard errors: the noise in the update of an ill-conditioned system stays below this
_PATIENCE = 4  # updates without a gain of 5% on the shortest, after which such noise is all that is left
_STEERING_ITERATIONS = 4  # for a family whose working weights only steer, as Newton's method then does better
_MANY_CELLS = 10**5  # from which the estimator that follows is so expensive that its start should be close


@dataclass(frozen=True)
class Goal:
    """What a run of PQL is for. It ends within `tol` standard errors of the fixed point."""

    tol: float
    max_iter: int
    is_start: bool = False
    """Whether it only gives another fit its start, so that no expensive factor is worth an accurate variance."""
    is_crude: bool = False
    """Whether a start is wanted so roughly that not even a linear model's variances are sought in full."""

    @classmethod
    def final(cls, problem: Problem, tol: float | None = None) -> Goal:
        """Return the goal of the fixed point itself, to the problem's tolerance unless another is given."""
        return cls(problem.tol if tol is None else tol, problem.control.max_iter)

    @classmethod
    def crude_start(cls, problem: Problem, max_iter: int | None = None) -> Goal:
        """Return the goal of a start within one standard error."""
        max_iter = max_iter or problem.control.max_iter
        if not problem.model.family.is_glm:
            max_iter = min(max_iter, _STEERING_ITERATIONS)
        return cls(1.0, max_iter, is_start=True, is_crude=True)

    @classmethod
    def start(cls, problem: Problem) -> Goal:
        """Return the goal of a start for a better estimator. It need be no closer than PQL is to that estimator."""
        goal = cls.crude_start(problem)
        if problem.dataset.sums.cells > _MANY_CELLS:
            goal = replace(goal, tol=0.2, is_crude=False)
        return replace(goal, tol=max(goal.tol, expected_bias(problem)))


def expected_bias(problem: Problem) -> float:
    """Return about how many standard errors PQL is off, from the number of rows for each effect.

    This is the root of the number of effects, times the effects for each cell, which count up to 0.1.
    """
    if problem.model.family.is_linear:
        return 0.0
    n_effects = problem.model.n_effects
    return float(np.sqrt(n_effects) * min(n_effects / problem.dataset.sums.cells, 0.1))


class StoppingRule:
    """Watches the updates shrink. `distance` is the length of the last, in standard errors."""

    def __init__(self, tol: float, *, is_expensive: bool) -> None:
        self.distance = np.inf
        self._tol = tol
        self._is_expensive = is_expensive
        self._shortest = np.inf
        self._n_stalled = 0

    def is_met(self, update: Update) -> bool:
        """Tell whether the iteration has converged. This must be asked once of each update."""
        previous, distance, tol = self.distance, update.distance, self._tol
        self.distance = distance
        if distance < 0.95 * self._shortest:
            self._shortest = distance
            self._n_stalled = 0
        else:
            self._n_stalled += 1
        # After a steep fall, one more like it would be below the tolerance: no expensive pass is spent to see it.
        is_foreseen = self._is_expensive and distance < min(1000 * tol, previous / 100, np.sqrt(tol * previous))
        is_noise = distance < _ROUNDING and self._n_stalled >= _PATIENCE
        return update.is_settled and (distance < tol or is_foreseen or is_noise)
