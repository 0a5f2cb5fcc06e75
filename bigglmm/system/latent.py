"""The sparse stage of the system, H = Lambda' A Lambda + Q, over the latent effects u of all sparse terms.

A is the Gram matrix, the effects are b = Lambda u, and Q is the precision of u. Wide fixed columns take part with
Lambda = 1 and Q = 0. Every entry of H is a sum of products of one entry of A and two of Lambda. The list of those is
made once, and serves the matrix, its derivatives and its inverse. Lambda's distinct values are called L.
"""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bigglmm import limits
from bigglmm.arrays import Floats, Ints
from bigglmm.covariance.base import SparseStructure
from bigglmm.covariance.prior import SparsePrior, apply_loading
from bigglmm.errors import BigGLMMError
from bigglmm.kernels import latent as kernels
from bigglmm.linalg.analysis import TooDense, analyse
from bigglmm.linalg.constrained import BorderedFactor, BorderedPattern, Constraints
from bigglmm.linalg.factor import Factorization, Pattern
from bigglmm.linalg.iterative import ConjugateGradients, IterativePattern
from bigglmm.linalg.ldl import LDL, SupernodalPattern
from bigglmm.passes.gram import Gram, Sparsity
from bigglmm.runtime.threads import limit_threads
from bigglmm.system.model import Model
from bigglmm.system.priors import Priors


class SolverOptions(NamedTuple):
    """How the sparse stage is to be solved.

    exact: whether a true factor is worth much more work than conjugate gradients.
    seed: the seed of the random probes that conjugate gradients use.
    """

    exact: bool
    seed: int
    threads: int


class LatentTerm(NamedTuple):
    """A sparse term: its number among the model's structures, its positions in `coef`, and its positions in u."""

    number: int
    span: slice
    latents: slice


class _LatentProducts(NamedTuple):
    """The products that make up Lambda' A Lambda, as `kernels.latent` describes them."""

    source: Ints
    target: Ints
    left: Ints
    right: Ints
    diagonals: Ints


def _length(run: slice) -> int:
    return run.stop - run.start


def _list_products(sparsity: Sparsity, parts: Ints) -> Ints:
    """Return the products that make up Lambda' A Lambda, as (5, products).

    The rows are the entry of A, the left and the right position in u, and the left and the right entry of L. The loop
    is called twice, first only to count the products.
    """
    count = kernels.list_latent_products(sparsity.starts, sparsity.columns, parts, np.empty((5, 0), np.int32))
    table = np.empty((5, count), np.int32)
    kernels.list_latent_products(sparsity.starts, sparsity.columns, parts, table)
    return table


def _diagonals(is_on_source: np.ndarray, is_on_target: np.ndarray) -> Ints:
    """Return the code that says on which of the diagonals of A and of H each product lies."""
    codes = np.full(len(is_on_source), kernels.ON_NO_DIAGONAL, np.uint8)
    codes[is_on_source] = kernels.ON_SOURCE_DIAGONAL
    codes[is_on_target] = kernels.ON_TARGET_DIAGONAL
    codes[is_on_source & is_on_target] = kernels.ON_BOTH_DIAGONALS
    return codes


class Latent:
    """The pattern of H, and where its entries come from. `with_wide` says whether the wide columns take part.

    size: the positions of `coef` that it covers. n: the length of u. terms: the sparse terms.
    wide_span: the wide columns that take part, which end u. means: the runs of u that are one effect over its levels.
    diagonal: if Lambda is diagonal, the entry of L that each position has, as a column.
    prior_at: for each term, where the entries of its Q lie among those of H.
    """

    def __init__(self, model: Model, sparsity: Sparsity, options: SolverOptions, *, with_wide: bool) -> None:
        self.size = model.wide_span.stop
        self.wide_span = model.wide_span if with_wide else slice(0, 0)
        self.n = 0
        self.terms: list[LatentTerm] = []
        self.means: list[slice] = []
        self._structures: list[SparseStructure] = []
        parts = self._number_latents(model)
        is_diagonal = (parts[:, kernels.PART_N_LATENTS] == 1).all()
        self.diagonal = parts[:, [kernels.PART_LOADING]].astype(np.intp) if is_diagonal else None

        # H has an entry wherever a product of Lambda' A Lambda falls, and wherever a term's Q has one.
        source, left_latent, right_latent, left, right = _list_products(sparsity, parts)
        pairs = list(zip(self._structures, self.terms, strict=True))
        prior_rows = [structure.precision_pattern.i + term.latents.start for structure, term in pairs]
        prior_columns = [structure.precision_pattern.j + term.latents.start for structure, term in pairs]
        i = np.concatenate([left_latent, *prior_rows], dtype=np.int32)
        j = np.concatenate([right_latent, *prior_columns], dtype=np.int32)
        self.pattern = self._analyse(model, i, j, options)
        if self.direct is not None:
            self.direct.share_among_threads(options.threads, partial(limit_threads, 1))

        self.products = _LatentProducts(
            source=source.copy(),  # so that the rest of the table can go
            target=self.pattern.locate(left_latent, right_latent).astype(np.int32),
            left=left.astype(np.uint16),
            right=right.astype(np.uint16),
            diagonals=_diagonals(sparsity.rows[source] == sparsity.columns[source], left_latent == right_latent),
        )
        self.prior_at = [self.pattern.locate(a, b) for a, b in zip(prior_rows, prior_columns, strict=True)]

    def _number_latents(self, model: Model) -> Ints:
        """Give the terms and the wide columns their runs of u, and fill in `terms`, `means` and `n`.

        Return (size, 4), with a row for each position of `coef`: the number of entries of u that it is made of, the
        first of those, the distance from one to the next, and where its loadings start in L.
        """
        parts = np.zeros((self.size, 4), np.int32)
        n_loadings = 1  # the first of L is the 1 of the wide columns
        for number, (structure, span) in enumerate(zip(model.structures, model.spans, strict=True)):
            if not isinstance(structure, SparseStructure):
                continue
            effect, level = np.divmod(np.arange(_length(span)), structure.size)
            parts[span, kernels.PART_N_LATENTS] = structure.latent
            parts[span, kernels.PART_FIRST_LATENT] = self.n + level
            parts[span, kernels.PART_STRIDE] = structure.size
            parts[span, kernels.PART_LOADING] = n_loadings + effect * structure.latent
            end = self.n + structure.precision_pattern.n
            self._structures.append(structure)
            self.terms.append(LatentTerm(number, span, slice(self.n, end)))
            self.means += [slice(first, first + structure.size) for first in range(self.n, end, structure.size)]
            self.n = end
            n_loadings += structure.width * structure.latent
        n_wide = _length(self.wide_span)
        if n_wide:
            parts[self.wide_span, kernels.PART_N_LATENTS] = 1
            parts[self.wide_span, kernels.PART_FIRST_LATENT] = self.n + np.arange(n_wide)
            self.means.append(slice(self.n, self.n + n_wide))
            self.n += n_wide
        return parts

    def _constraints(self) -> Constraints | None:
        """Return the linear constraints of all the terms on u."""
        pairs = zip(self._structures, self.terms, strict=True)
        each = [(structure.precision_pattern.constraints, term.latents.start) for structure, term in pairs]
        return Constraints.join([(of_term, first) for of_term, first in each if of_term is not None], self.n)

    def _analyse(self, model: Model, i: Ints, j: Ints, options: SolverOptions) -> Pattern:
        """Return the pattern of a factor of H, or that of conjugate gradients if a factor would take too long."""
        constraints = self._constraints()
        if model.ill_conditioned_term is not None:
            return self._analyse_ill_conditioned(model, model.ill_conditioned_term, i, j, constraints)
        has_one_term = len(self.terms) + bool(_length(self.wide_span)) <= 1 and int(model.wide.sum()) <= 1
        max_work = limits.LIKELIHOOD_DIRECT_WORK if options.exact else limits.DIRECT_WORK
        with suppress(TooDense):
            return analyse(self.n, i, j, constraints, np.inf if has_one_term else max_work)
        return IterativePattern(i, j, self.n, constraints, options.seed, options.threads, self.means)

    def _analyse_ill_conditioned(
        self, model: Model, number: int, i: Ints, j: Ints, constraints: Constraints | None
    ) -> Pattern:
        """Return the pattern of a factor whatever it costs, as conjugate gradients would not converge on this term."""
        structure = model.structures[number]
        assert isinstance(structure, SparseStructure)
        bundles = None
        if structure.bundles is not None:
            bundles = np.full(self.n, -1)
            bundles[next(term.latents for term in self.terms if term.number == number)] = structure.bundles
        try:
            return analyse(self.n, i, j, constraints, limits.ILL_CONDITIONED_WORK, bundles)
        except TooDense:
            raise BigGLMMError(f"{structure.name} is too large to be solved. {structure.advice_if_too_large}") from None

    @property
    def is_huge(self) -> bool:
        """Whether its factor is too large for two to be kept at once."""
        return self.pattern.size > limits.HUGE_FACTOR and self.direct is not None

    @property
    def direct(self) -> SupernodalPattern | None:
        """The supernodes of its factor, if it has any."""
        pattern = self.pattern.direct if isinstance(self.pattern, BorderedPattern) else self.pattern
        return pattern if isinstance(pattern, SupernodalPattern) else None


class SparseBlock:
    """C = (A + D^-1)^-1 over the first `size` positions of `coef`, with zeros for those that take no part."""

    def __init__(self, latent: Latent, gram: Gram, priors: Priors) -> None:
        self.latent = latent
        self.gram = gram
        self.size = latent.size
        self._slices = priors.slices
        self._n_parameters = priors.n_parameters
        self.sparse_priors = [prior for prior in priors.each if isinstance(prior, SparsePrior)]
        self._L = np.concatenate([[1.0], *(prior.L.ravel() for prior in self.sparse_priors)])
        self._factor: Factorization | None = self._factorize()
        self._diagonal_loading = None if latent.diagonal is None else self._L.take(latent.diagonal)

    def _factorize(self) -> Factorization:
        H = np.zeros(self.latent.pattern.size)
        kernels.add_latent_gram(*self.latent.products, self.gram.ZtWZ, self._L, H)
        for prior, entries in zip(self.sparse_priors, self.latent.prior_at, strict=True):
            np.add.at(H, entries, prior.Q)
        return self.latent.pattern.factor(H)

    @property
    def factor(self) -> Factorization:
        """The factor of H, which is made again if it has been released."""
        factor = self._factor  # read once, as another thread may release it
        if factor is None:
            factor = self._factor = self._factorize()
        return factor

    def release_factor(self) -> None:
        """Let a huge factor go until it is next asked for."""
        if self.latent.is_huge:
            self._factor = None

    @cached_property
    def logdet(self) -> float:
        """log |I + D A|, which is NaN under conjugate gradients."""
        return self.factor.logdet + self.known_logdet

    @cached_property
    def known_logdet(self) -> float:
        """All of `logdet` but the factor's part."""
        return -sum(prior.factor.logdet for prior in self.sparse_priors)

    def solve(self, right: Floats) -> Floats:
        """Return C times some columns, as Lambda H^-1 Lambda' times them."""
        latent = self.latent
        if not latent.n:
            return np.zeros((self.size, right.shape[1]))
        if self._diagonal_loading is not None:
            u = self.factor.solve(self._diagonal_loading * right[: self.size])
            return np.multiply(u, self._diagonal_loading, out=u)

        first_wide = latent.n - _length(latent.wide_span)
        u = np.empty((latent.n, right.shape[1]))
        for prior, term in zip(self.sparse_priors, latent.terms, strict=True):
            apply_loading(prior.L.T, right[term.span], u[term.latents])
        u[first_wide:] = right[latent.wide_span]
        u = self.factor.solve(u)

        out = np.empty((self.size, right.shape[1]))
        for prior, term in zip(self.sparse_priors, latent.terms, strict=True):
            apply_loading(prior.L, u[term.latents], out[term.span])
        end_of_terms = latent.terms[-1].span.stop if latent.terms else 0
        out[end_of_terms:] = 0
        out[latent.wide_span] = u[first_wide:]
        return out

    def loading(self) -> sparse.csr_matrix:
        """Return Lambda, which turns the latent effects u into the effects b, as (size, length of u)."""
        pairs = zip(self.sparse_priors, self.latent.terms, strict=True)
        blocks = [sparse.kron(prior.L, sparse.identity(_length(term.span) // len(prior.L))) for prior, term in pairs]
        wide = sparse.eye(self.size - self.latent.terms[-1].span.stop, _length(self.latent.wide_span))
        return sparse.block_diag([*blocks, wide], "csr")

    def entries(self, sharp: bool = False) -> Floats:
        """Return C on the pattern of ZtWZ. `sharp` says that each entry matters, and not only sums of many."""
        if self.latent.is_huge:
            entries, _ = self._entries_and_traces
            return entries.copy()
        factor = self.factor
        if sharp and isinstance(factor, ConjugateGradients):
            return self._entries_from(factor.entrywise_inverse.values)
        return self._entries_from(factor.inverse)

    def _entries_from(self, inverse: Floats) -> Floats:
        """Return C on the pattern of ZtWZ, from the inverse of H on its pattern."""
        entries = np.zeros(len(self.gram.ZtWZ))
        kernels.add_effects_covariance(*self.latent.products, self._L, inverse, entries)
        return entries

    @cached_property
    def _entries_and_traces(self) -> tuple[Floats, Floats]:
        """All that a fit needs of an inverse that is too large to keep."""
        assert isinstance(self.factor, LDL | BorderedFactor)
        inverse = self.factor.invert()
        return self._entries_from(inverse), self.traces(inverse)

    def traces(self, inverse: Floats | None = None) -> Floats:
        """Return the derivative of `logdet` in each covariance parameter, from the factor's inverse of H or another."""
        out = np.zeros(self._n_parameters)
        if not self.sparse_priors:
            return out
        if inverse is None and self.latent.is_huge:
            _, traces = self._entries_and_traces
            return traces.copy()
        if inverse is None:
            inverse = self.factor.inverse
        # A parameter acts either through its term's loadings L or through its precision Q.
        in_loadings = kernels.loading_gradient(*self.latent.products, self.gram.ZtWZ, self._L, inverse)
        start = 1  # the first of L is the 1 of the wide columns
        for prior, entries, term in zip(self.sparse_priors, self.latent.prior_at, self.latent.terms, strict=True):
            of_term = out[self._slices[term.number]]
            for i, dL in prior.dL.items():
                of_term[i] += in_loadings[start : start + dL.size] @ dL.ravel()
            for i in prior.dQ:
                of_term[i] += prior.trace_difference(i, inverse[entries])
            start += prior.L.size
        return out
