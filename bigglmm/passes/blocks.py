"""Arranging the products of the smooths' B-splines in the blocks that `kernels.smooth_passes` adds at once.

A row's B-splines come in fours, called quads. A block is a quad times four multipliers, or times one.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bigglmm.kernels.smooth_passes import Blocks
from bigglmm.passes.sums import Product

QUAD = 4


class _Multiplier(NamedTuple):
    """A score or a weight, by its kind, times one of a row's numbers."""

    kind: int
    number: int


class _SplineBlock(NamedTuple):
    """The numbers of a quad of B-splines, and the one or four multipliers that it meets."""

    splines: range
    multipliers: tuple[_Multiplier, ...]


class BlockPlanner:
    """Collects the blocks of the smooths' tables. The numbers from `first_spline` on are those of B-splines."""

    def __init__(self, first_spline: int) -> None:
        self._first_spline = first_spline
        self._tables: list[list[_SplineBlock]] = []
        self._multiplier_quads: dict[tuple[_Multiplier, ...], int] = {}

    def _is_spline(self, number: int) -> bool:
        return number >= self._first_spline

    def _quad_index(self, number: int) -> int:
        return (number - self._first_spline) // QUAD

    def _quad_of(self, number: int) -> range:
        """Return the numbers of the quad that a B-spline is in."""
        start = self._first_spline + QUAD * self._quad_index(number)
        return range(start, start + QUAD)

    def _blocks_of(self, products: Sequence[Product], is_small: bool) -> list[_SplineBlock]:
        """Return blocks that cover those of the products that have a B-spline.

        Each quad's multipliers are taken four at a time, and any that are left over go singly.
        """
        needed: dict[range, set[_Multiplier]] = {}
        for kind, left, right in products:
            if self._is_spline(left):
                numbers = self._quad_of(right) if self._is_spline(right) else [right]
                needed.setdefault(self._quad_of(left), set()).update(_Multiplier(kind, number) for number in numbers)
        blocks = []
        for splines, unordered in needed.items():
            # The B-splines come first, so that their quads stay whole.
            multipliers = sorted(unordered, key=lambda multiplier: (not self._is_spline(multiplier.number), multiplier))
            # In a small table, fill up two or three that are left over to four, by repeating the last.
            if is_small and len(multipliers) % QUAD > 1:
                multipliers += [multipliers[-1]] * (-len(multipliers) % QUAD)
            n_in_quads = len(multipliers) // QUAD * QUAD
            blocks += [
                _SplineBlock(splines, tuple(multipliers[first : first + QUAD])) for first in range(0, n_in_quads, QUAD)
            ]
            blocks += [_SplineBlock(splines, (multiplier,)) for multiplier in multipliers[n_in_quads:]]
        return blocks

    def tables(self, products: Sequence[Product], *, is_small: bool) -> Iterator[list[Product]]:
        """Yield the products of up to two new tables, which take over those of `products` that have a B-spline.

        The first is of the blocks with four multipliers, and the second of those with one. `is_small` says that the
        table has so few cells that a block may be filled up with repeated multipliers.
        """
        blocks = self._blocks_of(products, is_small)
        for size in (QUAD, 1):
            chosen = [block for block in blocks if len(block.multipliers) == size]
            if chosen:
                self._tables.append(chosen)
                yield [
                    Product(kind, spline, number)
                    for splines, multipliers in chosen
                    for kind, number in multipliers
                    for spline in splines
                ]

    def _quad_and_lane(self, multipliers: tuple[_Multiplier, ...]) -> tuple[int, int]:
        """Return the number of a quad of multipliers that has these, which is added to the list if none has.

        The second result is the position of a single multiplier within that quad, or -1 if all four were given.
        """
        quads = self._multiplier_quads
        if len(multipliers) == QUAD:
            return quads.setdefault(multipliers, len(quads)), -1
        (single,) = multipliers
        quad = next((quad for quad in quads if single in quad), multipliers * QUAD)
        return quads.setdefault(quad, len(quads)), quad.index(single)

    def blocks(self, order: Sequence[int]) -> Blocks:
        """Return the blocks for the compiled loops, with the tables that were yielded put in this order."""
        # A row for each block: its table, its start in a cell, its quad of B-splines, its quad of multipliers, and its
        # position within that quad.
        rows = []
        for table, yielded in enumerate(order):
            for j, (splines, multipliers) in enumerate(self._tables[yielded]):
                start = QUAD * len(multipliers) * j
                rows.append((table, start, self._quad_index(splines.start), *self._quad_and_lane(multipliers)))
        # Multipliers that are themselves a quad of B-splines are given as the kind -1, with the number of that quad.
        quads = []
        for quad in self._multiplier_quads:
            number = quad[0].number
            quads.append((_Multiplier(-1, self._quad_index(number)),) * QUAD if self._is_spline(number) else quad)
        return Blocks(np.array(rows, np.int64), np.array(quads, np.int64))
