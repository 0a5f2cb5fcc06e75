"""The likelihoods in which a profile is traced."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.estimators.catalog import EP
from bigglmm.estimators.ep.constrained import ConstrainedPropagation
from bigglmm.estimators.ep.likelihood import WarmStartedPropagation
from bigglmm.estimators.laplace.likelihood import WarmStartedLaplace
from bigglmm.estimators.quadrature.nodes import first_rule
from bigglmm.optimize.protocols import Quadratic
from bigglmm.system.problem import Problem
from bigglmm.system.search_region import SearchRegion
from bigglmm.system.solution import Solution

_FIXED_POINT_TOL = 1e-5  # standard errors, to which expectation propagation settles at each point


class Surface(NamedTuple):
    """A likelihood as a function of some parameters, of which the one at position `profiled` is profiled."""

    objective: Callable[[Floats], Quadratic]
    region: SearchRegion
    start: Floats
    """The parameters of the fit."""
    profiled: int
    restart: Callable[[], None]
    """Makes the objective forget where its last call was."""


def profile_surface(
    problem: Problem, solution: Solution, coef: Floats, theta: Floats, j: int | None, i: int | None
) -> Surface:
    """Return the solution's likelihood, arranged for a profile of reported coefficient j, or else of theta[i]."""
    position = None if j is None else int(problem.model.positions[solution.shown[j]])
    if solution.method == EP:
        if position is not None:
            return _propagation_in_coefficient(problem, coef, theta, position)
        assert i is not None
        return _propagation_in_theta(problem, coef, theta, i)
    likelihood = WarmStartedLaplace(problem, coef, temper=solution.estimation.temper)
    if solution.method.has_nodes:
        likelihood = first_rule(problem, coef, solution.estimation.n_nodes)
    return _laplace_surface(likelihood, coef, theta, position, i)


def _laplace_surface(
    likelihood: WarmStartedLaplace, coef: Floats, theta: Floats, position: int | None, i: int | None
) -> Surface:
    """Return the surface of Laplace's likelihood or of a quadrature, for the coefficient at a position or theta[i]."""
    model = likelihood.model
    start = likelihood.pack(coef, theta)
    to_centred = np.eye(len(start))
    if position is None:
        assert i is not None
        profiled = likelihood.n_beta + i
    else:  # the user's coefficient takes the place of its centred one
        profiled = position - model.n_sparse
        # A row of `to_user` is a unit vector plus some shifts, and the inverse subtracts those shifts.
        to_centred[profiled, : model.n_dense] = 2 * to_centred[profiled, : model.n_dense] - model.to_user[profiled]
        start[profiled] = model.to_user[profiled] @ start[: model.n_dense]

    def objective(parameters: Floats) -> Quadratic:
        point = likelihood(to_centred @ parameters)
        return Quadratic(point.value, to_centred.T @ point.gradient, to_centred.T @ point.information @ to_centred)

    return Surface(objective, likelihood.region, start, profiled, partial(likelihood.restart, coef))


def _restart_at_fixed_point(propagation: WarmStartedPropagation, theta: Floats) -> Callable[[], None]:
    """Find the fixed point at theta and choose the nodes there. Return what resumes from that point."""
    point = propagation(theta, _FIXED_POINT_TOL)
    propagation.resume_with_enough_nodes(point)
    return partial(propagation.resume, point)


def _propagation_in_theta(problem: Problem, coef: Floats, theta: Floats, i: int) -> Surface:
    """Return the surface of expectation propagation, which itself maximises over the coefficients."""
    propagation = WarmStartedPropagation(problem, coef, theta)

    def objective(theta: Floats) -> Quadratic:
        point = propagation(theta, _FIXED_POINT_TOL)
        return Quadratic(point.value, point.gradient, point.information)

    return Surface(objective, SearchRegion(problem.space), theta, i, _restart_at_fixed_point(propagation, theta))


def _propagation_in_coefficient(problem: Problem, coef: Floats, theta: Floats, position: int) -> Surface:
    """Return the surface of expectation propagation in the user's coefficient at a position in coef, and theta."""
    model = problem.model
    contrast = np.zeros(len(coef))
    if position < model.n_sparse:
        contrast[position] = 1
    else:
        contrast[model.n_sparse :] = model.to_user[position - model.n_sparse]
    propagation = ConstrainedPropagation(problem, coef, theta, contrast)
    objective = partial(propagation.evaluate, tol=_FIXED_POINT_TOL)
    start = np.append(contrast @ coef, theta)
    region = SearchRegion(problem.space, n_beta=1)
    return Surface(objective, region, start, profiled=0, restart=_restart_at_fixed_point(propagation, theta))
