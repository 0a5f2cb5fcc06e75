"""The likelihoods in which a profile is traced."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.estimators.catalog import (
    EP,
)
from bigglmm.estimators.ep.holding import Holding
from bigglmm.estimators.ep.likelihood import Propagation
from bigglmm.estimators.laplace.fit import likelihood_of
from bigglmm.optimize.newton import Known
from bigglmm.system.problem import Problem
from bigglmm.system.search_region import SearchRegion
from bigglmm.system.solution import Solution

_FIXED_POINT = 1e-5  # standard errors, to which expectation propagation settles at each point


class Surface(NamedTuple):
    """A likelihood as a function of z, of which z[at] is profiled. restart: forgets where its last call was."""

    objective: Callable[[Floats], Known]
    region: SearchRegion
    z: Floats
    at: int
    restart: Callable[[], None]


def _of_laplace(problem: Problem, solution: Solution, x: Floats, v: Floats, j: int | None, i: int | None) -> Surface:
    """Give the surface of Laplace's likelihood or of a quadrature, for coefficient j or for v[i]."""
    model, estimation = problem.model, solution.estimation
    likelihood = likelihood_of(problem, x, solution.method.name, estimation.n_nodes, estimation.temper)
    z = likelihood.pack(x, v)
    to_centred = np.eye(len(z))
    if j is None:
        assert i is not None
        at = likelihood.p + i
    else:  # the user's coefficient takes the place of its centred one
        at = int(model.positions[solution.shown[j]]) - model.n_sparse
        to_centred[at, : model.n_dense] = 2 * to_centred[at, : model.n_dense] - model.to_user[at]
        z[at] = model.to_user[at] @ z[: model.n_dense]

    def objective(z: Floats) -> Known:
        point = likelihood(to_centred @ z)
        return Known(point.value, to_centred.T @ point.gradient, to_centred.T @ point.information @ to_centred)

    return Surface(objective, likelihood.region, z, at, partial(likelihood.restart, x))


def _of_propagation(
    problem: Problem, solution: Solution, x: Floats, v: Floats, j: int | None, i: int | None
) -> Surface:
    """Give the surface of expectation propagation, which itself maximises over the coefficients that are not held."""
    model, contrast = problem.model, np.zeros(len(x))
    if j is not None:
        position = int(model.positions[solution.shown[j]])
        contrast[position] = 1
        if position >= model.n_sparse:
            contrast[model.n_sparse :] = model.to_user[position - model.n_sparse]
    propagation = Propagation(problem, x, v) if j is None else Holding(problem, x, v, contrast)
    first = propagation(v, _FIXED_POINT)
    propagation.suit(first)
    restart = partial(propagation.resume, first)
    if isinstance(propagation, Holding):
        held = partial(propagation.at, tol=_FIXED_POINT)
        return Surface(held, SearchRegion(problem.space, 1), np.append(contrast @ x, v), 0, restart)

    def objective(v: Floats) -> Known:
        point = propagation(v, _FIXED_POINT)
        return Known(point.value, point.gradient, point.information)

    assert i is not None
    return Surface(objective, SearchRegion(problem.space), v, i, restart)


def profile_surface(
    problem: Problem, solution: Solution, coef: Floats, theta: Floats, j: int | None, i: int | None
) -> Surface:
    """Return the solution's likelihood, arranged for a profile of reported coefficient j or of theta[i]."""
    make = _of_propagation if solution.method == EP else _of_laplace
    return make(problem, solution, coef, theta, j, i)
