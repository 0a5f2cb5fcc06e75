"""Profile likelihoods, and the intervals that they give."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.newton import NewtonSettings, maximize
from bigglmm.optimize.protocols import Point
from bigglmm.system.search_region import SearchRegion

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_MAX_STEPS = 40
_MAX_REFINEMENTS = 20
_ROOT_STEP = 0.4  # the rise in the root of the deviance at which each step aims
_ROOT_TOL = 1e-3
_AT_EACH_VALUE = NewtonSettings(tol=1e-3, max_steps=60)


@dataclass(frozen=True)
class Profile:
    """open: whether, below and above, the likelihood never falls far enough; that limit is then the range's end.

    table: each `value` that was tried, with its `llf`.
    """

    parameter: str
    estimate: float
    lower: float
    upper: float
    open: tuple[bool, bool]
    table: pd.DataFrame
    cutoff: float
    _logarithmic: bool = False

    def __repr__(self) -> str:
        lower, upper = (
            f"{end:.6g} (open)" if is_open else f"{end:.6g}"
            for end, is_open in zip((self.lower, self.upper), self.open, strict=True)
        )
        return f"<Profile of {self.parameter}: {self.estimate:.6g}, from {lower} to {upper}>"

    def plot(self, ax: Axes | None = None) -> Axes:
        """The profile, with the height at which it gives the limits."""
        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.subplots(layout="constrained")[1]
        ax.plot(self.table["value"], self.table["llf"], "o-", markersize=3)
        ax.axhline(self.cutoff, color="0.6", linestyle="--", linewidth=1)
        ax.set(xlabel=self.parameter.replace("$", r"\$"), ylabel="profile log-likelihood")
        if self._logarithmic:
            ax.set_xscale("log")
        return ax


class _OnProfile(NamedTuple):
    """A value of the parameter, and the root of the deviance there."""

    value: float
    root: float


def _crossing(visit: Callable[[float], _OnProfile], inside: _OnProfile, outside: _OnProfile, root: float) -> float:
    """Return the value between `inside` and `outside` at which the root of the deviance equals `root`.

    That root is nearly linear in the parameter, so the bracket is narrowed by linear interpolation. `visit` gives the
    profile at a value.
    """
    for _ in range(_MAX_REFINEMENTS):
        share = np.clip((root - inside.root) / (outside.root - inside.root), 0.02, 0.98)
        between = visit(inside.value + (outside.value - inside.value) * share)
        if abs(between.root - root) < _ROOT_TOL:
            break
        if between.root < root:
            inside = between
        else:
            outside = between
    return float(between.value)


def trace_side(
    objective: Callable[[Floats], Point],
    parameters: Floats,
    top: float,
    i: int,
    step: float,
    bound: float,
    region: SearchRegion,
    root: float,
    floor: float = -np.inf,
) -> tuple[list[tuple[float, float]], float | None]:
    """Follow the profile of parameter i from its maximum `top` towards `bound`, beginning with this step.

    Returns the values with their log-likelihoods, and the value at which the root of the deviance is `root`, or None
    if it is nowhere. `floor` is a likelihood that is reached at every value, on a ridge that a search may not find.
    """
    others = replace(region, fixed_positions=[i])
    points = [(parameters[i], top)]

    def visit(value: float) -> _OnProfile:
        nonlocal parameters
        start = parameters.copy()
        start[i] = value
        optimum = maximize(objective, start, others, _AT_EACH_VALUE)
        parameters = optimum.parameters
        loglik = max(optimum.point.value, floor)
        points.append((value, loglik))
        return _OnProfile(value, float(np.sqrt(2 * max(top - loglik, 0))))

    last = _OnProfile(parameters[i], 0.0)
    for _ in range(_MAX_STEPS):
        if last.value == bound:
            break
        try:
            further = visit(min(last.value + step, bound) if step > 0 else max(last.value + step, bound))
        except NotPositive:
            step /= 3
            continue
        if further.root >= root:
            return points, _crossing(visit, last, further, root)
        step *= np.clip(_ROOT_STEP / max(abs(further.root - last.root), _ROOT_TOL), 0.5, 1.6)
        last = further
    return points, None
