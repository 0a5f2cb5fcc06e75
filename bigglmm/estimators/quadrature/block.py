"""The sums that quadrature needs of the cells of some groups.

A group's effects are b = L u with u standard normal, and a cell's loadings are z, so eta moves by a'u where a = L'z.
Its nodes are u = mode + R n. Arrays by group have the groups as their last axis, and add over parts of a group.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.design.chunk import Piece
from bigglmm.families.derivatives import Derivatives
from bigglmm.families.likelihood import CellSums, Etas, RowLikelihood, take_cells
from bigglmm.kernels import quadrature as kernels
from bigglmm.passes.layout import Layout, numbers_of
from bigglmm.passes.sums import Accumulator, Recipe

_SLAB = 2**15  # cells times nodes in one call of the family
KEPT = 2**21  # the same, up to which the scores at the nodes are kept, and not found again


@dataclass(frozen=True)
class Task:
    """What a pass gives every block. effects: the value and the shift of each of z. nodes: (nodes, effects).

    layout, recipe: of the coefficients alone. width: the numbers that a group has at each node.
    """

    key: int
    effects: list[tuple[int, float]]
    L: Floats
    psi: Floats
    nodes: Floats
    layout: Layout
    recipe: Recipe
    width: int


@dataclass(frozen=True, eq=False)
class Block:
    """etas: the K predictors at the modes. starts: of the groups' cells. tables: where the cells' terms go."""

    task: Task
    likelihood: RowLikelihood
    piece: Piece
    etas: Etas
    starts: Ints
    tables: Accumulator

    @property
    def eta(self) -> Floats:
        """The predictor that the effects belong to."""
        return self.etas[0]

    @cached_property
    def _group(self) -> Ints:
        return np.arange(len(self.starts) - 1, dtype=np.int32).repeat(np.diff(self.starts))

    @cached_property
    def _ends(self) -> Ints:
        """Twice each cell's group, plus 1 unless it is its last."""
        (ends := 2 * self._group + 1)[self.starts[1:] - 1] -= 1
        return ends

    @cached_property
    def _numbers(self) -> Floats:
        return numbers_of(self.piece.values, self.task.layout.shifted)

    @cached_property
    def _z(self) -> Floats:
        values, ones = self.piece.values, np.ones(len(self.eta))
        return np.array([ones if value < 0 else values[value] - shift for value, shift in self.task.effects])

    @cached_property
    def _a(self) -> Floats:
        return self.task.L * self._z if len(self._z) == 1 else self.task.L.T @ self._z

    @cached_property
    def _at_mode(self) -> Derivatives:
        return self.likelihood.derivatives(self.piece, self.etas, self.task.psi, 3)

    def _times(self, matrices: Floats) -> Floats:
        kernels.add_products(matrices, self._a, self._group, out := np.zeros((matrices.shape[1], len(self.eta))))
        return out

    def _slabs(self, R: Floats) -> Iterator[tuple[slice, CellSums, Etas]]:
        """Yield some of the nodes, with all the cells and their predictors at each of them in turn."""
        n, nodes = len(self.eta), self.task.nodes
        loadings = self._times(R)
        step = max(_SLAB // n, 1)
        cells: CellSums = self.piece
        further = self.etas[1:]
        for first in range(0, len(nodes), step):
            at = slice(first, first + step)
            some = nodes[at]
            if len(some) * n != len(cells.total):
                rows = np.tile(np.arange(n), len(some))
                cells = take_cells(self.piece, rows)
                further = [eta[rows] for eta in self.etas[1:]]
            eta = some * loadings if len(loadings) == 1 else some @ loadings
            yield at, cells, [np.add(eta, self.eta, out=eta).ravel(), *further]

    @cached_property
    def _kept(self) -> list[tuple[slice, list[Floats]]]:
        return []

    def _mean(self, found: Iterator[tuple[slice, list[Floats]]], shares: Floats) -> list[Floats]:
        """Of each of some functions of a cell, over its group's nodes."""
        means: list[Floats] = []
        for at, functions in found:
            means = means or [np.zeros(len(self.eta)) for _ in functions]
            for values, out in zip(functions, means, strict=True):
                kernels.add_means(values.reshape(-1, len(out)), shares[at], self._group, out)
        return means

    def _scores(self, R: Floats) -> Iterator[tuple[slice, list[Floats]]]:
        """Yield some of the nodes, with the K scores of all the cells at each."""
        yield from self._kept
        for at, cells, etas in () if self._kept else self._slabs(R):
            yield at, self.likelihood.derivatives(cells, etas, self.task.psi, 1).gradient()

    def curvatures(self) -> tuple[Floats, ...]:
        """At the mode: the kernel, and its second and third derivatives in u."""
        (value, _, second, third), d = self._at_mode.series, len(self._a)
        values, seconds, thirds = (np.zeros((*[d] * order, len(self.starts) - 1)) for order in (0, 2, 3))
        values[0] = value.sum()  # only their sum matters
        kernels.add_curvatures(self._a, second, third, self._group, seconds, thirds)
        return values, seconds, thirds

    def heights(self, R: Floats) -> tuple[Floats, ...]:
        """At each node: the kernel's gain on the mode, and its slope in b."""
        (K, d), n, groups = self.task.nodes.shape, len(self.eta), len(self.starts) - 1
        gains, slopes, base = np.empty((K, groups)), np.empty((K, d, groups)), self._at_mode.value
        for at, cells, etas in self._slabs(R):
            found = self.likelihood.derivatives(cells, etas, self.task.psi, 1)
            value, score = (own.reshape(-1, n) for own in found.series)
            kernels.by_group(value, base, score, self._z, self._ends, gains[at], slopes[at])
            if K * n <= KEPT:
                self._kept.append((at, found.gradient()))
        if not np.isfinite(gains.sum() + slopes.sum()):  # a node so far out that the density overflows has no weight
            lost = ~np.isfinite(gains + slopes.sum(1))
            gains[lost], slopes = -np.inf, np.where(lost[:, None], 0, slopes)
        return gains, slopes

    def gradients(self, R: Floats, shares: Floats, mode: Floats, S: Floats, v: Floats) -> tuple[Floats, ...]:
        """Adds the score in the coefficients to the tables. Gives that in L which the nodes' moves cause; and the
        cells' terms with the score in psi. Both count only as sums over the groups.

        S and v are as in the Laplace likelihood, in u.
        """
        piece, psi, found, a = self.piece, self.task.psi, self._at_mode, self._a
        image, moved = self._times(S), np.zeros((len(self.etas), len(self.eta)))
        for second, third, out in zip(found.gradient(0), found.gradient(0, 0), moved, strict=True):
            kernels.add_moves(a, image, v, self._group, second, third, out)
        scores = [mean + move for mean, move in zip(self._mean(self._scores(R), shares), moved, strict=True)]
        self.tables.add_scores(piece.codes, self._numbers, scores)
        own, pulls = np.zeros((1 + len(psi), len(self.starts) - 1)), np.zeros(S.shape)
        kernels.sum_pulls(
            self._z, image, mode, v, self._group, moved[0], found.series[1], found.series[2], pulls[:, :, 0]
        )
        own[:, 0] = self.likelihood.cell_terms(piece, psi)
        if len(psi):
            in_psi = self.likelihood.psi_derivatives
            slopes = ((at, [d.value for d in in_psi(cells, etas, psi)]) for at, cells, etas in self._slabs(R))
            at_mode = in_psi(piece, self.etas, psi)
            for j, (mean, derivative) in enumerate(zip(self._mean(slopes, shares), at_mode, strict=True), 1):
                kernels.add_moves(a, image, v, self._group, derivative.series[1], derivative.series[2], mean)
                own[j, 0] += mean.sum()
        return pulls, own

    def informations(self, R: Floats, shares: Floats) -> tuple[Floats, ...]:
        """Adds the mean observed information to the tables, and gives the coefficients' score at each node."""
        piece, layout, psi = self.piece, self.task.layout, self.task.psi
        derivatives = self.likelihood.derivatives
        weights = ((at, derivatives(cells, etas, psi, 2).weights()) for at, cells, etas in self._slabs(R))
        self.tables.add_weights(piece.codes, self._numbers, self._mean(weights, shares))
        out, n = np.zeros((len(shares), layout.size, shares.shape[1])), len(self.eta)
        for place in layout.places:
            columns = place.columns[piece.codes[place.key] if place.key >= 0 else np.zeros(n, int)]
            values = np.ones(n) if place.value < 0 else piece.values[place.value] - place.shift
            for at, scores in self._scores(R):
                kernels.add_scores(scores[place.predictor].reshape(-1, n), values, columns, self._group, out[at])
        return (out,)
