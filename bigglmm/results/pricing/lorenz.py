"""Sums over rows in the order of their predicted rates, in bounded memory, and the Gini index and lift that they give.

Rows are binned by the leading bits of their rate. Whenever there are too many bins, one more bit is dropped, so the
bins in the end do not depend on the order in which the rows came.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Ints

_ROUNDING_BITS = 20  # dropped from the start, so that rates which agree to ten digits are tied
_MAGNITUDE = 2**63 - 1  # the bits of a float without its sign


def _sum_runs(keys: Ints, sums: Floats) -> tuple[Ints, Floats]:
    """Return each of some sorted keys once, with the sums of its columns."""
    starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
    return keys[starts], np.add.reduceat(sums, starts, axis=1)


class RankedSums(NamedTuple):
    """The sums of the exposure, the actual response and the expected one, as (3, bins), by rising rate.

    keys: each bin's rate, as an integer of the same order, without its last `n_dropped` bits.
    """

    keys: Ints
    sums: Floats
    n_dropped: int

    @classmethod
    def of(cls, rate: Floats, sums: Floats) -> RankedSums:
        """Return the bins of some rows, whose three quantities are given as (3, rows)."""
        # Read as integers, the bits of positive floats keep their order. Adding 0.0 turns -0.0 into 0.0.
        bits = (rate + 0.0).view(np.int64)
        ordered = np.where(bits < 0, -(bits & _MAGNITUDE), bits)
        # Rounding keeps a round rate, such as 1, away from the edge of its bin.
        keys = (ordered + 2 ** (_ROUNDING_BITS - 1)) >> _ROUNDING_BITS
        order = np.argsort(keys)
        return cls(*_sum_runs(keys[order], sums[:, order]), _ROUNDING_BITS)

    def merge(self, other: RankedSums) -> RankedSums:
        """Return the bins of the rows of both."""
        n_dropped = max(self.n_dropped, other.n_dropped)
        keys = np.concatenate([part.keys >> (n_dropped - part.n_dropped) for part in (self, other)])
        order = np.argsort(keys, kind="stable")
        return RankedSums(*_sum_runs(keys[order], np.hstack([self.sums, other.sums])[:, order]), n_dropped)

    def coarsened(self, most_bins: int) -> RankedSums:
        """Return the same rows in at most so many bins."""
        if len(self.keys) <= most_bins:
            return self
        # Two neighbours stay apart until the highest bit in which they differ is dropped.
        differing = np.sort((self.keys[1:] ^ self.keys[:-1]).view(np.uint64))
        n_bits = int(differing[-most_bins]).bit_length()
        return RankedSums(*_sum_runs(self.keys >> n_bits, self.sums), self.n_dropped + n_bits)

    def gini(self) -> float:
        """Return twice the area between the diagonal and the curve of the actual's share against the exposure's."""
        exposure, actual, _ = self.sums
        if not actual.sum() > 0:
            return np.nan
        share_to_middle = (np.cumsum(actual) - actual / 2) / actual.sum()
        return float(1 - 2 * (exposure @ share_to_middle) / exposure.sum())

    def by_equal_exposure(self, n_groups: int) -> Floats:
        """Return the sums, as (3, groups), of groups of equal exposure. A bin across a boundary is shared out."""
        cumulative = np.cumsum(np.pad(self.sums, [(0, 0), (1, 0)]), axis=1)
        boundaries = np.linspace(0, cumulative[0, -1], n_groups + 1)
        return np.diff([np.interp(boundaries, cumulative[0], quantity) for quantity in cumulative])
