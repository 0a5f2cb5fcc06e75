"""Joint draws of a correlated term's effects at new times or places, given its effects at the fitted ones.

The term is drawn from its prior at the fitted and the new levels together. What the fitted levels of that draw do not
predict of the new ones has just the distribution that is wanted (Journel and Huijbregts, 1978).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve_banded

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.covariance.base import SparseStructure, Structure
from bigglmm.covariance.prior import apply_loading
from bigglmm.covariance.product import Product
from bigglmm.covariance.temporal import Autoregression, RandomWalk, Temporal
from bigglmm.covariance.vecchia import Vecchia, field_of
from bigglmm.errors import BigGLMMError
from bigglmm.linalg.dense import cholesky
from bigglmm.values.labels import Finder

Levels = tuple[Array, ...]

_EXACT_SITES = 2000  # fitted and new, up to which a field is drawn without approximation
_NEIGHBOURS = 20  # of each site beyond that
_BYTES_A_SITE = 3000  # for its neighbours and their pairs
_BYTES_A_NUMBER = 48  # of a draw, with the copies that are made on the way
_WEIGHTS = 2**21  # in a block of kriging weights


class _Root(NamedTuple):
    """A square root of the prior covariance over the fitted levels and some others.

    times: from (normals, draws) standard normal numbers to the effects. fitted, wanted: the levels' rows in those.
    """

    normals: int
    times: Callable[[Floats], Floats]
    fitted: Ints
    wanted: Ints


def _group_root(structure: Structure, theta: Floats, levels: Levels) -> _Root:
    at = structure.locate(levels).astype(np.int64)
    new, codes = np.unique(levels[0][at < 0], return_inverse=True)
    at[at < 0] = structure.size + codes
    return _Root(structure.size + len(new), lambda z: np.sqrt(theta[0]) * z, np.arange(structure.size), at)


def _series_and_steps(structure: Temporal, levels: Levels) -> tuple[Ints, Ints]:
    """Returns the series and the step of each fitted level, and then of each of the given ones."""
    steps = np.append(structure.steps, structure.clock.steps(levels[-1]))
    if len(levels) == 1:
        return np.zeros_like(steps), steps
    series = Finder(structure.groups)(levels[0]).astype(np.int64)
    series[series < 0] = len(structure.groups) + np.unique(levels[0][series < 0], return_inverse=True)[1]
    return np.append(structure.blocks, series), steps


def _autoregression_root(structure: Autoregression, theta: Floats, levels: Levels) -> _Root:
    (series, steps), at = np.unique(_series_and_steps(structure, levels), axis=1, return_inverse=True)
    correlation = np.zeros(len(steps))  # with the level before
    linked = np.flatnonzero(np.diff(series) == 0)
    correlation[linked + 1] = theta[1] ** np.diff(steps)[linked]
    innovation_sd = np.sqrt(theta[0] * (1 - correlation**2))
    bands = np.array([np.ones(len(steps)), -np.roll(correlation, -1)])

    def times(z: Floats) -> Floats:
        return solve_banded((1, 0), bands, innovation_sd[:, None] * z)

    return _Root(len(steps), times, *np.split(at.ravel(), [structure.size]))


def _walk_root(structure: RandomWalk, theta: Floats, levels: Levels) -> _Root:
    series, steps = _series_and_steps(structure, levels)
    first = int(steps.min())
    length, count = int(steps.max()) - first + 1, int(series.max()) + 1
    next_time = structure.clock.times(np.array([structure.span]))
    step_variance = structure.extend(theta, (*(column[:1] for column in structure.labels[:-1]), next_time)).variance[0]

    def times(z: Floats) -> Floats:
        paths = np.sqrt(step_variance) * z.reshape(count, length, -1)
        for _ in range(structure.order):
            paths = np.cumsum(paths, axis=1)
        # Over the fitted steps a walk has no mean, and one of the second order no slope either.
        polynomial = np.vander((np.arange(length) + first) / structure.span, structure.order)
        fitted = slice(-first, structure.span - first)
        paths -= polynomial @ (np.linalg.pinv(polynomial[fitted]) @ paths[:, fitted])
        return paths.reshape(z.shape)

    return _Root(count * length, times, *np.split(series * length + steps - first, [structure.size]))


def _graph_root(structure: SparseStructure, theta: Floats, levels: Levels) -> _Root:
    """Each pair of neighbours adds a noise to both, so that the noise has the precision for its covariance."""
    prior, system = structure.prior(theta), structure.system
    pairs = np.flatnonzero(system.i != system.j)
    i, j, entries = system.i[pairs], system.j[pairs], prior.Q[pairs]
    size, numbers = np.sqrt(np.abs(entries)), np.arange(len(pairs))
    shape = (system.n, len(pairs))
    shared = sparse.csr_matrix((size, (i, numbers)), shape)
    shared += sparse.csr_matrix((size * np.sign(entries), (j, numbers)), shape)
    diagonal = np.bincount(system.i, prior.Q * (system.i == system.j), system.n)
    rest = diagonal - np.ravel(shared.power(2).sum(1))
    noise = sparse.hstack([shared, sparse.diags(np.sqrt(np.maximum(rest, 0)))], "csr")

    def times(z: Floats) -> Floats:
        return apply_loading(prior.L, prior.factor.solve(noise @ z))

    return _Root(noise.shape[1], times, np.arange(structure.size), structure.locate(levels))


def _root(structure: Structure, theta: Floats, levels: Levels) -> _Root:
    if structure.independent:
        return _group_root(structure, theta, levels)
    if isinstance(structure, Autoregression):
        return _autoregression_root(structure, theta, levels)
    if isinstance(structure, RandomWalk):
        return _walk_root(structure, theta, levels)
    assert isinstance(structure, SparseStructure)
    return _graph_root(structure, theta, levels)


def _check_room(structure: Structure, needed: float, memory_limit: int) -> None:
    if needed > memory_limit:
        raise BigGLMMError(
            f"Drawing {structure.name} at all the new times or places of these rows needs {needed / 1e9:,.1f} GB. "
            "Give fewer of them, or nearer ones, or raise memory_limit."
        )


def _series_draws(
    structure: Structure, theta: Floats, levels: Levels, rng: np.random.Generator, count: int, memory_limit: int
) -> tuple[Floats, Floats]:
    root = _root(structure, theta, levels)
    _check_room(structure, _BYTES_A_NUMBER * root.normals * count, memory_limit)
    effects = root.times(rng.normal(size=(root.normals, count)))
    return effects[root.fitted], effects[root.wanted]


def _product_draws(
    structure: Product, theta: Floats, levels: Levels, rng: np.random.Generator, count: int, memory_limit: int
) -> tuple[Floats, Floats]:
    split = len(structure.sides[0].parameters)
    left = _root(structure.sides[0], theta[:split], levels[:1])
    right = _root(structure.sides[1], np.append(1, theta[split:]), levels[1:])
    _check_room(structure, _BYTES_A_NUMBER * (left.normals * right.normals + structure.size * count), memory_limit)
    fitted, new = np.empty((structure.size, count)), np.empty((len(levels[0]), count))
    for draw in range(count):
        half = right.times(rng.normal(size=(right.normals, left.normals)))
        effects = left.times(np.ascontiguousarray(half.T))
        fitted[:, draw] = effects[np.ix_(left.fitted, right.fitted)].ravel()
        new[:, draw] = effects[left.wanted, right.wanted]
    return fitted, new


def _field_draws(
    structure: Structure, theta: Floats, levels: Levels, rng: np.random.Generator, count: int, memory_limit: int
) -> tuple[Floats, Floats]:
    field = field_of(structure)
    places = tuple(np.append(fitted, new) for fitted, new in zip(field.labels, levels, strict=True))
    _check_room(structure, len(places[0]) * (_BYTES_A_SITE + _BYTES_A_NUMBER * count), memory_limit)
    whole = type(field)(replace(field.setting, levels=places))
    if whole.size <= _EXACT_SITES:
        effects = cholesky(whole.prior(theta).covariance, 1e-12) @ rng.normal(size=(whole.size, count))
    else:
        prior = Vecchia(whole, _NEIGHBOURS).prior(theta)
        effects = np.column_stack([prior.draw(rng) for _ in range(count)])
    return effects[whole.index[: field.size]], effects[whole.index[field.size :]]


def _predictor(structure: Structure, theta: Floats, levels: Levels) -> Callable[[Floats], Floats]:
    """Returns the function from columns of fitted effects to the new levels' means given those."""
    if not structure.term.is_geostatistical:
        weights = structure.extend(theta, levels).weights
        return lambda effects: weights @ effects
    is_large = isinstance(structure, Vecchia)
    step = max(_WEIGHTS // (100 if is_large else structure.size), 1)
    blocks = [tuple(column[at : at + step] for column in levels) for at in range(0, len(levels[0]), step)]

    def krige(effects: Floats) -> Floats:
        if isinstance(structure, Vecchia):
            smooth = structure.without_nugget(theta, effects)
            return np.vstack([structure.krige(theta, block).weights @ smooth for block in blocks])
        return np.vstack([structure.extend(theta, block).weights @ effects for block in blocks])

    return krige


def draw_given(
    structure: Structure, theta: Floats, levels: Levels, given: Floats, rng: np.random.Generator, memory_limit: int
) -> Floats:
    """Returns a draw of the effects at some new levels for each column of `given`, which holds fitted effects."""
    predict = _predictor(structure, theta, levels)  # it refuses an area outside the graph
    arguments = theta, levels, rng, given.shape[1], memory_limit
    if isinstance(structure, Product):
        fitted, new = _product_draws(structure, *arguments)
    elif structure.term.is_geostatistical:
        fitted, new = _field_draws(structure, *arguments)
    else:
        fitted, new = _series_draws(structure, *arguments)
    return new + predict(given - fitted)
