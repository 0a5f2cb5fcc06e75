"""The distribution of the effects given the data, where it is not the normal one at their modes.

An effect with little data has a skewed distribution, so that the normal approximation overstates or understates a row's
expected mean. The levels of the finest term are therefore integrated one by one, each with its rows' own likelihood
and the normal approximation for all the rest. The pulls that this finds are then passed on to the other effects, along
with those of the third derivatives that remain (Tierney and Kadane, 1986; Cseke and Heskes, 2011). The coefficients,
the smooths and the variances stay at their estimates.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.design.chunk import Chunk, Piece
from bigglmm.families.distribution import ResponseDistribution
from bigglmm.families.likelihood import CellSums, take_cells
from bigglmm.families.links import Link
from bigglmm.inference.held import with_coefficients_held
from bigglmm.linalg.quadrature import normal_nodes
from bigglmm.passes.layout import CodedCoefficients, linear
from bigglmm.passes.passes import Passes, PassJob, visit
from bigglmm.passes.sums import Accumulator, PassSums, TableEntries
from bigglmm.system.records import Skew
from bigglmm.system.solution import Solution

WEAK = 0.01
"""The variance of an effect given the data below which its skew moves a mean by less than half a percent."""
_CERTAIN = 1e-6  # the same for a sum over many levels, in which half a percent may be many standard errors
_NODES = ((0.3, 5), (0.8, 10), (1.5, 15), (np.inf, 25))  # by the largest variance of a level
_NODES_A_PASS = 5  # each takes a table as large as x
_LEVELS = 2**13  # at a time
_IMPOSSIBLE = -1e30  # the log-density of a row whose mean has left the family's range


def variances_given_coefficients(solution: Solution) -> Floats:
    """Returns the variance of each of the first m of x in the normal approximation, with the last p held."""
    return solution.factored.inner.entries()[solution.gram.sparsity.starts[:-1]]


def typical_covariance(solution: Solution, k: int) -> Floats:
    """Returns the second moments of the effects of one level of term k, taken at random.

    That is a new group, or else one of the fitted areas, times or places.
    """
    structure, span = solution.model.structures[k], solution.model.spans[k]
    if structure.independent:
        theta = solution.theta[solution.space.slices[k]]
        return np.atleast_2d(structure.extend(theta, tuple(column[:1] for column in structure.labels)).variance)
    effects = solution.coef[span].reshape(structure.width, -1)
    variances = variances_given_coefficients(solution)[span].reshape(structure.width, -1)
    return effects @ effects.T / structure.size + np.diag(variances.mean(1))


def first_effects(solution: Solution, k: int) -> Ints:
    """Returns the position in x of the first effect of each level of term k."""
    return solution.model.spans[k].start + np.arange(solution.model.structures[k].size)


def _has_means(solution: Solution) -> bool:
    """Returns whether x holds the effects' means, and not their modes."""
    return (
        solution.conditional is not None
        or solution.method.matches_moments
        or solution.estimation.monte_carlo is not None
    )


def _needs_no_rows(solution: Solution) -> bool:
    """Returns whether a level's information is its fitted count, which gives its whole log-density."""
    return solution.model.family.response.merge == "exposure" and not _has_means(solution)


def _is_skewed(solution: Solution) -> bool:
    """Returns whether any effect that has rows is weakly enough determined for its skew to matter."""
    for k, structure in enumerate(solution.model.terms):
        at, scale = first_effects(solution, k), structure.setting.scales[0] ** 2
        information = solution.gram.diagonal[at] / scale
        sparse = at[(information != 0) & (information < 1 / WEAK)]
        if not len(sparse):
            continue
        if (variances_given_coefficients(with_coefficients_held(solution))[sparse] * scale > WEAK).any():
            return True
    return False


def _finest_term(solution: Solution) -> int:
    """Returns the term with an intercept that has rows in the most levels, or -1 if no term has an intercept."""
    counts = {
        k: np.count_nonzero(solution.gram.diagonal[first_effects(solution, k)])
        for k, structure in enumerate(solution.model.terms)
        if structure.term.effects[0] == ()
    }
    return max(counts, key=counts.__getitem__, default=-1)


def _add(tables: list[Accumulator], codes: Ints, numbers: Floats, columns: list[Floats]) -> None:
    for table, column in zip(tables, columns, strict=True):
        table.add_scores(codes, numbers, [column])


def _leverage_sums(chunk: Chunk, job: PassJob, x: CodedCoefficients, psi: Floats, covariance: TableEntries) -> PassSums:
    """Returns the tables of `_Leverages`."""
    tables = [Accumulator(job.scores, chunk) for _ in _Leverages._fields]
    for piece, numbers, etas in visit(chunk, job, x):
        leverage = job.full.leverage(piece.codes, numbers, covariance)
        _, _, second, third = job.family.likelihood.derivatives(piece, etas, psi, 3).series
        weight = np.abs(second)
        _add(tables, piece.codes, numbers, [leverage * third / 2, third, weight * leverage, weight])
    return PassSums([table.sums for table in tables], np.zeros(0))


class _Leverages(NamedTuple):
    """Sums over the rows for each position of x, where h is the variance of a row's predictor and l its log-density.

    pull: of h l''' / 2. third: of l'''. weighted: of h |l''|. weight: of |l''|.
    """

    pull: Floats
    third: Floats
    weighted: Floats
    weight: Floats


def _density_sums(
    chunk: Chunk, job: PassJob, x: CodedCoefficients, psi: Floats, sd: CodedCoefficients, nodes: Floats, is_first: bool
) -> PassSums:
    """Returns a table for each node, of the change in the log-density where eta moves by so many standard deviations.

    The first pass adds three more: of the score, of the weight, and of the weight times eta.
    """
    tables = [Accumulator(job.scores, chunk) for _ in range(len(nodes) + 3 * is_first)]
    family = job.family
    for piece, numbers, etas in visit(chunk, job, x):
        codes = piece.codes
        cells: CellSums = piece
        step = linear(piece, numbers, sd, offset=False)
        rows = np.flatnonzero(step)
        if not len(rows):
            continue
        if len(rows) < len(step):
            codes, numbers = codes.take(rows, axis=1), numbers.take(rows, axis=1)
            cells, etas, step = take_cells(piece, rows), [eta[rows] for eta in etas], step[rows]
        eta, *further = etas
        density, score = family.likelihood.derivatives(cells, etas, psi, 1).series
        columns = []
        for node in nodes:
            moved = eta + node * step
            change = family.likelihood.derivatives(cells, [moved, *further], psi, 0).value - density
            if not family.is_unbounded:
                mean = family.link.inverse(moved)
                change[(mean < family.means[0]) | (mean > family.means[1])] = _IMPOSSIBLE
            columns.append(np.fmax(change, _IMPOSSIBLE))
        if is_first:
            columns += [score, cells.weight, cells.weight * eta]
        _add(tables, codes, numbers, columns)
    return PassSums([table.sums for table in tables], np.zeros(0))


def _normalised(log_weights: Floats) -> Floats:
    weights = np.exp(log_weights - log_weights.max(0))
    return weights / weights.sum(0)


def _beyond_the_parabola(
    passes: Passes, solution: Solution, at: Ints, sd: Floats, nodes: Floats
) -> tuple[Array, Floats]:
    """Returns what the normal approximation misses of some levels' log-densities, and their rows' mean eta.

    The first is (nodes, levels), at so many standard deviations from the fitted predictor.
    """
    missed, information = np.empty((len(nodes), len(at)), np.float32), solution.gram.diagonal[at]
    if _needs_no_rows(solution):
        for row, node in zip(missed, nodes, strict=True):
            row[:] = -information * (np.expm1(node * sd) - node * sd - (node * sd) ** 2 / 2)
        return missed, np.zeros(len(at))
    direction = np.zeros(len(solution.coef))
    direction[at] = sd
    steps = passes.layout.coefficients(direction)
    for first in range(0, len(nodes), _NODES_A_PASS):
        some = nodes[first : first + _NODES_A_PASS]
        tables = passes.run(_density_sums, solution.coef, solution.psi, steps, some, first == 0).tables
        if first == 0:
            score, weight, weighted_eta = (passes.scores.score(table)[at] for table in tables[len(some) :])
        for row, node, table in zip(missed[first:], some, tables, strict=False):
            parabola = score * node * sd - information * (node * sd) ** 2 / 2
            row[:] = np.maximum(passes.scores.score(table)[at] - parabola, _IMPOSSIBLE)
    return missed, weighted_eta / weight


def _chances(nodes: Floats, log_weights: Floats, is_about_mean: bool) -> Floats:
    """Returns the chance of each node in each level, as (nodes, levels)."""
    chances = _normalised(log_weights)
    # The parabola's slope is the score only at a mode. About a mean it is the one that leaves the mean where it is.
    for _ in range(30 if is_about_mean else 0):
        mean = nodes @ chances
        if np.abs(mean).max() < 1e-4:
            break
        log_weights = log_weights - nodes[:, None] * np.clip(mean / (nodes**2 @ chances), -1, 1)
        chances = _normalised(log_weights)
    return chances


def _level_moments(passes: Passes, solution: Solution, at: Ints, variance: Floats) -> Floats:
    """Returns the mean departure of some levels' rows from their fitted predictor, and then `_equivalent_normals`.

    at: the levels' positions in x. variance: theirs in the normal approximation.
    """
    nodes, weights = normal_nodes(next(count for most, count in _NODES if variance.max() <= most))
    sd, moments = np.sqrt(variance), np.empty((3, len(at)))
    missed, eta = _beyond_the_parabola(passes, solution, at, sd, nodes)
    for first in range(0, len(at), _LEVELS):
        block = slice(first, first + _LEVELS)
        chances = _chances(nodes, np.log(weights)[:, None] + missed[:, block], _has_means(solution))
        departures = nodes[:, None] * sd[block]
        moments[0, block] = (chances * departures).sum(0)
        moments[1:, block] = _equivalent_normals(solution.model.family.link, eta[block], departures, chances)
    return moments


def _equivalent_normals(link: Link, eta: Floats, departures: Floats, chances: Floats) -> tuple[Floats, Floats]:
    """Returns the mean and the variance of the normal departures that give a row's mean the same first two moments.

    Near eta the mean is taken as an exponential in it, which under the log link it is.
    """
    _, slope, curvature = link.mean(eta, 2)
    rate = np.clip(np.nan_to_num(curvature / slope), -1, 1)
    rate = np.copysign(np.maximum(np.abs(rate), 1e-3 / departures.max(0)), rate)
    growth = np.exp(rate * departures)
    first, second = np.log((chances * growth).sum(0)), np.log((chances * growth**2).sum(0))
    variance = (second - 2 * first) / rate**2
    return first / rate - rate * variance / 2, variance


def _row_variances(solution: Solution, at: Ints, leverages: _Leverages) -> Floats:
    """Returns the variance of the part of the predictor that each level's rows have in common.

    Their mean leverage also holds what they do not share. The level's own rows and the priors set a bound on the rest.
    """
    prior = sum(
        typical_covariance(solution, k).diagonal() @ structure.setting.scales**2
        for k, structure in enumerate(solution.model.terms)
    )
    bound = 1 / (np.maximum(solution.gram.diagonal[at], 0) + 1 / prior)
    # A mixture's weights may cancel, and then they say nothing of how its rows are shared among the other terms.
    usable = solution.gram.diagonal[at] > 0.2 * leverages.weight[at]
    return np.where(usable, np.fmin(leverages.weighted[at] / leverages.weight[at], bound), 0)


def _skew(passes: Passes, solution: Solution, k: int) -> Skew:
    """Returns the skew with the levels of term k integrated one by one, or with none if k is -1."""
    model, gram = solution.model, solution.gram
    pull, levels, leverages = np.zeros(len(solution.coef)), np.zeros((2, 0)), None
    if model.effects_per_row > 1 or k < 0:
        covariance = passes.tables.entries(solution.factored.covariance())
        totals = passes.run(_leverage_sums, solution.coef, solution.psi, covariance)
        leverages = _Leverages(*map(passes.scores.score, totals.tables))
        pull += leverages.pull
    if k >= 0:
        at = first_effects(solution, k)
        levels = np.zeros((2, len(at)))
        if leverages is None:
            variance = variances_given_coefficients(solution)[at] * (gram.diagonal[at] != 0)
        else:
            variance = _row_variances(solution, at, leverages)
        weak = np.flatnonzero(variance > (_CERTAIN if leverages is None and not _has_means(solution) else WEAK))
        at, variance = at[weak], variance[weak]
        if len(weak):
            mean, normal_mean, normal_variance = _level_moments(passes, solution, at, variance)
            reported = variance if solution.conditional is None else solution.conditional.covariance[weak]
            levels[:, weak] = normal_mean - mean, normal_variance - reported
            if leverages is None:
                pull[at] = mean / variance
            else:
                # A level's pull is shared among its rows by their weights, and so reaches their other effects too.
                by_weight = np.zeros(len(pull))
                by_weight[at] = (mean / variance - variance * leverages.third[at] / 2) / gram.diagonal[at]
                pull += gram.times(by_weight)
    shift = np.zeros(len(pull))
    if not _has_means(solution):
        shift[: model.n_sparse] = solution.factored.inner.solve(pull[: model.n_sparse, None])[:, 0]
    if solution.effect_means.shift is not None:
        shift = shift - solution.effect_means.shift
    return Skew(shift=shift, term=k, levels=levels)


def skew_of(passes: Passes, solution: Solution) -> Skew | None:
    """Return the effects' skew, which is 0 where the normal approximation is good.

    A normal response needs none, and nor does a fit that holds draws of its effects. PQL is spared the passes if every
    effect is well determined: see `stays_at_modes`.
    """
    model, family = solution.model, solution.model.family
    has_draws = solution.conditional is not None and solution.conditional.draws is not None
    if not model.terms or family.is_linear or not family.link.increasing or has_draws:
        return None
    k = _finest_term(solution)
    skew = Skew(shift=np.zeros(len(solution.coef)), term=k, levels=np.zeros((2, model.terms[k].size if k >= 0 else 0)))
    takes_no_pass = _needs_no_rows(solution) and model.effects_per_row == 1 and k >= 0
    has_laplaces_modes = solution.method.has_likelihood and not _has_means(solution)
    if takes_no_pass or has_laplaces_modes or _is_skewed(solution):
        with np.errstate(all="ignore"):
            found = _skew(passes, with_coefficients_held(solution), k)
        if np.isfinite(found.shift).all() and np.isfinite(found.levels).all():  # a wild fit's may not be
            skew = found
    return skew


def averages_over_effects(solution: Solution) -> bool:
    """Returns whether a row's mean given the data is an average over the effects that its fitted mean is not.

    Under the inverse link there is no such average, and a fit of format 1 to 3 does not hold what it takes.
    """
    family = solution.model.family
    return family.link.increasing and not family.is_linear and not solution.effect_means.new_levels_at_zero


def stays_at_modes(solution: Solution) -> bool:
    """Returns whether x holds modes whose skew was not found.

    The means at those solve PQL's equations. A small variance without the skew that offsets it would only bias them.
    """
    skew = solution.effect_means.skew
    return not _has_means(solution) and (skew is None or not (skew.shift.any() or skew.levels.any()))


def moments_given_data(
    distribution: ResponseDistribution, eta: Floats, variance: Floats, n: Floats, psi: Floats
) -> tuple[Floats, Floats]:
    """Returns the response's moments averaged over a normal effect of this variance, without that effect's spread."""
    family, link = distribution.family, distribution.link
    if link.is_exponential and family.is_unbounded and not family.has_mean_factor:
        return distribution.moments(link.inverse(eta + variance / 2), n, psi)
    sd = np.sqrt(variance)
    most = 1.0 if link.has_units else min(float(np.nan_to_num(sd).max(initial=0)), 4.0)
    total = np.zeros((2, len(eta)))
    for node, weight in zip(*normal_nodes(int(5 + 8 * most + 4 * most**2)), strict=True):
        mu = np.clip(link.inverse(eta + node * sd), *family.means)
        total += weight * np.array(distribution.moments(mu, n, psi))
    return total[0], total[1]


class RowVariances(NamedTuple):
    """What gives a pass the variance of each row's effects: a part by level, and any covariance of the effects."""

    by_level: CodedCoefficients
    covariance: TableEntries | None

    def of(self, job: PassJob, piece: Piece, numbers: Floats) -> Floats:
        variance = linear(piece, numbers, self.by_level, offset=False)
        if self.covariance is not None:
            variance += job.full.leverage(piece.codes, numbers, self.covariance)
        return np.maximum(variance, 0)


def for_a_pass(passes: Passes, solution: Solution) -> tuple[Floats, RowVariances | None]:
    """Returns the x and the variances of the normal predictors under which fitted rows have their means given the data.

    The variances are None where x alone gives those means.
    """
    model, family = solution.model, solution.model.family
    x = solution.coef + (0 if solution.effect_means.shift is None else solution.effect_means.shift)
    if not model.terms or not averages_over_effects(solution) or stays_at_modes(solution):
        return x, None
    held, by_level, k = with_coefficients_held(solution), np.zeros(len(x)), _finest_term(solution)
    skew = solution.effect_means.skew
    if skew is not None:
        x += skew.shift
    if skew is not None and k >= 0:
        x[first_effects(solution, k)] += skew.levels[0]
        by_level[first_effects(solution, k)] = skew.levels[1]
    if model.effects_per_row > 1 or k < 0:
        return x, RowVariances(passes.layout.coefficients(by_level), passes.tables.entries(held.factored.covariance()))
    by_level += held.posterior.variances
    if family.link.is_exponential and family.is_unbounded and not family.has_mean_factor:
        return x + by_level / 2, None
    return x, RowVariances(passes.layout.coefficients(by_level), None)
