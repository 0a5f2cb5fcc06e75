"""Exact quantiles of any number of rows, in a few passes and bounded memory."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bigglmm.arrays import GOLDEN, Floats, Ints, totals
from bigglmm.kernels.columns import select_by_prefix
from bigglmm.linalg import indexing

Reduce = Callable[[Callable[[Floats, Floats], Any], Callable[[Any, Any], Any]], Any]

_MOST_DISTINCT = 2**20
_FEW = 2**17  # rows that are worth sorting
_THINNED = 7  # one value in 2^7 is in the sample
_BITS = 13  # of a value that one pass settles


def _distinct(low: float, high: float, x: Floats, count: Floats) -> Floats:
    return indexing.distinct(x[(x >= low) & (x <= high)])


def _some_distinct(low: float, high: float, x: Floats, count: Floats) -> Floats:
    bits = x.view(np.uint64)
    return _distinct(low, high, x[(bits ^ (bits >> np.uint64(32))) * GOLDEN < np.uint64(2 ** (64 - _THINNED))], count)


def _union(a: Any, b: Any) -> Any:
    """False once there are too many."""
    if a is False or b is False:
        return False
    return len(both := indexing.distinct(np.concatenate([a, b]), runs=True)) <= _MOST_DISTINCT and both


def _keys(x: Floats) -> Ints:
    """The bits of floats as integers in the same order."""
    bits = (x + 0.0).view(np.int64)
    return (bits ^ ((bits >> 63) | -(2**63))).view(np.uint64)


class _PrefixBins(NamedTuple):
    """The values from low to high whose keys, counted from low's and less their last `shift` bits, are these."""

    low: float
    high: float
    prefixes: Ints
    shift: int

    def holding(self, x: Floats) -> tuple[Ints, Ints, Ints]:
        """Which values are in them; and of those, the bin and the key."""
        (least, most), found = _keys(np.array([self.low, self.high])), np.empty((3, len(x)), np.int64)
        # A table of the prefixes' last bits turns most values away at one look.
        (likely := np.zeros(2**_BITS, bool))[self.prefixes % np.uint64(2**_BITS)] = True
        n = select_by_prefix((x + 0.0).view(np.int64), least, most, np.uint64(self.shift), self.prefixes, likely, found)
        return found[0, :n], found[1, :n], found[2, :n].view(np.uint64)


def _histograms(bins: _PrefixBins, width: int, x: Floats, count: Floats) -> Floats:
    inside, rows, keys = bins.holding(x)
    rows = rows * 2**width + ((keys >> np.uint64(bins.shift - width)) & np.uint64(2**width - 1)).view(np.int64)
    return totals(rows, count.take(inside), len(bins.prefixes) * 2**width).reshape(len(bins.prefixes), -1)


def _members(bins: _PrefixBins, x: Floats, count: Floats) -> Floats:
    inside, rows, _ = bins.holding(x)
    return np.array([rows, x[inside], count[inside]])


def _gathered(a: Any, b: Any) -> Any:
    return a is not False and b is not False and a.shape[1] + b.shape[1] <= _MOST_DISTINCT and np.hstack([a, b])


def _at_ranks(table: Floats, rows: Ints, ranks: Floats) -> Floats:
    """The value of each rank within its bin."""
    values = []
    for row, rank in zip(rows, ranks, strict=True):
        own = table[1:, table[0] == row]
        x, count = own[:, np.argsort(own[0], kind="stable")]
        values.append(x[min(np.searchsorted(count.cumsum(), rank, "right"), len(x) - 1)])
    return np.array(values)


def _of_rows(reduce: Reduce, shares: Floats, low: float, high: float) -> tuple[Floats, Floats]:
    """The position of each quantile among the rows, and the values below and above it."""
    least, most = _keys(np.array([low, high])).tolist()
    keys, shift, ranks = np.zeros(2 * len(shares), np.uint64), max((most - least).bit_length(), 1), None
    while shift:
        (prefixes, rows), width = np.unique(keys, return_inverse=True), min(_BITS, shift)
        counts = reduce(partial(_histograms, _PrefixBins(low, high, prefixes, shift), width), np.add)[rows]
        ends, own = counts.cumsum(1), np.arange(len(keys))
        if ranks is None:
            position = shares * max(ends[0, -1] - 1, 0)
            ranks = np.concatenate([np.floor(position), np.ceil(position)])
        bins = ((ends <= ranks[:, None]) & (ends < ends[:, -1:])).sum(1)
        ranks = ranks - np.where(bins > 0, ends[own, bins - 1], 0)
        keys, shift = keys << np.uint64(width) | bins.astype(np.uint64), shift - width
        if shift and 0 < counts[own, bins].sum() <= _FEW:
            prefixes, rows = np.unique(keys, return_inverse=True)
            if (table := reduce(partial(_members, _PrefixBins(low, high, prefixes, shift)), _gathered)) is not False:
                return position, _at_ranks(table, rows, ranks)
    bits = (keys + np.uint64(least)).view(np.int64)
    return position, (bits ^ (~(bits >> 63) | -(2**63))).view(np.float64)


def distinct_values(reduce: Reduce, low: float, high: float) -> Floats | None:
    """Within the bounds, in order; None if they are more than 2^20."""
    # A sample of the values, whatever their rows, shows without sorting them all that they are far too many.
    some = reduce(partial(_some_distinct, low, high), _union)
    if some is False or len(some) << _THINNED > 1.25 * _MOST_DISTINCT + 2**17:
        return None
    return None if (table := reduce(partial(_distinct, low, high), _union)) is False else table


def quantiles(reduce: Reduce, shares: Floats, low: float, high: float, distinct: bool) -> list[float]:
    """As numpy.quantile, of the values within the bounds. Beyond 2^20 distinct ones, ties count as rows."""
    if not len(shares):
        return []
    if distinct and (table := distinct_values(reduce, low, high)) is not None:
        position = shares * (len(table) - 1)
        values = table[np.concatenate([np.floor(position), np.ceil(position)]).astype(int)]
    else:
        position, values = _of_rows(reduce, shares, low, high)
    below, above = np.split(values, 2)
    return (below + (position - np.floor(position)) * (above - below)).tolist()
