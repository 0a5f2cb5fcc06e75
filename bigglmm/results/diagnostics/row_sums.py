"""What the checks of a fit add up as they read its rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
from scipy import sparse

from bigglmm.arrays import Array, Floats
from bigglmm.design.reading import label_of
from bigglmm.design.tally import union
from bigglmm.families.response import Observed
from bigglmm.formula.nodes import Column
from bigglmm.io.rows.batches import Batch
from bigglmm.results.diagnostics.residuals import RowSample
from bigglmm.results.prediction.labels import code_label
from bigglmm.results.prediction.remarks import Remarks
from bigglmm.values.labels import Finder


@dataclass(frozen=True)
class AdditiveRecord:
    """A record of sums over rows. Two of them add field by field."""

    def __add__(self, other: Self) -> Self:
        sums: dict[str, Any] = {
            each.name: getattr(self, each.name) + getattr(other, each.name) for each in fields(self)
        }
        return replace(self, **sums)


@dataclass(frozen=True)
class RowTotals(AdditiveRecord):
    """The sums over all of some rows, which begin with their number."""

    n_rows: float


T = TypeVar("T", bound=RowTotals)


class LevelSums(NamedTuple):
    """The sums over the rows of each level of a column, with the levels in order.

    sums: (quantities, levels). The quantities are the number of rows, the observed response, the expected one, its
    variance given the linear predictors, and then any roots of the variances that the predictors' errors add.
    """

    levels: Array
    sums: Floats

    @property
    def n_rows(self) -> Floats:
        return self.sums[0]

    @property
    def observed(self) -> Floats:
        return self.sums[1]

    @property
    def expected(self) -> Floats:
        return self.sums[2]

    @property
    def noise_variance(self) -> Floats:
        return self.sums[3]

    @property
    def shared_variance(self) -> Floats:
        return (self.sums[4:] ** 2).sum(axis=0)

    def residuals(self) -> Floats:
        """Return each level's Pearson residual."""
        with np.errstate(all="ignore"):
            return (self.observed - self.expected) / np.sqrt(self.noise_variance + self.shared_variance)

    def merge(self, other: LevelSums) -> LevelSums:
        """Return the sums over the rows of both."""
        levels = union(self.levels, other.levels)
        find = Finder(levels)
        sums = np.zeros((len(self.sums), len(levels)))
        for part in (self, other):
            sums[:, find(part.levels)] += part.sums
        return LevelSums(levels, sums)


@dataclass
class RowSums(Generic[T]):
    """The sums over all of some rows, those by the levels of some columns, and a sample of the rows."""

    totals: T
    by_level: dict[str, LevelSums]
    sample: RowSample
    remarks: Remarks = field(default_factory=Remarks)

    def __add__(self, other: RowSums[T]) -> RowSums[T]:
        by_level = self.by_level | other.by_level
        for name in self.by_level.keys() & other.by_level.keys():
            by_level[name] = self.by_level[name].merge(other.by_level[name])
        return RowSums(
            self.totals + other.totals, by_level, self.sample.merge(other.sample), self.remarks + other.remarks
        )


BatchSummer = Callable[[Batch, Observed, Sequence[str], np.random.Generator], RowSums[T]]
"""From a batch, its responses, the columns to sum by, and random numbers for the sample, to the batch's sums."""


def add_row_sums(first: RowSums[T] | None, second: RowSums[T] | None) -> RowSums[T] | None:
    """Return their sum, where None stands for a part without rows."""
    if first is None or second is None:
        return first or second
    return first + second


def sums_by_level(batch: Batch, names: Sequence[str], quantities: Floats) -> dict[str, LevelSums]:
    """Return the sums by the levels of each named column.

    `quantities` is (quantities, rows), in the order that `LevelSums` lists.
    """
    by_level = {}
    for name in names:
        has_level = batch.complete([name])
        if not has_level.any():
            continue
        codes, levels = code_label(label_of(batch.take(has_level), Column(name)))
        members = sparse.csr_matrix((np.ones(len(codes)), (codes, np.flatnonzero(has_level))), (len(levels), batch.n))
        unordered = LevelSums(levels, (members @ quantities.T).T)
        with_rows = np.flatnonzero(unordered.n_rows)
        order = with_rows[np.argsort(levels[with_rows])]
        by_level[name] = LevelSums(levels[order], unordered.sums[:, order])
    return by_level
