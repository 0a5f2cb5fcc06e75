"""Anderson's (1965) acceleration of a fixed-point iteration."""

from __future__ import annotations

from collections import deque

import numpy as np

from bigglmm.arrays import Floats


def mixing_weights(products: Floats, with_last: Floats, ridge: float) -> Floats:
    """Return the weights of the earlier updates in the mixture whose update would be shortest.

    `products` holds the inner products among the differences of the last update from each earlier one, and `with_last`
    those of the differences with the last update. Successive updates are often all but parallel, so `ridge` times the
    diagonal is added.
    """
    return np.asarray(np.linalg.solve(products + np.diag(ridge * products.diagonal() + 1e-300), with_last), float)


class Anderson:
    """Remembers the last few updates of an iteration, and mixes them so that the next would be shortest."""

    def __init__(self, memory: int = 5) -> None:
        self._ends: deque[Floats] = deque(maxlen=memory)
        self._updates: deque[Floats] = deque(maxlen=memory)

    def forget(self) -> None:
        self._ends.clear()
        self._updates.clear()

    def next(self, point: Floats, update: Floats, scale: Floats, share: float = 1.0) -> Floats:
        """Return the next point. `scale` gives the elements a common unit, and `share` damps the update."""
        end = point + share * update
        self._ends.append(end)
        self._updates.append(update)
        if len(self._ends) == 1:
            return end
        differences = np.array([(update - earlier) * scale for earlier in list(self._updates)[:-1]])
        weights = mixing_weights(differences @ differences.T, differences @ (update * scale), ridge=1e-10)
        mixed = end.copy()
        for weight, earlier_end in zip(weights, list(self._ends)[:-1], strict=True):
            mixed += weight * (earlier_end - end)
        return mixed
