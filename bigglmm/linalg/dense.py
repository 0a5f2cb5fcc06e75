"""Dense symmetric matrices."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from bigglmm.arrays import Bools, Floats
from bigglmm.linalg.factor import NotPositive

_TINY = 1e-300  # stands for a size of 0
_MIN_DIAGONAL = 1e-150  # the product of two such entries does not underflow
_JITTER_GROWTH = (1, 1e2, 1e4)


def invert(matrix: Floats) -> tuple[Floats, float]:
    """Return the inverse and the log-determinant of a positive definite matrix."""
    if not len(matrix):
        return matrix, 0.0
    root, failed = lapack.dpotrf(matrix.T, lower=True)
    if failed:
        raise NotPositive
    logdet = 2 * float(np.log(root.diagonal()).sum())
    if not np.isfinite(logdet):
        raise NotPositive
    lower, _ = lapack.dpotri(root, lower=True, overwrite_c=True)
    inverse = lower + lower.T
    np.fill_diagonal(inverse, lower.diagonal())
    return inverse, logdet


def cholesky(matrix: Floats, jitter: float = 1e-10) -> Floats:
    """Return the lower factor of a covariance that may be singular.

    `jitter` times the mean variance is added to the diagonal, and up to 10,000 times as much if that does not suffice.
    """
    mean_variance = max(float(matrix.diagonal().mean()), _TINY)
    for growth in _JITTER_GROWTH:
        added = np.full(len(matrix), growth * jitter * mean_variance)
        root, failed = lapack.dpotrf(matrix + np.diag(added), lower=True)
        if not failed:
            return root
    raise NotPositive


def independent(gram: Floats, scale: Floats, tol: float) -> tuple[Bools, Floats]:
    """Return which columns the earlier ones do not span, and the share of each one's `scale` that they leave.

    `gram` is X'X. A column counts as spanned if that share is at most `tol`, and its share is then given as 0.
    """
    p = len(gram)
    root = np.zeros((p, p))
    is_kept = np.zeros(p, bool)
    shares = np.zeros(p)
    # This is a Cholesky factorisation in the given order, which skips each column whose pivot is too small.
    for j in range(p):
        column = gram[j:, j] - root[j:, :j] @ root[j, :j]
        pivot = column[0]
        if scale[j] > 0 and pivot > tol * scale[j]:
            root[j:, j] = column / np.sqrt(pivot)
            is_kept[j] = True
            shares[j] = pivot / scale[j]
    return is_kept, shares


def make_positive(matrix: Floats, floor: float = 1e-9) -> Floats:
    """Return a positive definite matrix to take a Newton step with, which is the matrix itself if that will do.

    Scaled to a unit diagonal, each eigenvalue is replaced by its absolute value, or by `floor` if that is larger.
    """
    if not len(matrix):
        return matrix
    diagonal = matrix.diagonal()
    if diagonal.min() > _MIN_DIAGONAL:
        # This has a factor just if all those eigenvalues exceed the floor, and that is far cheaper to find out.
        lowered = matrix.copy()
        np.fill_diagonal(lowered, diagonal * (1 - floor))
        _, failed = lapack.dpotrf(lowered.T, overwrite_a=True)
        if not failed:
            return matrix
    scale = np.sqrt(np.maximum(np.abs(diagonal), _MIN_DIAGONAL))
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    return (vectors * np.maximum(np.abs(values), floor)) @ vectors.T * np.outer(scale, scale)


def block_diag(*blocks: Floats) -> Floats:
    """Return the block diagonal matrix. SciPy's function takes twenty times as long on small blocks."""
    out = np.zeros((sum(len(block) for block in blocks), sum(block.shape[1] for block in blocks)))
    row = column = 0
    for block in blocks:
        n_rows, n_columns = block.shape
        out[row : row + n_rows, column : column + n_columns] = block
        row += n_rows
        column += n_columns
    return out
