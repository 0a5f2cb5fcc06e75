"""Anderson's (1965) acceleration of a fixed-point iteration."""

from __future__ import annotations

from collections import deque

import numpy as np

from bigglmm.arrays import Floats

_RIDGE = 1e-10  # relative; successive updates are often all but parallel


class Anderson:
    """Remembers the last few updates of an iteration, and mixes them so that the next would be shortest."""

    def __init__(self, memory: int = 5) -> None:
        self._seen: deque[tuple[Floats, Floats]] = deque(maxlen=memory)

    def forget(self) -> None:
        self._seen.clear()

    def next(self, point: Floats, update: Floats, scale: Floats, share: float = 1.0) -> Floats:
        """Return the next point. `scale` gives the elements a common unit, and `share` damps the update."""
        self._seen.append((point + share * update, update))
        end = self._seen[-1][0]
        if len(self._seen) == 1:
            return end
        earlier = list(self._seen)[:-1]
        changes = np.array([(update - before) * scale for _, before in earlier])
        products = changes @ changes.T
        products += np.diag(_RIDGE * products.diagonal() + 1e-300)
        weights = np.linalg.solve(products, changes @ (update * scale))
        mixed = end.copy()
        for weight, (other, _) in zip(weights, earlier, strict=True):
            mixed += weight * (other - end)
        return mixed
