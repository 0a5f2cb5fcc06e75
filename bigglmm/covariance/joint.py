"""The joint distribution of a correlated term's effects at new times or places, given those at the fitted ones.

The term is drawn from its prior at the fitted and the new levels together. What the fitted levels of that draw do not
predict of the new ones has just the distribution that is wanted (Journel and Huijbregts, 1978). A sum of that
remainder is a combination of the prior's effects, and so the prior also gives its variance.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve_banded

from bigglmm.arrays import Array, Floats, Ints, totals
from bigglmm.covariance.base import SparseStructure, Structure
from bigglmm.covariance.geostatistical import KRIGING_JITTER, Field, distinct_points
from bigglmm.covariance.prior import apply_loading
from bigglmm.covariance.product import Interaction
from bigglmm.covariance.temporal import Autoregression, RandomWalk, Temporal
from bigglmm.covariance.vecchia import Vecchia, field_of
from bigglmm.errors import BigGLMMError
from bigglmm.linalg.dense import cholesky

Levels = tuple[Array, ...]

_EXACT_SITES = 2000  # fitted and new, up to which a field is drawn without approximation
_NEIGHBOURS = 20  # of each site beyond that
_BYTES_A_SITE = 3000  # for its neighbours and their pairs
_BYTES_A_NUMBER = 48  # of a draw, with the copies that are made on the way
_BLOCK_WEIGHTS = 2**21  # in a block of kriging weights
_SPARSE_WEIGHTS = 100  # about those of one place under Vecchia's approximation


class _PriorRoot(NamedTuple):
    """A square root of the prior covariance over the fitted levels and some wanted ones.

    `times` takes standard normal numbers, (n_normals, n_draws), to effects. `fitted` and `wanted` are the rows of
    those levels in the result. `transposed` multiplies by the root's transpose.
    """

    n_normals: int
    times: Callable[[Floats], Floats]
    transposed: Callable[[Floats], Floats]
    n_levels: int
    fitted: Ints
    wanted: Ints


class _PriorDraws(NamedTuple):
    """Joint draws from the prior, with a row for each level and a column for each draw."""

    fitted: Floats
    new: Floats


def _number_new(numbers: Ints, values: Array, n_known: int) -> Ints:
    """Return the numbers of some values, with each -1 replaced: distinct new values count on from `n_known`."""
    numbers = numbers.astype(np.int64)
    is_new = numbers < 0
    _, codes = np.unique(values[is_new], return_inverse=True)
    numbers[is_new] = n_known + codes
    return numbers


def _group_root(structure: Structure, theta: Floats, levels: Levels) -> _PriorRoot:
    """Return the root for independent groups, which is their standard deviation times the identity."""
    wanted = _number_new(structure.locate(levels), levels[0], structure.size)
    n_levels = max(structure.size, int(wanted.max(initial=0)) + 1)

    def times(z: Floats) -> Floats:
        return np.sqrt(theta[0]) * z

    return _PriorRoot(n_levels, times, times, n_levels, np.arange(structure.size), wanted)


def _series_and_steps(structure: Temporal, levels: Levels) -> tuple[Ints, Ints]:
    """Return the series and the step of each fitted level, and then of each of the given ones."""
    series, steps = structure.series_and_steps(levels)
    series = _number_new(series, levels[0], len(structure.groups))
    return np.append(structure.blocks, series), np.append(structure.steps, steps)


def _autoregression_root(structure: Autoregression, theta: Floats, levels: Levels) -> _PriorRoot:
    """Return the root that makes each level its correlation times the one before, plus an innovation."""
    sigma2, rho = theta
    (series, steps), rows = np.unique(_series_and_steps(structure, levels), axis=1, return_inverse=True)
    correlation = np.zeros(len(steps))  # with the level before
    linked = np.flatnonzero(np.diff(series) == 0)
    correlation[linked + 1] = rho ** np.diff(steps)[linked]
    innovation_sd = np.sqrt(sigma2 * (1 - correlation**2))
    # The diagonal and the subdiagonal of the matrix that takes the effects to their innovations.
    bands = np.array([np.ones(len(steps)), -np.roll(correlation, -1)])

    def times(z: Floats) -> Floats:
        return solve_banded((1, 0), bands, innovation_sd[:, None] * z)

    def transposed(v: Floats) -> Floats:
        return innovation_sd[:, None] * solve_banded((0, 1), np.array([-correlation, bands[0]]), v)

    return _PriorRoot(len(steps), times, transposed, len(steps), *np.split(rows.ravel(), [structure.size]))


def _walk_root(structure: RandomWalk, theta: Floats, levels: Levels) -> _PriorRoot:
    """Return the root that adds up independent differences, over all steps from the earliest to the latest."""
    series, steps = _series_and_steps(structure, levels)
    first = int(steps.min())
    length = int(steps.max()) - first + 1
    n_series = int(series.max()) + 1

    sd = np.sqrt(structure.difference_variance(theta))
    fitted = slice(-first, structure.span - first)

    @cache  # on first use, which is after the caller has checked that so many steps fit in memory
    def trend() -> tuple[Floats, Floats]:
        """Return the polynomial that a walk lacks over the fitted steps, and the regression of those steps on it.

        It is the mean, and for a walk of the second order the slope too.
        """
        polynomial = np.vander((np.arange(length) + first) / structure.span, structure.order)
        return polynomial, np.asarray(np.linalg.pinv(polynomial[fitted]), np.float64)

    def times(z: Floats) -> Floats:
        polynomial, regression = trend()
        paths = sd * z.reshape(n_series, length, -1)
        for _ in range(structure.order):
            paths = np.cumsum(paths, axis=1)
        paths -= polynomial @ (regression @ paths[:, fitted])
        return paths.reshape(z.shape)

    def transposed(v: Floats) -> Floats:
        polynomial, regression = trend()
        paths = sd * v.reshape(n_series, length, -1)
        paths[:, fitted] -= regression.T @ (polynomial.T @ paths)
        for _ in range(structure.order):
            paths = np.cumsum(paths[:, ::-1], axis=1)[:, ::-1]
        return paths.reshape(v.shape)

    n_levels = n_series * length
    rows = np.split(series * length + steps - first, [structure.size])
    return _PriorRoot(n_levels, times, transposed, n_levels, *rows)


def _graph_root(structure: SparseStructure, theta: Floats, levels: Levels) -> _PriorRoot:
    """Return the root that solves with Q for a noise whose covariance is Q.

    Each pair of neighbours adds one noise to both, and each element has another for the rest of its diagonal.
    """
    prior = structure.prior(theta)
    pattern = structure.precision_pattern
    pairs = np.flatnonzero(pattern.i != pattern.j)
    entries = prior.Q[pairs]
    sd = np.sqrt(np.abs(entries))
    columns = np.arange(len(pairs))
    shape = pattern.n, len(pairs)
    shared = sparse.csr_matrix((sd, (pattern.i[pairs], columns)), shape)
    shared += sparse.csr_matrix((sd * np.sign(entries), (pattern.j[pairs], columns)), shape)
    # shared shared' equals Q off the diagonal. With what it lacks on the diagonal, noise noise' is Q.
    rest = pattern.diagonal(prior.Q) - np.ravel(shared.power(2).sum(1))
    noise = sparse.hstack([shared, sparse.diags(np.sqrt(np.maximum(rest, 0)))], "csr")

    def times(z: Floats) -> Floats:
        return apply_loading(prior.L, prior.factor.solve(noise @ z))

    def transposed(v: Floats) -> Floats:
        return noise.T @ prior.factor.solve(apply_loading(prior.L.T, v))

    fitted = np.arange(structure.size)
    return _PriorRoot(noise.shape[1], times, transposed, structure.size, fitted, structure.locate(levels))


def _field_root(structure: Structure, theta: Floats, levels: Levels, memory_limit: int) -> _PriorRoot:
    """Return the root of a field that is the side of an interaction, and so has no nugget."""
    places, codes = distinct_points(*levels)
    whole = _field_with_places(structure, places, 1, memory_limit)
    fitted, wanted = np.split(whole.index, [structure.size])
    if whole.size <= _EXACT_SITES:
        root = cholesky(whole.prior(theta).covariance, KRIGING_JITTER)
        return _PriorRoot(whole.size, root.dot, root.T.dot, whole.size, fitted, wanted[codes])
    approximation = Vecchia(whole, _NEIGHBOURS)
    times = partial(approximation.root_times, theta, transposed=False)
    transposed = partial(approximation.root_times, theta, transposed=True)
    return _PriorRoot(whole.size, times, transposed, whole.size, fitted, wanted[codes])


def _prior_root(structure: Structure, theta: Floats, levels: Levels) -> _PriorRoot:
    """Return the root of a term over groups, times or areas, over its fitted levels and the given ones."""
    if structure.independent:
        return _group_root(structure, theta, levels)
    if isinstance(structure, Autoregression):
        return _autoregression_root(structure, theta, levels)
    if isinstance(structure, RandomWalk):
        return _walk_root(structure, theta, levels)
    assert isinstance(structure, SparseStructure)
    return _graph_root(structure, theta, levels)


def _check_memory(structure: Structure, needed: float, memory_limit: int) -> None:
    if needed > memory_limit:
        raise BigGLMMError(
            f"{structure.name} at all the new times or places of these rows needs {needed / 1e9:,.1f} GB. "
            "Give fewer of them, or nearer ones, or raise memory_limit."
        )


def _series_draws(
    structure: Structure, theta: Floats, levels: Levels, rng: np.random.Generator, n_draws: int, memory_limit: int
) -> _PriorDraws:
    """Draw from the prior of a term over groups, times or areas, at the fitted levels and the new ones."""
    root = _prior_root(structure, theta, levels)
    _check_memory(structure, _BYTES_A_NUMBER * root.n_normals * n_draws, memory_limit)
    effects = root.times(rng.normal(size=(root.n_normals, n_draws)))
    return _PriorDraws(effects[root.fitted], effects[root.wanted])


def _side_roots(
    structure: Interaction, theta: Floats, levels: Levels, memory_limit: int
) -> tuple[_PriorRoot, _PriorRoot]:
    """Return the roots of the left and the right side, whose Kronecker product is the interaction's root."""
    left_theta, right_theta = structure.side_thetas(theta)
    left_theta[0] = theta[0]  # the left side takes the whole variance
    if structure.term.has_field:
        left = _field_root(structure.sides[0], left_theta, levels[:-1], memory_limit)
    else:
        left = _prior_root(structure.sides[0], left_theta, levels[:-1])
    right = _prior_root(structure.sides[1], right_theta, levels[-1:])
    return left, right


def _product_draws(
    structure: Interaction, theta: Floats, levels: Levels, rng: np.random.Generator, n_draws: int, memory_limit: int
) -> _PriorDraws:
    """Draw a matrix of normal numbers at a time, and multiply it by each side's root along one axis."""
    left, right = _side_roots(structure, theta, levels, memory_limit)
    n_numbers = left.n_normals * right.n_normals + structure.size * n_draws
    _check_memory(structure, _BYTES_A_NUMBER * n_numbers, memory_limit)
    fitted = np.empty((structure.size, n_draws))
    new = np.empty((len(levels[0]), n_draws))
    for draw in range(n_draws):
        half = right.times(rng.normal(size=(right.n_normals, left.n_normals)))
        effects = left.times(np.ascontiguousarray(half.T))
        fitted[:, draw] = effects[np.ix_(left.fitted, right.fitted)].ravel()
        new[:, draw] = effects[left.wanted, right.wanted]
    return _PriorDraws(fitted, new)


def _field_with_places(structure: Structure, levels: Levels, n_draws: int, memory_limit: int) -> Field:
    """Return a field of the same kind over the fitted sites and the new places.

    Its `index` gives the site of each fitted level, and then that of each new place.
    """
    field = field_of(structure)
    places = tuple(np.append(fitted, new) for fitted, new in zip(field.labels, levels, strict=True))
    _check_memory(structure, len(places[0]) * (_BYTES_A_SITE + _BYTES_A_NUMBER * n_draws), memory_limit)
    return type(field)(replace(field.setting, levels=places))


def _field_draws(
    structure: Structure, theta: Floats, levels: Levels, rng: np.random.Generator, n_draws: int, memory_limit: int
) -> _PriorDraws:
    """Draw from a field's prior at the fitted sites and the new places, by Vecchia's method if they are many."""
    whole = _field_with_places(structure, levels, n_draws, memory_limit)
    if whole.size <= _EXACT_SITES:
        effects = cholesky(whole.prior(theta).covariance, KRIGING_JITTER) @ rng.normal(size=(whole.size, n_draws))
    else:
        prior = Vecchia(whole, _NEIGHBOURS).prior(theta)
        effects = np.column_stack([prior.draw(rng) for _ in range(n_draws)])
    return _PriorDraws(effects[whole.index[: structure.size]], effects[whole.index[structure.size :]])


def _conditional_mean(structure: Structure, theta: Floats, levels: Levels) -> Callable[[Floats], Floats]:
    """Return the function from columns of fitted effects to the new levels' means given those."""
    if not structure.term.has_field:
        weights = structure.extend(theta, levels).weights
        return lambda effects: weights @ effects
    approximation = structure.approximation
    step = max(_BLOCK_WEIGHTS // (structure.size if approximation is None else _SPARSE_WEIGHTS), 1)
    blocks = [tuple(column[first : first + step] for column in levels) for first in range(0, len(levels[0]), step)]

    def krige(effects: Floats) -> Floats:
        if approximation is None:
            return np.vstack([structure.extend(theta, block).weights @ effects for block in blocks])
        field_alone = approximation.without_nugget(theta, effects)
        return np.vstack([approximation.krige(theta, block).weights @ field_alone for block in blocks])

    return krige


def draw_given(
    structure: Structure, theta: Floats, levels: Levels, given: Floats, rng: np.random.Generator, memory_limit: int
) -> Floats:
    """Return a draw of the effects at some new levels for each column of `given`, which holds fitted effects."""
    predict = _conditional_mean(structure, theta, levels)  # it refuses an area outside the graph
    arguments = theta, levels, rng, given.shape[1], memory_limit
    if isinstance(structure, Interaction):
        draws = _product_draws(structure, *arguments)
    elif structure.term.is_geostatistical:
        draws = _field_draws(structure, *arguments)
    else:
        draws = _series_draws(structure, *arguments)
    return draws.new + predict(given - draws.fitted)


def _prior_variance(
    structure: Structure, theta: Floats, levels: Levels, memory_limit: int
) -> Callable[[Floats], float]:
    """Return the function from multipliers of the fitted levels and then the new ones to their sum's prior variance."""
    if isinstance(structure, Interaction):
        left, right = _side_roots(structure, theta, levels, memory_limit)
        _check_memory(structure, _BYTES_A_NUMBER * left.n_normals * right.n_normals, memory_limit)
        # Each level is a cell of the grid of the left side's levels by the right side's, numbered by rows.
        fitted_cells = left.fitted[:, None] * right.n_levels + right.fitted
        cells = np.append(fitted_cells, left.wanted * right.n_levels + right.wanted)

        def of_product(multipliers: Floats) -> float:
            grid = totals(cells, multipliers, left.n_levels * right.n_levels).reshape(left.n_levels, -1)
            return float((right.transposed(np.ascontiguousarray(left.transposed(grid).T)) ** 2).sum())

        return of_product

    if structure.term.is_geostatistical:
        whole = _field_with_places(structure, levels, 1, memory_limit)
        prior = (whole if whole.size <= _EXACT_SITES else Vecchia(whole, _NEIGHBOURS)).prior(theta)

        def of_field(multipliers: Floats) -> float:
            by_site = totals(whole.index, multipliers, whole.size)[:, None]
            return float(np.vdot(by_site, prior.times(by_site)))

        return of_field

    root = _prior_root(structure, theta, levels)
    _check_memory(structure, _BYTES_A_NUMBER * root.n_normals, memory_limit)
    rows = np.append(root.fitted, root.wanted)
    return lambda multipliers: float((root.transposed(totals(rows, multipliers, root.n_levels)[:, None]) ** 2).sum())


def variances_given(
    structure: Structure,
    theta: Floats,
    levels: Levels,
    amounts: sparse.csr_matrix,
    inherited: sparse.csr_matrix,
    memory_limit: int,
) -> Floats:
    """Return the variances of some sums of the effects at new levels, given the fitted effects.

    amounts: (sums, new levels). inherited: (sums, fitted levels), the multipliers of the fitted effects in their means.
    """
    prior_variance = _prior_variance(structure, theta, levels, memory_limit)
    # Each row is a sum less its conditional mean, whose prior variance is the sum's conditional variance.
    remainders = sparse.hstack([-inherited, amounts], "csr")
    return np.array([prior_variance(remainder.toarray()[0]) for remainder in remainders])
