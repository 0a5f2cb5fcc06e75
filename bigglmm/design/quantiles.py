"""Exact quantiles of any number of rows, in a few passes and bounded memory.

This is selection by radix. Each float has an integer key in the same order. A pass counts the rows by the next bits of
their keys, among those that share the bits found so far with a wanted rank. Once few rows are left, they are sorted.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bigglmm.arrays import GOLDEN, Floats, Ints, totals
from bigglmm.kernels.columns import select_by_prefix
from bigglmm.linalg.indexing import distinct as sorted_distinct

Reduce = Callable[[Callable[[Floats, Floats], Any], Callable[[Any, Any], Any]], Any]
"""One pass: `reduce(f, combine)` combines f(x, count) over all the cells, where count is the rows behind each x."""

_MAX_DISTINCT = 2**20  # values that are ever gathered in one place
_FEW = 2**17  # rows that are worth sorting
_SAMPLE_BITS = 7  # one distinct value in 2^7 is in the sample that estimates their number
_SAMPLE_SLACK = 2**17  # values by which that estimate may pass the limit by chance, beyond a quarter of it
_BITS_A_PASS = 13
_SIGN_BIT = -(2**63)


class _Overflow(Enum):
    """The result of a reduction that has gathered too much. None is taken, as it means a chunk without rows."""

    TOO_MANY = 0


def quantiles(reduce: Reduce, shares: Floats, low: float, high: float, distinct: bool) -> list[float]:
    """Return the quantiles at the probabilities `shares` of the rows' values from low to high, as numpy.quantile does.

    With `distinct`, each value counts once however many rows have it, unless there are more than 2^20 distinct values.
    """
    if not len(shares):
        return []
    table = distinct_values(reduce, low, high) if distinct else None
    if table is None:
        positions, neighbours = _select_among_rows(reduce, shares, low, high)
    else:
        positions = shares * (len(table) - 1)
        neighbours = table[_neighbouring_ranks(positions).astype(int)]
    below, above = np.split(neighbours, 2)
    return (below + (positions - np.floor(positions)) * (above - below)).tolist()


def _neighbouring_ranks(positions: Floats) -> Floats:
    """Return the whole rank below each position, followed by the one above each."""
    return np.concatenate([np.floor(positions), np.ceil(positions)])


def distinct_values(reduce: Reduce, low: float, high: float) -> Floats | None:
    """Return the distinct values from low to high in order, or None if they are more than 2^20."""
    # A sample of the values, whatever their rows, shows without sorting them all that they are far too many.
    sample = reduce(partial(_sample_of_distinct, low, high), _union)
    if sample is _Overflow.TOO_MANY or len(sample) * 2**_SAMPLE_BITS > 1.25 * _MAX_DISTINCT + _SAMPLE_SLACK:
        return None
    values = reduce(partial(_distinct_within, low, high), _union)
    return None if values is _Overflow.TOO_MANY else values


def _distinct_within(low: float, high: float, x: Floats, count: Floats) -> Floats:
    return sorted_distinct(x[(x >= low) & (x <= high)])


def _sample_of_distinct(low: float, high: float, x: Floats, count: Floats) -> Floats:
    """Return the distinct values whose hash is small, so that every chunk picks the same ones."""
    bits = x.view(np.uint64)
    is_sampled = (bits ^ (bits >> np.uint64(32))) * GOLDEN < np.uint64(2 ** (64 - _SAMPLE_BITS))
    return _distinct_within(low, high, x[is_sampled], count)


def _union(a: Floats | _Overflow, b: Floats | _Overflow) -> Floats | _Overflow:
    if a is _Overflow.TOO_MANY or b is _Overflow.TOO_MANY:
        return _Overflow.TOO_MANY
    both = sorted_distinct(np.concatenate([a, b]), runs=True)
    return both if len(both) <= _MAX_DISTINCT else _Overflow.TOO_MANY


def _float_bits(x: Floats) -> Ints:
    return (x + 0.0).view(np.int64)  # the sum makes -0.0 into 0.0


def _to_keys(x: Floats) -> Ints:
    """Return unsigned integers in the order of some floats: the sign bit is flipped, or every bit of a negative one."""
    bits = _float_bits(x)
    return (bits ^ ((bits >> 63) | _SIGN_BIT)).view(np.uint64)


def _from_keys(keys: Ints) -> Floats:
    """Return the floats of which `_to_keys` made these keys."""
    bits = keys.view(np.int64)
    return (bits ^ (~(bits >> 63) | _SIGN_BIT)).view(np.float64)


class _Selected(NamedTuple):
    """The values that lie in some bins: their positions in x, their bins, and their keys less that of `low`."""

    positions: Ints
    bins: Ints
    keys: Ints


class _PrefixBins(NamedTuple):
    """Some bins of the values from low to high.

    A value lies in bin i if its key, counted from that of `low` and without its last `shift` bits, is prefixes[i].
    """

    low: float
    high: float
    prefixes: Ints
    shift: int

    def select(self, x: Floats) -> _Selected:
        """Return those of the values x that lie in any of the bins."""
        least_key, greatest_key = _to_keys(np.array([self.low, self.high]))
        # A table of the prefixes' last bits turns most values away at one look.
        is_likely = np.zeros(2**_BITS_A_PASS, bool)
        is_likely[self.prefixes % np.uint64(len(is_likely))] = True
        out = np.empty((len(_Selected._fields), len(x)), np.int64)
        shift = np.uint64(self.shift)
        n = select_by_prefix(_float_bits(x), least_key, greatest_key, shift, self.prefixes, is_likely, out)
        positions, bins, keys = out[:, :n]
        return _Selected(positions, bins, keys.view(np.uint64))


def _count_by_digit(bins: _PrefixBins, n_bits: int, x: Floats, count: Floats) -> Floats:
    """Return the rows of each bin by the next n_bits of their keys, as (bins, 2^n_bits)."""
    selected = bins.select(x)
    n_digits = 2**n_bits
    digits = (selected.keys >> np.uint64(bins.shift - n_bits)) & np.uint64(n_digits - 1)
    codes = selected.bins * n_digits + digits.view(np.int64)
    return totals(codes, count.take(selected.positions), len(bins.prefixes) * n_digits).reshape(-1, n_digits)


def _members(bins: _PrefixBins, x: Floats, count: Floats) -> Floats:
    """Return the cells that lie in the bins, as three rows: each one's bin, its value and its count."""
    selected = bins.select(x)
    return np.array([selected.bins, x[selected.positions], count[selected.positions]])


def _join_members(a: Floats | _Overflow, b: Floats | _Overflow) -> Floats | _Overflow:
    if a is _Overflow.TOO_MANY or b is _Overflow.TOO_MANY or a.shape[1] + b.shape[1] > _MAX_DISTINCT:
        return _Overflow.TOO_MANY
    return np.hstack([a, b])


def _values_at_ranks(members: Floats, bins: Ints, ranks: Floats) -> Floats:
    """Return, for each j, the value whose rank among the rows of the bin `bins[j]` is `ranks[j]`.

    `members` is (3, cells), and holds each cell's bin, its value and its count of rows.
    """
    member_bins, member_values, member_counts = members
    values = []
    for number, rank in zip(bins, ranks, strict=True):
        inside = np.flatnonzero(member_bins == number)
        inside = inside[np.argsort(member_values[inside], kind="stable")]
        place = np.searchsorted(member_counts[inside].cumsum(), rank, side="right")
        values.append(member_values[inside[min(place, len(inside) - 1)]])
    return np.array(values)


def _select_among_rows(reduce: Reduce, shares: Floats, low: float, high: float) -> tuple[Floats, Floats]:
    """Return the position of each quantile among the rows, and the values at their `_neighbouring_ranks`."""
    least_key, greatest_key = _to_keys(np.array([low, high])).tolist()
    n_open_bits = max((greatest_key - least_key).bit_length(), 1)
    # A target is the row just below or just above a quantile. It has the leading bits of its key, as its prefix, and
    # its rank among the rows that share those. The last `n_open_bits` of its key are still to be found.
    targets = np.arange(2 * len(shares))
    prefixes = np.zeros(len(targets), np.uint64)
    ranks = None

    while n_open_bits:
        n_bits = min(_BITS_A_PASS, n_open_bits)
        distinct_prefixes, bin_of_target = np.unique(prefixes, return_inverse=True)
        bins = _PrefixBins(low, high, distinct_prefixes, n_open_bits)
        # Count the rows that share each target's prefix by their next digit of n_bits, as (targets, digits).
        counts = reduce(partial(_count_by_digit, bins, n_bits), np.add)[bin_of_target]
        cumulative = counts.cumsum(axis=1)
        if ranks is None:  # the first pass has one bin, and so counts all the rows
            positions = shares * max(cumulative[0, -1] - 1, 0)
            ranks = _neighbouring_ranks(positions)

        # A target's next digit is the first whose cumulative count passes its rank, or else the last that has rows.
        digits = ((cumulative <= ranks[:, None]) & (cumulative < cumulative[:, -1:])).sum(axis=1)
        ranks = ranks - np.where(digits > 0, cumulative[targets, digits - 1], 0)
        prefixes = prefixes << np.uint64(n_bits) | digits.astype(np.uint64)
        n_open_bits -= n_bits

        # Once few rows share the prefixes, one pass gathers them and a sort finishes the search.
        if n_open_bits and 0 < counts[targets, digits].sum() <= _FEW:
            distinct_prefixes, bin_of_target = np.unique(prefixes, return_inverse=True)
            bins = _PrefixBins(low, high, distinct_prefixes, n_open_bits)
            members = reduce(partial(_members, bins), _join_members)
            if members is not _Overflow.TOO_MANY:
                return positions, _values_at_ranks(members, bin_of_target, ranks)
    return positions, _from_keys(prefixes + np.uint64(least_key))
