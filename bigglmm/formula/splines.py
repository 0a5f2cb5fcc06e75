"""The splines of a smooth (Wood, 2017, chapter 5), all written in cubic B-splines, of which a row has only four."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from bigglmm.arrays import Bools, Floats, Ints
from bigglmm.kernels.splines import de_boor, find_intervals, local_values


def b_splines(x: Floats, knots: Floats, degree: int) -> Floats:
    """(columns, rows), of any degree, by de Boor (1972). Beyond the knots, the outer polynomials go on."""
    out = np.zeros((len(knots) - degree - 1, len(x)))
    de_boor(knots, degree, np.require(x, float, ("C", "W")), np.empty(degree + 1), out)
    return out


@dataclass(frozen=True, eq=False)
class Spline:
    """bs: mgcv's name for it. Its coefficients are its values at the knots, or for "ps" the B-splines' own."""

    bs: str
    knots: Floats

    @property
    def intervals(self) -> int:
        return len(self.knots) - 1

    @property
    def size(self) -> int:
        """Its B-splines. Interval i has those from i to i + 3."""
        return len(self.knots) + 2

    @property
    def _extended(self) -> Floats:
        h, steps = np.diff(self.knots), np.arange(1, 4)
        return np.concatenate([self.knots[0] - h[0] * steps[::-1], self.knots, self.knots[-1] + h[-1] * steps])

    @cached_property
    def _powers(self) -> Floats:
        """(interval, power, B-spline), in the share of the interval that x has passed, by Cox and de Boor."""
        h, t = np.diff(self.knots), self._extended
        near = (t[np.arange(len(h)) + np.arange(8)[:, None]] - self.knots[:-1]) / h  # the interval is from 3 to 4
        splines = {3: np.outer([1.0, 0, 0, 0], np.ones(len(h)))}
        for degree in range(1, 4):
            higher = {j: np.zeros((4, len(h))) for j in range(3 - degree, 4)}
            for j, own in splines.items():
                rising = (np.roll(own, 1, 0) - near[j] * own) / (near[j + degree] - near[j])
                higher[j] += rising
                higher[j - 1] += own - rising
            splines = higher
        return np.array(list(splines.values())).T

    @cached_property
    def table(self) -> Floats:
        """By interval: the sixteen numbers of its polynomials, its start, and the reciprocal of its width."""
        return np.column_stack([self._powers.reshape(-1, 16), self.knots[:-1], 1 / np.diff(self.knots)])

    def locate(self, x: Floats) -> Ints:
        find_intervals(self.knots[:-1], np.require(x, float, ("C", "W")), out := np.empty(len(x), np.int32))
        return out

    def is_beyond(self, x: Floats) -> Bools:
        slack = 1e-12 * np.ptp(self.knots)
        return (x < self.knots[0] - slack) | (x > self.knots[-1] + slack)

    def _derivative(self, codes: Ints, x: Floats, order: int) -> Floats:
        table, powers = self.table.copy(), self._powers
        for _ in range(order):
            powers = np.roll(powers * np.arange(4)[:, None], -1, 1) * table[:, 17, None, None]
        table[:, :16] = powers.reshape(-1, 16)
        local_values(table, codes, np.require(x, float, ("C", "W")), out := np.empty((4, len(x))))
        return out

    def local(self, x: Floats, order: int = 0) -> Floats:
        """(4, rows): the B-splines of each x, or a derivative of them. Beyond the knots they go on straight."""
        codes, inside = self.locate(x), np.clip(x, self.knots[0], self.knots[-1])
        values = self._derivative(codes, inside, order)
        return values if order or (x == inside).all() else values + (x - inside) * self._derivative(codes, inside, 1)

    def dense(self, x: Floats, order: int = 0) -> Floats:
        """(rows, size), for a few rows."""
        matrix = np.zeros((len(x), self.size))
        matrix[np.arange(len(x)), self.locate(x) + np.arange(4)[:, None]] = self.local(x, order)
        return matrix

    @property
    def line(self) -> Floats:
        """The B-splines' coefficients of f(x) = x."""
        t = self._extended
        return (t[1:-3] + t[2:-2] + t[3:-1]) / 3

    def _from_values(self) -> Floats:
        """From the values at the knots to the B-splines' coefficients."""
        k, ends, h = len(self.knots), self.knots[[0, -1]], np.diff(self.knots)[[0, -1]]
        conditions, values = self.dense(ends, 2) * h[:, None] ** 2, np.eye(k + 2, k)
        if self.bs == "cc":
            conditions = np.vstack([np.diff(self.dense(ends, n), axis=0) * h.min() ** n for n in (1, 2)])
            values[:, 0] += values[:, -1]
        matrix = np.vstack([self.dense(self.knots), conditions])
        return np.linalg.solve(matrix, values[:, : k - (self.bs == "cc")]).astype(np.float64)

    def _penalty_root(self) -> Floats:
        """The penalty is its square, whose small eigenvalues would be lost where the knots are uneven."""
        if self.bs == "ps":
            return np.diff(np.eye(self.size), 2, axis=0)
        h = np.diff(self.knots) / np.ptp(self.knots)
        n = len(h) + (self.bs != "cc")
        D, B = np.zeros((2, n, n))
        for i, width in enumerate(h):
            pair = np.ix_(*[[i, (i + 1) % n]] * 2)
            D[pair] += np.array([[-1, 1], [1, -1]]) / width
            B[pair] += np.array([[2, 1], [1, 2]]) * width / 6
        bent = slice(None) if self.bs == "cc" else slice(1, -1)
        return np.linalg.solve(np.linalg.cholesky(B[bent, bent]), D[bent])

    @cached_property
    def spectrum(self) -> tuple[Floats, Floats]:
        """The penalty's eigenvectors as B-splines' coefficients, and its eigenvalues.
        They are scaled so that at unit variance the curve has a variance of 1, on average over its coefficients.
        """
        _, singular, vectors = np.linalg.svd(self._penalty_root())
        k, rank = len(vectors), len(vectors) - (1 if self.bs == "cc" else 2)
        values = np.append(singular[:rank] ** 2 * (singular[:rank] ** -2).sum(), np.zeros(k - rank))
        return (vectors.T if self.bs == "ps" else self._from_values() @ vectors.T) * np.sqrt(k), values


def tensor(factors: Sequence[Floats]) -> Floats:
    """The products, row by row, of some (columns, rows). The last one's columns vary fastest."""
    return reduce(lambda a, b: (a[:, None] * b).reshape(-1, a.shape[1]), factors)


def positions(splines: Sequence[Spline]) -> Ints:
    """(local, cell): where in the tensor product of the B-splines each of a cell's own lies."""
    at: Ints = np.zeros((1, 1), np.int32)
    for spline in splines:
        own = np.indices((4, spline.intervals)).sum(0)
        at = (at[:, None, :, None] * spline.size + own[:, None]).reshape(4 * len(at), -1).astype(np.int32)
    return at
