"""Supernodal LDL' factors, and the selected inverse of Takahashi, Fagan and Chen (1973).

Constraints make some pivots negative. Each comes after the unknowns that it holds, so no pivoting is needed.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels import panels
from bigglmm.linalg import inplace
from bigglmm.linalg.factor import NotPositive, log_product
from bigglmm.linalg.lanes import Lanes, split
from bigglmm.linalg.leaves import Leaves
from bigglmm.linalg.supernodes import Elimination, ranks

_LARGE = 50_000  # multiplications of one supernode, from which BLAS repays the calls from Python
_BLAS_GAIN = 20  # how many of its multiplications cost as much as one of a plain loop
_NARROW = 48  # columns
_FEW, _WIDE = 10, 8  # right sides, and the typical columns of a supernode, for which one compiled sweep is best
_SHARED = 3e7  # the work from which threads repay their turns at the GIL
_NOTHING = np.empty((0, 0))


def _signed_root(square: Floats, negative: slice) -> None:
    """In place, the upper R for which it is R'SR, where the signs S are -1 in one run and else 1."""
    if negative.start == negative.stop:
        if not inplace.root(square):
            raise NotPositive
        return
    if len(square) <= _NARROW:
        if not panels.signed_root(square.T, negative.start, negative.stop):
            raise NotPositive
        return
    for sign, a, b in zip(
        (1.0, -1.0, 1.0), (0, negative.start, negative.stop), (negative.start, negative.stop, len(square)), strict=True
    ):
        if a < b:
            square[a:b, a:b], failed = lapack.dpotrf(sign * square[a:b, a:b], clean=False)
            if failed:
                raise NotPositive
            if b < len(square):
                square[a:b, b:] = side = blas.dtrsm(sign, square[a:b, a:b], square[a:b, b:], trans_a=True)
                square[b:, b:] -= blas.dsyrk(sign, side, trans=True)


def _square_in(room: Floats, n: int) -> Floats:
    """Fresh memory for each supernode would cost a fault for every page."""
    return room[: n * n].reshape(n, n)


def _signed_square(rows: Floats, negative: slice, out: Floats) -> None:
    """The upper triangle of rows' S rows."""
    if negative.start < negative.stop and len(rows) <= _NARROW:  # one sweep costs less than half the arithmetic
        (signed := rows.copy("F"))[negative] *= -1
        inplace.product(1, rows, signed, 0, out, inner=True)
        return
    inplace.square(1, rows, 0, out)
    if negative.start < negative.stop:
        inplace.square(-2, rows[negative].copy("F"), 1, out)


def _invert_square(square: Floats, negative: slice, out: Floats) -> None:
    """From a panel's unit factor and its pivots."""
    roots = np.sqrt(np.abs(square.diagonal()))
    np.multiply(square, roots[:, None], out=out)
    np.fill_diagonal(out, roots)
    inplace.invert(out)
    columns = np.triu(out[:, negative], -negative.start).T if negative.start < negative.stop else None
    inplace.outer(out)
    if columns is not None:
        inplace.square(-2, np.asfortranarray(columns), 1, out)


class SupernodalPattern:
    """stages: 0 for an unknown, 1 for a constraint, whose pivot is negative, and 2 for what must wait for those.
    work: a factor's cost, as multiplications of a plain loop. reach: the most rows below a large supernode."""

    def __init__(self, elimination: Elimination, stages: Ints | None = None) -> None:
        stages = np.zeros(len(elimination.order), np.int8) if stages is None else stages
        self.order, self.shape, leaves = elimination.supernodes(stages)
        self.leaves = Leaves(self.shape, leaves) if leaves else None
        self.rank, self.size, self.signs = (
            ranks(self.order),
            int(self.shape.at[-1]),
            1 - 2 * (stages == 1).view(np.int8),
        )
        self.nodes = self.order.astype(np.int32)[self.shape.rows]
        w, h = np.diff(self.shape.first).astype(float), np.diff(self.shape.starts).astype(float)
        is_large = (w - 1) * h * h > _LARGE
        self.large, self.height = np.flatnonzero(is_large).tolist(), int(h.max(initial=0))
        self.reach = int((h - w)[is_large].max(initial=0))
        # Of each large supernode: its columns before any constraint's, and with those.
        counts = (np.add.reduceat(stages[self.order] < j, self.shape.first[:-1], dtype=int)[self.large] for j in (1, 2))
        self.negative = (
            dict(zip(self.large, map(slice, *(own.tolist() for own in counts)), strict=True)) if self.large else {}
        )
        costs = (w * (h * h - h * w + w * w / 3) / np.where(is_large, _BLAS_GAIN, 1) + h * h) / 2
        self.work, self.lanes = float(costs.sum()), Lanes((), [range(leaves, len(w))])
        self._costs = costs if self.work > _SHARED else None
        self.diagonal = self.locate(*[np.arange(len(self.order))] * 2)

    def share_among_threads(self, threads: int, serial: Callable[[], AbstractContextManager[object]]) -> None:
        """From now on among some threads, if that pays. serial: as in `Lanes`."""
        first = self.leaves.count if self.leaves else 0
        if threads > 1 and self._costs is not None and (found := split(self.shape, first, self._costs, threads)):
            self.lanes = Lanes(*found, serial)

    def locate(self, i: Ints, j: Ints) -> Ints:
        panels.locate(*self.shape, self.rank[i], self.rank[j], out := np.empty(len(i), np.int64))
        return out

    def blocks(self, s: int, x: Floats) -> tuple[Floats, Floats]:
        """A panel's square and the rest, transposed as BLAS takes them."""
        width = self.shape.first[s + 1] - self.shape.first[s]
        panel = x[self.shape.at[s] : self.shape.at[s + 1]].reshape(-1, width)
        return panel[:width].T, panel[width:].T

    def _factor_large(self, s: int, x: Floats, room: Floats) -> Floats:
        """Returns its part of the later supernodes."""
        (square, rest), negative, update = self.blocks(s, x), self.negative[s], _NOTHING
        _signed_root(square, negative)
        roots = square.diagonal().copy()
        (signed := roots.copy())[negative] *= -1
        if rest.size:
            inplace.divide(square, rest, transposed=True)
            _signed_square(rest, negative, (update := _square_in(room, rest.shape[1])).T)
            rest /= signed[:, None]
        square /= roots[:, None]
        np.fill_diagonal(square, signed * roots)
        return update

    def large_in(self, run: range) -> list[int]:
        return self.large[bisect_left(self.large, run.start) : bisect_left(self.large, run.stop)]

    def _eliminate(self, runs: Sequence[range], x: Floats, least: Floats, apart: bool = False) -> Floats:
        """apart: whether their part of the top is returned, panel after panel, and not taken from x."""
        places, room, at, beyond = np.empty(self.height, np.int64), np.empty(self.reach**2), self.shape.at, x
        if apart:
            top, at = np.array([run.start for run in self.lanes.top], int), at.copy()
            ends = np.append(0, np.cumsum(at[top + 1] - at[top]))
            at[top], beyond = ends[:-1], np.zeros(ends[-1])
        shape = self.shape._replace(at=at)
        for run in runs:
            low, update = run.start, _NOTHING
            for s in self.large_in(run):
                panels.eliminate(*shape, low, s, x, update, least, places, run.stop, beyond)
                low, update = s, _NOTHING
                if not len(least) or self._is_regular(s, x, least):
                    update = self._factor_large(s, x, room)
                    low += not len(update)
            panels.eliminate(*shape, low, run.stop, x, update, least, places, run.stop, beyond)
        return beyond

    def factor(self, values: Floats, drop: float = 0.0) -> LDL:
        """Overwrites the values. A pivot below `drop` times its diagonal becomes infinite, removing its column."""
        if drop:
            self._eliminate([range(len(self.shape.first) - 1)], values, drop * values[self.diagonal[self.order]])
        else:
            lanes, at, least = self.lanes, self.shape.at, np.empty(0)
            if self.leaves is not None:
                self.leaves.eliminate(values)
            for part in lanes.map(lambda j: self._eliminate(lanes.lanes[j], values, least, j > 0))[1:]:
                for run in lanes.top:
                    own, part = np.split(part, [at[run.stop] - at[run.start]])
                    values[at[run.start] : at[run.stop]] += own
            self._eliminate(lanes.top, values, least)
        factor = LDL(self, values)
        if not (factor.pivots * self.signs > 0).all() and not self._has_inertia(factor.pivots):
            raise NotPositive
        return factor

    def _has_inertia(self, pivots: Floats) -> bool:
        """Signed weights may leave a matrix positive only within its constraints. Some signs then change places."""
        return bool((np.abs(pivots) > 0).all() and np.sign(pivots).sum() == self.signs.sum())

    def _is_regular(self, s: int, x: Floats, least: Floats) -> bool:
        root, failed = lapack.dpotrf(self.blocks(s, x)[0])
        return not failed and bool((root.diagonal() ** 2 > least[self.shape.first[s] : self.shape.first[s + 1]]).all())


class LDL:
    def __init__(self, pattern: SupernodalPattern, values: Floats) -> None:
        self._pattern, self._values, self.pivots = pattern, values, values[pattern.diagonal]

    @cached_property
    def logdet(self) -> float:
        return log_product(self.pivots)

    @cached_property
    def inverse(self) -> Floats:
        return self.invert()

    def invert(self) -> Floats:
        pattern, z = self._pattern, np.zeros(len(self._values))
        self._select(pattern.lanes.top, z)
        pattern.lanes.map(lambda j: self._select(pattern.lanes.lanes[j], z))
        if pattern.leaves is not None:
            pattern.leaves.select(self._values, z)
        return z

    def _select(self, runs: Sequence[range], z: Floats) -> None:
        pattern, x = self._pattern, self._values
        places, room = np.empty(pattern.height, np.int64), np.empty(pattern.reach**2)
        for run in reversed(runs):
            high = run.stop
            for s in reversed(pattern.large_in(run)):
                (square, rest), (own, side) = pattern.blocks(s, x), pattern.blocks(s, z)
                block = _square_in(room, rest.shape[1])
                panels.select(*pattern.shape, s + (not rest.size), high, x, z, block, places)
                _invert_square(square, pattern.negative[s], own)
                if rest.size:
                    inplace.divide(square, solved := rest.copy("F"), unit=True)
                    inplace.times_symmetric(-1, solved, block.T, side)
                    inplace.product(-1, solved, side, 1, own, inner=False)
                high = s
            panels.select(*pattern.shape, run.start, high, x, z, _NOTHING, places)

    def solve(self, right: Floats) -> Floats:
        pattern, x, b = self._pattern, self._values, np.array(right, float, order="C")
        first, starts, at = pattern.shape[:3]
        if b.shape[1] <= _FEW and pattern.size > _WIDE * len(pattern.nodes):
            ends, room = (0, len(first) - 1), np.empty((b.shape[1], pattern.height))
            for low, high in (ends, ends[::-1]):
                panels.substitute_wide(starts, at, first, pattern.nodes, low, high, x, b, room)
            return b
        large = [s for s in pattern.large if (at[s + 1] - at[s]) * b.shape[1] > _LARGE // 4]
        if leaves := pattern.leaves if b.shape[1] == 1 else None:
            leaves.substitute(pattern.nodes, False, x, b.reshape(-1))
        runs = list(
            zip([leaves.count if leaves else 0, *(s + 1 for s in large)], [*large, len(first) - 1], strict=True)
        )
        for low, s in runs:
            panels.substitute(starts, at, first, pattern.nodes, low, s, x, b)
            if s < len(first) - 1:
                (square, rest), (own, later) = pattern.blocks(s, x), self._nodes(s)
                b[own] = solved = blas.dtrsm(1.0, square, b[own], trans_a=True, diag=True)
                b[later] -= rest.T @ solved
        for low, s in reversed(runs):
            if s < len(first) - 1:
                (square, rest), (own, later) = pattern.blocks(s, x), self._nodes(s)
                b[own] = blas.dtrsm(1.0, square, b[own] / square.diagonal()[:, None] - rest @ b[later], diag=True)
            panels.substitute(starts, at, first, pattern.nodes, s, low, x, b)
        if leaves:
            leaves.substitute(pattern.nodes, True, x, b.reshape(-1))
        return b

    def _nodes(self, s: int) -> tuple[Ints, Ints]:
        first, starts = self._pattern.shape[:2]
        nodes = self._pattern.nodes[starts[s] : starts[s + 1]]
        return nodes[: first[s + 1] - first[s]], nodes[first[s + 1] - first[s] :]

    def root_times(self, z: Floats) -> Floats:
        """A vector whose covariance is the matrix, from a standard normal one."""
        pattern, scaled = self._pattern, np.sqrt(self.pivots) * z
        first, starts, at = pattern.shape[:3]
        s = np.repeat(np.arange(len(first) - 1), np.diff(at))
        k, c = np.divmod(np.arange(pattern.size) - at[s], np.diff(first)[s])
        terms = np.where(k > c, self._values, 0) * scaled[pattern.nodes[starts[s] + c]]
        return scaled + np.bincount(pattern.nodes[starts[s] + k], terms, len(z))
