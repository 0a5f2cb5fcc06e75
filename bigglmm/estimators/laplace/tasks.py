"""The passes that the Laplace likelihood needs beside those for the mode.

Each but `missing` takes S, the covariance of what is integrated out, from which a row has its leverage h.
"""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.design.chunk import Chunk
from bigglmm.passes.layout import CodedCoefficients, linear
from bigglmm.passes.passes import PassJob, visit
from bigglmm.passes.sums import Accumulator, PassSums, TableEntries, TableSums


def adjustments(
    chunk: Chunk,
    job: PassJob,
    coef: CodedCoefficients,
    psi: Floats,
    S: TableEntries,
    temper: float,
    needs_information: bool,
) -> PassSums:
    """Sum what the gradient needs.

    The tables are of c = M'(h l''') / 2, and then of the score's derivative in each of psi. The scalars are the terms
    that are free of eta, the score in each of psi, and then the flattened information on the shapes.
    """
    likelihood = job.family.likelihood
    c = Accumulator(job.scores, chunk)
    score_slopes = [Accumulator(job.scores, chunk) for _ in psi]
    terms = np.zeros(1 + len(psi))
    n_shapes = len(psi) - job.family.has_dispersion
    information = np.zeros((n_shapes, n_shapes))
    for piece, numbers, etas in visit(chunk, job, coef):
        half_h = job.full.leverage(piece.codes, numbers, S)
        half_h *= 0.5
        thirds = likelihood.weight_slopes(piece, etas, psi)
        if temper:
            lost = likelihood.missing_weight(piece, etas, psi)
            thirds = [third - temper * slope for third, slope in zip(thirds, lost.in_etas, strict=True)]
            terms[1:] -= [half_h @ (temper * slope) for slope in lost.in_psi]
        c.add_scores(piece.codes, numbers, [half_h * third for third in thirds])
        terms += likelihood.cell_terms(piece, psi)
        for i, in_psi in enumerate(likelihood.psi_derivatives(piece, etas, psi)):
            score_slopes[i].add_scores(piece.codes, numbers, in_psi.gradient())
            terms[1 + i] += in_psi.value.sum() + half_h @ in_psi.partial(0, 0)
        if n_shapes and needs_information:
            information += likelihood.shape_information(piece, etas, psi)
    return PassSums([table.sums for table in (c, *score_slopes)], np.concatenate([terms, information.ravel()]))


def missing(chunk: Chunk, job: PassJob, coef: CodedCoefficients, psi: Floats) -> TableSums:
    """Sum the Gram matrix of the weights that a mixture's zeros lose."""
    tables = Accumulator(job.full, chunk)
    for piece, numbers, etas in visit(chunk, job, coef):
        tables.add_weights(piece.codes, numbers, [job.family.likelihood.missing_weight(piece, etas, psi).value])
    return tables.sums


def curvatures(
    chunk: Chunk, job: PassJob, coef: CodedCoefficients, psi: Floats, S: TableEntries, shift: CodedCoefficients
) -> PassSums:
    """Sum two Gram matrices: of the determinant's second derivative by row, and of the log-likelihood's third."""
    of_determinant = Accumulator(job.full, chunk)
    of_thirds = Accumulator(job.full, chunk)
    for piece, numbers, etas in visit(chunk, job, coef):
        derivatives = job.family.likelihood.derivatives(piece, etas, psi, 4)
        half_h = job.full.leverage(piece.codes, numbers, S) / 2
        eta_shift = linear(piece, numbers, shift, offset=False)
        thirds = derivatives.hessian(0)
        fourths = derivatives.hessian(0, 0)
        weights = [half_h * fourth + eta_shift * third for third, fourth in zip(thirds, fourths, strict=True)]
        of_determinant.add_weights(piece.codes, numbers, weights)
        of_thirds.add_weights(piece.codes, numbers, thirds)
    return PassSums([of_determinant.sums, of_thirds.sums], np.zeros(0))


def skews(chunk: Chunk, job: PassJob, coef: CodedCoefficients, psi: Floats, S: TableEntries) -> PassSums:
    """Sum what Laplace's approximation adds to PQL's score, c = M'(h l''') / 2, as the one table.

    The two scalars are the sum of the weights w, and the sum of the squared third derivatives over w.
    """
    likelihood = job.family.likelihood
    c = Accumulator(job.scores, chunk)
    scalars = np.zeros(2)
    for piece, numbers, etas in visit(chunk, job, coef):
        half_h = job.full.leverage(piece.codes, numbers, S) / 2
        thirds = likelihood.weight_slopes(piece, etas, psi)
        c.add_scores(piece.codes, numbers, [half_h * third for third in thirds])
        weights = likelihood.working(piece, etas, psi).weights[0]
        scalars += weights.sum(), (thirds[0] ** 2 / np.maximum(weights, 1e-300)).sum()
    return PassSums([c.sums], scalars)
