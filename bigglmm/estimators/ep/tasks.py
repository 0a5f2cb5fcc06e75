"""The passes of expectation propagation. Each takes the effects' mean, and their covariance as `TableEntries`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.design.chunk import Chunk, Piece
from bigglmm.estimators.ep.matching import Rule, Tilted
from bigglmm.families.base import Family
from bigglmm.families.likelihood import CellSums, Etas, squared_residuals
from bigglmm.passes.layout import CodedCoefficients, linear
from bigglmm.passes.passes import PassJob, visit
from bigglmm.passes.sums import Accumulator, PassSums, TableEntries

_BLOCK = 2**16  # cells times nodes, so that a block's arrays stay in the cache


class Marginals(NamedTuple):
    """What every cell's tilted distribution follows from, beside the mean of its linear predictor.

    least: the variance that stands for 0, at which the nodes still differ beyond rounding.
    """

    psi: Floats
    covariance: TableEntries
    rule: Rule
    least: float


class Cells(NamedTuple):
    """Some cells with their centred covariates, and the means of their linear predictors."""

    piece: Piece
    numbers: Floats
    etas: Etas
    tilted: Tilted


def _blocks(chunk: Chunk, job: PassJob, x: CodedCoefficients, marginals: Marginals) -> Iterator[Cells]:
    """Yield the cells of a chunk in blocks, with their tilted distributions."""
    for piece, numbers, etas in visit(chunk, job, x):
        yield from _blocks_of(marginals, job, piece, numbers, etas)


def _blocks_of(marginals: Marginals, job: PassJob, piece: Piece, numbers: Floats, etas: Etas) -> Iterator[Cells]:
    size = _BLOCK // len(marginals.rule.nodes)
    variance = np.maximum(job.full.leverage(piece.codes, numbers, marginals.covariance), marginals.least)
    for first in range(0, len(variance), size):
        rows = slice(first, first + size)
        block = piece._replace(values=numbers).take(rows)
        means = [eta[rows] for eta in etas]
        tilted = Tilted(job.family, block, means, variance[rows], marginals.psi, marginals.rule)
        yield Cells(block, block.values, means, tilted)


def site_scores(marginals: Marginals, job: PassJob, piece: Piece, numbers: Floats, etas: Etas) -> list[Floats]:
    """Return the cells' score in each predictor, averaged over the effects given the data."""
    blocks = _blocks_of(marginals, job, piece, numbers, etas)
    return list(np.hstack([cells.tilted.scores_and_weights()[0] for cells in blocks]))


def sites(chunk: Chunk, job: PassJob, x: CodedCoefficients, marginals: Marginals) -> PassSums:
    """Sum the sites' scores and weights into tables.

    The further sums are the log-likelihood's terms, the weights, the cells, and their squared variances.
    """
    tables, sums = Accumulator(job.full, chunk), np.zeros(4)
    for piece, numbers, _, tilted in _blocks(chunk, job, x, marginals):
        scores, weights = tilted.scores_and_weights()
        weight = weights[0]
        variance = tilted.sd**2
        tables.add(piece.codes, numbers, scores, weights)
        sums += tilted.values.sum() + weight @ variance / 2, weight.sum(), len(weight), variance @ variance
    return PassSums([tables.sums], sums)


def family_terms(chunk: Chunk, job: PassJob, x: CodedCoefficients, marginals: Marginals) -> Floats:
    """Sum the terms that are free of eta, then the score of each of psi, then the information on the shapes."""
    psi = marginals.psi
    terms, information = np.zeros(1 + len(psi)), np.zeros([len(psi) - job.family.has_dispersion] * 2)
    likelihood = job.family.likelihood
    for piece, _, etas, tilted in _blocks(chunk, job, x, marginals):
        terms += likelihood.cell_terms(piece, psi)
        in_psi = likelihood.psi_derivatives(tilted.cells, tilted.etas, psi)
        terms[1:] += [tilted.mean(derivative.value).sum() for derivative in in_psi]
        if len(information):
            information += likelihood.shape_information(piece, etas, psi)
    return np.append(terms, information)


def pairs(
    chunk: Chunk,
    job: PassJob,
    x: CodedCoefficients,
    marginals: Marginals,
    with_term: TableEntries,
    variances: CodedCoefficients,
) -> PassSums:
    """Sum, by level of one term, the cumulants that its cells pass on to that level's effect.

    `with_term` gives each cell's covariance with its effect, and `variances` that effect's variance. The tables are of
    the third and the fourth cumulants, and the further sums are of their squares.
    """
    tables, squares = [Accumulator(job.scores, chunk), Accumulator(job.scores, chunk)], np.zeros(2)
    for piece, numbers, _, tilted in _blocks(chunk, job, x, marginals):
        covariance = job.full.leverage(piece.codes, numbers, with_term)
        variance = np.maximum(linear(piece, numbers, variances, offset=False), marginals.least)
        correlation = np.clip(covariance / (tilted.sd * np.sqrt(variance)), -1, 1)
        for j, cumulant in enumerate(tilted.cumulants()):
            passed = cumulant * correlation ** (3 + j)
            tables[j].add_scores(piece.codes, numbers, [passed])
            squares[j] += passed @ passed
    return PassSums([table.sums for table in tables], squares)


def squares_and_variances(family: Family, cells: CellSums, eta: Floats, psi: Floats) -> tuple[Floats, Floats]:
    """Return the numerator and the denominator of each cell's Pearson statistic. A hurdle's zeros have no numerator."""
    mean = family.link.inverse(eta)
    squares = squared_residuals(cells, mean)
    if family.zero_part:
        squares *= cells.total != 0
    return squares, family.plain.distribution().variance(mean, psi)


def pearson(chunk: Chunk, job: PassJob, x: CodedCoefficients, marginals: Marginals, least: float) -> Floats:
    """Sum the squared residuals, and the variances that they should equal, both averaged over the effects.

    A cell is weighted by the reciprocal of the variance that the other cells predict for it. With any weight that
    depended on its own response, the two sums would not have the same mean. The variance `least` is added, so that no
    single surprise can rule the sums.
    """
    sums, psi = np.zeros(2), marginals.psi
    family, plain = job.family, job.family.plain.distribution()
    for piece, _, (eta, *_), tilted in _blocks(chunk, job, x, marginals):
        squares, variances = map(tilted.mean, squares_and_variances(family, tilted.cells, tilted.etas[0], psi))
        score, weight = tilted.site
        cavity_variance = tilted.sd**2 / np.clip(1 - weight * tilted.sd**2, 1e-3, 1)
        ends = (eta - cavity_variance * score + side * np.sqrt(cavity_variance) for side in (-1, 1))
        predicted = sum(plain.variance(family.link.inverse(end), psi) for end in ends) / 2
        weights = 1 / (np.maximum(predicted, 0) + least)
        rows = (1 if piece.count is None else piece.count) * (squares > 0)
        sums += np.nansum(weights * squares), np.nansum(weights * rows * variances)
    return sums
