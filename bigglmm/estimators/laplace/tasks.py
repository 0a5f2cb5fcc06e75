"""The passes that the Laplace likelihood needs beside those for the mode."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.design.chunk import Chunk
from bigglmm.passes.layout import CodedCoefficients, linear
from bigglmm.passes.passes import PassJob, visit
from bigglmm.passes.sums import Accumulator, PassSums, TableEntries, TableSums


def adjustments(
    chunk: Chunk, job: PassJob, x: CodedCoefficients, psi: Floats, entries: TableEntries, temper: float, steers: bool
) -> PassSums:
    """Tables of c and of the score's derivative in each of psi; the cells' terms, psi's score; shapes' information."""
    tables, own = [Accumulator(job.scores, chunk) for _ in range(1 + len(psi))], np.zeros(1 + len(psi))
    information = np.zeros([len(psi) - job.family.has_dispersion] * 2)
    likelihood = job.family.likelihood
    for piece, numbers, etas in visit(chunk, job, x):
        h = job.full.leverage(piece.codes, numbers, entries)
        h *= 0.5
        thirds = likelihood.weight_slopes(piece, etas, psi)
        if temper:
            lost = likelihood.missing_weight(piece, etas, psi)
            thirds = [third - temper * slope for third, slope in zip(thirds, lost.in_etas, strict=True)]
            own[1:] -= [h @ (temper * slope) for slope in lost.in_psi]
        tables[0].add_scores(piece.codes, numbers, [h * third for third in thirds])
        own += likelihood.cell_terms(piece, psi)
        for i, in_psi in enumerate(likelihood.psi_derivatives(piece, etas, psi), 1):
            tables[i].add_scores(piece.codes, numbers, in_psi.gradient())
            own[i] += in_psi.value.sum() + h @ in_psi.partial(0, 0)
        if len(information) and steers:
            information += likelihood.shape_information(piece, etas, psi)
    return PassSums([table.sums for table in tables], np.concatenate([own, information.ravel()]))


def missing(chunk: Chunk, job: PassJob, x: CodedCoefficients, psi: Floats) -> TableSums:
    """Tables of the weights that a mixture's zeros lose."""
    tables = Accumulator(job.full, chunk)
    for piece, numbers, etas in visit(chunk, job, x):
        tables.add_weights(piece.codes, numbers, [job.family.likelihood.missing_weight(piece, etas, psi).value])
    return tables.sums


def curvatures(
    chunk: Chunk, job: PassJob, x: CodedCoefficients, psi: Floats, entries: TableEntries, v: CodedCoefficients
) -> PassSums:
    """Tables of the determinant's second derivative by row, and of the kernel's third."""
    second, skew = Accumulator(job.full, chunk), Accumulator(job.full, chunk)
    for piece, numbers, etas in visit(chunk, job, x):
        derivatives = job.family.likelihood.derivatives(piece, etas, psi, 4)
        h = job.full.leverage(piece.codes, numbers, entries) / 2
        shift = linear(piece, numbers, v, offset=False)
        thirds = derivatives.hessian(0)
        fourths = derivatives.hessian(0, 0)
        weights = [h * fourth + shift * third for third, fourth in zip(thirds, fourths, strict=True)]
        second.add_weights(piece.codes, numbers, weights)
        skew.add_weights(piece.codes, numbers, thirds)
    return PassSums([second.sums, skew.sums], np.zeros(0))


def skews(chunk: Chunk, job: PassJob, x: CodedCoefficients, psi: Floats, entries: TableEntries) -> PassSums:
    """Sum the tables of c alone. The further sums are of the weights w, and of the third derivative squared over w."""
    tables, sums = Accumulator(job.scores, chunk), np.zeros(2)
    likelihood = job.family.likelihood
    for piece, numbers, etas in visit(chunk, job, x):
        half = job.full.leverage(piece.codes, numbers, entries) / 2
        thirds = likelihood.weight_slopes(piece, etas, psi)
        tables.add_scores(piece.codes, numbers, [half * third for third in thirds])
        weight = likelihood.working(piece, etas, psi).weights[0]
        sums += weight.sum(), (thirds[0] ** 2 / np.maximum(weight, 1e-300)).sum()
    return PassSums([tables.sums], sums)
