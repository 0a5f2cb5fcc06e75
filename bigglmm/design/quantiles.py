"""Exact quantiles of any number of rows, in a few passes and bounded memory."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bigglmm.arrays import Floats, Ints, totals

Reduce = Callable[[Callable[[Floats, Floats], Any], Callable[[Any, Any], Any]], Any]

_MOST_DISTINCT = 2**20
_BITS = 11  # of a value that one pass settles


def _tabulate(low: float, high: float, x: Floats, count: Floats) -> Floats:
    inside = (x >= low) & (x <= high)
    return _merge(np.empty((2, 0)), np.array([x[inside], count[inside]]))


def _merge(a: Any, b: Any) -> Any:
    """Distinct values with their counts; False once there are too many."""
    if a is False or b is False:
        return False
    values, counts = np.hstack([a, b])
    distinct, ids = np.unique(values, return_inverse=True)
    return len(distinct) <= _MOST_DISTINCT and np.array([distinct, np.bincount(ids, counts, len(distinct))])


def _ordered(bits: Ints) -> Ints:
    """The bits of floats as integers in the same order, and back."""
    return bits ^ ((bits >> 63) & (2**63 - 1))


def _histograms(prefixes: Ints, shift: int, width: int, low: float, high: float, x: Floats, count: Floats) -> Floats:
    inside = (x >= low) & (x <= high)
    keys = _ordered((x[inside] + 0.0).view(np.int64)).view(np.uint64) ^ np.uint64(2**63)
    heads = (keys >> np.uint64(shift) >> np.uint64(width)).astype(np.int64)
    rows = np.searchsorted(prefixes, heads).clip(max=len(prefixes) - 1)
    bins = rows * 2**width + ((keys >> np.uint64(shift)) & np.uint64(2**width - 1)).astype(np.int64)
    counts = totals(bins, count[inside] * (prefixes[rows] == heads), len(prefixes) * 2**width)
    return counts.reshape(len(prefixes), -1)


def quantiles(reduce: Reduce, shares: Floats, low: float, high: float, distinct: bool) -> list[float]:
    """As numpy.quantile, of the values within the bounds. Beyond 2^20 distinct ones, ties count as rows."""
    if not len(shares):
        return []
    if (table := reduce(partial(_tabulate, low, high), _merge)) is not False:
        ends = np.cumsum(np.ones(table.shape[1]) if distinct else table[1])
        position = shares * (ends[-1] - 1)
        ranks = np.concatenate([np.floor(position), np.ceil(position)])
        values = table[0][np.searchsorted(ends, ranks, "right").clip(max=len(ends) - 1)]
    else:
        keys, shift = np.zeros(2 * len(shares), np.uint64), 64
        while shift:
            width = min(_BITS, shift)
            prefixes, rows = np.unique(keys.astype(np.int64), return_inverse=True)
            ends = reduce(partial(_histograms, prefixes, shift - width, width, low, high), np.add).cumsum(1)[rows]
            if shift == 64:
                position = shares * (ends[0, -1] - 1)
                ranks = np.concatenate([np.floor(position), np.ceil(position)])
            bins = (ends <= ranks[:, None]).sum(1).clip(max=2**width - 1)
            ranks = ranks - np.where(bins > 0, ends[np.arange(len(bins)), bins - 1], 0)
            keys, shift = keys << np.uint64(width) | bins.astype(np.uint64), shift - width
        values = _ordered((keys ^ np.uint64(2**63)).view(np.int64)).view(np.float64)
    below, above = np.split(values, 2)
    return (below + (position - np.floor(position)) * (above - below)).tolist()
