"""Whether a smooth has too few knots.

If it has, the residuals still follow its covariate between the knots. One pass sums them in narrow bins along the
covariate, and the check asks whether neighbouring bins agree in sign, or are larger than chance allows.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.covariance import Smooth
from bigglmm.design.chunk import Chunk
from bigglmm.design.smooths import max_knots, size_of
from bigglmm.estimators.last_pass import LastPass
from bigglmm.findings import Finding
from bigglmm.findings.terms import TooFewKnots
from bigglmm.inference.curves import FittedCurve, curves
from bigglmm.kernels.splines import subdivide_bins
from bigglmm.kernels.sums import add_by
from bigglmm.linalg.indexing import distinct
from bigglmm.passes.layout import Basis, CodedCoefficients
from bigglmm.passes.passes import PassJob, visit, walk
from bigglmm.system.problem import Problem
from bigglmm.system.solution import Solution

_CURVE_BINS = 192
_SURFACE_BINS = 24  # along each side
_BINS_PER_INTERVAL = 4  # at least, between two knots
_SAMPLED_ROWS = 2**15  # from which the bins' edges are taken
_SURE_AGREEMENT = 3.5  # standard deviations
_LIKELY_AGREEMENT = 2.0
_CLEAR_MISFIT = 5.0  # standard deviations of the bins' mean square
_HIGH_EDF_SHARE = 0.75  # as a share of the edf that k allows


class _SmoothBins(NamedTuple):
    """The bins of one smooth.

    shape: the number of levels of `by`, and then the number of bins along each margin.
    edges: for each margin, the values at which its bins start.
    """

    shape: tuple[int, ...]
    edges: list[Floats]


@dataclass(frozen=True)
class _MarginSample:
    """Some rows' values of the smooths' covariates, as a list of (margins, rows) arrays. Adding joins the lists."""

    blocks: list[Floats]

    def __add__(self, other: _MarginSample) -> _MarginSample:
        return _MarginSample(self.blocks + other.blocks)


def too_few_knots(problem: Problem, solution: Solution, last: LastPass) -> Iterator[Finding]:
    """Yield a finding for each curve whose residuals show that its basis is too small."""
    smooths = list(solution.model.smooths.values())
    if not smooths or not solution.converged:
        return
    all_bins = _place_bins(problem, solution)
    remaining_curves = iter(curves(solution))
    sums = problem.passes.run(_sum_residuals, solution.coef, last.psi, solution.model.layout.bases, all_bins)
    dispersion = _residual_dispersion(problem, solution, last)
    for smooth, bins in zip(smooths, all_bins, strict=True):
        # The two rows of `sums` are the score and the weight. Each smooth takes its bins off the front.
        of_smooth, sums = np.split(sums, [math.prod(bins.shape)], axis=1)
        by_level = of_smooth.reshape(2, *bins.shape).swapaxes(0, 1)
        has_curve = smooth.block_of_level < len(smooth.curves)
        for of_curve, curve in zip(by_level[has_curve], remaining_curves, strict=False):
            if _misses_structure(curve, of_curve, dispersion):
                yield _finding(solution, smooth, curve)


def _residual_dispersion(problem: Problem, solution: Solution, last: LastPass) -> float:
    """Return the variance that a bin's standardised residual has by chance, or infinity if that is not known."""
    family = solution.model.family
    if not family.is_glm:
        return np.inf
    pearson = last.equations.pearson / max(solution.residuals.df, 1)
    if family.has_dispersion:  # the residuals of an exact fit are rounding errors, and show nothing
        return max(pearson, problem.floor * 1e3, 1e-300)
    return max(pearson, 1)


def _margin_values(job: PassJob, numbers: Floats, basis: Basis) -> list[Floats]:
    """Return a piece's values of each covariate of a smooth."""
    return [numbers[job.view.shifted.index((margin, 0.0))] for margin in basis.margins]


def _sample_margins(
    chunk: Chunk, job: PassJob, coef: CodedCoefficients, bases: Sequence[Basis], stride: int
) -> _MarginSample:
    """Return the covariates of all the smooths in one of every `stride` rows of a chunk."""
    blocks = []
    for _, numbers, _ in walk(chunk, job.view, coef):
        margins = [values for basis in bases for values in _margin_values(job, numbers, basis)]
        blocks.append(np.array([values[::stride] for values in margins]))
    return _MarginSample(blocks)


def _place_bins(problem: Problem, solution: Solution) -> list[_SmoothBins]:
    """Return each smooth's bins. They hold about equal numbers of rows, wherever the knots are."""
    passes = problem.passes
    if problem.null_model is not None:
        passes = passes.over(problem.null_model.passes.rows)
    stride = passes.rows.cells // _SAMPLED_ROWS + 1
    sample = passes.run(_sample_margins, solution.coef, solution.model.layout.bases, stride)
    sorted_margins = iter(np.sort(np.hstack(sample.blocks)))

    all_bins = []
    for smooth in solution.model.smooths.values():
        fewest = _CURVE_BINS if len(smooth.splines) == 1 else _SURFACE_BINS
        counts = [max(fewest, _BINS_PER_INTERVAL * spline.intervals) for spline in smooth.splines]
        edges = []
        for count in counts:
            values = next(sorted_margins)
            edges.append(distinct(values[np.arange(count) * len(values) // count]))
        all_bins.append(_SmoothBins((len(smooth.block_of_level), *counts), edges))
    return all_bins


def _sum_residuals(
    chunk: Chunk,
    job: PassJob,
    coef: CodedCoefficients,
    psi: Floats,
    bases: Sequence[Basis],
    all_bins: Sequence[_SmoothBins],
) -> Floats:
    """Return a chunk's sums of the score and of the weight in each bin, as (2, the bins of smooth after smooth)."""
    all_sums = [np.zeros((2, math.prod(bins.shape))) for bins in all_bins]
    for piece, numbers, etas in visit(chunk, job, coef):
        working = job.family.likelihood.working(piece, etas, psi)
        for basis, bins, sums in zip(bases, all_bins, all_sums, strict=True):
            n_levels, *counts = bins.shape
            # A cell's code is its level of `by` and then its interval, so this leaves the level.
            bin_of_cell = piece.codes[basis.key] // np.int32(len(basis.tables[0]) // n_levels)
            for values, edges, count in zip(_margin_values(job, numbers, basis), bins.edges, counts, strict=True):
                subdivide_bins(edges, values, count, bin_of_cell)
            score = working.scores[0]
            weight = working.weights[0]
            if basis.by >= 0:
                multiplier = numbers[job.view.shifted.index((basis.by, 0.0))]
                score = score * multiplier
                weight = weight * multiplier**2
            add_by(bin_of_cell, score, sums[0])
            add_by(bin_of_cell, weight, sums[1])
    return np.hstack(all_sums)


def _standardised_residuals(sums: Floats, width: int) -> Floats:
    """Return score / sqrt(weight) in runs of `width` bins along each margin.

    `sums` is (2, bins along each margin), with the score first and the weight second. An empty run is left out of a
    curve, and is NaN in a surface.
    """
    shape = [size for count in sums.shape[1:] for size in (count // width, width)]
    within_runs = tuple(range(2, len(shape) + 1, 2))
    score, weight = sums.reshape(2, *shape).sum(within_runs)
    residuals = score / np.sqrt(np.where(weight > 0, weight, np.nan))
    return residuals[~np.isnan(residuals)] if residuals.ndim == 1 else residuals


def _agreement(residuals: Floats) -> float:
    """Return the sum of the products of neighbouring residuals, in standard deviations.

    The scale comes from those products themselves, so that no dispersion or clustering inflates the result.
    """
    along_each_margin = [residuals] if residuals.ndim == 1 else [residuals, residuals.T]
    products = np.concatenate([(rows[1:] * rows[:-1]).ravel() for rows in along_each_margin])
    return float(np.nansum(products) / np.sqrt(np.nansum(products**2) + 1e-300))


def _misfit(residuals: Floats, dispersion: float) -> float:
    """Return the excess of the residuals' mean square, in standard deviations of Wilson and Hilferty's cube root."""
    cube_root = np.cbrt(np.nanmean(residuals**2) / dispersion)
    # The cube root of a mean of n squared normals has a variance of about 2 / (9 n), or 1 / (4.5 n).
    return float((cube_root - 1) * np.sqrt(4.5 * np.isfinite(residuals).sum()))


def _misses_structure(curve: FittedCurve, sums: Floats, dispersion: float) -> bool:
    """Return whether the residuals follow a curve's covariate, at the bins' width or at twice or four times that."""
    by_width = [_standardised_residuals(sums, width) for width in (1, 2, 4)]
    if np.isfinite(by_width[0]).sum() <= curve.max_edf + 1:  # there is a coefficient for every value
        return False
    agreement = max(_agreement(residuals) for residuals in by_width)
    if agreement > _SURE_AGREEMENT:
        return True
    misfit = max(_misfit(residuals, dispersion) for residuals in by_width)
    is_nearly_unpenalised = curve.edf > _HIGH_EDF_SHARE * curve.max_edf
    return misfit > _CLEAR_MISFIT and (agreement > _LIKELY_AGREEMENT or is_nearly_unpenalised)


def _finding(solution: Solution, smooth: Smooth, curve: FittedCurve) -> TooFewKnots:
    """Return the finding on a curve, with the next sizes of its basis to try."""
    margins = [solution.model.design.states[margin].learned for margin in smooth.term.margins]
    sizes = tuple(size_of(margin) for margin in margins)
    larger = tuple(min(2 * size_of(margin), max_knots(margin["bs"], margin["distinct"])) for margin in margins)
    return TooFewKnots(smooth.name, curve.name, margins[0]["bs"], sizes, larger, curve.edf, curve.max_edf)
