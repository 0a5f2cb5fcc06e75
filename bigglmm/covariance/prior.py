"""A term's distribution at one theta."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Ints, totals
from bigglmm.linalg.analysis import analyse
from bigglmm.linalg.constrained import Constraints
from bigglmm.linalg.dense import cholesky
from bigglmm.linalg.factor import Factorization, Pattern
from bigglmm.linalg.indexing import compress_rows, find_positions, row_indices
from bigglmm.linalg.ldl import SupernodalPattern
from bigglmm.linalg.ordering import best_elimination
from bigglmm.linalg.products import multiply

_RUN = 2**13  # BLAS clears its result before it adds to it, so that should stay in cache


class IdentityFactor(NamedTuple):
    """The factor of a Q that is the identity. It solves without a copy."""

    inverse: Floats
    logdet: float = 0.0

    def solve(self, right: Floats) -> Floats:
        return right


class Precision:
    """The pattern of a Q, with the factor that was last made of it."""

    def __init__(self, n: int, i: Ints, j: Ints, constraints: Constraints | None) -> None:
        self.n, self.i, self.j, self.constraints = n, i, j, constraints
        self._last: tuple[Floats, Factorization] | None = None

    @cached_property
    def twice(self) -> Floats:
        return np.where(self.i == self.j, 1.0, 2.0)

    @cached_property
    def pattern(self) -> Pattern:
        return analyse(self.n, self.i, self.j, self.constraints)

    @cached_property
    def at(self) -> Ints:
        return self.pattern.locate(self.i, self.j)

    @cached_property
    def _by_rows(self) -> tuple[Ints, Ints, Ints]:
        low, high = np.minimum(self.i, self.j).astype(np.int32), np.maximum(self.i, self.j).astype(np.int32)
        starts, columns = compress_rows(low, high, self.n)
        assert len(row_indices(starts)) == len(low), "each entry of Q is given once, with the whole diagonal"
        return starts, columns, np.argsort(find_positions(starts, columns, low, high))

    def times(self, values: Floats, v: Floats) -> Floats:
        starts, columns, order = self._by_rows
        return multiply(starts, columns, values[order], np.ascontiguousarray(v))

    def factor(self, values: Floats) -> Factorization:
        last = self._last
        if last is None or not (last[0] is values or np.array_equal(last[0], values)):
            if len(values) == self.n and self.constraints is None and (values == 1).all():
                last = self._last = values, IdentityFactor(values)
            else:
                last = self._last = values, self.pattern.factor(totals(self.at, values, self.pattern.size))
        return last[1]

    def project(self, u: Floats) -> Floats:
        """Onto the constraints."""
        held = self.constraints
        return u if held is None else u - held.rows.T @ (held.rows @ u)

    def variances(self, values: Floats) -> Floats:
        own = np.arange(self.n)
        return self.factor(values).inverse[self.pattern.locate(own, own)]


class Prior(ABC):
    """rounding_error: the rounding that its precision leaves in a log-likelihood, where that could mislead a search."""

    rounding_error = 0.0

    @abstractmethod
    def times(self, v: Floats) -> Floats:
        """D v, where D is the covariance of the effects and v has a column for each vector."""

    @abstractmethod
    def derivatives_times(self, v: Floats, image: Floats | None = None) -> list[Floats]:
        """dD/dtheta_i v, for each i. image: D v, if it is known."""

    def derivative_traces(self, v: Floats, middle: Floats) -> Floats:
        """tr(middle v' dD/dtheta_i v), for each i."""
        weighted = v @ middle
        return np.array([np.vdot(weighted, product) for product in self.derivatives_times(v)])

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Floats: ...


def apply_loading(matrix: Floats, v: Floats, out: Floats | None = None) -> Floats:
    """(matrix x I) v."""
    if matrix.size == 1:
        return np.multiply(matrix[0, 0], v, out=out)
    levels = len(v) // matrix.shape[1]
    out = np.empty((len(matrix) * levels, v.shape[1])) if out is None else out
    rows, own = v.reshape(matrix.shape[1], levels * v.shape[1]), out.reshape(len(matrix), levels * v.shape[1])
    for first in range(0, rows.shape[1], _RUN):
        np.matmul(matrix, rows[:, first : first + _RUN], out=own[:, first : first + _RUN])
    return out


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
    def factor(self) -> Factorization:
        return self.system.factor(self.Q)

    def trace_difference(self, i: int, S: Floats) -> float:
        """tr((S - Q^-1) dQ/dtheta_i), for an S on Q's pattern."""
        return float((S - self.factor.inverse[self.system.at]) @ (self.dQ[i] * self.system.twice))

    def times(self, v: Floats) -> Floats:
        return apply_loading(self.L, self.factor.solve(apply_loading(self.L.T, v)))

    def derivative_traces(self, v: Floats, middle: Floats) -> Floats:
        u, out, (width, latent) = self.factor.solve(apply_loading(self.L.T, v)), np.zeros(self.count), self.L.shape
        weighted = u @ middle
        products = np.array([[a @ b for b in weighted.reshape(latent, -1)] for a in v.reshape(width, -1)])
        for i, dL in self.dL.items():
            out[i] = 2 * np.vdot(dL, products)
        for i, dQ in self.dQ.items():
            out[i] -= np.vdot(weighted, self.system.times(dQ, u))
        return out

    def derivatives_times(self, v: Floats, image: Floats | None = None) -> list[Floats]:
        if isinstance(self.factor, IdentityFactor) and not self.dQ:
            return [apply_loading(self.dL[i] @ self.L.T + self.L @ self.dL[i].T, v) for i in range(self.count)]
        # A long walk's Q is so ill conditioned that solving with it would lose the digits that the image has.
        if image is not None and self.L.size == 1 and self.system.constraints is not None:
            u = image / self.L[0, 0]
        else:
            u = self.factor.solve(apply_loading(self.L.T, v))
        products = []
        for i in range(self.count):
            if i in self.dQ:
                products.append(-apply_loading(self.L, self.factor.solve(self.system.times(self.dQ[i], u))))
            elif self.L.size == 1:
                products.append(2 * apply_loading(self.dL[i], u))
            else:
                products.append(
                    apply_loading(self.dL[i], u)
                    + apply_loading(self.L, self.factor.solve(apply_loading(self.dL[i].T, v)))
                )
        return products

    def draw(self, rng: np.random.Generator) -> Floats:
        """Pinned to be proper, and then projected onto the constraints."""
        system, held = self.system, self.system.constraints
        pattern = SupernodalPattern(best_elimination(system.i, system.j, system.n))
        values = totals(pattern.locate(system.i, system.j), self.Q, pattern.size)
        if held is not None:
            values[pattern.locate(held.pins, held.pins)] += held.pin_weights
        factor = pattern.factor(values)
        u = factor.solve(factor.root_times(rng.normal(size=system.n))[:, None])
        return apply_loading(self.L, system.project(u))[:, 0]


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


class SpectralPrior(Prior):
    """D = basis diag(variances) basis', which may be singular. slopes: of the variances, a row for each of theta."""

    def __init__(self, basis: Floats, variances: Floats, slopes: Floats) -> None:
        self.basis, self.variances, self.slopes = basis, variances, slopes

    def times(self, v: Floats) -> Floats:
        return self.basis @ (self.variances[:, None] * (self.basis.T @ v))

    def derivatives_times(self, v: Floats, image: Floats | None = None) -> list[Floats]:
        own = self.basis.T @ v
        return [self.basis[:, at] @ (row[at, None] * own[at]) for row in self.slopes for at in [np.flatnonzero(row)]]

    def draw(self, rng: np.random.Generator) -> Floats:
        return self.basis @ (np.sqrt(self.variances) * rng.normal(size=len(self.variances)))
