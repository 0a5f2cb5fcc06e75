"""The steps of Vecchia's approximation, in which each site is regressed on a few neighbours.

`sets` is (n_sites, 1 + n_neighbours). A row holds a site and then its neighbours, with -1 where there are fewer. B has
the same shape, and its row is the site's residual at unit variance. The precision is Q = B'B, and its entries are the
pairs of sites that share a set. Whatever belongs to the pairs within one set is stored by rows of a lower triangle.
"""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.compiler import inlined, kernel, vector_kernel
from bigglmm.kernels.kd_tree import squared_distance

JITTER = 1e-9
"""This is added to each correlation of a site with itself. A smooth field's regressions would otherwise be singular."""

_CLOSE = 4  # the rank of the neighbour whose distance counts as that of a place's nearest sites
_WIDEST_SCREEN = 0.8  # of a candidate's squared distance: no site further from it than that screens it


@inlined
def _set_size(sets: Ints, s: int) -> int:
    size = sets.shape[1]
    while sets[s, size - 1] < 0:
        size -= 1
    return size


@kernel
def list_pairs(sets: Ints, pair_numbers: Ints, pairs: Ints) -> int:
    """List the distinct pairs of sites that share a set, and return their number.

    `pairs`, (2, enough), gets the lower and the higher site of each. `pair_numbers` gets the number of every pair
    within every set, those of a site with itself included.
    """
    n, width = sets.shape
    # A counting sort gives the positions in `sets` at which each site occurs.
    starts = np.zeros(n + 2, np.int64)
    for s in range(n):
        for p in range(_set_size(sets, s)):
            starts[sets[s, p] + 2] += 1
    for a in range(n):
        starts[a + 2] += starts[a + 1]
    occurrences = np.empty(starts[-1], np.int64)
    for s in range(n):
        for p in range(_set_size(sets, s)):
            occurrences[starts[sets[s, p] + 1]] = s * width + p
            starts[sets[s, p] + 1] += 1

    last_partner = np.zeros(n, np.int32)  # of each site, counted from 1
    last_pair = np.empty(n, np.int32)
    n_pairs = 0
    for a in range(n):
        for e in range(starts[a], starts[a + 1]):
            s, p = divmod(occurrences[e], width)
            for q in range(width):
                b = sets[s, q]
                if b >= a:
                    if last_partner[b] != a + 1:
                        last_partner[b] = a + 1
                        last_pair[b] = n_pairs
                        pairs[0, n_pairs] = a
                        pairs[1, n_pairs] = b
                        n_pairs += 1
                    row = max(p, q)
                    pair_numbers[s, row * (row + 1) // 2 + min(p, q)] = last_pair[b]
    return n_pairs


@inlined
def _cholesky(K: Floats, size: int) -> None:
    """Overwrite the neighbours' correlations, K[1:size, 1:size], with their factor. Its diagonal is inverted."""
    for p in range(1, size):
        for q in range(1, p + 1):
            total = K[p, q]
            for r in range(np.uint64(1), np.uint64(q)):
                total -= K[p, r] * K[q, r]
            K[p, q] = total * K[q, q] if q < p else 1 / np.sqrt(max(total + JITTER, JITTER))


@inlined
def _solve(K: Floats, size: int, y: Floats) -> float:
    """Overwrite y[1:size] with the solution by that factor, and return the product of the two."""
    squares = 0.0
    for p in range(1, size):
        total = y[p]
        for r in range(np.uint64(1), np.uint64(p)):
            total -= K[p, r] * y[r]
        y[p] = total * K[p, p]
        squares += y[p] * y[p]
    for p in range(size - 1, 0, -1):
        y[p] *= K[p, p]
        solved = y[p]
        for r in range(np.uint64(1), np.uint64(p)):
            y[r] -= K[p, r] * solved
    return squares


@vector_kernel
def regress(sets: Ints, pair_numbers: Ints, R: Floats, dR: Floats, B: Floats, Q: Floats, dQ: Floats) -> float:
    """Fill B, add to Q and to its derivative dQ, and return the derivative of log |Q|.

    R holds the correlation of each pair from `list_pairs`, and dR its derivative. Q and dQ go by the same pairs.
    """
    width = sets.shape[1]
    d_logdet = 0.0
    K = np.empty((width, width))
    row = np.empty(width)
    d_row = np.empty(width)
    for s in range(len(sets)):
        size = _set_size(sets, s)

        # The residual is `row` times the set's effects: 1 for the site, and then minus its regression's coefficients.
        e = 0
        for p in range(size):
            for q in range(p + 1):
                K[p, q] = R[np.uint32(pair_numbers[s, e])]
                e += 1
            row[p] = -K[p, 0]
            d_row[p] = 0.0
        _cholesky(K, size)
        variance = max(1 + JITTER - _solve(K, size, row), JITTER)
        row[0] = 1.0

        # The derivative of the coefficients solves the same equations for -dR row.
        e = 0
        for p in range(size):
            for q in range(p):
                d_correlation = dR[np.uint32(pair_numbers[s, e + q])]
                d_row[p] -= d_correlation * row[q]
                d_row[q] -= d_correlation * row[p]
            e += p + 1
        d_log_scale = 0.0  # half the derivative of -log(variance)
        for p in range(size):
            d_log_scale += d_row[p] * row[p] / (2 * variance)
        _solve(K, size, d_row)
        d_row[0] = 0.0
        d_logdet += 2 * d_log_scale

        # Scale both to unit variance, and add their products.
        scale = 1 / np.sqrt(variance)
        e = 0
        for p in range(size):
            d_row[p] = (d_row[p] + d_log_scale * row[p]) * scale
            row[p] *= scale
            B[s, p] = row[p]
            for q in range(p + 1):
                pair = np.uint32(pair_numbers[s, e])
                e += 1
                Q[pair] += row[p] * row[q]
                dQ[pair] += d_row[p] * row[q] + row[p] * d_row[q]
    return d_logdet


@kernel
def distances_within(places: Floats, points: Floats, sets: Ints, out: Floats) -> None:
    """Fill each row of `out` with the distances within a set, without the diagonal, and then with zeros.

    The first member of set s lies at places[s], and the others are rows of `points`.
    """
    for s in range(len(sets)):
        e = 0
        for p in range(_set_size(sets, s)):
            for q in range(p):
                total = 0.0
                for c in range(points.shape[1]):
                    other = points[sets[s, q], c] if q else places[s, c]
                    total += (points[sets[s, p], c] - other) ** 2
                out[s, e] = np.sqrt(total)
                e += 1
        out[s, e:] = 0


@kernel
def _is_apart(points: Floats, site: int, others: Ints, least: float) -> bool:
    """Return whether a site's squared distance from each of some others exceeds `least`."""
    q = len(others)
    while q and squared_distance(points, site, points, others[q - 1]) > least:
        q -= 1
    return q == 0


@kernel
def thin_sets(places: Floats, points: Floats, n_nearest: int, apart: float, sets: Ints) -> int:
    """Thin each new place's set beyond its `n_nearest` sites, and return the largest size that is left.

    A site that is kept screens the candidates near it, and the more so the further they lie beyond the place's
    nearest sites. At those sites' distance, a candidate must be `apart` times that distance from all that are kept.
    """
    width = 1
    close = n_nearest if n_nearest < _CLOSE else _CLOSE
    for s in range(len(sets)):
        near = squared_distance(places, s, points, sets[s, close])
        size = n_nearest + 1
        for p in range(n_nearest + 1, _set_size(sets, s)):
            site = sets[s, p]
            far = squared_distance(places, s, points, site)
            least = far * min(apart * apart * far / near, _WIDEST_SCREEN)
            if _is_apart(points, site, sets[s, 1:size], least):
                sets[s, size] = site
                size += 1
        sets[s, size:] = -1
        width = max(width, size)
    return width


@vector_kernel
def krige(sets: Ints, R: Floats, out: Floats) -> None:
    """Fill each row of `out` with the share of a place's variance that its neighbours leave, and then their weights.

    R holds the correlations at `distances_within`. `out` has the shape of `sets`.
    """
    K = np.empty((sets.shape[1], sets.shape[1]))
    row = np.empty(sets.shape[1])
    for s in range(len(sets)):
        size = _set_size(sets, s)
        e = 0
        for p in range(1, size):
            for q in range(p):
                K[p, q] = R[s, np.uint64(e + q)]
            K[p, p] = 1.0
            row[p] = K[p, 0]
            e += p
        _cholesky(K, size)
        row[0] = max(1 - _solve(K, size, row), 0)
        for p in range(size):
            out[s, p] = row[p]


@kernel
def solve_root(sets: Ints, order: Ints, B: Floats, transposed: bool, v: Floats) -> None:
    """Overwrite v, (n_sites, k), with B^-1 v or with B'^-1 v. In `order`, every site comes after its neighbours."""
    for step in range(len(order)):
        s = order[len(order) - 1 - step if transposed else step]
        if transposed:
            for c in range(v.shape[1]):
                v[s, c] /= B[s, 0]
        for p in range(1, _set_size(sets, s)):
            target = sets[s, p] if transposed else s
            source = s if transposed else sets[s, p]
            for c in range(v.shape[1]):
                v[target, c] -= B[s, p] * v[source, c]
        if not transposed:
            for c in range(v.shape[1]):
                v[s, c] /= B[s, 0]


@kernel
def multiply_pairs(i: Ints, j: Ints, values: Floats, v: Floats, out: Floats) -> None:
    """Add A v to `out`, both (n, k), where one triangle of the symmetric A has `values` at (i, j)."""
    for e in range(len(i)):
        a = np.uint32(i[e])
        b = np.uint32(j[e])
        for c in range(v.shape[1]):
            out[a, c] += values[e] * v[b, c]
            out[b, c] += values[e] * v[a, c] if a != b else 0.0
