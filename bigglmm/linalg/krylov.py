"""Conjugate gradients, and functions of a matrix from their record (Lanczos, 1950).

The positive definite matrix A is known only by `times`, which multiplies an (n, k) array by it. The k columns are
solved side by side.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.linalg.factor import NotPositive

Times = Callable[[Floats], Floats]

_MOST_STEPS = 5000
_LANCZOS_GOAL = 1e-10  # the share of a column's squares that its residual may keep


class _KrylovRecord(NamedTuple):
    """The length of each step, and the squares of the residual before it. A column that is done has lengths of 0.

    For one step both are (k,), and for a whole run (n_steps, k).
    """

    lengths: Floats
    squares: Floats


def column_dots(a: Floats, b: Floats) -> Floats:
    """Return the product of each column of a with the same column of b."""
    return np.einsum("ij,ij->j", a, b)


def conjugate_gradients(
    times: Times, b: Floats, start: Floats | None, goal: Floats, steps: list[_KrylovRecord] | None = None
) -> Floats:
    """Solve A x = b until each column's residual has at most its `goal` as the sum of squares.

    `start` is overwritten. Each step is appended to `steps`, if that is given.
    """
    if start is None:
        x = np.zeros(b.shape)
        residual = b.copy()
    else:
        x = start
        residual = b - times(start)
    direction = np.zeros(b.shape)
    previous_squares = np.ones(b.shape[1])
    for _ in range(_MOST_STEPS):
        squares = column_dots(residual, residual)
        is_active = squares > goal
        if not is_active.any():
            return x
        direction *= np.divide(squares, previous_squares, out=np.zeros_like(squares), where=is_active)
        direction += residual
        product = times(direction)
        curvature = column_dots(direction, product)
        if not (curvature[is_active] > 0).all():
            break
        length = np.divide(squares, curvature, out=np.zeros_like(squares), where=is_active)
        residual -= np.multiply(product, length, out=product)
        x += np.multiply(direction, length, out=product)
        previous_squares = squares
        if steps is not None:
            steps.append(_KrylovRecord(length, squares))
    raise NotPositive


def _record_of(times: Times, z: Floats) -> _KrylovRecord:
    """Return the record of solving A x = z."""
    steps: list[_KrylovRecord] = []
    conjugate_gradients(times, z, None, _LANCZOS_GOAL * column_dots(z, z), steps)
    lengths = np.reshape([step.lengths for step in steps], (-1, z.shape[1]))
    squares = np.reshape([step.squares for step in steps], (-1, z.shape[1]))
    return _KrylovRecord(lengths, squares)


def _spectra(record: _KrylovRecord) -> Iterator[tuple[int, Floats, Floats]]:
    """Yield each column that took a step, with the eigenvalues and eigenvectors of its Lanczos tridiagonal matrix."""
    from scipy.linalg import eigh_tridiagonal

    for column, (lengths, squares) in enumerate(zip(record.lengths.T, record.squares.T, strict=True)):
        n_steps = int((lengths > 0).sum())
        if not n_steps:
            continue
        # The tridiagonal matrix follows from the step lengths and the ratios of successive residuals' squares.
        ratios = squares[1:n_steps] / squares[: n_steps - 1]
        reciprocals = 1 / lengths[:n_steps]
        diagonal = reciprocals + np.append(0, ratios * reciprocals[:-1])
        values, vectors = eigh_tridiagonal(diagonal, -np.sqrt(ratios) * reciprocals[:-1])
        yield column, values, vectors


def logarithms(times: Times, z: Floats) -> Floats:
    """Return z' log(A) z for each column, by Lanczos's quadrature (Ubaru, Chen and Saad, 2017)."""
    record = _record_of(times, z)
    out = np.zeros(z.shape[1])
    for column, values, vectors in _spectra(record):
        out[column] = record.squares[0, column] * vectors[0] ** 2 @ np.log(values)
    return out


def inverse_root(times: Times, z: Floats) -> Floats:
    """Return A^(-1/2) z, as a weighted sum of the residuals. Those are made a second time rather than kept."""
    record = _record_of(times, z)
    # With T the tridiagonal matrix, the result is |z| times the normalised residuals times T^(-1/2) e_1.
    weights = np.zeros(record.lengths.shape)
    for column, values, vectors in _spectra(record):
        squares = record.squares[: len(values), column]
        weights[: len(values), column] = vectors @ (vectors[0] / np.sqrt(values)) * np.sqrt(squares[0] / squares)

    # The recorded steps of conjugate gradients are taken again, and each residual is added with its weight.
    out = np.zeros(z.shape)
    residual = z.copy()
    direction = np.zeros(z.shape)
    for k, length in enumerate(record.lengths):
        out += weights[k] * residual
        direction *= np.divide(record.squares[k], record.squares[k - 1], out=np.zeros_like(length), where=length > 0)
        direction += residual
        residual -= length * times(direction)
    return out
