"""The effects in the coordinates of their Laplace approximation.

With b = mode + root z, the likelihood is Laplace's times the mean of exp(remainder(z)) over a standard normal z,
and the posterior of z is that normal times exp(remainder). Taking z, and not b, as the missing data leaves
little information missing, so EM is quick and its Monte Carlo error small.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from bigglmm.arrays import Floats, Ints
from bigglmm.estimators.sites.joint import BandMatrix
from bigglmm.estimators.sites.mode import NormalApproximation, diagonal
from bigglmm.kernels import samplers as kernels
from bigglmm.linalg.dense import cholesky, invert

_BLOCK = 2**21  # numbers worked on at once
_TABLE_BLOCK = 2**17  # units times grid points in one call of the family


def _tabulate(normal: NormalApproximation, sd: Floats) -> tuple[Floats, Floats]:
    """Return the `table` and the `shape` of a `Whitening` whose rows' predictors have these standard deviations.

    A row is a site, or under REML a unit. The table, (rows, points, 2), has the change of the row's log-likelihood from
    the mode and its slope, on a grid in standard deviations. The shape, (rows, 3), has `sd`, the score, and minus the
    second derivative.
    """
    problem = normal.problem
    loglik, score, curvature = normal.derivatives[:3]

    def by_row(values: Floats) -> Floats:
        return values if problem.reml else problem.by_site(values)

    sd_of_units = sd if problem.reml else sd[problem.site]
    n_points = len(kernels.GRID)
    n_blocks = min(math.ceil(len(sd_of_units) * n_points / _TABLE_BLOCK), n_points)
    table = np.empty((len(sd), n_points, 2))
    for points in np.array_split(np.arange(n_points), n_blocks):
        eta = normal.eta + np.outer(kernels.GRID[points], sd_of_units)
        value, slope = problem.density.derivatives(eta, normal.psi, 1)
        table[:, points, 0] = by_row((value - loglik).T)
        table[:, points, 1] = by_row(slope.T) * sd[:, None]
    is_out_of_range = ~(np.abs(table).sum(2) < -kernels.FLOOR)
    table[is_out_of_range] = kernels.FLOOR, 0
    return table, np.column_stack([sd, by_row(score), -curvature if problem.reml else normal.K])


@dataclass(frozen=True, eq=False, kw_only=True)
class Whitening:
    """The map from z to the effects, with the log-likelihood tabulated about the mode.

    A row of the table is a site. Under REML it is a unit, and z ends with further elements that move the coefficients.
    """

    mode: Floats
    """The mode of the terms' effects, which with one term are the sites'."""
    effect_root: BandMatrix
    """A root of their covariance given the data and the coefficients."""
    F: Floats
    """Minus the derivative of their mode in the coefficients."""
    root: BandMatrix
    """A root of the sites' covariance."""
    beta: Floats
    beta_root: Floats
    """A root of the coefficients' covariance, which has no columns unless they are integrated out."""
    J: Floats
    """The derivative of each row's predictor in the further elements of z."""
    site: Ints
    """The site of each row."""
    groups: Ints
    """The independent group of each element of z."""
    site_groups: Ints
    table: Floats
    """The change of each row's log-likelihood, and its slope, on the kernels' grid: (rows, points, 2)."""
    shape: Floats
    """The standard deviation of each row's predictor, and the row's score and curvature at the mode: (rows, 3)."""

    @classmethod
    def of(cls, normal: NormalApproximation) -> Whitening:
        """Return the map under which a normal approximation is the standard normal distribution of z."""
        problem, C, joint = normal.problem, normal.C, normal.problem.joint
        if joint is None:
            root = effect_root = BandMatrix.of_root(cholesky(C) if C.ndim == 2 else np.sqrt(C))
            groups = site_groups = problem.structure.blocks.astype(np.int64)
        else:
            root, effect_root = C.sites, C.effects
            groups = np.sort(joint.groups).astype(np.int64)
            site_groups = joint.site_groups.astype(np.int64)
        variance = np.maximum(diagonal(C), 1e-24)
        # Under REML z also moves the coefficients, which differ in their effect on a site's units, so a row is a unit.
        if problem.reml:
            site = problem.site
            beta_root = cholesky(invert(normal.information)[0], 0)
            F = normal.F if joint is None else C.of_effects(normal.ZtWX)
            J = (problem.X - normal.F[site]) @ beta_root
            variance = variance[site] + (J * J).sum(1)
            groups = np.zeros(len(groups) + len(beta_root), np.int64)  # the coefficients tie all the groups together
            site_groups = np.zeros_like(site_groups)
        else:
            site = np.arange(problem.n_sites)
            beta_root = np.zeros((len(normal.beta), 0))
            F = np.zeros((len(groups), len(normal.beta)))
            J = np.zeros((problem.n_sites, 0))
        table, shape = _tabulate(normal, np.sqrt(variance))
        return cls(
            mode=normal.effects,
            effect_root=effect_root,
            F=F,
            root=root,
            beta=normal.beta,
            beta_root=beta_root,
            J=J,
            site=site.astype(np.int64),
            groups=groups,
            site_groups=site_groups,
            table=table,
            shape=shape,
        )

    @property
    def size(self) -> int:
        """The number of elements of z."""
        return len(self.groups)

    @property
    def n_groups(self) -> int:
        return int(self.groups.max()) + 1

    def effects(self, Z: Floats) -> tuple[Floats, Floats]:
        """Return beta and b for draws of z in columns."""
        beta_moves = self.beta_root @ Z[len(self.mode) :]
        given_beta = self.effect_root.matrix @ Z[: len(self.mode)]
        return self.beta[:, None] + beta_moves, self.mode[:, None] + given_beta - self.F @ beta_moves

    def whiten(self, beta: Floats, b: Floats) -> Floats:
        """Return z for draws of beta and b in columns, which undoes `effects`. The model must have one term."""
        beta_moves = beta - self.beta[:, None]
        given_beta = b - self.mode[:, None] + self.F @ beta_moves
        root = self.root.values
        Z = solve_triangular(root, given_beta, lower=True) if root.shape[1] > 1 else given_beta / root
        if not self.beta_root.size:
            return Z
        return np.vstack([Z, solve_triangular(self.beta_root, beta_moves, lower=True)])

    def remainders(self, Z: Floats) -> Floats:
        """Return the log-likelihood less its quadratic at the mode for draws in columns, as (groups, draws)."""
        n_effects = len(self.mode)
        row_groups = self.site_groups[self.site]
        parts = []
        for block in np.array_split(Z, math.ceil(len(self.site) * Z.shape[1] / _BLOCK), axis=1):
            eta_moves = self.root.matrix @ block[:n_effects]
            if self.beta_root.size:
                eta_moves = eta_moves[self.site] + self.J @ block[n_effects:]
            part = np.zeros((self.n_groups, block.shape[1]))
            kernels.remainders(self.table, self.shape, np.ascontiguousarray(eta_moves), row_groups, part)
            parts.append(part)
        return np.hstack(parts)
