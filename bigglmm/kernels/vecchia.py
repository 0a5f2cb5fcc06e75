"""Compiled steps of Vecchia's approximation: each site's regression on some others.

sets: for each site, itself and then those others; -1 where there are fewer. B has a row for each set: the site's
residual, at unit variance. The precision is Q = B'B, and its entries are the pairs that share a set.
"""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.compiler import inlined, kernel, vector_kernel

JITTER = 1e-9
"""Added to each correlation of a site with itself. A smooth field's regressions would otherwise be singular."""


@inlined
def _size(sets: Ints, s: int) -> int:
    k = sets.shape[1]
    while sets[s, k - 1] < 0:
        k -= 1
    return k


@kernel
def pair_up(sets: Ints, slots: Ints, pairs: Ints) -> int:
    """Lists the distinct pairs, and returns their number. slots: which each of a set's is, by rows of a triangle."""
    n, width = sets.shape
    starts, seen, where = np.zeros(n + 2, np.int64), np.zeros(n, np.int32), np.empty(n, np.int32)
    for s in range(n):
        for p in range(_size(sets, s)):
            starts[sets[s, p] + 2] += 1
    for a in range(n):
        starts[a + 2] += starts[a + 1]
    holders, count = np.empty(starts[-1], np.int64), 0
    for s in range(n):
        for p in range(_size(sets, s)):
            holders[starts[sets[s, p] + 1]] = s * width + p
            starts[sets[s, p] + 1] += 1
    for a in range(n):
        for e in range(starts[a], starts[a + 1]):
            s, p = divmod(holders[e], width)
            for q in range(width):
                b = sets[s, q]
                if b >= a:
                    if seen[b] != a + 1:
                        seen[b], where[b], pairs[0, count], pairs[1, count] = a + 1, count, a, b
                        count += 1
                    slots[s, max(p, q) * (max(p, q) + 1) // 2 + min(p, q)] = where[b]
    return count


@inlined
def _factor(K: Floats, k: int) -> None:
    """In place, the Cholesky factor of the others' correlations, with the reciprocals of its diagonal."""
    for p in range(1, k):
        for q in range(1, p + 1):
            total = K[p, q]
            for r in range(np.uint64(1), np.uint64(q)):
                total -= K[p, r] * K[q, r]
            K[p, q] = total * K[q, q] if q < p else 1 / np.sqrt(max(total + JITTER, JITTER))


@inlined
def _solve(K: Floats, k: int, y: Floats) -> float:
    """In place; returns the right side's product with the solution."""
    squares = 0.0
    for p in range(1, k):
        total = y[p]
        for r in range(np.uint64(1), np.uint64(p)):
            total -= K[p, r] * y[r]
        y[p] = total * K[p, p]
        squares += y[p] * y[p]
    for p in range(k - 1, 0, -1):
        y[p] *= K[p, p]
        own = y[p]
        for r in range(np.uint64(1), np.uint64(p)):
            y[r] -= K[p, r] * own
    return squares


@vector_kernel
def regress(sets: Ints, slots: Ints, R: Floats, dR: Floats, B: Floats, Q: Floats, dQ: Floats) -> float:
    """From the pairs' correlations and their derivatives, fills B, and adds to Q and its derivative.

    Returns the derivative of log |Q|.
    """
    width, slope = sets.shape[1], 0.0
    K, row, moved = np.empty((width, width)), np.empty(width), np.empty(width)
    for s in range(len(sets)):
        k, e = _size(sets, s), 0
        for p in range(k):
            for q in range(p + 1):
                K[p, q], e = R[np.uint32(slots[s, e])], e + 1
            row[p], moved[p] = -K[p, 0], 0.0
        _factor(K, k)
        left, row[0], e = max(1 + JITTER - _solve(K, k, row), JITTER), 1.0, 0
        for p in range(k):
            for q in range(p):
                own = dR[np.uint32(slots[s, e + q])]
                moved[p] -= own * row[q]
                moved[q] -= own * row[p]
            e += p + 1
        share = 0.0  # half the derivative of -log(left)
        for p in range(k):
            share += moved[p] * row[p] / (2 * left)
        _solve(K, k, moved)
        scale, moved[0], slope, e = 1 / np.sqrt(left), 0.0, slope + 2 * share, 0
        for p in range(k):
            moved[p], row[p] = (moved[p] + share * row[p]) * scale, row[p] * scale
            B[s, p] = row[p]
            for q in range(p + 1):
                at, e = np.uint32(slots[s, e]), e + 1
                Q[at] += row[p] * row[q]
                dQ[at] += moved[p] * row[q] + row[p] * moved[q]
    return slope


@kernel
def spans(places: Floats, points: Floats, sets: Ints, out: Floats) -> None:
    """The distances within each new place's set, by rows of a triangle. The place itself is the first."""
    for s in range(len(sets)):
        e = 0
        for p in range(_size(sets, s)):
            for q in range(p):
                total = 0.0
                for c in range(points.shape[1]):
                    total += (points[sets[s, p], c] - (points[sets[s, q], c] if q else places[s, c])) ** 2
                out[s, e], e = np.sqrt(total), e + 1
        out[s, e:] = 0


@inlined
def _square(a: Floats, i: int, b: Floats, j: int) -> float:
    total = 0.0
    for c in range(a.shape[1]):
        total += (a[i, c] - b[j, c]) ** 2
    return total


@kernel
def _is_apart(points: Floats, site: int, others: Ints, least: float) -> bool:
    q = len(others)
    while q and _square(points, site, points, others[q - 1]) > least:
        q -= 1
    return q == 0


@kernel
def spread_out(places: Floats, points: Floats, nearest: int, apart: float, sets: Ints) -> int:
    """Thins each new place's set beyond its nearest, and returns the largest size that is left.

    A site screens those near it, and the more so the further it lies beyond the place's own nearest.
    """
    width, close = 1, nearest if nearest < 4 else 4
    for s in range(len(sets)):
        near, k = _square(places, s, points, sets[s, close]), nearest + 1
        for p in range(nearest + 1, _size(sets, s)):
            site = sets[s, p]
            far = _square(places, s, points, site)
            if _is_apart(points, site, sets[s, 1:k], far * min(apart * apart * far / near, 0.8)):
                sets[s, k] = site
                k += 1
        sets[s, k:] = -1
        width = max(width, k)
    return width


@vector_kernel
def krige(sets: Ints, R: Floats, weights: Floats) -> None:
    """From the correlations at `spans`, each place's variance that is left, and then its weights."""
    K, row = np.empty((sets.shape[1], sets.shape[1])), np.empty(sets.shape[1])
    for s in range(len(sets)):
        k, e = _size(sets, s), 0
        for p in range(1, k):
            for q in range(p):
                K[p, q] = R[s, np.uint64(e + q)]
            K[p, p], row[p], e = 1.0, K[p, 0], e + p
        _factor(K, k)
        row[0] = max(1 - _solve(K, k, row), 0)
        for p in range(k):
            weights[s, p] = row[p]


@kernel
def sweep(sets: Ints, order: Ints, B: Floats, transposed: bool, v: Floats) -> None:
    """In place, the solution with B or with its transpose."""
    for step in range(len(order)):
        s = order[len(order) - 1 - step if transposed else step]
        for c in range(v.shape[1] * transposed):
            v[s, c] /= B[s, 0]
        for p in range(1, _size(sets, s)):
            to, source = (sets[s, p], s) if transposed else (s, sets[s, p])
            for c in range(v.shape[1]):
                v[to, c] -= B[s, p] * v[source, c]
        for c in range(v.shape[1] * (not transposed)):
            v[s, c] /= B[s, 0]


@kernel
def multiply(i: Ints, j: Ints, values: Floats, v: Floats, out: Floats) -> None:
    for e in range(len(i)):
        a, b = np.uint32(i[e]), np.uint32(j[e])
        for c in range(v.shape[1]):
            out[a, c] += values[e] * v[b, c]
            out[b, c] += values[e] * v[a, c] if a != b else 0.0
