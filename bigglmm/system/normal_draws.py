"""Draws from the normal distribution whose covariance is a block of the penalised system.

The sparse stage solves with H for a noise whose covariance is H, which also meets any constraints. Each dense stage
draws its columns, and moves the stages before it by their regression on those.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from bigglmm.arrays import Floats, totals
from bigglmm.errors import BigGLMMError
from bigglmm.linalg.factor import NotPositive
from bigglmm.linalg.ldl import SupernodalPattern
from bigglmm.linalg.ordering import best_elimination
from bigglmm.system.blocks import BorderedBlock, SystemBlock
from bigglmm.system.latent import SparseBlock

Sampler = Callable[[np.random.Generator, int], Floats]
"""From a generator and a count to so many centred draws, in columns."""

_MAX_DENSE = 500  # positions of the sparse stage, up to which its covariance is formed
_RIDGE = 1e-12  # of H's diagonal, since H is definite only within its constraints
_DEGREE = 100  # of the polynomial that stands for a square root. Its square is off by about 1 / degree^2 of the range.


def dense_sampler(covariance: Floats) -> Sampler:
    """Return the sampler of a covariance matrix, which may be singular, or of the variances in a vector."""
    if covariance.ndim == 1:
        return lambda rng, count: np.sqrt(covariance)[:, None] * rng.normal(size=(len(covariance), count))
    sd = np.sqrt(np.maximum(covariance.diagonal(), 0))
    scale = np.where(sd > 0, sd, 1)
    # The symmetric root is the one that does not depend on how LAPACK signs its vectors.
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    root = sd[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    return lambda rng, count: root @ rng.normal(size=(len(root), count))


def bordered_sampler(of_base: Sampler, F: Floats, covariance: Floats) -> Sampler:
    """Return the sampler of a base and then some columns with this covariance, with which the base moves by -F."""
    of_border = dense_sampler(covariance)

    def draw(rng: np.random.Generator, count: int) -> Floats:
        border = of_border(rng, count)
        return np.vstack([of_base(rng, count) - F @ border, border])

    return draw


def block_sampler(block: SystemBlock) -> Sampler:
    """Return the sampler of the normal distribution whose covariance is the block's C."""
    if isinstance(block, BorderedBlock):
        return bordered_sampler(block_sampler(block.base), block.F, block.covariance)
    if block.size <= _MAX_DENSE:
        return dense_sampler(block.solve(np.eye(block.size)))
    # If a noise has the covariance H, then Lambda H^-1 times it has the covariance Lambda H^-1 Lambda' = C.
    loading = block.loading() if block.latent.terms else sparse.identity(block.size, format="csr")
    H = _latent_precision(block, loading)
    if H.count_nonzero() == np.count_nonzero(H.diagonal()):
        noise = dense_sampler(H.diagonal())
    elif block.latent.direct is not None:
        noise = _factored_noise(H)
    else:
        noise = _polynomial_noise(H)
    return lambda rng, count: loading @ block.factor.solve(noise(rng, count))


def _symmetric(triangle: sparse.csr_matrix) -> sparse.csr_matrix:
    return triangle + triangle.T - sparse.diags(triangle.diagonal())


def _latent_precision(block: SparseBlock, loading: sparse.csr_matrix) -> sparse.csr_matrix:
    """Return H = Lambda' A Lambda + Q, with both its triangles."""
    gram, latent = block.gram, block.latent
    A = sparse.csr_matrix((gram.ZtWZ, gram.sparsity.columns, gram.sparsity.starts), (gram.n_sparse, gram.n_sparse))
    H = loading.T @ _symmetric(A[: block.size, : block.size]) @ loading
    for term, prior in zip(latent.terms, block.sparse_priors, strict=True):
        at = prior.pattern.i + term.latents.start, prior.pattern.j + term.latents.start
        H = H + _symmetric(sparse.csr_matrix((prior.Q, at), H.shape))
    return sparse.csr_matrix(H)


def _factored_noise(H: sparse.csr_matrix) -> Sampler:
    """Return the sampler of the covariance H, by its sparse factor."""
    n = H.shape[0]
    diagonal = np.where(H.diagonal() > 0, H.diagonal(), 1)  # an area without neighbours or rows has none
    triangle = sparse.triu(H + sparse.diags(_RIDGE * diagonal), format="coo")
    pattern = SupernodalPattern(best_elimination(triangle.row, triangle.col, n))
    try:
        factor = pattern.factor(totals(pattern.locate(triangle.row, triangle.col), triangle.data, pattern.size))
    except NotPositive:
        raise BigGLMMError("The effects' precision has no square root to draw with. Leave out draws.") from None
    return lambda rng, count: np.column_stack([factor.root_times(rng.normal(size=n)) for _ in range(count)])


def _polynomial_noise(H: sparse.csr_matrix) -> Sampler:
    """Return the sampler of the covariance H, without a factor.

    It multiplies standard normals by Chebyshev's series for the square root of H, scaled to a unit diagonal.
    """
    n = H.shape[0]
    sd = np.sqrt(H.diagonal())
    scaling = sparse.diags(1 / np.where(sd > 0, sd, 1))
    scaled = scaling @ H @ scaling
    # Gershgorin's bound on the eigenvalues, which is tight for a Gram matrix when its rows are weighted so.
    largest = float((abs(H) @ np.ones(n) / np.where(sd > 0, sd**2, 1)).max())
    # The polynomials' recurrence needs the eigenvalues within [-1, 1].
    shifted = sparse.csr_matrix(2 / largest * scaled - sparse.identity(n))
    series = np.polynomial.Chebyshev.interpolate(np.sqrt, _DEGREE, (0, largest)).coef

    def draw(rng: np.random.Generator, count: int) -> Floats:
        previous = rng.normal(size=(n, count))
        current = shifted @ previous
        total = series[0] * previous + series[1] * current
        for coefficient in series[2:]:
            previous, current = current, 2 * (shifted @ current) - previous
            total += coefficient * current
        return sd[:, None] * total

    return draw
