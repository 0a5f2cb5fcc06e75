"""How much of a step to take: backtracking by Armijo's rule."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

T = TypeVar("T")


@dataclass(frozen=True)
class Armijo:
    """When a share of a step is accepted, and how the share is cut if it is not."""

    sufficient: float
    """The least gain, as a part of what the slope at the start promises."""
    cuts: tuple[float, float] = (0.1, 0.5)
    """The range of the factor on a refused share. Within it, the next trial is at the top of a parabola."""
    cut_if_undefined: float = 0.5
    """The factor on a share at which the objective has no value."""
    max_trials: int = 40  # each at least halves the step, so the last is lost in rounding
    min_share: float = 0.0


# A full step on a true quadratic gains 0.5 of what its slope promises. Asking much less would let a step run far up the
# straight side of a log-likelihood such as the gamma's, from where scoring returns only one unit at a time.
_TOWARDS_A_MODE = Armijo(sufficient=0.25)


def line_search(
    trial: Callable[[float], tuple[T, float]], slope: float, rule: Armijo, rounding_error: float = 0.0
) -> tuple[T, float] | None:
    """Return what `trial` gave at the first share of a step that gains enough, and that share. None if none does.

    `trial` takes a share, and returns any result with the objective's gain, which is NaN out of range. `slope` is the
    gain's derivative at a share of 0. A shortfall under `rounding_error` is forgiven.
    """
    share = 1.0
    for _ in range(rule.max_trials):
        result, gain = trial(share)
        promised = share * slope
        if gain >= rule.sufficient * promised - rounding_error:
            return result, share
        shortfall = promised - gain
        if np.isfinite(shortfall) and shortfall:
            share *= float(np.clip(promised / (2 * shortfall), *rule.cuts))
        else:
            share *= rule.cut_if_undefined
        if share <= rule.min_share:
            break
    return None


def step_towards_mode(
    trial: Callable[[float], tuple[T, float]], loglik: float, slope: float, curvature: float, penalty: float = 0.0
) -> tuple[T, float] | None:
    """Search along a Newton step towards the mode of a log-likelihood less a quadratic penalty, as `line_search` does.

    `trial` returns any result with the unpenalised log-likelihood, which is NaN out of range. `loglik` and `slope` are
    that log-likelihood and its derivative at the start. `curvature` and `penalty` are minus the second derivatives of
    its quadratic model and of the penalty along the step, whose sum is the penalised slope of a Newton step. Where the
    penalty's is not known, 0 errs on the safe side. An infinite curvature accepts any share that is in range.
    """
    penalised_slope = curvature + penalty

    def penalised_gain(share: float) -> tuple[T, float]:
        result, new_loglik = trial(share)
        shortfall = loglik + share * slope - new_loglik + share**2 * penalty / 2
        return result, share * penalised_slope - shortfall

    return line_search(penalised_gain, penalised_slope, _TOWARDS_A_MODE, rounding_error=1e-13 * abs(loglik) + 1e-9)
