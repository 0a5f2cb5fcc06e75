"""Sufficient summaries of the rows that share their covariates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.design.collapse import Distinct
from bigglmm.kernels.sums import add_by, add_to_cells

_NONE = np.empty(0)


class CellTable:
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
        add_to_cells(ids, t, w, spread, count, self._sums)
        for j, values in enumerate(extra, 5):
            add_by(ids, values, self._sums[:, j])

    def result(self) -> tuple[Ints, list[Floats]]:
        """The words (width, n); and total, weight, spread, count and the extra sums."""
        t, w, squares, count, first, *extra = np.ascontiguousarray(self._sums[: len(self)].T)
        spread = np.maximum(squares - w * (t / w - first) ** 2, 0)
        return np.ascontiguousarray(self._distinct.rows.T), [t, w, spread, count, *extra]
