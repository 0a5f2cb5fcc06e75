"""Names for array types, and the few things about arrays that every package needs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer]
Bools = NDArray[np.bool_]
Array = NDArray[Any]
"""A user's column or its levels: numbers, times or text."""
Index = Ints | Bools | slice
Series = list[Floats]
"""A function's value, then its derivatives in order."""

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
"""2^64 over the golden ratio, the multiplier of the hash tables."""


def totals(codes: Ints, values: Floats | Bools, size: int = 0) -> Floats:
    """Return the sum of the values at each code, for at least `size` codes.

    The sums are always floats, whereas `np.bincount` gives integers when there are no values.
    """
    return np.bincount(codes, values, size).astype(np.float64, copy=False)
