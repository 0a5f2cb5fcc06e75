"""The penalised system, eliminated in stages: sparse terms, dense terms, smooths, then the coefficients."""

from __future__ import annotations

import weakref
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bigglmm.arrays import Bools, Floats
from bigglmm.covariance.prior import DensePrior, Prior, SpectralPrior
from bigglmm.kernels.row_forms import row_products
from bigglmm.linalg.dense import block_diag, cholesky, invert
from bigglmm.linalg.factor import Factorization, NotPositive
from bigglmm.linalg.iterative import IterativePattern
from bigglmm.passes.gram import Gram, Sparsity
from bigglmm.system.latent import Latent, SparseBlock
from bigglmm.system.model import Model
from bigglmm.system.parameter_space import ParameterSpace

_INTERPOLATING = 1e10  # b'Ab, whose rounding is then a millionth of a log-likelihood
_NOISY = 3e-4  # in a log-likelihood
_DEAR = 1e7  # steps of a plain loop


class Priors:
    """The distributions of all terms at one theta."""

    def __init__(self, model: Model, slices: Sequence[slice], v: Floats) -> None:
        self.spans, self.slices = model.spans, slices
        self.each: list[Prior] = [s.prior(v[at]) for s, at in zip(model.structures, slices, strict=True)]
        self.blur = sum(prior.rounding_error for prior in self.each)

    def derivatives(self, v: Floats, image: Floats | None = None) -> Iterator[tuple[int, slice, Floats]]:
        """For each parameter of the terms that v reaches: its number, its term's span, and dD/dtheta v there."""
        for prior, span, at in zip(self.each, self.spans, self.slices, strict=True):
            if span.stop <= len(v):
                for i, product in enumerate(
                    prior.derivatives_times(v[span], None if image is None else image[span]), at.start
                ):
                    yield i, span, product

    def directions(self, a: Floats, b: Floats) -> Floats:
        """dD/dtheta_i a, as columns, where b = D a."""
        out = np.zeros((len(a), self.slices[-1].stop if self.slices else 0))
        for i, span, product in self.derivatives(a[:, None], b[:, None]):
            out[span, i] = product[:, 0]
        return out


def _parts(gram: Gram, n: int, stop: int) -> tuple[Bools, Bools]:
    """The inner entries of the columns from n to stop: those with earlier rows, and those among themselves."""
    i, j = gram.sparsity.rows, gram.sparsity.columns
    return (i < n) & (j >= n) & (j < stop), (i >= n) & (j < stop)


def _cross(gram: Gram, n: int, stop: int) -> Floats:
    cross, side = np.zeros((n, stop - n)), _parts(gram, n, stop)[0]
    cross[gram.sparsity.rows[side], gram.sparsity.columns[side] - n] = gram.ZtWZ[side]
    return cross


class BorderedBlock:
    """A block with dense columns added: F = C cross, and `covariance` is the new columns' own."""

    size: int
    _inverse: tuple[Floats, float]

    def __init__(self, base: SystemBlock, gram: Gram, priors: Priors, cross: Floats) -> None:
        self.base, self.gram, self.priors, self._cross = base, gram, priors, cross
        self.size = base.size + cross.shape[1]
        self.F = base.solve(cross)

    @property
    def covariance(self) -> Floats:
        return self._inverse[0]

    @property
    def known_logdet(self) -> float:
        return self.base.known_logdet + self._inverse[1]

    @property
    def factor(self) -> Factorization:
        return self.base.factor

    def release_factor(self) -> None:
        self.base.release_factor()

    @property
    def logdet(self) -> float:
        return self.factor.logdet + self.known_logdet

    @cached_property
    def FC(self) -> Floats:
        return self.F @ self.covariance

    def _information(self) -> Floats:
        """On its own columns, if they are inner ones, once the base's are integrated out."""
        gram, n = self.gram, self.base.size
        K, own = np.zeros((self.size - n,) * 2), _parts(gram, n, self.size)[1]
        i, j = gram.sparsity.rows[own] - n, gram.sparsity.columns[own] - n
        K[i, j] = K[j, i] = gram.ZtWZ[own]
        return K - self._cross.T @ self.F

    def solve(self, v: Floats) -> Floats:
        top = v[: self.base.size]
        own = self.covariance @ (v[self.base.size : self.size] - self.F.T @ top)
        out = np.empty((self.size, v.shape[1]))
        np.subtract(self.base.solve(top), np.matmul(self.F, own, out=out[: len(top)]), out=out[: len(top)])
        out[len(top) :] = own
        return out

    def entries(self, sharp: bool = False) -> Floats:
        out, n = self.base.entries(sharp), self.base.size
        i, j = self.gram.sparsity.rows, self.gram.sparsity.columns
        if n >= self.gram.n_sparse:
            return out + row_products(self.FC, self.F, i, j)
        top, (side, own) = j < n, _parts(self.gram, n, self.size)
        out[top] += row_products(self.FC, self.F, i[top], j[top])
        out[side], out[own] = -self.FC[i[side], j[side] - n], self.covariance[i[own] - n, j[own] - n]
        return out

    def traces(self) -> Floats:
        out = self.base.traces()
        if len(out) and self.base.size:
            dual = self._cross - self.gram.times(self.F)[: self.base.size]
            for prior, span, at in zip(self.priors.each, self.priors.spans, self.priors.slices, strict=True):
                if span.stop <= len(dual):
                    out[at] -= prior.derivative_traces(dual[span], self.covariance)
        return out


class FixedBlock(BorderedBlock):
    """The first p coefficients, with a flat prior. `information` is X'V^-1 X, which may be indefinite."""

    def __init__(self, base: SystemBlock, gram: Gram, priors: Priors, p: int) -> None:
        super().__init__(base, gram, priors, cross := np.ascontiguousarray(gram.ZtWX[:, :p]))
        information = gram.XtWX[:p, :p] - cross.T @ self.F
        self.information = (information + information.T) / 2

    @cached_property
    def _inverse(self) -> tuple[Floats, float]:  # type: ignore[override]
        return invert(self.information)


class DenseBlock(BorderedBlock):
    """The dense terms. Their covariance is never inverted, since a smooth field's is all but singular."""

    def __init__(self, base: SparseBlock, gram: Gram, priors: Priors, stop: int) -> None:
        super().__init__(base, gram, priors, _cross(gram, n := base.size, stop))
        g, weights = stop - n, gram.ZtWZ[_parts(gram, n, stop)[1]]
        terms = zip(priors.each, priors.spans, priors.slices, strict=True)
        self._own = [(prior, span, at) for prior, span, at in terms if isinstance(prior, DensePrior)]
        sigma = self._own[0][0].covariance if len(self._own) == 1 else block_diag(*(t[0].covariance for t in self._own))
        if not n and len(weights) == g and (weights > 0).all():
            covariance, self.G, logdet = diagonal_update(sigma, weights)
        else:
            K = self._information()
            if K.diagonal().min() < 0:  # signed weights; the determinant's sign would miss two ways up from a saddle
                root = cholesky(sigma)
                invert(np.eye(g) + root.T @ K @ root)
            covariance, self.G, logdet = _general_update(sigma, K)
        self._inverse = covariance, logdet

    def traces(self) -> Floats:
        out, n = super().traces(), self.base.size
        for prior, span, at in self._own:
            G = self.G[span.start - n : span.stop - n, span.start - n : span.stop - n]
            out[at] = [G.trace() if d is None else np.vdot(G, d) for d in prior.derivatives]
        return out


class SmoothBlock(BorderedBlock):
    """The smooths, through the components of their priors, each at unit variance."""

    def __init__(self, base: SystemBlock, gram: Gram, priors: Priors) -> None:
        super().__init__(base, gram, priors, _cross(gram, base.size, gram.n_sparse))
        pairs = zip(priors.each, priors.slices, strict=True)
        self._own = [(prior, at) for prior, at in pairs if isinstance(prior, SpectralPrior)]
        root = block_diag(*(prior.basis * np.sqrt(prior.variances) for prior, _ in self._own))
        K = root.T @ self._information() @ root
        inverse, logdet = invert(np.eye(len(K)) + K)
        self._inverse = root @ inverse @ root.T, logdet
        # The data's share in each component. Each form cancels where the other does not.
        self._shares = np.where(inverse.diagonal() < 0.5, 1 - inverse.diagonal(), (inverse * K).sum(1))

    def traces(self) -> Floats:
        out, shares = super().traces(), self._shares
        for prior, at in self._own:
            own, shares = np.split(shares, [len(prior.variances)])
            out[at] = prior.slopes @ (own / prior.variances)
        return out


def diagonal_update(sigma: Floats, k: Floats) -> tuple[Floats, Floats, float]:
    """(sigma^-1 + K)^-1, (sigma + K^-1)^-1 and log |I + sigma K|, for a positive diagonal K."""
    root = np.sqrt(k)
    B = sigma * root[:, None]
    B *= root
    B.flat[:: len(k) + 1] += 1
    G, logdet = invert(B)
    np.negative(G, out=B)
    B.flat[:: len(k) + 1] += 1
    B /= root[:, None]
    B /= root
    G *= root[:, None]
    G *= root
    if len(faint := np.flatnonzero(k * sigma.diagonal() < 1e-4)):  # there, I - B^-1 has cancelled
        B[faint] = sigma[faint] - sigma[faint] @ G @ sigma
        B[:, faint] = B[faint].T
    return B, G, logdet


def _general_update(sigma: Floats, K: Floats) -> tuple[Floats, Floats, float]:
    lu, pivots, failed = lapack.dgetrf(np.eye(len(K)) + sigma @ K)
    flips = (pivots != np.arange(len(K))).sum() + (lu.diagonal() < 0).sum()
    if failed or flips % 2 or not np.isfinite(lu.diagonal()).all():
        raise NotPositive
    C, G = lapack.dgetrs(lu, pivots, sigma)[0], lapack.dgetrs(lu, pivots, K, trans=1)[0]
    return (C + C.T) / 2, (G + G.T) / 2, float(np.log(np.abs(lu.diagonal())).sum())


SystemBlock = SparseBlock | BorderedBlock


def solve(block: SystemBlock, v: Floats) -> Floats:
    """For a vector or columns over all of x, with zeros for what the block leaves out."""
    out = block.solve(v[: block.size]) if v.ndim == 2 else block.solve(v[: block.size, None])[:, 0]
    return out if len(out) == len(v) else np.concatenate([out, np.zeros_like(v[len(out) :])])


class NewtonStep(NamedTuple):
    """a: the dual D^-1 b at its end. image: the Gram times it."""

    step: Floats
    a: Floats
    image: Floats


class System:
    """What can be worked out once for a model and its pattern."""

    def __init__(self, model: Model, sparsity: Sparsity, exact: bool = False, seed: int = 0, threads: int = 1) -> None:
        self.model, self._options = model, (exact, seed, threads)
        self.slices = ParameterSpace(model.structures, model.family).slices
        self._sparsity, self.latent = sparsity, Latent(model, sparsity, True, *self._options)
        self._last: tuple[Floats, weakref.ref[Factored]] | None = None

    @cached_property
    def random_latent(self) -> Latent:
        return Latent(self.model, self._sparsity, False, *self._options)

    def with_reml(self, reml: bool) -> System:
        """The same analysis of the pattern, for the model under REML or ML."""
        other = copy(self)
        other.model = replace(self.model, reml=reml)
        return other

    @property
    def is_iterative(self) -> bool:
        return isinstance(self.latent.pattern, IterativePattern)

    @property
    def work(self) -> float:
        """About the multiplications of one factorization."""
        return getattr(self.latent.pattern, "work", np.inf) + (self.model.n_sparse - self.latent.size) ** 3 / 10

    @property
    def is_expensive(self) -> bool:
        """Whether a stiff term's factors rule the time of a fit."""
        return self.model.ill_conditioned_term is not None and self.work > _DEAR

    @property
    def densest(self) -> int:
        """The order of its largest dense matrix."""
        return max(
            getattr(self.latent.pattern, "height", 0), self.model.n_sparse - self.latent.size + self.model.n_dense
        )

    def factor(self, v: Floats, gram: Gram, priors: Priors | None = None) -> Factored:
        """A linear model's Gram is the same in every pass, so the last factors serve again while they live."""
        if self._last is not None and priors is None and self.model.family.is_linear:
            at, known = self._last[0], self._last[1]()
            if known is not None and known.model is self.model and np.array_equal(at, v) and known.gram.equals(gram):
                return known
        made = Factored(self, gram, priors or Priors(self.model, self.slices, v))
        self._last = v.copy(), weakref.ref(made)
        return made


class Factored:
    """inner: all but the last p of x. random: the random effects alone. joint: all of x."""

    def __init__(self, system: System, gram: Gram, priors: Priors) -> None:
        self.system, self.model, self.gram, self.priors = system, system.model, gram, priors

    def _block(self, latent: Latent) -> SystemBlock:
        sparse, first = (
            SparseBlock(latent, self.gram, self.priors.each, self.priors.slices),
            self.model.smooth_span.start,
        )
        block = DenseBlock(sparse, self.gram, self.priors, first) if sparse.size < first else sparse
        return SmoothBlock(block, self.gram, self.priors) if first < self.gram.n_sparse else block

    @cached_property
    def inner(self) -> SystemBlock:
        return self._block(self.system.latent)

    @cached_property
    def random(self) -> SystemBlock:
        return self._block(self.system.random_latent) if self.model.wide.any() else self.inner

    @cached_property
    def joint(self) -> FixedBlock:
        return FixedBlock(self.inner, self.gram, self.priors, self.model.n_dense)

    @cached_property
    def restricted(self) -> SystemBlock:
        """What REML integrates over: all of x but the coefficients of the zeros."""
        return (
            FixedBlock(self.inner, self.gram, self.priors, self.model.n_dense - self.model.n_further)
            if self.model.n_further
            else self.joint
        )

    @property
    def integrated(self) -> SystemBlock:
        """What the likelihood integrates over."""
        return self.restricted if self.model.reml else self.random

    def release_factor(self) -> None:
        """Let any huge factor go until it is next asked for, as before another is made."""
        for name in ("inner", "random"):
            if name in vars(self):
                getattr(self, name).release_factor()

    @property
    def is_noisy(self) -> bool:
        """Whether short differences of a gradient would be lost in its error."""
        return self.system.is_iterative or self.priors.blur > _NOISY

    def covariance(self) -> Gram:
        """Of what is integrated over, on the Gram's pattern."""
        gram, block = self.gram, self.integrated
        if isinstance(block, FixedBlock):
            cross, corner = -block.FC, block.covariance
            if q := self.model.n_further:
                cross, corner = np.pad(cross, [(0, 0), (0, q)]), np.pad(corner, (0, q))
            return Gram(gram.sparsity, block.entries(), cross, corner)
        return Gram(gram.sparsity, block.entries(), np.zeros_like(gram.ZtWX), np.zeros_like(gram.XtWX))

    def newton(self, block: SystemBlock, x: Floats, score: Floats, pull: Floats | None = None) -> NewtonStep:
        """From x to the working model's mode. pull: the Gram times the effects of x, if that is known."""
        b = self.model.effects(x)
        pull = self.gram.times(b) if pull is None else pull
        step = solve(block, score + pull)
        step -= b
        image = self.gram.times(step)
        if b @ pull > _INTERPOLATING:
            more = self._left(block, b + step, score - image)
            step, image = step + more, image + self.gram.times(more)
        return NewtonStep(step, self.model.effects(score - image), image)

    def _left(self, block: SystemBlock, x: Floats, score: Floats) -> Floats:
        """What rounding has left of a step. Where effects all but interpolate the rows, the Gram magnifies that."""
        gap = np.zeros(len(x))
        for prior, span in zip(self.priors.each, self.priors.spans, strict=True):
            gap[span] = prior.times(score[span, None])[:, 0] - x[span]
        return gap + solve(block, np.where(self.model.is_random, 0, score) - self.gram.times(gap))
