"""Sparse factors under linear constraints."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bigglmm.arrays import Floats, Ints
from bigglmm.linalg.indexing import ranks
from bigglmm.linalg.ldl import LDL, SupernodalPattern
from bigglmm.linalg.supernodes import CONSTRAINT, RELEASE, UNKNOWN, Elimination


class Constraints(NamedTuple):
    """The constraints C u = 0 on a vector whose precision Q may be singular.

    `rows` is C, (n_constraints, n). Its rows are independent, and span Q's null space. `pins` are as many elements of
    u, such that adding `pin_weights` to their entries on the diagonal makes Q definite.
    """

    rows: sparse.csr_matrix
    pins: Ints
    pin_weights: Floats

    @staticmethod
    def join(parts: Sequence[tuple[Constraints, int]], n: int) -> Constraints | None:
        """Return the constraints on n elements, from those of several terms, each with where its elements start."""
        if not any(part.rows.shape[0] for part, _ in parts):
            return None
        blocks = []
        for part, start in parts:
            rows = part.rows.tocsr()
            blocks.append(sparse.csr_matrix((rows.data, rows.indices + start, rows.indptr), (rows.shape[0], n)))
        pins = np.concatenate([part.pins + start for part, start in parts])
        pin_weights = np.concatenate([part.pin_weights for part, _ in parts])
        return Constraints(sparse.vstack(blocks).tocsr(), pins, pin_weights)


def _bordered_order(order: Ints, rows: sparse.coo_matrix, pins: Ints) -> Ints:
    """Return an order of elimination for the unknowns, the constraints and the releases, numbered in that sequence.

    A release is the row of the border that takes a pin's weight off the diagonal again. The unknowns keep their order.
    A constraint follows the last of its unknowns, and a pin's release follows the last constraint on that pin.
    """
    rank = ranks(order)
    constraint_rank = np.zeros(rows.shape[0], rank.dtype)
    np.maximum.at(constraint_rank, rows.row, rank[rows.col])
    release_rank = rank.copy()
    np.maximum.at(release_rank, rows.col, constraint_rank[rows.row])
    return np.argsort(np.concatenate([rank, constraint_rank, release_rank[pins]]), kind="stable")


class BorderedPattern:
    """The `Pattern` of a matrix H under constraints, as one larger sparse matrix, whose pattern is `direct`.

    With the pins' columns E and their weights k, [[H + k E E', C', E], [C, 0, 0], [E', 0, 1/k]] has an inverse whose
    first block is the constrained inverse of H: the second border imposes C u = 0, and the third releases the pins.
    A constraint is eliminated as soon as its unknowns are, so one that involves few of them costs little.
    """

    def __init__(self, i: Ints, j: Ints, order: Ints, constraints: Constraints) -> None:
        rows = constraints.rows.tocoo()
        pins = constraints.pins
        n = len(order)
        n_constraints = rows.shape[0]
        releases = n + n_constraints + np.arange(len(pins))

        # The entries of C', k E E', E and 1 / k.
        border_i = np.concatenate([rows.col, pins, pins, releases])
        border_j = np.concatenate([n + rows.row, pins, releases, releases])
        weights = constraints.pin_weights
        self._border_values = np.concatenate([rows.data, weights, np.ones(len(pins)), 1 / weights])

        stages = np.repeat(np.array([UNKNOWN, CONSTRAINT, RELEASE], np.int8), [n, n_constraints, len(pins)])
        elimination = Elimination(np.append(i, border_i), np.append(j, border_j), _bordered_order(order, rows, pins))
        self.direct = SupernodalPattern(elimination, stages)
        self._border_positions = self.direct.locate(border_i, border_j)
        self.size = self.direct.size
        self.work = self.direct.work
        self.height = self.direct.height

    def locate(self, i: Ints, j: Ints) -> Ints:
        return self.direct.locate(i, j)

    def factor(self, values: Floats) -> BorderedFactor:
        values[self._border_positions] += self._border_values
        return BorderedFactor(self.direct.factor(values))


class BorderedFactor:
    """The `Factorization` of a matrix under constraints, which hides the border."""

    def __init__(self, factor: LDL) -> None:
        self._factor = factor

    @property
    def logdet(self) -> float:
        """The log determinant of H within the constraints, plus log |C C'|, less the logs of the pins' weights."""
        return self._factor.logdet

    @property
    def inverse(self) -> Floats:
        return self._factor.inverse

    def invert(self) -> Floats:
        """Return `inverse` without keeping it."""
        return self._factor.invert()

    def solve(self, right: Floats) -> Floats:
        border = np.zeros((len(self._factor.pivots) - len(right), right.shape[1]))
        return self._factor.solve(np.concatenate([right, border]))[: len(right)]
