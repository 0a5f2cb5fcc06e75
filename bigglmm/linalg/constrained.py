"""Sparse factors under linear constraints, and the choice of how to factor a pattern."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bigglmm.arrays import Floats, Ints
from bigglmm.linalg.factor import NotPositive, log_product
from bigglmm.linalg.ldl import LDL, SupernodalPattern
from bigglmm.linalg.ordering import best_elimination, eliminate_together
from bigglmm.linalg.supernodes import Elimination, ranks

_WIDEST = 24  # unknowns of a bundle, beyond which it may pay to cut through it


class Constraints(NamedTuple):
    """rows: sparse and independent, spanning Q's null space. Adding `pin_weights` at the pins makes Q definite."""

    rows: sparse.csr_matrix
    pins: Ints
    pin_weights: Floats

    @staticmethod
    def join(parts: Sequence[tuple[Constraints, int]], n: int) -> Constraints | None:
        """Those of several terms, each with where its elements start."""
        if not any(c.rows.shape[0] for c, _ in parts):
            return None
        moved = [(c.rows.tocsr(), start) for c, start in parts]
        rows = [sparse.csr_matrix((r.data, r.indices + start, r.indptr), (r.shape[0], n)) for r, start in moved]
        pins = np.concatenate([c.pins + start for c, start in parts])
        return Constraints(sparse.vstack(rows).tocsr(), pins, np.concatenate([c.pin_weights for c, _ in parts]))


class TooDense(Exception):
    """A factor would take more work than was allowed."""


def analyse(
    n: int,
    i: Ints,
    j: Ints,
    constraints: Constraints | None = None,
    budget: float = np.inf,
    bundles: Ints | None = None,
) -> DiagonalPattern | SupernodalPattern | BorderedPattern:
    """The pattern of an exact factor. budget: its multiplications. bundles: as in `eliminate_together`."""
    if constraints is not None and not constraints.rows.shape[0]:
        constraints = None
    if constraints is None and (i == j).all():
        return DiagonalPattern(n)
    orders = [] if bundles is None else [eliminate_together(i, j, bundles, budget)]
    if bundles is None or np.bincount(bundles + 1)[1:].max() > _WIDEST:
        orders.append(best_elimination(i, j, n, min([budget, *(own.work for own in orders)])))
    if not (orders := [own for own in orders if own.work <= budget]):
        raise TooDense
    found = (
        SupernodalPattern(own) if constraints is None else BorderedPattern(i, j, own.order, constraints)
        for own in orders
    )
    return min(found, key=lambda pattern: pattern.work)


class DiagonalPattern:
    def __init__(self, n: int) -> None:
        self.size = self.work = n

    def locate(self, i: Ints, j: Ints) -> Ints:
        return np.where(i == j, i, -1)

    def factor(self, values: Floats) -> DiagonalFactor:
        if not values.min(initial=1) > 0:
            raise NotPositive
        return DiagonalFactor(values)


class DiagonalFactor:
    def __init__(self, values: Floats) -> None:
        self._values, self.inverse = values, 1 / values

    @cached_property
    def logdet(self) -> float:
        return log_product(self._values)

    def solve(self, right: Floats) -> Floats:
        return right * self.inverse[:, None]


class BorderedPattern:
    """The factor of a matrix under constraints, as one larger sparse matrix.

    With H pinned, [[H + k E E', C', E], [C, 0, 0], [E', 0, 1/k]] has an inverse whose first block is the
    constrained inverse of H: the second border imposes C u = 0, and the third takes the pins off again.
    A constraint is eliminated as soon as its unknowns are, so one that holds few of them costs little.
    """

    def __init__(self, i: Ints, j: Ints, order: Ints, constraints: Constraints) -> None:
        rows, pins, pin_weights = constraints.rows.tocoo(), constraints.pins, constraints.pin_weights
        n, m, rank = len(order), rows.shape[0], ranks(order)
        free, after, freed = n + m + np.arange(len(pins)), np.zeros(m, rank.dtype), rank.copy()
        np.maximum.at(after, rows.row, rank[rows.col])
        np.maximum.at(freed, rows.col, after[rows.row])
        order = np.argsort(np.concatenate([rank, after, freed[pins]]), kind="stable")
        a, b = np.concatenate([rows.col, pins, pins, free]), np.concatenate([n + rows.row, pins, free, free])
        stages = np.repeat(np.arange(3, dtype=np.int8), [n, m, len(pins)])
        self.direct = SupernodalPattern(Elimination(np.append(i, a), np.append(j, b), order), stages)
        self._at = self.direct.locate(a, b)
        self._values = np.concatenate([rows.data, pin_weights, np.ones(len(pins)), 1 / pin_weights])
        self.size, self.work, self.locate = self.direct.size, self.direct.work, self.direct.locate
        self.height = self.direct.height

    def factor(self, values: Floats) -> BorderedFactor:
        values[self._at] += self._values
        return BorderedFactor(self.direct.factor(values))


class BorderedFactor:
    def __init__(self, factor: LDL) -> None:
        self._factor, self.invert = factor, factor.invert

    @property
    def logdet(self) -> float:
        return self._factor.logdet

    @property
    def inverse(self) -> Floats:
        return self._factor.inverse

    def solve(self, right: Floats) -> Floats:
        border = np.zeros((len(self._factor.pivots) - len(right), right.shape[1]))
        return self._factor.solve(np.concatenate([right, border]))[: len(right)]
