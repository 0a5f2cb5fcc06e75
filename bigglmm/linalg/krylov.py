"""Conjugate gradients, and functions of a matrix from their record (Lanczos, 1950). Columns are solved side by side."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.linalg.factor import NotPositive

Times = Callable[[Floats], Floats]

_MOST_STEPS = 5000


def dots(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->j", a, b)


def descend(times: Times, b: Floats, start: Floats | None, goal: Floats, record: list[Floats] | None = None) -> Floats:
    """Conjugate gradients, until the squares of each residual reach its goal. record: gains lengths and squares."""
    x, residual = (np.zeros(b.shape), b.copy()) if start is None else (start, b - times(start))
    direction, before = np.zeros(b.shape), np.ones(b.shape[1])
    for _ in range(_MOST_STEPS):
        size = dots(residual, residual)
        if not (active := size > goal).any():
            return x
        direction *= np.divide(size, before, out=np.zeros_like(size), where=active)
        direction += residual
        curvature = dots(direction, image := times(direction))
        if not (curvature[active] > 0).all():
            break
        length = np.divide(size, curvature, out=np.zeros_like(size), where=active)
        residual -= np.multiply(image, length, out=image)
        x += np.multiply(direction, length, out=image)
        before = size
        if record is not None:
            record.append(np.array([length, size]))
    raise NotPositive


def _lanczos(times: Times, z: Floats) -> tuple[Floats, Iterator[tuple[int, Floats, Floats]]]:
    """The record, as (2, steps, columns); and for each column that moved, its tridiagonal's eigenvalues and vectors."""
    from scipy.linalg import eigh_tridiagonal

    descend(times, z, None, 1e-10 * dots(z, z), steps := list[Floats]())
    record = np.array(steps).reshape(-1, 2, z.shape[1]).swapaxes(0, 1)

    def spectra() -> Iterator[tuple[int, Floats, Floats]]:
        for c, (lengths, sizes) in enumerate(record.transpose(2, 0, 1)):
            if n := int((lengths > 0).sum()):
                ratios, inverse = sizes[1:n] / sizes[: n - 1], 1 / lengths[:n]
                diagonal = inverse + np.append(0, ratios * inverse[:-1])
                values, vectors = eigh_tridiagonal(diagonal, -np.sqrt(ratios) * inverse[:-1])
                yield c, values, vectors

    return record, spectra()


def logarithms(times: Times, z: Floats) -> Floats:
    """z' log(A) z for each column, by quadrature (Ubaru, Chen and Saad, 2017)."""
    (record, spectra), out = _lanczos(times, z), np.zeros(z.shape[1])
    for c, values, vectors in spectra:
        out[c] = record[1, 0, c] * vectors[0] ** 2 @ np.log(values)
    return out


def inverse_root(times: Times, z: Floats) -> Floats:
    """A^-1/2 z, as a sum of the residuals. They are made a second time rather than kept."""
    (lengths, sizes), spectra = _lanczos(times, z)
    weights = np.zeros(lengths.shape)
    for c, values, vectors in spectra:
        own = sizes[: len(values), c]
        weights[: len(values), c] = vectors @ (vectors[0] / np.sqrt(values)) * np.sqrt(own[0] / own)
    out, residual, direction = np.zeros(z.shape), z.copy(), np.zeros(z.shape)
    for k, (weight, length) in enumerate(zip(weights, lengths, strict=True)):
        out += weight * residual
        direction *= np.divide(sizes[k], sizes[k - 1], out=np.zeros_like(length), where=length > 0)
        direction += residual
        residual -= length * times(direction)
    return out
