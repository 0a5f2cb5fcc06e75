"""Checking a response as it is read, and putting its rows in the form in which they merge into cells.

Rows and cells share one form: a total t and a weight w, with t / w the response on the scale of the mean. Both add
when rows merge.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from bigglmm.arrays import Bools, Floats, Index
from bigglmm.errors import BigGLMMError
from bigglmm.families.traits import FamilyTraits

Merge = Literal["exposure", "sums", "weights", "duplicates"]
"""What rows must share, beside their covariates, to merge exactly.

exposure: nothing more, as the offset goes into the weight. sums: the offset.
weights: the offset and the variance weight. duplicates: the offset and the response.
"""

NEGATIVE_COUNT = "and counts cannot be negative. Correct or remove such rows, or use family='gaussian'"
_WHOLE_TOLERANCE = 1e-6  # relative; a count that was stored in single precision is still a count


class Observed(NamedTuple):
    """The user's columns as float64, free of missing values. None stands for ones, or for zeros of `offset`.

    freq, var: the frequency and the variance weights.
    exposure: the exponential of the offset, in its place. Only a family that merges by exposure is given one.
    """

    y: Floats
    trials: Floats | None = None
    offset: Floats | None = None
    freq: Floats | None = None
    var: Floats | None = None
    exposure: Floats | None = None


class PreparedRows(NamedTuple):
    """Rows in the form that the likelihood takes.

    constants: sums over the rows that the likelihood needs and cells cannot give. They add across batches, and
        go to `RowLikelihood.constant`.
    extra: further columns that add when rows merge, such as log(y) times the frequency weight. The likelihood finds
        their sums in `cells.extra`.
    """

    total: Floats
    weight: Floats
    offset: Floats | None
    constants: Floats
    extra: Sequence[Floats] = ()


class OutOfRange(BigGLMMError):
    """A response that the family cannot have produced. The reader adds the column and the file."""


def refuse(is_bad: Bools, y: Floats, problem: str) -> None:
    """Raise `OutOfRange` for the first response that is flagged, if any is."""
    if is_bad.any():
        raise OutOfRange(f"has the value {y[is_bad.argmax()]:.10g}, {problem}")


def is_fractional(y: Floats) -> Bools:
    return np.abs(y - np.rint(y)) > _WHOLE_TOLERANCE * np.maximum(1, np.abs(y))


def times(x: Floats, *factors: Floats | None) -> Floats:
    """Return x times those of the factors that are not None."""
    for factor in factors:
        if factor is not None:
            x = x * factor
    return x


def select(x: Floats | None, rows: Index) -> Floats | None:
    """Return some rows of a column that may be absent."""
    return None if x is None else x[rows]


def weighted_rows(observed: Observed, constants: Floats) -> PreparedRows:
    """Return rows whose weight is the product of their frequency weight and their variance weight."""
    total = times(observed.y, observed.freq, observed.var)
    weight = times(np.ones_like(observed.y), observed.freq, observed.var)
    return PreparedRows(total, weight, observed.offset, constants)


def per_row(values: Floats, count: Floats | None) -> Floats:
    """Return each cell's sum divided by its number of rows."""
    return values if count is None else values / count


class ResponseRules:
    """Which responses a family accepts, and which rows merge. By default it accepts any.

    By default, too, rows with equal covariates and offsets merge. That is exact only if the part of a row's
    log-likelihood that depends on the predictors is linear in the sums that a cell keeps.

    takes_weights: whether variance weights have a meaning. needs_trials: whether the trials must be given.
    """

    merge: Merge = "sums"
    takes_weights = True
    needs_trials = False

    def __init__(self, family: FamilyTraits) -> None:
        self.family = family

    def prepare(self, observed: Observed) -> PreparedRows:
        """Check the response, and return the rows in the form that the likelihood takes."""
        return weighted_rows(observed, np.zeros(1))

    def likely_mistake(self, observed: Observed) -> str | None:
        """Return what is likely to be a mistake in a response that `prepare` accepts."""
        return None

    def merge_keys(self, total: Floats, weight: Floats, count: Floats | None) -> list[Floats]:
        """Return the columns that rows or cells must share to merge, beside their covariates and offset."""
        if self.merge == "duplicates":
            y = total / weight
            return [np.rint(y) if self.family.discrete else y]
        if self.merge == "weights":
            return [per_row(weight, count)]
        return []

    def infinite_side(self, total: Floats, weight: Floats) -> Floats:
        """Return -1 or +1 where a group with these sums has its maximum at an infinite eta, and otherwise 0."""
        return np.zeros_like(total)


class NonNegativeResponse(ResponseRules):
    """Counts and amounts. Under the log link, a group of zeros alone has its maximum at an eta of -inf."""

    def infinite_side(self, total: Floats, weight: Floats) -> Floats:
        return np.where((total == 0) & (weight > 0) & (self.family.link.name == "log"), -1.0, 0.0)
