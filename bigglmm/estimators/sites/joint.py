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
from bigglmm.linalg.dense import cholesky
from bigglmm.linalg.factor import NotPositive


@dataclass(eq=False)
class BandMatrix:
    """A matrix whose row i is 0 but in `lengths[i]` columns from `firsts[i]` on, which begin row i of `values`."""

    values: Floats
    firsts: Ints
    lengths: Ints
    n_columns: int

    @classmethod
    def of_root(cls, root: Floats) -> BandMatrix:
        """Wrap a lower triangle, or a vector that stands for a diagonal."""
        rows = np.arange(len(root))
        if root.ndim == 1:
            return cls(root[:, None], rows, np.ones_like(rows), len(root))
        return cls(root, np.zeros_like(rows), rows + 1, len(root))

    @cached_property
    def matrix(self) -> Floats | sparse.csr_matrix:
        """The matrix as a dense or sparse array, which can multiply."""
        n_rows, width = self.values.shape
        if width == self.n_columns:
            return self.values
        indices = np.minimum(self.firsts[:, None] + np.arange(width), self.n_columns - 1)  # the padding has zeros
        starts = width * np.arange(n_rows + 1)
        return sparse.csr_matrix((self.values.ravel(), indices.ravel(), starts), (n_rows, self.n_columns))


@dataclass(frozen=True, eq=False)
class SiteCovariance:
    """The sites' covariance given the data, C = T T', where `sites` is T and `effects` is E."""

    sites: BandMatrix
    effects: BandMatrix
    ndim = 2

    def __matmul__(self, vectors: Floats) -> Floats:
        return self.sites.matrix @ (self.sites.matrix.T @ vectors)

    def diagonal(self) -> Floats:
        """Return each site's variance given the data."""
        return np.einsum("ij,ij->i", self.sites.values, self.sites.values)

    def of_effects(self, vectors: Floats) -> Floats:
        """Return E T' times vectors over the sites. That matrix is the covariance of the effects with the sites."""
        return self.effects.matrix @ (self.sites.matrix.T @ vectors)


@dataclass(frozen=True, eq=False)
class ResponsePrecision:
    """The precision of the sites' working responses, G = K - K C K.

    K is the vector of the sites' curvatures, and C their covariance given the data.
    """

    K: Floats
    C: SiteCovariance
    ndim = 2

    def __matmul__(self, vectors: Floats) -> Floats:
        K = self.K if vectors.ndim == 1 else self.K[:, None]
        return K * (vectors - self.C @ (K * vectors))


@dataclass(eq=False)
class JointTerms:
    """All the terms with their Z, (sites, effects). `spans` and `slices` place each among the effects and in theta."""

    Z: sparse.csr_matrix
    structures: Sequence[Structure]
    spans: Sequence[slice]
    slices: Sequence[slice]

    def _prior_links(self) -> sparse.csr_matrix:
        """Return a graph that links each effect to the first of those that it depends on under the prior."""
        n_effects = self.Z.shape[1]
        firsts = np.arange(n_effects)
        for structure, span in zip(self.structures, self.spans, strict=True):
            blocks = np.zeros(1) if structure.setting.centred else structure.blocks  # a common mean ties them together
            _, first_of_block, block = np.unique(blocks, return_index=True, return_inverse=True)
            firsts[span] = span.start + np.resize(first_of_block[block], span.stop - span.start)
        return sparse.csr_matrix((np.ones(n_effects), (np.arange(n_effects), firsts)), (n_effects, n_effects))

    @cached_property
    def groups(self) -> Ints:
        """The independent group of each effect."""
        from scipy.sparse.csgraph import connected_components

        n_groups, groups = connected_components(abs(self.Z.T) @ abs(self.Z) + self._prior_links(), directed=False)
        # Every group is padded to the size of the largest, which must not cost more than one group of all would.
        if n_groups * np.bincount(groups).max() ** 2 < len(groups) ** 2:
            return groups.astype(np.int64)
        return np.zeros(len(groups), np.int64)

    @cached_property
    def sizes(self) -> Ints:
        """The number of effects in each group."""
        return np.bincount(self.groups)

    @cached_property
    def _group_starts(self) -> Ints:
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def site_groups(self) -> Ints:
        """The group of each site, which is that of its first effect. A site without effects may lie in any group."""
        first_effects = np.append(self.Z.indices, 0)[self.Z.indptr[:-1]]
        return self.groups[first_effects]

    @cached_property
    def ranks(self) -> Ints:
        """The position of each effect within its group."""
        order = np.argsort(self.groups, kind="stable")
        ranks = np.empty_like(order)
        ranks[order] = np.arange(len(order)) - np.repeat(self._group_starts, self.sizes)
        return ranks

    @cached_property
    def places(self) -> Ints:
        """The position of each effect once the groups are padded to one size and put one after another."""
        return self.groups * self.sizes.max() + self.ranks

    @cached_property
    def padded(self) -> sparse.csr_matrix:
        """Z with each effect's column at its position in `places`, as (sites, groups * padded size)."""
        shape = self.Z.shape[0], len(self.sizes) * self.sizes.max()
        return sparse.csr_matrix((self.Z.data, self.places[self.Z.indices], self.Z.indptr), shape)

    @property
    def n_numbers(self) -> int:
        """The entries of the largest array that a factor takes."""
        return max(self.padded.shape) * int(self.sizes.max())

    def band(self, values: Floats, groups: Ints) -> BandMatrix:
        """Return the band matrix whose row i has `values[i]` in the columns of group `groups[i]`, and 0 elsewhere.

        It has a column for each effect, in the order of the groups and without their padding.
        """
        return BandMatrix(values, self._group_starts[groups], self.sizes[groups], len(self.groups))


def _root(covariance: Floats) -> Floats:
    """Return the lower Cholesky root of a covariance that may be singular, whatever the units of its variables."""
    sd = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    return sd[:, None] * cholesky(covariance / sd / sd[:, None])


class JointPrior:
    """The distribution of all the effects at theta. `roots` is R, as (groups, size, size)."""

    def __init__(self, joint: JointTerms, theta: Floats) -> None:
        self.joint = joint
        self.priors = [
            term.prior(theta[in_theta]) for term, in_theta in zip(joint.structures, joint.slices, strict=True)
        ]
        size = joint.sizes.max()
        self.roots = np.zeros((len(joint.sizes), size, size))
        for structure, prior, span in zip(joint.structures, self.priors, joint.spans, strict=True):
            groups, ranks = joint.groups[span], joint.ranks[span]
            if structure.term.is_iid:
                self.roots[groups, ranks, ranks] = np.sqrt(prior.times(np.ones((len(ranks), 1)))[:, 0])
            else:
                root = _root(prior.times(np.eye(len(ranks))))
                i, j = np.nonzero(np.tril(groups[:, None] == groups))
                self.roots[groups[i], ranks[i], ranks[j]] = root[i, j]

    def derivatives_times(self, vector: Floats) -> list[Floats]:
        """Multiply by the derivative of the sites' covariance in each parameter."""
        Z = self.joint.Z
        by_effect = Z.T @ vector
        return [
            Z[:, span] @ product[:, 0]
            for prior, span in zip(self.priors, self.joint.spans, strict=True)
            for product in prior.derivatives_times(by_effect[span, None])
        ]

    def given_data(self, K: Floats) -> tuple[SiteCovariance, ResponsePrecision, float]:
        """Return the sites' covariance given the data, the precision of their working responses, and log |L L'|.

        K has the sites' curvatures. R, L and E are as at the top of this module, with one block for each group.
        """
        joint, R = self.joint, self.roots
        size = R.shape[1]
        ZtKZ = joint.padded.T @ sparse.diags(K) @ joint.padded
        ZtKZR = (ZtKZ @ R.reshape(-1, size)).reshape(R.shape)
        try:
            L = np.linalg.cholesky(np.eye(size) + R.transpose(0, 2, 1) @ ZtKZR)
        except np.linalg.LinAlgError:
            raise NotPositive from None
        # E = R L^-T by a triangular solve in each group. Its rows are the padded effects.
        E = np.vstack([lapack.dtrtrs(factor, root.T, lower=True)[0].T for factor, root in zip(L, R, strict=True)])
        C = SiteCovariance(joint.band(joint.padded @ E, joint.site_groups), joint.band(E[joint.places], joint.groups))
        return C, ResponsePrecision(K, C), 2 * float(np.log(L.diagonal(axis1=1, axis2=2)).sum())
