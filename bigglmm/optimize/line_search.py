"""How much of a Newton step to take towards the mode of a kernel less a quadratic penalty."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

T = TypeVar("T")

# Of the gain that the slope promises. A full step on a true quadratic gains 0.5. Asking much less would let a step
# run far up the straight side of a kernel such as the gamma's, from where scoring returns only one unit at a time.
_SUFFICIENT = 0.25
_TRIALS = 40  # each at least halves the step, so the last is lost in rounding


def backtrack(
    trial: Callable[[float], tuple[T, float]], kernel: float, slope: float, curvature: float, penalty: float = 0.0
) -> tuple[T, float] | None:
    """Armijo's rule: what `trial` found at the share of the step that it accepts, and that share.

    trial: from a share to its result and its kernel, which is NaN out of range. kernel, slope: at the start.
    curvature, penalty: the second derivatives of the kernel's model and of the penalty along the step, negated.
    The penalised slope of a Newton step is their sum. Where the penalty's is not known, 0 errs on the safe side.
    """
    share, rise, rounding = 1.0, curvature + penalty, 1e-13 * abs(kernel) + 1e-9
    for _ in range(_TRIALS):
        found, reached = trial(share)
        loss = kernel + share * slope - reached + share**2 * penalty / 2
        if loss <= (1 - _SUFFICIENT) * share * rise + rounding:
            return found, share
        # To the top of the parabola through this point, unless that is too far to be believed.
        share *= float(np.clip(share * rise / (2 * loss), 0.1, 0.5)) if np.isfinite(loss) and loss else 0.5
    return None
