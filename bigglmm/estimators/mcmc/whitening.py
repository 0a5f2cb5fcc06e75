"""The effects in the coordinates of their Laplace approximation.

With b = mode + root z, the likelihood is Laplace's times the mean of exp(remainder(z)) over a standard normal z,
and the posterior of z is that normal times exp(remainder). Taking z, and not b, as the missing data leaves
little information missing, so EM is quick and its Monte Carlo error small.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from bigglmm.arrays import Floats, Ints
from bigglmm.estimators.sites.joint import Band
from bigglmm.estimators.sites.mode import Normal, diagonal
from bigglmm.kernels import samplers as kernels
from bigglmm.linalg.dense import cholesky, invert

_BLOCK = 2**21  # numbers worked on at once


@dataclass(frozen=True, eq=False)
class Frame:
    """A row of the table is a site; or, under REML, a unit, which the last elements of z also move by J.

    root: of the sites' covariance. mode, effect_root, F: of the terms' effects, which with one term are the sites'.
    outer: the root of beta's covariance under REML. groups, site_groups: of each element of z, and of each site.
    """

    mode: Floats
    effect_root: Band
    F: Floats
    root: Band
    beta: Floats
    outer: Floats
    J: Floats
    site: Ints
    groups: Ints
    site_groups: Ints
    table: Floats
    shape: Floats

    @classmethod
    def of(cls, normal: Normal) -> Frame:
        problem, C, joint = normal.problem, normal.C, normal.problem.joint
        if joint is None:
            root = effect_root = Band.of_root(cholesky(C) if C.ndim == 2 else np.sqrt(C))
            groups = site_groups = problem.structure.blocks.astype(np.int64)
        else:
            root, effect_root = C.sites, C.effects
            groups, site_groups = np.sort(joint.groups).astype(np.int64), joint.site_groups.astype(np.int64)

        variance = np.maximum(diagonal(C), 1e-24)
        if problem.reml:  # the coefficients tie all the groups together
            outer, site = cholesky(invert(normal.information)[0], 0), problem.site
            F = normal.F if joint is None else C.of_effects(normal.cross)
            J = (problem.X - normal.F[site]) @ outer
            sd = np.sqrt(variance[site] + (J * J).sum(1))
            groups, site_groups = np.zeros(len(groups) + len(outer), np.int64), np.zeros_like(site_groups)
        else:
            outer, site = np.zeros((len(normal.beta), 0)), np.arange(problem.q)
            F = np.zeros((len(groups), len(normal.beta)))
            J = np.zeros((problem.q, 0))
            sd = np.sqrt(variance)

        def rows(values: Floats) -> Floats:
            return values if problem.reml else problem.by_site(values)

        table, own = np.empty((len(sd), len(kernels.GRID), 2)), sd if problem.reml else sd[problem.site]
        for nodes in np.array_split(np.arange(len(kernels.GRID)), min(-(-len(own) * 81 // 2**17), len(kernels.GRID))):
            value, slope = problem.terms.derivatives(normal.eta + np.outer(kernels.GRID[nodes], own), normal.psi, 1)
            table[:, nodes, 0], table[:, nodes, 1] = rows((value - normal.l[0]).T), rows(slope.T) * sd[:, None]
        table[~(np.abs(table).sum(2) < -kernels.FLOOR)] = kernels.FLOOR, 0
        shape = np.column_stack([sd, rows(normal.l[1]), -normal.l[2] if problem.reml else normal.K])
        site = site.astype(np.int64)
        return cls(normal.effects, effect_root, F, root, normal.beta, outer, J, site, groups, site_groups, table, shape)

    @property
    def size(self) -> int:
        return len(self.groups)

    @property
    def count(self) -> int:
        """Of independent groups."""
        return int(self.groups.max()) + 1

    def effects(self, Z: Floats) -> tuple[Floats, Floats]:
        """beta and b for draws in columns."""
        moved = self.outer @ Z[len(self.mode) :]
        given_beta = self.effect_root.matrix @ Z[: len(self.mode)]
        return self.beta[:, None] + moved, self.mode[:, None] + given_beta - self.F @ moved

    def whiten(self, beta: Floats, b: Floats) -> Floats:
        """The inverse of `effects`, for one term."""
        moved = beta - self.beta[:, None]
        gap = b - self.mode[:, None] + self.F @ moved
        root = self.root.values
        inner = solve_triangular(root, gap, lower=True) if root.shape[1] > 1 else gap / root
        return np.vstack([inner, solve_triangular(self.outer, moved, lower=True)]) if self.outer.size else inner

    def remainders(self, Z: Floats) -> Floats:
        """(groups, draws)."""
        q, parts = len(self.mode), []
        for block in np.array_split(Z, -(-len(self.site) * Z.shape[1] // _BLOCK), axis=1):
            deltas = self.root.matrix @ block[:q]
            deltas = deltas[self.site] + self.J @ block[q:] if self.outer.size else deltas
            parts.append(np.zeros((self.count, block.shape[1])))
            kernels.remainders(
                self.table, self.shape, np.ascontiguousarray(deltas), self.site_groups[self.site], parts[-1]
            )
        return np.hstack(parts)
