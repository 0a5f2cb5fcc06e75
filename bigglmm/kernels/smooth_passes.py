"""The loops of the smooths, which work out each row's B-splines as they go.

Those come in fours, called quads: one for a curve, and four for a surface. A smooth's table is as in
`kernels.accumulate`, and its products come in blocks: a quad times four multipliers, or times one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.compiler import vector_kernel
from bigglmm.kernels.instructions import LANES, add_4_scaled, add_outer, put_4_scaled, put_at, put_cubics
from bigglmm.kernels.passes import cells_of

RUN = 128  # rows whose quads stay in the nearest cache beside the tables
_QUAD = 4 * RUN + LANES  # numbers from one quad of a run to the next, which then do not compete for cache lines


def aligned(n: int) -> Floats:
    """Zeros that start a cache line, as a vector that straddles two costs twice."""
    space = np.zeros(n + LANES)
    return space[(first := -space.ctypes.data // 8 % LANES) : first + n]


def room(quads: int) -> Floats:
    """For so many quads of a run, and two to work in."""
    return aligned((quads + 2) * _QUAD)


class Smooths(NamedTuple):
    """forms: (key, x, z, by, its first row of `pieces`, codes), where x, z and by are numbers or -1.
    pieces: rows of `Spline.table`.
    """

    forms: Ints
    pieces: Floats

    @property
    def quads(self) -> int:
        return len(self.forms) + 3 * int((self.forms[:, 2] >= 0).sum())


class Blocks(NamedTuple):
    """blocks: (table, start in a cell, quad, quad of multipliers, lane), where a lane of -1 stands for all four.
    multipliers: for each of their quads, four (kind, number); or (-1, quad), for that quad times the weight.
    """

    blocks: Ints
    multipliers: Ints


@vector_kernel
def _fill(codes: Ints, numbers: Floats, forms: Ints, pieces: Floats, first: int, n: int, quads: Floats) -> None:
    at = 0
    for key, x, z, by, origin, size in forms:
        for margin in range(1 if z < 0 else 2):
            values, own = numbers[z if margin else x, first:], codes[key, first:]
            to, table = at if z < 0 else at + (4 + margin) * _QUAD, pieces[origin + margin * size :]
            for i in range(n):
                row = np.uint32(own[i])
                put_cubics(quads, to + 4 * i, (values[i] - table[row, 16]) * table[row, 17], table, 18 * np.int64(row))
            for i in range(0 if by < 0 or margin else n):
                put_4_scaled(quads, to + 4 * i, numbers[by, np.uint64(first + i)], quads, to + 4 * i)
        for i in range(0 if z < 0 else n):
            for j in range(4):
                left = quads[np.uint64(at + 4 * _QUAD + 4 * i + j)]
                put_4_scaled(quads, at + j * _QUAD + 4 * i, left, quads, at + 5 * _QUAD + 4 * i)
        at += _QUAD * (1 if z < 0 else 4)


@vector_kernel
def predictor(
    codes: Ints, numbers: Floats, forms: Ints, pieces: Floats, curves: Floats, quads: Floats, eta: Floats
) -> None:
    """Adds the smooths to eta. curves: for each quad in turn, four coefficients for each code."""
    for first in range(0, len(eta), RUN):
        n, quad, start = RUN if first + RUN < len(eta) else len(eta) - first, 0, 0
        _fill(codes, numbers, forms, pieces, first, n, quads)
        for key, _, z, _, _, size in forms:
            for _ in range(1 if z < 0 else 4):
                own, values, table, out = codes[key, first:], quads[quad * _QUAD :], curves[start:], eta[first:]
                for i in range(n):
                    at, total = np.uint64(4 * own[i]), 0.0
                    for j in range(4):
                        total += values[4 * i + j] * table[at + np.uint64(j)]
                    out[i] += total
                quad, start = quad + 1, start + 4 * size


@vector_kernel
def _multiply(
    sources: Floats, numbers: Floats, multipliers: Ints, quads: Floats, first: int, n: int, space: Floats, out: Floats
) -> None:
    """sources: of this run, for each kind."""
    for q in range(len(multipliers)):
        if multipliers[q, 0, 0] < 0:
            for i in range(n):
                put_4_scaled(out, q * _QUAD + 4 * i, sources[1, i], quads, multipliers[q, 0, 1] * _QUAD + 4 * i)
            continue
        for lane in range(4):
            kind, number = multipliers[q, lane]
            for i in range(n):
                space[lane, i] = sources[kind, i] * (1.0 if number < 0 else numbers[number, np.uint64(first + i)])
        for i in range(n):
            put_at(out, q * _QUAD + 4 * i, (space[0, i], space[1, i], space[2, i], space[3, i]))


@vector_kernel
def accumulate(
    codes: Ints,
    numbers: Floats,
    score: Floats,
    weight: Floats,
    zeros: Floats,
    tables: Ints,
    starts: Ints,
    minors: Ints,
    forms: Ints,
    pieces: Floats,
    blocks: Ints,
    multipliers: Ints,
    cells: Ints,
    space: Floats,
    quads: Floats,
    scaled: Floats,
    sources: Floats,
    sums: Floats,
) -> None:
    """As `kernels.accumulate`. quads, scaled: from `room`, the latter for the multipliers. sources: (5, RUN)."""
    for first in range(0, len(score), RUN):
        n, last = RUN if first + RUN < len(score) else len(score) - first, -1
        for kind in range(2 + len(zeros) if zeros.size else 2):
            source = zeros[kind - 2] if kind > 1 else weight if kind else score
            for i in range(n):
                sources[kind, i] = source[np.uint64(first + i)]
        _fill(codes, numbers, forms, pieces, first, n, quads)
        _multiply(sources, numbers, multipliers, quads, first, n, space, scaled)
        for t, start, quad, other, lane in blocks:
            if t != last:
                cells_of(codes, tables, t, starts, minors, first, n, cells)
            out, left, right, last = sums[tables[t, 4] + start :], scaled[other * _QUAD :], quads[quad * _QUAD :], t
            if lane < 0:
                for i in range(n):
                    add_outer(out, np.uint64(cells[i]), left, 4 * i, right, 4 * i)
            else:
                for i in range(n):
                    add_4_scaled(out, np.uint64(cells[i]), left[np.uint64(4 * i + lane)], right, 4 * i)


@vector_kernel
def gather(
    codes: Ints,
    numbers: Floats,
    tables: Ints,
    starts: Ints,
    minors: Ints,
    forms: Ints,
    pieces: Floats,
    blocks: Ints,
    multipliers: Ints,
    cells: Ints,
    space: Floats,
    quads: Floats,
    scaled: Floats,
    sources: Floats,
    images: Floats,
    entries: Floats,
    h: Floats,
) -> None:
    """As `kernels.gather`. images: where each row sums its cells' entries, which then meet its quads."""
    sources[:], sources[1] = 0, 1
    for first in range(0, len(h), RUN):
        n, last = RUN if first + RUN < len(h) else len(h) - first, -1
        _fill(codes, numbers, forms, pieces, first, n, quads)
        _multiply(sources, numbers, multipliers, quads, first, n, space, scaled)
        images[:] = 0
        for t, start, quad, other, lane in blocks:
            if t != last:
                cells_of(codes, tables, t, starts, minors, first, n, cells)
            own, left, out, last = entries[tables[t, 4] + start :], scaled[other * _QUAD :], images[quad * _QUAD :], t
            if lane < 0:
                for i in range(n):
                    for j in range(4):
                        add_4_scaled(out, 4 * i, left[4 * i + j], own, np.int64(cells[i]) + 4 * j)
            else:
                for i in range(n):
                    add_4_scaled(out, 4 * i, left[np.uint64(4 * i + lane)], own, np.uint64(cells[i]))
        for at in range(0, len(images) - 2 * _QUAD, _QUAD):
            left, right, out = images[at:], quads[at:], h[first:]
            for i in range(n):
                for j in range(4):
                    out[i] += left[4 * i + j] * right[4 * i + j]
