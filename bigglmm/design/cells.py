"""Sufficient summaries of the rows that share their covariates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.design.collapse import Distinct, add_by
from bigglmm.kernels.compiler import kernel

_NONE = np.empty(0)


@kernel
def _add(ids: Ints, t: Floats, w: Floats, spread: Floats, count: Floats, sums: Floats) -> None:
    """Squares are taken about a cell's first response, so that a large mean does not cancel them."""
    for i in range(len(ids)):
        cell = np.uint32(ids[i])
        ratio = t[i] / w[i] if t[i] != 0 else 0.0
        if sums[cell, 1] == 0:
            sums[cell, 4] = ratio
        gap = ratio - sums[cell, 4]
        sums[cell, 0] += t[i]
        sums[cell, 1] += w[i]
        sums[cell, 2] += w[i] * gap * gap + (spread[i] if len(spread) else 0.0)
        sums[cell, 3] += count[i] if len(count) else 1.0


class Cells:
    def __init__(self, width: int, room: int, extra: int = 0) -> None:
        self._distinct = Distinct(width, room)
        self._sums = np.zeros((self._distinct.room, 5 + extra))

    def __len__(self) -> int:
        return self._distinct.n

    def add(
        self,
        words: Ints,
        t: Floats,
        w: Floats,
        spread: Floats | None,
        count: Floats | None,
        extra: Sequence[Floats] = (),
    ) -> None:
        ids = self._distinct.assign(words)
        if len(self) > len(self._sums):
            self._sums = np.pad(self._sums, [(0, self._distinct.room - len(self._sums)), (0, 0)])
        t, w, spread, count = (np.require(_NONE if a is None else a, None, ("C", "W")) for a in (t, w, spread, count))
        _add(ids, t, w, spread, count, self._sums)
        for j, values in enumerate(extra, 5):
            add_by(ids, values, self._sums[:, j])

    def result(self) -> tuple[Ints, list[Floats]]:
        """The words (width, n); and total, weight, spread, count and the extra sums."""
        t, w, squares, count, first, *extra = np.ascontiguousarray(self._sums[: len(self)].T)
        spread = np.maximum(squares - w * (t / w - first) ** 2, 0)
        return np.ascontiguousarray(self._distinct.rows.T), [t, w, spread, count, *extra]
