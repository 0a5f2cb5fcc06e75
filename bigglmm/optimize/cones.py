"""The maximum of a quadratic where some coordinates must form positive semidefinite matrices.

It solves w = project(w + gradient / L) by Newton's method, with a line search on the forward-backward envelope
(Patrinos and Bemporad, 2013). The last step is a projection, so a singular matrix is exactly so.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np

from bigglmm.arrays import Floats, Ints

_MOST_STEPS = 60  # five are usual
_EXACT = 1e-14


@cache
def places(entries: int) -> tuple[Ints, Ints]:
    """The row and column of each entry of a symmetric matrix: its diagonal, then the rest row by row."""
    n = int((2 * entries) ** 0.5)
    i, j = np.triu_indices(n, 1)
    return np.append(np.arange(n), i), np.append(np.arange(n), j)


def as_matrix(entries: Floats) -> Floats:
    i, j = places(len(entries))
    matrix = np.zeros((j.max() + 1,) * 2)
    matrix[i, j] = matrix[j, i] = entries
    return matrix


def _project_matrix(y: Floats) -> tuple[Floats, Floats]:
    """With its derivative, in coordinates whose length is the matrix's."""
    i, j = places(len(y))
    root = np.where(i == j, 1, 2**0.5)
    values, U = np.linalg.eigh(as_matrix(y / root))
    rotation = (U[i][:, i] * U[j][:, j] + U[i][:, j] * U[j][:, i]) * np.outer(root, root) / 2
    kept = np.maximum(values, 0)
    shares = (kept[i] + kept[j]) / np.maximum(np.abs(values[i]) + np.abs(values[j]), 1e-300)
    return ((U * kept) @ U.T)[i, j] * root, (rotation * shares) @ rotation.T


def conic_maximum(
    information: Floats, gradient: Floats, start: Floats, low: Floats, high: Floats, cones: Sequence[Ints]
) -> Floats:
    """Between `low` and `high`, with the entries of each cone semidefinite. The gradient is that at `start`."""
    scale = np.sqrt(information.diagonal())
    for at in cones:  # only a scaling of rows and columns alike keeps the cone
        i, j = places(len(at))
        scale[at] = np.sqrt(scale[at[i]] * scale[at[j]]) * np.where(i == j, 1, 2**0.5)
    M = information / np.outer(scale, scale)
    norm = 1.05 * np.linalg.eigvalsh(M)[-1]
    M, g, origin, low, high = M / norm, gradient / scale / norm, start * scale, low * scale, high * scale

    def forward(w: Floats) -> tuple[Floats, Floats, float]:
        """The projected gradient step from w, its derivative in the unprojected one, and the envelope."""
        slope = g - M @ (w - origin)
        y = w + slope
        p, P = np.clip(y, low, high), np.diag(((low < y) & (y < high)).astype(float))
        for at in cones:
            p[at], P[np.ix_(at, at)] = _project_matrix(y[at])
        return p, P, float((p - w) @ ((p - w) / 2 - slope) - (w - origin) @ (g + slope) / 2)

    w, identity = origin, np.eye(len(g))
    p, P, envelope = forward(w)
    for _ in range(_MOST_STEPS):
        if np.abs(p - w).max() <= _EXACT * np.abs(np.append(g, origin)).max():
            break
        step = np.linalg.solve(identity - P @ (identity - M), p - w)
        slack = _EXACT * (np.abs(g) @ (np.abs(origin) + np.abs(w)) + abs(envelope))
        for share in 0.25 ** np.arange(20):
            # With no share of Newton's step this is the gradient step, which always descends.
            if (found := forward(trial := p + share * (w + step - p)))[2] <= envelope + slack:
                break
        w, (p, P, envelope) = trial, found
    return p / scale
