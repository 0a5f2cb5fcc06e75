"""The rows that a tariff is weighed over, and the exposure of each."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.design import response
from bigglmm.families.response import Observed, times
from bigglmm.formula.nodes import Node
from bigglmm.io.rows.batches import Batch
from bigglmm.io.rows.partitions import Partition
from bigglmm.io.rows.types import Types
from bigglmm.results.prediction.reading import complete_rows, observe
from bigglmm.system.model import Model


def observed_columns(model: Model) -> list[str]:
    """Return the columns that the rows must have: the model's, without the clusters of a robust fit."""
    return replace(model.design.roles, cluster=None).columns


def observed_rows(
    partition: Partition, types: Types, where: Node | None, model: Model
) -> Iterator[tuple[Batch, Observed]]:
    """Yield, in batches that are not empty, the rows that a fit would use, with any offset as the formula has it."""
    for rows in complete_rows(partition, types, where, observed_columns(model)):
        batch, observed = observe(rows, model)
        if batch.n:
            offset = response.offset_of(batch, model.design.roles.formula.offsets)
            yield batch, observed._replace(offset=offset, exposure=None)


def row_weights(observed: Observed) -> Floats:
    """Return what each row's mean is multiplied by in a sum: its copies, its variance weight and its trials."""
    return times(np.ones(len(observed.y)), observed.freq, observed.var, observed.trials)


def exposure_of(observed: Observed, model: Model) -> Floats:
    """Return each row's weight, which under the log link is multiplied by the exponential of its offset."""
    if observed.offset is None or not model.family.link.is_exponential:
        return row_weights(observed)
    return row_weights(observed) * np.exp(observed.offset)
