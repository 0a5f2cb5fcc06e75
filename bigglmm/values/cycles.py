"""The period of a cyclic covariate, where its values leave no doubt about it."""

from __future__ import annotations

import math

import numpy as np

from bigglmm.arrays import Floats

_USUAL_LENGTHS = (
    *(1, 2 * math.pi, 360),  # a share of the cycle, radians and degrees
    *(4, 12, 52, 53, 365, 365.25, 366),  # the quarters, months, weeks and days of a year
    *(7, 168, 31),  # the days and hours of a week, and the days of a month
    *(24, 48, 96, 1440, 86_400, 60),  # the parts of a day, and the minutes of an hour
)
_ROUNDING = 1e-6  # the share of a cycle by which single precision may move a value
_ASSUMED_GAP = 1e-3  # the widest gap among too many values to list, as a share of their range
_SAME_GAP = 1.01  # the ratio up to which two gaps count as equal
_SAME_LENGTH = 1.03  # the ratio up to which two lengths are the same cycle, as 52 and 53 weeks are


def _contains(length: float, low: float, high: float) -> bool:
    """Tell whether a cycle contains the values, when it is counted from 0, from its middle, or from 1."""
    if length == 4 and (low, high) == (0, 4):  # these are Monday to Friday far more often than five quarters
        return False
    slack = _ROUNDING * length
    if any(start - slack <= low and high <= start + length + slack for start in (0, -length / 2)):
        return True
    return length > 1 and low >= 1 and high < 1 + length


def recognise(low: float, high: float, values: Floats | None) -> list[float] | None:
    """Return the ends of the usual cycle that some values fill, or None if they fill none.

    They fill it if the closing gap, from the highest value round to the lowest, is like the gaps between the others.
    So the months 1 to 12 give [0.5, 12.5], the hours 0 to 24 give [0, 24], and the months 3 to 10 give nothing.
    `values` holds the distinct ones in order, or is None if they are very many.
    """
    # The closing gap may be as wide as the others if those are even, and otherwise twice the widest.
    gaps = np.array([_ASSUMED_GAP * (high - low)]) if values is None else np.diff(values)
    median_gap = float(np.median(gaps))
    widest_gap = float(gaps.max())
    is_regular = values is not None and widest_gap < _SAME_GAP * median_gap
    allowed_gap = _SAME_GAP * widest_gap if is_regular else 2 * widest_gap

    are_whole = values is not None and not (values % 1).any()
    candidates = [length for length in _USUAL_LENGTHS if length % 1 == 0 or not are_whole]
    closing_gaps = {length: length - (high - low) for length in candidates if _contains(length, low, high)}
    # However sparse the values are, they must cover three quarters of the cycle.
    filled = [length for length, gap in closing_gaps.items() if gap <= min(allowed_gap, length / 4)]
    if not filled or max(filled) > _SAME_LENGTH * min(filled):
        return None

    # Take the length whose closing gap is most like the others, and split that gap between the two ends.
    best = min(filled, key=lambda length: abs(closing_gaps[length] - median_gap))
    half_gap = max(closing_gaps[best], 0) / 2
    return [low - half_gap, high + half_gap]
