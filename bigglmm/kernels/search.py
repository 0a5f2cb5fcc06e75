"""Binary searches."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Array, Ints
from bigglmm.kernels.compiler import kernel


@kernel
def bisect(sorted: Array, low: int, end: int, wanted: float) -> int:
    """The last place, from `low` on, that holds at most what is wanted."""
    n = end - low
    while n > 1:
        half = n >> 1
        low += half * (sorted[np.uint64(low + half)] <= wanted)
        n -= half
    return low


@kernel
def find_entries(starts: Ints, indices: Ints, major: Ints, minor: Ints, out: Ints) -> None:
    for e in range(len(major)):
        end = starts[major[e] + 1]
        at = bisect(indices, starts[major[e]], end, minor[e])
        out[e] = at if at < end and indices[at] == minor[e] else -1
