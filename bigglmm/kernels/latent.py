"""The Gram matrix of the latent effects."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.compiler import kernel


@kernel
def list_latent_products(starts: Ints, columns: Ints, parts: Ints, out: Ints) -> int:
    """parts: for each position of x, its count of latents, the first of them, their stride, and its row of L.

    Fills `out`, unless it is empty, with the entry of A, the two latents, and the two entries of L.
    """
    n = 0
    for i in range(len(parts)):
        for e in range(starts[i], starts[i + 1]):
            j = columns[e]
            for a in range(parts[i, 0] if j < len(parts) else 0):
                for b in range(a if i == j else 0, parts[j, 0]):
                    if out.shape[1]:
                        out[0, n], out[3, n], out[4, n] = e, parts[i, 3] + a, parts[j, 3] + b
                        out[1, n], out[2, n] = parts[i, 1] + a * parts[i, 2], parts[j, 1] + b * parts[j, 2]
                    n += 1
    return n


@kernel
def add_latent_gram(
    source: Ints, target: Ints, left: Ints, right: Ints, twice: Ints, A: Floats, L: Floats, H: Floats
) -> None:
    for n in range(len(source)):
        H[target[n]] += A[source[n]] * L[left[n]] * L[right[n]] * (2 if twice[n] == 3 else 1)


@kernel
def loading_gradient(
    source: Ints, target: Ints, left: Ints, right: Ints, twice: Ints, A: Floats, L: Floats, S: Floats
) -> Floats:
    """The derivative of tr(S H) in each entry of L."""
    out = np.zeros(len(L))
    for n in range(len(source)):
        term = A[source[n]] * S[target[n]] * (2 if twice[n] else 1)
        out[left[n]] += term * L[right[n]]
        out[right[n]] += term * L[left[n]]
    return out


@kernel
def add_effects_covariance(
    source: Ints, target: Ints, left: Ints, right: Ints, twice: Ints, L: Floats, S: Floats, C: Floats
) -> None:
    for n in range(len(source)):
        C[source[n]] += S[target[n]] * L[left[n]] * L[right[n]] * (2 if twice[n] == 1 else 1)
