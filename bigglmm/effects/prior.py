"""A term's distribution at one theta."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bigglmm.arrays import Floats, Ints, totals
from bigglmm.linalg.dense import cholesky
from bigglmm.linalg.factor import compress, expand, search
from bigglmm.linalg.iterative import multiply
from bigglmm.linalg.ldl import LDL, Direct
from bigglmm.linalg.ordering import minimum_degree


class Constraints(NamedTuple):
    """rows: sparse and orthonormal, spanning Q's null space. Adding `stiffness` at the pins makes Q definite."""

    rows: sparse.csr_matrix
    pins: Ints
    stiffness: Floats

    @staticmethod
    def join(parts: Sequence[tuple[Constraints, int]], n: int) -> Constraints | None:
        """Those of several terms, each with where its elements start."""
        if not parts:
            return None
        moved = [(c.rows.tocsr(), start) for c, start in parts]
        rows = [sparse.csr_matrix((r.data, r.indices + start, r.indptr), (r.shape[0], n)) for r, start in moved]
        pins = np.concatenate([c.pins + start for c, start in parts])
        return Constraints(sparse.vstack(rows).tocsr(), pins, np.concatenate([c.stiffness for c, _ in parts]))


class Bordered:
    """The factor of a matrix under constraints, as one larger sparse matrix.

    With H pinned, [[H + k E E', C', E], [C, 0, 0], [E', 0, 1/k]] has an inverse whose first block is the
    constrained inverse of H: the second border imposes C u = 0, and the third takes the pins off again.
    """

    def __init__(self, n: int, i: Ints, j: Ints, constraints: Constraints | None) -> None:
        order, self.n, m = minimum_degree(i, j, n), n, 0
        extra: tuple[Ints, Ints, Floats] = (np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
        if constraints is not None:
            rows, pins, stiffness = constraints.rows.tocoo(), constraints.pins, constraints.stiffness
            m = rows.shape[0]
            free = n + m + np.arange(len(pins))
            extra = (
                np.concatenate([rows.col, pins, pins, free]),
                np.concatenate([n + rows.row, pins, free, free]),
                np.concatenate([rows.data, stiffness, np.ones(len(pins)), 1 / stiffness]),
            )
            order = np.append(order, n + np.arange(m + len(pins)))
        self._direct = Direct(np.append(i, extra[0]), np.append(j, extra[1]), order, negative=m)
        self._at, self._values = self._direct.locate(*extra[:2]), extra[2]
        self.size, self.work, self.locate = self._direct.size, self._direct.work, self._direct.locate

    def factor(self, values: Floats) -> Padded:
        values[self._at] += self._values
        return Padded(self._direct.factor(values))


class Padded:
    def __init__(self, factor: LDL) -> None:
        self._factor, self.logdet = factor, factor.logdet

    @property
    def inverse(self) -> Floats:
        return self._factor.inverse

    def solve(self, right: Floats) -> Floats:
        if not (border := len(self._factor.pivots) - len(right)):
            return self._factor.solve(right)
        return self._factor.solve(np.vstack([right, np.zeros((border, right.shape[1]))]))[: len(right)]


class Precision:
    """The pattern of a Q, with the factor that was last made of it."""

    def __init__(self, n: int, i: Ints, j: Ints, constraints: Constraints | None) -> None:
        self.n, self.i, self.j, self.constraints = n, i, j, constraints
        self.twice = np.where(i == j, 1.0, 2.0)
        self._last: tuple[Floats, Padded] | None = None

    @cached_property
    def pattern(self) -> Bordered:
        return Bordered(self.n, self.i, self.j, self.constraints)

    @cached_property
    def at(self) -> Ints:
        return self.pattern.locate(self.i, self.j)

    @cached_property
    def _by_rows(self) -> tuple[Ints, Ints, Ints]:
        low, high = np.minimum(self.i, self.j).astype(np.int32), np.maximum(self.i, self.j).astype(np.int32)
        starts, columns = compress(low, high, self.n)
        assert len(expand(starts)) == len(low), "each entry of Q is given once, with the whole diagonal"
        return starts, columns, np.argsort(search(starts, columns, low, high))

    def times(self, values: Floats, v: Floats) -> Floats:
        starts, columns, order = self._by_rows
        return multiply(starts, columns, values[order], np.ascontiguousarray(v))

    def factor(self, values: Floats) -> Padded:
        last = self._last
        if last is None or not np.array_equal(last[0], values):
            last = self._last = values, self.pattern.factor(totals(self.at, values, self.pattern.size))
        return last[1]

    def variances(self, values: Floats) -> Floats:
        own = np.arange(self.n)
        return self.factor(values).inverse[self.pattern.locate(own, own)]


class Prior(ABC):
    @abstractmethod
    def times(self, v: Floats) -> Floats:
        """D v, where D is the covariance of the effects and v has a column for each vector."""

    @abstractmethod
    def derivatives_times(self, v: Floats, image: Floats | None = None) -> list[Floats]:
        """dD/dtheta_i v, for each i. image: D v, if it is known."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Floats: ...


def load(matrix: Floats, v: Floats) -> Floats:
    """(matrix x I) v."""
    if matrix.size == 1:
        return matrix[0, 0] * v
    levels = len(v) // matrix.shape[1]
    return (matrix @ v.reshape(matrix.shape[1], levels * v.shape[1])).reshape(len(matrix) * levels, v.shape[1])


class SparsePrior(Prior):
    def __init__(
        self,
        system: Precision,
        L: Floats,
        dL: dict[int, Floats],
        Q: Floats,
        dQ: dict[int, Floats],
        count: int,
    ) -> None:
        self.system, self.L, self.dL, self.Q, self.dQ, self.count = system, L, dL, Q, dQ, count

    @cached_property
    def factor(self) -> Padded:
        return self.system.factor(self.Q)

    def times(self, v: Floats) -> Floats:
        return load(self.L, self.factor.solve(load(self.L.T, v)))

    def derivatives_times(self, v: Floats, image: Floats | None = None) -> list[Floats]:
        # A long walk's Q is so ill conditioned that solving with it would lose the digits that the image has.
        if image is not None and self.L.size == 1 and self.system.constraints is not None:
            u = image / self.L[0, 0]
        else:
            u = self.factor.solve(load(self.L.T, v))
        products = []
        for i in range(self.count):
            if i in self.dQ:
                products.append(-load(self.L, self.factor.solve(self.system.times(self.dQ[i], u))))
            elif self.L.size == 1:
                products.append(2 * load(self.dL[i], u))
            else:
                products.append(load(self.dL[i], u) + load(self.L, self.factor.solve(load(self.dL[i].T, v))))
        return products

    def draw(self, rng: np.random.Generator) -> Floats:
        """Pinned to be proper, and then projected onto the constraints."""
        system, held = self.system, self.system.constraints
        pattern = Direct(system.i, system.j, minimum_degree(system.i, system.j, system.n))
        values = totals(pattern.locate(system.i, system.j), self.Q, pattern.size)
        if held is not None:
            values[pattern.locate(held.pins, held.pins)] += held.stiffness
        factor = pattern.factor(values)
        u = factor.solve(factor.root_times(rng.normal(size=system.n))[:, None])
        return load(self.L, u if held is None else u - held.rows.T @ (held.rows @ u))[:, 0]


class DensePrior(Prior):
    def __init__(self, covariance: Floats, derivatives: Callable[[], Sequence[Floats | None]]) -> None:
        self.covariance, self._derivatives = covariance, derivatives

    @cached_property
    def derivatives(self) -> Sequence[Floats | None]:
        """None stands for the identity."""
        return self._derivatives()

    def times(self, v: Floats) -> Floats:
        return self.covariance @ v

    def derivatives_times(self, v: Floats, image: Floats | None = None) -> list[Floats]:
        return [v if d is None else d @ v for d in self.derivatives]

    def draw(self, rng: np.random.Generator) -> Floats:
        return cholesky(self.covariance) @ rng.normal(size=len(self.covariance))
