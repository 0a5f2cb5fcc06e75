"""Arranging the products of the smooths' B-splines in the blocks that `bands` adds at once."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from bigglmm.kernels.smooth_passes import Blocks

Product = tuple[int, int, int]
"""(kind, number, number), the greater number first."""
Multiplier = tuple[int, int]


class Planner:
    """first: the number of the first B-spline."""

    def __init__(self, first: int) -> None:
        self._first = first
        self._quads: dict[tuple[Multiplier, ...], int] = {}
        self._tables: list[list[tuple[int, tuple[Multiplier, ...]]]] = []

    def _spline_quad(self, number: int) -> range:
        return range(start := number - (number - self._first) % 4, start + 4)

    def tables(self, products: Sequence[Product], roomy: bool) -> Iterator[list[Product]]:
        """For those of one table that have a B-spline: a table of large blocks, and one of small, if either has any.

        roomy: whether it is so small that a block may as well have idle lanes.
        """
        wanted: dict[range, dict[Multiplier, None]] = {}
        for kind, a, b in (product for product in products if product[1] >= self._first):
            own = [(kind, number) for number in (self._spline_quad(b) if b >= self._first else [b])]
            wanted.setdefault(self._spline_quad(a), {}).update(dict.fromkeys(own))
        blocks = []
        for quad, found in wanted.items():
            own = sorted(found, key=lambda multiplier: (multiplier[1] < self._first, multiplier))
            own += own[-1:] * (-len(own) % 4 if roomy and len(own) % 4 > 1 else 0)
            whole = len(own) // 4 * 4
            blocks += [(quad, tuple(own[at : at + 4])) for at in range(0, whole, 4)] + [
                (quad, (m,)) for m in own[whole:]
            ]
        for size in (4, 1):
            if chosen := [(quad, own) for quad, own in blocks if len(own) == size]:
                self._tables.append([((quad.start - self._first) // 4, own) for quad, own in chosen])
                yield [(kind, a, b) for quad, own in chosen for kind, b in own for a in quad]

    def _place(self, own: tuple[Multiplier, ...]) -> tuple[int, int]:
        """The quad of some multipliers, and the lane of a single one."""
        if len(own) == 4:
            return self._quads.setdefault(own, len(self._quads)), -1
        quad = next((quad for quad in self._quads if own[0] in quad), own * 4)
        return self._quads.setdefault(quad, len(self._quads)), quad.index(own[0])

    def blocks(self, order: Sequence[int]) -> Blocks:
        """With the tables that were given in this order."""
        rows = [
            (t, 4 * len(own) * j, quad, *self._place(own))
            for t, given in enumerate(order)
            for j, (quad, own) in enumerate(self._tables[given])
        ]
        multipliers = [
            [(-1, (own[0][1] - self._first) // 4)] * 4 if own[0][1] >= self._first else own for own in self._quads
        ]
        return Blocks(np.array(rows, np.int64), np.array(multipliers, np.int64))
