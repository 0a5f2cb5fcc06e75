"""What the checks of a fit add up as they read its rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from bigglmm.arrays import Array, Floats
from bigglmm.design.reading import label_of
from bigglmm.design.tally import union
from bigglmm.formula.nodes import Column
from bigglmm.io.rows.batches import Batch
from bigglmm.results.prediction.entries import coded
from bigglmm.results.prediction.remarks import Remarks
from bigglmm.values.labels import Finder

KEPT = 5000
"""The rows in the sample of residuals."""

ByLevel = dict[str, tuple[Array, Floats]]
"""For each of some columns, its sorted levels and the sums of some quantities, as (quantities, levels)."""


@dataclass
class Sums:
    """totals: over all rows. sample: a column for each of the rows with the least keys, which starts with the key."""

    totals: Floats
    groups: ByLevel
    sample: Floats
    remarks: Remarks = field(default_factory=Remarks)

    def __add__(self, other: Sums) -> Sums:
        groups = self.groups | other.groups
        for name in self.groups.keys() & other.groups.keys():
            parts = self.groups[name], other.groups[name]
            levels = union(parts[0][0], parts[1][0])
            sums, find = np.zeros((len(parts[0][1]), len(levels))), Finder(levels)
            for part_levels, values in parts:
                sums[:, find(part_levels)] += values
            groups[name] = levels, sums
        sample = np.hstack([self.sample, other.sample])
        sample = sample[:, np.argsort(sample[0])[:KEPT]]
        return Sums(self.totals + other.totals, groups, sample, self.remarks + other.remarks)


def added(first: Sums | None, second: Sums | None) -> Sums | None:
    """Returns their sum, where None stands for a part without rows."""
    return first + second if first and second else first or second


def by_level(batch: Batch, names: Sequence[str], quantities: Floats) -> ByLevel:
    """Returns the sums of (quantities, rows) by the levels of each named column. The first quantity counts the rows."""
    groups = {}
    for name in names:
        known = batch.complete([name])
        if known.any():
            codes, levels = coded(label_of(batch.take(known), Column(name)))
            members = sparse.csr_matrix((np.ones(len(codes)), (codes, np.flatnonzero(known))), (len(levels), batch.n))
            sums = (members @ quantities.T).T
            order = np.flatnonzero(sums[0])[np.argsort(levels[sums[0] > 0])]
            groups[name] = levels[order], sums[:, order]
    return groups


def sampled(copies: Floats, live: Array, rng: np.random.Generator) -> tuple[Floats, Array]:
    """Returns the least of some random keys, which give each copy of a live row the same chance, and their rows."""
    keys = np.where(live, rng.exponential(size=len(live)) / copies, np.inf)
    rows = np.argpartition(keys, min(KEPT, len(keys)) - 1)[:KEPT]
    rows = rows[live[rows]]
    return keys[rows], rows
