"""The stages of the penalised system after the sparse one. Each adds dense columns to the block before it.

With A the Gram matrix and D the effects' covariance, a block stands for C = (A + D^-1)^-1 over the first `size`
positions of `coef`, where a coefficient has no prior precision. Its `logdet` is log |I + D A| over the effects, plus
the log determinant of the information on any coefficients.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bigglmm.arrays import Bools, Floats
from bigglmm.covariance.prior import DensePrior, SpectralPrior
from bigglmm.kernels.row_forms import row_products
from bigglmm.linalg.dense import block_diag, cholesky, invert
from bigglmm.linalg.factor import Factorization, NotPositive
from bigglmm.passes.gram import Gram
from bigglmm.system.latent import SparseBlock
from bigglmm.system.priors import Priors

_FAINT = 1e-4  # an effect's weight times its variance, below which I - B^-1 is lost to cancellation


def _is_beside(gram: Gram, start: int, stop: int) -> Bools:
    """Flag the entries of ZtWZ between the positions before `start` and those from `start` to `stop`."""
    i, j = gram.sparsity.rows, gram.sparsity.columns
    return (i < start) & (j >= start) & (j < stop)


def _is_among(gram: Gram, start: int, stop: int) -> Bools:
    """Flag the entries of ZtWZ among the positions from `start` to `stop`."""
    return (gram.sparsity.rows >= start) & (gram.sparsity.columns < stop)


def _cross_block(gram: Gram, start: int, stop: int) -> Floats:
    """Return ZtWZ's rows before `start` and its columns from `start` to `stop`, as a dense matrix."""
    cross = np.zeros((start, stop - start))
    beside = _is_beside(gram, start, stop)
    cross[gram.sparsity.rows[beside], gram.sparsity.columns[beside] - start] = gram.ZtWZ[beside]
    return cross


class BorderedBlock:
    """A block with dense columns added to those of its `base`.

    `cross` is the Gram matrix between the base's columns and the new ones, and F is the base's C times that: the
    regression of the new columns on the base's. A subclass gives the new columns' covariance.
    """

    size: int
    _covariance_and_logdet: tuple[Floats, float]

    def __init__(self, base: SystemBlock, gram: Gram, priors: Priors, cross: Floats) -> None:
        self.base = base
        self.gram = gram
        self.priors = priors
        self._cross = cross
        self.size = base.size + cross.shape[1]
        self.F = base.solve(cross)

    @property
    def covariance(self) -> Floats:
        """The covariance of the new columns' effects or coefficients."""
        return self._covariance_and_logdet[0]

    @property
    def known_logdet(self) -> float:
        """All of `logdet` but the sparse factor's part, which conjugate gradients do not give."""
        return self.base.known_logdet + self._covariance_and_logdet[1]

    @property
    def logdet(self) -> float:
        return self.factor.logdet + self.known_logdet

    @property
    def factor(self) -> Factorization:
        """The factor of the sparse stage."""
        return self.base.factor

    def release_factor(self) -> None:
        self.base.release_factor()

    @cached_property
    def FC(self) -> Floats:
        """F times `covariance`, which is minus the covariance between the base's positions and the new ones."""
        return self.F @ self.covariance

    def _information(self) -> Floats:
        """Return the information on the new columns, which are part of Z, once the base's are integrated out."""
        gram, start = self.gram, self.base.size
        among = _is_among(gram, start, self.size)
        i = gram.sparsity.rows[among] - start
        j = gram.sparsity.columns[among] - start
        information = np.zeros((self.size - start, self.size - start))
        information[i, j] = information[j, i] = gram.ZtWZ[among]
        return information - self._cross.T @ self.F

    def solve(self, right: Floats) -> Floats:
        """Return the block's covariance C times `right`, which is (size, columns), by block elimination."""
        start = self.base.size
        of_new = self.covariance @ (right[start : self.size] - self.F.T @ right[:start])
        out = np.empty((self.size, right.shape[1]))
        of_base = np.matmul(self.F, of_new, out=out[:start])
        np.subtract(self.base.solve(right[:start]), of_base, out=of_base)
        out[start:] = of_new
        return out

    def entries(self, sharp: bool = False) -> Floats:
        """Return the block's covariance C at each stored entry of ZtWZ.

        With S the new columns' `covariance`, C is the base's C plus F S F' among the base's positions, -F S between
        those and the new ones, and S among the new ones. `sharp` asks for each entry to be accurate, and not only sums
        of many, which matters under conjugate gradients.
        """
        out = self.base.entries(sharp)
        start = self.base.size
        i, j = self.gram.sparsity.rows, self.gram.sparsity.columns
        if start >= self.gram.n_sparse:  # the new columns are coefficients, which ZtWZ does not have
            return out + row_products(self.FC, self.F, i, j)
        of_base = j < start
        out[of_base] += row_products(self.FC, self.F, i[of_base], j[of_base])
        beside = _is_beside(self.gram, start, self.size)
        out[beside] = -self.FC[i[beside], j[beside] - start]
        among = _is_among(self.gram, start, self.size)
        out[among] = self.covariance[i[among] - start, j[among] - start]
        return out

    def traces(self) -> Floats:
        """Return the derivative of `logdet` in each covariance parameter.

        It is the base's, plus what the base's terms do to the information on the new columns. A subclass whose new
        columns have a prior adds the derivatives in that prior's parameters.
        """
        out = self.base.traces()
        if len(out) and self.base.size:
            dual = self._cross - self.gram.times(self.F)[: self.base.size]  # D^-1 F
            for prior, span, in_theta in self.priors:
                if span.stop <= len(dual):
                    out[in_theta] -= prior.derivative_traces(dual[span], self.covariance)
        return out


class FixedBlock(BorderedBlock):
    """The first `n_beta` dense coefficients, with a flat prior. `information` is X'V^-1 X, which may be indefinite."""

    def __init__(self, base: SystemBlock, gram: Gram, priors: Priors, n_beta: int) -> None:
        cross = np.ascontiguousarray(gram.ZtWX[:, :n_beta])
        super().__init__(base, gram, priors, cross)
        information = gram.XtWX[:n_beta, :n_beta] - cross.T @ self.F
        self.information = (information + information.T) / 2

    @cached_property
    def _covariance_and_logdet(self) -> tuple[Floats, float]:  # type: ignore[override]
        return invert(self.information)


class KnownBlock(FixedBlock):
    """Further positions that are taken as known. They have no variance, and so do not move the base's."""

    def __init__(self, base: SystemBlock, count: int) -> None:
        self.base = base
        self.gram = base.gram
        self.size = base.size + count
        self.F = np.zeros((base.size, count))
        self._covariance_and_logdet = np.zeros((count, count)), 0.0


class DenseUpdate(NamedTuple):
    """What data with the information K make of a prior covariance sigma.

    covariance: (sigma^-1 + K)^-1. G: (sigma + K^-1)^-1. logdet: log |I + sigma K|.
    """

    covariance: Floats
    G: Floats
    logdet: float


def diagonal_update(sigma: Floats, weights: Floats) -> DenseUpdate:
    """Return the `DenseUpdate` of the prior covariance `sigma` by the information K = diag(weights).

    The weights must be positive. Only B = I + K^1/2 sigma K^1/2 is inverted, and its memory is used again for the
    result.
    """
    root = np.sqrt(weights)
    B = sigma * root[:, None]
    B *= root
    B.flat[:: len(weights) + 1] += 1
    G, logdet = invert(B)

    covariance = np.negative(G, out=B)  # it becomes K^-1/2 (I - B^-1) K^-1/2
    covariance.flat[:: len(weights) + 1] += 1
    covariance /= root[:, None]
    covariance /= root
    # G has been B^-1, and becomes K^1/2 B^-1 K^1/2.
    G *= root[:, None]
    G *= root

    # Where the data say next to nothing of an effect, take the equal form sigma - sigma G sigma.
    faint = np.flatnonzero(weights * sigma.diagonal() < _FAINT)
    if len(faint):
        covariance[faint] = sigma[faint] - sigma[faint] @ G @ sigma
        covariance[:, faint] = covariance[faint].T
    return DenseUpdate(covariance, G, logdet)


def _general_update(sigma: Floats, K: Floats) -> DenseUpdate:
    """Return the `DenseUpdate` of `sigma` by any symmetric information K, through an LU factor of I + sigma K."""
    if K.diagonal().min() < 0:
        # Two negative eigenvalues leave the determinant positive, so test by an inversion that raises NotPositive.
        root = cholesky(sigma)
        invert(np.eye(len(K)) + root.T @ K @ root)
    lu, pivots, failed = lapack.dgetrf(np.eye(len(K)) + sigma @ K)
    # Each exchange of rows and each negative pivot changes the sign of the determinant.
    n_sign_changes = (pivots != np.arange(len(K))).sum() + (lu.diagonal() < 0).sum()
    if failed or n_sign_changes % 2 or not np.isfinite(lu.diagonal()).all():
        raise NotPositive
    covariance = lapack.dgetrs(lu, pivots, sigma)[0]
    G = lapack.dgetrs(lu, pivots, K, trans=1)[0]
    return DenseUpdate((covariance + covariance.T) / 2, (G + G.T) / 2, float(np.log(np.abs(lu.diagonal())).sum()))


class DenseBlock(BorderedBlock):
    """The dense terms, up to `stop`. Their covariance is never inverted, since a smooth field's is all but singular."""

    def __init__(self, base: SparseBlock, gram: Gram, priors: Priors, stop: int) -> None:
        start = base.size
        super().__init__(base, gram, priors, _cross_block(gram, start, stop))
        self._terms = [(prior, span, in_theta) for prior, span, in_theta in priors if isinstance(prior, DensePrior)]
        covariances = [prior.covariance for prior, _, _ in self._terms]
        sigma = covariances[0] if len(covariances) == 1 else block_diag(*covariances)
        weights = gram.ZtWZ[_is_among(gram, start, stop)]
        is_diagonal = start == 0 and len(weights) == stop
        if is_diagonal and (weights > 0).all():
            update = diagonal_update(sigma, weights)
        else:
            update = _general_update(sigma, self._information())
        self._G = update.G
        self._covariance_and_logdet = update.covariance, update.logdet

    def traces(self) -> Floats:
        """Return the derivative of `logdet` in each covariance parameter, which for a dense term's is tr(G dsigma)."""
        out = super().traces()
        for prior, span, in_theta in self._terms:
            within = slice(span.start - self.base.size, span.stop - self.base.size)
            G = self._G[within, within]
            # A derivative of None stands for the identity.
            out[in_theta] = [
                G.trace() if derivative is None else np.vdot(G, derivative) for derivative in prior.derivatives
            ]
        return out


class SmoothBlock(BorderedBlock):
    """The smooths, through the components of their priors, each scaled to unit variance."""

    def __init__(self, base: SystemBlock, gram: Gram, priors: Priors) -> None:
        super().__init__(base, gram, priors, _cross_block(gram, base.size, gram.n_sparse))
        self._terms = [(prior, in_theta) for prior, _, in_theta in priors if isinstance(prior, SpectralPrior)]
        root = block_diag(*(prior.basis * np.sqrt(prior.variances) for prior, _ in self._terms))
        K = root.T @ self._information() @ root
        inverse, logdet = invert(np.eye(len(K)) + K)
        self._covariance_and_logdet = root @ inverse @ root.T, logdet
        # The effective degrees of freedom of each component. Each form cancels where the other does not.
        self._edf = np.where(inverse.diagonal() < 0.5, 1 - inverse.diagonal(), (inverse * K).sum(1))

    def traces(self) -> Floats:
        """Return the derivative of `logdet` in each covariance parameter.

        Its derivative in the variance of a smooth's component is that component's degrees of freedom over the variance.
        """
        out = super().traces()
        start = 0
        for prior, in_theta in self._terms:
            edf = self._edf[start : start + len(prior.variances)]
            out[in_theta] = prior.slopes @ (edf / prior.variances)
            start += len(edf)
        return out


SystemBlock = SparseBlock | BorderedBlock


def solve(block: SystemBlock, right: Floats) -> Floats:
    """Return C times a vector or columns over all of `coef`, with zeros for the positions that the block leaves out."""
    top = right[: block.size]
    out = block.solve(top) if right.ndim == 2 else block.solve(top[:, None])[:, 0]
    if len(out) == len(right):
        return out
    return np.concatenate([out, np.zeros_like(right[len(out) :])])
