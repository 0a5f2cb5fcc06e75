"""Whether a smooth has too few knots: the residuals then still follow its covariate, between the knots."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.compiled import kernel
from bigglmm.design.chunk import Chunk
from bigglmm.design.collapse import add_by
from bigglmm.errors import Note
from bigglmm.inference.curves import Fitted, curves
from bigglmm.inference.last import LastPass
from bigglmm.passes.layout import Basis, Coefficients
from bigglmm.passes.passes import Job, visit
from bigglmm.system.problem import Problem
from bigglmm.system.solution import Solution

_BINS = (192, 24)  # along a curve, and along each side of a surface; at least four in an interval
_SURE, _LIKELY = 3.5, 2.0  # standard deviations of the agreement between neighbouring bins
_MISFIT = 5.0  # of the bins' squares, on the normal scale
_SPENT = 0.75  # of the edf that k allows


@kernel
def _subdivide(table: Floats, codes: Ints, x: Floats, parts: int, bins: Ints) -> None:
    for i in range(len(x)):
        at = np.uint32(codes[i])
        bins[i] = bins[i] * parts + min(max(int((x[i] - table[at, 16]) * table[at, 17] * parts), 0), parts - 1)


def _size(basis: Basis, parts: int) -> int:
    return len(basis.tables[0]) * parts ** len(basis.margins)


def _residuals(
    chunk: Chunk, job: Job, x: Coefficients, psi: Floats, bases: Sequence[Basis], parts: list[int]
) -> Floats:
    """The score and the weight of each bin, smooth after smooth. parts: the bins along an interval."""
    view = job.view
    sums = [np.zeros((2, _size(basis, own))) for basis, own in zip(bases, parts, strict=True)]
    for family, piece, numbers, eta in visit(chunk, job, x):
        _, score, weight, *_ = family.working(piece.total, piece.weight, eta, psi)
        for basis, own, out in zip(bases, parts, sums, strict=True):
            bins = (codes := piece.codes[basis.key]).copy()
            for margin, table in zip(basis.margins, basis.tables, strict=True):
                _subdivide(table, codes, numbers[view.shifted.index((margin, 0.0))], own, bins)
            by = numbers[view.shifted.index((basis.by, 0.0))] if basis.by >= 0 else None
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


def too_few_knots(problem: Problem, solution: Solution, last: LastPass) -> Iterator[Note]:
    smooths, family = list(solution.model.smooths.values()), solution.model.family
    if not smooths or not solution.converged:
        return
    parts = [4 * -(-_BINS[len(s.splines) - 1] // (4 * min(own.intervals for own in s.splines))) for s in smooths]
    bases = solution.model.layout.bases
    sums, fitted = problem.passes.run(_residuals, solution.x, last.psi, bases, parts), iter(curves(solution))
    dispersion = last.moments.pearson / max(solution.details["df_resid"], 1) if family.is_glm else np.inf
    dispersion = max(dispersion, problem.floor * 1e3, 1e-300) if family.has_dispersion else max(dispersion, 1)
    for smooth, own, basis in zip(smooths, parts, bases, strict=True):
        (mine, sums), d = np.split(sums, [_size(basis, own)], axis=1), len(smooth.splines)
        cells = [spline.intervals for spline in smooth.splines]
        mine = mine.reshape(2, -1, *cells, *[own] * d).transpose((1, 0, 2, 3) if d == 1 else (1, 0, 2, 4, 3, 5))
        for bins, curve in zip(mine.reshape(len(mine), 2, *(n * own for n in cells)), fitted, strict=False):
            if _is_too_stiff(curve, bins, dispersion):
                sizes = [margin.option("k") for margin in smooth.term.margins]
                given, twice = (sizes[0], 2 * sizes[0]) if len(set(sizes)) == 1 else (sizes, [2 * k for k in sizes])
                text = (
                    f"k={given} seems too small for {curve.name}: the residuals still follow it between the knots "
                    f"(edf {curve.edf:.1f} of at most {curve.most}), so the curve is biased and its band too narrow. "
                    f"Try k={twice}. If that changes little, a term in time or space may be missing."
                )
                yield Note(text, True)
