"""Newton's method for the mode of the effects, which is penalised iteratively reweighted least squares (PIRLS).

This is only the loop. Its callers give the least squares and the step halving: `estimators.laplace.mode` over streamed
rows, and `estimators.sites.mode` over the sites of a small problem.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from bigglmm.linalg.factor import NotPositive


class SolvedStep(Protocol):
    @property
    def length(self) -> float:
        """The step's length in standard errors, or NaN if no share of it is worth trying."""


Position = TypeVar("Position")
S = TypeVar("S", bound=SolvedStep)


@dataclass(frozen=True)
class ModeTolerance:
    """When a search for a mode ends. Lengths are in standard errors."""

    tol: float
    noise: float = 0.0
    """The length under which a step that is not half the last is only rounding."""
    max_steps: int = 100  # Newton's method needs about ten

    def is_met(self, length: float, previous_length: float) -> bool:
        """Tell whether a step is under the tolerance, or is so short that only rounding keeps it from halving."""
        return length < self.tol or previous_length < 2 * length < self.noise


def pirls(
    position: Position,
    solve: Callable[[Position], S],
    advance: Callable[[S], Position | None],
    tolerance: ModeTolerance,
    is_near_enough: Callable[[S], bool] | None = None,
) -> tuple[S, bool]:
    """Return the first Newton step that is too short to take, and whether it meets the tolerance.

    `solve` gives the step from a position, by solving the penalised weighted least squares there. `advance` gives the
    position at as much of a step as gains enough, or None if no share does. `is_near_enough` may end the search sooner.
    Raises NotPositive if there is no proper mode.
    """
    previous_length = np.inf
    for _ in range(tolerance.max_steps):
        step = solve(position)
        if not np.isfinite(step.length):
            break
        if tolerance.is_met(step.length, previous_length):
            return step, True
        if is_near_enough is not None and is_near_enough(step):
            return step, False
        next_position = advance(step)
        if next_position is None:
            break
        position = next_position
        previous_length = step.length
    raise NotPositive
