"""A field's likelihood may have several peaks in its range, so several are tried."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.linalg.factor import NotPositive
from bigglmm.linalg.optimize import Point, maximize
from bigglmm.system.region import Region

_MOST_PEAKS = 4
_WITHIN = 3.0  # of the best log-likelihood


def other_peaks(objective: Callable[[Floats], Point], z: Floats, value: float, region: Region) -> list[Floats]:
    """Starts, the best first, at the peaks of a rough profile over each range's grid, but for the peak at z."""
    space, found = region.space, []
    for i, parameter in enumerate(space.parameters, region.p):
        if not parameter.peaks or region.still(z)[i]:
            continue
        profile = [(z[i], value, z)]
        grid = np.array(parameter.grid)
        for side in (grid[grid > z[i] + 0.05], grid[grid < z[i] - 0.05][::-1]):
            start = z
            for log_range in side:
                start = np.where(np.arange(len(z)) == i, log_range, start)
                with suppress(NotPositive):
                    optimum = maximize(objective, start, replace(region, held=[*region.held, i]), 0.5, 6)
                    start = optimum.v
                    profile.append((log_range, optimum.point.value + min(optimum.distance, 0.5) ** 2 / 2, start))
                    if optimum.point.value < value - 50:
                        break
        profile.sort(key=lambda item: item[0])
        heights = [-np.inf, *(height for _, height, _ in profile), -np.inf]
        found += [
            (height, start)
            for j, (_, height, start) in enumerate(profile)
            if start is not z and height >= max(heights[j], heights[j + 2], value - _WITHIN)
        ]
    return [start for _, start in sorted(found, key=lambda item: -item[0])[:_MOST_PEAKS]]
