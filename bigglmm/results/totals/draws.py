"""Joint draws of totals. The coefficients and all effects are drawn, and the rows' means are summed at each draw.

The draws of the effects depend on the fit, the seed, their number and any new times or places, but not on `by`. So the
draws of some totals add up to those of their sum.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bigglmm.arrays import Floats
from bigglmm.covariance.joint import draw_given
from bigglmm.io.rows.partitions import Partition
from bigglmm.results.prediction.linear_predictor import LinearPredictor
from bigglmm.results.prediction.mean_sums import mean_derivatives
from bigglmm.results.prediction.new_effects import NewEffects
from bigglmm.results.prediction.remarks import Remarks
from bigglmm.results.terms import term_theta
from bigglmm.results.totals.keyed import KeyedSums, RunningSums, locate_keys, summing_matrix, take_keys
from bigglmm.results.totals.request import TotalsRequest
from bigglmm.results.totals.rows import Shard, SummedRows
from bigglmm.results.totals.scenarios import RowMeans, predictors_of_places
from bigglmm.results.totals.series import is_curved
from bigglmm.results.totals.variance import Totals
from bigglmm.runtime import Executor
from bigglmm.system.normal_draws import Sampler, dense_sampler
from bigglmm.system.solution import Solution

_PASS_NUMBERS = 2**22  # in the draws of the effects for one reading of the rows
_MAX_DRAWS_A_PASS = 4096


class _DrawnErrors(NamedTuple):
    """Some draws of the error of `coef`, in columns, and of the new levels' effects unless those are taken as 0."""

    coef: Floats
    new_effects: NewEffects | None


def _centre_of_draws(solution: Solution, means: RowMeans) -> Floats:
    """Return each row's eta, moved so that normal draws of its effects give it about the mean that it is known to have.

    That mean allows for the effects' skew through the variance that it is averaged over.
    """
    linear = means.linear
    if linear.new_level_variance is None or not is_curved(solution):
        return linear.eta
    _, slope, curvature = solution.model.family.distribution().expectation(linear.eta, solution.psi, 2)
    shift = (linear.new_level_variance - means.effects_variance) / 2 * curvature / slope
    return linear.eta + np.nan_to_num(shift, posinf=0, neginf=0)


def _drawn_means(solution: Solution, means: RowMeans, errors: _DrawnErrors) -> Floats:
    """Return each row's mean at each draw, as (rows, draws)."""
    family = solution.model.family
    encoded, linear = means.encoded, means.linear
    shape = len(linear.eta), len(solution.coef)
    # Each predictor is its centre plus its rows of the design times the drawn errors, as (rows, draws).
    etas = []
    for k, centre in enumerate([_centre_of_draws(solution, means), *(linear.further.eta if linear.further else ())]):
        place, row = np.nonzero((encoded.columns >= 0) & (predictors_of_places(encoded) == k)[:, None])
        design = sparse.csr_matrix((encoded.values[place, row], (row, encoded.columns[place, row])), shape)
        etas.append(design @ errors.coef)
        etas[k] += centre[:, None]
    if errors.new_effects is not None:
        for new in encoded.new_levels:
            etas[0] += errors.new_effects.added_to_eta(new, encoded)
    if family.link.is_exponential and len(etas) == 1:
        return np.exp(etas[0], out=etas[0])

    # Otherwise the family gives the means, with each pair of a row and a draw taken as a row.
    eta = etas[0].ravel()
    if not family.link.increasing:
        eta[eta <= 0] = np.nan  # past the pole there is no mean
    further = linear.further and linear.further._replace(eta=np.reshape(etas[1:], (len(etas) - 1, -1)))
    return mean_derivatives(solution, LinearPredictor(eta, eta, further), solution.psi, 0).value.reshape(etas[0].shape)


def _draw_partition(partition: Partition, summed: SummedRows, errors: _DrawnErrors) -> list[KeyedSums]:
    """Return a partition's totals, with each scenario's draws side by side, in a list that is empty without rows."""
    running = RunningSums()
    has_rows = False
    for rows in summed.of_partition(partition, Shard(), Remarks(), row_numbers=errors.coef.shape[1]):
        by_level = summing_matrix(rows.codes, len(rows.levels[0]), rows.weights)
        with np.errstate(all="ignore"):
            each = (scenario.means(rows.batch, Remarks()) for scenario in summed.scenarios)
            sums = np.hstack([by_level @ _drawn_means(summed.solution, means, errors) for means in each])
        running.add(KeyedSums(rows.levels, sparse.csr_matrix(sums)))
        has_rows = True
    return [running.total()] if has_rows else []


def _add_draws(first: list[KeyedSums], second: list[KeyedSums]) -> list[KeyedSums]:
    """Return the sum of two partitions' totals. Each is a list of one table, or is empty if there were no rows."""
    return [KeyedSums.merge(first + second)] if first and second else first + second


def _draw_errors(
    solution: Solution, sampler: Sampler, totals: Totals, seed: Sequence[int], count: int, memory_limit: int
) -> _DrawnErrors:
    """Draw the errors of `coef`, and the effects of the totals' new levels given those."""
    rng = np.random.default_rng([*seed, 0])
    coef_errors = sampler(rng, count)
    seed_of_groups = int(rng.integers(2**62))
    if solution.effect_means.new_levels_at_zero:
        return _DrawnErrors(coef_errors, None)
    # Only a correlated term's new levels are drawn here: jointly, in sorted order, and given its fitted effects.
    listing = {}
    draws = {}
    for series in totals.series:
        k = series.term
        structure = solution.model.structures[k]
        if not structure.independent:
            ranks = [np.unique(label, return_inverse=True)[1] for label in series.levels]
            listing[k] = take_keys(series.levels, np.lexsort(ranks[::-1]))
            given = coef_errors[solution.model.spans[k]]
            draws[k] = draw_given(structure, term_theta(solution, k), listing[k], given, rng, memory_limit)
    return _DrawnErrors(coef_errors, NewEffects(solution, seed_of_groups, count, listing, draws))


def _draw_psi_errors(solution: Solution, coef_errors: Floats, rng: np.random.Generator) -> Floats:
    """Draw the errors of the family's part of theta, given those of the coefficients."""
    uncertainty = solution.uncertainty
    assert uncertainty.cov_beta_theta is not None
    first_psi = solution.space.n_covariance
    with_beta = uncertainty.cov_beta_theta[:, first_psi:]
    regression = np.linalg.lstsq(solution.covariance, with_beta)[0].T
    remainder = dense_sampler(uncertainty.cov_theta[first_psi:, first_psi:] - regression @ with_beta)
    return regression @ coef_errors[solution.model.n_sparse :] + remainder(rng, coef_errors.shape[1])


def draw_totals(
    summed: SummedRows,
    partitions: Sequence[Partition],
    totals: Totals,
    sampler: Sampler,
    request: TotalsRequest,
    executor: Executor,
) -> Floats:
    """Return joint draws of the totals that a first reading has found, as (scenarios, totals, draws).

    `sampler` draws the errors of `coef`.
    """
    solution = summed.solution
    assert request.draws is not None
    n_draws, seed = request.draws, request.seed
    shared_rows = executor.share(summed)
    draws = np.zeros((*totals.value.shape, n_draws))
    draws_a_pass = int(np.clip(_PASS_NUMBERS // len(solution.coef), 1, _MAX_DRAWS_A_PASS))
    for start in range(0, n_draws, draws_a_pass):
        of_pass = draws[:, :, start : start + draws_a_pass]
        errors = _draw_errors(solution, sampler, totals, [seed, start], of_pass.shape[2], executor.memory_limit)
        arguments = shared_rows, executor.share(errors)
        [table] = executor.fold(_draw_partition, partitions, *arguments, combine=_add_draws, label="Drawing") or []
        of_pass[:, locate_keys(table.keys, totals.keys)] = np.split(table.sums.toarray(), len(draws), axis=1)
        # The errors of the family's parameters act on the logarithm of each total, to the first order.
        if totals.psi_gradient.any() and solution.uncertainty.cov_beta_theta is not None:
            psi_errors = _draw_psi_errors(solution, errors.coef, np.random.default_rng([seed, start, 1]))
            of_pass *= np.exp(np.nan_to_num(totals.psi_gradient / totals.value[:, :, None]) @ psi_errors)
    return draws
