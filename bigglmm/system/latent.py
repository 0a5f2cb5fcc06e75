"""The sparse part of the system, H = Lambda' A Lambda + Q, over the latent u of all sparse terms.

Wide fixed columns take part with Lambda = 1 and Q = 0. Every entry of H is a sum of products of one entry of A
and two of Lambda; the list of those is made once, and serves the matrix, its derivatives and its inverse.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from bigglmm import limits
from bigglmm.arrays import Floats, Ints
from bigglmm.covariance.base import SparseStructure
from bigglmm.covariance.prior import Prior, SparsePrior, apply_loading
from bigglmm.errors import BigGLMMError
from bigglmm.kernels.latent import add_effects_covariance, add_latent_gram, list_latent_products, loading_gradient
from bigglmm.linalg.analysis import TooDense, analyse
from bigglmm.linalg.constrained import BorderedFactor, BorderedPattern, Constraints
from bigglmm.linalg.factor import Factorization, Pattern
from bigglmm.linalg.iterative import ConjugateGradients, IterativePattern
from bigglmm.linalg.ldl import LDL, SupernodalPattern
from bigglmm.passes.gram import Gram, Sparsity
from bigglmm.runtime.threads import limit_threads
from bigglmm.system.model import Model


class Latent:
    """wide: whether the wide columns take part. exact: whether a factor is worth much more work.

    means: the runs of u that are each one effect over all its levels.
    """

    def __init__(self, model: Model, sparsity: Sparsity, wide: bool, exact: bool, seed: int, threads: int) -> None:
        self.size, self.terms, self.means = model.wide_span.stop, [], list[slice]()
        parts = np.zeros((self.size, 4), np.int32)
        self.n, loadings, rows, columns, held = 0, 1, [], [], []
        for k, (structure, span) in enumerate(zip(model.structures, model.spans, strict=True)):
            if isinstance(structure, SparseStructure):
                effect, level = np.divmod(np.arange(span.stop - span.start), structure.size)
                parts[span] = structure.latent, self.n, structure.size, loadings
                parts[span, 1] += level
                parts[span, 3] += effect * structure.latent
                system = structure.system
                rows.append(system.i + self.n)
                columns.append(system.j + self.n)
                held += [] if system.constraints is None else [(system.constraints, self.n)]
                self.terms.append((k, span, slice(self.n, self.n + system.n)))
                firsts = range(self.n, self.n + system.n, structure.size)
                self.means += [slice(first, first + structure.size) for first in firsts]
                self.n, loadings = self.n + system.n, loadings + structure.width * structure.latent
        self.flat = model.wide_span if wide else slice(0, 0)
        parts[self.flat, 0], parts[self.flat, 1] = 1, self.n + np.arange(self.flat.stop - self.flat.start)
        if self.flat.stop > self.flat.start:
            self.means.append(slice(self.n, self.n + self.flat.stop - self.flat.start))
        self.n += self.flat.stop - self.flat.start
        # Where Lambda is diagonal, which entry of L each position has.
        self.diagonal = parts[:, 3:].astype(np.intp) if (parts[:, 0] == 1).all() else None
        table = np.empty(
            (5, list_latent_products(sparsity.starts, sparsity.columns, parts, np.empty((5, 0), np.int32))), np.int32
        )
        list_latent_products(sparsity.starts, sparsity.columns, parts, table)
        source, u, v, left, right = table
        i, j = np.concatenate([u, *rows], dtype=np.int32), np.concatenate([v, *columns], dtype=np.int32)
        alone = len(self.terms) + (self.flat.stop > self.flat.start) <= 1 and int(model.wide.sum()) <= 1
        joined = Constraints.join(held, self.n)
        self.pattern = self._stiffly(model, i, j, joined) or self._analyse(i, j, joined, alone, exact, seed, threads)
        if self.direct is not None:
            self.direct.share_among_threads(threads, partial(limit_threads, 1))
        # 0: on both diagonals; 1: on A's alone; 2: on neither; 3: on H's alone
        off = sparsity.rows[source] != sparsity.columns[source]
        twice = np.where(off, 2 + (u == v), u != v).astype(np.uint8)
        target = self.pattern.locate(u, v).astype(np.int32)
        self.products = source.copy(), target, left.astype(np.uint16), right.astype(np.uint16), twice
        self.prior_at = [self.pattern.locate(a, b) for a, b in zip(rows, columns, strict=True)]

    @property
    def is_huge(self) -> bool:
        return self.pattern.size > limits.HUGE_FACTOR and self.direct is not None

    @property
    def direct(self) -> SupernodalPattern | None:
        """The supernodes of its factor, if it has any."""
        found = self.pattern.direct if isinstance(self.pattern, BorderedPattern) else self.pattern
        return found if isinstance(found, SupernodalPattern) else None

    def _stiffly(self, model: Model, i: Ints, j: Ints, held: Constraints | None) -> Pattern | None:
        if (k := model.ill_conditioned_term) is None:
            return None
        largest, bundles = model.structures[k], None
        assert isinstance(largest, SparseStructure)
        if largest.bundles is not None:
            bundles = np.full(self.n, -1)
            bundles[next(own for term, _, own in self.terms if term == k)] = largest.bundles
        try:
            return analyse(self.n, i, j, held, limits.ILL_CONDITIONED_WORK, bundles)
        except TooDense:
            raise BigGLMMError(f"{largest.name} is too large to be solved. {largest.advice_if_too_large}") from None

    def _analyse(
        self, i: Ints, j: Ints, held: Constraints | None, alone: bool, exact: bool, seed: int, threads: int
    ) -> Pattern:
        budget = limits.LIKELIHOOD_DIRECT_WORK if exact else limits.DIRECT_WORK
        with suppress(TooDense):
            return analyse(self.n, i, j, held, np.inf if alone else budget)
        return IterativePattern(i, j, self.n, held, seed, threads, self.means)


class SparseBlock:
    """C = (A + D^-1)^-1 over the first `size` positions of x, with zeros for those that take no part."""

    def __init__(self, latent: Latent, gram: Gram, priors: Sequence[Prior], slices: Sequence[slice]) -> None:
        self.latent, self.gram, self.size, self._slices = latent, gram, latent.size, slices
        self._priors = [prior for prior in priors if isinstance(prior, SparsePrior)]
        self._L = np.concatenate([[1.0], *(prior.L.ravel() for prior in self._priors)])
        self._factor: Factorization | None = self._factored()
        self._scale = None if latent.diagonal is None else self._L.take(latent.diagonal)

    def _factored(self) -> Factorization:
        H = np.zeros(self.latent.pattern.size)
        add_latent_gram(*self.latent.products, self.gram.ZtWZ, self._L, H)
        for prior, at in zip(self._priors, self.latent.prior_at, strict=True):
            np.add.at(H, at, prior.Q)
        return self.latent.pattern.factor(H)

    @property
    def factor(self) -> Factorization:
        if (own := self._factor) is None:
            own = self._factor = self._factored()
        return own

    def release_factor(self) -> None:
        """Lets a huge factor go, until it is next asked for."""
        if self.latent.is_huge:
            self._factor = None

    @cached_property
    def logdet(self) -> float:
        """log |I + D A|; NaN under conjugate gradients."""
        return self.factor.logdet + self.known_logdet

    @cached_property
    def known_logdet(self) -> float:
        """All of that but the sparse factor's."""
        return -sum(prior.factor.logdet for prior in self._priors)

    def solve(self, v: Floats) -> Floats:
        if not self.latent.n:
            return np.zeros((self.size, v.shape[1]))
        if self._scale is not None:
            u = self.factor.solve(self._scale * v[: self.size])
            return np.multiply(u, self._scale, out=u)
        terms, flat = list(zip(self._priors, self.latent.terms, strict=True)), self.latent.flat
        u, out = np.empty((self.latent.n, v.shape[1])), np.empty((self.size, v.shape[1]))
        last = len(u) - (flat.stop - flat.start)
        for prior, (_, span, own) in terms:
            apply_loading(prior.L.T, v[span], u[own])
        u[last:] = v[flat]
        u = self.factor.solve(u)
        for prior, (_, span, own) in terms:
            apply_loading(prior.L, u[own], out[span])
        out[terms[-1][1][1].stop if terms else 0 :] = 0
        out[flat] = u[last:]
        return out

    def loading(self) -> sparse.csr_matrix:
        """Lambda."""
        terms, flat = self.latent.terms, self.latent.flat
        pairs = zip(self._priors, terms, strict=True)
        parts = [sparse.kron(own.L, sparse.identity((at.stop - at.start) // len(own.L))) for own, (_, at, _) in pairs]
        wide = sparse.eye(self.size - terms[-1][1].stop, flat.stop - flat.start)
        return sparse.block_diag([*parts, wide], "csr")

    def entries(self, sharp: bool = False) -> Floats:
        """C on the pattern of the Gram's inner block. sharp: whether each entry matters, and not only their sums."""
        if self.latent.is_huge:
            return self._selected[0].copy()
        factor = self.factor
        return self._entries(
            factor.entrywise_inverse.values if sharp and isinstance(factor, ConjugateGradients) else factor.inverse
        )

    def _entries(self, inverse: Floats) -> Floats:
        add_effects_covariance(*self.latent.products, self._L, inverse, C := np.zeros(len(self.gram.ZtWZ)))
        return C

    @cached_property
    def _selected(self) -> tuple[Floats, Floats]:
        """All that a fit needs of an inverse that is too large to keep."""
        assert isinstance(self.factor, LDL | BorderedFactor)
        return self._entries(inverse := self.factor.invert()), self.traces(inverse)

    def traces(self, inverse: Floats | None = None) -> Floats:
        """The derivative of `logdet` in each covariance parameter."""
        out = np.zeros(self._slices[-1].stop if self._slices else 0)
        if not self._priors:
            return out
        if inverse is None and self.latent.is_huge:
            return self._selected[1].copy()
        S, start = self.factor.inverse if inverse is None else inverse, 1
        by_loading = loading_gradient(*self.latent.products, self.gram.ZtWZ, self._L, S)
        for prior, at, (k, _, _) in zip(self._priors, self.latent.prior_at, self.latent.terms, strict=True):
            own = out[self._slices[k]]
            for i, dL in prior.dL.items():
                own[i] += by_loading[start : start + dL.size] @ dL.ravel()
            for i in prior.dQ:
                own[i] += prior.trace_difference(i, S[at])
            start += prior.L.size
        return out
