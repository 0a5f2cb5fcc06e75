"""Whether the clusters of a robust fit are independent under the model."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Ints
from bigglmm.errors import BigGLMMError
from bigglmm.linalg.indexing import distinct
from bigglmm.passes.passes import ChunkedRows
from bigglmm.system.model import Model


def levels_and_clusters(model: Model, rows: ChunkedRows, k: int) -> tuple[Ints, Ints]:
    """Returns the pairs of a level of random term k and a cluster that some row has."""
    design, cluster = model.design, model.design.parts.cluster
    key, structure = design.parts.random[k].key, model.structures[k]
    codes = clusters = np.arange(design.size(cluster))
    if key != cluster:
        a, b = sorted((key, cluster))
        pairs = np.divmod(rows.pairs({b: design.size(b)}, a, b), design.size(b))
        codes, clusters = pairs if a == key else pairs[::-1]
    return structure.index[codes], clusters


def check_nesting(model: Model, rows: ChunkedRows) -> None:
    """Refuses clusters that are not independent under the model."""
    count, name = model.design.size(model.design.parts.cluster), model.design.roles.cluster
    if count < 2:
        raise BigGLMMError(f"robust={name!r} has one cluster, and a sandwich needs many. Choose another column.")
    for k, structure in enumerate(model.structures):
        levels, clusters = levels_and_clusters(model, rows, k)
        blocks = structure.blocks[levels]
        if len(distinct(blocks.astype(np.int64) * count + clusters)) > len(distinct(blocks)):
            raise BigGLMMError(
                f"robust={name!r} needs independent clusters, but {structure.name} ties rows of different "
                "clusters together. Cluster by a column that holds whole groups of it, or leave robust out."
            )
