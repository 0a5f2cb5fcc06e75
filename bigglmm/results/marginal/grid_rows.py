"""The mean rows of a reference grid as linear combinations of `coef`, with their estimates, variances and t."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bigglmm.arrays import Bools, Floats, Index
from bigglmm.design.design import Design
from bigglmm.design.parts import Slot
from bigglmm.inference.reference import student_of_columns
from bigglmm.inference.student import Student
from bigglmm.results.hypotheses.wald import student_of_contrasts
from bigglmm.results.marginal.nested_factors import breaks_aliasing
from bigglmm.results.marginal.reference_grid import ReferenceGrid
from bigglmm.system.solution import Solution

_BLOCK_NUMBERS = 2**22  # in a block of rows over all of coef
_MAX_CONTRASTS = 500  # whose whole covariance is formed at once


class GridRows(NamedTuple):
    """Some linear combinations, one in each row, over the centred columns of the design and over all of `coef`.

    uncentred: the same over the columns as they are reported. It is all 0 unless the fit's t is tabulated.
    """

    over_design: sparse.csr_matrix
    over_coef: sparse.csr_matrix
    uncentred: sparse.csr_matrix

    def combined(self, weights: sparse.spmatrix) -> GridRows:
        """Return the sums of these rows that each row of `weights` gives."""
        return GridRows(*(sparse.csr_matrix(weights @ matrix) for matrix in self))

    def plus(self, other: GridRows) -> GridRows:
        """Return the sum of each row and the same one of `other`."""
        return GridRows(*(first + second for first, second in zip(self, other, strict=True)))


def _slots_of_terms(design: Design, terms: Collection[str] | None) -> list[Slot]:
    """Return the slots of the named fixed terms, or of all."""
    parts = design.parts
    if terms is None:
        return parts.slots
    spans = [columns for name, columns in parts.terms.items() if name in terms]
    return [slot for slot in parts.slots if any(int(slot.columns.max()) in columns for columns in spans)]


def grid_rows(
    solution: Solution, grid: ReferenceGrid, predictor: int = 0, terms: Collection[str] | None = None
) -> GridRows:
    """Return a linear predictor's mean rows, or only the part that the named fixed terms and smooths have in them."""
    model = solution.model
    parts = model.design.parts
    n_columns = len(parts.names)
    n_coef = len(solution.coef)
    included = {id(slot) for slot in _slots_of_terms(model.design, terms)}

    over_design = sparse.csr_matrix((grid.n_results, n_columns))
    uncentred = sparse.csr_matrix((grid.n_results, n_columns))
    for slot, shift in zip(parts.slots, model.shifts, strict=True):
        if slot.predictor == predictor and id(slot) in included:
            over_design = over_design + grid.mean_rows(slot, shift, n_columns)
            if solution.uncertainty.coefficients_t is not None:
                uncentred = uncentred + grid.mean_rows(slot, 0, n_columns)

    # Move each column of the design to its position in coef. A dropped column has none.
    kept = np.flatnonzero(model.positions >= 0)
    to_coef = sparse.csr_matrix((np.ones(len(kept)), (kept, model.positions[kept])), (n_columns, n_coef))
    over_coef = over_design @ to_coef
    if predictor == 0:  # the smooths' B-splines are no columns of the design
        smooths = [smooth for smooth in parts.smooths if terms is None or smooth.term.name in terms]
        spline_values = {value for smooth in smooths for value in smooth.values}
        for place in model.layout.places:
            if place.value in spline_values:
                over_coef = over_coef + grid.mean_rows(place, 0, n_coef)
    return GridRows(over_design, over_coef, uncentred)


def _dense_blocks(rows: sparse.csr_matrix) -> Iterator[tuple[slice, Floats]]:
    """Yield some sparse rows in blocks: each block's slice, and its rows dense and transposed, as (columns, rows)."""
    block_size = max(_BLOCK_NUMBERS // rows.shape[1], 1)
    for first in range(0, rows.shape[0], block_size):
        block = slice(first, first + block_size)
        yield block, rows[block].toarray().T


def covariances(solution: Solution, first: GridRows, second: GridRows) -> Floats:
    """Return, for each i, the covariance of the estimates of row i of `first` and row i of `second`."""
    blocks = zip(_dense_blocks(first.over_coef), _dense_blocks(second.over_coef), strict=True)
    return np.concatenate([(a * solution.covariance_times(b)).sum(axis=0) for (_, a), (_, b) in blocks])


def is_inestimable(solution: Solution, rows: GridRows) -> Bools:
    """Flag the rows whose estimates depend on which aliased column was dropped."""
    null_vector = solution.setup.aliases
    if null_vector is None:
        return np.zeros(rows.over_coef.shape[0], bool)
    return breaks_aliasing(rows.over_design @ null_vector, abs(rows.over_design) @ np.abs(null_vector))


def estimates(solution: Solution, rows: GridRows) -> Floats:
    """Return the estimates of the rows, with NaN for those that are inestimable."""
    return np.where(is_inestimable(solution, rows), np.nan, rows.over_coef @ solution.coef)


def standardised_errors(solution: Solution, rows: GridRows, variance: Floats) -> Student:
    """Return the reference distribution of each row's error over its standard error. The variances are given."""
    if solution.uncertainty.coefficients_t is not None:
        blocks = _tabulated_students(solution, rows, variance)
    else:
        blocks = (
            (block, student_of_columns(solution, np.nan_to_num(columns), variance[block], ()))
            for block, columns in _dense_blocks(rows.over_coef)
        )
    scale = np.sqrt(variance)
    df = np.full(len(variance), np.inf)
    for block, student in blocks:
        scale[block] = student.scale
        df[block] = student.df
    is_uncertain = variance > 0
    relative_scale = np.divide(scale, np.sqrt(variance), out=np.ones(len(variance)), where=is_uncertain)
    return Student(relative_scale, np.where(is_uncertain, df, np.inf))


def _tabulated_students(solution: Solution, rows: GridRows, variance: Floats) -> Iterator[tuple[Index, Student]]:
    """Yield blocks of the rows with their t's, for a fit of format version 1 to 3 that has a t for its coefficients."""
    if solution.model.smooths:
        return
    R = rows.uncentred[:, solution.shown]
    uses_infinite = abs(R) @ ~np.isfinite(solution.params) != 0
    usable = np.flatnonzero((variance > 0) & ~uses_infinite)
    block_size = max(min(_BLOCK_NUMBERS // len(solution.coef), _MAX_CONTRASTS), 1)
    for first in range(0, len(usable), block_size):
        block = usable[first : first + block_size]
        yield block, student_of_contrasts(solution, R[block].toarray())


def interval_columns(solution: Solution, rows: GridRows, estimate: Floats, alpha: float) -> dict[str, Floats]:
    """Return the columns `estimate`, `se`, `lower` and `upper` of the rows. One that is not finite has no error."""
    variance = np.where(np.isfinite(estimate), np.maximum(covariances(solution, rows, rows), 0), np.nan)
    se = np.sqrt(variance)
    half_width = se * standardised_errors(solution, rows, variance).half_width(alpha)
    return {"estimate": estimate, "se": se, "lower": estimate - half_width, "upper": estimate + half_width}
