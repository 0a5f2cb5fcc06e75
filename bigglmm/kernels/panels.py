"""The steps of a sparse LDL' factor, over runs of small supernodes. Large ones go to BLAS between the runs.

Supernode s has the columns from first[s], and the sorted rows from rows[starts[s]], which begin with those columns.
Its panel, of those rows by those columns, is stored by rows from offsets[s]. It holds the pivots on its diagonal, and
the unit factor below that. `supernode_of` is the supernode of each column. The selected inverse is stored as L is.
"""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.compiler import kernel, vector_kernel
from bigglmm.kernels.search import bisect


@kernel
def locate(
    first: Ints, starts: Ints, offsets: Ints, rows: Ints, supernode_of: Ints, i: Ints, j: Ints, out: Ints
) -> None:
    """Fill `out` with where each entry (i, j) or its mirror image is stored, or with -1 if neither is."""
    for e in range(len(out)):
        column = i[e] if i[e] < j[e] else j[e]
        row = j[e] if i[e] < j[e] else i[e]
        s = supernode_of[column]
        is_in_square = row < first[s + 1]
        p = starts[s] + row - first[s] if is_in_square else bisect(rows, starts[s], starts[s + 1], row)
        width = first[s + 1] - first[s]
        out[e] = offsets[s] + (p - starts[s]) * width + column - first[s] if rows[p] == row else -1


@kernel
def _find_targets(
    first: Ints, starts: Ints, offsets: Ints, rows: Ints, supernode_of: Ints, p: int, end: int, out: Ints
) -> int:
    """Return how many of rows[p:end], from the first on, are columns of one later supernode, and find them there.

    Entry (rows[p + k], rows[p + c]) of that supernode is then stored at out[k] + rows[p + c].
    """
    s = supernode_of[rows[p]]
    width = first[s + 1] - first[s]
    n_columns = 0
    q = starts[s]
    for k in range(end - p):
        row = rows[np.uint64(p + k)]
        if row < first[s + 1]:
            q = starts[s] + row - first[s]
            n_columns += 1
        else:
            q = q + 1 if rows[np.uint64(q + 1)] == row else bisect(rows, q, starts[s + 1], row)
        out[k] = offsets[s] + (q - starts[s]) * width - first[s]
    return n_columns


@vector_kernel
def signed_cholesky(square: Floats, first: int, end: int) -> bool:
    """Overwrite a lower triangle with the R for which it is RSR', and return whether there is one.

    S is diagonal, with -1 from `first` to `end` and 1 elsewhere.
    """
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
    offsets: Ints,
    rows: Ints,
    supernode_of: Ints,
    low: int,
    high: int,
    L: Floats,
    update: Floats,
    least_pivots: Floats,
    targets: Ints,
    end: int,
    beyond: Floats,
) -> None:
    """Factor the supernodes from `low` up to `high` in place, and subtract each one's part from the later ones.

    Unless `update` is empty, the first is factored already, and that is its part. Unless `least_pivots` is empty, a
    column whose pivot is at or below its value there is removed, by making that pivot infinite. `targets` is space
    for the rows of one supernode. `beyond` stands for L in the supernodes from `end` on.
    """
    for s in range(low, high):
        width = first[s + 1] - first[s]
        height = starts[s + 1] - starts[s]
        offset = offsets[s]
        is_factored = s == low and len(update) > 0

        if not is_factored:
            for c in range(width):
                pivot = L[offset + c * width + c]
                if len(least_pivots) and pivot <= least_pivots[first[s] + c]:
                    pivot = np.inf
                    L[offset + c * width + c] = pivot
                # From the last row up, so that the rows above are not yet divided by the pivot.
                for k in range(height - 1, c, -1):
                    entry = L[np.uint64(offset + k * width + c)] / pivot
                    for m in range(c + 1, width if k >= width else k + 1):
                        L[np.uint64(offset + k * width + m)] -= entry * L[np.uint64(offset + m * width + c)]
                    L[np.uint64(offset + k * width + c)] = entry

        # Subtract L D L' over the rows below the square, from one later supernode at a time.
        p = width
        while p < height:
            start = starts[s] + p
            n_columns = _find_targets(first, starts, offsets, rows, supernode_of, start, starts[s + 1], targets)
            later = L if supernode_of[rows[start]] < end else beyond
            for k in range(height - p):
                target = targets[k]
                n = k + 1 if k < n_columns else n_columns
                if is_factored:
                    for c in range(n):
                        part = update[p - width + k, np.uint64(p - width + c)]
                        later[np.uint64(target + rows[np.uint64(start + c)])] -= part
                    continue
                for m in range(width):
                    left = L[np.uint64(offset + (p + k) * width + m)]
                    # A removed column has zeros under an infinite pivot.
                    scale = left * L[np.uint64(offset + m * width + m)] if left != 0 else 0.0
                    for c in range(n):
                        right = L[np.uint64(offset + (p + c) * width + m)]
                        later[np.uint64(target + rows[np.uint64(start + c)])] -= scale * right
            p += n_columns


@kernel
def invert(
    first: Ints,
    starts: Ints,
    offsets: Ints,
    rows: Ints,
    supernode_of: Ints,
    low: int,
    high: int,
    L: Floats,
    inverse: Floats,
    block: Floats,
    targets: Ints,
) -> None:
    """Fill the supernodes from `low` up to `high` of the selected inverse, which are 0 so far, from the later ones.

    Unless `block` is empty, the first of them is left to BLAS, and `block` gets the lower triangle of the inverse
    among its rows below the square. `targets` is space for the rows of one supernode.
    """
    for s in range(high - 1, low - 1, -1):
        width = first[s + 1] - first[s]
        height = starts[s + 1] - starts[s]
        offset = offsets[s]
        only_gathers = s == low and len(block) > 0

        # Below the square, start from minus the later inverse times L, with one later supernode at a time.
        p = width
        while p < height:
            start = starts[s] + p
            n_columns = _find_targets(first, starts, offsets, rows, supernode_of, start, starts[s + 1], targets)
            for k in range(height - p):
                target = targets[k]
                n = k + 1 if k < n_columns else n_columns
                if only_gathers:
                    for c in range(n):
                        known = inverse[np.uint64(target + rows[np.uint64(start + c)])]
                        block[p - width + k, np.uint64(p - width + c)] = known
                    continue
                for m in range(width):
                    entry = L[np.uint64(offset + (p + k) * width + m)]
                    total = 0.0
                    for c in range(n):
                        known = inverse[np.uint64(target + rows[np.uint64(start + c)])]
                        mirrored = np.uint64(offset + (p + c) * width + m)
                        total += known * L[mirrored]
                        inverse[mirrored] -= known * entry if c != k else 0.0
                    inverse[np.uint64(offset + (p + k) * width + m)] -= total
            p += n_columns
        if only_gathers:
            continue

        # Takahashi's recurrence adds what comes from within the panel, from its last column to its first.
        for c in range(width - 1, -1, -1):
            for k in range(height - 1, c - 1, -1):
                total = 1 / L[offset + c * width + c] if k == c else 0.0
                for m in range(c + 1, width if k >= width else height):
                    lower = k * width + m if m < k else m * width + k
                    total -= inverse[np.uint64(offset + lower)] * L[np.uint64(offset + m * width + c)]
                inverse[np.uint64(offset + k * width + c)] += total


@vector_kernel
def substitute(
    first: Ints, starts: Ints, offsets: Ints, unknowns: Ints, begin: int, end: int, L: Floats, b: Floats
) -> None:
    """Substitute in b, (n, k), through the supernodes between `begin` and `end`.

    If `begin` is the lesser it goes forward and solves with L. Otherwise it goes backward and solves with D L'.
    `unknowns` is b's row for each of `rows`.
    """
    n_sides = b.shape[1]
    for s in range(begin, end):
        width = first[s + 1] - first[s]
        offset = offsets[s]
        start = starts[s]
        for k in range(1, starts[s + 1] - start):
            i = np.uint32(unknowns[np.uint64(start + k)])
            for c in range(k if k < width else width):
                j = np.uint32(unknowns[np.uint64(start + c)])
                entry = L[np.uint64(offset + k * width + c)]
                if n_sides == 1:
                    b[i, 0] -= entry * b[j, 0]
                else:
                    for m in range(n_sides):
                        b[i, m] -= entry * b[j, m]

    for s in range(begin - 1, end - 1, -1):
        width = first[s + 1] - first[s]
        offset = offsets[s]
        start = starts[s]
        for c in range(width):
            j = np.uint32(unknowns[np.uint64(start + c)])
            reciprocal = 1 / L[np.uint64(offset + c * width + c)]
            for m in range(n_sides):
                b[j, m] *= reciprocal
        for k in range(starts[s + 1] - start - 1, 0, -1):
            i = np.uint32(unknowns[np.uint64(start + k)])
            for c in range(k if k < width else width):
                j = np.uint32(unknowns[np.uint64(start + c)])
                entry = L[np.uint64(offset + k * width + c)]
                if n_sides == 1:
                    b[j, 0] -= entry * b[i, 0]
                else:
                    for m in range(n_sides):
                        b[j, m] -= entry * b[i, m]


@vector_kernel
def substitute_wide(
    first: Ints, starts: Ints, offsets: Ints, unknowns: Ints, begin: int, end: int, L: Floats, b: Floats, part: Floats
) -> None:
    """Do what `substitute` does for a few columns of b, with the inner loops along the rows of wide panels.

    `part`, (k, widest panel), is space for b at one supernode's columns.
    """
    for step in range(abs(end - begin)):
        s = begin + step if begin < end else begin - 1 - step
        width = first[s + 1] - first[s]
        height = starts[s + 1] - starts[s]
        offset = offsets[s]
        start = starts[s]
        if begin < end:
            for k in range(height):
                i = np.uint32(unknowns[np.uint64(start + k)])
                row = np.uint64(offset + k * width)
                for m in range(b.shape[1]):
                    total = 0.0
                    for c in range(np.uint64(min(k, width))):
                        total += L[row + c] * part[m, c]
                    b[i, m] -= total
                    if k < width:
                        part[m, k] = b[i, m]
        else:
            for m in range(b.shape[1]):
                for k in range(width):
                    pivot = L[np.uint64(offset + k * width + k)]
                    part[m, k] = b[np.uint32(unknowns[np.uint64(start + k)]), m] / pivot
            for k in range(height - 1, -1, -1):
                i = np.uint32(unknowns[np.uint64(start + k)])
                row = np.uint64(offset + k * width)
                for m in range(b.shape[1]):
                    if k < width:
                        b[i, m] = part[m, k]
                    known = b[i, m]
                    for c in range(np.uint64(min(k, width))):
                        part[m, c] -= L[row + c] * known
