"""The Kronecker product of two sparse precisions. All that a prior needs of it comes from the sides' factors."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from bigglmm.arrays import Floats, Ints
from bigglmm.covariance.precision import PrecisionPattern
from bigglmm.covariance.prior import SparsePrior
from bigglmm.linalg.constrained import Constraints
from bigglmm.linalg.factor import Factorization


def _constraints_of(side: PrecisionPattern) -> Constraints:
    """Return a side's constraints, as an empty set if it has none."""
    return side.constraints or Constraints(sparse.csr_matrix((0, side.n)), np.zeros(0, np.int64), np.zeros(0))


def _joint_constraints(
    sides: tuple[PrecisionPattern, PrecisionPattern], elements: Ints, diagonals: tuple[Floats, Floats]
) -> tuple[Constraints | None, float]:
    """Return the product's constraints, and what their scale adds to the logarithm of a factor's determinant.

    Each constraint of one side holds at every element of the other, which gives two sets of constraints. They overlap,
    so the smaller set is not imposed at the elements that are pins of the larger. The larger stays whole, so that each
    of its constraints can be eliminated early. `elements` and `diagonals` are described in `KroneckerPattern`.
    """
    first, second = sides
    if first.constraints is None and second.constraints is None:
        return None, 0.0
    # The sides are put in the order in which the second gives the larger set.
    if len(_constraints_of(first).pins) * second.n > len(_constraints_of(second).pins) * first.n:
        return _joint_constraints((second, first), elements.T, diagonals[::-1])
    fewer = _constraints_of(first)
    more = _constraints_of(second)
    unpinned = np.setdiff1d(np.arange(second.n), more.pins)

    # The rows are the larger set and then the smaller. `elements` takes their columns to positions in u.
    stacked = sparse.vstack(
        [
            sparse.kron(sparse.identity(first.n), more.rows, "coo"),
            sparse.kron(fewer.rows, sparse.identity(second.n, format="csr")[unpinned], "coo"),
        ]
    ).tocoo()
    rows = sparse.csr_matrix((stacked.data, (stacked.row, elements.ravel()[stacked.col])), stacked.shape)
    pins = np.append(elements[:, more.pins], elements[np.ix_(fewer.pins, unpinned)])
    pin_weights = np.append(
        np.outer(diagonals[0], more.pin_weights), np.outer(fewer.pin_weights, diagonals[1][unpinned])
    )

    # A factor under constraints has log |C C'| less the logarithms of the pins' weights in its determinant.
    logdet_CCt = 0.0
    if len(fewer.pins):
        at_pins = more.rows[:, more.pins]
        gram = sparse.triu(at_pins @ at_pins.T).tocoo()
        gram_pattern = PrecisionPattern(len(more.pins), gram.row, gram.col, None)
        logdet_CCt = len(fewer.pins) * gram_pattern.factor(gram.data).logdet
    return Constraints(rows, pins, pin_weights), logdet_CCt - float(np.log(pin_weights).sum())


class KroneckerPattern(PrecisionPattern):
    """The pattern of the product of two sides' precisions.

    `elements`, (left.n, right.n), says where each pair of the sides' elements lies in u. `diagonals` has a typical
    diagonal of each side, which scales the weights of the pins.
    """

    def __init__(
        self, left: PrecisionPattern, right: PrecisionPattern, elements: Ints, diagonals: tuple[Floats, Floats]
    ) -> None:
        self.sides = left, right
        self._elements = elements
        # Every entry of the left meets every entry of the right. If both lie off their diagonals, it also meets that
        # entry's mirror image.
        n_left = len(left.i)
        n_right = len(right.i)
        left_off = np.flatnonzero(left.i != left.j)
        right_off = np.flatnonzero(right.i != right.j)
        left_entry = np.append(np.repeat(np.arange(n_left), n_right), np.repeat(left_off, len(right_off)))
        right_entry = np.append(np.tile(np.arange(n_right), n_left), np.tile(right_off, len(left_off)))
        is_mirrored = np.arange(len(left_entry)) >= n_left * n_right
        i = elements[left.i[left_entry], np.where(is_mirrored, right.j[right_entry], right.i[right_entry])]
        j = elements[left.j[left_entry], np.where(is_mirrored, right.i[right_entry], right.j[right_entry])]
        self._left_entries = left_entry.astype(np.int32)
        self._right_entries = right_entry.astype(np.int32)
        constraints, self.logdet_offset = _joint_constraints(self.sides, elements, diagonals)
        super().__init__(elements.size, i, j, constraints)

    @cached_property
    def positions(self) -> Ints:
        """A `_KroneckerFactor` gives its inverse in the order of the entries."""
        return np.arange(len(self.i))

    def values(self, left: Floats, right: Floats) -> Floats:
        """Return the entries of the product of two matrices, each given at its side's entries."""
        return left.take(self._left_entries) * right.take(self._right_entries)

    def apply(self, left: Callable[[Floats], Floats], right: Callable[[Floats], Floats], u: Floats) -> Floats:
        """Return the Kronecker product of two operators times u, (n, k).

        Each operator multiplies an array that has a row for each element of its side. The left one goes first.
        """
        n_left, n_right = self._elements.shape
        half = left(u[self._elements].reshape(n_left, -1)).reshape(n_left, n_right, -1).transpose(1, 0, 2)
        out = np.empty(u.shape)
        out[self._elements.T] = right(half.reshape(n_right, -1)).reshape(n_right, n_left, -1)
        return out

    def project(self, u: Floats) -> Floats:
        left, right = self.sides
        return self.apply(left.project, right.project, u)


class _KroneckerFactor:
    """The `Factorization` of the product, from those of its sides."""

    def __init__(self, pattern: KroneckerPattern, left: Factorization, right: Factorization) -> None:
        self._pattern = pattern
        self._left = left
        self._right = right

    @cached_property
    def logdet(self) -> float:
        """What a factor of the whole would give. Each side's determinant counts for the rank of the other side."""
        left, right = self._pattern.sides
        total = self._pattern.logdet_offset
        for side, factor, other in ((left, self._left, right), (right, self._right, left)):
            other_rank = other.n - len(_constraints_of(other).pins)
            total += other_rank * (factor.logdet + float(np.log(_constraints_of(side).pin_weights).sum()))
        return total

    @cached_property
    def inverse(self) -> Floats:
        left, right = self._pattern.sides
        return self._pattern.values(self._left.inverse[left.positions], self._right.inverse[right.positions])

    def solve(self, right: Floats) -> Floats:
        return self._pattern.apply(self._left.solve, self._right.solve, right)


class KroneckerPrior(SparsePrior):
    """The product of two priors of variance 1. theta is its variance, and then each side's other parameters."""

    def __init__(self, pattern: KroneckerPattern, variance: float, left: SparsePrior, right: SparsePrior) -> None:
        self._kronecker = pattern
        self._left = left
        self._right = right
        shift = left.n_parameters - 1  # from a parameter's position on the right to that in theta
        sigma = np.sqrt(variance)
        L = sigma * np.kron(left.L, right.L)
        dL = {0: L / (2 * variance)}
        dL |= {i: sigma * np.kron(derivative, right.L) for i, derivative in left.dL.items() if i > 0}
        dL |= {shift + i: sigma * np.kron(left.L, derivative) for i, derivative in right.dL.items() if i > 0}
        dQ = {i: pattern.values(derivative, right.Q) for i, derivative in left.dQ.items()}
        dQ |= {shift + i: pattern.values(left.Q, derivative) for i, derivative in right.dQ.items()}
        super().__init__(pattern, L, dL, pattern.values(left.Q, right.Q), dQ, shift + right.n_parameters)

    @cached_property
    def factor(self) -> Factorization:
        return _KroneckerFactor(self._kronecker, self._left.factor, self._right.factor)
