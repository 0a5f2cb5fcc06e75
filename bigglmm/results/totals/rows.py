"""The rows of a total, with their weights and their levels of `by`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Bools, Floats, Ints
from bigglmm.design import response
from bigglmm.design.reading import label_of
from bigglmm.findings.totals import RowsNotSummed
from bigglmm.formula.evaluate import Text
from bigglmm.formula.nodes import Column, Node, columns_of
from bigglmm.io.rows.batches import Batch
from bigglmm.io.rows.partitions import Partition, batch_rows
from bigglmm.io.rows.types import Types
from bigglmm.results.prediction.labels import code_label, combine_labels
from bigglmm.results.prediction.reading import complete_rows, observe
from bigglmm.results.prediction.remarks import Remarks
from bigglmm.results.totals.keyed import Keys
from bigglmm.results.totals.request import columns_of_mean
from bigglmm.results.totals.scenarios import Scenario
from bigglmm.system.solution import Solution

_RUN_NUMBERS = 2**20  # in an array over one run of rows
_HASH_MULTIPLIER = np.uint64(1_000_003)  # odd, so that it loses no bits


class Shard(NamedTuple):
    """The levels of `by` whose hash leaves this remainder, for when the sums of all would not fit in memory."""

    remainder: int = 0
    modulus: int = 1

    def split(self, n_parts: int) -> list[Shard]:
        """Return so many shards that share out this one's levels."""
        return [Shard(self.remainder + part * self.modulus, n_parts * self.modulus) for part in range(n_parts)]

    def has(self, keys: Keys) -> Bools:
        """Flag the keys that belong to it."""
        from pandas.util import hash_array

        hashes = np.zeros(len(keys[0]), np.uint64)
        for label in keys:
            hashes = hash_array(hashes * _HASH_MULTIPLIER + hash_array(label, categorize=False))
        return hashes % np.uint64(self.modulus) == self.remainder


class WeightedRows(NamedTuple):
    """Some complete rows of positive weight. Row i is in the level `codes[i]` of `levels`, which all occur."""

    batch: Batch
    weights: Floats
    codes: Ints
    levels: Keys


@dataclass(frozen=True, eq=False)
class SummedRows:
    """Which rows are summed, and how.

    weights: the expressions whose product is a row's weight.
    are_fitted_rows: whether the source is the fit's, of which only the rows that it used are taken.
    """

    scenarios: list[Scenario]
    by: tuple[str, ...]
    weights: tuple[Node, ...]
    types: Types
    where: Node | None
    are_fitted_rows: bool

    @property
    def solution(self) -> Solution:
        """The solution that the rows are predicted from."""
        return self.scenarios[0].predictor.solution

    def of_partition(
        self, partition: Partition, shard: Shard, remarks: Remarks, row_numbers: int = 1
    ) -> Iterator[WeightedRows]:
        """Yield a partition's complete rows of positive weight that belong to a shard, in runs.

        A run is short enough to be encoded at once, and to have an array of `row_numbers` numbers for each row.
        """
        model = self.solution.model
        roles = model.design.roles
        needed = [*columns_of_mean(roles), *self.by, *columns_of(*self.weights)]
        run_length = min(batch_rows(8 * len(model.layout.places)), _RUN_NUMBERS // row_numbers)
        for batch in complete_rows(partition, self.types, self.where, roles.columns if self.are_fitted_rows else ()):
            if self.are_fitted_rows:
                batch, _ = observe(batch, model)
            is_complete = batch.complete(needed)
            if not shard.remainder:  # one shard counts them for all
                remarks.rows[RowsNotSummed()] += batch.n - int(np.count_nonzero(is_complete))
            batch = batch.take(is_complete)
            if batch.n and shard.modulus > 1:
                codes, levels = self._levels(batch)
                batch = batch.take(shard.has(levels)[codes])
            for start in range(0, batch.n, run_length):
                run = _slice_of(batch, slice(start, start + run_length))
                weights = self._weights(run)
                if not weights.all():
                    run = run.take(weights > 0)
                    weights = weights[weights > 0]
                if run.n:
                    yield WeightedRows(run, weights, *self._levels(run))

    def _weights(self, batch: Batch) -> Floats:
        weights = np.ones(batch.n)
        for node in self.weights:
            weights *= response.nonnegative_values(batch, node)  # type: ignore[arg-type]
        return weights

    def _levels(self, batch: Batch) -> tuple[Ints, Keys]:
        """Return the rows' codes and their levels. Without `by` there is one."""
        if not self.by:
            return np.zeros(batch.n, np.int32), (np.zeros(1, np.int64),)
        columns = [label_of(batch, Column(name)) for name in self.by]
        labels = [code_label(column) for column in columns]
        if len(columns) == 1 and not isinstance(columns[0], Text):  # only a dictionary can have words that no row has
            return labels[0].codes, (labels[0].values,)
        return combine_labels(labels)


def _slice_of(batch: Batch, rows: slice) -> Batch:
    """Return a run of a batch's rows without a copy. It takes no note of missing values."""
    values = {node: column[rows] for node, column in batch.values.items()}
    return Batch(batch.place, len(range(batch.n)[rows]), values, finite=batch.finite)
