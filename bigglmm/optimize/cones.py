"""The maximum of a quadratic where some coordinates must form positive semidefinite matrices.

It solves w = project(w + gradient / L) by Newton's method, with a line search on the forward-backward envelope
(Patrinos and Bemporad, 2013). The last step is a projection, so a singular matrix is exactly so.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.optimize.line_search import Armijo, line_search

_MAX_STEPS = 60  # five are usual
_ROUNDING = 1e-14  # relative
_NORM_MARGIN = 1.05  # L must exceed the largest eigenvalue for the envelope to have the quadratic's maximum
_ANY_DESCENT = Armijo(sufficient=0.0, cuts=(0.25, 0.25), cut_if_undefined=0.25, max_trials=20)


@cache
def places(n_entries: int) -> tuple[Ints, Ints]:
    """Return the row and the column of each entry of a symmetric matrix: its diagonal, then the rest row by row."""
    order = int((2 * n_entries) ** 0.5)
    i, j = np.triu_indices(order, 1)
    return np.append(np.arange(order), i), np.append(np.arange(order), j)


def as_matrix(entries: Floats) -> Floats:
    """Return the symmetric matrix whose entries are in the order of `places`."""
    i, j = places(len(entries))
    order = j.max() + 1
    matrix = np.zeros((order, order))
    matrix[i, j] = matrix[j, i] = entries
    return matrix


def _project_matrix(y: Floats) -> tuple[Floats, Floats]:
    """Return the nearest semidefinite matrix to y, (n,), and the derivative of that projection, (n, n).

    Both matrices are vectors in the order of `places`. Their entries off the diagonal are multiplied by the root of 2,
    so that a vector's length is its matrix's.
    """
    i, j = places(len(y))
    root = np.where(i == j, 1, 2**0.5)
    eigenvalues, U = np.linalg.eigh(as_matrix(y / root))
    positive = np.maximum(eigenvalues, 0)
    projection = ((U * positive) @ U.T)[i, j] * root
    # In the basis of the eigenvectors, the derivative multiplies each entry by a share between 0 and 1.
    rotation = (U[i][:, i] * U[j][:, j] + U[i][:, j] * U[j][:, i]) * np.outer(root, root) / 2
    shares = (positive[i] + positive[j]) / np.maximum(np.abs(eigenvalues[i]) + np.abs(eigenvalues[j]), 1e-300)
    return projection, (rotation * shares) @ rotation.T


class _ProjectedStep(NamedTuple):
    """The projected gradient step from w: its end, the projection's derivative there, and the envelope at w."""

    w: Floats
    end: Floats
    jacobian: Floats
    envelope: float


@dataclass(frozen=True)
class _ConicQuadratic:
    """The quadratic with the gradient g at `origin` and the curvature M, scaled so that L is 1.

    L is a bound on the eigenvalues of M, so a gradient step is the gradient itself. The point w must lie between `low`
    and `high`, and each of `cones` has the positions in w of one semidefinite matrix.
    """

    M: Floats
    g: Floats
    origin: Floats
    low: Floats
    high: Floats
    cones: Sequence[Ints]

    def projected_step(self, w: Floats) -> _ProjectedStep:
        slope = self.g - self.M @ (w - self.origin)
        unprojected = w + slope
        end = np.clip(unprojected, self.low, self.high)
        is_inside = (self.low < unprojected) & (unprojected < self.high)
        jacobian = np.diag(is_inside.astype(float))
        for cone in self.cones:
            end[cone], jacobian[np.ix_(cone, cone)] = _project_matrix(unprojected[cone])
        envelope = (end - w) @ ((end - w) / 2 - slope) - (w - self.origin) @ (self.g + slope) / 2
        return _ProjectedStep(w, end, jacobian, float(envelope))

    def trial(self, last: _ProjectedStep, newton_step: Floats, share: float) -> tuple[_ProjectedStep, float]:
        """Try a point between the ends of the gradient step and of Newton's, and give the envelope's fall there."""
        new = self.projected_step(last.end + share * (last.w + newton_step - last.end))
        return new, last.envelope - new.envelope

    def maximum(self) -> Floats:
        """Return the w that a projected gradient step does not move, which is the constrained maximum."""
        identity = np.eye(len(self.g))
        size = np.abs(np.append(self.g, self.origin)).max()
        step = self.projected_step(self.origin)
        for _ in range(_MAX_STEPS):
            residual = step.end - step.w
            if np.abs(residual).max() <= _ROUNDING * size:
                break
            residual_slopes = identity - step.jacobian @ (identity - self.M)
            newton_step = np.asarray(np.linalg.solve(residual_slopes, residual), float)
            rounding = _ROUNDING * (np.abs(self.g) @ (np.abs(self.origin) + np.abs(step.w)) + abs(step.envelope))
            accepted = line_search(partial(self.trial, step, newton_step), 0.0, _ANY_DESCENT, rounding)
            # With no share of Newton's step this is the gradient step, which always descends.
            step = self.projected_step(step.end) if accepted is None else accepted[0]
        return step.end


def conic_maximum(
    information: Floats, gradient: Floats, start: Floats, low: Floats, high: Floats, cones: Sequence[Ints]
) -> Floats:
    """Return the maximum of a quadratic between `low` and `high`, with the entries of each cone semidefinite.

    `gradient` is the quadratic's at `start`, and `information` is minus its Hessian.
    """
    scale = np.sqrt(information.diagonal())
    for cone in cones:  # only a scaling of rows and columns alike keeps the cone
        i, j = places(len(cone))
        scale[cone] = np.sqrt(scale[cone[i]] * scale[cone[j]]) * np.where(i == j, 1, 2**0.5)
    M = information / np.outer(scale, scale)
    L = _NORM_MARGIN * np.linalg.eigvalsh(M)[-1]
    quadratic = _ConicQuadratic(M / L, gradient / scale / L, start * scale, low * scale, high * scale, cones)
    return quadratic.maximum() / scale
