"""Several random terms taken as one. A site is then a distinct row of their design matrix Z, and its effect their sum.

The sites may far outnumber the effects, so no matrix over the sites is formed. With the effects' covariance R R' and
the sites' curvature K, the effects given the data have the root E = R L^-T, where L L' = I + R'Z'KZR, and the sites
have the root T = Z E. Effects that share no row and no prior fall into independent groups, as a hospital with its
patients does, and each group is factored by itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from bigglmm.arrays import Floats, Ints
from bigglmm.covariance import Structure
from bigglmm.covariance.prior import Prior
from bigglmm.linalg.dense import cholesky
from bigglmm.linalg.factor import NotPositive


@dataclass(frozen=True, eq=False)
class Band:
    """A matrix whose row i is 0 but in `lengths[i]` columns from `firsts[i]` on, which begin row i of `values`."""

    values: Floats
    firsts: Ints
    lengths: Ints
    columns: int

    @classmethod
    def of_root(cls, root: Floats) -> Band:
        """Wrap a lower triangle, or a vector that stands for a diagonal."""
        rows = np.arange(len(root))
        if root.ndim == 1:
            return cls(root[:, None], rows, np.ones_like(rows), len(root))
        return cls(root, np.zeros_like(rows), rows + 1, len(root))

    @cached_property
    def matrix(self) -> Floats | sparse.csr_matrix:
        rows, width = self.values.shape
        if width == self.columns:
            return self.values
        indices = np.minimum(self.firsts[:, None] + np.arange(width), self.columns - 1)  # the padding holds zeros
        starts = width * np.arange(rows + 1)
        return sparse.csr_matrix((self.values.ravel(), indices.ravel(), starts), (rows, self.columns))


@dataclass(frozen=True, eq=False)
class Posterior:
    """The sites' covariance given the data, C = T T'. sites: T. effects: E."""

    sites: Band
    effects: Band
    ndim = 2

    def __matmul__(self, vectors: Floats) -> Floats:
        return self.sites.matrix @ (self.sites.matrix.T @ vectors)

    def diagonal(self) -> Floats:
        return np.einsum("ij,ij->i", self.sites.values, self.sites.values)

    def of_effects(self, vectors: Floats) -> Floats:
        """Multiply by the covariance of the effects with the sites."""
        return self.effects.matrix @ (self.sites.matrix.T @ vectors)


@dataclass(frozen=True, eq=False)
class Marginal:
    """The precision of the sites' working responses, G = K - K C K."""

    K: Floats
    C: Posterior
    ndim = 2

    def __matmul__(self, vectors: Floats) -> Floats:
        K = self.K if vectors.ndim == 1 else self.K[:, None]
        return K * (vectors - self.C @ (K * vectors))


@dataclass(frozen=True, eq=False)
class Joint:
    """Z: (sites, effects). spans, slices: of each structure, among the effects and among the parameters."""

    Z: sparse.csr_matrix
    structures: Sequence[Structure]
    spans: Sequence[slice]
    slices: Sequence[slice]

    @cached_property
    def groups(self) -> Ints:
        """The independent group of each effect."""
        from scipy.sparse.csgraph import connected_components

        count = self.Z.shape[1]
        leaders = np.arange(count)
        for structure, span in zip(self.structures, self.spans, strict=True):
            blocks = np.zeros(1) if structure.setting.centred else structure.blocks  # a common mean ties them together
            _, first, block = np.unique(blocks, return_index=True, return_inverse=True)
            leaders[span] = span.start + np.resize(first[block], span.stop - span.start)
        by_prior = sparse.csr_matrix((np.ones(count), (np.arange(count), leaders)), (count, count))
        groups = connected_components(abs(self.Z.T) @ abs(self.Z) + by_prior, directed=False)[1]
        sizes = np.bincount(groups)
        # Every group is padded to the size of the largest, which must not cost more than one group of all would.
        return groups.astype(np.int64) if len(sizes) * sizes.max() ** 2 < count**2 else np.zeros(count, np.int64)

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.groups)

    @cached_property
    def site_groups(self) -> Ints:
        """The group of each site. One that no effect reaches may lie in any."""
        return self.groups[np.append(self.Z.indices, 0)[self.Z.indptr[:-1]]]

    @cached_property
    def ranks(self) -> Ints:
        """The place of each effect within its group."""
        order = np.argsort(self.groups, kind="stable")
        ranks = np.empty_like(order)
        ranks[order] = np.arange(len(order)) - np.repeat(np.cumsum(self.sizes) - self.sizes, self.sizes)
        return ranks

    @cached_property
    def places(self) -> Ints:
        """The place of each effect once the groups are padded and put one after another."""
        return self.groups * self.sizes.max() + self.ranks

    @cached_property
    def padded(self) -> sparse.csr_matrix:
        """Z with its columns at those places."""
        shape = self.Z.shape[0], len(self.sizes) * self.sizes.max()
        return sparse.csr_matrix((self.Z.data, self.places[self.Z.indices], self.Z.indptr), shape)

    @property
    def numbers(self) -> int:
        """The entries of the largest array that a factor takes."""
        return max(self.padded.shape) * int(self.sizes.max())

    def band(self, values: Floats, groups: Ints) -> Band:
        """Wrap rows that each lie within one group. Their columns are the standard normals, group after group."""
        return Band(values, (np.cumsum(self.sizes) - self.sizes)[groups], self.sizes[groups], len(self.groups))


def _root(covariance: Floats) -> Floats:
    """Factor a covariance that may be singular, and whose variables may be in any units."""
    sd = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    return sd[:, None] * cholesky(covariance / sd / sd[:, None])


class JointPrior:
    """The distribution of all the effects at v. roots: R, as (groups, size, size)."""

    def __init__(self, joint: Joint, v: Floats) -> None:
        self.joint, size = joint, joint.sizes.max()
        self.each: list[Prior] = [one.prior(v[at]) for one, at in zip(joint.structures, joint.slices, strict=True)]
        self.roots = np.zeros((len(joint.sizes), size, size))
        for structure, prior, span in zip(joint.structures, self.each, joint.spans, strict=True):
            groups, ranks = joint.groups[span], joint.ranks[span]
            if structure.term.is_iid:
                self.roots[groups, ranks, ranks] = np.sqrt(prior.times(np.ones((len(ranks), 1)))[:, 0])
                continue
            root = _root(prior.times(np.eye(len(ranks))))
            i, j = np.nonzero(np.tril(groups[:, None] == groups))
            self.roots[groups[i], ranks[i], ranks[j]] = root[i, j]

    def derivatives_times(self, vector: Floats) -> list[Floats]:
        """Multiply by the derivative of the sites' covariance in each parameter."""
        Z, found = self.joint.Z, []
        by_effect = Z.T @ vector
        for prior, span in zip(self.each, self.joint.spans, strict=True):
            found += [Z[:, span] @ product[:, 0] for product in prior.derivatives_times(by_effect[span, None])]
        return found

    def update(self, K: Floats) -> tuple[Posterior, Marginal, float]:
        """Give C, G and log |I + R'Z'KZR|."""
        joint, roots, size = self.joint, self.roots, self.roots.shape[1]
        information = joint.padded.T @ sparse.diags(K) @ joint.padded
        image = (information @ roots.reshape(-1, size)).reshape(roots.shape)
        try:
            factors = np.linalg.cholesky(np.eye(size) + roots.transpose(0, 2, 1) @ image)
        except np.linalg.LinAlgError:
            raise NotPositive from None
        pairs = zip(factors, roots, strict=True)
        effects = np.vstack([lapack.dtrtrs(factor, root.T, lower=True)[0].T for factor, root in pairs])
        C = Posterior(
            joint.band(joint.padded @ effects, joint.site_groups), joint.band(effects[joint.places], joint.groups)
        )
        return C, Marginal(K, C), 2 * float(np.log(factors.diagonal(axis1=1, axis2=2)).sum())
