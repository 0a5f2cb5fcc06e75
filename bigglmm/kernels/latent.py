"""The Gram matrix of the latent effects, Lambda' A Lambda, where b = Lambda u and A is that of the effects b.

Each of its entries is a sum of products of one entry of A and two of Lambda. Those products are listed once, as five
vectors: `source` is the entry of A, `target` the entry of the result H, `left` and `right` the two among Lambda's
distinct values L, and `diagonals` says on which of the two diagonals the product lies. Only one triangle of each
matrix is stored, so a product that is on one diagonal alone stands for two.
"""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.compiler import kernel

# The columns of `parts`, for each effect: its number of latents, the first of those, the distance from one to the
# next, and where its row of the loadings starts in L.
PART_N_LATENTS, PART_FIRST_LATENT, PART_STRIDE, PART_LOADING = range(4)
# The rows that `list_latent_products` fills.
PRODUCT_SOURCE, PRODUCT_LEFT_LATENT, PRODUCT_RIGHT_LATENT, PRODUCT_LEFT_LOADING, PRODUCT_RIGHT_LOADING = range(5)
# The values of `diagonals`.
ON_BOTH_DIAGONALS, ON_SOURCE_DIAGONAL, ON_NO_DIAGONAL, ON_TARGET_DIAGONAL = range(4)


@kernel
def list_latent_products(starts: Ints, columns: Ints, parts: Ints, out: Ints) -> int:
    """Return the number of products, and list them in `out`, (5, that number), unless it has no columns.

    `starts` and `columns` give A's upper triangle by rows. Its columns beyond the effects of `parts` are left out.
    """
    n = 0
    for i in range(len(parts)):
        for entry in range(starts[i], starts[i + 1]):
            j = columns[entry]
            if j >= len(parts):
                continue
            for a in range(parts[i, PART_N_LATENTS]):
                for b in range(a if i == j else 0, parts[j, PART_N_LATENTS]):
                    if out.shape[1]:
                        out[PRODUCT_SOURCE, n] = entry
                        out[PRODUCT_LEFT_LATENT, n] = parts[i, PART_FIRST_LATENT] + a * parts[i, PART_STRIDE]
                        out[PRODUCT_RIGHT_LATENT, n] = parts[j, PART_FIRST_LATENT] + b * parts[j, PART_STRIDE]
                        out[PRODUCT_LEFT_LOADING, n] = parts[i, PART_LOADING] + a
                        out[PRODUCT_RIGHT_LOADING, n] = parts[j, PART_LOADING] + b
                    n += 1
    return n


@kernel
def add_latent_gram(
    source: Ints, target: Ints, left: Ints, right: Ints, diagonals: Ints, A: Floats, L: Floats, H: Floats
) -> None:
    """Add Lambda' A Lambda to H."""
    for n in range(len(source)):
        copies = 2 if diagonals[n] == ON_TARGET_DIAGONAL else 1
        H[target[n]] += A[source[n]] * L[left[n]] * L[right[n]] * copies


@kernel
def loading_gradient(
    source: Ints, target: Ints, left: Ints, right: Ints, diagonals: Ints, A: Floats, L: Floats, S: Floats
) -> Floats:
    """Return the derivative of tr(S Lambda' A Lambda) in each of L. S is stored as H is."""
    gradient = np.zeros(len(L))
    for n in range(len(source)):
        copies = 1 if diagonals[n] == ON_BOTH_DIAGONALS else 2
        term = A[source[n]] * S[target[n]] * copies
        gradient[left[n]] += term * L[right[n]]
        gradient[right[n]] += term * L[left[n]]
    return gradient


@kernel
def add_effects_covariance(
    source: Ints, target: Ints, left: Ints, right: Ints, diagonals: Ints, L: Floats, S: Floats, C: Floats
) -> None:
    """Add Lambda S Lambda' to C. S is stored as H is, and C as A is."""
    for n in range(len(source)):
        copies = 2 if diagonals[n] == ON_SOURCE_DIAGONAL else 1
        C[source[n]] += S[target[n]] * L[left[n]] * L[right[n]] * copies
