"""Randomised quantile residuals (Dunn and Smyth, 1996) of a uniform sample of the rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Bools, Floats, Ints
from bigglmm.families.base import Family

SAMPLE_SIZE = 5000

_MIN_TAIL = 1e-16  # which keeps every residual finite


class RowSample(NamedTuple):
    """A uniform sample of rows: those with the least random `keys`. `quantities` is (quantities, rows).

    Two samples merge by keeping the least keys of both.
    """

    keys: Floats
    quantities: Floats

    def merge(self, other: RowSample) -> RowSample:
        """Return the sample of the rows of both."""
        keys = np.concatenate([self.keys, other.keys])
        least = np.argsort(keys)[:SAMPLE_SIZE]
        return RowSample(keys[least], np.hstack([self.quantities, other.quantities])[:, least])


def sample_rows(copies: Floats, is_eligible: Bools, rng: np.random.Generator) -> tuple[Floats, Ints]:
    """Draw a sample of the eligible rows, and return their random keys and their positions.

    A row's key is the least of an exponential number for each of its copies, so every copy has the same chance.
    """
    keys = np.where(is_eligible, rng.exponential(size=len(copies)) / copies, np.inf)
    rows = np.argpartition(keys, min(SAMPLE_SIZE, len(keys)) - 1)[:SAMPLE_SIZE]
    rows = rows[is_eligible[rows]]
    return keys[rows], rows


def quantile_residuals(
    family: Family, cdf: Callable[[Floats], Floats], y: Floats, n: Floats, rng: np.random.Generator
) -> Floats:
    """Return the normal quantiles of uniform draws between the chances of less than y and of at most y."""
    from scipy.special import ndtri

    at_most = cdf(y)
    if family.discrete:
        less = cdf(y - family.distribution().spacing(n))
    elif family.has_zeros:
        less = at_most * (y != 0)
    else:
        less = at_most
    uniform = less + rng.random(len(y)) * (at_most - less)
    return ndtri(np.clip(uniform, _MIN_TAIL, 1 - _MIN_TAIL))
