"""Dense symmetric matrices."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from bigglmm.arrays import Bools, Floats
from bigglmm.linalg.factor import NotPositive


def invert(matrix: Floats) -> tuple[Floats, float]:
    """The inverse and log-determinant of a positive definite matrix."""
    if not len(matrix):
        return matrix, 0.0
    root, failed = lapack.dpotrf(matrix.T, lower=True)
    if failed or not np.isfinite(logdet := 2 * float(np.log(root.diagonal()).sum())):
        raise NotPositive
    lower, _ = lapack.dpotri(root, lower=True, overwrite_c=True)
    inverse = lower + lower.T
    inverse.flat[:: len(lower) + 1] = lower.diagonal()
    return inverse, logdet


def cholesky(matrix: Floats, jitter: float = 1e-10) -> Floats:
    """The lower factor of a covariance that may be singular, with a relative jitter on its diagonal."""
    size = max(float(matrix.diagonal().mean()), 1e-300)
    for scale in (1, 1e2, 1e4):
        root, failed = lapack.dpotrf(matrix + np.diag(np.full(len(matrix), scale * jitter * size)), lower=True)
        if not failed:
            return root
    raise NotPositive


def independent(gram: Floats, scale: Floats, tol: float) -> tuple[Bools, Floats]:
    """Which columns the earlier ones do not span, and the share of each one's `scale` that they leave."""
    p = len(gram)
    root, keep, left = np.zeros((p, p)), np.zeros(p, bool), np.zeros(p)
    for j in range(p):
        column = gram[j:, j] - root[j:, :j] @ root[j, :j]
        if scale[j] > 0 and column[0] > tol * scale[j]:
            root[j:, j], keep[j], left[j] = column / np.sqrt(column[0]), True, column[0] / scale[j]
    return keep, left


def make_positive(matrix: Floats, floor: float = 1e-9) -> Floats:
    """The nearest matrix to step by: eigenvalues, at unit diagonal, made positive."""
    if not len(matrix):
        return matrix
    lowered, diagonal = matrix.copy(), matrix.diagonal()
    lowered.flat[:: len(matrix) + 1] *= 1 - floor
    if diagonal.min() > 1e-150 and not lapack.dpotrf(lowered.T, overwrite_a=True)[1]:
        return matrix
    scale = np.sqrt(np.maximum(np.abs(diagonal), 1e-150))
    unit = matrix / scale / scale[:, None]
    values, vectors = np.linalg.eigh(unit)
    return (vectors * np.maximum(np.abs(values), floor)) @ vectors.T * np.outer(scale, scale)


def block_diag(*blocks: Floats) -> Floats:
    """As SciPy's, which takes twenty times as long on small matrices."""
    out, i, j = np.zeros((sum(len(b) for b in blocks), sum(b.shape[1] for b in blocks))), 0, 0
    for block in blocks:
        out[i : (i := i + len(block)), j : (j := j + block.shape[1])] = block
    return out
