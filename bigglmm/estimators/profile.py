"""Profile likelihoods, and the intervals that they give."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.newton import Point, maximize
from bigglmm.system.search_region import SearchRegion

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_MOST_STEPS = 40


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
            f"{end:.6g}{' (open)' * flag}" for end, flag in zip((self.lower, self.upper), self.open, strict=True)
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


def trace_side(
    objective: Callable[[Floats], Point],
    z: Floats,
    top: float,
    i: int,
    step: float,
    bound: float,
    region: SearchRegion,
    root: float,
    floor: float = -np.inf,
) -> tuple[list[tuple[float, float]], float | None]:
    """Points of the profile of z[i] towards `bound`, and where sqrt(2 * its fall) is `root`; None if nowhere.

    floor: a likelihood that is reached at every value of z[i], on a ridge that a local search may not find.
    """
    held, points = replace(region, fixed_positions=[i]), [(z[i], top)]

    def fall(value: float) -> float:
        nonlocal z
        optimum = maximize(objective, np.where(np.arange(len(z)) == i, value, z), held, 1e-3, 60)
        z = optimum.v
        points.append((value, max(optimum.point.value, floor)))
        return float(np.sqrt(2 * max(top - points[-1][1], 0)))

    a, fa = z[i], 0.0
    for _ in range(_MOST_STEPS):
        if a == bound:
            break
        b = min(a + step, bound) if step > 0 else max(a + step, bound)
        try:
            fb = fall(b)
        except NotPositive:
            step /= 3
            continue
        if fb >= root:
            for _ in range(20):  # the signed root is nearly straight, so false position is quick
                c = a + (b - a) * np.clip((root - fa) / (fb - fa), 0.02, 0.98)
                if abs((fc := fall(c)) - root) < 1e-3:
                    break
                a, fa, b, fb = (c, fc, b, fb) if fc < root else (a, fa, c, fc)
            return points, float(c)
        step *= np.clip(0.4 / max(abs(fb - fa), 1e-3), 0.5, 1.6)
        a, fa = b, fb
    return points, None
