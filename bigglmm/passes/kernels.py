"""The compiled loops of a pass. A row of -1 in place of a key or a number stands for a constant."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.compiled import kernel, vector_kernel
from bigglmm.linalg.factor import search

_RUN = 1024  # rows whose products stay in the nearest caches


@vector_kernel
def predictor(codes: Ints, numbers: Floats, slots: Ints, coefficients: Floats, eta: Floats) -> None:
    """Adds each slot (key, number, start of its coefficients) to eta."""
    for first in range(0, len(eta), 4 * _RUN):
        out = eta[first : first + 4 * _RUN]
        for s in range(len(slots)):
            key, number, table = slots[s, 0], slots[s, 1], coefficients[slots[s, 2] :]
            if key < 0 and number < 0:
                out += table[0]
            elif key < 0:
                x, slope = numbers[number, first:], table[0]
                for i in range(len(out)):
                    out[i] += slope * x[i]
            elif number < 0:
                code = codes[key, first:]
                for i in range(len(out)):
                    out[i] += table[np.uint32(code[i])]
            else:
                code, x = codes[key, first:], numbers[number, first:]
                for i in range(len(out)):
                    out[i] += table[np.uint32(code[i])] * x[i]


@kernel
def _cells(codes: Ints, table: Ints, starts: Ints, minors: Ints, first: int, out: Ints) -> None:
    major, minor, width, compressed = table[0], table[1], table[2], table[3]
    a = codes[major, first : first + len(out)]
    if minor < 0:
        for i in range(len(out)):
            out[i] = a[i]
    elif compressed < 0:
        b = codes[minor, first:]
        for i in range(len(out)):
            out[i] = np.uint32(a[i]) * np.uint32(width) + np.uint32(b[i])
    else:
        found = search(starts[compressed:], minors, a, codes[minor, first : first + len(out)])
        for i in range(len(out)):
            out[i] = found[i] - starts[compressed]


@vector_kernel
def _product(weights: Floats, numbers: Floats, a: int, b: int, first: int, out: Floats) -> None:
    if a < 0:
        for i in range(len(out)):
            out[i] = weights[i]
    elif b < 0:
        x = numbers[a, first:]
        for i in range(len(out)):
            out[i] = weights[i] * x[i]
    else:
        x, y = numbers[a, first:], numbers[b, first:]
        for i in range(len(out)):
            out[i] = weights[i] * x[i] * y[i]


@vector_kernel
def accumulate(
    codes: Ints,
    numbers: Floats,
    score: Floats,
    weight: Floats,
    tables: Ints,
    products: Ints,
    starts: Ints,
    minors: Ints,
    sums: Floats,
) -> None:
    """Adds every row's products to its cell of every table.

    A table is (major key, minor key, minor's size, place in `starts`, start in `sums`, first product, count).
    A product is (0 for the score or 1 for the weight, number, number).
    """
    cells, space = np.empty(_RUN, np.uint32), np.empty((4, _RUN))
    p, q, r, s = space[0], space[1], space[2], space[3]
    for first in range(0, len(score), _RUN):
        n = min(_RUN, len(score) - first)
        for table in tables:
            count, keyed = np.uint64(table[6]), table[0] >= 0
            if keyed:
                _cells(codes, table, starts, minors, first, cells[:n])
            for done in range(0, table[6], 4):
                group, out = min(4, table[6] - done), sums[table[4] + done :]
                for g in range(group):
                    kind, a, b = products[table[5] + done + g]
                    _product((weight if kind else score)[first:], numbers, a, b, first, space[g, :n])
                    if not keyed:
                        total = 0.0
                        for i in range(n):
                            total += space[g, i]
                        out[g] += total
                if not keyed:
                    continue
                one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
                for i in range(n):
                    at = cells[i] * count
                    out[at] += p[i]
                    if group > 1:
                        out[at + one] += q[i]
                    if group > 2:
                        out[at + two] += r[i]
                    if group > 3:
                        out[at + three] += s[i]


@vector_kernel
def gather(
    codes: Ints,
    numbers: Floats,
    tables: Ints,
    products: Ints,
    starts: Ints,
    minors: Ints,
    entries: Floats,
    h: Floats,
) -> None:
    """The adjoint of `accumulate` in the weights: adds to h each row's products times its cells' entries."""
    cells, ones, product = np.zeros(_RUN, np.uint32), np.ones(_RUN), np.empty(_RUN)
    for first in range(0, len(h), _RUN):
        out = h[first : first + _RUN]
        n = len(out)
        for table in tables:
            count = np.uint64(table[6])
            if table[0] >= 0:
                _cells(codes, table, starts, minors, first, cells[:n])
            else:
                cells[:] = 0
            for j in range(table[6]):
                kind, a, b = products[table[5] + j]
                if kind:
                    _product(ones, numbers, a, b, first, product[:n])
                    own = entries[table[4] + j :]
                    for i in range(n):
                        out[i] += own[cells[i] * count] * product[i]
