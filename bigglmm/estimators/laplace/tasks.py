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
    for family, piece, numbers, eta in visit(chunk, job, x):
        t, w = piece.total, piece.weight
        h = job.full.leverage(piece.codes, numbers, entries)
        h *= 0.5
        thirds = (
            [s[-1] for s in family.partials(t, w, eta, psi, 3)[:2]] if family.zeros else [family.third(t, w, eta, psi)]
        )
        if temper:
            _, *slopes = (temper * own for own in family.missing(t, w, eta, psi))
            thirds = [third - slope for third, slope in zip(thirds, slopes, strict=False)]
            own[1:] -= [h @ slope for slope in slopes[2:]]
        c, *zeros = (h * third for third in thirds)
        tables[0].add(piece.codes, numbers, c, c, zeros)
        own += family.cell_terms(t, w, piece.within_ss, piece.count, psi)
        for i, (kernel, score, curvature, *zeros) in enumerate(family.psi_derivatives(t, w, eta, psi), 1):
            tables[i].add(piece.codes, numbers, score, score, zeros)
            own[i] += kernel.sum() + h @ curvature
        if len(information) and steers:
            information += family.shape_information(piece, eta, psi)
    return PassSums([table.sums for table in tables], np.concatenate([own, information.ravel()]))


def missing(chunk: Chunk, job: PassJob, x: CodedCoefficients, psi: Floats) -> TableSums:
    """Tables of the weights that a mixture's zeros lose."""
    tables = Accumulator(job.full, chunk)
    for family, piece, numbers, eta in visit(chunk, job, x):
        weight = family.missing(piece.total, piece.weight, eta, psi)[0]
        tables.add(piece.codes, numbers, weight, weight, [np.zeros_like(eta)] * 3)
    return tables.sums


def curvatures(
    chunk: Chunk, job: PassJob, x: CodedCoefficients, psi: Floats, entries: TableEntries, v: CodedCoefficients
) -> PassSums:
    """Tables of the determinant's second derivative by row, and of the kernel's third."""
    second, skew = Accumulator(job.full, chunk), Accumulator(job.full, chunk)
    for family, piece, numbers, eta in visit(chunk, job, x):
        found = family.partials(piece.total, piece.weight, eta, psi, 4)
        h, shift = job.full.leverage(piece.codes, numbers, entries) / 2, linear(piece, numbers, v, offset=False)
        both = [h * series[-1] + shift * series[-2] for series in found], [series[-2] for series in found]
        for tables, (weight, *zeros) in zip((second, skew), both, strict=True):
            tables.add(piece.codes, numbers, weight, weight, [*zeros[:1], *zeros])
    return PassSums([second.sums, skew.sums], np.zeros(0))


def skews(chunk: Chunk, job: PassJob, x: CodedCoefficients, psi: Floats, entries: TableEntries) -> PassSums:
    """Sum the tables of c alone. The further sums are of the weights w, and of the third derivative squared over w."""
    tables, sums = Accumulator(job.scores, chunk), np.zeros(2)
    for family, piece, numbers, eta in visit(chunk, job, x):
        half = job.full.leverage(piece.codes, numbers, entries) / 2
        thirds = [series[-1] for series in family.partials(piece.total, piece.weight, eta, psi, 3)[:2]]
        c, *zeros = (half * third for third in thirds)
        tables.add(piece.codes, numbers, c, c, zeros)
        weight = family.working(piece.total, piece.weight, eta, psi).weight
        sums += weight.sum(), (thirds[0] ** 2 / np.maximum(weight, 1e-300)).sum()
    return PassSums([tables.sums], sums)
