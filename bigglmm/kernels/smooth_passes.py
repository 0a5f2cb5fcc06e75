"""The loops of a pass for the smooths, which work out each row's B-splines as they go.

A row's B-splines come in fours, called quads: one for a curve, and four for a surface. A smooth's table is as in
`passes`, and its products come in blocks: a quad times four multipliers, or times one. A workspace holds quad q of
row i of a run at q * _QUAD + 4 * i.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.compiler import vector_kernel
from bigglmm.kernels.instructions import LANES, add_4_scaled, add_outer, put_4_scaled, put_at, put_cubics
from bigglmm.kernels.passes import FURTHER, SCORE, TABLE_START, WEIGHT, cells_of
from bigglmm.kernels.splines import PIECE_COLUMNS, PIECE_INVERSE_WIDTH, PIECE_START

RUN = 128  # rows whose quads stay in the nearest cache beside the tables
_QUAD = 4 * RUN + LANES  # floats from one quad of a run to the next, which then do not compete for cache lines
_SPARE_QUADS = 2  # in which a surface's two margins are worked out

# The columns of `Smooths.forms`, in the order in which the loops unpack them.
FORM_KEY, FORM_X, FORM_Z, FORM_BY, FORM_FIRST_PIECE, FORM_N_CODES = range(6)
# The last axis of `Blocks.multipliers`.
_KIND, _NUMBER = range(2)


def aligned(n: int) -> Floats:
    """Return n zeros that start a cache line, as a vector that straddles two costs twice."""
    space = np.zeros(n + LANES)
    first = -space.ctypes.data // space.itemsize % LANES
    return space[first : first + n]


def workspace(n_quads: int) -> Floats:
    """Return space for so many quads of a run of rows."""
    return aligned((n_quads + _SPARE_QUADS) * _QUAD)


class Smooths(NamedTuple):
    """The smooths of a design.

    `forms` has a row for each: its key, the numbers x, z and by or -1 for those that it lacks, its first row of
    `pieces`, and its key's number of codes. `pieces` stacks the margins' tables of cubic pieces, with a row for each
    code.
    """

    forms: Ints
    pieces: Floats

    @property
    def quads(self) -> int:
        """The number of quads of a row."""
        n_surfaces = int((self.forms[:, FORM_Z] >= 0).sum())
        return len(self.forms) + 3 * n_surfaces


class Blocks(NamedTuple):
    """The products of the smooths' tables.

    `blocks` has a row for each block: its table, its start within a cell, its quad of B-splines, its quad of
    multipliers, and the one lane of those that it takes, or -1 for all four. `multipliers` is (n_quads, 4, 2). It has
    the kind of source and the number of each lane. A kind of -1 stands for the weight times a quad of B-splines, and
    the number then says which.
    """

    blocks: Ints
    multipliers: Ints


@vector_kernel
def _fill_splines(codes: Ints, numbers: Floats, forms: Ints, pieces: Floats, first: int, n: int, quads: Floats) -> None:
    """Fill `quads` with the B-splines of n rows from `first` on."""
    at = 0
    for key, x, z, by, first_piece, n_codes in forms:
        is_curve = z < 0
        for margin in range(1 if is_curve else 2):
            values = numbers[z if margin else x, first:]
            run_codes = codes[key, first:]
            table = pieces[first_piece + margin * n_codes :]
            to = at if is_curve else at + (4 + margin) * _QUAD  # a surface's margins go behind its four quads
            for i in range(n):
                row = np.uint32(run_codes[i])
                t = (values[i] - table[row, PIECE_START]) * table[row, PIECE_INVERSE_WIDTH]
                put_cubics(quads, to + 4 * i, t, table, PIECE_COLUMNS * np.int64(row))
            if by >= 0 and margin == 0:
                for i in range(n):
                    put_4_scaled(quads, to + 4 * i, numbers[by, np.uint64(first + i)], quads, to + 4 * i)
        if not is_curve:
            # Quad j of a surface is B-spline j of x times the four of z.
            for i in range(n):
                for j in range(4):
                    x_spline = quads[np.uint64(at + 4 * _QUAD + 4 * i + j)]
                    put_4_scaled(quads, at + j * _QUAD + 4 * i, x_spline, quads, at + 5 * _QUAD + 4 * i)
        at += _QUAD * (1 if is_curve else 4)


@vector_kernel
def predictor(
    codes: Ints, numbers: Floats, forms: Ints, pieces: Floats, curves: Floats, quads: Floats, eta: Floats
) -> None:
    """Add the smooths to eta. `curves` has, for each quad in turn, four coefficients for each code."""
    for first in range(0, len(eta), RUN):
        n = RUN if first + RUN < len(eta) else len(eta) - first
        _fill_splines(codes, numbers, forms, pieces, first, n, quads)
        quad = 0
        start = 0
        for key, _, z, _, _, n_codes in forms:
            for _ in range(1 if z < 0 else 4):
                run_codes = codes[key, first:]
                splines = quads[quad * _QUAD :]
                coefficients = curves[start:]
                out = eta[first:]
                for i in range(n):
                    at = np.uint64(4 * run_codes[i])
                    total = 0.0
                    for j in range(4):
                        total += splines[4 * i + j] * coefficients[at + np.uint64(j)]
                    out[i] += total
                quad += 1
                start += 4 * n_codes


@vector_kernel
def _fill_multipliers(
    sources: Floats, numbers: Floats, multipliers: Ints, quads: Floats, first: int, n: int, lanes: Floats, out: Floats
) -> None:
    """Fill the workspace `out` with the multipliers of n rows from `first` on. `sources` has those rows by kind."""
    for q in range(len(multipliers)):
        if multipliers[q, 0, _KIND] < 0:
            for i in range(n):
                splines = multipliers[q, 0, _NUMBER] * _QUAD + 4 * i
                put_4_scaled(out, q * _QUAD + 4 * i, sources[WEIGHT, i], quads, splines)
            continue
        for lane in range(4):
            kind, number = multipliers[q, lane]
            for i in range(n):
                lanes[lane, i] = sources[kind, i] * (1.0 if number < 0 else numbers[number, np.uint64(first + i)])
        for i in range(n):
            put_at(out, q * _QUAD + 4 * i, (lanes[0, i], lanes[1, i], lanes[2, i], lanes[3, i]))


@vector_kernel
def accumulate(
    codes: Ints,
    numbers: Floats,
    score: Floats,
    weight: Floats,
    further: Floats,
    tables: Ints,
    starts: Ints,
    minors: Ints,
    forms: Ints,
    pieces: Floats,
    blocks: Ints,
    multipliers: Ints,
    cells: Ints,
    lanes: Floats,
    quads: Floats,
    multiplier_quads: Floats,
    sources: Floats,
    sums: Floats,
) -> None:
    """Add every row's blocks to its cells, as `passes.accumulate` adds its products.

    `cells` and `lanes` come from `passes.workspace`, and `quads` and `multiplier_quads` from `workspace`. `sources` is
    space of the shape (n_kinds, RUN).
    """
    n_kinds = FURTHER + len(further) if further.size else FURTHER
    for first in range(0, len(score), RUN):
        n = RUN if first + RUN < len(score) else len(score) - first
        for kind in range(n_kinds):
            source = score if kind == SCORE else weight
            if kind >= FURTHER:
                source = further[kind - FURTHER]
            for i in range(n):
                sources[kind, i] = source[np.uint64(first + i)]
        _fill_splines(codes, numbers, forms, pieces, first, n, quads)
        _fill_multipliers(sources, numbers, multipliers, quads, first, n, lanes, multiplier_quads)

        last_table = -1
        for t, start, quad, multiplier_quad, lane in blocks:
            if t != last_table:
                cells_of(codes, tables, t, starts, minors, first, n, cells)
            last_table = t
            out = sums[tables[t, TABLE_START] + start :]
            factors = multiplier_quads[multiplier_quad * _QUAD :]
            splines = quads[quad * _QUAD :]
            if lane < 0:
                for i in range(n):
                    add_outer(out, np.uint64(cells[i]), factors, 4 * i, splines, 4 * i)
            else:
                for i in range(n):
                    add_4_scaled(out, np.uint64(cells[i]), factors[np.uint64(4 * i + lane)], splines, 4 * i)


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
    lanes: Floats,
    quads: Floats,
    multiplier_quads: Floats,
    sources: Floats,
    gathered: Floats,
    entries: Floats,
    h: Floats,
) -> None:
    """Add to h what `passes.gather` does, for the blocks of `accumulate`.

    In `gathered`, a workspace like `quads`, each row sums its cells' entries times their multipliers. Those sums are
    then multiplied by its B-splines.
    """
    sources[:] = 0
    sources[WEIGHT] = 1
    for first in range(0, len(h), RUN):
        n = RUN if first + RUN < len(h) else len(h) - first
        _fill_splines(codes, numbers, forms, pieces, first, n, quads)
        _fill_multipliers(sources, numbers, multipliers, quads, first, n, lanes, multiplier_quads)

        gathered[:] = 0
        last_table = -1
        for t, start, quad, multiplier_quad, lane in blocks:
            if t != last_table:
                cells_of(codes, tables, t, starts, minors, first, n, cells)
            last_table = t
            block = entries[tables[t, TABLE_START] + start :]
            factors = multiplier_quads[multiplier_quad * _QUAD :]
            out = gathered[quad * _QUAD :]
            if lane < 0:
                for i in range(n):
                    for j in range(4):
                        add_4_scaled(out, 4 * i, factors[4 * i + j], block, np.int64(cells[i]) + 4 * j)
            else:
                for i in range(n):
                    add_4_scaled(out, 4 * i, factors[np.uint64(4 * i + lane)], block, np.uint64(cells[i]))

        for at in range(0, len(gathered) - _SPARE_QUADS * _QUAD, _QUAD):
            totals = gathered[at:]
            splines = quads[at:]
            out = h[first:]
            for i in range(n):
                for j in range(4):
                    out[i] += totals[4 * i + j] * splines[4 * i + j]
