"""The sums that quadrature needs of the cells of some groups.

A group has d effects b = L u, with u standard normal. A cell's covariates for them are z, so its eta moves by a'u,
where a = L'z. The group's nodes are u = mode + R n, for the nodes n of the rule. Arrays by group have the groups as
their last axis, and add over parts of a group.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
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
MAX_KEPT = 2**21
"""The cells times nodes up to which the scores at the nodes are kept, and not found again."""

AtNodes = Iterator[tuple[slice, list[Floats]]]
"""Runs of the nodes, each with some functions of all the cells at each of those nodes in turn."""


@dataclass(frozen=True)
class QuadratureJob:
    """What a pass gives every block."""

    key: int
    """The key of the groups."""
    effects: list[tuple[int, float]]
    """The covariate and the centre of each of z; the covariate is -1 for an intercept."""
    L: Floats
    psi: Floats
    nodes: Floats
    """The nodes of the rule, (nodes, d)."""
    layout: Layout
    """The layout of the coefficients alone. The recipe is for them alone too."""
    recipe: Recipe
    width: int
    """How many numbers a group has at each node."""


@dataclass(eq=False)
class GroupBlock:
    """The cells of some groups, in order. `starts` has where each group begins, and where the last ends.

    `_z` and `_a` are the cells' z and a = L'z, each (d, cells). The methods take R as (d, d, groups), and the nodes'
    `probabilities` given the data as (nodes, groups).
    """

    job: QuadratureJob
    likelihood: RowLikelihood
    piece: Piece
    etas: Etas
    """The K predictors at the modes. The effects belong to the first."""
    starts: Ints
    tables: Accumulator
    """Where the cells' terms for the coefficients are added."""
    _kept_scores: list[tuple[slice, list[Floats]]] = field(default_factory=list)

    @property
    def n_cells(self) -> int:
        return len(self.etas[0])

    @property
    def n_groups(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def _group(self) -> Ints:
        """The group of each cell."""
        return np.arange(self.n_groups, dtype=np.int32).repeat(np.diff(self.starts))

    @cached_property
    def _ends(self) -> Ints:
        """Twice each cell's group, plus 1 unless it is the group's last."""
        ends = 2 * self._group + 1
        ends[self.starts[1:] - 1] -= 1
        return ends

    @cached_property
    def _numbers(self) -> Floats:
        return numbers_of(self.piece.values, self.job.layout.shifted)

    def _covariate(self, value: int, shift: float) -> Floats:
        return np.ones(self.n_cells) if value < 0 else self.piece.values[value] - shift

    @cached_property
    def _z(self) -> Floats:
        return np.array([self._covariate(value, shift) for value, shift in self.job.effects])

    @cached_property
    def _a(self) -> Floats:
        return self.job.L * self._z if len(self._z) == 1 else self.job.L.T @ self._z

    @cached_property
    def _at_mode(self) -> Derivatives:
        return self.likelihood.derivatives(self.piece, self.etas, self.job.psi, 3)

    def _times_a(self, matrices: Floats) -> Floats:
        """Return the product of each cell's a with its group's matrix, as (d, cells)."""
        products = np.zeros((matrices.shape[1], self.n_cells))
        kernels.add_products(matrices, self._a, self._group, products)
        return products

    def _slabs(self, R: Floats) -> Iterator[tuple[slice, CellSums, Etas]]:
        """Yield runs of the nodes, with all the cells and their predictors at each of those nodes in turn."""
        loadings = self._times_a(R)
        run_length = max(_SLAB // self.n_cells, 1)
        cells: CellSums = self.piece
        further = self.etas[1:]
        for first in range(0, len(self.job.nodes), run_length):
            run = slice(first, first + run_length)
            nodes = self.job.nodes[run]
            if len(nodes) * self.n_cells != len(cells.total):
                repeats = np.tile(np.arange(self.n_cells), len(nodes))
                cells = take_cells(self.piece, repeats)
                further = [eta[repeats] for eta in self.etas[1:]]
            eta = nodes * loadings if len(loadings) == 1 else nodes @ loadings
            eta += self.etas[0]
            yield run, cells, [eta.ravel(), *further]

    def _means(self, at_nodes: AtNodes, probabilities: Floats) -> list[Floats]:
        """Return each cell's mean of some functions over its group's nodes."""
        means: list[Floats] = []
        for run, functions in at_nodes:
            means = means or [np.zeros(self.n_cells) for _ in functions]
            for values, mean in zip(functions, means, strict=True):
                kernels.add_means(values.reshape(-1, self.n_cells), probabilities[run], self._group, mean)
        return means

    def _scores(self, R: Floats) -> AtNodes:
        """Yield the cells' K scores at the nodes."""
        if self._kept_scores:
            yield from self._kept_scores
            return
        for run, cells, etas in self._slabs(R):
            yield run, self.likelihood.derivatives(cells, etas, self.job.psi, 1).gradient()

    def _psi_scores(self, R: Floats) -> AtNodes:
        """Yield the cells' scores in each of psi at the nodes."""
        for run, cells, etas in self._slabs(R):
            yield run, [in_psi.value for in_psi in self.likelihood.psi_derivatives(cells, etas, self.job.psi)]

    def _weights(self, R: Floats) -> AtNodes:
        """Yield the cells' observed weights at the nodes."""
        for run, cells, etas in self._slabs(R):
            yield run, self.likelihood.derivatives(cells, etas, self.job.psi, 2).weights()

    def curvatures(self) -> tuple[Floats, ...]:
        """Return the log-likelihood at the mode, and its second and third derivatives in u.

        They are (groups,), (d, d, groups) and (d, d, d, groups). The first has the block's total in its first entry.
        """
        value, _, second, third = self._at_mode.series
        d = len(self._a)
        loglik = np.zeros(self.n_groups)
        loglik[0] = value.sum()  # only the sum over the groups matters
        seconds = np.zeros((d, d, self.n_groups))
        thirds = np.zeros((d, d, d, self.n_groups))
        kernels.add_curvatures(self._a, second, third, self._group, seconds, thirds)
        return loglik, seconds, thirds

    def gains(self, R: Floats) -> tuple[Floats, ...]:
        """Return the log-likelihood's gain on the mode at each node, (nodes, groups), and its slope in b there."""
        n_nodes, d = self.job.nodes.shape
        gains = np.empty((n_nodes, self.n_groups))
        slopes = np.empty((n_nodes, d, self.n_groups))
        at_mode = self._at_mode.value
        for run, cells, etas in self._slabs(R):
            derivatives = self.likelihood.derivatives(cells, etas, self.job.psi, 1)
            value, score = (values.reshape(-1, self.n_cells) for values in derivatives.series)
            kernels.by_group(value, at_mode, score, self._z, self._ends, gains[run], slopes[run])
            if n_nodes * self.n_cells <= MAX_KEPT:
                self._kept_scores.append((run, derivatives.gradient()))
        if not np.isfinite(gains.sum() + slopes.sum()):  # a node so far out that the density overflows has no weight
            overflows = ~np.isfinite(gains + slopes.sum(1))
            gains[overflows] = -np.inf
            slopes = np.where(overflows[:, None], 0, slopes)
        return gains, slopes

    def gradients(self, R: Floats, probabilities: Floats, mode: Floats, S: Floats, shift: Floats) -> tuple[Floats, ...]:
        """Add the score in the coefficients to the tables, and return two more parts of the gradient.

        The first, (d, d, groups), is the score in L that the moves of the nodes cause. The second, (1 + len(psi),
        groups), has the terms that are free of eta, and then the score in psi. Each has the block's total in the place
        of its first group. `mode`, (d, groups), is in u. S, (d, d, groups), carries a change of a group's curvature to
        its integral, and `shift`, (d, groups), a change of its score.
        """
        piece, psi, at_mode, a, group = self.piece, self.job.psi, self._at_mode, self._a, self._group
        # A cell's score is its mean over the nodes, plus its effect on where the nodes lie.
        Sa = self._times_a(S)
        through_nodes = np.zeros((len(self.etas), self.n_cells))
        for second, third, out in zip(at_mode.gradient(0), at_mode.gradient(0, 0), through_nodes, strict=True):
            kernels.add_moves(a, Sa, shift, group, second, third, out)
        mean_scores = self._means(self._scores(R), probabilities)
        scores = [mean + move for mean, move in zip(mean_scores, through_nodes, strict=True)]
        self.tables.add_scores(piece.codes, self._numbers, scores)

        in_L = np.zeros(S.shape)
        _, first, second, _ = at_mode.series
        kernels.sum_pulls(self._z, Sa, mode, shift, group, through_nodes[0], first, second, in_L[:, :, 0])

        terms = np.zeros((1 + len(psi), self.n_groups))
        terms[:, 0] = self.likelihood.cell_terms(piece, psi)
        if len(psi):
            psi_at_mode = self.likelihood.psi_derivatives(piece, self.etas, psi)
            psi_scores = self._means(self._psi_scores(R), probabilities)
            for j, (score, derivative) in enumerate(zip(psi_scores, psi_at_mode, strict=True), 1):
                kernels.add_moves(a, Sa, shift, group, derivative.series[1], derivative.series[2], score)
                terms[j, 0] += score.sum()
        return in_L, terms

    def informations(self, R: Floats, probabilities: Floats) -> tuple[Floats, ...]:
        """Add the mean observed information to the tables, and return the score as (nodes, coefficients, groups)."""
        piece, layout = self.piece, self.job.layout
        self.tables.add_weights(piece.codes, self._numbers, self._means(self._weights(R), probabilities))
        by_node = np.zeros((len(probabilities), layout.size, self.n_groups))
        for place in layout.places:
            columns = place.columns[piece.codes[place.key] if place.key >= 0 else np.zeros(self.n_cells, int)]
            covariate = self._covariate(place.value, place.shift)
            for run, scores in self._scores(R):
                score = scores[place.predictor].reshape(-1, self.n_cells)
                kernels.add_scores(score, covariate, columns, self._group, by_node[run])
        return (by_node,)
