"""The Kronecker product of two sparse precisions. All that a prior needs of it comes from the sides' own factors."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from bigglmm.arrays import Floats, Ints
from bigglmm.covariance.prior import Precision, SparsePrior
from bigglmm.linalg.constrained import Constraints
from bigglmm.linalg.factor import Factorization

_NONE = np.zeros(0, np.int64)


def _held(side: Precision) -> Constraints:
    return side.constraints or Constraints(sparse.csr_matrix((0, side.n)), _NONE, np.zeros(0))


class Kronecker(Precision):
    """places: (left, right), where each pair of the sides' elements lies in u. typical: the diagonal of each side.

    Its null space is each side's null space with anything of the other. What the two have in common is left out of
    the fewer constraints, at the pins of the others, so that those can each be eliminated early.
    """

    def __init__(self, left: Precision, right: Precision, places: Ints, typical: tuple[Floats, Floats]) -> None:
        self.sides, self.places = (left, right), places
        off, own = np.flatnonzero(left.i != left.j), np.arange(len(right.i))
        mirrored = np.flatnonzero(right.i != right.j)
        a = np.append(np.repeat(np.arange(len(left.i)), len(own)), np.repeat(off, len(mirrored)))
        b = np.append(np.tile(own, len(left.i)), np.tile(mirrored, len(off)))
        straight = np.arange(len(a)) < len(left.i) * len(own)
        i = places[left.i[a], np.where(straight, right.i[b], right.j[b])]
        j = places[left.j[a], np.where(straight, right.j[b], right.i[b])]
        self._entries, self.offset = (a.astype(np.int32), b.astype(np.int32)), 0.0
        super().__init__(places.size, i, j, self._constraints(typical))

    def _constraints(self, typical: tuple[Floats, Floats]) -> Constraints | None:
        (few, many), places = self.sides, self.places
        if few.constraints is None and many.constraints is None:
            return None
        if len(_held(few).pins) * many.n > len(_held(many).pins) * few.n:
            few, many, places, typical = many, few, places.T, typical[::-1]
        a, b = _held(few), _held(many)
        rest = np.setdiff1d(np.arange(many.n), b.pins)
        both = sparse.vstack(
            [
                sparse.kron(sparse.identity(few.n), b.rows, "coo"),
                sparse.kron(a.rows, sparse.identity(many.n, format="csr")[rest], "coo"),
            ]
        ).tocoo()
        rows = sparse.csr_matrix((both.data, (both.row, places.ravel()[both.col])), both.shape)
        pins = np.append(places[:, b.pins], places[np.ix_(a.pins, rest)])
        pin_weights = np.append(np.outer(typical[0], b.pin_weights), np.outer(a.pin_weights, typical[1][rest]))
        # A factor under constraints has log |C C'| less the logarithms of the pins' pin_weights in its determinant.
        square = sparse.triu(b.rows[:, b.pins] @ b.rows[:, b.pins].T).tocoo()
        products = Precision(len(b.pins), square.row, square.col, None).factor(square.data).logdet if len(a.pins) else 0
        self.offset = len(a.pins) * products - float(np.log(pin_weights).sum())
        return Constraints(rows, pins, pin_weights)

    @cached_property
    def at(self) -> Ints:
        return np.arange(len(self.i))

    def values(self, left: Floats, right: Floats) -> Floats:
        """On its pattern, from the sides' on theirs."""
        return left.take(self._entries[0]) * right.take(self._entries[1])

    def apply(self, left: Callable[[Floats], Floats], right: Callable[[Floats], Floats], u: Floats) -> Floats:
        """The product of two operators, each on the columns of its side."""
        (a, b), out = self.places.shape, np.empty(u.shape)
        half = left(u[self.places].reshape(a, -1)).reshape(a, b, -1).transpose(1, 0, 2)
        out[self.places.T] = right(half.reshape(b, -1)).reshape(b, a, -1)
        return out

    def project(self, u: Floats) -> Floats:
        return self.apply(self.sides[0].project, self.sides[1].project, u)


class _Factor:
    def __init__(self, system: Kronecker, left: Factorization, right: Factorization) -> None:
        self._system, self._factors = system, (left, right)

    @cached_property
    def logdet(self) -> float:
        sides, total = self._system.sides, self._system.offset
        for side, factor, other in zip(sides, self._factors, sides[::-1], strict=True):
            total += (other.n - len(_held(other).pins)) * (factor.logdet + float(np.log(_held(side).pin_weights).sum()))
        return total

    @cached_property
    def inverse(self) -> Floats:
        pairs = zip(self._factors, self._system.sides, strict=True)
        return self._system.values(*(factor.inverse[side.at] for factor, side in pairs))

    def solve(self, right: Floats) -> Floats:
        return self._system.apply(self._factors[0].solve, self._factors[1].solve, right)


class KroneckerPrior(SparsePrior):
    """theta: the variance, and then each side's other parameters. The sides' priors have a variance of 1."""

    def __init__(self, system: Kronecker, variance: float, left: SparsePrior, right: SparsePrior) -> None:
        self._kronecker, self._sides, sigma, before = system, (left, right), np.sqrt(variance), left.count - 1
        L = sigma * np.kron(left.L, right.L)
        dL = {0: L / (2 * variance)} | {i: sigma * np.kron(own, right.L) for i, own in left.dL.items() if i}
        dL |= {before + i: sigma * np.kron(left.L, own) for i, own in right.dL.items() if i}
        dQ = {i: system.values(own, right.Q) for i, own in left.dQ.items()}
        dQ |= {before + i: system.values(left.Q, own) for i, own in right.dQ.items()}
        super().__init__(system, L, dL, system.values(left.Q, right.Q), dQ, before + right.count)

    @cached_property
    def factor(self) -> Factorization:
        return _Factor(self._kronecker, self._sides[0].factor, self._sides[1].factor)
