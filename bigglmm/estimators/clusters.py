"""Whether the clusters of a robust fit are independent under the model."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Ints
from bigglmm.errors import BigGLMMError
from bigglmm.linalg.indexing import distinct
from bigglmm.passes.passes import ChunkedRows
from bigglmm.system.model import Model


def levels_and_clusters(model: Model, rows: ChunkedRows, k: int) -> tuple[Ints, Ints]:
    """Return the pairs of a level of random term k and a cluster that some row has.

    They are two arrays of equal length, the levels and the clusters, with an entry for each pair.
    """
    design = model.design
    term_key, cluster_key = design.parts.random[k].key, design.parts.cluster
    if term_key == cluster_key:
        codes = clusters = np.arange(design.size(cluster_key))
    else:
        first, second = sorted((term_key, cluster_key))
        pairs = np.divmod(rows.pairs({second: design.size(second)}, first, second), design.size(second))
        codes, clusters = pairs if first == term_key else pairs[::-1]
    return model.structures[k].index[codes], clusters


def check_nesting(model: Model, rows: ChunkedRows) -> None:
    """Refuse clusters that are not independent under the model."""
    n_clusters = model.design.size(model.design.parts.cluster)
    name = model.design.roles.cluster
    if n_clusters < 2:
        raise BigGLMMError(f"robust={name!r} has one cluster, and a sandwich needs many. Choose another column.")
    for k, structure in enumerate(model.structures):
        levels, clusters = levels_and_clusters(model, rows, k)
        # A block is a set of levels whose effects depend on each other, and each must lie within one cluster.
        blocks = structure.blocks[levels]
        n_pairs = len(distinct(blocks.astype(np.int64) * n_clusters + clusters))
        if n_pairs > len(distinct(blocks)):
            raise BigGLMMError(
                f"robust={name!r} needs independent clusters, but {structure.name} ties rows of different "
                "clusters together. Cluster by a column that holds whole groups of it, or leave robust out."
            )
