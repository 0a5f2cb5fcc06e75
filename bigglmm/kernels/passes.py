"""The compiled loops of a pass. A row of -1 in place of a key or a number stands for a constant."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.compiler import kernel, vector_kernel
from bigglmm.kernels.instructions import add_at
from bigglmm.kernels.search import bisect

RUN = 1024  # rows whose products stay in the nearest caches


@vector_kernel
def predictor(codes: Ints, numbers: Floats, slots: Ints, coefficients: Floats, eta: Floats) -> None:
    """Adds each slot (key, number, start of its coefficients) to eta."""
    for first in range(0, len(eta), 2 * RUN):
        out = eta[first : first + 2 * RUN]
        for s in range(len(slots)):
            key, number, start = slots[s, 0], slots[s, 1], np.uint64(slots[s, 2])
            if key < 0:
                slope = coefficients[start]
                for i in range(len(out)):
                    out[i] += slope if number < 0 else slope * numbers[number, np.uint64(first + i)]
            else:
                for i in range(len(out)):
                    own = coefficients[start + np.uint64(codes[key, np.uint64(first + i)])]
                    out[i] += own if number < 0 else own * numbers[number, np.uint64(first + i)]


@kernel
def cells_of(codes: Ints, tables: Ints, t: int, starts: Ints, minors: Ints, first: int, n: int, out: Ints) -> None:
    """Where each row's cell lies in a table."""
    major, minor, place, origin = tables[t, 0], tables[t, 1], tables[t, 3], np.uint32(tables[t, 7])
    width, count = np.uint32(tables[t, 2]), np.uint32(tables[t, 6])
    if place < 0:
        for i in range(n):
            row = np.uint64(first + i)
            cell = np.uint32(0 if major < 0 else codes[major, row]) * width - origin
            out[i] = (cell + np.uint32(0 if minor < 0 else codes[minor, row])) * count
    else:
        found = -1
        for i in range(n):
            row = np.uint64(first + i)
            own, wanted = np.uint64(place + codes[major, row]), codes[minor, row]
            low, end, found = starts[own], starts[own + np.uint64(1)], found + 1
            if not (low <= found < end and minors[np.uint64(found)] == wanted):  # as it is if the rows are sorted
                found = bisect(minors, low, end, wanted)
            out[i] = (found - starts[place] - origin) * count


def room() -> tuple[Ints, Floats]:
    """For the cells of a run, and for four of its products, spaced so as not to compete for the same cache lines."""
    return np.empty(RUN, np.uint32), np.empty((4, RUN + 72))


@vector_kernel
def accumulate(
    codes: Ints,
    numbers: Floats,
    score: Floats,
    weight: Floats,
    zeros: Floats,
    tables: Ints,
    products: Ints,
    starts: Ints,
    minors: Ints,
    cells: Ints,
    space: Floats,
    sums: Floats,
) -> None:
    """Adds every row's products to its cell of every table. cells, space: from `room`.

    A table is (major key, minor key, minor's size, place in `starts`, start in `sums`, first product, count, first
    cell). A product is (kind, number, number), of the kind 0 for the score, 1 for the weight, and from 2 on for the
    rows of `zeros`: each further predictor's score, and then its weights with the predictors up to itself.
    """
    for first in range(0, len(score), RUN):
        n = RUN if first + RUN < len(score) else len(score) - first
        for t in range(len(tables)):
            count, keyed = tables[t, 6], tables[t, 0] >= 0
            if keyed:
                cells_of(codes, tables, t, starts, minors, first, n, cells)
            for done in range(0, count, 4):
                group, start = 4 if done + 4 < count else count - done, tables[t, 4] + done
                for g in range(group):
                    j = tables[t, 5] + done + g
                    kind, a, b, total = products[j, 0], products[j, 1], products[j, 2], 0.0
                    source = zeros[kind - 2] if kind > 1 else weight if kind else score
                    for i in range(n):
                        row = np.uint64(first + i)
                        value = source[row] * (1.0 if a < 0 else numbers[a, row])
                        space[g, i] = value = value * (1.0 if b < 0 else numbers[b, row])
                        total += value
                    if not keyed:
                        sums[start + g] += total
                out, rows = sums[start:], n if keyed else 0
                p, q, r, s = space[0], space[1], space[2], space[3]
                if group == 4:
                    for i in range(rows):
                        add_at(out, np.uint64(cells[i]), (p[i], q[i], r[i], s[i]))
                elif group == 3:
                    for i in range(rows):
                        at, last = np.uint64(cells[i]), r[i]
                        add_at(out, at, (p[i], q[i]))
                        out[at + np.uint64(2)] += last
                elif group == 2:
                    for i in range(rows):
                        add_at(out, np.uint64(cells[i]), (p[i], q[i]))
                else:
                    for i in range(rows):
                        out[cells[i]] += p[i]


@vector_kernel
def gather(
    codes: Ints,
    numbers: Floats,
    tables: Ints,
    products: Ints,
    starts: Ints,
    minors: Ints,
    cells: Ints,
    entries: Floats,
    h: Floats,
) -> None:
    """The adjoint of `accumulate` in the weights: adds to h each row's products times its cells' entries."""
    for first in range(0, len(h), RUN):
        n = RUN if first + RUN < len(h) else len(h) - first
        for t in range(len(tables)):
            cells_of(codes, tables, t, starts, minors, first, n, cells)
            for j in range(tables[t, 6]):
                start, own = tables[t, 4] + j, tables[t, 5] + j
                a, b = products[own, 1], products[own, 2]
                for i in range(n if products[own, 0] == 1 else 0):
                    row = np.uint64(first + i)
                    value = entries[np.uint64(start + cells[i])] * (1.0 if a < 0 else numbers[a, row])
                    h[row] += value * (1.0 if b < 0 else numbers[b, row])


@kernel
def _transfer(sources: Ints, targets: Ints, values: Floats, out: Floats) -> None:
    for e in range(len(sources)):
        out[np.uint64(targets[e])] += values[np.uint64(sources[e])]


def transfer(links: Sequence[Ints], values: Floats, size: int) -> Floats:
    """links: sources and their targets. Gives the sum, at each target, of the values at its sources."""
    _transfer(links[0], links[1], values, out := np.zeros(size))
    return out
