"""The moments of single levels' effects given the data, by Gauss-Hermite quadrature about the normal approximation.

A level's departure is the amount by which the predictor of all its rows differs from the fitted one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.design.chunk import Chunk
from bigglmm.families.likelihood import CellSums, take_cells
from bigglmm.families.links import Link
from bigglmm.inference.conditional import holds_means
from bigglmm.linalg.quadrature import normal_nodes
from bigglmm.passes.layout import CodedCoefficients, linear
from bigglmm.passes.passes import Passes, PassJob, visit
from bigglmm.passes.sums import Accumulator, PassSums, TableSums
from bigglmm.system.solution import Solution

_NODES_UP_TO_VARIANCE = {0.3: 5, 0.8: 10, 1.5: 15, np.inf: 25}
_NODES_PER_PASS = 5  # each takes a table as large as coef
_LEVELS_PER_BLOCK = 2**13
_IMPOSSIBLE = -1e30  # the log-density of a row whose mean has left the family's range
_MAX_TILTS = 30
_CENTRED = 1e-4  # standard deviations


class LevelMoments(NamedTuple):
    """The mean of each level's departure, and the normal departure that gives its rows' means the same two moments."""

    mean: Floats
    normal_mean: Floats
    normal_variance: Floats


def has_closed_form(solution: Solution) -> bool:
    """Return whether a level's information is its fitted count, which gives its whole log-density without a pass."""
    return solution.model.family.response.merge == "exposure" and not holds_means(solution)


def level_moments(passes: Passes, solution: Solution, positions: Ints, variance: Floats) -> LevelMoments:
    """Return the moments of the levels at these positions of coef, whose normal approximations have these variances."""
    largest = variance.max()
    n_nodes = next(count for bound, count in _NODES_UP_TO_VARIANCE.items() if largest <= bound)
    nodes, weights = normal_nodes(n_nodes)
    sd = np.sqrt(variance)
    remainder, eta = _beyond_the_parabola(passes, solution, positions, sd, nodes)

    mean, normal_mean, normal_variance = np.empty((3, len(positions)))
    link = solution.model.family.link
    for first in range(0, len(positions), _LEVELS_PER_BLOCK):
        block = slice(first, first + _LEVELS_PER_BLOCK)
        log_weights = np.log(weights)[:, None] + remainder[:, block]
        chances = _with_zero_mean(nodes, log_weights) if holds_means(solution) else _normalised(log_weights)
        departures = nodes[:, None] * sd[block]
        mean[block] = (chances * departures).sum(0)
        normal_mean[block], normal_variance[block] = _equivalent_normals(link, eta[block], departures, chances)
    return LevelMoments(mean, normal_mean, normal_variance)


def _beyond_the_parabola(
    passes: Passes, solution: Solution, positions: Ints, sd: Floats, nodes: Floats
) -> tuple[Array, Floats]:
    """Return each level's log-likelihood less its quadratic approximation, and the weighted mean eta of its rows.

    The first is (nodes, levels), at departures of `nodes` times `sd`. The second is 0 if the first has a closed form,
    as the log link does not need it.
    """
    remainder = np.empty((len(nodes), len(positions)), np.float32)
    information = solution.gram.diagonal[positions]
    if has_closed_form(solution):
        # A Poisson log-likelihood departs from its parabola by the fitted count times the exponential's higher terms.
        for at_node, node in zip(remainder, nodes, strict=True):
            at_node[:] = -information * (np.expm1(node * sd) - node * sd - (node * sd) ** 2 / 2)
        return remainder, np.zeros(len(positions))

    def by_level(table: TableSums) -> Floats:
        return passes.scores.score(table)[positions]

    direction = np.zeros(len(solution.coef))
    direction[positions] = sd
    coded_sd = passes.layout.coefficients(direction)
    for first in range(0, len(nodes), _NODES_PER_PASS):
        batch = nodes[first : first + _NODES_PER_PASS]
        is_first = first == 0
        tables = passes.run(_sum_density_changes, solution.coef, solution.psi, coded_sd, batch, is_first).tables
        if is_first:
            score, weight, weighted_eta = map(by_level, tables[len(batch) :])
        for at_node, node, table in zip(remainder[first:], batch, tables, strict=False):
            parabola = score * node * sd - information * (node * sd) ** 2 / 2
            at_node[:] = np.maximum(by_level(table) - parabola, _IMPOSSIBLE)
    return remainder, weighted_eta / weight


def _sum_density_changes(
    chunk: Chunk,
    job: PassJob,
    coef: CodedCoefficients,
    psi: Floats,
    sd: CodedCoefficients,
    nodes: Floats,
    is_first: bool,
) -> PassSums:
    """Return a table for each node, of the change in the log-density where eta moves by that many times `sd`.

    The first pass adds three more: of the score, of the weight, and of the weight times eta.
    """
    n_tables = len(nodes) + 3 if is_first else len(nodes)
    tables = [Accumulator(job.scores, chunk) for _ in range(n_tables)]
    family = job.family
    for piece, numbers, etas in visit(chunk, job, coef):
        codes = piece.codes
        cells: CellSums = piece
        step = linear(piece, numbers, sd, offset=False)
        # Only the cells of the levels that are integrated have a step, so the others are left out.
        moving = np.flatnonzero(step)
        if not len(moving):
            continue
        if len(moving) < len(step):
            codes = codes.take(moving, axis=1)
            numbers = numbers.take(moving, axis=1)
            cells = take_cells(piece, moving)
            etas = [eta[moving] for eta in etas]
            step = step[moving]

        eta, *further = etas
        loglik, score = family.likelihood.derivatives(cells, etas, psi, 1).series
        columns = []
        for node in nodes:
            moved = eta + node * step
            change = family.likelihood.derivatives(cells, [moved, *further], psi, 0).value - loglik
            if not family.is_unbounded:
                mu = family.link.inverse(moved)
                change[(mu < family.means[0]) | (mu > family.means[1])] = _IMPOSSIBLE
            columns.append(np.fmax(change, _IMPOSSIBLE))
        if is_first:
            columns += [score, cells.weight, cells.weight * eta]
        for table, column in zip(tables, columns, strict=True):
            table.add_scores(codes, numbers, [column])
    return PassSums([table.sums for table in tables], np.zeros(0))


def _normalised(log_weights: Floats) -> Floats:
    """Return the chance of each node in each level, as (nodes, levels)."""
    weights = np.exp(log_weights - log_weights.max(0))
    return weights / weights.sum(0)


def _with_zero_mean(nodes: Floats, log_weights: Floats) -> Floats:
    """Return the nodes' chances, tilted by Newton's method until each level's mean departure is 0.

    The parabola's slope is the score only at a mode. About a mean it is the slope that leaves the mean where it is.
    """
    chances = _normalised(log_weights)
    for _ in range(_MAX_TILTS):
        mean = nodes @ chances
        if np.abs(mean).max() < _CENTRED:
            break
        tilt = np.clip(mean / (nodes**2 @ chances), -1, 1)
        log_weights = log_weights - nodes[:, None] * tilt
        chances = _normalised(log_weights)
    return chances


def _equivalent_normals(link: Link, eta: Floats, departures: Floats, chances: Floats) -> tuple[Floats, Floats]:
    """Return the mean and the variance of the normal departures that give a row's mean the same first two moments.

    `departures` and `chances` are (nodes, levels). Near eta the row's mean is taken as linear in exp(rate * departure),
    which is exact under the log link. The moments are then matched to a lognormal's.
    """
    _, slope, curvature = link.mean(eta, 2)
    rate = np.clip(np.nan_to_num(curvature / slope), -1, 1)
    rate = np.copysign(np.maximum(np.abs(rate), 1e-3 / departures.max(0)), rate)  # at 0 the moments below are 0 / 0
    growth = np.exp(rate * departures)
    log_first = np.log((chances * growth).sum(0))
    log_second = np.log((chances * growth**2).sum(0))
    variance = (log_second - 2 * log_first) / rate**2
    return log_first / rate - rate * variance / 2, variance
