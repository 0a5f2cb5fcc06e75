"""The connected components of a graph."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Ints
from bigglmm.kernels.compiler import kernel


@kernel
def component_roots(n: int, edges: Ints) -> Ints:
    """Return the lowest node in the component of each of n nodes, by union-find. `edges` is (n_edges, 2)."""
    parent = np.arange(n)
    for e in range(len(edges)):
        a, b = edges[e]
        # Go up from each end to its root, halving the path on the way.
        while parent[a] != a:
            parent[a] = parent[parent[a]]
            a = parent[a]
        while parent[b] != b:
            parent[b] = parent[parent[b]]
            b = parent[b]
        parent[max(a, b)] = min(a, b)
    # A parent is lower than its child, so it points at its root by the time that the child is reached.
    for i in range(n):
        parent[i] = parent[parent[i]]
    return parent
