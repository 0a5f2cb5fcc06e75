"""Connected components."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Ints
from bigglmm.kernels.compiler import kernel


@kernel
def component_roots(n: int, edges: Ints) -> Ints:
    root = np.arange(n)
    for e in range(len(edges)):
        a, b = edges[e]
        while root[a] != a:
            root[a] = root[root[a]]
            a = root[a]
        while root[b] != b:
            root[b] = root[root[b]]
            b = root[b]
        root[max(a, b)] = min(a, b)
    for i in range(n):
        root[i] = root[root[i]]
    return root
