"""Compiled steps of a sparse LDL' factor, over runs of small supernodes. Large ones go to BLAS between the runs.

A panel holds the pivots on its diagonal, and the unit factor below that.
"""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.compiler import kernel, vector_kernel
from bigglmm.kernels.search import bisect


@kernel
def locate(first: Ints, starts: Ints, at: Ints, rows: Ints, owner: Ints, a: Ints, b: Ints, out: Ints) -> None:
    for e in range(len(out)):
        column, row = (a[e], b[e]) if a[e] < b[e] else (b[e], a[e])
        s = owner[column]
        inside = row < first[s + 1]
        p = starts[s] + row - first[s] if inside else bisect(rows, starts[s], starts[s + 1], row)
        out[e] = at[s] + (p - starts[s]) * (first[s + 1] - first[s]) + column - first[s] if rows[p] == row else -1


@kernel
def _places(first: Ints, starts: Ints, at: Ints, rows: Ints, owner: Ints, p: int, end: int, out: Ints) -> int:
    """Of rows[p:end], the first few are columns of one later supernode. Returns their number.

    Entry (rows[p + k], rows[p + c]) of that supernode is then stored at out[k] + rows[p + c].
    """
    s, count = owner[rows[p]], 0
    width, q = first[s + 1] - first[s], starts[s]
    for k in range(end - p):
        row = rows[np.uint64(p + k)]
        if row < first[s + 1]:
            q, count = starts[s] + row - first[s], count + 1
        else:
            q = q + 1 if rows[np.uint64(q + 1)] == row else bisect(rows, q, starts[s + 1], row)
        out[k] = at[s] + (q - starts[s]) * width - first[s]
    return count


@vector_kernel
def signed_root(square: Floats, first: int, end: int) -> bool:
    """In place, the lower R for which it is RSR', where S is -1 from `first` to `end`; False if there is none."""
    for i in range(len(square)):
        for j in range(i + 1):
            total = square[i, j]
            for m in range(j):
                total -= square[i, m] * square[j, m] * (-1.0 if first <= m < end else 1.0)
            total = -total if first <= j < end else total
            if i == j and not total > 0:
                return False
            square[i, j] = np.sqrt(total) if i == j else total / square[j, j]
    return True


@kernel
def eliminate(
    first: Ints,
    starts: Ints,
    at: Ints,
    rows: Ints,
    owner: Ints,
    low: int,
    high: int,
    x: Floats,
    update: Floats,
    least: Floats,
    places: Ints,
    end: int,
    beyond: Floats,
) -> None:
    """Factors these supernodes in place, and takes each one's part from the later ones.

    update: unless it is empty, the first is factored already, and this is its part.
    least: unless it is empty, the pivot at or below which a column is removed, by making that pivot infinite.
    beyond: stands for x in the supernodes from `end` on.
    """
    for s in range(low, high):
        w, h, o = first[s + 1] - first[s], starts[s + 1] - starts[s], at[s]
        given = s == low and len(update) > 0
        for c in range(0 if given else w):
            pivot = x[o + c * w + c]
            if len(least) and pivot <= least[first[s] + c]:
                pivot = x[o + c * w + c] = np.inf
            for k in range(h - 1, c, -1):
                entry = x[np.uint64(o + k * w + c)] / pivot
                for m in range(c + 1, w if k >= w else k + 1):
                    x[np.uint64(o + k * w + m)] -= entry * x[np.uint64(o + m * w + c)]
                x[np.uint64(o + k * w + c)] = entry
        p = w
        while p < h:
            own = starts[s] + p
            count = _places(first, starts, at, rows, owner, own, starts[s + 1], places)
            into = x if owner[rows[own]] < end else beyond
            for k in range(h - p):
                base, n = places[k], k + 1 if k < count else count
                if given:
                    for c in range(n):
                        into[np.uint64(base + rows[np.uint64(own + c)])] -= update[p - w + k, np.uint64(p - w + c)]
                    continue
                for m in range(w):
                    left = x[np.uint64(o + (p + k) * w + m)]
                    scale = left * x[np.uint64(o + m * w + m)] if left != 0 else 0.0  # a pivot may be infinite
                    for c in range(n):
                        other = x[np.uint64(o + (p + c) * w + m)]
                        into[np.uint64(base + rows[np.uint64(own + c)])] -= scale * other
            p += count


@kernel
def select(
    first: Ints,
    starts: Ints,
    at: Ints,
    rows: Ints,
    owner: Ints,
    low: int,
    high: int,
    x: Floats,
    z: Floats,
    block: Floats,
    places: Ints,
) -> None:
    """Fills these supernodes of the inverse z, which are 0 so far, from the later ones.

    block: unless it is empty, the first is left out, and this gets the inverse among its rows below the diagonal.
    """
    for s in range(high - 1, low - 1, -1):
        w, h, o = first[s + 1] - first[s], starts[s + 1] - starts[s], at[s]
        wanted, p = s == low and len(block) > 0, w
        while p < h:
            own = starts[s] + p
            count = _places(first, starts, at, rows, owner, own, starts[s + 1], places)
            for k in range(h - p):
                base, n = places[k], k + 1 if k < count else count
                if wanted:
                    for c in range(n):
                        block[p - w + k, np.uint64(p - w + c)] = z[np.uint64(base + rows[np.uint64(own + c)])]
                    continue
                for m in range(w):
                    entry, total = x[np.uint64(o + (p + k) * w + m)], 0.0
                    for c in range(n):
                        known, there = z[np.uint64(base + rows[np.uint64(own + c)])], np.uint64(o + (p + c) * w + m)
                        total += known * x[there]
                        z[there] -= known * entry if c != k else 0.0
                    z[np.uint64(o + (p + k) * w + m)] -= total
            p += count
        for c in range(-1 if wanted else w - 1, -1, -1):
            for k in range(h - 1, c - 1, -1):
                total = 1 / x[o + c * w + c] if k == c else 0.0
                for m in range(c + 1, w if k >= w else h):
                    total -= z[np.uint64(o + (k * w + m if m < k else m * w + k))] * x[np.uint64(o + m * w + c)]
                z[np.uint64(o + k * w + c)] += total


@vector_kernel
def substitute(starts: Ints, at: Ints, first: Ints, nodes: Ints, low: int, high: int, x: Floats, b: Floats) -> None:
    """Through these supernodes: forward, or if `high` is the lesser, back. nodes: the row of b for each of `rows`."""
    n = b.shape[1]
    for s in range(low, high):
        w, o, own = first[s + 1] - first[s], at[s], starts[s]
        for k in range(1, starts[s + 1] - own):
            i = np.uint32(nodes[np.uint64(own + k)])
            for c in range(k if k < w else w):
                j, entry = np.uint32(nodes[np.uint64(own + c)]), x[np.uint64(o + k * w + c)]
                if n == 1:
                    b[i, 0] -= entry * b[j, 0]
                else:
                    for m in range(n):
                        b[i, m] -= entry * b[j, m]
    for s in range(low - 1, high - 1, -1):
        w, o, own = first[s + 1] - first[s], at[s], starts[s]
        for c in range(w):
            j, entry = np.uint32(nodes[np.uint64(own + c)]), 1 / x[np.uint64(o + c * w + c)]
            for m in range(n):
                b[j, m] *= entry
        for k in range(starts[s + 1] - own - 1, 0, -1):
            i = np.uint32(nodes[np.uint64(own + k)])
            for c in range(k if k < w else w):
                j, entry = np.uint32(nodes[np.uint64(own + c)]), x[np.uint64(o + k * w + c)]
                if n == 1:
                    b[j, 0] -= entry * b[i, 0]
                else:
                    for m in range(n):
                        b[j, m] -= entry * b[i, m]


@vector_kernel
def substitute_wide(
    starts: Ints, at: Ints, first: Ints, nodes: Ints, low: int, high: int, x: Floats, b: Floats, own: Floats
) -> None:
    """The same for a few columns of b, with loops along the panels' rows. own: room for a supernode's part of b."""
    for step in range(abs(high - low)):
        s = low + step if low < high else low - 1 - step
        w, h, o, start = first[s + 1] - first[s], starts[s + 1] - starts[s], at[s], starts[s]
        if low < high:
            for k in range(h):
                i, row = np.uint32(nodes[np.uint64(start + k)]), np.uint64(o + k * w)
                for m in range(b.shape[1]):
                    total = 0.0
                    for c in range(np.uint64(min(k, w))):
                        total += x[row + c] * own[m, c]
                    b[i, m] -= total
                    if k < w:
                        own[m, k] = b[i, m]
            continue
        for m in range(b.shape[1]):
            for k in range(w):
                own[m, k] = b[np.uint32(nodes[np.uint64(start + k)]), m] / x[np.uint64(o + k * w + k)]
        for k in range(h - 1, -1, -1):
            i, row = np.uint32(nodes[np.uint64(start + k)]), np.uint64(o + k * w)
            for m in range(b.shape[1]):
                if k < w:
                    b[i, m] = own[m, k]
                known = b[i, m]
                for c in range(np.uint64(min(k, w))):
                    own[m, c] -= x[row + c] * known
