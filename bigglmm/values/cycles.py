"""The period of a cyclic covariate, where its values leave no doubt about it."""

from __future__ import annotations

import math

import numpy as np

from bigglmm.arrays import Floats

_LENGTHS = (
    *(1, 2 * math.pi, 360),  # a share of the cycle, radians and degrees
    *(4, 12, 52, 53, 365, 365.25, 366),  # the quarters, months, weeks and days of a year
    *(7, 168, 31),  # the days and hours of a week, and the days of a month
    *(24, 48, 96, 1440, 86_400, 60),  # the parts of a day, and the minutes of an hour
)
_ROUNDING = 1e-6  # of a cycle, as single precision may leave it
_DENSE = 1e-3  # of the range: the widest gap that is assumed among too many values to list
_ALIKE = 1.03  # the ratio of two lengths that are the same cycle, as 52 and 53 weeks are


def _holds(length: float, low: float, high: float) -> bool:
    """Tell whether a cycle holds the values, when it is counted from 0, from 1, or from its middle."""
    slack = _ROUNDING * length
    if length == 4 and (low, high) == (0, 4):  # these are Monday to Friday far more often than five quarters
        return False
    if any(start - slack <= low and high <= start + length + slack for start in (0, -length / 2)):
        return True
    return length > 1 and low >= 1 and high < 1 + length


def recognise(low: float, high: float, values: Floats | None) -> list[float] | None:
    """Return the ends of the usual cycle that some values fill, or None if they fill none.

    They fill it if the way from the highest round to the lowest is like the gaps between the others. So the months
    1 to 12 give [0.5, 12.5], the hours 0 to 24 give [0, 24], and the months 3 to 10 give nothing.
    values: the distinct ones in order, or None if they are very many.
    """
    gaps = np.array([_DENSE * (high - low)]) if values is None else np.diff(values)
    usual, widest = float(np.median(gaps)), float(gaps.max())
    is_regular = values is not None and widest < 1.01 * usual
    allowed = 1.01 * widest if is_regular else 2 * widest
    is_whole = values is not None and not (values % 1).any()
    known = [length for length in _LENGTHS if length % 1 == 0 or not is_whole]
    closing = {length: length - (high - low) for length in known if _holds(length, low, high)}
    lengths = [length for length, gap in closing.items() if gap <= min(allowed, length / 4)]
    if not lengths or max(lengths) > _ALIKE * min(lengths):
        return None
    length = min(lengths, key=lambda length: abs(closing[length] - usual))
    half = max(closing[length], 0) / 2
    return [low - half, high + half]
