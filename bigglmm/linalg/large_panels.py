"""The dense steps of a sparse LDL' factor on one large supernode, by BLAS.

A panel is seen transposed, as BLAS takes it. Its `square`, (width, width), has the pivots and above them the unit
factor, and its `rest`, (width, rows below), has the other rows. The pivots of the columns in the slice `negative`
belong to constraints. S is the diagonal matrix of the pivots' signs.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from bigglmm.arrays import Floats
from bigglmm.kernels import panels
from bigglmm.linalg import inplace
from bigglmm.linalg.factor import NotPositive

_NARROW = 48  # columns, up to which one simple sweep beats several calls of BLAS


class Panel(NamedTuple):
    """Views of one supernode's entries in a factor or in a selected inverse."""

    square: Floats
    rest: Floats


def _signed_cholesky(square: Floats, negative: slice) -> None:
    """Overwrite the upper triangle with the R for which it is R'SR."""
    if negative.start == negative.stop:
        if not inplace.cholesky(square):
            raise NotPositive
        return
    if len(square) <= _NARROW:
        if not panels.signed_cholesky(square.T, negative.start, negative.stop):
            raise NotPositive
        return
    # The positive, the negative and the last positive columns are factored as three blocks, each with its sign.
    runs = (1.0, 0, negative.start), (-1.0, negative.start, negative.stop), (1.0, negative.stop, len(square))
    for sign, start, stop in runs:
        if start == stop:
            continue
        run = slice(start, stop)
        square[run, run], failed = lapack.dpotrf(sign * square[run, run], clean=False)
        if failed:
            raise NotPositive
        if stop < len(square):
            side = blas.dtrsm(sign, square[run, run], square[run, stop:], trans_a=True)
            square[run, stop:] = side
            square[stop:, stop:] -= blas.dsyrk(sign, side, trans=True)


def _signed_gram(rows: Floats, negative: slice, out: Floats) -> None:
    """Write rows' S rows to the upper triangle of `out`."""
    has_negatives = negative.start < negative.stop
    if has_negatives and len(rows) <= _NARROW:  # one sweep over `out` saves more than half the arithmetic would
        signed = rows.copy("F")
        signed[negative] *= -1
        inplace.inner_product(rows, signed, out)
        return
    inplace.gram(rows, out)
    if has_negatives:
        inplace.gram(rows[negative].copy("F"), out, scale=-2, add=True)


def factor_panel(panel: Panel, negative: slice, update: Floats) -> None:
    """Factor a panel in place, and write what it takes from the later supernodes to the lower triangle of `update`."""
    square, rest = panel
    _signed_cholesky(square, negative)
    roots = square.diagonal().copy()
    signed_roots = roots.copy()
    signed_roots[negative] *= -1
    if rest.size:
        inplace.solve_triangle(square, rest, transposed=True)
        _signed_gram(rest, negative, update.T)
        rest /= signed_roots[:, None]
    # R'SR becomes LDL': the rows are scaled to a unit diagonal, in whose place the pivots are stored.
    square /= roots[:, None]
    np.fill_diagonal(square, signed_roots * roots)


def has_pivots_above(panel: Panel, least_pivots: Floats) -> bool:
    """Return whether every pivot of a panel that is not yet factored would exceed its least value."""
    root, failed = lapack.dpotrf(panel.square)
    return not failed and bool((root.diagonal() ** 2 > least_pivots).all())


def _invert_square(square: Floats, negative: slice, out: Floats) -> None:
    """Write the inverse of a factored square, R^-1 S R'^-1, to the upper triangle of `out`."""
    roots = np.sqrt(np.abs(square.diagonal()))
    np.multiply(square, roots[:, None], out=out)
    np.fill_diagonal(out, roots)
    inplace.invert_triangle(out)
    if negative.start == negative.stop:
        inplace.square_triangle(out)
        return
    # S is I less 2 at the negative pivots, so those columns' product is taken off twice.
    negative_columns = np.triu(out[:, negative], -negative.start)
    inplace.square_triangle(out)
    inplace.gram(np.asfortranarray(negative_columns.T), out, scale=-2, add=True)


def invert_panel(panel: Panel, negative: slice, later_inverse: Floats, out: Panel) -> None:
    """Write a factored panel's part of the selected inverse to `out`.

    `later_inverse` has, in its lower triangle, the inverse among the panel's rows below the square.
    """
    _invert_square(panel.square, negative, out.square)
    if panel.rest.size:
        # With W = square^-1 rest, the inverse has -W later_inverse beside the square, and the square gains W
        # later_inverse W'.
        solved = panel.rest.copy("F")
        inplace.solve_triangle(panel.square, solved, unit_diagonal=True)
        inplace.times_symmetric(solved, later_inverse.T, out.rest, scale=-1)
        inplace.subtract_outer_product(solved, out.rest, out.square)
