"""The loops of a pass, which add each row's products to small tables by its codes.

`codes` is (n_keys, n_rows) and `numbers` is (n_numbers, n_rows). The records below name their rows. A key of -1
stands for a table or slot without that key, and a number of -1 for the constant 1.

A table has a cell for each code of its major key, or for each pair of that and its minor key's, and a cell holds the
sums of some products. A compressed table has cells only for the pairs that occur: its part of `starts` gives, for
each major code, the run of `minors` that holds its sorted minor codes.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.compiler import kernel, vector_kernel
from bigglmm.kernels.instructions import add_at
from bigglmm.kernels.search import bisect

RUN = 1024  # rows whose products stay in the nearest caches
_PADDING = 72  # floats between the rows of a workspace, which then do not compete for the same cache lines

# The columns of `slots`, each of which adds a coefficient times a number to eta.
SLOT_KEY = 0
SLOT_NUMBER = 1
SLOT_START = 2  # of its coefficients, which go by the key's code

# The columns of `tables`.
TABLE_MAJOR = 0
TABLE_MINOR = 1
TABLE_N_MINORS = 2  # the minor key's number of codes, or 1 without such a key
TABLE_INDEX = 3  # where its part of `starts` begins, or -1 if it is not compressed
TABLE_START = 4  # in the sums
TABLE_FIRST_PRODUCT = 5
TABLE_N_PRODUCTS = 6
TABLE_FIRST_CELL = 7  # the first that the sums hold, where a chunk keeps only its part of the table
TABLE_COLUMNS = 8

# The columns of `products`, each of which is a source times two numbers.
PRODUCT_KIND, PRODUCT_LEFT, PRODUCT_RIGHT = range(3)
# The kinds of source. From FURTHER on they are the rows of `further`: each further predictor's score, and then its
# weights with the predictors up to itself.
SCORE, WEIGHT, FURTHER = range(3)


@vector_kernel
def predictor(codes: Ints, numbers: Floats, slots: Ints, coefficients: Floats, eta: Floats) -> None:
    """Add every slot to eta."""
    for first in range(0, len(eta), 2 * RUN):
        out = eta[first : first + 2 * RUN]
        for s in range(len(slots)):
            key = slots[s, SLOT_KEY]
            number = slots[s, SLOT_NUMBER]
            start = np.uint64(slots[s, SLOT_START])
            if key < 0:
                coefficient = coefficients[start]
                for i in range(len(out)):
                    out[i] += coefficient if number < 0 else coefficient * numbers[number, np.uint64(first + i)]
            else:
                for i in range(len(out)):
                    effect = coefficients[start + np.uint64(codes[key, np.uint64(first + i)])]
                    out[i] += effect if number < 0 else effect * numbers[number, np.uint64(first + i)]


@kernel
def cells_of(codes: Ints, tables: Ints, t: int, starts: Ints, minors: Ints, first: int, n: int, out: Ints) -> None:
    """Fill `out` with where the cell of each of n rows from `first` on lies, counted from the start of table t."""
    major = tables[t, TABLE_MAJOR]
    minor = tables[t, TABLE_MINOR]
    index = tables[t, TABLE_INDEX]
    first_cell = np.uint32(tables[t, TABLE_FIRST_CELL])
    n_minors = np.uint32(tables[t, TABLE_N_MINORS])
    n_products = np.uint32(tables[t, TABLE_N_PRODUCTS])
    if index < 0:
        for i in range(n):
            row = np.uint64(first + i)
            cell = np.uint32(0 if major < 0 else codes[major, row]) * n_minors - first_cell
            out[i] = (cell + np.uint32(0 if minor < 0 else codes[minor, row])) * n_products
    else:
        pair = -1
        for i in range(n):
            row = np.uint64(first + i)
            at = np.uint64(index + codes[major, row])
            wanted = codes[minor, row]
            low = starts[at]
            end = starts[at + np.uint64(1)]
            pair += 1  # this is right if the rows are sorted
            if not (low <= pair < end and minors[np.uint64(pair)] == wanted):
                pair = bisect(minors, low, end, wanted)
            out[i] = (pair - starts[index] - first_cell) * n_products


def workspace() -> tuple[Ints, Floats]:
    """Return space for the cells of a run of rows, and for four of its products."""
    return np.empty(RUN, np.uint32), np.empty((4, RUN + _PADDING))


@vector_kernel
def accumulate(
    codes: Ints,
    numbers: Floats,
    score: Floats,
    weight: Floats,
    further: Floats,
    tables: Ints,
    products: Ints,
    starts: Ints,
    minors: Ints,
    cells: Ints,
    values: Floats,
    sums: Floats,
) -> None:
    """Add every row's products to its cell of every table. `cells` and `values` come from `workspace`."""
    for first in range(0, len(score), RUN):
        n = RUN if first + RUN < len(score) else len(score) - first
        for t in range(len(tables)):
            n_products = tables[t, TABLE_N_PRODUCTS]
            has_key = tables[t, TABLE_MAJOR] >= 0
            if has_key:
                cells_of(codes, tables, t, starts, minors, first, n, cells)
            for n_done in range(0, n_products, 4):
                # Work out up to four products along the rows. A table of one cell needs only their totals.
                n_lanes = 4 if n_done + 4 < n_products else n_products - n_done
                start = tables[t, TABLE_START] + n_done
                for lane in range(n_lanes):
                    j = tables[t, TABLE_FIRST_PRODUCT] + n_done + lane
                    kind = products[j, PRODUCT_KIND]
                    left = products[j, PRODUCT_LEFT]
                    right = products[j, PRODUCT_RIGHT]
                    source = score if kind == SCORE else weight
                    if kind >= FURTHER:
                        source = further[kind - FURTHER]
                    total = 0.0
                    for i in range(n):
                        row = np.uint64(first + i)
                        value = source[row] * (1.0 if left < 0 else numbers[left, row])
                        value *= 1.0 if right < 0 else numbers[right, row]
                        values[lane, i] = value
                        total += value
                    if not has_key:
                        sums[start + lane] += total
                if not has_key:
                    continue

                # Add them to each row's cell, with one vector instruction where possible.
                out = sums[start:]
                p, q, r, s = values[0], values[1], values[2], values[3]
                if n_lanes == 4:
                    for i in range(n):
                        add_at(out, np.uint64(cells[i]), (p[i], q[i], r[i], s[i]))
                elif n_lanes == 3:
                    for i in range(n):
                        at = np.uint64(cells[i])
                        third = r[i]
                        add_at(out, at, (p[i], q[i]))
                        out[at + np.uint64(2)] += third
                elif n_lanes == 2:
                    for i in range(n):
                        add_at(out, np.uint64(cells[i]), (p[i], q[i]))
                else:
                    for i in range(n):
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
    """Add to h each row's products of the kind WEIGHT, at a weight of 1, times its cells' `entries`.

    This is the adjoint of `accumulate` in the weights, and gives the rows' leverages.
    """
    for first in range(0, len(h), RUN):
        n = RUN if first + RUN < len(h) else len(h) - first
        for t in range(len(tables)):
            cells_of(codes, tables, t, starts, minors, first, n, cells)
            for j in range(tables[t, TABLE_N_PRODUCTS]):
                product = tables[t, TABLE_FIRST_PRODUCT] + j
                if products[product, PRODUCT_KIND] != WEIGHT:
                    continue
                start = tables[t, TABLE_START] + j
                left = products[product, PRODUCT_LEFT]
                right = products[product, PRODUCT_RIGHT]
                for i in range(n):
                    row = np.uint64(first + i)
                    value = entries[np.uint64(start + cells[i])] * (1.0 if left < 0 else numbers[left, row])
                    h[row] += value * (1.0 if right < 0 else numbers[right, row])


@kernel
def _transfer(sources: Ints, targets: Ints, values: Floats, out: Floats) -> None:
    for e in range(len(sources)):
        out[np.uint64(targets[e])] += values[np.uint64(sources[e])]


def transfer(links: Sequence[Ints], values: Floats, size: int) -> Floats:
    """Return the sum, at each of `size` targets, of the values at its sources. `links` is (sources, targets)."""
    sources, targets = links
    out = np.zeros(size)
    _transfer(sources, targets, values, out)
    return out
