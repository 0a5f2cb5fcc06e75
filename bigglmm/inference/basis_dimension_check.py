"""Whether a smooth has too few knots: the residuals then still follow its covariate, between the knots."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.covariance import Smooth
from bigglmm.design.chunk import Chunk
from bigglmm.design.smooths import most_knots, size_of
from bigglmm.estimators.last_pass import LastPass
from bigglmm.findings import Finding
from bigglmm.findings.terms import TooFewKnots
from bigglmm.inference.curves import Fitted, curves
from bigglmm.kernels.splines import subdivide_bins
from bigglmm.kernels.sums import add_by
from bigglmm.linalg.indexing import distinct
from bigglmm.passes.layout import Basis, CodedCoefficients
from bigglmm.passes.passes import PassJob, visit, walk
from bigglmm.system.problem import Problem
from bigglmm.system.solution import Solution

_BINS = (192, 24)  # along a curve, and along each side of a surface; at least four for each interval
_SAMPLED = 2**15  # rows that place the bins
_SURE, _LIKELY = 3.5, 2.0  # standard deviations of the agreement between neighbouring bins
_MISFIT = 5.0  # of the bins' squares, on the normal scale
_SPENT = 0.75  # of the edf that k allows


class _Grid(NamedTuple):
    """shape: the levels of `by`, and the bins along each margin. edges: where those start."""

    shape: tuple[int, ...]
    edges: list[Floats]


@dataclass(frozen=True)
class _Rows:
    rows: list[Floats]

    def __add__(self, other: _Rows) -> _Rows:
        return _Rows(self.rows + other.rows)


def _margins(job: PassJob, numbers: Floats, basis: Basis) -> list[Floats]:
    return [numbers[job.view.shifted.index((margin, 0.0))] for margin in basis.margins]


def _some(chunk: Chunk, job: PassJob, x: CodedCoefficients, bases: Sequence[Basis], stride: int) -> _Rows:
    """Every so many rows of all the margins."""
    each = (
        [own for basis in bases for own in _margins(job, numbers, basis)] for _, numbers, _ in walk(chunk, job.view, x)
    )
    return _Rows([np.array([own[::stride] for own in margins]) for margins in each])


def _grids(problem: Problem, solution: Solution) -> Iterator[_Grid]:
    """Bins of about as many rows each, wherever the knots are."""
    passes, bases = problem.passes, solution.model.layout.bases
    passes = passes if problem.null_model is None else passes.over(problem.null_model.passes.rows)
    rows = iter(np.sort(np.hstack(passes.run(_some, solution.coef, bases, passes.rows.cells // _SAMPLED + 1).rows)))
    for smooth in solution.model.smooths.values():
        counts = [max(_BINS[len(smooth.splines) - 1], 4 * spline.intervals) for spline in smooth.splines]
        edges = [distinct(own[np.arange(n) * len(own) // n]) for n, own in zip(counts, rows, strict=False)]
        yield _Grid((len(smooth.block_of_level), *counts), edges)


def _residuals(
    chunk: Chunk, job: PassJob, x: CodedCoefficients, psi: Floats, bases: Sequence[Basis], grids: Sequence[_Grid]
) -> Floats:
    """The score and the weight of each bin, smooth after smooth."""
    sums = [np.zeros((2, math.prod(grid.shape))) for grid in grids]
    for piece, numbers, etas in visit(chunk, job, x):
        working = job.family.likelihood.working(piece, etas, psi)
        score, weight = working.scores[0], working.weights[0]
        for basis, (shape, edges), out in zip(bases, grids, sums, strict=True):
            bins = piece.codes[basis.key] // np.int32(len(basis.tables[0]) // shape[0])
            for own, starts, count in zip(_margins(job, numbers, basis), edges, shape[1:], strict=True):
                subdivide_bins(starts, own, count, bins)
            by = numbers[job.view.shifted.index((basis.by, 0.0))] if basis.by >= 0 else None
            add_by(bins, score if by is None else score * by, out[0])
            add_by(bins, weight if by is None else weight * by**2, out[1])
    return np.hstack(sums)


def _scales(bins: Floats) -> Iterator[Floats]:
    """Standardised residuals, with NaN for an empty bin: in these bins, and in ones twice and four times as wide."""
    for width in (1, 2, 4):
        shape = [size for n in bins.shape[1:] for size in (n // width, width)]
        score, weight = bins.reshape(2, *shape).sum(tuple(range(2, len(shape) + 1, 2)))
        z = score / np.sqrt(np.where(weight > 0, weight, np.nan))
        yield z[~np.isnan(z)] if z.ndim == 1 else z


def _agreement(z: Floats) -> float:
    """Of neighbours. It is on the scale of their own products, so that no dispersion or clustering inflates it."""
    products = np.concatenate([(own[1:] * own[:-1]).ravel() for own in (z, z.T)[: z.ndim]])
    return float(np.nansum(products) / np.sqrt(np.nansum(products**2) + 1e-300))


def _is_too_stiff(curve: Fitted, bins: Floats, dispersion: float) -> bool:
    scales = list(_scales(bins))
    agreement, n = max(map(_agreement, scales)), int(np.isfinite(scales[0]).sum())
    if n <= curve.most + 1:  # there is a coefficient for every value
        return False
    misfit = max(
        (np.cbrt(np.nanmean(z**2) / dispersion) - 1) * np.sqrt(4.5 * np.isfinite(z).sum()) for z in scales
    )  # Wilson and Hilferty's root
    return agreement > _SURE or bool(misfit > _MISFIT and (agreement > _LIKELY or curve.edf > _SPENT * curve.most))


def _too_few(solution: Solution, smooth: Smooth, curve: Fitted) -> TooFewKnots:
    learned = [solution.model.design.states[margin].learned for margin in smooth.term.margins]
    sizes = tuple(size_of(margin) for margin in learned)
    larger = tuple(min(2 * size_of(margin), most_knots(margin["bs"], margin["distinct"])) for margin in learned)
    return TooFewKnots(smooth.name, curve.name, learned[0]["bs"], sizes, larger, curve.edf, curve.most)


def too_few_knots(problem: Problem, solution: Solution, last: LastPass) -> Iterator[Finding]:
    smooths, family = list(solution.model.smooths.values()), solution.model.family
    if not smooths or not solution.converged:
        return
    grids, fitted = list(_grids(problem, solution)), iter(curves(solution))
    sums = problem.passes.run(_residuals, solution.coef, last.psi, solution.model.layout.bases, grids)
    dispersion = last.moments.pearson / max(solution.residuals.df, 1) if family.is_glm else np.inf
    dispersion = max(dispersion, problem.floor * 1e3, 1e-300) if family.has_dispersion else max(dispersion, 1)
    for smooth, (shape, _) in zip(smooths, grids, strict=True):
        mine, sums = np.split(sums, [math.prod(shape)], axis=1)
        by_level = mine.reshape(2, *shape).swapaxes(0, 1)
        has_curve = smooth.block_of_level < len(smooth.curves)
        for bins, curve in zip(by_level[has_curve], fitted, strict=False):
            if _is_too_stiff(curve, bins, dispersion):
                yield _too_few(solution, smooth, curve)
