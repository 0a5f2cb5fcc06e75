"""The passes of expectation propagation. Each takes the effects' mean as coef, and their covariance in `Marginals`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.design.chunk import Chunk, Piece
from bigglmm.estimators.ep.matching import HermiteRule, Tilted
from bigglmm.families.base import Family
from bigglmm.families.likelihood import CellSums, Etas, squared_residuals
from bigglmm.passes.layout import CodedCoefficients, linear
from bigglmm.passes.passes import PassJob, visit
from bigglmm.passes.sums import Accumulator, PassSums, TableEntries

_BLOCK = 2**16  # cells times nodes, so that a block's arrays stay in the cache


class Marginals(NamedTuple):
    """What every cell's tilted distribution follows from, beside the mean of its linear predictor."""

    psi: Floats
    covariance: TableEntries
    rule: HermiteRule
    least_variance: float
    """The variance that stands for 0, at which the nodes still differ beyond rounding."""


class _TiltedCells(NamedTuple):
    """Some cells with their centred covariates, the means of their linear predictors, and their distributions."""

    piece: Piece
    numbers: Floats
    etas: Etas
    tilted: Tilted


def _blocks(chunk: Chunk, job: PassJob, coef: CodedCoefficients, marginals: Marginals) -> Iterator[_TiltedCells]:
    """Yield the cells of a chunk in blocks, with their tilted distributions."""
    for piece, numbers, etas in visit(chunk, job, coef):
        yield from _blocks_of(marginals, job, piece, numbers, etas)


def _blocks_of(marginals: Marginals, job: PassJob, piece: Piece, numbers: Floats, etas: Etas) -> Iterator[_TiltedCells]:
    """Yield the cells of one piece in blocks, with their tilted distributions."""
    block_size = _BLOCK // len(marginals.rule.nodes)
    variance = np.maximum(job.full.leverage(piece.codes, numbers, marginals.covariance), marginals.least_variance)
    for first in range(0, len(variance), block_size):
        rows = slice(first, first + block_size)
        block = piece._replace(values=numbers).take(rows)
        means = [eta[rows] for eta in etas]
        tilted = Tilted(job.family, block, means, variance[rows], marginals.psi, marginals.rule)
        yield _TiltedCells(block, block.values, means, tilted)


def site_scores(marginals: Marginals, job: PassJob, piece: Piece, numbers: Floats, etas: Etas) -> list[Floats]:
    """Return the cells' score in each predictor, averaged over the effects given the data."""
    blocks = _blocks_of(marginals, job, piece, numbers, etas)
    return list(np.hstack([cells.tilted.scores_and_weights()[0] for cells in blocks]))


def sites(chunk: Chunk, job: PassJob, coef: CodedCoefficients, marginals: Marginals) -> PassSums:
    """Sum the sites' score and Gram matrix.

    The scalars are the log-likelihood's terms, the weights, the number of cells, and their squared variances.
    """
    tables = Accumulator(job.full, chunk)
    scalars = np.zeros(4)
    for piece, numbers, _, tilted in _blocks(chunk, job, coef, marginals):
        scores, weights = tilted.scores_and_weights()
        tables.add(piece.codes, numbers, scores, weights)
        variance = tilted.sd**2
        loglik = tilted.values.sum() + weights[0] @ variance / 2
        scalars += loglik, weights[0].sum(), len(variance), variance @ variance
    return PassSums([tables.sums], scalars)


def family_terms(chunk: Chunk, job: PassJob, coef: CodedCoefficients, marginals: Marginals) -> Floats:
    """Sum the terms that are free of eta, then the score of each of psi, then the information on the shapes."""
    likelihood, psi = job.family.likelihood, marginals.psi
    terms = np.zeros(1 + len(psi))
    n_shapes = len(psi) - job.family.has_dispersion
    information = np.zeros((n_shapes, n_shapes))
    for piece, _, etas, tilted in _blocks(chunk, job, coef, marginals):
        terms += likelihood.cell_terms(piece, psi)
        in_psi = likelihood.psi_derivatives(tilted.cells, tilted.etas, psi)
        terms[1:] += [tilted.mean(derivative.value).sum() for derivative in in_psi]
        if n_shapes:
            information += likelihood.shape_information(piece, etas, psi)
    return np.append(terms, information)


def pairs(
    chunk: Chunk,
    job: PassJob,
    coef: CodedCoefficients,
    marginals: Marginals,
    with_term: TableEntries,
    variances: CodedCoefficients,
) -> PassSums:
    """Sum, by level of one term, the cumulants that its cells pass on to that level's effect.

    `with_term` gives each cell's covariance with its effect, and `variances` that effect's variance. The tables are of
    the third and the fourth cumulants, and the scalars are of their squares.
    """
    tables = [Accumulator(job.scores, chunk), Accumulator(job.scores, chunk)]
    squares = np.zeros(2)
    for piece, numbers, _, tilted in _blocks(chunk, job, coef, marginals):
        covariance = job.full.leverage(piece.codes, numbers, with_term)
        variance = np.maximum(linear(piece, numbers, variances, offset=False), marginals.least_variance)
        correlation = np.clip(covariance / (tilted.sd * np.sqrt(variance)), -1, 1)
        for j, cumulant in enumerate(tilted.cumulants()):
            passed_on = cumulant * correlation ** (3 + j)
            tables[j].add_scores(piece.codes, numbers, [passed_on])
            squares[j] += passed_on @ passed_on
    return PassSums([table.sums for table in tables], squares)


def squares_and_variances(family: Family, cells: CellSums, eta: Floats, psi: Floats) -> tuple[Floats, Floats]:
    """Return the numerator and the denominator of each cell's Pearson statistic. A hurdle's zeros have no numerator."""
    mu = family.link.inverse(eta)
    squares = squared_residuals(cells, mu)
    if family.zero_part:
        squares *= cells.total != 0
    return squares, family.plain.distribution().variance(mu, psi)


def _predicted_variance(family: Family, tilted: Tilted, eta: Floats, psi: Floats) -> Floats:
    """Return the variance of each cell's response as the other cells predict it.

    The cavity is the normal distribution of the cell's eta with its site taken out. The family's variance is averaged
    over two points, one standard deviation to either side of the cavity's mean.
    """
    score, weight = tilted.site
    cavity_variance = tilted.sd**2 / np.clip(1 - weight * tilted.sd**2, 1e-3, 1)
    cavity_mean = eta - cavity_variance * score
    distribution = family.plain.distribution()
    means = (family.link.inverse(cavity_mean + side * np.sqrt(cavity_variance)) for side in (-1, 1))
    return np.maximum(sum(distribution.variance(mu, psi) for mu in means) / 2, 0)


def pearson(chunk: Chunk, job: PassJob, coef: CodedCoefficients, marginals: Marginals, least: float) -> Floats:
    """Sum the squared residuals, and the variances that they should equal, both averaged over the effects.

    A cell is weighted by the reciprocal of the variance that the other cells predict for it. With any weight that
    depended on its response, the two sums would not have the same mean. The variance `least` is added, so that no
    single surprise can rule the sums.
    """
    family, psi = job.family, marginals.psi
    sums = np.zeros(2)
    for piece, _, etas, tilted in _blocks(chunk, job, coef, marginals):
        squares, variances = map(tilted.mean, squares_and_variances(family, tilted.cells, tilted.etas[0], psi))
        weights = 1 / (_predicted_variance(family, tilted, etas[0], psi) + least)
        n_rows = np.where(squares > 0, 1 if piece.count is None else piece.count, 0)
        sums += np.nansum(weights * squares), np.nansum(weights * n_rows * variances)
    return sums
