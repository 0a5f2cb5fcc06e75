"""Quadratic forms in an inverse that is known only on the pattern of its factor. `linalg.completion` has the idea."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.compiler import inlined, vector_kernel
from bigglmm.kernels.search import bisect

_DEPENDENT = 1e-11  # of its variance: an unknown of which the others leave less is left out of a regression


@inlined
def _solve_forward(L: Floats, n: int, y: Floats) -> float:
    """Overwrite y[:n] with L^-1 y, and return its sum of squares. L holds the reciprocals of its diagonal."""
    squares = 0.0
    for p in range(n):
        total = y[p]
        for r in range(np.uint64(p)):
            total -= L[p, r] * y[r]
        y[p] = total * L[p, p]
        squares += y[p] * y[p]
    return squares


@vector_kernel
def completed_forms(
    first: Ints,
    starts: Ints,
    offsets: Ints,
    rows: Ints,
    supernode_of: Ints,
    inverse: Floats,
    U: Floats,
    ends: Ints,
    ranks: Ints,
    values: Floats,
    longest: int,
    out: Floats,
) -> None:
    """Fill `out` with g'Cg for each of some sparse vectors g, where C completes the selected inverse less UU'.

    The first five arguments describe the supernodes, as in `panels`. Vector f has the `values` from ends[f] up to
    ends[f + 1], at rising `ranks` in the elimination, and none has more than `longest`. U's rows go by rank too.
    """
    C = np.empty((longest, longest))
    L = np.empty((longest, longest))
    parents = np.empty((longest, longest), np.int64)
    n_parents = np.empty(longest, np.int64)
    g = np.empty(longest)
    y = np.empty(longest)
    factored = np.empty(longest, np.int64)
    for f in range(len(out)):
        size = ends[f + 1] - ends[f]
        last = ends[f + 1] - 1

        # Gather the known covariances, numbering the unknowns from the last to be eliminated. An unknown's parents
        # are the later ones to which the pattern ties it. The first `n_clique` have all their covariances.
        n_clique = 0
        for a in range(size):
            g[a] = values[last - a]
            n_parents[a] = 0
            column = ranks[last - a]
            s = supernode_of[column]
            end = starts[s + 1]
            width = first[s + 1] - first[s]
            for b in range(a + 1):
                row = ranks[last - b]
                p = starts[s] + row - first[s] if row < first[s + 1] else bisect(rows, starts[s], end, row)
                end = p + 1
                if rows[p] == row:
                    entry = inverse[offsets[s] + (p - starts[s]) * width + column - first[s]]
                    for c in range(U.shape[1]):
                        entry -= U[row, c] * U[column, c]
                    C[a, b] = entry
                    parents[a, n_parents[a]] = b
                    n_parents[a] += b < a
            n_clique += n_clique == a and n_parents[a] == a

        # Regress each of the others on its parents. Its residual adds a variance, and its multiplier passes to them.
        total = 0.0
        n_factored = 0
        for a in range(size - 1, n_clique - 1, -1):
            n = n_parents[a]
            # L is the Cholesky factor of the parents' covariance. Rows that the last regression shares are kept.
            n_shared = 0
            while n_shared < min(n, n_factored) and factored[n_shared] == parents[a, n_shared]:
                n_shared += 1
            for p in range(n_shared, n):
                parent = parents[a, p]
                factored[p] = parent
                for r in range(p):
                    y[r] = C[parent, factored[r]]
                variance = C[parent, parent] - _solve_forward(L, p, y)
                for r in range(p):
                    L[p, r] = y[r]
                L[p, p] = 1 / np.sqrt(variance) if variance > _DEPENDENT * abs(C[parent, parent]) else 0.0
                n_factored = n
            for r in range(n):
                y[r] = C[a, factored[r]]
            total += g[a] * g[a] * (C[a, a] - _solve_forward(L, n, y))
            for p in range(n - 1, -1, -1):
                coefficient = y[p] * L[p, p]
                g[factored[p]] += g[a] * coefficient
                for r in range(np.uint64(p)):
                    y[r] -= L[p, r] * coefficient

        for a in range(n_clique):
            for b in range(a + 1):
                total += g[a] * g[b] * C[a, b] * (2 if b < a else 1)
        out[f] = total
